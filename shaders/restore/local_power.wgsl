// This step of denoising smooths the power of a batch's coefficients: power(p) = Σ w(d) |values(p + d)|².
// Along each axis of a box, which is periodic, the weights w are (neighbour_weight, 1 - 2 neighbour_weight,
// neighbour_weight).

#include pieces

struct LocalPowerParams {
    first_task: u32,
    task_count: u32,
    neighbour_weight: f32,
}

@group(0) @binding(0) var<uniform> params: LocalPowerParams;
@group(0) @binding(3) var<storage, read> values: array<vec2f>;
@group(0) @binding(4) var<storage, read_write> power: array<vec2f>;

fn mean_power(first: u32, dims: vec3u, n: u32) -> f32 {
    let index = vec3u(n / (dims.y * dims.z), n / dims.z % dims.y, n % dims.z);
    let strides = vec3u(dims.y * dims.z, dims.z, 1u);
    let at0 = (select(index, dims, index == vec3u(0u)) - 1u) * strides;
    let at1 = index * strides;
    let at2 = select(index + 1u, vec3u(0u), index + 1u == dims) * strides;
    let weights = vec3f(params.neighbour_weight, 1.0 - 2.0 * params.neighbour_weight, params.neighbour_weight);
    var sum = 0.0;
    #for tap in 27
    let value${tap} = values[first + at${tap/9}.x + at${tap/3%3}.y + at${tap%3}.z];
    sum += weights[${tap/9}] * weights[${tap/3%3}] * weights[${tap%3}] * dot(value${tap}, value${tap});
    #end
    return sum;
}

@compute @workgroup_size(LANES)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let piece = piece_of(group);
    let first = boxes[piece.box_number].first_value;
    let dims = boxes[piece.box_number].dims;
    for (var n = piece.start + lane; n < piece.end; n += LANES) {
        power[first + n] = vec2f(mean_power(first, dims, n), 0.0);
    }
}
