//! The samples that a segment's layers have to hold: less a constant, and in a unit near their peak.

use super::gains::Gains;
use super::lapped::Lapped;
use crate::Result;
use crate::array::gaps::bridge_traces;
use crate::array::live::{LiveSums, live_energy, live_sums, unmark, zero_all_quiet_marks};
use crate::array::signal::{Moments, add_constant};
use crate::array::{copy_of, flat, flat_mut, magnitude, unit};
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use ndarray::Array3;

/// A parallel task takes this many samples, which pays for handing it to a thread.
const TASK_SAMPLES: usize = 1 << 16;
/// A smaller fraction of marked samples makes too few edges to be worth smoothing.
const MIN_FREE_FRACTION: f64 = 0.001;
/// Free samples move this far towards their estimate. Overshooting makes the few rounds go further.
const RELAXATION: f32 = 1.5;
/// The threshold of filling ends at this many steps.
const LAST_THRESHOLD: f64 = 0.3;
/// Lone dead traces are bridged first, and their estimates then settle quickly. So the threshold starts at this fraction
/// of the peak coefficient and falls by this factor in each round, and they overshoot less.
const LONE_FIRST_THRESHOLD: f64 = 0.02;
const LONE_THRESHOLD_RATIO: f64 = 4.0;
const LONE_RELAXATION: f32 = 1.3;
/// That schedule is for segments where they are this fraction of the dead traces. Some lie side by side by chance.
const MIN_LONE_FRACTION: f64 = 0.8;

pub(crate) struct Normalised {
    pub values: Array3<f32>,
    /// For each sample, whether the layers may hold anything there. It is empty if filling would gain nothing.
    pub free: Vec<bool>,
    pub offset: f32,
    /// The unit, as a power of two.
    pub exponent: i32,
    /// The bytes of the gains that the values have been divided by, if they are balanced.
    pub gains: Option<Vec<u8>>,
}

/// Subtracts the bias of a marked trace, and returns it. It shows where the trace is weakest, and counts if it is half as large
/// as the signal there.
fn take_bias(trace: &mut [f32]) -> f32 {
    // A piece is an eighth of the trace, and long enough to hold a whole wave.
    const PIECES: usize = 8;
    const MIN_PIECE_LEN: usize = 32;
    let pieces = trace.chunks_exact((trace.len() / PIECES).max(MIN_PIECE_LEN)).map(Moments::of);
    let weakest = pieces
        .filter(|piece| piece.energy > 0.0 && piece.count >= MIN_PIECE_LEN as f64)
        .min_by(|a, b| a.deviation().total_cmp(&b.deviation()));
    let bias = weakest
        .filter(|piece| piece.mean.abs() > 0.5 * piece.deviation())
        .map_or(0.0, |piece| piece.mean as f32);
    add_constant(trace, -bias);
    bias
}

