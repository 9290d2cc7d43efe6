//! The range coder. Its streams are those of the `constriction` crate, which the tests hold it to. That crate's
//! calls cannot be inlined into the models' vector code, and took a quarter of the quick model's time.

use crate::Result;
use crate::codec::bytes::validate;

/// Probabilities are fixed-point numbers with this many bits, which is all that an `f32` has.
pub(crate) const PRECISION: u32 = 24;
const ONE: u32 = 1 << PRECISION;
/// Neither value of a bit gets a lower probability than this, in units of 2⁻²⁴.
const MIN_PROBABILITY: u32 = 16;
/// Up to this many raw bits are coded at once.
const MAX_CHUNK_BITS: u32 = 16;
const INVALID: &str = "its coded numbers are invalid";

/// An encoder or a decoder. A model runs the same code for both: each method returns the value that was coded, and a
/// decoder ignores the value that it is given.
pub(crate) trait Coder {
    const IS_ENCODER: bool;

    /// Returns where the next symbol lies in the range, in units of 2⁻²⁴. Only a decoder knows that.
    fn quantile(&self) -> u32;

    /// Returns whether [`Coder::quantile`] is below `end`, without its division.
    fn is_below(&self, end: u32) -> bool;

    /// Narrows the range to the interval of a symbol, which is given in units of 2⁻²⁴.
    fn narrow(&mut self, start: u32, width: u32);

    /// Returns whether a decoder has met bytes that no encoder writes.
    fn has_failed(&self) -> bool;

    /// Codes a bit that is 1 with probability `p`.
    #[inline(always)]
    fn bit(&mut self, p: f32, bit: bool) -> bool {
        let threshold = ((p * ONE as f32) as u32).clamp(MIN_PROBABILITY, ONE - MIN_PROBABILITY);
        let bit = if Self::IS_ENCODER { bit } else { self.is_below(threshold) };
        self.narrow(if bit { 0 } else { threshold }, if bit { threshold } else { ONE - threshold });
        bit
    }

    /// Codes the low `count` bits of `value` as equally likely, in chunks from the lowest up.
    #[inline(always)]
    fn bits(&mut self, count: u32, value: u64) -> u64 {
        let mut coded = 0;
        let mut done = 0;
        while done < count {
            let len = (count - done).min(MAX_CHUNK_BITS);
            let shift = PRECISION - len;
            let chunk =
                if Self::IS_ENCODER { (value >> done) as u32 % (1 << len) } else { self.quantile() >> shift };
            self.narrow(chunk << shift, 1 << shift);
            coded |= u64::from(chunk) << done;
            done += len;
        }
        coded
    }

    /// Codes the low `count` bits of `value` as equally likely, one by one from the highest down.
    #[inline(always)]
    fn raw(&mut self, count: u32, value: u32) -> u32 {
        let mut coded = 0;
        for n in (0..count).rev() {
            coded = coded << 1 | u32::from(self.bit(0.5, value >> n & 1 == 1));
        }
        coded
    }

    /// Codes `value`, which is below 2³¹, in an Elias gamma code.
    fn gamma(&mut self, value: u32) -> u32 {
        let value_length = value.saturating_add(1).ilog2();
        let mut length = 0;
        while length < 31 && self.bit(0.5, length < value_length) {
            length += 1;
        }
        (1 << length | self.raw(length, value.wrapping_add(1))) - 1
    }
}

pub(crate) struct Encoder {
    words: Vec<u32>,
    /// The two words of the interval's start that follow `words`. `range` is its width in the same unit.
    start: u64,
    range: u64,
}

impl Encoder {
    pub fn new() -> Self {
        Self { words: Vec::new(), start: 0, range: u64::MAX }
    }

    /// Adds to the interval's start, and carries into the words that are already written.
    #[inline(always)]
    fn advance(&mut self, by: u64) {
        let mut carries;
        (self.start, carries) = self.start.overflowing_add(by);
        let mut words = self.words.iter_mut();
        while carries && let Some(word) = words.next_back() {
            (*word, carries) = word.overflowing_add(1);
        }
    }

    /// Returns the stream. One more word is enough to end within the interval, since a decoder reads zero after it.
    pub fn finish(mut self) -> Vec<u8> {
        self.advance(u32::MAX.into());
        self.words.push((self.start >> 32) as u32);
        self.words.into_iter().flat_map(u32::to_le_bytes).collect()
    }
}

