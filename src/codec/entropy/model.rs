//! Quantises and codes a 3D block of numbers, each in the context of its coded neighbours.
//! Every layer of a segment goes through it.

use super::adaptive::{INPUTS, Mixer, logs};
use super::range::Coder;
use fearless_simd::{f32x4, f32x8, i32x8, prelude::*};

/// The largest magnitude that is coded.
pub(crate) const MAX_LEVEL: i32 = 1 << 30;
/// Magnitudes are coded in unary up to here, after dropping the low bits that context says are noise.
const UNARY: usize = 12;
/// Levels of a logarithm in a context.
const LEVELS: usize = 16;
/// Cells of padding around a block's levels.
const PAD: usize = 2;

/// What a 1 costs beyond its own flag, in bits: its sign, and its effect on its neighbours.
const FIRST_BITS: f32 = 1.5;
/// The same for the first level in a row.
const ROW_BITS: f32 = 5.0;

/// What is known of a block before it is coded: two guesses at each magnitude.
pub(crate) type MagnitudeHints<'a> = [&'a [f32]; 2];

/// How an encoder turns numbers, in units of the step, into levels.
#[derive(Clone, Copy)]
pub(crate) struct Unquantised<'a> {
    pub values: &'a [f32],
    /// One over the step.
    pub gain: f32,
    /// The squared error, in steps, that is worth one bit. At 0, numbers are simply rounded.
    pub lambda: f32,
}

/// Which model gives the chances.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ModelKind {
    /// Logistic regression that starts from little, as in version 1.
    Untrained,
    /// The same, starting from weights that suit seismic data.
    Trained,
    /// That of `quick.rs`.
    Quick,
}

/// What a model starts with.
struct Prior {
    /// The weights of the row flags and of the unary digits: the first and the later ones, without and then
    /// with dropped bits. Those of the signs are zero.
    rows: [f32; INPUTS],
    digits: [[f32; INPUTS]; 4],
    /// How far the weights and the corrections are trusted.
    pressure: f32,
    seen: f32,
}

const UNTRAINED: Prior = Prior {
    rows: [0.0, 0.3, 0.3, 0.3, 0.3, 0.0, 0.0, 0.0],
    digits: [[0.0, 1.3, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]; 4],
    pressure: 30.0,
    seen: 4.0,
};

/// About where the weights end on stacks, raw shots and modelled data.
const TRAINED: Prior = Prior {
    rows: [0.1, 0.4, 0.15, 0.2, 0.15, 0.2, 0.3, 0.0],
    digits: [
        [-0.3, 1.45, 0.3, 0.05, 0.1, -0.1, 0.3, 0.0],
        [-0.9, 1.25, 0.15, 0.05, 0.05, -0.05, 0.3, -0.15],
        [-0.3, 1.1, 0.15, 0.0, 0.15, 0.0, 0.2, 0.0],
        [-0.5, 1.0, 0.05, 0.0, 0.1, 0.0, 0.05, 0.0],
    ],
    pressure: 30.0,
    seen: 4.0,
};

/// The patterns of six signs, each of which is −1, 0 or 1.
const PATTERNS: usize = 729;
/// Numbers that are summed at once. Rows are padded to this.
const LANES: usize = 8;

#[derive(Clone)]
struct Mixers {
    rows: Mixer,
    /// For each unary digit, without and with dropped bits.
    digits: Vec<Mixer>,
    signs: Mixer,
}

#[derive(Clone)]
pub(crate) struct BlockModel {
    mixers: Mixers,
    /// The levels of the block at work.
    padded: Vec<f32>,
    /// For each row of `padded`, whether it has been flagged.
    flagged: Vec<bool>,
    /// For each point of the row at work, the magnitudes around it in the rows before.
    near: Vec<f32>,
    far: Vec<f32>,
    /// Where the flagged rows start in the block's room.
    rows: Vec<u32>,
}

