//! The jobs from file to file.

use crate::input::Input;
use crate::settings::Settings;
use crate::volume::region_of;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::path::PathBuf;
use wavepackets::bindings;
use wavepackets::bindings::figures::{self, Figure, Figures};
use wavepackets::{Result, Volume};

/// A [`Figure`] as Python gets it.
#[derive(IntoPyObject)]
pub enum Value {
    Count(u64),
    Number(f64),
    Flag(bool),
    Window(Option<(usize, usize, f64)>),
    Tile(Option<([usize; 3], [usize; 3], f64)>),
    Name(Option<&'static str>),
    Pair(Option<[Option<f64>; 2]>),
}

pub type Summary = Vec<(&'static str, Value)>;

pub fn summary(figures: Figures) -> Summary {
    let value = |figure| match figure {
        Figure::Count(count) => Value::Count(count),
        Figure::Number(number) => Value::Number(number),
        Figure::Flag(flag) => Value::Flag(flag),
        Figure::Name(name) => Value::Name(name),
        Figure::Pair(pair) => Value::Pair(pair),
        Figure::Window(window) => Value::Window(window.map(|window| (window.start, window.end, window.snr))),
        Figure::Tile(tile) => Value::Tile(tile.map(|tile| (tile.start, tile.end, tile.snr))),
    };
    figures.into_iter().map(|(key, figure)| (key, value(figure))).collect()
}

/// Runs `job` on `source`, and on the `other` volume if there is one. Their warnings are passed on.
fn on_volumes<T: Send>(
    settings: &Settings<'_>,
    source: Input,
    other: Option<Input>,
    job: impl FnOnce(&Volume, Option<&Volume>) -> Result<T> + Send,
) -> PyResult<T> {
    let options = settings.read_options()?;
    // The options for how one file is stored need not hold for the other.
    let other_options = settings.axis_options()?;
    let monitor = &settings.monitor;
    settings.run(|| {
        let volume = source.open(&options)?;
        let other = other.map(|other| other.open(&other_options)).transpose()?;
        let result = job(&volume, other.as_ref());
        monitor.warn(other.iter().chain([&volume]).flat_map(Volume::typed_warnings));
        result
    })
}

#[pyfunction]
pub fn run_file(
    name: &str,
    source: Input,
    target: PathBuf,
    settings: Bound<'_, PyDict>,
) -> PyResult<Summary> {
    let settings = Settings::new(settings)?;
    let work = settings.work(name)?;
    let output = settings.output(target)?;
    let removed = settings.get("removed")?.map(|path| settings.output(path)).transpose()?;
    on_volumes(&settings, source, None, |volume, _| {
        Ok(summary(work.run(volume, &output, removed.as_ref())?))
    })
}

#[pyfunction]
pub fn compress_to_bytes(source: Input, settings: Bound<'_, PyDict>) -> PyResult<Vec<u8>> {
    let settings = Settings::new(settings)?;
    let job = settings.compressor()?;
    on_volumes(&settings, source, None, |volume, _| bindings::encode_volume(&job, volume))
}

#[pyfunction]
pub fn convert(source: Input, target: PathBuf, settings: Bound<'_, PyDict>) -> PyResult<()> {
    let settings = Settings::new(settings)?;
    let output = settings.output(target)?;
    let region = settings.get("region")?.map(region_of);
    let axes = settings.get::<Vec<usize>>("axes")?;
    on_volumes(&settings, source, settings.get("template")?, |volume, template| {
        match (template, axes, region) {
            (Some(template), ..) => volume.convert_like(template, &output),
            (_, Some(axes), _) => volume.reorder(&axes, &output).map(drop),
            (.., Some(region)) => volume.extract(region, &output),
            _ => volume.convert(&output),
        }
    })
}

#[pyfunction]
pub fn regularize_file(source: Input, target: PathBuf, settings: Bound<'_, PyDict>) -> PyResult<Summary> {
    let settings = Settings::new(settings)?;
    let job = settings.regularizer()?;
    let output = settings.output(target)?;
    on_volumes(&settings, source, settings.get("template")?, |volume, template| {
        let figures = figures::of_regularization(&job.run_file(volume, template, &output)?);
        Ok(summary([figures, figures::of_headers(volume)].concat()))
    })
}

#[pyfunction]
pub fn compare(reference: Input, other: Input, settings: Bound<'_, PyDict>) -> PyResult<Summary> {
    let compare = |volume: &Volume, other: Option<&Volume>| {
        Ok(summary(figures::of_quality(&volume.compare(other.unwrap_or(volume))?)))
    };
    on_volumes(&Settings::new(settings)?, reference, Some(other), compare)
}
