//! Reading a volume in blocks that suit it and the budget, and in the many small reads of a job.

use super::decoded_lines::DecodedLines;
use super::{Store, Volume};
use crate::array::{Region, blocks, cells, flat_mut, part, sides, slab, whole};
use crate::codec::Archive;
use crate::formats::traces::{RecordLayout, TraceFile};
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders, words_of};
use crate::runtime::passes::MIN_ITEMS;
use crate::runtime::{OVERHEAD, pipeline};
use crate::streaming::reorder::{BLOCK, Reorder};
use crate::{Error, Result, Runtime, SampleFormat};
use ndarray::Array3;
use std::ops::Range;
use std::path::Path;

/// The most samples in a block. Larger ones are no quicker to read, and leave the cache.
const MAX_BLOCK_LEN: usize = 1 << 20;
/// A block of a pass is not made smaller than this for the sake of more items.
const MIN_ITEM_LEN: u64 = 1 << 14;
/// The most samples in one working array, however large the budget is.
const MAX_ARRAY_LEN: u64 = 1 << 24;
/// All samples of a .wpk file are kept if they fit in the budget divided by the first number. Otherwise the budget
/// divided by the second keeps the latest.
const KEPT_DIVISOR: u64 = 3;
const CACHE_DIVISOR: u64 = 8;

pub(crate) type Regions = Box<dyn ExactSizeIterator<Item = Region> + Send>;

/// What makes a volume's reads quicker.
enum Aid {
    None,
    /// A copy in scratch space, in C order.
    Copy(Box<TraceFile>),
    Cube(Array3<f32>),
    Decoded(DecodedLines),
}

/// A volume that is ready for a job's reads.
pub(crate) struct Staged {
    pub volume: Volume,
    aid: Aid,
}

impl Source for Staged {
    fn shape(&self) -> [usize; 3] {
        self.volume.shape()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let mut cube = match (&self.aid, &*self.volume.store) {
            (Aid::Copy(copy), _) => copy.read(region)?,
            (Aid::Cube(cube), _) => part(cube.view(), region).as_standard_layout().into_owned(),
            (Aid::Decoded(lines), Store::Archive(archive)) => lines.read(archive, region)?,
            _ => return Source::read(&self.volume, region),
        };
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

    fn off_grid_words(&self, places: Range<usize>) -> OffGridTraces<'_, u64> {
        self.volume.off_grid_words(places)
    }

    fn has_rounded(&self) -> bool {
        self.volume.has_rounded()
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        self.volume.headers()
    }

    fn trace_headers_of(&self, traces: Range<u64>) -> TraceHeaders<'_> {
        self.volume.trace_headers_of(traces)
    }

    fn off_grid_traces(&self, places: Range<usize>) -> OffGridTraces<'_> {
        self.volume.off_grid_traces(places)
    }

    fn stored_samples(&self, trace: u64, records: RecordLayout) -> Result<Option<Vec<u8>>> {
        self.volume.stored_samples(trace, records)
    }
}

impl Staged {
    pub fn is_copy(&self) -> bool {
        matches!(self.aid, Aid::Copy(_))
    }

    /// Cuts `region` into blocks that are quick to read, and of which `arrays` fit in the budget at once.
    pub fn blocks(&self, region: &Region, runtime: &Runtime, arrays: u64) -> Result<Regions> {
        self.blocks_within(MAX_BLOCK_LEN, region, runtime, arrays)
    }

    /// Cuts the whole volume into the items of a pass that reads it.
    pub fn items(&self, runtime: &Runtime) -> Result<Vec<Region>> {
        let shape = self.shape();
        let max_len = (cells(shape) / MIN_ITEMS as u64).max(MIN_ITEM_LEN).max(shape[2] as u64);
        Ok(self
            .blocks_within(max_len.min(MAX_BLOCK_LEN as u64) as usize, &whole(shape), runtime, 2)?
            .collect())
    }

    fn blocks_within(
        &self,
        max_len: usize,
        region: &Region,
        runtime: &Runtime,
        arrays: u64,
    ) -> Result<Regions> {
        let block_len = || self.volume.max_array_len(runtime, arrays + 1).map(|len| len.min(max_len));
        Ok(match &*self.volume.store {
            Store::Archive(archive) => {
                let held = OVERHEAD + 4 * (arrays - 1) * cells(archive.segments().sides());
                archive.check_budget(region, held, runtime)?;
                archive.expect(region);
                Box::new(archive.touching(region).into_iter().map(|(_, overlap)| overlap))
            }
            Store::Traces(traces) if traces.fortran && !self.is_copy() => {
                let edge = (block_len()? as f64).cbrt() as usize;
                Box::new(blocks(region, sides(region).map(|side| side.min(edge))))
            }
            _ => Box::new(blocks(region, slab(sides(region), block_len()?))),
        })
    }

    /// Copies `region` to the same place in `file`.
    pub fn copy_to(&self, region: &Region, file: &TraceFile, runtime: &Runtime) -> Result<()> {
        let write = |block: &Region, cube| file.write(block, &cube);
        let blocks = self.blocks(region, runtime, 3)?;
        pipeline(
            blocks,
            &runtime.monitor.part(0.0, 0.0),
            |block| self.read(block),
            |_, cube, _| Ok(cube),
            write,
        )
    }
}

