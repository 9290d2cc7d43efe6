//! The denoiser: its settings, and its work on one cube.

use super::leakage::Removed;
use super::mute::{Mute, SampleSpacing};
use super::padding::{mirror_padded, padded_shape_for};
use super::random::denoise;
use super::{SMOOTH_TILING, coarse_engine};
use crate::array::gaps::fill_marks;
use crate::array::live::{UNDERFLOWED, copy_marks, live_peak, marked, put_back, zero_marks_below};
use crate::array::statistics::median;
use crate::array::{
    Comparison, Null, as_cube, as_section, check_shape, flat, flat_mut, part, to_cube, unit, whole,
};
use crate::backend::{AnyEngine, Engine, with_engine};
use crate::error::require;
use crate::runtime::Monitor;
use crate::tiling::{Settings, working_shape};
use crate::{BoxInfo, Result, Runtime};
use ndarray::{Array2, Array3, ArrayView2, ArrayView3};

/// Denoising makes a single pass, so it can afford smoother windows than interpolation, which makes many.
const SETTINGS: Settings = Settings { angular: 0.4, radial: 0.16, ..SMOOTH_TILING };
/// With fewer live samples than this the noise cannot be estimated, and none is removed.
const MIN_LIVE_SAMPLES: usize = 64;
/// The fraction of the progress that applying the mutes takes, if there are any.
const MUTING_PROGRESS: f64 = 0.3;
/// The memory that the job takes, in bytes for each sample of the padded shape.
const BYTES_PER_SAMPLE: u64 = 94;

/// What denoising found and did, on the samples that are data.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Denoising {
    /// The comparison of the result with the input.
    pub change: Comparison,
    /// The RMS amplitude of the random noise that was found, whatever the strength. Erratic noise is not in it.
    pub noise_rms: f64,
    /// The correlation between neighbouring traces of the removed part, from 0 to 1. Random noise has
    /// less than 0.1. More means that signal has leaked into it, or that coherent noise was muted.
    pub coherence: f64,
}

impl Denoising {
    pub(crate) fn new(change: Comparison, removed: &Removed) -> Self {
        Self { change, noise_rms: removed.noise_rms(), coherence: removed.coherence() }
    }
}

/// Removes random noise without being told its level or its colour. The level may change with time and
/// from place to place. Spikes, bursts and bad traces go too.
///
/// ```
/// use wavepackets::{Denoiser, ndarray::Array3};
///
/// let clean = Array3::from_shape_fn([32, 32, 64], |(x, y, t)| (0.3 * x as f32 - 0.1 * y as f32 + 0.7 * t as f32).sin());
/// let mut state = 1u32;
/// let noisy = clean.map(|sample| {
///     state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
///     sample + state as f32 / u32::MAX as f32 - 0.5
/// });
/// let denoised = Denoiser::new().run(noisy.view())?;
/// assert!((&denoised - &clean).pow2().sum() < 0.1 * (&noisy - &clean).pow2().sum());
/// # Ok::<(), wavepackets::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Denoiser {
    strength: f64,
    pub(crate) mutes: Vec<Mute>,
    pub(crate) null: Null,
    pub(crate) runtime: Runtime,
}

impl Default for Denoiser {
    fn default() -> Self {
        Self::new()
    }
}

impl Denoiser {
    /// Makes a denoiser with strength 1, no mutes, and the default [`Runtime`].
    pub fn new() -> Self {
        Self { strength: 1.0, mutes: Vec::new(), null: Null::Auto, runtime: Runtime::new() }
    }

    /// Multiplies the estimated amplitude of the noise: 2 removes more, 0.5 less, and 0 only the mutes.
    pub fn strength(self, strength: f64) -> Self {
        Self { strength, ..self }
    }

    /// Also removes these boxes whole, which takes out coherent noise.
    pub fn mute(mut self, mute: Mute) -> Self {
        self.mutes.push(mute);
        self
    }

    /// Sets the value that stands for "no data". For a file, [`Null::Auto`] leaves it to the volume's options.
    pub fn null(self, null: Null) -> Self {
        Self { null, ..self }
    }

