//! Memory, transfers and submissions on a device. Nothing here depends on what the shaders compute.

pub(super) mod parameters;
pub(super) mod pool;
pub(crate) mod session;
mod staging;
mod timer;
pub(super) mod transfer;
