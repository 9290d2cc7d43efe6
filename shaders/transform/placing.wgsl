// This step puts listed coefficients in their places in a batch. The list is like that of survivors.wgsl.

#include index

struct PlacingParams {
    count: u32,
}

@group(0) @binding(0) var<uniform> params: PlacingParams;
@group(0) @binding(1) var<storage, read> list: array<u32>;
@group(0) @binding(2) var<storage, read_write> values: array<vec2f>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if flat_index(id) < params.count {
        let word = 3u * flat_index(id);
        values[list[word]] = bitcast<vec2f>(vec2u(list[word + 1u], list[word + 2u]));
    }
}
