//! How one sample is stored.

use crate::{Error, Result};
use fearless_simd::{Level, dispatch};
use std::{fmt, str::FromStr};

/// The order of a number's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteOrder {
    /// Most significant first, as is usual in SEG-Y.
    Big,
    /// Least significant first.
    Little,
}

impl ByteOrder {
    /// Converts between this order and big-endian.
    #[inline]
    pub(crate) fn big<const N: usize>(self, mut bytes: [u8; N]) -> [u8; N] {
        if self == Self::Little {
            bytes.reverse();
        }
        bytes
    }
}

impl fmt::Display for ByteOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Big { "big" } else { "little" })
    }
}

impl FromStr for ByteOrder {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found =
            [Self::Big, Self::Little].into_iter().find(|order| order.to_string().eq_ignore_ascii_case(name));
        found.ok_or_else(|| {
            Error::InvalidArgument(format!("{name:?} is not a byte order; choose big or little"))
        })
    }
}

/// The type of a stored sample. All are read as `f32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "named as Rust's numbers are")]
pub enum SampleFormat {
    /// IBM's hexadecimal 32-bit floating point.
    Ibm,
    F16,
    F32,
    F64,
    I8,
    I16,
    I24,
    I32,
    I64,
    U8,
    U16,
    U24,
    U32,
    U64,
}

use SampleFormat::*;

/// Each format with its name, its size in bytes, and its code in SEG-Y or 0 for none. The order is the enum's.
const FORMATS: [(SampleFormat, &str, usize, u8); 14] = [
    (Ibm, "ibm", 4, 1),
    (F16, "f16", 2, 0),
    (F32, "f32", 4, 5),
    (F64, "f64", 8, 6),
    (I8, "i8", 1, 8),
    (I16, "i16", 2, 3),
    (I24, "i24", 3, 7),
    (I32, "i32", 4, 2),
    (I64, "i64", 8, 9),
    (U8, "u8", 1, 16),
    (U16, "u16", 2, 11),
    (U24, "u24", 3, 15),
    (U32, "u32", 4, 10),
    (U64, "u64", 8, 12),
];

impl fmt::Display for SampleFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(FORMATS[*self as usize].1)
    }
}

impl FromStr for SampleFormat {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let short = name
            .to_ascii_lowercase()
            .replace("ieee", "f32")
            .replace("float", "f")
            .replace("uint", "u")
            .replace("int", "i");
        FORMATS.iter().find(|&&(_, name, ..)| name == short).map(|&(format, ..)| format).ok_or_else(|| {
            let names = FORMATS.map(|(_, name, ..)| name).join(", ");
            Error::InvalidArgument(format!("{name:?} is not a sample format; choose one of: ieee, {names}"))
        })
    }
}

impl SampleFormat {
    pub(crate) fn size(self) -> usize {
        FORMATS[self as usize].2
    }

    pub(crate) fn code(self) -> u8 {
        FORMATS[self as usize].3
    }

    pub(crate) fn from_code(code: i64) -> Option<Self> {
        FORMATS.iter().map(|&(format, ..)| format).find(|format| code > 0 && i64::from(format.code()) == code)
    }

    /// Returns the lowest and highest value of an integer format.
    pub(crate) fn range(self) -> Option<(f32, f32)> {
        let values = (8.0 * self.size() as f32).exp2();
        match self {
            Ibm | F16 | F32 | F64 => None,
            I8 | I16 | I24 | I32 | I64 => Some((-values / 2.0, values / 2.0 - 1.0)),
            U8 | U16 | U24 | U32 | U64 => Some((0.0, values - 1.0)),
        }
    }

    /// Returns the lowest and highest value of a format that cannot hold every `f32`.
    pub(crate) fn limits(self) -> Option<(f32, f32)> {
        if self == F16 { Some((half::f16::MIN.into(), half::f16::MAX.into())) } else { self.range() }
    }

    /// Returns whether storing a sample in this format rounds it to an integer or to an IBM float.
    pub(crate) fn rounds(self) -> bool {
        self == Ibm || self.range().is_some()
    }

