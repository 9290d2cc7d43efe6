// Splits the spectra of paired traces, which run over positive and negative frequencies, into planes
// [frequency][trace] of the half spectrum. With ADJOINT it joins them, one sign of frequency a dispatch.

#include complex
#include index

struct Params {
    traces: u32,
    first_trace: u32,
    plane_len: u32,
    planes: u32,
    // The entries of a line that hold the first plane's frequency, and its negative.
    direct: u32,
    mirror: u32,
    mirrored: u32,
}

@group(0) @binding(0) var<uniform> params: Params;
#if ADJOINT
@group(0) @binding(1) var<storage, read_write> lines: array<vec2f>;
@group(0) @binding(2) var<storage, read> planes: array<vec2f>;
#else
@group(0) @binding(1) var<storage, read> lines: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> planes: array<vec2f>;
#end

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let pairs = (params.traces + 1u) / 2u;
    let pair = flat_index(id) % pairs;
    let plane = flat_index(id) / pairs;
    if plane >= params.planes {
        return;
    }
    let second = u32(2u * pair + 1u < params.traces);
    let at = plane * params.plane_len + params.first_trace + 2u * pair;
    let direct = (params.direct + plane) * pairs + pair;
    let mirror = (params.mirror - plane) * pairs + pair;
    #if ADJOINT
    let a = 0.5 * planes[at];
    let b = 0.5 * planes[at + second];
    if params.mirrored == 0u {
        lines[direct] += a + vec2f(-b.y, b.x);
    } else {
        lines[mirror] += conj(a) + b.yx;
    }
    #else
    let a = 0.5 * lines[direct];
    let b = 0.5 * conj(lines[mirror]);
    planes[at + second] = conj((a - b).yx);
    planes[at] = a + b;
    #end
}
