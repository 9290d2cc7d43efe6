//! Turns erratic noise down, by the rule of `backend/weights.rs`.
//!
//! A cell without neighbours has NaN for what is usual. No comparison with that holds, so it is left as it is.

use crate::array::flat;
use crate::array::live::{copy_marks, unmark};
use crate::array::power::{allowing_for_loudness, by_trace, each_cell, in_time, nearby, power, usual};
use crate::array::statistics::median;
use crate::backend::weights::*;
use rayon::prelude::*;

/// Fills `rest` from the marked `data` of this `shape` and its `signal`.
pub(super) fn weigh(shape: [usize; 3], data: &[f32], signal: &[f32], rest: &mut [f32]) {
    let nt = shape[2];
    rest.par_chunks_mut(nt).zip(data.par_chunks(nt)).zip(signal.par_chunks(nt)).for_each(
        |((rest, data), signal)| {
            rest.copy_from_slice(signal);
            copy_marks(data, rest);
        },
    );
    let of_signal = power(shape, rest);
    rest.par_chunks_mut(nt).zip(data.par_chunks(nt)).for_each(|(rest, data)| {
        rest.iter_mut().zip(data).for_each(|(rest, sample)| *rest = sample - *rest);
    });
    let cells = power(shape, rest);
    let noise = usual(&cells) + in_time(&of_signal, 0.9) * FAINT;
    let near = nearby(&of_signal);
    let of_spikes = &noise + &near * ROUGHNESS;
    let of_cells = noise + allowing_for_loudness(near, &of_signal) * ROUGHNESS;
    let ratios = by_trace(&cells, &of_cells, |ratios| {
        let most = BAD_TRACE * median(ratios);
        ratios.iter().map(|ratio| ratio.min(most)).sum::<f32>() / ratios.len() as f32
    });
    each_cell(rest, nt, |trace, cell, samples| {
        unmark(samples, 0.0);
        let ratio = ratios[trace].max(1.0);
        let limit = SPIKE * SPIKE * ratio * flat(&of_spikes)[cell];
        let mut energy = 0.0;
        for sample in samples.iter_mut() {
            if *sample * *sample > limit {
                *sample *= (limit / (*sample * *sample)).powi(2);
            }
            energy += *sample * *sample;
        }
        let allowed = NOISY_CELL * ratio * flat(&of_cells)[cell] * samples.len() as f32;
        let of_cell = if energy > allowed { (allowed / energy).powi(2) } else { 1.0 };
        let gain = of_cell * (NOISY_TRACE / ratio).min(1.0);
        samples.iter_mut().for_each(|sample| *sample *= gain);
    });
}
