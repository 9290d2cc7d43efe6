//! Filling missing traces by iterated shrinkage with a falling level.

use super::histogram::{Histogram, survey};
use super::{NEIGHBOUR, SMOOTH, best_boxes, coarse_engine};
use crate::backend::{AnyEngine, Engine, Shrink, Update, with_engine};
use crate::error::require;
use crate::monitor::Monitor;
use crate::ranges::{Region, part};
use crate::samples::{Samples, energy, flat, to_cube, unit, zero_traces};
use crate::{Error, Result, Runtime};
use ndarray::{Array2, Array3, ArrayView2, ArrayView3, Zip};

/// Unknown traces added beyond each edge. Without them the cube would end in zeros, and traces
/// near its edges would be drawn towards them.
const BORDER: usize = 4;
/// With this momentum, the iteration is stable for steps up to 1.38 over the norm of `AᵀA`.
const MOMENTUM: f64 = 0.8;
const STEP: f64 = 1.25;

fn padded([nx, ny, nt]: [usize; 3]) -> [usize; 3] {
    let [nx, ny] = [nx, ny].map(|len| if len > 1 { len + 2 * BORDER } else { len });
    [nx, ny, nt]
}

/// Fills missing traces from the recorded ones, which come back bit for bit.
///
/// ```
/// use wavepackets::{Interpolator, ndarray::{Array3, s}};
///
/// let whole = Array3::from_shape_fn([32, 32, 64], |(x, y, t)| (0.3 * x as f32 - 0.1 * y as f32 + 0.7 * t as f32).sin());
/// let mut gapped = whole.clone();
/// gapped.slice_mut(s![14..17, .., ..]).fill(0.0);
/// let filled = Interpolator::new().run(gapped.view())?;
/// assert!((&filled - &whole).pow2().sum() < 0.02 * (&gapped - &whole).pow2().sum());
/// # Ok::<(), wavepackets::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Interpolator {
    rounds: usize,
    pub(crate) runtime: Runtime,
}

impl Default for Interpolator {
    fn default() -> Self {
        Self::new()
    }
}

impl Interpolator {
    /// The default number of rounds and the default [`Runtime`].
    pub fn new() -> Self {
        Self { rounds: 20, runtime: Runtime::new() }
    }

    /// The number of rounds, from 2 to 10,000; the default is 20. Wide holes gain from more.
    pub fn rounds(self, rounds: usize) -> Self {
        Self { rounds, ..self }
    }

    /// Where to run.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// Fills the traces that are all zero.
    pub fn run(&self, cube: ArrayView3<'_, f32>) -> Result<Array3<f32>> {
        let (nx, ny, _) = cube.dim();
        let missing = Array2::from_shape_fn((nx, ny), |(x, y)| {
            cube.slice(ndarray::s![x, y, ..]).iter().all(|&s| s == 0.0)
        });
        self.run_masked(cube, missing.view())
    }

    /// Fills the traces where `missing` is true. Their samples are ignored, and may be NaN.
    pub fn run_masked(
        &self,
        cube: ArrayView3<'_, f32>,
        missing: ArrayView2<'_, bool>,
    ) -> Result<Array3<f32>> {
        if missing.shape() != &cube.shape()[..2] {
            return Err(Error::WrongShape {
                expected: cube.shape()[..2].to_vec(),
                found: missing.shape().to_vec(),
            });
        }
        let engine = self.prepare(cube.dim().into())?;
        let missing: Vec<bool> = missing.iter().copied().collect();
        require(missing.contains(&false), NOTHING_RECORDED)?;
        let filled =
            self.apply(&engine, cube.as_standard_layout().into_owned(), &missing, &self.runtime.monitor)?;
        self.runtime.monitor.report(1.0)?;
        Ok(filled)
    }

    /// The bytes that streaming windows of `shape` takes.
    pub(crate) fn memory(shape: [usize; 3]) -> u64 {
        100 * super::footprint(padded(shape))
    }

    /// Checks the settings, and plans for cubes of `shape`.
    pub(crate) fn prepare(&self, shape: [usize; 3]) -> Result<AnyEngine> {
        require((2..=10_000).contains(&self.rounds), "the number of rounds must be from 2 to 10,000")?;
        crate::tiling::check_shape(shape).and_then(|()| crate::tiling::check_shape(padded(shape)))?;
        coarse_engine(padded(shape), &SMOOTH, &self.runtime)
    }

