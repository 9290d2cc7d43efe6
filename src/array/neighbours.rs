//! Gives a new trace the mutes and the nulls of its neighbours.

use super::{flat, flat_mut};
use crate::wire::wire_struct;
use ndarray::{Array2, Array3, Axis};

/// The range of samples, `start..end`, that lies between a trace's top mute and its tail mute.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LiveRange {
    start: u32,
    end: u32,
    /// What stands before the range, and after it: zero, or a null.
    outside: [f32; 2],
}
wire_struct!(LiveRange { start, end, outside });

impl LiveRange {
    pub fn is_live(&self) -> bool {
        self.start < self.end
    }

    /// Adds what `other` knows of another piece of the same trace.
    pub fn join(&mut self, other: &Self) {
        if other.is_live() {
            self.start = if self.is_live() { self.start.min(other.start) } else { other.start };
            self.end = self.end.max(other.end);
        }
        self.outside = any_nulls(self.outside, other.outside);
    }

    /// Mutes a piece of the trace, which starts at sample `first`.
    pub fn apply(&self, first: usize, piece: &mut [f32]) {
        let [start, end] =
            [self.start, self.end].map(|at| (at as usize).saturating_sub(first).min(piece.len()));
        piece[..start].fill(self.outside[0]);
        piece[end..].fill(self.outside[1]);
    }
}

fn any_nulls(a: [f32; 2], b: [f32; 2]) -> [f32; 2] {
    [0, 1].map(|side| if a[side] == 0.0 { b[side] } else { a[side] })
}

/// Returns the live range of each trace of `cube`, which is marked but for its `nulls`. The cube starts at sample `first`
/// of traces that have `len`.
pub(crate) fn live_ranges(cube: &Array3<f32>, first: usize, len: usize, nulls: &[f32]) -> Array2<LiveRange> {
    let (nx, ny, nt) = cube.dim();
    let is_live = |sample: &f32| !sample.is_nan() && !nulls.contains(sample);
    Array2::from_shape_fn([nx, ny], |(x, y)| {
        let piece = &flat(cube)[(x * ny + y) * nt..][..nt];
        let stored = || piece.iter().filter(|sample| !sample.is_nan());
        let ends =
            [stored().next().filter(|_| first == 0), stored().next_back().filter(|_| first + nt == len)];
        LiveRange {
            start: piece.iter().position(is_live).map_or(0, |t| (first + t) as u32),
            end: piece.iter().rposition(is_live).map_or(0, |t| (first + t + 1) as u32),
            outside: ends.map(|end| end.copied().filter(|sample| nulls.contains(sample)).unwrap_or(0.0)),
        }
    })
}

/// Calls `mix` for each cell that is not `known`, with the nearest known cells before and after it along a line of the
/// grid, and the fraction of the way between them. If only one side has any, both are that one. The last call for a
/// cell is along the axis with the narrower gap.
fn spread(mut known: Array2<bool>, mut mix: impl FnMut([usize; 2], [[usize; 2]; 2], f64)) {
    // The second round reaches the cells that share no line with a known one.
    for _ in 0..2 {
        let mut widths = Array2::from_elem(known.dim(), u32::MAX);
        for axis in 0..2 {
            for (number, line) in known.lanes(Axis(axis)).into_iter().enumerate() {
                let cell = |n: usize| if axis == 0 { [n, number] } else { [number, n] };
                let places: Vec<usize> = (0..line.len()).filter(|&n| line[n]).collect();
                for n in (0..line.len()).filter(|&n| !line[n] && !places.is_empty()) {
                    let next = places.partition_point(|&place| place < n);
                    let before = places[next.saturating_sub(1)];
                    let after = places[next.min(places.len() - 1)];
                    // A neighbour on one side only ranks like a gap four times as wide as the distance to it.
                    let width =
                        if before == after { 4 * n.abs_diff(after) as u32 } else { (after - before) as u32 };
                    if width < widths[cell(n)] {
                        widths[cell(n)] = width;
                        let fraction =
                            if before == after { 0.0 } else { (n - before) as f64 / f64::from(width) };
                        mix(cell(n), [cell(before), cell(after)], fraction);
                    }
                }
            }
        }
        known.zip_mut_with(&widths, |known, &width| *known |= width < u32::MAX);
    }
}

/// Gives mutes to every trace that is not live, by linear interpolation between its nearest live neighbours.
pub(crate) fn spread_mutes(ranges: &mut Array2<LiveRange>) {
    spread(ranges.map(LiveRange::is_live), |cell, neighbours, fraction| {
        let [before, after] = neighbours.map(|cell| ranges[cell]);
        let mix = |a: u32, b: u32| f64::from(a) + fraction * (f64::from(b) - f64::from(a));
        ranges[cell] = LiveRange {
            start: mix(before.start, after.start).floor() as u32,
            end: mix(before.end, after.end).ceil() as u32,
            outside: any_nulls(before.outside, after.outside),
        };
    });
}

/// Where the traces of a cube have nulls. An empty trace has them where both of its nearest neighbours do.
pub(crate) struct NullPlaces<'a> {
    nulls: &'a [f32],
    /// For each sample, the number of its null from 1, or 0. It is empty if there are no nulls.
    numbers: Array3<u8>,
}

impl<'a> NullPlaces<'a> {
    /// Finds the `nulls` in `cube`, which is otherwise marked, and marks them too.
    pub fn take(cube: &mut Array3<f32>, nulls: &'a [f32]) -> Self {
        if nulls.is_empty() {
            return Self { nulls, numbers: Array3::default([0; 3]) };
        }
        let mut numbers =
            cube.map(|sample| nulls.iter().position(|null| null == sample).map_or(0, |n| n as u8 + 1));
        let nt = cube.dim().2;
        let known = cube.map_axis(Axis(2), |trace| trace.iter().any(|sample| !sample.is_nan()));
        spread(known, |[x, y], neighbours, _| {
            for t in 0..nt {
                let [before, after] = neighbours.map(|[x, y]| numbers[[x, y, t]]);
                numbers[[x, y, t]] = if after > 0 { before } else { 0 };
            }
        });
        for (sample, _) in flat_mut(cube).iter_mut().zip(&numbers).filter(|(_, number)| **number > 0) {
            *sample = f32::NAN;
        }
        Self { nulls, numbers }
    }

    /// Puts the nulls into `cube`.
    pub fn put(&self, cube: &mut Array3<f32>) {
        for (sample, &number) in
            flat_mut(cube).iter_mut().zip(&self.numbers).filter(|(_, number)| **number > 0)
        {
            *sample = self.nulls[usize::from(number) - 1];
        }
    }
}
