//! Estimates random noise as one frequency spectrum, times a level that changes with position and time.
//!
//! Events fill few wavenumbers of a patch, and noise fills all, so each patch has a noise floor at each frequency.
//! Rough signal raises floors and nothing lowers them, so every fit here follows the low ones. All fits are to
//! logarithms of power.

use super::patch_sides;
use crate::array::statistics::{Between, low_centre, median, quantile, ramp};
use crate::array::{flat, flat_mut, unravel};
use crate::backend::patches::{FREQUENCIES, Floors, Patches};
use crate::parallel::InParallel;
use ndarray::{Array2, Array3, ArrayView1, ArrayView2, Axis, s};
use std::array::from_fn;

/// A floor below this fraction of the strongest patch's power is the rounding of `f32`.
const MIN_FLOOR: f32 = 1e-14;
/// Fewer wavenumbers than this show no floor, and the noise is taken to be white.
const MIN_WAVENUMBERS: usize = 8;
/// A rise of the level is trusted more as the noise's fraction of the power goes from the first value to the second.
/// Where the signal is far stronger, its own roughness explains a higher floor. A rise in a single patch needs more
/// evidence than one that all traces share, or all times.
const SHARED_RISE: [f32; 2] = [0.024, 0.08];
const LOCAL_RISE: [f32; 2] = [0.1, 0.4];
/// The power of one patch's noise rises at most twelvefold, e^2.5. More than that is the cone around a source.
const MAX_LOCAL_RISE: f32 = 2.5;
/// Shrinkage does best on sparse signal when the noise's power is taken to be this many times what was found.
const SPARSE_MARGIN: f32 = 1.25;
/// Where signal fills most wavenumbers, part of the floor is signal too, which shows as a [`slope`]. The noise's power
/// is then multiplied by `exp(−SLOPE_POWER · min(slope, MAX_SLOPE))`.
const SLOPE_POWER: f32 = 6.0;
const MAX_SLOPE: f32 = 0.1;
/// The slopes of sparse signal, such as modelled shots, and of dense signal, such as a stack.
const SPARSE_TO_DENSE: [f32; 2] = [0.025, 0.06];

#[derive(Clone)]
pub(super) struct Noise {
    /// The mean power of a coefficient at each frequency, where the level is 1.
    pub spectrum: [f32; FREQUENCIES],
    /// `spectrum` as shrinkage should take it: raised by [`SPARSE_MARGIN`], and lowered where the signal is dense.
    pub shrinkage_spectrum: [f32; FREQUENCIES],
    /// From 0 where signal fills few coefficients, to 1 where it fills many.
    pub density: f32,
    patches: Patches,
    /// The logarithm of each patch's noise power, relative to the median patch.
    levels: Array3<f32>,
}

/// Returns the patches in which floors are measured, for a cube of a working `shape`. None is wider than the cube.
pub(super) fn floor_patches(shape: [usize; 3]) -> Patches {
    let sides = patch_sides(shape);
    let fitting = |c: usize| if shape[c] < 4 { 1 } else { sides[c].min(1 << shape[c].ilog2()) };
    Patches::within(shape, [fitting(0), fitting(1)])
}

/// Returns for each patch whether it has at least three quarters as much live data as the fullest. `cube` is marked.
pub(super) fn usable(patches: &Patches, cube: &Array3<f32>) -> Array3<bool> {
    // Every fourth sample in time is enough to measure a mute.
    const STEP: usize = 4;
    let fraction = |number: usize| {
        let index = unravel(number, patches.counts);
        let range = |c: usize| {
            let start = patches.start(c, index[c]) as usize;
            start..(start + patches.sides[c]).min(patches.shape[c])
        };
        let samples = cube.slice(s![range(0), range(1), range(2); STEP]);
        samples.iter().filter(|sample| !sample.is_nan()).count() as f32 / samples.len() as f32
    };
    let fractions: Vec<f32> = (0..patches.len()).in_parallel().map(fraction);
    let min_fraction = 0.75 * fractions.iter().copied().fold(0.0, f32::max);
    Array3::from_shape_fn(patches.counts, |(x, y, t)| {
        fractions[(x * patches.counts[1] + y) * patches.counts[2] + t] >= min_fraction
    })
}