impl Coder for Encoder {
    const IS_ENCODER: bool = true;

    fn quantile(&self) -> u32 {
        0
    }

    fn is_below(&self, _: u32) -> bool {
        false
    }

    #[inline(always)]
    fn narrow(&mut self, start: u32, width: u32) {
        let unit = self.range >> PRECISION;
        self.advance(unit * u64::from(start));
        self.range = unit * u64::from(width);
        if self.range >> 32 == 0 {
            self.words.push((self.start >> 32) as u32);
            self.start <<= 32;
            self.range <<= 32;
        }
    }

    fn has_failed(&self) -> bool {
        false
    }
}

pub(crate) struct Decoder<'a> {
    words: &'a [[u8; 4]],
    words_read: usize,
    /// How far the stream's number lies past the interval's start.
    offset: u64,
    range: u64,
    is_invalid: bool,
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let (words, trailing) = bytes.as_chunks();
        let mut decoder =
            Self { words, words_read: 0, offset: 0, range: u64::MAX, is_invalid: !trailing.is_empty() };
        decoder.read_word();
        decoder.read_word();
        decoder.check().map(|()| decoder)
    }

    #[inline(always)]
    fn read_word(&mut self) {
        let word = self.words.get(self.words_read).map_or(0, |&word| u32::from_le_bytes(word));
        self.offset = self.offset << 32 | u64::from(word);
        self.words_read += 1;
    }

    pub fn check(&self) -> Result<()> {
        validate(!self.has_failed(), INVALID)
    }
}

impl Coder for Decoder<'_> {
    const IS_ENCODER: bool = false;

    #[inline(always)]
    fn quantile(&self) -> u32 {
        (self.offset / (self.range >> PRECISION)).min((ONE - 1).into()) as u32
    }

    #[inline(always)]
    fn is_below(&self, end: u32) -> bool {
        self.offset < (self.range >> PRECISION) * u64::from(end)
    }

    #[inline(always)]
    fn narrow(&mut self, start: u32, width: u32) {
        let unit = self.range >> PRECISION;
        self.offset -= unit * u64::from(start);
        self.range = unit * u64::from(width);
        if self.range >> 32 == 0 {
            self.is_invalid |= self.offset >= self.range;
            self.range <<= 32;
            self.read_word();
        }
    }

    /// Allows for one word past the end, which an encoder leaves out.
    #[inline(always)]
    fn has_failed(&self) -> bool {
        self.is_invalid || self.offset >= self.range || self.words_read > self.words.len() + 1
    }
}

#[test]
fn streams_are_those_of_constriction() {
    use constriction::stream::model::DefaultContiguousCategoricalEntropyModel as Model;
    use constriction::stream::queue::{DefaultRangeDecoder, DefaultRangeEncoder};
    use constriction::stream::{Decode, Encode};
    let mut random = fastrand::Rng::with_seed(1);
    for len in (1..200).chain([100_000]) {
        let probabilities: Vec<u32> =
            (0..len).map(|_| random.u32(MIN_PROBABILITY..ONE - MIN_PROBABILITY)).collect();
        let bits: Vec<bool> =
            probabilities.iter().map(|&probability| random.u32(..ONE) < probability).collect();
        let model = |threshold| {
            Model::from_nonzero_fixed_point_probabilities([threshold, ONE - threshold], false).unwrap()
        };
        let mut ours = Encoder::new();
        let mut theirs = DefaultRangeEncoder::new();
        for (&probability, &bit) in probabilities.iter().zip(&bits) {
            ours.bit(probability as f32 / ONE as f32, bit);
            theirs.encode_symbol(usize::from(!bit), model(probability)).unwrap();
        }
        let words: Vec<u32> =
            ours.finish().as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        let bytes: Vec<u8> = Vec::<u32>::from(theirs).into_iter().flat_map(u32::to_le_bytes).collect();
        let Ok(mut theirs) = DefaultRangeDecoder::from_compressed(words);
        let mut ours = Decoder::new(&bytes).unwrap();
        for (&probability, &bit) in probabilities.iter().zip(&bits) {
            assert_eq!(ours.bit(probability as f32 / ONE as f32, false), bit);
            assert_eq!(theirs.decode_symbol(model(probability)).unwrap(), usize::from(!bit));
        }
        assert!(!ours.has_failed());
    }
}
