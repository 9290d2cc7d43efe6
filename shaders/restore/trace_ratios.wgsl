// This is step 5 of weighing. It finds how many times the usual noise each trace has, from its gates' ratios r:
//     ratio = max(mean of min(r, bad_trace · median of r), 1).
// The result goes to the last component of the limits of the trace's first gate.

#include gates
#include quantile

@group(0) @binding(1) var<storage, read_write> limits: array<vec4f>;

var<private> first: u32;

fn count_below(bounds: vec2u) -> vec2u {
    var counts = vec2u(0u);
    for (var n = 0u; n < params.gates_per_trace; n += params.sampling_step) {
        counts += vec2u(vec2u(bitcast<u32>(limits[first + n].z)) < bounds);
    }
    return counts;
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if flat_index(id) >= params.task_count {
        return;
    }
    first = flat_index(id) * params.gates_per_trace;
    let known = count_known();
    var sum = 0.0;
    if known > 0u {
        let max_ratio = params.bad_trace * quantile(known, 0.5);
        for (var n = 0u; n < params.gates_per_trace; n += params.sampling_step) {
            sum += clamp(limits[first + n].z, 0.0, max_ratio);
        }
    }
    limits[first].w = max(sum / f32(max(known, 1u)), 1.0);
}
