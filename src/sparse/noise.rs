//! Estimates random noise: a level that changes from place to place, times one spectrum in time.
//!
//! Events fill few wavenumbers of a patch, and noise fills all, so each patch has a floor at each
//! frequency. Rough signal raises floors and nothing lowers them, so every fit here follows the low
//! ones. All fits are to logarithms of power.

use super::patch_sides;
use crate::array::statistics::{low_centre, median, quantile, ramp};
use crate::array::{flat, flat_mut, unravel};
use crate::backend::patches::{FREQUENCIES, Floors, Patches};
use ndarray::{Array2, Array3, ArrayView1, ArrayView2, Axis, s};
use rayon::prelude::*;
use std::array::from_fn;

/// A floor this far below the loudest patch is the rounding of `f32`.
const DEEPEST: f32 = 1e-14;
/// Fewer wavenumbers than this show no floor, and the noise is taken to be white.
const FEWEST_WAVENUMBERS: usize = 8;
/// The noise's shares of the power between which a rise of the level comes to be believed. Where the
/// signal is far stronger, its own roughness explains a higher floor. A rise in one patch needs
/// better grounds than one that all traces share, or all times.
const SHARED_RISE: [f32; 2] = [0.024, 0.08];
const LOCAL_RISE: [f32; 2] = [0.1, 0.4];
/// The level rises at most twelvefold in one place. More than that is the cone around a source.
const HIGHEST_RISE: f32 = 2.5;
/// Shrinkage does best on sparse signal when the noise is taken to be this much stronger than found.
const MARGIN: f32 = 1.25;
/// Where signal fills most wavenumbers, part of the floor is signal too. The spectrum then has a slope
/// above its floor, and the noise is lowered by this power of the slope, up to the steepest.
const SLOPE_POWER: f32 = 6.0;
const STEEPEST_SLOPE: f32 = 0.1;
/// The slopes of sparse signal, such as modelled shots, and of dense signal, such as a stack.
const SPARSE_TO_DENSE: [f32; 2] = [0.025, 0.06];

pub(super) struct Noise {
    /// The mean power of a coefficient at each frequency, where the level is 1.
    pub spectrum: [f32; FREQUENCIES],
    /// The same, as shrinkage should take it.
    pub working: [f32; FREQUENCIES],
    /// From 0 where signal fills few coefficients, to 1 where it fills many.
    pub density: f32,
    patches: Patches,
    /// The logarithm of each patch's level of power.
    levels: Array3<f32>,
}

/// The patches in which floors are found, for a cube of a working `shape`. None is wider than the cube.
pub(super) fn probing(shape: [usize; 3]) -> Patches {
    let sides = patch_sides(shape);
    let fitting = |c: usize| if shape[c] < 4 { 1 } else { sides[c].min(1 << shape[c].ilog2()) };
    Patches::within(shape, [fitting(0), fitting(1)])
}

/// For each of `patches`, whether it has enough live samples to count. `cube` is marked.
pub(super) fn usable(patches: &Patches, cube: &Array3<f32>) -> Array3<bool> {
    // Every fourth sample in time tells enough of a mute.
    const STEP: usize = 4;
    let share = |number: usize| {
        let index = unravel(number, patches.counts);
        let range = |c: usize| {
            let start = patches.start(c, index[c]) as usize;
            start..(start + patches.sides[c]).min(patches.shape[c])
        };
        let samples = cube.slice(s![range(0), range(1), range(2); STEP]);
        samples.iter().filter(|sample| !sample.is_nan()).count() as f32 / samples.len() as f32
    };
    let shares: Vec<f32> = (0..patches.len()).into_par_iter().map(share).collect();
    let enough = 0.75 * shares.iter().copied().fold(0.0, f32::max);
    Array3::from_shape_fn(patches.counts, |(x, y, t)| {
        shares[(x * patches.counts[1] + y) * patches.counts[2] + t] >= enough
    })
}

/// How far the median floor of Gaussian noise lies below its power at frequency `f`, and how much
/// floors scatter. Both are fitted to simulations. The outermost frequencies are smoothed less.
fn floor_of_noise(patches: &Patches, f: usize) -> (f32, f32) {
    let count = patches.traces() as f32;
    let bias = match patches.sides {
        [1, 1, _] => 0.19,
        [1, _, _] | [_, 1, _] => 0.45 * (1.0 - 2.4 / count),
        _ => 0.22 * (1.0 - 6.0 / count),
    };
    (if f == 0 || f == FREQUENCIES - 1 { 1.45 * bias } else { bias }, 1.1 / (count + 2.0).sqrt())
}

