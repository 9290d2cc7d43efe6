//! What the examples share: modelled data, random numbers, arguments and pictures.
#![allow(dead_code, reason = "each example uses a part")]

pub mod shots;

use fastrand::Rng;
use std::path::PathBuf;
use wavepackets::cli::picture::{Colours, Row, clip, cube_slices, draw};
use wavepackets::ndarray::{Array3, ArrayRef, Axis, Dimension, Zip};
use wavepackets::{Output, Result, Runtime};

/// An example's arguments, in any order: an input file, a .png to write, and a back end.
pub struct Arguments {
    pub input: Option<PathBuf>,
    pub picture: PathBuf,
    pub runtime: Runtime,
}

impl Arguments {
    fn parse(name: &str) -> Result<Self> {
        let mut all = Self { input: None, picture: format!("{name}.png").into(), runtime: Runtime::new() };
        for word in std::env::args_os().skip(1).filter(|word| word != "--backend").map(PathBuf::from) {
            match word.extension() {
                None => {
                    all.runtime = Runtime::new()
                        .backend(word.to_string_lossy().trim_start_matches("--backend=").parse()?)
                }
                Some(extension) if extension.eq_ignore_ascii_case("png") => all.picture = word,
                Some(_) => all.input = Some(word),
            }
        }
        let adapter = all.runtime.chosen_adapter()?;
        println!(
            "back end: {}, {}{}",
            adapter.backend,
            adapter.name,
            if adapter.software { " (software)" } else { "" }
        );
        Ok(all)
    }

    pub fn save(&self, title: &str, rows: &[Row]) -> Result<()> {
        Output::new(&self.picture).overwrite(true).write(&draw(title, rows))?;
        println!("wrote {}", self.picture.display());
        Ok(())
    }

    /// Draws each named cube as a row of slices, on the colour scale of `reference`.
    pub fn save_cubes(
        &self,
        title: &str,
        reference: &Array3<f32>,
        cubes: &[(&str, &Array3<f32>)],
    ) -> Result<()> {
        let [nx, ny, nt]: [usize; 3] = reference.dim().into();
        let axes = if self.input.is_some() {
            ["first axis", "second axis", "sample"]
        } else {
            ["shot", "receiver", "sample"]
        };
        let panels = |name: &str, cube: &Array3<f32>| {
            cube_slices(name, cube.view(), axes, [2 * nx / 5, 3 * ny / 4, 3 * nt / 5])
        };
        let colours = Colours::Seismic(clip(&panels("", reference)));
        self.save(
            title,
            &cubes.iter().map(|(name, cube)| Row { panels: panels(name, cube), colours }).collect::<Vec<_>>(),
        )
    }

    /// The input file, or the modelled cube with this side.
    pub fn cube(&self, side: usize) -> Result<Array3<f32>> {
        self.input
            .as_ref()
            .map_or_else(|| Ok(shots::model(side)), |path| wavepackets::Volume::open(path)?.read())
    }
}

/// Runs an example, and prints its error in words.
pub fn run(name: &str, example: impl FnOnce(&Arguments) -> Result<()>) -> std::process::ExitCode {
    let result = Arguments::parse(name).and_then(|arguments| example(&arguments));
    u8::from(result.inspect_err(|error| eprintln!("error: {error}")).is_err()).into()
}

/// The SNR in dB, of the signal about each trace's mean.
pub fn snr<D: Dimension>(estimate: &ArrayRef<f32, D>, truth: &ArrayRef<f32, D>) -> f64 {
    let time = Axis(truth.ndim() - 1);
    let energy: f64 =
        truth.lanes(time).into_iter().map(|trace| trace.len() as f64 * trace.mapv(f64::from).var(0.0)).sum();
    let error = Zip::from(estimate).and(truth).fold(0.0, |sum, &a, &b| sum + f64::from(a - b).powi(2));
    10.0 * (energy / error).log10()
}

/// A draw from the standard normal distribution, by Box and Muller's method.
pub fn normal(random: &mut Rng) -> f32 {
    let radius = (-2.0 * (1.0 - random.f64()).ln()).sqrt();
    (radius * (std::f64::consts::TAU * random.f64()).cos()) as f32
}
