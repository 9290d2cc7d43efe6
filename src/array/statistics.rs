//! Robust statistics of small samples, and linear and smooth ramps.

use ndarray::NdFloat;

/// Multiples of these fractions cover a square evenly, whatever their number. They are powers of the plastic ratio.
pub(crate) const EVEN_STEPS: [f64; 2] = [0.754_877_666, 0.569_840_291];

/// Returns the value below which `fraction` of `values` lie, interpolated linearly. It reorders `values`, which must
/// not be empty.
pub(crate) fn quantile(values: &mut [f32], fraction: f32) -> f32 {
    let place = fraction * (values.len() - 1) as f32;
    let (_, &mut low, above) = values.select_nth_unstable_by(place as usize, f32::total_cmp);
    let high = above.iter().copied().reduce(f32::min).unwrap_or(low);
    low + place.fract() * (high - low)
}

pub(crate) fn median(values: &mut [f32]) -> f32 {
    quantile(values, 0.5)
}

/// Returns the centre of the lowest cluster of `values`, whose scatter is `spread`. Values far above it hold signal as
/// well as noise, so a value `d` above the centre has the weight `1 / (1 + (d / (2 · spread))⁴)`. A value below it has
/// full weight, but its distance is clipped at `2 · spread`.
pub(crate) fn low_centre(values: &mut [f32], spread: f32) -> f32 {
    // From this start the cluster is found as long as it holds a third of the values.
    const FIRST_QUANTILE: f32 = 0.3;
    const ROUNDS: usize = 4;
    let reach = 2.0 * spread;
    let mut centre = quantile(values, FIRST_QUANTILE);
    for _ in 0..ROUNDS {
        let mut weighted_sum = 0.0;
        let mut total_weight = 0.0;
        for value in values.iter() {
            let weight = 1.0 / (1.0 + ((value - centre).max(0.0) / reach).powi(4)) + 1e-9;
            weighted_sum += weight * (value - centre).max(-reach);
            total_weight += weight;
        }
        centre += weighted_sum / total_weight;
    }
    centre
}

/// Returns 0 at `low` and below, 1 at `high` and above, and a linear ramp between.
pub(crate) fn ramp(value: f32, [low, high]: [f32; 2]) -> f32 {
    ((value - low) / (high - low)).clamp(0.0, 1.0)
}

/// Returns `3x² − 2x³`, which rises from 0 at 0 to 1 at 1, and is flat at both ends.
pub(crate) fn smoothstep(x: f32) -> f32 {
    x * x * (3.0 - 2.0 * x)
}

/// A position that is `fraction` of the way from the node `before` it to the node `after` it.
pub(crate) struct Between<T> {
    pub before: usize,
    pub after: usize,
    pub fraction: T,
}

impl<T: NdFloat> Between<T> {
    /// Interpolates linearly between the values of the two nodes.
    #[inline]
    pub fn mix(&self, value: impl Fn(usize) -> T) -> T {
        let before = value(self.before);
        before + self.fraction * (value(self.after) - before)
    }
}

#[test]
fn the_low_centre_ignores_what_lies_above() {
    let mut values = vec![0.9, 1.0, 1.1, 0.95, 1.05, 7.0, 3.0, 20.0, 5.0];
    assert_eq!(median(&mut values), 1.1);
    assert_eq!(quantile(&mut [4.0, 0.0], 0.25), 1.0);
    assert!((low_centre(&mut values, 0.1) - 1.0).abs() < 0.01);
}
