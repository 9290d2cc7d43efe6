//! Puts a trace on a common time axis and a common scale, and back.

use crate::array::overlap;
use crate::array::shift::delayed;
use std::ops::Range;

/// A shift this near to a whole number of samples is rounded to it, since delays are kept as `f32`.
const SHIFT_TOLERANCE: f64 = 1e-3;

/// How a trace lies on a common time axis, and on a common scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Alignment {
    /// The sample of the common axis that is nearest to the trace's first.
    pub start: usize,
    /// How much later than `start` the trace begins, from -½ to ½ sample.
    pub(super) fraction: f64,
    gain: f32,
}

impl Alignment {
    /// Returns the alignment of a trace that starts `shift` samples into the common axis.
    pub fn new(shift: f64, gain: f32) -> Self {
        let fraction = shift - shift.round();
        Self {
            start: shift.round() as usize,
            fraction: if fraction.abs() < SHIFT_TOLERANCE { 0.0 } else { fraction },
            gain,
        }
    }

    /// Returns the trace's own samples that lie at `times` of the common axis, if it has `len`.
    pub(super) fn own_samples(&self, times: &Range<usize>, len: usize) -> Range<usize> {
        overlap(&(times.start.saturating_sub(self.start)..times.end.saturating_sub(self.start)), &(0..len))
    }

    /// Shifts a marked piece of the trace to the nearest samples of the common axis, and applies the gain.
    pub fn align(&self, piece: &[f32]) -> Vec<f32> {
        let moved = if self.fraction == 0.0 { piece.to_vec() } else { delayed(piece, self.fraction) };
        moved.into_iter().map(|sample| sample * self.gain).collect()
    }

    /// Undoes [`Alignment::align`].
    pub fn restore(&self, piece: &[f32]) -> Vec<f32> {
        let moved = if self.fraction == 0.0 { piece.to_vec() } else { delayed(piece, -self.fraction) };
        moved.into_iter().map(|sample| sample / self.gain).collect()
    }
}
