//! The signal of a trace, which is what varies about its mean. A constant bias is none of it.

use super::samples::PIECE;
use super::statistics::{median, quantile};
use crate::parallel::InParallel;
use crate::wire::wire_struct;
use fearless_simd::{Level, dispatch, f64x8, prelude::*};

/// What is left of a constant's energy by the rounding of sums in `f64` is less than this fraction.
const ROUNDING: f64 = 1e-14;
/// A trace has a bias of its own if its mean is further than this many standard deviations from the common one.
const OWN_BIAS: f32 = 0.5;
/// Traces keep their own biases if more than this fraction has one. Fewer are bad traces.
const BIASED_FRACTION: f32 = 0.25;
/// A common bias below this many standard deviations is what waves leave by chance, and does no harm.
const NEGLIGIBLE_BIAS: f32 = 0.02;

/// The number of some live samples, their mean, and their energy about it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Moments {
    pub count: f64,
    pub mean: f64,
    pub energy: f64,
}
wire_struct!(Moments { count, mean, energy });

impl Moments {
    /// Makes the moments of `count` samples from their sum and the sum of their squares.
    pub fn from_sums(count: f64, sum: f64, squares: f64) -> Self {
        let mean = sum / count.max(1.0);
        let energy = squares - sum * mean;
        Self { count, mean, energy: if energy > ROUNDING * squares { energy } else { 0.0 } }
    }

    pub fn of(trace: &[f32]) -> Self {
        dispatch!(Level::new(), simd => Self::in_lanes(simd, trace))
    }

    #[inline(always)]
    fn in_lanes<S: Simd>(simd: S, trace: &[f32]) -> Self {
        const LANES: usize = 8;
        let [zero, one] = [0.0, 1.0].map(|value| f64x8::splat(simd, value));
        let [mut counts, mut sums, mut squares] = [zero; 3];
        let (pieces, tail) = trace.as_chunks::<LANES>();
        let mut last = [f32::NAN; LANES];
        last[..tail.len()].copy_from_slice(tail);
        for piece in pieces.iter().chain([&last]) {
            let samples = f64x8::from_fn(simd, |lane| piece[lane].into());
            let is_live = samples.simd_eq(samples);
            let values = is_live.select(samples, zero);
            counts += is_live.select(one, zero);
            sums += values;
            squares += values * values;
        }
        let total = |lanes: f64x8<S>| lanes.to_array().iter().sum();
        Self::from_sums(total(counts), total(sums), total(squares))
    }

    /// Returns the moments of each trace of `nt` samples, on all threads.
    pub fn of_each(samples: &[f32], nt: usize) -> Vec<Self> {
        samples.chunks(nt).in_parallel().at_least(PIECE / nt + 1).map(Self::of)
    }

    pub fn scaled(self, gain: f64) -> Self {
        Self { mean: gain * self.mean, energy: gain * gain * self.energy, ..self }
    }

    pub fn deviation(&self) -> f64 {
        (self.energy / self.count.max(1.0)).sqrt()
    }

    /// Adds the next `piece` of the same trace, and returns the energy that this gains (Chan et al. 1979).
    pub fn extend(&mut self, piece: Self) -> SignalEnergy {
        let count = self.count + piece.count;
        let weight = piece.count / count.max(1.0);
        let step = piece.mean - self.mean;
        let about_means = piece.energy + step * step * self.count * weight;
        *self = Self { count, mean: self.mean + step * weight, energy: self.energy + about_means };
        SignalEnergy { about_means, about_zero: piece.energy + piece.count * piece.mean * piece.mean }
    }
}

/// The energy of some traces.
#[derive(Clone, Copy, Default)]
pub(crate) struct SignalEnergy {
    pub about_means: f64,
    pub about_zero: f64,
}
wire_struct!(SignalEnergy { about_means, about_zero });

