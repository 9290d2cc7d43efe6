//! Fills the gaps of one cube: it tests its methods on hidden traces, and then blends them where the gaps are.

use super::areas::{Area, Pattern, areas_to_fill, traces_in};
use super::blend::{BANDS, Expectation, Scores, band_of};
use super::gapped_cube::{GappedCube, regular_spacing};
use super::padding::padded_shape_for;
use super::rounds::fill;
use super::{SMOOTH_TILING, finite};
use crate::Result;
use crate::array::gaps::{bridge_traces, fill_marks};
use crate::array::live::{copy_marks, live_peak, unmark};
use crate::array::{extremes, flat, flat_mut, pieces, to_cube, unit};
use crate::backend::{AnyEngine, Engine, Layout, with_engine};
use crate::fft::{fast_len, from_cosines, to_cosines};
use crate::runtime::Monitor;
use crate::tiling::{Tiling, working_shape};
use crate::usfft::Kernel;
use ndarray::{Array1, Array2, Array3, ArrayView2, ArrayView3, Axis, s};
use std::array::from_fn;

/// A cube of up to this many traces is tested whole. In a larger one the test takes two places of the second size.
const TESTED_TRACES: [usize; 2] = [4096, 900];
/// Tests are repeated with other traces until they have hidden the first number, but at most the second number of times.
const HIDDEN_TRACES: usize = 24;
const MAX_FOLDS: usize = 4;
/// Frequencies are left to straight lines if that adds at most this fraction to the error, which is 0.05 dB.
const SPARED_ERROR: f64 = 0.012;
/// That is worth its own cost on a cube of so many samples.
const MIN_SHORTENED: usize = 1 << 21;
/// With each step to a finer grid the SNR rises by more than with the last, as events cease to alias. On field stacks it
/// rises by this factor more, and by so many dB.
const FINER_GAIN: [f64; 2] = [1.2, 0.7];
/// So many traces are blended at once, which bounds the memory of their spectra.
const BLENDED_TRACES: usize = 1 << 10;

pub(super) struct Filling<'a> {
    pub engine: &'a AnyEngine,
    pub rounds: usize,
}