    /// Rounds `samples`, which have been multiplied by a power of two, `gain`, as storing them would.
    pub(crate) fn round(self, samples: &mut [f32], gain: f32) {
        dispatch!(Level::new(), _simd => match self.range() {
            Some((low, high)) => samples.iter_mut().for_each(|x| *x = (*x / gain).round().clamp(low, high) * gain),
            None if self == Ibm => samples.iter_mut().for_each(|x| *x = nearest_ibm(*x / gain) * gain),
            None => {}
        });
    }

    pub(crate) fn decode(self, order: ByteOrder, bytes: &[u8], samples: &mut [f32]) {
        fn each<const N: usize>(
            order: ByteOrder,
            bytes: &[u8],
            samples: &mut [f32],
            read: impl Fn([u8; N]) -> f32,
        ) {
            for (sample, &bytes) in samples.iter_mut().zip(bytes.as_chunks().0) {
                *sample = read(order.big(bytes));
            }
        }
        macro_rules! convert {
            ($type:ty) => {
                each(order, bytes, samples, |bytes| <$type>::from_be_bytes(bytes) as f32)
            };
        }
        match self {
            Ibm => each(order, bytes, samples, |bytes| from_ibm(u32::from_be_bytes(bytes))),
            F16 => each(order, bytes, samples, |bytes| half::f16::from_be_bytes(bytes).to_f32()),
            F32 => each(order, bytes, samples, f32::from_be_bytes),
            F64 => convert!(f64),
            I8 => convert!(i8),
            I16 => convert!(i16),
            I24 => each(order, bytes, samples, |[a, b, c]| (i32::from_be_bytes([a, b, c, 0]) >> 8) as f32),
            I32 => convert!(i32),
            I64 => convert!(i64),
            U8 => convert!(u8),
            U16 => convert!(u16),
            U24 => each(order, bytes, samples, |[a, b, c]| u32::from_be_bytes([0, a, b, c]) as f32),
            U32 => convert!(u32),
            U64 => convert!(u64),
        }
    }

    /// Stores `samples` in `bytes`. Integers are rounded, and clipped to their range.
    pub(crate) fn encode(self, order: ByteOrder, samples: &[f32], bytes: &mut [u8]) {
        fn each<const N: usize>(
            order: ByteOrder,
            samples: &[f32],
            bytes: &mut [u8],
            write: impl Fn(f32) -> [u8; N],
        ) {
            for (bytes, &sample) in bytes.as_chunks_mut().0.iter_mut().zip(samples) {
                *bytes = order.big(write(sample));
            }
        }
        macro_rules! integer {
            ($type:ty) => {
                each(order, samples, bytes, |sample| (sample.round() as $type).to_be_bytes())
            };
        }
        let (low, high) = self.limits().unwrap_or_default();
        match self {
            Ibm => each(order, samples, bytes, |sample| to_ibm(sample).to_be_bytes()),
            F16 => each(order, samples, bytes, |sample| {
                half::f16::from_f32(sample.clamp(low, high)).to_be_bytes()
            }),
            F32 => each(order, samples, bytes, f32::to_be_bytes),
            F64 => each(order, samples, bytes, |sample| f64::from(sample).to_be_bytes()),
            I8 => integer!(i8),
            I16 => integer!(i16),
            I32 => integer!(i32),
            I64 => integer!(i64),
            U8 => integer!(u8),
            U16 => integer!(u16),
            U32 => integer!(u32),
            U64 => integer!(u64),
            I24 | U24 => each(order, samples, bytes, |sample| {
                let [_, low_bytes @ ..] = (sample.round().clamp(low, high) as i32).to_be_bytes();
                low_bytes
            }),
        }
    }
}

fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((exponent + 1023) as u64) << 52)
}

/// Returns the value of an IBM float, normalised or not. It has a sign, a 7-bit exponent and a 24-bit fraction: `value
/// = ± fraction · 2⁻²⁴ · 16^(exponent − 64) = ± fraction · 2^(4 · exponent − 280)`.
#[inline]
pub(super) fn ibm_value(word: u32) -> f64 {
    let magnitude = f64::from(word & 0xff_ffff) * power_of_two(4 * (word >> 24 & 0x7f) as i32 - 280);
    f64::from_bits(magnitude.to_bits() | u64::from(word >> 31) << 63)
}

