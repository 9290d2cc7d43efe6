//! The denoiser: its settings, and its work on one cube.

use super::leakage::Removed;
use super::padding::padded_shape_for;
use super::random::denoise;
use super::traces::even_out;
use super::{DENOISING_TILING, coarse_engine, finite};
use crate::array::live::{UNDERFLOWED, live_peak, zero_marks_below};
use crate::array::signal::Bias;
use crate::array::{Comparison, Mute, Null, check_shape, copy_of, flat, flat_mut, unit};
use crate::backend::{AnyEngine, with_engine};
use crate::error::require;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use crate::tiling::working_shape;
use crate::{Result, Runtime};
use ndarray::{Array2, Array3};

/// With fewer live samples than this the noise cannot be estimated, and none is removed.
const MIN_LIVE_SAMPLES: usize = 64;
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

    /// Also removes this part of the spectrum, which takes out coherent noise. That runs on the CPU.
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

    /// Returns the bytes that the job needs for segments of `shape`, their halos included.
    pub(crate) fn memory(shape: [usize; 3]) -> u64 {
        BYTES_PER_SAMPLE * crate::array::cells(padded_shape_for(working_shape(shape)))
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
        coarse_engine(padded_shape, &DENOISING_TILING, &self.runtime)
    }

    /// Takes the random noise out of a marked cube in C order. Returns the result, with the same marks, and the noise's power.
    pub(crate) fn apply(
        &self,
        engine: &AnyEngine,
        cube: &Array3<f32>,
        monitor: &Monitor,
    ) -> Result<(Array3<f32>, f64)> {
        let shape: [usize; 3] = cube.dim().into();
        let live = flat(cube).iter().filter(|sample| !sample.is_nan()).count();
        if live < MIN_LIVE_SAMPLES || self.strength == 0.0 {
            return Ok((cube.clone(), 0.0));
        }
        let unit = unit(live_peak(flat(cube)));
        let mut values = copy_of(cube);
        flat_mut(&mut values).chunks_mut(shape[2]).in_parallel().for_each(|trace| {
            trace.iter_mut().for_each(|sample| *sample = (f64::from(*sample) / unit) as f32);
            // Zeros where modelled data has underflowed are data, not a mute: they show that there is no noise.
            zero_marks_below(trace, UNDERFLOWED);
        });
        let mut values = values.into_shape_with_order(working_shape(shape)).expect("the same samples");
        let nt = values.dim().2;
        let biases = Bias::of(flat(&values), nt).take(flat_mut(&mut values), nt);
        let levels = even_out(&mut values);
        let (result, noise_power) = with_engine!(engine, engine => {
            let (result, noise_power) = denoise(engine, &values, self.strength as f32, monitor)?;
            Ok((finite(result)?, noise_power))
        })?;
        let levels = levels.unwrap_or_else(|| Array2::ones([values.dim().0, values.dim().1]));
        let mut result = result.into_shape_with_order(shape).expect("the same samples");
        let inputs = flat(cube).chunks(nt).zip(flat(&values).chunks(nt)).zip(levels.iter().zip(biases));
        flat_mut(&mut result).chunks_mut(nt).zip(inputs).in_parallel().for_each(
            |(trace, ((input, values), (level, bias)))| {
                for ((sample, &input), value) in trace.iter_mut().zip(input).zip(values) {
                    // What was marked here stays as it was.
                    let is_kept = input.is_nan() || value.is_nan();
                    *sample = if is_kept { input } else { (f64::from(*sample * level + bias) * unit) as f32 };
                }
            },
        );
        let mean_level = f64::from(levels.pow2().mean().unwrap_or(1.0));
        Ok((result, noise_power * mean_level * unit * unit))
    }
}
