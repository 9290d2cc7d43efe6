// This is step 6 of weighing. It scales each residual down by how much it, its gate and its trace stand out:
//     weighed = limited(residual) min(allowed / the gate's energy, 1)² min(noisy_trace / ratio, 1).
// Marked samples get zero.

#include gates

@group(0) @binding(1) var<storage, read> data: array<u32>;
@group(0) @binding(2) var<storage, read> signal: array<f32>;
@group(0) @binding(3) var<storage, read> limits: array<vec4f>;
@group(0) @binding(4) var<storage, read> sums: array<vec4f>;
@group(0) @binding(5) var<storage, read_write> weighed: array<f32>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let n = flat_index(id);
    if n >= params.sample_count {
        return;
    }
    if is_mark(data[n]) {
        weighed[n] = 0.0;
        return;
    }
    let sample = params.first_sample + n;
    let first = sample / params.shape.z * params.gates_per_trace;
    let gate = first + min(sample % params.shape.z / ${GATE}u, params.gates_per_trace - 1u);
    let usual = limits[gate];
    let ratio = limits[first].w;
    let span = span_of(gate);
    let allowed = params.noisy_gate * ratio * usual.y * f32(span.y - span.x);
    var gain = min(params.noisy_trace / ratio, 1.0);
    if usual.y >= 0.0 && sums[gate].w > allowed {
        let fraction = allowed / sums[gate].w;
        gain *= fraction * fraction;
    }
    weighed[n] = gain * limited(bitcast<f32>(data[n]) - signal[n], usual.x, ratio);
}
