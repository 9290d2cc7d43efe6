//! Finds the quantiser's step, with a cheap model of rate and distortion and then a search on the real ones.

use crate::Result;
use crate::wire::wire_struct;
use ndarray::ArrayView3;

/// A magnitude's bin is its `f32` exponent and top mantissa bits, which shifting by `BIN_SHIFT` leaves.
const BINS_PER_OCTAVE: i32 = 4;
const BIN_SHIFT: u32 = 23 - BINS_PER_OCTAVE.ilog2();
/// A histogram covers 26 octaves below its largest coefficient.
const BINS: usize = 26 * BINS_PER_OCTAVE as usize;
/// Coefficients below this many steps become zero.
const DEAD_ZONE: f64 = 0.62;

/// A histogram of the magnitudes of coefficients, in logarithmic bins.
#[derive(Clone, Default)]
pub(crate) struct Magnitudes {
    /// The highest bin that is occupied. `counts` starts with it, and goes down.
    top: i32,
    counts: Vec<f32>,
}
wire_struct!(Magnitudes { top, counts });

impl Magnitudes {
    pub fn of(values: ArrayView3<'_, f32>) -> Self {
        // Neighbours often share a bin; separate counters keep them from waiting on each other.
        let mut lanes = vec![[0u32; 4]; 1 << (31 - BIN_SHIFT)];
        for row in values.rows() {
            for (n, value) in row.as_slice().unwrap_or_default().iter().enumerate() {
                lanes[(value.to_bits() << 1 >> (BIN_SHIFT + 1)) as usize][n % 4] += 1;
            }
        }
        let top = lanes.iter().rposition(|lanes| *lanes != [0; 4]).unwrap_or(0);
        let counts = lanes[1..=top].iter().rev().take(BINS).map(|lanes| lanes.iter().sum::<u32>() as f32);
        Self { top: top as i32, counts: counts.collect() }
    }

    /// Returns the histogram of `count_factor` times as many coefficients, each multiplied by `2^exponent`.
    pub fn scaled(self, count_factor: f32, exponent: i32) -> Self {
        Self {
            top: self.top + BINS_PER_OCTAVE * exponent,
            counts: self.counts.iter().map(|count| count_factor * count).collect(),
        }
    }

    pub fn sum<'a>(parts: impl IntoIterator<Item = &'a Self, IntoIter: Clone>) -> Self {
        let parts = parts.into_iter().filter(|part| !part.counts.is_empty());
        let Some(top) = parts.clone().map(|part| part.top).max() else { return Self::default() };
        let mut counts = vec![0.0; BINS];
        for part in parts {
            counts
                .iter_mut()
                .skip((top - part.top) as usize)
                .zip(&part.counts)
                .for_each(|(sum, count)| *sum += count);
        }
        Self { top, counts }
    }

    /// Returns the magnitude at the middle of the highest bin.
    pub fn peak(&self) -> f64 {
        // The bins of an octave are equally wide, so on average they lie this much above logarithmic spacing.
        const BIAS: f64 = 1.04;
        BIAS * ((f64::from(self.top) + 0.5) / f64::from(BINS_PER_OCTAVE) - 127.0).exp2()
    }

    /// Returns the step below which levels would overflow.
    pub fn finest_step(&self) -> f64 {
        self.peak().max(1e-9) * 2f64.powi(-29)
    }

    /// Estimates the bytes or the squared error at `step`. A coded coefficient of `m` steps costs
    /// `2.8 + log₂ m + 1.8/m` bits, and has an error of 1/12 squared steps. One in the dead zone has an error of `m²`.
    fn cost(&self, metric: Metric, step: f64) -> f64 {
        let mut bits = 0.0;
        let mut error = 0.0;
        let mut size = self.peak() / step;
        let mut octaves = size.log2();
        let per_octave = f64::from(BINS_PER_OCTAVE);
        let ratio = (-1.0 / per_octave).exp2();
        for &count in &self.counts {
            // The fraction of the bin that is coded changes smoothly with the step.
            let coded = (0.5 + per_octave * (octaves - DEAD_ZONE.log2())).clamp(0.0, 1.0);
            bits += f64::from(count) * coded * (2.8 + octaves + 1.8 / size);
            error += f64::from(count) * (coded / 12.0 + (1.0 - coded) * size * size);
            size *= ratio;
            octaves -= 1.0 / per_octave;
        }
        if metric == Metric::Bytes { bits / 8.0 } else { error * step * step }
    }
}

/// The step that a layer was coded at, and `d ln(metric)/d ln(step)` there. The slope is 0 if there is no layer.
#[derive(Clone, Copy, Default)]
pub(crate) struct OperatingPoint {
    pub log_step: f64,
    pub slope: f64,
}
wire_struct!(OperatingPoint { log_step, slope });

