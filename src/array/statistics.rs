//! Robust statistics of small samples.

/// The value below which `share` of `values` lie, between the two nearest. It reorders them, and there is at least one.
pub(crate) fn quantile(values: &mut [f32], share: f32) -> f32 {
    let place = share * (values.len() - 1) as f32;
    let (_, &mut low, above) = values.select_nth_unstable_by(place as usize, f32::total_cmp);
    let high = above.iter().copied().reduce(f32::min).unwrap_or(low);
    low + place.fract() * (high - low)
}

pub(crate) fn median(values: &mut [f32]) -> f32 {
    quantile(values, 0.5)
}

/// The centre of the low cluster of `values`, which scatter by `spread` around it. Those far above it
/// hold signal as well as noise, and count for nothing.
pub(crate) fn low_centre(values: &mut [f32], spread: f32) -> f32 {
    // It finds the cluster while a third of the values are in it.
    const START: f32 = 0.3;
    const ROUNDS: usize = 4;
    let reach = 2.0 * spread;
    let mut centre = quantile(values, START);
    for _ in 0..ROUNDS {
        let mut pull = 0.0;
        let mut total = 0.0;
        for value in values.iter() {
            let weight = 1.0 / (1.0 + ((value - centre).max(0.0) / reach).powi(4)) + 1e-9;
            pull += weight * (value - centre).max(-reach);
            total += weight;
        }
        centre += pull / total;
    }
    centre
}

/// 0 at `low` and below, 1 at `high` and above, and linear between.
pub(crate) fn ramp(value: f32, [low, high]: [f32; 2]) -> f32 {
    ((value - low) / (high - low)).clamp(0.0, 1.0)
}

#[test]
fn the_low_centre_ignores_what_lies_above() {
    let mut values = vec![0.9, 1.0, 1.1, 0.95, 1.05, 7.0, 3.0, 20.0, 5.0];
    assert_eq!(median(&mut values), 1.1);
    assert_eq!(quantile(&mut [4.0, 0.0], 0.25), 1.0);
    assert!((low_centre(&mut values, 0.1) - 1.0).abs() < 0.01);
}