impl SignalEnergy {
    /// Returns the energy of whole traces of `nt` samples.
    pub fn of(samples: &[f32], nt: usize) -> Self {
        let of_task = |traces: &[f32]| {
            traces
                .chunks(nt)
                .map(|trace| Moments::default().extend(Moments::of(trace)))
                .fold(Self::default(), Self::and)
        };
        samples
            .chunks(PIECE.next_multiple_of(nt))
            .in_parallel()
            .map(of_task)
            .into_iter()
            .fold(Self::default(), Self::and)
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            about_means: self.about_means + other.about_means,
            about_zero: self.about_zero + other.about_zero,
        }
    }

    /// Returns this part of the energy that an SNR of the `whole` refers to. If all its traces are constant, as those
    /// of a time slice are, the constants are the signal.
    pub fn within(self, whole: Self) -> f64 {
        if whole.about_means > 0.0 { self.about_means } else { self.about_zero }
    }

    pub fn value(self) -> f64 {
        self.within(self)
    }
}

/// The constant that a filter takes out of each trace and puts back, since it would make an edge at both its ends.
#[derive(Clone, Copy)]
pub(crate) enum Bias {
    Common(f32),
    EachTrace,
}

impl Bias {
    /// Judges the bias of marked traces of `nt` samples. Spikes and a few bad traces do not move it.
    pub fn of(samples: &[f32], nt: usize) -> Self {
        let mut traces = Moments::of_each(samples, nt);
        traces.retain(|trace| trace.energy > 0.0);
        if traces.is_empty() {
            return Self::Common(samples.iter().copied().find(|sample| !sample.is_nan()).unwrap_or(0.0));
        }
        let each = |value: &dyn Fn(&Moments) -> f64| {
            traces.iter().map(|trace| value(trace) as f32).collect::<Vec<_>>()
        };
        let common = median(&mut each(&|trace| trace.mean));
        // The mean of a short trace strays by its deviation over the root of its length.
        let stray = |trace: &Moments| trace.deviation() * (1.0 + 4.0 / trace.count.sqrt());
        let mut distances = each(&|trace| (trace.mean - f64::from(common)).abs() / stray(trace));
        if quantile(&mut distances, 1.0 - BIASED_FRACTION) > OWN_BIAS {
            return Self::EachTrace;
        }
        let is_negligible = common.abs() < NEGLIGIBLE_BIAS * median(&mut each(&Moments::deviation));
        Self::Common(if is_negligible { 0.0 } else { common })
    }

    /// Returns the bias of a marked trace.
    pub fn of_trace(self, trace: &[f32]) -> f32 {
        match self {
            Self::Common(bias) => bias,
            Self::EachTrace => Moments::of(trace).mean as f32,
        }
    }

    /// Subtracts the bias from each marked trace of `nt` samples, and returns what each had.
    pub fn take(self, samples: &mut [f32], nt: usize) -> Vec<f32> {
        samples.chunks_mut(nt).in_parallel().at_least(PIECE / nt + 1).map(|trace| {
            let bias = self.of_trace(trace);
            add_constant(trace, -bias);
            bias
        })
    }
}

pub(crate) fn add_constant(trace: &mut [f32], constant: f32) {
    if constant != 0.0 {
        trace.iter_mut().for_each(|sample| *sample += constant);
    }
}

#[test]
fn the_pieces_of_a_trace_have_the_energy_of_the_whole() {
    let trace: Vec<f32> = super::noise(100).iter().zip(0..).map(|(x, t)| 1e4 + x + 0.1 * t as f32).collect();
    let mean = trace.iter().map(|&x| f64::from(x)).sum::<f64>() / 100.0;
    let expected: f64 = trace.iter().map(|&x| (f64::from(x) - mean).powi(2)).sum();
    let mut whole = Moments::default();
    let found: f64 = trace.chunks(33).map(|piece| whole.extend(Moments::of(piece)).about_means).sum();
    assert!((found / expected - 1.0).abs() < 1e-7, "{found} for {expected}");
    assert_eq!(Moments::of(&[1234.567; 1001]).energy, 0.0);
}
