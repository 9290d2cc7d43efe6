//! Batches of windows on their way through a solver: read and transformed, solved, and added to the output.

use super::grid::Grid;
use super::problem::{Problem, Solver, TimeTransform, WindowTrace};
use super::{TraceIo, cpu, gpu, mutes};
use crate::array::live::live_span;
use crate::array::signal::Bias;
use crate::backend::gpu::session::Session;
use crate::runtime::Monitor;
use crate::runtime::platform::HAS_THREADS;
use crate::{Complex32, Error, Result, Runtime};
use ndarray::Array2;
use std::ops::Range;

/// The maximum number of traces that one window fits, and that it predicts at once. The solver's shader relies on it:
/// it adds the partial sums of at most 64 workgroups of 64.
pub(super) const MAX_ROWS: usize = 4096;

/// The inputs and the targets of each window.
type WindowBatch<'a> = &'a [[&'a [WindowTrace]; 2]];

struct Prepared {
    problems: Vec<Problem>,
    /// The live samples of each window's targets.
    spans: Vec<Vec<Range<usize>>>,
    /// The mean bias of each window's inputs, which its targets get.
    biases: Vec<f32>,
}

pub(super) struct Batches<'a> {
    pub grid: &'a Grid,
    pub spectra: &'a TimeTransform,
    pub solver: Solver,
    pub runtime: &'a Runtime,
    pub session: Option<&'a Session>,
    /// Whether the next batch is prepared while one is solved.
    pub overlap: bool,
}

impl Batches<'_> {
    pub fn run(
        &self,
        batches: &[WindowBatch<'_>],
        traces: &mut TraceIo<'_>,
        monitor: &Monitor,
    ) -> Result<()> {
        let mut next = None;
        for (n, batch) in batches.iter().enumerate() {
            let Prepared { problems, spans, biases } =
                next.take().unwrap_or_else(|| self.prepare(batch, traces))?;
            let solve = || self.solve(&problems, &monitor.step(n, batches.len()));
            let predicted = match batches.get(n + 1).filter(|_| self.overlap && HAS_THREADS) {
                Some(following) => std::thread::scope(|scope| {
                    let solving = scope.spawn(solve);
                    next = Some(self.prepare(following, traces));
                    solving.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                }),
                None => solve(),
            };
            for (window, slices) in predicted?.into_iter().enumerate() {
                let [_, targets] = batch[window];
                let mut samples = problems[window].traces(self.spectra, slices.view());
                let predictions = samples.chunks_mut(traces.samples).zip(&spans[window]);
                for (target, (trace, span)) in targets.iter().zip(predictions) {
                    trace[..span.start].fill(f32::NAN);
                    trace[span.end..].fill(f32::NAN);
                    for sample in trace.iter_mut() {
                        *sample = (*sample + biases[window]) * target.weight;
                    }
                    (traces.add)(target.trace, trace)?;
                }
            }
        }
        Ok(())
    }

    /// Reads the input traces of a batch, and transforms them to frequency slices.
    fn prepare(&self, batch: WindowBatch<'_>, traces: &TraceIo<'_>) -> Result<Prepared> {
        let mut problems = Vec::new();
        let mut spans = Vec::new();
        let mut biases = Vec::new();
        for [inputs, targets] in batch {
            let mut places = Vec::new();
            let mut samples = Vec::new();
            for input in inputs.iter().step_by(inputs.len().div_ceil(MAX_ROWS)) {
                let trace = (traces.read)(input.trace)?;
                if !live_span(&trace).is_empty() {
                    places.push(input.place);
                    samples.extend(trace);
                }
            }
            spans.push(mutes::live_spans(&places, &samples, traces.samples, targets));
            let taken = Bias::of(&samples, traces.samples).take(&mut samples, traces.samples);
            biases.push(taken.iter().map(|bias| bias / taken.len() as f32).sum());
            mutes::fill_from_nearest(&places, &mut samples, traces.samples);
            problems.push(Problem::new(self.grid, self.spectra, &places, &samples, targets));
        }
        Ok(Prepared { problems, spans, biases })
    }

    /// Returns the frequency slices at each problem's targets. Under `Auto`, a GPU that runs out of memory gets half as
    /// many problems at a time, and one that fails leaves them to the CPU.
    fn solve(&self, problems: &[Problem], monitor: &Monitor) -> Result<Vec<Array2<Complex32>>> {
        if let Some(session) = self.session.filter(|_| !self.runtime.has_given_up_gpu()) {
            let solved = gpu::solve(session, self.grid, problems, self.solver, monitor);
            session.release();
            match solved {
                Err(Error::OutOfMemory) if self.runtime.is_auto() && problems.len() > 1 => {
                    let (first, second) = problems.split_at(problems.len() / 2);
                    return Ok([
                        self.solve(first, &monitor.step(0, 2))?,
                        self.solve(second, &monitor.step(1, 2))?,
                    ]
                    .concat());
                }
                Err(error) => self.runtime.give_up_gpu(error)?,
                solved => return solved,
            }
        }
        cpu::solve(&self.runtime.meter, self.grid, problems, self.solver, monitor)
    }
}
