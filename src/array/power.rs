//! The power of a cube in short cells of each trace, and what is usual around each cell.

use super::samples::{flat, flat_mut};
use super::statistics::{median, quantile};
use ndarray::Array3;
use rayon::prelude::*;
use std::ops::Range;

/// Samples in a cell: enough to know its power to a third, and fewer than a burst has.
pub(crate) const CELL: usize = 16;
/// A cube of fewer lines than this is taken as a section.
pub(crate) const THIN: usize = 3;
/// How many traces each way count for [`usual`] and for [`nearby`], in a cube and in a section.
pub(crate) const USUAL_REACH: [usize; 2] = [2, 7];
pub(crate) const NEARBY_REACH: [usize; 2] = [1, 2];
/// Values that a quantile looks at. They give it to a few percent, and keep a shader's loops short.
const MOST_SAMPLED: usize = 1024;
/// A prime that moves each sampled trace within its run, so that they do not all lie on one line.
pub(crate) const SCATTER: usize = 7919;
/// Keeps ratios of silent cells finite.
const TINY: f32 = 1e-30;

/// The samples of each cell of a trace of `nt`. The last takes what is left.
pub(crate) fn spans(nt: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
    let count = ((nt + CELL / 2) / CELL).max(1);
    (0..count).map(move |n| n * CELL..if n + 1 == count { nt } else { (n + 1) * CELL })
}

/// A quantile of `len` values takes one of each run of this many.
pub(crate) fn sampling_step(len: usize) -> usize {
    len.div_ceil(MOST_SAMPLED)
}

/// What `reduce` makes of each cell of a cube, given its trace and its samples' places in that.
fn of_cells(
    [nx, ny, nt]: [usize; 3],
    cube: &[f32],
    reduce: impl Fn(&[f32], Range<usize>) -> f32 + Sync,
) -> Array3<f32> {
    let spans: Vec<Range<usize>> = spans(nt).collect();
    let mut cells = Array3::zeros([nx, ny, spans.len()]);
    flat_mut(&mut cells).par_chunks_mut(spans.len()).zip(cube.par_chunks(nt)).for_each(|(cells, trace)| {
        for (cell, span) in cells.iter_mut().zip(&spans) {
            *cell = reduce(trace, span.clone());
        }
    });
    cells
}

/// The mean square of the live samples in each cell of a marked cube. A cell without any is NaN, which is unknown.
pub(crate) fn power(shape: [usize; 3], cube: &[f32]) -> Array3<f32> {
    of_cells(shape, cube, |trace, span| {
        let live = trace[span].iter().filter(|sample| !sample.is_nan());
        live.clone().map(|sample| sample * sample).sum::<f32>() / live.count() as f32
    })
}

/// The largest `value` in each cell. It gets a trace, and a sample's place in that.
pub(crate) fn peaks(cube: &Array3<f32>, value: impl Fn(&[f32], usize) -> f32 + Sync) -> Array3<f32> {
    of_cells(cube.dim().into(), flat(cube), |trace, span| {
        span.map(|t| value(trace, t)).fold(f32::NAN, f32::max)
    })
}

/// Calls `edit` with the number of each trace of `nt` samples, and the number and the samples of each of its cells.
pub(crate) fn each_cell(cube: &mut [f32], nt: usize, edit: impl Fn(usize, usize, &mut [f32]) + Sync) {
    cube.par_chunks_mut(nt).enumerate().for_each(|(n, trace)| {
        for (k, span) in spans(nt).enumerate() {
            edit(n, n * spans(nt).len() + k, &mut trace[span]);
        }
    });
}

/// For each trace, what `pick` makes of the known ratios of its `cells` to what is `usual`.
pub(crate) fn by_trace(
    cells: &Array3<f32>,
    usual: &Array3<f32>,
    pick: impl Fn(&mut [f32]) -> f32 + Sync,
) -> Vec<f32> {
    let len = cells.dim().2;
    let of_trace = |(cells, usual): (&[f32], &[f32])| {
        let sampled = cells.iter().zip(usual).step_by(sampling_step(len));
        let mut ratios: Vec<f32> = sampled.map(|(a, b)| a / b).filter(|ratio| !ratio.is_nan()).collect();
        if ratios.is_empty() { 0.0 } else { pick(&mut ratios) }
    };
    flat(cells).par_chunks(len).zip(flat(usual).par_chunks(len)).map(of_trace).collect()
}

