//! Files, memory and other sources of bytes, read and written at a position.

use super::read_ahead::ReadAhead;
use crate::array::narrow;
use crate::error::io_error;
use crate::runtime::lock;
use crate::runtime::platform::{HAS_FILES, free_disk_space};
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

enum Backing {
    File(File),
    Memory(Mutex<Vec<u8>>),
    /// A caller's own source, which can only be read.
    Source(Mutex<ReadAhead>),
}

/// A file, or something else that is read and written like one. Threads may share it.
pub(crate) struct Disk {
    backing: Backing,
    /// The name that errors give.
    pub path: PathBuf,
    /// The length in bytes when it was opened.
    pub len: u64,
    /// The position of the first byte that it holds. It is 0 unless it stands in for a part of a file.
    origin: u64,
    bytes_read: AtomicU64,
    is_frugal: AtomicBool,
}

impl std::fmt::Debug for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.fmt(f)
    }
}

impl Disk {
    fn new(backing: Backing, path: &Path, len: u64) -> Self {
        Self {
            backing,
            path: path.into(),
            len,
            origin: 0,
            bytes_read: AtomicU64::new(0),
            is_frugal: false.into(),
        }
    }

    pub(super) fn of_file(file: File, path: &Path, len: u64) -> Arc<Self> {
        Arc::new(Self::new(Backing::File(file), path, len))
    }

    pub fn open(path: &Path, writable: bool) -> Result<Arc<Self>> {
        let metadata = path.metadata().map_err(io_error(path))?;
        if !metadata.is_file() {
            return Err(not_regular(path));
        }
        let file = File::options().read(true).write(writable).open(path).map_err(io_error(path))?;
        Ok(Self::of_file(file, path, metadata.len()))
    }

    pub fn memory(name: &Path, bytes: Vec<u8>) -> Arc<Self> {
        let len = bytes.len() as u64;
        Arc::new(Self::new(Backing::Memory(bytes.into()), name, len))
    }

    /// Opens a caller's source. What is read ahead of need takes a small part of `budget`.
    pub fn source(
        name: &Path,
        mut source: impl Read + Seek + Send + 'static,
        budget: u64,
    ) -> Result<Arc<Self>> {
        let len = source.seek(SeekFrom::End(0)).map_err(io_error(name))?;
        Ok(Arc::new(Self::new(
            Backing::Source(ReadAhead::new(Box::new(source), len, budget).into()),
            name,
            len,
        )))
    }

    /// Creates a file of `len` zeros with no name, which the system removes however the program ends.
    pub fn scratch(folder: &Path, len: u64) -> Result<Arc<Self>> {
        let backing = if HAS_FILES {
            Backing::File(scratch_file(folder, len)?)
        } else {
            Backing::Memory(zeros(len)?.into())
        };
        Ok(Arc::new(Self::new(backing, folder, len)))
    }

    /// Gives scratch space that nobody else holds a `name`, and the length that has been written to it.
    pub(super) fn named(mut self: Arc<Self>, name: &Path, len: u64) -> Arc<Self> {
        let disk = Arc::get_mut(&mut self).expect("no other owner");
        disk.path = name.into();
        disk.len = len;
        self
    }

    /// Makes zeros that stand in for the `part` of a file. They are in scratch space in `folder`, or else in memory.
    pub fn stand_in(part: Range<u64>, folder: Option<&Path>) -> Result<Arc<Self>> {
        let len = part.end - part.start;
        let backing = match folder {
            Some(folder) => Backing::File(scratch_file(folder, len)?),
            None => Backing::Memory(zeros(len)?.into()),
        };
        Ok(Arc::new(Self {
            origin: part.start,
            ..Self::new(backing, folder.unwrap_or("memory".as_ref()), part.end)
        }))
    }

