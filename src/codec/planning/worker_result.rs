//! The result that a worker sends back for one segment. Its label names the job and the segment.

use crate::codec::bytes::{Reader, Writer};
use crate::{Error, Result};

const MIXED_UP: &str = "a segment is missing, out of order or of another job; give each of this job's segments once, from the first on";

/// Starts the result for segment `k` of the job that has this `id`. [`Writer::sealed`] ends it.
pub(crate) fn start(id: u32, k: usize) -> Writer {
    Writer(Writer::default().raw(&id.to_le_bytes()).number(k).finish())
}

fn mixed_up() -> Error {
    Error::InvalidArgument(MIXED_UP.into())
}

/// Checks the checksum and the label of `result`, and returns a reader of what follows the label.
pub(crate) fn open(id: u32, k: usize, result: &[u8]) -> Result<Reader<'_>> {
    let body = Reader::sealed(result, "a worker's segment")?.0.strip_prefix(&start(id, k).0[..]);
    body.map(Reader).ok_or_else(mixed_up)
}

/// Opens each of a job's `count` results in order, and gives it to `read`.
pub(crate) fn open_all(
    id: u32,
    count: usize,
    results: impl IntoIterator<Item = Result<Vec<u8>>>,
    mut read: impl FnMut(Reader<'_>) -> Result<()>,
) -> Result<()> {
    let mut opened = 0;
    for result in results {
        if opened == count {
            return Err(mixed_up());
        }
        read(open(id, opened, &result?)?)?;
        opened += 1;
    }
    if opened == count { Ok(()) } else { Err(mixed_up()) }
}
