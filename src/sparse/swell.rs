//! Removes noise that is narrow in frequency and lasts, on some traces of a row: swell and hum.
//!
//! Each trace's power, by time and frequency, is compared with the median over a wide row of traces. An event passes, and
//! a louder trace is louder at all frequencies. Only a narrow band that stands out for half of the trace is cut down.

use crate::Complex32;
use crate::array::flat_mut;
use crate::array::statistics::{median, quantile};
use crate::backend::patches::mirrored;
use crate::fft::TraceFft;
use crate::parallel::{InParallel, on_one_thread};
use ndarray::Array3;
use std::f32::consts::PI;

/// A row has at least the first number of traces, and at most the second. Its median is taken from the third.
const ROW_TRACES: [usize; 3] = [12, 128, 25];
/// A window is the power of two above this fraction of the trace, within these bounds. They overlap by half.
const WINDOWS_PER_TRACE: usize = 6;
const WINDOW_LENS: [usize; 2] = [32, 1024];
/// A band is noise where it has the first multiple of the usual power, and reaches as far as it has the second.
const STANDING_OUT: [f32; 2] = [16.0, 2.0];
/// Power below this fraction of the row's mean is never noise. Modelled data has bands that are all but empty.
const NEGLIGIBLE: f32 = 1e-2;
/// A trace's own level is this quantile of its ratios, so a band that is noise has less than the rest of the frequencies.
const OWN_LEVEL: f32 = 0.7;
/// A line reaches the first number of frequencies each way, and is compared with those within the second.
const LINE_REACH: [usize; 2] = [3, 8];
/// It has this many times their power. It is hum if the traces' phases there are less coherent than the second number.
const LINE_HEIGHT: f32 = 30.0;
const MAX_COHERENCE: f32 = 0.4;

struct Spectrogram {
    fft: TraceFft,
    window: Vec<f32>,
    count: usize,
}

impl Spectrogram {
    /// Returns the sample at which window `n` starts.
    fn start(&self, n: usize) -> isize {
        (n as isize - 1) * (self.window.len() / 2) as isize
    }

    /// Returns the spectra of the windows of a marked trace, in turn.
    fn of(&self, trace: &[f32]) -> Vec<Complex32> {
        let mut windows = Vec::with_capacity(self.count * self.window.len());
        for start in (0..self.count).map(|n| self.start(n)) {
            let sample =
                |at: isize| *trace.get(at as usize).unwrap_or_else(|| &trace[mirrored(at, trace.len())]);
            let samples = (start..).zip(&self.window).map(|(at, weight)| weight * sample(at));
            windows.extend(samples.map(|sample| if sample.is_nan() { 0.0 } else { sample }));
        }
        self.fft.spectra(&windows, 1.0)
    }

    fn subtract(&self, spectra: &[Complex32], trace: &mut [f32]) {
        let len = self.window.len();
        let mut windows = vec![0.0; self.count * len];
        self.fft.traces(spectra, &mut windows);
        for (n, samples) in windows.chunks(len).enumerate() {
            for ((at, sample), weight) in (self.start(n)..).zip(samples).zip(&self.window) {
                trace.get_mut(at as usize).into_iter().for_each(|own| *own -= weight * sample / len as f32);
            }
        }
    }

    /// Returns the usual power of the live traces of a row, in each window and at each frequency.
    fn usual(&self, live: &[&mut [f32]]) -> Vec<f32> {
        let sampled: Vec<_> =
            (0..ROW_TRACES[2]).map(|n| self.of(live[n * live.len() / ROW_TRACES[2]])).collect();
        let of_bin = |bin: usize| {
            median(&mut std::array::from_fn::<_, { ROW_TRACES[2] }, _>(|n| sampled[n][bin].norm_sqr()))
        };
        let mut usual: Vec<f32> = (0..sampled[0].len()).map(of_bin).collect();
        self.leave_out_hum(&mut usual, live);
        let floor = NEGLIGIBLE * usual.iter().sum::<f32>() / usual.len() as f32;
        usual.into_iter().map(|power| power + floor + f32::MIN_POSITIVE).collect()
    }

