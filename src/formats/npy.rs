//! NumPy's .npy files, and raw samples.

use super::disk::Disk;
use super::runs::{Run, TraceRuns};
use super::sample::{ByteOrder, SampleFormat};
use super::traces::{RecordLayout, TraceFile};
use crate::array::{HAS_32_BITS, cells};
use crate::{Error, Result};
use std::sync::Arc;

/// The most bytes in a header. This is NumPy's own limit.
const MAX_HEADER_LEN: usize = 10_000;
/// The most bytes before the samples.
pub(super) const MAX_PREFIX_LEN: usize = 12 + MAX_HEADER_LEN;
/// The most samples in a file.
pub(crate) const MAX_SAMPLES: u64 = 1 << 48;

/// With sizes of 32 bits, a file has at most this many traces, and a trace as many samples.
const MAX_SHORT_COUNT: u64 = 1 << 26;
/// The most axes of an array. Those before the last three count a series of cubes.
pub(crate) const MAX_AXES: usize = 8;

/// An array in a file.
pub(crate) struct ArrayFile {
    /// The byte at which the samples start.
    pub start: u64,
    pub dims: Vec<usize>,
    pub format: SampleFormat,
    pub order: ByteOrder,
    pub fortran: bool,
}

/// Returns the shape of the cube that holds a section, a cube, or a series of cubes one after another.
pub(crate) fn cube_shape(dims: &[usize]) -> Result<[usize; 3]> {
    let shape = match *dims {
        [traces, samples] => [1, traces, samples],
        [ref lines @ .., ny, nt] if dims.len() <= MAX_AXES => {
            [lines.iter().fold(1, |nx, &len| len.saturating_mul(nx)), ny, nt]
        }
        _ => {
            return Err(Error::Unsupported(format!(
                "an array of shape {dims:?} is neither a section nor a cube; give it 2 to {MAX_AXES} axes, time last"
            )));
        }
    };
    if let Some(axis) = dims.iter().position(|&len| len == 0) {
        return Err(Error::EmptyAxis { axis });
    }
    if cells(shape) > MAX_SAMPLES || shape.iter().any(|&len| u32::try_from(len).is_err()) {
        return Err(Error::TooLarge(format!(
            "shape {dims:?} is past the limit of 2³² samples an axis and 2⁴⁸ a file; check the file, or split it"
        )));
    }
    if HAS_32_BITS && cells([shape[0], shape[1], 1]).max(shape[2] as u64) > MAX_SHORT_COUNT {
        return Err(Error::TooLarge(format!(
            "shape {dims:?} is past the limit of 2²⁶ traces, and of as many samples in each, that holds in a browser; use the command line"
        )));
    }
    Ok(shape)
}

/// The quotes that Python allows around a string.
const QUOTES: [char; 2] = ['\'', '"'];

/// Returns the text of a header, which is a Python dictionary, from the value of `key` on.
fn value_of<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let (_, rest) = text.split_once(key)?;
    Some(rest.strip_prefix(QUOTES)?.trim_start().strip_prefix(':')?.trim_start())
}

/// Parses the lengths in the tuple that `text` starts with.
fn lengths(text: &str) -> Option<Vec<usize>> {
    let (tuple, _) = text.strip_prefix('(')?.split_once(')')?;
    // A number too long to read is past every limit. Python 2 put an L after each.
    let length = |word: &str| {
        word.bytes().all(|byte| byte.is_ascii_digit()).then(|| word.parse().unwrap_or(usize::MAX))
    };
    tuple
        .split(',')
        .map(str::trim)
        .filter(|word| !word.is_empty())
        .map(|word| length(word.trim_end_matches('L')))
        .collect()
}

/// Parses a NumPy type such as `<f4`.
fn sample_type(name: &str) -> Option<(SampleFormat, ByteOrder)> {
    let &[order @ (b'<' | b'>' | b'|' | b'='), kind, size @ (b'1' | b'2' | b'4' | b'8')] = name.as_bytes()
    else {
        return None;
    };
    // A boolean is a byte of 0 or 1.
    let kind = if kind == b'b' { 'u' } else { char::from(kind) };
    let format = format!("{kind}{}", 8 * (size - b'0')).parse().ok()?;
    Some((format, if order == b'>' { ByteOrder::Big } else { ByteOrder::Little }))
}

