// This is step 2 of weighing. For each gate it looks at the gates at the same time in the traces around it:
//     neighbours = (the median of the residual's power, the 2/3 quantile of the signal's power).

#include gates
#include quantile

@group(0) @binding(1) var<storage, read> sums: array<vec4f>;
@group(0) @binding(2) var<storage, read_write> neighbours: array<vec2f>;

// Two lines of fifteen traces are the most that a reach covers.
var<private> found: array<u32, 30>;

fn count_below(limits: vec2u) -> vec2u {
    var counts = vec2u(0u);
    #for n in 30
    counts += vec2u(vec2u(found[${n}]) < limits);
    #end
    return counts;
}

// Fills `found` with the powers of the other traces within `reach`. `selector` picks the residual or the signal.
fn gather(gate: u32, reach: u32, selector: vec2f) {
    let trace = gate / params.gates_per_trace;
    let centre = vec2u(trace / params.shape.y, trace % params.shape.y);
    let first = centre - min(centre, vec2u(reach));
    let end = min(centre + reach + 1u, params.shape.xy);
    var at = first;
    #for n in 30
    found[${n}] = bitcast<u32>(f32(UNKNOWN));
    if at.x < end.x && any(at != centre) {
        let other = (at.x * params.shape.y + at.y) * params.gates_per_trace + gate % params.gates_per_trace;
        found[${n}] = bitcast<u32>(dot(selector, powers(sums[other])));
    }
    at = select(vec2u(at.x, at.y + 1u), vec2u(at.x + 1u, first.y), at.y + 1u == end.y);
    #end
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if flat_index(id) >= params.task_count {
        return;
    }
    let gate = params.first_task + flat_index(id);
    let is_section = min(params.shape.x, params.shape.y) < ${THIN}u;
    var result = vec2f(UNKNOWN);
    gather(gate, select(${USUAL[0]}u, ${USUAL[1]}u, is_section), vec2f(1.0, 0.0));
    let usual_count = count_known();
    if usual_count > 0u {
        result.x = quantile(usual_count, 0.5) + TINY;
    }
    gather(gate, select(${NEARBY[0]}u, ${NEARBY[1]}u, is_section), vec2f(0.0, 1.0));
    let nearby_count = count_known();
    if nearby_count > 0u {
        result.y = ranked(vec2u(2u * nearby_count / 3u)).x + TINY;
    }
    neighbours[gate] = result;
}
