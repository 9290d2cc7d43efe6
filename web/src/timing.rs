//! The report on this machine's GPU: whether its results are right, and how fast it is.

use crate::host;
use wasm_bindgen::prelude::*;
use wavepackets::bindings::self_check;
use wavepackets::{Adapter, Backend, Plan, Result, Runtime, Sampling};
use web_time::Instant;

/// The side of the timed cube on a real GPU, and on a software adapter, which is a thousand times slower.
const SIDES: [usize; 2] = [128, 24];

/// Returns the seconds of a forward transform and of its adjoint, from the page's memory and back.
fn round_trip(side: usize, sampling: Sampling, adapter: &Adapter) -> Result<[f64; 2]> {
    let cube = self_check::cube([side; 3]);
    let plan =
        Plan::builder([side; 3]).sampling(sampling).runtime(Runtime::new().adapter(adapter)).build()?;
    let mut coefficients = plan.zeros()?;
    let mut restored = cube.clone();
    let mut seconds = [0.0; 2];
    // The first round pays for compiling and for fresh memory.
    for _ in 0..2 {
        let start = Instant::now();
        plan.forward_into(cube.view(), coefficients.as_mut_slice())?;
        let forward = start.elapsed();
        plan.adjoint_into(coefficients.as_slice(), restored.view_mut())?;
        seconds = [forward, start.elapsed() - forward].map(|time| time.as_secs_f64());
    }
    Ok(seconds)
}

/// Checks and times the GPU, if there `may_be_gpu`, and times the CPU.
#[wasm_bindgen(jspi)]
pub fn report(may_be_gpu: bool) -> Result<String, JsError> {
    let cpu = host::runtime(false);
    let adapters = if may_be_gpu { Adapter::all() } else { vec![cpu.chosen_adapter()?] };
    let mut text = format!("wavepackets {} in a browser\n", env!("CARGO_PKG_VERSION"));
    match adapters.iter().find(|adapter| adapter.backend != Backend::Cpu) {
        Some(gpu) => text += &format!("\n{}", self_check::check(gpu, &cpu)?),
        None => text += "\nThere is no GPU to check.\n",
    }
    let side = SIDES[usize::from(adapters[0].software)];
    text += &format!("\nSeconds forward and back at {side}³\n");
    for adapter in &adapters {
        for sampling in [Sampling::Rotated, Sampling::Grid] {
            let times = round_trip(side, sampling, adapter);
            let words = times
                .map_or_else(|error| error.to_string(), |[forward, back]| format!("{forward:8.3}{back:8.3}"));
            let software = if adapter.software { "  on a software adapter" } else { "" };
            text += &format!("  {:8}{:9}{words}{software}\n", adapter.backend, sampling.to_string());
        }
    }
    Ok(text)
}
