//! Files: reading and writing at a position, scratch space, and output that appears whole or not at all.

use crate::runtime::lock;
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use tempfile::TempPath;

enum Backing {
    File(File),
    Memory(Vec<u8>),
}

/// A file, or bytes in memory that are read and written like one. Threads may share it.
pub(crate) struct Disk {
    backing: Mutex<Backing>,
    /// The name that errors give.
    pub path: PathBuf,
    /// The length in bytes when it was opened.
    pub len: u64,
    bytes_read: AtomicU64,
}

pub(crate) fn io_error(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| Error::Io { path: path.into(), source }
}

impl Disk {
    fn new(backing: Backing, path: &Path, len: u64) -> Arc<Self> {
        Arc::new(Self { backing: Mutex::new(backing), path: path.into(), len, bytes_read: AtomicU64::new(0) })
    }

    pub fn open(path: &Path, writable: bool) -> Result<Arc<Self>> {
        let metadata = path.metadata().map_err(io_error(path))?;
        if !metadata.is_file() {
            return Err(not_regular(path));
        }
        let file = File::options().read(true).write(writable).open(path).map_err(io_error(path))?;
        Ok(Self::new(Backing::File(file), path, metadata.len()))
    }

    pub fn memory(name: &Path, bytes: Vec<u8>) -> Arc<Self> {
        let len = bytes.len() as u64;
        Self::new(Backing::Memory(bytes), name, len)
    }

    /// Creates a file of `len` zeros with no name, which the system removes however the program ends.
    pub fn scratch(folder: &Path, len: u64) -> Result<Arc<Self>> {
        check_disk_space(folder, len)?;
        let disk =
            Self::new(Backing::File(tempfile::tempfile_in(folder).map_err(io_error(folder))?), folder, len);
        disk.resize(len)?;
        Ok(disk)
    }

    /// Moves the `len` bytes of this scratch file into a new `Disk`, whose errors name the input at `path`.
    pub fn as_copy_of(&self, path: &Path, len: u64) -> Arc<Self> {
        Self::new(std::mem::replace(&mut *lock(&self.backing), Backing::Memory(Vec::new())), path, len)
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Relaxed)
    }

    pub fn read(&self, at: u64, bytes: &mut [u8]) -> Result<()> {
        self.bytes_read.fetch_add(bytes.len() as u64, Relaxed);
        match &mut *lock(&self.backing) {
            Backing::File(file) => file.seek(SeekFrom::Start(at)).and_then(|_| file.read_exact(bytes)),
            Backing::Memory(memory) => memory.get(at as usize..).unwrap_or_default().read_exact(bytes),
        }
        .map_err(io_error(&self.path))
    }

    pub fn bytes(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read(at, &mut bytes).map(|()| bytes)
    }

    pub fn write(&self, at: u64, bytes: &[u8]) -> Result<()> {
        match &mut *lock(&self.backing) {
            Backing::File(file) => file.seek(SeekFrom::Start(at)).and_then(|_| file.write_all(bytes)),
            Backing::Memory(memory) => {
                let mut cursor = io::Cursor::new(memory);
                cursor.set_position(at);
                cursor.write_all(bytes)
            }
        }
        .map_err(io_error(&self.path))
    }

    pub fn resize(&self, len: u64) -> Result<()> {
        match &mut *lock(&self.backing) {
            Backing::File(file) => file.set_len(len).map_err(io_error(&self.path))?,
            Backing::Memory(memory) => memory.resize(len as usize, 0),
        }
        Ok(())
    }

    /// Lets `edit` change all the values in place, if they are in memory. Returns whether it did.
    pub fn edit_in_place<T: bytemuck::Pod>(&self, edit: impl FnOnce(&mut [T])) -> bool {
        match &mut *lock(&self.backing) {
            Backing::File(_) => false,
            Backing::Memory(memory) => {
                let edited = bytemuck::try_cast_slice_mut(memory).map(edit).is_ok();
                self.bytes_read.fetch_add(if edited { memory.len() as u64 } else { 0 }, Relaxed);
                edited
            }
        }
    }

    /// Moves the bytes out, if they are in memory. A file gives none.
    pub fn take(&self) -> Vec<u8> {
        match &mut *lock(&self.backing) {
            Backing::File(_) => Vec::new(),
            Backing::Memory(memory) => std::mem::take(memory),
        }
    }
}

fn not_regular(path: &Path) -> Error {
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
    match fs4::available_space(folder) {
        Ok(available) if available < needed => {
            Err(Error::DiskFull { folder: folder.into(), needed, available })
        }
        // Some file systems do not report their free space. A write then fails when they are full.
        _ => Ok(()),
    }
}

