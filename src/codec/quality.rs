//! Measures the error of decoded samples, overall and in each time window.

use crate::array::{Comparison, flat, overlap};
use crate::parallel::InParallel;
use crate::wire::wire_struct;
use ndarray::Array3;
use std::ops::Range;

/// Traces are cut into this many windows, or into fewer if those would be shorter than a wavelet.
const MAX_WINDOWS: usize = 5;
const MIN_WINDOW_LEN: usize = 16;
/// A window with less than this fraction of the energy is silent, as modelled data is before its first event.
const SILENT_FRACTION: f64 = 1e-9;
/// A parallel task takes this many traces, which pays for handing it to a thread.
const TASK_TRACES: usize = 256;

/// A window of time across all traces, and the SNR that a compression reaches in it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct TimeWindow {
    /// The first sample, counted from 0.
    pub start: usize,
    /// The sample after the last.
    pub end: usize,
    /// The SNR in dB.
    pub snr: f64,
}

/// A segment's place in time: it starts at sample `first` of traces that have `len` samples.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub first: usize,
    pub len: usize,
}

fn windows(len: usize) -> impl Iterator<Item = Range<usize>> {
    let count = (len / MIN_WINDOW_LEN).clamp(1, MAX_WINDOWS);
    (0..count).map(move |n| n * len / count..(n + 1) * len / count)
}

/// The energy and the error of some samples, overall and in each time window.
#[derive(Clone, Copy, Default)]
pub(super) struct Quality {
    pub all: Comparison,
    windows: [Comparison; MAX_WINDOWS],
}
wire_struct!(Quality { all, windows });

impl Quality {
    /// Compares `decoded` with the marked `reference`. Samples that alignment has moved past the last window count in
    /// that window.
    pub fn of(reference: &Array3<f32>, decoded: &Array3<f32>, times: Times) -> Self {
        let nt = reference.dim().2;
        let within_cube = |window: Range<usize>| {
            let end = if window.end == times.len { usize::MAX } else { window.end };
            overlap(&(window.start.saturating_sub(times.first)..end.saturating_sub(times.first)), &(0..nt))
        };
        let parts: Vec<Range<usize>> = windows(times.len).map(within_cube).collect();
        let of_task = |(reference, decoded): (&[f32], &[f32])| {
            let mut windows = [Comparison::default(); MAX_WINDOWS];
            for (reference, decoded) in reference.chunks(nt).zip(decoded.chunks(nt)) {
                for (sum, part) in windows.iter_mut().zip(&parts).filter(|(_, part)| !part.is_empty()) {
                    *sum = sum.and(Comparison::of_piece((&reference[part.clone()], &decoded[part.clone()])));
                }
            }
            Self { all: windows.into_iter().fold(Comparison::default(), Comparison::and), windows }
        };
        let tasks: Vec<Self> = flat(reference)
            .chunks(TASK_TRACES * nt)
            .zip(flat(decoded).chunks(TASK_TRACES * nt))
            .in_parallel()
            .map(of_task);
        tasks.into_iter().fold(Self::default(), Self::and)
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            all: self.all.and(other.all),
            windows: std::array::from_fn(|n| self.windows[n].and(other.windows[n])),
        }
    }

    /// Returns the window with the lowest SNR in traces of `len` samples. Silent and exact windows do not count.
    pub fn worst_window(&self, len: usize) -> Option<TimeWindow> {
        let audible = windows(len)
            .zip(self.windows)
            .filter(|(_, sums)| sums.error > 0.0 && sums.energy > SILENT_FRACTION * self.all.energy);
        let named = audible.map(|(window, sums)| TimeWindow {
            start: window.start,
            end: window.end,
            snr: sums.snr(),
        });
        named.min_by(|a, b| a.snr.total_cmp(&b.snr))
    }
}
