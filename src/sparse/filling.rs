//! Fills the gaps of one cube: it tests its methods on hidden traces, and then blends them where the gaps are.

use super::areas::{Area, Pattern, areas_to_fill, is_extrapolation, traces_in};
use super::blend::{BANDS, Blend, Expectation, Trials, band_of, level};
use super::gapped_cube::{GappedCube, regular_spacing};
use super::padding::padded_shape_for;
use super::rounds::fill;
use super::{SMOOTH_TILING, finite};
use crate::Result;
use crate::array::gaps::{bridge_traces, fill_marks};
use crate::array::live::{copy_marks, live_peak, unmark};
use crate::array::signal::Moments;
use crate::array::{extremes, flat, flat_mut, pieces, unit};
use crate::backend::{AnyEngine, Engine, Layout, with_engine};
use crate::fft::{fast_len, from_cosines, to_cosines};
use crate::runtime::Monitor;
use crate::tiling::{Tiling, working_shape};
use crate::usfft::Kernel;
use ndarray::{Array2, Array3, ArrayView2, ArrayView3, Axis, s};
use std::array::from_fn;
use std::collections::HashMap;
use std::f64::consts::GOLDEN_RATIO;

/// A cube of up to this many traces is tested whole. In a larger one the test takes two places of the second size.
const TESTED_TRACES: [usize; 2] = [4096, 900];
/// Tests are repeated with other traces until they have hidden the first number, but at most the second number of times.
const HIDDEN_TRACES: usize = 24;
const MAX_FOLDS: usize = 4;
/// A test of regular gaps has so many folds, which each hide other lines. With fewer, one would hide neighbours.
const LINE_FOLDS: usize = 3;
/// Frequencies are left to straight lines if that adds at most this fraction to the error, which is 0.05 dB.
const SPARED_ERROR: f64 = 0.012;
/// That is worth its own cost on so many samples. A cube with fewer also has time for all rounds on a lone gap.
const LARGE: usize = 1 << 21;
/// So many traces are blended at once, which bounds the memory of their spectra.
const BLENDED_TRACES: usize = 1 << 10;

pub(super) struct Filling<'a> {
    pub engine: &'a AnyEngine,
    pub rounds: usize,
}

/// How the gaps of one cube are filled.
struct Method {
    blend: Blend,
    /// Spectra and energies could overflow in the samples' own unit.
    unit: f64,
    /// Whether gaps away from the edges take few rounds.
    is_quick: bool,
}

fn recorded_in(cube: ArrayView3<'_, f32>) -> Array2<bool> {
    cube.map_axis(Axis(2), |trace| trace.iter().any(|sample| !sample.is_nan()))
}

fn places(flags: ArrayView2<'_, bool>) -> Vec<[usize; 2]> {
    flags.indexed_iter().filter(|(_, flag)| **flag).map(|(cell, _)| cell.into()).collect()
}

fn traces_at(cube: &Array3<f32>, cells: &[[usize; 2]]) -> Vec<f32> {
    let (_, ny, nt) = cube.dim();
    cells.iter().map(|[x, y]| &flat(cube)[(x * ny + y) * nt..][..nt]).collect::<Vec<_>>().concat()
}

/// Returns `cube` with straight lines across its gaps, and its mean.
fn straight_lines(mut cube: Array3<f32>) -> (Array3<f32>, f64) {
    bridge_traces(&mut cube);
    fill_marks(&mut cube);
    let mean = Moments::of(flat(&cube)).mean;
    (cube, mean)
}

/// Returns recorded `lines` that are mostly `step` apart, with those that are absent from that pattern. Closing such a
/// hole would make a fault.
fn with_absent_lines(lines: &[usize], step: usize) -> Vec<usize> {
    let up_to_next =
        |pair: &[usize]| (pair[0]..(pair[1] + 1).saturating_sub(step).max(pair[0] + 1)).step_by(step);
    lines.windows(2).flat_map(up_to_next).chain(lines.last().copied()).collect()
}

/// Returns the fold that hides a `line` of `len`. The outermost could only be extrapolated, and have none.
fn fold_of(line: usize, len: usize) -> Option<usize> {
    // Multiples of the golden ratio put the lines of a fold 2, 3 or 5 apart, with no period.
    (line > 0 && line + 1 < len).then(|| ((line as f64 * GOLDEN_RATIO).fract() * LINE_FOLDS as f64) as usize)
}

