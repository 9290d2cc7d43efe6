//! One or more numbers for every trace of a file, stored as arithmetic progressions. A sorted file needs few.

use crate::Result;
use crate::wire::Wire;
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

    /// Returns the bytes that the runs take. Their vector may have grown to twice that.
    pub fn bytes(&self) -> u64 {
        (self.0.len() * size_of::<Run<N>>()) as u64
    }

    pub fn is_constant(&self) -> bool {
        matches!(self.0[..], [] | [Run { count: 1, .. }]) || self.0.len() == 1 && self.0[0].step == [0; N]
    }

    /// Returns the parts of the runs that hold the traces with these indices.
    pub fn of_traces(&self, traces: Range<u64>) -> impl Iterator<Item = Run<N>> {
        let first = self.0.partition_point(|run| run.trace + run.count <= traces.start);
        self.0[first..].iter().map_while(move |run| {
            let trace = run.trace.max(traces.start);
            let count =
                (run.trace + run.count).min(traces.end).checked_sub(trace).filter(|&count| count > 0)?;
            Some(Run { trace, count, first: run.at(trace - run.trace), step: run.step })
        })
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

impl TraceRuns<1> {
    /// Returns the numbers from 0 on, for so many `traces`.
    pub fn counting(traces: u64) -> Self {
        Self(vec![Run { trace: 0, count: traces, first: [0], step: [1] }])
    }
}

impl TraceRuns<2> {
    /// Returns the cells of traces that fill a grid in C order.
    pub fn in_order([nx, ny]: [usize; 2]) -> Self {
        let line =
            |x: u64| Run { trace: x * ny as u64, count: ny as u64, first: [x as i64, 0], step: [0, 1] };
        Self((0..nx as u64).map(line).collect())
    }
}

impl<const N: usize> Extend<[i64; N]> for TraceRuns<N> {
    fn extend<I: IntoIterator<Item = [i64; N]>>(&mut self, traces: I) {
        traces.into_iter().for_each(|numbers| self.push(numbers));
    }
}

impl<const N: usize> FromIterator<[i64; N]> for TraceRuns<N> {
    fn from_iter<I: IntoIterator<Item = [i64; N]>>(traces: I) -> Self {
        let mut runs = Self::default();
        runs.extend(traces);
        runs
    }
}

impl<const N: usize> Wire for TraceRuns<N> {
    fn put(&self, bytes: &mut Vec<u8>) {
        self.0.len().put(bytes);
        for run in &self.0 {
            (run.count, [run.first, run.step]).put(bytes);
        }
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        let mut runs = Self::default();
        for _ in 0..usize::take(bytes)? {
            let (count, [first, step]) = Wire::take(bytes)?;
            runs.0.push(Run { trace: runs.traces(), count, first, step });
        }
        Ok(runs)
    }
}
