// This step is the adjoint of gathered_smearing.wgsl. It windows the points p of each box and spreads them:
//     grid(c) += Σ kernel(c - p) window(p) values(p), over the points whose kernel covers the cell c.
//
// The sum is computed as a gather. A workgroup owns a tile of 16 × 16 × 8 cells, and each invocation a block
// of 4 × 4 × 2, so every cell has one writer and a fixed order of sums. For each box, the workgroup cuts the
// rows that reach the tile into short runs of points. These pass through its memory in rounds of 64, in which
// each invocation windows and weights one run. Bit sets then tell it which runs touch its own block.

#include kernel
#include tiles

@group(0) @binding(5) var<storage, read_write> grid: array<vec4f>;

const TILE = vec3f(16.0, 16.0, 8.0);
// Points within REACH of CENTRE touch the tile. The slack covers rounding.
const CENTRE = 0.5 * (TILE + 1.0 - WIDTH);
const REACH = 0.5 * (TILE + WIDTH - 1.0) + 0.01;
// A wide kernel has twice the weights, so half the points fit.
const RUN = ${4/PARTS}u;
const POINTS = 64u * RUN;
// A point's weights along x and y are stored at their cell modulo this, which aligns them with the blocks.
const PERIOD = ${4*PARTS};

// Point n of a lane's run is at 64 n + lane. It holds its value, and its first cell along x and y.
var<workgroup> points: array<vec4f, POINTS>;
var<workgroup> weights_x: array<vec4f, 256>;
var<workgroup> weights_y: array<vec4f, 256>;
// A row lies at one time frequency. These are a run's weights in the two planes of each layer of blocks.
var<workgroup> weights_z: array<vec2f, 256>;
// For each run, bit 4 b + n says that point n touches block b along x, and bit 16 + 4 b + n along y.
var<workgroup> touches: array<u32, 64>;
// For each run, bit 4 b says that any point does so, and bit 4 b + 1 that it touches layer b.
var<workgroup> reaches: array<u32, 64>;
// This is the transpose of `reaches`. Each block along x, y and z has 64 bits, one for each run.
var<workgroup> runs_of: array<u32, 24>;
// This many rows are searched together. For each, `row_ends` counts the runs up to its end.
const ROWS = 256u;
var<workgroup> row_ends: array<u32, ROWS>;

// Each of the block's sums holds two cells along y.
#for n in 16
var<private> sum${n}: vec4f;
#end

// The part of a box that lies around a tile. Indices count from `anchor`, which keeps the floats small.
struct Vicinity {
    anchor: vec3i,
    offset: vec3f, // from the tile's centre to the anchor, in cells
    first_radial: i32,
    dips: vec2f,
    planes: u32,
    max_rows: u32, // the most rows of one plane that can reach the tile
}

fn in_cells(x: Fixed) -> vec3f {
    return vec3f(x.whole.xyz) + fraction_of(x);
}

// Narrows `span` to the n with |value + n slope| ≤ bound.
fn narrow(span: vec2f, value: f32, slope: f32, bound: f32) -> vec2f {
    let safe_slope = select(slope, 1e-9, abs(slope) < 1e-9);
    let ends = (vec2f(-bound, bound) - value) / safe_slope;
    return vec2f(max(span.x, min(ends.x, ends.y)), min(span.y, max(ends.x, ends.y)));
}

// Returns the first and the last integer within `span`.
fn whole_numbers(span: vec2f) -> vec2i {
    return vec2i(clamp(vec2f(ceil(span.x), floor(span.y)), vec2f(-1e8), vec2f(1e8)));
}

// Returns the horizontal direction across a box's rows.
fn normal_of(b: FourierBox) -> vec2f {
    let per_azimuth = in_cells(b.placement.azimuth);
    return vec2f(per_azimuth.y, -per_azimuth.x);
}

