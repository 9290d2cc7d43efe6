//! Times the transform. `cargo bench` uses this module too.

use crate::{Adapter, Complex32, Plan, Result, Runtime, Sampling, Stage};
use ndarray::{Array3, Zip};
use serde_json::{Value, json};
use std::time::Instant;

pub use crate::jobs::self_check::cube;

pub fn timed<T>(job: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    job().map(|result| (result, start.elapsed().as_secs_f64()))
}

/// This many round trips are timed, and the fastest counts. A software adapter gets one, as it takes minutes.
const REPEATS: usize = 3;

/// Returns the seconds of the fastest forward and adjoint transforms, from and into memory that is in use already.
pub fn round_trip(
    plan: &Plan,
    cube: &Array3<f32>,
    values: &mut [Complex32],
    restored: &mut Array3<f32>,
) -> Result<[f64; 2]> {
    let mut fastest = [f64::INFINITY; 2];
    for _ in 0..if plan.adapter().software { 1 } else { REPEATS } {
        fastest[0] = fastest[0].min(timed(|| plan.forward_into(cube.view(), values))?.1);
        fastest[1] = fastest[1].min(timed(|| plan.adjoint_into(values, restored.view_mut()))?.1);
    }
    Ok(fastest)
}

/// Profiles one round trip, and then times some from host memory to host memory.
pub fn measure(cube: &Array3<f32>, sampling: Sampling, adapter: &Adapter, runtime: Runtime) -> Result<Value> {
    let runtime = runtime.adapter(adapter).with_own_meter();
    let builder = |shape: [usize; 3]| Plan::builder(shape).sampling(sampling).runtime(runtime.clone());
    // Opening the device is not planning.
    builder([1; 3]).build()?;
    let (plan, plan_s) = timed(|| builder(cube.dim().into()).build())?;
    let mut coefficients = plan.zeros()?;
    let values = coefficients.as_mut_slice();
    let mut restored = cube.clone();
    if !adapter.software {
        // The system provides memory when it is first written, which is no part of a stage.
        plan.forward_into(cube.view(), values)?;
    }
    let ((), forward_stages) = runtime.profile(|| plan.forward_into(cube.view(), values))?;
    let ((), adjoint_stages) = runtime.profile(|| plan.adjoint_into(values, restored.view_mut()))?;
    let [forward_s, adjoint_s] = round_trip(&plan, cube, values, &mut restored)?;
    let (error, energy) =
        Zip::from(&restored).and(cube).fold((0.0, 0.0), |(error, energy), &restored, &sample| {
            (error + (f64::from(restored) - f64::from(sample)).powi(2), energy + f64::from(sample).powi(2))
        });
    let entry = |direction: &str, stage: &Stage| {
        json!({
            "direction": direction, "name": stage.name, "seconds": stage.seconds, "bytes": stage.bytes,
            "operations": stage.operations, "dispatches": stage.dispatches,
        })
    };
    let stages: Vec<Value> = forward_stages
        .iter()
        .map(|stage| entry("forward", stage))
        .chain(adjoint_stages.iter().map(|stage| entry("adjoint", stage)))
        .collect();
    Ok(json!({
        "backend": adapter.backend.to_string(), "adapter": adapter.name, "software": adapter.software, "shape": cube.shape(),
        "sampling": sampling.to_string(), "boxes": plan.boxes().len(), "redundancy": plan.redundancy(), "plan_s": plan_s, "forward_s": forward_s, "adjoint_s": adjoint_s,
        "forward_ns_per_sample": 1e9 * forward_s / cube.len() as f64, "adjoint_ns_per_sample": 1e9 * adjoint_s / cube.len() as f64,
        "adjoint_error": if error == 0.0 { 0.0 } else { (error / energy).sqrt() }, "stages": stages,
        "peak_working_bytes": runtime.peak_memory(), "coefficient_bytes": size_of_val(coefficients.as_slice()),
    }))
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(0.0)
}

fn word(value: &Value) -> &str {
    value.as_str().unwrap_or("")
}

/// Formats the total of one `direction` of a result, and then each of its stages.
fn stage_rows(result: &Value, direction: &str) -> String {
    let seconds = number(&result[format!("{direction}_s")]);
    let ns_per_sample = number(&result[format!("{direction}_ns_per_sample")]);
    let mut text = format!("  {direction:32}{seconds:9.3}{ns_per_sample:10.1}\n");
    let stages = result["stages"].as_array().into_iter().flatten();
    for stage in stages.filter(|stage| stage["direction"] == direction) {
        let stage_seconds = number(&stage["seconds"]);
        text += &format!(
            "    {:30}{stage_seconds:9.3}{:10.1}{:9.2}{:9.2}{:12}\n",
            word(&stage["name"]),
            ns_per_sample * stage_seconds / seconds,
            number(&stage["bytes"]) / 1e9,
            number(&stage["operations"]) / 1e9,
            number(&stage["dispatches"])
        );
    }
    text
}

/// Formats the results of [`measure`] as text.
pub fn table(results: &[Value]) -> String {
    let mut text = String::new();
    for result in results {
        let [plan, redundancy, error] =
            ["plan_s", "redundancy", "adjoint_error"].map(|name| number(&result[name]));
        let [working, coefficients] = ["peak_working_bytes", "coefficient_bytes"]
            .map(|name| number(&result[name]) / f64::from(1 << 20));
        let [backend, adapter, sampling] = ["backend", "adapter", "sampling"].map(|name| word(&result[name]));
        let software = if result["software"] == true { ", a software adapter" } else { "" };
        text += &format!("{backend}: {adapter}{software}; shape {}, sampling {sampling}\n", result["shape"]);
        text += &format!(
            "  {} boxes, redundancy {redundancy:.1}, plan {plan:.3} s, adjoint error {error:.1e}\n",
            result["boxes"]
        );
        text += &format!("  peak memory {working:.0} MiB, and {coefficients:.0} MiB of coefficients\n");
        text += &format!(
            "  {:32}{:>9}{:>10}{:>9}{:>9}{:>12}\n",
            "", "seconds", "ns/sample", "GB", "GFLOP", "dispatches"
        );
        text += &stage_rows(result, "forward");
        text += &stage_rows(result, "adjoint");
        text.push('\n');
    }
    text
}