/// Returns the logarithm of the ratio of Gaussian noise's power to its median floor at frequency `f`. The constants
/// are fitted to simulations. The outermost frequencies are smoothed less, so their floors lie lower.
fn floor_bias(patches: &Patches, f: usize) -> f32 {
    let count = patches.traces() as f32;
    let bias = match patches.sides {
        [1, 1, _] => 0.19,
        [1, _, _] | [_, 1, _] => 0.45 * (1.0 - 2.4 / count),
        _ => 0.22 * (1.0 - 6.0 / count),
    };
    if f == 0 || f == FREQUENCIES - 1 { 1.45 * bias } else { bias }
}

/// Returns the scatter of the logarithm of Gaussian noise's floors. It too is fitted to simulations.
fn floor_spread(patches: &Patches) -> f32 {
    1.1 / (patches.traces() as f32 + 2.0).sqrt()
}

/// Returns the median of `ln(harmonic mean / floor)` at frequency `f`, less what noise alone gives. It is about the
/// fraction of the wavenumbers that hold signal.
fn slope(patches: &Patches, floors: &[&Floors], f: usize) -> f32 {
    let mut slopes: Vec<f32> = floors
        .iter()
        .map(|floors| (floors.harmonic[f] / floors.floor[f]).ln())
        .filter(|slope| slope.is_finite())
        .collect();
    if slopes.is_empty() { 0.0 } else { median(&mut slopes) - floor_bias(patches, f) / 2.0 }
}

/// Fits `table[i, j] ≈ rows[i] + columns[j]` to the low entries, and returns `[rows, columns]`. NaN entries are left
/// out, and a line that has no others gets NaN.
fn fit_rows_and_columns(table: &Array2<f32>, spread: f32) -> [Vec<f32>; 2] {
    let centres = |axis: usize, others: &[f32]| -> Vec<f32> {
        let centre = |line: ArrayView1<'_, f32>| {
            let mut residual: Vec<f32> =
                line.iter().zip(others).map(|(a, b)| a - b).filter(|x| !x.is_nan()).collect();
            if residual.is_empty() { f32::NAN } else { low_centre(&mut residual, spread) }
        };
        table.axis_iter(Axis(axis)).collect::<Vec<_>>().into_iter().in_parallel().map(centre)
    };
    let mut rows = vec![0.0; table.nrows()];
    let mut columns = Vec::new();
    for _ in 0..3 {
        columns = centres(1, &rows);
        rows = centres(0, &columns);
    }
    [rows, columns]
}

fn known(values: &[f32]) -> Vec<f32> {
    values.iter().copied().filter(|value| !value.is_nan()).collect()
}

/// Shrinks `terms` towards their median, as far as a standard `error` explains their deviations. Each deviation `d` is
/// multiplied by `max(0, 1 − error² / (d² / 4 + 3 · variance / 4))`. Unknown terms become the median.
fn shrink_to_median(terms: &mut [f32], error: f32) {
    let mut values = known(terms);
    let centre = median(&mut values);
    values.iter_mut().for_each(|value| *value = (*value - centre).abs());
    // The median deviation of a normal distribution is two thirds of the standard one.
    let variance = (1.5 * median(&mut values)).powi(2);
    for term in terms {
        let own = if term.is_nan() { 0.0 } else { *term - centre };
        let evidence = 0.25 * own * own + 0.75 * variance + 1e-9;
        *term = centre + own * (1.0 - error * error / evidence).max(0.0);
    }
}

