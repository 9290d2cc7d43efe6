//! Codes the words of one tile, trace after trace.

use super::numbers::{Dyadic, EXPONENTS, Resolution, power_of_two};
use super::predictor::{EDGE_CLASSES, LinearPredictor, REACH, neighbour};
use super::residual::ResidualCoder;
use crate::codec::bytes::{Reader, Writer, damaged};
use crate::codec::entropy::adaptive::Counter;
use crate::codec::entropy::range::{Coder, Decoder, Encoder};
use crate::{ByteOrder, Result, SampleFormat};
use fearless_simd::{Level, Simd, dispatch};

/// A word may repeat the one before it, or that at its time in one of the first two neighbours.
const REPEAT_KINDS: usize = 3;
/// A repeat gets a flag only where it is unlikely to be a coincidence: where the expected error is
/// `2^NOISY_BITS` times the spacing of the numbers, or after `MIN_STREAK` repeats in a row.
const NOISY_BITS: i32 = 6;
const MIN_STREAK: u32 = 4;
/// The lengths, in samples, of the running means in [`ErrorScale`].
const SHORT_MEMORY: usize = 8;
const LONG_MEMORY: usize = 32;
/// The neighbours' errors are averaged over this many samples each way.
const ERROR_RADIUS: usize = 2;
/// If over one word in this many is not a normalised IBM float, all are modelled as IEEE floats. That loses nothing.
const WORDS_PER_INVALID: usize = 50;

/// A coded trace, as later predictions need it. Its values and errors are padded by repeating their ends.
#[derive(Clone, Default)]
struct Trace {
    values: Vec<f64>,
    errors: Vec<f64>,
    /// For each sample, a bit for each kind of repeat that it is.
    repeats: Vec<u8>,
}

fn pad(padded: &mut [f64]) {
    let end = padded.len() - REACH;
    let [first, last] = [padded[REACH], padded[end - 1]];
    padded[..REACH].fill(first);
    padded[end..].fill(last);
}

/// Returns the edge classes that occur in a tile of this shape, in C order.
fn edge_classes([nx, ny, _]: [usize; 3]) -> impl Iterator<Item = [usize; 2]> {
    (0..nx.min(EDGE_CLASSES)).flat_map(move |x| (0..ny.min(EDGE_CLASSES)).map(move |y| [x, y]))
}

struct TileCoder {
    shape: [usize; 3],
    resolution: Resolution,
    predictors: Vec<LinearPredictor>,
    residual_coder: ResidualCoder,
    /// Whether a word is a repeat of each kind. The context is the repeats just before it and beside it.
    flags: Vec<[[Counter; REPEAT_KINDS]; 2]>,
    /// A ring buffer of the latest traces.
    traces: Vec<Trace>,
    /// For each sample of the current trace: the neighbours' part of its prediction, and their mean error.
    predictions: Vec<f64>,
    errors: Vec<f64>,
}

impl TileCoder {
    fn new(
        shape @ [nx, ny, nt]: [usize; 3],
        resolution: Resolution,
        predictors: Vec<LinearPredictor>,
    ) -> Self {
        let padded = vec![0.0; nt + 2 * REACH];
        let slots = if nx == 1 { EDGE_CLASSES } else { (EDGE_CLASSES - 1) * ny + 1 }.min(nx * ny);
        Self {
            shape,
            resolution,
            predictors,
            residual_coder: ResidualCoder::new(resolution),
            flags: vec![[[Counter::NEW; REPEAT_KINDS]; 2]; 1 << (2 * REPEAT_KINDS)],
            traces: vec![Trace { values: padded.clone(), errors: padded, repeats: vec![0; nt] }; slots],
            predictions: vec![0.0; nt],
            errors: vec![0.0; nt],
        }
    }

    /// Codes all traces. A decoder fills `words`.
    fn code(&mut self, coder: &mut impl Coder, words: &mut [u64]) {
        let [nx, ny, _] = self.shape;
        for number in 0..nx * ny {
            let slot = number % self.traces.len();
            let mut current = std::mem::take(&mut self.traces[slot]);
            dispatch!(Level::new(), simd => self.code_trace(simd, coder, [number / ny, number % ny], &mut current, words));
            pad(&mut current.values);
            pad(&mut current.errors);
            self.traces[slot] = current;
            if coder.has_failed() {
                return;
            }
        }
    }

