//! Denoising by two stages of shrinkage, and muting of boxes.

use super::histogram::{Histogram, survey};
use super::noise::noise_levels;
use super::{NEIGHBOUR, SMOOTH, best_boxes, coarse_engine};
use crate::backend::{AnyEngine, Engine, Shrink, with_engine};
use crate::error::require;
use crate::monitor::Monitor;
use crate::samples::{Samples, to_cube, zero_traces};
use crate::tiling::Settings;
use crate::{BoxInfo, Result, Runtime};
use ndarray::{Array3, ArrayView3};
use std::ops::RangeInclusive;

/// A level that no coefficient of a normalised cube comes near.
const MUTED: f32 = 1e30;
/// Three passes afford smoother windows than interpolation's twenty.
const SETTINGS: Settings = Settings { angular: 0.4, radial: 0.16, ..SMOOTH };
/// The share of the coefficients, in the boxes with the most signal, that gets both stages.
const STRONG: f64 = 0.35;

/// A set of boxes to remove: those whose centres lie in all of its ranges. See [`BoxInfo`] for the
/// meaning of each.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Mute {
    frequency: RangeInclusive<f64>,
    dip: RangeInclusive<f64>,
    azimuth: RangeInclusive<f64>,
}

impl Default for Mute {
    fn default() -> Self {
        Self::new()
    }
}

impl Mute {
    /// Every box; narrow it with the other methods.
    pub fn new() -> Self {
        Self { frequency: 0.0..=1.0, dip: 0.0..=90.0, azimuth: 0.0..=360.0 }
    }

    /// Time frequencies, in cycles a sample: hertz times the sample interval.
    pub fn frequency(self, frequency: RangeInclusive<f64>) -> Self {
        Self { frequency, ..self }
    }

    /// Dips, in degrees from 0 to 90.
    pub fn dip(self, dip: RangeInclusive<f64>) -> Self {
        Self { dip, ..self }
    }

    /// Azimuths, in degrees. A range may pass through 0, as `350.0..=10.0` does.
    pub fn azimuth(self, azimuth: RangeInclusive<f64>) -> Self {
        Self { azimuth, ..self }
    }

    fn covers(&self, info: &BoxInfo) -> bool {
        let frequency =
            (0.5 * (info.band().start + info.band().end) * info.dip().to_radians().cos()).min(0.5);
        let (first, span) = (self.azimuth.start(), self.azimuth.end() - self.azimuth.start());
        let turned =
            span >= 360.0 || (info.azimuth() - first).rem_euclid(360.0) <= span.rem_euclid(360.0) + 1e-6;
        turned && self.frequency.contains(&frequency) && self.dip.contains(&info.dip())
    }
}

/// Removes random noise, white or coloured, without being told its level.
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
    mutes: Vec<Mute>,
    pub(crate) runtime: Runtime,
}

impl Default for Denoiser {
    fn default() -> Self {
        Self::new()
    }
}

