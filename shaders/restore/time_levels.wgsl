// This is step 3 of weighing. For each time it looks at the signal's power in a sample of the traces:
//     levels = (the median, the 0.9 quantile).

#include gates
#include quantile

@group(0) @binding(1) var<storage, read> sums: array<vec4f>;
@group(0) @binding(2) var<storage, read_write> levels: array<f32>;

var<private> time: u32;

fn count_below(limits: vec2u) -> vec2u {
    var counts = vec2u(0u);
    for (var n = 0u; n < params.shape.x * params.shape.y / params.sampling_step; n++) {
        let trace = n * params.sampling_step + n * ${SCATTER}u % params.sampling_step;
        counts += vec2u(vec2u(bitcast<u32>(powers(sums[trace * params.gates_per_trace + time]).y)) < limits);
    }
    return counts;
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let task = flat_index(id);
    if task >= params.task_count {
        return;
    }
    time = task / 2u;
    let known = count_known();
    var level = TINY;
    if known > 0u {
        level += quantile(known, select(0.5, 0.9, task % 2u == 1u));
    }
    levels[task] = level;
}
