// This shader is one Stockham pass of radix R in the FFT of the middle axis of an array [outer][len][inner].
// It serves lines that are too long for line_fft.wgsl. With D = radix_product and k = j mod D,
//     sink[(j - k) R + k + m D] = Σ source[j + n len / R] exp(-2πi n (k + m D) / (D R)), over n < R.
// Adjacent invocations take adjacent inner columns, so access is coalesced.

#include butterfly
#include index
#include spans

struct LongFftParams {
    source: LineLayout,
    sink: LineLayout,
    len: u32,
    radix_product: u32, // the product of the earlier passes' radices
    inner: u32,
    butterfly_count: u32,
    flip: f32, // -1 conjugates the input and the output, which gives the inverse FFT
    offset: u32, // where the array starts in both buffers
}

@group(0) @binding(0) var<uniform> params: LongFftParams;
@group(0) @binding(1) var<storage, read> source: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> sink: array<vec2f>;

const R = ${LARGEST}u;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let index = flat_index(id);
    if index >= params.butterfly_count {
        return;
    }
    let stride = params.len / R;
    let column = params.offset + index % params.inner;
    let outer = index / params.inner / stride;
    let j = index / params.inner - outer * stride;
    let k = j % params.radix_product;
    let flip = vec2f(1.0, params.flip);
    #for n in LARGEST
    v${n} = flip * load_span(outer * params.source.line_pitch + column, j + ${n}u * stride, params.len);
    #end
    twiddle(-f32(k) / f32(params.radix_product * R));
    butterfly${LARGEST}();
    #for n in LARGEST
    store_span(outer * params.sink.line_pitch + column, (j - k) * R + k + ${n}u * params.radix_product, params.len, flip * v${n});
    #end
}
