//! Chooses the sides and the window of the lapped transform's blocks.

use super::lapped::{Lapped, MAX_BLOCK};
use super::quantise::{LAMBDA, Quantiser};
use super::rate::Magnitudes;
use crate::Result;
use crate::array::{blocks, cells, part, whole};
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
/// In a cube of more samples than this, speed matters more than the last bytes. Its magnitudes are sampled, and its
/// blocks are tried with the quick model.
const LARGE_CUBE: u64 = 1 << 22;
/// A large cube has at least this many blocks along x and y, unless they are no longer than [`SHORT_SIDE`]. Reading one
/// line decodes two rows of blocks, which should be a small part of the whole.
const MIN_BLOCKS_PER_LINE: usize = 8;
const SHORT_SIDE: usize = 24;
/// Magnitudes are sampled in columns of this many traces a side. One column in `COLUMN_STRIDE` is taken.
const COLUMN_SIDE: usize = 24;
const COLUMN_STRIDE: usize = 11;
/// A small part of a cube can mislead, so there other blocks must lower the cost by this fraction.
const MIN_GAIN: f64 = 0.01;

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
    let lapped = default_blocks(cube.dim().into());
    Quantiser::of_cosines(lapped, cube.as_standard_layout().into_owned(), ModelKind::Quick).magnitudes()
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

/// Returns the middle of `cube`, cut to `max_samples`. Its traces stay about three times as long as its other sides.
fn middle(cube: ArrayView3<'_, f32>, max_samples: u64) -> ArrayView3<'_, f32> {
    let whole: [usize; 3] = cube.dim().into();
    let mut shape = whole;
    while cells(shape) > max_samples {
        let longest = (0..3).rev().max_by_key(|&c| shape[c] * if c == 2 { 1 } else { 3 }).unwrap_or(0);
        shape[longest] = shape[longest] * 3 / 4;
    }
    part(cube, &from_fn(|c| (whole[c] - shape[c]) / 2..(whole[c] + shape[c]) / 2))
}

/// Returns the choices that differ from `choice` by one, in one `entry`.
fn neighbours(choice: BlockChoice, entry: usize) -> Vec<BlockChoice> {
    let options = if entry == 3 { FLATNESSES.len() } else { SIDES.len() };
    let moves = [choice[entry].wrapping_sub(1), choice[entry] + 1].into_iter().filter(|&to| to < options);
    moves.map(|to| from_fn(|k| if k == entry { to } else { choice[k] })).collect()
}

/// Minimises `error/step² + BYTE_COST·bytes` over block sides and windows, by coordinate descent from `initial`. The
/// trials code as much of the cube's middle as the effort allows.
pub(crate) fn choose_blocks(
    cube: ArrayView3<'_, f32>,
    initial: Lapped,
    step: f64,
    effort: Effort,
    monitor: &Monitor,
) -> Result<Lapped> {
    let (max_samples, sweeps) = match effort {
        Effort::Fast => return Ok(initial),
        Effort::Default => (1 << 20, 1),
        Effort::Best => (1 << 23, 3),
    };
    let is_large = cells(initial.shape) > LARGE_CUBE;
    let kind = if is_large && effort < Effort::Best { ModelKind::Quick } else { ModelKind::Trained };
    let max_side =
        |c: usize| (initial.shape[c] / MIN_BLOCKS_PER_LINE).max(SHORT_SIDE).max(initial.padded_shape[c]);
    let is_allowed = |choice: &BlockChoice| !is_large || (0..2).all(|c| SIDES[choice[c]] <= max_side(c));
    let middle = middle(cube, max_samples);
    let middle = middle.as_standard_layout();
    let shape: [usize; 3] = middle.dim().into();
    let cost = |choice: BlockChoice| {
        let layer =
            Quantiser::of_cosines(lapped(shape, choice), middle.to_owned(), kind).at_step(step, LAMBDA);
        layer.error / step.powi(2) + BYTE_COST * layer.bytes.len() as f64
    };

    let [x, y, t] = initial.padded_shape.map(|side| SIDES.partition_point(|&known| known < side));
    let mut choice = [x, y, t, DEFAULT_FLATNESS];
    let mut min_cost =
        cost(choice) * if cells(shape) < cells(initial.shape) / 4 { 1.0 - MIN_GAIN } else { 1.0 };
    // On a short axis, several choices give the same blocks.
    let mut tried = vec![lapped(shape, choice)];
    let searches = sweeps * ORDER.len();
    for search in 0..searches {
        loop {
            monitor.report(search as f64 / searches as f64)?;
            let mut candidates = neighbours(choice, ORDER[search % ORDER.len()]);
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
    Ok(lapped(initial.shape, choice))
}
