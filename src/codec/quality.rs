//! How near decoded samples come to their source, in all and in each window of time.

use super::bytes::{Reader, Writer};
use crate::Result;
use crate::array::{Comparison, flat, overlap};
use ndarray::Array3;
use rayon::prelude::*;
use std::ops::Range;

/// Traces are cut into this many windows, or into fewer if those would be shorter than a wavelet.
const WINDOWS: usize = 5;
const SHORTEST: usize = 16;
/// A window with less than this share of the energy is silent, as modelled data is before its first event.
const SILENT: f64 = 1e-9;
/// Traces in one task: enough to pay for handing it to a thread.
const TASK: usize = 256;

/// A window of time across all traces, and the SNR that a compression reaches in it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct TimeWindow {
    /// Its first sample, from 0.
    pub start: usize,
    /// The sample after its last.
    pub end: usize,
    /// In dB.
    pub snr: f64,
}

/// Where samples lie in time: from sample `first` on, in traces of `len`.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub first: usize,
    pub len: usize,
}

fn windows(len: usize) -> impl Iterator<Item = Range<usize>> {
    let count = (len / SHORTEST).clamp(1, WINDOWS);
    (0..count).map(move |n| n * len / count..(n + 1) * len / count)
}

#[derive(Clone, Copy, Default)]
pub(super) struct Quality {
    pub all: Comparison,
    windows: [Comparison; WINDOWS],
}

impl Quality {
    /// Of `other` against the marked `reference`. Aligned traces may run on beyond the last window, and count in it.
    pub fn of(reference: &Array3<f32>, other: &Array3<f32>, times: Times) -> Self {
        let nt = reference.dim().2;
        let own = |window: Range<usize>| {
            let end = if window.end == times.len { usize::MAX } else { window.end };
            overlap(&(window.start.saturating_sub(times.first)..end.saturating_sub(times.first)), &(0..nt))
        };
        let parts: Vec<Range<usize>> = windows(times.len).map(own).collect();
        let of_task = |(ours, theirs): (&[f32], &[f32])| {
            let mut windows = [Comparison::default(); WINDOWS];
            for (ours, theirs) in ours.chunks(nt).zip(theirs.chunks(nt)) {
                for (sum, part) in windows.iter_mut().zip(&parts).filter(|(_, part)| !part.is_empty()) {
                    *sum = sum.and(Comparison::of_piece((&ours[part.clone()], &theirs[part.clone()])));
                }
            }
            Self { all: windows.into_iter().fold(Comparison::default(), Comparison::and), windows }
        };
        let tasks: Vec<Self> = flat(reference)
            .par_chunks(TASK * nt)
            .zip(flat(other).par_chunks(TASK * nt))
            .map(of_task)
            .collect();
        tasks.into_iter().fold(Self::default(), Self::and)
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            all: self.all.and(other.all),
            windows: std::array::from_fn(|n| self.windows[n].and(other.windows[n])),
        }
    }

    /// Of the windows of traces of `len` that have an error and are not silent, the one with the lowest SNR.
    pub fn worst_window(&self, len: usize) -> Option<TimeWindow> {
        let counted = windows(len)
            .zip(self.windows)
            .filter(|(_, own)| own.error > 0.0 && own.energy > SILENT * self.all.energy);
        let named =
            counted.map(|(window, own)| TimeWindow { start: window.start, end: window.end, snr: own.snr() });
        named.min_by(|a, b| a.snr.total_cmp(&b.snr))
    }

    pub fn write(&self, writer: &mut Writer) {
        for own in [&self.all].into_iter().chain(&self.windows) {
            writer
                .double(own.energy)
                .double(own.error)
                .double(own.max_error)
                .number(own.others_changed.into());
        }
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let mut quality = Self::default();
        for own in [&mut quality.all].into_iter().chain(&mut quality.windows) {
            [own.energy, own.error, own.max_error] = [reader.double()?, reader.double()?, reader.double()?];
            own.others_changed = reader.number(0..=1)? == 1;
        }
        Ok(quality)
    }
}
