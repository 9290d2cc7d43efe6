//! The distance between two sets of samples.

use super::samples::{PIECE, flat};
use super::signal::{Moments, SignalEnergy};
use crate::parallel::InParallel;
use crate::wire::wire_struct;
use fearless_simd::{Level, dispatch, f64x8, prelude::*};
use ndarray::Array3;

/// How far samples are from a reference.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Comparison {
    /// The sum of the reference's squares about the mean of each trace, since a constant bias is no signal. If every
    /// trace is constant, they are about zero.
    pub energy: f64,
    /// The sum of the squared differences.
    pub error: f64,
    /// The largest difference.
    pub max_error: f64,
    /// Whether nulls, or dead or auxiliary traces, differ. They count in none of the other figures. After a
    /// compression it also tells of any other change of bytes that the figures do not show, such as −0 to 0.
    pub others_changed: bool,
}
wire_struct!(Comparison { energy, error, max_error, others_changed });

impl Comparison {
    /// Returns the signal-to-noise ratio in dB, which is infinite if there is no difference.
    pub fn snr(&self) -> f64 {
        if self.error == 0.0 { f64::INFINITY } else { 10.0 * (self.energy / self.error).log10() }
    }

    /// Returns the fraction of the reference's energy that a filter has removed. A bias that it removes adds nothing beyond 1.
    pub(crate) fn removed_fraction(&self) -> f64 {
        if self.error == 0.0 { 0.0 } else { (self.error / self.energy).min(1.0) }
    }

    /// Compares `other` with `reference` on all threads. Samples that are marked in `reference` are left out. The
    /// energy is about zero.
    pub(crate) fn of(reference: &[f32], other: &[f32]) -> Self {
        let pieces: Vec<Self> = reference
            .chunks(PIECE)
            .zip(other.chunks(PIECE))
            .in_parallel()
            .map(|(ours, theirs)| Self::with_moments(ours, theirs).0);
        pieces.into_iter().fold(Self::default(), Self::and)
    }

    /// Does what [`Comparison::of`] does, with the energy about the mean of each trace.
    pub(crate) fn of_traces(reference: &Array3<f32>, other: &Array3<f32>) -> Self {
        let energy = SignalEnergy::of(flat(reference), reference.dim().2).value();
        Self { energy, ..Self::of(flat(reference), flat(other)) }
    }

    /// Does the work of [`Comparison::of`] on the calling thread, and also returns the reference's moments.
    pub(crate) fn with_moments(reference: &[f32], other: &[f32]) -> (Self, Moments) {
        dispatch!(Level::new(), simd => Self::in_lanes(simd, reference, other))
    }

    #[inline(always)]
    fn in_lanes<S: Simd>(simd: S, reference: &[f32], other: &[f32]) -> (Self, Moments) {
        const LANES: usize = 8;
        let [mut count, mut sum, mut energy, mut error, mut largest] = [f64x8::splat(simd, 0.0); 5];
        let (ours, our_tail) = reference.as_chunks::<LANES>();
        let (theirs, their_tail) = other.as_chunks::<LANES>();
        let mut last = [[f32::NAN; LANES]; 2];
        last[0][..our_tail.len()].copy_from_slice(our_tail);
        last[1][..their_tail.len()].copy_from_slice(their_tail);
        for (ours, theirs) in ours.iter().zip(theirs).chain([(&last[0], &last[1])]) {
            let [mut a, mut b] = [[0.0; LANES]; 2];
            for lane in 0..LANES {
                [a[lane], b[lane]] = [ours[lane].into(), theirs[lane].into()];
            }
            let a = f64x8::load_array(simd, a);
            let zero = f64x8::splat(simd, 0.0);
            // Only NaN fails this comparison.
            let is_live = a.simd_ge(f64::NEG_INFINITY);
            let difference = is_live.select((a - f64x8::load_array(simd, b)).abs(), zero);
            let a = is_live.select(a, zero);
            count += is_live.select(f64x8::splat(simd, 1.0), zero);
            sum += a;
            energy += a * a;
            error += difference * difference;
            largest = difference.simd_gt(largest).select(difference, largest);
        }
        let max_error = largest.to_array().into_iter().fold(0.0, f64::max);
        let [count, sum, energy, error] =
            [count, sum, energy, error].map(|lanes| lanes.to_array().iter().sum());
        (Self { energy, error, max_error, others_changed: false }, Moments::from_sums(count, sum, energy))
    }

    /// Counts one more difference.
    pub(crate) fn add_error(&mut self, distance: f64) {
        self.error += distance * distance;
        self.max_error = self.max_error.max(distance);
    }

    /// Combines the comparisons of two separate sets of samples.
    pub(crate) fn and(self, other: Self) -> Self {
        let max_error = if other.max_error > self.max_error { other.max_error } else { self.max_error };
        Self {
            energy: self.energy + other.energy,
            error: self.error + other.error,
            max_error,
            others_changed: self.others_changed || other.others_changed,
        }
    }
}
