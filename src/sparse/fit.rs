//! The sparse fit: the best few coefficients, which are not the largest of the forward transform.

use super::best_boxes;
use super::histogram::{Histogram, histograms_of};
use crate::backend::{BINS, Engine, Shrink, Update, with_engine};
use crate::error::require;
use crate::runtime::Monitor;
use crate::transform::coefficients::keep_largest;
use crate::{Complex32, Plan, Result, SparseCoefficients};
use ndarray::ArrayView3;

/// The frame is nearly tight, and with this momentum steps up to 1.41 are stable.
const STEP: f32 = 1.3;
/// The fraction of its last change by which a coefficient is extrapolated.
const MOMENTUM: f32 = 0.7;
/// The fraction of the final count that the number of kept coefficients grows from.
const FIRST_FRACTION: f64 = 0.03;
/// A fit normally works on boxes that hold at most this fraction of the transform's coefficients.
const MAX_WORKING_FRACTION: f64 = 0.3;
/// The fraction of the energy above the threshold that may be left in boxes that are passed over.
const NEGLIGIBLE_ENERGY: f64 = 1e-3;
/// A fit chooses among this many times the coefficients that it keeps. It uses more boxes than thresholding does.
const CANDIDATES_PER_KEPT: f64 = 8.0;
/// A transform of no more coefficients than this is worked on whole.
const SMALL_TRANSFORM: f64 = (1 << 22) as f64;

/// Returns the samples of a cube once it is padded for its packets' tails and the kernel, which is what a job's memory
/// follows. The padding makes a thin cube cost more for each sample.
fn footprint(shape: [usize; 3]) -> u64 {
    crate::array::cells(std::array::from_fn(
        |c| if shape[c] > [4, 4, 1][c] { shape[c] + 12 } else { shape[c] },
    ))
}

/// Returns the bytes that it takes to fit and encode `fraction` coefficients a sample, for a cube of `shape`.
pub(crate) fn fit_memory(shape: [usize; 3], fraction: f64) -> u64 {
    const COEFFICIENTS_PER_SAMPLE: f64 = 10.0;
    const BYTES_PER_SAMPLE: f64 = 70.0;
    const BYTES_PER_COEFFICIENT: f64 = 28.0;
    let samples = footprint(shape) as f64;
    let coefficients = (COEFFICIENTS_PER_SAMPLE * samples)
        .min(SMALL_TRANSFORM)
        .max(COEFFICIENTS_PER_SAMPLE * MAX_WORKING_FRACTION * samples)
        .max(CANDIDATES_PER_KEPT * fraction * samples);
    (BYTES_PER_SAMPLE * samples + BYTES_PER_COEFFICIENT * coefficients) as u64
}

/// The result of [`fit`].
pub(crate) struct Fit<E> {
    /// The boxes that were worked on.
    pub engine: E,
    /// Their indices among all boxes.
    pub boxes: Vec<usize>,
    /// Their coefficients, zeros included.
    pub values: Vec<Complex32>,
}

/// Returns the fraction of the final count that a round keeps. It grows geometrically over the first 80% of the
/// rounds, so that the strongest events are fitted first, and weaker packets are not spent on their tails. A fit of
/// fewer than 24 rounds starts higher. The last round keeps 2% too many, as the histograms count only roughly.
fn kept_fraction(round: usize, rounds: usize) -> f64 {
    if round + 1 == rounds {
        return 1.02;
    }
    let growth = ((round + 1) as f64 / (0.8 * rounds as f64)).min(1.0);
    FIRST_FRACTION.powf((1.0 - growth) * (rounds as f64 / 24.0).min(1.0))
}

