// For each cell, among the same cells of the traces around it: the median power of the rest, and a high
// power of the signal.

#include cells
#include quantile

@group(0) @binding(1) var<storage, read> sums: array<vec4f>;
@group(0) @binding(2) var<storage, read_write> around: array<vec2f>;

// Two lines of fifteen traces are the most that a reach covers.
var<private> found: array<u32, 30>;

fn count_below(limits: vec2u) -> vec2u {
    var counts = vec2u(0u);
    #for n in 30
    counts += vec2u(vec2u(found[${n}]) < limits);
    #end
    return counts;
}

// Finds the powers, as weighed by `part`, of the other traces within `reach`.
fn gather(cell: u32, reach: u32, part: vec2f) {
    let trace = cell / params.cells_per_trace;
    let own = vec2u(trace / params.shape.y, trace % params.shape.y);
    let first = own - min(own, vec2u(reach));
    let end = min(own + reach + 1u, params.shape.xy);
    var at = first;
    #for n in 30
    found[${n}] = bitcast<u32>(f32(UNKNOWN));
    if at.x < end.x && any(at != own) {
        let other = (at.x * params.shape.y + at.y) * params.cells_per_trace + cell % params.cells_per_trace;
        found[${n}] = bitcast<u32>(dot(part, powers(sums[other])));
    }
    at = select(vec2u(at.x, at.y + 1u), vec2u(at.x + 1u, first.y), at.y + 1u == end.y);
    #end
}

@compute @workgroup_size(64)
fn main(@builtin(global_invocation_id) id: vec3u) {
    if flat_index(id) >= params.task_count {
        return;
    }
    let cell = params.first_task + flat_index(id);
    let is_section = min(params.shape.x, params.shape.y) < ${THIN}u;
    var result = vec2f(UNKNOWN);
    gather(cell, select(${USUAL[0]}u, ${USUAL[1]}u, is_section), vec2f(1.0, 0.0));
    let usual = count_known();
    if usual > 0u {
        result.x = quantile(usual, 0.5) + TINY;
    }
    gather(cell, select(${NEARBY[0]}u, ${NEARBY[1]}u, is_section), vec2f(0.0, 1.0));
    let nearby = count_known();
    if nearby > 0u {
        result.y = ranked(vec2u(2u * nearby / 3u)).x + TINY;
    }
    around[cell] = result;
}
