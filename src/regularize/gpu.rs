//! The whole solver on the GPU. A batch of windows goes up once, and its results come down once.

use super::Norm;
use super::grid::Grid;
use super::problem::{DAMPING, FLOOR, Problem, SPREAD, Solver, TILE};
use crate::backend::gpu::records::{SolverParams, SurveyWindow, TraceState, words};
use crate::backend::gpu::session::{Commands, MAX_OPERATIONS, Session};
use crate::backend::gpu::{Buffer, Shader};
use crate::runtime::Monitor;
use crate::runtime::meter::{OPERATOR, SOLVER, Stage};
use crate::{Complex32, Result};
use bytemuck::{Zeroable, bytes_of};
use ndarray::Array2;

/// The invocations of a workgroup, and the tiles of the model that one of the adjoint has.
const LANES: usize = 64;
const ADJOINT_TILES: usize = 8;
/// The most dispatches in a submission, however small they are.
const STEPS_AT_ONCE: usize = 256;
/// Applications of the operator that fit a submission. With fewer, submitting would take a real share of the time.
const OPERATORS_AT_ONCE: usize = 4;
/// The pairs of sums that the solver keeps for each window.
const SHARES: usize = 256;

// The modes of `shaders/regularize/sparse_solver.wgsl`.
const START: usize = 0;
const MEASURE: usize = 1;
const STEP: usize = 2;
const LAST_STEP: usize = 3;
const REWEIGH: usize = 4;
const RESULT: usize = 5;

/// The share of what one batch can hold that a window takes with these numbers of inputs and targets.
/// Its largest buffer has to fit a binding, and several applications of the operator a submission.
pub(super) fn load(session: &Session, grid: &Grid, frequencies: usize, rows: [usize; 2]) -> f64 {
    let [a, b] = grid.columns();
    let padded = rows[0] + rows[1] + 2 * TILE;
    let largest = 8 * (padded * (a + b).max(frequencies).max(6) + SHARES).max(a * b);
    // The targets are evaluated only once.
    let operations = 8 * (OPERATORS_AT_ONCE * rows[0]).max(rows[1]) * a * b;
    (largest as f64 / session.gpu.max_binding() as f64).max(operations as f64 / MAX_OPERATIONS as f64)
}

/// One dispatch over all windows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    Adjoint,
    Forward { targets: bool },
    Solver { mode: usize },
    ModelWeights,
}

/// A batch of windows on the device.
pub(super) struct Batch<'a> {
    session: &'a Session,
    problems: &'a [Problem],
    columns: [usize; 2],
    waves: [usize; 4],
    /// Where the solver's sums start in `partial`.
    first_sum: usize,
    windows: Buffer,
    factors: Buffer,
    expected: Buffer,
    prior: Buffer,
    pub model: Buffer,
    pub values: Buffer,
    pub partial: Buffer,
    rows: Buffer,
    /// Every window's result, and then every window's data.
    slices: Buffer,
}

fn results(problem: &Problem) -> usize {
    problem.band.len() * problem.targets[0].nrows()
}

impl<'a> Batch<'a> {
    pub fn new(session: &'a Session, grid: &Grid, problems: &'a [Problem], norm: Norm) -> Result<Self> {
        let columns @ [a, b] = grid.columns();
        let expected = grid.expectation();
        let mut windows = Vec::new();
        let mut factors = Vec::<Complex32>::new();
        let mut first_result = 0;
        let mut states = Vec::new();
        let mut slices = vec![Complex32::ZERO; problems.iter().map(results).sum()];
        for problem @ Problem { inputs, targets, band, data, .. } in problems {
            windows.push(SurveyWindow {
                first_row: (factors.len() / (a + b)) as u32,
                input_count: inputs[0].nrows() as u32,
                target_count: targets[0].nrows() as u32,
                first_slice: band.start as u32,
                slice_count: band.len() as u32,
                first_datum: slices.len() as u32,
                first_result: first_result as u32,
            });
            for [midpoints, offsets] in [inputs, targets] {
                factors.extend(
                    midpoints
                        .rows()
                        .into_iter()
                        .zip(offsets.rows())
                        .flat_map(|(a, b)| a.into_iter().chain(b)),
                );
                factors.resize(factors.len().next_multiple_of(TILE * (a + b)), Complex32::ZERO);
            }
            let weights = problem.first_weights(norm);
            states.extend(weights.iter().map(|&weight| TraceState { weight, ..Zeroable::zeroed() }));
            states.resize(factors.len() / (a + b), TraceState::zeroed());
            slices.extend(data);
            first_result += results(problem);
        }
        windows.push(SurveyWindow::zeroed());
        let rows = factors.len() / (a + b);
        let expected = expected.iter().copied().collect::<Vec<f32>>();
        Ok(Self {
            session,
            problems,
            columns,
            waves: grid.waves,
            first_sum: rows * b / TILE,
            windows: session.buffer_of(&windows)?,
            factors: session.buffer_of(&factors)?,
            expected: session.buffer_of(&expected)?,
            prior: session.buffer_of(&expected.repeat(problems.len()))?,
            model: session.zeroed_buffer(8 * a * b * problems.len())?,
            values: session.zeroed_buffer(8 * rows)?,
            partial: session.zeroed_buffer(8 * (rows * b / TILE + SHARES * problems.len()))?,
            rows: session.buffer_of(&states)?,
            slices: session.buffer_of(&slices)?,
        })
    }

