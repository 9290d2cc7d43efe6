// Everything between two applications of the operator: data weights, and one step of conjugate
// gradients with its reductions. One workgroup serves one window. `src/regularize/cpu.rs` explains
// the iteration.

#include survey_window
#include reduce

const START: u32 = 0u;
const STEP: u32 = 1u;
const LAST_STEP: u32 = 2u;
const RESULT: u32 = 3u;

struct Row {
    solution: vec2f,
    fit: vec2f,
    direction: vec2f,
    image: vec2f,
    applied: vec2f,
    weight: f32,
    last_energy: f32,
}

@group(0) @binding(2) var<storage, read> partial: array<vec2f>;
@group(0) @binding(3) var<storage, read_write> slices: array<vec2f>;
@group(0) @binding(4) var<storage, read_write> rows: array<Row>;
// What the adjoint takes next: the gradient, or after the last step the solution.
@group(0) @binding(5) var<storage, read_write> values: array<vec2f>;

fn row_sum(row: u32) -> vec2f {
    var sum = vec2f(0.0);
    for (var tile = 0u; tile < params.offset_tiles; tile++) {
        sum += partial[row * params.offset_tiles + tile];
    }
    return sum;
}

fn start(lane: u32, first: u32, count: u32, data: u32) {
    for (var n = lane; n < count; n += 256u) {
        let weight = rows[first + n].weight;
        rows[first + n] = Row(vec2f(0.0), vec2f(0.0), vec2f(0.0), vec2f(0.0), vec2f(0.0), weight, 0.0);
        values[first + n] = weight * slices[data + n];
    }
}

// Moves each weight half way to the one that turns its squared misfit into a magnitude.
fn reweigh(lane: u32, first: u32, count: u32, data: u32) {
    var roots = 0.0;
    for (var n = lane; n < count; n += 256u) {
        roots += sqrt(length(slices[data + n] - rows[first + n].fit));
    }
    let mean = workgroup_sum(lane, vec4f(roots)).x / f32(max(count, 1u));
    for (var n = lane; n < count; n += 256u) {
        let variance = max(length(slices[data + n] - rows[first + n].fit) / (mean * mean + 1e-9), 1.0);
        rows[first + n].weight = 2.0 / (1.0 / rows[first + n].weight + variance);
    }
}

fn advance(lane: u32, first: u32, count: u32, data: u32) {
    var own = 0.0;
    for (var n = first + lane; n < first + count; n += 256u) {
        let applied = row_sum(n);
        rows[n].applied = applied;
        own += dot(values[n], applied);
    }
    let energy = max(workgroup_sum(lane, vec4f(own)).x, 0.0);
    var terms = vec4f(0.0);
    for (var n = first + lane; n < first + count; n += 256u) {
        let row = rows[n];
        let carry = select(0.0, energy / max(row.last_energy, 1e-20), row.last_energy > 1e-20);
        let direction = values[n] + carry * row.direction;
        let image = row.applied + carry * row.image;
        rows[n] = Row(row.solution, row.fit, direction, image, row.applied, row.weight, energy);
        terms += vec4f(row.weight * dot(image, image), dot(direction, image), 0.0, 0.0);
    }
    let sums = workgroup_sum(lane, terms);
    let reach = energy / (sums.x + params.damping * max(sums.y, 0.0) + 1e-20);
    for (var n = lane; n < count; n += 256u) {
        let row = rows[first + n];
        let solution = row.solution + reach * row.direction;
        let fit = row.fit + reach * row.image;
        rows[first + n].solution = solution;
        rows[first + n].fit = fit;
        let gradient = row.weight * (slices[data + n] - fit) - params.damping * solution;
        values[first + n] = select(gradient, solution, params.mode == LAST_STEP);
    }
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let window = windows[group.z];
    let slice = params.slice - window.first_slice;
    let data = window.first_datum + slice * window.inputs;
    if params.mode == RESULT {
        for (var n = lane; n < if_live(window, window.targets); n += 256u) {
            slices[window.first_result + slice * window.targets + n] = row_sum(window.first_row + in_fours(window.inputs) + n);
        }
    } else if params.mode >= STEP {
        advance(lane, window.first_row, if_live(window, window.inputs), data);
        if params.mode == LAST_STEP && params.robust == 1u {
            reweigh(lane, window.first_row, if_live(window, window.inputs), data);
        }
    } else {
        start(lane, window.first_row, if_live(window, window.inputs), data);
    }
}
