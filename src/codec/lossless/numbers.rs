//! Words as exact binary numbers, whatever their sample format.

use crate::SampleFormat::{self, *};
use std::ops::RangeInclusive;

/// The powers of two that the bits of a number may have. A word with others is stored verbatim.
pub(super) const EXPONENTS: RangeInclusive<i32> = -960..=255;

#[inline(always)]
pub(super) fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((exponent + 1023) as u64) << 52)
}

/// Returns `⌊log₂ |value|⌋`. For zero, that is below all [`EXPONENTS`].
#[inline(always)]
pub(super) fn exponent_of(value: f64) -> i32 {
    (value.to_bits() << 1 >> 53) as i32 - 1023
}

/// The number `±significand·2^exponent`.
#[derive(Clone, Copy, Default)]
pub(super) struct Dyadic {
    pub negative: bool,
    pub significand: u64,
    pub exponent: i32,
}

impl Dyadic {
    /// Returns `None` if the number would not give the word back, as for −0 or an IBM float that is not normalised.
    #[inline(always)]
    pub fn of(format: SampleFormat, word: u64) -> Option<Self> {
        let signed =
            |value: i64| Some(Self { negative: value < 0, significand: value.unsigned_abs(), exponent: 0 });
        match format {
            _ if word == 0 => Some(Self::default()),
            I32 => signed((word as i32).into()),
            I64 => signed(word as i64),
            U32 | U64 => Some(Self { negative: false, significand: word, exponent: 0 }),
            _ => {
                let value = format.value(word);
                let exponent = exponent_of(value) - 52;
                let is_plain = EXPONENTS.contains(&exponent) && EXPONENTS.contains(&(exponent + 52));
                let significand = value.to_bits() % (1 << 52) + (1 << 52);
                (is_plain && format.word(value) == word).then_some(Self {
                    negative: value < 0.0,
                    significand,
                    exponent,
                })
            }
        }
    }

    #[inline(always)]
    pub fn word(self, format: SampleFormat) -> u64 {
        if self.significand == 0 {
            return 0;
        }
        if matches!(format, Ibm | F32 | F64) {
            let magnitude = self.significand as f64 * power_of_two(self.exponent);
            return format.word(if self.negative { -magnitude } else { magnitude });
        }
        let magnitude = self.in_units_of(0);
        (if self.negative { magnitude.wrapping_neg() } else { magnitude })
            & u64::MAX >> (64 - 8 * format.size())
    }

    /// Returns the low 64 bits of `⌊magnitude/2^exponent⌋`.
    #[inline(always)]
    pub fn in_units_of(self, exponent: i32) -> u64 {
        let shift = self.exponent.abs_diff(exponent);
        if self.exponent >= exponent {
            self.significand.unbounded_shl(shift)
        } else {
            self.significand.unbounded_shr(shift)
        }
    }

    /// Returns the powers of two of the lowest and the highest bit that is set, or `None` for zero.
    #[inline(always)]
    pub fn bit_range(self) -> Option<[i32; 2]> {
        let top = self.significand.checked_ilog2()?;
        Some([self.significand.trailing_zeros(), top].map(|bit| self.exponent + bit as i32))
    }
}

/// The bits that the numbers of a tile use. Integers that are stored as floats use fewer than their format has.
#[derive(Clone, Copy)]
pub(super) struct Resolution {
    pub format: SampleFormat,
    /// No bit has a lower power of two.
    pub lowest: i32,
    /// No number spans more bits.
    pub precision: i32,
}

impl Resolution {
    pub fn of(format: SampleFormat, words: &[u64]) -> Self {
        let mut resolution = Self { format, lowest: *EXPONENTS.end(), precision: 1 };
        for [bottom, top] in words.iter().filter_map(|&word| Dyadic::of(format, word)?.bit_range()) {
            resolution.lowest = resolution.lowest.min(bottom);
            resolution.precision = resolution.precision.max(top + 1 - bottom);
        }
        resolution
    }

    /// Returns the value of `word`, or 0 if that is huge: it is then most likely a null, and would spoil predictions.
    #[inline(always)]
    pub fn value_for_prediction(&self, word: u64) -> f64 {
        let value = self.format.value(word);
        if value.abs() < power_of_two(63) { value } else { 0.0 }
    }
}
