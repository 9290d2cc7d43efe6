//! Files: reading and writing at a position, scratch space, and output that appears whole or not at all.

use crate::runtime::lock;
use crate::{Error, Result};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use tempfile::TempPath;

enum Store {
    File(File),
    Memory(Vec<u8>),
}

/// A file, or bytes that stand for one.
pub(crate) struct Disk {
    store: Mutex<Store>,
    /// The name that errors give.
    pub path: PathBuf,
    /// The length when it was opened.
    pub len: u64,
    bytes_read: AtomicU64,
}

pub(crate) fn io_error(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| Error::Io { path: path.into(), source }
}

impl Disk {
    fn new(store: Store, path: &Path, len: u64) -> Arc<Self> {
        Arc::new(Self { store: Mutex::new(store), path: path.into(), len, bytes_read: AtomicU64::new(0) })
    }

    pub fn open(path: &Path, writable: bool) -> Result<Arc<Self>> {
        let metadata = path.metadata().map_err(io_error(path))?;
        if !metadata.is_file() {
            return Err(not_regular(path));
        }
        let file = File::options().read(true).write(writable).open(path).map_err(io_error(path))?;
        Ok(Self::new(Store::File(file), path, metadata.len()))
    }

    pub fn memory(name: &Path, bytes: Vec<u8>) -> Arc<Self> {
        let len = bytes.len() as u64;
        Self::new(Store::Memory(bytes), name, len)
    }

    /// A file of `len` zeros with no name, which the system removes however the program ends.
    pub fn scratch(folder: &Path, len: u64) -> Result<Arc<Self>> {
        check_room(folder, len)?;
        let disk =
            Self::new(Store::File(tempfile::tempfile_in(folder).map_err(io_error(folder))?), folder, len);
        disk.resize(len)?;
        Ok(disk)
    }

    /// This scratch file, now that `len` bytes are in it, as a copy of the input at `path`.
    pub fn standing_for(&self, path: &Path, len: u64) -> Arc<Self> {
        Self::new(std::mem::replace(&mut *lock(&self.store), Store::Memory(Vec::new())), path, len)
    }

    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Relaxed)
    }

    pub fn read(&self, at: u64, bytes: &mut [u8]) -> Result<()> {
        self.bytes_read.fetch_add(bytes.len() as u64, Relaxed);
        match &mut *lock(&self.store) {
            Store::File(file) => file.seek(SeekFrom::Start(at)).and_then(|_| file.read_exact(bytes)),
            Store::Memory(held) => held.get(at as usize..).unwrap_or_default().read_exact(bytes),
        }
        .map_err(io_error(&self.path))
    }

    pub fn bytes(&self, at: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read(at, &mut bytes).map(|()| bytes)
    }

    pub fn write(&self, at: u64, bytes: &[u8]) -> Result<()> {
        match &mut *lock(&self.store) {
            Store::File(file) => file.seek(SeekFrom::Start(at)).and_then(|_| file.write_all(bytes)),
            Store::Memory(held) => {
                let mut cursor = io::Cursor::new(held);
                cursor.set_position(at);
                cursor.write_all(bytes)
            }
        }
        .map_err(io_error(&self.path))
    }

    pub fn resize(&self, len: u64) -> Result<()> {
        match &mut *lock(&self.store) {
            Store::File(file) => file.set_len(len).map_err(io_error(&self.path))?,
            Store::Memory(held) => held.resize(len as usize, 0),
        }
        Ok(())
    }

    /// Lets `edit` change all the values where they lie, if that is in memory. Returns whether it did.
    pub fn edit_in_place<T: bytemuck::Pod>(&self, edit: impl FnOnce(&mut [T])) -> bool {
        match &mut *lock(&self.store) {
            Store::File(_) => false,
            Store::Memory(held) => {
                let edited = bytemuck::try_cast_slice_mut(held).map(edit).is_ok();
                self.bytes_read.fetch_add(if edited { held.len() as u64 } else { 0 }, Relaxed);
                edited
            }
        }
    }

    /// Empties bytes held in memory, and returns them.
    pub fn take(&self) -> Vec<u8> {
        match &mut *lock(&self.store) {
            Store::File(_) => Vec::new(),
            Store::Memory(held) => std::mem::take(held),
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

pub(crate) fn check_room(folder: &Path, needed: u64) -> Result<()> {
    match fs4::available_space(folder) {
        Ok(available) if available < needed => {
            Err(Error::DiskFull { folder: folder.into(), needed, available })
        }
        // Some file systems do not say; a write will.
        _ => Ok(()),
    }
}

/// Refuses a path that output may not take.
pub(crate) fn check_target(path: &Path, overwrite: bool) -> Result<()> {
    folder_of(path).metadata().map_err(io_error(folder_of(path)))?;
    match path.metadata() {
        Ok(metadata) if !metadata.is_file() => Err(not_regular(path)),
        _ if !overwrite && path.symlink_metadata().is_ok() => Err(Error::OutputExists(path.into())),
        _ => Ok(()),
    }
}

/// The file that `path` leads to, which need not exist. Replacing it leaves the links as they are.
fn behind_links(path: &Path) -> Result<PathBuf> {
    // Linux's own limit.
    const MOST_LINKS: usize = 40;
    let mut target = path.to_owned();
    for _ in 0..MOST_LINKS {
        match target.read_link() {
            Ok(next) => target = folder_of(&target).join(next),
            Err(_) => return Ok(target),
        }
    }
    Err(not_regular(path))
}

/// Output on its way. Unless it is committed, nothing of it remains.
pub(crate) struct Pending {
    pub disk: Arc<Disk>,
    /// `None` for a file that has no name yet.
    name: Option<TempPath>,
    overwrite: bool,
}

fn hidden_names() -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".wavepackets-").suffix(".partial");
    builder
}

impl Pending {
    /// Starts a file that will take about `room` bytes.
    pub fn new(path: &Path, overwrite: bool, room: u64) -> Result<Self> {
        check_target(path, overwrite)?;
        let path = &behind_links(path)?;
        let folder = folder_of(path);
        check_room(folder, room)?;
        let (file, name) = match unnamed::create(folder) {
            Some(file) => (file, None),
            None => {
                let create = |name: &Path| File::options().read(true).write(true).create_new(true).open(name);
                let (file, name) =
                    hidden_names().make_in(folder, create).map_err(io_error(path))?.into_parts();
                (file, Some(name))
            }
        };
        // Before anything is written, so that private data is never open to others.
        if let Ok(replaced) = path.metadata() {
            file.set_permissions(replaced.permissions()).map_err(io_error(path))?;
        }
        Ok(Self { disk: Disk::new(Store::File(file), path, 0), name, overwrite })
    }

    pub fn commit(self) -> Result<()> {
        let path = &self.disk.path;
        let store = lock(&self.disk.store);
        let Store::File(file) = &*store else { return Ok(()) };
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

/// Moves the finished file `from` to `path`, as [`Pending`] would have written it there.
pub(crate) fn rename(from: &Path, path: &Path, overwrite: bool) -> Result<()> {
    check_target(path, overwrite)?;
    let path = &behind_links(path)?;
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
