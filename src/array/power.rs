//! The power of a cube in short time windows of each trace, here called gates, and its statistics over nearby traces.

use super::samples::{flat, flat_mut};
use super::statistics::quantile;
use crate::parallel::InParallel;
use fearless_simd::{Level, dispatch, f32x16, prelude::*};
use ndarray::Array3;
use std::ops::Range;

/// The number of samples in a gate: enough to estimate its power to a third, and fewer than a noise burst has.
pub(crate) const GATE: usize = 16;
/// A cube of fewer lines than this is taken as a section.
pub(crate) const THIN: usize = 3;
/// The number of traces on each side that [`usual`] and [`nearby`] look at: first in a cube, then in a section.
pub(crate) const USUAL_REACH: [usize; 2] = [2, 7];
pub(crate) const NEARBY_REACH: [usize; 2] = [1, 2];
/// A quantile looks at no more values than this. They give it to a few percent, and keep a shader's loops short.
const MAX_SAMPLED: usize = 1024;
/// A prime that moves each sampled trace within its run, so that they do not all lie on one line.
pub(crate) const SCATTER: usize = 7919;
/// Keeps ratios of silent gates finite.
const TINY: f32 = 1e-30;

/// Yields the samples of each gate of a trace of `nt` samples. The last gate runs to the end of the trace.
pub(crate) fn spans(nt: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
    let count = ((nt + GATE / 2) / GATE).max(1);
    (0..count).map(move |n| n * GATE..if n + 1 == count { nt } else { (n + 1) * GATE })
}

/// Returns the step at which `len` values are subsampled for a quantile.
pub(crate) fn sampling_step(len: usize) -> usize {
    len.div_ceil(MAX_SAMPLED)
}

/// Returns one value for each gate of a cube. `reduce` gets the gate's trace and its range of samples.
fn reduce_gates(
    [nx, ny, nt]: [usize; 3],
    cube: &[f32],
    reduce: impl Fn(&[f32], Range<usize>) -> f32 + Sync,
) -> Array3<f32> {
    let spans: Vec<Range<usize>> = spans(nt).collect();
    let mut gates = Array3::zeros([nx, ny, spans.len()]);
    flat_mut(&mut gates).chunks_mut(spans.len()).zip(cube.chunks(nt)).in_parallel().for_each(
        |(gates, trace)| {
            for (gate, span) in gates.iter_mut().zip(&spans) {
                *gate = reduce(trace, span.clone());
            }
        },
    );
    gates
}

/// Returns the mean square of the live samples in each gate of a marked cube, or NaN (unknown) if it has none.
pub(crate) fn power(shape: [usize; 3], cube: &[f32]) -> Array3<f32> {
    reduce_gates(shape, cube, |trace, span| {
        let live = trace[span].iter().filter(|sample| !sample.is_nan());
        live.clone().map(|sample| sample * sample).sum::<f32>() / live.count() as f32
    })
}

/// Returns the largest `value` in each gate. `value` gets a trace and the index of a sample in it.
pub(crate) fn peaks(cube: &Array3<f32>, value: impl Fn(&[f32], usize) -> f32 + Sync) -> Array3<f32> {
    reduce_gates(cube.dim().into(), flat(cube), |trace, span| {
        span.map(|t| value(trace, t)).fold(f32::NAN, f32::max)
    })
}

/// Calls `edit(trace number, gate number, samples)` on each gate of a cube whose traces have `nt` samples.
pub(crate) fn each_gate(cube: &mut [f32], nt: usize, edit: impl Fn(usize, usize, &mut [f32]) + Sync) {
    cube.chunks_mut(nt).enumerate().in_parallel().for_each(|(n, trace)| {
        for (k, span) in spans(nt).enumerate() {
            edit(n, n * spans(nt).len() + k, &mut trace[span]);
        }
    });
}

/// Returns for each trace the statistic `pick` of its known ratios `gates / usual`, or 0 if none is known.
pub(crate) fn by_trace(
    gates: &Array3<f32>,
    usual: &Array3<f32>,
    pick: impl Fn(&mut [f32]) -> f32 + Sync,
) -> Vec<f32> {
    let len = gates.dim().2;
    let of_trace = |(gates, usual): (&[f32], &[f32])| {
        let sampled = gates.iter().zip(usual).step_by(sampling_step(len));
        let mut ratios: Vec<f32> = sampled.map(|(a, b)| a / b).filter(|ratio| !ratio.is_nan()).collect();
        if ratios.is_empty() { 0.0 } else { pick(&mut ratios) }
    };
    flat(gates).chunks(len).zip(flat(usual).chunks(len)).in_parallel().map(of_trace)
}

