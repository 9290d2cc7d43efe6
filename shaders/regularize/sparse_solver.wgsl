// This step of 5D interpolation is all that happens between two applications of the operator G = L P Lᴴ.
// Conjugate gradients solve W (data - G solution) = damping · solution, where W weights the traces.
// src/regularize/cpu.rs explains the iteration.
//
// An invocation serves one trace. A sum over a window takes two dispatches: each workgroup stores its own
// sum in the first, and adds up those of all the workgroups in the second.

#include survey_window
#include reduce

const START: u32 = 0u;
const MEASURE: u32 = 1u;
const STEP: u32 = 2u;
const LAST_STEP: u32 = 3u;
const REWEIGH: u32 = 4u;
// Any later mode stores the results.

// These keep divisions finite once the misfit vanishes.
const MIN_ENERGY = 1e-20;
const MIN_MISFIT = 1e-9;

// `fit`, `image` and `applied` are G times the solution, the direction and the gradient.
struct TraceState {
    solution: vec2f,
    fit: vec2f,
    direction: vec2f,
    image: vec2f,
    applied: vec2f,
    weight: f32,
    last_energy: f32,
}

// The operator's partial sums come first. Then each window has four pairs of sums for each of 64 workgroups.
@group(0) @binding(2) var<storage, read_write> partial: array<vec2f>;
@group(0) @binding(3) var<storage, read_write> slices: array<vec2f>;
@group(0) @binding(4) var<storage, read_write> rows: array<TraceState>;
// The adjoint takes this next. It is the gradient, or after the last step the solution.
@group(0) @binding(5) var<storage, read_write> values: array<vec2f>;

// An invocation's trace, and the places in `partial` of the workgroups' sums that it writes and reads.
struct Invocation {
    lane: u32,
    live: bool,
    row: u32,
    datum: u32,
    written_sums: u32,
    reads_sums: bool,
    read_sums: u32,
}

fn row_sum(row: u32) -> vec2f {
    var sum = vec2f(0.0);
    for (var tile = 0u; tile < params.offset_tiles; tile++) {
        sum += partial[row * params.offset_tiles + tile];
    }
    return sum;
}

// Returns the total over the window's workgroups of their pairs of sums `first` and `first + 1`.
fn window_sum(own: Invocation, first: u32) -> vec4f {
    var sums = vec4f(0.0);
    if own.reads_sums {
        sums = vec4f(partial[own.read_sums + first], partial[own.read_sums + first + 1u]);
    }
    return workgroup_sum(own.lane, sums);
}

// The new direction and its image depend on a sum themselves, so their products are summed term by term.
fn measure(own: Invocation) {
    var images = vec4f(0.0);
    var crossed = vec2f(0.0);
    if own.live {
        let row = rows[own.row];
        let gradient = values[own.row];
        let applied = row_sum(own.row);
        rows[own.row].applied = applied;
        images = vec4f(dot(gradient, applied), row.weight * vec3f(dot(applied, applied), dot(applied, row.image), dot(row.image, row.image)));
        crossed = vec2f(dot(gradient, row.image) + dot(row.direction, applied), dot(row.direction, row.image));
    }
    images = workgroup_sum(own.lane, images);
    crossed = workgroup_sum(own.lane, crossed.xyxy).xy;
    if own.lane == 0u {
        partial[own.written_sums] = images.xy;
        partial[own.written_sums + 1u] = images.zw;
        partial[own.written_sums + 2u] = crossed;
    }
}

// Takes one step of conjugate gradients, and returns the square root of the trace's misfit.
fn advance(own: Invocation) -> f32 {
    let images = window_sum(own, 0u);
    let crossed = window_sum(own, 1u).zw;
    if !own.live {
        return 0.0;
    }
    let row = rows[own.row];
    let energy = max(images.x, 0.0);
    let beta = select(0.0, energy / max(row.last_energy, MIN_ENERGY), row.last_energy > MIN_ENERGY);
    let weighted = images.y + beta * (2.0 * images.z + beta * images.w);
    let plain = images.x + beta * (crossed.x + beta * crossed.y);
    let step_length = energy / (max(weighted, 0.0) + params.damping * max(plain, 0.0) + MIN_ENERGY);
    let direction = values[own.row] + beta * row.direction;
    let image = row.applied + beta * row.image;
    let solution = row.solution + step_length * direction;
    let fit = row.fit + step_length * image;
    let misfit = slices[own.datum] - fit;
    rows[own.row] = TraceState(solution, fit, direction, image, row.applied, row.weight, energy);
    values[own.row] = select(row.weight * misfit - params.damping * solution, solution, params.mode == LAST_STEP);
    return sqrt(length(misfit));
}

// Moves each variance, 1 / weight, half way to the one that turns its squared misfit into a magnitude.
fn reweigh(own: Invocation, count: u32) {
    let mean = window_sum(own, 2u).z / f32(max(count, 1u));
    if own.live {
        let variance = max(length(slices[own.datum] - rows[own.row].fit) / (mean * mean + MIN_MISFIT), 1.0);
        rows[own.row].weight = 2.0 / (1.0 / rows[own.row].weight + variance);
    }
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let window = windows[group.z];
    let slice = params.slice - window.first_slice;
    let count = if_live(window, window.input_count);
    let n = 64u * group.x + lane;
    let window_sums = params.first_sum + 256u * group.z;
    let datum = window.first_datum + slice * window.input_count + n;
    let own = Invocation(lane, n < count, window.first_row + n, datum, window_sums + 4u * group.x, 64u * lane < count, window_sums + 4u * lane);
    if params.mode == START {
        if own.live {
            let weight = rows[own.row].weight;
            rows[own.row] = TraceState(vec2f(0.0), vec2f(0.0), vec2f(0.0), vec2f(0.0), vec2f(0.0), weight, 0.0);
            values[own.row] = weight * slices[datum];
        }
    } else if params.mode == MEASURE {
        measure(own);
    } else if params.mode <= LAST_STEP {
        let roots = workgroup_sum(lane, vec4f(advance(own))).xy;
        if lane == 0u {
            partial[own.written_sums + 3u] = roots;
        }
    } else if params.mode == REWEIGH {
        reweigh(own, count);
    } else if n < if_live(window, window.target_count) {
        slices[window.first_result + slice * window.target_count + n] = row_sum(window.first_row + in_fours(window.input_count) + n);
    }
}
