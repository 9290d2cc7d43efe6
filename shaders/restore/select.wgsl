// Gives every box the level above which about `count` of all the tallied coefficients lie.

#include tally

struct SelectParams {
    box_count: u32,
    kept_count: f32,
}

@group(0) @binding(0) var<uniform> params: SelectParams;
@group(0) @binding(1) var<storage, read> histograms: array<u32>;
@group(0) @binding(2) var<storage, read_write> levels: array<f32>;

var<workgroup> totals: array<f32, BINS>;

@compute @workgroup_size(BINS)
fn main(@builtin(local_invocation_index) lane: u32) {
    var total = 0.0;
    for (var n = 0u; n < params.box_count; n++) {
        total += f32(histograms[n * BINS + lane]);
    }
    totals[lane] = total;
    workgroupBarrier();

    var wanted = params.kept_count;
    var bin = BINS - 1u;
    while bin > 0u && totals[bin] <= wanted {
        wanted -= totals[bin];
        bin--;
    }
    let within = select(1.0 - wanted / max(totals[bin], 1.0), 1.0, bin == 0u);
    let level = bitcast<f32>(((FIRST_BIN + bin) << 21u) + u32(within * 2097152.0));
    for (var n = lane; n < params.box_count; n += BINS) {
        levels[n] = level;
    }
}
