//! Removes noise that is narrow in frequency and lasts, on some traces of a row: swell and hum.
//!
//! Each trace's power, by time and frequency, is compared with the median over a wide row of traces. An event passes, and
//! a louder trace is louder at all frequencies. Only a narrow band that stands out for half of the trace is cut down,
//! and not if the neighbours predict it, unless it is a pure tone or lies far below the signal. So ground roll, ringing,
//! and the reflections of a part of the row that has a wider band all stay.

use crate::Complex32;
use crate::array::flat_mut;
use crate::array::predict::continue_into_marks;
use crate::array::statistics::{median, quantile};
use crate::backend::patches::mirrored;
use crate::fft::TraceFft;
use crate::parallel::{InParallel, on_one_thread};
use ndarray::{Array2, Array3};
use num_complex::Complex;
use std::cell::LazyCell;
use std::f32::consts::PI;
use std::ops::Range;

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
/// It has this many times their power.
const LINE_HEIGHT: f32 = 30.0;
/// A band holds a wave if, among so many traces, each one's neighbours predict this fraction of it.
const WAVE_TRACES: usize = 9;
const MIN_PREDICTED: f32 = 0.6;
/// A band is steady if the first and the last fifth of the trace have this fraction of its mean power.
const MIN_STEADY: f32 = 0.35;
/// A tone has this many times the power of the frequencies beside it, and never less than the second fraction of its mean.
const TONE: [f32; 2] = [8.0, 0.5];
/// Swell peaks below this fraction of the signal's main frequency. The reflections of a broadband survey peak above it.
const SWELL_FREQUENCY: f32 = 0.2;

/// Returns the energy at frequency `f` in the inner ones of some traces' `spectra`, and how much of it one pair of
/// factors on the two neighbours predicts. That is all of it for two plane waves, whatever their dips.
fn prediction(spectra: &[Vec<Complex32>], f: usize, bins: usize) -> [f32; 2] {
    let mut products = [[Complex::<f64>::ZERO; 3]; 3];
    for three in spectra.windows(3) {
        for bin in (f..three[0].len()).step_by(bins) {
            let values =
                [0, 1, 2].map(|n| Complex::<f64>::new(three[n][bin].re.into(), three[n][bin].im.into()));
            (0..9).for_each(|n| products[n / 3][n % 3] += values[n / 3] * values[n % 3].conj());
        }
    }
    // The second neighbour adds only what the first does not have. For one wave that is nothing, but for rounding.
    let [[first, with_first, both], [_, own, with_second], [.., second]] = products;
    let floor = 1e-6 * own.re + f64::MIN_POSITIVE;
    let shared = both / (first.re + floor);
    let rest =
        (with_second - with_first.conj() * shared).norm_sqr() / ((second - both.conj() * shared).re + floor);
    [own.re as f32, (with_first.norm_sqr() / (first.re + floor) + rest) as f32]
}

