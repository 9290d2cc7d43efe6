//! Output that appears whole or not at all.

use super::disk::{Disk, check_disk_space, folder_of, not_regular};
use crate::error::io_error;
use crate::{Error, Result};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::TempPath;

/// Refuses an output path whose folder is missing, that is no regular file, or that may not be overwritten.
pub(crate) fn check_target(path: &Path, overwrite: bool) -> Result<()> {
    folder_of(path).metadata().map_err(io_error(folder_of(path)))?;
    match path.metadata() {
        Ok(metadata) if !metadata.is_file() => Err(not_regular(path)),
        _ if !overwrite && path.symlink_metadata().is_ok() => Err(Error::OutputExists(path.into())),
        // Windows would refuse to replace it only once the work is done.
        Ok(metadata) if cfg!(windows) && metadata.permissions().readonly() => Err(Error::InvalidArgument(
            format!("{} is read-only; clear that attribute, or choose another name", path.display()),
        )),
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
        Ok(Self { disk: Disk::of_file(file, path, 0), name, overwrite })
    }

    /// Flushes the file to disk, and gives it its final name in one step.
    pub fn commit(self) -> Result<()> {
        let path = &self.disk.path;
        let Some(file) = self.disk.file() else { return Ok(()) };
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
