//! The interpolator: its settings, and its work on one cube.

use super::blend::Expectation;
use super::filling::Filling;
use super::padding::padded_shape_for;
use super::{SMOOTH_TILING, coarse_engine};
use crate::array::finer::Finer;
use crate::array::gaps::{bridge_traces, fill_marks};
use crate::array::live::{live_peak, mark_around_nulls, marked, put_back, zero_all_quiet_marks};
use crate::array::neighbours::{LiveRange, NullPlaces, live_ranges, spread_mutes};
use crate::array::outline::inside_or_margin;
use crate::array::signal::Moments;
use crate::array::statistics::median;
use crate::array::{Null, as_cube, as_section, check_shape, extremes, flat, flat_mut, to_cube};
use crate::backend::AnyEngine;
use crate::error::require;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use crate::tiling::working_shape;
use crate::{Error, Result, Runtime};
use ndarray::{Array2, Array3, ArrayView2, ArrayView3, Axis, s};

/// The memory that the job takes, in bytes for each sample of the padded shape.
const BYTES_PER_SAMPLE: u64 = 104;

/// What interpolation did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Interpolation {
    /// The number of traces that were filled.
    pub filled_traces: u64,
    /// The SNR in dB that those are expected to have, going by recorded traces that were hidden and filled alike. There
    /// is none if too few were recorded, or if many of the filled ones lie beyond them.
    pub expected_snr: Option<f64>,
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
    pub(crate) finer: Finer,
    pub(crate) null: Null,
    pub(crate) runtime: Runtime,
}

impl Default for Interpolator {
    fn default() -> Self {
        Self::new()
    }
}

impl Interpolator {
    /// Makes an interpolator with the default number of rounds and the default [`Runtime`].
    pub fn new() -> Self {
        Self { rounds: 20, finer: Finer::SAME, null: Null::Auto, runtime: Runtime::new() }
    }

    /// Sets the number of rounds, from 2 to 10,000; the default is 20. Wide holes gain from more.
    pub fn rounds(self, rounds: usize) -> Self {
        Self { rounds, ..self }
    }

    /// Makes the grid this many times as fine along each of the first two axes, from 1 to 8. An axis
    /// of `n` traces gets `(n - 1) · factor + 1`. A section's traces lie along the second.
    pub fn factor(self, factor: [usize; 2]) -> Self {
        Self { finer: Finer(factor), ..self }
    }

    /// Sets the value that stands for "no data". For a file, [`Null::Auto`] leaves it to the volume's options.
    pub fn null(self, null: Null) -> Self {
        Self { null, ..self }
    }

    /// Sets where the job runs.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// Fills the traces that are all zero, and gives them their neighbours' mute. A wide area beyond
    /// the outline of the recorded traces stays empty; [`Interpolator::run_masked`] fills anything.
    pub fn run(&self, cube: ArrayView3<'_, f32>) -> Result<Array3<f32>> {
        check_shape(cube.dim().into())?;
        let recorded = cube.map_axis(Axis(2), |trace| trace.iter().any(|&sample| sample != 0.0));
        let missing = inside_or_margin(recorded.view()) & !&recorded;
        self.run_masked(cube, missing.view())
    }

    /// Applies [`Interpolator::run`] to a section of `[traces, samples]`.
    pub fn run_section(&self, section: ArrayView2<'_, f32>) -> Result<Array2<f32>> {
        self.run(as_cube(section)).map(as_section)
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
        self.check()?;
        check_shape(cube.dim().into())?;
        let shape @ [nx, ny, nt] = self.finer.shape(cube.dim().into())?;
        let engine = self.prepare(shape)?;
        let recorded = cube.map_axis(Axis(2), |trace| trace.iter().any(|&sample| sample != 0.0));
        let missing = self.finer.to_fill([nx, ny], recorded.view(), missing);
        let missing = missing.view();
        let mut input = Array3::zeros(shape);
        input.slice_mut(s![..;self.finer.0[0], ..;self.finer.0[1], ..]).assign(&cube);
        for (mut trace, _) in input.rows_mut().into_iter().zip(missing).filter(|(_, missing)| **missing) {
            trace.fill(0.0);
        }
        let (mut known, nulls) = marked(input.view(), self.null)?;
        require(flat(&known).iter().any(|sample| !sample.is_nan()), NOTHING_RECORDED)?;
        if missing.iter().any(|&missing| missing) {
            if !nulls.is_empty() {
                known.assign(&input);
                flat_mut(&mut known).chunks_mut(nt).for_each(|trace| mark_around_nulls(trace, &nulls));
            }
            let wanted = Wanted { traces: missing, nulls: &nulls, ranges: None, first: 0, level: 0.0 };
            let (mut filled, _) = self.fill(&engine, known, wanted, &self.runtime.monitor)?;
            put_back(&input, flat_mut(&mut filled));
            input = filled;
        }
        self.runtime.monitor.report(1.0)?;
        Ok(input)
    }

    /// Returns the bytes that the job needs for segments of `shape`, their halos included.
    pub(crate) fn memory(shape: [usize; 3]) -> u64 {
        BYTES_PER_SAMPLE * crate::array::cells(padded_shape_for(working_shape(shape)))
    }

    pub(crate) fn check(&self) -> Result<()> {
        require((2..=10_000).contains(&self.rounds), "the number of rounds must be from 2 to 10,000")?;
        self.finer.check()?;
        self.runtime.check_backend()
    }

