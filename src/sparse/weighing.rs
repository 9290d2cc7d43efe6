//! Scales a cube so that its random noise has one level everywhere, and weighs its erratic noise down.
//!
//! The host fits the noise before the rounds, and again after them if they changed much. The rounds stay on the device.

use super::noise::{Noise, floor_patches, usable};
use super::{NEIGHBOUR_WEIGHT, erratic, patch_sides, sample_slabs};
use crate::Result;
use crate::array::gaps::fill_marks;
use crate::array::live::{copy_marks, has_marks, live_sums};
use crate::array::{Comparison, copy_of, flat, flat_mut, part};
use crate::backend::patches::{FREQUENCIES, Guide, PatchRule, Patches};
use crate::backend::{Engine, Update};
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use ndarray::{Array3, Zip};

/// The number of rounds of reweighting the samples, and of continuing the signal into marks. More gained under 0.1 dB.
pub(crate) const ROUNDS: usize = 3;
/// There is no erratic noise if the first round changes the data by less than this fraction of the noise's energy.
const MIN_ERRATIC_ENERGY: f64 = 0.01;
/// The estimate of the signal that samples are compared with, or filled from, takes the noise's power to be this many
/// times higher. Whatever it kept of a bad trace would pass for signal from then on.
const NOISE_OVERESTIMATE: f32 = 2.5;

/// Returns the shrinkage for a first estimate of the signal, which keeps what stands well above the `noise`.
pub(super) fn first_estimate_rule(noise: [f32; FREQUENCIES]) -> PatchRule {
    PatchRule { noise, relative: 0.0, side: NEIGHBOUR_WEIGHT, floor: 2.0, softness: 2.0 }
}

/// A cube whose noise has one level everywhere.
pub(crate) struct Levelled {
    /// The cube divided by `amplitudes`, with its marks filled.
    pub(super) values: Array3<f32>,
    /// The noise's amplitude at each sample, relative to its typical level.
    pub(super) amplitudes: Array3<f32>,
    pub(super) noise: Noise,
}

impl Levelled {
    /// Attenuates the erratic noise of a marked `cube`, and levels its random noise.
    pub fn new<E: Engine>(engine: &E, cube: &Array3<f32>, rounds: usize, monitor: &Monitor) -> Result<Self> {
        let mut attenuated = erratic::attenuated(cube);
        let mut levelled = Self::fit(engine, &attenuated)?;
        if levelled.may_have_erratic_noise(engine, cube, &attenuated)?
            && levelled.weigh(engine, cube, rounds, monitor, &mut attenuated)?
        {
            drop(levelled);
            levelled = Self::fit(engine, &attenuated)?;
        }
        if has_marks(flat(cube)) {
            levelled.fill(engine, cube, rounds)?;
        }
        Ok(levelled)
    }

    /// Estimates the random noise in a marked `cube`, and levels it. If the level is steep in time, the levelled cube
    /// is fitted once more.
    fn fit<E: Engine>(engine: &E, cube: &Array3<f32>) -> Result<Self> {
        let patches = floor_patches(cube.dim().into());
        let usable = usable(&patches, cube);
        let mut values = copy_of(cube);
        let mut amplitudes = Array3::ones(cube.dim());
        let mut may_refit = true;
        fill_marks(&mut values);
        loop {
            let floors = engine.patch_floors(&patches, &engine.upload(flat(&values))?)?;
            let noise = Noise::new(&patches, &floors, &usable);
            noise.scale(&mut amplitudes);
            let lines = values.outer_iter_mut().zip(cube.outer_iter()).zip(amplitudes.outer_iter());
            lines.in_parallel().for_each(|((values, samples), amplitudes)| {
                Zip::from(values)
                    .and(samples)
                    .and(amplitudes)
                    .for_each(|value, sample, amplitude| *value = sample / amplitude);
            });
            fill_marks(&mut values);
            if !may_refit || !noise.is_steep() {
                return Ok(Self { values, amplitudes, noise });
            }
            may_refit = false;
        }
    }

