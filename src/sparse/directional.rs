//! The noise in each box of packets, which may have a direction.
//!
//! Noise is first taken to be alike at all wavenumbers. The lower quartile of a box's power gives
//! another estimate, which is too high wherever signal fills the box. That one is trusted if the boxes
//! where it is far higher have the exponential distribution of Gaussian noise.

use super::histogram::Histogram;
use crate::array::statistics::{median, ramp};
use crate::backend::Layout;
use crate::backend::patches::FREQUENCIES;
use rayon::prelude::*;

/// Points along each axis of a box at which its window is sampled: enough for a smooth window.
const WINDOW_POINTS: usize = 10;
/// A box with this many times the even noise holds signal, or noise that has a direction.
const ABOVE: f64 = 10.0;
/// It takes one box in this many to show noise that has a direction. Rough signal fills fewer.
const BOXES_A_SIGN: usize = 3;
/// The logarithmic misfits to the exponential distribution between which trust in such boxes is lost.
const MISFITS: [f32; 2] = [0.14, 0.2];
/// The share of a trusted box's own estimate that is taken as noise, since it may hold some signal.
const TRUSTED: f64 = 0.75;

/// The mean power that each band of unit white noise gives a coefficient of box `n`.
pub(super) fn response(layout: &Layout, n: usize) -> [f64; FREQUENCIES] {
    let b = &layout.boxes[n];
    let geometry = &layout.tiling.boxes[n];
    let axes = geometry.axes();
    let steps = b.dims.map(|len| len.div_ceil(WINDOW_POINTS));
    let volume: f64 = (0..3).map(|a| (steps[a] * geometry.lattice.periods[a]) as f64).product();
    let along = |a: usize| (steps[a] / 2..b.dims[a]).step_by(steps[a]);
    let mut bands = [1e-12; FREQUENCIES];
    for (radial, dip) in along(0).flat_map(|radial| along(1).map(move |dip| (radial, dip))) {
        let frequency = geometry.lattice.frequency(&axes, [radial as f64, dip as f64, 0.0])[2].abs();
        let weight: f64 =
            along(2).map(|at| f64::from(geometry.window_at(&b.window, [radial, dip, at])).powi(2)).sum();
        bands[((2.0 * FREQUENCIES as f64 * frequency) as usize).min(FREQUENCIES - 1)] += weight * volume;
    }
    bands
}

/// The noise power of a coefficient in each box, and the trust from 0 to 1 that it has a direction.
pub(super) fn box_levels(
    layout: &Layout,
    spectrum: &[f32; FREQUENCIES],
    histograms: &[Histogram],
) -> (Vec<f64>, f32) {
    let responses: Vec<_> = (0..histograms.len()).into_par_iter().map(|n| response(layout, n)).collect();
    let even: Vec<f64> = responses
        .iter()
        .map(|bands| bands.iter().zip(spectrum).map(|(a, &b)| a * f64::from(b)).sum())
        .collect();
    // The mean of the exponential distribution that has this quantile.
    let mean_from = |n: usize, share: f64| histograms[n].quantile(share) / -(1.0 - share).ln();
    let own: Vec<f64> = (0..histograms.len()).map(|n| mean_from(n, 0.25)).collect();

    let mut above: Vec<usize> = (0..own.len()).filter(|&n| own[n] > ABOVE * even[n]).collect();
    if above.len() < (own.len() / BOXES_A_SIGN).max(8) {
        return (even, 0.0);
    }
    let loudness = |n: usize| own[n] / responses[n].iter().sum::<f64>();
    above.sort_by(|&a, &b| loudness(a).total_cmp(&loudness(b)));
    let misfit = |&n: &usize| (mean_from(n, 0.75) / own[n]).ln().abs() as f32;
    let mut misfits: Vec<f32> = above[above.len() / 2..].iter().map(misfit).collect();
    // Signal fills the few boxes of the lowest scales, whose packets are as long as the cube.
    let loudest = loudness(above[above.len() * 9 / 10]);
    let own = (0..own.len()).map(|n| own[n] * (loudest / loudness(n)).min(1.0));
    let trust = 1.0 - ramp(median(&mut misfits), MISFITS);
    (own.zip(even).map(|(own, even)| even.max(TRUSTED * f64::from(trust) * own)).collect(), trust)
}