impl Volume {
    /// Returns the number of samples that each of `arrays` may have within the budget.
    pub(crate) fn max_array_len(&self, runtime: &Runtime, arrays: u64) -> Result<usize> {
        self.max_array_len_beside(0, runtime, arrays)
    }

    /// Returns [`Volume::max_array_len`] when `held` bytes more are taken.
    pub(crate) fn max_array_len_beside(&self, held: u64, runtime: &Runtime, arrays: u64) -> Result<usize> {
        let fixed = OVERHEAD + self.memory_bytes() + held;
        runtime.check_budget(fixed + 4 * arrays * 4 * BLOCK as u64)?;
        Ok(((runtime.budget() - fixed) / 4 / arrays).min(MAX_ARRAY_LEN) as usize)
    }

    /// Returns the bytes that any read takes, however small, from a .wpk file of wave packets. It is 0 for other volumes.
    fn packet_memory(&self) -> u64 {
        self.archive().map_or(0, Archive::packet_memory)
    }

    /// Returns the bytes that decoding a whole segment takes, if it is a .wpk file.
    pub(crate) fn decoding_memory(&self) -> u64 {
        self.archive().map_or(0, Archive::working_memory).max(self.packet_memory())
    }

    /// Returns the bytes of a .wpk file's samples, if they are few enough to be decoded once and kept.
    fn kept_bytes(&self, runtime: &Runtime) -> Option<u64> {
        let bytes = cells(self.shape()).saturating_mul(4);
        let fits = bytes <= runtime.budget() / KEPT_DIVISOR
            && OVERHEAD + bytes + self.archive()?.working_memory() <= runtime.budget();
        fits.then_some(bytes)
    }

    /// Returns the bytes that a job leaves to reading a .wpk file. A job's reads are small beside its budget, and so is the part of
    /// a large segment that they decode.
    pub(super) fn staging_memory(&self, runtime: &Runtime) -> u64 {
        let Some(archive) = self.archive() else { return 0 };
        let decoding = archive.packet_memory().max(archive.working_memory().min(runtime.budget() / 2));
        // The allocator may hold on to some of what decoding has used.
        self.kept_bytes(runtime).map_or(decoding + runtime.budget() / CACHE_DIVISOR, |kept| kept + kept / 2)
    }

    /// Has a job `plan` beside the bytes that reading takes, and returns those too. If the budget is too small for that,
    /// nothing that is decoded is kept.
    pub(crate) fn plan_beside_reading<T>(
        &self,
        runtime: &Runtime,
        plan: impl Fn(u64) -> Result<T>,
    ) -> Result<(T, u64)> {
        let with = |bytes: u64| plan(bytes).map(|planned| (planned, bytes));
        match with(self.staging_memory(runtime)) {
            Err(Error::OverBudget { .. }) if self.is_compressed() => with(self.packet_memory()),
            other => other,
        }
    }

    /// Returns the volume as it is, for a job that reads it once in its own [`Staged::blocks`].
    pub(crate) fn unstaged(&self) -> Staged {
        Staged { volume: self.handle(), aid: Aid::None }
    }

    /// Prepares the volume for many small reads. Any scratch file goes to `folder`.
    pub(crate) fn staged(&self, folder: &Path, runtime: &Runtime) -> Result<Staged> {
        self.staged_within(
            self.kept_bytes(runtime).unwrap_or(runtime.budget() / CACHE_DIVISOR),
            folder,
            runtime,
        )
    }

    /// Does what [`Volume::staged`] does, in the `bytes` that [`Volume::plan_beside_reading`] gave.
    pub(crate) fn staged_within(&self, bytes: u64, folder: &Path, runtime: &Runtime) -> Result<Staged> {
        let shape = self.shape();
        // No worker may read all of a volume.
        let is_alone = runtime.cluster().is_none();
        let aid = match &*self.store {
            Store::Archive(archive)
                if is_alone && self.kept_bytes(runtime).is_some_and(|kept| kept <= bytes) =>
            {
                let mut cube = Array3::zeros(shape);
                archive.expect(&whole(shape));
                for (_, segment) in archive.touching(&whole(shape)) {
                    runtime.monitor.report(0.0)?;
                    part(cube.view_mut(), &segment).assign(&archive.read(&segment)?);
                }
                Aid::Cube(cube)
            }
            Store::Archive(_) => {
                Aid::Decoded(DecodedLines::new(shape, bytes.min(runtime.budget() / CACHE_DIVISOR)))
            }
            // A large file in Fortran order would be read a few samples at a time.
            Store::Traces(traces)
                if traces.fortran && is_alone && cells(shape) > self.max_array_len(runtime, 16)? as u64 =>
            {
                let copy = TraceFile::scratch(folder, shape)?;
                let reorder = Reorder {
                    axes: [2, 1, 0],
                    memory: self.max_array_len(runtime, 4)?,
                    block: BLOCK,
                    scratch: folder,
                };
                reorder.run(
                    &traces.file,
                    &|region, cube| copy.write(region, cube),
                    &runtime.monitor.part(0.0, 0.0),
                )?;
                Aid::Copy(Box::new(copy))
            }
            _ => Aid::None,
        };
        Ok(Staged { volume: self.handle(), aid })
    }
}
