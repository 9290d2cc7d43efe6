//! FFTs of real traces on the CPU.

use crate::Complex32;
use crate::parallel::InParallel;
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use std::sync::Arc;

/// Transforms traces that are padded with zeros to one length. Neither direction is normalised.
pub(crate) struct TraceFft {
    samples: usize,
    forward: Arc<dyn RealToComplex<f32>>,
    inverse: Arc<dyn ComplexToReal<f32>>,
}

impl TraceFft {
    pub fn new(samples: usize, len: usize) -> Self {
        let mut planner = RealFftPlanner::new();
        Self { samples, forward: planner.plan_fft_forward(len), inverse: planner.plan_fft_inverse(len) }
    }

    /// Returns the padded length of a trace.
    pub fn len(&self) -> usize {
        self.forward.len()
    }

    pub fn frequencies(&self) -> usize {
        self.forward.complex_len()
    }

    /// Returns the spectrum of each trace, from zero frequency to Nyquist, times `gain`.
    pub fn spectra(&self, traces: &[f32], gain: f32) -> Vec<Complex32> {
        self.padded_spectra(traces, gain, &|_, padding| padding.fill(0.0))
    }

    /// Returns [`TraceFft::spectra`] where `pad` fills the padding, given the trace.
    pub fn padded_spectra(
        &self,
        traces: &[f32],
        gain: f32,
        pad: &(dyn Fn(&[f32], &mut [f32]) + Sync),
    ) -> Vec<Complex32> {
        let mut spectra = vec![Complex32::ZERO; traces.len() / self.samples * self.frequencies()];
        spectra.chunks_mut(self.frequencies()).zip(traces.chunks(self.samples)).in_parallel().for_each_init(
            || (self.forward.make_input_vec(), self.forward.make_scratch_vec()),
            |(line, scratch), (spectrum, trace)| {
                for (value, sample) in line.iter_mut().zip(trace) {
                    *value = sample * gain;
                }
                let (samples, padding) = line.split_at_mut(self.samples);
                pad(samples, padding);
                self.forward.process_with_scratch(line, spectrum, scratch).expect("the plan's own lengths");
            },
        );
        spectra
    }

    /// Transforms `spectra` back into `traces`, and drops the padding.
    pub fn traces(&self, spectra: &[Complex32], traces: &mut [f32]) {
        traces.chunks_mut(self.samples).zip(spectra.chunks(self.frequencies())).in_parallel().for_each_init(
            || {
                (
                    self.inverse.make_input_vec(),
                    self.inverse.make_output_vec(),
                    self.inverse.make_scratch_vec(),
                )
            },
            |(values, line, scratch), (trace, spectrum)| {
                values.copy_from_slice(spectrum);
                // A real trace has no phase at zero frequency or at Nyquist.
                values[0].im = 0.0;
                if self.len().is_multiple_of(2) {
                    values[self.len() / 2].im = 0.0;
                }
                self.inverse.process_with_scratch(values, line, scratch).expect("the plan's own lengths");
                trace.copy_from_slice(&line[..self.samples]);
            },
        );
    }
}
