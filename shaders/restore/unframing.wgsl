// This step is the adjoint of framing.wgsl, except for the sum over patches, which overlap.wgsl does:
//     samples(t) = weight sin(π (t + ½) / 32) Re Σ values(f) exp(2πi (f + ½) t / 32), over f < 16.

#include butterfly
#include patches

@group(0) @binding(0) var<uniform> params: PatchBatch;
@group(0) @binding(1) var<storage, read> values: array<vec2f>;
@group(0) @binding(2) var<storage, read_write> samples: array<vec4f>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let trace = trace_of(params, flat_index(id));
    if trace.number >= params.patch_count {
        return;
    }
    // The forward FFT of the conjugates is the conjugate of the inverse.
    #for n in 8
    v${n} = conj(values[slot_of(params, trace, ${2*n}u)]);
    v${15-n} = values[slot_of(params, trace, ${2*n+1}u)];
    #end
    butterfly16();
    #for n in 16
    const window${n} = vec2f(sin(3.141592653589793 * ${2*n+1} / 64), cos(3.141592653589793 * ${2*n+1} / 64));
    const shift${n} = vec2f(cos(3.141592653589793 * ${n} / 32), -sin(3.141592653589793 * ${n} / 32));
    let halves${n} = mul(v${n}, shift${n}) * window${n} * trace.weight;
    #end
    #for n in 8
    #let from 4*(n%4)
    samples[8u * flat_index(id) + ${n}u] = vec4f(halves${from}[${n/4}], halves${from+1}[${n/4}], halves${from+2}[${n/4}], halves${from+3}[${n/4}]);
    #end
}
