//! Bluestein's method, which makes an FFT of any length from two of a fast one.
//!
//! Since `2jk = j² + k² - (k - j)²`, the DFT is a product with a chirp, a convolution with its
//! conjugate, and the same product again. Only the cube's own grid can have such a length.

use crate::Complex32;
use crate::fft::{fast_len, is_fast, prime_factors};
use num_complex::Complex64;
use rustfft::algorithm::{Dft, MixedRadix};
use rustfft::{Fft, FftDirection};
use std::f64::consts::PI;
use std::sync::Arc;

/// Returns the length of the FFTs that transform a line of `len`.
pub(super) fn padded_len(len: usize) -> usize {
    if is_fast(len) { len } else { fast_len(2 * len - 1) }
}

/// Returns the forward FFT of a fast length. RustFFT's planner would compile all of its algorithms a second
/// time for `f64`, which is a tenth of this crate's build.
fn fft_in_f64(len: usize) -> Arc<dyn Fft<f64>> {
    let dft = |len: usize| -> Arc<dyn Fft<f64>> { Arc::new(Dft::new(len, FftDirection::Forward)) };
    prime_factors(len).into_iter().fold(dft(1), |fft, factor| Arc::new(MixedRadix::new(fft, dft(factor))))
}

/// Returns the chirp `exp(-πi n² / len)`, and after it the spectrum of the convolution's filter, which
/// includes the FFTs' scale.
pub(super) fn table(len: usize) -> Vec<Complex32> {
    let padded = padded_len(len);
    let chirp_at = |n: u64| Complex64::cis(-PI * (n * n % (2 * len as u64)) as f64 / len as f64);
    let chirp: Vec<Complex64> = (0..len as u64).map(chirp_at).collect();
    let mut filter = vec![Complex64::ZERO; padded];
    for (lag, value) in chirp.iter().enumerate() {
        filter[lag] = value.conj() / padded as f64;
        filter[(padded - lag) % padded] = filter[lag];
    }
    fft_in_f64(padded).process(&mut filter);
    chirp.iter().chain(&filter).map(|value| Complex32::new(value.re as f32, value.im as f32)).collect()
}
