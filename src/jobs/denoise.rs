//! Denoising of arrays and files: muted bands go first, then the random noise, and then muted dips.

use super::driver::{self, Access, Needs, PanelJob, Survey, Totals, Window};
use super::filters::warn_of_change;
use crate::array::live::{copy_marks, marked, put_back};
use crate::array::mute::{Muting, SampleSpacing};
use crate::array::predict::continue_into_marks;
use crate::array::{Comparison, as_cube, as_section, flat, flat_mut, part};
use crate::backend::AnyEngine;
use crate::error::require;
use crate::formats::Source;
use crate::parallel::InParallel;
use crate::runtime::platform::temp_dir;
use crate::runtime::{Monitor, OVERHEAD};
use crate::sparse::Removed;
use crate::streaming::dips::{DipPlan, TimePadding};
use crate::volume::Panels;
use crate::{Denoiser, Denoising, Mute, Output, Remedy, Result, Volume, Warning};
use ndarray::{Array2, Array3, ArrayView2, ArrayView3};
use std::borrow::Cow;
use std::path::Path;

/// The fraction of the progress that muting bands takes, and muting dips.
const MUTING_PROGRESS: f64 = 0.3;

/// What is prepared for cubes of one shape.
struct Engines {
    random: AnyEngine,
    muting: Option<DipPlan>,
}

impl Denoiser {
    /// Returns the cube without its noise. Dead traces, mutes and nulls enter no estimate, and stay as they are.
    pub fn run(&self, cube: ArrayView3<'_, f32>) -> Result<Array3<f32>> {
        Ok(self.run_with_report(cube)?.0)
    }

    /// Does what [`Denoiser::run`] does, and also reports what it found.
    pub fn run_with_report(&self, cube: ArrayView3<'_, f32>) -> Result<(Array3<f32>, Denoising)> {
        require(
            !self.mutes.iter().any(Mute::has_velocity),
            "an array has no distances for a mute by velocity; mute by dip, or denoise a volume",
        )?;
        let (input, _) = marked(cube, self.null)?;
        let engines = self.engines(cube.dim().into(), None)?;
        let (mut denoised, removed) =
            self.denoise(&engines, &input, None, &temp_dir(), &self.runtime.monitor)?;
        let report = Denoising::new(Comparison::of_traces(&input, &denoised), &removed);
        put_back(cube, flat_mut(&mut denoised));
        self.runtime.monitor.report(1.0)?;
        Ok((denoised, report))
    }

    /// Applies [`Denoiser::run`] to a section of `[traces, samples]`.
    pub fn run_section(&self, section: ArrayView2<'_, f32>) -> Result<Array2<f32>> {
        self.run(as_cube(section)).map(as_section)
    }

    /// Denoises `volume` into `output`, and writes what was taken out to `removed`. Returns the
    /// result against the input, on the samples that are data. The others stay as they are.
    pub fn run_file(&self, volume: &Volume, output: &Output, removed: Option<&Output>) -> Result<Comparison> {
        Ok(self.run_file_with_report(volume, output, removed)?.change)
    }

    /// [`Denoiser::run_file`], with the noise that was found and a measure of leakage.
    pub fn run_file_with_report(
        &self,
        volume: &Volume,
        output: &Output,
        removed: Option<&Output>,
    ) -> Result<Denoising> {
        let totals = driver::run(&mut Job { denoiser: self, spacings: Vec::new() }, volume, output, removed)?;
        Ok(Denoising::new(totals.change.comparison, &totals.report))
    }

    /// Plans for cubes of `shape`. A job on a file says how many bytes of its budget are `held`; one on an array has none.
    fn engines(&self, shape: [usize; 3], held: Option<u64>) -> Result<Engines> {
        let random = self.prepare(shape)?;
        // The denoiser has given back more than half of its memory whenever the mutes run.
        let budget = held.map_or(u64::MAX / 2, |_| self.runtime.budget());
        let held = OVERHEAD + held.unwrap_or(0) + Self::memory(shape) / 2;
        let muting =
            (!self.mutes.is_empty()).then(|| DipPlan::new(shape, TimePadding::Continued, budget, held));
        Ok(Engines { random, muting: muting.transpose()? })
    }