/// Refuses an output path whose folder is missing, that is no regular file, or that may not be overwritten.
pub(crate) fn check_target(path: &Path, overwrite: bool) -> Result<()> {
    folder_of(path).metadata().map_err(io_error(folder_of(path)))?;
    match path.metadata() {
        Ok(metadata) if !metadata.is_file() => Err(not_regular(path)),
        _ if !overwrite && path.symlink_metadata().is_ok() => Err(Error::OutputExists(path.into())),
        _ => Ok(()),
    }
}

/// Returns the file that `path` leads to, which need not exist. Replacing that leaves the links as they are.
fn follow_links(path: &Path) -> Result<PathBuf> {
    // This is Linux's own limit.
    const MAX_LINKS: usize = 40;
    let mut target = path.to_owned();
    for _ in 0..MAX_LINKS {
        match target.read_link() {
            Ok(next) => target = folder_of(&target).join(next),
            Err(_) => return Ok(target),
        }
    }
    Err(not_regular(path))
}

/// An output file that is being written. Unless it is committed, nothing of it remains.
pub(crate) struct PendingFile {
    pub disk: Arc<Disk>,
    /// The file's temporary name, or `None` if the system lets it have none until it is committed.
    name: Option<TempPath>,
    overwrite: bool,
}

fn hidden_names() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".wavepackets-").suffix(".partial");
    builder
}

impl PendingFile {
    /// Starts a file that will take about `disk_space` bytes.
    pub fn new(path: &Path, overwrite: bool, disk_space: u64) -> Result<Self> {
        check_target(path, overwrite)?;
        let path = &follow_links(path)?;
        let folder = folder_of(path);
        check_disk_space(folder, disk_space)?;
        let (file, name) = match unnamed::create(folder) {
            Some(file) => (file, None),
            None => {
                let create = |name: &Path| File::options().read(true).write(true).create_new(true).open(name);
                let (file, name) =
                    hidden_names().make_in(folder, create).map_err(io_error(path))?.into_parts();
                (file, Some(name))
            }
        };
        // Permissions are set before anything is written, so that private data is never open to others.
        if let Ok(replaced) = path.metadata() {
            file.set_permissions(replaced.permissions()).map_err(io_error(path))?;
        }
        Ok(Self { disk: Disk::new(Backing::File(file), path, 0), name, overwrite })
    }

    /// Flushes the file to disk, and gives it its final name in one step.
    pub fn commit(self) -> Result<()> {
        let path = &self.disk.path;
        let backing = lock(&self.disk.backing);
        let Backing::File(file) = &*backing else { return Ok(()) };
        file.sync_all().map_err(io_error(path))?;
        let name = match self.name {
            Some(name) => name,
            None => {
                let linked = hidden_names().make_in(folder_of(path), |name| unnamed::link(file, name));
                linked.map_err(io_error(path))?.into_temp_path()
            }
        };
        persist(name, path, self.overwrite)
    }
}

fn persist(name: TempPath, path: &Path, overwrite: bool) -> Result<()> {
    let moved = if overwrite { name.persist(path) } else { name.persist_noclobber(path) };
    moved.map_err(|failure| match failure.error.kind() {
        io::ErrorKind::AlreadyExists => Error::OutputExists(path.into()),
        _ => io_error(path)(failure.error),
    })
}

/// Moves the finished file `from` to `path`, as [`PendingFile`] would have written it there.
pub(crate) fn rename(from: &Path, path: &Path, overwrite: bool) -> Result<()> {
    check_target(path, overwrite)?;
    let path = &follow_links(path)?;
    if let Ok(replaced) = path.metadata() {
        std::fs::set_permissions(from, replaced.permissions()).map_err(io_error(path))?;
    }
    persist(TempPath::try_from_path(from).map_err(io_error(from))?, path, overwrite)
}

/// Linux can name a file after it is written, so that even a killed program leaves nothing.
#[cfg(target_os = "linux")]
mod unnamed {
    use rustix::fs::{AtFlags, CWD, Mode, OFlags};
    use std::{fs::File, io, os::fd::AsRawFd, path::Path};

    pub fn create(folder: &Path) -> Option<File> {
        let open =
            || rustix::fs::open(folder, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::from(0o666));
        // Not every file system that makes such files can link them.
        let trial = File::from(open().ok()?);
        super::hidden_names().make_in(folder, |name| link(&trial, name)).ok()?;
        open().ok().map(File::from)
    }

    pub fn link(file: &File, name: &Path) -> io::Result<()> {
        let handle = format!("/proc/self/fd/{}", file.as_raw_fd());
        Ok(rustix::fs::linkat(CWD, handle, CWD, name, AtFlags::SYMLINK_FOLLOW)?)
    }
}

#[cfg(not(target_os = "linux"))]
mod unnamed {
    use std::{fs::File, io, path::Path};

    pub fn create(_: &Path) -> Option<File> {
        None
    }

    pub fn link(_: &File, _: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
