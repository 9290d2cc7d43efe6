// This is the first step of the local FFT. It cuts the patches out of a cube, windows them, and transforms
// each trace in time: values(f) = weight Σ sin(π (t + ½) / 32) cube(t) exp(-2πi (f + ½) t / 32), over t < 32.
//
// An invocation takes one trace of a patch. Its two halves, shifted by half a frequency step, are one
// complex line of 16. The FFT of that holds the even frequencies, and the conjugates of the odd ones.

#include butterfly
#include patches

@group(0) @binding(0) var<uniform> params: PatchBatch;
@group(0) @binding(1) var<storage, read> cube: array<f32>;
@group(0) @binding(2) var<storage, read_write> values: array<vec2f>;

fn mirrored(at: i32, len: u32) -> u32 {
    // The mirror image of -1 is 0.
    let place = u32(max(at, -1 - at)) % (2u * len);
    return min(place, 2u * len - 1u - place);
}

fn corner_of(number: u32) -> vec3i {
    let index = vec3u(number / params.counts.z / params.counts.y, number / params.counts.z % params.counts.y, number % params.counts.z);
    let start = min(params.first + vec3i(index * ((params.sides + 1u) / 2u)), params.latest);
    // A coarse guide's patch has the same centre. An offset makes that positive, so that dividing rounds down.
    let half = vec3i(params.sides / 2u);
    let centre = vec3u(start + half + vec3i(params.sides * params.stride));
    return select(vec3i(centre / params.stride) - vec3i(params.sides) - half, start, params.sides == vec3u(1u));
}

// A large array lies in several buffers, and each adds its own samples.
fn sample_at(first: u32, time: i32) -> f32 {
    let at = first + mirrored(time, params.shape.z) - params.first_sample;
    var value = 0.0;
    if at < params.sample_count {
        value = cube[at];
    }
    return value;
}

fn put(slot: u32, value: vec2f) {
    var sum = value;
    if params.first_sample > 0u {
        sum += values[slot];
    }
    values[slot] = sum;
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let trace = trace_of(params, flat_index(id));
    if trace.number >= params.patch_count {
        return;
    }
    let corner = corner_of(params.first_patch + trace.number);
    let x = mirrored(corner.x + i32(trace.place.x), params.shape.x);
    let y = mirrored(corner.y + i32(trace.place.y), params.shape.y);
    let first = (x * params.stored.y + y) * params.stored.z;
    #for n in 16
    let halves${n} = vec2f(sample_at(first, corner.z + ${n}), -sample_at(first, corner.z + ${n+16}));
    const window${n} = vec2f(sin(3.141592653589793 * ${2*n+1} / 64), cos(3.141592653589793 * ${2*n+1} / 64));
    const shift${n} = vec2f(cos(3.141592653589793 * ${n} / 32), -sin(3.141592653589793 * ${n} / 32));
    v${n} = mul(halves${n} * window${n} * trace.weight, shift${n});
    #end
    butterfly16();
    #for n in 8
    put(slot_of(params, trace, ${2*n}u), v${n});
    put(slot_of(params, trace, ${2*n+1}u), conj(v${15-n}));
    #end
}
