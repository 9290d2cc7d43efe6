//! Chooses the sides and the window of the lapped transform's blocks.

use super::lapped::{Lapped, MAX_BLOCK};
use super::quantise::{LAMBDA, Quantiser};
use super::rate::{Magnitudes, Metric};
use crate::Result;
use crate::array::{blocks, cells, magnitude_of_piece, part, unravel, whole};
use crate::codec::Effort;
use crate::codec::entropy::model::ModelKind;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use ndarray::ArrayView3;
use std::array::from_fn;

/// The sides that a block may have, about half an octave apart: finer steps gain nothing.
const SIDES: [usize; 10] = [4, 6, 8, 12, 16, 24, 32, 48, 64, MAX_BLOCK];
/// The flatnesses that a window may have.
const FLATNESSES: [u8; 5] = [0, 64, 128, 192, 255];
/// The flatness to start from, as an index into [`FLATNESSES`].
const DEFAULT_FLATNESS: usize = 2;
/// The entries of a [`BlockChoice`] in the order in which they are varied. Time matters most.
const ORDER: [usize; 4] = [2, 0, 1, 3];
/// The squared error, in steps, that a byte is worth. The slope of a whole layer's error against its size is a little
/// steeper than the [`LAMBDA`] at which single coefficients are quantised.
const BYTE_COST: f64 = LAMBDA as f64 * 1.2 * 8.0;
/// In a volume of more samples than this, speed matters more than the last bytes. Its magnitudes are sampled, its blocks
/// are tried with the quick model, and its segments are coded in tiles.
pub(crate) const LARGE_CUBE: u64 = 1 << 22;
/// A large cube has at least this many blocks along x and y, unless they are no longer than [`SHORT_SIDE`]. Reading one
/// line decodes two rows of blocks, which should be a small part of the whole.
const MIN_BLOCKS_PER_LINE: usize = 8;
const SHORT_SIDE: usize = 24;
/// Magnitudes are sampled in columns of this many traces a side. One column in `COLUMN_STRIDE` is taken.
const COLUMN_SIDE: usize = 24;
const COLUMN_STRIDE: usize = 11;
/// A small part of a cube can mislead, so there other blocks must lower the cost by this fraction.
const MIN_GAIN: f64 = 0.01;
/// Trials code up to this many samples, at the default effort and at the best.
const TRIAL_SAMPLES: [u64; 2] = [1 << 20, 1 << 23];
/// A large volume's segments each give the default effort's trials one sample in so many, but at least the second number.
const SEGMENT_TRIALS: [u64; 2] = [16, 1 << 18];
/// Estimates look at a quarter of the cube, but at a number of samples within these bounds.
const ESTIMATE_SAMPLES: [u64; 2] = [1 << 15, 1 << 17];

/// An index into [`SIDES`] for each axis, and then one into [`FLATNESSES`].
type BlockChoice = [usize; 4];

fn lapped(shape: [usize; 3], choice: BlockChoice) -> Lapped {
    Lapped::new(shape, from_fn(|c| SIDES[choice[c]]), FLATNESSES[choice[3]])
}

/// Returns the blocks to start from: about 4096 samples, whichever axes the cube has.
pub(crate) fn default_blocks(shape: [usize; 3]) -> Lapped {
    let long_axes = shape.iter().filter(|&&len| len > 2).count();
    Lapped::new(shape, [[MAX_BLOCK, 64, 32, 16][long_axes]; 3], FLATNESSES[DEFAULT_FLATNESS])
}

/// Returns the histogram of the coefficients of `cube` in the default blocks.
pub(crate) fn magnitudes(cube: ArrayView3<'_, f32>) -> Magnitudes {
    magnitudes_in(default_blocks(cube.dim().into()), cube)
}

fn magnitudes_in(lapped: Lapped, cube: ArrayView3<'_, f32>) -> Magnitudes {
    Quantiser::of_cosines(lapped, cube.as_standard_layout().into_owned(), ModelKind::Quick, false)
        .magnitudes()
}

