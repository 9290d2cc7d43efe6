//! Finding the quantiser's step: a cheap model of rate and error, and a search on the real ones.

use crate::Result;
use crate::codec::bytes::{Reader, Writer};
use ndarray::ArrayView3;

/// Bins in an octave of magnitude, and the bits of an `f32` below those that tell its bin.
const FINENESS: i32 = 4;
const SHIFT: u32 = 23 - FINENESS.ilog2();
/// The bins below the largest coefficient that are told apart: 26 octaves.
const BINS: usize = 26 * FINENESS as usize;
/// Coefficients below this many steps become zero.
const DEAD_ZONE: f64 = 0.62;

/// How many coefficients have each magnitude.
#[derive(Clone, Default)]
pub(crate) struct Magnitudes {
    /// The bin of the largest, counted from that of zero. The counts fall from it.
    top: i32,
    counts: Vec<f32>,
}

impl Magnitudes {
    pub fn of(values: ArrayView3<'_, f32>) -> Self {
        // Neighbours often share a bin; separate counters keep them from waiting on each other.
        let mut lanes = vec![[0u32; 4]; 1 << (31 - SHIFT)];
        for row in values.rows() {
            for (n, value) in row.as_slice().unwrap_or_default().iter().enumerate() {
                lanes[(value.to_bits() << 1 >> (SHIFT + 1)) as usize][n % 4] += 1;
            }
        }
        let top = lanes.iter().rposition(|lanes| *lanes != [0; 4]).unwrap_or(0);
        let counts = lanes[1..=top].iter().rev().take(BINS).map(|lanes| lanes.iter().sum::<u32>() as f32);
        Self { top: top as i32, counts: counts.collect() }
    }

    /// Those of `times` as many coefficients, each multiplied by two to the power `exponent`.
    pub fn scaled(self, times: f32, exponent: i32) -> Self {
        Self {
            top: self.top + FINENESS * exponent,
            counts: self.counts.iter().map(|count| times * count).collect(),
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

    pub fn write(&self, writer: &mut Writer) {
        writer.signed(self.top.into()).number(self.counts.len());
        for &count in &self.counts {
            writer.float(count);
        }
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let top = reader.signed(1 << 12)? as i32;
        let counts =
            (0..reader.number(0..=BINS)?).map(|_| reader.float(0.0..=f32::MAX)).collect::<Result<_>>()?;
        Ok(Self { top, counts })
    }

    /// The middle of the highest bin.
    pub fn peak(&self) -> f64 {
        // The bins of an octave are equally wide, so on average they lie this much above even ratios.
        const BULGE: f64 = 1.04;
        BULGE * ((f64::from(self.top) + 0.5) / f64::from(FINENESS) - 127.0).exp2()
    }

    /// The step below which levels would overflow.
    pub fn finest_step(&self) -> f64 {
        self.peak().max(1e-9) * 2f64.powi(-29)
    }

    /// Roughly the bytes and the squared error at `step`.
    fn cost(&self, step: f64) -> (f64, f64) {
        let mut bits = 0.0;
        let mut error = 0.0;
        let mut size = self.peak() / step;
        let mut octaves = size.log2();
        let fineness = f64::from(FINENESS);
        let ratio = (-1.0 / fineness).exp2();
        for &count in &self.counts {
            // The share of the bin that is coded changes smoothly with the step.
            let coded = (0.5 + fineness * (octaves - DEAD_ZONE.log2())).clamp(0.0, 1.0);
            bits += f64::from(count) * coded * (2.8 + octaves + 1.8 / size);
            error += f64::from(count) * (coded / 12.0 + (1.0 - coded) * size * size);
            size *= ratio;
            octaves -= 1.0 / fineness;
        }
        (bits / 8.0, error * step * step)
    }
}

/// The step of a layer, and how a measure rises with it, both in logarithms. It does not, if there is no layer.
#[derive(Clone, Copy, Default)]
pub(crate) struct OperatingPoint {
    pub log_step: f64,
    pub rise: f64,
}

/// A sum over segments that a target bounds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Metric {
    Bytes,
    Error,
}

impl Metric {
    pub fn of(self, magnitudes: &Magnitudes, step: f64) -> f64 {
        let (bytes, error) = magnitudes.cost(step);
        if self == Self::Bytes { bytes } else { error }
    }

    /// How it changes with the step around `step`.
    pub fn slope(self, magnitudes: &Magnitudes, step: f64) -> OperatingPoint {
        // Wide enough to span several bins.
        const RATIO: f64 = 1.5;
        let rise =
            (self.of(magnitudes, step * RATIO) / self.of(magnitudes, step / RATIO)).ln() / (2.0 * RATIO.ln());
        OperatingPoint { log_step: step.ln(), rise: if rise.is_finite() { rise } else { 0.0 } }
    }

    /// The step at which the model gives `total`.
    pub fn step_for(self, magnitudes: &Magnitudes, total: f64) -> f64 {
        let top = magnitudes.peak();
        let mut fine = top * 1e-9;
        let mut coarse = top * 1.7;
        for _ in 0..24 {
            let step = (fine * coarse).sqrt();
            let over = self.of(magnitudes, step) > total;
            *if over == (self == Self::Bytes) { &mut fine } else { &mut coarse } = step;
        }
        fine
    }
}

/// A search for the step at which a measure is just within its limit.
pub(crate) struct Search {
    pub limit: f64,
    /// How far below the limit is near enough, as a natural logarithm.
    pub slack: f64,
    /// A guess at the measure's slope against the step, both in logarithms.
    pub slope: f64,
    pub steps: std::ops::RangeInclusive<f64>,
    pub trials: usize,
}

impl Search {
    pub fn accepts(&self, measure: f64) -> bool {
        (-self.slack..=0.0).contains(&(measure / self.limit).ln())
    }

    /// The step and result of the trial that came nearest to the limit without passing it.
    pub fn run<T>(
        &self,
        start: f64,
        mut trial: impl FnMut(f64) -> Result<(f64, T)>,
    ) -> Result<Option<(f64, T)>> {
        let ends = (self.steps.start().ln(), self.steps.end().ln());
        let aim = -self.slack / 2.0;
        let mut x = start.ln().clamp(ends.0, ends.1);
        let mut slope = self.slope;
        let mut best = None::<(f64, f64, T)>;
        let [mut last, mut over, mut under] = [None::<(f64, f64)>; 3];
        for _ in 0..self.trials {
            let (measure, result) = trial(x.exp())?;
            let y = (measure / self.limit).ln().clamp(-30.0, 30.0);
            if measure <= self.limit && best.as_ref().is_none_or(|best| y >= best.0) {
                best = Some((y, x.exp(), result));
            }
            *if measure <= self.limit { &mut under } else { &mut over } = Some((x, y));
            if let Some((x0, y0)) = last.replace((x, y)) {
                slope = self.slope * ((y - y0) / (x - x0) / self.slope).clamp(0.05, 8.0);
            }
            let mut next = (x + ((aim - y) / slope).clamp(-2.5, 2.5)).clamp(ends.0, ends.1);
            if let (Some((a, _)), Some((b, _))) = (over, under)
                && !(0.02..=0.98).contains(&((next - a) / (b - a)))
            {
                next = (a + b) / 2.0;
            }
            if self.accepts(measure) || (next - x).abs() < 1e-6 || next.is_nan() {
                break;
            }
            x = next;
        }
        Ok(best.map(|(_, step, result)| (step, result)))
    }
}
