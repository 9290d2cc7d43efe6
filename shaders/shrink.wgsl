// Thresholds or scales the coefficients of a group of boxes by each box's level. See `Shrink`.

#include index

struct Params {
    first_value: u32,
    box_len: u32,
    first_level: u32,
    rule: u32,
    terms: vec2f, // the momentum, or the floor and the softness
}

const ADVANCE = 1u;
const GUIDED = 2u;
const DISCARD = 4u;

@group(0) @binding(0) var<uniform> params: Params;
@group(0) @binding(1) var<storage, read> levels: array<f32>;
@group(0) @binding(2) var<storage, read_write> values: array<vec2f>;
@group(0) @binding(3) var<storage, read_write> other: array<vec2f>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if flat_index(id) >= params.box_len {
        return;
    }
    let at = params.first_value + id.z * params.box_len + flat_index(id);
    let level = levels[params.first_level + id.z];
    let value = values[at];
    var power = dot(value, value);
    if params.rule == ADVANCE {
        let kept = select(vec2f(0.0), value, power > level);
        values[at] = kept + params.terms.x * (kept - other[at]);
        other[at] = kept;
        return;
    }
    if (params.rule & GUIDED) != 0u {
        power = other[at].x;
    }
    let signal = max(power - params.terms.x * level, 0.0);
    let noise = params.terms.y * level + 1e-30;
    values[at] = value * (select(signal, noise, (params.rule & DISCARD) != 0u) / (signal + noise));
}
