// The short cells of each trace, as in `array/power.rs`. A table of them lies as `[trace][cell]`.

#include index

struct Weighing {
    shape: vec3u,
    // Cells in a trace.
    count: u32,
    // The part of the cube that is bound, and the cells or traces to work on.
    first_sample: u32,
    samples: u32,
    first_task: u32,
    tasks: u32,
    // The constants of `backend/weights.rs`.
    spike: f32,
    bad_trace: f32,
    noisy_trace: f32,
    noisy_cell: f32,
    roughness: f32,
    faint: f32,
    // Whether spikes are to be limited.
    is_limited: u32,
    // A quantile takes one value of each run of this many.
    step: u32,
}

@group(0) @binding(0) var<uniform> params: Weighing;

// No power is negative. The host has NaN for this, which a shader cannot count on.
const UNKNOWN = -1.0;
const TINY = 1e-30;
const HUGE = 1e30;

// The first sample of a cell in the cube, and the one after its last.
fn span_of(cell: u32) -> vec2u {
    let place = cell % params.count;
    let trace = cell / params.count * params.shape.z;
    let end = select(${CELL}u * (place + 1u), params.shape.z, place + 1u == params.count);
    return vec2u(trace + ${CELL}u * place, trace + end);
}

// The mean squares of the rest and of the signal, from a cell's sums.
fn powers(sums: vec4f) -> vec2f {
    return select(vec2f(UNKNOWN), sums.xy / max(sums.z, 1.0), sums.z > 0.0);
}

fn is_mark(bits: u32) -> bool {
    return (bits & 0x7fffffffu) > 0x7f800000u;
}

// A sample of the rest, turned down if it is a spike. `usual` is its cell's, and `ratio` its trace's.
fn limited(rest: f32, usual: f32, ratio: f32) -> f32 {
    let limit = params.spike * params.spike * ratio * usual;
    if usual < 0.0 || rest * rest <= limit {
        return rest;
    }
    let share = limit / (rest * rest);
    return rest * share * share;
}
