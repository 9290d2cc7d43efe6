//! A word as a sign and a whole number times a power of two, whatever its format.

use crate::SampleFormat::{self, *};
use std::ops::RangeInclusive;

/// The powers of two that the bits of a number may have. Beyond them a word is stored as it is.
pub(super) const EXPONENTS: RangeInclusive<i32> = -960..=255;

#[inline(always)]
pub(super) fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((exponent + 1023) as u64) << 52)
}

/// The power of two of the highest bit of `value`. That of zero is below all [`EXPONENTS`].
#[inline(always)]
pub(super) fn exponent_of(value: f64) -> i32 {
    (value.to_bits() << 1 >> 53) as i32 - 1023
}

#[derive(Clone, Copy, Default)]
pub(super) struct Dyadic {
    pub negative: bool,
    pub whole: u64,
    pub exponent: i32,
}

impl Dyadic {
    /// `None` for a word that its number does not tell, such as −0 and an IBM float that is not normalised.
    #[inline(always)]
    pub fn of(format: SampleFormat, word: u64) -> Option<Self> {
        let signed =
            |value: i64| Some(Self { negative: value < 0, whole: value.unsigned_abs(), exponent: 0 });
        match format {
            _ if word == 0 => Some(Self::default()),
            I32 => signed((word as i32).into()),
            I64 => signed(word as i64),
            U32 | U64 => Some(Self { negative: false, whole: word, exponent: 0 }),
            _ => {
                let value = format.value(word);
                let exponent = exponent_of(value) - 52;
                let is_plain = EXPONENTS.contains(&exponent) && EXPONENTS.contains(&(exponent + 52));
                let whole = value.to_bits() % (1 << 52) + (1 << 52);
                (is_plain && format.word(value) == word).then_some(Self {
                    negative: value < 0.0,
                    whole,
                    exponent,
                })
            }
        }
    }

    #[inline(always)]
    pub fn word(self, format: SampleFormat) -> u64 {
        if self.whole == 0 {
            return 0;
        }
        if matches!(format, Ibm | F32 | F64) {
            let magnitude = self.whole as f64 * power_of_two(self.exponent);
            return format.word(if self.negative { -magnitude } else { magnitude });
        }
        let magnitude = self.in_units_of(0);
        (if self.negative { magnitude.wrapping_neg() } else { magnitude })
            & u64::MAX >> (64 - 8 * format.size())
    }

    /// The low 64 bits of the magnitude over two to the power `exponent`, rounded down.
    #[inline(always)]
    pub fn in_units_of(self, exponent: i32) -> u64 {
        let shift = self.exponent.abs_diff(exponent);
        if self.exponent >= exponent {
            self.whole.unbounded_shl(shift)
        } else {
            self.whole.unbounded_shr(shift)
        }
    }

    /// The powers of two of its lowest and its highest bit, unless it is zero.
    #[inline(always)]
    pub fn bits(self) -> Option<[i32; 2]> {
        let top = self.whole.checked_ilog2()?;
        Some([self.whole.trailing_zeros(), top].map(|bit| self.exponent + bit as i32))
    }
}

/// What the numbers of a tile have in common. Integers stored as floats show here.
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
        for [low, top] in words.iter().filter_map(|&word| Dyadic::of(format, word)?.bits()) {
            resolution.lowest = resolution.lowest.min(low);
            resolution.precision = resolution.precision.max(top + 1 - low);
        }
        resolution
    }

    /// A word as later predictions see it. A huge one is most likely a null, and would spoil them.
    #[inline(always)]
    pub fn history(&self, word: u64) -> f64 {
        let value = self.format.value(word);
        if value.abs() < power_of_two(63) { value } else { 0.0 }
    }
}
