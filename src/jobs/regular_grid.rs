//! The traces of a regular midpoint-offset grid: which cells get one, and their headers.

use crate::formats::header::*;
use crate::regularize::grid::{Grid, REACH};
use crate::regularize::positions::VisitPositions;
use crate::{ByteOrder, Result, Runtime};
use ndarray::{Array4, AxisDescription, Slice, Zip};
use std::array::from_fn;

/// Returns which cells lie within the survey's outline.
pub(super) fn covered(grid: &Grid, inputs: VisitPositions<'_>, runtime: &Runtime) -> Result<Array4<bool>> {
    let margins = grid.counts.map(|count| if count > 1 { REACH as usize } else { 0 });
    let padded: [usize; 4] = from_fn(|c| grid.counts[c] + 2 * margins[c]);
    runtime.check_budget(3 * padded.iter().map(|&count| count as u64).product::<u64>())?;
    let mut covered = Array4::default(grid.counts);
    inputs(&mut |point| {
        covered[from_fn::<_, 4, _>(|c| (grid.place(point)[c].round() as usize).min(grid.counts[c] - 1))] =
            true
    })?;
    let inner = |along: AxisDescription| {
        Slice::from(margins[along.axis.index()]..along.len - margins[along.axis.index()])
    };
    // A source or a receiver that moves alone traces a diagonal. Gaps are closed along each of those, and then along
    // all the axes together.
    let diagonals = [[1, 0, 1, 0], [1, 0, -1, 0], [0, 1, 0, 1], [0, 1, 0, -1]];
    let axes: [[isize; 4]; 4] = from_fn(|axis| from_fn(|c| isize::from(c == axis)));
    for steps in diagonals.chunks(1).chain([&axes[..]]) {
        let possible = |step: &&[isize; 4]| (0..4).all(|c| step[c] == 0 || grid.counts[c] > 1);
        let mut wide = Array4::default(padded);
        wide.slice_each_axis_mut(inner).assign(&covered);
        // Dilation and then erosion close the gaps, and add nothing beyond the outline.
        for dilate in [true, false] {
            for &step in (0..REACH as usize).flat_map(|_| steps).filter(possible) {
                dilate_or_erode(&mut wide, step, dilate);
            }
        }
        covered.assign(&wide.slice_each_axis(inner));
    }
    Ok(covered)
}

/// Sets each cell if it or a neighbour along `step` is set or, without `dilate`, only if all of them are.
fn dilate_or_erode(cells: &mut Array4<bool>, step: [isize; 4], dilate: bool) {
    let before = cells.clone();
    let shifted = |sign: isize| {
        move |along: AxisDescription| match sign * step[along.axis.index()] {
            0 => Slice::from(..),
            1 => Slice::from(1..),
            _ => Slice::from(..-1),
        }
    };
    for sign in [1, -1] {
        let pairs =
            Zip::from(cells.slice_each_axis_mut(shifted(sign))).and(before.slice_each_axis(shifted(-sign)));
        pairs.for_each(|cell, &near| *cell = if dilate { *cell | near } else { *cell & near });
    }
}

/// Returns the finest scalar at which the coordinates of `cells` fit in four bytes.
pub(super) fn scalar_for(grid: &Grid, cells: impl Iterator<Item = [usize; 4]>) -> i64 {
    // A source or a receiver lies up to half an offset beyond its midpoint.
    let farthest =
        1.5 * cells.flat_map(|cell| grid.centre(cell)).fold(0.0, |max: f64, value| max.max(value.abs()));
    [1000, 100, 10].into_iter().find(|&scalar| farthest * (scalar as f64) < 2e9).unwrap_or(1)
}

/// Returns `header` with the position of `cell`, in coordinates multiplied by `scalar`.
pub(super) fn grid_header(
    grid: &Grid,
    cell: [usize; 4],
    scalar: i64,
    mut header: Vec<u8>,
    order: ByteOrder,
) -> Vec<u8> {
    let centre = grid.centre(cell);
    let mut set = |field: Field, value: f64| field.set(&mut header, order, value.round() as i64);
    for c in 0..2 {
        for (fields, side) in [(SOURCE, -0.5), (MIDPOINT, 0.0), (RECEIVER, 0.5)] {
            set(fields[c], (centre[c] + side * centre[2 + c]) * scalar as f64);
        }
        set(LINES[c], cell[c] as f64 + 1.0);
    }
    // Along a line the offset has a sign, as the standard asks.
    let [_, _, offset_x, offset_y] = centre;
    let along = if offset_x.abs() >= offset_y.abs() { offset_x } else { offset_y };
    let sign = if grid.counts[2].min(grid.counts[3]) == 1 { along.signum() } else { 1.0 };
    set(OFFSET, offset_x.hypot(offset_y) * sign);
    set(SCALAR, if scalar > 1 { -scalar as f64 } else { 1.0 });
    set(COORDINATE_UNITS, 1.0);
    set(CDP, (cell[0] * grid.counts[1] + cell[1] + 1) as f64);
    set(IN_ENSEMBLE, (cell[2] * grid.counts[3] + cell[3] + 1) as f64);
    header
}
