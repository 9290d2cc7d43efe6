//! What the layers of a segment have to hold: its samples less a constant, in a unit near their peak.

use super::gains::Gains;
use super::lapped::Lapped;
use crate::Result;
use crate::array::live::{LiveSums, live_sums, settle_all, unmark};
use crate::array::{copy_of, flat, flat_mut, magnitude, unit};
use crate::runtime::Monitor;
use ndarray::Array3;
use rayon::prelude::*;

/// Samples in one task: enough to pay for handing it to a thread.
const TASK: usize = 1 << 16;
/// A smaller share of marked samples makes too few edges to be worth smoothing.
const WORTH_FILLING: f64 = 0.001;

pub(crate) struct Normalised {
    pub values: Array3<f32>,
    /// For each sample, whether the layers may hold anything there. It is empty if that gains nothing.
    pub free: Vec<bool>,
    pub offset: f32,
    /// The unit, as a power of two.
    pub exponent: i32,
    /// The bytes of the gains that it has been divided by, if it has.
    pub gains: Option<Vec<u8>>,
}

impl Normalised {
    /// Of a marked `cube`, which may have dead traces.
    pub fn new(cube: &Array3<f32>, has_dead_traces: bool) -> Self {
        let nt = cube.dim().2;
        let mut values = copy_of(cube);
        settle_all(flat_mut(&mut values), nt);
        let LiveSums { count, sum, energy, peak } = live_sums(flat(&values));
        let marks = values.len() as f64 - count;
        let mut free = Vec::new();
        if marks > WORTH_FILLING * values.len() as f64 || marks > 0.0 && has_dead_traces {
            free.par_extend(flat(&values).par_iter().map(|sample| sample.is_nan()));
        }
        let mean = sum / count.max(1.0);
        // A small mean costs the layers nothing, and taking it out would fill silent stretches.
        let offset = if 16.0 * mean * mean * count > energy { mean as f32 } else { 0.0 };
        let unit = unit(peak);
        flat_mut(&mut values).par_chunks_mut(TASK).for_each(|samples| {
            for sample in samples.iter_mut() {
                *sample = ((f64::from(*sample) - f64::from(offset)) * unit.recip()) as f32;
            }
            unmark(samples, 0.0);
        });
        Self { values, free, offset, exponent: unit.log2().round() as i32, gains: None }
    }

    pub fn unit(&self) -> f64 {
        f64::from(self.exponent).exp2()
    }

    /// Divides it by its local amplitude, if that can be told in at most `most` bytes.
    pub fn balance(&mut self, most: usize) {
        let (_, ny, nt) = self.values.dim();
        for (sample, _) in flat_mut(&mut self.values).iter_mut().zip(&self.free).filter(|(_, free)| **free) {
            *sample = f32::NAN;
        }
        let found = Gains::of(&self.values, most);
        flat_mut(&mut self.values).par_chunks_mut(nt).enumerate().with_min_len(TASK / nt + 1).for_each(
            |(n, trace)| {
                unmark(trace, 0.0);
                if let Some((gains, _)) = &found {
                    gains.apply([n / ny, n % ny], &(0..nt), -1.0, trace);
                }
            },
        );
        self.gains = found.map(|found| found.1);
    }

    /// Dead traces, mutes and nulls are put in after decoding, so the layers may hold there whatever is
    /// cheapest to code. Zeros would make sharp edges; thresholding with a falling level finds better.
    pub fn fill_free_samples(
        &mut self,
        lapped: &Lapped,
        step: f64,
        rounds: u32,
        monitor: &Monitor,
    ) -> Result<()> {
        let mut smooth = copy_of(&self.values);
        let mut first = None;
        for round in 0..rounds {
            monitor.report(f64::from(round) / f64::from(rounds))?;
            lapped.forward(&mut smooth);
            let first = *first.get_or_insert_with(|| (0.2 * f64::from(magnitude(flat(&smooth)))).max(step));
            let level = (first * (0.3 * step / first).powf(f64::from(round + 1) / f64::from(rounds))) as f32;
            flat_mut(&mut smooth).par_chunks_mut(TASK).for_each(|values| {
                values.iter_mut().for_each(|value| *value = if value.abs() > level { *value } else { 0.0 });
            });
            lapped.invert(&mut smooth);
            let pieces = flat_mut(&mut self.values)
                .par_chunks_mut(TASK)
                .zip(flat_mut(&mut smooth).par_chunks_mut(TASK));
            pieces.zip(self.free.par_chunks(TASK)).for_each(|((samples, smooth), free)| {
                for ((sample, smooth), &free) in samples.iter_mut().zip(smooth).zip(free) {
                    // Overshooting makes the few rounds go further.
                    *sample += if free { 1.5 * (*smooth - *sample) } else { 0.0 };
                    *smooth = *sample;
                }
            });
        }
        Ok(())
    }
}
