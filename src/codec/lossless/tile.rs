//! The words of one tile, coded trace after trace.

use super::numbers::{Dyadic, EXPONENTS, Resolution, power_of_two};
use super::predictor::{LinearPredictor, PLACES, REACH, neighbour};
use super::residual::ResidualCoder;
use crate::codec::bytes::{Reader, Writer, damaged};
use crate::codec::entropy::adaptive::Counter;
use crate::codec::entropy::range::{Coder, Decoder, Encoder};
use crate::{ByteOrder, Result, SampleFormat};
use fearless_simd::{Level, Simd, dispatch};

/// A word may repeat the one before it, or that at its time in one of the first two neighbours.
const REPEATS: usize = 3;
/// Repeats have flags where they cannot be chance: where the errors span this many steps between
/// numbers, as a power of two, or after this many in a row.
const ROUGH: i32 = 6;
const STREAK: u32 = 4;
/// The samples that the recent error remembers, and those over which a trace is compared with its neighbours.
const MEMORIES: [usize; 2] = [8, 32];
/// The neighbours' errors are averaged over this many samples each way.
const AROUND: usize = 2;
/// If one word in this many is no plain IBM float, they are taken for IEEE floats. Either way they come back the same.
const ODD_WORDS: usize = 50;

/// What is remembered of a trace. Its values and errors are padded with their first and their last.
#[derive(Clone, Default)]
struct Trace {
    values: Vec<f64>,
    errors: Vec<f64>,
    /// For each sample, a bit for each word that it repeats.
    repeats: Vec<u8>,
}

fn pad(padded: &mut [f64]) {
    let end = padded.len() - REACH;
    let [first, last] = [padded[REACH], padded[end - 1]];
    padded[..REACH].fill(first);
    padded[end..].fill(last);
}

/// The places that have a predictor in a tile of `shape`, in C order.
fn places([nx, ny, _]: [usize; 3]) -> impl Iterator<Item = [usize; 2]> {
    (0..nx.min(PLACES)).flat_map(move |x| (0..ny.min(PLACES)).map(move |y| [x, y]))
}

struct TileCoder {
    shape: [usize; 3],
    resolution: Resolution,
    predictors: Vec<LinearPredictor>,
    residual_coder: ResidualCoder,
    /// For each kind of repeat, by the repeats just before it and beside it.
    flags: Vec<[Counter; REPEATS]>,
    /// The latest traces, each at its number modulo their count.
    traces: Vec<Trace>,
    /// For each sample of the trace at work: the neighbours' part of its prediction, and their mean error.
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
        let kept = if nx == 1 { PLACES } else { (PLACES - 1) * ny + 1 }.min(nx * ny);
        Self {
            shape,
            resolution,
            predictors,
            residual_coder: ResidualCoder::new(resolution),
            flags: vec![[Counter::NEW; REPEATS]; 1 << (2 * REPEATS + 1)],
            traces: vec![Trace { values: padded.clone(), errors: padded, repeats: vec![0; nt] }; kept],
            predictions: vec![0.0; nt],
            errors: vec![0.0; nt],
        }
    }

    /// A decoder fills `words`.
    fn code(&mut self, coder: &mut impl Coder, words: &mut [u64]) {
        let [nx, ny, _] = self.shape;
        for number in 0..nx * ny {
            let slot = number % self.traces.len();
            let mut own = std::mem::take(&mut self.traces[slot]);
            dispatch!(Level::new(), simd => self.code_trace(simd, coder, [number / ny, number % ny], &mut own, words));
            pad(&mut own.values);
            pad(&mut own.errors);
            self.traces[slot] = own;
            if coder.has_failed() {
                return;
            }
        }
    }

    /// Sums up what the neighbours of `cell` say. Returns the number of its predictor, and that of their terms in it.
    #[inline(always)]
    fn ask_neighbours(&mut self, cell @ [x, y]: [usize; 2]) -> (usize, usize) {
        let ny = self.shape[1];
        let number = x.min(PLACES - 1) * ny.min(PLACES) + y.min(PLACES - 1);
        let predictor = &self.predictors[number];
        let trace_of = |n: usize| neighbour(n, cell, ny).map(|trace| &self.traces[trace % self.traces.len()]);
        self.predictions.fill(0.0);
        let mut count = 0;
        for (&(n, lag), weight) in predictor.terms.iter().zip(&predictor.weights) {
            let Some(trace) = n.and_then(trace_of) else { break };
            for (sum, value) in
                self.predictions.iter_mut().zip(&trace.values[REACH.wrapping_add_signed(lag)..])
            {
                *sum += weight * value;
            }
            count += 1;
        }
        self.errors.fill(0.0);
        let share = 1.0 / ((2 * AROUND + 1) * (0..2).filter_map(trace_of).count()) as f64;
        for trace in (0..2).filter_map(trace_of) {
            for start in REACH - AROUND..=REACH + AROUND {
                self.errors
                    .iter_mut()
                    .zip(&trace.errors[start..])
                    .for_each(|(sum, error)| *sum += share * error);
            }
        }
        (number, count)
    }

    #[inline(always)]
    fn code_trace<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        cell: [usize; 2],
        own: &mut Trace,
        words: &mut [u64],
    ) {
        let [_, ny, nt] = self.shape;
        let (number, count) = self.ask_neighbours(cell);
        let weights = &self.predictors[number].weights[count..];
        let beside = [0, 1].map(|n| neighbour(n, cell, ny));
        let nearest = beside[0].or(beside[1]).map(|trace| &self.traces[trace % self.traces.len()]);
        let first = (cell[0] * ny + cell[1]) * nt;
        let mut spread = ErrorScale::default();
        let mut streaks = [0; REPEATS];
        let mut last = 0;
        for t in 0..nt {
            let mut prediction = self.predictions[t];
            for (weight, value) in weights.iter().zip(&own.values[REACH + t - weights.len()..]) {
                prediction += weight * value;
            }
            if t == 0 {
                prediction = nearest.map_or(0.0, |trace| trace.values[REACH]);
            }
            let expected = spread.expected(t, self.errors[t]);
            let at_time = |trace: Option<usize>| trace.map(|trace| words[trace * nt + t]);
            let candidates = [(t > 0).then(|| words[first + t - 1]), at_time(beside[0]), at_time(beside[1])];
            let is_rough = expected >= power_of_two(self.residual_coder.finest(prediction) + ROUGH);
            let context =
                usize::from(last) << REPEATS | usize::from(nearest.map_or(0, |trace| trace.repeats[t]));
            let mut refused = [None; REPEATS];
            let mut repeated = None;
            for (kind, candidate) in candidates.into_iter().enumerate() {
                if candidate.is_none() || refused.contains(&candidate) || !is_rough && streaks[kind] < STREAK
                {
                    continue;
                }
                let is_shared = candidates[kind + 1..].contains(&candidate);
                if self.flags[2 * context + usize::from(is_shared)][kind]
                    .code(coder, candidate == Some(words[first + t]))
                {
                    repeated = candidate;
                    break;
                }
                refused[kind] = candidate;
            }
            let word = match repeated {
                Some(word) => word,
                None => self.residual_coder.code(simd, coder, prediction, expected, words[first + t]),
            };
            words[first + t] = word;
            let value = self.resolution.history(word);
            own.values[if t == 0 { 0 } else { REACH + t }..=REACH + t].fill(value);
            // A repeat says nothing of how good predictions are.
            own.errors[REACH + t] = if repeated.is_some() { expected } else { (value - prediction).abs() };
            spread.learn(t, own.errors[REACH + t], self.errors[t]);
            last = 0;
            for kind in 0..REPEATS {
                let is_same = candidates[kind] == Some(word);
                streaks[kind] = if is_same { streaks[kind] + 1 } else { 0 };
                last |= u8::from(is_same) << kind;
            }
            own.repeats[t] = last;
        }
    }
}

