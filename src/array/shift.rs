//! Shifts a trace in time by a fraction of a sample.

use std::f64::consts::PI;

/// The half-length of the interpolation filter, in samples. With it, errors stay under 1% up to three quarters of the
/// Nyquist frequency.
pub(crate) const REACH: usize = 8;

/// Returns `trace` delayed by `fraction` of a sample, with Lanczos's windowed sinc. Marks stay where they are.
pub(crate) fn delayed(trace: &[f32], fraction: f64) -> Vec<f32> {
    let sinc = |x: f64| if x == 0.0 { 1.0 } else { (PI * x).sin() / (PI * x) };
    let weights: [f64; 2 * REACH + 1] = std::array::from_fn(|tap| {
        let distance = tap as f64 - REACH as f64 + fraction;
        if distance.abs() < REACH as f64 { sinc(distance) * sinc(distance / REACH as f64) } else { 0.0 }
    });
    let total: f64 = weights.iter().sum();
    let weights = weights.map(|weight| (weight / total) as f32);
    let sample = |t: usize| {
        let live = |at: usize| trace.get(at).copied().filter(|sample| !sample.is_nan());
        let Some(own) = live(t) else { return f32::NAN };
        // A missing sample is the point reflection of the opposite one about sample `t`, which keeps the slope.
        let term = |(tap, weight): (usize, &f32)| {
            let reflected = || live((t + REACH).wrapping_sub(tap)).map(|opposite| 2.0 * own - opposite);
            weight * live((t + tap).wrapping_sub(REACH)).or_else(reflected).unwrap_or(own)
        };
        weights.iter().enumerate().map(term).sum()
    };
    (0..trace.len()).map(sample).collect()
}

#[test]
fn a_wave_is_delayed_by_the_fraction() {
    let wave = |delay: f64| (0..60).map(|t| (1.5 * (f64::from(t) - delay)).sin() as f32).collect::<Vec<_>>();
    for fraction in [-0.5, -0.2, 0.25, 0.5] {
        let errors =
            delayed(&wave(0.0), fraction).into_iter().zip(wave(fraction)).map(|(a, b)| (a - b).abs());
        assert!(errors.skip(REACH).take(60 - 2 * REACH).all(|error| error < 5e-3), "{fraction}");
    }
}