/// What a target limits: the bytes or the squared error, both of which add up over segments.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Metric {
    Bytes,
    Error,
}

impl Metric {
    /// Estimates the metric for coefficients of these `magnitudes` at `step`.
    pub fn of(self, magnitudes: &Magnitudes, step: f64) -> f64 {
        magnitudes.cost(self, step)
    }

    /// Estimates the metric's slope at `step`, by a central difference.
    pub fn operating_point(self, magnitudes: &Magnitudes, step: f64) -> OperatingPoint {
        // This is wide enough to span several bins.
        const RATIO: f64 = 1.5;
        let slope =
            (self.of(magnitudes, step * RATIO) / self.of(magnitudes, step / RATIO)).ln() / (2.0 * RATIO.ln());
        OperatingPoint { log_step: step.ln(), slope: if slope.is_finite() { slope } else { 0.0 } }
    }

    /// Returns the step at which the estimate is `total`, by bisection.
    pub fn step_for(self, magnitudes: &Magnitudes, total: f64) -> f64 {
        let top = magnitudes.peak();
        // At the coarse end, all coefficients lie in the dead zone.
        let mut fine = top * 1e-9;
        let mut coarse = top * 1.7;
        for _ in 0..24 {
            let step = (fine * coarse).sqrt();
            let is_over = self.of(magnitudes, step) > total;
            *if is_over == (self == Self::Bytes) { &mut fine } else { &mut coarse } = step;
        }
        fine
    }
}

/// A search for the step at which a metric is just within its limit.
pub(crate) struct Search {
    pub limit: f64,
    /// The search stops once `ln(limit/value)` lies between 0 and this.
    pub tolerance: f64,
    /// An estimate of `d ln(metric)/d ln(step)`.
    pub slope: f64,
    pub steps: std::ops::RangeInclusive<f64>,
    pub max_trials: usize,
}

/// One trial of a [`Search`].
#[derive(Clone, Copy)]
struct Probe {
    log_step: f64,
    /// This is `ln(value/limit)`.
    excess: f64,
}

impl Search {
    pub fn accepts(&self, value: f64) -> bool {
        (-self.tolerance..=0.0).contains(&(value / self.limit).ln())
    }

    /// Returns the step and the result of the trial that came nearest to the limit without passing it.
    /// `trial` returns the metric's value at a step, and a result. This is the secant method on logarithms.
    pub fn run<T>(
        &self,
        start: f64,
        mut trial: impl FnMut(f64) -> Result<(f64, T)>,
    ) -> Result<Option<(f64, T)>> {
        // These bound a trial's excess, the change of the log step, and the secant's slope over the estimated one.
        const MAX_EXCESS: f64 = 30.0;
        const MAX_MOVE: f64 = 2.5;
        const MIN_SLOPE_RATIO: f64 = 0.05;
        const MAX_SLOPE_RATIO: f64 = 8.0;
        let in_range = |log_step: f64| log_step.clamp(self.steps.start().ln(), self.steps.end().ln());
        let aim = -self.tolerance / 2.0;
        let mut log_step = in_range(start.ln());
        let mut slope = self.slope;
        let mut best = None;
        let mut best_excess = None;
        let [mut previous, mut over, mut under] = [None::<Probe>; 3];
        for _ in 0..self.max_trials {
            let (value, result) = trial(log_step.exp())?;
            let excess = (value / self.limit).ln().clamp(-MAX_EXCESS, MAX_EXCESS);
            if value <= self.limit && best_excess.is_none_or(|best| excess >= best) {
                best = Some((log_step.exp(), result));
                best_excess = Some(excess);
            }
            let probe = Probe { log_step, excess };
            *if value <= self.limit { &mut under } else { &mut over } = Some(probe);
            if let Some(previous) = previous.replace(probe) {
                let secant = (excess - previous.excess) / (log_step - previous.log_step);
                slope = self.slope * (secant / self.slope).clamp(MIN_SLOPE_RATIO, MAX_SLOPE_RATIO);
            }
            let mut next = in_range(log_step + ((aim - excess) / slope).clamp(-MAX_MOVE, MAX_MOVE));
            // Once the limit is bracketed, bisect unless the secant lands well inside the bracket.
            if let (Some(over), Some(under)) = (over, under)
                && !(0.02..=0.98).contains(&((next - over.log_step) / (under.log_step - over.log_step)))
            {
                next = (over.log_step + under.log_step) / 2.0;
            }
            if self.accepts(value) || (next - log_step).abs() < 1e-6 || next.is_nan() {
                break;
            }
            log_step = next;
        }
        Ok(best)
    }
}
