//! Attenuates erratic noise, by the rule of `backend/weights.rs`.
//!
//! A gate without neighbours has NaN for its usual power. No comparison with that holds, so it is left as it is.

use crate::array::flat;
use crate::array::live::{copy_marks, unmark};
use crate::array::power::{by_trace, each_gate, in_time, nearby, power, raised_where_strong, usual};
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
    let gate_reference = noise + raised_where_strong(nearby_power, &signal_power) * ROUGHNESS;
    let ratios = by_trace(&residual_power, &gate_reference, |ratios| {
        let max_ratio = BAD_TRACE * median(ratios);
        ratios.iter().map(|ratio| ratio.min(max_ratio)).sum::<f32>() / ratios.len() as f32
    });
    each_gate(residual, nt, |trace, gate, samples| {
        unmark(samples, 0.0);
        let ratio = ratios[trace].max(1.0);
        let limit = SPIKE * SPIKE * ratio * flat(&spike_reference)[gate];
        let mut energy = 0.0;
        for sample in samples.iter_mut() {
            if *sample * *sample > limit {
                *sample *= (limit / (*sample * *sample)).powi(2);
            }
            energy += *sample * *sample;
        }
        let allowed = NOISY_GATE * ratio * flat(&gate_reference)[gate] * samples.len() as f32;
        let gate_gain = if energy > allowed { (allowed / energy).powi(2) } else { 1.0 };
        let gain = gate_gain * (NOISY_TRACE / ratio).min(1.0);
        samples.iter_mut().for_each(|sample| *sample *= gain);
    });
}
