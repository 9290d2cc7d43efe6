//! `devices --check`: every shader on each GPU, against the CPU.

use super::bench::cube;
use super::context::Context;
use super::terminal::CommandResult;
use crate::array::{Comparison, flat};
use crate::{
    Adapter, Backend, Denoiser, Error, Interpolator, Norm, Plan, PlanBuilder, Regularizer, Result, Runtime,
    Sampling,
};
use ndarray::{Axis, s};
use serde_json::{Value, json};
use std::time::Instant;

/// This is large enough for boxes of many sizes, and small enough for a software adapter.
const SHAPE: [usize; 3] = [24, 27, 40];
/// Transforms differ between back ends only by rounding.
const TRANSFORM_TOLERANCE: f64 = 1e-5;
/// Jobs differ by more, since rounding can tip a coefficient over a threshold.
const JOB_TOLERANCE: f64 = 1e-2;

/// A check's name, the largest relative difference from the CPU that passes, and the function that runs it.
type Trial = (&'static str, f64, fn(Runtime) -> Result<Vec<f32>>);

const TRIALS: [Trial; 9] = [
    ("transform", TRANSFORM_TOLERANCE, |runtime| round_trip(Plan::builder(SHAPE).runtime(runtime))),
    ("on the grid", TRANSFORM_TOLERANCE, |runtime| {
        round_trip(Plan::builder([24, 27, 41]).sampling(Sampling::Grid).runtime(runtime))
    }),
    ("wide kernel", TRANSFORM_TOLERANCE, |runtime| {
        round_trip(Plan::builder([1, 90, 150]).tolerance(1e-5).runtime(runtime))
    }),
    ("long trace", TRANSFORM_TOLERANCE, |runtime| round_trip(Plan::builder([1, 1, 20_000]).runtime(runtime))),
    ("inverse", TRANSFORM_TOLERANCE, inverse),
    ("sparse fit", 5.0 * JOB_TOLERANCE, fit),
    ("denoise", JOB_TOLERANCE, |runtime| {
        Ok(flat(&Denoiser::new().runtime(runtime).run(cube(SHAPE).view())?).to_vec())
    }),
    ("interpolate", JOB_TOLERANCE, interpolate),
    ("regularize", JOB_TOLERANCE, regularize),
];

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

/// Runs every trial on `adapter`, and returns its part of the report.
fn check(adapter: &Adapter, expected: &[Vec<f32>], runtime: &Runtime) -> Result<(Value, String)> {
    let mut text = format!("\n{} on {} ({})\n", adapter.name, adapter.backend, adapter.driver());
    let mut entries = Vec::new();
    for ((name, allowed, run), expected) in TRIALS.into_iter().zip(expected) {
        runtime.monitor.report(entries.len() as f64 / TRIALS.len() as f64)?;
        let start = Instant::now();
        let result = run(runtime.without_progress().adapter(adapter));
        let seconds = start.elapsed().as_secs_f64();
        let difference = result.as_ref().ok().map(|found| {
            let comparison = Comparison::of(expected, found);
            (comparison.error / comparison.energy).sqrt()
        });
        let passed = difference.is_some_and(|difference| difference <= allowed);
        let error = result.err().as_ref().map(Error::to_string);
        let words = difference
            .map(|difference| format!("differs from the CPU by {difference:.1e}"))
            .or(error.clone());
        text += &format!(
            "  {name:12}{:8}{seconds:5.1} s  {}\n",
            if passed { "right" } else { "WRONG" },
            words.unwrap_or_default()
        );
        entries.push(json!({
            "name": name, "passed": passed, "difference": difference, "error": error, "seconds": seconds,
        }));
    }
    let passed = entries.iter().all(|entry| entry["passed"] == true);
    let json = json!({
        "backend": adapter.backend.to_string(), "adapter": adapter.name, "software": adapter.software,
        "driver": adapter.driver(), "passed": passed, "checks": entries,
    });
    Ok((json, text))
}

pub fn run(context: &Context<'_>) -> Result<CommandResult> {
    use std::env::consts::{ARCH, OS};
    let mut gpus = context.adapters()?;
    gpus.retain(|adapter| adapter.backend != Backend::Cpu);
    let mut text = format!("wavepackets {} on {OS}, {ARCH}\n", env!("CARGO_PKG_VERSION"));
    if gpus.is_empty() {
        text += "There is no GPU to check.\n";
    }
    let on_cpu = |(.., run): Trial| run(context.runtime.without_progress().backend(Backend::Cpu));
    let expected = TRIALS.into_iter().map(on_cpu).collect::<Result<Vec<_>>>()?;
    let mut results = Vec::new();
    for adapter in &gpus {
        let (json, words) = check(adapter, &expected, &context.runtime)?;
        results.push(json);
        text += &words;
    }
    let has_failed = results.iter().any(|result| result["passed"] == false);
    if has_failed {
        text +=
            "\nPlease send us this report. Until it is mended, pass --backend cpu or another --adapter.\n";
    }
    Ok(CommandResult { json: results.into(), text, is_answer: true, has_failed, ..CommandResult::default() })
}
