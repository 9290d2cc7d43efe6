//! One worker's part in a job that a cluster shares.

use crate::errors::{exception, runtime_error};
use crate::files::{Summary, summary};
use crate::monitor::CallMonitor;
use crate::settings::Settings;
use crate::volume::ReportedWarnings;
use crate::wording::in_keywords;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use wavepackets::bindings::{self, Step};
use wavepackets::{Output, Runtime};

#[pyclass(frozen, module = "wavepackets._native")]
pub struct SharedJob {
    /// A worker runs one segment at a time, on all its threads, so that it holds one plan.
    job: Mutex<bindings::SharedJob>,
    threads: rayon::ThreadPool,
    runtime: Runtime,
    reported: ReportedWarnings,
}

impl SharedJob {
    /// Runs `call` on the job. Its warnings are returned, so that the client can issue them.
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&mut bindings::SharedJob) -> wavepackets::Result<T> + Send,
    ) -> PyResult<(T, Vec<String>)> {
        CallMonitor::default().run(py, None, || {
            let job = &mut *self.job.lock().unwrap_or_else(PoisonError::into_inner);
            let value = self.threads.install(|| call(job))?;
            let warnings = self.reported.unreported(job.volume(), &self.runtime);
            Ok((value, warnings.iter().map(|warning| warning.worded(in_keywords)).collect()))
        })
    }
}

#[pymethods]
impl SharedJob {
    #[new]
    fn new(
        name: &str,
        source: PathBuf,
        folder: PathBuf,
        threads: usize,
        settings: Bound<'_, PyDict>,
    ) -> PyResult<Self> {
        let settings = Settings::new(settings)?;
        let work = settings.work(name)?;
        let options = settings.read_options()?;
        let volume = settings.run(|| options.open(source))?;
        Ok(Self {
            job: bindings::SharedJob::new(work, volume, folder).into(),
            threads: rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(runtime_error)?,
            runtime: settings.runtime,
            reported: ReportedWarnings::default(),
        })
    }

    /// Returns the segments of `round`, or 0 and the summary if the job is done, and the warnings.
    fn step(
        &self,
        round: usize,
        targets: Vec<PathBuf>,
        settings: Bound<'_, PyDict>,
    ) -> PyResult<(usize, Option<Summary>, Vec<String>)> {
        let py = settings.py();
        let settings = Settings::new(settings)?;
        let outputs =
            targets.into_iter().map(|path| settings.output(path)).collect::<PyResult<Vec<Output>>>()?;
        let output = outputs.first().ok_or_else(|| runtime_error("a job needs a target"))?;
        Ok(match self.run(py, |job| job.step(round, output, outputs.get(1)))? {
            (Step::Segments(count), warnings) => (count, None, warnings),
            (Step::Done(outcome), warnings) => (0, Some(summary(outcome.figures())), warnings),
        })
    }

    /// Returns the warnings.
    fn run_segment(&self, py: Python<'_>, round: usize, k: usize) -> PyResult<Vec<String>> {
        Ok(self.run(py, |job| job.run_segment(round, k))?.1)
    }
}

/// Gives a finished file its name.
#[pyfunction]
pub fn publish(finished: PathBuf, target: PathBuf, overwrite: bool) -> PyResult<()> {
    bindings::publish(&finished, &Output::new(target).overwrite(overwrite)).map_err(exception)
}
