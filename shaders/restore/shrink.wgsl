// This step shrinks each coefficient c of a batch, given its box's level. See `Shrink` in src/backend/ops.rs.
// ADVANCE thresholds it: kept = c if |c|² > level and 0 otherwise, and c = kept + momentum (kept - other).
// The other rule leaves what a Wiener gain removes: c = c n / (s + n), where n = softness · level,
// s = max(power - floor · level, 0), and the power is the real part of `other`.

#include pieces

struct ShrinkParams {
    first_task: u32,
    task_count: u32,
    terms: vec2f, // the momentum, or the floor and the softness
    rule: u32,
}

const ADVANCE = 1u;
// This keeps 0 / 0 from arising where the data is silent.
const TINY = 1e-30;

@group(0) @binding(0) var<uniform> params: ShrinkParams;
@group(0) @binding(3) var<storage, read> levels: array<f32>;
@group(0) @binding(4) var<storage, read_write> values: array<vec2f>;
@group(0) @binding(5) var<storage, read_write> other: array<vec2f>;

fn shrink(at: u32, level: f32) {
    let value = values[at];
    let old = other[at];
    let kept = select(vec2f(0.0), value, dot(value, value) > level);
    let signal = max(old.x - params.terms.x * level, 0.0);
    let noise = params.terms.y * level + TINY;
    let scaled = value * (noise / (signal + noise));
    values[at] = select(scaled, kept + params.terms.x * (kept - old), params.rule == ADVANCE);
    if params.rule == ADVANCE {
        other[at] = kept;
    }
}

@compute @workgroup_size(LANES)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let piece = piece_of(group);
    let first = boxes[piece.box_number].first_value;
    let level = levels[boxes[piece.box_number].number];
    for (var n = piece.start + lane; n < piece.end; n += LANES) {
        shrink(first + n, level);
    }
}
