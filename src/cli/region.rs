//! The block of a volume that flags choose, by sample or by line and time.

use super::args::RegionFlags;
use super::context::per_axis;
use super::units::{QuantityRange, UnitKind, sample_step};
use crate::array::Region;
use crate::error::require;
use crate::formats::Source;
use crate::formats::geometry::Meaning;
use crate::volume::Content;
use crate::{Error, Result, Volume};
use std::ops::Range;

/// A time within this fraction of a sample counts as that sample's time.
const TIME_TOLERANCE: f64 = 1e-4;

/// Returns the indices of the `values` that lie in `wanted`. The values are monotonic, so those are consecutive.
fn indices_within(values: &[i64], wanted: QuantityRange, name: &str) -> Result<Range<usize>> {
    let [a, b] = wanted.ends;
    let holds = |value: &i64| (a.min(b)..=a.max(b)).contains(&(*value as f64));
    let ends = values.iter().position(holds).zip(values.iter().rposition(holds));
    ends.map(|(first, last)| first..last + 1).ok_or_else(|| {
        let last = values[values.len() - 1];
        Error::InvalidArgument(format!("no {name} lies in that range; the file has {} to {last}", values[0]))
    })
}

fn choose_lines(
    volume: &Volume,
    [inlines, crosslines]: [Option<QuantityRange>; 2],
    region: &mut Region,
) -> Result<()> {
    let keys = volume.headers()?.map_or(&[][..], |headers| &headers.geometry.keys);
    let no_numbers = || {
        Error::InvalidArgument("the file has no such line numbers; choose the traces with --region".into())
    };
    if let Some(wanted) = inlines {
        let first = keys
            .first()
            .filter(|key| keys.len() > 1 && key.meaning != Meaning::Component)
            .ok_or_else(no_numbers)?;
        // In prestack data each inline has a line of the grid for each of its gathers.
        let lines = volume.shape()[0] / first.values.len();
        let own = indices_within(&first.values, wanted, first.name())?;
        region[0] = lines * own.start..lines * own.end;
    }
    if let Some(wanted) = crosslines {
        let last = keys
            .last()
            .filter(|key| keys.len() < 3 || key.meaning == Meaning::Crossline)
            .ok_or_else(no_numbers)?;
        region[1] = indices_within(&last.values, wanted, last.name())?;
    }
    Ok(())
}

fn choose_times(volume: &Volume, wanted: QuantityRange) -> Result<Range<usize>> {
    let own = if volume.is_depth()? { UnitKind::Length } else { UnitKind::Time };
    let step = sample_step(volume, if wanted.kind == UnitKind::Bare { own } else { wanted.kind })?;
    let content = Content::of(volume, &volume.runtime)?;
    require(
        content.delay_spread == 0.0,
        "the traces start at different times, so no samples have those times in all; choose them with --region",
    )?;
    let start = f64::from(content.reference.delay);
    let nt = volume.shape()[2] as f64;
    let [low, high] = wanted.ends.map(|time| (time - start) / step);
    let samples = (low - TIME_TOLERANCE).ceil().max(0.0) as usize
        ..((high + TIME_TOLERANCE).floor() + 1.0).min(nt) as usize;
    let message =
        format!("no sample lies in that range; the file has {start} to {}", start + (nt - 1.0) * step);
    require(!samples.is_empty(), &message).map(|()| samples)
}

impl RegionFlags {
    pub fn of(&self, volume: &Volume) -> Result<Region> {
        let shape = volume.shape();
        let ends = self
            .region
            .as_ref()
            .map_or(Ok([[None; 2]; 3]), |region| per_axis(&region.0, [None; 2], volume, "--region"))?;
        let mut region = std::array::from_fn(|c| ends[c][0].unwrap_or(0)..ends[c][1].unwrap_or(shape[c]));
        if self.inlines.or(self.crosslines).is_some() {
            choose_lines(volume, [self.inlines, self.crosslines], &mut region)?;
        }
        if let Some(times) = self.times {
            region[2] = choose_times(volume, times)?;
        }
        Ok(region)
    }
}