    /// Denoises a marked cube in C order. The result has the same marks. Any scratch file goes to `folder`.
    fn denoise(
        &self,
        engines: &Engines,
        cube: &Array3<f32>,
        spacing: Option<SampleSpacing>,
        folder: &Path,
        monitor: &Monitor,
    ) -> Result<(Array3<f32>, Removed)> {
        let (bands, fans): (Vec<Mute>, Vec<Mute>) = self.mutes.iter().cloned().partition(Mute::is_only_band);
        let mute = |mutes: &[Mute], input: &Array3<f32>, monitor: Monitor| {
            let plan = engines.muting.as_ref().expect("mutes have a plan");
            let muting = Muting { mutes, spacing, nt: cube.dim().2 };
            let mut result = Array3::zeros(cube.dim());
            plan.run(
                &|wavenumber, len, first, values| muting.apply(wavenumber, len, first, values),
                folder,
                |block| Ok(part(input.view(), block).as_standard_layout().into_owned()),
                |block, _, muted| {
                    part(result.view_mut(), block).assign(&muted);
                    Ok(())
                },
                &monitor,
            )?;
            copy_marks(flat(cube), flat_mut(&mut result));
            Ok::<_, crate::Error>(result)
        };
        let [start, end] = [&bands, &fans].map(|mutes| if mutes.is_empty() { 0.0 } else { MUTING_PROGRESS });
        // Hum or swell would be taken for random noise, so bands go first. They would ring at the edge of a mute.
        let mut input = Cow::Borrowed(cube);
        if !bands.is_empty() {
            flat_mut(input.to_mut()).chunks_mut(cube.dim().2).in_parallel().for_each(continue_into_marks);
            input = Cow::Owned(mute(&bands, &input, monitor.part(0.0, start))?);
        }
        let (mut result, noise_power) =
            self.apply(&engines.random, &input, &monitor.part(start, 1.0 - end))?;
        drop(input);
        if !fans.is_empty() {
            result = mute(&fans, &result, monitor.part(1.0 - end, 1.0))?;
        }
        let removed = Removed::of(&(cube - &result), noise_power);
        Ok((result, removed))
    }
}

struct Job<'a> {
    denoiser: &'a Denoiser,
    /// The spacing of each panel's samples, if a mute goes by velocity.
    spacings: Vec<SampleSpacing>,
}

impl Job<'_> {
    fn has_velocity(&self) -> bool {
        self.denoiser.mutes.iter().any(Mute::has_velocity)
    }
}

impl PanelJob for Job<'_> {
    type Engine = Engines;
    type Report = Removed;

    fn needs(&self, volume: &Volume) -> Result<Needs> {
        self.denoiser.check()?;
        Ok(Needs {
            runtime: self.denoiser.runtime.clone(),
            null: self.denoiser.null,
            by_gather: volume.options.gathers,
            needs_spacing: self.has_velocity(),
            trace_bytes: 0,
            access: Access::Windows {
                memory: Denoiser::memory,
                keeps_nulls: false,
                prefers_whole_traces: !self.denoiser.mutes.is_empty(),
            },
        })
    }

    fn read_headers(&mut self, volume: &Volume, panels: Panels<'_>) -> Result<()> {
        if self.has_velocity() {
            let seconds = volume.seconds("a velocity")?;
            self.spacings = volume.spacings(panels)?.into_iter().map(|[dx, dy]| [dx, dy, seconds]).collect();
        }
        Ok(())
    }

    fn engine(&self, sides: [usize; 3], held: u64) -> Result<Engines> {
        self.denoiser.engines(sides, Some(held))
    }

    fn change(
        &self,
        engines: &Engines,
        window: &mut Window<'_, '_>,
        samples: Array3<f32>,
        monitor: &Monitor,
    ) -> Result<Self::Report> {
        let spacing = self.spacings.get(window.number).copied();
        let (result, removed) =
            self.denoiser.denoise(engines, &samples, spacing, window.survey.folder, monitor)?;
        window.write_filtered(&samples, result).map(|()| removed)
    }

    fn join(first: Removed, second: Removed) -> Removed {
        first.and(second)
    }

    fn warn(&self, survey: &Survey<'_>, totals: &Totals<Removed>) -> Result<()> {
        let mutes = &self.denoiser.mutes;
        if mutes.iter().any(Mute::has_band) && survey.plans.iter().any(|plan| plan.segments.counts[2] > 1) {
            survey.volume.warn("the memory budget cuts the traces in time, which blurs the edges of a muted band; more memory keeps them whole".into());
        }
        let reasons = if mutes.is_empty() {
            [
                most_reason(survey.volume)?,
                Warning::new("the data shows no random noise, or the strength is 0", &[]),
            ]
        } else {
            [
                Warning::new("that much lies in the mutes, or is random;", &[Remedy::ViewRemoved]),
                Warning::new(
                    "the mutes hold nothing; to see the frequencies and dips,",
                    &[Remedy::ViewFkSpectrum],
                ),
            ]
        };
        warn_of_change(survey, &totals.change, reasons)
    }
}

/// Returns the likeliest reason why most of a volume would be taken for noise.
fn most_reason(volume: &Volume) -> Result<Warning> {
    let (cause, remedies): (_, &[Remedy]) = match volume.headers()?.map(|headers| &headers.geometry) {
        Some(geometry) if geometry.keys.len() < 2 => (
            "the traces were read as one line, and events may not continue along it; if they make a cube,",
            &[Remedy::Shape, Remedy::LineBytes],
        ),
        Some(geometry)
            if geometry.is_prestack() && !geometry.grid().contains(&1) && !volume.options.gathers =>
        {
            (
                "the gathers were taken as one cube, and events may not continue from one to the next;",
                &[Remedy::Gathers],
            )
        }
        _ => (
            "that much does not continue from trace to trace;",
            &[Remedy::ViewRemoved, Remedy::LowerStrength],
        ),
    };
    Ok(Warning::new(cause, remedies))
}
