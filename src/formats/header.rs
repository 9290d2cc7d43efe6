//! The fields of SEG-Y's headers. Bytes are numbered from 1, as the standard numbers them.

use super::sample::{ByteOrder, SampleFormat};

/// The bytes of a text header: forty cards of eighty characters.
pub(crate) const TEXT_LEN: usize = 3200;
/// The bytes of the text header and the binary header together.
pub(crate) const FILE_HEADER_LEN: usize = 3600;
pub(crate) const TRACE_HEADER_LEN: usize = 240;

/// A number in a header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Field {
    /// The first byte, counted from 1.
    pub byte: usize,
    /// The length in bytes.
    pub len: usize,
}

// Fields of the binary header, counted from the start of the file.
pub(crate) const TRACES_PER_ENSEMBLE: Field = Field::new(3213, 2);
pub(crate) const AUXILIARY_PER_ENSEMBLE: Field = Field::new(3215, 2);
pub(crate) const FILE_INTERVAL: Field = Field::new(3217, 2);
pub(crate) const FILE_SAMPLES: Field = Field::new(3221, 2);
pub(crate) const FORMAT: Field = Field::new(3225, 2);
pub(crate) const SORTING: Field = Field::new(3229, 2);
pub(crate) const UNITS: Field = Field::new(3255, 2);
pub(crate) const FIXED_LENGTH: Field = Field::new(3503, 2);
pub(crate) const EXTENDED_TEXTS: Field = Field::new(3505, 2);
pub(crate) const MAJOR_REVISION: Field = Field::new(3501, 1);
pub(crate) const MINOR_REVISION: Field = Field::new(3502, 1);
// Fields that revision 2 added.
pub(crate) const LONG_SAMPLES: Field = Field::new(3269, 4);
pub(crate) const LONG_INTERVAL: Field = Field::new(3273, 8);
pub(crate) const ORDER_MARK: Field = Field::new(3297, 4);
/// Revision 2.1 gave the last two of revision 2.0's four bytes to another field.
pub(crate) const EXTRA_HEADERS: [Field; 2] = [Field::new(3507, 2), Field::new(3507, 4)];
pub(crate) const TRACE_COUNT: Field = Field::new(3513, 8);
pub(crate) const FIRST_TRACE: Field = Field::new(3521, 8);
pub(crate) const TRAILERS: Field = Field::new(3529, 4);

// Fields of a trace header.
pub(crate) const SEQUENCE: [Field; 2] = [Field::new(1, 4), Field::new(5, 4)];
pub(crate) const CHANNEL: Field = Field::new(13, 4);
pub(crate) const CDP: Field = Field::new(21, 4);
pub(crate) const IN_ENSEMBLE: Field = Field::new(25, 4);
/// The trace identification code: 1 for seismic data, 2 for a dead trace, and so on.
pub(crate) const KIND: Field = Field::new(29, 2);
pub(crate) const OFFSET: Field = Field::new(37, 4);
/// The elevations of the receiver and of the surface at the source, and the depth of the source below that.
pub(crate) const HEIGHTS: [Field; 3] = [Field::new(41, 4), Field::new(45, 4), Field::new(49, 4)];
pub(crate) const HEIGHT_SCALAR: Field = Field::new(69, 2);
pub(crate) const SCALAR: Field = Field::new(71, 2);
pub(crate) const SOURCE: [Field; 2] = [Field::new(73, 4), Field::new(77, 4)];
pub(crate) const RECEIVER: [Field; 2] = [Field::new(81, 4), Field::new(85, 4)];
pub(crate) const COORDINATE_UNITS: Field = Field::new(89, 2);
/// The time from the header's own origin to the time break. Programs disagree on its sign.
pub(crate) const LAG: Field = Field::new(105, 2);
pub(crate) const DELAY: Field = Field::new(109, 2);
pub(crate) const SAMPLES: Field = Field::new(115, 2);
pub(crate) const INTERVAL: Field = Field::new(117, 2);
/// The samples are the amplitudes times two to this power.
pub(crate) const WEIGHT: Field = Field::new(169, 2);
pub(crate) const MIDPOINT: [Field; 2] = [Field::new(181, 4), Field::new(185, 4)];
pub(crate) const LINES: [Field; 2] = [Field::new(189, 4), Field::new(193, 4)];
/// The scalar of the ten time fields from byte 95 to 114.
pub(crate) const TIME_SCALAR: Field = Field::new(215, 2);

