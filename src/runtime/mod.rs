//! The resources of a job: the device, the memory budget and the progress callback.

mod adapter;
pub(crate) mod cluster;
mod device;
#[cfg(test)]
pub(crate) mod faults;
pub(crate) mod meter;
mod monitor;
pub(crate) mod passes;
mod pipeline;
pub(crate) mod platform;
mod recording;
mod resources;
mod stages;

pub(crate) use crate::parallel::lock;
pub use adapter::{Adapter, Backend};
pub(crate) use device::{Gpu, device_error};
pub use meter::Stage;
pub(crate) use monitor::Monitor;
pub(crate) use pipeline::Pipeline;
pub use recording::Recording;
pub(crate) use resources::Executor;
pub use resources::Runtime;
pub(crate) use stages::{Results, pipeline};

/// The bytes that every job on files needs beside its arrays, for buffers, stacks and tables.
pub(crate) const OVERHEAD: u64 = 4 << 20;