    /// Checks the settings, and plans for cubes of `shape`.
    pub(crate) fn prepare(&self, shape: [usize; 3]) -> Result<AnyEngine> {
        self.check()?;
        check_shape(shape)?;
        let padded_shape = padded_shape_for(working_shape(shape));
        check_shape(padded_shape)?;
        coarse_engine(padded_shape, &SMOOTH_TILING, &self.runtime)
    }

    /// Fills the `wanted` traces of `cube`, which is marked but for its nulls, and marks all the others.
    pub(crate) fn fill(
        &self,
        engine: &AnyEngine,
        mut cube: Array3<f32>,
        wanted: Wanted<'_>,
        monitor: &Monitor,
    ) -> Result<(Array3<f32>, Expectation)> {
        let Wanted { traces, nulls, ranges, first, level } = wanted;
        let nt = cube.dim().2;
        let ranges = ranges.map_or_else(
            || {
                let mut own = live_ranges(&cube, 0, nt, nulls);
                spread_mutes(&mut own);
                own
            },
            |ranges| ranges.to_owned(),
        );
        let null_places = NullPlaces::take(&mut cube, nulls);
        let mut expected = Expectation::default();
        if live_peak(flat(&cube)) == 0.0 {
            cube.fill(level);
        } else {
            expected = self.apply(engine, &mut cube, traces, monitor)?;
        }
        for (trace, range) in flat_mut(&mut cube).chunks_mut(nt).zip(&ranges) {
            range.apply(first, trace);
        }
        null_places.put(&mut cube);
        for (trace, _) in flat_mut(&mut cube).chunks_mut(nt).zip(traces).filter(|(_, is_wanted)| !**is_wanted)
        {
            trace.fill(f32::NAN);
        }
        Ok((cube, expected))
    }

    /// Fills the `wanted` traces of a marked `cube`, which is in C order and has a live sample.
    fn apply(
        &self,
        engine: &AnyEngine,
        cube: &mut Array3<f32>,
        wanted: ArrayView2<'_, bool>,
        monitor: &Monitor,
    ) -> Result<Expectation> {
        let nt = cube.dim().2;
        zero_all_quiet_marks(flat_mut(cube), nt);
        mark_stuck_traces(cube);
        let biases = unrelated_biases(cube);
        biases.iter().for_each(|biases| *cube -= biases);
        let expected = Filling { engine, rounds: self.rounds }.run(cube, wanted, monitor)?;
        biases.iter().for_each(|biases| *cube += biases);
        Ok(expected)
    }
}

/// Marks the traces that hold one value, beyond all those of the many that vary. They would spread into the gaps near them.
fn mark_stuck_traces(cube: &mut Array3<f32>) {
    let nt = cube.dim().2;
    let ranges: Vec<[f32; 2]> = flat(cube).chunks(nt).in_parallel().map(extremes);
    let varying: Vec<[f32; 2]> = ranges.iter().copied().filter(|[low, high]| low < high).collect();
    let [low, high] = extremes(varying.as_flattened());
    let is_stuck = |&[first, last]: &[f32; 2]| first == last && (first < low || first > high);
    if 4 * ranges.iter().filter(|range| is_stuck(range)).count() < varying.len() {
        let traces = flat_mut(cube).chunks_mut(nt).zip(&ranges);
        traces.filter(|(_, range)| is_stuck(range)).for_each(|(trace, _)| trace.fill(f32::NAN));
    }
}

/// Returns the mean of each marked trace, if those of neighbours differ too much to be part of any event. A trace that is
/// all marks gets that of its neighbours.
fn unrelated_biases(cube: &Array3<f32>) -> Option<Array3<f32>> {
    // The means of white noise differ by one standard error, and those of a model by a small part of its deviation.
    const STANDARD_ERRORS: f64 = 2.0;
    const MIN_DEVIATIONS: f64 = 0.1;
    let (nx, ny, nt) = cube.dim();
    let traces = Moments::of_each(flat(cube), nt);
    let live = traces.iter().filter(|trace| trace.energy > 0.0);
    let step = |(a, b): (&Moments, &Moments)| {
        let chance = a.deviation() * MIN_DEVIATIONS.max(STANDARD_ERRORS / a.count.sqrt());
        ((a.mean - b.mean).abs() / chance) as f32
    };
    let mut steps: Vec<f32> = live.clone().zip(live.skip(1)).map(step).collect();
    if steps.is_empty() || median(&mut steps) < 1.0 {
        return None;
    }
    let means = traces.iter().map(|trace| if trace.count > 0.0 { trace.mean as f32 } else { f32::NAN });
    let mut biases = to_cube([nx, ny, 1], means.collect(), 1.0);
    bridge_traces(&mut biases);
    fill_marks(&mut biases);
    Some(biases)
}

/// The traces of a cube that are to be filled.
pub(crate) struct Wanted<'a> {
    pub traces: ArrayView2<'a, bool>,
    pub nulls: &'a [f32],
    /// The live range of each trace, if the cube is a window of a larger one, and the sample at which it starts there.
    pub ranges: Option<ArrayView2<'a, LiveRange>>,
    pub first: usize,
    /// The value that they get if the cube has no live sample.
    pub level: f32,
}

pub(crate) const NOTHING_RECORDED: &str = "every trace is missing or all zero, so there is nothing to interpolate from; check the input and the mask";