/// Returns [`magnitudes`], or for a large cube an estimate from evenly spread columns.
pub(crate) fn sampled_magnitudes(cube: ArrayView3<'_, f32>) -> Magnitudes {
    let shape: [usize; 3] = cube.dim().into();
    if cells(shape) <= LARGE_CUBE {
        return magnitudes(cube);
    }
    let columns: Vec<_> =
        blocks(&whole(shape), [COLUMN_SIDE, COLUMN_SIDE, shape[2]]).step_by(COLUMN_STRIDE).collect();
    let sampled: usize = columns.iter().map(|column| part(cube, column).len()).sum();
    let parts: Vec<Magnitudes> = columns.iter().in_parallel().map(|column| magnitudes(part(cube, column)));
    Magnitudes::sum(&parts).scaled(cube.len() as f32 / sampled as f32, 0)
}

/// Returns at most `max_samples` of `cube` around `centre`. Its traces stay about three times as long as its other sides.
fn around(cube: ArrayView3<'_, f32>, centre: [usize; 3], max_samples: u64) -> ArrayView3<'_, f32> {
    let whole: [usize; 3] = cube.dim().into();
    let mut shape = whole;
    while cells(shape) > max_samples {
        let longest = (0..3).rev().max_by_key(|&c| shape[c] * if c == 2 { 1 } else { 3 }).unwrap_or(0);
        shape[longest] = shape[longest] * 3 / 4;
    }
    let start: [usize; 3] =
        from_fn(|c| centre[c].saturating_sub(shape[c].div_ceil(2)).min(whole[c] - shape[c]));
    part(cube, &from_fn(|c| start[c]..start[c] + shape[c]))
}

fn middle(cube: ArrayView3<'_, f32>, max_samples: u64) -> ArrayView3<'_, f32> {
    around(cube, from_fn(|c| cube.shape()[c].div_ceil(2)), max_samples)
}

/// Returns four parts of `cube` that have at most `max_samples` together, and lie at different places along every axis.
pub(crate) fn spread_parts(cube: ArrayView3<'_, f32>, max_samples: u64) -> Vec<ArrayView3<'_, f32>> {
    const EIGHTHS: [[usize; 3]; 4] = [[1, 3, 5], [3, 7, 1], [5, 1, 3], [7, 5, 7]];
    EIGHTHS
        .map(|eighths| around(cube, from_fn(|c| cube.shape()[c] * eighths[c] / 8), max_samples / 4))
        .to_vec()
}

/// Returns the place of the strongest sample, to within a short run.
fn strongest(cube: ArrayView3<'_, f32>) -> [usize; 3] {
    const RUN: usize = 64;
    let samples = cube.as_standard_layout();
    let peaks = samples.as_slice().unwrap_or_default().chunks(RUN).map(magnitude_of_piece);
    let (run, _) = peaks.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
    unravel(run * RUN, cube.dim().into())
}

/// A search for the blocks that minimise `error/step² + BYTE_COST·bytes`.
pub(crate) struct BlockSearch<'a> {
    pub cube: ArrayView3<'a, f32>,
    pub step: f64,
    /// The samples of the volume that the cube is a segment of.
    pub volume_samples: u64,
    pub monitor: &'a Monitor,
}

impl BlockSearch<'_> {
    fn shape(&self) -> [usize; 3] {
        self.cube.dim().into()
    }

    fn initial(&self) -> BlockChoice {
        let sides = default_blocks(self.shape()).padded_shape;
        let [x, y, t] = sides.map(|side| SIDES.partition_point(|&known| known < side));
        [x, y, t, DEFAULT_FLATNESS]
    }

    pub fn run(&self, effort: Effort) -> Result<Lapped> {
        let choice = match effort {
            Effort::Fast => self.by_estimates()?,
            Effort::Default if self.volume_samples <= LARGE_CUBE => {
                self.by_trials(TRIAL_SAMPLES[0], ModelKind::Trained, 1)?
            }
            Effort::Default => {
                let share = (cells(self.shape()) / SEGMENT_TRIALS[0]).max(SEGMENT_TRIALS[1]);
                let is_cut = cells(self.shape()) < self.volume_samples;
                self.by_trials(
                    TRIAL_SAMPLES[0].min(if is_cut { share } else { u64::MAX }),
                    ModelKind::Quick,
                    1,
                )?
            }
            Effort::Best => self.by_trials(TRIAL_SAMPLES[1], ModelKind::Trained, 3)?,
        };
        Ok(lapped(self.shape(), choice))
    }

    /// Codes the cube's middle in each choice of blocks.
    fn by_trials(&self, max_samples: u64, kind: ModelKind, sweeps: usize) -> Result<BlockChoice> {
        self.descend(middle(self.cube, max_samples), sweeps, 1, &|lapped, samples| {
            let layer =
                Quantiser::of_cosines(lapped, samples.to_owned(), kind, false).at_step(self.step, LAMBDA);
            layer.error / self.step.powi(2) + BYTE_COST * layer.bytes.len() as f64
        })
    }

    /// Judges each choice by the histogram of its coefficients, in octaves, and where the cube is strongest.
    fn by_estimates(&self) -> Result<BlockChoice> {
        let cost = |lapped: Lapped, samples: ArrayView3<'_, f32>| {
            let magnitudes = magnitudes_in(lapped, samples);
            let [error, bytes] =
                [Metric::Error, Metric::Bytes].map(|metric| metric.of(&magnitudes, self.step));
            error / self.step.powi(2) + BYTE_COST * bytes
        };
        let max_samples = (cells(self.shape()) / 4).clamp(ESTIMATE_SAMPLES[0], ESTIMATE_SAMPLES[1]);
        let found = self.descend(around(self.cube, strongest(self.cube), max_samples), 1, 2, &cost)?;
        // So small a part may be unlike the rest.
        let is_small = cells(self.shape()) <= 2 * TRIAL_SAMPLES[0];
        let parts = if is_small { vec![self.cube] } else { spread_parts(self.cube, TRIAL_SAMPLES[0]) };
        let wide_cost =
            |choice| parts.iter().map(|&part| cost(lapped(part.dim().into(), choice), part)).sum::<f64>();
        let initial = self.initial();
        Ok(if found != initial && wide_cost(found) < wide_cost(initial) { found } else { initial })
    }

    /// Lowers the `cost` of some `samples` by coordinate descent from the default blocks, `stride` options at a time.
    fn descend(
        &self,
        samples: ArrayView3<'_, f32>,
        sweeps: usize,
        stride: usize,
        cost: &(dyn Fn(Lapped, ArrayView3<'_, f32>) -> f64 + Sync),
    ) -> Result<BlockChoice> {
        let initial = default_blocks(self.shape());
        let max_side =
            |c: usize| (initial.shape[c] / MIN_BLOCKS_PER_LINE).max(SHORT_SIDE).max(initial.padded_shape[c]);
        let is_allowed = |choice: &BlockChoice| {
            cells(initial.shape) <= LARGE_CUBE || (0..2).all(|c| SIDES[choice[c]] <= max_side(c))
        };
        let samples = samples.as_standard_layout();
        let shape: [usize; 3] = samples.dim().into();
        let cost = |choice: BlockChoice| cost(lapped(shape, choice), samples.view());

        let mut choice = self.initial();
        let mut min_cost =
            cost(choice) * if cells(shape) < cells(initial.shape) / 4 { 1.0 - MIN_GAIN } else { 1.0 };
        // On a short axis, several choices give the same blocks.
        let mut tried = vec![lapped(shape, choice)];
        let searches = sweeps * ORDER.len();
        for search in 0..searches {
            loop {
                self.monitor.report(search as f64 / searches as f64)?;
                let mut candidates = neighbours(choice, ORDER[search % ORDER.len()], stride).to_vec();
                candidates.retain(|&other| is_allowed(&other) && !tried.contains(&lapped(shape, other)));
                tried.extend(candidates.iter().map(|&other| lapped(shape, other)));
                let costs: Vec<(f64, BlockChoice)> =
                    candidates.into_iter().in_parallel().map(|other| (cost(other), other));
                match costs.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)) {
                    Some(best) if best.0 < min_cost => (min_cost, choice) = best,
                    _ => break,
                }
            }
        }
        Ok(choice)
    }
}

/// Returns the two choices that differ from `choice` in one `entry`, by `stride` or by as much as its options allow.
fn neighbours(choice: BlockChoice, entry: usize, stride: usize) -> [BlockChoice; 2] {
    let last = if entry == 3 { FLATNESSES.len() } else { SIDES.len() } - 1;
    let moves = [choice[entry].saturating_sub(stride), last.min(choice[entry] + stride)];
    moves.map(|to| from_fn(|k| if k == entry { to } else { choice[k] }))
}