/// Returns the normalised IBM word of `value`, which has no more bits than an `f32`.
#[inline]
pub(super) fn ibm_word(value: f64) -> u32 {
    let sign = u32::from(value.is_sign_negative()) << 31;
    if value == 0.0 {
        return sign;
    }
    let exponent = ((((value.abs().to_bits() >> 52) as i32 - 1023) >> 2) + 65).clamp(0, 0x7f);
    // A fraction that starts with a set bit holds every bit of an f32, so rounding cannot carry out.
    sign | (exponent as u32) << 24 | (value.abs() * power_of_two(280 - 4 * exponent) + 0.5) as u32
}

fn from_ibm(word: u32) -> f32 {
    ibm_value(word) as f32
}

fn to_ibm(sample: f32) -> u32 {
    ibm_word(sample.into())
}

/// Rounds `sample` as IBM's format would. Its fraction starts with up to three zero bits, and loses as many at its end.
#[inline(always)]
fn nearest_ibm(sample: f32) -> f32 {
    let lost_bits = 3 - ((sample.to_bits() >> 23) + 1) % 4;
    f32::from_bits((sample.to_bits() + (1 << lost_bits >> 1)) >> lost_bits << lost_bits)
}

/// Returns the format that 32-bit samples seem to have, if it is not the `declared` one.
pub(crate) fn likelier_format(
    declared: SampleFormat,
    order: ByteOrder,
    bytes: &[u8],
) -> Option<SampleFormat> {
    // Fewer non-zero samples than this say too little.
    const MIN_WORDS: usize = 100;
    // Reading the words as IBM floats must raise the correlation by this much to count as smoother.
    const MARGIN: f64 = 0.03;
    let words = bytes.as_chunks().0.iter().map(|&word| u32::from_be_bytes(order.big(word)));
    let words: Vec<u32> = words.filter(|word| word << 1 != 0).collect();
    // An IBM fraction seldom starts with a zero digit; the same bits of an IEEE number often do.
    let unnormalised = words.iter().filter(|&word| word & 0xf0_0000 == 0).count();
    let one_exponent = words.iter().all(|word| word << 1 >> 25 == words[0] << 1 >> 25);
    // The wrong format distorts the waveform, which lowers the correlation Σ x[n] x[n + 1] / Σ x[n]².
    let lag_one_correlation = |read: fn(u32) -> f32| {
        let value = |word: u32| f64::from(read(word));
        let lagged: f64 = words.windows(2).map(|pair| value(pair[0]) * value(pair[1])).sum();
        let correlation = lagged / words.iter().map(|&word| value(word).powi(2)).sum::<f64>();
        if correlation.is_finite() { correlation.max(0.0) } else { -1.0 }
    };
    let ibm_is_smoother = lag_one_correlation(from_ibm) > lag_one_correlation(f32::from_bits) + MARGIN;
    match declared {
        _ if words.len() < MIN_WORDS || one_exponent => None,
        Ibm if 100 * unnormalised > words.len() && !ibm_is_smoother => Some(F32),
        F32 if unnormalised == 0 && ibm_is_smoother => Some(Ibm),
        _ => None,
    }
}

#[test]
fn ibm_words_have_their_known_values() {
    for (word, value) in
        [(0xc276_a000, -118.625), (0x4110_0000, 1.0), (0x4080_0000, 0.5), (0x3f10_0000, 1.0 / 256.0)]
    {
        assert_eq!((from_ibm(word), to_ibm(value)), (value, word));
    }
    assert_eq!(from_ibm(0x4600_0001), 1.0);
    for value in [f32::MAX, f32::MIN_POSITIVE, 1e-42, 15.999_999, 1.999_999_9] {
        approx::assert_relative_eq!(from_ibm(to_ibm(value)), value, epsilon = 0.0, max_relative = 5e-7);
    }
    for value in crate::array::noise(1000).into_iter().map(|x| 1e3 * x.powi(9)) {
        assert_eq!(nearest_ibm(value), from_ibm(to_ibm(value)));
    }
}
