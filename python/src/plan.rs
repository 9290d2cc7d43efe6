//! The transform, on NumPy's memory.

use crate::errors::exception;
use crate::monitor::{CallMonitor, run_briefly};
use crate::settings::Settings;
use numpy::{
    IntoPyArray, PyArray1, PyArray3, PyReadonlyArray1, PyReadonlyArray3, PyReadonlyArray4, PyReadwriteArray1,
    PyReadwriteArray4,
};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use wavepackets::{Backend, BoxInfo, Complex32, PlanBuilder, Runtime, bindings};

type Progress<'py> = Option<Bound<'py, PyAny>>;
/// The indices and the values of sparse coefficients.
type Entries<'py> = (Bound<'py, PyArray1<isize>>, Bound<'py, PyArray1<Complex32>>);
/// The fields of Python's `Box`.
type BoxFields = (usize, usize, [f64; 2], f64, f64, [f64; 3], [usize; 3], usize);

/// The CPU transforms this many coefficients before anyone would miss Ctrl-C.
const BRIEF: usize = 1 << 24;

#[pyclass(frozen, module = "wavepackets._native")]
pub struct Plan {
    plan: wavepackets::Plan,
    runtime: Runtime,
    /// Whether the user has been warned of a GPU that has failed, which happens only once.
    has_warned: AtomicBool,
}

impl Plan {
    fn build(builder: PlanBuilder, settings: &Settings<'_>) -> PyResult<Self> {
        let runtime = settings.runtime.clone();
        let builder = builder.runtime(runtime.clone());
        let plan = settings.run(|| builder.build())?;
        Ok(Self { plan, has_warned: (!runtime.warnings().is_empty()).into(), runtime })
    }

    /// Runs a transform of so many `coefficients`.
    fn transform(
        &self,
        py: Python<'_>,
        coefficients: usize,
        progress: Progress<'_>,
        call: impl FnOnce(&wavepackets::Plan) -> wavepackets::Result<()> + Send,
    ) -> PyResult<()> {
        if coefficients <= BRIEF && progress.is_none() && self.plan.adapter().backend == Backend::Cpu {
            return run_briefly(py, || call(&self.plan));
        }
        self.run(py, progress, call)
    }

    fn run<T: Send>(
        &self,
        py: Python<'_>,
        progress: Progress<'_>,
        call: impl FnOnce(&wavepackets::Plan) -> wavepackets::Result<T> + Send,
    ) -> PyResult<T> {
        let monitor = CallMonitor::default();
        monitor.run(py, progress.as_ref(), || {
            let result = call(&self.plan.with_progress(monitor.callback()));
            monitor
                .warn(self.runtime.warnings().into_iter().filter(|_| !self.has_warned.swap(true, Relaxed)));
            result
        })
    }
}

#[pymethods]
impl Plan {
    #[new]
    fn new(shape: [usize; 3], settings: Bound<'_, PyDict>) -> PyResult<Self> {
        let settings = Settings::new(settings)?;
        let mut builder = wavepackets::Plan::builder(shape);
        if let Some(sampling) = settings.parse("sampling")? {
            builder = builder.sampling(sampling);
        }
        builder = settings.apply(builder, "tolerance", PlanBuilder::tolerance)?;
        builder = settings.apply(builder, "scales", PlanBuilder::scales)?;
        builder = settings.apply(builder, "angular_resolution", PlanBuilder::angular_resolution)?;
        let choose =
            |builder: PlanBuilder, ids: HashSet<usize>| builder.boxes(move |info| ids.contains(&info.id()));
        Self::build(settings.apply(builder, "boxes", choose)?, &settings)
    }

    #[staticmethod]
    fn from_bytes(bytes: &[u8], settings: Bound<'_, PyDict>) -> PyResult<Self> {
        Self::build(PlanBuilder::from_bytes(bytes).map_err(exception)?, &Settings::new(settings)?)
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.plan.to_bytes()
    }

    fn sampling(&self) -> String {
        self.plan.sampling().to_string()
    }

    fn backend(&self) -> String {
        self.plan.adapter().backend.to_string()
    }

    fn boxes(&self) -> Vec<BoxFields> {
        let fields = |info: &BoxInfo| {
            let band = [info.band().start, info.band().end];
            (
                info.id(),
                info.scale(),
                band,
                info.dip(),
                info.azimuth(),
                info.direction(),
                info.dims(),
                info.range().start,
            )
        };
        self.plan.boxes().iter().map(fields).collect()
    }

