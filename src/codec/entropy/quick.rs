//! The quick model: each magnitude is one symbol, whose context comes from the rows before it.
//!
//! So a row's contexts and levels are found all at once, and coding them takes no branch.

use super::adaptive::{AdaptiveCdf, Counter, SYMBOLS};
use super::model::{MAX_LEVEL, Unquantised, peak_magnitude, running_mean, total};
use super::range::Coder;
use fearless_simd::{f32x16, prelude::*};

/// This many numbers are worked on at once. Rows are padded to a multiple of it.
const LANES: usize = 16;
/// A mean magnitude's class is its `f32` exponent and top mantissa bit, less this: two classes an octave, from 2⁻⁶ up.
const FIRST_CLASS: u32 = (127 - 6) << 1;
/// From this class on, each octave drops one more low bit, and the last two classes repeat.
const CLASSES: u32 = 16;
const ROW_CLASSES: u32 = 24;
/// The previous symbol is a context too, as 0, 1 or more.
const PREVIOUS_CLASSES: usize = 3;
/// A magnitude is predicted from the two adjacent rows at its time, from those rows one sample earlier and later, and
/// from the earlier blocks, with these weights.
const ADJACENT_WEIGHT: f32 = 0.2;
const DIAGONAL_WEIGHT: f32 = 0.07;
const HISTORY_WEIGHT: f32 = 0.32;
/// The weight of each new block in the running mean.
const HISTORY_RATE: f32 = 0.0625;
/// The encoder expects a 1 to cost `ONE_BITS − ONE_BITS_SLOPE·class` bits.
const ONE_BITS: f32 = 8.0;
const ONE_BITS_SLOPE: f32 = 0.65;
/// It expects the first nonzero level of a row to cost `ROW_BITS − ROW_BITS_SLOPE·class` bits.
const ROW_BITS: f32 = 12.0;
const ROW_BITS_SLOPE: f32 = 0.6;

#[derive(Clone)]
pub(crate) struct QuickModel {
    rows: [Counter; ROW_CLASSES as usize],
    symbols: Vec<[AdaptiveCdf; PREVIOUS_CLASSES]>,
    /// The current block's magnitudes, and their running mean over blocks. Zeros pad the start of each axis.
    magnitudes: Vec<f32>,
    history: Vec<f32>,
    /// The predicted magnitudes of the current row.
    means: Vec<f32>,
    /// The start of each coded row, as an index into the block's padded shape.
    coded_rows: Vec<u32>,
}

#[inline(always)]
fn class(mean: f32) -> u32 {
    ((mean + 1.0 / 64.0).to_bits() >> 22) - FIRST_CLASS
}

/// Returns the distances between the padded rows of a block, and between its planes.
fn strides([_, ny, nt]: [usize; 3]) -> [usize; 2] {
    let row_stride = (nt + 1).next_multiple_of(LANES);
    [row_stride, row_stride * (ny + 1)]
}

impl QuickModel {
    pub fn new(padded_shape: [usize; 3]) -> Self {
        let [row_stride, plane_stride] = strides(padded_shape);
        let padded = vec![0.0; plane_stride * (padded_shape[0] + 1) + LANES];
        Self {
            rows: [Counter::NEW; ROW_CLASSES as usize],
            symbols: vec![[AdaptiveCdf::NEW; PREVIOUS_CLASSES]; CLASSES as usize],
            magnitudes: padded.clone(),
            history: padded,
            means: vec![0.0; row_stride],
            coded_rows: Vec::new(),
        }
    }

    /// Codes a block as [`BlockModel::code`](super::model::BlockModel::code) does, but without hints.
    #[inline(always)]
    pub fn code<S: Simd, C: Coder>(
        &mut self,
        simd: S,
        coder: &mut C,
        [dims, padded_shape]: [[usize; 3]; 2],
        source: Option<Unquantised<'_>>,
        levels: &mut [i32],
    ) -> &[u32] {
        let source = source.filter(|_| C::IS_ENCODER);
        let [row_stride, plane_stride] = strides(padded_shape);
        let len = dims[2];
        levels.fill(0);
        self.coded_rows.clear();
        for x in 0..dims[0] {
            for y in 0..dims[1] {
                let row = (x * padded_shape[1] + y) * padded_shape[2];
                let at = (x + 1) * plane_stride + (y + 1) * row_stride;
                self.find_means(simd, at, [row_stride, plane_stride], len);
                let class = class(total(simd, &self.means[..len])).min(ROW_CLASSES - 1);
                let source =
                    source.map(|source| Unquantised { values: &source.values[row..][..len], ..source });
                let bits = (ROW_BITS - ROW_BITS_SLOPE * class as f32).max(ONE_BITS / 2.0);
                let is_worth_coding = source.is_some_and(|Unquantised { values, inverse_step, lambda }| {
                    2.0 * peak_magnitude(simd, values) * inverse_step - 1.0 >= lambda * bits
                });
                if self.rows[class as usize].code(coder, is_worth_coding) {
                    self.coded_rows.push(row as u32);
                    self.code_row(simd, coder, at, source, &mut levels[row..][..len]);
                }
            }
        }
        for (history, magnitude) in self.history.iter_mut().zip(&mut self.magnitudes) {
            *history = running_mean(*history, std::mem::take(magnitude), HISTORY_RATE);
        }
        &self.coded_rows
    }

