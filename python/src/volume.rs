//! Files of any kind, opened to be read a block at a time.

use crate::errors::exception;
use crate::monitor::CallMonitor;
use crate::settings::Settings;
use numpy::{IntoPyArray, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use wavepackets::{ReadOptions, Runtime, Warning, bindings};

/// A file on disk, or one in memory with its name.
pub enum Input {
    Path(PathBuf),
    Bytes(String, Vec<u8>),
}

impl<'py> FromPyObject<'_, 'py> for Input {
    type Error = PyErr;

    /// Takes a path, or a name and the pieces that make the file.
    fn extract(given: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let Ok((name, pieces)) = given.extract::<(String, Vec<PyReadonlyArray1<'py, u8>>)>() else {
            return given.extract().map(Self::Path);
        };
        let pieces = pieces.iter().map(|piece| piece.as_slice()).collect::<Result<Vec<_>, _>>()?;
        Ok(Self::Bytes(name, pieces.concat()))
    }
}

impl Input {
    pub fn open(self, options: &ReadOptions) -> wavepackets::Result<wavepackets::Volume> {
        match self {
            Self::Path(path) => options.open(path),
            Self::Bytes(name, bytes) => options.open_bytes(name, bytes),
        }
    }
}

pub fn region_of(ends: [[usize; 2]; 3]) -> [Range<usize>; 3] {
    ends.map(|[start, end]| start..end)
}

/// The warnings of a volume that have been passed on.
#[derive(Default)]
pub struct ReportedWarnings(Mutex<Vec<Warning>>);

impl ReportedWarnings {
    /// Returns the warnings of `volume` and `runtime` that have not been passed on, and counts them as passed on.
    pub fn unreported(&self, volume: &wavepackets::Volume, runtime: &Runtime) -> Vec<Warning> {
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
}

impl Volume {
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
    #[new]
    fn new(source: Input, settings: Bound<'_, PyDict>) -> PyResult<Self> {
        let settings = Settings::new(settings)?;
        let options = settings.read_options()?;
        let monitor = &settings.monitor;
        let runtime = &settings.runtime;
        let reported = ReportedWarnings::default();
        let volume = settings.run(|| {
            let volume = source.open(&options)?;
            monitor.warn(reported.unreported(&volume, runtime));
            Ok(volume)
        })?;
        Ok(Self { volume, runtime: settings.runtime, reported })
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

    fn exact_format(&self) -> PyResult<Option<String>> {
        Ok(bindings::exact_format(&self.volume).map_err(exception)?.map(|format| format.to_string()))
    }

    fn info<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (info, delay) =
            self.run(py, None, |volume, _| Ok((volume.info()?, bindings::common_delay(volume)?)))?;
        let fields = PyDict::new(py);
        fields.set_item("kind", info.kind)?;
        fields.set_item("traces", info.traces)?;
        fields.set_item("geometry", info.geometry)?;
        fields.set_item("sample_interval", info.interval)?;
        fields.set_item("delay", delay)?;
        fields.set_item("depth", info.depth)?;
        fields.set_item("axes", info.axes)?;
        fields.set_item("text", info.text)?;
        Ok(fields)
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
