//! The whole solver on the GPU. A batch of windows is uploaded once, and its results are downloaded once.

use super::Norm;
use super::grid::Grid;
use super::problem::{DAMPING, PRIOR_FLOOR, PRIOR_SMOOTHING, Problem, Solver, TILE};
use crate::backend::gpu::records::{SolverParams, SurveyWindow, TraceState, words};
use crate::backend::gpu::session::{Commands, MAX_OPERATIONS, Session};
use crate::backend::gpu::{Buffer, Shader};
use crate::runtime::Monitor;
use crate::runtime::meter::{OPERATOR, SOLVER, Stage};
use crate::{Complex32, Result};
use bytemuck::{Zeroable, bytes_of};
use ndarray::Array2;

/// The invocations in a workgroup of the operator and of the solver.
const LANES: usize = 64;
/// A workgroup of the adjoint takes this many tiles of the model.
const ADJOINT_TILES: usize = 8;
/// A submission has at most this many dispatches, however small they are.
const MAX_STEPS_PER_SUBMISSION: usize = 256;
/// This many applications of the operator fit a submission. With fewer, submitting would take much of the time.
const OPERATORS_PER_SUBMISSION: usize = 4;
/// The solver keeps this many pairs of sums for each window: four for each of up to 64 workgroups.
const SUMS_PER_WINDOW: usize = 256;
/// The state of a trace is as large as this many complex numbers.
const STATE_LEN: usize = size_of::<TraceState>() / size_of::<Complex32>();

// These are the modes of `shaders/regularize/sparse_solver.wgsl`.
const START: usize = 0;
const MEASURE: usize = 1;
const STEP: usize = 2;
const LAST_STEP: usize = 3;
const REWEIGH: usize = 4;
const RESULT: usize = 5;

/// Returns the fraction of a batch's capacity that a window with these numbers of inputs and targets takes.
/// A batch's largest buffer has to fit a binding, and several applications of its operator a submission.
pub(super) fn load(session: &Session, grid: &Grid, frequencies: usize, [inputs, targets]: [usize; 2]) -> f64 {
    let [midpoint_columns, offset_columns] = grid.columns();
    let model_len = midpoint_columns * offset_columns;
    let padded_rows = inputs + targets + 2 * TILE;
    let longest_row = (midpoint_columns + offset_columns).max(frequencies).max(STATE_LEN);
    let largest = 8 * (padded_rows * longest_row + SUMS_PER_WINDOW).max(model_len);
    // The targets are evaluated only once.
    let operations = 8 * (OPERATORS_PER_SUBMISSION * inputs).max(targets) as u64 * model_len as u64;
    (largest as f64 / session.gpu.max_binding() as f64).max(operations as f64 / MAX_OPERATIONS as f64)
}

/// One dispatch over all windows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SolverStep {
    Adjoint,
    Forward { targets: bool },
    Solver { mode: usize },
    ModelWeights,
}

/// A batch of windows on the device.
pub(super) struct DeviceBatch<'a> {
    session: &'a Session,
    problems: &'a [Problem],
    columns: [usize; 2],
    waves: [usize; 4],
    /// The solver's sums start at this index of `partial`.
    first_sum: usize,
    windows: Buffer,
    factors: Buffer,
    expected: Buffer,
    prior: Buffer,
    pub model: Buffer,
    pub values: Buffer,
    pub partial: Buffer,
    rows: Buffer,
    /// This holds every window's result, and then every window's data.
    slices: Buffer,
}

fn result_len(problem: &Problem) -> usize {
    problem.band.len() * problem.targets[0].nrows()
}

