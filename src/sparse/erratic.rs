//! Spikes, bursts and noisy traces. Each shows against the traces around it.
//!
//! Cubes here are marked. A cell without neighbours has NaN for what is usual, and no comparison with
//! that holds, so it is left as it is.

use crate::array::power::{in_time, nearby, peaks, power, spans, usual};
use crate::array::statistics::{median, quantile};
use crate::array::{flat, flat_mut};
use ndarray::Array3;
use rayon::prelude::*;

/// A sample this many standard deviations out is a spike. Gaussian noise has one in two million.
const SPIKE: f32 = 5.0;
/// A trace with this many times the usual power for most of its length is bad at first sight.
const BAD_TRACE: f32 = 3.0;
/// The same for one cell, against its loud neighbours.
const BAD_CELL: f32 = 6.0;
/// So is a sample whose kink is this many times the sharpest in those neighbours.
const BAD_SAMPLE: f32 = 2.0;
/// Once the signal is known, a trace or a cell loses weight from this many times the usual noise on.
const NOISY_TRACE: f32 = 1.5;
const NOISY_CELL: f32 = 4.0;
/// Good traces differ from their neighbours by up to this share of the signal's power.
const ROUGHNESS: f32 = 0.03;
/// What is this much weaker than the loudest traces at its time is left alone. Modelled data fades so.
const FAINT: f32 = 1e-4;

/// Raises `nearby` by how much louder it is than most of `cells` at that time. Near a
/// source and at first breaks, good traces differ most.
fn allowing_for_loudness(mut nearby: Array3<f32>, cells: &Array3<f32>) -> Array3<f32> {
    nearby.zip_mut_with(&in_time(cells, 0.5), |own, usual| *own *= (*own / (2.0 * usual)).max(1.0));
    nearby
}

/// For each trace, what `pick` makes of the known ratios of its `cells` to what is `usual`.
fn by_trace(cells: &Array3<f32>, usual: &Array3<f32>, pick: impl Fn(&mut [f32]) -> f32 + Sync) -> Vec<f32> {
    let len = cells.dim().2;
    let of_trace = |(cells, usual): (&[f32], &[f32])| {
        let mut ratios: Vec<f32> =
            cells.iter().zip(usual).map(|(a, b)| a / b).filter(|ratio| !ratio.is_nan()).collect();
        if ratios.is_empty() { 0.0 } else { pick(&mut ratios) }
    };
    flat(cells).par_chunks(len).zip(flat(usual).par_chunks(len)).map(of_trace).collect()
}

/// Calls `edit` with the number of each trace of `cube`, and the number and the samples of each of its cells.
fn each_cell(cube: &mut Array3<f32>, edit: impl Fn(usize, usize, &mut [f32]) + Sync) {
    let nt = cube.dim().2;
    flat_mut(cube).par_chunks_mut(nt).enumerate().for_each(|(n, trace)| {
        for (k, span) in spans(nt).enumerate() {
            edit(n, n * spans(nt).len() + k, &mut trace[span]);
        }
    });
}

fn scale(samples: &mut [f32], gain: f32) {
    samples.iter_mut().for_each(|sample| *sample *= gain);
}

/// Turns down what is erratic at first sight, so that it does not spread into a first estimate of the signal.
pub(super) fn tame(cube: &mut Array3<f32>) {
    let cells = power(cube);
    let faint = in_time(&cells, 0.9) * FAINT;
    tame_traces(cube, &cells, &(usual(&cells) + &faint));
    tame_spikes(cube, &faint);
    let cells = power(cube);
    let limits = allowing_for_loudness(nearby(&cells), &cells) + &faint;
    each_cell(cube, |_, cell, samples| {
        let ratio = flat(&cells)[cell] / flat(&limits)[cell];
        if ratio > BAD_CELL {
            scale(samples, 1.0 / ratio.sqrt());
        }
    });
}

fn tame_traces(cube: &mut Array3<f32>, cells: &Array3<f32>, usual: &Array3<f32>) {
    let ratios = by_trace(cells, usual, |ratios| quantile(ratios, 0.3));
    each_cell(cube, |trace, cell, samples| {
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

/// Turns down the parts of `rest` that are louder than their surroundings, each by the square of how
/// much. `rest` is the data less its `signal`, so that weighs each sample by the inverse of its noise.
pub(super) fn reweigh(rest: &mut Array3<f32>, signal: &Array3<f32>) {
    let cells = power(rest);
    let of_signal = power(signal);
    let noise = usual(&cells) + in_time(&of_signal, 0.9) * FAINT;
    let near = nearby(&of_signal);
    let of_spikes = &noise + &near * ROUGHNESS;
    let of_cells = noise + allowing_for_loudness(near, &of_signal) * ROUGHNESS;
    let ratios = by_trace(&cells, &of_cells, |ratios| {
        let most = BAD_TRACE * median(ratios);
        (ratios.iter().map(|ratio| ratio.min(most)).sum::<f32>() / ratios.len() as f32).max(1.0)
    });
    each_cell(rest, |trace, cell, samples| {
        let ratio = ratios[trace].max(1.0);
        let limit = SPIKE * SPIKE * ratio * flat(&of_spikes)[cell];
        let mut energy = 0.0;
        for sample in samples.iter_mut() {
            if *sample * *sample > limit {
                *sample *= (limit / (*sample * *sample)).powi(2);
            }
            energy += if sample.is_nan() { 0.0 } else { *sample * *sample };
        }
        let allowed = NOISY_CELL * ratio * flat(&of_cells)[cell] * samples.len() as f32;
        let of_cell = if energy > allowed { (allowed / energy).powi(2) } else { 1.0 };
        scale(samples, of_cell * (NOISY_TRACE / ratio).min(1.0));
    });
}
