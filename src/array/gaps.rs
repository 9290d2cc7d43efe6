//! Cheap estimates of marked samples, so that a transform meets no sharp edge where the data ends.

use super::live::{has_marks, unmark, zero_all_quiet_marks};
use super::samples::{flat, flat_mut};
use super::statistics::smoothstep;
use crate::parallel::InParallel;
use ndarray::{Array2, Array3, Axis};

/// A gap of up to this many places is bridged by a straight line. A longer one takes the mirror
/// images of its sides, which keep their dips and their noise.
pub(crate) const SHORT_GAP: usize = 3;
/// The longest gap that each round closes. Short gaps go first, so that a hole is crossed where it is narrow.
const MAX_GAPS: [usize; 3] = [SHORT_GAP, 24, usize::MAX];

/// A place in a gap, as a mix of two live places.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Blend {
    at: usize,
    from: [usize; 2],
    /// The weight of `from[1]`. That of `from[0]` is 1 minus this.
    weight: f32,
}

/// Returns which of `len` live places, counted inwards from their edge, is mirrored at `distance` beyond the edge. The
/// edge itself is repeated, which rounds the corner that a dipping event makes there.
fn mirrored(distance: usize, len: usize) -> usize {
    let place = (distance - 1) % (2 * len);
    place.min(2 * len - 1 - place)
}

/// Gives `visit` a blend for every place in those gaps of a line that are at most `max_gap` long. A gap at an end
/// counts as twice its length, as only one side reaches into it.
fn bridge(live: &[bool], max_gap: usize, mut visit: impl FnMut(Blend)) {
    let mut runs = live.chunk_by(|a, b| a == b).peekable();
    let mut start = 0;
    let mut before = 0;
    while let Some(run) = runs.next() {
        let len = run.len();
        let after = runs.peek().map_or(0, |next| next.len());
        let two_sided = before > 0 && after > 0;
        let width = if two_sided { len } else { 2 * len };
        let is_bridged = !run[0] && before + after > 0 && width <= max_gap;
        for n in 0..if is_bridged { len } else { 0 } {
            let left = || start - 1 - mirrored(n + 1, before);
            let right = || start + len + mirrored(len - n, after);
            let fraction = (n + 1) as f32 / (len + 1) as f32;
            let (from, weight) = if !two_sided {
                ([if before > 0 { left() } else { right() }; 2], 0.0)
            } else if len <= SHORT_GAP {
                ([start - 1, start + len], fraction)
            } else {
                ([left(), right()], smoothstep(fraction))
            };
            visit(Blend { at: start + n, from, weight });
        }
        start += len;
        before = len;
    }
}

/// Replaces the marks of `cube`, which is in C order, from the live samples around them.
pub(crate) fn fill_marks(cube: &mut Array3<f32>) {
    let nt = cube.dim().2;
    if !zero_all_quiet_marks(flat_mut(cube), nt) {
        return;
    }
    // Events continue from trace to trace, so each round fills across the traces before it fills along time.
    for (max_gap, axis) in MAX_GAPS.into_iter().flat_map(|max_gap| [1, 0, 2].map(|axis| (max_gap, axis))) {
        if !has_marks(flat(cube)) {
            return;
        }
        let planes: Vec<_> = cube.axis_chunks_iter_mut(Axis(if axis == 2 { 1 } else { 2 }), 16).collect();
        planes.into_iter().in_parallel().for_each_init(Vec::new, |live, mut plane| {
            for mut line in plane.lanes_mut(Axis(axis)) {
                live.clear();
                live.extend(line.iter().map(|sample| !sample.is_nan()));
                bridge(live, max_gap, |Blend { at, from, weight }| {
                    line[at] = (1.0 - weight) * line[from[0]] + weight * line[from[1]];
                });
            }
        });
    }
    unmark(flat_mut(cube), 0.0);
}

