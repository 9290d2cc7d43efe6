//! The DCT-II of real traces, through the FFT of their mirror images. A shorter inverse resamples them.

use super::TraceFft;
use crate::Complex32;
use std::f32::consts::PI;

/// Returns the phase by which the FFT of a mirrored trace of `len` differs from its cosines.
fn phases(len: usize) -> Vec<Complex32> {
    (0..len).map(|k| Complex32::cis(0.5 * PI * k as f32 / len as f32)).collect()
}

/// Returns, for each trace of `len` samples, the `c[k]` for which `trace[t] = c[0] + 2 Σ c[k] cos(π k (t + ½) / len)`.
pub(crate) fn to_cosines(traces: &[f32], len: usize) -> Vec<f32> {
    let mirror = |trace: &[f32], padding: &mut [f32]| {
        padding.iter_mut().zip(trace.iter().rev()).for_each(|(to, from)| *to = *from);
    };
    let spectra = TraceFft::new(len, 2 * len).padded_spectra(traces, 0.5 / len as f32, &mirror);
    let phases = phases(len);
    let mut cosines = Vec::with_capacity(traces.len());
    for spectrum in spectra.chunks(len + 1) {
        cosines.extend(spectrum.iter().zip(&phases).map(|(value, phase)| (value * phase.conj()).re));
    }
    cosines
}

/// Returns traces of `len` samples, each from `count` `cosines`. Those that the traces cannot hold are left out.
pub(crate) fn from_cosines(cosines: &[f32], count: usize, len: usize) -> Vec<f32> {
    let phases = phases(len);
    let mut spectra = vec![Complex32::ZERO; cosines.len() / count * (len + 1)];
    for (spectrum, cosines) in spectra.chunks_mut(len + 1).zip(cosines.chunks(count)) {
        for ((value, cosine), phase) in spectrum.iter_mut().zip(cosines).zip(&phases) {
            *value = phase * cosine;
        }
    }
    let mut traces = vec![0.0; cosines.len() / count * len];
    TraceFft::new(len, 2 * len).traces(&spectra, &mut traces);
    traces
}

#[test]
fn a_cosine_is_found_and_resampled() {
    let wave = |len: usize| {
        (0..len).map(|t| 1.0 + (3.0 * PI * (t as f32 + 0.5) / len as f32).cos()).collect::<Vec<_>>()
    };
    let cosines = to_cosines(&wave(17), 17);
    assert!((cosines[0] - 1.0).abs() < 1e-5 && (cosines[3] - 0.5).abs() < 1e-5);
    for len in [8, 17, 30] {
        assert!(from_cosines(&cosines, 17, len).iter().zip(wave(len)).all(|(a, b)| (a - b).abs() < 1e-5));
    }
}
