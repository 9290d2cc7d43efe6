//! The quick model: each magnitude is one symbol, whose context comes from the rows before it.
//!
//! So a row's contexts and levels are found all at once, and coding them takes no branch.

use super::adaptive::{AdaptiveCdf, Counter, SYMBOLS};
use super::model::{MAX_LEVEL, Unquantised, largest, total};
use super::range::Coder;
use fearless_simd::{f32x16, prelude::*};

/// Numbers that are worked on at once. Rows are padded to this.
const LANES: usize = 16;
/// The classes of a mean magnitude: two an octave, from 2⁻⁶ up.
const FIRST_CLASS: u32 = (127 - 6) << 1;
/// From this class on, each octave drops one more low bit, and the last two classes repeat.
const CLASSES: u32 = 16;
const ROW_CLASSES: u32 = 24;
/// The symbol before has this many classes: 0, 1, and more.
const PASTS: usize = 3;
/// The weights of the two rows beside a magnitude, of those rows one place along, and of the blocks before.
const BESIDE: f32 = 0.2;
const ASLANT: f32 = 0.07;
const BEFORE: f32 = 0.32;
/// The share of each block in the running mean.
const RATE: f32 = 0.0625;
/// The bits that a 1 costs in the lowest class, and that it saves with each class above.
const ONE_BITS: [f32; 2] = [8.0, 0.65];
/// The same for a row's first level.
const ROW_BITS: [f32; 2] = [12.0, 0.6];

#[derive(Clone)]
pub(crate) struct QuickModel {
    rows: [Counter; ROW_CLASSES as usize],
    symbols: Vec<[AdaptiveCdf; PASTS]>,
    /// The magnitudes of the block at work, and their running mean. Rows and planes have room before them.
    magnitudes: Vec<f32>,
    usual: Vec<f32>,
    /// Of the row at work.
    means: Vec<f32>,
    /// Where the rows that are not all zero start in the block's room.
    flagged: Vec<u32>,
}

#[inline(always)]
fn class(mean: f32) -> u32 {
    ((mean + 1.0 / 64.0).to_bits() >> 22) - FIRST_CLASS
}

/// The distances between the padded rows of a block, and between its planes.
fn strides([_, ny, nt]: [usize; 3]) -> [usize; 2] {
    let line = (nt + 1).next_multiple_of(LANES);
    [line, line * (ny + 1)]
}

impl QuickModel {
    pub fn new(padded_shape: [usize; 3]) -> Self {
        let [line, plane] = strides(padded_shape);
        let padded = vec![0.0; plane * (padded_shape[0] + 1) + LANES];
        Self {
            rows: [Counter::NEW; ROW_CLASSES as usize],
            symbols: vec![[AdaptiveCdf::NEW; PASTS]; CLASSES as usize],
            magnitudes: padded.clone(),
            usual: padded,
            means: vec![0.0; line],
            flagged: Vec::new(),
        }
    }

    /// As [`BlockModel::code`](super::model::BlockModel::code).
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
        let [line, plane] = strides(padded_shape);
        let len = dims[2];
        levels.fill(0);
        self.flagged.clear();
        for x in 0..dims[0] {
            for y in 0..dims[1] {
                let row = (x * padded_shape[1] + y) * padded_shape[2];
                let at = (x + 1) * plane + (y + 1) * line;
                self.find_means(simd, at, [line, plane], len);
                let class = class(total(simd, &self.means[..len])).min(ROW_CLASSES - 1);
                let source =
                    source.map(|source| Unquantised { values: &source.values[row..][..len], ..source });
                let bits = (ROW_BITS[0] - ROW_BITS[1] * class as f32).max(ONE_BITS[0] / 2.0);
                let is_wanted = source.is_some_and(|Unquantised { values, gain, lambda }| {
                    2.0 * largest(simd, values) * gain - 1.0 >= lambda * bits
                });
                if self.rows[class as usize].code(coder, is_wanted) {
                    self.flagged.push(row as u32);
                    self.code_row(simd, coder, at, source, &mut levels[row..][..len]);
                }
            }
        }
        for (usual, magnitude) in self.usual.iter_mut().zip(&mut self.magnitudes) {
            let mean = *usual + RATE * (std::mem::take(magnitude) - *usual);
            // Subnormal numbers are slow, and some machines flush them.
            *usual = if mean < 1e-6 { 0.0 } else { mean };
        }
        &self.flagged
    }

    #[inline(always)]
    fn find_means<S: Simd>(&mut self, simd: S, at: usize, [line, plane]: [usize; 2], len: usize) {
        for (means, start) in
            self.means.as_chunks_mut::<LANES>().0.iter_mut().zip((at..at + len).step_by(LANES))
        {
            let load = |values: &[f32], start: usize| f32x16::from_slice(simd, &values[start..][..LANES]);
            let both =
                |start: usize| load(&self.magnitudes, start - line) + load(&self.magnitudes, start - plane);
            (both(start) * BESIDE
                + (both(start - 1) + both(start + 1)) * ASLANT
                + load(&self.usual, start) * BEFORE)
                .store_array(means);
        }
    }

    #[inline(always)]
    fn code_row<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        at: usize,
        source: Option<Unquantised<'_>>,
        levels: &mut [i32],
    ) {
        if let Some(Unquantised { values, gain, lambda }) = source {
            for ((level, value), &mean) in levels.iter_mut().zip(values).zip(&self.means) {
                let magnitude = value.abs() * gain;
                let bits = (ONE_BITS[0] - ONE_BITS[1] * class(mean) as f32).max(0.0);
                let rounded = (magnitude + 0.5 - lambda).clamp(1.0, MAX_LEVEL as f32) as i32;
                *level = if 2.0 * magnitude - 1.0 >= lambda * bits { rounded } else { 0 };
            }
        }
        let mut past = 0;
        for ((level, &mean), magnitude) in levels.iter_mut().zip(&self.means).zip(&mut self.magnitudes[at..])
        {
            let class = class(mean);
            let dropped = (class.saturating_sub(CLASSES - 2) / 2).min(29);
            let wanted = *level as u32 >> dropped;
            let shares = &mut self.symbols[(class - 2 * dropped).min(CLASSES - 1) as usize][past];
            let mut high = shares.code(simd, coder, (wanted as usize).min(SYMBOLS - 1)) as u32;
            past = (high as usize).min(PASTS - 1);
            if high as usize == SYMBOLS - 1 {
                high = high.saturating_add(coder.gamma(wanted.saturating_sub(high)));
            }
            let low = if dropped > 0 { coder.bits(dropped, *level as u64) } else { 0 };
            *level = (u64::from(high) << dropped | low).min(MAX_LEVEL as u64) as i32;
            *magnitude = *level as f32;
        }
        for (n, levels) in levels.chunks_mut(LANES).enumerate() {
            let values = source.map_or(&[][..], |source| &source.values[n * LANES..]);
            let mut count = 0;
            let mut signs = 0;
            for (z, &level) in levels.iter().enumerate() {
                signs |= u64::from((level != 0) & values.get(z).is_some_and(|value| *value < 0.0)) << count;
                count += u32::from(level != 0);
            }
            signs = coder.bits(count, signs);
            for level in levels {
                *level *= 1 - 2 * (signs & 1) as i32;
                signs >>= u32::from(*level != 0);
            }
        }
    }
}