    /// Fills `predictions` and `errors` for the trace at `cell`. Returns the index of its predictor, and the number of
    /// terms that have been summed.
    #[inline(always)]
    fn sum_neighbours(&mut self, cell @ [x, y]: [usize; 2]) -> (usize, usize) {
        let ny = self.shape[1];
        let predictor_index = x.min(EDGE_CLASSES - 1) * ny.min(EDGE_CLASSES) + y.min(EDGE_CLASSES - 1);
        let predictor = &self.predictors[predictor_index];
        let trace_of = |n: usize| neighbour(n, cell, ny).map(|trace| &self.traces[trace % self.traces.len()]);
        self.predictions.fill(0.0);
        let mut term_count = 0;
        for (&(n, lag), weight) in predictor.terms.iter().zip(&predictor.weights) {
            let Some(trace) = n.and_then(trace_of) else { break };
            for (sum, value) in
                self.predictions.iter_mut().zip(&trace.values[REACH.wrapping_add_signed(lag)..])
            {
                *sum += weight * value;
            }
            term_count += 1;
        }
        self.errors.fill(0.0);
        let weight = 1.0 / ((2 * ERROR_RADIUS + 1) * (0..2).filter_map(trace_of).count()) as f64;
        for trace in (0..2).filter_map(trace_of) {
            for start in REACH - ERROR_RADIUS..=REACH + ERROR_RADIUS {
                self.errors
                    .iter_mut()
                    .zip(&trace.errors[start..])
                    .for_each(|(sum, error)| *sum += weight * error);
            }
        }
        (predictor_index, term_count)
    }

    #[inline(always)]
    fn code_trace<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        cell: [usize; 2],
        current: &mut Trace,
        words: &mut [u64],
    ) {
        let [_, ny, nt] = self.shape;
        let (predictor_index, term_count) = self.sum_neighbours(cell);
        let weights = &self.predictors[predictor_index].weights[term_count..];
        let beside = [0, 1].map(|n| neighbour(n, cell, ny));
        let nearest = beside[0].or(beside[1]).map(|trace| &self.traces[trace % self.traces.len()]);
        let first = (cell[0] * ny + cell[1]) * nt;
        let mut scale = ErrorScale::default();
        let mut streaks = [0; REPEAT_KINDS];
        let mut last_repeats = 0;
        for t in 0..nt {
            let mut prediction = self.predictions[t];
            for (weight, value) in weights.iter().zip(&current.values[REACH + t - weights.len()..]) {
                prediction += weight * value;
            }
            if t == 0 {
                prediction = nearest.map_or(0.0, |trace| trace.values[REACH]);
            }
            let expected = scale.expected(t, self.errors[t]);
            let at_time = |trace: Option<usize>| trace.map(|trace| words[trace * nt + t]);
            let candidates = [(t > 0).then(|| words[first + t - 1]), at_time(beside[0]), at_time(beside[1])];
            let is_noisy =
                expected >= power_of_two(self.residual_coder.finest_exponent(prediction) + NOISY_BITS);
            let context = usize::from(last_repeats) << REPEAT_KINDS
                | usize::from(nearest.map_or(0, |trace| trace.repeats[t]));
            let is_offered = |kind: usize| is_noisy || streaks[kind] >= MIN_STREAK;
            let repeated =
                code_repeat(coder, &mut self.flags[context], candidates, is_offered, words[first + t]);
            let word = match repeated {
                Some(word) => word,
                None => self.residual_coder.code(simd, coder, prediction, expected, words[first + t]),
            };
            words[first + t] = word;
            let value = self.resolution.value_for_prediction(word);
            current.values[if t == 0 { 0 } else { REACH + t }..=REACH + t].fill(value);
            // A repeat says nothing of how good predictions are.
            current.errors[REACH + t] =
                if repeated.is_some() { expected } else { (value - prediction).abs() };
            scale.learn(t, current.errors[REACH + t], self.errors[t]);
            last_repeats = 0;
            for kind in 0..REPEAT_KINDS {
                let is_same = candidates[kind] == Some(word);
                streaks[kind] = if is_same { streaks[kind] + 1 } else { 0 };
                last_repeats |= u8::from(is_same) << kind;
            }
            current.repeats[t] = last_repeats;
        }
    }
}

/// Codes whether `word` repeats one of the `candidates`, and returns it if so. Each distinct one is offered in turn.
/// The second set of `flags` is for a candidate that a later one equals.
#[inline(always)]
fn code_repeat(
    coder: &mut impl Coder,
    flags: &mut [[Counter; REPEAT_KINDS]; 2],
    candidates: [Option<u64>; REPEAT_KINDS],
    is_offered: impl Fn(usize) -> bool,
    word: u64,
) -> Option<u64> {
    let mut refused = [None; REPEAT_KINDS];
    for (kind, candidate) in candidates.into_iter().enumerate() {
        if candidate.is_none() || refused.contains(&candidate) || !is_offered(kind) {
            continue;
        }
        let is_shared = candidates[kind + 1..].contains(&candidate);
        if flags[usize::from(is_shared)][kind].code(coder, candidate == Some(word)) {
            return candidate;
        }
        refused[kind] = candidate;
    }
    None
}