    fn position(&self, number: usize, index: [usize; 3]) -> Option<[f64; 3]> {
        Some(self.plan.boxes().get(number)?.position(index))
    }

    fn strongest_boxes(&self, py: Python<'_>, wave_vectors: Vec<[f32; 3]>) -> PyResult<Vec<Option<usize>>> {
        run_briefly(py, || Ok(bindings::strongest_boxes(&self.plan, &wave_vectors)))
    }

    fn release(&self, py: Python<'_>) {
        py.detach(|| self.plan.release());
    }

    fn forward(
        &self,
        cubes: PyReadonlyArray4<'_, f32>,
        mut out: PyReadwriteArray1<'_, Complex32>,
        progress: Progress<'_>,
    ) -> PyResult<()> {
        let samples = cubes.as_array();
        let values = out.as_slice_mut()?;
        self.transform(cubes.py(), values.len(), progress, |plan| plan.forward_batch(samples, values))
    }

    fn adjoint(
        &self,
        coefficients: PyReadonlyArray1<'_, Complex32>,
        mut out: PyReadwriteArray4<'_, f32>,
        progress: Progress<'_>,
    ) -> PyResult<()> {
        let values = coefficients.as_slice()?;
        let cubes = out.as_array_mut();
        self.transform(coefficients.py(), values.len(), progress, |plan| plan.adjoint_batch(values, cubes))
    }

    fn largest<'py>(
        &self,
        cube: PyReadonlyArray3<'py, f32>,
        count: usize,
        progress: Progress<'_>,
    ) -> PyResult<Entries<'py>> {
        let py = cube.py();
        let samples = cube.as_array();
        let sparse = self.run(py, progress, |plan| plan.largest(samples, count))?;
        let indices = PyArray1::from_iter(py, sparse.entries().iter().map(|&(at, _)| at as isize));
        Ok((indices, PyArray1::from_iter(py, sparse.entries().iter().map(|&(_, value)| value))))
    }

    fn synthesise<'py>(
        &self,
        indices: PyReadonlyArray1<'py, isize>,
        values: PyReadonlyArray1<'py, Complex32>,
        progress: Progress<'_>,
    ) -> PyResult<Bound<'py, PyArray3<f32>>> {
        let py = indices.py();
        // A negative index becomes one that is too large.
        let entry = |(&at, &value): (&isize, &Complex32)| (at as usize, value);
        let entries: Vec<_> = indices.as_array().iter().zip(values.as_array()).map(entry).collect();
        Ok(self.run(py, progress, |plan| bindings::synthesise(plan, &entries))?.into_pyarray(py))
    }

    fn inverse<'py>(
        &self,
        coefficients: PyReadonlyArray1<'py, Complex32>,
        tolerance: f64,
        progress: Progress<'_>,
    ) -> PyResult<Bound<'py, PyArray3<f32>>> {
        let py = coefficients.py();
        let values = coefficients.as_slice()?;
        Ok(self.run(py, progress, |plan| bindings::inverse(plan, values, tolerance))?.into_pyarray(py))
    }

    fn fit(
        &self,
        cube: PyReadonlyArray3<'_, f32>,
        count: usize,
        rounds: usize,
        mut zeros: PyReadwriteArray1<'_, Complex32>,
        progress: Progress<'_>,
    ) -> PyResult<()> {
        let samples = cube.as_array();
        let sparse = self.run(cube.py(), progress, |plan| plan.fit(samples, count, rounds))?;
        let values = zeros.as_slice_mut()?;
        for &(place, value) in sparse.entries() {
            values[place] = value;
        }
        Ok(())
    }

    fn boxes_holding(&self, cube: PyReadonlyArray3<'_, f32>, share: f64) -> PyResult<Vec<usize>> {
        let samples = cube.as_array();
        self.run(cube.py(), None, |plan| plan.boxes_holding(samples, share))
    }
}

#[pyfunction]
pub fn keep_largest(
    py: Python<'_>,
    mut values: PyReadwriteArray1<'_, Complex32>,
    count: usize,
) -> PyResult<()> {
    let values = values.as_slice_mut()?;
    CallMonitor::default().run(py, None, || {
        bindings::keep_largest(values, count);
        Ok(())
    })
}
