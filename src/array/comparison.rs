//! The distance between two sets of samples.

use super::samples::PIECE;
use crate::parallel::InParallel;
use crate::wire::wire_struct;
use fearless_simd::{Level, dispatch, f64x8, prelude::*};

/// How far samples are from a reference.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Comparison {
    /// The sum of the reference's squares.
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

    /// Compares `other` with `reference` on all threads. Samples that are marked in `reference` are left out.
    pub(crate) fn of(reference: &[f32], other: &[f32]) -> Self {
        let pieces: Vec<Self> =
            reference.chunks(PIECE).zip(other.chunks(PIECE)).in_parallel().map(Self::of_piece);
        pieces.into_iter().fold(Self::default(), Self::and)
    }

    /// Does the work of [`Comparison::of`] on the calling thread.
    pub(crate) fn of_piece((reference, other): (&[f32], &[f32])) -> Self {
        dispatch!(Level::new(), simd => Self::in_lanes(simd, reference, other))
    }

    #[inline(always)]
    fn in_lanes<S: Simd>(simd: S, reference: &[f32], other: &[f32]) -> Self {
        const LANES: usize = 8;
        let [mut energy, mut error, mut largest] = [f64x8::splat(simd, 0.0); 3];
        let (ours, our_tail) = reference.as_chunks::<LANES>();
        let (theirs, their_tail) = other.as_chunks::<LANES>();
        let mut last = [[0.0; LANES]; 2];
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
            energy += is_live.select(a * a, zero);
            error += difference * difference;
            largest = difference.simd_gt(largest).select(difference, largest);
        }
        let max_error = largest.to_array().into_iter().fold(0.0, f64::max);
        let [energy, error] = [energy, error].map(|lanes| lanes.to_array().iter().sum());
        Self { energy, error, max_error, others_changed: false }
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
