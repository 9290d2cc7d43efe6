//! What the jobs that work on panels share.

use crate::array::{Comparison, Region, flat, part, relative, whole};
use crate::backend::AnyEngine;
use crate::formats::Source;
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::streaming::Segments;
use crate::streaming::trend::{CellSums, Trend};
use crate::volume::{Census, Panels, Sink, Staged};
use crate::{Error, Remedy, Result, Runtime, Volume};
use ndarray::Array3;
use std::collections::BTreeSet;

/// Samples around a segment that are processed with it and then dropped, so that no seam shows.
pub(super) const HALO: usize = 16;
/// Noise as strong as the signal is half of the energy. Taking out more than this is worth a warning.
const MOST: f64 = 0.6;
/// Taking out less than this, which is 60 dB down, is as good as nothing.
const NOTHING: f64 = 1e-6;

pub(super) const NO_DATA: &str =
    "the input has no live samples: all are zero or null, or in dead or auxiliary traces";

/// Runs `check` on the shape of every panel. A budget that is too small is refused with one that does for all.
pub(super) fn check_all<T>(panels: Panels<'_>, check: impl Fn([usize; 3]) -> Result<T>) -> Result<()> {
    let shapes: BTreeSet<[usize; 3]> = panels.iter().map(|panel| panel.shape()).collect();
    let need = |error: &Error| if let Error::OverBudget { needed, .. } = error { *needed } else { u64::MAX };
    shapes.into_iter().filter_map(|shape| check(shape).err()).max_by_key(need).map_or(Ok(()), Err)
}

/// Where [`Panel::write`](crate::volume::Panel::write) finds what a job leaves alone. Unless the panels
/// cover the volume, that is the output, and the input is first copied to it.
pub(super) fn underlay<'a>(
    panels: Panels<'_>,
    source: &'a Staged<'_>,
    sink: &'a Sink,
    runtime: &Runtime,
) -> Result<&'a dyn Source> {
    if panels.cover_all() {
        return Ok(source);
    }
    source.copy_to(&whole(source.shape()), &sink.file, runtime, &runtime.monitor.part(0.0, 0.0))?;
    Ok(&sink.file)
}

/// The lowest frequencies of a panel that has several `segments`, from the marked cubes that `read` gives.
pub(super) fn trend_of(
    segments: &Segments,
    read: impl Fn(&Region) -> Result<Array3<f32>> + Send,
    monitor: &Monitor,
) -> Result<Option<Trend>> {
    if segments.len() == 1 {
        return Ok(None);
    }
    let mut sums = CellSums::new(segments);
    let add = |region: &Region, cube: Array3<f32>, _: &Monitor| {
        sums.add(region, &cube);
        Ok(())
    };
    pipeline(segments.regions(), monitor, read, add, |_, ()| Ok(()))?;
    Ok(Some(sums.trend()))
}

/// The engine of the last panel, which gathers of one shape share.
#[derive(Default)]
pub(super) struct LastEngine(Option<([usize; 3], AnyEngine)>);

impl LastEngine {
    pub fn get(
        &mut self,
        shape: [usize; 3],
        make: impl FnOnce([usize; 3]) -> Result<AnyEngine>,
    ) -> Result<&AnyEngine> {
        // The old one is dropped first, as the budget holds only one.
        let engine = match self.0.take().filter(|(known, _)| *known == shape) {
            Some((_, engine)) => engine,
            None => make(shape)?,
        };
        Ok(&self.0.insert((shape, engine)).1)
    }
}

/// `result` against `input` within `region`. Both are `window`.
pub(super) fn change_within(
    [input, result]: [&Array3<f32>; 2],
    region: &Region,
    window: &Region,
) -> Comparison {
    let [input, result] = [input, result]
        .map(|cube| part(cube.view(), &relative(region, window)).as_standard_layout().into_owned());
    Comparison::of(flat(&input), flat(&result))
}

/// A likely reason for a filter's result, which leads up to its remedies.
pub(super) type Reason = (&'static str, &'static [Remedy]);

/// Warns if a filter took out most of the energy or none, with the likely reasons for each.
pub(super) fn explain(
    volume: &Volume,
    census: &Census,
    change: &Comparison,
    [most, nothing]: [Reason; 2],
) -> Result<()> {
    let share = change.error / change.energy;
    if census.live_samples == 0 {
        volume.warn(NO_DATA.into());
    } else if share > MOST {
        let concentration = census.concentration(volume)?;
        let (reason, remedies) = concentration.as_deref().map_or(most, |reason| (reason, &[]));
        volume.warn_with_remedies(
            format!("{:.1}% of the energy was removed: {reason}", 100.0 * share),
            remedies,
        );
    } else if share < NOTHING {
        let (reason, remedies) = nothing;
        volume.warn_with_remedies(format!("next to nothing was removed: {reason}"), remedies);
    }
    Ok(())
}
