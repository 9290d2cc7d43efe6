//! The one driver of every job on panels.
//!
//! A job says what is its own by implementing [`PanelJob`]. The driver takes the census, cuts each panel into segments,
//! has the job change each, and writes and commits the outputs. It does so in passes, so a cluster can share all of it.

mod change;
mod needs;
mod survey;
mod window;
mod writing;

pub(super) use change::Change;
pub(super) use needs::{Access, Needs, Totals};
pub(super) use survey::Survey;
pub(super) use window::Window;

use crate::error::require;
use crate::runtime::Monitor;
use crate::volume::{Content, Panels, Sink};
use crate::wire::Wire;
use crate::{Output, Result, Volume};
use ndarray::Array3;

/// The fractions of the progress at which the census ends, and the job's own look at the survey.
const CENSUS_END: f64 = 0.01;
const LEARNING_END: f64 = 0.02;

/// A job that changes each panel of a volume by itself.
pub(super) trait PanelJob: Sync {
    /// What is prepared once for all windows of one shape.
    type Engine: Send;
    /// What the job finds in a window.
    type Report: Wire + Default + Send;

    /// Checks the job's settings, and says what it needs.
    fn needs(&self, volume: &Volume) -> Result<Needs>;

    /// Takes what the job needs from the headers, before any samples are read.
    fn read_headers(&mut self, _volume: &Volume, _panels: Panels<'_>) -> Result<()> {
        Ok(())
    }

    /// Finds what the job needs to know of whole panels. Anything that reads much has to be a pass.
    fn learn(&mut self, _survey: &Survey<'_>, _monitor: &Monitor) -> Result<()> {
        Ok(())
    }

    /// Prepares for windows of these `sides`, while `held` bytes of the budget are taken.
    fn engine(&self, sides: [usize; 3], held: u64) -> Result<Self::Engine>;

    /// Changes the `samples` of a window, and hands the result to `window`.
    fn change(
        &self,
        engine: &Self::Engine,
        window: &mut Window<'_, '_>,
        samples: Array3<f32>,
        monitor: &Monitor,
    ) -> Result<Self::Report>;

    /// Joins the reports of two windows.
    fn join(first: Self::Report, second: Self::Report) -> Self::Report;

    fn start_output<'a>(&'a self, survey: &'a Survey<'_>, output: &Output) -> Result<Sink<'a>> {
        survey.start_output(output, false)
    }

    /// Returns whether the trace at `cell` keeps its very bytes.
    fn leaves_alone(&self, survey: &Survey<'_>, cell: [usize; 2]) -> bool {
        !survey.census.live[cell]
    }

    /// Gives the volume any warnings about the result.
    fn warn(&self, survey: &Survey<'_>, totals: &Totals<Self::Report>) -> Result<()>;
}

/// Runs `job` on `volume`. A filter can also write what it has `removed`.
pub(super) fn run<J: PanelJob>(
    job: &mut J,
    volume: &Volume,
    output: &Output,
    removed: Option<&Output>,
) -> Result<Totals<J::Report>> {
    require(
        !removed.is_some_and(|removed| removed.is_same_file(output)),
        "the result and the removed part need different files",
    )?;
    for output in std::iter::once(output).chain(removed) {
        output.kind(&[volume], false)?;
    }
    let needs = job.needs(volume)?;
    let runtime = &needs.runtime;
    let monitor = &runtime.monitor;
    let mut content = Content::of(volume, runtime)?;
    content.find_layout(volume, needs.needs_spacing, runtime)?;
    content.warn_of_interleaving(volume)?;
    job.read_headers(volume, Panels::new(&content, &volume.dims, needs.by_gather))?;
    let cutting = survey::cut(&needs, volume, &content, &|shape, held| job.engine(shape, held).map(drop))?;
    let source = volume.staged_within(cutting.reading_bytes, output.folder(), runtime)?;
    let census = content.census(&source, needs.null, runtime, &monitor.part(0.0, CENSUS_END))?;
    let survey = Survey::new(&needs, &source, &content, census, cutting, output.folder());
    job.learn(&survey, &monitor.part(CENSUS_END, LEARNING_END))?;

    let result = job.start_output(&survey, output)?;
    let removed = removed.map(|removed| survey.start_output(removed, true)).transpose()?;
    let sinks: Vec<&Sink<'_>> = std::iter::once(&result).chain(&removed).collect();
    let totals = writing::work_and_write(job, &survey, &sinks, &monitor.part(LEARNING_END, 1.0))?;
    job.warn(&survey, &totals)?;
    if let Some(removed) = removed {
        removed.commit(volume)?;
    }
    result.commit(volume).map(|()| totals)
}
