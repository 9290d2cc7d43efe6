//! Every kind of shader on a GPU, against the CPU. `devices --check` and the web page run it.
#![allow(missing_docs, reason = "no part of the API")]

use crate::array::{Comparison, flat};
use crate::runtime::platform::Instant;
use crate::{
    Adapter, Backend, Denoiser, Interpolator, Norm, Plan, PlanBuilder, Regularizer, Result, Runtime, Sampling,
};
use ndarray::{Array3, Axis, s};
use std::fmt;

/// This is large enough for boxes of many sizes, and small enough for a software adapter.
const SHAPE: [usize; 3] = [24, 27, 40];
/// Transforms differ between back ends only by rounding.
const TRANSFORM_TOLERANCE: f64 = 1e-5;
/// Jobs differ by more, since rounding can tip a coefficient over a threshold.
const JOB_TOLERANCE: f64 = 1e-2;

/// A check's name, the largest relative difference from the CPU that passes, and the function that runs it.
type Trial = (&'static str, f64, fn(Runtime) -> Result<Vec<f32>>);

const TRIALS: [Trial; 11] = [
    ("transform", TRANSFORM_TOLERANCE, |runtime| round_trip(Plan::builder(SHAPE).runtime(runtime))),
    ("on the grid", TRANSFORM_TOLERANCE, |runtime| {
        round_trip(Plan::builder([24, 27, 41]).sampling(Sampling::Grid).runtime(runtime))
    }),
    ("wide kernel", TRANSFORM_TOLERANCE, |runtime| {
        round_trip(Plan::builder([1, 90, 150]).tolerance(1e-5).runtime(runtime))
    }),
    ("long trace", TRANSFORM_TOLERANCE, |runtime| round_trip(Plan::builder([1, 1, 20_000]).runtime(runtime))),
    ("inverse", TRANSFORM_TOLERANCE, inverse),
    ("largest", JOB_TOLERANCE, largest),
    ("batch", TRANSFORM_TOLERANCE, batch),
    ("sparse fit", 5.0 * JOB_TOLERANCE, fit),
    ("denoise", JOB_TOLERANCE, |runtime| {
        Ok(flat(&Denoiser::new().runtime(runtime).run(cube(SHAPE).view())?).to_vec())
    }),
    ("interpolate", JOB_TOLERANCE, interpolate),
    ("regularize", JOB_TOLERANCE, regularize),
];

/// Returns a cube of curved events. The transform's time does not depend on the samples.
pub fn cube(shape: [usize; 3]) -> Array3<f32> {
    Array3::from_shape_fn(shape, |(x, y, t)| {
        (0.6 * t as f32 + 5.0 * (0.05 * x as f32).sin() + 4.0 * (0.07 * y as f32).cos()).sin()
    })
}

/// Returns the coefficients, followed by their adjoint.
fn round_trip(builder: PlanBuilder) -> Result<Vec<f32>> {
    let plan = builder.build()?;
    let coefficients = plan.forward(cube(plan.shape()).view())?;
    Ok([bytemuck::cast_slice(coefficients.as_slice()), flat(&plan.adjoint(&coefficients)?)].concat())
}

fn inverse(runtime: Runtime) -> Result<Vec<f32>> {
    let plan = Plan::builder(SHAPE).runtime(runtime).build()?;
    Ok(flat(&plan.inverse(&plan.forward(cube(SHAPE).view())?)?).to_vec())
}

fn largest(runtime: Runtime) -> Result<Vec<f32>> {
    let plan = Plan::builder(SHAPE).runtime(runtime).build()?;
    Ok(flat(&plan.synthesise(&plan.largest(cube(SHAPE).view(), 3000)?)?).to_vec())
}

fn batch(runtime: Runtime) -> Result<Vec<f32>> {
    let plan = Plan::builder([1, SHAPE[1], SHAPE[2]]).runtime(runtime).build()?;
    let mut sections = cube(SHAPE).insert_axis(Axis(1));
    let mut values = vec![crate::Complex32::ZERO; SHAPE[0] * plan.coefficient_count()];
    plan.forward_batch(sections.view(), &mut values)?;
    plan.adjoint_batch(&values, sections.view_mut())?;
    Ok(bytemuck::cast_slice(&values).iter().copied().chain(sections).collect())
}

fn fit(runtime: Runtime) -> Result<Vec<f32>> {
    let plan = Plan::builder(SHAPE).runtime(runtime).build()?;
    Ok(flat(&plan.synthesise(&plan.fit(cube(SHAPE).view(), 500, 2)?)?).to_vec())
}

/// Returns only the filled traces, since the others would hide a fault.
fn interpolate(runtime: Runtime) -> Result<Vec<f32>> {
    let gaps = s![5..;7, 3..;5, ..];
    let mut with_gaps = cube(SHAPE);
    with_gaps.slice_mut(gaps).fill(0.0);
    let filled = Interpolator::new().rounds(2).runtime(runtime).run(with_gaps.view())?;
    Ok(filled.slice(gaps).iter().copied().collect())
}

fn regularize(runtime: Runtime) -> Result<Vec<f32>> {
    const SIDE: usize = 8;
    let traces = cube([1, SIDE * SIDE, 16]).index_axis_move(Axis(0), 0);
    let position = |n: usize| [25.0 * (n / SIDE) as f64, 0.0, 50.0 * (n % SIDE) as f64, 0.0];
    let positions: Vec<[f64; 4]> = (0..SIDE * SIDE).map(position).collect();
    let job = Regularizer::new().data_norm(Norm::L1).iterations(4).runtime(runtime);
    Ok(job.run(traces.view(), &positions, &positions)?.into_iter().collect())
}

/// What one trial found.
pub struct Outcome {
    pub name: &'static str,
    pub passed: bool,
    /// The relative difference from the CPU, or the message of an error.
    pub difference: Result<f64, String>,
    pub seconds: f64,
}

/// What all trials found on one adapter. It displays as a report.
pub struct Checked {
    pub adapter: Adapter,
    pub outcomes: Vec<Outcome>,
}

impl Checked {
    pub fn passed(&self) -> bool {
        self.outcomes.iter().all(|outcome| outcome.passed)
    }
}

impl fmt::Display for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} on {} ({})",
            self.adapter.name,
            self.adapter.backend,
            self.adapter.driver().trim_end_matches([',', ' '])
        )?;
        for Outcome { name, passed, difference, seconds } in &self.outcomes {
            let words = difference
                .clone()
                .map_or_else(|error| error, |difference| format!("differs from the CPU by {difference:.1e}"));
            writeln!(f, "  {name:12}{:8}{seconds:5.1} s  {words}", if *passed { "right" } else { "WRONG" })?;
        }
        Ok(())
    }
}

/// Runs every trial on `adapter` and on the CPU.
pub fn check(adapter: &Adapter, runtime: &Runtime) -> Result<Checked> {
    let mut outcomes = Vec::new();
    for (name, allowed, run) in TRIALS {
        runtime.monitor.report(outcomes.len() as f64 / TRIALS.len() as f64)?;
        let expected = run(runtime.without_progress().backend(Backend::Cpu))?;
        let start = Instant::now();
        let found = run(runtime.without_progress().adapter(adapter));
        let seconds = start.elapsed().as_secs_f64();
        let comparison =
            found.map(|found| Comparison::of(&expected, &found)).map_err(|error| error.to_string());
        let difference = comparison.map(|comparison| (comparison.error / comparison.energy).sqrt());
        outcomes.push(Outcome {
            name,
            passed: difference.as_ref().is_ok_and(|&difference| difference <= allowed),
            difference,
            seconds,
        });
    }
    Ok(Checked { adapter: adapter.clone(), outcomes })
}
