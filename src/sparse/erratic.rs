//! Spikes, bursts and noisy traces at first sight. Each shows against the traces around it.
//!
//! Cubes here are marked. A cell without neighbours has NaN for what is usual, and no comparison with
//! that holds, so it is left as it is.

use crate::array::power::{
    allowing_for_loudness, by_trace, each_cell, in_time, nearby, peaks, power, spans, usual,
};
use crate::array::statistics::quantile;
use crate::array::{flat, flat_mut};
use crate::backend::weights::{BAD_TRACE, FAINT, NOISY_CELL};
use ndarray::Array3;
use rayon::prelude::*;

/// A cell with this many times the power of its loud neighbours is bad.
const BAD_CELL: f32 = 6.0;
/// So is a sample whose kink is this many times the sharpest in those neighbours.
const BAD_SAMPLE: f32 = 2.0;

fn scale(samples: &mut [f32], gain: f32) {
    samples.iter_mut().for_each(|sample| *sample *= gain);
}

/// Turns down what is erratic at first sight, so that it does not spread into a first estimate of the signal.
pub(super) fn tame(cube: &mut Array3<f32>) {
    let shape: [usize; 3] = cube.dim().into();
    let cells = power(shape, flat(cube));
    let faint = in_time(&cells, 0.9) * FAINT;
    tame_traces(cube, &cells, &(usual(&cells) + &faint));
    tame_spikes(cube, &faint);
    let cells = power(shape, flat(cube));
    let limits = allowing_for_loudness(nearby(&cells), &cells) + &faint;
    each_cell(flat_mut(cube), shape[2], |_, cell, samples| {
        let ratio = flat(&cells)[cell] / flat(&limits)[cell];
        if ratio > BAD_CELL {
            scale(samples, 1.0 / ratio.sqrt());
        }
    });
}

fn tame_traces(cube: &mut Array3<f32>, cells: &Array3<f32>, usual: &Array3<f32>) {
    let ratios = by_trace(cells, usual, |ratios| quantile(ratios, 0.3));
    let nt = cube.dim().2;
    each_cell(flat_mut(cube), nt, |trace, cell, samples| {
        let own = flat(cells)[cell];
        let usual = flat(usual)[cell];
        if ratios[trace] > BAD_TRACE && own > usual {
            // A cell far above the trace's own noise holds signal, and keeps it.
            let noise = ratios[trace] * usual;
            let kept = if own > NOISY_CELL * noise { own - noise } else { usual };
            scale(samples, (kept / own).sqrt());
        }
    });
}

/// A wavelet is smooth, so a spike stands out far more from its two neighbours in time than from zero.
fn tame_spikes(cube: &mut Array3<f32>, faint: &Array3<f32>) {
    let nt = cube.dim().2;
    if nt < 3 {
        return;
    }
    let sides = |trace: &[f32], t: usize| match t {
        0 => [trace[1], trace[2]],
        _ if t + 1 == nt => [trace[t - 1], trace[t - 2]],
        _ => [trace[t - 1], trace[t + 1]],
    };
    let kinks = peaks(cube, |trace, t| (trace[t] - 0.5 * sides(trace, t).iter().sum::<f32>()).powi(2));
    let limits = nearby(&kinks) + faint;
    let traces = flat_mut(cube).par_chunks_mut(nt).zip(flat(&limits).par_chunks(spans(nt).len()));
    traces.for_each(|(trace, limits)| {
        for (span, limit) in spans(nt).zip(limits) {
            let limit = BAD_SAMPLE * limit.sqrt();
            for t in span {
                let [before, after] = sides(trace, t);
                if trace[t] > before.max(after) + limit || trace[t] < before.min(after) - limit {
                    trace[t] = 0.5 * (before + after);
                }
            }
        }
    });
}