fn vicinity_of(b: FourierBox, corner: vec3i) -> Vicinity {
    let from_origin = vec3f(corner) + CENTRE - in_cells(b.placement.origin);
    let anchor = vec3i(round(vec3f(dot(b.to_radial, from_origin), dot(b.to_dip, from_origin), dot(b.to_azimuth, from_origin))));
    let place = place_of(b.placement, anchor);
    let offset = vec3f(place.cell - corner) + place.fraction - CENTRE;
    let low = vec3f(-anchor);
    let high = vec3f(vec3i(b.dims) - 1 - anchor);
    let radials = whole_numbers(narrow(vec2f(low.x, high.x), dot(b.to_radial, offset), 1.0, dot(abs(b.to_radial), REACH)));
    let dips = narrow(vec2f(low.y, high.y), dot(b.to_dip, offset), 1.0, dot(abs(b.to_dip), REACH));

    let per_dip = in_cells(b.placement.dip);
    let normal = normal_of(b);
    // These are the lengths of the two spans to which `find_row` narrows the dips.
    let lengths = 2.0 * vec2f(REACH.z, dot(abs(normal), REACH.xy)) / max(abs(vec2f(per_dip.z, dot(normal, per_dip.xy))), vec2f(1e-6));
    let ends = whole_numbers(dips);
    let max_rows = u32(max(min(ends.y - ends.x, i32(min(lengths.x, lengths.y) + 0.01)) + 1, 0));
    return Vicinity(anchor, offset, radials.x, dips, u32(max(radials.y - radials.x + 1, 0)), max_rows);
}

// Returns the index in the box (xyz) of a row's first point that reaches the tile, and how many do (w).
fn find_row(b: FourierBox, near: Vicinity, number: u32) -> vec4i {
    let plane = u32((f32(number) + 0.5) / f32(near.max_rows));
    let radial = near.first_radial + i32(plane);
    let per_dip = in_cells(b.placement.dip);
    let normal = normal_of(b);
    let on_plane = near.offset + f32(radial) * in_cells(b.placement.radial);
    let in_time = narrow(near.dips, on_plane.z, per_dip.z, REACH.z);
    let dips = whole_numbers(narrow(in_time, dot(normal, on_plane.xy), dot(normal, per_dip.xy), dot(abs(normal), REACH.xy)));
    let dip = dips.x + i32(number - plane * near.max_rows);
    if plane >= near.planes || dip > dips.y {
        return vec4i(0);
    }
    let row = near.anchor.xy + vec2i(radial, dip);
    let live = vec2f(rows[b.first_row + u32(row.x) * b.dims.y + u32(row.y)]) - vec2f(0.0, 1.0) - f32(near.anchor.z);
    let on_row = on_plane + f32(dip) * per_dip;
    let span = whole_numbers(narrow(narrow(live, on_row.x, -normal.y, REACH.x), on_row.y, normal.x, REACH.y));
    return vec4i(row, near.anchor.z + span.x, max(span.y + 1 - span.x, 0));
}

// Fills `row_ends` for the rows from `first` on, and returns the number of all their runs.
// `touches` and `reaches` are free meanwhile, and hold the prefix sums of each lane and of each eight lanes.
fn count_runs(b: FourierBox, near: Vicinity, first: u32, lane: u32) -> u32 {
    var ends = vec4u(0u);
    // All lanes iterate equally often: FXC refuses a barrier after a loop that they leave at different times.
    // A constant four would be unrolled, which costs 24 registers on AMD's compiler.
    let iterations = min(near.planes * near.max_rows - first, 4u);
    for (var n = 0u; n < iterations; n++) {
        let runs = (u32(find_row(b, near, first + 4u * lane + n).w) + RUN - 1u) / RUN;
        ends += select(vec4u(0u), vec4u(runs), vec4u(0u, 1u, 2u, 3u) >= vec4u(n));
    }
    workgroupBarrier();
    touches[lane] = ends.w;
    workgroupBarrier();
    var before = 0u;
    #for n in 7
    before += select(0u, touches[lane / 8u * 8u + ${n}u], ${n}u < lane % 8u);
    #end
    reaches[lane] = before + ends.w;
    workgroupBarrier();
    #for n in 7
    before += select(0u, reaches[${8*n+7}], ${n}u < lane / 8u);
    #end
    #for n in 4
    row_ends[4u * lane + ${n}u] = before + ends[${n}];
    #end
    return workgroupUniformLoad(&row_ends[ROWS - 1u]);
}

