//! Where a volume's samples are.

use crate::array::Region;
use crate::codec::Archive;
use crate::formats::traces::{RecordLayout, TraceFile};
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders};
use crate::streaming::reorder::permute;
use crate::{Result, SampleFormat};
use ndarray::Array3;
use std::ops::Range;

/// The file or the memory that holds a volume's samples.
pub(crate) enum Store {
    Traces(Box<TraceStore>),
    Archive(Box<Archive>),
    Array(OwnedCube),
    /// Samples and headers that are made from another volume's as they are read, with the bytes that this takes.
    Derived(Box<dyn Source + Send>, u64),
}

impl Store {
    pub fn source(&self) -> &dyn Source {
        match self {
            Self::Traces(traces) => &**traces,
            Self::Archive(archive) => &**archive,
            Self::Array(cube) => cube,
            Self::Derived(source, _) => &**source,
        }
    }
}

pub(crate) struct OwnedCube(pub Array3<f32>);

impl Source for OwnedCube {
    fn shape(&self) -> [usize; 3] {
        self.0.dim().into()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        self.0.view().read(region)
    }
}

/// A SEG-Y, SU, .npy or raw file. In Fortran order, the file's axes are the cube's reversed.
pub(crate) struct TraceStore {
    pub file: TraceFile,
    pub headers: Option<Headers>,
    pub fortran: bool,
}

impl TraceStore {
    /// Turns something for each axis of the cube into the same for the file, or back.
    fn turned<T>(&self, [x, y, t]: [T; 3]) -> [T; 3] {
        if self.fortran { [t, y, x] } else { [x, y, t] }
    }

    /// Returns the indices in the file of the off-grid traces that have these `places` among them.
    fn off_grid_indices(&self, places: Range<usize>) -> impl Iterator<Item = u64> {
        let all = self.headers.iter().flat_map(|headers| headers.geometry.off_grid_traces());
        all.take(places.end).skip(places.start)
    }
}

impl Source for TraceStore {
    fn shape(&self) -> [usize; 3] {
        self.turned(self.file.shape())
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let stored = self.file.read(&self.turned(region.clone()))?;
        Ok(if self.fortran { permute(stored, [2, 1, 0]) } else { stored })
    }

    fn word_format(&self) -> SampleFormat {
        self.file.word_format()
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        let stored = self.file.read_words(&self.turned(region.clone()))?;
        Ok(if self.fortran { stored.t().as_standard_layout().into_owned() } else { stored })
    }

    fn off_grid_traces(&self, places: Range<usize>) -> OffGridTraces<'_> {
        Box::new(self.off_grid_indices(places).map(|trace| self.file.read_trace(trace)))
    }

    fn off_grid_words(&self, places: Range<usize>) -> OffGridTraces<'_, u64> {
        Box::new(self.off_grid_indices(places).map(|trace| self.file.read_trace_words(trace)))
    }

    fn has_rounded(&self) -> bool {
        self.file.has_rounded()
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        Ok(self.headers.as_ref())
    }

    fn trace_headers_of(&self, traces: Range<u64>) -> TraceHeaders<'_> {
        self.file.trace_headers_of(traces)
    }

    fn stored_samples(&self, trace: u64, records: RecordLayout) -> Result<Option<Vec<u8>>> {
        self.file.stored_samples(trace, records)
    }
}
