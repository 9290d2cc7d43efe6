// Quantiles without a sort. Powers order as their bits do, so each bit of the answer takes one count.
// The shader has `count_below(limits: vec2u) -> vec2u`: how many of its values have bits below each limit.

// Values that are unknown are negative, and are never counted.
fn count_known() -> u32 {
    return count_below(vec2u(0x80000000u)).x;
}

// The values that have these `ranks`, from 0.
fn ranked(ranks: vec2u) -> vec2f {
    var bits = vec2u(0u);
    for (var bit = 0x40000000u; bit > 0u; bit >>= 1u) {
        let trial = bits | vec2u(bit);
        bits = select(bits, trial, count_below(trial) <= ranks);
    }
    return bitcast<vec2f>(bits);
}

// As `array/statistics.rs` has it, of values of which `known`, at least 1, are known.
fn quantile(known: u32, share: f32) -> f32 {
    let place = share * f32(known - 1u);
    let low = u32(place);
    let pair = ranked(vec2u(low, min(low + 1u, known - 1u)));
    return pair.x + fract(place) * (pair.y - pair.x);
}