    pub(super) fn file(&self) -> Option<&File> {
        if let Backing::File(file) = &self.backing { Some(file) } else { None }
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Relaxed)
    }

    /// Returns the bytes that reading may hold besides those that are asked for.
    pub fn memory_bytes(&self) -> u64 {
        if let Backing::Source(source) = &self.backing { lock(source).memory_bytes() } else { 0 }
    }

    /// Lets a source fetch more than is asked for. That suits any file whose reader does not [`Disk::expect`].
    pub fn allow_reading_ahead(&self) {
        if let Backing::Source(source) = &self.backing {
            lock(source).is_exact = false;
        }
    }

    /// Asks its readers to read little more than they need, since a cluster shares the storage.
    pub fn make_frugal(&self) {
        self.is_frugal.store(true, Relaxed);
    }

    pub fn is_frugal(&self) -> bool {
        self.is_frugal.load(Relaxed)
    }

    /// Tells a source that these `pieces`, which follow each other, are about to be read. Unless it has the first, it
    /// fetches as many as it may in one request.
    pub fn expect(&self, mut pieces: impl Iterator<Item = Range<u64>>) -> Result<()> {
        let Backing::Source(source) = &self.backing else { return Ok(()) };
        let source = &mut lock(source);
        let Some(first) = pieces.next().filter(|first| !source.holds(first)) else { return Ok(()) };
        let limit = self.len.min(first.start + source.max_request as u64);
        let Some(last) = pieces.take_while(|piece| piece.end <= limit).last() else { return Ok(()) };
        let len = (last.end - first.start) as usize;
        source.fetch(first.start, len).map_err(|error| self.read_error(error, first.start, len))
    }

    pub fn read(&self, at: u64, bytes: &mut [u8]) -> Result<()> {
        self.bytes_read.fetch_add(bytes.len() as u64, Relaxed);
        let own = at - self.origin;
        match &self.backing {
            Backing::File(file) => positioned::read(file, own, bytes),
            Backing::Memory(memory) => lock(memory).get(narrow(own)..).unwrap_or_default().read_exact(bytes),
            Backing::Source(source) => lock(source).read(own, bytes),
        }
        .map_err(|error| self.read_error(error, at, bytes.len()))
    }

    fn read_error(&self, error: io::Error, at: u64, len: usize) -> Error {
        if error.kind() != io::ErrorKind::UnexpectedEof || at + len as u64 > self.len {
            return io_error(&self.path)(error);
        }
        let message = format!(
            "it had {} bytes when it was opened, but a read from byte {at} came up short; check that it is whole, and that nothing is changing it",
            self.len
        );
        io_error(&self.path)(io::Error::new(error.kind(), message))
    }

    pub fn bytes(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        self.bytes_of(at..at + len as u64)
    }

    /// Reads a `range` whose length a file has claimed, and which may be more than memory holds.
    pub fn bytes_of(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = zeros(range.end - range.start)?;
        self.read(range.start, &mut bytes).map(|()| bytes)
    }

    pub fn write(&self, at: u64, bytes: &[u8]) -> Result<()> {
        let own = at - self.origin;
        match &self.backing {
            Backing::File(file) => positioned::write(file, own, bytes),
            Backing::Memory(memory) => {
                let memory = &mut *lock(memory);
                grow(memory, own + bytes.len() as u64)?;
                memory[narrow(own)..][..bytes.len()].copy_from_slice(bytes);
                Ok(())
            }
            Backing::Source(_) => Err(io::ErrorKind::Unsupported.into()),
        }
        .map_err(io_error(&self.path))
    }

    /// Writes those of `bytes`, which belong at `at`, that lie within `part`.
    pub fn write_within(&self, part: &Range<u64>, at: u64, bytes: &[u8]) -> Result<()> {
        let start = at.max(part.start);
        let end = (at + bytes.len() as u64).min(part.end);
        if start < end {
            self.write(start, &bytes[(start - at) as usize..(end - at) as usize])
        } else {
            Ok(())
        }
    }

    /// Copies the bytes of `part` to `other`, from byte `to` of that on.
    pub fn copy_to(&self, part: Range<u64>, other: &Self, to: u64) -> Result<()> {
        // This is the bytes in one transfer.
        const CHUNK: u64 = 1 << 20;
        for at in part.clone().step_by(CHUNK as usize) {
            other.write(to + at - part.start, &self.bytes(at, CHUNK.min(part.end - at) as usize)?)?;
        }
        Ok(())
    }

    pub fn resize(&self, len: u64) -> Result<()> {
        match &self.backing {
            Backing::File(file) => file.set_len(len).map_err(io_error(&self.path))?,
            Backing::Memory(memory) => {
                let memory = &mut *lock(memory);
                grow(memory, len)?;
                memory.truncate(narrow(len));
            }
            Backing::Source(_) => {}
        }
        Ok(())
    }

    /// Lets `edit` change all the values in place, if they are in memory. Returns whether it did.
    pub fn edit_in_place<T: bytemuck::Pod>(&self, edit: impl FnOnce(&mut [T])) -> bool {
        let Backing::Memory(memory) = &self.backing else { return false };
        let memory = &mut *lock(memory);
        let edited = bytemuck::try_cast_slice_mut(memory).map(edit).is_ok();
        self.bytes_read.fetch_add(if edited { memory.len() as u64 } else { 0 }, Relaxed);
        edited
    }

    /// Moves the bytes out, if they are in memory. A file gives none.
    pub fn take(&self) -> Vec<u8> {
        if let Backing::Memory(memory) = &self.backing {
            std::mem::take(&mut lock(memory))
        } else {
            Vec::new()
        }
    }
}

