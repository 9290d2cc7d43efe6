//! One window's inversion as plain data, for either back end.

use super::Norm;
use super::grid::Grid;
use crate::Complex32;
use crate::array::{peak, unit};
use crate::fft::{TraceFft, fast_len};
use ndarray::{Array1, Array2, ArrayView2, Axis, s};
use num_complex::Complex64;
use std::f64::consts::TAU;
use std::ops::Range;

/// The weight of the model's norm, where the prior's variance at a trace is 1.
pub(super) const DAMPING: f32 = 0.1;
/// The fraction of the prior that stays spread over all plane waves, so that new ones can appear.
pub(super) const PRIOR_FLOOR: f32 = 0.02;
/// The weight in the prior of each neighbouring wavenumber.
pub(super) const PRIOR_SMOOTHING: f32 = 0.4;
/// At both ends of the band, slices with less than this fraction of the strongest one's power are left zero.
const MIN_SLICE_POWER: f32 = 1e-5;
/// The GPU works on tiles of this many rows and columns.
pub(super) const TILE: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Solver {
    pub model: Norm,
    pub data: Norm,
    pub reweightings: usize,
    pub iterations: usize,
}

/// The midpoint factor and the offset factor of the plane waves, each with a row for every trace.
pub(super) type Factors = [Array2<Complex32>; 2];

/// A trace in a window.
#[derive(Clone, Copy)]
pub(super) struct WindowTrace {
    pub trace: u64,
    /// The position, in cells from the window's centre.
    pub place: [f32; 4],
    /// For a target, this window's weight among all that predict it. Their weights sum to 1.
    pub weight: f32,
}

/// The FFT along time of a job's traces.
pub(super) struct TimeTransform {
    samples: usize,
    fft: TraceFft,
}

impl TimeTransform {
    pub fn new(samples: usize) -> Self {
        // The padding takes what the prediction moves past the end of a trace.
        Self { samples, fft: TraceFft::new(samples, fast_len(samples + samples / 8)) }
    }

    pub fn frequencies(&self) -> usize {
        self.fft.frequencies()
    }

    /// Returns the bytes that a window takes, copies included. `rows` has its numbers of inputs and of targets.
    pub fn memory(&self, grid: &Grid, rows: [usize; 2]) -> u64 {
        let [midpoint_waves, offset_waves] = grid.columns();
        let row_bytes = 16 * self.fft.len() + 32 * (midpoint_waves + offset_waves);
        ((rows[0] + rows[1] + 2 * TILE) * row_bytes + 48 * midpoint_waves * offset_waves) as u64
    }
}

impl Grid {
    /// Returns the numbers of plane waves over the midpoint and over the offset, each padded to whole tiles.
    pub fn columns(&self) -> [usize; 2] {
        [0, 2].map(|c| (self.waves[c] * self.waves[c + 1]).next_multiple_of(TILE))
    }

    /// Yields the two wavenumbers, in cycles a cell, of each column of a factor: 0 for midpoint, 1 for offset.
    fn wavenumbers(&self, factor: usize) -> impl Iterator<Item = [f64; 2]> + Clone {
        let along = |count: usize| (0..count).map(move |n| (n as f64 - (count / 2) as f64) / count as f64);
        along(self.waves[2 * factor])
            .flat_map(move |k| along(self.waves[2 * factor + 1]).map(move |l| [k, l]))
    }

    /// Returns the midpoint factor and the offset factor, `exp(2πi k·x)`, of each plane wave at each of `places`.
    pub(super) fn factors(&self, places: impl ExactSizeIterator<Item = [f32; 4]> + Clone) -> Factors {
        [0, 1].map(|factor| {
            let mut table = Array2::zeros([places.len(), self.columns()[factor]]);
            for (mut row, place) in table.rows_mut().into_iter().zip(places.clone()) {
                for (value, [k, l]) in row.iter_mut().zip(self.wavenumbers(factor)) {
                    let wave = Complex64::cis(
                        TAU * (k * f64::from(place[2 * factor]) + l * f64::from(place[2 * factor + 1])),
                    );
                    *value = Complex32::new(wave.re as f32, wave.im as f32);
                }
            }
            table
        })
    }

