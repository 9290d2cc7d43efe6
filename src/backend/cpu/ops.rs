//! The arithmetic of iterative jobs.

use crate::backend::*;
use rayon::prelude::*;

const PIECE: usize = 1 << 16;

pub(super) fn update(rule: Update, x: &[f32], y: &mut [f32]) {
    y.par_chunks_mut(PIECE).zip(x.par_chunks(PIECE)).for_each(|(y, x)| match rule {
        Update::Combine(a, b) => y.iter_mut().zip(x).for_each(|(y, x)| *y = a * x + b * *y),
        Update::Multiply => y.iter_mut().zip(x).for_each(|(y, x)| *y *= x),
    });
}

pub(crate) fn dot(x: &[f32], y: &[f32]) -> f64 {
    let piece =
        |(x, y): (&[f32], &[f32])| x.iter().zip(y).map(|(&x, &y)| f64::from(x) * f64::from(y)).sum::<f64>();
    // Summed in a fixed order, so that every run gives the same bits.
    x.par_chunks(PIECE).zip(y.par_chunks(PIECE)).map(piece).collect::<Vec<f64>>().iter().sum()
}
