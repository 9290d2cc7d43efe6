//! The range coder. Its streams are those of the `constriction` crate, which the tests hold it to. That crate's
//! calls cannot be inlined into the models' vector code, and took a quarter of the quick model's time.

use crate::Result;
use crate::codec::bytes::validate;

/// Bits in a probability: all that an `f32` has.
pub(crate) const PRECISION: u32 = 24;
const WHOLE: u32 = 1 << PRECISION;
/// Neither value of a bit is ever given less than this many 2²⁴ths.
const LEAST_CHANCE: u32 = 16;
/// The most bits that are coded at once.
const MOST_BITS: u32 = 16;
const INVALID: &str = "its coded numbers are invalid";

/// One direction of coding. Both run the same code, and a decoder ignores the values that it is given.
pub(crate) trait Coder {
    const IS_ENCODER: bool;

    /// Where the next symbol lies, in 2²⁴ths of the range. An encoder has no use for it.
    fn place(&self) -> u32;

    /// Whether [`Coder::place`] is below `end`, which is quicker to tell.
    fn is_below(&self, end: u32) -> bool;

    /// Goes on within the symbol that starts at `start` and has this `width`.
    fn narrow(&mut self, start: u32, width: u32);

    /// Whether a decoder has met bytes that no encoder writes.
    fn has_failed(&self) -> bool;

    /// Codes a bit that is 1 with chance `p`.
    #[inline(always)]
    fn bit(&mut self, p: f32, bit: bool) -> bool {
        let ones = ((p * WHOLE as f32) as u32).clamp(LEAST_CHANCE, WHOLE - LEAST_CHANCE);
        let bit = if Self::IS_ENCODER { bit } else { self.is_below(ones) };
        self.narrow(if bit { 0 } else { ones }, if bit { ones } else { WHOLE - ones });
        bit
    }

    /// Codes the low `count` bits of `value` as they are, in pieces from the lowest up.
    #[inline(always)]
    fn bits(&mut self, count: u32, value: u64) -> u64 {
        let mut found = 0;
        let mut done = 0;
        while done < count {
            let len = (count - done).min(MOST_BITS);
            let shift = PRECISION - len;
            let piece =
                if Self::IS_ENCODER { (value >> done) as u32 % (1 << len) } else { self.place() >> shift };
            self.narrow(piece << shift, 1 << shift);
            found |= u64::from(piece) << done;
            done += len;
        }
        found
    }

    /// The same, one by one from the highest down.
    #[inline(always)]
    fn raw(&mut self, count: u32, value: u32) -> u32 {
        let mut found = 0;
        for n in (0..count).rev() {
            found = found << 1 | u32::from(self.bit(0.5, value >> n & 1 == 1));
        }
        found
    }

    /// Codes `value`, which is below 2³¹, in an Elias gamma code.
    fn gamma(&mut self, value: u32) -> u32 {
        let wanted = value.saturating_add(1).ilog2();
        let mut length = 0;
        while length < 31 && self.bit(0.5, length < wanted) {
            length += 1;
        }
        (1 << length | self.raw(length, value.wrapping_add(1))) - 1
    }
}

pub(crate) struct Encoder {
    words: Vec<u32>,
    /// The next two words of the interval's start, and its width in the same unit.
    start: u64,
    range: u64,
}

impl Encoder {
    pub fn new() -> Self {
        Self { words: Vec::new(), start: 0, range: u64::MAX }
    }

    #[inline(always)]
    fn advance(&mut self, by: u64) {
        let mut carries;
        (self.start, carries) = self.start.overflowing_add(by);
        let mut words = self.words.iter_mut();
        while carries && let Some(word) = words.next_back() {
            (*word, carries) = word.overflowing_add(1);
        }
    }

    /// One more word lies within the interval, since the decoder takes the next for zero.
    pub fn finish(mut self) -> Vec<u8> {
        self.advance(u32::MAX.into());
        self.words.push((self.start >> 32) as u32);
        self.words.into_iter().flat_map(u32::to_le_bytes).collect()
    }
}

impl Coder for Encoder {
    const IS_ENCODER: bool = true;

    fn place(&self) -> u32 {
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
    taken: usize,
    /// How far the stream's number lies past the interval's start.
    offset: u64,
    range: u64,
    has_strayed: bool,
}

impl<'a> Decoder<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        let (words, odd) = bytes.as_chunks();
        let mut decoder = Self { words, taken: 0, offset: 0, range: u64::MAX, has_strayed: !odd.is_empty() };
        decoder.take_word();
        decoder.take_word();
        decoder.check().map(|()| decoder)
    }

    #[inline(always)]
    fn take_word(&mut self) {
        let word = self.words.get(self.taken).map_or(0, |&word| u32::from_le_bytes(word));
        self.offset = self.offset << 32 | u64::from(word);
        self.taken += 1;
    }

    pub fn check(&self) -> Result<()> {
        validate(!self.has_failed(), INVALID)
    }
}

impl Coder for Decoder<'_> {
    const IS_ENCODER: bool = false;

    #[inline(always)]
    fn place(&self) -> u32 {
        (self.offset / (self.range >> PRECISION)).min((WHOLE - 1).into()) as u32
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
            self.has_strayed |= self.offset >= self.range;
            self.range <<= 32;
            self.take_word();
        }
    }

    /// An encoder leaves out the last word that its decoder takes, and no more.
    #[inline(always)]
    fn has_failed(&self) -> bool {
        self.has_strayed || self.offset >= self.range || self.taken > self.words.len() + 1
    }
}

#[test]
fn streams_are_those_of_constriction() {
    use constriction::stream::model::DefaultContiguousCategoricalEntropyModel as Model;
    use constriction::stream::queue::{DefaultRangeDecoder, DefaultRangeEncoder};
    use constriction::stream::{Decode, Encode};
    let mut random = fastrand::Rng::with_seed(1);
    for len in (1..200).chain([100_000]) {
        let chances: Vec<u32> = (0..len).map(|_| random.u32(LEAST_CHANCE..WHOLE - LEAST_CHANCE)).collect();
        let bits: Vec<bool> = chances.iter().map(|&chance| random.u32(..WHOLE) < chance).collect();
        let model =
            |ones| Model::from_nonzero_fixed_point_probabilities([ones, WHOLE - ones], false).unwrap();
        let mut ours = Encoder::new();
        let mut theirs = DefaultRangeEncoder::new();
        for (&chance, &bit) in chances.iter().zip(&bits) {
            ours.bit(chance as f32 / WHOLE as f32, bit);
            theirs.encode_symbol(usize::from(!bit), model(chance)).unwrap();
        }
        let words: Vec<u32> =
            ours.finish().as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect();
        let bytes: Vec<u8> = Vec::<u32>::from(theirs).into_iter().flat_map(u32::to_le_bytes).collect();
        let Ok(mut theirs) = DefaultRangeDecoder::from_compressed(words);
        let mut ours = Decoder::new(&bytes).unwrap();
        for (&chance, &bit) in chances.iter().zip(&bits) {
            assert_eq!(ours.bit(chance as f32 / WHOLE as f32, false), bit);
            assert_eq!(theirs.decode_symbol(model(chance)).unwrap(), usize::from(!bit));
        }
        assert!(!ours.has_failed());
    }
}
