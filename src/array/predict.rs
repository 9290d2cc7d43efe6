//! Continues events beyond the last trace or the last sample, by linear prediction.

use super::live::unmark;
use super::samples::next_run;
use num_complex::ComplexFloat;

/// The number of traces that the filter is estimated from. Over more, events would not be straight.
pub(crate) const KNOWN: usize = 12;
/// The filter's order across traces: the number of dips continued at once. More gained nothing on modelled shots with
/// ground roll.
pub(crate) const DIPS: usize = 3;
/// The same along time. With fewer samples or a lower order, a notch leaves hum at the ends of a trace.
const KNOWN_SAMPLES: usize = 256;
const ORDER_IN_TIME: usize = 24;
/// The number of values that it takes to tell each wave from noise.
const VALUES_PER_WAVE: usize = 3;

/// Returns the prediction-error filter of `known`, without its leading 1, by Burg's recursion. The filter is stable, so
/// its predictions never grow.
fn error_filter<T: ComplexFloat<Real = f64>, const ORDER: usize>(known: &[T]) -> [T; ORDER] {
    let mut filter = [T::zero(); ORDER];
    if known.len() == 1 {
        filter[0] = -T::one();
        return filter;
    }
    let mut forward = known[1..].to_vec();
    let mut backward = known[..known.len() - 1].to_vec();
    for order in 0..(known.len() / VALUES_PER_WAVE).clamp(1, ORDER) {
        let mut cross = T::zero();
        let mut energy = T::zero();
        for (&f, &b) in forward[order..].iter().zip(&backward) {
            cross = cross + f * b.conj();
            energy = energy + (f * f.conj() + b * b.conj());
        }
        // Dividing by a complex number squares it, which would underflow below this.
        if energy.re() < 1e-150 {
            break;
        }
        let reflection = -(cross + cross) / energy;
        let before = filter;
        for n in 0..order {
            filter[n] = filter[n] + reflection * before[order - 1 - n].conj();
        }
        filter[order] = reflection;
        for (f, b) in forward[order..].iter_mut().zip(&mut backward) {
            (*f, *b) = (*f + reflection * *b, *b + reflection.conj() * *f);
        }
    }
    filter
}

/// Extrapolates beyond the `known` values, of which there must be at least one. Waves go on, and noise dies away.
pub(crate) fn continued<T: ComplexFloat<Real = f64>, const ORDER: usize>(
    known: &[T],
) -> impl Iterator<Item = T> + use<T, ORDER> {
    let filter: [T; ORDER] = error_filter(known);
    let mut latest: [T; ORDER] =
        std::array::from_fn(|n| known.iter().rev().nth(n).copied().unwrap_or(T::zero()));
    std::iter::repeat_with(move || {
        let next = filter.iter().zip(latest).fold(T::zero(), |sum, (&weight, value)| sum - weight * value);
        latest.copy_within(..ORDER - 1, 1);
        latest[0] = next;
        next
    })
}

/// Returns the weight of the `n`th of `len` predicted values, from 0 on. It falls smoothly from 1 to 0.
pub(crate) fn fade(n: usize, len: usize) -> f64 {
    0.5 + 0.5 * (std::f64::consts::PI * (n + 1) as f64 / (len + 1) as f64).cos()
}

/// Continues a trace beyond its `samples`, which are given from that end inwards.
fn beyond<'a>(samples: impl Iterator<Item = &'a f32>) -> impl Iterator<Item = f64> {
    let live = samples.take(KNOWN_SAMPLES).take_while(|sample| !sample.is_nan());
    let mut known: Vec<f64> = live.map(|&sample| sample.into()).collect();
    known.reverse();
    continued::<f64, ORDER_IN_TIME>(&known)
}

/// Fills the `padding` of a periodic `trace` with the waves of its end and of its start, each fading out.
pub(crate) fn continue_trace(trace: &[f32], padding: &mut [f32], fades: &[f64]) {
    for ((sample, value), fade) in padding.iter_mut().zip(beyond(trace.iter().rev())).zip(fades) {
        *sample = (value * fade) as f32;
    }
    for ((sample, value), fade) in padding.iter_mut().rev().zip(beyond(trace.iter())).zip(fades) {
        *sample += (value * fade) as f32;
    }
}

/// Fills the marks of a `trace` that has live samples with the waves beside them.
pub(crate) fn continue_into_marks(trace: &mut [f32]) {
    while let Some(gap) = next_run(trace, 0, f32::is_nan).filter(|gap| gap.len() < trace.len()) {
        let (before, rest) = trace.split_at_mut(gap.start);
        let (marks, after) = rest.split_at_mut(gap.len());
        if !before.is_empty() {
            marks.iter_mut().zip(beyond(before.iter().rev())).for_each(|(mark, value)| *mark = value as f32);
        }
        if !after.is_empty() {
            for (n, (mark, value)) in marks.iter_mut().rev().zip(beyond(after.iter())).enumerate() {
                let weight = fade(n, gap.len()) as f32;
                *mark =
                    if before.is_empty() { value as f32 } else { *mark + weight * (value as f32 - *mark) };
            }
        }
        // A prediction that has overflowed must not be taken for a mark again.
        unmark(marks, 0.0);
    }
}

#[test]
fn two_dips_are_continued() {
    use num_complex::Complex64;
    let wave = |n: usize| Complex64::cis(0.3 * n as f64) + 0.5 * Complex64::cis(-1.7 * n as f64);
    let known: Vec<_> = (0..KNOWN).map(wave).collect();
    for (n, value) in (KNOWN..KNOWN + 4).zip(continued::<_, DIPS>(&known)) {
        assert!((value - wave(n)).norm() < 0.1, "{value} for {}", wave(n));
    }
}
