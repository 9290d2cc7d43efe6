//! Continues events beyond the last trace, a frequency at a time, by linear prediction.

use crate::Complex32;
use num_complex::Complex64;

/// The number of traces that the filter is estimated from. Over more, events would not be straight.
pub(crate) const KNOWN: usize = 12;
/// The filter's order: the number of dips continued at once. More gained nothing on modelled shots with ground roll.
const ORDER: usize = 3;
/// The number of traces that it takes to tell each dip from noise.
const TRACES_PER_DIP: usize = 3;

/// Returns the prediction-error filter of `known`, without its leading 1, by Burg's recursion. The filter is stable, so
/// its predictions never grow.
fn error_filter(known: &[Complex64]) -> [Complex64; ORDER] {
    let mut filter = [Complex64::ZERO; ORDER];
    if known.len() == 1 {
        filter[0] = -Complex64::ONE;
        return filter;
    }
    let mut forward = known[1..].to_vec();
    let mut backward = known[..known.len() - 1].to_vec();
    for order in 0..(known.len() / TRACES_PER_DIP).clamp(1, ORDER) {
        let errors = || forward[order..].iter().zip(&backward);
        let cross: Complex64 = errors().map(|(f, b)| f * b.conj()).sum();
        let energy: f64 = errors().map(|(f, b)| f.norm_sqr() + b.norm_sqr()).sum();
        if energy == 0.0 {
            break;
        }
        let reflection = -2.0 * cross / energy;
        let before = filter;
        for n in 0..order {
            filter[n] += reflection * before[order - 1 - n].conj();
        }
        filter[order] = reflection;
        for (f, b) in forward[order..].iter_mut().zip(&mut backward) {
            let old = *f;
            *f += reflection * *b;
            *b += reflection.conj() * old;
        }
    }
    filter
}

/// Extrapolates one frequency beyond the `known` traces, of which there must be at least one. Events go on with their
/// dips, and noise dies away.
pub(crate) fn continued(known: impl Iterator<Item = Complex32>) -> impl Iterator<Item = Complex32> {
    let known: Vec<Complex64> = known.map(|value| Complex64::new(value.re.into(), value.im.into())).collect();
    let filter = error_filter(&known);
    let mut latest: [Complex64; ORDER] =
        std::array::from_fn(|n| known.iter().rev().nth(n).copied().unwrap_or_default());
    std::iter::repeat_with(move || {
        let next: Complex64 = filter.iter().zip(latest).map(|(weight, value)| -weight * value).sum();
        latest = std::array::from_fn(|n| if n == 0 { next } else { latest[n - 1] });
        Complex32::new(next.re as f32, next.im as f32)
    })
}

#[test]
fn two_dips_are_continued() {
    let wave = |n: usize| Complex32::cis(0.3 * n as f32) + 0.5 * Complex32::cis(-1.7 * n as f32);
    for (n, value) in (KNOWN..KNOWN + 4).zip(continued((0..KNOWN).map(wave))) {
        assert!((value - wave(n)).norm() < 0.1, "{value} for {}", wave(n));
    }
}
