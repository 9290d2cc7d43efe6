//! Codes one word, given its prediction and the expected size of the prediction's error.

use super::numbers::{Dyadic, EXPONENTS, Resolution, exponent_of, power_of_two};
use crate::codec::entropy::adaptive::{AdaptiveCdf, Counter, SYMBOLS};
use crate::codec::entropy::range::Coder;
use fearless_simd::Simd;

/// The expected error, in bins, is a context. It has four classes an octave, from 2⁻⁵ up to 2.
const FIRST_CLASS: u64 = (1023 - 5) << 2;
const CLASSES: usize = 25;
/// A prediction has this many significant bits, so finer bins would be of no use.
const PREDICTED_BITS: i32 = 52;
/// A word whose bin has this index or a higher one is stored verbatim.
const LITERAL_INDEX: u64 = 1 << 20;
/// This symbol says that the number follows in an Elias gamma code.
const ESCAPE: u32 = SYMBOLS as u32 - 1;

pub(super) struct ResidualCoder {
    resolution: Resolution,
    /// Each class has two distributions: for a prediction near the middle of its bin, and near an end.
    bins: Vec<[AdaptiveCdf; 2]>,
    is_literal: Counter,
    is_zero: Counter,
    /// In the bin at zero: how many powers of two the highest set bit lies below the bin's width.
    depths: AdaptiveCdf,
    /// Whether a bit is the lowest that is set. The contexts are the highest bit's power modulo 4, which matters in IBM
    /// floats, and the distance below that bit.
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

    /// Returns the power of two of the spacing of the tile's numbers near `prediction`.
    #[inline(always)]
    pub fn finest_exponent(&self, prediction: f64) -> i32 {
        self.resolution
            .lowest
            .max(exponent_of(prediction) + 1 - self.resolution.precision.min(PREDICTED_BITS))
    }

    /// Codes the bin that `word` lies in, and then its position in the bin. Bins are about as wide as the expected
    /// error `scale`. Their indices alternate outwards from the bin of `prediction`, the nearer side first.
    #[inline(always)]
    pub fn code<S: Simd, C: Coder>(
        &mut self,
        simd: S,
        coder: &mut C,
        prediction: f64,
        scale: f64,
        word: u64,
    ) -> u64 {
        let Resolution { format, lowest, .. } = self.resolution;
        let finest_exponent = self.finest_exponent(prediction);
        let log_width = exponent_of(scale).max(finest_exponent).min(*EXPONENTS.end());
        let inverse_width = power_of_two(-log_width);
        // Bins that are wider than the lowest bit are mirrored at zero, so bin −1 holds the small negative numbers.
        let is_wide = log_width > lowest;
        // If a bin holds only one number, that lies at its start. The prediction is then rounded to the nearest.
        let shift = if log_width > finest_exponent {
            0.0
        } else if is_wide && prediction < 0.0 {
            -0.5
        } else {
            0.5
        };
        let position = prediction * inverse_width + shift;
        let centre = position.floor();
        let lean = position - centre - 0.5;
        let side = if lean < 0.0 { -1 } else { 1 };

        let number = if C::IS_ENCODER { Dyadic::of(format, word) } else { None };
        let is_codable =
            |number: &Dyadic| number.bit_range().is_none_or(|[_, top]| top < log_width + PREDICTED_BITS + 2);
        let index = number.filter(is_codable).map_or(LITERAL_INDEX, |number| {
            let bins = number.in_units_of(log_width) as i64;
            let distance =
                side * (if number.negative { -bins - i64::from(is_wide) } else { bins } - centre as i64);
            (2 * distance.unsigned_abs() - u64::from(distance > 0)).min(LITERAL_INDEX)
        });
        let class = (((scale * inverse_width + 1.0 / 32.0).to_bits() >> 50) - FIRST_CLASS) as usize;
        let cdf = &mut self.bins[class.min(CLASSES - 1)][usize::from(lean.abs() > 0.25)];
        let mut coded = cdf.code(simd, coder, index.min(ESCAPE.into()) as usize) as i64;
        if coded == i64::from(ESCAPE) {
            if self.is_literal.code(coder, index == LITERAL_INDEX) {
                return coder.bits(8 * format.size() as u32, word);
            }
            coded += i64::from(coder.gamma((index as u32).saturating_sub(ESCAPE)));
        }
        let bin =
            (centre as i64).saturating_add(side * if coded % 2 == 1 { coded / 2 + 1 } else { -coded / 2 });
        let significand = bin.unsigned_abs() - u64::from(bin < 0 && is_wide);
        let start = Dyadic { negative: bin < 0, significand, exponent: log_width };
        if is_wide { self.code_low_bits(simd, coder, start, number.unwrap_or_default()) } else { start }
            .word(format)
    }

    /// Codes the bits of `number` that lie below those of its bin's `start`.
    #[inline(always)]
    fn code_low_bits<S: Simd>(
        &mut self,
        simd: S,
        coder: &mut impl Coder,
        mut start: Dyadic,
        number: Dyadic,
    ) -> Dyadic {
        let Resolution { lowest, precision, .. } = self.resolution;
        if start.significand == 0 {
            if self.is_zero.code(coder, number.significand == 0) {
                return start;
            }
            let true_depth = number.bit_range().map_or(0, |[_, top]| start.exponent - 1 - top) as u32;
            let mut depth = self.depths.code(simd, coder, true_depth.min(ESCAPE) as usize) as u32;
            if depth == ESCAPE {
                depth = depth.saturating_add(coder.gamma(true_depth.saturating_sub(ESCAPE)));
            }
            start = Dyadic {
                significand: 1,
                exponent: (start.exponent - 1).saturating_sub_unsigned(depth).max(lowest),
                ..start
            };
        }
        let top = start.exponent + start.significand.ilog2() as i32;
        for bit in lowest.max(top + 1 - precision)..start.exponent {
            let counter = &mut self.lowest_bits[(top & 3) as usize][(top - bit) as usize];
            if counter.code(coder, number.in_units_of(bit) & 1 == 1) {
                let between = coder.bits((start.exponent - bit - 1) as u32, number.in_units_of(bit + 1));
                return Dyadic {
                    significand: start.in_units_of(bit) | between << 1 | 1,
                    exponent: bit,
                    ..start
                };
            }
        }
        start
    }
}
