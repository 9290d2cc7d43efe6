//! The result that a worker sends back for one segment. Its label names the job and the segment.

use crate::codec::bytes::{Reader, Writer};
use crate::wire::Wire;
use crate::{Error, Result};

const MIXED_UP: &str = "a segment is missing, out of order or of another job; give each of this job's segments once, from the first on";

fn label(id: u32, k: usize) -> Vec<u8> {
    (id, k).to_wire()
}

fn mixed_up() -> Error {
    Error::InvalidArgument(MIXED_UP.into())
}

/// Returns the bytes of the `result` for segment `k` of the job that has this `id`.
pub(crate) fn seal(id: u32, k: usize, result: &impl Wire) -> Vec<u8> {
    let mut bytes = label(id, k);
    result.put(&mut bytes);
    Writer(bytes).sealed()
}

/// Checks the checksum and the label of each of a job's `count` results in turn, and reads it.
pub(crate) fn open_all<T: Wire>(
    id: u32,
    count: usize,
    results: impl IntoIterator<Item = Result<Vec<u8>>>,
) -> impl Iterator<Item = Result<T>> {
    let mut results = results.into_iter();
    (0..=count).map_while(move |k| {
        let open = |bytes: Vec<u8>| {
            let body = Reader::sealed(&bytes, "a worker's segment")?.0.strip_prefix(&label(id, k)[..]);
            T::from_wire(body.ok_or_else(mixed_up)?)
        };
        match results.next() {
            Some(result) if k < count => Some(result.and_then(open)),
            None if k == count => None,
            _ => Some(Err(mixed_up())),
        }
    })
}