fn is_wave(predictions: impl Iterator<Item = [f32; 2]>) -> bool {
    let [energy, predicted] = predictions.fold([0.0; 2], |sums, own| [sums[0] + own[0], sums[1] + own[1]]);
    predicted > MIN_PREDICTED * energy
}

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

    /// Returns the spectra of the windows in turn, given the `sample` at each time.
    fn spectra(&self, sample: impl Fn(isize) -> f32) -> Vec<Complex32> {
        let mut windows = Vec::with_capacity(self.count * self.window.len());
        for start in (0..self.count).map(|n| self.start(n)) {
            let samples = (start..).zip(&self.window).map(|(at, weight)| weight * sample(at));
            windows.extend(samples.map(|sample| if sample.is_nan() { 0.0 } else { sample }));
        }
        self.fft.spectra(&windows, 1.0)
    }

    fn of(&self, trace: &[f32]) -> Vec<Complex32> {
        self.spectra(|at| *trace.get(at as usize).unwrap_or_else(|| &trace[mirrored(at, trace.len())]))
    }

    /// Takes longer than [`Self::of`], but keeps a band as narrow at the ends of a trace, and of its marks, as elsewhere.
    fn of_continued(&self, trace: &[f32]) -> Vec<Complex32> {
        let half = self.window.len() / 2;
        let mut padded = vec![f32::NAN; (self.count + 1) * half];
        padded[half..][..trace.len()].copy_from_slice(trace);
        continue_into_marks(&mut padded);
        self.spectra(|at| padded[half.wrapping_add_signed(at)])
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

    /// Lowers `usual` to that of the frequencies around wherever the whole row has a line that is no wave.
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
        let sampled = LazyCell::new(|| {
            live.iter().take(6 * WAVE_TRACES).map(|trace| self.of(trace)).collect::<Vec<_>>()
        });
        for f in (LINE_REACH[1]..bins).filter(is_line) {
            if !is_wave(sampled.chunks(WAVE_TRACES).map(|spectra| prediction(spectra, f, bins))) {
                for window in usual.chunks_mut(bins) {
                    let level = background(window, f);
                    window[near(f, LINE_REACH[0])].iter_mut().for_each(|power| *power = power.min(level));
                }
            }
        }
    }

    /// Returns whether a `band` of some traces' `spectra` is there from their start to their end.
    fn is_steady(&self, spectra: &[Vec<Complex32>], band: Range<usize>) -> bool {
        let mut powers = vec![0.0; self.count];
        for trace in spectra {
            for (power, window) in powers.iter_mut().zip(trace.chunks(self.fft.frequencies())) {
                *power += window[band.clone()].iter().map(Complex32::norm_sqr).sum::<f32>();
            }
        }
        let mean = |powers: &[f32]| powers.iter().sum::<f32>() / powers.len() as f32;
        let part = (self.count / 5).max(2);
        mean(&powers[..part]).min(mean(&powers[self.count - part..])) > MIN_STEADY * mean(&powers)
    }

    /// Returns whether a `band` of one trace's `spectra` is a tone, or lies as far below the `usual` power as swell does.
    fn is_tone_or_swell(&self, spectra: &[Complex32], band: Range<usize>, usual: &[f32]) -> bool {
        let bins = self.fft.frequencies();
        // The outermost windows lie half beyond the trace.
        let inner = &spectra[bins..spectra.len() - 2 * bins];
        let in_time = |f: usize| inner[f..].iter().step_by(bins).map(Complex32::norm_sqr);
        let power = |f: usize| in_time(f).sum::<f32>() / (inner.len() / bins) as f32;
        let peak = band.max_by(|&a, &b| power(a).total_cmp(&power(b))).unwrap_or(0);
        let beside = [peak.saturating_sub(LINE_REACH[0]), (peak + LINE_REACH[0]).min(bins - 1)];
        let is_tone = beside.into_iter().all(|f| f == peak || power(peak) > TONE[0] * power(f))
            && in_time(peak).all(|own| own > TONE[1] * power(peak));
        // Squared power keeps white noise from raising the main frequency.
        let weights =
            (0..bins).map(|f| usual[f..].iter().step_by(bins).map(|&x| f64::from(x)).sum::<f64>().powi(2));
        let moment: f64 = weights.clone().zip(0..).map(|(weight, f)| weight * f64::from(f)).sum();
        is_tone || (peak as f32) < SWELL_FREQUENCY * (moment / weights.sum::<f64>()) as f32
    }

    /// Returns the spectra of what trace `n` of a row has, in the bands that are noise, above their `usual` power.
    fn noise(&self, live: &[&mut [f32]], n: usize, usual: &[f32]) -> Option<Vec<Complex32>> {
        let bins = self.fft.frequencies();
        let ratios_of = |spectra: &[Complex32]| -> Vec<f32> {
            spectra.iter().zip(usual).map(|(value, usual)| value.norm_sqr() / usual).collect()
        };
        let lasting = |ratios: &[f32], limit: f32| -> Vec<bool> {
            let mut counts = vec![0u32; bins];
            for window in ratios.chunks(bins) {
                counts.iter_mut().zip(window).for_each(|(count, &ratio)| *count += u32::from(ratio > limit));
            }
            counts.into_iter().map(|count| 2 * count as usize > self.count).collect()
        };
        if !lasting(&ratios_of(&self.of(live[n])), STANDING_OUT[0]).contains(&true) {
            return None;
        }
        let mut spectra = self.of_continued(live[n]);
        let mut ratios = ratios_of(&spectra);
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
        let first = n.saturating_sub(WAVE_TRACES / 2).min(live.len() - WAVE_TRACES);
        let near = LazyCell::new(|| {
            live[first..][..WAVE_TRACES].iter().map(|trace| self.of(trace)).collect::<Vec<_>>()
        });
        let mut is_noise = Vec::new();
        for run in skirts.chunk_by(|a, b| a == b) {
            let band = is_noise.len()..is_noise.len() + run.len();
            let is_bad = core[band.clone()].contains(&true)
                && (self.is_steady(&near, band.clone())
                    && self.is_tone_or_swell(&spectra, band.clone(), usual)
                    || !is_wave(band.clone().map(|f| prediction(&near, f, bins))));
            is_noise.resize(band.end, is_bad);
        }
        for ((value, ratio), &is_noise) in spectra.iter_mut().zip(ratios).zip(is_noise.iter().cycle()) {
            *value *= if is_noise { 1.0 - (1.0 / ratio).min(1.0) } else { 0.0 };
        }
        is_noise.contains(&true).then_some(spectra)
    }
}

/// Removes swell and hum from a marked `cube`, row by row along its second axis. Returns whether there was any.
/// Near a source, ground roll may fill the whole trace, so those traces are left out.
pub(super) fn remove(cube: &mut Array3<f32>, is_near_source: &Array2<bool>) -> bool {
    let (_, ny, nt) = cube.dim();
    let len = (nt / WINDOWS_PER_TRACE).next_power_of_two().clamp(WINDOW_LENS[0], WINDOW_LENS[1]);
    if nt < 3 * len {
        return false;
    }
    let window = (0..len).map(|n| (PI * (n as f32 + 0.5) / len as f32).sin()).collect();
    let spectrogram = Spectrogram { fft: TraceFft::new(len, len), window, count: nt.div_ceil(len / 2) + 1 };
    let row_len = ny.div_ceil(ny.div_ceil(ROW_TRACES[1]));
    let mut rows: Vec<Vec<&mut [f32]>> = Vec::new();
    for (trace, ((_, y), &is_near_source)) in flat_mut(cube).chunks_mut(nt).zip(is_near_source.indexed_iter())
    {
        if y % row_len == 0 {
            rows.push(Vec::new());
        }
        if !is_near_source && trace.iter().any(|sample| !sample.is_nan()) {
            rows.last_mut().expect("each line starts a row").push(trace);
        }
    }
    let clean_row = |live: Vec<&mut [f32]>| {
        if live.len() < ROW_TRACES[0] {
            return false;
        }
        let usual = spectrogram.usual(&live);
        let noises: Vec<_> = (0..live.len()).map(|n| spectrogram.noise(&live, n, &usual)).collect();
        for (trace, noise) in live.into_iter().zip(&noises) {
            noise.iter().for_each(|noise| spectrogram.subtract(noise, trace));
        }
        noises.iter().any(Option::is_some)
    };
    rows.into_iter().in_parallel().map(|row| on_one_thread(|| clean_row(row))).contains(&true)
}
