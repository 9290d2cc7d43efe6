//! Volumes on disk: SEG-Y, SU, .npy and raw samples, and reordering and FFT of files larger than
//! memory.

pub(crate) mod disk;
pub(crate) mod fft;
pub(crate) mod geometry;
pub(crate) mod header;
pub(crate) mod npy;
pub(crate) mod reorder;
pub(crate) mod runs;
pub(crate) mod sample;
pub(crate) mod segy;
pub(crate) mod traces;

use crate::Result;
use crate::ranges::Region;
use geometry::Geometry;
use ndarray::{Array3, ArrayView3};
use traces::Records;

/// Is called with each trace's headers, in file order.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

/// All that a SEG-Y or SU file holds besides its traces.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Survey {
    /// The bytes before the first trace. An SU file has none.
    pub prefix: Vec<u8>,
    /// The bytes after the last.
    pub trailer: Vec<u8>,
    pub records: Records,
    pub geometry: Geometry,
}

/// Samples that can be read a region at a time.
pub(crate) trait Source: Sync {
    fn shape(&self) -> [usize; 3];

    /// The samples of `region`, in C order.
    fn read(&self, region: &Region) -> Result<Array3<f32>>;

    /// 2 for a section, whose first axis is a stand-in of length 1; else 3.
    fn rank(&self) -> usize {
        3
    }

    /// Whether reading as `f32` changes any stored number.
    fn is_rounded(&self) -> Result<bool> {
        Ok(false)
    }

    fn survey(&self) -> Result<Option<&Survey>> {
        Ok(None)
    }

    fn each_header(&self, _visit: Visit<'_>) -> Result<()> {
        Ok(())
    }
}

impl Source for ArrayView3<'_, f32> {
    fn shape(&self) -> [usize; 3] {
        self.dim().into()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let part = crate::ranges::part(self.view(), region).as_standard_layout().into_owned();
        crate::samples::check_finite(&part, region)?;
        Ok(part)
    }
}
