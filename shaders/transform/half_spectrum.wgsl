// This step follows the FFT in time. It splits the spectrum Z of two traces that were packed as a + i b,
//     A(f) = (Z(f) + conj Z(-f)) / 2,    B(f) = (Z(f) - conj Z(-f)) / 2i,
// and stores A and B in the planes [frequency][trace] of the half spectrum. With ADJOINT it joins them
// again, in one dispatch for the positive frequencies and one for the negative.

#include complex
#include index

struct HalfSpectrumParams {
    trace_count: u32,
    first_trace: u32,
    plane_len: u32,
    plane_count: u32,
    // These entries of a line hold the first plane's frequency, and its negative.
    positive_entry: u32,
    negative_entry: u32,
    is_negative: u32, // 1 if the adjoint is to add to the negative entries
    slot_period: u32, // see `slot_period` in src/backend/gpu/blocks.rs
}

@group(0) @binding(0) var<uniform> params: HalfSpectrumParams;
#if ADJOINT
@group(0) @binding(1) var<storage, read_write> lines: array<vec2f>;
@group(0) @binding(2) var<storage, read> planes: array<vec2f>;
#else
@group(0) @binding(1) var<storage, read> lines: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> planes: array<vec2f>;
#end

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let pairs = (params.trace_count + 1u) / 2u;
    let pair = flat_index(id) % pairs;
    let plane = flat_index(id) / pairs;
    if plane >= params.plane_count {
        return;
    }
    let slot = params.first_trace + 2u * pair;
    let has_partner = u32(2u * pair + 1u < params.trace_count && (slot + 2u) % params.slot_period != 0u);
    let at = plane * params.plane_len + slot - slot / params.slot_period;
    let positive = (params.positive_entry + plane) * pairs + pair;
    let negative = (params.negative_entry - plane) * pairs + pair;
    #if ADJOINT
    let a = 0.5 * planes[at];
    let b = 0.5 * planes[at + has_partner];
    if params.is_negative == 0u {
        lines[positive] += a + vec2f(-b.y, b.x);
    } else {
        lines[negative] += conj(a) + b.yx;
    }
    #else
    let a = 0.5 * lines[positive];
    let b = 0.5 * conj(lines[negative]);
    planes[at + has_partner] = conj((a - b).yx);
    planes[at] = a + b;
    #end
}
