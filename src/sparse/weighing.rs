//! Levels the random noise of a cube, and weighs its erratic noise down.
//!
//! The host fits the noise before the rounds, and again after them if they changed much. The rounds stay on the device.

use super::noise::{Noise, probing, usable};
use super::{NEIGHBOUR, erratic, patch_sides};
use crate::Result;
use crate::array::gaps::fill_marks;
use crate::array::live::{copy_marks, has_marks};
use crate::array::{flat, flat_mut};
use crate::backend::patches::{FREQUENCIES, Guide, PatchRule, Patches};
use crate::backend::{Engine, Update};
use crate::runtime::Monitor;
use ndarray::{Array3, Zip};

/// Rounds of weighing the samples anew, and of continuing the signal into marks. More gained under 0.1 dB.
pub(crate) const ROUNDS: usize = 3;
/// There is no erratic noise if the first round changes the data by less than this share of the noise's energy.
const SETTLED: f64 = 0.01;
/// An estimate that samples are judged by, or filled from, takes the noise to be this much stronger.
/// What it keeps of a bad trace would otherwise pass for signal from then on.
const CAUTION: f32 = 2.5;

/// The rule of a first estimate, which keeps what stands well above the noise.
pub(super) fn first_rule(noise: [f32; FREQUENCIES]) -> PatchRule {
    PatchRule { noise, relative: 0.0, side: NEIGHBOUR, floor: 2.0, softness: 2.0 }
}

/// A cube whose noise has one level everywhere.
pub(crate) struct Levelled {
    /// With its marks filled.
    pub(super) values: Array3<f32>,
    /// What it has been divided by.
    pub(super) amplitudes: Array3<f32>,
    pub(super) noise: Noise,
}

impl Levelled {
    /// A marked `cube` with its erratic noise turned down, and its random noise levelled.
    pub fn new<E: Engine>(engine: &E, cube: &Array3<f32>, rounds: usize, monitor: &Monitor) -> Result<Self> {
        let mut tamed = cube.clone();
        erratic::tame(&mut tamed);
        let mut levelled = Self::fit(engine, &tamed)?;
        if levelled.weigh(engine, cube, rounds, monitor, &mut tamed)? {
            drop(levelled);
            levelled = Self::fit(engine, &tamed)?;
        }
        if has_marks(flat(cube)) {
            levelled.fill(engine, cube, rounds)?;
        }
        Ok(levelled)
    }

    /// Finds the noise in a marked `cube`.
    fn fit<E: Engine>(engine: &E, cube: &Array3<f32>) -> Result<Self> {
        let patches = probing(cube.dim().into());
        let usable = usable(&patches, cube);
        let mut values = cube.clone();
        let mut amplitudes = Array3::ones(cube.dim());
        let mut again = true;
        fill_marks(&mut values);
        loop {
            let floors = engine.patch_floors(&patches, &engine.upload(flat(&values))?)?;
            let noise = Noise::new(&patches, &floors, &usable);
            noise.scale(&mut amplitudes);
            Zip::from(&mut values)
                .and(cube)
                .and(&amplitudes)
                .for_each(|value, sample, amplitude| *value = sample / amplitude);
            fill_marks(&mut values);
            if !(std::mem::take(&mut again) && noise.is_steep()) {
                return Ok(Self { values, amplitudes, noise });
            }
        }
    }

    /// Leaves a cautious estimate of the signal in `values`, and returns what it took from them.
    fn split<E: Engine>(&self, engine: &E, values: &mut E::Array) -> Result<E::Array> {
        let shape = self.values.dim().into();
        let patches = Patches::covering(shape, patch_sides(shape), [0.0; 3]);
        let rule = first_rule(self.noise.spectrum.map(|power| CAUTION * power));
        let lost = engine.patch_discard(&patches, &rule, values, Guide::Own)?;
        engine.update(Update::Combine(-1.0, 1.0), self.values.len(), &lost, values)?;
        Ok(lost)
    }

    /// Whether the marked `cube` has erratic noise. If so, `tamed` becomes the cube with that weighed down.
    fn weigh<E: Engine>(
        &self,
        engine: &E,
        cube: &Array3<f32>,
        rounds: usize,
        monitor: &Monitor,
        tamed: &mut Array3<f32>,
    ) -> Result<bool> {
        let len = cube.len();
        let data = engine.upload(flat(&(cube / &self.amplitudes)))?;
        let mut values = engine.upload(flat(&self.values))?;
        for round in 0..rounds {
            monitor.report(round as f64 / rounds as f64)?;
            let mut lost = self.split(engine, &mut values)?;
            let rest = engine.weighed_rest(cube.dim().into(), &data, &values)?;
            engine.update(Update::Combine(1.0, 1.0), len, &rest, &mut values)?;
            if round > 0 {
                continue;
            }
            if has_marks(flat(cube)) {
                engine.update(Update::Multiply, len, &is_live(engine, cube)?, &mut lost)?;
            }
            let noise = engine.dot(len, &lost, &lost)?;
            engine.update(Update::Combine(1.0, -1.0), len, &rest, &mut lost)?;
            if engine.dot(len, &lost, &lost)? <= SETTLED * noise {
                return Ok(false);
            }
        }
        engine.download(&values, flat_mut(tamed))?;
        *tamed *= &self.amplitudes;
        copy_marks(flat(cube), flat_mut(tamed));
        Ok(true)
    }

    /// Continues the signal into the marks of `cube`. The mirror images there repeat the noise, which
    /// makes it look coherent.
    fn fill<E: Engine>(&mut self, engine: &E, cube: &Array3<f32>, rounds: usize) -> Result<()> {
        let is_live = is_live(engine, cube)?;
        let mut values = engine.upload(flat(&self.values))?;
        for _ in 0..rounds {
            let mut lost = self.split(engine, &mut values)?;
            engine.update(Update::Multiply, cube.len(), &is_live, &mut lost)?;
            engine.update(Update::Combine(1.0, 1.0), cube.len(), &lost, &mut values)?;
        }
        engine.download(&values, flat_mut(&mut self.values))
    }
}

/// 1 at the samples of `cube` that are not marked, and 0 at the others.
fn is_live<E: Engine>(engine: &E, cube: &Array3<f32>) -> Result<E::Array> {
    engine.upload(flat(&cube.map(|sample| f32::from(!sample.is_nan()))))
}
