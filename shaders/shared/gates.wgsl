// Six steps weigh erratic noise down, by the rule of src/backend/weights.rs. They work on the residual, which
// is the data less an estimate of its signal. A gate is a time window of about GATE samples of one trace, as in
// src/array/power.rs, and a table of gates lies as [trace][gate].

#include index

struct WeighingParams {
    shape: vec3u,
    gates_per_trace: u32,
    // These samples of the cube are bound, and these gates or traces are worked on.
    first_sample: u32,
    sample_count: u32,
    first_task: u32,
    task_count: u32,
    // src/backend/weights.rs explains these six constants.
    spike: f32,
    bad_trace: f32,
    noisy_trace: f32,
    noisy_gate: f32,
    roughness: f32,
    faint: f32,
    is_limited: u32, // 1 if spikes are to be limited
    sampling_step: u32, // a quantile takes one value in this many
}

@group(0) @binding(0) var<uniform> params: WeighingParams;

// No power is negative, so this marks an unknown one. The host uses NaN, which a shader cannot rely on.
const UNKNOWN = -1.0;
// These two keep ratios of powers finite.
const TINY = 1e-30;
const HUGE = 1e30;

// Returns the first sample of a gate in the cube, and the one after its last.
fn span_of(gate: u32) -> vec2u {
    let place = gate % params.gates_per_trace;
    let trace = gate / params.gates_per_trace * params.shape.z;
    let end = select(${GATE}u * (place + 1u), params.shape.z, place + 1u == params.gates_per_trace);
    return vec2u(trace + ${GATE}u * place, trace + end);
}

// Returns the mean squares of the residual (x) and of the signal (y), from a gate's sums.
fn powers(sums: vec4f) -> vec2f {
    return select(vec2f(UNKNOWN), sums.xy / max(sums.z, 1.0), sums.z > 0.0);
}

// Tests for NaN by its bits, since a compiler may assume that no float is NaN.
fn is_mark(bits: u32) -> bool {
    return (bits & 0x7fffffffu) > 0x7f800000u;
}

// Returns a residual r, times (limit / r²)² if r² is above the limit for spikes. `usual` is the usual power
// in its gate, and `ratio` is its trace's noise ratio.
fn limited(residual: f32, usual: f32, ratio: f32) -> f32 {
    let limit = params.spike * params.spike * ratio * usual;
    if usual < 0.0 || residual * residual <= limit {
        return residual;
    }
    let fraction = limit / (residual * residual);
    return residual * fraction * fraction;
}
