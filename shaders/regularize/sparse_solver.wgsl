// Everything between two applications of the operator: data weights, and one step of conjugate
// gradients. `src/regularize/cpu.rs` explains the iteration.
//
// An invocation serves one trace. A sum over a window takes two dispatches: each workgroup stores its
// share in the first, and adds up all the shares in the second.

#include survey_window
#include reduce

const START: u32 = 0u;
const MEASURE: u32 = 1u;
const STEP: u32 = 2u;
const LAST_STEP: u32 = 3u;
const REWEIGH: u32 = 4u;

struct TraceState {
    solution: vec2f,
    fit: vec2f,
    direction: vec2f,
    image: vec2f,
    applied: vec2f,
    weight: f32,
    last_energy: f32,
}

// The operator's partial sums, and then four pairs of shares for each of 64 workgroups of each window.
@group(0) @binding(2) var<storage, read_write> partial: array<vec2f>;
@group(0) @binding(3) var<storage, read_write> slices: array<vec2f>;
@group(0) @binding(4) var<storage, read_write> rows: array<TraceState>;
// What the adjoint takes next: the gradient, or after the last step the solution.
@group(0) @binding(5) var<storage, read_write> values: array<vec2f>;

// An invocation's trace, and the shares that it writes and reads.
struct Seat {
    lane: u32,
    live: bool,
    row: u32,
    datum: u32,
    own_share: u32,
    has_share: bool,
    share: u32,
}

fn row_sum(row: u32) -> vec2f {
    var sum = vec2f(0.0);
    for (var tile = 0u; tile < params.offset_tiles; tile++) {
        sum += partial[row * params.offset_tiles + tile];
    }
    return sum;
}

// The window's sum of pairs `first` and `first + 1` of the shares.
fn window_sum(seat: Seat, first: u32) -> vec4f {
    var share = vec4f(0.0);
    if seat.has_share {
        share = vec4f(partial[seat.share + first], partial[seat.share + first + 1u]);
    }
    return workgroup_sum(seat.lane, share);
}

// The new direction and its image depend on a sum themselves, so their products are summed term by term.
fn measure(seat: Seat) {
    var images = vec4f(0.0);
    var crossed = vec2f(0.0);
    if seat.live {
        let row = rows[seat.row];
        let gradient = values[seat.row];
        let applied = row_sum(seat.row);
        rows[seat.row].applied = applied;
        images = vec4f(dot(gradient, applied), row.weight * vec3f(dot(applied, applied), dot(applied, row.image), dot(row.image, row.image)));
        crossed = vec2f(dot(gradient, row.image) + dot(row.direction, applied), dot(row.direction, row.image));
    }
    images = workgroup_sum(seat.lane, images);
    crossed = workgroup_sum(seat.lane, crossed.xyxy).xy;
    if seat.lane == 0u {
        partial[seat.own_share] = images.xy;
        partial[seat.own_share + 1u] = images.zw;
        partial[seat.own_share + 2u] = crossed;
    }
}

// Returns the root of the trace's misfit.
fn advance(seat: Seat) -> f32 {
    let images = window_sum(seat, 0u);
    let crossed = window_sum(seat, 1u).zw;
    if !seat.live {
        return 0.0;
    }
    let row = rows[seat.row];
    let energy = max(images.x, 0.0);
    let carry = select(0.0, energy / max(row.last_energy, 1e-20), row.last_energy > 1e-20);
    let weighted = images.y + carry * (2.0 * images.z + carry * images.w);
    let plain = images.x + carry * (crossed.x + carry * crossed.y);
    let reach = energy / (max(weighted, 0.0) + params.damping * max(plain, 0.0) + 1e-20);
    let direction = values[seat.row] + carry * row.direction;
    let image = row.applied + carry * row.image;
    let solution = row.solution + reach * direction;
    let fit = row.fit + reach * image;
    let misfit = slices[seat.datum] - fit;
    rows[seat.row] = TraceState(solution, fit, direction, image, row.applied, row.weight, energy);
    values[seat.row] = select(row.weight * misfit - params.damping * solution, solution, params.mode == LAST_STEP);
    return sqrt(length(misfit));
}

// Moves each weight half way to the one that turns its squared misfit into a magnitude.
fn reweigh(seat: Seat, count: u32) {
    let mean = window_sum(seat, 2u).z / f32(max(count, 1u));
    if seat.live {
        let variance = max(length(slices[seat.datum] - rows[seat.row].fit) / (mean * mean + 1e-9), 1.0);
        rows[seat.row].weight = 2.0 / (1.0 / rows[seat.row].weight + variance);
    }
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    let window = windows[group.z];
    let slice = params.slice - window.first_slice;
    let count = if_live(window, window.input_count);
    let n = 64u * group.x + lane;
    let shares = params.first_sum + 256u * group.z;
    let datum = window.first_datum + slice * window.input_count + n;
    let seat = Seat(lane, n < count, window.first_row + n, datum, shares + 4u * group.x, 64u * lane < count, shares + 4u * lane);
    if params.mode == START {
        if seat.live {
            let weight = rows[seat.row].weight;
            rows[seat.row] = TraceState(vec2f(0.0), vec2f(0.0), vec2f(0.0), vec2f(0.0), vec2f(0.0), weight, 0.0);
            values[seat.row] = weight * slices[datum];
        }
    } else if params.mode == MEASURE {
        measure(seat);
    } else if params.mode <= LAST_STEP {
        let roots = workgroup_sum(lane, vec4f(advance(seat))).xy;
        if lane == 0u {
            partial[seat.own_share + 3u] = roots;
        }
    } else if params.mode == REWEIGH {
        reweigh(seat, count);
    } else if n < if_live(window, window.target_count) {
        slices[window.first_result + slice * window.target_count + n] = row_sum(window.first_row + in_fours(window.input_count) + n);
    }
}