/// Returns for each gate a quantile of the known gates at the same time in the neighbouring traces, or NaN if there are
/// none. `place` gives it as a fractional index into so many sorted values. The neighbours reach `reach[0]` traces each
/// way in a cube, and `reach[1]` in a section.
fn over_neighbours(gates: &Array3<f32>, reach: [usize; 2], place: fn(usize) -> f32) -> Array3<f32> {
    // So many gates are sorted at once, each in its own lane of a vector.
    const LANES: usize = 16;
    let (nx, ny, len) = gates.dim();
    let reach = reach[usize::from(nx.min(ny) < THIN)];
    let near = |at: usize, count: usize| at.saturating_sub(reach)..(at + reach + 1).min(count);
    let values = flat(gates);
    let mut picked = gates.clone();
    let fill = |sorted: &mut Vec<[f32; LANES]>, (n, picked): (usize, &mut [f32])| {
        for (first, picked) in (0..).step_by(LANES).zip(picked.chunks_mut(LANES)) {
            sorted.clear();
            let mut counts = [0u32; LANES];
            dispatch!(Level::new(), simd => for x in near(n / ny, nx) {
                for other in near(n % ny, ny).map(|y| x * ny + y).filter(|&other| other != n) {
                    let mut own = [f32::NAN; LANES];
                    own[..picked.len()].copy_from_slice(&values[other * len + first..][..picked.len()]);
                    counts.iter_mut().zip(own).for_each(|(count, value)| *count += u32::from(!value.is_nan()));
                    // This is an insertion sort, in which what is unknown goes last.
                    let mut next = f32x16::load_array(simd, own.map(|value| if value.is_nan() { f32::MAX } else { value }));
                    for row in sorted.iter_mut() {
                        let earlier = f32x16::load_array_ref(simd, row);
                        earlier.min(next).store_array(row);
                        next = earlier.max(next);
                    }
                    sorted.push(next.to_array());
                }
            });
            for (lane, (picked, count)) in picked.iter_mut().zip(counts).enumerate() {
                *picked = (count as usize).checked_sub(1).map_or(f32::NAN, |last| {
                    let place = place(last + 1);
                    let [low, high] = [place as usize, last.min(place as usize + 1)].map(|n| sorted[n][lane]);
                    low + (place - place as usize as f32) * (high - low) + TINY
                });
            }
        }
    };
    flat_mut(&mut picked).chunks_mut(len).enumerate().in_parallel().for_each_init(Vec::new, fill);
    picked
}

/// Replaces each gate by `mix([before, own, after])`. A neighbour that is unknown or absent takes the gate's own value.
fn mix_along_time(gates: &mut Array3<f32>, mix: impl Fn([f32; 3]) -> f32) {
    let len = gates.dim().2;
    for trace in flat_mut(gates).chunks_mut(len) {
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

/// Returns the median over each gate's neighbours, smoothed in time. A few bad traces side by side do not move it.
pub(crate) fn usual(gates: &Array3<f32>) -> Array3<f32> {
    let mut usual = over_neighbours(gates, USUAL_REACH, |count| (count - 1) as f32 / 2.0);
    mix_along_time(&mut usual, |[before, own, after]| 0.5 * own + 0.25 * (before + after));
    usual
}

/// Returns the two-thirds quantile over each gate's nearest neighbours, or that of a gate earlier or later if it is
/// higher. An event raises it, even a steep one, and a single bad neighbour does not.
pub(crate) fn nearby(gates: &Array3<f32>) -> Array3<f32> {
    let mut nearby = over_neighbours(gates, NEARBY_REACH, |count| (2 * (count - 1)).div_ceil(3) as f32);
    mix_along_time(&mut nearby, largest);
    nearby
}

/// Returns for each time a quantile of the known gates of all traces, or that of a gate earlier or later if higher.
pub(crate) fn in_time(gates: &Array3<f32>, fraction: f32) -> Array3<f32> {
    let (nx, ny, len) = gates.dim();
    let step = sampling_step(nx * ny);
    let of_time = |t: usize| {
        let traces = (0..nx * ny / step).map(|n| n * step + n * SCATTER % step);
        let mut known: Vec<f32> =
            traces.map(|n| flat(gates)[n * len + t]).filter(|value| !value.is_nan()).collect();
        if known.is_empty() { TINY } else { quantile(&mut known, fraction) + TINY }
    };
    let values: Vec<f32> = (0..len).in_parallel().map(of_time);
    let mut line = Array3::from_shape_vec([1, 1, values.len()], values).expect("one for each time");
    mix_along_time(&mut line, largest);
    line
}

/// Multiplies `nearby` by `max(1, nearby / (2 · median))`, with the median of all `gates` at that time. Good traces
/// differ most where they are strong: near a source, and at first breaks.
pub(crate) fn raised_where_strong(mut nearby: Array3<f32>, gates: &Array3<f32>) -> Array3<f32> {
    nearby.zip_mut_with(&in_time(gates, 0.5), |own, usual| *own *= (*own / (2.0 * usual)).max(1.0));
    nearby
}
