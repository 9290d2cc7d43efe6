//! Codes one word, given its prediction and the spread of the errors around it.

use super::numbers::{Dyadic, EXPONENTS, Resolution, exponent_of, power_of_two};
use crate::codec::entropy::adaptive::{AdaptiveCdf, Counter, SYMBOLS};
use crate::codec::entropy::range::Coder;
use fearless_simd::Simd;

/// The classes of the spread, in bins: four an octave, from 2⁻⁵ up to 2.
const FIRST_CLASS: u64 = (1023 - 5) << 2;
const CLASSES: usize = 25;
/// A prediction has this many bits, so no bin is finer against it.
const PREDICTED_BITS: i32 = 52;
/// A word that lies this many bins away, or more, is stored as it is.
const FURTHEST: u64 = 1 << 20;
const ESCAPE: u32 = SYMBOLS as u32 - 1;

pub(super) struct ResidualCoder {
    resolution: Resolution,
    /// For each class, as the prediction lies near the middle of its bin or not.
    bins: Vec<[AdaptiveCdf; 2]>,
    is_literal: Counter,
    is_zero: Counter,
    depths: AdaptiveCdf,
    /// For the lowest bit that is set: by the highest one's power modulo 4, as in IBM floats, and how far below that it is.
    lowest_bits: [[Counter; 64]; 4],
}

impl ResidualCoder {
    pub fn new(resolution: Resolution) -> Self {
        Self {
            resolution,
            bins: vec![[AdaptiveCdf::NEW; 2]; CLASSES],
            is_literal: Counter::NEW,
            is_zero: Counter::NEW,
            depths: AdaptiveCdf::NEW,
            lowest_bits: [[Counter::NEW; 64]; 4],
        }
    }

    /// The power of two of the steps between the numbers near `prediction`.
    #[inline(always)]
    pub fn finest(&self, prediction: f64) -> i32 {
        self.resolution
            .lowest
            .max(exponent_of(prediction) + 1 - self.resolution.precision.min(PREDICTED_BITS))
    }

    /// Codes the bin that `word` lies in, counted outwards from that of `prediction`, and then its place
    /// in the bin. Bins are about as wide as `spread`.
    #[inline(always)]
    pub fn code<S: Simd, C: Coder>(
        &mut self,
        simd: S,
        coder: &mut C,
        prediction: f64,
        spread: f64,
        word: u64,
    ) -> u64 {
        let Resolution { format, lowest, .. } = self.resolution;
        let finest = self.finest(prediction);
        let width = exponent_of(spread).max(finest).min(*EXPONENTS.end());
        let per_bin = power_of_two(-width);
        // Bins that are wider than the lowest bit start from zero both ways, so −1 is that of small negative numbers.
        let is_wide = width > lowest;
        // A bin of one number has it at its start.
        let half = if width > finest {
            0.0
        } else if is_wide && prediction < 0.0 {
            -0.5
        } else {
            0.5
        };
        let place = prediction * per_bin + half;
        let centre = place.floor();
        let lean = place - centre - 0.5;
        let side = if lean < 0.0 { -1 } else { 1 };

        let number = if C::IS_ENCODER { Dyadic::of(format, word) } else { None };
        let is_in_reach =
            |number: &Dyadic| number.bits().is_none_or(|[_, top]| top < width + PREDICTED_BITS + 2);
        let turn = number.filter(is_in_reach).map_or(FURTHEST, |number| {
            let bins = number.in_units_of(width) as i64;
            let away =
                side * (if number.negative { -bins - i64::from(is_wide) } else { bins } - centre as i64);
            (2 * away.unsigned_abs() - u64::from(away > 0)).min(FURTHEST)
        });
        let class = (((spread * per_bin + 1.0 / 32.0).to_bits() >> 50) - FIRST_CLASS) as usize;
        let shares = &mut self.bins[class.min(CLASSES - 1)][usize::from(lean.abs() > 0.25)];
        let mut found = shares.code(simd, coder, turn.min(ESCAPE.into()) as usize) as i64;
        if found == i64::from(ESCAPE) {
            if self.is_literal.code(coder, turn == FURTHEST) {
                return coder.bits(8 * format.size() as u32, word);
            }
            found += i64::from(coder.gamma((turn as u32).saturating_sub(ESCAPE)));
        }
        let bin =
            (centre as i64).saturating_add(side * if found % 2 == 1 { found / 2 + 1 } else { -found / 2 });
        let whole = bin.unsigned_abs() - u64::from(bin < 0 && is_wide);
        let start = Dyadic { negative: bin < 0, whole, exponent: width };
        if is_wide { self.refined(simd, coder, start, number.unwrap_or_default()) } else { start }
            .word(format)
    }

    /// Codes the bits of `number` below those of its bin's `start`.
    #[inline(always)]
    fn refined<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        mut start: Dyadic,
        number: Dyadic,
    ) -> Dyadic {
        let Resolution { lowest, precision, .. } = self.resolution;
        if start.whole == 0 {
            if self.is_zero.code(coder, number.whole == 0) {
                return start;
            }
            let wanted = number.bits().map_or(0, |[_, top]| start.exponent - 1 - top) as u32;
            let mut depth = self.depths.code(simd, coder, wanted.min(ESCAPE) as usize) as u32;
            if depth == ESCAPE {
                depth = depth.saturating_add(coder.gamma(wanted.saturating_sub(ESCAPE)));
            }
            start = Dyadic {
                whole: 1,
                exponent: (start.exponent - 1).saturating_sub_unsigned(depth).max(lowest),
                ..start
            };
        }
        let top = start.exponent + start.whole.ilog2() as i32;
        for bit in lowest.max(top + 1 - precision)..start.exponent {
            let counter = &mut self.lowest_bits[(top & 3) as usize][(top - bit) as usize];
            if counter.code(coder, number.in_units_of(bit) & 1 == 1) {
                let between = coder.bits((start.exponent - bit - 1) as u32, number.in_units_of(bit + 1));
                return Dyadic { whole: start.in_units_of(bit) | between << 1 | 1, exponent: bit, ..start };
            }
        }
        start
    }
}
