// This shader computes the inner product Σ x[n] y[n]. Each workgroup adds its part to one of `sums`.

#include reduce

struct DotParams {
    len: u32,
    stride: u32, // the number of invocations in the dispatch
}

@group(0) @binding(0) var<uniform> params: DotParams;
@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read> y: array<f32>;
@group(0) @binding(3) var<storage, read_write> sums: array<f32>;

@compute @workgroup_size(256)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) lane: u32) {
    var sum = 0.0;
    for (var n = id.x; n < params.len; n += params.stride) {
        sum += x[n] * y[n];
    }
    let total = workgroup_sum(lane, vec4f(sum)).x;
    if lane == 0u {
        sums[id.x / 256u] += total;
    }
}