/// The weights of the blend in each band, and the number of bands that have a sparse estimate.
struct Blend {
    weights: [[f64; 2]; BANDS],
    sparse_bands: usize,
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

/// Returns `cube` with straight lines across its gaps, and the mean of its traces.
fn straight_lines(mut cube: Array3<f32>) -> (Array3<f32>, Array1<f32>) {
    bridge_traces(&mut cube);
    fill_marks(&mut cube);
    let traces = (cube.len() / cube.dim().2) as f32;
    let mean = cube.sum_axis(Axis(0)).sum_axis(Axis(0)) / traces;
    (cube, mean)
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
        let (mut blend, expected) = self.test(cube, wanted, &pattern, &monitor.part(0.0, TESTING))?;
        let range = extremes(flat(cube));
        let mut filled = Vec::new();
        let mut done = 0;
        let total = areas.iter().map(|[_, around]| traces_in(around)).sum::<usize>() as f64;
        if total * (cube.dim().2 as f64) < MIN_SHORTENED as f64 {
            blend.sparse_bands = BANDS;
        }
        for [core, around] in &areas {
            let monitor = monitor
                .part(TESTING, 1.0)
                .part(done as f64 / total, (done + traces_in(around)) as f64 / total);
            done += traces_in(around);
            let mut cells = places(wanted.slice(s![core[0].clone(), core[1].clone()]));
            cells.iter_mut().for_each(|cell| *cell = from_fn(|c| cell[c] + core[c].start - around[c].start));
            let traces = self.blended(cube, around, &cells, (&blend, pattern.is_lone()), &monitor)?;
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
        let count = (wanted.iter().filter(|&&is_wanted| is_wanted).count() * nt) as f64;
        Ok(Expectation { energy: count * expected.energy, error: count * expected.error })
    }

    /// Returns the estimate of each of the `cells` of an `area` of `cube`.
    fn blended(
        &self,
        cube: &Array3<f32>,
        area: &Area,
        cells: &[[usize; 2]],
        (blend, is_lone): (&Blend, bool),
        monitor: &Monitor,
    ) -> Result<Vec<f32>> {
        let nt = cube.dim().2;
        let own = cube.slice(s![area[0].clone(), area[1].clone(), ..]);
        let is_inner = from_fn(|c| area[c].start > 0 && area[c].end < cube.shape()[c]);
        let (lines, mean) = straight_lines(own.to_owned());
        let len = fast_len((nt * blend.sparse_bands).div_ceil(BANDS)).min(nt);
        let input = if len < nt { shortened(own, &lines, len) } else { own.to_owned() };
        let mut traces = traces_at(&lines, cells);
        drop(lines);
        let sparse = self.sparse(input, is_inner, is_lone, monitor)?;
        // Spectra could overflow in the samples' own unit.
        let unit = unit(live_peak(flat(&sparse)).max(live_peak(&traces)));
        let cosines = |traces: &[f32], len: usize| {
            to_cosines(&traces.iter().map(|&x| (f64::from(x) / unit) as f32).collect::<Vec<_>>(), len)
        };
        let mean = cosines(&mean.to_vec(), nt);
        let weights: Vec<[f32; 2]> =
            (0..nt).map(|k| blend.weights[band_of(k, nt)].map(|weight| weight as f32)).collect();
        for piece in pieces(cells.len(), BLENDED_TRACES) {
            let traces = &mut traces[piece.start * nt..piece.end * nt];
            let mut mixed = cosines(traces, nt);
            let sparse = cosines(&traces_at(&sparse, &cells[piece]), len);
            for (mixed, sparse) in mixed.chunks_mut(nt).zip(sparse.chunks(len)) {
                for (k, ((value, mean), [a, b])) in mixed.iter_mut().zip(&mean).zip(&weights).enumerate() {
                    *value = mean + a * (sparse.get(k).unwrap_or(value) - mean) + b * (*value - mean);
                }
            }
            for (to, from) in traces.iter_mut().zip(from_cosines(&mixed, nt, nt)) {
                *to = (f64::from(from) * unit) as f32;
            }
        }
        Ok(traces)
    }

    /// Returns a marked `cube` with all its marks filled by thresholding. Along an axis that `is_inner`, it is a part of
    /// a larger cube, and no gap that matters lies at its edges.
    fn sparse(
        &self,
        mut cube: Array3<f32>,
        is_inner: [bool; 2],
        is_lone: bool,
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
            fill(own.as_ref().unwrap_or(engine), &gapped, self.rounds, is_lone, monitor).and_then(finite)
        })?;
        Ok(gapped.restore(&filled))
    }

    /// Hides some recorded traces of a part of a cube, fills them in both ways, and adds them to `scores`.
    fn score(
        &self,
        truth: ArrayView3<'_, f32>,
        hidden: ArrayView2<'_, bool>,
        (unit, is_lone): (f64, bool),
        scores: &mut Scores,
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
        let sparse = self.sparse(cube, [false; 2], is_lone, monitor)?;
        let [truth, sparse, lines] = [truth.clone(), traces_at(&sparse, &cells), traces_at(&lines, &cells)]
            .map(|traces| {
                let mut traces = to_cube([1, cells.len(), nt], traces, 1.0) - &mean;
                copy_marks(&truth, flat_mut(&mut traces));
                unmark(flat_mut(&mut traces), 0.0);
                to_cosines(flat(&traces), nt)
            });
        let mean = to_cosines(&mean.to_vec(), nt);
        for trace in pieces(truth.len(), nt) {
            scores.add([&truth, &sparse, &lines].map(|cosines| &cosines[trace.clone()]), &mean);
        }
        Ok(())
    }

    /// Returns the blend for the `wanted` traces, and what to expect of one sample of them.
    fn test(
        &self,
        cube: &Array3<f32>,
        wanted: ArrayView2<'_, bool>,
        pattern: &Pattern,
        monitor: &Monitor,
    ) -> Result<(Blend, Expectation)> {
        let unit = unit(live_peak(flat(cube)));
        let recorded = recorded_in(cube.view());
        let in_own_unit = |Expectation { energy, error }| Expectation {
            energy: energy * unit * unit,
            error: error * unit * unit,
        };
        if let Some((scores, ratio, expected)) = self.test_on_coarser_grids(cube, &recorded, unit, monitor)? {
            return Ok((
                Blend { weights: scores.finer_weights(ratio), sparse_bands: BANDS },
                in_own_unit(expected),
            ));
        }
        let cells = places(wanted);
        let is_small = wanted.len() <= TESTED_TRACES[0] && pattern.is_dense();
        let mut scores = Scores::default();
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
                (unit, pattern.is_lone()),
                &mut scores,
                &monitor.step(fold, MAX_FOLDS),
            )?;
            if scores.traces >= HIDDEN_TRACES && (is_whole || fold > 0 || pattern.is_lone()) {
                break;
            }
        }
        let mut blend = Blend { weights: scores.weights(), sparse_bands: scores.sparse_bands(SPARED_ERROR) };
        if scores.traces == 0 {
            blend.sparse_bands = BANDS;
        }
        Ok((blend, in_own_unit(scores.expectation())))
    }

    /// Where most lines are missing at regular intervals, no trace can be hidden as they are. So this leaves the same
    /// lines out of the recorded ones, and does so once more, and extrapolates. It also returns how much coarser the first is.
    fn test_on_coarser_grids(
        &self,
        cube: &Array3<f32>,
        recorded: &Array2<bool>,
        unit: f64,
        monitor: &Monitor,
    ) -> Result<Option<(Scores, f64, Expectation)>> {
        // With every second line missing, the last may be recorded too.
        const MIN_RATIO: f64 = 1.7;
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
        let mut levels = Vec::new();
        for level in 0..2 {
            let kept: [Vec<usize>; 2] = from_fn(|c| {
                let all: Vec<usize> = lines[c].iter().copied().step_by(steps[c].pow(level)).collect();
                let side = TESTED_TRACES[0] / lines[1 - c].len().min(TESTED_TRACES[0].isqrt());
                // The last line is a recorded one, as it is on a finer grid.
                let len = (all.len().min(side) - 1) / steps[c] * steps[c] + 1;
                all[(all.len() - len) / 2..][..len].to_vec()
            });
            let truth = Array3::from_shape_fn([kept[0].len(), kept[1].len(), cube.dim().2], |(x, y, t)| {
                cube[[kept[0][x], kept[1][y], t]]
            });
            let mut hidden = recorded_in(truth.view());
            hidden.slice_mut(s![..;steps[0], ..;steps[1]]).fill(false);
            let mut scores = Scores::default();
            self.score(
                truth.view(),
                hidden.view(),
                (unit, false),
                &mut scores,
                &monitor.step(level as usize, 2),
            )?;
            levels.push(scores);
        }
        let mut expected = levels[0].expectation();
        let [first, second] = [0, 1].map(|level| levels[level].expectation().snr());
        let rise = first.zip(second).map_or(0.0, |(first, second)| (first - second).max(0.0));
        expected.error /= 10f64.powf((FINER_GAIN[0] * rise + FINER_GAIN[1]) / 10.0);
        Ok(Some((levels.swap_remove(0), ratio, expected)))
    }
}
