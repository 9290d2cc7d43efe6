//! The segments that a reader has lately read a part of, with what it has decoded of them.

use super::segment::Segment;
use std::collections::VecDeque;
use std::sync::Arc;

/// More are not kept however small they are, so that finding one stays quick.
const MOST_SEGMENTS: usize = 256;

/// Each with its number, and the memory that it held when it was last read. The latest is the last.
#[derive(Default)]
pub(crate) struct SegmentCache(VecDeque<(usize, Arc<Segment>, u64)>);

impl SegmentCache {
    pub fn find(&self, number: usize) -> Option<Arc<Segment>> {
        self.0.iter().find(|entry| entry.0 == number).map(|entry| entry.1.clone())
    }

    /// Makes `segment` the latest, and forgets the oldest until all fit in `room` bytes.
    pub fn keep(&mut self, number: usize, segment: Arc<Segment>, room: u64) {
        let held = segment.held() as u64;
        self.0.retain(|entry| entry.0 != number);
        self.0.push_back((number, segment, held));
        while self.0.len() > MOST_SEGMENTS || self.0.iter().map(|entry| entry.2).sum::<u64>() > room {
            self.0.pop_front();
        }
    }
}