impl<'a> DeviceBatch<'a> {
    pub fn new(session: &'a Session, grid: &Grid, problems: &'a [Problem], norm: Norm) -> Result<Self> {
        let columns @ [midpoint_columns, offset_columns] = grid.columns();
        let row_len = midpoint_columns + offset_columns;
        let expected = grid.initial_prior();
        let mut windows = Vec::new();
        let mut factors = Vec::<Complex32>::new();
        let mut first_result = 0;
        let mut states = Vec::new();
        let mut slices = vec![Complex32::ZERO; problems.iter().map(result_len).sum()];
        for problem @ Problem { inputs, targets, band, data, .. } in problems {
            windows.push(SurveyWindow {
                first_row: (factors.len() / row_len) as u32,
                input_count: inputs[0].nrows() as u32,
                target_count: targets[0].nrows() as u32,
                first_slice: band.start as u32,
                slice_count: band.len() as u32,
                first_datum: slices.len() as u32,
                first_result: first_result as u32,
            });
            for [midpoints, offsets] in [inputs, targets] {
                for (midpoint, offset) in midpoints.rows().into_iter().zip(offsets.rows()) {
                    factors.extend(midpoint.into_iter().chain(offset));
                }
                factors.resize(factors.len().next_multiple_of(TILE * row_len), Complex32::ZERO);
            }
            let weights = problem.first_weights(norm);
            states.extend(weights.iter().map(|&weight| TraceState { weight, ..Zeroable::zeroed() }));
            states.resize(factors.len() / row_len, TraceState::zeroed());
            slices.extend(data);
            first_result += result_len(problem);
        }
        windows.push(SurveyWindow::zeroed());
        let rows = factors.len() / row_len;
        let expected = expected.iter().copied().collect::<Vec<f32>>();
        Ok(Self {
            session,
            problems,
            columns,
            waves: grid.waves,
            first_sum: rows * offset_columns / TILE,
            windows: session.buffer_of(&windows)?,
            factors: session.buffer_of(&factors)?,
            expected: session.buffer_of(&expected)?,
            prior: session.buffer_of(&expected.repeat(problems.len()))?,
            model: session.zeroed_buffer(8 * midpoint_columns * offset_columns * problems.len())?,
            values: session.zeroed_buffer(8 * rows)?,
            partial: session
                .zeroed_buffer(8 * (rows * offset_columns / TILE + SUMS_PER_WINDOW * problems.len()))?,
            rows: session.buffer_of(&states)?,
            slices: session.buffer_of(&slices)?,
        })
    }

    fn record(&self, commands: &mut Commands<'_>, step: SolverStep, slice: usize) -> Result<()> {
        let [midpoint_tiles, offset_tiles] = self.columns.map(|columns| columns / TILE);
        let max_rows = |targets: bool| {
            let rows =
                |problem: &Problem| if targets { &problem.targets } else { &problem.inputs }[0].nrows();
            self.problems.iter().map(rows).max().unwrap_or(0)
        };
        let (shader, buffers, groups) = match step {
            SolverStep::Adjoint => {
                let buffers = vec![&self.factors, &self.values, &self.prior, &self.model];
                let groups = (midpoint_tiles * offset_tiles).div_ceil(ADJOINT_TILES);
                (Shader::Nudft { adjoint: true }, buffers, groups)
            }
            SolverStep::Forward { targets } => {
                let groups = (max_rows(targets).div_ceil(TILE) * offset_tiles).div_ceil(LANES);
                (Shader::Nudft { adjoint: false }, vec![&self.factors, &self.model, &self.partial], groups)
            }
            SolverStep::Solver { mode } => {
                let buffers = vec![&self.partial, &self.slices, &self.rows, &self.values];
                (Shader::SparseSolver, buffers, max_rows(mode == RESULT).div_ceil(LANES))
            }
            SolverStep::ModelWeights => {
                (Shader::ModelWeights, vec![&self.model, &self.expected, &self.prior], 1)
            }
        };
        let mode = match step {
            SolverStep::Forward { targets } => targets.into(),
            SolverStep::Solver { mode } => mode,
            SolverStep::Adjoint | SolverStep::ModelWeights => 0,
        };
        let params = SolverParams {
            slice: slice as u32,
            mode: mode as u32,
            midpoint_tiles: midpoint_tiles as u32,
            offset_tiles: offset_tiles as u32,
            damping: DAMPING,
            floor: PRIOR_FLOOR,
            spread: PRIOR_SMOOTHING,
            first_sum: self.first_sum as u32,
            waves: words(self.waves),
        };
        let bindings: Vec<_> = [&self.windows].into_iter().chain(buffers).map(Buffer::bind).collect();
        commands.dispatch(shader, bytes_of(&params), &bindings, [groups, 1, self.problems.len()])
    }

