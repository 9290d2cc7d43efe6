//! 5D interpolation at exact trace positions (Zhuang and Trad).
//!
//! The survey is cut into overlapping windows. In each, every frequency slice is fitted by a sparse
//! sum of plane waves, through the non-uniform DFT, and the sum is evaluated at the targets.

mod batches;
mod cpu;
mod gpu;
pub(crate) mod grid;
mod mutes;
pub(crate) mod positions;
mod problem;
#[cfg(test)]
mod tests;

use crate::array::live::{mark, unmark};
use crate::array::{Null, finite_peak};
use crate::error::require;
use crate::runtime::{Monitor, OVERHEAD};
use crate::{Error, Result, Runtime};
use batches::{Batches, MAX_ROWS};
use grid::{Grid, WindowPoint};
use ndarray::{Array2, ArrayView2};
use positions::{Point, VisitPositions};
use problem::{Solver, TimeTransform, WindowTrace};
use std::collections::BTreeMap;

/// A larger batch would be no quicker on a CPU, and might not fit a small GPU.
const MAX_CPU_BATCH_BYTES: u64 = 1 << 28;
const MAX_GPU_BATCH_BYTES: u64 = 1 << 30;
/// The limit on the lists of traces of a group of windows, beyond those of its largest window.
const MAX_LIST_BYTES: u64 = 1 << 30;
/// The memory that the job holds for each window throughout.
const BYTES_PER_WINDOW: u64 = 96;

/// The norm in which the inversion measures the model or the misfit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Norm {
    /// The sum of magnitudes. On the model it favours a few strong plane waves; on the misfit it resists bad traces.
    L1,
    /// The sum of squares.
    L2,
}

/// Predicts prestack traces at any positions from traces at any others.
///
/// A position is `[midpoint x, midpoint y, offset x, offset y]`, where the offset runs from the
/// source to the receiver. Coordinates that do not vary are left out of the fit.
///
/// ```
/// use wavepackets::{Regularizer, ndarray::Array2};
///
/// let traces = |positions: &[[f64; 4]]| Array2::from_shape_fn([positions.len(), 64], |(n, t)| {
///     let delay = t as f64 - 20.0 - 0.02 * (positions[n][0] - 500_000.0);
///     ((-0.05 * delay * delay).exp() * delay.cos()) as f32
/// });
/// let at = |x: f64| [500_000.0 + x, 6_000_000.0, 100.0, 0.0];
/// let recorded: Vec<_> = (0..40).map(|n| at(25.0 * n as f64 + (n * n % 7) as f64)).collect();
/// let wanted = [at(312.0), at(640.0)];
/// let predicted = Regularizer::new().run(traces(&recorded).view(), &recorded, &wanted)?;
/// assert!((&predicted - &traces(&wanted)).pow2().sum() < 0.01 * predicted.pow2().sum());
/// # Ok::<(), wavepackets::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Regularizer {
    solver: Solver,
    spacing: Option<Point>,
    azimuth: Option<f64>,
    pub(crate) null: Null,
    pub(crate) runtime: Runtime,
}

impl Default for Regularizer {
    fn default() -> Self {
        Self::new()
    }
}

/// The functions through which a job reads its input traces and adds to its targets, both by number.
pub(crate) struct TraceIo<'a> {
    pub samples: usize,
    /// Returns an input trace with its marks.
    pub read: &'a dyn Fn(u64) -> Result<Vec<f32>>,
    /// Adds a window's contribution to a target. The contribution's muted samples are marked.
    pub add: &'a mut dyn FnMut(u64, &[f32]) -> Result<()>,
}

impl Regularizer {
    /// Starts with L1 on the model, L2 on the data, a grid found from the positions, and the default [`Runtime`].
    pub fn new() -> Self {
        let solver = Solver { model: Norm::L1, data: Norm::L2, reweightings: 1, iterations: 16 };
        Self { solver, spacing: None, azimuth: None, null: Null::Auto, runtime: Runtime::new() }
    }

