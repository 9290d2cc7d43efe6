//! Volumes larger than memory: segments, the trend beneath them, and reordering and FFT on disk.

pub(crate) mod dips;
mod fft;
pub(crate) mod reorder;
pub(crate) mod segments;
pub(crate) mod trend;

pub use fft::FileFft;
pub(crate) use segments::Segments;