    /// Returns the prior of each plane wave before any data: `1 / (1 + 4 |k_midpoint|² + 2 |k_offset|²)`, scaled to sum
    /// to 1. It favours gentle dips over steep ones, which settles ties between aliases.
    pub fn initial_prior(&self) -> Array2<f32> {
        let mut weights = Array2::zeros(self.columns());
        for (mut row, [k, l]) in weights.rows_mut().into_iter().zip(self.wavenumbers(0)) {
            let weight = |[m, n]: [f64; 2]| 1.0 / (1.0 + 4.0 * (k * k + l * l) + 2.0 * (m * m + n * n));
            for (value, wave) in row.iter_mut().zip(self.wavenumbers(1)) {
                *value = weight(wave) as f32;
            }
        }
        &weights / weights.sum()
    }
}

/// Returns each trace's variance for an L1 misfit: `max(1, |misfit| / typical)`, where `typical` is the squared mean of
/// `√|misfit|`. Dividing by it turns a large squared misfit into its magnitude.
pub(super) fn variances(misfits: Array1<f32>) -> Array1<f32> {
    let typical = (misfits.sqrt().sum() / misfits.len() as f32).powi(2) + 1e-9;
    misfits.mapv_into(|misfit| (misfit / typical).max(1.0))
}

pub(super) struct Problem {
    /// The [`Grid::factors`] at the input traces, and at the targets.
    pub inputs: Factors,
    pub targets: Factors,
    /// The frequencies that are solved.
    pub band: Range<usize>,
    /// A row for each frequency slice of the band, scaled to a peak of 1. `scales` undoes that, and the FFT's gain.
    pub data: Array2<Complex32>,
    scales: Vec<f64>,
}

impl Problem {
    pub fn new(
        grid: &Grid,
        spectra: &TimeTransform,
        places: &[[f32; 4]],
        samples: &[f32],
        targets: &[WindowTrace],
    ) -> Self {
        let unit = unit(peak(samples).unwrap_or(0.0)).max(1e-37);
        let len = spectra.fft.len();
        let values = spectra.fft.spectra(samples, (1.0 / unit) as f32);
        let all = Array2::from_shape_vec([places.len(), len / 2 + 1], values)
            .expect("a spectrum for each trace")
            .reversed_axes();
        let powers: Vec<f32> =
            all.rows().into_iter().map(|slice| slice.iter().map(Complex32::norm_sqr).sum()).collect();
        let min_power = MIN_SLICE_POWER * powers.iter().copied().fold(0.0, f32::max);
        let band = powers.iter().position(|&power| power > min_power).unwrap_or(0)
            ..powers.iter().rposition(|&power| power > min_power).map_or(0, |last| last + 1);
        let mut data = all.slice(s![band.clone(), ..]).as_standard_layout().into_owned();
        let normalise = |mut slice: ndarray::ArrayViewMut1<'_, Complex32>| {
            let peak = slice.iter().map(|value| value.norm()).fold(1e-20, f32::max);
            for value in slice.iter_mut() {
                *value /= peak;
            }
            f64::from(peak) * unit / len as f64
        };
        let scales = data.rows_mut().into_iter().map(normalise).collect();
        Self {
            inputs: grid.factors(places.iter().copied()),
            targets: grid.factors(targets.iter().map(|target| target.place)),
            band,
            data,
            scales,
        }
    }

    /// Returns each trace's weight before there is a fit, when all of the trace is misfit.
    pub fn first_weights(&self, norm: Norm) -> Array1<f32> {
        let variances = variances(self.data.map(|value| value.norm()).sum_axis(Axis(0)));
        variances.mapv_into(|variance| if norm == Norm::L1 { 1.0 / variance } else { 1.0 })
    }

    /// Transforms the targets' frequency `slices` back to traces.
    pub fn traces(&self, spectra: &TimeTransform, slices: ArrayView2<'_, Complex32>) -> Vec<f32> {
        let count = slices.ncols();
        let frequencies = spectra.fft.len() / 2 + 1;
        let mut values = vec![Complex32::ZERO; count * frequencies];
        let mut samples = vec![0.0; count * spectra.samples];
        for ((slice, target), predicted) in slices.indexed_iter() {
            values[target * frequencies + self.band.start + slice] = predicted * self.scales[slice] as f32;
        }
        spectra.fft.traces(&values, &mut samples);
        samples
    }
}
