//! 5D interpolation at exact trace positions (Zhuang and Trad).
//!
//! The survey is cut into overlapping windows. In each, every frequency slice is fitted by a sparse
//! sum of plane waves, through the non-uniform DFT, and the sum is evaluated at the targets.

mod cpu;
mod file;
mod gpu;
mod grid;
mod problem;
#[cfg(test)]
mod tests;

pub use file::Regularized;

use crate::error::require;
use crate::monitor::Monitor;
use crate::samples::{Samples, is_live};
use crate::segments::OVERHEAD;
use crate::{Error, Result, Runtime};
use grid::{Each, Grid, Point};
use ndarray::{Array2, ArrayView2, Axis};
use problem::{Member, Problem, Solver, Spectra};
use std::collections::BTreeMap;

/// The most traces that one window fits, and the most that it predicts at once.
const MOST_ROWS: usize = 4096;

/// How a size is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Norm {
    /// The sum of magnitudes: it favours a few strong plane waves, or shrugs off a few bad traces.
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
    runtime: Runtime,
}

impl Default for Regularizer {
    fn default() -> Self {
        Self::new()
    }
}

/// Where a job's traces come from and go to, by their numbers.
struct Traces<'a> {
    samples: usize,
    read: &'a dyn Fn(u64) -> Result<Vec<f32>>,
    /// Adds a window's share to a target.
    add: &'a mut dyn FnMut(u64, &[f32]) -> Result<()>,
}

impl Regularizer {
    /// L1 on the model, L2 on the data, a grid found from the positions, and the default [`Runtime`].
    pub fn new() -> Self {
        let solver = Solver { model: Norm::L1, data: Norm::L2, reweightings: 1, iterations: 16 };
        Self { solver, spacing: None, azimuth: None, runtime: Runtime::new() }
    }

    /// The norm of the plane waves' amplitudes.
    pub fn model_norm(self, model: Norm) -> Self {
        Self { solver: Solver { model, ..self.solver }, ..self }
    }

    /// The norm of the misfit. [`Norm::L1`] resists spikes and noisy traces.
    pub fn data_norm(self, data: Norm) -> Self {
        Self { solver: Solver { data, ..self.solver }, ..self }
    }

    /// How often each slice is solved, with new weights each time: 1 to 100. The default is 1, as
    /// each slice starts from the weights of the one before.
    pub fn reweightings(self, reweightings: usize) -> Self {
        Self { solver: Solver { reweightings, ..self.solver }, ..self }
    }

    /// Conjugate-gradient steps in each solve: 1 to 1000. The default is 16.
    pub fn iterations(self, iterations: usize) -> Self {
        Self { solver: Solver { iterations, ..self.solver }, ..self }
    }

    /// The grid's spacing along each coordinate. It sets the shortest wavelength that is fitted,
    /// two cells, and the size of the windows.
    pub fn spacing(self, spacing: [f64; 4]) -> Self {
        Self { spacing: Some(spacing), ..self }
    }

    /// The direction of the grid's first axis, in degrees from x towards y.
    pub fn azimuth(self, azimuth: f64) -> Self {
        Self { azimuth: Some(azimuth), ..self }
    }

