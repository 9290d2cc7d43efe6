//! FFTs of real traces on the CPU.

use crate::Complex32;
use rayon::prelude::*;
use rustfft::Fft;

fn work_space(fft: &dyn Fft<f32>) -> [Vec<Complex32>; 2] {
    [fft.len(), fft.get_inplace_scratch_len()].map(|len| vec![Complex32::ZERO; len])
}

/// The frequencies from zero up of each trace of `nt` samples, times `gain`.
pub(crate) fn half_spectra(fft: &dyn Fft<f32>, traces: &[f32], nt: usize, gain: f32) -> Vec<Complex32> {
    let frequencies = fft.len() / 2 + 1;
    let mut spectra = vec![Complex32::ZERO; traces.len() / nt * frequencies];
    spectra.par_chunks_mut(frequencies).zip(traces.par_chunks(nt)).for_each_init(
        || work_space(fft),
        |[line, scratch], (spectrum, trace)| {
            line.iter_mut().zip(trace).for_each(|(value, sample)| *value = (sample * gain).into());
            line[nt..].fill(Complex32::ZERO);
            fft.process_with_scratch(line, scratch);
            spectrum.copy_from_slice(&line[..frequencies]);
        },
    );
    spectra
}

/// The inverse of [`half_spectra`], without normalisation.
pub(crate) fn traces_of(fft: &dyn Fft<f32>, spectra: &[Complex32], traces: &mut [f32], nt: usize) {
    traces.par_chunks_mut(nt).zip(spectra.par_chunks(fft.len() / 2 + 1)).for_each_init(
        || work_space(fft),
        |[line, scratch], (trace, spectrum)| {
            line.iter_mut().rev().zip(&spectrum[1..]).for_each(|(mirror, value)| *mirror = value.conj());
            line[..spectrum.len()].copy_from_slice(spectrum);
            fft.process_with_scratch(line, scratch);
            trace.iter_mut().zip(line).for_each(|(sample, value)| *sample = value.re);
        },
    );
}