impl ArrayFile {
    /// Reads the header of a .npy file.
    pub fn npy(disk: &Disk) -> Result<Self> {
        let name = disk.path.display();
        let damaged = |cause: &str| {
            Error::Damaged(format!("{name} is not a valid .npy file: {cause}; save it again with numpy.save"))
        };
        let bytes = disk.bytes(0, disk.len.min(MAX_PREFIX_LEN as u64) as usize)?;
        let (from, len) = match bytes.strip_prefix(b"\x93NUMPY") {
            Some(&[1, _, a, b, ..]) => (10, usize::from(u16::from_le_bytes([a, b]))),
            Some(&[_, _, a, b, c, d, ..]) => (12, u32::from_le_bytes([a, b, c, d]) as usize),
            _ => return Err(damaged("it does not start as one")),
        };
        if len > MAX_HEADER_LEN {
            return Err(Error::TooLarge(format!(
                "{name} claims a header of {len} bytes and the limit is {MAX_HEADER_LEN}; save it again with numpy.save"
            )));
        }
        let text = bytes.get(from..from + len).ok_or_else(|| {
            Error::Truncated(format!("{name} is truncated inside its header; copy it again"))
        })?;
        let unsupported =
            || Error::Unsupported(format!("{name} does not hold plain real numbers; save it as float32"));

        let text = String::from_utf8_lossy(text);
        let entry = |key: &str| value_of(&text, key).ok_or_else(|| damaged("its header cannot be read"));
        // A structured array has a list here, and not a string.
        let kind = entry("descr")?.strip_prefix(QUOTES).and_then(|rest| rest.split(QUOTES).next());
        let (format, order) = kind.and_then(sample_type).ok_or_else(unsupported)?;
        let dims = lengths(entry("shape")?).ok_or_else(|| damaged("its shape is not a list of lengths"))?;
        cube_shape(&dims)?;
        let fortran = match entry("fortran_order")? {
            value if value.starts_with("True") => true,
            value if value.starts_with("False") => false,
            _ => return Err(damaged("its order is neither True nor False")),
        };
        Ok(Self { start: (from + len) as u64, dims, format, order, fortran })
    }

    /// Opens the samples as they are stored: in Fortran order the axes are reversed. With `allow_truncated`, a
    /// truncated file in C order gives its whole traces, and `dims` shrinks to hold them.
    pub fn traces(&mut self, disk: Arc<Disk>, allow_truncated: bool) -> Result<TraceFile> {
        let mut shape = cube_shape(&self.dims)?;
        let needed = cells(shape) * self.format.size() as u64;
        let found = disk.len - self.start;
        let name = disk.path.display();
        let dims = &self.dims;
        let format = self.format;
        if found > needed {
            return Err(Error::Damaged(format!(
                "{name} has {found} bytes of samples but shape {dims:?} of {format} takes {needed}; check the shape and the sample format"
            )));
        }
        if self.fortran && dims.iter().rev().skip(2).filter(|&&len| len > 1).count() > 1 {
            return Err(Error::Unsupported(format!(
                "{name} is a series of cubes in Fortran order; save numpy.ascontiguousarray of it"
            )));
        }
        if self.fortran {
            shape.reverse();
        }
        let records = RecordLayout { format, order: self.order, header: 0, samples: shape[2] };
        if found == needed {
            return Ok(TraceFile::dense(disk, self.start, records, shape));
        }
        let whole = found / records.len() as u64;
        if !allow_truncated || self.fortran || whole == 0 {
            let cause = format!(
                "{name} is truncated after {whole} whole traces: it has {found} bytes of samples and shape {dims:?} of {format} takes {needed}"
            );
            return Err(super::truncated(&cause, !self.fortran && whole > 0));
        }
        shape = [(whole as usize).div_ceil(shape[1]), shape[1].min(whole as usize), shape[2]];
        self.dims = shape[3usize.saturating_sub(dims.len())..].to_vec();
        let line = |x: u64| {
            let trace = x * shape[1] as u64;
            Run { trace, count: (whole - trace).min(shape[1] as u64), first: [x as i64, 0], step: [0, 1] }
        };
        let cells = Some(Arc::new(TraceRuns((0..shape[0] as u64).map(line).collect())));
        let mut file = TraceFile::dense(disk, self.start, records, shape);
        file.cells = cells;
        Ok(file)
    }
}

/// Returns the header of a .npy file of little-endian samples in C order.
pub(crate) fn header(dims: &[usize], format: SampleFormat) -> Result<Vec<u8>> {
    if format == SampleFormat::Ibm || format.size() == 3 {
        return Err(Error::Unsupported(format!(
            "NumPy has no type for {format} samples; choose another format, or write SEG-Y"
        )));
    }
    let kind = format!("<{}{}", &format.to_string()[..1], format.size());
    let lengths: Vec<String> = dims.iter().map(usize::to_string).collect();
    let text = format!("{{'descr': '{kind}', 'fortran_order': False, 'shape': ({}), }}", lengths.join(", "));
    // The header is padded to 128 bytes, which holds any shape within the limits.
    Ok([b"\x93NUMPY\x01\x00\x76\x00", format!("{text:117}\n").as_bytes()].concat())
}
