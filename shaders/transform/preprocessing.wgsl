// This is the first step of the forward transform, the USFFT's preprocessing. It weights each sample,
//     g(x, y, t) = wx(x) wy(y) wt(t) cube(x, y, t),
// and packs the traces 2p and 2p + 1 as the real and imaginary parts of line p of an array [time][pair].
// With ADJOINT it runs backwards. Workgroups are square, so both arrays are accessed in contiguous runs.

struct PreprocessingParams {
    shape: vec3u,
    first_trace: u32, // counted in the whole cube
    first_stored: u32, // the same trace, counted in the buffer that is bound
    trace_count: u32,
    slot_period: u32, // see `slot_period` in src/backend/gpu/blocks.rs
}

@group(0) @binding(0) var<uniform> params: PreprocessingParams;
// This holds the weights along x, then along y, then along time.
@group(0) @binding(1) var<storage, read> weights: array<f32>;
#if ADJOINT
@group(0) @binding(2) var<storage, read_write> cube: array<f32>;
@group(0) @binding(3) var<storage, read> lines: array<vec2f>;
#else
@group(0) @binding(2) var<storage, read> cube: array<f32>;
@group(0) @binding(3) var<storage, read_write> lines: array<vec2f>;
#end

fn trace_weight(trace: u32) -> f32 {
    return weights[trace / params.shape.y] * weights[params.shape.x + trace % params.shape.y];
}

@compute @workgroup_size(8, 8)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let pairs = (params.trace_count + 1u) / 2u;
    let time = id.z * 65536u + id.y;
    if id.x >= pairs || time >= params.shape.z {
        return;
    }
    // The last of an odd number of traces has no partner.
    let slot = params.first_trace + 2u * id.x;
    let has_partner = u32(2u * id.x + 1u < params.trace_count && (slot + 2u) % params.slot_period != 0u);
    let trace = slot - slot / params.slot_period;
    let weight = vec2f(trace_weight(trace), f32(has_partner) * trace_weight(trace + has_partner)) * weights[params.shape.x + params.shape.y + time];
    let at = (params.first_stored + trace - params.first_trace) * params.shape.z + time;
    #if ADJOINT
    let value = lines[time * pairs + id.x] * weight;
    cube[at + has_partner * params.shape.z] = value.y;
    cube[at] = value.x;
    #else
    lines[time * pairs + id.x] = vec2f(cube[at], cube[at + has_partner * params.shape.z]) * weight;
    #end
}