    /// Replaces `values` by a cautious estimate of their signal, and returns what that removed.
    fn separate_signal<E: Engine>(&self, engine: &E, values: &mut E::Array) -> Result<E::Array> {
        let shape = self.values.dim().into();
        let patches = Patches::covering(shape, patch_sides(shape), [0.0; 3]);
        let rule = first_estimate_rule(self.noise.spectrum.map(|power| NOISE_OVERESTIMATE * power));
        let removed = engine.patch_discard(&patches, &rule, values, Guide::Own)?;
        engine.update(Update::Combine(-1.0, 1.0), self.values.len(), &removed, values)?;
        Ok(removed)
    }

    /// Returns false if the first pass has `attenuated` little of a large `cube`, and samples of it need no weighing.
    fn may_have_erratic_noise<E: Engine>(
        &self,
        engine: &E,
        cube: &Array3<f32>,
        attenuated: &Array3<f32>,
    ) -> Result<bool> {
        let Some(slabs) = sample_slabs(cube.dim().into()) else { return Ok(true) };
        let power = f64::from(self.noise.spectrum.iter().sum::<f32>()) / FREQUENCIES as f64;
        let noise_energy = power * live_sums(flat(&self.amplitudes)).energy;
        if Comparison::of(flat(cube), flat(attenuated)).error > MIN_ERRATIC_ENERGY * noise_energy {
            return Ok(true);
        }
        for slab in &slabs {
            let [cube, values, amplitudes] =
                [cube, &self.values, &self.amplitudes].map(|whole| part(whole.view(), slab).to_owned());
            let sample = Self { values, amplitudes, noise: self.noise.clone() };
            if sample.weigh(engine, &cube, 1, &Monitor::default(), &mut cube.clone())? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns whether the marked `cube` has erratic noise. If so, `attenuated` becomes the cube with that weighed
    /// down. Each round sets `values` to `signal + weights · (data − signal)`.
    fn weigh<E: Engine>(
        &self,
        engine: &E,
        cube: &Array3<f32>,
        rounds: usize,
        monitor: &Monitor,
        attenuated: &mut Array3<f32>,
    ) -> Result<bool> {
        let len = cube.len();
        let data = engine.upload(flat(&(cube / &self.amplitudes)))?;
        let mut values = engine.upload(flat(&self.values))?;
        for round in 0..rounds {
            monitor.report(round as f64 / rounds as f64)?;
            let mut removed = self.separate_signal(engine, &mut values)?;
            let residual = engine.weighted_residual(cube.dim().into(), &data, &values)?;
            engine.update(Update::Combine(1.0, 1.0), len, &residual, &mut values)?;
            if round > 0 {
                continue;
            }
            if has_marks(flat(cube)) {
                engine.update(Update::Multiply, len, &is_live(engine, cube)?, &mut removed)?;
            }
            let noise = engine.dot(len, &removed, &removed)?;
            engine.update(Update::Combine(1.0, -1.0), len, &residual, &mut removed)?;
            if engine.dot(len, &removed, &removed)? <= MIN_ERRATIC_ENERGY * noise {
                return Ok(false);
            }
        }
        engine.download(&values, flat_mut(attenuated))?;
        *attenuated *= &self.amplitudes;
        copy_marks(flat(cube), flat_mut(attenuated));
        Ok(true)
    }

    /// Continues the signal into the marks of `cube`. The mirror images that were there repeat the noise, which would
    /// make it look coherent.
    fn fill<E: Engine>(&mut self, engine: &E, cube: &Array3<f32>, rounds: usize) -> Result<()> {
        let is_live = is_live(engine, cube)?;
        let mut values = engine.upload(flat(&self.values))?;
        for _ in 0..rounds {
            let mut removed = self.separate_signal(engine, &mut values)?;
            engine.update(Update::Multiply, cube.len(), &is_live, &mut removed)?;
            engine.update(Update::Combine(1.0, 1.0), cube.len(), &removed, &mut values)?;
        }
        engine.download(&values, flat_mut(&mut self.values))
    }
}

/// Uploads a mask that is 1 at the live samples of `cube`, and 0 at its marks.
fn is_live<E: Engine>(engine: &E, cube: &Array3<f32>) -> Result<E::Array> {
    engine.upload(flat(&cube.map(|sample| f32::from(!sample.is_nan()))))
}
