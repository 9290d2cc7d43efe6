// These functions find quantiles without a sort. Powers order as their bits do, so each bit of the answer takes
// one count. The including shader's `count_below(limits)` counts its values whose bits are below each limit.

// Values that are unknown are negative, and are never counted.
fn count_known() -> u32 {
    return count_below(vec2u(0x80000000u)).x;
}

// Returns the values that have these `ranks`, which count from 0.
fn ranked(ranks: vec2u) -> vec2f {
    var bits = vec2u(0u);
    for (var bit = 0x40000000u; bit > 0u; bit >>= 1u) {
        let trial = bits | vec2u(bit);
        bits = select(bits, trial, count_below(trial) <= ranks);
    }
    return bitcast<vec2f>(bits);
}

// Interpolates a quantile of the `known` values, as src/array/statistics.rs does. There must be at least one.
fn quantile(known: u32, fraction: f32) -> f32 {
    let place = fraction * f32(known - 1u);
    let low = u32(place);
    let pair = ranked(vec2u(low, min(low + 1u, known - 1u)));
    return pair.x + fract(place) * (pair.y - pair.x);
}