/// Returns the marked `cube` with traces of `len` samples. `lines` is the same cube with its marks filled.
fn shortened(cube: ArrayView3<'_, f32>, lines: &Array3<f32>, len: usize) -> Array3<f32> {
    let (nx, ny, nt) = cube.dim();
    let mut short = Array3::from_elem([nx, ny, len], f32::NAN);
    for cells in places(recorded_in(cube).view()).chunks(BLENDED_TRACES) {
        let traces = from_cosines(&to_cosines(&traces_at(lines, cells), nt), nt, len);
        for (&[x, y], trace) in cells.iter().zip(traces.chunks(len)) {
            let stored = cube.slice(s![x, y, ..]);
            for (t, (to, from)) in
                flat_mut(&mut short)[(x * ny + y) * len..].iter_mut().zip(trace).enumerate()
            {
                *to = if stored[(2 * t + 1) * nt / (2 * len)].is_nan() { f32::NAN } else { *from };
            }
        }
    }
    short
}

impl Filling<'_> {
    /// Fills the `wanted` traces of a marked `cube`, which has a live sample. Returns what it expects of them.
    pub fn run(
        &self,
        cube: &mut Array3<f32>,
        wanted: ArrayView2<'_, bool>,
        monitor: &Monitor,
    ) -> Result<Expectation> {
        // The tests take about this part of the work on a large cube.
        const TESTING: f64 = 0.1;
        let areas = areas_to_fill(wanted);
        let pattern = Pattern::of(wanted);
        let unit = unit(live_peak(flat(cube)));
        let is_quick = pattern.is_lone() && cube.len() >= LARGE;
        let mut blend = self.test(cube, wanted, &pattern, (unit, is_quick), &monitor.part(0.0, TESTING))?;
        let total = areas.iter().map(|[_, around]| traces_in(around)).sum::<usize>() as f64;
        if total * (cube.dim().2 as f64) < LARGE as f64 {
            blend.sparse_bands = BANDS;
        }
        let method = Method { blend, unit, is_quick };
        let is_tested = !is_extrapolation(recorded_in(cube.view()).view(), wanted);
        let range = extremes(flat(cube));
        let mut expected = Expectation::default();
        let mut filled = Vec::new();
        let mut done = 0;
        for [core, around] in &areas {
            let monitor = monitor
                .part(TESTING, 1.0)
                .part(done as f64 / total, (done + traces_in(around)) as f64 / total);
            done += traces_in(around);
            let mut cells = places(wanted.slice(s![core[0].clone(), core[1].clone()]));
            cells.iter_mut().for_each(|cell| *cell = from_fn(|c| cell[c] + core[c].start - around[c].start));
            let (traces, own) = self.blended(cube, around, &cells, &method, &monitor)?;
            expected = expected.and(own);
            filled.push((around, cells, traces));
        }
        // Data of one sign, such as a velocity, is no wave, and must not overshoot at its steps.
        let [low, high] = if range[0] > 0.0 || range[1] < 0.0 { range } else { [f32::MIN, f32::MAX] };
        let (_, ny, nt) = cube.dim();
        for ([xs, ys], cells, traces) in filled {
            for ([x, y], trace) in cells.into_iter().zip(traces.chunks(nt)) {
                let own = &mut flat_mut(cube)[((xs.start + x) * ny + ys.start + y) * nt..][..nt];
                own.iter_mut().zip(trace).for_each(|(to, from)| *to = from.clamp(low, high));
            }
        }
        Ok(if is_tested { expected.times(nt as f64 * unit * unit) } else { Expectation::default() })
    }

    /// Returns the estimate of each of the `cells` of an `area` of `cube`, and what to expect of them.
    fn blended(
        &self,
        cube: &Array3<f32>,
        area: &Area,
        cells: &[[usize; 2]],
        Method { blend, unit, is_quick }: &Method,
        monitor: &Monitor,
    ) -> Result<(Vec<f32>, Expectation)> {
        let nt = cube.dim().2;
        let own = cube.slice(s![area[0].clone(), area[1].clone(), ..]);
        let is_inner = from_fn(|c| area[c].start > 0 && area[c].end < cube.shape()[c]);
        let is_at_edge = |cell: &[usize; 2]| {
            (0..2).any(|c| own.shape()[c] > 1 && (cell[c] == 0 || cell[c] + 1 == own.shape()[c]))
        };
        let (lines, mean) = straight_lines(own.to_owned());
        let len = fast_len((nt * blend.sparse_bands).div_ceil(BANDS)).min(nt);
        let input = if len < nt { shortened(own, &lines, len) } else { own.to_owned() };
        let mut traces = traces_at(&lines, cells);
        drop(lines);
        let sparse = self.sparse(input, is_inner, *is_quick && !cells.iter().any(is_at_edge), monitor)?;
        let cosines = |traces: &[f32], len: usize| {
            to_cosines(
                &traces.iter().map(|&x| ((f64::from(x) - mean) / unit) as f32).collect::<Vec<_>>(),
                len,
            )
        };
        let mut by_octave = HashMap::new();
        let mut expected = Expectation::default();
        for piece in pieces(cells.len(), BLENDED_TRACES) {
            let traces = &mut traces[piece.start * nt..piece.end * nt];
            let mut mixed = cosines(traces, nt);
            let sparse = cosines(&traces_at(&sparse, &cells[piece]), len);
            for (mixed, sparse) in mixed.chunks_mut(nt).zip(sparse.chunks(len)) {
                let level = level([sparse, mixed]);
                let octave = level.log2().round();
                let (weights, own) =
                    by_octave.entry(octave as i32).or_insert_with(|| blend.at(octave.exp2()));
                expected = expected.and(own.times(level));
                for (k, lines) in mixed.iter_mut().enumerate() {
                    let [a, b] = weights[band_of(k, nt)].map(|weight| weight as f32);
                    *lines = a * sparse.get(k).unwrap_or(lines) + b * *lines;
                }
            }
            for (to, from) in traces.iter_mut().zip(from_cosines(&mixed, nt, nt)) {
                *to = (f64::from(from) * unit + mean) as f32;
            }
        }
        Ok((traces, expected))
    }

    /// Returns a marked `cube` with all its marks filled by thresholding. Along an axis that `is_inner`, it is a part of
    /// a larger cube, and no gap that matters lies at its edges.
    fn sparse(
        &self,
        mut cube: Array3<f32>,
        is_inner: [bool; 2],
        is_quick: bool,
        monitor: &Monitor,
    ) -> Result<Array3<f32>> {
        if live_peak(flat(&cube)) == 0.0 {
            unmark(flat_mut(&mut cube), 0.0);
            return Ok(cube);
        }
        let shape: [usize; 3] = cube.dim().into();
        let spacing = regular_spacing(&recorded_in(cube.view()));
        let mut padded_shape = padded_shape_for(working_shape(shape));
        for c in (0..2).filter(|&c| is_inner[c] && spacing.is_none() && shape == working_shape(shape)) {
            padded_shape[c] = shape[c];
        }
        let gapped = GappedCube::new(cube, padded_shape, spacing);
        let filled = with_engine!(self.engine, engine => {
            // Only regular gaps use packets, and patches take any shape.
            let needs_own = spacing.is_some() && padded_shape != engine.layout().shape();
            let layout = || Layout::new(Tiling::new(padded_shape, &SMOOTH_TILING), Kernel::COARSE);
            let own = needs_own.then(|| engine.with_layout(layout())).transpose()?;
            fill(own.as_ref().unwrap_or(engine), &gapped, self.rounds, is_quick, monitor).and_then(finite)
        })?;
        Ok(gapped.restore(&filled))
    }

    /// Hides some recorded traces of a part of a cube, fills them in both ways, and adds them to `trials`.
    fn score(
        &self,
        truth: ArrayView3<'_, f32>,
        hidden: ArrayView2<'_, bool>,
        (unit, is_quick): (f64, bool),
        trials: &mut Trials,
        monitor: &Monitor,
    ) -> Result<()> {
        let nt = truth.dim().2;
        let cells = places(hidden);
        let mut cube = truth.as_standard_layout().map(|&sample| (f64::from(sample) / unit) as f32);
        let truth = traces_at(&cube, &cells);
        cells.iter().for_each(|&[x, y]| cube.slice_mut(s![x, y, ..]).fill(f32::NAN));
        if cells.is_empty() || live_peak(flat(&cube)) == 0.0 {
            return Ok(());
        }
        let (lines, mean) = straight_lines(cube.clone());
        let sparse = self.sparse(cube, [false; 2], is_quick, monitor)?;
        let [truth, sparse, lines] = [truth.clone(), traces_at(&sparse, &cells), traces_at(&lines, &cells)]
            .map(|mut traces| {
                traces.iter_mut().for_each(|sample| *sample -= mean as f32);
                copy_marks(&truth, &mut traces);
                unmark(&mut traces, 0.0);
                to_cosines(&traces, nt)
            });
        for trace in pieces(truth.len(), nt) {
            trials.add([&truth, &sparse, &lines].map(|cosines| &cosines[trace.clone()]));
        }
        Ok(())
    }

    /// Returns the blend for the `wanted` traces.
    fn test(
        &self,
        cube: &Array3<f32>,
        wanted: ArrayView2<'_, bool>,
        pattern: &Pattern,
        (unit, is_quick): (f64, bool),
        monitor: &Monitor,
    ) -> Result<Blend> {
        let recorded = recorded_in(cube.view());
        if let Some(blend) = self.test_on_recorded_lines(cube, &recorded, unit, monitor)? {
            return Ok(blend);
        }
        let cells = places(wanted);
        let is_small = wanted.len() <= TESTED_TRACES[0] && pattern.is_dense();
        let mut trials = Trials::default();
        for fold in 0..MAX_FOLDS {
            let centre = cells[cells.len() * [3, 5, 1, 7][fold] / 8];
            let [xs, ys] = pattern.test_area(centre, TESTED_TRACES[usize::from(!is_small)], wanted.shape());
            let is_whole = xs.len() * ys.len() == wanted.len();
            let hidden = pattern.hidden(
                recorded.slice(s![xs.clone(), ys.clone()]),
                wanted.slice(s![xs.clone(), ys.clone()]),
                fold,
            );
            self.score(
                cube.slice(s![xs, ys, ..]),
                hidden.view(),
                (unit, is_quick),
                &mut trials,
                &monitor.step(fold, MAX_FOLDS),
            )?;
            // A piece of a line takes no time, so each fold visits another gap.
            let is_cheap = !is_whole && wanted.shape().contains(&1) && !pattern.is_dense();
            if trials.len() >= HIDDEN_TRACES && !is_cheap && (is_whole || fold > 0 || is_quick) {
                break;
            }
        }
        let sparse_bands =
            if trials.len() == 0 { BANDS } else { trials.overall().sparse_bands(SPARED_ERROR) };
        Ok(Blend { trials, coarser: None, sparse_bands })
    }

    /// Where most lines are missing at regular intervals, no trace can be hidden as they are. So this takes the recorded
    /// lines as a coarser grid, and hides some of them. It does so at irregular intervals, which add no aliasing.
    fn test_on_recorded_lines(
        &self,
        cube: &Array3<f32>,
        recorded: &Array2<bool>,
        unit: f64,
        monitor: &Monitor,
    ) -> Result<Option<Blend>> {
        // With every second line missing, the last may be recorded too.
        const MIN_RATIO: f64 = 1.7;
        // A fold takes at most so many, which keeps the test a small part of the work.
        const TRACES: usize = TESTED_TRACES[0] / 2;
        let lines: [Vec<usize>; 2] = from_fn(|c| {
            (0..recorded.shape()[c])
                .filter(|&n| recorded.index_axis(Axis(c), n).iter().any(|&flag| flag))
                .collect()
        });
        let ratios = [0, 1].map(|c| recorded.shape()[c] as f64 / lines[c].len() as f64);
        let ratio = ratios[0].max(ratios[1]);
        if ratio < MIN_RATIO || regular_spacing(recorded).is_none() {
            return Ok(None);
        }
        let steps = ratios.map(|ratio| if ratio < MIN_RATIO { 1 } else { ratio.round() as usize });
        let lines: [Vec<usize>; 2] = from_fn(|c| with_absent_lines(&lines[c], steps[c]));
        let mut trials = Trials::default();
        for fold in 0..LINE_FOLDS {
            // In large data each fold has its own third of each axis, so that no one place speaks for all.
            let kept: [&[usize]; 2] = from_fn(|c| {
                let count = lines[c].len();
                let len = count.min(TRACES / lines[1 - c].len().min(TRACES.isqrt()));
                let centre = count * (2 * ((fold + c) % LINE_FOLDS) + 1) / (2 * LINE_FOLDS);
                &lines[c][centre.saturating_sub(len / 2).min(count - len)..][..len]
            });
            let truth = Array3::from_shape_fn([kept[0].len(), kept[1].len(), cube.dim().2], |(x, y, t)| {
                cube[[kept[0][x], kept[1][y], t]]
            });
            let is_hidden = |c: usize, n: usize| steps[c] > 1 && fold_of(n, kept[c].len()) == Some(fold);
            let mut hidden = recorded_in(truth.view());
            hidden.indexed_iter_mut().for_each(|((x, y), flag)| *flag &= is_hidden(0, x) || is_hidden(1, y));
            self.score(
                truth.view(),
                hidden.view(),
                (unit, false),
                &mut trials,
                &monitor.step(fold, LINE_FOLDS),
            )?;
        }
        Ok(Some(Blend { trials, coarser: Some(ratio), sparse_bands: BANDS }))
    }
}

#[test]
fn a_hole_in_a_regular_pattern_keeps_its_lines() {
    assert_eq!(with_absent_lines(&[0, 2, 8, 10, 11], 2), [0, 2, 4, 6, 8, 10, 11]);
    assert_eq!(with_absent_lines(&[1, 2, 5], 1), [1, 2, 3, 4, 5]);
}