    pub(crate) fn apply(
        &self,
        engine: &AnyEngine,
        mut cube: Array3<f32>,
        missing: &[bool],
        monitor: &Monitor,
    ) -> Result<Array3<f32>> {
        zero_traces(cube.view_mut(), missing.iter().copied());
        let Samples { peak, shape, .. } = Samples::new(cube.view())?;
        if peak > 0.0 && missing.contains(&true) {
            let room = padded(shape);
            let inner: Region = std::array::from_fn(|c| (room[c] - shape[c]) / 2..(room[c] + shape[c]) / 2);
            let (mut wide, mut gaps, unit) = (Array3::zeros(room), Array3::ones(room), unit(peak));
            Zip::from(part(wide.view_mut(), &inner))
                .and(&cube)
                .for_each(|to, &from| *to = (f64::from(from) / unit) as f32);
            zero_traces(part(gaps.view_mut(), &inner), missing.iter().map(|missing| !missing));
            let filled =
                to_cube(room, with_engine!(engine, engine => self.fill(engine, wide, gaps, monitor))?, unit);
            let filled = part(filled.view(), &inner);
            let traces = cube.rows_mut().into_iter().zip(filled.rows()).zip(missing);
            traces
                .filter(|(_, missing)| **missing)
                .for_each(|((mut trace, filled), _)| trace.assign(&filled));
        }
        Ok(cube)
    }

    /// Solves for the samples of `cube` where `gaps` is 1.
    fn fill<E: Engine>(
        &self,
        all: &E,
        cube: Array3<f32>,
        gaps: Array3<f32>,
        monitor: &Monitor,
    ) -> Result<Vec<f32>> {
        let (len, mean_power) = (cube.len(), energy(flat(&cube)) / (cube.len() as f64 - energy(flat(&gaps))));
        let [estimate, gaps] = [cube, gaps].map(|values| all.upload(flat(&values)));
        let (mut estimate, gaps) = (estimate?, gaps?);

        let histograms = survey(all, &estimate, false, &monitor.part(0.0, 0.03))?;
        let scores: Vec<f64> = histograms.iter().map(|histogram| histogram.quantile(0.999)).collect();
        let (strong, _) = best_boxes(all, &scores, 0.25)?;
        all.release();
        let first_level = Histogram::merged(&histograms).quantile(1.0 - 5e-5);
        let last_level = (1e-3 * mean_power).min(first_level);
        let levels = all.upload(&vec![1.0; scores.len()])?;

        // The early rounds work on the strong boxes alone, and synthesise what they keep. The last
        // take all boxes and subtract what they discard, which stays stable at small levels.
        let early = (self.rounds / 2).min(16);
        let (mut ahead, mut engine, mut power) =
            (all.scaled(1.0, &estimate)?, &strong, strong.batch_array()?);
        for round in 0..self.rounds {
            let discard = round >= early;
            if round == early {
                strong.release();
                (engine, power) = (all, all.batch_array()?);
            }
            let level =
                first_level * (last_level / first_level).powf(round as f64 / (self.rounds - 1) as f64);
            let rule = Shrink::Gain { floor: 0.0, softness: level as f32, guided: true, discard };
            let work = |round: usize| (round + 2 * round.saturating_sub(early)) as f64;
            let monitor = monitor
                .part(0.03, 1.0)
                .part(work(round) / work(self.rounds), work(round + 1) / work(self.rounds));
            let mut change = engine.filter(&ahead, &monitor, |batch, values| {
                engine.local_power(batch, NEIGHBOUR, values, &mut power)?;
                engine.shrink(rule, batch, &levels, values, &mut power)
            })?;
            if !discard {
                all.combine(1.0, &ahead, -1.0, &mut change)?;
            }
            all.update(Update::Multiply, len, &gaps, &mut change)?;
            all.combine(1.0, &ahead, -STEP, &mut change)?;

            all.combine(1.0 + MOMENTUM, &change, -MOMENTUM, &mut estimate)?;
            (ahead, estimate) = (estimate, change);
        }
        all.read_cube(&estimate)
    }
}

pub(crate) const NOTHING_RECORDED: &str = "every trace is missing or all zero, so there is nothing to interpolate from; check the input and the mask";
