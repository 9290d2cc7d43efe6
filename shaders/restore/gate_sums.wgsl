// This is step 1 of weighing. Over the live samples of each gate, sums = (Σ residual², Σ signal², Σ 1, 0).
// It runs again before step 6, and then adds Σ limited(residual)² to the last component.
// A gate may lie in two buffers of the cube, so each dispatch adds to the sums.

#include gates

@group(0) @binding(1) var<storage, read> data: array<u32>;
@group(0) @binding(2) var<storage, read> signal: array<f32>;
@group(0) @binding(3) var<storage, read> limits: array<vec4f>;
@group(0) @binding(4) var<storage, read_write> sums: array<vec4f>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if flat_index(id) >= params.task_count {
        return;
    }
    let gate = params.first_task + flat_index(id);
    let span = clamp(span_of(gate), vec2u(params.first_sample), vec2u(params.first_sample + params.sample_count));
    let usual = limits[gate].x;
    let ratio = limits[gate - gate % params.gates_per_trace].w;
    var sum = vec4f(0.0);
    for (var n = span.x - params.first_sample; n < span.y - params.first_sample; n++) {
        if is_mark(data[n]) {
            continue;
        }
        let residual = bitcast<f32>(data[n]) - signal[n];
        if params.is_limited == 1u {
            let kept = limited(residual, usual, ratio);
            sum.w += kept * kept;
        } else {
            sum += vec4f(residual * residual, signal[n] * signal[n], 1.0, 0.0);
        }
    }
    sums[gate] += sum;
}
