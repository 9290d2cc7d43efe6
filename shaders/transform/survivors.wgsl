// This step finds the large coefficients of a batch, so that only they cross the bus. It runs twice: first it counts
// all coefficients in a histogram of power, and then it lists those from the bin that the host has chosen.
// One shader does both, so that both round alike.

#include index
#include tally

struct SurvivorParams {
    len: u32,
    gain: f32,
    first_listed_bin: u32, // BINS if it is to count
}

@group(0) @binding(0) var<uniform> params: SurvivorParams;
@group(0) @binding(1) var<storage, read> values: array<vec2f>;
// After the bins comes the length of the list.
@group(0) @binding(2) var<storage, read_write> histogram: array<atomic<u32>>;
// Each entry is three words: an index, and the bits of a coefficient. They come in any order.
@group(0) @binding(3) var<storage, read_write> list: array<u32>;

const PIECE = ${PIECE}u;
var<workgroup> counts: array<atomic<u32>, BINS>;

@compute @workgroup_size(BINS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) lane: u32) {
    atomicStore(&counts[lane], 0u);
    workgroupBarrier();
    let start = group_number(group) * PIECE;
    for (var at = start + lane; at < min(start + PIECE, params.len); at += BINS) {
        let value = values[at];
        let bin = bin_of(value * params.gain);
        if params.first_listed_bin == BINS {
            atomicAdd(&counts[bin], 1u);
        } else if bin >= params.first_listed_bin {
            let word = 3u * atomicAdd(&histogram[BINS], 1u);
            list[word] = at;
            list[word + 1u] = bitcast<u32>(value.x);
            list[word + 2u] = bitcast<u32>(value.y);
        }
    }
    workgroupBarrier();
    let count = atomicLoad(&counts[lane]);
    if count != 0u {
        atomicAdd(&histogram[lane], count);
    }
}