// Returns the first point (xyz) and the length (w) of run `number` of the rows from `first` on.
fn find_run(b: FourierBox, near: Vicinity, first: u32, number: u32) -> vec4i {
    var row = 0u;
    var before = 0u;
    #for step in 8
    {
        let end = row_ends[row + (128u >> ${step}u) - 1u];
        row += select(0u, 128u >> ${step}u, end <= number);
        before = select(before, end, end <= number);
    }
    #end
    let found = find_row(b, near, first + row);
    let skipped = i32((number - before) * RUN);
    return vec4i(found.xy, found.z + skipped, min(found.w - skipped, i32(RUN)));
}

// Sets bit 4 b if a kernel touches block b, of four blocks of `side` cells.
fn blocks_under(first: i32, width: i32, side: i32) -> u32 {
    let starts = side * vec4i(0, 1, 2, 3);
    let bits = select(vec4u(0u), vec4u(1u, 16u, 256u, 4096u), (starts + side > vec4i(first)) & (starts < vec4i(first + width)));
    return bits.x | bits.y | bits.z | bits.w;
}

// Stores the windowed points of a run in the workgroup's memory, with their weights and their bit sets.
fn stage_run(b: FourierBox, run: vec4i, corner: vec3i, lane: u32) {
    var touch = 0u;
    var layers = 0u;
    if run.w > 0 {
        let start = place_of(b.placement, run.xyz);
        let height = start.cell.z - corner.z;
        layers = blocks_under(height, ${WZ}, 2);
        #for half in 2
        let wz${half} = kernel(params.polynomial, f32(height - ${4*half}) + start.fraction.z, WIDTH.z);
        weights_z[${128*half}u + lane] = wz${half}.xy;
        weights_z[${128*half+64}u + lane] = wz${half}.zw;
        #end
        let at = b.first_value + (u32(run.x) * b.dims.y + u32(run.y)) * b.dims.z + u32(run.z);
        var n = 0u;
        var first = start.cell.xy - corner.xy;
        var bits = vec2u(start.fraction.xy * TWO_TO_24) << vec2u(8u);
        // The loops test at the bottom, since some drivers otherwise run a masked body once more.
        loop {
            let index = run.xyz + vec3i(0, 0, i32(n));
            let fraction = vec2f(bits >> vec2u(8u)) / TWO_TO_24;
            let slot = 64u * n + lane;
            points[slot] = vec4f(values[at + n] * window_at(b.window, vec3u(index)), vec2f(first));
            #for part in PARTS
            let taps${part} = ${4*part} + vec4i(0, 1, 2, 3);
            weights_x[${part}u * POINTS + slot] = kernel_at(params.polynomial, vec4f((taps${part} - first.x) & vec4i(PERIOD - 1)) - fraction.x, WIDTH.x);
            weights_y[${part}u * POINTS + slot] = kernel_at(params.polynomial, vec4f((taps${part} - first.y) & vec4i(PERIOD - 1)) - fraction.y, WIDTH.y);
            #end
            touch |= (blocks_under(first.x, ${WX}, 4) | (blocks_under(first.y, ${WY}, 4) << 16u)) << n;
            let step = b.placement.azimuth;
            bits += step.fraction.xy;
            first += step.whole.xy + vec2i(bits < step.fraction.xy);
            n++;
            if n >= u32(run.w) {
                break;
            }
        }
    }
    let pairs = touch | (touch >> 1u);
    touches[lane] = touch;
    reaches[lane] = ((pairs | (pairs >> 2u)) & 0x11111111u) | (layers << 1u);
}

// Returns one word of `runs_of`.
fn runs_in_word(word: u32) -> u32 {
    let bit = select(4u * (word / 2u), 4u * (word / 2u - 8u) + 1u, word >= 16u);
    var runs = 0u;
    var first = 0u;
    loop {
        #for n in 4
        runs |= ((reaches[32u * (word % 2u) + first + ${n}u] >> bit) & 1u) << (first + ${n}u);
        #end
        first += 4u;
        if first == 32u {
            break;
        }
    }
    return runs;
}