/// The bins of logarithms of mean magnitudes.
#[inline(always)]
fn bins<S: Simd>(logs: f32x8<S>) -> i32x8<S> {
    ((logs + 6.0) * 1.7).to_int::<i32x8<S>>().max(0).min(LEVELS as i32 - 1)
}

/// The two contexts that pairs of `bins` make.
#[inline(always)]
fn contexts([a, b, c, d]: [i32; 4]) -> [usize; 2] {
    [a as usize * LEVELS + b as usize, (LEVELS + c as usize) * LEVELS + d as usize]
}

impl Mixers {
    fn new(Prior { rows, digits, pressure, seen }: Prior) -> Self {
        let digit = |n: usize| digits[2 * (n / UNARY) + (n % UNARY).min(1)];
        Self {
            rows: Mixer::new(rows, pressure, seen, 2 * LEVELS * LEVELS),
            digits: (0..2 * UNARY)
                .map(|n| Mixer::new(digit(n), pressure, seen, 2 * LEVELS * LEVELS))
                .collect(),
            signs: Mixer::new([0.0; INPUTS], pressure, seen, 2 * PATTERNS),
        }
    }

    /// Codes whether a row has any level that is not zero. `sums` are of its contexts' means, and
    /// `is_wanted` answers from the odds of that.
    #[inline(always)]
    fn row<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        [a, b, c, d]: [f32; 4],
        edge: f32,
        is_wanted: impl Fn(f32) -> bool,
    ) -> bool {
        let logs = logs(f32x8::load_array(simd, [0.0, a, b, c, d, a + b + c + d, 0.0, 0.0]) + 0.02);
        let bins = bins(logs);
        let inputs = f32x8::load_array(simd, [1.0, logs[1], logs[2], logs[3], logs[4], logs[5], edge, 0.0]);
        let prediction = self.rows.predict(inputs, contexts([bins[1], bins[3], bins[2], bins[4]]));
        self.rows.code(coder, &prediction, is_wanted(prediction.odds))
    }

    /// Codes a magnitude, from the `means` of its near and far neighbours and of its hints. It lies on `edge`
    /// of the block's first faces. An encoder has `wanted` steps, and a `lambda`.
    #[inline(always)]
    fn magnitude<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        means: [f32; 4],
        edge: f32,
        wanted: f32,
        lambda: f32,
    ) -> i32 {
        let mean = 0.4 * means[0] + 0.25 * means[1] + 0.25 * means[2] + 0.1 * means[3];
        let dropped = (mean.to_bits() >> 23).saturating_sub(127).min(29);
        let scale = f32::from_bits((127 - dropped) << 23);
        let mut level = (wanted + 0.5 - lambda).min(MAX_LEVEL as f32) as i32 as u32;
        let [a, b, c, d] = means;
        let logs = logs(f32x8::load_array(simd, [mean, mean, a, b, c, d, mean, mean]) * scale + 0.02);
        let bins = bins(logs);
        let contexts = contexts([bins[2], bins[4], bins[0], bins[5]]);
        // The lanes that are not differences of logarithms come to zero.
        let all = logs[0];
        let nearest = if a * scale < 2.0 { a * scale } else { 2.0 };
        let inputs =
            logs - all + f32x8::load_array(simd, [1.0, all + 1.0, 0.0, 0.0, 0.0, 0.0, edge, nearest]);
        let mut high = 0;
        for digit in &mut self.digits[usize::from(dropped > 0) * UNARY..][..UNARY] {
            let prediction = digit.predict(inputs, contexts);
            // A 1 must save more squared error than its bits, and its sign's, are worth.
            if high == 0 && dropped == 0 && level <= 1 {
                level = u32::from(2.0 * wanted - 1.0 >= lambda * (FIRST_BITS - prediction.odds));
            }
            if !digit.code(coder, &prediction, level >> dropped > high) {
                break;
            }
            high += 1;
        }
        if high == UNARY as u32 {
            high = high.saturating_add(coder.gamma((level >> dropped).saturating_sub(high)));
        }
        let low = if dropped > 0 { coder.raw(dropped, level) } else { 0 };
        (u64::from(high) << dropped | u64::from(low)).min(MAX_LEVEL as u64) as i32
    }

    /// Codes the sign of the level that follows those `before`, which have these strides.
    /// A localised event makes neighbouring coefficients oscillate, so their signs say something.
    #[inline(always)]
    fn sign<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        before: &[f32],
        [x, y, z]: [usize; 3],
        negative: bool,
    ) -> bool {
        let sign = |back: usize| {
            let level = before[before.len() - back];
            i32::from(level > 0.0) - i32::from(level < 0.0)
        };
        let ones = [sign(x), sign(y), sign(z)];
        let twos = [sign(2 * x), sign(2 * y), sign(2 * z)];
        let squares = [
            ones[0] * ones[1] * sign(x + y),
            ones[0] * ones[2] * sign(x + z),
            ones[1] * ones[2] * sign(y + z),
        ];
        let across = [
            ones[1] * sign(x - y) * ones[0],
            ones[2] * sign(x - z) * ones[0],
            ones[2] * sign(y - z) * ones[1],
        ];
        let pattern = |signs: [[i32; 3]; 2]| {
            signs.as_flattened().iter().fold(0, |sum, sign| 3 * sum + sign + 1) as usize
        };
        let inputs =
            [squares[0], squares[1], squares[2], twos[0], twos[1], twos[2], across[0] + across[1], across[2]];
        let contexts = [pattern([ones, twos]), PATTERNS + pattern([squares, across])];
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
            flagged: Vec::new(),
            near: Vec::new(),
            far: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Codes a block of `dims`, in the corner of arrays of shape `padded_shape`, and leaves its `levels`.
    /// A decoder has no `source`. Returns where the rows start that are not all zero.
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
        let line = len.next_multiple_of(LANES) + 2 * PAD;
        let lines = dims[1] + 2 * PAD;
        let plane = line * lines;
        levels.fill(0);
        self.rows.clear();
        self.padded.clear();
        self.padded.resize(plane * (dims[0] + PAD), 0.0);
        self.flagged.clear();
        self.flagged.resize(lines * (dims[0] + PAD), false);
        self.near.resize(len.next_multiple_of(LANES), 0.0);
        self.far.resize(self.near.len(), 0.0);
        for x in 0..dims[0] {
            for y in 0..dims[1] {
                let row = (x * padded_shape[1] + y) * padded_shape[2];
                let number = (x + PAD) * lines + y + PAD;
                let at = number * line + PAD;
                let hints = [&hints[0][row..][..len], &hints[1][row..][..len]];
                let numbers = source.map_or(&[][..], |source| &source.values[row..][..len]);
                let (gain, lambda) = source.map_or((0.0, 0.0), |source| (source.gain, source.lambda));
                let [near, far] = self.sum_earlier_rows(simd, number, [line, lines], len);
                let sums = [near / 10.0, far / 16.0, total(simd, hints[0]), total(simd, hints[1])];
                let edge = f32::from(u8::from(x == 0) + u8::from(y == 0));
                let peak = largest(simd, numbers) * gain;
                let is_wanted =
                    |odds: f32| source.is_some() && 2.0 * peak - 1.0 >= lambda * (ROW_BITS - odds.min(0.0));
                if !self.mixers.row(simd, coder, sums, edge, is_wanted) {
                    continue;
                }
                self.flagged[number] = true;
                self.rows.push(row as u32);
                let mut last = 0.0;
                let mut before = 0.0;
                for (z, level) in levels[row..][..len].iter_mut().enumerate() {
                    let means = [
                        (self.near[z] + 2.0 * last) / 12.0,
                        (self.far[z] + 2.0 * before) / 18.0,
                        hints[0][z],
                        hints[1][z],
                    ];
                    let wanted = numbers.get(z).map_or(0.0, |number| number * gain);
                    let edge = edge + f32::from(u8::from(z == 0));
                    *level = self.mixers.magnitude(simd, coder, means, edge, wanted.abs(), lambda);
                    before = last;
                    last = *level as f32;
                    if *level != 0 {
                        let negative = self.mixers.sign(
                            simd,
                            coder,
                            &self.padded[..at + z],
                            [plane, line, 1],
                            wanted < 0.0,
                        );
                        *level *= 1 - 2 * i32::from(negative);
                        self.padded[at + z] = *level as f32;
                    }
                }
            }
            if coder.has_failed() {
                break;
            }
        }
        &self.rows
    }

    /// Finds what is near and far for the padded row of this `number`, and returns their sums over its `len` points.
    #[inline(always)]
    fn sum_earlier_rows<S: Simd>(
        &mut self,
        simd: S,
        number: usize,
        [line, lines]: [usize; 2],
        len: usize,
    ) -> [f32; 2] {
        let backs = [1, lines, lines + 1, lines - 1, 2, 2 * lines];
        if !backs.iter().fold(false, |any, back| any | self.flagged[number - back]) {
            self.near.fill(0.0);
            self.far.fill(0.0);
            return [0.0; 2];
        }
        let pieces = self.near.as_chunks_mut::<LANES>().0.iter_mut().zip(self.far.as_chunks_mut::<LANES>().0);
        for (piece, (near, far)) in pieces.enumerate() {
            let row = |back: usize| {
                centres_and_sides(simd, &self.padded[(number - back) * line + PAD - 1 + piece * LANES..])
            };
            let [above, behind, left, right] = [row(1), row(lines), row(lines + 1), row(lines - 1)];
            let [two_above, two_behind] = [row(2), row(2 * lines)];
            ((above.0 + behind.0) * 2.0 + (above.1 + behind.1) + (left.0 + right.0)).store_array(near);
            ((two_above.0 + two_behind.0) * 2.0 + (two_above.1 + two_behind.1) + (left.1 + right.1) * 2.0)
                .store_array(far);
        }
        [total(simd, &self.near[..len]), total(simd, &self.far[..len])]
    }
}

