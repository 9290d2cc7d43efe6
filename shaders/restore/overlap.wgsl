// This is the last step of the inverse local FFT, the overlap-add: cube(p) += Σ samples(patch, p - corner).
// Each sample gathers from those of the eight patches over it that are in this batch.

#include patches

struct OverlapParams {
    patches: PatchBatch,
    buffer_start: u32, // the sample of the cube at which the bound buffer starts
}

@group(0) @binding(0) var<uniform> params: OverlapParams;
@group(0) @binding(1) var<storage, read> samples: array<f32>;
@group(0) @binding(2) var<storage, read_write> cube: array<f32>;

// Returns what one patch adds to a sample. That patch lies `back` steps before the last one over the sample.
fn contribution(p: PatchBatch, place: vec3u, back: vec3u) -> f32 {
    let step = (p.sides + 1u) / 2u;
    let from_first = vec3u(vec3i(place) - p.first);
    let index = from_first / step - back;
    let within = from_first - index * step;
    let number = (index.x * p.counts.y + index.y) * p.counts.z + index.z - p.first_patch;
    var value = 0.0;
    if all(within < p.sides) && number < p.patch_count {
        value = samples[((number * p.sides.x + within.x) * p.sides.y + within.y) * LENGTH + within.z];
    }
    return value;
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let p = params.patches;
    let at = p.first_sample + flat_index(id);
    let place = vec3u(at / p.stored.z / p.stored.y, at / p.stored.z % p.stored.y, at % p.stored.z);
    if flat_index(id) >= p.sample_count || any(place >= p.shape) {
        return;
    }
    var sum = 0.0;
    #for n in 8
    sum += contribution(p, place, vec3u(${n/4}u, ${n/2%2}u, ${n%2}u));
    #end
    cube[at - params.buffer_start] += sum;
}