/// Running means of prediction errors: a short and a long one of the current trace's, and a long one of its
/// neighbours'.
#[derive(Default)]
struct ErrorScale {
    recent: f64,
    own: f64,
    neighbours: f64,
}

impl ErrorScale {
    /// Returns the error to expect at sample `t`. Traces differ in gain, so the neighbours' error is scaled by the
    /// ratio of the long means, and then averaged with the recent error.
    #[inline(always)]
    fn expected(&self, t: usize, neighbour_error: f64) -> f64 {
        // After silence in the neighbours, as at a first break, the ratio is not trusted beyond this.
        const MAX_GAIN: f64 = 4.0;
        if t == 0 {
            neighbour_error
        } else if self.neighbours > 0.0 {
            0.5 * (self.recent + neighbour_error * (self.own / self.neighbours).min(MAX_GAIN))
        } else {
            self.recent.max(neighbour_error)
        }
    }

    #[inline(always)]
    fn learn(&mut self, t: usize, error: f64, neighbour_error: f64) {
        let short = 1.0 / (t + 1).min(SHORT_MEMORY) as f64;
        let long = 1.0 / (t + 1).min(LONG_MEMORY) as f64;
        self.recent += short * (error - self.recent);
        self.own += long * (error - self.own);
        self.neighbours += long * (neighbour_error - self.neighbours);
    }
}

/// Encodes a tile of `shape`, whose `words` have this `format`. They are stored verbatim if that is smaller.
pub(super) fn encode(shape: [usize; 3], format: SampleFormat, mut words: Vec<u64>) -> Vec<u8> {
    if words.iter().all(|&word| word == 0) {
        return Vec::new();
    }
    let is_invalid = |word: &&u64| **word << 33 != 0 && Dyadic::of(format, **word).is_none();
    let is_mislabelled = format == SampleFormat::Ibm
        && WORDS_PER_INVALID * words.iter().filter(is_invalid).count() > words.len();
    let resolution = Resolution::of(if is_mislabelled { SampleFormat::F32 } else { format }, &words);
    let mut writer = Writer(vec![resolution.format.code()]);
    writer.signed(resolution.lowest.into()).number(resolution.precision as usize);
    let predictors: Vec<LinearPredictor> = edge_classes(shape)
        .map(|edge_class| LinearPredictor::fit(edge_class, shape, &words, &resolution))
        .collect();
    predictors.iter().for_each(|predictor| predictor.write(&mut writer));
    let mut encoder = Encoder::new();
    TileCoder::new(shape, resolution, predictors).code(&mut encoder, &mut words);
    let mut bytes = writer.raw(&encoder.finish()).finish();
    if bytes.len() > format.size() * words.len() {
        bytes = vec![0; 1 + format.size() * words.len()];
        format.store(ByteOrder::Little, &words, &mut bytes[1..]);
    }
    bytes
}

/// Decodes the bytes that [`encode`] wrote.
pub(super) fn decode(shape: [usize; 3], format: SampleFormat, bytes: &[u8]) -> Result<Vec<u64>> {
    let len = shape.iter().product();
    let mut reader = Reader(bytes);
    let Ok(code) = reader.byte() else { return Ok(vec![0; len]) };
    if code == 0 {
        let words = format.words(ByteOrder::Little, reader.raw(format.size() * len)?).collect();
        return reader.finish().map(|()| words);
    }
    let coded_format = SampleFormat::from_code(code.into()).filter(|other| other.size() == format.size());
    let resolution = Resolution {
        format: coded_format.ok_or_else(|| damaged("a tile has no valid format"))?,
        lowest: (reader.signed(1 << 10)? as i32).clamp(*EXPONENTS.start(), *EXPONENTS.end()),
        precision: reader.number(1..=64)? as i32,
    };
    let predictors = edge_classes(shape)
        .map(|edge_class| LinearPredictor::read(&mut reader, edge_class))
        .collect::<Result<_>>()?;
    let mut decoder = Decoder::new(reader.0)?;
    let mut words = vec![0; len];
    TileCoder::new(shape, resolution, predictors).code(&mut decoder, &mut words);
    decoder.check().map(|()| words)
}
