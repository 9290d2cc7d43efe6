//! The container of a .wpk file: a fixed header, an index, and checksummed parts.

use crate::array::cells;
use crate::codec::VERSION;
use crate::codec::bytes::{Reader, Writer, damaged, validate};
use crate::formats::disk::Disk;
use crate::formats::npy::MAX_AXES;
use crate::formats::sample::SampleFormat;
use crate::streaming::segments::{MAX_SEGMENT_SAMPLES, MAX_SEGMENT_SIDE, MAX_SEGMENTS, Segments};
use crate::{Error, Result};
use std::ops::Range;

/// The first byte is not ASCII, so a transfer that strips the eighth bit shows at once.
const MAGIC: &[u8; 4] = b"\x89WPK";
pub(crate) const HEADER_LEN: usize = 42;
/// With this bit, the header's format is that of the words, and not one to round to.
const WIDE: u8 = 0x80;
/// A part of off-grid traces holds this many samples, unless one trace has more.
const OFF_GRID_SAMPLES: usize = 1 << 16;

/// Returns the number of off-grid traces in each of their parts but the last, if each has `samples`.
pub(crate) fn traces_in_part(samples: usize) -> usize {
    (OFF_GRID_SAMPLES / samples).max(1)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Header {
    pub version: u16,
    pub segments: Segments,
    /// The number of axes: 2 for a section, and more than 3 for a series of cubes.
    pub rank: usize,
    /// The format that decoded samples are rounded to: that of a SEG-Y source, if it is not a plain float.
    pub rounding: Option<SampleFormat>,
    /// The format of the words in exact segments. Unless it is `f32`, all segments are exact.
    pub words: SampleFormat,
    /// The number of parts that hold the source's headers and its off-grid traces. They come first.
    pub source_parts: usize,
}

impl Header {
    /// Returns the number of the trend's part, which only a file of several segments has.
    pub fn trend_part(&self) -> Option<usize> {
        (self.segments.len() > 1).then_some(self.source_parts)
    }

    pub fn segment_part(&self, segment: usize) -> usize {
        self.source_parts + usize::from(self.trend_part().is_some()) + segment
    }

    fn parts(&self) -> usize {
        self.segment_part(self.segments.len())
    }

    /// Returns the length of the header and the index, which has 8 bytes for each part and then a checksum.
    pub fn parts_start(&self) -> u64 {
        HEADER_LEN as u64 + 8 * self.parts() as u64 + 4
    }

    pub fn write(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.raw(MAGIC).raw(&self.version.to_le_bytes()).raw(&(!self.version).to_le_bytes());
        let rounding = self.rounding.map_or(0, SampleFormat::code);
        writer
            .raw(&[self.rank as u8, if self.words.is_wide() { WIDE | self.words.code() } else { rounding }]);
        for number in self.segments.shape.into_iter().chain(self.segments.counts).chain([self.source_parts]) {
            writer.raw(&(number as u32).to_le_bytes());
        }
        writer.sealed()
    }

    pub fn read(bytes: &[u8]) -> Result<Self> {
        if !MAGIC.starts_with(&bytes[..bytes.len().min(4)]) {
            return Err(Error::Damaged(
                "this is not a .wpk file, or its first bytes are damaged; check its name and origin".into(),
            ));
        }
        // The complement tells a later version from a damaged one, whatever follows it.
        if let [_, _, _, _, a, b, c, d, ..] = *bytes
            && u16::from_le_bytes([a, b]) > VERSION
            && [a, b] == [!c, !d]
        {
            return Err(Error::NewerFormat { found: u16::from_le_bytes([a, b]), known: VERSION });
        }
        let bytes =
            bytes.get(..HEADER_LEN).ok_or_else(|| truncated(bytes.len() as u64, HEADER_LEN as u64))?;
        let mut reader = Reader::sealed(bytes, "its header")?;
        let [_, _, _, _, low, high, complement @ .., rank, code] = reader.array::<10>()?;
        let version = u16::from_le_bytes([low, high]);
        let mut word = || reader.array().map(|word| u32::from_le_bytes(word) as usize);
        let shape = [word()?, word()?, word()?];
        let counts = [word()?, word()?, word()?];
        let source_parts = word()?;
        let rounding = SampleFormat::from_code(code.into()).filter(|format| format.rounds());
        let wide =
            SampleFormat::from_code((code ^ WIDE).into()).filter(|format| version > 1 && format.is_wide());
        let is_series = version > 1 && (4..=MAX_AXES).contains(&rank.into()) && source_parts == 1;
        let valid = (1..=VERSION).contains(&version)
            && complement == [!low, !high]
            && (rank == 3 || rank == 2 && shape[0] == 1 || is_series)
            && (code == 0 || rounding.or(wide).is_some());
        validate(
            valid && (0..3).all(|c| (1..=shape[c]).contains(&counts[c])),
            "its header contradicts itself",
        )?;
        if crate::array::HAS_32_BITS {
            crate::formats::npy::cube_shape(&shape)?;
        }
        let segments = Segments { shape, counts, halo: 0 };
        let sides = segments.sides();
        if cells(counts) > MAX_SEGMENTS
            || cells(sides) > MAX_SEGMENT_SAMPLES
            || sides.iter().any(|&side| side > MAX_SEGMENT_SIDE)
        {
            return Err(Error::TooLarge(format!(
                "the .wpk header claims shape {shape:?} in {counts:?} segments, which is past the format's limits; restore the file from a copy"
            )));
        }
        Ok(Self {
            version,
            segments,
            rank: rank.into(),
            rounding,
            words: wide.unwrap_or(SampleFormat::F32),
            source_parts,
        })
    }
}

fn truncated(found: u64, needed: u64) -> Error {
    Error::Truncated(format!(
        "the .wpk data is truncated: it has {found} bytes and needs at least {needed}; copy it again"
    ))
}

/// The offset of the first part, and each part's end and checksum.
pub(crate) struct Index {
    start: u64,
    parts: Vec<(u64, u32)>,
}

impl Index {
    /// Reads the index. With `partial`, a file that has lost its end opens too.
    pub fn read(disk: &Disk, header: &Header, partial: bool) -> Result<Self> {
        let start = header.parts_start();
        if disk.len < start {
            return Err(truncated(disk.len, start));
        }
        let bytes = disk.bytes_of(HEADER_LEN as u64..start)?;
        let mut end = start;
        let entries = Reader::sealed(&bytes, "its index")?.0.as_chunks().0.iter().map(|&entry| {
            let entry = u64::from_le_bytes(entry);
            end += entry & 0xffff_ffff;
            (end, (entry >> 32) as u32)
        });
        let parts = entries.collect();
        if disk.len < end && !partial {
            return Err(truncated(disk.len, end));
        }
        validate(disk.len <= end || partial, "it has bytes after its last part")
            .map(|()| Self { start, parts })
    }

    /// Returns where a part lies in the file.
    pub fn bytes_of(&self, number: usize) -> Range<u64> {
        number.checked_sub(1).map_or(self.start, |last| self.parts[last].0)..self.parts[number].0
    }

    pub fn part(&self, disk: &Disk, number: usize, what: &str) -> Result<Vec<u8>> {
        let Range { start, end } = self.bytes_of(number);
        let (_, checksum) = self.parts[number];
        validate(end <= disk.len, &format!("{what} is cut off"))?;
        let bytes = disk.bytes_of(start..end)?;
        if crc32fast::hash(&bytes) == checksum {
            Ok(bytes)
        } else {
            Err(damaged(&format!("{what} fails its checksum")))
        }
    }
}
