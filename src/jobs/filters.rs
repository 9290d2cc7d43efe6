//! The warnings that all filters share.

use super::driver::Survey;
use crate::{Comparison, Remedy, Result};

/// Noise as strong as the signal is half of the energy. Taking out more than this is worth a warning.
const MAX_REMOVED: f64 = 0.6;
/// Taking out less than this, which is 60 dB down, is as good as nothing.
const MIN_REMOVED: f64 = 1e-6;

pub(super) const NO_DATA: &str =
    "the input has no live samples: all are zero or null, or in dead or auxiliary traces";

/// A likely reason for a filter's result, which leads up to its remedies.
pub(super) type Reason = (&'static str, &'static [Remedy]);

/// Warns if a filter took out most of the energy or none, with the likely reasons for each.
pub(super) fn warn_of_change(
    survey: &Survey<'_>,
    change: &Comparison,
    [most, nothing]: [Reason; 2],
) -> Result<()> {
    let Survey { volume, census, .. } = survey;
    let fraction = change.error / change.energy;
    if census.live_samples == 0 {
        volume.warn(NO_DATA.into());
    } else if fraction > MAX_REMOVED {
        let (reason, remedies) = most;
        volume.warn_with_remedies(
            format!("{:.1}% of the energy was removed: {reason}", 100.0 * fraction.min(1.0)),
            remedies,
        );
    } else if fraction < MIN_REMOVED {
        let (reason, remedies) = nothing;
        volume.warn_with_remedies(format!("next to nothing was removed: {reason}"), remedies);
    }
    Ok(())
}
