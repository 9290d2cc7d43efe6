//! The .wpk format, which `docs/format.md` specifies, and the encoder that aims it at a target.

pub(crate) mod archive;
mod bytes;
mod container;
mod encode;
mod entropy;
pub(crate) mod headers;
mod job;
mod lapped;
mod layer;
mod model;
mod packets;
mod rate;
mod segment;
mod target;

pub use archive::decode;
pub use job::CompressionJob;
pub use target::{Compressor, Effort, Report, Target};
