//! Bands and fans of the spectrum that denoising removes whole.

use crate::error::require;
use crate::{Complex32, Result};
use std::f64::consts::PI;
use std::ops::RangeInclusive;

/// Beyond a band, the taper is this fraction of its edge's frequency or the second fraction of its width, whichever is less.
const FREQUENCY_TAPER: [f64; 2] = [0.05, 0.1];
/// But it has at least this many cycles in the length of a trace, which resolves no less.
const MIN_TAPER_CYCLES: f64 = 2.0;
/// Beyond a dip or a velocity, the taper ends at this factor from it.
const FAN_TAPER: f64 = 1.15;
/// Beyond an azimuth, it ends after this many degrees.
const AZIMUTH_TAPER: f64 = 10.0;

/// The metres between traces along the first two axes, and the seconds between samples.
pub(crate) type SampleSpacing = [f64; 3];

/// A part of the spectrum to remove: what lies in all of its ranges. A short taper follows outside them.
///
/// Dips and azimuths are those of [`BoxInfo`](crate::BoxInfo).
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Mute {
    frequency: RangeInclusive<f64>,
    dip: RangeInclusive<f64>,
    azimuth: RangeInclusive<f64>,
    velocity: Option<RangeInclusive<f64>>,
}

impl Default for Mute {
    fn default() -> Self {
        Self::new()
    }
}

impl Mute {
    /// Makes a mute of everything. The other methods narrow it.
    pub fn new() -> Self {
        Self { frequency: 0.0..=1.0, dip: 0.0..=90.0, azimuth: 0.0..=360.0, velocity: None }
    }

    /// Limits the mute to these temporal frequencies, in cycles a sample: hertz times the sample interval.
    pub fn frequency(self, frequency: RangeInclusive<f64>) -> Self {
        Self { frequency, ..self }
    }

    /// Limits the mute to these dips, in degrees from 0 to 90.
    pub fn dip(self, dip: RangeInclusive<f64>) -> Self {
        Self { dip, ..self }
    }

    /// Limits the mute to these azimuths, in degrees. A range may pass through 0, as `350.0..=10.0` does.
    pub fn azimuth(self, azimuth: RangeInclusive<f64>) -> Self {
        Self { azimuth, ..self }
    }

    /// Limits the mute to these apparent velocities, in metres a second. They need the sample interval and the distance
    /// between traces, so they work in [`Denoiser::run_file`](crate::Denoiser::run_file) only.
    pub fn velocity(self, velocity: RangeInclusive<f64>) -> Self {
        Self { velocity: Some(velocity), ..self }
    }

    pub(crate) fn has_velocity(&self) -> bool {
        self.velocity.is_some()
    }

    pub(crate) fn has_band(&self) -> bool {
        *self.frequency.start() > 0.0 || *self.frequency.end() < 0.5
    }

    /// Returns whether it takes every dip and azimuth, and so filters each trace by itself.
    pub(crate) fn is_only_band(&self) -> bool {
        *self == Self::new().frequency(self.frequency.clone())
    }

    pub(crate) fn check(&self) -> Result<()> {
        let is_rising = !self.frequency.is_empty()
            && !self.dip.is_empty()
            && self.velocity.as_ref().is_none_or(|range| !range.is_empty());
        let is_finite = (self.azimuth.end() - self.azimuth.start()).is_finite();
        require(
            is_rising && is_finite,
            "a mute's ranges must be numbers, with frequency, dip and velocity running from low to high",
        )?;
        require(
            (*self.dip.end() > 0.0 || *self.dip.start() >= 0.0) && *self.dip.start() <= 90.0,
            "a mute's dips lie from 0 to 90 degrees and have no sign; choose the side with an azimuth",
        )?;
        require(
            *self.frequency.end() >= 0.0 && self.velocity.as_ref().is_none_or(|range| *range.end() > 0.0),
            "a mute's frequencies and velocities have no sign; choose the side with an azimuth",
        )
    }

    /// Returns how much of a `frequency` the mute takes, from 0 to 1, in traces of `nt` samples.
    fn of_frequency(&self, frequency: f64, nt: usize) -> f64 {
        let [low, high] = [self.frequency.start().max(0.0), self.frequency.end().min(0.5)];
        let edge = frequency.clamp(low.min(high), high);
        let width = (FREQUENCY_TAPER[0] * edge).min(FREQUENCY_TAPER[1] * (high - low));
        if low > high {
            0.0
        } else {
            taper((frequency - edge).abs() / width.max(MIN_TAPER_CYCLES / nt as f64))
        }
    }

    /// Returns how much of the events that rise towards `wavenumber` the mute takes. Flat events have no azimuth.
    fn of_azimuth(&self, [kx, ky]: [f64; 2]) -> f64 {
        let span = self.azimuth.end() - self.azimuth.start();
        if span >= 360.0 || [kx, ky] == [0.0; 2] {
            return f64::from(span >= 360.0);
        }
        let past_start = (ky.atan2(kx).to_degrees() - self.azimuth.start()).rem_euclid(360.0);
        taper((past_start - span.rem_euclid(360.0)).min(360.0 - past_start) / AZIMUTH_TAPER)
    }
}

/// Returns a raised cosine, which is 1 up to a `distance` of 0, and 0 from 1 on.
fn taper(distance: f64) -> f64 {
    match distance {
        ..=0.0 => 1.0,
        1.0.. => 0.0,
        _ => 0.5 + 0.5 * (PI * distance).cos(),
    }
}

/// Returns how much of a `value` that is not negative a fan from `low` to `high` takes.
fn of_fan(value: f64, [low, high]: [f64; 2]) -> f64 {
    if (low..=high).contains(&value) {
        1.0
    } else {
        taper((value / value.clamp(low, high)).log(FAN_TAPER).abs())
    }
}

/// Some mutes, in a cube whose traces have `nt` samples.
pub(crate) struct Muting<'a> {
    pub mutes: &'a [Mute],
    pub spacing: Option<SampleSpacing>,
    pub nt: usize,
}

impl Muting<'_> {
    /// Mutes the `values` of one `wavenumber`, which are the bins from `first` on of an FFT in time that is `len` long.
    pub fn apply(&self, wavenumber @ [kx, ky]: [f64; 2], len: usize, first: usize, values: &mut [Complex32]) {
        let slope_of =
            |degrees: f64| if degrees >= 90.0 { f64::INFINITY } else { degrees.to_radians().tan() };
        let per_trace = kx.hypot(ky);
        let per_metre = self.spacing.map_or(0.0, |[dx, dy, dt]| dt * (kx / dx).hypot(ky / dy));
        for mute in self.mutes {
            let of_azimuth = mute.of_azimuth(wavenumber);
            let slopes = [*mute.dip.start(), *mute.dip.end()].map(slope_of);
            let velocities = mute.velocity.as_ref().map(|range| [*range.start(), *range.end()]);
            for (value, bin) in values.iter_mut().zip(first..) {
                let frequency = bin as f64 / len as f64;
                // A constant is a flat event.
                let slope = if per_trace == 0.0 { 0.0 } else { per_trace / frequency };
                let velocity = if per_metre == 0.0 { f64::INFINITY } else { frequency / per_metre };
                let of_dip = of_fan(slope, slopes) * velocities.map_or(1.0, |range| of_fan(velocity, range));
                *value *= (1.0 - of_azimuth * of_dip * mute.of_frequency(frequency, self.nt)) as f32;
            }
        }
    }
}
