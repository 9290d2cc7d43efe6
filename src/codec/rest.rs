//! What the layers of a segment have to hold: its samples less a constant, in a unit near their peak.

use super::lapped::Lapped;
use crate::Result;
use crate::array::live::{live_energy, live_peak, settle, unmark};
use crate::array::{copy_of, flat, flat_mut, magnitude, unit};
use crate::runtime::Monitor;
use fearless_simd::{Level, dispatch};
use ndarray::Array3;
use rayon::prelude::*;

/// Samples in one task: enough to pay for handing it to a thread.
const TASK: usize = 1 << 16;
/// A smaller share of marked samples makes too few edges to be worth smoothing.
const WORTH_FILLING: f64 = 0.001;

pub(super) struct Rest {
    pub values: Array3<f32>,
    /// For each sample, whether the layers may hold anything there. It is empty if that gains nothing.
    pub free: Vec<bool>,
    pub offset: f32,
    /// The unit, as a power of two.
    pub exponent: i32,
}

/// Of the samples that are not marked.
#[derive(Clone, Copy, Default)]
struct Sums {
    count: f64,
    sum: f64,
    energy: f64,
    peak: f32,
}

impl Sums {
    fn of(samples: &[f32]) -> Self {
        // Separate lanes let this vectorise.
        let mut lanes = [0.0; 8];
        let (pieces, rest) = samples.as_chunks::<8>();
        let live = |sample: f32| if sample.is_nan() { 0.0 } else { f64::from(sample) };
        dispatch!(Level::new(), _simd => for piece in pieces {
            lanes.iter_mut().zip(piece).for_each(|(sum, &sample)| *sum += live(sample));
        });
        Self {
            count: samples.iter().map(|sample| u32::from(!sample.is_nan())).sum::<u32>().into(),
            sum: lanes.into_iter().chain(rest.iter().map(|&sample| live(sample))).sum(),
            energy: live_energy(samples),
            peak: live_peak(samples),
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            sum: self.sum + other.sum,
            energy: self.energy + other.energy,
            peak: self.peak.max(other.peak),
        }
    }
}

impl Rest {
    /// Of a marked `cube`, which may have dead traces.
    pub fn new(cube: &Array3<f32>, has_dead_traces: bool) -> Self {
        let nt = cube.dim().2;
        let mut values = copy_of(cube);
        let settled = |traces: &mut [f32]| {
            traces.chunks_mut(nt).for_each(|trace| _ = settle(trace));
            Sums::of(traces)
        };
        let sums: Vec<Sums> =
            flat_mut(&mut values).par_chunks_mut(TASK.next_multiple_of(nt)).map(settled).collect();
        let Sums { count, sum, energy, peak } = sums.into_iter().fold(Sums::default(), Sums::and);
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
        Self { values, free, offset, exponent: unit.log2().round() as i32 }
    }

    pub fn unit(&self) -> f64 {
        f64::from(self.exponent).exp2()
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
