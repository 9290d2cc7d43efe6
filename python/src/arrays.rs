//! The jobs on arrays. Inputs are borrowed, and results are handed over without a copy.

use crate::monitor::run_briefly;
use crate::settings::Settings;
use numpy::{IntoPyArray, PyArray2, PyArray3, PyReadonlyArray2, PyReadonlyArray3};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use wavepackets::bindings;

#[pyfunction]
pub fn compress(
    cube: PyReadonlyArray3<'_, f32>,
    dims: Vec<usize>,
    settings: Bound<'_, PyDict>,
) -> PyResult<Vec<u8>> {
    let settings = Settings::new(settings)?;
    let job = settings.compressor()?;
    let cube = cube.as_array();
    let monitor = &settings.monitor;
    settings.run(|| {
        let (bytes, warning) = bindings::encode(&job, cube, &dims)?;
        monitor.warn(warning);
        Ok(bytes)
    })
}

#[pyfunction]
pub fn denoise<'py>(
    cube: PyReadonlyArray3<'py, f32>,
    settings: Bound<'py, PyDict>,
) -> PyResult<Bound<'py, PyArray3<f32>>> {
    let settings = Settings::new(settings)?;
    let job = settings.denoiser()?;
    let samples = cube.as_array();
    Ok(settings.run(|| job.run(samples))?.into_pyarray(cube.py()))
}

#[pyfunction]
pub fn interpolate<'py>(
    cube: PyReadonlyArray3<'py, f32>,
    settings: Bound<'py, PyDict>,
) -> PyResult<Bound<'py, PyArray3<f32>>> {
    let settings = Settings::new(settings)?;
    let job = settings.interpolator()?;
    let samples = cube.as_array();
    let filled = match settings.missing()? {
        Some(missing) => settings.run(|| job.run_masked(samples, missing.view()))?,
        None => settings.run(|| job.run(samples))?,
    };
    Ok(filled.into_pyarray(cube.py()))
}

#[pyfunction]
pub fn gaps<'py>(recorded: PyReadonlyArray2<'py, bool>) -> Bound<'py, PyArray2<bool>> {
    bindings::gaps(recorded.as_array()).into_pyarray(recorded.py())
}

#[pyfunction]
pub fn nulls_in(cube: PyReadonlyArray3<'_, f32>) -> PyResult<Vec<f32>> {
    let samples = cube.as_array();
    run_briefly(cube.py(), || bindings::nulls_in(samples))
}

fn rows_of(positions: &PyReadonlyArray2<'_, f64>) -> Vec<[f64; 4]> {
    positions.as_array().iter().copied().collect::<Vec<_>>().as_chunks().0.to_vec()
}

#[pyfunction]
pub fn regularize<'py>(
    traces: PyReadonlyArray2<'py, f32>,
    positions: PyReadonlyArray2<'py, f64>,
    targets: PyReadonlyArray2<'py, f64>,
    settings: Bound<'py, PyDict>,
) -> PyResult<Bound<'py, PyArray2<f32>>> {
    let settings = Settings::new(settings)?;
    let job = settings.regularizer()?;
    let samples = traces.as_array();
    let positions = rows_of(&positions);
    let targets = rows_of(&targets);
    Ok(settings.run(|| job.run(samples, &positions, &targets))?.into_pyarray(traces.py()))
}