/// Fills the traces of `cube` that are all marks by linear interpolation between the nearest live traces. The two axes
/// are averaged with weights `1 / (distance before · distance after)`. Samples with no live source stay marked.
pub(crate) fn bridge_traces(cube: &mut Array3<f32>) {
    let (nx, ny, nt) = cube.dim();
    let live: Vec<bool> =
        flat(cube).chunks(nt).map(|trace| trace.iter().any(|sample| !sample.is_nan())).collect();
    let mut sources: Vec<Vec<(usize, f32)>> = vec![Vec::new(); nx * ny];
    let lines = (0..ny).map(|y| (y, ny, nx)).chain((0..nx).map(|x| (x * ny, 1, ny)));
    for (first, step, len) in lines {
        let places: Vec<usize> = (0..len).filter(|n| live[first + n * step]).collect();
        for n in (0..len).filter(|n| !live[first + n * step] && !places.is_empty()) {
            let next = places.partition_point(|&place| place < n);
            let ends = [places[next.saturating_sub(1)], places[next.min(places.len() - 1)]];
            let [before, after] = ends.map(|place| n.abs_diff(place) as f32);
            // A neighbour on one side only has the weight of a pair that is twice as far away.
            let weight = if ends[0] == ends[1] { 0.25 } else { 1.0 } / (before * after * (before + after));
            sources[first + n * step].extend([
                (first + ends[0] * step, weight * after),
                (first + ends[1] * step, weight * before),
            ]);
        }
    }
    let mut known = Vec::new();
    let mut gaps = Vec::new();
    for (trace, sources) in flat_mut(cube).chunks_mut(nt).zip(sources) {
        if sources.is_empty() {
            known.push(&*trace);
        } else {
            known.push(&[]);
            gaps.push((trace, sources));
        }
    }
    gaps.into_iter().in_parallel().for_each_init(Vec::new, |totals, (trace, sources)| {
        trace.fill(0.0);
        totals.clear();
        totals.resize(nt, 0.0);
        for (other, weight) in sources {
            for ((sum, total), value) in trace.iter_mut().zip(totals.iter_mut()).zip(known[other]) {
                *sum += if value.is_nan() { 0.0 } else { weight * value };
                *total += if value.is_nan() { 0.0 } else { weight };
            }
        }
        trace.iter_mut().zip(totals).for_each(|(sum, total)| *sum /= *total);
    });
}

/// A run of cells without a trace, along one line of a grid.
pub(crate) struct Gap {
    pub cells: Vec<[usize; 2]>,
    /// The live cells before the gap and after it. Each list ends with the cell next to the gap.
    pub sides: [Vec<[usize; 2]>; 2],
}

/// Gives `fill` every gap of a periodic grid, with up to `reach` cells of each side. Later gaps may
/// have the cells of earlier ones for their sides.
pub(crate) fn for_gaps<E>(
    mut live: Array2<bool>,
    reach: usize,
    mut fill: impl FnMut(Gap) -> Result<(), E>,
) -> Result<(), E> {
    for (max_gap, axis) in MAX_GAPS.into_iter().flat_map(|max_gap| [1, 0].map(|axis| (max_gap, axis))) {
        for (other, mut line) in live.lanes_mut(Axis(axis)).into_iter().enumerate() {
            let len = line.len();
            let cell = |n: usize| if axis == 1 { [other, n % len] } else { [n % len, other] };
            for start in len..2 * len {
                let is_live = |n: &usize| line[n % len];
                if is_live(&start) || !is_live(&(start - 1)) {
                    continue;
                }
                let gap = (start..).take_while(|n| !is_live(n)).count();
                if gap > max_gap {
                    continue;
                }
                let before = (0..start).rev().take_while(is_live).take(reach).map(cell).collect();
                let after = (start + gap..).take_while(is_live).take(reach).map(cell).collect();
                let mut sides: [Vec<[usize; 2]>; 2] = [before, after];
                sides.iter_mut().for_each(|side| side.reverse());
                fill(Gap { cells: (start..start + gap).map(cell).collect(), sides })?;
                (start..start + gap).for_each(|n| line[n % len] = true);
            }
        }
    }
    Ok(())
}

#[test]
fn short_gaps_are_bridged_and_ends_are_mirrored() {
    let gap = f32::NAN;
    let mut line =
        Array3::from_shape_vec([1, 9, 1], vec![gap, gap, 1.0, 2.0, 3.0, gap, 7.0, 8.0, gap]).unwrap();
    fill_marks(&mut line);
    assert_eq!(flat(&line), [2.0, 1.0, 1.0, 2.0, 3.0, 5.0, 7.0, 8.0, 8.0]);
}
