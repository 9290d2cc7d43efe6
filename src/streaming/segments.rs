//! Cutting a volume into segments that fit in memory.

use crate::array::{Region, blocks, cells, unravel};
use crate::runtime::OVERHEAD;
use crate::{Error, Result};
use std::array::from_fn;

/// The most samples in a segment, however much memory there is: a small GPU can take it, and a
/// small machine can decode it.
pub(crate) const MOST_SAMPLES: u64 = 1 << 25;
/// The longest side of a segment.
pub(crate) const LONGEST: usize = 1 << 18;
/// The most segments in a volume.
pub(crate) const MOST_SEGMENTS: u64 = 1 << 24;
/// What a job keeps for each segment: its share, its index entry and its part of the coarse grid.
const BOOKKEEPING: u64 = 2048;

/// A volume cut evenly along each axis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Segments {
    pub shape: [usize; 3],
    pub counts: [usize; 3],
    /// Samples beyond a segment's edges that a job reads with it.
    pub halo: usize,
}

impl Segments {
    /// The largest segments that fit `budget`, if a job needs `need` bytes for a window's shape.
    /// With `longest`, no side is longer than that.
    pub fn within(
        shape: [usize; 3],
        halo: usize,
        longest: Option<[usize; 3]>,
        budget: u64,
        need: impl Fn([usize; 3]) -> u64,
    ) -> Result<Self> {
        // Below this, a segment holds too few wavelengths to be worth its edges.
        const FEWEST_SAMPLES: u64 = 1 << 15;
        let longest = longest.unwrap_or(shape);
        crate::error::require(!longest.contains(&0), "a segment needs at least one sample along each axis")?;
        let mut counts = from_fn(|c| shape[c].div_ceil(longest[c].min(LONGEST)));
        let mut needed = u64::MAX;
        while cells(counts) <= MOST_SEGMENTS {
            let segments = Self { shape, counts, halo };
            if cells(segments.window_sides()) <= MOST_SAMPLES {
                needed = needed.min(OVERHEAD + need(segments.window_sides()) + BOOKKEEPING * cells(counts));
            }
            if needed <= budget {
                return Ok(segments);
            }
            // Traces are contiguous on disk, so time is cut last.
            let sides = segments.sides();
            let axis = (0..3).rev().max_by_key(|&c| sides[c] * if c == 2 { 2 } else { 3 }).unwrap_or(0);
            if cells(sides) <= FEWEST_SAMPLES {
                break;
            }
            counts[axis] += counts[axis].div_ceil(16);
        }
        Err(match needed {
            u64::MAX => Error::TooLarge(format!(
                "shape {shape:?} would need more than {MOST_SEGMENTS} segments; use larger ones, or split the volume"
            )),
            needed => Error::OverBudget { needed, budget },
        })
    }

    pub fn len(&self) -> usize {
        self.counts.iter().product()
    }

    /// The sides of the largest segment. Others are at most one shorter.
    pub fn sides(&self) -> [usize; 3] {
        from_fn(|c| self.shape[c].div_ceil(self.counts[c]))
    }

    /// The sample at which the `n`th segment along `axis` starts.
    pub fn edge(&self, axis: usize, n: usize) -> usize {
        (n as u64 * self.shape[axis] as u64 / self.counts[axis] as u64) as usize
    }

    pub fn region(&self, number: usize) -> Region {
        let place = unravel(number, self.counts);
        from_fn(|c| self.edge(c, place[c])..self.edge(c, place[c] + 1))
    }

    /// The numbers of the segments that `region`, which is not empty, touches.
    pub fn touching(&self, region: &Region) -> impl Iterator<Item = usize> + use<> {
        let Self { shape, counts, .. } = *self;
        let holder = |c: usize, sample: usize| {
            (((sample as u64 + 1) * counts[c] as u64 - 1) / shape[c] as u64) as usize
        };
        let places: Region = from_fn(|c| holder(c, region[c].start)..holder(c, region[c].end - 1) + 1);
        blocks(&places, [1; 3]).map(move |[x, y, t]| (x.start * counts[1] + y.start) * counts[2] + t.start)
    }

    pub fn regions(&self) -> impl ExactSizeIterator<Item = Region> + Clone + Send + use<> {
        let segments = *self;
        (0..self.len()).map(move |number| segments.region(number))
    }

    /// The shape of every window, so that all share one plan.
    pub fn window_sides(&self) -> [usize; 3] {
        from_fn(|c| (self.sides()[c] + self.halo * (self.counts[c] - 1).min(2)).min(self.shape[c]))
    }

    /// A segment with its halo.
    pub fn window(&self, region: &Region) -> Region {
        from_fn(|c| {
            let len = self.window_sides()[c];
            let start = region[c].start.saturating_sub(self.halo).min(self.shape[c] - len);
            start..start + len
        })
    }
}