/// Gives each unknown term the nearest known one before it, or else after it.
fn fill_unknown(terms: &mut [f32]) {
    let mut last = terms.iter().copied().find(|term| !term.is_nan()).unwrap_or(0.0);
    for term in terms {
        last = if term.is_nan() { last } else { *term };
        *term = last;
    }
}

/// Returns the part of the patches' `levels` that is trusted: a term for each place, one for each time, and a smoothed
/// residual for each patch. `noise_fractions` has the noise's fraction of each patch's power.
fn trusted_levels(levels: &Array3<f32>, noise_fractions: &Array3<f32>, spread: f32) -> Array3<f32> {
    let (nx, ny, nt) = levels.dim();
    let table = levels.to_shape([nx * ny, nt]).expect("the same length").into_owned();
    let [mut places, mut times] = fit_rows_and_columns(&table, spread);
    let by_place = noise_fractions.to_shape([nx * ny, nt]).expect("the same length");
    for (terms, axis) in [(&mut places, Axis(0)), (&mut times, Axis(1))] {
        let typical = quantile(&mut known(terms), 0.3);
        let raised = terms.iter_mut().zip(by_place.axis_iter(axis)).filter(|(term, _)| **term > typical);
        for (term, fractions) in raised {
            *term = typical + (*term - typical) * ramp(median(&mut known(&fractions.to_vec())), SHARED_RISE);
        }
    }
    fill_unknown(&mut times);
    // Neighbouring patches overlap, and it takes about two standard errors to show a change.
    const VARIANCE_FACTOR: f32 = 8.0;
    let error = |count: usize| spread * (VARIANCE_FACTOR / count as f32).sqrt();
    shrink_to_median(&mut times, error(nx * ny));
    shrink_to_median(&mut places, error(nt));

    let sums = Array3::from_shape_fn(levels.dim(), |(x, y, t)| places[x * ny + y] + times[t]);
    let mut residual = levels - &sums;
    residual.zip_mut_with(noise_fractions, |residual, &fraction| {
        *residual = if residual.is_nan() {
            0.0
        } else {
            residual.min(0.0) + residual.clamp(0.0, MAX_LOCAL_RISE) * ramp(fraction, LOCAL_RISE)
        };
    });
    for axis in [Axis(0), Axis(1)] {
        for mut line in residual.lanes_mut(axis) {
            let own = line.to_vec();
            for n in 0..own.len() {
                line[n] = 0.5 * own[n] + 0.25 * (own[n.saturating_sub(1)] + own[(n + 1).min(own.len() - 1)]);
            }
        }
    }
    // A residual within two standard errors is random scatter, so that much is taken off each.
    let dead_zone = 2.0 * spread;
    sums + residual.map(|residual| residual - residual.clamp(-dead_zone, dead_zone))
}

