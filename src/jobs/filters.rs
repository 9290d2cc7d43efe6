//! The warnings that all filters share.

use super::driver::{Change, Survey};
use crate::{Result, Warning};

/// Noise as strong as the signal is half of the energy. Taking out more than this is worth a warning.
const MAX_REMOVED: f64 = 0.6;
/// Taking out less than this, which is 60 dB down, is as good as nothing.
const MIN_REMOVED: f64 = 1e-6;

pub(super) const NO_DATA: &str =
    "the input has no live samples: all are zero or null, or in dead or auxiliary traces";

/// Warns if a filter has made traces grow, or has taken out most of the energy or none, with the likely reasons for those.
pub(super) fn warn_of_change(
    survey: &Survey<'_>,
    change: &Change,
    [most, nothing]: [Warning; 2],
) -> Result<()> {
    let Survey { volume, census, .. } = survey;
    let fraction = change.comparison.removed_fraction();
    if census.live_samples == 0 {
        volume.warn(NO_DATA.into());
    } else if fraction > MAX_REMOVED {
        volume.add_warning(most.after(&format!("{:.1}% of the energy was removed", 100.0 * fraction)));
    } else if fraction < MIN_REMOVED {
        volume.add_warning(nothing.after("next to nothing was removed"));
    }
    if change.grown_traces > 0 {
        let (factor, cell) = change.most_grown;
        volume.warn(format!(
            "the filter has spread strong traces into {} weak ones, and {} has grown {factor:.0} times; if those matter, balance the traces first",
            change.grown_traces,
            volume.name_of(cell)?
        ));
    }
    Ok(())
}
