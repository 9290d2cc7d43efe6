// This is the second step in choosing a threshold. It sums the boxes' histograms, and gives every box the
// level for which about `kept_count` coefficients c have |c|² > level. It interpolates within the level's bin.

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

    var remaining = params.kept_count;
    var bin = BINS - 1u;
    while bin > 0u && totals[bin] <= remaining {
        remaining -= totals[bin];
        bin--;
    }
    let fraction = select(1.0 - remaining / max(totals[bin], 1.0), 1.0, bin == 0u);
    let level = bitcast<f32>(((FIRST_BIN + bin) << BIN_SHIFT) + u32(fraction * f32(1u << BIN_SHIFT)));
    for (var n = lane; n < params.box_count; n += BINS) {
        levels[n] = level;
    }
}
