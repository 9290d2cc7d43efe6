//! Finds the largest of many coefficients, which it is shown a few at a time and in any order.

use crate::Complex32;
use crate::array::unit;
use crate::parallel::lock;
use fearless_simd::{Level, dispatch};
use std::cmp::Reverse;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A coefficient, after its index among all those of a layout.
pub(crate) type Entry = (usize, Complex32);

/// So many coefficients are passed over at once if none of them is large enough.
const RUN: usize = 32;
/// So many are looked at before the floor is read again, which bounds the candidates that a thread holds.
const PIECE: usize = 1 << 14;

/// Returns the factor that brings a `peak` near 1, so that squares stay within the range of `f32`.
pub(crate) fn gain_for(peak: f32) -> f32 {
    (1.0 / unit(peak)).min(1e38) as f32
}

/// Returns a number that sorts as the magnitudes do.
#[inline(always)]
pub(crate) fn rank_of(value: Complex32, gain: f32) -> u32 {
    (value * gain).norm_sqr().to_bits()
}

pub(crate) struct Selection {
    pub count: usize,
    pub gain: f32,
    /// At least `count` coefficients have this rank, so none below it is wanted.
    floor: AtomicU32,
    candidates: Mutex<Vec<Entry>>,
}

impl Selection {
    /// Starts to look for `count` coefficients of a cube that has this `peak`.
    pub fn new(count: usize, peak: f32) -> Self {
        Self { count, gain: gain_for(peak), floor: 0.into(), candidates: Mutex::default() }
    }

    /// Considers consecutive `values`, of which the first has the index `first`.
    pub fn offer(&self, first: usize, values: &[Complex32]) {
        let mut found = Vec::new();
        for (start, piece) in (first..).step_by(PIECE).zip(values.chunks(PIECE)) {
            let floor = self.floor.load(Relaxed);
            let is_large = |value: &Complex32| rank_of(*value, self.gain) >= floor;
            dispatch!(Level::new(), _simd => {
                for (start, run) in (start..).step_by(RUN).zip(piece.chunks(RUN)) {
                    if run.iter().fold(false, |any, value| any | is_large(value)) {
                        found.extend((start..).zip(run.iter().copied()).filter(|(_, value)| is_large(value)));
                    }
                }
            });
            if !found.is_empty() {
                self.add(found.drain(..));
            }
        }
    }

    pub fn add(&self, entries: impl Iterator<Item = Entry>) {
        let candidates = &mut *lock(&self.candidates);
        candidates.extend(entries.filter(|(_, value)| *value != Complex32::ZERO));
        if candidates.len() > self.count.saturating_mul(2) {
            self.prune(candidates);
        }
    }

    /// Drops all but the largest `candidates`. Of equal ones, the first are kept.
    fn prune(&self, candidates: &mut Vec<Entry>) {
        if candidates.len() > self.count {
            let order = |&(at, value): &Entry| (Reverse(rank_of(value, self.gain)), at);
            let (_, &mut (_, next), _) = candidates.select_nth_unstable_by_key(self.count, order);
            self.floor.store(rank_of(next, self.gain), Relaxed);
            candidates.truncate(self.count);
        }
    }

    /// Returns the largest that are not zero, in the order of their indices.
    pub fn finish(self) -> Vec<Entry> {
        let mut entries = std::mem::take(&mut *lock(&self.candidates));
        self.prune(&mut entries);
        entries.sort_unstable_by_key(|&(at, _)| at);
        entries.shrink_to_fit();
        entries
    }
}

/// Returns those of the sorted `entries` whose indices lie in `range`.
pub(crate) fn entries_in<'a>(entries: &'a [Entry], range: &std::ops::Range<usize>) -> &'a [Entry] {
    let [start, end] = [range.start, range.end].map(|edge| entries.partition_point(|&(at, _)| at < edge));
    &entries[start..end]
}