    /// Lowers `usual` to that of the frequencies around wherever the whole row has a line whose phase does not go on from
    /// trace to trace.
    fn leave_out_hum(&self, usual: &mut [f32], live: &[&mut [f32]]) {
        let bins = self.fft.frequencies();
        let lasting: Vec<f32> = (0..bins)
            .map(|f| median(&mut usual[f..].iter().step_by(bins).copied().collect::<Vec<_>>()))
            .collect();
        let near = |f: usize, reach: usize| f.saturating_sub(reach)..bins.min(f + reach + 1);
        let background =
            |powers: &[f32], f: usize| quantile(&mut powers[near(f, LINE_REACH[1])].to_vec(), 0.3);
        let is_peak = |f: usize| lasting[near(f, LINE_REACH[0])].iter().all(|&power| power <= lasting[f]);
        let is_line = |&f: &usize| is_peak(f) && lasting[f] > LINE_HEIGHT * background(&lasting, f);
        for f in (LINE_REACH[1]..bins).filter(is_line) {
            let at_line = |trace: &&mut [f32]| self.of(trace).into_iter().skip(f).step_by(bins).collect();
            let values: Vec<Vec<Complex32>> = live.iter().take(4 * ROW_TRACES[0]).map(at_line).collect();
            let pairs = values.windows(2).flat_map(|pair| pair[0].iter().zip(&pair[1]));
            let product: Complex32 = pairs.clone().map(|(a, b)| a * b.conj()).sum();
            if product.norm() < MAX_COHERENCE * pairs.map(|(a, b)| a.norm() * b.norm()).sum::<f32>() {
                for window in usual.chunks_mut(bins) {
                    let level = background(window, f);
                    window[near(f, LINE_REACH[0])].iter_mut().for_each(|power| *power = power.min(level));
                }
            }
        }
    }

    /// Cuts the bands of `trace` that are noise down to their `usual` power, and returns whether there were any.
    fn clean(&self, trace: &mut [f32], usual: &[f32]) -> bool {
        let bins = self.fft.frequencies();
        let mut spectra = self.of(trace);
        let mut ratios: Vec<f32> =
            spectra.iter().zip(usual).map(|(value, usual)| value.norm_sqr() / usual).collect();
        let lasting = |ratios: &[f32], limit: f32| -> Vec<bool> {
            let mut counts = vec![0u32; bins];
            for window in ratios.chunks(bins) {
                counts.iter_mut().zip(window).for_each(|(count, &ratio)| *count += u32::from(ratio > limit));
            }
            counts.into_iter().map(|count| 2 * count as usize > self.count).collect()
        };
        if !lasting(&ratios, STANDING_OUT[0]).contains(&true) {
            return false;
        }
        for (ratios, usual) in ratios.chunks_mut(bins).zip(usual.chunks(bins)) {
            // The signal may fill so few frequencies that a louder trace is louder at those alone.
            let strong = quantile(&mut usual.to_vec(), 0.85);
            let mut in_band: Vec<f32> = ratios
                .iter()
                .zip(usual)
                .filter(|(_, usual)| **usual >= strong)
                .map(|(ratio, _)| *ratio)
                .collect();
            let level = quantile(&mut ratios.to_vec(), OWN_LEVEL).max(median(&mut in_band)).max(1.0);
            ratios.iter_mut().for_each(|ratio| *ratio /= level);
        }
        let [core, skirts] = STANDING_OUT.map(|limit| lasting(&ratios, limit));
        let mut is_noise = Vec::new();
        for run in skirts.chunk_by(|a, b| a == b) {
            let has_core = core[is_noise.len()..][..run.len()].contains(&true);
            is_noise.extend(run.iter().map(|_| has_core));
        }
        for ((value, ratio), &is_noise) in spectra.iter_mut().zip(ratios).zip(is_noise.iter().cycle()) {
            *value *= if is_noise { 1.0 - (1.0 / ratio).min(1.0) } else { 0.0 };
        }
        is_noise.contains(&true).then(|| self.subtract(&spectra, trace)).is_some()
    }
}

/// Removes swell and hum from a marked `cube`, row by row along its second axis. Returns whether there was any.
pub(super) fn remove(cube: &mut Array3<f32>) -> bool {
    let (_, ny, nt) = cube.dim();
    let len = (nt / WINDOWS_PER_TRACE).next_power_of_two().clamp(WINDOW_LENS[0], WINDOW_LENS[1]);
    if nt < 3 * len {
        return false;
    }
    let window = (0..len).map(|n| (PI * (n as f32 + 0.5) / len as f32).sin()).collect();
    let spectrogram = Spectrogram { fft: TraceFft::new(len, len), window, count: nt.div_ceil(len / 2) + 1 };
    let row_len = ny.div_ceil(ny.div_ceil(ROW_TRACES[1]));
    let rows: Vec<&mut [f32]> =
        flat_mut(cube).chunks_mut(ny * nt).flat_map(|line| line.chunks_mut(row_len * nt)).collect();
    let clean_row = |row: &mut [f32]| {
        let live: Vec<&mut [f32]> =
            row.chunks_mut(nt).filter(|trace| trace.iter().any(|sample| !sample.is_nan())).collect();
        if live.len() < ROW_TRACES[0] {
            return false;
        }
        let usual = spectrogram.usual(&live);
        live.into_iter().fold(false, |any, trace| any | spectrogram.clean(trace, &usual))
    };
    rows.into_iter().in_parallel().map(|row| on_one_thread(|| clean_row(row))).contains(&true)
}