/// The logarithm of how far the harmonic mean usually lies above the floor at frequency `f`, beyond what
/// noise alone gives. It is about the share of the wavenumbers that hold signal.
fn slope(patches: &Patches, floors: &[&Floors], f: usize) -> f32 {
    let mut slopes: Vec<f32> = floors
        .iter()
        .map(|floors| (floors.harmonic[f] / floors.floor[f]).ln())
        .filter(|slope| slope.is_finite())
        .collect();
    if slopes.is_empty() { 0.0 } else { median(&mut slopes) - floor_of_noise(patches, f).0 / 2.0 }
}

/// Terms for the rows and for the columns of `table` whose sums follow its low entries. NaN entries are
/// left out, and a line with no others gets NaN.
fn fit_sums(table: &Array2<f32>, spread: f32) -> [Vec<f32>; 2] {
    let centres = |axis: usize, others: &[f32]| -> Vec<f32> {
        let centre = |line: ArrayView1<'_, f32>| {
            let mut rest: Vec<f32> =
                line.iter().zip(others).map(|(a, b)| a - b).filter(|x| !x.is_nan()).collect();
            if rest.is_empty() { f32::NAN } else { low_centre(&mut rest, spread) }
        };
        table.axis_iter(Axis(axis)).collect::<Vec<_>>().into_par_iter().map(centre).collect()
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

/// Draws `terms` to their median as far as an `error` of this size explains them. Unknown ones become the median.
fn steady(terms: &mut [f32], error: f32) {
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
fn carry_on(terms: &mut [f32]) {
    let mut last = terms.iter().copied().find(|term| !term.is_nan()).unwrap_or(0.0);
    for term in terms {
        last = if term.is_nan() { last } else { *term };
        *term = last;
    }
}

/// The part of the patches' `levels` that is believed. `shares` has the noise's share of each patch's power.
fn believed(levels: &Array3<f32>, shares: &Array3<f32>, spread: f32) -> Array3<f32> {
    let (nx, ny, nt) = levels.dim();
    let table = levels.to_shape([nx * ny, nt]).expect("the same length").into_owned();
    let [mut places, mut times] = fit_sums(&table, spread);
    let by_place = shares.to_shape([nx * ny, nt]).expect("the same length");
    for (terms, axis) in [(&mut places, Axis(0)), (&mut times, Axis(1))] {
        let usual = quantile(&mut known(terms), 0.3);
        for (term, shares) in
            terms.iter_mut().zip(by_place.axis_iter(axis)).filter(|(term, _)| **term > usual)
        {
            *term = usual + (*term - usual) * ramp(median(&mut known(&shares.to_vec())), SHARED_RISE);
        }
    }
    carry_on(&mut times);
    // Neighbouring patches overlap, and it takes about two standard errors to show a change.
    const CAUTION: f32 = 8.0;
    let error = |count: usize| spread * (CAUTION / count as f32).sqrt();
    steady(&mut times, error(nx * ny));
    steady(&mut places, error(nt));

    let sums = Array3::from_shape_fn(levels.dim(), |(x, y, t)| places[x * ny + y] + times[t]);
    let mut rest = levels - &sums;
    rest.zip_mut_with(shares, |rest, &share| {
        *rest = if rest.is_nan() {
            0.0
        } else {
            rest.min(0.0) + rest.clamp(0.0, HIGHEST_RISE) * ramp(share, LOCAL_RISE)
        };
    });
    for axis in [Axis(0), Axis(1)] {
        for mut line in rest.lanes_mut(axis) {
            let own = line.to_vec();
            for n in 0..own.len() {
                line[n] = 0.5 * own[n] + 0.25 * (own[n.saturating_sub(1)] + own[(n + 1).min(own.len() - 1)]);
            }
        }
    }
    // Chance explains what is left within two standard errors.
    let dead = 2.0 * spread;
    sums + rest.map(|rest| rest - rest.clamp(-dead, dead))
}

impl Noise {
    /// From the `floors` of the `patches` that are `usable`.
    pub fn new(patches: &Patches, floors: &[Floors], usable: &Array3<bool>) -> Self {
        let total = |floors: &Floors| floors.mean.iter().sum::<f32>();
        let deepest = (DEEPEST * floors.iter().map(total).fold(0.0, f32::max)).max(f32::MIN_POSITIVE);
        let is_usable = usable.as_slice().expect("an array in C order");
        let table = Array2::from_shape_fn([floors.len(), FREQUENCIES], |(n, f)| {
            if is_usable[n] {
                floors[n].floor[f].max(deepest).ln() + floor_of_noise(patches, f).0
            } else {
                f32::NAN
            }
        });
        let spread = floor_of_noise(patches, 1).1;
        let [levels, mut spectrum] = fit_sums(&table, spread / 2.0);
        if patches.traces() < FEWEST_WAVENUMBERS {
            let white = low_centre(&mut spectrum.clone(), spread / 2.0);
            spectrum.iter_mut().for_each(|term| *term = term.min(white));
        }
        let power: f32 = spectrum.iter().map(|term| term.exp()).sum();
        let shares =
            levels.iter().zip(floors).map(|(level, floors)| level.exp() * power / total(floors)).collect();
        let [levels, shares] = [levels, shares]
            .map(|values| Array3::from_shape_vec(patches.counts, values).expect("one for each patch"));
        let levels = believed(&levels, &shares, spread / 2.0);
        let usual = median(&mut flat(&levels).to_vec());
        let spectrum: [f32; FREQUENCIES] = from_fn(|f| (spectrum[f] + usual).exp());

        let used: Vec<&Floors> =
            floors.iter().zip(is_usable).filter(|(_, usable)| **usable).map(|(floors, _)| floors).collect();
        let slopes: [f32; FREQUENCIES] = from_fn(|f| slope(patches, &used, f));
        // Few wavenumbers show a slope by chance.
        let sure = |slope: f32| (slope - 2.0 * spread * spread).clamp(0.0, STEEPEST_SLOPE);
        let working = from_fn(|f| MARGIN * spectrum[f] * (-SLOPE_POWER * sure(slopes[f])).exp());
        // Signal is taken to fill the steepest quarter of the band or more.
        let density = ramp(quantile(&mut slopes.clone(), 0.8), SPARSE_TO_DENSE);
        Self { spectrum, working, density, patches: *patches, levels: levels - usual }
    }

    /// Whether the level changes so fast in time that the floors of single patches blur it.
    pub fn is_steep(&self) -> bool {
        // The amplitude changes by 40% from one patch to the next.
        const STEEP: f32 = 0.7;
        let usual =
            |levels: ArrayView2<'_, f32>| quantile(&mut levels.iter().copied().collect::<Vec<_>>(), 0.3);
        let in_time: Vec<f32> = self.levels.axis_iter(Axis(2)).map(usual).collect();
        in_time.windows(2).any(|pair| (pair[1] - pair[0]).abs() > STEEP)
    }

    /// For each sample along axis `c`, the patch whose centre comes before it, and its way to the next.
    fn between(&self, c: usize) -> Vec<(usize, usize, f32)> {
        let patches = &self.patches;
        let last = patches.counts[c] - 1;
        let centre = |n: usize| patches.start(c, n) as f32 + (patches.sides[c] - 1) as f32 / 2.0;
        let place = |at: usize| {
            let before =
                ((at as f32 - centre(0)).max(0.0) as usize / patches.step(c)).min(last.saturating_sub(1));
            let after = last.min(before + 1);
            let distance = centre(after) - centre(before);
            let way = (at as f32 - centre(before)) / distance.max(1.0);
            // In time the slope goes on to the ends, unless its two patches lie too close to tell it.
            let beyond = f32::from(c == 2 && 2.0 * distance > patches.step(c) as f32);
            (before, after, way.clamp(-beyond, 1.0 + beyond))
        };
        (0..patches.shape[c]).map(place).collect()
    }

    /// Multiplies `amplitudes` by the noise's, which is 1 at the usual level.
    pub fn scale(&self, amplitudes: &mut Array3<f32>) {
        let [xs, ys, times] = [0, 1, 2].map(|c| self.between(c));
        let mix = |(a, b, way): (usize, usize, f32), at: &dyn Fn(usize) -> f32| at(a) + way * (at(b) - at(a));
        flat_mut(amplitudes).par_chunks_mut(times.len()).enumerate().for_each(|(n, trace)| {
            let in_time = |t: usize| {
                0.5 * mix(xs[n / ys.len()], &|x| mix(ys[n % ys.len()], &|y| self.levels[[x, y, t]]))
            };
            let column: Vec<f32> = (0..self.patches.counts[2]).map(in_time).collect();
            for (amplitude, &(a, b, way)) in trace.iter_mut().zip(&times) {
                *amplitude *= (column[a] + way * (column[b] - column[a])).exp();
            }
        });
    }
}
