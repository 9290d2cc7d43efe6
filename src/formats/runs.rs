//! One or more numbers for every trace of a file, stored as arithmetic progressions. A sorted file needs few.

use std::array::from_fn;
use std::ops::Range;

/// Consecutive traces whose numbers advance by a fixed step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Run<const N: usize> {
    /// The index in the file of the run's first trace.
    pub trace: u64,
    pub count: u64,
    pub first: [i64; N],
    pub step: [i64; N],
}

impl<const N: usize> Run<N> {
    /// Returns the numbers of the run's `n`th trace.
    pub fn at(&self, n: u64) -> [i64; N] {
        from_fn(|c| self.first[c] + n as i64 * self.step[c])
    }

    /// Returns the part of the run whose numbers lie in `ranges`, if there is one.
    pub fn within(&self, ranges: [&Range<usize>; N]) -> Option<Self> {
        let mut from = 0;
        let mut to = self.count as i64;
        for ((range, first), step) in ranges.into_iter().zip(self.first).zip(self.step) {
            // Trace n is inside if low <= n * step <= high.
            let low = range.start as i64 - first;
            let high = range.end as i64 - 1 - first;
            let (low, high) = if step < 0 { (-high, -low) } else { (low, high) };
            match step.abs() {
                0 if low > 0 || high < 0 => return None,
                0 => {}
                step => (from, to) = (from.max(-(-low).div_euclid(step)), to.min(high.div_euclid(step) + 1)),
            }
        }
        let part = || Self {
            trace: self.trace + from as u64,
            count: (to - from) as u64,
            first: self.at(from as u64),
            ..*self
        };
        (from < to).then(part)
    }
}

/// The runs of all the traces of a file, in file order and without gaps.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct TraceRuns<const N: usize>(pub Vec<Run<N>>);

impl<const N: usize> TraceRuns<N> {
    pub fn traces(&self) -> u64 {
        self.0.last().map_or(0, |run| run.trace + run.count)
    }

    pub fn bytes(&self) -> u64 {
        (self.0.capacity() * size_of::<Run<N>>()) as u64
    }

    /// Adds the next trace.
    pub fn push(&mut self, numbers: [i64; N]) {
        let trace = self.traces();
        match self.0.last_mut() {
            Some(run) if run.count == 1 => {
                run.step = from_fn(|c| numbers[c] - run.first[c]);
                run.count = 2;
            }
            Some(run) if run.at(run.count) == numbers => run.count += 1,
            _ => self.0.push(Run { trace, count: 1, first: numbers, step: [0; N] }),
        }
    }

    /// Returns the numbers of the trace with this index.
    pub fn get(&self, trace: u64) -> [i64; N] {
        let run = &self.0[self.0.partition_point(|run| run.trace <= trace) - 1];
        run.at(trace - run.trace)
    }

    /// Returns each trace's numbers, in file order.
    pub fn iter(&self) -> impl Iterator<Item = [i64; N]> {
        self.0.iter().flat_map(|run| (0..run.count).map(|n| run.at(n)))
    }
}
