//! Cropping and windowing of boxes on the grid, in both directions.

use super::grid::Pitch;
use super::prefetch::prefetch;
use super::runs::POINTS;
use crate::array::overlap;
use crate::backend::BoxLayout;
use fearless_simd::{Level, dispatch, f32x16, i32x16, prelude::*};
use std::ops::Range;

/// A box's window at each of its live points, in C order. Reading it takes a fifth less of a transform than computing it.
pub(super) struct WindowTable {
    values: Vec<f32>,
    /// Where each plane starts in `values`.
    starts: Vec<usize>,
}

impl WindowTable {
    pub fn new(pitch: Pitch, b: &BoxLayout) -> Self {
        let mut values = Vec::with_capacity(b.live_points + POINTS);
        let mut starts = Vec::new();
        dispatch!(Level::new(), simd => for plane in 0..b.dims[0] {
            starts.push(values.len());
            each_run(simd, pitch, (b, None), plane, #[inline(always)] |[.., len], window| {
                values.extend_from_slice(&window.to_array()[..len / 2]);
            });
        });
        // The last run is read as a whole vector.
        values.extend([0.0; POINTS]);
        Self { values, starts }
    }
}

/// A box, and its window if that has been tabulated.
pub(super) type Windowed<'a> = (&'a BoxLayout, Option<&'a WindowTable>);

/// Calls `visit` for each run of live points in one plane of a box. It gets the run's offset in that plane, its
/// offset in the grid's plane and its length, all in real numbers. It also gets the window.
#[inline(always)]
fn each_run<S: Simd>(
    simd: S,
    pitch: Pitch,
    (b, table): Windowed<'_>,
    plane: usize,
    mut visit: impl FnMut([usize; 3], f32x16<S>),
) {
    // Only live points are sure to lie on the stored cells.
    let [x, y, _] = b.placement.origin.map(|position| (position >> 32) as isize);
    let mut entry = table.map_or(0, |table| table.starts[plane]);
    for (line, row) in b.plane(plane).iter().enumerate() {
        for first in (row.start as usize..row.end as usize).step_by(POINTS) {
            let cell = line.wrapping_add_signed(x) * pitch.row + first.wrapping_add_signed(y);
            let len = (row.end as usize - first).min(POINTS);
            let window = match table {
                Some(table) => f32x16::from_slice(simd, &table.values[entry..][..POINTS]),
                None => b.window.along_grid_row(simd, [plane, line, first]),
            };
            entry += len;
            visit([2 * (line * b.dims[2] + first), 2 * cell, 2 * len], window);
        }
    }
}

/// Returns a vector of `source` from `start` on, times `weights`. From `len` on it is zero.
#[inline(always)]
fn weighted<S: Simd>(source: &[f32], weights: f32x16<S>, start: usize, len: usize) -> f32x16<S> {
    let simd = weights.simd;
    let is_live = i32x16::from_fn(simd, |n| (start + n) as i32).simd_lt(len as i32);
    is_live.select(f32x16::from_slice(simd, &source[start..][..POINTS]) * weights, f32x16::splat(simd, 0.0))
}

/// Adds the first `len` of `source`, times `weights`, to `sums`.
#[inline(always)]
fn add_weighted<S: Simd>(source: &[f32], window: f32x16<S>, len: usize, sums: &mut [f32]) {
    let simd = window.simd;
    let (low, high) = window.interleave(window);
    let (Some(source), Some(sums)) = (source.get(..2 * POINTS), sums.get_mut(..2 * POINTS)) else {
        let weights = [low.to_array(), high.to_array()];
        for ((sum, value), weight) in sums[..len].iter_mut().zip(source).zip(weights.as_flattened()) {
            *sum += value * weight;
        }
        return;
    };
    for (start, weights) in [(0, low), (POINTS, high)] {
        let sums = &mut sums[start..][..POINTS];
        // Zeros are added beyond `len`, since a masked store is slow on AMD's processors.
        (f32x16::from_slice(simd, sums) + weighted(source, weights, start, len)).store_slice(sums);
    }
}

/// Stores the first `len` of `source`, times `weights`, in `values`. Those that follow may be zeroed.
#[inline(always)]
fn store_weighted<S: Simd>(source: &[f32], window: f32x16<S>, len: usize, values: &mut [f32]) {
    let (low, high) = window.interleave(window);
    let (Some(source), Some(values)) = (source.get(..2 * POINTS), values.get_mut(..2 * POINTS)) else {
        return add_weighted(source, window, len, values);
    };
    for (start, weights) in [(0, low), (POINTS, high)] {
        weighted(source, weights, start, len).store_slice(&mut values[start..][..POINTS]);
    }
}

/// Returns the plane of the grid on which the first plane of a box lies. It may be before the stored ones.
fn first_plane(b: &BoxLayout) -> isize {
    (b.placement.origin[2] >> 32) as isize
}

/// Fills `planes` of a box, which start as zeros, from the grid.
pub(super) fn crop(
    pitch: Pitch,
    grid: &[f32],
    (b, table): Windowed<'_>,
    planes: Range<usize>,
    values: &mut [f32],
) {
    dispatch!(Level::new(), simd => for plane in planes {
        let values = &mut values[2 * plane * b.dims[1] * b.dims[2]..];
        let grid_plane = plane.wrapping_add_signed(first_plane(b));
        each_run(simd, pitch, (b, table), plane, #[inline(always)] |[at, cell, len], window| {
            let cells = &grid[2 * grid_plane * pitch.plane + cell..];
            prefetch_run(simd, cells.as_ptr().wrapping_add(2 * pitch.plane));
            store_weighted(cells, window, len, &mut values[at..]);
        });
    });
}

/// Adds to `slab`, which starts with the planes `owned`, the planes of a box that lie in them.
pub(super) fn paste(
    pitch: Pitch,
    values: &[f32],
    (b, table): Windowed<'_>,
    owned: &Range<usize>,
    slab: &mut [f32],
) {
    let area = 2 * b.dims[1] * b.dims[2];
    dispatch!(Level::new(), simd => for grid_plane in overlap(owned, &b.cells[2]) {
        let plane = grid_plane.wrapping_add_signed(-first_plane(b));
        if plane >= b.dims[0] {
            continue;
        }
        let cells = &mut slab[2 * (grid_plane - owned.start) * pitch.plane..];
        each_run(simd, pitch, (b, table), plane, #[inline(always)] |[at, cell, len], window| {
            let values = &values[plane * area + at..];
            prefetch_run(simd, values.as_ptr().wrapping_add(area));
            prefetch_run(simd, cells.as_ptr().wrapping_add(cell + 2 * pitch.plane));
            add_weighted(values, window, len, &mut cells[cell..]);
        });
    });
}

/// Prefetches a run of the next plane, whose runs lie nearly where this one's do.
#[inline(always)]
fn prefetch_run<S: Simd>(simd: S, first: *const f32) {
    for at in [0, POINTS, 2 * POINTS] {
        prefetch(simd, first.wrapping_add(at));
    }
}
