// This step of Bluestein's method multiplies each line of an array [outer][len][inner] by a table:
//     sink[n] = factors[first_factor + n] source[n].
// Three such passes and two FFTs of a fast length make an FFT of any length. See src/backend/gpu/chirp.rs.

#include complex
#include index
#include spans

struct ChirpParams {
    source: LineLayout,
    sink: LineLayout,
    len: u32,
    first_factor: u32,
    inner: u32,
    point_count: u32,
    flips: vec2f, // -1 conjugates the input (x) or the output (y)
}

@group(0) @binding(0) var<uniform> params: ChirpParams;
@group(0) @binding(1) var<storage, read> source: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> sink: array<vec2f>;
@group(0) @binding(3) var<storage, read> factors: array<vec2f>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let index = flat_index(id);
    if index >= params.point_count {
        return;
    }
    let column = index % params.inner;
    let outer = index / params.inner / params.len;
    let element = index / params.inner - outer * params.len;
    let value = load_span(outer * params.source.line_pitch + column, element, params.len) * vec2f(1.0, params.flips.x);
    let product = mul(value, factors[params.first_factor + element]) * vec2f(1.0, params.flips.y);
    store_span(outer * params.sink.line_pitch + column, element, params.len, product);
}
