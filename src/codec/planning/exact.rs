//! Holds a compression to the samples as they are stored, which reading them as `f32` may have rounded.

use super::setup::Setup;
use super::split::Marked;
use crate::array::{Comparison, Region, flat};
use crate::codec::Target;
use crate::codec::format::segment::{exact, exact_samples};
use crate::formats::Source;
use crate::runtime::Monitor;
use crate::{Error, Result};

/// Rounding to `f32` changes a sample by at most this fraction.
const ROUNDING: f64 = 1.0 / (1 << 24) as f64;
/// That rounding could spoil a higher SNR in dB, or a bound of a smaller fraction of the peak. Those are coded
/// losslessly.
const MAX_SNR: f64 = 125.0;
const MIN_BOUND: f64 = 16.0 * ROUNDING;
/// Below this SNR, that rounding changes no figure in its fifth digit.
const COARSE_SNR: f64 = 100.0;
/// Below this, samples are near the subnormal numbers, where `f32` rounds more.
const MIN_PEAK: f32 = 1e-30;

impl Setup {
    /// Settles how the target is met, now that the samples' `peak` is known, and whether `f32` has rounded any.
    /// Rounding goes by the energy about zero, which is `bias_ratio` times that of the signal.
    pub(super) fn allow_for_rounding(
        &mut self,
        peak: f32,
        bias_ratio: f64,
        is_rounded: bool,
        source: &dyn Source,
    ) -> Result<()> {
        let is_too_fine = match self.settings.target {
            Target::MaxError(bound) => bound <= MIN_BOUND * f64::from(peak.max(MIN_PEAK)),
            Target::Snr(snr) => snr + 10.0 * bias_ratio.log10() > MAX_SNR || peak < MIN_PEAK,
            _ => false,
        };
        if is_rounded && is_too_fine {
            self.settings.target = Target::MaxError(0.0);
        }
        // The first pass has not read the off-grid traces, which may need the source's own words too.
        if self.settings.target.is_lossless() && (is_rounded || source.headers()?.is_some()) {
            self.header.words = source.word_format();
        }
        self.rounding_error = if is_rounded { ROUNDING * f64::from(peak.max(MIN_PEAK)) } else { 0.0 };
        Ok(())
    }

    /// Returns the target that the `f32` samples must meet, so that the stored samples meet the job's.
    pub(super) fn target_as_read(&self, bias_ratio: f64) -> Target {
        match self.settings.target {
            _ if self.rounding_error == 0.0 => self.settings.target,
            Target::MaxError(bound) => Target::MaxError((bound - self.rounding_error).max(0.0)),
            Target::Snr(snr) => {
                Target::Snr(-10.0 * (10f64.powf(-snr / 10.0) - bias_ratio * ROUNDING * ROUNDING).log10())
            }
            other => other,
        }
    }

    /// Encodes the segment at `region` losslessly. Only the `source` has the samples that `f32` would round.
    pub(super) fn exact(
        &self,
        region: &Region,
        cube: &Marked,
        source: Option<&dyn Source>,
        monitor: &Monitor,
    ) -> Result<Vec<u8>> {
        let format = self.header.words;
        match source {
            _ if !format.is_wide() => exact_samples(&cube.stored, monitor),
            _ if self.rounding_error == 0.0 => {
                exact(cube.stored.view(), format, |&sample| format.word(sample.into()), monitor)
            }
            Some(source) => exact(source.read_words(region)?.view(), format, |&word| word, monitor),
            None => Err(Error::TargetOutOfReach(format!(
                "f32 does not hold these {format} samples, so they cannot be kept exactly from it; use CompressionJob::encode_segment_of"
            ))),
        }
    }

    /// Corrects the `quality` of a segment's `bytes` for what `f32` does not show: rounding, and the sign of zero.
    pub(super) fn correct_quality(
        &self,
        region: &Region,
        cube: &Marked,
        source: Option<&dyn Source>,
        bytes: &[u8],
        quality: &mut Comparison,
    ) -> Result<()> {
        let is_fine = quality.snr() > COARSE_SNR || cube.sums.peak < MIN_PEAK;
        if quality.max_error > 0.0 && !(is_fine && self.rounding_error > 0.0) {
            return Ok(());
        }
        let decoded = self.context().decode(region, bytes)?;
        if quality.max_error == 0.0 {
            // An integer has no −0.
            let is_integer = self.header.rounding.is_some_and(|format| format.range().is_some());
            let differs = |(a, b): (&f32, &f32)| if is_integer { a != b } else { a.to_bits() != b.to_bits() };
            quality.others_changed |= decoded.iter().zip(&cube.stored).any(differs);
        }
        if self.rounding_error == 0.0 {
            return Ok(());
        }
        let Some(source) = source else {
            // Without the source, assume the worst rounding.
            quality.error += quality.energy * ROUNDING * ROUNDING;
            quality.max_error += self.rounding_error;
            return Ok(());
        };
        let format = source.word_format();
        let words = source.read_words(region)?;
        *quality = Comparison { others_changed: quality.others_changed, ..Comparison::default() };
        let mut is_changed = false;
        for (n, (&word, &sample)) in words.iter().zip(&decoded).enumerate() {
            let written = format.word(sample.into());
            let trace = n / region[2].len();
            let cell = [region[0].start + trace / region[1].len(), region[1].start + trace % region[1].len()];
            is_changed |= written != word;
            let Some(gain) = self.trace_classes.gain(cell, self.settings.target) else { continue };
            // A mute may be a number that is too small for `f32`.
            if !flat(cube.marked())[n].is_nan() || flat(&cube.stored)[n] == 0.0 {
                quality.energy += (gain * format.value(word)).powi(2);
                quality.add_error(gain * format.distance(word, written));
            }
        }
        quality.others_changed |= is_changed && quality.max_error == 0.0;
        Ok(())
    }

    /// Fails unless a file of this `quality` meets the target. Only the rounding of its source can keep it from that.
    pub(super) fn check_quality(&self, quality: &Comparison) -> Result<()> {
        let is_short = match self.settings.target {
            Target::Snr(snr) => quality.snr() < snr,
            Target::MaxError(bound) => quality.max_error > bound,
            _ => false,
        };
        if is_short && self.rounding_error > 0.0 {
            return Err(Error::TargetOutOfReach(format!(
                "samples are read as 32-bit floats, which leaves an SNR of {:.2} dB and errors of up to {:.1e}; ask for less, or for a largest error of 0",
                quality.snr(),
                quality.max_error
            )));
        }
        Ok(())
    }
}