impl Noise {
    /// Fits the noise to the `floors` of the `patches` that are `usable`.
    pub fn new(patches: &Patches, floors: &[Floors], usable: &Array3<bool>) -> Self {
        let total = |floors: &Floors| floors.mean.iter().sum::<f32>();
        let min_floor = (MIN_FLOOR * floors.iter().map(total).fold(0.0, f32::max)).max(f32::MIN_POSITIVE);
        let is_usable = usable.as_slice().expect("an array in C order");
        let table = Array2::from_shape_fn([floors.len(), FREQUENCIES], |(n, f)| {
            if is_usable[n] {
                floors[n].floor[f].max(min_floor).ln() + floor_bias(patches, f)
            } else {
                f32::NAN
            }
        });
        let spread = floor_spread(patches);
        let [levels, mut spectrum] = fit_rows_and_columns(&table, spread / 2.0);
        if patches.traces() < MIN_WAVENUMBERS {
            let white = low_centre(&mut spectrum.clone(), spread / 2.0);
            spectrum.iter_mut().for_each(|term| *term = term.min(white));
        }
        let power: f32 = spectrum.iter().map(|term| term.exp()).sum();
        let fractions =
            levels.iter().zip(floors).map(|(level, floors)| level.exp() * power / total(floors)).collect();
        let [levels, fractions] = [levels, fractions]
            .map(|values| Array3::from_shape_vec(patches.counts, values).expect("one for each patch"));
        let levels = trusted_levels(&levels, &fractions, spread / 2.0);
        let typical = median(&mut flat(&levels).to_vec());
        let spectrum: [f32; FREQUENCIES] = from_fn(|f| (spectrum[f] + typical).exp());

        let used: Vec<&Floors> =
            floors.iter().zip(is_usable).filter(|(_, usable)| **usable).map(|(floors, _)| floors).collect();
        let slopes: [f32; FREQUENCIES] = from_fn(|f| slope(patches, &used, f));
        // With few wavenumbers, random scatter alone shows a slope, which is subtracted.
        let significant = |slope: f32| (slope - 2.0 * spread * spread).clamp(0.0, MAX_SLOPE);
        let shrinkage_spectrum =
            from_fn(|f| SPARSE_MARGIN * spectrum[f] * (-SLOPE_POWER * significant(slopes[f])).exp());
        // Signal is taken to fill the steepest quarter of the band or more.
        let density = ramp(quantile(&mut slopes.clone(), 0.8), SPARSE_TO_DENSE);
        Self { spectrum, shrinkage_spectrum, density, patches: *patches, levels: levels - typical }
    }

    /// Returns whether the level changes so fast in time that the floors of single patches blur it.
    pub fn is_steep(&self) -> bool {
        // The amplitude changes by 40% from one patch to the next.
        const MIN_STEEP_CHANGE: f32 = 0.7;
        let typical =
            |levels: ArrayView2<'_, f32>| quantile(&mut levels.iter().copied().collect::<Vec<_>>(), 0.3);
        let in_time: Vec<f32> = self.levels.axis_iter(Axis(2)).map(typical).collect();
        in_time.windows(2).any(|pair| (pair[1] - pair[0]).abs() > MIN_STEEP_CHANGE)
    }

    /// Returns for each sample along axis `c` where it lies between the centres of two patches.
    fn between(&self, c: usize) -> Vec<Between<f32>> {
        let patches = &self.patches;
        let last = patches.counts[c] - 1;
        let centre = |n: usize| patches.start(c, n) as f32 + (patches.sides[c] - 1) as f32 / 2.0;
        let place = |at: usize| {
            let before =
                ((at as f32 - centre(0)).max(0.0) as usize / patches.step(c)).min(last.saturating_sub(1));
            let after = last.min(before + 1);
            let distance = centre(after) - centre(before);
            let fraction = (at as f32 - centre(before)) / distance.max(1.0);
            // In time the level is extrapolated to the ends, unless its two patches are too close to give a slope.
            let beyond = f32::from(c == 2 && 2.0 * distance > patches.step(c) as f32);
            Between { before, after, fraction: fraction.clamp(-beyond, 1.0 + beyond) }
        };
        (0..patches.shape[c]).map(place).collect()
    }

    /// Multiplies `amplitudes` by the noise's relative amplitude, which is interpolated between the patches.
    pub fn scale(&self, amplitudes: &mut Array3<f32>) {
        let [xs, ys, times] = [0, 1, 2].map(|c| self.between(c));
        flat_mut(amplitudes).chunks_mut(times.len()).enumerate().in_parallel().for_each(|(n, trace)| {
            // The logarithm of an amplitude is half that of a power.
            let in_time =
                |t| 0.5 * xs[n / ys.len()].mix(|x| ys[n % ys.len()].mix(|y| self.levels[[x, y, t]]));
            let column: Vec<f32> = (0..self.patches.counts[2]).map(in_time).collect();
            for (amplitude, time) in trace.iter_mut().zip(&times) {
                *amplitude *= time.mix(|t| column[t]).exp();
            }
        });
    }
}
