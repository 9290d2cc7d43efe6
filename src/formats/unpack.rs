//! Inputs that cannot be read at a position: pipes, and gzip and .npz files. Each is copied to scratch space.

use super::disk::{Disk, check_disk_space};
use crate::error::io_error;
use crate::runtime::Monitor;
use crate::runtime::platform::temp_dir;
use crate::{Error, Result};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The bytes in one transfer.
const CHUNK: usize = 1 << 18;

/// Copies all of `reader` to a file with no name, which errors call `name`.
fn spool(mut reader: impl Read, name: &Path, monitor: &Monitor) -> Result<Arc<Disk>> {
    let folder = temp_dir();
    let scratch = Disk::scratch(&folder, 0)?;
    let mut buffer = Vec::with_capacity(CHUNK);
    let mut len = 0;
    loop {
        buffer.clear();
        reader.by_ref().take(CHUNK as u64).read_to_end(&mut buffer).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => {
                Error::Damaged(format!("{} cannot be unpacked ({error}); copy it again", name.display()))
            }
            _ => io_error(name)(error),
        })?;
        if buffer.is_empty() {
            return Ok(scratch.named(name, len));
        }
        monitor.report(0.0)?;
        check_disk_space(&folder, buffer.len() as u64)?;
        scratch.write(len, &buffer)?;
        len += buffer.len() as u64;
    }
}

/// Opens a regular file, or copies a pipe. The name `-` stands for standard input.
pub(crate) fn open(path: &Path, monitor: &Monitor) -> Result<Arc<Disk>> {
    if path == Path::new("-") {
        return spool(io::stdin().lock(), Path::new("standard input"), monitor);
    }
    #[cfg(unix)]
    if path.metadata().is_ok_and(|file| std::os::unix::fs::FileTypeExt::is_fifo(&file.file_type())) {
        return spool(std::fs::File::open(path).map_err(io_error(path))?, path, monitor);
    }
    Disk::open(path, false)
}

/// Returns the contents of a gzip or .npz file, or else the file itself, with the name that tells its kind.
pub(crate) fn unpacked(disk: Arc<Disk>, monitor: &Monitor) -> Result<(Arc<Disk>, PathBuf)> {
    let path = disk.path.clone();
    let extension = path.extension().map(|extension| extension.to_ascii_lowercase());
    // Raw samples may start with any bytes, so only a file with no extension or with .gz is tested for gzip.
    let may_be_packed = extension.as_ref().is_none_or(|extension| extension == "gz");
    let start = if may_be_packed { disk.bytes(0, disk.len.min(4) as usize)? } else { Vec::new() };
    if start.starts_with(b"\x1f\x8b\x08")
        || start == b"PK\x03\x04"
        || extension.as_deref() == Some("npz".as_ref())
    {
        disk.allow_reading_ahead();
    }
    let reader = io::BufReader::with_capacity(CHUNK, DiskReader { disk: &disk, at: 0 });
    if start.starts_with(b"\x1f\x8b\x08") {
        return Ok((
            spool(flate2::bufread::MultiGzDecoder::new(reader), &path, monitor)?,
            path.with_extension(""),
        ));
    }
    if extension.map_or(start == b"PK\x03\x04", |extension| extension == "npz") {
        return Ok((only_array(reader, &path, monitor)?, path.with_extension("npy")));
    }
    Ok((disk, path))
}

/// Extracts the one section or cube in a .npz file. Scalars and axes that are stored beside it are ignored.
fn only_array(reader: impl Read + Seek, path: &Path, monitor: &Monitor) -> Result<Arc<Disk>> {
    let damaged = |error: zip::result::ZipError| {
        Error::Damaged(format!(
            "{} is not a valid .npz file ({error}); save it again with numpy.savez",
            path.display()
        ))
    };
    let mut archive = zip::ZipArchive::new(reader).map_err(damaged)?;
    let mut arrays = Vec::new();
    for number in 0..archive.len() {
        let mut entry = archive.by_index(number).map_err(damaged)?;
        let mut start = Vec::new();
        entry
            .by_ref()
            .take(super::npy::MAX_PREFIX_LEN as u64)
            .read_to_end(&mut start)
            .map_err(|error| damaged(error.into()))?;
        if super::npy::ArrayFile::npy(&Disk::memory(path, start)).is_ok() {
            arrays.push(number);
        }
    }
    let [number] = arrays[..] else {
        return Err(Error::Unsupported(format!(
            "{} holds {} sections or cubes of real numbers; save the one that you want with numpy.save",
            path.display(),
            arrays.len()
        )));
    };
    let entry = archive.by_index(number).map_err(damaged)?;
    check_disk_space(&temp_dir(), entry.size())?;
    spool(entry, path, monitor)
}

/// Reads a [`Disk`] as a stream.
struct DiskReader<'a> {
    disk: &'a Disk,
    at: u64,
}

impl Read for DiskReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.disk.len.saturating_sub(self.at).min(buffer.len() as u64) as usize;
        self.disk.read(self.at, &mut buffer[..len]).map_err(io::Error::other)?;
        self.at += len as u64;
        Ok(len)
    }
}

impl Seek for DiskReader<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let at = match to {
            io::SeekFrom::Start(at) => Some(at),
            io::SeekFrom::End(by) => self.disk.len.checked_add_signed(by),
            io::SeekFrom::Current(by) => self.at.checked_add_signed(by),
        };
        self.at = at.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.at)
    }
}