/// The bytes of a trace header that hold its offset and heights, and those of its source's and receiver's coordinates.
pub(crate) const POSITION_BYTES: [std::ops::Range<usize>; 2] = [37..53, 73..89];

/// The bytes of a trace header that SEG-Y and SU share. The rest mean different things.
pub(crate) const SHARED_LEN: usize = 180;
// In an SU header: the step and the first value along the samples and along the traces, as floats.
pub(crate) const SU_D1: Field = Field::new(181, 4);
pub(crate) const SU_F1: Field = Field::new(185, 4);
pub(crate) const SU_D2: Field = Field::new(189, 4);
pub(crate) const SU_F2: Field = Field::new(193, 4);
pub(crate) const SU_TRACES: Field = Field::new(205, 4);
/// SU has no fields for these, so they go in its unassigned bytes, where segyio has 4-byte fields too.
pub(crate) const SU_MIDPOINT: [Field; 2] = [Field::new(219, 4), Field::new(225, 4)];
pub(crate) const SU_LINES: [Field; 2] = [Field::new(233, 4), Field::new(237, 4)];

// In the standard's first extension header, counted from the start of the trace's headers.
pub(crate) const EXTENSION_SEQUENCE: [Field; 2] = [Field::new(241, 8), Field::new(249, 8)];
/// The record and the CDP.
pub(crate) const EXTENSION_NUMBERS: [Field; 2] = [Field::new(257, 8), Field::new(265, 8)];
/// As doubles: source x and y, receiver x and y, offset, and midpoint x and y.
pub(crate) const EXTENSION_POSITIONS: [Field; 7] = [
    Field::new(337, 8),
    Field::new(345, 8),
    Field::new(353, 8),
    Field::new(361, 8),
    Field::new(369, 8),
    Field::new(401, 8),
    Field::new(409, 8),
];
pub(crate) const EXTENSION_SAMPLES: Field = Field::new(377, 4);

/// The values of [`COORDINATE_UNITS`] that stand for angles: arc seconds, degrees, and degrees with minutes and seconds.
pub(crate) const ANGULAR_UNITS: std::ops::RangeInclusive<i64> = 2..=4;

/// Returns whether a trace's second header is the standard's first extension. Some writers leave its name out.
pub(crate) fn has_extension(header: &[u8]) -> bool {
    let name = header.get(2 * TRACE_HEADER_LEN - 8..2 * TRACE_HEADER_LEN);
    name.is_some_and(|name| name == [0; 8] || read_text(name) == "SEG00001")
}

/// A header field that holds a whole number in any of the samples' formats.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Number {
    pub byte: usize,
    pub format: SampleFormat,
}

impl Number {
    /// The formats that a line number may have.
    pub const FORMATS: [SampleFormat; 5] =
        [SampleFormat::I32, SampleFormat::I16, SampleFormat::F32, SampleFormat::Ibm, SampleFormat::U16];

    pub const fn at(byte: usize) -> Self {
        Self { byte, format: SampleFormat::I32 }
    }

    pub fn field(self) -> Field {
        Field::new(self.byte, self.format.size())
    }

    /// Reads the number, or returns `None` for a float that is not a whole number.
    pub fn get(self, header: &[u8], order: ByteOrder) -> Option<i64> {
        match self.format {
            SampleFormat::F32 | SampleFormat::Ibm => {
                let mut value = [0.0];
                self.format.decode(order, &header[self.byte - 1..][..4], &mut value);
                (value[0].fract() == 0.0 && value[0].abs() < i32::MAX as f32).then_some(value[0] as i64)
            }
            SampleFormat::U16 => Some(self.field().unsigned(header, order) as i64),
            _ => Some(self.field().get(header, order)),
        }
    }

    pub fn set(self, header: &mut [u8], order: ByteOrder, value: i64) {
        match self.format {
            SampleFormat::F32 | SampleFormat::Ibm => {
                self.format.encode(order, &[value as f32], &mut header[self.byte - 1..][..4])
            }
            _ => self.field().set(header, order, value),
        }
    }
}

impl Field {
    pub const fn new(byte: usize, len: usize) -> Self {
        Self { byte, len }
    }

    pub fn unsigned(self, header: &[u8], order: ByteOrder) -> u64 {
        let bytes = header[self.byte - 1..][..self.len].iter();
        let append = |sum: u64, byte: &u8| sum << 8 | u64::from(*byte);
        if order == ByteOrder::Big { bytes.fold(0, append) } else { bytes.rev().fold(0, append) }
    }

