//! The full model, which quantises and codes a 3D block of numbers, each in the context of its coded neighbours.
//!
//! A row runs along time. `docs/format.md` gives the equations, and their constants are part of the format.

use super::adaptive::{INPUTS, Mixer, fast_log2};
use super::range::Coder;
use fearless_simd::{f32x4, f32x8, i32x8, prelude::*};

/// The largest magnitude that is coded.
pub(crate) const MAX_LEVEL: i32 = 1 << 30;
/// Magnitudes are coded in unary up to here, after dropping the low bits that context says are noise.
const UNARY_DIGITS: usize = 12;
/// A context tells apart this many bins of a mean magnitude's logarithm.
const BINS: usize = 16;
/// A block's levels are padded with this many zeros, so that every level has all its neighbours.
const PAD: usize = 2;

/// The bits that a 1 costs beyond its first digit: its sign, and its effect on its neighbours.
const NONZERO_BITS: f32 = 1.5;
/// The bits that the first nonzero level of a row costs beyond the row's flag.
const ROW_BITS: f32 = 5.0;
/// This is added to a mean magnitude, so that zero has a logarithm.
const LOG_FLOOR: f32 = 0.02;

/// Two estimates of each magnitude of a block, which are known before it is coded.
pub(crate) type MagnitudeHints<'a> = [&'a [f32]; 2];

/// The numbers that an encoder is to code, and how it quantises them.
///
/// It minimises `error² + lambda·bits`, with errors in steps. For a magnitude of `m` steps, a 1 in place of a 0 saves
/// `m² − (m − 1)² = 2m − 1` of squared error, so it is coded only if `2m − 1 ≥ lambda·bits`.
#[derive(Clone, Copy)]
pub(crate) struct Unquantised<'a> {
    pub values: &'a [f32],
    pub inverse_step: f32,
    /// The Lagrange multiplier: the squared error, in steps, that one bit is worth. At 0, numbers are simply rounded.
    pub lambda: f32,
}

/// The model that gives the probabilities.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ModelKind {
    /// The full model, starting from generic weights, as in version 1.
    Untrained,
    /// The full model, starting from weights that suit seismic data.
    Trained,
    /// The model of `quick.rs`.
    Quick,
}

/// The state that the mixers start with. The weights of the signs start at zero.
struct Prior {
    /// The weights of the row flags.
    rows: [f32; INPUTS],
    /// The weights of the first unary digit and of the later ones, without and then with dropped bits.
    digits: [[f32; INPUTS]; 4],
    /// These two set how far the first weights and corrections are trusted.
    hessian: f32,
    context_curvature: f32,
}

const UNTRAINED: Prior = Prior {
    rows: [0.0, 0.3, 0.3, 0.3, 0.3, 0.0, 0.0, 0.0],
    digits: [[0.0, 1.3, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]; 4],
    hessian: 30.0,
    context_curvature: 4.0,
};

/// These are roughly the weights that the mixers reach on stacks, raw shots and modelled data.
const TRAINED: Prior = Prior {
    rows: [0.1, 0.4, 0.15, 0.2, 0.15, 0.2, 0.3, 0.0],
    digits: [
        [-0.3, 1.45, 0.3, 0.05, 0.1, -0.1, 0.3, 0.0],
        [-0.9, 1.25, 0.15, 0.05, 0.05, -0.05, 0.3, -0.15],
        [-0.3, 1.1, 0.15, 0.0, 0.15, 0.0, 0.2, 0.0],
        [-0.5, 1.0, 0.05, 0.0, 0.1, 0.0, 0.05, 0.0],
    ],
    hessian: 30.0,
    context_curvature: 4.0,
};

/// Six signs, each of which is −1, 0 or 1, make 3⁶ patterns.
const SIGN_PATTERNS: usize = 729;
/// This many numbers are summed at once. Rows are padded to a multiple of it.
const LANES: usize = 8;

#[derive(Clone)]
struct Mixers {
    rows: Mixer,
    /// There is a mixer for each unary digit, without and then with dropped bits.
    digits: Vec<Mixer>,
    signs: Mixer,
}

