//! Wave packets.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod backend;
mod coefficients;
mod error;
mod fft;
mod monitor;
mod plan;
mod ranges;
mod resident;
mod runtime;
mod samples;
mod tiling;
mod usfft;

pub use backend::meter::Stage;
pub use coefficients::{BoxInfo, Coefficients};
pub use error::{Error, Result};
pub use num_complex::Complex32;
pub use plan::{Plan, PlanBuilder};
pub use resident::DeviceCoefficients;
pub use runtime::{Adapter, Backend, Runtime};
pub use {ndarray, wgpu};
