//! The format's numbers and byte strings. Reading checks every length and range.

use crate::{Error, Result};
use std::ops::RangeInclusive;

/// Returns the error for damaged data, with its `cause`.
pub(super) fn damaged(cause: &str) -> Error {
    Error::Damaged(format!("the .wpk data is damaged: {cause}; restore it from a copy"))
}

/// Reports damage with this `cause`, unless `is_valid`.
pub(super) fn validate(is_valid: bool, cause: &str) -> Result<()> {
    if is_valid { Ok(()) } else { Err(damaged(cause)) }
}

/// Appends the format's numbers and strings to a buffer.
#[derive(Default)]
pub(crate) struct Writer(pub Vec<u8>);

impl Writer {
    /// Writes an unsigned LEB128 number.
    pub fn number(&mut self, value: usize) -> &mut Self {
        self.leb128(value as u64)
    }

    fn leb128(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.raw(&[value as u8])
    }

    pub fn numbers(&mut self, values: &[usize]) -> &mut Self {
        for &value in values {
            self.number(value);
        }
        self
    }

    /// Writes a signed number: zigzag, then LEB128.
    pub fn signed(&mut self, value: i64) -> &mut Self {
        self.leb128((value << 1 ^ value >> 63) as u64)
    }

    pub fn float(&mut self, value: f32) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    pub fn double(&mut self, value: f64) -> &mut Self {
        self.raw(&value.to_le_bytes())
    }

    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// Writes the length of `bytes`, and then the bytes.
    pub fn blob(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len()).raw(bytes)
    }

    /// Writes `bytes` as a blob of DEFLATE data.
    pub fn deflated(&mut self, bytes: &[u8]) -> &mut Self {
        // Longer strings get a quicker level of compression.
        const LONG: usize = 1 << 17;
        self.blob(&miniz_oxide::deflate::compress_to_vec(bytes, if bytes.len() > LONG { 2 } else { 7 }))
    }

    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.0)
    }

    /// Returns the bytes, followed by their CRC-32.
    pub fn sealed(&mut self) -> Vec<u8> {
        let checksum = crc32fast::hash(&self.0);
        self.raw(&checksum.to_le_bytes()).finish()
    }
}

/// Reads what a [`Writer`] wrote. It holds the bytes that have not been read yet.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// Checks and removes the CRC that [`Writer::sealed`] appended. `what` names the bytes in an error.
    pub fn sealed(bytes: &'a [u8], what: &str) -> Result<Self> {
        let intact = bytes
            .split_last_chunk()
            .filter(|(body, checksum)| crc32fast::hash(body) == u32::from_le_bytes(**checksum));
        intact.map(|(body, _)| Self(body)).ok_or_else(|| damaged(&format!("{what} fails its checksum")))
    }

    pub fn raw(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or_else(|| damaged("a part ends early"))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.raw(N).map(|bytes| std::array::from_fn(|n| bytes[n]))
    }

    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    fn leb128(&mut self) -> Result<u64> {
        let mut value = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(damaged("a number is too long"))
    }

    pub fn number(&mut self, range: RangeInclusive<usize>) -> Result<usize> {
        usize::try_from(self.leb128()?).ok().filter(|value| range.contains(value)).ok_or_else(out_of_range)
    }

    pub fn numbers(&mut self, range: RangeInclusive<usize>) -> Result<[usize; 3]> {
        Ok([self.number(range.clone())?, self.number(range.clone())?, self.number(range)?])
    }

    /// Reads the length of a list whose entries each take at least a byte.
    pub fn count(&mut self) -> Result<usize> {
        self.number(0..=self.0.len())
    }

    pub fn signed(&mut self, max_magnitude: i64) -> Result<i64> {
        let zigzag = self.leb128()? as i64;
        Some(zigzag >> 1 ^ -(zigzag & 1))
            .filter(|value| value.abs() <= max_magnitude)
            .ok_or_else(out_of_range)
    }

    pub fn float(&mut self, range: RangeInclusive<f32>) -> Result<f32> {
        Some(f32::from_le_bytes(self.array()?)).filter(|value| range.contains(value)).ok_or_else(out_of_range)
    }

    pub fn double(&mut self) -> Result<f64> {
        Some(f64::from_le_bytes(self.array()?)).filter(|value| value.is_finite()).ok_or_else(out_of_range)
    }

    pub fn blob(&mut self) -> Result<&'a [u8]> {
        let len = self.count()?;
        self.raw(len)
    }

    /// Reads a blob of DEFLATE data that must inflate to `len` bytes.
    pub fn deflated(&mut self, len: usize) -> Result<Vec<u8>> {
        let inflated = miniz_oxide::inflate::decompress_to_vec_with_limit(self.blob()?, len + 1);
        inflated
            .ok()
            .filter(|bytes| bytes.len() == len)
            .ok_or_else(|| damaged("a deflated string is invalid"))
    }

    /// Fails unless every byte has been read.
    pub fn finish(&self) -> Result<()> {
        validate(self.0.is_empty(), "a part has bytes to spare")
    }
}

fn out_of_range() -> Error {
    damaged("a number is out of range")
}