/// Running means of a trace's errors, over a short time and a long one, and of its neighbours' over the long one.
#[derive(Default)]
struct ErrorScale {
    recent: f64,
    own: f64,
    theirs: f64,
}

impl ErrorScale {
    /// The error to expect at sample `t`, where the neighbours' is `around`. Traces differ in gain, so that is scaled.
    #[inline(always)]
    fn expected(&self, t: usize, around: f64) -> f64 {
        // A neighbour's first break after silence is not believed beyond this.
        const MOST_RISE: f64 = 4.0;
        if t == 0 {
            around
        } else if self.theirs > 0.0 {
            0.5 * (self.recent + around * (self.own / self.theirs).min(MOST_RISE))
        } else {
            self.recent.max(around)
        }
    }

    #[inline(always)]
    fn learn(&mut self, t: usize, error: f64, around: f64) {
        let short = 1.0 / (t + 1).min(MEMORIES[0]) as f64;
        let long = 1.0 / (t + 1).min(MEMORIES[1]) as f64;
        self.recent += short * (error - self.recent);
        self.own += long * (error - self.own);
        self.theirs += long * (around - self.theirs);
    }
}

/// The bytes of a tile of `shape`, whose `words` have this `format`.
pub(super) fn encode(shape: [usize; 3], format: SampleFormat, mut words: Vec<u64>) -> Vec<u8> {
    if words.iter().all(|&word| word == 0) {
        return Vec::new();
    }
    let is_odd = |word: &&u64| **word << 33 != 0 && Dyadic::of(format, **word).is_none();
    let is_mislabelled =
        format == SampleFormat::Ibm && ODD_WORDS * words.iter().filter(is_odd).count() > words.len();
    let resolution = Resolution::of(if is_mislabelled { SampleFormat::F32 } else { format }, &words);
    let mut writer = Writer(vec![resolution.format.code()]);
    writer.signed(resolution.lowest.into()).number(resolution.precision as usize);
    let predictors: Vec<LinearPredictor> =
        places(shape).map(|place| LinearPredictor::fit(place, shape, &words, &resolution)).collect();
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

/// The reverse of [`encode`].
pub(super) fn decode(shape: [usize; 3], format: SampleFormat, bytes: &[u8]) -> Result<Vec<u64>> {
    let len = shape.iter().product();
    let mut reader = Reader(bytes);
    let Ok(code) = reader.byte() else { return Ok(vec![0; len]) };
    if code == 0 {
        let words = format.words(ByteOrder::Little, reader.raw(format.size() * len)?).collect();
        return reader.finish().map(|()| words);
    }
    let taken_for = SampleFormat::from_code(code.into()).filter(|other| other.size() == format.size());
    let resolution = Resolution {
        format: taken_for.ok_or_else(|| damaged("a tile has no valid format"))?,
        lowest: (reader.signed(1 << 10)? as i32).clamp(*EXPONENTS.start(), *EXPONENTS.end()),
        precision: reader.number(1..=64)? as i32,
    };
    let predictors =
        places(shape).map(|place| LinearPredictor::read(&mut reader, place)).collect::<Result<_>>()?;
    let mut decoder = Decoder::new(reader.0)?;
    let mut words = vec![0; len];
    TileCoder::new(shape, resolution, predictors).code(&mut decoder, &mut words);
    decoder.check().map(|()| words)
}
