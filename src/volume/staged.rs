//! Reading a volume in blocks that suit it and the budget, and from a copy where that is quicker.

use super::{Store, Volume};
use crate::array::{Region, blocks, cells, flat_mut, relative, sides, slab, whole};
use crate::formats::traces::TraceFile;
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders, words_of};
use crate::runtime::pipeline;
use crate::runtime::{Monitor, OVERHEAD};
use crate::streaming::reorder::{BLOCK, Reorder};
use crate::{Result, Runtime, SampleFormat};
use ndarray::Array3;
use std::path::Path;

/// The most samples in a block. Larger ones are no quicker to read, and leave the cache.
const MAX_BLOCK_LEN: usize = 1 << 20;
/// The most samples in one working array, however large the budget is.
const MAX_ARRAY_LEN: u64 = 1 << 24;

pub(crate) type Regions = Box<dyn ExactSizeIterator<Item = Region> + Send>;

/// A volume in an order that suits reading by segments: itself, or a copy in scratch space.
pub(crate) struct Staged<'a> {
    pub volume: &'a Volume,
    copy: Option<TraceFile>,
}

impl Source for Staged<'_> {
    fn shape(&self) -> [usize; 3] {
        self.volume.shape()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let Some(copy) = &self.copy else { return Source::read(self.volume, region) };
        let mut cube = copy.read(region)?;
        self.volume.make_finite(flat_mut(&mut cube), region)?;
        Ok(cube)
    }

    fn dims(&self) -> Vec<usize> {
        self.volume.dims()
    }

    fn word_format(&self) -> SampleFormat {
        self.volume.word_format()
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        if self.word_format().is_wide() {
            self.volume.read_words(region)
        } else {
            Ok(words_of(&self.read(region)?))
        }
    }

    fn off_grid_words(&self) -> OffGridTraces<'_, u64> {
        self.volume.off_grid_words()
    }

    fn has_rounded(&self) -> bool {
        self.volume.has_rounded()
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        self.volume.headers()
    }

    fn trace_headers(&self) -> TraceHeaders<'_> {
        self.volume.trace_headers()
    }

    fn off_grid_traces(&self) -> OffGridTraces<'_> {
        self.volume.off_grid_traces()
    }
}

impl Staged<'_> {
    pub fn is_copy(&self) -> bool {
        self.copy.is_some()
    }

    /// Cuts `region` into blocks that are quick to read, and of which `arrays` fit in the budget at once.
    pub fn blocks(&self, region: &Region, runtime: &Runtime, arrays: u64) -> Result<Regions> {
        let block_len = || self.volume.max_array_len(runtime, arrays + 1).map(|len| len.min(MAX_BLOCK_LEN));
        Ok(match &self.volume.store {
            Store::Archive(archive) if !self.is_copy() => {
                let held = OVERHEAD + 4 * (arrays - 1) * cells(archive.segments().sides());
                archive.check_budget(region, held, runtime)?;
                Box::new(archive.touching(region).into_iter().map(|(_, overlap)| overlap))
            }
            Store::Traces { fortran: true, .. } if !self.is_copy() => {
                let edge = (block_len()? as f64).cbrt() as usize;
                Box::new(blocks(region, sides(region).map(|side| side.min(edge))))
            }
            _ => Box::new(blocks(region, slab(sides(region), block_len()?))),
        })
    }

    /// Copies `region` to the corner of `file`.
    pub fn copy_to(
        &self,
        region: &Region,
        file: &TraceFile,
        runtime: &Runtime,
        monitor: &Monitor,
    ) -> Result<()> {
        let write = |block: &Region, cube| file.write(&relative(block, region), &cube);
        let blocks = self.blocks(region, runtime, 3)?;
        pipeline(blocks, monitor, |block| self.read(block), |_, cube, _| Ok(cube), write)
    }
}

impl Volume {
    /// Returns the number of samples that each of `arrays` may have within the budget.
    pub(crate) fn max_array_len(&self, runtime: &Runtime, arrays: u64) -> Result<usize> {
        let fixed = OVERHEAD + self.memory_bytes();
        runtime.check_budget(fixed + 4 * arrays * 4 * BLOCK as u64)?;
        Ok(((runtime.budget() - fixed) / 4 / arrays).min(MAX_ARRAY_LEN) as usize)
    }

    /// Returns the volume without a copy, for a job that reads it once in its own [`Staged::blocks`].
    pub(crate) fn unstaged(&self) -> Staged<'_> {
        Staged { volume: self, copy: None }
    }

    /// Prepares the volume for many small reads. A .wpk file would be decoded many times over, and a large one in
    /// Fortran order would be read a few samples at a time, so these are copied to `folder` first.
    pub(crate) fn staged(&self, folder: &Path, runtime: &Runtime) -> Result<Staged<'_>> {
        let shape = self.shape();
        let monitor = runtime.monitor.part(0.0, 0.0);
        let copy = match &self.store {
            Store::Archive(_) => {
                let copy = TraceFile::scratch(folder, shape)?;
                self.unstaged().copy_to(&whole(shape), &copy, runtime, &monitor)?;
                Some(copy)
            }
            Store::Traces { file, fortran: true, .. }
                if cells(shape) > self.max_array_len(runtime, 16)? as u64 =>
            {
                let copy = TraceFile::scratch(folder, shape)?;
                let reorder = Reorder {
                    axes: [2, 1, 0],
                    memory: self.max_array_len(runtime, 4)?,
                    block: BLOCK,
                    scratch: folder,
                };
                reorder.run(&**file, &|region, cube| copy.write(region, cube), &monitor)?;
                Some(copy)
            }
            _ => None,
        };
        Ok(Staged { volume: self, copy })
    }
}
