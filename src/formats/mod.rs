//! SEG-Y, SU, .npy and raw files: their bytes, headers and geometry.

pub(crate) mod disk;
pub(crate) mod geometry;
pub(crate) mod header;
pub(crate) mod header_pass;
pub(crate) mod label;
pub(crate) mod npy;
pub(crate) mod output_file;
pub(crate) mod pending;
pub(crate) mod placing;
mod read_ahead;
pub(crate) mod runs;
pub(crate) mod sample;
mod scan;
pub(crate) mod search;
pub(crate) mod segy;
pub(crate) mod traces;
pub(crate) mod unpack;
mod words;

pub use sample::{ByteOrder, SampleFormat};

use crate::array::Region;
use crate::{Error, Remedy, Result};
use geometry::Geometry;
use label::Dialect;
use ndarray::{Array, Array3, ArrayView3, Dimension};
use std::ops::Range;
use traces::RecordLayout;

/// Each trace's headers, in file order.
pub(crate) type TraceHeaders<'a> = Box<dyn Iterator<Item = Result<Vec<u8>>> + 'a>;

/// The samples of each off-grid trace, in file order.
pub(crate) type OffGridTraces<'a, T = f32> = Box<dyn Iterator<Item = Result<Vec<T>>> + 'a>;

/// Flattens `chunks`, each of which was read at once, into single items.
pub(crate) fn flatten_chunks<'a, T: 'a>(
    chunks: impl Iterator<Item = Result<Vec<T>>> + 'a,
) -> Box<dyn Iterator<Item = Result<T>> + 'a> {
    Box::new(chunks.flat_map(|chunk| match chunk {
        Ok(items) => items.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error)],
    }))
}

/// Returns the error of a file that ends within a trace.
fn truncated(cause: &str, has_usable_traces: bool) -> Error {
    let message = format!("{cause}; copy it again");
    if has_usable_traces {
        Error::Truncated(Remedy::AllowTruncated.after(&format!("{message} or, to use the whole traces,")))
    } else {
        Error::Truncated(message)
    }
}

/// All that a SEG-Y or SU file holds besides its traces.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Headers {
    /// The bytes before the first trace. An SU file has none.
    pub prefix: Vec<u8>,
    /// The bytes after the last trace.
    pub trailer: Vec<u8>,
    pub records: RecordLayout,
    pub geometry: Geometry,
    /// Whether each trace has as many samples as its own header says. They are read padded with zeros.
    pub uneven: bool,
}

impl Headers {
    pub fn memory_bytes(&self) -> u64 {
        self.geometry.cells.bytes() + (self.prefix.len() + self.trailer.len()) as u64
    }

    pub fn dialect(&self) -> Dialect {
        Dialect { order: self.records.order, su: self.prefix.is_empty() }
    }
}

/// Returns the bits of each sample.
pub(crate) fn words_of<D: Dimension>(samples: &Array<f32, D>) -> Array<u64, D> {
    samples.map(|sample| sample.to_bits().into())
}

/// Samples that can be read a region at a time.
pub(crate) trait Source: Sync {
    fn shape(&self) -> [usize; 3];

    /// Reads the samples of `region`, in C order.
    fn read(&self, region: &Region) -> Result<Array3<f32>>;

    /// Returns the shape as a user sees it: without a section's first axis, or with the axes that count a series.
    fn dims(&self) -> Vec<usize> {
        self.shape().to_vec()
    }

    /// Reads the samples of traces that have no cell. They have these `places` among all such, in file order.
    fn off_grid_traces(&self, _places: Range<usize>) -> OffGridTraces<'_> {
        Box::new(std::iter::empty())
    }

    /// Returns the format of [`Source::read_words`]: the stored one if `f32` could round it, and otherwise `f32`.
    fn word_format(&self) -> SampleFormat {
        SampleFormat::F32
    }

    /// Reads the samples of `region` as words, which are the bits that they have in the [`Source::word_format`].
    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        Ok(words_of(&self.read(region)?))
    }

    /// Reads the off-grid traces as words.
    fn off_grid_words(&self, _places: Range<usize>) -> OffGridTraces<'_, u64> {
        Box::new(std::iter::empty())
    }

    /// Returns whether conversion to `f32` has changed any of the samples that have been read so far.
    fn has_rounded(&self) -> bool {
        false
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        Ok(None)
    }

    /// Reads the headers of the traces that have these indices in the file.
    fn trace_headers_of(&self, _traces: Range<u64>) -> TraceHeaders<'_> {
        Box::new(std::iter::empty())
    }

    /// Reads one trace's header. It is empty if the source has none.
    fn trace_header(&self, trace: u64) -> Result<Vec<u8>> {
        self.trace_headers_of(trace..trace + 1).next().unwrap_or(Ok(Vec::new()))
    }

    fn trace_headers(&self) -> TraceHeaders<'_> {
        match self.headers() {
            Ok(Some(headers)) => self.trace_headers_of(0..headers.geometry.cells.traces()),
            other => Box::new(other.err().map(Err).into_iter()),
        }
    }

    /// Returns the bytes of a trace's samples, if they are stored in the format and the byte order of `records`.
    fn stored_samples(&self, _trace: u64, _records: RecordLayout) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }
}

impl Source for ArrayView3<'_, f32> {
    fn shape(&self) -> [usize; 3] {
        self.dim().into()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let part = crate::array::part(self.view(), region).as_standard_layout().into_owned();
        crate::array::finite_peak(crate::array::flat(&part), region)?;
        Ok(part)
    }
}

/// A cube in memory, with the shape that its user gave it.
pub(crate) struct ShapedCube<'a, 'b> {
    pub cube: ArrayView3<'a, f32>,
    pub dims: &'b [usize],
}

impl Source for ShapedCube<'_, '_> {
    fn shape(&self) -> [usize; 3] {
        self.cube.dim().into()
    }

    fn dims(&self) -> Vec<usize> {
        self.dims.to_vec()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        self.cube.read(region)
    }
}