    fn record(&self, commands: &mut Commands<'_>, step: Step, slice: usize) -> Result<()> {
        let [a, b] = self.columns.map(|columns| columns / TILE);
        let most_rows = |targets: bool| {
            let rows =
                |problem: &Problem| if targets { &problem.targets } else { &problem.inputs }[0].nrows();
            self.problems.iter().map(rows).max().unwrap_or(0)
        };
        let (shader, mode, buffers, groups) = match step {
            Step::Adjoint => (
                Shader::Nudft { adjoint: true },
                0,
                vec![&self.factors, &self.values, &self.prior, &self.model],
                (a * b).div_ceil(ADJOINT_TILES),
            ),
            Step::Forward { targets } => {
                let groups = (most_rows(targets).div_ceil(TILE) * b).div_ceil(LANES);
                (
                    Shader::Nudft { adjoint: false },
                    targets.into(),
                    vec![&self.factors, &self.model, &self.partial],
                    groups,
                )
            }
            Step::Solver { mode } => {
                let groups = most_rows(mode == RESULT).div_ceil(LANES);
                (
                    Shader::SparseSolver,
                    mode,
                    vec![&self.partial, &self.slices, &self.rows, &self.values],
                    groups,
                )
            }
            Step::ModelWeights => {
                (Shader::ModelWeights, 0, vec![&self.model, &self.expected, &self.prior], 1)
            }
        };
        let params = SolverParams {
            slice: slice as u32,
            mode: mode as u32,
            midpoint_tiles: a as u32,
            offset_tiles: b as u32,
            damping: DAMPING,
            floor: FLOOR,
            spread: SPREAD,
            first_sum: self.first_sum as u32,
            waves: words(self.waves),
        };
        let resources: Vec<_> = [&self.windows].into_iter().chain(buffers).map(Buffer::bind).collect();
        commands.dispatch(shader, bytes_of(&params), &resources, [groups, 1, self.problems.len()])
    }

    /// Runs `steps` on one frequency slice.
    pub fn run(&self, steps: &[Step], slice: usize) -> Result<()> {
        let rows: usize = self
            .problems
            .iter()
            .filter(|problem| problem.band.contains(&slice))
            .map(|problem| problem.data.ncols())
            .sum();
        let operations = 8 * rows * self.columns[0] * self.columns[1];
        let is_operator = |step: Step| matches!(step, Step::Adjoint | Step::Forward { .. });
        // A profile tells the steps apart, and takes a submission for each.
        let together = if self.session.meter.is_profiling() { 1 } else { STEPS_AT_ONCE };
        for steps in steps.chunks(together) {
            let stage = if is_operator(steps[0]) {
                Stage::new(OPERATOR, 0, operations)
            } else {
                Stage::new(SOLVER, 0, 0)
            };
            self.session.submit(stage, |commands| {
                steps.iter().try_for_each(|&step| {
                    commands.spend(if is_operator(step) { operations as u64 } else { 0 })?;
                    self.record(commands, step, slice)
                })
            })?;
        }
        Ok(())
    }
}

/// The slices at each problem's targets.
pub(super) fn solve(
    session: &Session,
    grid: &Grid,
    problems: &[Problem],
    solver: Solver,
    monitor: &Monitor,
) -> Result<Vec<Array2<Complex32>>> {
    let mut steps = Vec::new();
    for _ in 0..solver.reweightings {
        steps.push(Step::Solver { mode: START });
        for left in (0..solver.iterations).rev() {
            steps.extend([
                Step::Adjoint,
                Step::Forward { targets: false },
                Step::Solver { mode: MEASURE },
                Step::Solver { mode: if left == 0 { LAST_STEP } else { STEP } },
            ]);
        }
        steps.extend((solver.data == Norm::L1).then_some(Step::Solver { mode: REWEIGH }));
        steps.push(Step::Adjoint);
        steps.extend((solver.model == Norm::L1).then_some(Step::ModelWeights));
    }
    steps.extend([Step::Forward { targets: true }, Step::Solver { mode: RESULT }]);

    let operators = [false, true].map(|adjoint| Shader::Nudft { adjoint });
    session.compile(operators.into_iter().chain([Shader::SparseSolver, Shader::ModelWeights]))?;
    let batch = Batch::new(session, grid, problems, solver.data)?;
    let band = crate::array::hull(problems.iter().map(|problem| problem.band.clone()));
    for slice in band.clone() {
        monitor.report((slice - band.start) as f64 / band.len() as f64)?;
        batch.run(&steps, slice)?;
    }
    let mut values = vec![Complex32::ZERO; problems.iter().map(results).sum::<usize>().max(1)];
    session.read(&batch.slices, &mut values)?;
    let mut values = values.into_iter();
    let own = |problem: &Problem| {
        Array2::from_shape_simple_fn([problem.band.len(), problem.targets[0].nrows()], || {
            values.next().unwrap_or_default()
        })
    };
    Ok(problems.iter().map(own).collect())
}
