//! What a volume is opened from: a path, bytes, or a file object.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;
use wavepackets::{ReadOptions, Volume};

pub enum Input {
    Path(PathBuf),
    Bytes(String, Vec<u8>),
    Stream(String, Stream),
}

impl<'py> FromPyObject<'_, 'py> for Input {
    type Error = PyErr;

    /// Takes a path, a name and the pieces that make the file, or a `Stream` of `_streams.py`.
    fn extract(given: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        if let Some(read_at) = given.getattr_opt("read_at")? {
            let stream = Stream { read_at: read_at.unbind(), len: given.getattr("size")?.extract()?, at: 0 };
            return Ok(Self::Stream(given.getattr("name")?.extract()?, stream));
        }
        let Ok((name, pieces)) = given.extract::<(String, Vec<PyReadonlyArray1<'py, u8>>)>() else {
            return given.extract().map(Self::Path);
        };
        let pieces = pieces.iter().map(|piece| piece.as_slice()).collect::<Result<Vec<_>, _>>()?;
        Ok(Self::Bytes(name, pieces.concat()))
    }
}

impl Input {
    pub fn open(self, options: &ReadOptions) -> wavepackets::Result<Volume> {
        match self {
            Self::Path(path) => options.open(path),
            Self::Bytes(name, bytes) => options.open_bytes(name, bytes),
            Self::Stream(name, stream) => options.open_source(name, stream),
        }
    }
}

/// A Python function that returns up to so many bytes from an offset.
pub struct Stream {
    read_at: Py<PyAny>,
    len: u64,
    at: u64,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = |py: Python<'_>| -> PyResult<PyBackedBytes> {
            Ok(self.read_at.call1(py, (self.at, buffer.len()))?.extract(py)?)
        };
        let bytes = Python::attach(|py| {
            read(py).map_err(|error| io::Error::other(format!("reading it failed with {error}")))
        })?;
        let len = (&bytes[..]).read(buffer)?;
        self.at += len as u64;
        Ok(len)
    }
}

impl Seek for Stream {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let at = match to {
            SeekFrom::Start(at) => Some(at),
            SeekFrom::End(by) => self.len.checked_add_signed(by),
            SeekFrom::Current(by) => self.at.checked_add_signed(by),
        };
        self.at = at.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.at)
    }
}
