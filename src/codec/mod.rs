//! The .wpk format, which `docs/format.md` specifies, and the encoder that aims it at a target.

pub(crate) mod bytes;
mod entropy;
mod format;
mod lossless;
mod lossy;
pub(crate) mod planning;
mod quality;
mod report;
mod target;

pub(crate) use format::archive::Archive;
pub use format::archive::decode;
pub use planning::job::CompressionJob;
pub(crate) use report::Weakness;
pub use report::{Report, Tile, TimeWindow};
pub use target::{Compressor, Effort, Target};

/// The version of the format that is written. Every earlier one is read.
const VERSION: u16 = 2;
