//! Attenuates erratic noise, by the rule of `backend/weights.rs`.
//!
//! A cell without neighbours has NaN for its usual power. No comparison with that holds, so it is left as it is.

use crate::array::flat;
use crate::array::live::{copy_marks, unmark};
use crate::array::power::{allowing_for_loudness, by_trace, each_cell, in_time, nearby, power, usual};
use crate::array::statistics::median;
use crate::backend::weights::*;
use crate::parallel::InParallel;

/// Fills `residual` from the marked `data` of this `shape` and its `signal`.
pub(super) fn weigh(shape: [usize; 3], data: &[f32], signal: &[f32], residual: &mut [f32]) {
    let nt = shape[2];
    residual.chunks_mut(nt).zip(data.chunks(nt)).zip(signal.chunks(nt)).in_parallel().for_each(
        |((residual, data), signal)| {
            residual.copy_from_slice(signal);
            copy_marks(data, residual);
        },
    );
    let signal_power = power(shape, residual);
    residual.chunks_mut(nt).zip(data.chunks(nt)).in_parallel().for_each(|(residual, data)| {
        residual.iter_mut().zip(data).for_each(|(residual, sample)| *residual = sample - *residual);
    });
    let residual_power = power(shape, residual);
    // A reference is the power that a good residual may have: the usual noise, and a fraction of the signal.
    let noise = usual(&residual_power) + in_time(&signal_power, 0.9) * FAINT;
    let nearby_power = nearby(&signal_power);
    let spike_reference = &noise + &nearby_power * ROUGHNESS;
    let cell_reference = noise + allowing_for_loudness(nearby_power, &signal_power) * ROUGHNESS;
    let ratios = by_trace(&residual_power, &cell_reference, |ratios| {
        let max_ratio = BAD_TRACE * median(ratios);
        ratios.iter().map(|ratio| ratio.min(max_ratio)).sum::<f32>() / ratios.len() as f32
    });
    each_cell(residual, nt, |trace, cell, samples| {
        unmark(samples, 0.0);
        let ratio = ratios[trace].max(1.0);
        let limit = SPIKE * SPIKE * ratio * flat(&spike_reference)[cell];
        let mut energy = 0.0;
        for sample in samples.iter_mut() {
            if *sample * *sample > limit {
                *sample *= (limit / (*sample * *sample)).powi(2);
            }
            energy += *sample * *sample;
        }
        let allowed = NOISY_CELL * ratio * flat(&cell_reference)[cell] * samples.len() as f32;
        let cell_gain = if energy > allowed { (allowed / energy).powi(2) } else { 1.0 };
        let gain = cell_gain * (NOISY_TRACE / ratio).min(1.0);
        samples.iter_mut().for_each(|sample| *sample *= gain);
    });
}
