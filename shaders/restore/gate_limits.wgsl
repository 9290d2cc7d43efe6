// This is step 4 of weighing. It finds the residual power that is usual for a sample and for a whole gate:
//     limits = (noise + roughness · near, noise + roughness · loud, the gate's power / the second of these, 0).
// `noise` is the neighbours' residual power smoothed in time, plus `faint` times the high level at that time.
// `near` is the neighbours' signal power, and loud = near max(near / (2 · the median level), 1).

#include gates

@group(0) @binding(1) var<storage, read> sums: array<vec4f>;
@group(0) @binding(2) var<storage, read> neighbours: array<vec2f>;
@group(0) @binding(3) var<storage, read> levels: array<vec2f>;
@group(0) @binding(4) var<storage, read_write> limits: array<vec4f>;

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    let gate = flat_index(id);
    if gate >= params.task_count {
        return;
    }
    let time = gate % params.gates_per_trace;
    let earlier = time - min(time, 1u);
    let later = min(time + 1u, params.gates_per_trace - 1u);
    let own = neighbours[gate];
    let before = neighbours[gate - time + earlier];
    let after = neighbours[gate - time + later];
    let near = max(own.y, max(before.y, after.y));
    if own.x < 0.0 || near < 0.0 {
        limits[gate] = vec4f(UNKNOWN);
        return;
    }
    let level = max(levels[time], max(levels[earlier], levels[later]));
    let sides = select(own.x, before.x, before.x >= 0.0) + select(own.x, after.x, after.x >= 0.0);
    let noise = 0.5 * own.x + 0.25 * sides + params.faint * level.y;
    let loud = min(near * max(near / (2.0 * level.x), 1.0), HUGE);
    let usual_for_gate = noise + params.roughness * loud;
    let power = powers(sums[gate]).x;
    let ratio = select(min(power / usual_for_gate, HUGE), UNKNOWN, power < 0.0);
    limits[gate] = vec4f(noise + params.roughness * near, usual_for_gate, ratio, 0.0);
}