/// Fits `count` coefficients to `cube`, by iterative hard thresholding with momentum.
pub(crate) fn fit<E: Engine>(
    all: &E,
    cube: &E::Array,
    count: usize,
    rounds: usize,
    monitor: &Monitor,
) -> Result<Fit<E>> {
    let (engine, boxes) = boxes_that_matter(all, cube, count, &monitor.step(0, rounds + 1))?;
    all.release();
    let zeros = || {
        let batches = engine.batches().iter();
        batches.map(|batch| engine.zeros(2 * batch.coefficients.len())).collect::<Result<Vec<_>>>()
    };
    let mut extrapolated = zeros()?;
    let mut kept = zeros()?;
    let mut thresholds = engine.zeros(boxes.len())?;
    let mut residual = engine.scaled(1.0, cube)?;
    let mut gradient = engine.batch_array()?;
    for round in 0..rounds {
        let monitor = monitor.step(round + 1, rounds + 1);
        let spectrum = engine.spectrum(&residual)?;
        let mut tally = engine.zeros(boxes.len() * BINS)?;
        let step = if round == 0 { 1.0 } else { STEP };
        engine.each_batch(&monitor.step(0, 2), |batch| {
            engine.analyse(&spectrum, batch, &mut gradient)?;
            let values = &mut extrapolated[batch.index];
            engine.update(Update::Combine(step, 1.0), 2 * batch.coefficients.len(), &gradient, values)?;
            engine.tally(batch, values, None, &mut tally)
        })?;
        drop(spectrum);

        let fraction = kept_fraction(round, rounds);
        engine.select(&tally, (fraction * count as f64).ceil() as usize, &mut thresholds)?;
        let advance = Shrink::Advance { momentum: if round == 0 { 0.0 } else { MOMENTUM } };
        for batch in engine.batches() {
            let values = &mut extrapolated[batch.index];
            engine.shrink(advance, batch, &thresholds, values, &mut kept[batch.index])?;
        }
        if round + 1 < rounds {
            let mut sum = engine.empty_sum()?;
            engine.each_batch(&monitor.step(1, 2), |batch| {
                engine.synthesise(&extrapolated[batch.index], batch, &mut sum)
            })?;
            residual = engine.cube(sum)?;
            engine.combine(1.0, cube, -1.0, &mut residual)?;
        }
    }
    drop((extrapolated, residual, gradient));
    let mut values = vec![Complex32::ZERO; engine.layout().len()];
    for (batch, array) in engine.batches().iter().zip(kept) {
        engine.download(&array, bytemuck::cast_slice_mut(&mut values[batch.coefficients.clone()]))?;
    }
    keep_largest(&mut values, count);
    Ok(Fit { engine, boxes, values })
}

/// Returns an engine for the boxes that a fit of `count` coefficients is likely to use, and their indices.
fn boxes_that_matter<E: Engine>(
    all: &E,
    cube: &E::Array,
    count: usize,
    monitor: &Monitor,
) -> Result<(E, Vec<usize>)> {
    let histograms = histograms_of(all, cube, None, monitor)?;
    let threshold = Histogram::merged(&histograms).power_exceeded_by(CANDIDATES_PER_KEPT * count as f64);
    let mut scores: Vec<f64> = histograms.iter().map(|histogram| histogram.excess(threshold)).collect();
    let energy = |n: usize, scores: &[f64]| scores[n] * histograms[n].count();
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| scores[a].total_cmp(&scores[b]));
    let mut allowance =
        NEGLIGIBLE_ENERGY * (threshold * count as f64).min(order.iter().map(|&n| energy(n, &scores)).sum());
    for n in order {
        allowance -= energy(n, &scores);
        if allowance < 0.0 {
            break;
        }
        scores[n] = 0.0;
    }
    // A small transform can be held whole, and a large count needs more boxes.
    let len = all.layout().len() as f64;
    let max_fraction =
        MAX_WORKING_FRACTION.max(SMALL_TRANSFORM / len).max(CANDIDATES_PER_KEPT * count as f64 / len);
    best_boxes(all, &scores, max_fraction)
}

impl Plan {
    /// Finds at most `count` coefficients whose packets sum most nearly to `cube`. Unlike the largest of
    /// [`Plan::forward`] they keep the amplitudes, and are typically 8 dB closer.
    ///
    /// Each of the `rounds` is a forward and an adjoint transform of the boxes that matter; 24 is
    /// a good number.
    ///
    /// ```
    /// use wavepackets::{Plan, ndarray::Array3};
    ///
    /// let cube = Array3::from_shape_fn([1, 60, 80], |(_, x, t)| (0.01 * (x * x) as f32 + t as f32).sin());
    /// let plan = Plan::new([1, 60, 80])?;
    /// let sparse = plan.fit(cube.view(), 200, 24)?;
    /// let error = plan.synthesise(&sparse)? - &cube;
    /// assert!(sparse.entries().len() <= 200 && error.pow2().sum() < 0.02 * cube.pow2().sum());
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn fit(&self, cube: ArrayView3<'_, f32>, count: usize, rounds: usize) -> Result<SparseCoefficients> {
        require(rounds > 0, "a fit needs at least one round")?;
        let samples = self.check_cube(cube)?;
        let monitor = &self.runtime.monitor;
        let (boxes, values) = with_engine!(&self.engine, engine => {
            let fitted = fit(engine, &engine.upload(&samples.normalised())?, count, rounds, monitor)?;
            Ok((fitted.boxes, fitted.values))
        })?;
        let places = boxes.iter().flat_map(|&n| self.boxes[n].range());
        let kept = places.zip(values).filter(|(_, value)| *value != Complex32::ZERO);
        let entries = kept.map(|(at, value)| (at, value * samples.unit() as f32)).collect();
        monitor.report(1.0)?;
        Ok(SparseCoefficients { boxes: self.boxes.clone(), entries })
    }
}
