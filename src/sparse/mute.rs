//! Sets of boxes that denoising removes whole.

use crate::error::require;
use crate::{BoxInfo, Result};
use std::ops::RangeInclusive;

/// The metres between traces along the first two axes, and the seconds between samples.
pub(crate) type SampleSpacing = [f64; 3];

/// A set of boxes to remove: those whose centres lie in all of its ranges. See [`BoxInfo`] for the
/// meaning of each.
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
    /// Makes a mute of every box. The other methods narrow it.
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

    pub(super) fn check(&self) -> Result<()> {
        let is_rising = !self.frequency.is_empty()
            && !self.dip.is_empty()
            && self.velocity.as_ref().is_none_or(|range| !range.is_empty());
        let is_finite = (self.azimuth.end() - self.azimuth.start()).is_finite();
        require(
            is_rising && is_finite,
            "a mute's ranges must be numbers, with frequency, dip and velocity running from low to high",
        )?;
        require(
            *self.dip.end() >= 0.0 && *self.dip.start() <= 90.0,
            "a mute's dips lie from 0 to 90 degrees and have no sign; choose the side with an azimuth",
        )?;
        require(
            *self.frequency.end() >= 0.0 && self.velocity.as_ref().is_none_or(|range| *range.end() > 0.0),
            "a mute's frequencies and velocities have no sign; choose the side with an azimuth",
        )
    }

    pub(super) fn covers(&self, info: &BoxInfo, steps: Option<SampleSpacing>) -> bool {
        if let (Some(range), Some([dx, dy, dt])) = (&self.velocity, steps) {
            let [kx, ky, frequency] = info.direction();
            if !range.contains(&(frequency.abs() / dt / (kx / dx).hypot(ky / dy))) {
                return false;
            }
        }
        // The band is a distance from the spectrum's origin. The cosine of the dip projects it on the frequency axis.
        let frequency =
            (0.5 * (info.band().start + info.band().end) * info.dip().to_radians().cos()).min(0.5);
        let first = self.azimuth.start();
        let span = self.azimuth.end() - self.azimuth.start();
        let has_azimuth =
            span >= 360.0 || (info.azimuth() - first).rem_euclid(360.0) <= span.rem_euclid(360.0) + 1e-6;
        has_azimuth && self.frequency.contains(&frequency) && self.dip.contains(&info.dip())
    }
}