    /// Where to run.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// The traces at `targets`, from `traces`, one a row, at `positions`. Rows that are all zero
    /// are passed over, and a target far from every trace comes back as zeros.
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
        traces.rows().into_iter().enumerate().try_for_each(|(n, trace)| {
            match Samples::new(trace.insert_axis(Axis(0)).insert_axis(Axis(0))) {
                Err(Error::NotFinite { index, value }) => {
                    Err(Error::NotFinite { index: [0, n, index[2]], value })
                }
                checked => checked.map(drop),
            }
        })?;
        let [inputs, outputs] = [positions, targets].map(|points| {
            move |visit: &mut dyn FnMut(Point)| {
                points.iter().copied().for_each(visit);
                Ok(())
            }
        });
        let mut result = Array2::zeros([targets.len(), traces.ncols()]);
        let mut add = |n: u64, share: &[f32]| {
            result.row_mut(n as usize).scaled_add(1.0, &ndarray::aview1(share));
            Ok(())
        };
        let traces =
            Traces { samples: traces.ncols(), read: &|n| Ok(traces.row(n as usize).to_vec()), add: &mut add };
        self.solve(
            &self.grid(&inputs, Some(&outputs), 0.0)?,
            [&inputs, &outputs],
            traces,
            0,
            &self.runtime.monitor,
        )?;
        Ok(result)
    }

    fn grid(&self, inputs: Each<'_>, targets: Option<Each<'_>>, resolution: f64) -> Result<Grid> {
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
    fn solve(
        &self,
        grid: &Grid,
        [inputs, targets]: [Each<'_>; 2],
        mut traces: Traces<'_>,
        held: u64,
        monitor: &Monitor,
    ) -> Result<u64> {
        let (mut counts, mut unreached) = (BTreeMap::<u64, [usize; 2]>::new(), 0);
        inputs(&mut |point| {
            grid.windows(point).for_each(|(window, ..)| counts.entry(window).or_default()[0] += 1)
        })?;
        targets(&mut |point| {
            unreached += u64::from(
                grid.windows(point)
                    .filter_map(|(window, ..)| counts.get_mut(&window).map(|count| count[1] += 1))
                    .count()
                    == 0,
            );
        })?;
        let (spectra, session) = (Spectra::new(traces.samples), self.runtime.session()?);
        let windows: Vec<(u64, [usize; 2])> = counts
            .iter()
            .filter(|(_, count)| count[1] > 0)
            .map(|(&window, &count)| (window, count))
            .collect();
        let need = |count: [usize; 2]| spectra.memory(grid, count.map(|rows| rows.min(MOST_ROWS)));
        let listed = |count: [usize; 2]| 2 * (size_of::<Member>() * (count[0] + count[1])) as u64;
        let fixed = OVERHEAD + held + 96 * counts.len() as u64;
        let [largest, longest] = [&need as &dyn Fn(_) -> _, &listed]
            .map(|size| windows.iter().map(|window| size(window.1)).max().unwrap_or(0));
        self.runtime.check_budget(fixed + largest + longest)?;
        let spare = self.runtime.budget() - fixed - largest - longest;
        let batch_room = (largest + spare / 2)
            .min(session.as_ref().map_or(1 << 28, |session| session.gpu.max_binding() as u64));

        let (mut rest, mut done) = (&windows[..], 0);
        while !rest.is_empty() {
            let group = take(&mut rest, longest + (spare / 4).min(1 << 30), |window| listed(window.1));
            let mut members = vec![[Vec::new(), Vec::new()]; group.len()];
            for (side, each) in [inputs, targets].into_iter().enumerate() {
                let mut trace = 0;
                each(&mut |point| {
                    // A target's windows share it by their tapers and by how much they have to go on.
                    let weight = |window: u64, taper: f64| {
                        taper * counts.get(&window).map_or(0.0, |count| count[0] as f64)
                    };
                    for (window, place, taper) in grid.windows(point) {
                        if let Ok(n) = group.binary_search_by_key(&window, |known| known.0) {
                            let share = weight(window, taper)
                                / grid.windows(point).map(|other| weight(other.0, other.2)).sum::<f64>();
                            members[n][side].push(Member { trace, place, share: share as f32 });
                        }
                    }
                    trace += 1;
                })?;
            }
            let parts: Vec<[&[Member]; 2]> = members
                .iter()
                .flat_map(|[inputs, targets]| targets.chunks(MOST_ROWS).map(move |targets| [inputs, targets]))
                .collect();
            let (mut left, monitor) = (
                &parts[..],
                monitor.part(
                    done as f64 / windows.len() as f64,
                    (done + group.len()) as f64 / windows.len() as f64,
                ),
            );
            while !left.is_empty() {
                let from = 1.0 - left.len() as f64 / parts.len() as f64;
                let batch = take(&mut left, batch_room, |part| need(part.map(<[_]>::len)));
                self.solve_batch(
                    grid,
                    &spectra,
                    batch,
                    &mut traces,
                    session.as_deref(),
                    &monitor.part(from, 1.0 - left.len() as f64 / parts.len() as f64),
                )?;
            }
            done += group.len();
        }
        monitor.report(1.0).map(|()| unreached)
    }

    fn solve_batch(
        &self,
        grid: &Grid,
        spectra: &Spectra,
        batch: &[[&[Member]; 2]],
        traces: &mut Traces<'_>,
        session: Option<&crate::backend::gpu::session::Session>,
        monitor: &Monitor,
    ) -> Result<()> {
        let mut problems = Vec::new();
        for [inputs, targets] in batch {
            let (mut places, mut samples) = (Vec::new(), Vec::new());
            for member in inputs.iter().step_by(inputs.len().div_ceil(MOST_ROWS)) {
                let trace = (traces.read)(member.trace)?;
                if is_live(&trace) {
                    places.push(member.place);
                    samples.extend(trace);
                }
            }
            problems.push(Problem::new(grid, spectra, &places, &samples, targets));
        }
        let predicted = match session {
            Some(session) => gpu::solve(session, grid, &problems, self.solver, monitor)?,
            None => cpu::solve(&self.runtime.meter, grid, &problems, self.solver, monitor)?,
        };
        for ((problem, slices), [_, targets]) in problems.iter().zip(predicted).zip(batch) {
            let mut samples = problem.traces(spectra, slices.view());
            for (member, trace) in targets.iter().zip(samples.chunks_mut(traces.samples)) {
                trace.iter_mut().for_each(|sample| *sample *= member.share);
                (traces.add)(member.trace, trace)?;
            }
        }
        Ok(())
    }
}

/// Takes from the front of `items` as many as have sizes within `room`, and at least one.
fn take<'a, T>(items: &mut &'a [T], room: u64, size: impl Fn(&T) -> u64) -> &'a [T] {
    let sums = items.iter().scan(0, |sum, item| {
        *sum += size(item);
        Some(*sum)
    });
    let taken;
    (taken, *items) = items.split_at(sums.take(1 << 15).take_while(|&sum| sum <= room).count().max(1));
    taken
}
