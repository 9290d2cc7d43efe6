//! The .wpk format, which `docs/format.md` specifies, and the encoder that aims it at a target.

pub(crate) mod archive;
mod blocks;
pub(crate) mod bytes;
mod container;
pub(crate) mod draft;
mod encode;
mod entropy;
mod exact;
mod group;
mod headers;
mod job;
mod lapped;
mod layer;
pub(crate) mod letter;
mod lossless;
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
pub(crate) use job::FIRST_PASS;
pub(crate) use split::Marked;
pub use target::{Compressor, Effort, Report, Target};
