//! The f-k dip filter, for gathers, sections and cubes of any size.

use super::driver::{self, Access, Needs, PanelJob, Survey, Totals, Window};
use super::filters::warn_of_change;
use crate::array::{Comparison, Region};
use crate::error::require;
use crate::runtime::{Monitor, OVERHEAD};
use crate::streaming::dips::{DipFan, DipPlan, TimePadding};
use crate::volume::Panels;
use crate::{Null, Output, Remedy, Result, Runtime, Volume, Warning};
use ndarray::Array3;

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

    /// Checks the settings, and returns the filter of each of some panels of `volume`. A velocity asks for their `spacings`.
    pub(crate) fn fans(
        &self,
        volume: &Volume,
        count: usize,
        spacings: impl FnOnce() -> Result<Vec<[f64; 2]>>,
    ) -> Result<Vec<DipFan>> {
        let (Limit::Dip(limit) | Limit::Velocity(limit)) = self.limit;
        require(
            limit > 0.0 && limit.is_finite(),
            "the largest dip, or the lowest velocity, must be a number above 0",
        )?;
        require(self.taper > 0.0 && self.taper <= 100.0, "the taper must be above 0 and at most 100")?;
        let dips = match self.limit {
            Limit::Dip(_) => vec![[limit; 2]; count],
            Limit::Velocity(_) => {
                let seconds = volume.seconds("a velocity")?;
                spacings()?.into_iter().map(|metres| metres.map(|metres| metres / limit / seconds)).collect()
            }
        };
        Ok(dips.into_iter().map(|dips| DipFan { dips, taper: self.taper }).collect())
    }

    /// Filters `volume` into `output`, and returns the result against the input. Each gather of a
    /// prestack file is filtered alone. What is not data stays as it is.
    pub fn run_file(&self, volume: &Volume, output: &Output) -> Result<Comparison> {
        Ok(driver::run(&mut Job { filter: self, fans: Vec::new(), steepest: 0.0 }, volume, output, None)?
            .change
            .comparison)
    }
}

struct Job<'a> {
    filter: &'a DipFilter,
    /// The fan of each panel.
    fans: Vec<DipFan>,
    /// The steepest dip that any of them keeps.
    steepest: f64,
}

impl PanelJob for Job<'_> {
    type Engine = DipPlan;
    type Report = ();

    fn needs(&self, volume: &Volume) -> Result<Needs> {
        Ok(Needs {
            runtime: self.filter.runtime.clone(),
            null: Null::Auto,
            by_gather: volume.is_prestack()?,
            needs_spacing: matches!(self.filter.limit, Limit::Velocity(_)),
            trace_bytes: 0,
            access: Access::WholePanels,
        })
    }

    fn read_headers(&mut self, volume: &Volume, panels: Panels<'_>) -> Result<()> {
        self.fans = self.filter.fans(volume, panels.iter().count(), || volume.spacings(panels))?;
        self.steepest =
            self.fans.iter().flat_map(|fan| fan.dips).filter(|dip| dip.is_finite()).fold(0.0, f64::max);
        Ok(())
    }

    fn engine(&self, sides: [usize; 3], held: u64) -> Result<DipPlan> {
        DipPlan::new(sides, TimePadding::Zeros(self.steepest), self.filter.runtime.budget(), OVERHEAD + held)
    }

    fn change(
        &self,
        plan: &DipPlan,
        window: &mut Window<'_, '_>,
        _: Array3<f32>,
        monitor: &Monitor,
    ) -> Result<()> {
        let Window { survey, number, .. } = *window;
        let write = |block: &Region, input: Array3<f32>, result: Array3<f32>| {
            window.write_filtered_block(block, &input, result)
        };
        let response = |wavenumber, len, first, values: &mut [_]| {
            self.fans[number].apply(wavenumber, len, first, values)
        };
        plan.run(&response, survey.folder, |block| survey.read(number, block), write, monitor)
    }

    fn join((): (), (): ()) {}

    fn warn(&self, survey: &Survey<'_>, totals: &Totals<()>) -> Result<()> {
        let spacing = survey.volume.used_headers().spacing.into_iter().flatten().reduce(f64::min);
        let most = match spacing.filter(|_| survey.volume.options.spacing.is_none()) {
            Some(metres) => Warning::new(
                format!(
                    "that much is slower than the limit, if the traces are {metres:.3} m apart as the headers say; to check,"
                ),
                &[Remedy::ViewFkSpectrum, Remedy::TraceSpacing],
            ),
            None => Warning::new(
                "that much is steeper than the limit; to check the limit and the traces' order,",
                &[Remedy::ViewFkSpectrum],
            ),
        };
        let reasons = [
            most,
            Warning::new("no event is steeper than the limit; to see the dips,", &[Remedy::ViewFkSpectrum]),
        ];
        warn_of_change(survey, &totals.change, reasons)
    }
}