#[derive(Clone)]
pub(crate) struct BlockModel {
    mixers: Mixers,
    /// The levels of the current block, padded with zeros.
    padded: Vec<f32>,
    /// For each row of `padded`, whether its flag was set. The other rows are all zero.
    is_row_coded: Vec<bool>,
    /// For each time of the current row, weighted sums of the magnitudes near it and further off in earlier rows.
    near: Vec<f32>,
    far: Vec<f32>,
    /// The start of each coded row, as an index into the block's padded shape.
    rows: Vec<u32>,
}

/// Returns the bins of the logarithms of mean magnitudes: 1.7 to an octave, from 2⁻⁶ up.
#[inline(always)]
fn bins<S: Simd>(logs: f32x8<S>) -> i32x8<S> {
    ((logs + 6.0) * 1.7).to_int::<i32x8<S>>().max(0).min(BINS as i32 - 1)
}

/// Returns the contexts of the bins `(a, b)` and `(c, d)`. The two have separate ranges.
#[inline(always)]
fn contexts([a, b, c, d]: [i32; 4]) -> [usize; 2] {
    [a as usize * BINS + b as usize, (BINS + c as usize) * BINS + d as usize]
}

impl Mixers {
    fn new(Prior { rows, digits, hessian, context_curvature }: Prior) -> Self {
        let digit = |n: usize| digits[2 * (n / UNARY_DIGITS) + (n % UNARY_DIGITS).min(1)];
        Self {
            rows: Mixer::new(rows, hessian, context_curvature, 2 * BINS * BINS),
            digits: (0..2 * UNARY_DIGITS)
                .map(|n| Mixer::new(digit(n), hessian, context_curvature, 2 * BINS * BINS))
                .collect(),
            signs: Mixer::new([0.0; INPUTS], hessian, context_curvature, 2 * SIGN_PATTERNS),
        }
    }