impl Denoiser {
    /// Strength 1, no mutes, and the default [`Runtime`].
    pub fn new() -> Self {
        Self { strength: 1.0, mutes: Vec::new(), runtime: Runtime::new() }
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

    /// Where to run.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// The cube without its noise. Traces that are all zero stay so.
    pub fn run(&self, cube: ArrayView3<'_, f32>) -> Result<Array3<f32>> {
        let samples = Samples::new(cube)?;
        let denoised = self.apply(
            &self.prepare(samples.shape)?,
            &samples,
            &samples.live_traces().collect::<Vec<_>>(),
            &self.runtime.monitor,
        )?;
        self.runtime.monitor.report(1.0)?;
        Ok(denoised)
    }

    /// The bytes that streaming windows of `shape` takes.
    pub(crate) fn memory(shape: [usize; 3]) -> u64 {
        90 * super::footprint(shape)
    }

    /// Whether a mute takes out the low-pass box, and so the trend beneath it.
    pub(crate) fn mutes_low_pass(&self, engine: &AnyEngine, shape: [usize; 3]) -> bool {
        let boxes = with_engine!(engine, engine => BoxInfo::all(shape, &engine.layout().tiling));
        self.mutes.iter().any(|mute| mute.covers(&boxes[0]))
    }

    /// Checks the settings, and plans for cubes of `shape`.
    pub(crate) fn prepare(&self, shape: [usize; 3]) -> Result<AnyEngine> {
        require((0.0..=100.0).contains(&self.strength), "the strength must be from 0 to 100")?;
        for Mute { frequency, dip, azimuth } in &self.mutes {
            let valid =
                !frequency.is_empty() && !dip.is_empty() && (azimuth.end() - azimuth.start()).is_finite();
            require(
                valid,
                "a mute's ranges must be numbers, with frequency and dip running from low to high",
            )?;
        }
        coarse_engine(shape, &SETTINGS, &self.runtime)
    }

    pub(crate) fn apply(
        &self,
        engine: &AnyEngine,
        samples: &Samples<'_>,
        live: &[bool],
        monitor: &Monitor,
    ) -> Result<Array3<f32>> {
        let values = with_engine!(engine, engine => self.denoise(engine, samples, monitor))?;
        let nt = samples.shape[2];
        let mut cube = to_cube(samples.shape, values, samples.unit());
        zero_traces(cube.view_mut(), live.iter().map(|live| !live && nt > 1));
        Ok(cube)
    }

    fn denoise<E: Engine>(&self, all: &E, samples: &Samples<'_>, monitor: &Monitor) -> Result<Vec<f32>> {
        let cube = all.upload(&samples.normalised())?;
        let histograms = survey(all, &cube, true, &monitor.part(0.0, 0.2))?;
        all.release();
        let boxes = BoxInfo::all(samples.shape, &all.layout().tiling);
        let level = |(noise, info): (f64, &BoxInfo)| match self.mutes.iter().any(|mute| mute.covers(info)) {
            true => MUTED,
            false => (noise * self.strength.powi(2)) as f32,
        };
        let levels: Vec<f32> =
            noise_levels(all.layout(), &histograms).into_iter().zip(boxes.iter()).map(level).collect();
        let signal = |(histogram, &level): (&Histogram, &f32)| histogram.excess(4.0 * f64::from(level));
        let (strong, chosen) =
            best_boxes(all, &histograms.iter().zip(&levels).map(signal).collect::<Vec<_>>(), STRONG)?;
        let is_weak = |n: usize| chosen.binary_search(&n).is_err();
        let levels_of = |weak: bool| {
            all.upload(
                &(0..levels.len()).filter(|&n| is_weak(n) == weak).map(|n| levels[n]).collect::<Vec<_>>(),
            )
        };

        // What is discarded is synthesised and subtracted, so the transform's own error scales with the noise.
        let mut result = wiener(&strong, &cube, &levels_of(false)?, &monitor.part(0.2, 0.65))?;
        drop(strong);
        all.combine(1.0, &cube, -1.0, &mut result)?;
        if chosen.len() < levels.len() {
            let rule = Shrink::Gain { floor: 2.5, softness: 2.0, guided: true, discard: true };
            let weak = all.with_layout(all.layout().subset(is_weak))?;
            all.combine(
                -1.0,
                &shrink_locally(&weak, &cube, rule, &levels_of(true)?, &monitor.part(0.65, 1.0))?,
                1.0,
                &mut result,
            )?;
        }
        all.read_cube(&result)
    }
}

/// The noise that a Wiener filter finds, with the signal's power taken from a first estimate.
fn wiener<E: Engine>(engine: &E, cube: &E::Array, levels: &E::Array, monitor: &Monitor) -> Result<E::Array> {
    let first = Shrink::Gain { floor: 2.0, softness: 1.2, guided: true, discard: false };
    let guide = engine.spectrum(&shrink_locally(engine, cube, first, levels, &monitor.part(0.0, 0.4))?)?;
    let second = Shrink::Gain { floor: 0.0, softness: 0.55, guided: true, discard: true };
    let (mut guide_values, mut power) = (engine.batch_array()?, engine.batch_array()?);
    engine.filter(cube, &monitor.part(0.4, 1.0), |batch, values| {
        engine.analyse(&guide, batch, &mut guide_values)?;
        engine.local_power(batch, NEIGHBOUR, &guide_values, &mut power)?;
        engine.shrink(second, batch, levels, values, &mut power)
    })
}

/// Applies `rule` to each coefficient of `cube`, guided by the mean power around it.
fn shrink_locally<E: Engine>(
    engine: &E,
    cube: &E::Array,
    rule: Shrink,
    levels: &E::Array,
    monitor: &Monitor,
) -> Result<E::Array> {
    let mut power = engine.batch_array()?;
    engine.filter(cube, monitor, |batch, values| {
        engine.local_power(batch, NEIGHBOUR, values, &mut power)?;
        engine.shrink(rule, batch, levels, values, &mut power)
    })
}