    /// Predicts the magnitudes of the row that starts at index `at`.
    #[inline(always)]
    fn find_means<S: Simd>(
        &mut self,
        simd: S,
        at: usize,
        [row_stride, plane_stride]: [usize; 2],
        len: usize,
    ) {
        for (means, start) in
            self.means.as_chunks_mut::<LANES>().0.iter_mut().zip((at..at + len).step_by(LANES))
        {
            let load = |values: &[f32], start: usize| f32x16::from_slice(simd, &values[start..][..LANES]);
            let adjacent = |start: usize| {
                load(&self.magnitudes, start - row_stride) + load(&self.magnitudes, start - plane_stride)
            };
            (adjacent(start) * ADJACENT_WEIGHT
                + (adjacent(start - 1) + adjacent(start + 1)) * DIAGONAL_WEIGHT
                + load(&self.history, start) * HISTORY_WEIGHT)
                .store_array(means);
        }
    }

    /// Quantises a row if there is a `source`, and codes its magnitudes and then its signs.
    #[inline(always)]
    fn code_row<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        at: usize,
        source: Option<Unquantised<'_>>,
        levels: &mut [i32],
    ) {
        if let Some(Unquantised { values, inverse_step, lambda }) = source {
            for ((level, value), &mean) in levels.iter_mut().zip(values).zip(&self.means) {
                let magnitude = value.abs() * inverse_step;
                let bits = (ONE_BITS - ONE_BITS_SLOPE * class(mean) as f32).max(0.0);
                let rounded = (magnitude + 0.5 - lambda).clamp(1.0, MAX_LEVEL as f32) as i32;
                *level = if 2.0 * magnitude - 1.0 >= lambda * bits { rounded } else { 0 };
            }
        }
        let mut previous = 0;
        for ((level, &mean), magnitude) in levels.iter_mut().zip(&self.means).zip(&mut self.magnitudes[at..])
        {
            let class = class(mean);
            let dropped = (class.saturating_sub(CLASSES - 2) / 2).min(29);
            let high_bits = *level as u32 >> dropped;
            let cdf = &mut self.symbols[(class - 2 * dropped).min(CLASSES - 1) as usize][previous];
            let mut high = cdf.code(simd, coder, (high_bits as usize).min(SYMBOLS - 1)) as u32;
            previous = (high as usize).min(PREVIOUS_CLASSES - 1);
            if high as usize == SYMBOLS - 1 {
                high = high.saturating_add(coder.gamma(high_bits.saturating_sub(high)));
            }
            let low = if dropped > 0 { coder.bits(dropped, *level as u64) } else { 0 };
            *level = (u64::from(high) << dropped | low).min(MAX_LEVEL as u64) as i32;
            *magnitude = *level as f32;
        }
        code_signs(coder, source, levels);
    }
}

/// Codes the signs of the nonzero `levels` of a row as raw bits, and applies them.
#[inline(always)]
fn code_signs(coder: &mut impl Coder, source: Option<Unquantised<'_>>, levels: &mut [i32]) {
    for (n, levels) in levels.chunks_mut(LANES).enumerate() {
        let values = source.map_or(&[][..], |source| &source.values[n * LANES..]);
        let mut count = 0;
        let mut signs = 0;
        for (t, &level) in levels.iter().enumerate() {
            signs |= u64::from((level != 0) & values.get(t).is_some_and(|value| *value < 0.0)) << count;
            count += u32::from(level != 0);
        }
        signs = coder.bits(count, signs);
        for level in levels {
            *level *= 1 - 2 * (signs & 1) as i32;
            signs >>= u32::from(*level != 0);
        }
    }
}
