//! What `plot` and `compare` draw.

mod gain;
mod packets;
mod samples;
mod sections;
mod spectra;

use super::args::{Subject, View};
use super::context::{Context, per_axis};
use super::picture::draw;
use super::terminal::dims;
use super::values::NumberList;
use crate::error::require;
use crate::{DipFilter, Error, Output, Plan, Result, Volume};
use std::path::{Path, PathBuf};

const AXES: [&str; 3] = ["first axis", "second axis", "time sample"];

/// What `plot` is asked for.
pub struct PlotSettings<'a> {
    pub show: Subject,
    pub view: &'a View,
    pub filter: Option<DipFilter>,
    pub box_index: Option<usize>,
    pub keep: f64,
}

/// Returns the output for a picture of `inputs`.
pub fn target(context: &Context<'_>, path: &Path, inputs: &[&Volume]) -> Result<Output> {
    let output = context.output(path);
    output.check(inputs)?;
    let is_png = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("png"));
    require(is_png, &format!("pictures are PNG; give {} the extension .png", path.display())).map(|()| output)
}

fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

/// Returns the sample that `--at` names, or else the middle one.
fn chosen_sample(volume: &Volume, at: Option<&NumberList>) -> Result<[usize; 3]> {
    let shape = volume.shape();
    let at = at.map_or(Ok(shape.map(|len| len / 2)), |at| per_axis(&at.0, 0, volume, "--at"))?;
    let outside = || {
        Error::InvalidArgument(format!(
            "--at is outside shape {:?}; count samples from 0",
            &shape[volume.first_axis()..]
        ))
    };
    if (0..3).all(|c| at[c] < shape[c]) { Ok(at) } else { Err(outside()) }
}

/// Draws two volumes on one colour scale, their difference on its own, and the SNR against time.
pub fn comparison(volumes: [&Volume; 2], paths: [&PathBuf; 2], view: &View, words: &str) -> Result<Vec<u8>> {
    let rows = sections::compared(volumes, chosen_sample(volumes[0], view.at.as_ref())?, view)?;
    Ok(draw(&format!("A: {}, B: {}; {words}", name(paths[0]), name(paths[1])), &rows))
}

/// Draws what `--show` asks for, and returns it as PNG.
pub fn subject(volume: &Volume, path: &Path, settings: &PlotSettings<'_>) -> Result<Vec<u8>> {
    let message = "a filter is drawn on the f-k spectrum alone; pass --show fk";
    require(settings.filter.is_none() || matches!(settings.show, Subject::Fk), message)?;
    let at = chosen_sample(volume, settings.view.at.as_ref())?;
    let plan = || Plan::builder(volume.shape()).runtime(volume.runtime.clone()).build();
    let title = name(path) + gain::words(settings.view.gain);
    let (title, rows) = match settings.show {
        Subject::Slices => (title, vec![sections::of(volume, at, settings.view)?]),
        Subject::Spectrum => (title, vec![spectra::amplitudes(volume, at, settings.view)?]),
        Subject::Fk => (title, vec![spectra::fk(volume, at, settings.view, settings.filter.as_ref())?]),
        Subject::Tiling => {
            let plan = plan()?;
            (
                format!("The {} boxes of {}, in cycles a sample", plan.boxes().len(), dims(&volume.dims())),
                vec![packets::tiling(&plan)],
            )
        }
        Subject::Packet => {
            packets::packet(&plan()?, settings.box_index, at).map(|(title, row)| (title, vec![row]))?
        }
        Subject::Coefficients => {
            let title = format!("The largest coefficients of {}, CR {}", name(path), settings.keep);
            (title, packets::coefficients(&plan()?, volume, settings.keep)?)
        }
    };
    Ok(draw(&title, &rows))
}
