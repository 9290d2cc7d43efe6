//! Gains that make weak parts of a picture visible.

use crate::cli::args::Gain;
use ndarray::Array2;

/// The window of automatic gain control reaches 1/20 of the trace to each side, but no fewer samples than a wavelet
/// has.
const REACHES_PER_TRACE: usize = 20;
const MIN_REACH: usize = 10;

pub fn words(gain: Gain) -> &'static str {
    match gain {
        Gain::None => "",
        Gain::Agc => ", with AGC",
        Gain::Trace => ", each trace over its RMS",
    }
}

/// Returns the local RMS that each sample of `traces`, one a row, is divided by. Marked samples are left out.
pub fn levels(traces: &Array2<f32>, gain: Gain) -> Array2<f32> {
    let nt = traces.ncols();
    let reach = if gain == Gain::Agc { (nt / REACHES_PER_TRACE).max(MIN_REACH) } else { nt };
    let mut levels = Array2::zeros(traces.dim());
    for (trace, mut levels) in traces.rows().into_iter().zip(levels.rows_mut()) {
        // These are running sums: the number of live samples before each index, and their energy.
        let mut sums = vec![[0.0; 2]];
        for (t, &sample) in trace.iter().enumerate() {
            let [count, energy] = sums[t];
            sums.push(if sample.is_nan() {
                [count, energy]
            } else {
                [count + 1.0, energy + f64::from(sample).powi(2)]
            });
        }
        for (t, level) in levels.iter_mut().enumerate() {
            let [count, energy] =
                [0, 1].map(|c| sums[nt.min(t + reach + 1)][c] - sums[t.saturating_sub(reach)][c]);
            // Rounding noise in a silent stretch is not raised to the level of the data.
            let floor = 1e-12 * sums[nt][1] / nt as f64;
            *level = ((energy / count.max(1.0)).max(floor).sqrt() as f32).max(f32::MIN_POSITIVE);
        }
    }
    levels
}
