// The weighted mean power around each coefficient of a group of boxes, which are periodic.

#include index

struct Params {
    dims: vec3u,
    first_value: u32,
    side: f32, // the weight of a neighbour along one axis
}

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> values: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> power: array<vec2f>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let n = flat_index(id);
    let dims = params.dims;
    let len = dims.x * dims.y * dims.z;
    if n >= len {
        return;
    }
    let first = params.first_value + id.z * len;
    let index = vec3u(n / (dims.y * dims.z), n / dims.z % dims.y, n % dims.z);
    let strides = vec3u(dims.y * dims.z, dims.z, 1u);
    let at0 = (select(index, dims, index == vec3u(0u)) - 1u) * strides;
    let at1 = index * strides;
    let at2 = select(index + 1u, vec3u(0u), index + 1u == dims) * strides;
    let weights = vec3f(params.side, 1.0 - 2.0 * params.side, params.side);
    var sum = 0.0;
    #for tap in 27
    let value${tap} = values[first + at${tap/9}.x + at${tap/3%3}.y + at${tap%3}.z];
    sum += weights[${tap/9}] * weights[${tap/3%3}] * weights[${tap%3}] * dot(value${tap}, value${tap});
    #end
    power[first + n] = vec2f(sum, 0.0);
}
