//! Where a volume's samples are.

use crate::array::Region;
use crate::codec::Archive;
use crate::formats::traces::TraceFile;
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders};
use crate::streaming::reorder::permute;
use crate::{Result, SampleFormat};
use ndarray::Array3;

/// The file or the memory that holds a volume's samples.
pub(crate) enum Store {
    /// A SEG-Y, SU, .npy or raw file. In Fortran order, the file's axes are the cube's reversed.
    Traces {
        file: Box<TraceFile>,
        headers: Option<Headers>,
        fortran: bool,
    },
    Archive(Box<Archive>),
    Array(Array3<f32>),
}

impl Source for Store {
    fn shape(&self) -> [usize; 3] {
        match self {
            Self::Traces { file, fortran: true, .. } => [2, 1, 0].map(|c| file.shape()[c]),
            Self::Traces { file, .. } => file.shape(),
            Self::Archive(archive) => archive.shape(),
            Self::Array(cube) => cube.dim().into(),
        }
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        match self {
            Self::Traces { file, fortran: true, .. } => {
                Ok(permute(file.read(&[2, 1, 0].map(|c| region[c].clone()))?, [2, 1, 0]))
            }
            Self::Traces { file, .. } => file.read(region),
            Self::Archive(archive) => archive.read(region),
            Self::Array(cube) => cube.view().read(region),
        }
    }

    fn word_format(&self) -> SampleFormat {
        match self {
            Self::Traces { file, .. } => file.word_format(),
            Self::Archive(archive) => archive.word_format(),
            Self::Array(_) => SampleFormat::F32,
        }
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        match self {
            Self::Traces { file, fortran: true, .. } => {
                let stored = file.read_words(&[2, 1, 0].map(|c| region[c].clone()))?;
                Ok(stored.t().as_standard_layout().into_owned())
            }
            Self::Traces { file, .. } => file.read_words(region),
            Self::Archive(archive) => archive.read_words(region),
            Self::Array(cube) => cube.view().read_words(region),
        }
    }

    fn off_grid_words(&self) -> OffGridTraces<'_, u64> {
        match self {
            Self::Traces { file, headers: Some(headers), .. } => {
                Box::new(headers.geometry.off_grid_traces().map(|trace| file.read_trace_words(trace)))
            }
            Self::Archive(archive) => archive.off_grid_words(),
            _ => Box::new(std::iter::empty()),
        }
    }

    fn has_rounded(&self) -> bool {
        match self {
            Self::Traces { file, .. } => file.has_rounded(),
            Self::Archive(archive) => archive.has_rounded(),
            Self::Array(_) => false,
        }
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        match self {
            Self::Traces { headers, .. } => Ok(headers.as_ref()),
            Self::Archive(archive) => archive.headers(),
            Self::Array(_) => Ok(None),
        }
    }

    fn trace_headers(&self) -> TraceHeaders<'_> {
        match self {
            Self::Traces { file, headers: Some(_), .. } => file.trace_headers(),
            Self::Archive(archive) => archive.trace_headers(),
            _ => Box::new(std::iter::empty()),
        }
    }

    fn off_grid_traces(&self) -> OffGridTraces<'_> {
        match self {
            Self::Traces { file, headers: Some(headers), .. } => {
                Box::new(headers.geometry.off_grid_traces().map(|trace| file.read_trace(trace)))
            }
            Self::Archive(archive) => archive.off_grid_traces(),
            _ => Box::new(std::iter::empty()),
        }
    }
}