// Keeps those `stored` weights that belong to `block`, for a kernel that starts at cell `first`.
fn within(stored: vec4f, first: f32, block: u32) -> vec4f {
    let from_middle = f32(4u * block) - first + (vec4f(0.5, 1.5, 2.5, 3.5) - 0.5 * PERIOD);
    return select(vec4f(0.0), stored, abs(from_middle) < vec4f(0.5 * PERIOD));
}

fn add_point(slot: u32, wz: vec2f, block: vec3u) {
    let point = points[slot];
    let wx = within(weights_x[block.x % ${PARTS}u * POINTS + slot], point.z, block.x);
    let wy = within(weights_y[block.y % ${PARTS}u * POINTS + slot], point.w, block.y);
    #for z in 2
    let in_plane${z} = point.xy * wz[${z}];
    #for x in 4
    let in_row${z}_${x} = in_plane${z} * wx[${x}];
    sum${8*z+2*x} += in_row${z}_${x}.xyxy * wy.xxyy;
    sum${8*z+2*x+1} += in_row${z}_${x}.xyxy * wy.zzww;
    #end
    #end
}

// Adds the staged points that touch `block`. Returns whether there may have been any.
fn add_runs(block: vec3u) -> bool {
    let words = 2u * block + vec3u(0u, 8u, 16u);
    var runs = vec2u(0u);
    #for half in 2
    runs[${half}] = runs_of[words.x + ${half}u] & runs_of[words.y + ${half}u] & runs_of[words.z + ${half}u];
    #end
    if (runs.x | runs.y) == 0u {
        return false;
    }
    var run = 0u;
    var pending = 0u;
    var wz = vec2f(0.0);
    // One loop covers the points of all runs, so that lanes stay in step.
    loop {
        if pending == 0u {
            let high = runs.x == 0u;
            run = firstTrailingBit(select(runs.x, runs.y, high)) + select(0u, 32u, high);
            runs &= runs - select(vec2u(1u, 0u), vec2u(0u, 1u), high);
            let touch = touches[run];
            pending = (touch >> (4u * block.x)) & (touch >> (16u + 4u * block.y)) & 15u;
            wz = weights_z[64u * block.z + run];
        }
        if pending != 0u {
            add_point(64u * firstTrailingBit(pending) + run, wz, block);
            pending &= pending - 1u;
        }
        if (pending | runs.x | runs.y) == 0u {
            break;
        }
    }
    return true;
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    if group_number(group) >= params.tile_count {
        return;
    }
    let tile = params.first_tile + 5u * group_number(group);
    let in_slab = vec3u(tiles[tile], tiles[tile + 1u], tiles[tile + 2u]);
    let corner = vec3i(in_slab + vec3u(0u, 0u, params.first_plane));
    let block = vec3u(lane / 4u % 4u, lane % 4u, lane / 16u);
    var touched = false;

    for (var entry = tiles[tile + 3u]; entry < tiles[tile + 4u]; entry++) {
        let b = boxes[tiles[entry]];
        var near = Vicinity();
        // This is always true. The branch keeps compilers from holding its terms in registers through the rounds.
        if b.dims.x > 0u {
            near = vicinity_of(b, corner);
        }
        for (var first = 0u; first < near.planes * near.max_rows; first += ROWS) {
            let rounds = (count_runs(b, near, first, lane) + 63u) / 64u;
            for (var round_number = 0u; round_number < rounds; round_number++) {
                // Neighbouring runs go to different rounds, so each round is spread over the whole tile.
                stage_run(b, find_run(b, near, first, lane * rounds + round_number), corner, lane);
                workgroupBarrier();
                if lane < 24u {
                    runs_of[lane] = runs_in_word(lane);
                }
                workgroupBarrier();
                touched |= add_runs(block);
                workgroupBarrier();
            }
        }
    }

    let at = in_slab + block * vec3u(4u, 4u, 2u);
    if touched && at.y < params.size.y {
        #for z in 2
        #for x in 4
        if at.x + ${x}u < params.size.x && at.z + ${z}u < params.size.z {
            let cell = (((at.z + ${z}u) * params.size.x + at.x + ${x}u) * params.size.y + at.y) / 2u;
            grid[cell] += sum${8*z+2*x};
            grid[cell + 1u] += sum${8*z+2*x+1};
        }
        #end
        #end
    }
}
