//! Cutting a volume into segments that fit in memory.

use crate::array::{Region, blocks, cells, unravel};
use crate::runtime::OVERHEAD;
use crate::{Error, Result};
use std::array::from_fn;

/// The maximum number of samples in a segment, however much memory there is. A small GPU can take this many, and a
/// small machine can decode them.
pub(crate) const MAX_SEGMENT_SAMPLES: u64 = 1 << 25;
/// The maximum length of a segment's side.
pub(crate) const MAX_SEGMENT_SIDE: usize = 1 << 18;
/// The maximum number of segments in a volume.
pub(crate) const MAX_SEGMENTS: u64 = 1 << 24;
/// The bytes that a job keeps for each segment: its goal, its index entry and its part of the trend.
const BYTES_PER_SEGMENT: u64 = 2048;

/// A volume cut evenly along each axis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Segments {
    pub shape: [usize; 3],
    /// The number of segments along each axis.
    pub counts: [usize; 3],
    /// The number of samples beyond each edge of a segment that a job reads with it.
    pub halo: usize,
}

impl Segments {
    /// Cuts `shape` into the largest segments that fit `budget` and are no longer than `max_sides`. `bytes_for` gives
    /// the memory that the job needs for a segment with its halo. The budget cuts only the first so many `axes`.
    pub fn within(
        shape: [usize; 3],
        halo: usize,
        max_sides: Option<[usize; 3]>,
        axes: usize,
        budget: u64,
        bytes_for: impl Fn([usize; 3]) -> u64,
    ) -> Result<Self> {
        // Below this, a segment holds too few wavelengths to be worth its edges.
        const MIN_SAMPLES: u64 = 1 << 15;
        let max_sides = max_sides.unwrap_or(shape);
        crate::error::require(
            !max_sides.contains(&0),
            "a segment needs at least one sample along each axis",
        )?;
        let mut counts = from_fn(|c| shape[c].div_ceil(max_sides[c].min(MAX_SEGMENT_SIDE)));
        let mut needed = u64::MAX;
        while cells(counts) <= MAX_SEGMENTS {
            let segments = Self { shape, counts, halo };
            if cells(segments.window_sides()) <= MAX_SEGMENT_SAMPLES {
                needed = needed
                    .min(OVERHEAD + bytes_for(segments.window_sides()) + BYTES_PER_SEGMENT * cells(counts));
            }
            if needed <= budget {
                return Ok(segments);
            }
            // Traces are contiguous on disk, so time is cut only once it is 1.5 times as long as the other sides.
            let sides = segments.sides();
            let axis = (0..axes).rev().max_by_key(|&c| sides[c] * if c == 2 { 2 } else { 3 }).unwrap_or(0);
            if cells(sides) <= MIN_SAMPLES || sides[axis] == 1 {
                break;
            }
            counts[axis] += counts[axis].div_ceil(16);
        }
        Err(match needed {
            u64::MAX => Error::TooLarge(format!(
                "shape {shape:?} would need more than {MAX_SEGMENTS} segments; use larger ones, or split the volume"
            )),
            needed => Error::OverBudget { needed, budget },
        })
    }

    pub fn len(&self) -> usize {
        self.counts.iter().product()
    }

    /// Returns the sides of the largest segment. Others are at most one shorter.
    pub fn sides(&self) -> [usize; 3] {
        from_fn(|c| self.shape[c].div_ceil(self.counts[c]))
    }

    /// Returns the sample at which the `n`th segment along `axis` starts.
    pub fn edge(&self, axis: usize, n: usize) -> usize {
        (n as u64 * self.shape[axis] as u64 / self.counts[axis] as u64) as usize
    }

    pub fn region(&self, number: usize) -> Region {
        let place = unravel(number, self.counts);
        from_fn(|c| self.edge(c, place[c])..self.edge(c, place[c] + 1))
    }

    /// Yields the numbers of the segments that overlap `region`, which must not be empty.
    pub fn touching(&self, region: &Region) -> impl Iterator<Item = usize> + use<> {
        let Self { shape, counts, .. } = *self;
        let segment_of = |c: usize, sample: usize| {
            (((sample as u64 + 1) * counts[c] as u64 - 1) / shape[c] as u64) as usize
        };
        let places: Region =
            from_fn(|c| segment_of(c, region[c].start)..segment_of(c, region[c].end - 1) + 1);
        blocks(&places, [1; 3]).map(move |[x, y, t]| (x.start * counts[1] + y.start) * counts[2] + t.start)
    }

    /// Returns the sides of every [`Segments::window`]. They are all equal, so that one plan serves all.
    pub fn window_sides(&self) -> [usize; 3] {
        from_fn(|c| (self.sides()[c] + self.halo * (self.counts[c] - 1).min(2)).min(self.shape[c]))
    }

    /// Returns the segment at `region` with its halo. At an edge of the volume, the halo grows on the other side.
    pub fn window(&self, region: &Region) -> Region {
        from_fn(|c| {
            let len = self.window_sides()[c];
            let start = region[c].start.saturating_sub(self.halo).min(self.shape[c] - len);
            start..start + len
        })
    }
}