/// The magnitudes of eight levels, from the second of `row` on, and the sums of those on both sides of each.
#[inline(always)]
fn centres_and_sides<S: Simd>(simd: S, row: &[f32]) -> (f32x8<S>, f32x8<S>) {
    let row = &row[..LANES + 2];
    let sides = f32x8::from_slice(simd, &row[..LANES]).abs() + f32x8::from_slice(simd, &row[2..]).abs();
    (f32x8::from_slice(simd, &row[1..=LANES]).abs(), sides)
}

/// A sum in a fixed order that still vectorises.
#[inline(always)]
pub(crate) fn total<S: Simd>(simd: S, values: &[f32]) -> f32 {
    let (quads, rest) = values.as_chunks::<4>();
    let mut sums = f32x4::splat(simd, 0.0);
    for &quad in quads {
        sums += f32x4::load_array(simd, quad);
    }
    rest.iter().fold((sums[0] + sums[2]) + (sums[1] + sums[3]), |sum, value| sum + value)
}

/// The largest magnitude.
#[inline(always)]
pub(crate) fn largest<S: Simd>(simd: S, values: &[f32]) -> f32 {
    let (quads, rest) = values.as_chunks::<4>();
    let mut peaks = f32x4::splat(simd, 0.0);
    for &quad in quads {
        peaks = peaks.max(f32x4::load_array(simd, quad).abs());
    }
    rest.iter().fold(peaks[0].max(peaks[2]).max(peaks[1].max(peaks[3])), |peak, value| peak.max(value.abs()))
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
                for ((to, own), other) in
                    to[edge..][..stride].iter_mut().zip(&from[edge..]).zip(&from[inside..])
                {
                    *to = 0.75 * own + 0.25 * other;
                }
            }
        }
        std::mem::swap(values, scratch);
    }
}
