//! Estimates the noise in each box of packets. Directional noise is stronger at some dips and azimuths than at others.
//!
//! The noise is first taken to be isotropic: alike at all wavenumbers. The lower quartile of a box's power gives a
//! second, measured estimate, which is too high wherever signal fills the box. The measured estimate is trusted if, in
//! the boxes where it is far higher, the power has the exponential distribution of Gaussian noise.

use super::histogram::Histogram;
use crate::array::statistics::{median, quantile, ramp};
use crate::backend::Layout;
use crate::backend::patches::FREQUENCIES;
use crate::parallel::InParallel;

/// The number of points along each axis of a box at which its window is sampled: enough for a smooth window.
const WINDOW_POINTS: usize = 10;
/// A box is strong if it has this many times the isotropic noise. It then holds signal, or directional noise.
const STRONG_RATIO: f64 = 10.0;
/// Noise can be directional only if one box in this many is strong. Rough signal fills fewer.
const BOXES_PER_STRONG_BOX: usize = 3;
/// Trust falls from 1 to 0 between these misfits. A box's misfit is the logarithm of the ratio of the means that its upper
/// and lower quartiles imply, which is 0 for an exponential distribution. Modelled fibre noise stays below the first, and
/// field stacks without added noise have 0.24 or more.
const MISFITS: [f32; 2] = [0.13, 0.18];
/// The fraction of a box's measured estimate that is taken as noise, since the box may hold some signal.
const NOISE_FRACTION: f64 = 0.75;

/// Returns the mean power that each frequency band of unit white noise gives a coefficient of box `n`.
pub(super) fn noise_response(layout: &Layout, n: usize) -> [f64; FREQUENCIES] {
    let box_layout = &layout.boxes[n];
    let geometry = &layout.tiling.boxes[n];
    let axes = geometry.axes();
    let steps = box_layout.dims.map(|len| len.div_ceil(WINDOW_POINTS));
    let volume: f64 = (0..3).map(|a| (steps[a] * geometry.lattice.periods[a]) as f64).product();
    let along = |a: usize| (steps[a] / 2..box_layout.dims[a]).step_by(steps[a]);
    let mut bands = [1e-12; FREQUENCIES];
    for (radial, dip) in along(0).flat_map(|radial| along(1).map(move |dip| (radial, dip))) {
        let frequency = geometry.lattice.frequency(&axes, [radial as f64, dip as f64, 0.0])[2].abs();
        let window = |at: usize| f64::from(geometry.window_at(&box_layout.window, [radial, dip, at]));
        let weight: f64 = along(2).map(|at| window(at).powi(2)).sum();
        bands[((2.0 * FREQUENCIES as f64 * frequency) as usize).min(FREQUENCIES - 1)] += weight * volume;
    }
    bands
}

/// Returns the noise power of a coefficient in each box, and the trust, from 0 to 1, that the noise is directional.
pub(super) fn box_levels(
    layout: &Layout,
    spectrum: &[f32; FREQUENCIES],
    histograms: &[Histogram],
) -> (Vec<f64>, f32) {
    let responses: Vec<_> = (0..histograms.len()).in_parallel().map(|n| noise_response(layout, n));
    let isotropic: Vec<f64> = responses
        .iter()
        .map(|bands| bands.iter().zip(spectrum).map(|(a, &b)| a * f64::from(b)).sum())
        .collect();
    // An exponential distribution whose quantile at p is q has the mean q / −ln(1 − p).
    let mean_from = |n: usize, fraction: f64| histograms[n].quantile(fraction) / -(1.0 - fraction).ln();
    let measured: Vec<f64> = (0..histograms.len()).map(|n| mean_from(n, 0.25)).collect();

    let mut strong: Vec<usize> =
        (0..measured.len()).filter(|&n| measured[n] > STRONG_RATIO * isotropic[n]).collect();
    if strong.len() < (measured.len() / BOXES_PER_STRONG_BOX).max(8) {
        return (isotropic, 0.0);
    }
    let power_density = |n: usize| measured[n] / responses[n].iter().sum::<f64>();
    strong.sort_by(|&a, &b| power_density(a).total_cmp(&power_density(b)));
    let misfit = |&n: &usize| (mean_from(n, 0.75) / measured[n]).ln() as f32;
    let mut misfits: Vec<f32> = strong[strong.len() / 2..].iter().map(misfit).collect();
    // Cap the strongest tenth. Signal fills the few boxes of the lowest scales, whose packets are as long as the cube.
    let max_density = power_density(strong[strong.len() * 9 / 10]);
    let measured = (0..measured.len()).map(|n| measured[n] * (max_density / power_density(n)).min(1.0));
    // Events raise the misfit of some boxes of noise, so a low one speaks for all, unless they scatter widely both ways.
    let low = quantile(&mut misfits, 0.35);
    misfits.iter_mut().for_each(|misfit| *misfit = misfit.abs());
    let trust = 1.0 - ramp(low.max(0.6 * median(&mut misfits)), MISFITS);
    let weight = NOISE_FRACTION * f64::from(trust);
    (measured.zip(isotropic).map(|(measured, isotropic)| isotropic.max(weight * measured)).collect(), trust)
}
