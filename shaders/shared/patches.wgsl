// This file says where the patches of the local FFT lie. src/backend/patches.rs describes the fields.

#include complex
#include index

struct PatchBatch {
    shape: vec3u,
    first_patch: u32,
    stored: vec3u,
    patch_count: u32,
    sides: vec3u,
    first_sample: u32, // the first sample of the cube that this dispatch works on
    first: vec3i,
    sample_count: u32,
    latest: vec3i,
    stride: u32, // the decimation of a coarse guide, or 1
    counts: vec3u,
    gain: f32,
}

const LENGTH = 32u;
const FREQUENCIES = 16u;

// Returns the sine window, sin(π (n + ½) / side).
fn sine(n: u32, side: u32) -> f32 {
    return quarter_sine(1.0 - abs(f32(2u * n + 1u) / f32(side) - 1.0));
}

// Trace `in_patch` of patch `number` of the batch. Its weight is the gain times the window across traces.
struct Trace {
    number: u32,
    in_patch: u32,
    place: vec2u,
    weight: f32,
}

fn trace_of(p: PatchBatch, index: u32) -> Trace {
    let traces = p.sides.x * p.sides.y;
    let in_patch = index % traces;
    let place = vec2u(in_patch / p.sides.y, in_patch % p.sides.y);
    return Trace(index / traces, in_patch, place, p.gain * sine(place.x, p.sides.x) * sine(place.y, p.sides.y));
}

// Returns where a trace's frequency n lies in a batch.
fn slot_of(p: PatchBatch, trace: Trace, n: u32) -> u32 {
    return (trace.number * FREQUENCIES + n) * p.sides.x * p.sides.y + trace.in_patch;
}
