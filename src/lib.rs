//! The 3D wave-packet transform of seismic data, on any GPU or none, and the jobs built on it.
//!
//! Cubes are [`ndarray`] arrays of `f32` with time as the last axis. A section has a first axis of 1.
//!
//! | To | Use |
//! | --- | --- |
//! | decompose a cube into packets, and sum them again | [`Plan`], [`Coefficients`] |
//! | find the best few packets | [`Plan::fit`] |
//! | compress | [`Compressor`], [`decode`] |
//! | denoise, or fill missing traces | [`Denoiser`], [`Interpolator`] |
//! | predict prestack traces at any positions | [`Regularizer`] |
//! | read and write SEG-Y, SU, .npy, raw and .wpk files of any size | [`Volume`], [`Output`] |
//! | filter by dip, or transform an array on disk | [`DipFilter`], [`FileFft`] |
//! | choose the back end, bound memory, follow progress or cancel | [`Runtime`] |
//!
//! ```
//! use wavepackets::{Plan, ndarray::Array3};
//!
//! let cube = Array3::from_shape_fn([32, 32, 64], |(x, y, t)| (0.3 * x as f32 - 0.2 * y as f32 + t as f32).sin());
//! let plan = Plan::new([32, 32, 64])?;
//! let coefficients = plan.forward(cube.view())?;
//! let restored = plan.inverse(&coefficients)?;
//! assert!((&restored - &cube).iter().all(|error| error.abs() < 1e-4));
//! # Ok::<(), wavepackets::Error>(())
//! ```
//!
//! # Normalisation
//!
//! The squared magnitudes of the coefficients sum to the cube's energy, the sum of its squared samples. That
//! is exact for [`Sampling::Grid`], whose [adjoint](Plan::adjoint) is its inverse. For [`Sampling::Rotated`], the default, the
//! adjoint is off by about 0.5% on seismic data, and [`Plan::inverse`] removes that error. Coefficients are complex, and
//! cover one half of the spectrum, since the cube is real. They lie box after box, each box in C order.
//!
//! # Threads
//!
//! Work on the CPU runs in the current [rayon] pool, which by default has a thread for each core. Jobs that work segment
//! by segment also start a thread that reads and one that writes, unless they are called from within a pool. Any call may be
//! made from any pool, and where the system gives no threads it runs on the caller's alone. A [`Plan`] is immutable, and threads
//! can share it. Every call blocks until its work is done.
//!
//! # Errors and panics
//!
//! The library never prints, and bad input gives an [`Error`], not a panic. Errors and [`Warning`]s carry a typed
//! [`Remedy`], which an app can word in its own terms.
//!
//! wgpu panics when a device is lost during a wait. The library catches that panic and returns an error. To keep it
//! silent, the first job on a GPU installs a process-wide panic hook, which passes every other panic on to the hook
//! that was there before. With `panic = "abort"` no hook is installed, and a lost device ends the process.
//!
//! # Features
//!
//! The default `cli` feature builds the command line, and a library user can turn it off. `static-dxc` links
//! Microsoft's shader compiler into a Windows build.
#![deny(unsafe_code)]
#![warn(missing_docs)]

mod array;
mod backend;
#[doc(hidden)]
pub mod bindings;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod codec;
mod error;
mod fft;
mod formats;
mod jobs;
mod parallel;
mod regularize;
mod runtime;
mod sparse;
mod streaming;
mod tiling;
mod transform;
mod usfft;
mod volume;
mod wire;

pub use array::{Comparison, Mute, Null};
pub use codec::{CompressionJob, Compressor, Effort, Report, Target, Tile, TimeWindow, decode};
pub use error::{Error, Remedy, Result, Warning};
pub use formats::{ByteOrder, SampleFormat};
pub use jobs::{DipFilter, FirstPass, Regularized, Statistics};
pub use num_complex::Complex32;
pub use regularize::{Norm, Regularizer};
pub use runtime::{Adapter, Backend, Runtime, Stage};
pub use sparse::{Denoiser, Denoising, Interpolation, Interpolator};
pub use streaming::FileFft;
pub use tiling::Sampling;
pub use transform::{BoxInfo, Coefficients, DeviceCoefficients, Plan, PlanBuilder, SparseCoefficients};
pub use volume::{Info, Output, ReadOptions, Volume};
pub use {ndarray, wgpu};
