//! Tells a survey's gaps from the area outside it.

use ndarray::{Array2, ArrayView2, Axis};

/// An empty margin up to this many traces deep is a gap. An array has no headers to say that it was never recorded.
const THIN_MARGIN: u32 = 6;

/// Returns [`inside`] for an array without headers, where thin empty margins count as inside too.
pub(crate) fn inside_or_margin(live: ArrayView2<'_, bool>) -> Array2<bool> {
    let inside = inside(live);
    // Find each cell's distance from the inside, in steps along the grid.
    let mut distances = inside.map(|&inside| if inside { 0 } else { u32::MAX - 1 });
    for axis in [Axis(0), Axis(1)] {
        for _ in 0..2 {
            distances.accumulate_axis_inplace(axis, |&last, distance| *distance = (last + 1).min(*distance));
            distances.invert_axis(axis);
        }
    }
    // A flood fill from each distant cell finds the empty area connected to it, all of which is outside.
    let mut result = Array2::from_elem(live.dim(), true);
    let mut stack: Vec<[usize; 2]> = Vec::new();
    for (deep, _) in distances.indexed_iter().filter(|(_, distance)| **distance > THIN_MARGIN) {
        stack.push(deep.into());
        while let Some(cell) = stack.pop() {
            if inside.get(cell) == Some(&false) && std::mem::take(&mut result[cell]) {
                stack.extend(neighbours(cell));
            }
        }
    }
    result
}

/// Returns the four cells next to one. At an edge, some are out of bounds.
fn neighbours([x, y]: [usize; 2]) -> [[usize; 2]; 4] {
    [[x.wrapping_sub(1), y], [x + 1, y], [x, y.wrapping_sub(1)], [x, y + 1]]
}

/// Returns the cells within the survey's outline: those that lie between two `live` ones along a line of the grid.
pub(crate) fn inside(live: ArrayView2<'_, bool>) -> Array2<bool> {
    let mut inside = Array2::default(live.dim());
    for axis in [Axis(0), Axis(1)] {
        for (line, mut inside_line) in live.lanes(axis).into_iter().zip(inside.lanes_mut(axis)) {
            if let (Some(first), Some(last)) =
                (line.iter().position(|&live| live), line.iter().rposition(|&live| live))
            {
                inside_line.slice_mut(ndarray::s![first..=last]).fill(true);
            }
        }
    }
    // Where traces are missing at random, so are a few at the grid's corners. An empty patch of n cells has the
    // probability (1 − live fraction)ⁿ. It is a gap too unless that is below 1 in 1,000, or n is above 1,000.
    let count = |cells: ArrayView2<'_, bool>| cells.iter().filter(|&&cell| cell).count() as f64;
    let max_patch_len = (1e-3f64.ln() / (1.0 - count(live) / count(inside.view())).ln()).min(1000.0) as usize;
    let (nx, ny) = live.dim();
    for corner in [[0, 0], [0, ny - 1], [nx - 1, 0], [nx - 1, ny - 1]] {
        let mut patch = Vec::new();
        let mut stack = vec![corner];
        while let Some(cell) = stack.pop().filter(|_| patch.len() <= max_patch_len) {
            if inside.get(cell) == Some(&false) && !patch.contains(&cell) {
                patch.push(cell);
                stack.extend(neighbours(cell));
            }
        }
        if patch.len() <= max_patch_len {
            for cell in patch {
                inside[cell] = true;
            }
        }
    }
    inside
}