/// What `pick` makes of the known cells at the same time in the other traces around each. They reach
/// `reach[0]` traces each way in a cube, and `reach[1]` in a section. Without any, the result is NaN.
fn around(cells: &Array3<f32>, reach: [usize; 2], pick: impl Fn(&mut [f32]) -> f32 + Sync) -> Array3<f32> {
    let (nx, ny, len) = cells.dim();
    let reach = reach[usize::from(nx.min(ny) < THIN)];
    let near = |at: usize, count: usize| at.saturating_sub(reach)..(at + reach + 1).min(count);
    let values = flat(cells);
    let mut picked = cells.clone();
    let fill = |(traces, found): &mut (Vec<usize>, Vec<f32>), (n, picked): (usize, &mut [f32])| {
        traces.clear();
        traces.extend(
            near(n / ny, nx)
                .flat_map(|x| near(n % ny, ny).map(move |y| x * ny + y))
                .filter(|&other| other != n),
        );
        for (t, picked) in picked.iter_mut().enumerate() {
            found.clear();
            found.extend(traces.iter().map(|other| values[other * len + t]).filter(|value| !value.is_nan()));
            *picked = if found.is_empty() { f32::NAN } else { pick(found) + TINY };
        }
    };
    flat_mut(&mut picked).par_chunks_mut(len).enumerate().for_each_init(Default::default, fill);
    picked
}

/// Replaces each cell by what `mix` makes of it and of those before and after it. It stands for any that is unknown.
fn along_time(cells: &mut Array3<f32>, mix: impl Fn([f32; 3]) -> f32) {
    let len = cells.dim().2;
    for trace in flat_mut(cells).chunks_mut(len) {
        let mut before = f32::NAN;
        for t in 0..len {
            let own = trace[t];
            let after = trace.get(t + 1).copied().unwrap_or(own);
            trace[t] = mix([before, own, after].map(|value| if value.is_nan() { own } else { value }));
            before = own;
        }
    }
}

fn largest([a, b, c]: [f32; 3]) -> f32 {
    a.max(b).max(c)
}

/// The usual value around each cell, which a few bad traces side by side do not move.
pub(crate) fn usual(cells: &Array3<f32>) -> Array3<f32> {
    let mut usual = around(cells, USUAL_REACH, median);
    along_time(&mut usual, |[before, own, after]| 0.5 * own + 0.25 * (before + after));
    usual
}

/// A high value among the nearest neighbours of each cell, also a cell earlier and later. An event
/// reaches it, even a steep one, and a single bad neighbour does not.
pub(crate) fn nearby(cells: &Array3<f32>) -> Array3<f32> {
    let high = |found: &mut [f32]| {
        *found.select_nth_unstable_by((2 * (found.len() - 1)).div_ceil(3), f32::total_cmp).1
    };
    let mut nearby = around(cells, NEARBY_REACH, high);
    along_time(&mut nearby, largest);
    nearby
}

/// For each time, this quantile of the known cells across the traces, or the largest of it a cell earlier and later.
pub(crate) fn in_time(cells: &Array3<f32>, share: f32) -> Array3<f32> {
    let (nx, ny, len) = cells.dim();
    let step = sampling_step(nx * ny);
    let of_time = |t: usize| {
        let traces = (0..nx * ny / step).map(|n| n * step + n * SCATTER % step);
        let mut known: Vec<f32> =
            traces.map(|n| flat(cells)[n * len + t]).filter(|value| !value.is_nan()).collect();
        if known.is_empty() { TINY } else { quantile(&mut known, share) + TINY }
    };
    let values: Vec<f32> = (0..len).into_par_iter().map(of_time).collect();
    let mut line = Array3::from_shape_vec([1, 1, values.len()], values).expect("one for each time");
    along_time(&mut line, largest);
    line
}

/// Raises `nearby` by how much louder it is than most of `cells` at that time. Near a
/// source and at first breaks, good traces differ most.
pub(crate) fn allowing_for_loudness(mut nearby: Array3<f32>, cells: &Array3<f32>) -> Array3<f32> {
    nearby.zip_mut_with(&in_time(cells, 0.5), |own, usual| *own *= (*own / (2.0 * usual)).max(1.0));
    nearby
}
