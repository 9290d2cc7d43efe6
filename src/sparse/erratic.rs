//! A first pass against spikes, bursts and noisy traces, which needs no estimate of the signal. Each is found by
//! comparing the power in short time windows (gates) with that of the traces around it.
//!
//! Cubes here are marked. A gate without live neighbours is compared with NaN, so it is left as it is.

use crate::array::power::{
    by_trace, each_gate, in_time, nearby, peaks, power, raised_where_strong, spans, usual,
};
use crate::array::statistics::quantile;
use crate::array::{flat, flat_mut};
use crate::backend::weights::{BAD_TRACE, FAINT, NOISY_GATE};
use crate::parallel::InParallel;
use ndarray::Array3;

/// A gate is bad if it has this many times the power of its stronger neighbours.
const BAD_GATE: f32 = 6.0;
/// A sample is a spike if it stands out from the two beside it by this many times the largest curvature nearby.
const BAD_SAMPLE: f32 = 2.0;

fn scale(samples: &mut [f32], gain: f32) {
    samples.iter_mut().for_each(|sample| *sample *= gain);
}

/// Attenuates obvious erratic noise, so that it does not spread into a first estimate of the signal.
pub(super) fn attenuate(cube: &mut Array3<f32>) {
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