    /// Reads the field as a signed integer.
    pub fn get(self, header: &[u8], order: ByteOrder) -> i64 {
        let unused = 64 - 8 * self.len;
        (self.unsigned(header, order) << unused) as i64 >> unused
    }

    pub fn set(self, header: &mut [u8], order: ByteOrder, value: i64) {
        let bytes = &mut header[self.byte - 1..][..self.len];
        bytes.copy_from_slice(&value.to_le_bytes()[..self.len]);
        if order == ByteOrder::Big {
            bytes.reverse();
        }
    }

    /// Reads the field as an IEEE float of its length.
    pub fn float(self, header: &[u8], order: ByteOrder) -> f64 {
        let bits = self.unsigned(header, order);
        if self.len == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) }
    }

    pub fn set_float(self, header: &mut [u8], order: ByteOrder, value: f64) {
        let bits = if self.len == 4 { (value as f32).to_bits().into() } else { value.to_bits() };
        self.set(header, order, bits as i64);
    }

    /// Returns the factor that this scalar field stands for: a negative value divides, and 0 means 1.
    pub fn factor(self, header: &[u8], order: ByteOrder) -> f64 {
        match self.get(header, order) as f64 {
            scalar if scalar < 0.0 => -1.0 / scalar,
            scalar => scalar.max(1.0),
        }
    }
}

/// Returns every integer field of a standard trace header.
pub(crate) fn trace_fields() -> impl Iterator<Item = Field> {
    // The bytes at which the fields turn from 4 bytes long to 2, and back.
    const EDGES: [usize; 15] = [1, 29, 37, 69, 73, 89, 181, 201, 205, 209, 219, 223, 225, 229, 233];
    let fields_between = |(edges, len): (&[usize], usize)| {
        (edges[0]..edges[1]).step_by(len).map(move |at| Field::new(at, len))
    };
    EDGES.windows(2).zip([4, 2].into_iter().cycle()).flat_map(fields_between)
}

/// Printable ASCII from the space on, in EBCDIC (code page 037).
const EBCDIC: &[u8; 95] = b"\x40\x5a\x7f\x7b\x5b\x6c\x50\x7d\x4d\x5d\x5c\x4e\x6b\x60\x4b\x61\
    \xf0\xf1\xf2\xf3\xf4\xf5\xf6\xf7\xf8\xf9\x7a\x5e\x4c\x7e\x6e\x6f\
    \x7c\xc1\xc2\xc3\xc4\xc5\xc6\xc7\xc8\xc9\xd1\xd2\xd3\xd4\xd5\xd6\
    \xd7\xd8\xd9\xe2\xe3\xe4\xe5\xe6\xe7\xe8\xe9\xba\xe0\xbb\xb0\x6d\
    \x79\x81\x82\x83\x84\x85\x86\x87\x88\x89\x91\x92\x93\x94\x95\x96\
    \x97\x98\x99\xa2\xa3\xa4\xa5\xa6\xa7\xa8\xa9\xc0\x4f\xd0\xa1";

/// Decodes a text header from ASCII or EBCDIC, whichever gives more text. What is not printable becomes a space.
pub(crate) fn read_text(bytes: &[u8]) -> String {
    let mut from_ebcdic = [b' '; 256];
    for (&code, ascii) in EBCDIC.iter().zip(b' '..) {
        from_ebcdic[usize::from(code)] = ascii;
    }
    let ascii: Vec<u8> =
        bytes.iter().map(|&byte| if byte.is_ascii_graphic() { byte } else { b' ' }).collect();
    let ebcdic: Vec<u8> = bytes.iter().map(|&byte| from_ebcdic[usize::from(byte)]).collect();
    let score = |text: &[u8], space: u8| {
        text.iter().zip(bytes).filter(|(c, byte)| c.is_ascii_alphanumeric() || **byte == space).count()
    };
    let text = if score(&ebcdic, EBCDIC[0]) > score(&ascii, b' ') { ebcdic } else { ascii };
    text.into_iter().map(char::from).collect()
}

/// Returns a text header in EBCDIC whose first cards are `lines`, which are printable ASCII.
pub(crate) fn write_text(lines: &[&str], revision: &str) -> Vec<u8> {
    let card = |n: usize| match n {
        39 => revision,
        40 => "END TEXTUAL HEADER",
        _ => lines.get(n - 1).copied().unwrap_or(""),
    };
    let text: String = (1..=40).map(|n| format!("C{n:2} {:76.76}", card(n))).collect();
    text.bytes().map(|byte| EBCDIC[usize::from(byte - b' ')]).collect()
}
