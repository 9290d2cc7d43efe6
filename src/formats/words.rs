//! Samples as the words that a file stores, for the formats that `f32` cannot always hold.

use super::sample::{ByteOrder, SampleFormat, SampleFormat::*, ibm_value, ibm_word};

impl SampleFormat {
    /// Returns whether reading this format as `f32` may change a sample's bytes.
    pub(crate) fn is_wide(self) -> bool {
        self != F32 && self.size() >= 4
    }

    /// Returns the format whose words keep this one's samples exactly: itself, or `f32`.
    pub(crate) fn word_format(self) -> Self {
        if self.is_wide() { self } else { F32 }
    }

    /// Returns the words in `bytes`, for a format of four or eight bytes.
    pub(crate) fn words(self, order: ByteOrder, bytes: &[u8]) -> impl Iterator<Item = u64> {
        bytes.chunks_exact(self.size()).map(move |bytes| match *bytes {
            [a, b, c, d] => u32::from_be_bytes(order.big([a, b, c, d])).into(),
            _ => u64::from_be_bytes(order.big(std::array::from_fn(|n| bytes[n]))),
        })
    }

    /// Stores `words` in `bytes`, which reverses [`SampleFormat::words`].
    pub(crate) fn store(self, order: ByteOrder, words: &[u64], bytes: &mut [u8]) {
        for (bytes, &word) in bytes.chunks_exact_mut(self.size()).zip(words) {
            match bytes.len() {
                4 => bytes.copy_from_slice(&order.big((word as u32).to_be_bytes())),
                _ => bytes.copy_from_slice(&order.big(word.to_be_bytes())),
            }
        }
    }

    /// Returns the number that a word stands for. Only 64-bit integers are rounded.
    #[inline]
    pub(crate) fn value(self, word: u64) -> f64 {
        match self {
            Ibm => ibm_value(word as u32),
            F32 => f32::from_bits(word as u32).into(),
            F64 => f64::from_bits(word),
            I32 => (word as i32).into(),
            I64 => word as i64 as f64,
            _ => word as f64,
        }
    }

    /// Returns the word that is nearest to `value`.
    #[inline]
    pub(crate) fn word(self, value: f64) -> u64 {
        match self {
            Ibm => ibm_word(value).into(),
            F32 => (value as f32).to_bits().into(),
            F64 => value.to_bits(),
            I32 => (value.round() as i32 as u32).into(),
            I64 => value.round() as i64 as u64,
            U32 => (value.round() as u32).into(),
            _ => value.round() as u64,
        }
    }

    /// Returns the `f32` that a word is read as.
    #[inline]
    pub(crate) fn sample(self, word: u64) -> f32 {
        match self {
            I64 => word as i64 as f32,
            U64 => word as f32,
            _ => self.value(word) as f32,
        }
    }

    /// Returns the absolute difference between the numbers that two words stand for.
    pub(crate) fn distance(self, a: u64, b: u64) -> f64 {
        match self {
            I64 => (a as i64).abs_diff(b as i64) as f64,
            U64 => a.abs_diff(b) as f64,
            _ => (self.value(a) - self.value(b)).abs(),
        }
    }

    /// Returns whether storing `samples`, which were read from `bytes`, would give other bytes.
    pub(crate) fn has_rounded(self, order: ByteOrder, bytes: &[u8], samples: &[f32]) -> bool {
        if self != Ibm {
            // The largest integer is read as the one above it, which storing would clip back.
            let is_beyond = |sample: f32| self.range().is_some_and(|(_, high)| sample >= high);
            let is_changed =
                |(word, &sample): (u64, &f32)| self.word(sample.into()) != word || is_beyond(sample);
            return self.is_wide() && self.words(order, bytes).zip(samples).any(is_changed);
        }
        // IBM's is the commonest format, so its test vectorises. A word survives if it is zero, or is normalised and
        // within the range of `f32`.
        let is_changed = |(&bytes, sample): (&[u8; 4], &f32)| {
            let word = u32::from_be_bytes(order.big(bytes));
            (word << 1 != 0) & ((word & 0xf0_0000 == 0) | !sample.is_normal())
        };
        bytes.as_chunks().0.iter().zip(samples).fold(false, |any, pair| any | is_changed(pair))
    }
}