    /// Runs `steps` on one frequency slice.
    pub fn run(&self, steps: &[SolverStep], slice: usize) -> Result<()> {
        let rows: usize = self
            .problems
            .iter()
            .filter(|problem| problem.band.contains(&slice))
            .map(|problem| problem.data.ncols())
            .sum();
        let operations = 8 * crate::array::cells([rows, self.columns[0], self.columns[1]]);
        let is_operator = |step: SolverStep| matches!(step, SolverStep::Adjoint | SolverStep::Forward { .. });
        // A profile times each step, so each then needs a submission of its own.
        let per_submission = if self.session.meter.is_profiling() { 1 } else { MAX_STEPS_PER_SUBMISSION };
        for steps in steps.chunks(per_submission) {
            let stage = if is_operator(steps[0]) {
                Stage { operations, ..Stage::new(OPERATOR, 0, 0) }
            } else {
                Stage::new(SOLVER, 0, 0)
            };
            self.session.submit(stage, |commands| {
                steps.iter().try_for_each(|&step| {
                    commands.count_operations(if is_operator(step) { operations } else { 0 })?;
                    self.record(commands, step, slice)
                })
            })?;
        }
        Ok(())
    }
}

/// Returns the dispatches that solve one frequency slice.
fn steps_of(solver: Solver) -> Vec<SolverStep> {
    let mut steps = Vec::new();
    for _ in 0..solver.reweightings {
        steps.push(SolverStep::Solver { mode: START });
        for remaining in (0..solver.iterations).rev() {
            steps.extend([
                SolverStep::Adjoint,
                SolverStep::Forward { targets: false },
                SolverStep::Solver { mode: MEASURE },
                SolverStep::Solver { mode: if remaining == 0 { LAST_STEP } else { STEP } },
            ]);
        }
        steps.extend((solver.data == Norm::L1).then_some(SolverStep::Solver { mode: REWEIGH }));
        steps.push(SolverStep::Adjoint);
        steps.extend((solver.model == Norm::L1).then_some(SolverStep::ModelWeights));
    }
    steps.extend([SolverStep::Forward { targets: true }, SolverStep::Solver { mode: RESULT }]);
    steps
}

/// Returns the slices at each problem's targets.
pub(super) fn solve(
    session: &Session,
    grid: &Grid,
    problems: &[Problem],
    solver: Solver,
    monitor: &Monitor,
) -> Result<Vec<Array2<Complex32>>> {
    let steps = steps_of(solver);
    let operators = [false, true].map(|adjoint| Shader::Nudft { adjoint });
    session.compile(operators.into_iter().chain([Shader::SparseSolver, Shader::ModelWeights]))?;
    let batch = DeviceBatch::new(session, grid, problems, solver.data)?;
    let band = crate::array::hull(problems.iter().map(|problem| problem.band.clone()));
    for slice in band.clone() {
        monitor.report((slice - band.start) as f64 / band.len() as f64)?;
        batch.run(&steps, slice)?;
    }
    let mut values = vec![Complex32::ZERO; problems.iter().map(result_len).sum::<usize>().max(1)];
    session.read(&batch.slices, &mut values)?;
    let mut values = values.into_iter();
    let next_result = |problem: &Problem| {
        Array2::from_shape_simple_fn([problem.band.len(), problem.targets[0].nrows()], || {
            values.next().unwrap_or_default()
        })
    };
    Ok(problems.iter().map(next_result).collect())
}
