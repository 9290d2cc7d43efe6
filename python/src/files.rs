//! The jobs from file to file.

use crate::settings::Settings;
use crate::volume::{Input, region_of};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use std::path::PathBuf;
use wavepackets::bindings::{self, Outcome};
use wavepackets::{Comparison, DipFilter, Result, Volume};

/// One figure of a summary.
#[derive(IntoPyObject)]
pub enum Figure {
    Count(u64),
    Number(f64),
    Flag(bool),
    Window(Option<(usize, usize, f64)>),
}

/// A job's figures, under the names of the command line's JSON.
pub type Summary = Vec<(&'static str, Figure)>;

fn of_quality(quality: &Comparison) -> Summary {
    vec![
        ("snr_db", Figure::Number(quality.snr())),
        ("max_error", Figure::Number(quality.max_error)),
        ("exact", Figure::Flag(quality.max_error == 0.0 && !quality.others_changed)),
    ]
}

fn of_change(change: &Comparison) -> Summary {
    let share = if change.error == 0.0 { 0.0 } else { change.error / change.energy };
    vec![("removed_energy", Figure::Number(share))]
}

pub fn summary(outcome: Outcome) -> Summary {
    match outcome {
        Outcome::Compressed(report) => {
            let window = report.worst_window.map(|window| (window.start, window.end, window.snr));
            let mut figures = of_quality(&report.quality);
            figures.push(("bytes", Figure::Count(report.bytes)));
            figures.push(("bits_per_sample", Figure::Number(report.bits())));
            figures.push(("segments", Figure::Count(report.segments as u64)));
            figures.push(("worst_window", Figure::Window(window)));
            figures
        }
        Outcome::Decompressed => Vec::new(),
        Outcome::Denoised(report) => {
            let mut figures = of_change(&report.change);
            figures.push(("noise_rms", Figure::Number(report.noise_rms)));
            figures.push(("removed_coherence", Figure::Number(report.coherence)));
            figures
        }
        Outcome::Interpolated(filled) => vec![("filled_traces", Figure::Count(filled))],
    }
}

/// Runs `job` on `source`, and on the `other` volume if there is one. Their warnings are passed on.
fn on_volumes<T: Send>(
    settings: &Settings<'_>,
    source: Input,
    other: Option<Input>,
    job: impl FnOnce(&Volume, Option<&Volume>) -> Result<T> + Send,
) -> PyResult<T> {
    let options = settings.reading()?;
    // What was said of how one file is stored need not hold for the other.
    let other_options = settings.reading_lines()?;
    let watch = &settings.watch;
    settings.run(|| {
        let volume = source.open(&options)?;
        let other = other.map(|other| other.open(&other_options)).transpose()?;
        let result = job(&volume, other.as_ref());
        watch.warn(other.iter().chain([&volume]).flat_map(Volume::warnings));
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
    on_volumes(&settings, source, None, |volume, _| work.run(volume, &output, removed.as_ref()).map(summary))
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
pub fn filter_dips(source: Input, target: PathBuf, settings: Bound<'_, PyDict>) -> PyResult<Summary> {
    let settings = Settings::new(settings)?;
    let filter = match (settings.get("max_dip")?, settings.get("min_velocity")?) {
        (Some(dip), None) => DipFilter::new(dip),
        (None, Some(velocity)) => DipFilter::min_velocity(velocity),
        _ => return Err(PyValueError::new_err("give exactly one of max_dip and min_velocity")),
    };
    let filter = settings.apply(filter, "taper", DipFilter::taper)?.runtime(settings.runtime.clone());
    let output = settings.output(target)?;
    on_volumes(&settings, source, None, |volume, _| Ok(of_change(&filter.run_file(volume, &output)?)))
}

#[pyfunction]
pub fn regularize_file(source: Input, target: PathBuf, settings: Bound<'_, PyDict>) -> PyResult<Summary> {
    let settings = Settings::new(settings)?;
    let job = settings.regularizer()?;
    let output = settings.output(target)?;
    let watch = &settings.watch;
    on_volumes(&settings, source, settings.get("template")?, |volume, template| {
        let done = job.run_file(volume, template, &output)?;
        let warning =
            format!("{} traces are too far from the input to be predicted, and are zero", done.unreached);
        watch.warn((done.unreached > 0).then_some(warning));
        Ok(vec![("traces", Figure::Count(done.traces)), ("unreached_traces", Figure::Count(done.unreached))])
    })
}

#[pyfunction]
pub fn compare(reference: Input, other: Input, settings: Bound<'_, PyDict>) -> PyResult<Summary> {
    let compare =
        |volume: &Volume, other: Option<&Volume>| Ok(of_quality(&volume.compare(other.unwrap_or(volume))?));
    on_volumes(&Settings::new(settings)?, reference, Some(other), compare)
}
