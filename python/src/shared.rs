//! One worker's part in a job that a cluster shares.

use crate::errors::exception;
use crate::files::{Summary, summary};
use crate::monitor::CallMonitor;
use crate::settings::Settings;
use crate::wording::in_keywords;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use wavepackets::Output;
use wavepackets::bindings::{self, Step};

/// A worker runs one task at a time, on all its threads, so that it holds one plan.
#[pyclass(frozen, module = "wavepackets._native")]
pub struct SharedJob(Mutex<bindings::SharedJob>);

/// The number of a pass, that of its tasks, and the progress at its start and its end.
type Pass = (usize, usize, [f64; 2]);

impl SharedJob {
    /// Runs `call` on the job. Its warnings are returned, so that the client can issue them.
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut bindings::SharedJob) -> wavepackets::Result<T> + Send,
    ) -> PyResult<(T, Vec<String>)> {
        CallMonitor::default().run(py, None, || {
            let job = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
            let value = call(job)?;
            Ok((value, job.warnings().iter().map(|warning| warning.worded(in_keywords)).collect()))
        })
    }
}

#[pymethods]
impl SharedJob {
    #[new]
    fn new(
        name: &str,
        source: PathBuf,
        targets_and_drafts: Vec<[PathBuf; 2]>,
        folder: PathBuf,
        threads: usize,
        settings: Bound<'_, PyDict>,
    ) -> PyResult<Self> {
        let mut settings = Settings::new(settings)?;
        let outputs = targets_and_drafts.iter().map(|[target, _]| settings.output(target.clone()));
        let outputs = outputs.collect::<PyResult<_>>()?;
        let job = bindings::SharedJob::new(settings.runtime, folder, targets_and_drafts);
        settings.runtime = job.runtime().clone();
        job.start(settings.work(name)?, settings.read_options()?, source, outputs, threads)
            .map_err(exception)?;
        Ok(Self(job.into()))
    }

    /// Goes on from the `finished` pass. Returns the next, or else the summary, and the warnings.
    fn advance(
        &self,
        py: Python<'_>,
        finished: Option<usize>,
    ) -> PyResult<(Option<Pass>, Summary, Vec<String>)> {
        Ok(match self.run(py, |job| job.advance(finished))? {
            (Step::Pass(pass), warnings) => {
                (Some((pass.number, pass.tasks, pass.progress)), Vec::new(), warnings)
            }
            (Step::Done(figures), warnings) => (None, summary(figures), warnings),
        })
    }

    /// Returns the warnings.
    fn run_task(&self, py: Python<'_>, pass: usize, task: usize) -> PyResult<Vec<String>> {
        Ok(self.run(py, |job| job.run_task(pass, task))?.1)
    }
}

/// Gives a finished file its name.
#[pyfunction]
pub fn publish(finished: PathBuf, target: PathBuf, overwrite: bool) -> PyResult<()> {
    bindings::publish(&finished, &Output::new(target).overwrite(overwrite)).map_err(exception)
}