    /// Codes whether a row has a nonzero level. `sums` holds the row's totals of the four means that
    /// [`Mixers::magnitude`] takes. An encoder decides with `is_worth_coding`, which gets the log-odds.
    #[inline(always)]
    fn row<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        sums: [f32; 4],
        faces: f32,
        is_worth_coding: impl Fn(f32) -> bool,
    ) -> bool {
        let [a, b, c, d] = sums;
        let logs = fast_log2(f32x8::load_array(simd, [0.0, a, b, c, d, a + b + c + d, 0.0, 0.0]) + LOG_FLOOR);
        let bins = bins(logs);
        let inputs = f32x8::load_array(simd, [1.0, logs[1], logs[2], logs[3], logs[4], logs[5], faces, 0.0]);
        let prediction = self.rows.predict(inputs, contexts([bins[1], bins[3], bins[2], bins[4]]));
        self.rows.code(coder, &prediction, is_worth_coding(prediction.log_odds))
    }

    /// Codes a magnitude, given the `means` of its near and far neighbours and its two hints. `faces` counts its
    /// coordinates that are 0. An encoder gives the `unquantised` magnitude, in steps.
    #[inline(always)]
    fn magnitude<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        means: [f32; 4],
        faces: f32,
        unquantised: f32,
        lambda: f32,
    ) -> i32 {
        let mean = 0.4 * means[0] + 0.25 * means[1] + 0.25 * means[2] + 0.1 * means[3];
        // The bits below the expected magnitude are noise, and are coded raw: `dropped = ⌊log₂ mean⌋`.
        let dropped = (mean.to_bits() >> 23).saturating_sub(127).min(29);
        let scale = f32::from_bits((127 - dropped) << 23);
        let mut level = (unquantised + 0.5 - lambda).min(MAX_LEVEL as f32) as i32 as u32;
        let [a, b, c, d] = means;
        let logs =
            fast_log2(f32x8::load_array(simd, [mean, mean, a, b, c, d, mean, mean]) * scale + LOG_FLOOR);
        let bins = bins(logs);
        let contexts = contexts([bins[2], bins[4], bins[0], bins[5]]);
        // The lanes that are not differences of logarithms come to zero.
        let log_mean = logs[0];
        let nearest = if a * scale < 2.0 { a * scale } else { 2.0 };
        let inputs = logs - log_mean
            + f32x8::load_array(simd, [1.0, log_mean + 1.0, 0.0, 0.0, 0.0, 0.0, faces, nearest]);
        let mut high = 0;
        for digit in &mut self.digits[usize::from(dropped > 0) * UNARY_DIGITS..][..UNARY_DIGITS] {
            let prediction = digit.predict(inputs, contexts);
            // A 1 must save more squared error than its bits, and its sign's, are worth.
            if high == 0 && dropped == 0 && level <= 1 {
                level = u32::from(2.0 * unquantised - 1.0 >= lambda * (NONZERO_BITS - prediction.log_odds));
            }
            if !digit.code(coder, &prediction, level >> dropped > high) {
                break;
            }
            high += 1;
        }
        if high == UNARY_DIGITS as u32 {
            high = high.saturating_add(coder.gamma((level >> dropped).saturating_sub(high)));
        }
        let low = if dropped > 0 { coder.raw(dropped, level) } else { 0 };
        (u64::from(high) << dropped | u64::from(low)).min(MAX_LEVEL as u64) as i32
    }

    /// Codes the sign of the level that follows those `before`. The strides are those of x, y and t in that array. A
    /// localised event makes neighbouring coefficients oscillate, so their signs predict this one.
    #[inline(always)]
    fn sign<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        before: &[f32],
        [x, y, t]: [usize; 3],
        negative: bool,
    ) -> bool {
        let sign = |back: usize| {
            let level = before[before.len() - back];
            i32::from(level > 0.0) - i32::from(level < 0.0)
        };
        let ones = [sign(x), sign(y), sign(t)];
        let twos = [sign(2 * x), sign(2 * y), sign(2 * t)];
        let squares = [
            ones[0] * ones[1] * sign(x + y),
            ones[0] * ones[2] * sign(x + t),
            ones[1] * ones[2] * sign(y + t),
        ];
        let crosses = [
            ones[1] * sign(x - y) * ones[0],
            ones[2] * sign(x - t) * ones[0],
            ones[2] * sign(y - t) * ones[1],
        ];
        let pattern = |signs: [[i32; 3]; 2]| {
            signs.as_flattened().iter().fold(0, |sum, sign| 3 * sum + sign + 1) as usize
        };
        let inputs = [
            squares[0],
            squares[1],
            squares[2],
            twos[0],
            twos[1],
            twos[2],
            crosses[0] + crosses[1],
            crosses[2],
        ];
        let contexts = [pattern([ones, twos]), SIGN_PATTERNS + pattern([squares, crosses])];
        let prediction = self.signs.predict(i32x8::load_array(simd, inputs).to_float(), contexts);
        self.signs.code(coder, &prediction, negative)
    }
}

