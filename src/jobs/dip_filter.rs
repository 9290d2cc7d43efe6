//! The f-k dip filter, for gathers, sections and cubes of any size.

use super::panels::{Reason, check_all, explain, underlay};
use crate::array::live::copy_marks;
use crate::array::{Comparison, Region, cells, flat, flat_mut, whole};
use crate::error::require;
use crate::runtime::OVERHEAD;
use crate::streaming::dips::{DipFan, DipPlan};
use crate::volume::{Content, Panel, Panels, Positions};
use crate::{Null, Output, Remedy, Result, Runtime, Volume};
use ndarray::Array3;

/// The share of the work that the headers and the first reading take.
const READING: f64 = 0.1;

/// What is kept.
#[derive(Clone, Copy, Debug)]
enum Limit {
    /// Samples a trace.
    Dip(f64),
    /// Metres a second.
    Velocity(f64),
}

/// Removes events that are steeper than a given dip, by an FFT of the whole volume or of each gather.
///
/// It runs on the CPU. What does not fit in memory takes scratch space of a little more than its size as `f32`.
#[derive(Clone, Debug)]
#[must_use]
pub struct DipFilter {
    limit: Limit,
    taper: f64,
    runtime: Runtime,
}

impl DipFilter {
    /// Keeps dips of up to `max_dip` samples a trace, in any direction.
    pub fn new(max_dip: f64) -> Self {
        Self { limit: Limit::Dip(max_dip), taper: 0.25, runtime: Runtime::new() }
    }

    /// Keeps events whose apparent velocity is at least this many metres a second. The distance between
    /// traces comes from the headers, or from [`ReadOptions::trace_spacing`](crate::ReadOptions::trace_spacing).
    pub fn min_velocity(velocity: f64) -> Self {
        Self { limit: Limit::Velocity(velocity), ..Self::new(0.0) }
    }

    /// The gain falls smoothly to zero between `max_dip` and `1 + taper` times it. The default is 0.25.
    pub fn taper(self, taper: f64) -> Self {
        Self { taper, ..self }
    }

    /// The memory budget and the progress callback.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// Checks the settings, and returns what gives the filter of each panel of `volume`.
    pub(crate) fn fans(&self, volume: &Volume) -> Result<impl Fn(&Panel<'_>) -> Result<DipFan> + use<>> {
        let (Limit::Dip(limit) | Limit::Velocity(limit)) = self.limit;
        require(
            limit > 0.0 && limit.is_finite(),
            "the largest dip, or the lowest velocity, must be a number above 0",
        )?;
        require(self.taper > 0.0 && self.taper <= 100.0, "the taper must be above 0 and at most 100")?;
        let units = match self.limit {
            Limit::Dip(_) => None,
            Limit::Velocity(_) => {
                Some((volume.seconds("a velocity")?, Positions::of(volume, &self.runtime)?))
            }
        };
        let taper = self.taper;
        Ok(move |panel: &Panel<'_>| match &units {
            Some((seconds, positions)) => {
                Ok(DipFan { dips: positions.spacing(panel)?.map(|metres| metres / limit / seconds), taper })
            }
            None => Ok(DipFan { dips: [limit; 2], taper }),
        })
    }

    /// Filters `volume` into `output`, and returns the result against the input. Each gather of a
    /// prestack file is filtered alone. What is not data stays as it is.
    pub fn run_file(&self, volume: &Volume, output: &Output) -> Result<Comparison> {
        let runtime = &self.runtime;
        let monitor = &runtime.monitor;
        let shape @ [nx, ny, _] = volume.shape();
        let gathers = volume.is_prestack()?;
        let fan_of = self.fans(volume)?;
        let mut content = Content::of(volume, runtime)?;
        let positions = if matches!(self.limit, Limit::Velocity(_)) { Positions::memory(shape) } else { 0 };
        let held = OVERHEAD + volume.memory_bytes() + content.memory_bytes() + positions + cells([nx, ny, 2]);
        let mut steepest = 0.0;
        for panel in Panels::new(&content, &volume.dims, gathers).iter() {
            steepest =
                fan_of(&panel)?.dips.into_iter().filter(|dip| dip.is_finite()).fold(steepest, f64::max);
        }
        let plan = |shape| DipPlan::new(shape, steepest, runtime.budget(), held);
        check_all(Panels::new(&content, &volume.dims, gathers), plan)?;

        let sink = output.start_like(volume, &whole(shape), false, &monitor.part(0.0, 0.0))?;
        let source = volume.staged(output.folder(), runtime)?;
        let census = content.census(&source, Null::Auto, runtime, &monitor.part(0.0, READING))?;
        let panels = Panels::new(&content, &volume.dims, gathers);
        let under = underlay(panels, &source, &sink, runtime)?;
        let mut change = Comparison::default();
        for (panel, [from, to]) in panels.with_progress_ranges() {
            let read = |region: &Region| panel.read(&source, region);
            let write = |region: &Region, input: Array3<f32>, mut result: Array3<f32>| {
                copy_marks(flat(&input), flat_mut(&mut result));
                change = change.and(Comparison::of(flat(&input), flat(&result)));
                panel.write(&sink.file, under, [region; 2], result, Some(&input))
            };
            plan(panel.shape())?.run(
                fan_of(&panel)?,
                output.folder(),
                read,
                write,
                &monitor.part(READING, 1.0).part(from, to),
            )?;
        }
        let reasons: [Reason; 2] = [
            (
                "that much is steeper than the limit, as strong ground roll is; to check the limit and the traces' order,",
                &[Remedy::ViewFkSpectrum],
            ),
            ("no event is steeper than the limit; to see the dips,", &[Remedy::ViewFkSpectrum]),
        ];
        explain(volume, &census, &change, reasons)?;
        sink.copy_unchanged_traces(volume, &|cell| !census.live[cell])?;
        sink.commit(volume).map(|()| change)
    }
}
