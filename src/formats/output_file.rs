//! The file that a job writes: on one machine as a whole, and on a cluster in ranges that each have one writer.

use super::disk::{Disk, check_disk_space, folder_of};
use super::pending::{PendingFile, check_target};
use crate::error::io_error;
use crate::runtime::passes::MIN_ITEMS;
use crate::{Result, Runtime};
use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Ranges are cut at multiples of this. On a network's file system, two machines must never write to one page.
const ALIGNMENT: u64 = 1 << 20;
/// Larger ranges are no quicker to write.
pub(crate) const USUAL_RANGE: u64 = 256 << 20;

pub(crate) enum OutputFile {
    Pending(PendingFile),
    Memory(Arc<Disk>),
    /// A hidden file that a cluster's workers write. Their scheduler gives it its name.
    Draft(PathBuf),
}

impl OutputFile {
    /// Starts a file that will take about `disk_space` bytes.
    pub fn new(path: &Path, overwrite: bool, disk_space: u64, runtime: &Runtime) -> Result<Self> {
        let Some(cluster) = runtime.cluster() else {
            return PendingFile::new(path, overwrite, disk_space).map(Self::Pending);
        };
        check_target(path, overwrite)?;
        let draft = cluster.draft_of(path)?;
        // A worker that joins later would find that the job itself has taken the space.
        runtime.once(|| check_disk_space(folder_of(draft), disk_space))?;
        Ok(Self::Draft(draft.into()))
    }

    /// Returns the whole file, unless it is written in ranges.
    pub fn disk(&self) -> Option<&Arc<Disk>> {
        match self {
            Self::Pending(pending) => Some(&pending.disk),
            Self::Memory(disk) => Some(disk),
            Self::Draft(_) => None,
        }
    }

    /// Returns into how many ranges of at most `max_range` bytes the file is cut, if it has `len`.
    pub fn range_count(&self, len: u64, max_range: u64) -> usize {
        let count = len.div_ceil((max_range / ALIGNMENT).max(1) * ALIGNMENT).max(MIN_ITEMS as u64);
        if self.disk().is_some() { 1 } else { count.min(len.div_ceil(ALIGNMENT)).max(1) as usize }
    }

    /// Returns range `number` of `count` in a file of `len` bytes. It may be empty.
    pub fn range(len: u64, number: usize, count: usize) -> Range<u64> {
        let edge =
            |number: usize| len.min(len.div_ceil(ALIGNMENT) * number as u64 / count as u64 * ALIGNMENT);
        edge(number)..edge(number + 1)
    }

    /// Returns where the bytes of `extent` are put together, in a file of `len`. For a draft that is private space, and
    /// is in memory if it takes at most `max_memory`. So the draft only ever gets final bytes, however often a range is
    /// written, and whenever its writer dies.
    pub fn workspace(&self, extent: Range<u64>, len: u64, max_memory: u64) -> Result<Arc<Disk>> {
        match self {
            Self::Draft(draft) => {
                let is_large = extent.end - extent.start > max_memory;
                Disk::stand_in(extent, is_large.then(|| folder_of(draft)))
            }
            Self::Pending(PendingFile { disk, .. }) | Self::Memory(disk) => {
                disk.resize(len).map(|()| disk.clone())
            }
        }
    }

    /// Stores the finished `range` of a [`OutputFile::workspace`].
    pub fn store(&self, workspace: &Disk, range: Range<u64>, len: u64) -> Result<()> {
        let Self::Draft(draft) = self else { return Ok(()) };
        let file =
            File::options().write(true).create(true).truncate(false).open(draft).map_err(io_error(draft))?;
        let disk = Disk::of_file(file, draft, len);
        disk.resize(len)?;
        workspace.copy_to(range.clone(), &disk, range.start)?;
        disk.file().map_or(Ok(()), File::sync_data).map_err(io_error(draft))
    }

    /// Gives the file its name, unless that is left to a scheduler.
    pub fn commit(self) -> Result<()> {
        if let Self::Pending(pending) = self { pending.commit() } else { Ok(()) }
    }
}
