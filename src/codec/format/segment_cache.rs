//! A cache of the segments that have lately been read in part, with what has been decoded of them.

use super::segment::Segment;
use std::collections::VecDeque;
use std::sync::Arc;

/// More are not kept however small they are, so that finding one stays quick.
const MAX_SEGMENTS: usize = 256;

struct Entry {
    number: usize,
    segment: Arc<Segment>,
    /// The bytes of memory that the segment held when it was last read.
    held: u64,
}

/// The most recently used segment is the last.
#[derive(Default)]
pub(crate) struct SegmentCache(VecDeque<Entry>);

impl SegmentCache {
    pub fn find(&self, number: usize) -> Option<Arc<Segment>> {
        self.0.iter().find(|entry| entry.number == number).map(|entry| entry.segment.clone())
    }

    /// Makes `segment` the most recent, and evicts the oldest until all fit in `capacity` bytes.
    pub fn insert(&mut self, number: usize, segment: Arc<Segment>, capacity: u64) {
        let held = segment.memory_bytes() as u64;
        self.0.retain(|entry| entry.number != number);
        self.0.push_back(Entry { number, segment, held });
        while self.0.len() > MAX_SEGMENTS || self.0.iter().map(|entry| entry.held).sum::<u64>() > capacity {
            self.0.pop_front();
        }
    }
}