impl BlockModel {
    pub fn new(is_trained: bool) -> Self {
        let mixers = if is_trained { Mixers::new(TRAINED) } else { Mixers::new(UNTRAINED) };
        Self {
            mixers,
            padded: Vec::new(),
            is_row_coded: Vec::new(),
            near: Vec::new(),
            far: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Codes a block of `dims`, which lies in the corner of arrays of `padded_shape`, and fills `levels`. A decoder has
    /// no `source`. Returns the start of each row that was coded; the others are zero.
    #[inline(always)]
    pub fn code<S: Simd, C: Coder>(
        &mut self,
        simd: S,
        coder: &mut C,
        [dims, padded_shape]: [[usize; 3]; 2],
        hints: MagnitudeHints<'_>,
        source: Option<Unquantised<'_>>,
        levels: &mut [i32],
    ) -> &[u32] {
        // A decoder's branches fold away.
        let source = source.filter(|_| C::IS_ENCODER);
        let len = dims[2];
        let row_stride = len.next_multiple_of(LANES) + 2 * PAD;
        let rows_in_plane = dims[1] + 2 * PAD;
        let plane_stride = row_stride * rows_in_plane;
        levels.fill(0);
        self.start_block(rows_in_plane * (dims[0] + PAD), row_stride);
        for x in 0..dims[0] {
            for y in 0..dims[1] {
                let row = (x * padded_shape[1] + y) * padded_shape[2];
                let number = (x + PAD) * rows_in_plane + y + PAD;
                let at = number * row_stride + PAD;
                let hints = [&hints[0][row..][..len], &hints[1][row..][..len]];
                let numbers = source.map_or(&[][..], |source| &source.values[row..][..len]);
                let (inverse_step, lambda) =
                    source.map_or((0.0, 0.0), |source| (source.inverse_step, source.lambda));
                let [near, far] = self.sum_earlier_rows(simd, number, [row_stride, rows_in_plane], len);
                let sums = [near / 10.0, far / 16.0, total(simd, hints[0]), total(simd, hints[1])];
                let faces = f32::from(u8::from(x == 0) + u8::from(y == 0));
                let peak = peak_magnitude(simd, numbers) * inverse_step;
                let is_worth_coding = |log_odds: f32| {
                    source.is_some() && 2.0 * peak - 1.0 >= lambda * (ROW_BITS - log_odds.min(0.0))
                };
                if !self.mixers.row(simd, coder, sums, faces, is_worth_coding) {
                    continue;
                }
                self.is_row_coded[number] = true;
                self.rows.push(row as u32);
                let mut one_back = 0.0;
                let mut two_back = 0.0;
                for (t, level) in levels[row..][..len].iter_mut().enumerate() {
                    // The weights of the neighbours sum to 12 and to 18.
                    let near = (self.near[t] + 2.0 * one_back) / 12.0;
                    let far = (self.far[t] + 2.0 * two_back) / 18.0;
                    let means = [near, far, hints[0][t], hints[1][t]];
                    let value = numbers.get(t).map_or(0.0, |number| number * inverse_step);
                    let faces = faces + f32::from(u8::from(t == 0));
                    *level = self.mixers.magnitude(simd, coder, means, faces, value.abs(), lambda);
                    two_back = one_back;
                    one_back = *level as f32;
                    if *level != 0 {
                        let before = &self.padded[..at + t];
                        let strides = [plane_stride, row_stride, 1];
                        let negative = self.mixers.sign(simd, coder, before, strides, value < 0.0);
                        *level *= 1 - 2 * i32::from(negative);
                        self.padded[at + t] = *level as f32;
                    }
                }
            }
            if coder.has_failed() {
                break;
            }
        }
        &self.rows
    }

    /// Clears the state for a block that has `row_count` rows, padding included.
    #[inline(always)]
    fn start_block(&mut self, row_count: usize, row_stride: usize) {
        self.rows.clear();
        self.padded.clear();
        self.padded.resize(row_count * row_stride, 0.0);
        self.is_row_coded.clear();
        self.is_row_coded.resize(row_count, false);
        self.near.resize(row_stride - 2 * PAD, 0.0);
        self.far.resize(self.near.len(), 0.0);
    }

    /// Fills `near` and `far` for the padded row of this `number`, and returns their totals over its `len` times.
    #[inline(always)]
    fn sum_earlier_rows<S: Simd>(
        &mut self,
        simd: S,
        number: usize,
        [row_stride, rows_in_plane]: [usize; 2],
        len: usize,
    ) -> [f32; 2] {
        let distances = [1, rows_in_plane, rows_in_plane + 1, rows_in_plane - 1, 2, 2 * rows_in_plane];
        if !distances.iter().fold(false, |any, back| any | self.is_row_coded[number - back]) {
            self.near.fill(0.0);
            self.far.fill(0.0);
            return [0.0; 2];
        }
        let chunks = self.near.as_chunks_mut::<LANES>().0.iter_mut().zip(self.far.as_chunks_mut::<LANES>().0);
        for (chunk, (near, far)) in chunks.enumerate() {
            let row = |back: usize| {
                centres_and_sides(
                    simd,
                    &self.padded[(number - back) * row_stride + PAD - 1 + chunk * LANES..],
                )
            };
            let [above, behind, left, right] =
                [row(1), row(rows_in_plane), row(rows_in_plane + 1), row(rows_in_plane - 1)];
            let [two_above, two_behind] = [row(2), row(2 * rows_in_plane)];
            ((above.0 + behind.0) * 2.0 + (above.1 + behind.1) + (left.0 + right.0)).store_array(near);
            ((two_above.0 + two_behind.0) * 2.0 + (two_above.1 + two_behind.1) + (left.1 + right.1) * 2.0)
                .store_array(far);
        }
        [total(simd, &self.near[..len]), total(simd, &self.far[..len])]
    }
}

/// Returns the magnitudes of eight levels, from the second of `row` on, and for each the sum of the two beside it.
#[inline(always)]
fn centres_and_sides<S: Simd>(simd: S, row: &[f32]) -> (f32x8<S>, f32x8<S>) {
    let row = &row[..LANES + 2];
    let sides = f32x8::from_slice(simd, &row[..LANES]).abs() + f32x8::from_slice(simd, &row[2..]).abs();
    (f32x8::from_slice(simd, &row[1..=LANES]).abs(), sides)
}

/// Sums `values` in an order that the format fixes and that vectorises.
#[inline(always)]
pub(crate) fn total<S: Simd>(simd: S, values: &[f32]) -> f32 {
    let (quads, remainder) = values.as_chunks::<4>();
    let mut sums = f32x4::splat(simd, 0.0);
    for &quad in quads {
        sums += f32x4::load_array(simd, quad);
    }
    remainder.iter().fold((sums[0] + sums[2]) + (sums[1] + sums[3]), |sum, value| sum + value)
}

#[inline(always)]
pub(crate) fn peak_magnitude<S: Simd>(simd: S, values: &[f32]) -> f32 {
    let (quads, remainder) = values.as_chunks::<4>();
    let mut peaks = f32x4::splat(simd, 0.0);
    for &quad in quads {
        peaks = peaks.max(f32x4::load_array(simd, quad).abs());
    }
    remainder
        .iter()
        .fold(peaks[0].max(peaks[2]).max(peaks[1].max(peaks[3])), |peak, value| peak.max(value.abs()))
}

/// Moves a `mean` magnitude towards `value` by the fraction `rate`.
#[inline(always)]
pub(crate) fn running_mean(mean: f32, value: f32, rate: f32) -> f32 {
    let mean = mean + rate * (value - mean);
    // Subnormal numbers are slow, and some machines flush them.
    if mean < 1e-6 { 0.0 } else { mean }
}

/// Smooths a block by ¼, ½, ¼ along each axis, with its edges repeated.
#[inline(always)]
pub(crate) fn smooth(values: &mut Vec<f32>, dims: [usize; 3], scratch: &mut Vec<f32>) {
    scratch.resize(values.len(), 0.0);
    for (len, stride) in [(dims[0], dims[1] * dims[2]), (dims[1], dims[2]), (dims[2], 1)] {
        if len == 1 {
            continue;
        }
        // One long loop vectorises best. What it leaves at the edges is then replaced.
        let triples = values.iter().zip(&values[stride..]).zip(&values[2 * stride..]);
        for (to, ((a, b), c)) in scratch[stride..].iter_mut().zip(triples) {
            *to = 0.5 * b + 0.25 * (a + c);
        }
        for (from, to) in values.chunks_exact(len * stride).zip(scratch.chunks_exact_mut(len * stride)) {
            let end = from.len() - stride;
            if stride == 1 {
                to[0] = 0.75 * from[0] + 0.25 * from[1];
                to[end] = 0.75 * from[end] + 0.25 * from[end - 1];
                continue;
            }
            for (edge, inside) in [(0, stride), (end, end - stride)] {
                for ((to, outer), inner) in
                    to[edge..][..stride].iter_mut().zip(&from[edge..]).zip(&from[inside..])
                {
                    *to = 0.75 * outer + 0.25 * inner;
                }
            }
        }
        std::mem::swap(values, scratch);
    }
}
