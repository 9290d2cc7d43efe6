//! Finds the headers of any traces in the chunks of a .wpk file.

use super::container::Index;
use super::headers::{read_chunk, traces_in_chunk};
use crate::Result;
use crate::codec::bytes::validate;
use crate::formats::disk::Disk;
use crate::formats::{Headers, TraceHeaders, flatten_chunks};
use crate::runtime::lock;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// This many chunks are kept: a trace's neighbours on two lines seldom lie in more.
const KEPT_CHUNKS: usize = 2;

type Chunk = Arc<Vec<Vec<u8>>>;

/// The parts of a file that hold its trace headers. All but the last are full.
pub(super) struct ChunkParts<'a> {
    pub disk: &'a Disk,
    pub index: &'a Index,
    pub parts: Range<usize>,
    pub headers: &'a Headers,
}

/// The chunks that were decoded last, with their numbers. The latest comes last.
#[derive(Default)]
pub(super) struct HeaderChunks(Mutex<VecDeque<(usize, Chunk)>>);

impl HeaderChunks {
    pub fn read<'a>(&'a self, file: ChunkParts<'a>, traces: Range<u64>) -> TraceHeaders<'a> {
        let len = traces_in_chunk(file.headers.records.header) as u64;
        let end = traces.end.div_ceil(len) as usize;
        flatten_chunks(((traces.start / len) as usize..end).map(move |number| {
            let chunk = self.chunk(&file, number..end)?;
            let [first, end] =
                [traces.start, traces.end].map(|at| at.saturating_sub(number as u64 * len).min(len) as usize);
            Ok(chunk[first..end].to_vec())
        }))
    }

    /// Returns the first of these chunks. The others are read next.
    fn chunk(&self, file: &ChunkParts<'_>, numbers: Range<usize>) -> Result<Chunk> {
        let ChunkParts { disk, index, parts, headers } = file;
        let number = numbers.start;
        let kept = &mut *lock(&self.0);
        if let Some(entry) =
            kept.iter().position(|(known, _)| *known == number).and_then(|place| kept.remove(place))
        {
            kept.push_back(entry.clone());
            return Ok(entry.1);
        }
        let len = traces_in_chunk(headers.records.header) as u64;
        let traces = headers.geometry.cells.traces();
        let mismatch = "its trace headers are not as many as its traces";
        validate(parts.len() as u64 == traces.div_ceil(len), mismatch)?;
        disk.expect(numbers.map(|number| index.bytes_of(parts.start + number)))?;
        if kept.len() == KEPT_CHUNKS {
            kept.pop_front();
        }
        let part = index.part(disk, parts.start + number, "a chunk of its trace headers")?;
        let chunk = Arc::new(read_chunk(&part, headers.records)?);
        validate(chunk.len() as u64 == len.min(traces - number as u64 * len), mismatch)?;
        kept.push_back((number, chunk.clone()));
        Ok(chunk)
    }
}
