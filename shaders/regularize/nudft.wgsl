// This step of 5D interpolation is the non-uniform DFT, or with ADJOINT its adjoint times the prior:
//     value(row) = Σ A(row, a) B(row, b) model(a, b), over a and b,
//     model(a, b) = prior(a, b) Σ conj(A(row, a) B(row, b)) values(row), over the rows.
// A is the midpoint factor of the plane waves and B their offset factor, which the host makes in f64.
// An invocation owns a tile of 4 by 4 sums, and neighbours read neighbouring offset columns.
// A vec4f is two complex numbers.

#include survey_window

// Each row has the midpoint factor's columns, and then the offset factor's.
@group(0) @binding(2) var<storage, read> factors: array<vec4f>;
#if ADJOINT
@group(0) @binding(3) var<storage, read> values: array<vec2f>;
@group(0) @binding(4) var<storage, read> prior: array<vec4f>;
@group(0) @binding(5) var<storage, read_write> model: array<vec4f>;
#else
@group(0) @binding(3) var<storage, read> model: array<vec4f>;
// Each row gets one sum for each tile of offset columns.
@group(0) @binding(4) var<storage, read_write> partial: array<vec2f>;
#end

#if ADJOINT
// A window has few tiles and many traces, so eight invocations share each tile's traces.
var<workgroup> lane_sums: array<vec4f, 512>;
#end

fn times_i(pair: vec4f) -> vec4f {
    return vec4f(-pair.y, pair.x, -pair.w, pair.z);
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u, @builtin(local_invocation_index) lane: u32) {
    let window = windows[id.z];
    #if ADJOINT
    let number = id.x / 64u * 8u + lane % 8u;
    #else
    let number = id.x;
    #end
    let tile = number / params.offset_tiles;
    let column = number % params.offset_tiles;
    let pitch = 2u * (params.midpoint_tiles + params.offset_tiles);
    let offsets = 2u * (params.midpoint_tiles + column);
    let first_line = 4u * params.midpoint_tiles * id.z;
    #for n in 4
    var low${n} = vec4f(0.0);
    var high${n} = vec4f(0.0);
    #end

    #if ADJOINT
    // The conjugate of each sum is gathered, so that the factors need no conjugates.
    let live = tile < if_live(window, params.midpoint_tiles);
    let part = lane / 8u;
    for (var row = window.first_row + part; row < window.first_row + select(0u, window.input_count, live); row += 8u) {
        let value = values[row];
        let b0 = factors[row * pitch + offsets];
        let b1 = factors[row * pitch + offsets + 1u];
        let low = value.x * b0 - value.y * times_i(b0);
        let high = value.x * b1 - value.y * times_i(b1);
        #for h in 2
        let a${h} = factors[row * pitch + 2u * tile + ${h}u];
        #for n in 2
        low${2*h+n} += a${h}[${2*n}] * low + a${h}[${2*n+1}] * times_i(low);
        high${2*h+n} += a${h}[${2*n}] * high + a${h}[${2*n+1}] * times_i(high);
        #end
        #end
    }
    #for n in 4
    lane_sums[${128*n}u + lane] = low${n};
    lane_sums[${128*n+64}u + lane] = high${n};
    #end
    workgroupBarrier();
    // Each of the eight then finishes an eighth of the tile.
    var sum = vec4f(0.0);
    #for n in 8
    sum += lane_sums[64u * part + ${8*n}u + lane % 8u];
    #end
    if live {
        let at = (first_line + 4u * tile + part / 2u) * params.offset_tiles + column;
        let weights = prior[at];
        model[2u * at + part % 2u] = sum * select(weights.xxyy, weights.zzww, part % 2u == 1u) * vec4f(1.0, -1.0, 1.0, -1.0);
    }

    #else
    // Mode 0 evaluates at the traces, and mode 1 at the targets.
    if 4u * tile >= if_live(window, select(window.input_count, window.target_count, params.mode == 1u)) {
        return;
    }
    let row = window.first_row + params.mode * in_fours(window.input_count) + 4u * tile;
    for (var pair = 0u; pair < 2u * params.midpoint_tiles; pair++) {
        #for h in 2
        let at${h} = 2u * ((first_line + 2u * pair + ${h}u) * params.offset_tiles + column);
        let m${h} = model[at${h}];
        let n${h} = model[at${h} + 1u];
        #end
        #for n in 4
        let a${n} = factors[(row + ${n}u) * pitch + pair];
        low${n} += a${n}.x * m0 + a${n}.y * times_i(m0) + a${n}.z * m1 + a${n}.w * times_i(m1);
        high${n} += a${n}.x * n0 + a${n}.y * times_i(n0) + a${n}.z * n1 + a${n}.w * times_i(n1);
        #end
    }
    #for n in 4
    let b${n} = factors[(row + ${n}u) * pitch + offsets];
    let c${n} = factors[(row + ${n}u) * pitch + offsets + 1u];
    let sum${n} = b${n}.xxzz * low${n} + b${n}.yyww * times_i(low${n}) + c${n}.xxzz * high${n} + c${n}.yyww * times_i(high${n});
    partial[(row + ${n}u) * params.offset_tiles + column] = sum${n}.xy + sum${n}.zw;
    #end
    #end
}
