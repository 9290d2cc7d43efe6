// This shader updates an array in an iteration: y = a x + b y + c x y, number by number.

#include index

struct UpdateParams {
    terms: vec3f, // a, b and c
    len: u32,
}

@group(0) @binding(0) var<uniform> params: UpdateParams;
@group(0) @binding(1) var<storage, read> x: array<f32>;
@group(0) @binding(2) var<storage, read_write> y: array<f32>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let n = flat_index(id);
    if n < params.len {
        let given = x[n];
        y[n] = params.terms.x * given + (params.terms.y + params.terms.z * given) * y[n];
    }
}
