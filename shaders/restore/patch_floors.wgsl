// This step estimates the noise floor of each patch at each frequency. Over the smoothed powers p of its N
// wavenumbers, it stores the floor Σ p⁻¹ / Σ p⁻², the harmonic mean N / Σ p⁻¹, and the mean Σ p / N.
// See `Floors` in src/backend/patches.rs.

#include patch_power

struct PatchFloorsParams {
    sides: vec2u,
    patch_count: u32,
    neighbour_weight: f32,
}

@group(0) @binding(0) var<uniform> params: PatchFloorsParams;
@group(0) @binding(1) var<storage, read> guide: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> floors: array<f32>;

// Power below this fraction of the mean is rounding error.
const ROUNDING = 1e-7;

@compute @workgroup_size(LANES)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let number = group_number(group);
    if number >= params.patch_count {
        return;
    }
    let first = number * FREQUENCIES * wavenumbers();
    let frequency = lane / FREQUENCY_LANES;
    var sums = vec2f(0.0);
    for (var iteration = 0u; iteration < iterations(); iteration++) {
        let k = iteration * FREQUENCY_LANES + lane % FREQUENCY_LANES;
        if k < wavenumbers() {
            sums.x += power_at(first + frequency * wavenumbers() + k);
        }
    }
    let mean = find_means(lane, sums);
    sums = vec2f(0.0);
    for (var iteration = 0u; iteration < iterations(); iteration++) {
        let k = iteration * FREQUENCY_LANES + lane % FREQUENCY_LANES;
        if k < wavenumbers() {
            let inverse = mean / (ROUNDING * mean + smoothed(first, frequency, k));
            sums += vec2f(inverse, inverse * inverse);
        }
    }
    let total = frequency_sum(lane, sums);
    if lane % FREQUENCY_LANES == 0u {
        let at = 3u * number * FREQUENCIES + frequency;
        floors[at] = mean * total.x / total.y;
        floors[at + FREQUENCIES] = mean * f32(wavenumbers()) / total.x;
        floors[at + 2u * FREQUENCIES] = mean;
    }
}
