//! Denoising of files.

use super::driver::{self, Access, Needs, PanelJob, Survey, Totals, Window};
use super::filters::{Reason, warn_of_change};
use crate::array::{Comparison, sides};
use crate::backend::AnyEngine;
use crate::formats::Source;
use crate::runtime::Monitor;
use crate::sparse::{Removed, SampleSpacing};
use crate::volume::{Panels, Positions};
use crate::{Denoiser, Denoising, Mute, Output, Remedy, Result, Volume};
use ndarray::Array3;

impl Denoiser {
    /// Denoises `volume` into `output`, and writes what was taken out to `removed`. Returns the
    /// result against the input, on the samples that are data. The others stay as they are.
    pub fn run_file(&self, volume: &Volume, output: &Output, removed: Option<&Output>) -> Result<Comparison> {
        Ok(self.run_file_with_report(volume, output, removed)?.change)
    }

    /// [`Denoiser::run_file`], with the noise that was found and a measure of leakage.
    pub fn run_file_with_report(
        &self,
        volume: &Volume,
        output: &Output,
        removed: Option<&Output>,
    ) -> Result<Denoising> {
        let totals = driver::run(&mut Job { denoiser: self, spacings: Vec::new() }, volume, output, removed)?;
        Ok(Denoising::new(totals.change, &totals.report.0))
    }
}

struct Job<'a> {
    denoiser: &'a Denoiser,
    /// The spacing of each panel's samples, if a mute goes by velocity.
    spacings: Vec<SampleSpacing>,
}

impl Job<'_> {
    fn has_velocity(&self) -> bool {
        self.denoiser.mutes.iter().any(Mute::has_velocity)
    }
}

impl PanelJob for Job<'_> {
    type Engine = AnyEngine;
    /// What was removed, and whether a mute took any box.
    type Report = (Removed, bool);

    fn needs(&self, volume: &Volume) -> Result<Needs> {
        self.denoiser.check()?;
        Ok(Needs {
            runtime: self.denoiser.runtime.clone(),
            null: self.denoiser.null,
            by_gather: volume.options.gathers,
            trace_bytes: if self.has_velocity() { Positions::TRACE_BYTES } else { 0 },
            access: Access::Windows { memory: Denoiser::memory, keeps_nulls: false },
        })
    }

    fn read_headers(&mut self, volume: &Volume, panels: Panels<'_>) -> Result<()> {
        if self.has_velocity() {
            let seconds = volume.seconds("a velocity")?;
            let positions = Positions::of(volume, &self.denoiser.runtime)?;
            let spacing = |panel| positions.spacing(&panel).map(|[dx, dy]| [dx, dy, seconds]);
            self.spacings = panels.iter().map(spacing).collect::<Result<_>>()?;
        }
        Ok(())
    }

    fn engine(&self, sides: [usize; 3], _: u64) -> Result<AnyEngine> {
        self.denoiser.prepare(sides)
    }

    fn change(
        &self,
        engine: &AnyEngine,
        window: &mut Window<'_, '_>,
        samples: Array3<f32>,
        monitor: &Monitor,
    ) -> Result<Self::Report> {
        let spacing = self.spacings.get(window.number).copied();
        let (result, removed) = self.denoiser.apply(engine, &samples, spacing, monitor)?;
        window.write_filtered(&samples, result)?;
        Ok((removed, self.denoiser.muted(engine, sides(&window.extent), spacing).contains(&true)))
    }

    fn join((removed, has_muted): Self::Report, other: Self::Report) -> Self::Report {
        (removed.and(other.0), has_muted || other.1)
    }

    fn warn(&self, survey: &Survey<'_>, totals: &Totals<Self::Report>) -> Result<()> {
        let (_, has_muted) = totals.report;
        if !self.denoiser.mutes.is_empty() && !has_muted {
            survey.volume.warn(
                "no box has its centre within the ranges of a mute, so nothing was muted; widen the ranges"
                    .into(),
            );
        }
        let nothing: Reason = ("the data shows no random noise, or the strength is 0", &[]);
        warn_of_change(survey, &totals.change, [most_reason(survey.volume)?, nothing])
    }
}

/// Returns the likeliest reason why most of a volume would be taken for noise.
fn most_reason(volume: &Volume) -> Result<Reason> {
    Ok(match volume.headers()?.map(|headers| &headers.geometry) {
        Some(geometry) if geometry.keys.len() < 2 => (
            "the traces were read as one line, and events may not continue along it; if they make a cube,",
            &[Remedy::Shape, Remedy::LineBytes],
        ),
        Some(geometry)
            if geometry.is_prestack() && !geometry.grid().contains(&1) && !volume.options.gathers =>
        {
            (
                "the gathers were taken as one cube, and events may not continue from one to the next;",
                &[Remedy::Gathers],
            )
        }
        _ => (
            "that much does not continue from trace to trace, or lies in a mute;",
            &[Remedy::ViewRemoved, Remedy::LowerStrength],
        ),
    })
}