fn zeros(len: u64) -> Result<Vec<u8>> {
    bytemuck::try_zeroed_vec(narrow(len)).map_err(|()| Error::OutOfMemory)
}

/// Appends zeros to `memory` until it has at least `len` bytes.
fn grow(memory: &mut Vec<u8>, len: u64) -> Result<()> {
    memory.try_reserve(narrow(len).saturating_sub(memory.len())).map_err(|_| Error::OutOfMemory)?;
    memory.resize(memory.len().max(narrow(len)), 0);
    Ok(())
}

fn scratch_file(folder: &Path, len: u64) -> Result<File> {
    check_disk_space(folder, len)?;
    let file = tempfile::tempfile_in(folder).map_err(io_error(folder))?;
    file.set_len(len).map(|()| file).map_err(io_error(folder))
}

/// Reading and writing at a position in one call to the system, which also leaves a forked process's position alone.
#[cfg(unix)]
mod positioned {
    use std::{fs::File, io, os::unix::fs::FileExt};

    pub fn read(file: &File, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        file.read_exact_at(bytes, at)
    }

    pub fn write(file: &File, at: u64, bytes: &[u8]) -> io::Result<()> {
        file.write_all_at(bytes, at)
    }
}

#[cfg(not(unix))]
mod positioned {
    use crate::runtime::lock;
    use std::io::{self, Read, Seek, SeekFrom, Write};
    use std::{fs::File, sync::Mutex};

    /// Keeps each seek together with its transfer.
    static TURN: Mutex<()> = Mutex::new(());

    pub fn read(mut file: &File, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        let _turn = lock(&TURN);
        file.seek(SeekFrom::Start(at)).and_then(|_| file.read_exact(bytes))
    }

    pub fn write(mut file: &File, at: u64, bytes: &[u8]) -> io::Result<()> {
        let _turn = lock(&TURN);
        file.seek(SeekFrom::Start(at)).and_then(|_| file.write_all(bytes))
    }
}

pub(super) fn not_regular(path: &Path) -> Error {
    Error::InvalidArgument(format!(
        "{} is not a regular file; name a file, not a folder, pipe or device",
        path.display()
    ))
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Fails if `folder` has fewer than `needed` bytes of free disk space.
pub(crate) fn check_disk_space(folder: &Path, needed: u64) -> Result<()> {
    match free_disk_space(folder) {
        Some(available) if available < needed => {
            Err(Error::DiskFull { folder: folder.into(), needed, available })
        }
        // Some file systems do not report their free space. A write then fails when they are full.
        _ => Ok(()),
    }
}
