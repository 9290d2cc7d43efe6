//! The report of what a compression reached.

use crate::array::Region;
use crate::{Backend, Comparison};
use std::array::from_fn;

/// What compression reached, measured by decoding what was written.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The size of the whole file.
    pub bytes: u64,
    /// The number of samples in the source. Absent traces have none.
    pub samples: u64,
    /// The decoded samples compared with the source's, where those are data.
    pub quality: Comparison,
    /// The number of segments.
    pub segments: usize,
    /// The back end that ran the transforms. Only wave packets use a GPU.
    pub backend: Backend,
    /// The fifth of the traces' length with the lowest SNR, unless there is no error. Silent ones do not count.
    pub worst_window: Option<TimeWindow>,
    /// Likewise the block of traces and times with the lowest SNR.
    pub worst_tile: Option<Tile>,
    /// The fraction of the live samples whose SNR, in their own trace and time window, is more than 15 dB below that of
    /// the whole.
    pub far_below: f64,
    pub(crate) weakness: Weakness,
}

impl Report {
    /// Returns the size of the file in bits a sample.
    pub fn bits(&self) -> f64 {
        8.0 * self.bytes as f64 / self.samples as f64
    }
}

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

/// A block of traces and times, and the SNR that a compression reaches in it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Tile {
    /// The first index along each of the cube's three axes, counted from 0.
    pub start: [usize; 3],
    /// The index after the last.
    pub end: [usize; 3],
    /// The SNR in dB.
    pub snr: f64,
}

impl Tile {
    pub(crate) fn region(&self) -> Region {
        from_fn(|c| self.start[c]..self.end[c])
    }
}

/// Where a compression is worst.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Weakness {
    /// The fraction of the live samples that lie below some SNR.
    pub fraction: f64,
    /// The block that holds the tiles which are most so, with that SNR.
    pub extent: Option<Tile>,
    /// A cell whose trace has much of the energy within one tile, with that fraction.
    pub outlier: Option<([usize; 2], f64)>,
}
