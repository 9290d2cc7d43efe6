//! Chooses the sides and the window of the lapped transform's blocks.

use super::lapped::{Lapped, MAX_BLOCK};
use super::quantise::{LAMBDA, Quantiser};
use super::rate::Magnitudes;
use crate::Result;
use crate::array::{blocks, cells, part, whole};
use crate::codec::Effort;
use crate::codec::entropy::model::ModelKind;
use crate::runtime::Monitor;
use ndarray::ArrayView3;
use rayon::prelude::*;
use std::array::from_fn;

/// The sides that a block may have, about half an octave apart: finer steps gain nothing.
const SIDES: [usize; 10] = [4, 6, 8, 12, 16, 24, 32, 48, 64, MAX_BLOCK];
/// The flatnesses that a window may have.
const FLATNESSES: [u8; 5] = [0, 64, 128, 192, 255];
/// The flatness to start from, as a place in [`FLATNESSES`].
const USUAL_FLATNESS: usize = 2;
/// The entries of a [`BlockChoice`] in the order in which they are varied. Time matters most.
const ORDER: [usize; 4] = [2, 0, 1, 3];
/// The squared error, in steps, that a byte is worth. The slope of a whole layer's error against its
/// size is a little steeper than the price at which single coefficients are quantised.
const BYTE_PRICE: f64 = LAMBDA as f64 * 1.2 * 8.0;
/// In a cube of more samples than this, time counts for more than the last bytes. Its magnitudes are sampled,
/// and its blocks are tried with the quick model.
const LARGE: u64 = 1 << 22;
/// Blocks of a large cube are no longer than one part in this many of a line, unless that is less than
/// [`SHORT`]. A line that crosses them needs two, and should cost a small part of the whole.
const LINE_PARTS: usize = 8;
const SHORT: usize = 24;
/// The traces along the side of a column in which magnitudes are sampled, and the share of the cube that those make up.
const COLUMN: usize = 24;
const SAMPLED_PART: usize = 11;
/// A small part of a cube can mislead, so there the usual blocks give way only to this much less cost.
const SURE_GAIN: f64 = 0.01;

/// A place in [`SIDES`] for each axis, and then one in [`FLATNESSES`].
type BlockChoice = [usize; 4];

fn lapped(shape: [usize; 3], choice: BlockChoice) -> Lapped {
    Lapped::new(shape, from_fn(|c| SIDES[choice[c]]), FLATNESSES[choice[3]])
}

/// The blocks to start from: about 4096 samples, whichever axes the cube has.
pub(crate) fn usual_blocks(shape: [usize; 3]) -> Lapped {
    let long_axes = shape.iter().filter(|&&len| len > 2).count();
    Lapped::new(shape, [[MAX_BLOCK, 64, 32, 16][long_axes]; 3], FLATNESSES[USUAL_FLATNESS])
}

/// Those of the coefficients of `cube` in the usual blocks.
pub(crate) fn magnitudes(cube: ArrayView3<'_, f32>) -> Magnitudes {
    let lapped = usual_blocks(cube.dim().into());
    Quantiser::of_cosines(lapped, cube.as_standard_layout().into_owned(), ModelKind::Quick).magnitudes()
}

/// [`magnitudes`], or an estimate of them from columns all over a large cube.
pub(crate) fn sampled_magnitudes(cube: ArrayView3<'_, f32>) -> Magnitudes {
    let shape: [usize; 3] = cube.dim().into();
    if cells(shape) <= LARGE {
        return magnitudes(cube);
    }
    let columns: Vec<_> = blocks(&whole(shape), [COLUMN, COLUMN, shape[2]]).step_by(SAMPLED_PART).collect();
    let sampled: usize = columns.iter().map(|column| part(cube, column).len()).sum();
    let parts: Vec<Magnitudes> = columns.par_iter().map(|column| magnitudes(part(cube, column))).collect();
    Magnitudes::sum(&parts).scaled(cube.len() as f32 / sampled as f32, 0)
}

/// The middle of `cube`, of at most `most` samples. It keeps traces three times as long as its sides.
fn middle(cube: ArrayView3<'_, f32>, most: u64) -> ArrayView3<'_, f32> {
    let whole: [usize; 3] = cube.dim().into();
    let mut shape = whole;
    while cells(shape) > most {
        let longest = (0..3).rev().max_by_key(|&c| shape[c] * if c == 2 { 1 } else { 3 }).unwrap_or(0);
        shape[longest] = shape[longest] * 3 / 4;
    }
    part(cube, &from_fn(|c| (whole[c] - shape[c]) / 2..(whole[c] + shape[c]) / 2))
}

/// The choices one place from `choice` in its entry `entry`.
fn neighbours(choice: BlockChoice, entry: usize) -> Vec<BlockChoice> {
    let places = if entry == 3 { FLATNESSES.len() } else { SIDES.len() };
    let moves = [choice[entry].wrapping_sub(1), choice[entry] + 1].into_iter().filter(|&to| to < places);
    moves.map(|to| from_fn(|k| if k == entry { to } else { choice[k] })).collect()
}

/// Walks from `usual` through block sides and windows while error plus priced bytes falls, on as
/// much of the cube's middle as the effort affords.
pub(crate) fn choose_blocks(
    cube: ArrayView3<'_, f32>,
    usual: Lapped,
    step: f64,
    effort: Effort,
    monitor: &Monitor,
) -> Result<Lapped> {
    let (most_samples, sweeps) = match effort {
        Effort::Fast => return Ok(usual),
        Effort::Default => (1 << 20, 1),
        Effort::Best => (1 << 23, 3),
    };
    let is_large = cells(usual.shape) > LARGE;
    let kind = if is_large && effort < Effort::Best { ModelKind::Quick } else { ModelKind::Trained };
    let is_allowed = |choice: &BlockChoice| {
        !is_large
            || (0..2).all(|c| {
                SIDES[choice[c]] <= (usual.shape[c] / LINE_PARTS).max(SHORT).max(usual.padded_shape[c])
            })
    };
    let middle = middle(cube, most_samples);
    let middle = middle.as_standard_layout();
    let shape: [usize; 3] = middle.dim().into();
    let cost = |choice: BlockChoice| {
        let layer =
            Quantiser::of_cosines(lapped(shape, choice), middle.to_owned(), kind).at_step(step, LAMBDA);
        layer.error / step.powi(2) + BYTE_PRICE * layer.bytes.len() as f64
    };

    let [x, y, t] = usual.padded_shape.map(|side| SIDES.partition_point(|&known| known < side));
    let mut choice = [x, y, t, USUAL_FLATNESS];
    let mut least = cost(choice) * if cells(shape) < cells(usual.shape) / 4 { 1.0 - SURE_GAIN } else { 1.0 };
    // On a short axis, several choices give the same blocks.
    let mut tried = vec![lapped(shape, choice)];
    let walks = sweeps * ORDER.len();
    for walk in 0..walks {
        loop {
            monitor.report(walk as f64 / walks as f64)?;
            let mut near = neighbours(choice, ORDER[walk % ORDER.len()]);
            near.retain(|&other| is_allowed(&other) && !tried.contains(&lapped(shape, other)));
            tried.extend(near.iter().map(|&other| lapped(shape, other)));
            let costs: Vec<(f64, BlockChoice)> =
                near.into_par_iter().map(|other| (cost(other), other)).collect();
            match costs.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)) {
                Some(best) if best.0 < least => (least, choice) = best,
                _ => break,
            }
        }
    }
    Ok(lapped(usual.shape, choice))
}