    /// Sets where the job runs.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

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
        let engine = self.prepare(cube.dim().into())?;
        let (mut denoised, removed) = self.apply(&engine, &input, None, &self.runtime.monitor)?;
        let report = Denoising::new(Comparison::of_traces(&input, &denoised), &removed);
        put_back(cube, flat_mut(&mut denoised));
        self.runtime.monitor.report(1.0)?;
        Ok((denoised, report))
    }

    /// Applies [`Denoiser::run`] to a section of `[traces, samples]`.
    pub fn run_section(&self, section: ArrayView2<'_, f32>) -> Result<Array2<f32>> {
        self.run(as_cube(section)).map(as_section)
    }

    /// Returns the bytes that the job needs for segments of `shape`, their halos included.
    pub(crate) fn memory(shape: [usize; 3]) -> u64 {
        BYTES_PER_SAMPLE * crate::array::cells(padded_shape_for(working_shape(shape)))
    }

    /// Returns for each box of `engine` whether a mute removes it. The first is the low-pass box.
    pub(crate) fn muted(
        &self,
        engine: &AnyEngine,
        shape: [usize; 3],
        steps: Option<SampleSpacing>,
    ) -> Vec<bool> {
        let boxes = BoxInfo::all(shape, &engine.layout().tiling);
        boxes.iter().map(|info| self.mutes.iter().any(|mute| mute.covers(info, steps))).collect()
    }

    pub(crate) fn check(&self) -> Result<()> {
        require((0.0..=100.0).contains(&self.strength), "the strength must be from 0 to 100")?;
        for mute in &self.mutes {
            mute.check()?;
        }
        self.runtime.check_backend()
    }

    /// Checks the settings, and plans for cubes of `shape`.
    pub(crate) fn prepare(&self, shape: [usize; 3]) -> Result<AnyEngine> {
        self.check()?;
        let padded_shape = padded_shape_for(working_shape(shape));
        check_shape(padded_shape)?;
        coarse_engine(padded_shape, &SETTINGS, &self.runtime)
    }

    /// Denoises a marked cube in C order. The result has the same marks.
    pub(crate) fn apply(
        &self,
        engine: &AnyEngine,
        cube: &Array3<f32>,
        steps: Option<SampleSpacing>,
        monitor: &Monitor,
    ) -> Result<(Array3<f32>, Removed)> {
        let shape: [usize; 3] = cube.dim().into();
        let live = flat(cube).iter().filter(|sample| !sample.is_nan()).count();
        let strength = if live < MIN_LIVE_SAMPLES { 0.0 } else { self.strength as f32 };
        let muted = self.muted(engine, shape, steps);
        let has_mutes = muted.contains(&true);
        if live == 0 || strength == 0.0 && !has_mutes {
            return Ok((cube.clone(), Removed::default()));
        }
        let unit = unit(live_peak(flat(cube)));
        let mut values = cube.map(|&sample| (f64::from(sample) / unit) as f32);
        // Zeros where modelled data has underflowed are data, not a mute: they show that there is no noise.
        for trace in flat_mut(&mut values).chunks_mut(shape[2]) {
            zero_marks_below(trace, UNDERFLOWED);
        }
        // A DC offset would swamp the signal. It is added back afterwards, unless the low-pass box is muted.
        let offset = dc_offset(flat(&values));
        values -= offset;
        let mut values = values.into_shape_with_order(working_shape(shape)).expect("the same samples");

        let muting_start = if has_mutes { 1.0 - MUTING_PROGRESS } else { 1.0 };
        let mut noise_power = 0.0;
        if strength > 0.0 {
            let mut result;
            (result, noise_power) = with_engine!(engine, engine => denoise(engine, &values, strength, &monitor.part(0.0, muting_start)))?;
            copy_marks(flat(&values), flat_mut(&mut result));
            values = result;
        }
        if has_mutes {
            fill_marks(&mut values);
            values -= &with_engine!(engine, engine => in_boxes(engine, &values, &muted, &monitor.part(muting_start, 1.0)))?;
        }
        values += if muted[0] { 0.0 } else { offset };
        let mut result = to_cube(shape, values.into_raw_vec_and_offset().0, unit);
        copy_marks(flat(cube), flat_mut(&mut result));
        let removed = Removed::of(&(cube - &result), noise_power * unit * unit);
        Ok((result, removed))
    }
}

/// Returns the median of the live samples. Spikes would move a mean.
fn dc_offset(samples: &[f32]) -> f32 {
    // This many samples give the median to within half a percent of the RMS.
    const SUBSAMPLE_LEN: usize = 1 << 16;
    let live = samples.iter().copied().filter(|sample| !sample.is_nan());
    let step = (live.clone().count() / SUBSAMPLE_LEN) | 1;
    median(&mut live.step_by(step).collect::<Vec<_>>())
}

/// Returns the part of `cube` that lies in the `chosen` boxes.
fn in_boxes<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    chosen: &[bool],
    monitor: &Monitor,
) -> Result<Array3<f32>> {
    let padded_shape = engine.layout().shape();
    let inner = whole(cube.dim().into());
    engine.release();
    let engine = engine.with_layout(engine.layout().subset(|n| chosen[n]))?;
    let padded = engine.upload(flat(&mirror_padded(cube.view(), padded_shape, &inner)))?;
    let in_chosen = engine.read_cube(&engine.filter(&padded, monitor, |_, _| Ok(()))?)?;
    Ok(part(to_cube(padded_shape, in_chosen, 1.0), &inner))
}
