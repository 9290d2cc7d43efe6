// This step of 5D interpolation makes the prior of the next solve from the model m that the last one found:
//     size = expected sqrt(|m|² + spread Σ |neighbours of m|²),
//     prior = (1 - floor) size / Σ size + floor · expected.
// One workgroup serves one window.

#include survey_window
#include reduce

@group(0) @binding(2) var<storage, read> model: array<vec2f>;
@group(0) @binding(3) var<storage, read> expected: array<f32>;
@group(0) @binding(4) var<storage, read_write> prior: array<f32>;

// This keeps the sum of the sizes above zero when the model is all zeros.
const MIN_MAGNITUDE = 1e-15;

// Returns a column's four neighbours among `waves` wavenumbers, which wrap around.
fn neighbours(column: u32, waves: vec2u) -> vec4u {
    let i = column / waves.y;
    let j = column % waves.y;
    return vec4u(vec2u(i + 1u, i + waves.x - 1u) % waves.x * waves.y + j, i * waves.y + vec2u(j + 1u, j + waves.y - 1u) % waves.y);
}

fn power(at: u32) -> f32 {
    return dot(model[at], model[at]);
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let pitch = 4u * params.offset_tiles;
    let first = group.z * 4u * params.midpoint_tiles * pitch;
    let count = if_live(windows[group.z], 4u * params.midpoint_tiles * pitch);
    var lane_sum = 0.0;
    for (var n = lane; n < count; n += 256u) {
        let rows = first + neighbours(n / pitch, params.waves.xy) * pitch + n % pitch;
        let columns = first + n / pitch * pitch + neighbours(n % pitch, params.waves.zw);
        var near = 0.0;
        #for k in 4
        near += power(rows[${k}]) + power(columns[${k}]);
        #end
        let size = (sqrt(power(first + n) + params.spread * near) + MIN_MAGNITUDE) * expected[n];
        prior[first + n] = size;
        lane_sum += size;
    }
    let sum = workgroup_sum(lane, vec4f(lane_sum)).x;
    for (var n = lane; n < count; n += 256u) {
        prior[first + n] = prior[first + n] * ((1.0 - params.floor) / sum) + expected[n] * params.floor;
    }
}
