//! A first pass against spikes, bursts and noisy traces, which needs no estimate of the signal. Each is found by
//! comparing the power in short time windows (gates) with that of the traces around it.
//!
//! Cubes here are marked. A gate without live neighbours is compared with NaN, so it is left as it is.

use crate::array::power::{
    by_trace, each_gate, in_time, nearby, peaks, power, raised_where_strong, spans, usual,
};
use crate::array::statistics::quantile;
use crate::array::{copy_of, flat, flat_mut};
use crate::backend::weights::{BAD_TRACE, FAINT, NOISY_GATE};
use crate::parallel::InParallel;
use ndarray::Array3;
use std::ops::Range;

/// A gate is bad if it has this many times the power of its stronger neighbours.
const BAD_GATE: f32 = 6.0;
/// A sample is a spike if it stands out from the two beside it by this many times the largest curvature nearby.
const BAD_SAMPLE: f32 = 2.0;

/// A gate is an event, however it stands out, if its mean with two neighbours that lie in a line with it keeps this
/// fraction of their power. Three unrelated gates keep a third.
const MIN_SEMBLANCE: f32 = 0.75;
/// Those neighbours may be so many samples earlier or later.
const MAX_LAG: isize = 2;

/// Returns whether the `samples` of a `trace` go on, alike and as strong, in some direction across the traces.
fn continues(cube: &Array3<f32>, trace: usize, samples: Range<usize>) -> bool {
    let (_, ny, _) = cube.dim();
    let at = |[x, y, t]: [isize; 3], n: usize| {
        let index = [
            (trace / ny).wrapping_add_signed(x),
            (trace % ny).wrapping_add_signed(y),
            n.wrapping_add_signed(t),
        ];
        cube.get(index).copied().filter(|sample| !sample.is_nan()).unwrap_or(0.0)
    };
    let steps = (0..9)
        .filter(|&n| n != 4)
        .flat_map(|n| (-MAX_LAG..=MAX_LAG).map(move |lag| [n / 3 - 1, n % 3 - 1, lag]));
    // The neighbours lie on both sides, or on one where the event ends.
    steps.flat_map(|step| [[step, step.map(|c| -c)], [step, step.map(|c| 2 * c)]]).any(|[first, second]| {
        let [mut stack, mut power] = [0.0; 2];
        for values in samples.clone().map(|n| [at([0; 3], n), at(first, n), at(second, n)]) {
            stack += values.iter().sum::<f32>().powi(2);
            power += values.iter().map(|value| value * value).sum::<f32>();
        }
        stack > MIN_SEMBLANCE * 3.0 * power
    })
}

fn scale(samples: &mut [f32], gain: f32) {
    samples.iter_mut().for_each(|sample| *sample *= gain);
}

/// Returns `input` with its obvious erratic noise attenuated, so that it does not spread into a first estimate of the signal.
pub(super) fn attenuated(input: &Array3<f32>) -> Array3<f32> {
    let mut result = copy_of(input);
    let cube = &mut result;
    let shape: [usize; 3] = cube.dim().into();
    let gates = power(shape, flat(cube));
    let faint = in_time(&gates, 0.9) * FAINT;
    attenuate_traces(cube, &gates, &(usual(&gates) + &faint));
    remove_spikes(cube, &faint);
    let gates = power(shape, flat(cube));
    let limits = raised_where_strong(nearby(&gates), &gates) + &faint;
    each_gate(flat_mut(cube), shape[2], |_, gate, samples| {
        let ratio = flat(&gates)[gate] / flat(&limits)[gate];
        if ratio > BAD_GATE {
            scale(samples, 1.0 / ratio.sqrt());
        }
    });
    let nt = shape[2];
    flat_mut(cube).chunks_mut(nt).zip(flat(input).chunks(nt)).enumerate().in_parallel().for_each(
        |(n, (trace, before))| {
            for span in spans(nt) {
                let has_changed =
                    span.clone().fold(false, |any, t| any | (trace[t].to_bits() != before[t].to_bits()));
                if has_changed && continues(input, n, span.clone()) {
                    trace[span.clone()].copy_from_slice(&before[span]);
                }
            }
        },
    );
    result
}

/// Scales down the traces that have [`BAD_TRACE`] times the `usual` power in at least 70% of their `gates`.
fn attenuate_traces(cube: &mut Array3<f32>, gates: &Array3<f32>, usual: &Array3<f32>) {
    let ratios = by_trace(gates, usual, |ratios| quantile(ratios, 0.3));
    let nt = cube.dim().2;
    each_gate(flat_mut(cube), nt, |trace, gate, samples| {
        let gate_power = flat(gates)[gate];
        let usual = flat(usual)[gate];
        if ratios[trace] > BAD_TRACE && gate_power > usual {
            // A gate far above the trace's own noise holds signal, and keeps it.
            let noise = ratios[trace] * usual;
            let kept_power = if gate_power > NOISY_GATE * noise { gate_power - noise } else { usual };
            scale(samples, (kept_power / gate_power).sqrt());
        }
    });
}

/// Replaces each spike by the mean of the samples before and after it. A wavelet is smooth, so a spike stands out far
/// more by its curvature than by its amplitude.
fn remove_spikes(cube: &mut Array3<f32>, faint: &Array3<f32>) {
    let nt = cube.dim().2;
    if nt < 3 {
        return;
    }
    let neighbours = |trace: &[f32], t: usize| match t {
        0 => [trace[1], trace[2]],
        _ if t + 1 == nt => [trace[t - 1], trace[t - 2]],
        _ => [trace[t - 1], trace[t + 1]],
    };
    let curvatures =
        peaks(cube, |trace, t| (trace[t] - 0.5 * neighbours(trace, t).iter().sum::<f32>()).powi(2));
    let limits = nearby(&curvatures) + faint;
    let traces = flat_mut(cube).chunks_mut(nt).zip(flat(&limits).chunks(spans(nt).len())).in_parallel();
    traces.for_each(|(trace, limits)| {
        for (span, limit) in spans(nt).zip(limits) {
            let limit = BAD_SAMPLE * limit.sqrt();
            for t in span {
                let [before, after] = neighbours(trace, t);
                if trace[t] > before.max(after) + limit || trace[t] < before.min(after) - limit {
                    trace[t] = 0.5 * (before + after);
                }
            }
        }
    });
}
