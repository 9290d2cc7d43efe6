// This is the first step in choosing a threshold. It counts each coefficient c of a batch in its box's
// histogram, at a bin of about 4 log₂ |c|² plus a constant. The counts are integers, so order does not matter.

#include pieces
#include tally

struct TallyParams {
    first_task: u32,
    task_count: u32,
    // If this is not 0, only the coefficients at the probes in `probe_numbers` are counted.
    probe_pieces: u32,
    probe_steps: vec3u,
}

@group(0) @binding(0) var<uniform> params: TallyParams;
@group(0) @binding(3) var<storage, read> values: array<vec2f>;
@group(0) @binding(4) var<storage, read_write> histograms: array<atomic<u32>>;
@group(0) @binding(5) var<storage, read> probe_numbers: array<u32>;

var<workgroup> counts: array<atomic<u32>, BINS>;

// Returns the index of the box's coefficient nearest to probe n. See `probe_place` in src/backend/ops.rs.
fn probe(b: FourierBox, n: u32) -> u32 {
    let place = vec3f((n * params.probe_steps) >> vec3u(8u)) / TWO_TO_24 - 0.5;
    let turns = vec3f(dot(b.probe_turns[0].xyz, place), dot(b.probe_turns[1].xyz, place), dot(b.probe_turns[2].xyz, place));
    let index = vec3u(fract(turns) * vec3f(b.dims) + 0.5) % b.dims;
    return (index.x * b.dims.y + index.y) * b.dims.z + index.z;
}

@compute @workgroup_size(BINS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    atomicStore(&counts[lane], 0u);
    workgroupBarrier();
    var piece = piece_of(group);
    if params.probe_pieces != 0u {
        piece = Piece(group.z, group.x * PIECE, (group.x + 1u) * PIECE);
    }
    let b = boxes[piece.box_number];
    for (var n = piece.start + lane; n < piece.end; n += BINS) {
        var at = n;
        if params.probe_pieces != 0u {
            at = probe(b, probe_numbers[n]);
        }
        atomicAdd(&counts[bin_of(values[b.first_value + at])], 1u);
    }
    workgroupBarrier();
    let count = atomicLoad(&counts[lane]);
    if count != 0u {
        atomicAdd(&histograms[b.number * BINS + lane], count);
    }
}
