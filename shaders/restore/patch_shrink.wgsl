// This step finds what a Wiener gain removes from each coefficient of a batch of patches:
//     removed = values n / (s + n), where n = softness · level and s = max(guide's power - floor · level, 0).
// See `PatchRule` and `Guide` in src/backend/patches.rs.

#include patch_power

struct PatchShrinkParams {
    sides: vec2u,
    patch_count: u32,
    neighbour_weight: f32,
    relative: f32,
    floor: f32,
    softness: f32,
    is_coarse: f32,
    noise: array<vec4f, 4>, // the noise power at each frequency
}

@group(0) @binding(0) var<uniform> params: PatchShrinkParams;
@group(0) @binding(1) var<storage, read> guide: array<vec2f>;
@group(0) @binding(2) var<storage, read> values: array<vec2f>;
@group(0) @binding(3) var<storage, read_write> removed: array<vec2f>;

@compute @workgroup_size(LANES)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let number = group_number(group);
    if number >= params.patch_count {
        return;
    }
    let first = number * FREQUENCIES * wavenumbers();
    let frequency = lane / FREQUENCY_LANES;
    let plane = first + frequency * wavenumbers();
    var sums = vec2f(0.0);
    for (var iteration = 0u; iteration < iterations(); iteration++) {
        let k = iteration * FREQUENCY_LANES + lane % FREQUENCY_LANES;
        if k < wavenumbers() {
            sums += vec2f(power_at(plane + k), dot(values[plane + k], values[plane + k]));
        }
    }
    let guide_mean = find_means(lane, sums);
    var total = 0.0;
    #for n in 16
    total += means[${n}].y;
    #end
    let level = params.noise[frequency / 4u][frequency % 4u] + params.relative * total / f32(FREQUENCIES);
    let scales = select(vec2f(1.0), vec2f(1.0 / guide_mean, means[frequency].y), params.is_coarse != 0.0);
    let noise = params.softness * level + TINY;
    for (var k = lane % FREQUENCY_LANES; k < wavenumbers(); k += FREQUENCY_LANES) {
        let signal = max(smoothed(first, frequency, k) * scales.x * scales.y - params.floor * level, 0.0);
        removed[plane + k] = values[plane + k] * (noise / (signal + noise));
    }
}