    /// Sets the norm of the plane waves' amplitudes.
    pub fn model_norm(self, model: Norm) -> Self {
        Self { solver: Solver { model, ..self.solver }, ..self }
    }

    /// Sets the norm of the misfit. [`Norm::L1`] resists spikes and noisy traces.
    pub fn data_norm(self, data: Norm) -> Self {
        Self { solver: Solver { data, ..self.solver }, ..self }
    }

    /// Sets how often each frequency slice is solved, with new weights each time: 1 to 100. The default is 1, as each
    /// slice starts from the weights of the one before.
    pub fn reweightings(self, reweightings: usize) -> Self {
        Self { solver: Solver { reweightings, ..self.solver }, ..self }
    }

    /// Sets the number of conjugate-gradient steps in each solve: 1 to 1000. The default is 16.
    pub fn iterations(self, iterations: usize) -> Self {
        Self { solver: Solver { iterations, ..self.solver }, ..self }
    }

    /// Sets the grid's spacing along each coordinate. That decides the shortest wavelength that is fitted, two cells,
    /// and the size of the windows.
    pub fn spacing(self, spacing: [f64; 4]) -> Self {
        Self { spacing: Some(spacing), ..self }
    }

    /// Sets the direction of the grid's first axis, in degrees from x towards y.
    pub fn azimuth(self, azimuth: f64) -> Self {
        Self { azimuth: Some(azimuth), ..self }
    }

    /// Sets the value that stands for "no data". For a file, [`Null::Auto`] leaves it to the volume's options.
    pub fn null(self, null: Null) -> Self {
        Self { null, ..self }
    }

    /// Sets where the job runs.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// Predicts the traces at `targets` from `traces`, which has a row for each of `positions`. Rows that are all zero
    /// are passed over, and a target far from every trace comes back as zeros. Each target takes the mute of the
    /// nearest trace.
    pub fn run(
        &self,
        traces: ArrayView2<'_, f32>,
        positions: &[[f64; 4]],
        targets: &[[f64; 4]],
    ) -> Result<Array2<f32>> {
        if traces.nrows() != positions.len() {
            return Err(Error::WrongShape {
                expected: vec![positions.len(), traces.ncols()],
                found: traces.shape().to_vec(),
            });
        }
        require(
            positions.iter().chain(targets).flatten().all(|x| x.abs() < 1e15),
            "a position is not finite; give every trace its coordinates",
        )?;
        crate::array::check_shape([1, 1, traces.ncols()])?;
        let traces = traces.as_standard_layout();
        let nt = traces.ncols();
        let samples = traces.as_slice().unwrap_or_default();
        finite_peak(samples, &[0..1, 0..traces.nrows(), 0..nt])?;
        let nulls = self.null.values_in(samples.chunks(nt))?;
        let read = |n: u64| {
            let mut trace = samples[n as usize * nt..][..nt].to_vec();
            mark(&mut trace, &nulls);
            Ok(trace)
        };
        let [inputs, outputs] = [positions, targets].map(|points| {
            move |visit: &mut dyn FnMut(Point)| {
                points.iter().copied().for_each(visit);
                Ok(())
            }
        });
        let mut result = Array2::zeros([targets.len(), traces.ncols()]);
        let mut add = |n: u64, contribution: &[f32]| {
            let mut contribution = contribution.to_vec();
            unmark(&mut contribution, 0.0);
            result.row_mut(n as usize).scaled_add(1.0, &ndarray::aview1(&contribution));
            Ok(())
        };
        let traces = TraceIo { samples: nt, read: &read, add: &mut add };
        let grid = self.grid(&inputs, Some(&outputs), 0.0)?;
        self.solve(&grid, [&inputs, &outputs], traces, 0, &self.runtime.monitor)?;
        Ok(result)
    }

