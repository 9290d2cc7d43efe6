//! The whole solver on the GPU. A batch of windows goes up once, and its results come down once.

use super::Norm;
use super::grid::Grid;
use super::problem::{DAMPING, FLOOR, Problem, SPREAD, Solver, TILE};
use crate::backend::gpu::Shader;
use crate::backend::gpu::session::{Buffer, Commands, Session, words};
use crate::backend::meter::{OPERATOR, SOLVER, Stage};
use crate::monitor::Monitor;
use crate::{Complex32, Result};
use ndarray::Array2;

/// Operations in one submission, which a slow GPU still finishes well before a driver's watchdog.
const SUBMISSION: usize = 1 << 33;

// The modes of `shaders/sparse_solver.wgsl`.
const START: usize = 0;
const STEP: usize = 1;
const LAST_STEP: usize = 2;
const RESULT: usize = 3;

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
    norm: Norm,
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
        let (columns @ [a, b], expected) = (grid.columns(), grid.expectation());
        let (mut windows, mut factors, mut first_result) = (Vec::new(), Vec::<Complex32>::new(), 0);
        let mut states = Vec::<[f32; 12]>::new();
        let mut slices = vec![Complex32::ZERO; problems.iter().map(results).sum()];
        for problem @ Problem { inputs, targets, band, data, .. } in problems {
            windows.push(words([
                factors.len() / (a + b),
                inputs[0].nrows(),
                targets[0].nrows(),
                band.start,
                band.len(),
                slices.len(),
                first_result,
            ]));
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
            // A row's state starts as zeros and its weight.
            states.extend(
                problem
                    .first_weights(norm)
                    .iter()
                    .map(|&weight| std::array::from_fn(|n| if n == 10 { weight } else { 0.0 })),
            );
            states.resize(factors.len() / (a + b), [0.0; 12]);
            slices.extend(data);
            first_result += results(problem);
        }
        let (rows, expected) = (factors.len() / (a + b), expected.iter().copied().collect::<Vec<f32>>());
        Ok(Self {
            session,
            problems,
            columns,
            waves: grid.waves,
            norm,
            windows: session.buffer_of(&[&windows[..], &[[0; 7]]].concat())?,
            factors: session.buffer_of(&factors)?,
            expected: session.buffer_of(&expected)?,
            prior: session.buffer_of(&expected.repeat(problems.len()))?,
            model: session.buffer(8 * a * b * problems.len())?,
            values: session.buffer(8 * rows)?,
            partial: session.buffer(8 * rows * b / TILE)?,
            rows: session.buffer_of(&states)?,
            slices: session.buffer_of(&slices)?,
        })
    }

    fn record(&self, commands: &mut Commands<'_>, step: Step, slice: usize) -> Result<()> {
        let [a, b] = self.columns.map(|columns| columns / TILE);
        let (shader, mode, buffers, groups) = match step {
            Step::Adjoint => (
                Shader::Nudft { adjoint: true },
                0,
                vec![&self.factors, &self.values, &self.prior, &self.model],
                (a * b).div_ceil(64),
            ),
            Step::Forward { targets } => {
                let rows = self
                    .problems
                    .iter()
                    .map(|problem| if targets { &problem.targets } else { &problem.inputs }[0].nrows())
                    .max();
                let groups = (rows.unwrap_or(0).div_ceil(TILE) * b).div_ceil(64);
                (
                    Shader::Nudft { adjoint: false },
                    targets.into(),
                    vec![&self.factors, &self.model, &self.partial],
                    groups,
                )
            }
            Step::Solver { mode } => {
                (Shader::SparseSolver, mode, vec![&self.partial, &self.slices, &self.rows, &self.values], 1)
            }
            Step::ModelWeights => {
                (Shader::ModelWeights, 0, vec![&self.model, &self.expected, &self.prior], 1)
            }
        };
        let [damping, floor, spread] = [DAMPING, FLOOR, SPREAD].map(f32::to_bits);
        let params = [
            words([slice, mode, a, b]),
            [damping, floor, spread, (self.norm == Norm::L1).into()],
            words(self.waves),
        ];
        let resources: Vec<_> = [&self.windows].into_iter().chain(buffers).map(Buffer::bind).collect();
        commands.dispatch(shader, &params, &resources, [groups, 1, self.problems.len()])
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
        let together = if self.session.meter.is_profiling() {
            1
        } else {
            (SUBMISSION / operations.max(1)).clamp(1, 256)
        };
        steps.chunks(together).try_for_each(|steps| {
            let stage = if matches!(steps[0], Step::Adjoint | Step::Forward { .. }) {
                Stage::new(OPERATOR, 0, operations)
            } else {
                Stage::new(SOLVER, 0, 0)
            };
            self.session
                .submit(stage, |commands| {
                    steps.iter().try_for_each(|&step| self.record(commands, step, slice))
                })
                .map(drop)
        })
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
                Step::Solver { mode: if left == 0 { LAST_STEP } else { STEP } },
            ]);
        }
        steps.push(Step::Adjoint);
        steps.extend((solver.model == Norm::L1).then_some(Step::ModelWeights));
    }
    steps.extend([Step::Forward { targets: true }, Step::Solver { mode: RESULT }]);

    let (batch, band) = (
        Batch::new(session, grid, problems, solver.data)?,
        crate::ranges::hull(problems.iter().map(|problem| problem.band.clone())),
    );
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
