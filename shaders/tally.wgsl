// Adds a group of boxes to their histograms. The counts are integers, so their order does not matter.

#include box
#include tally

struct Params {
    first_box: u32, // in the batch
    first_histogram: u32,
    probes: u32, // if not 0, looks only at this many coefficients, spread over the cube
    stride: u32,
    probe_steps: vec3u,
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> boxes: array<FourierBox>;
@group(0) @binding(2) var<storage, read> values: array<vec2f>;
@group(0) @binding(3) var<storage, read_write> histograms: array<atomic<u32>>;

var<workgroup> counts: array<atomic<u32>, BINS>;

fn probe(b: FourierBox, n: u32) -> u32 {
    let place = vec3f((n * params.probe_steps) >> vec3u(8u)) / 16777216.0 - 0.5;
    let turns = vec3f(dot(b.probe_turns[0].xyz, place), dot(b.probe_turns[1].xyz, place), dot(b.probe_turns[2].xyz, place));
    let index = vec3u(fract(turns) * vec3f(b.dims) + 0.5) % b.dims;
    return (index.x * b.dims.y + index.y) * b.dims.z + index.z;
}

@compute @workgroup_size(BINS)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) lane: u32) {
    atomicStore(&counts[lane], 0u);
    workgroupBarrier();
    let b = boxes[params.first_box + id.z];
    let len = select(params.probes, b.dims.x * b.dims.y * b.dims.z, params.probes == 0u);
    for (var n = id.x; n < len; n += params.stride) {
        var at = n;
        if params.probes != 0u {
            at = probe(b, n);
        }
        let value = values[b.first_value + at];
        let bin = clamp(bitcast<u32>(dot(value, value)) >> 21u, FIRST_BIN, FIRST_BIN + BINS - 1u) - FIRST_BIN;
        atomicAdd(&counts[bin], 1u);
    }
    workgroupBarrier();
    let count = atomicLoad(&counts[lane]);
    if count != 0u {
        atomicAdd(&histograms[(params.first_histogram + id.z) * BINS + lane], count);
    }
}