    /// Checks the settings, and finds the grid. Coordinates are multiples of `resolution`.
    pub(crate) fn grid(
        &self,
        inputs: VisitPositions<'_>,
        targets: Option<VisitPositions<'_>>,
        resolution: f64,
    ) -> Result<Grid> {
        require((1..=100).contains(&self.solver.reweightings), "the reweightings must be from 1 to 100")?;
        require((1..=1000).contains(&self.solver.iterations), "the iterations must be from 1 to 1000")?;
        require(
            self.spacing.iter().flatten().all(|step| (1e-9..1e15).contains(step)),
            "each spacing must be a number above 0",
        )?;
        require(self.azimuth.is_none_or(f64::is_finite), "the azimuth must be a number")?;
        Grid::find(inputs, targets, self.spacing, self.azimuth, resolution)
    }

    /// Runs every window, and returns the number of targets that none reaches. Positions are gone
    /// through again for each group of windows, so that memory does not grow with the survey.
    pub(crate) fn solve(
        &self,
        grid: &Grid,
        [inputs, targets]: [VisitPositions<'_>; 2],
        mut traces: TraceIo<'_>,
        held: u64,
        monitor: &Monitor,
    ) -> Result<u64> {
        let (counts, unreached) = count_traces(grid, inputs, targets)?;
        let spectra = TimeTransform::new(traces.samples);
        let session = self.runtime.session()?;
        let windows: Vec<u64> = counts.keys().copied().filter(|window| counts[window].targets > 0).collect();

        let solver_bytes = |count: TraceCounts| spectra.memory(grid, count.rows());
        let largest_window = windows.iter().map(|window| solver_bytes(counts[window])).max().unwrap_or(0);
        let largest_list = windows.iter().map(|window| counts[window].list_bytes()).max().unwrap_or(0);
        let fixed = OVERHEAD + held + BYTES_PER_WINDOW * counts.len() as u64;
        let budget = Budget::new(&self.runtime, fixed, largest_window, largest_list, session.is_some())?;
        // A part's load is the fraction of a batch that it takes, in host memory or on the device.
        let load = |[inputs, targets]: &[&[WindowTrace]; 2]| {
            let count = TraceCounts { inputs: inputs.len(), targets: targets.len() };
            let gpu_load = |session| gpu::load(session, grid, spectra.frequencies(), count.rows());
            session.as_deref().map_or(0.0, gpu_load).max(solver_bytes(count) as f64 / budget.batch as f64)
        };
        let batches = Batches {
            grid,
            spectra: &spectra,
            solver: self.solver,
            runtime: &self.runtime,
            session: session.as_deref(),
            overlap: budget.overlap,
        };

        let mut done = 0;
        let list_load = |window: &u64| counts[window].list_bytes() as f64 / budget.lists as f64;
        for group in split_by_load(&windows, list_load) {
            let input_lists = list_traces(grid, group, &counts, inputs)?;
            let target_lists = list_traces(grid, group, &counts, targets)?;
            // A window with too many targets is solved in several parts, each from the same inputs.
            let mut parts = Vec::new();
            for (inputs, targets) in input_lists.iter().zip(&target_lists) {
                parts.extend(targets.chunks(MAX_ROWS).map(|targets| [&inputs[..], targets]));
            }
            let [from, to] = [done, done + group.len()].map(|count| count as f64 / windows.len() as f64);
            batches.run(&split_by_load(&parts, load), &mut traces, &monitor.part(from, to))?;
            done += group.len();
        }
        monitor.report(1.0).map(|()| unreached)
    }
}

/// The numbers of input traces and of targets in a window.
#[derive(Clone, Copy, Default)]
struct TraceCounts {
    inputs: usize,
    targets: usize,
}

impl TraceCounts {
    /// Returns how many inputs and how many targets the solver takes at once.
    fn rows(self) -> [usize; 2] {
        [self.inputs.min(MAX_ROWS), self.targets.min(MAX_ROWS)]
    }

