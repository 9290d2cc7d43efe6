//! The .wpk format, which `docs/format.md` specifies, and the encoder that aims it at a target.

pub(crate) mod archive;
mod blocks;
mod bytes;
mod container;
mod encode;
mod entropy;
mod group;
mod headers;
mod job;
mod lapped;
mod layer;
mod mask;
mod model;
mod packets;
mod quantise;
mod quick;
mod range;
mod rate;
mod recent;
mod rest;
mod segment;
mod shares;
pub(crate) mod sorting;
mod spares;
mod split;
mod stream;
mod target;

pub use archive::decode;
pub use job::CompressionJob;
pub use target::{Compressor, Effort, Report, Target};
