//! Files of any kind, opened to be read a block at a time.

use crate::errors::exception;
use crate::input::Input;
use crate::monitor::{CallMonitor, run_briefly};
use crate::settings::Settings;
use numpy::{IntoPyArray, PyArray3, PyReadonlyArray3};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use wavepackets::bindings::{self, DataView, Recording};
use wavepackets::{Runtime, Warning};

pub fn region_of(ends: [[usize; 2]; 3]) -> [Range<usize>; 3] {
    ends.map(|[start, end]| start..end)
}

/// The warnings of a volume that have been passed on.
#[derive(Default)]
struct ReportedWarnings(Mutex<Vec<Warning>>);

impl ReportedWarnings {
    /// Returns the warnings of `volume` and `runtime` that have not been passed on, and counts them as passed on.
    fn unreported(&self, volume: &wavepackets::Volume, runtime: &Runtime) -> Vec<Warning> {
        let mut warnings = volume.typed_warnings();
        warnings.extend(runtime.warnings().into_iter().map(Warning::from));
        let mut reported = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        warnings.retain(|warning| !reported.contains(warning));
        reported.extend(warnings.iter().cloned());
        warnings
    }
}

#[pyclass(frozen, module = "wavepackets._native")]
pub struct Volume {
    volume: wavepackets::Volume,
    runtime: Runtime,
    reported: ReportedWarnings,
    recording: Arc<Recording>,
    view: OnceLock<DataView>,
}

impl Volume {
    fn view(&self, volume: &wavepackets::Volume, runtime: &Runtime) -> wavepackets::Result<&DataView> {
        if let Some(view) = self.view.get() {
            return Ok(view);
        }
        DataView::new(volume, runtime).map(|view| self.view.get_or_init(|| view))
    }

    fn run<T: Send>(
        &self,
        py: Python<'_>,
        progress: Option<&Bound<'_, PyAny>>,
        call: impl FnOnce(&wavepackets::Volume, &Runtime) -> wavepackets::Result<T> + Send,
    ) -> PyResult<T> {
        let monitor = CallMonitor::default();
        monitor.run(py, progress, || {
            let result = call(&self.volume, &self.runtime.clone().progress(monitor.callback()));
            monitor.warn(self.reported.unreported(&self.volume, &self.runtime));
            result
        })
    }
}

#[pymethods]
impl Volume {
    /// With the `recording` of another volume of the same file and settings, the headers are not read again.
    #[new]
    fn new(source: Input, settings: Bound<'_, PyDict>, recording: Option<&[u8]>) -> PyResult<Self> {
        let settings = Settings::new(settings)?;
        let recording = recording.map(Recording::from_bytes).transpose().map_err(exception)?;
        let recording = Arc::new(recording.unwrap_or_default());
        let options =
            settings.read_options()?.runtime(bindings::recorded(settings.runtime.clone(), recording.clone()));
        let monitor = &settings.monitor;
        let runtime = &settings.runtime;
        let reported = ReportedWarnings::default();
        let volume = settings.run(|| {
            let volume = source.open(&options)?;
            monitor.warn(reported.unreported(&volume, runtime));
            Ok(volume)
        })?;
        Ok(Self { volume, runtime: settings.runtime, reported, recording, view: OnceLock::new() })
    }

    fn recording(&self) -> Vec<u8> {
        self.recording.to_bytes()
    }

    fn dims(&self) -> Vec<usize> {
        self.volume.dims()
    }

    fn is_compressed(&self) -> bool {
        self.volume.is_compressed()
    }

    fn chunk_edges(&self) -> [Vec<usize>; 3] {
        self.volume.chunk_edges()
    }

    fn bytes_read(&self) -> u64 {
        self.volume.bytes_read()
    }

    fn exact_format(&self, py: Python<'_>) -> PyResult<Option<String>> {
        // It may read, and a thread that is reading a file object needs the GIL.
        let format = run_briefly(py, || bindings::exact_format(&self.volume))?;
        Ok(format.map(|format| format.to_string()))
    }

    fn info<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (info, delay, keys) = self.run(py, None, |volume, _| {
            Ok((volume.info()?, bindings::common_delay(volume)?, bindings::keys(volume)?))
        })?;
        let fields = PyDict::new(py);
        fields.set_item("kind", info.kind)?;
        fields.set_item("traces", info.traces)?;
        fields.set_item("geometry", info.geometry)?;
        fields.set_item("sample_interval", info.interval)?;
        fields.set_item("delay", delay)?;
        fields.set_item("depth", info.depth)?;
        fields.set_item("axes", info.axes)?;
        fields.set_item("keys", keys)?;
        fields.set_item("text", info.text)?;
        Ok(fields)
    }

    fn has_weights(&self, py: Python<'_>) -> PyResult<bool> {
        self.run(py, None, |volume, runtime| Ok(self.view(volume, runtime)?.has_weights()))
    }

    /// A `cube` that has been read from a block, as the jobs see it.
    fn as_data<'py>(
        &self,
        ends: [[usize; 2]; 3],
        cube: PyReadonlyArray3<'py, f32>,
    ) -> PyResult<Bound<'py, PyArray3<f32>>> {
        let mut samples = cube.as_array().as_standard_layout().into_owned();
        self.run(cube.py(), None, |volume, runtime| {
            self.view(volume, runtime)?.apply(volume, &region_of(ends), &mut samples)
        })?;
        Ok(samples.into_pyarray(cube.py()))
    }

    fn positions<'py>(&self, py: Python<'py>, ends: [[usize; 2]; 2]) -> PyResult<Bound<'py, PyArray3<f64>>> {
        let block = ends.map(|[start, end]| start..end);
        Ok(self.run(py, None, |volume, _| bindings::positions(volume, block.each_ref()))?.into_pyarray(py))
    }

    /// The samples of a block, or with `words` their bits.
    fn read<'py>(
        &self,
        py: Python<'py>,
        ends: [[usize; 2]; 3],
        words: bool,
        progress: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let region = &region_of(ends);
        let progress = progress.as_ref();
        if words {
            let cube =
                self.run(py, progress, |volume, runtime| bindings::read_words(volume, region, runtime))?;
            return Ok(cube.into_pyarray(py).into_any());
        }
        let cube = self.run(py, progress, |volume, runtime| bindings::read(volume, region, runtime))?;
        Ok(cube.into_pyarray(py).into_any())
    }
}