    /// Returns the bytes of the window's lists of traces. A growing vector may take twice its length.
    fn list_bytes(self) -> u64 {
        2 * (size_of::<WindowTrace>() * (self.inputs + self.targets)) as u64
    }
}

/// Counts the traces of each window that has inputs. Also returns the number of targets in no such window.
fn count_traces(
    grid: &Grid,
    inputs: VisitPositions<'_>,
    targets: VisitPositions<'_>,
) -> Result<(BTreeMap<u64, TraceCounts>, u64)> {
    let mut counts = BTreeMap::<u64, TraceCounts>::new();
    inputs(&mut |point| {
        grid.windows(point).for_each(|own| counts.entry(own.window).or_default().inputs += 1)
    })?;
    let mut unreached = 0;
    targets(&mut |point| {
        let mut is_reached = false;
        for placement in grid.windows(point) {
            if let Some(count) = counts.get_mut(&placement.window) {
                count.targets += 1;
                is_reached = true;
            }
        }
        unreached += u64::from(!is_reached);
    })?;
    Ok((counts, unreached))
}

/// The bytes that one batch may take, and those that the lists of traces of one group of windows may take.
struct Budget {
    batch: u64,
    lists: u64,
    /// Whether the host prepares the next batch while a GPU solves one. Both must fit.
    overlap: bool,
}

impl Budget {
    /// Reserves the `fixed` bytes, the largest `window` and the largest `list`. Half of what is left
    /// goes to the batches, and a quarter to the lists.
    fn new(runtime: &Runtime, fixed: u64, window: u64, list: u64, has_gpu: bool) -> Result<Self> {
        runtime.check_budget(fixed + window + list)?;
        let free = runtime.budget() - fixed - window - list;
        let overlap = has_gpu && free / 2 >= window;
        let batch = (window + free / 2) / if overlap { 2 } else { 1 };
        let batch = batch.min(if has_gpu { MAX_GPU_BATCH_BYTES } else { MAX_CPU_BATCH_BYTES });
        Ok(Self { batch, lists: list + (free / 4).min(MAX_LIST_BYTES), overlap })
    }
}

/// Lists the traces at `positions` that lie in each window of `group`, whose numbers are sorted.
fn list_traces(
    grid: &Grid,
    group: &[u64],
    counts: &BTreeMap<u64, TraceCounts>,
    positions: VisitPositions<'_>,
) -> Result<Vec<Vec<WindowTrace>>> {
    // The windows that hold a target are averaged, each weighted by its taper times its number of inputs.
    let weight =
        |own: WindowPoint| own.taper * counts.get(&own.window).map_or(0.0, |count| count.inputs as f64);
    let mut lists = vec![Vec::new(); group.len()];
    let mut trace = 0;
    positions(&mut |point| {
        for placement in grid.windows(point) {
            if let Ok(n) = group.binary_search(&placement.window) {
                let weight = weight(placement) / grid.windows(point).map(weight).sum::<f64>();
                lists[n].push(WindowTrace { trace, place: placement.place, weight: weight as f32 });
            }
        }
        trace += 1;
    })?;
    Ok(lists)
}

/// Splits `items` into runs whose loads sum to at most 1. A run has at least one item, whatever its load.
fn split_by_load<T>(mut items: &[T], load: impl Fn(&T) -> f64) -> Vec<&[T]> {
    // A dispatch has at most 65,535 workgroups along the axis that counts windows.
    const MAX_ITEMS: usize = 1 << 15;
    let mut runs = Vec::new();
    while !items.is_empty() {
        let sums = items.iter().scan(0.0, |sum, item| {
            *sum += load(item);
            Some(*sum)
        });
        let run;
        (run, items) = items.split_at(sums.take(MAX_ITEMS).take_while(|&sum| sum <= 1.0).count().max(1));
        runs.push(run);
    }
    runs
}