impl Normalised {
    /// Normalises a marked `cube`.
    pub fn new(cube: &Array3<f32>, has_dead_traces: bool) -> Self {
        let nt = cube.dim().2;
        let mut values = copy_of(cube);
        zero_all_quiet_marks(flat_mut(&mut values), nt);
        let LiveSums { count, sum, energy, peak } = live_sums(flat(&values));
        let marks = values.len() as f64 - count;
        let mut free = Vec::new();
        if marks > MIN_FREE_FRACTION * values.len() as f64 || marks > 0.0 && has_dead_traces {
            free = vec![false; values.len()];
            let chunks = free.chunks_mut(TASK_SAMPLES).zip(flat(&values).chunks(TASK_SAMPLES));
            chunks.in_parallel().for_each(|(free, samples)| {
                free.iter_mut().zip(samples).for_each(|(free, sample)| *free = sample.is_nan());
            });
        }
        let mean = sum / count.max(1.0);
        // The mean is removed only if it is over a quarter of the RMS. Removing a small one would fill silent
        // stretches.
        let offset = if 16.0 * mean * mean * count > energy { mean as f32 } else { 0.0 };
        let unit = unit(peak);
        flat_mut(&mut values).chunks_mut(TASK_SAMPLES).in_parallel().for_each(|samples| {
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

    /// Divides the values by the local amplitude of their signal, if that can be coded in `max_bytes`. Returns the factor
    /// by which this changes the signal's energy.
    pub fn balance(&mut self, max_bytes: usize) -> f64 {
        let (_, ny, nt) = self.values.dim();
        for (sample, _) in flat_mut(&mut self.values).iter_mut().zip(&self.free).filter(|(_, free)| **free) {
            *sample = f32::NAN;
        }
        let task_traces = TASK_SAMPLES / nt + 1;
        let biases =
            flat_mut(&mut self.values).chunks_mut(nt).in_parallel().at_least(task_traces).map(take_bias);
        let found = Gains::of(&self.values, max_bytes);
        let traces = flat_mut(&mut self.values).chunks_mut(nt).zip(biases).enumerate();
        let energies =
            traces.in_parallel().at_least(task_traces).map_init(Vec::new, |signal, (n, (trace, bias))| {
                trace.clone_into(signal);
                let before = live_energy(signal);
                add_constant(trace, bias);
                unmark(trace, 0.0);
                if let Some((gains, _)) = &found {
                    gains.apply([n / ny, n % ny], &(0..nt), -1.0, trace);
                    gains.apply([n / ny, n % ny], &(0..nt), -1.0, signal);
                }
                [before, live_energy(signal)]
            });
        self.gains = found.map(|(_, bytes)| bytes);
        let [before, after] = [0, 1].map(|n| energies.iter().map(|trace| trace[n]).sum::<f64>());
        if before > 0.0 { after / before } else { 1.0 }
    }

    /// If the free samples are dead traces, and most of those lie between two live ones, this bridges them all and
    /// returns true.
    fn bridge_lone_traces(&mut self) -> bool {
        let (nx, ny, nt) = self.values.dim();
        let count = |trace: &[bool]| trace.iter().map(|&is_free| usize::from(is_free)).sum::<usize>();
        let free: Vec<usize> = self.free.chunks(nt).in_parallel().at_least(TASK_SAMPLES / nt + 1).map(count);
        let dead: Vec<usize> = (0..nx * ny).filter(|&n| free[n] == nt).collect();
        let is_lone = |n: &&usize| {
            let axes = [(**n % ny, ny, 1), (**n / ny, nx, ny)];
            axes.iter()
                .any(|&(at, len, step)| at > 0 && at + 1 < len && free[**n - step].max(free[**n + step]) < nt)
        };
        let others = free.iter().sum::<usize>() - dead.len() * nt;
        let are_lone = others as f64 <= MIN_FREE_FRACTION * self.values.len() as f64
            && dead.iter().filter(is_lone).count() as f64 > MIN_LONE_FRACTION * dead.len() as f64;
        if are_lone {
            dead.iter().for_each(|n| flat_mut(&mut self.values)[n * nt..][..nt].fill(f32::NAN));
            bridge_traces(&mut self.values);
            unmark(flat_mut(&mut self.values), 0.0);
        }
        are_lone
    }

    /// Fills dead traces, mutes and nulls with values that are cheap to code, since a decoder overwrites them. Zeros
    /// would make sharp edges. The threshold falls geometrically, from 0.2 of the peak coefficient.
    pub fn fill_free_samples(
        &mut self,
        lapped: &Lapped,
        step: f64,
        mut rounds: u32,
        monitor: &Monitor,
    ) -> Result<()> {
        let are_lone = self.bridge_lone_traces();
        let mut smooth = copy_of(&self.values);
        lapped.forward(&mut smooth);
        let last = LAST_THRESHOLD * step;
        let first = (f64::from(magnitude(flat(&smooth))) * if are_lone { LONE_FIRST_THRESHOLD } else { 0.2 })
            .max(step);
        if are_lone {
            rounds = rounds.min((first / step).log(LONE_THRESHOLD_RATIO) as u32 + 1);
        }
        let relaxation = if are_lone { LONE_RELAXATION } else { RELAXATION };
        for round in 0..rounds {
            monitor.report(f64::from(round) / f64::from(rounds))?;
            if round > 0 {
                lapped.forward(&mut smooth);
            }
            let threshold = (first * (last / first).powf(f64::from(round + 1) / f64::from(rounds))) as f32;
            flat_mut(&mut smooth).chunks_mut(TASK_SAMPLES).in_parallel().for_each(|values| {
                values
                    .iter_mut()
                    .for_each(|value| *value = if value.abs() > threshold { *value } else { 0.0 });
            });
            lapped.invert(&mut smooth);
            let chunks = flat_mut(&mut self.values)
                .chunks_mut(TASK_SAMPLES)
                .zip(flat_mut(&mut smooth).chunks_mut(TASK_SAMPLES));
            chunks.zip(self.free.chunks(TASK_SAMPLES)).in_parallel().for_each(|((samples, smooth), free)| {
                for ((sample, smooth), &free) in samples.iter_mut().zip(smooth).zip(free) {
                    *sample += if free { relaxation * (*smooth - *sample) } else { 0.0 };
                    *smooth = *sample;
                }
            });
        }
        Ok(())
    }
}
