//! Finds where the traces of a SEG-Y or SU file lie. Headers often disagree with each other and with the file, so each
//! framing that they allow is tried against the file itself.

use super::disk::Disk;
use super::header::*;
use super::sample::{ByteOrder, SampleFormat};
use super::traces::RecordLayout;
use crate::{Error, Remedy, Result, Warning};

/// The most bytes of headers before the traces, and of trailers after them.
pub(crate) const MAX_TEXT_LEN: u64 = 1 << 25;
/// The most bytes in one trace with its headers.
pub(crate) const MAX_RECORD_LEN: u64 = 1 << 28;

/// The caller's settings, which replace what the file says.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Overrides {
    pub format: Option<SampleFormat>,
    pub order: Option<ByteOrder>,
    /// Whether a last trace that is not whole is dropped, and not refused.
    pub allow_truncated: bool,
}

/// One way to divide a file into headers, traces and trailers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Framing {
    /// The byte at which the first trace starts.
    pub start: u64,
    /// The byte after the last trace, where the padding or the trailers start.
    pub end: u64,
    pub records: RecordLayout,
    /// The number of zero bytes between the last trace and the end of the file.
    pub padding: u64,
    /// Whether the traces seem to differ in length.
    pub uneven: bool,
}

impl Framing {
    pub fn traces(&self) -> u64 {
        (self.end - self.start) / self.records.len() as u64
    }

    /// Returns the number of bytes after the last whole trace.
    pub fn left_over(&self) -> u64 {
        (self.end - self.start) % self.records.len() as u64
    }

    /// Returns whether headers lie where this framing says: they repeat the first's length and interval.
    pub fn finds_headers(&self, disk: &Disk) -> Result<bool> {
        let at = |trace: u64| self.start + trace * self.records.len() as u64 + SAMPLES.byte as u64 - 1;
        match self.traces() {
            0 => Ok(false),
            1 if at(1) + 4 > self.end => Ok(self.left_over() == 0),
            traces => {
                let first = disk.bytes(at(0), 4)?;
                Ok(disk.bytes(at(1), 4)? == first && disk.bytes(at(traces - 1), 4)? == first)
            }
        }
    }

    /// Returns where each record starts and the last ends, if the traces' own lengths differ and lead from one header
    /// to the next up to the end.
    pub fn uneven_offsets(&self, disk: &Disk) -> Result<Option<Vec<u64>>> {
        let mut offsets = vec![self.start];
        let mut at = self.start;
        while at + self.records.header as u64 <= self.end {
            let samples = SAMPLES.unsigned(&disk.bytes(at, TRACE_HEADER_LEN)?, self.records.order) as usize;
            if samples == 0 {
                return Ok(None);
            }
            at += RecordLayout { samples, ..self.records }.len() as u64;
            offsets.push(at);
        }
        let differ = offsets.windows(3).any(|three| three[2] - three[1] != three[1] - three[0]);
        Ok((at == self.end && differ).then_some(offsets))
    }

    /// Returns this framing without the zeros that follow its last trace, as a copy from tape may have.
    fn without_padding(self, disk: &Disk) -> Result<Self> {
        const SCAN_BYTES: u64 = 1 << 12;
        let len = self.records.len() as u64;
        // Where headers may be blank, a trace of zeros cannot be told from padding.
        if self.end != disk.len
            || len > MAX_RECORD_LEN
            || disk.bytes(self.start + SAMPLES.byte as u64 - 1, 2)? == [0; 2]
        {
            return Ok(self);
        }
        let mut used = self.end;
        while used > self.start && self.end - used < MAX_TEXT_LEN {
            let from = used.saturating_sub(SCAN_BYTES).max(self.start);
            let last = disk.bytes(from, (used - from) as usize)?.iter().rposition(|&byte| byte != 0);
            used = from + last.map_or(0, |last| last as u64 + 1);
            if last.is_some() {
                break;
            }
        }
        let end = (self.start + (used - self.start).next_multiple_of(len)).min(self.end);
        let trimmed = Self { end, padding: self.end - end, ..self };
        Ok(if trimmed.finds_headers(disk)? { trimmed } else { self })
    }
}

/// Returns the major and minor revision.
pub(crate) fn revision(header: &[u8], order: ByteOrder) -> (u64, u64) {
    match (MAJOR_REVISION.unsigned(header, order), MINOR_REVISION.unsigned(header, order)) {
        // Some writers swap the two as one number.
        (minor @ 0..=1, major @ 1..=2) if order == ByteOrder::Little && major > minor => (major, minor),
        revision => revision,
    }
}

/// Returns the sample interval in microseconds, from a file's headers and its first trace's.
pub(crate) fn interval(prefix: &[u8], trace: &[u8], order: ByteOrder) -> Option<f64> {
    let file = |field: Field| if prefix.is_empty() { 0 } else { field.unsigned(prefix, order) };
    let long = if file(LONG_INTERVAL) != 0 && revision(prefix, order).0 == 2 {
        f64::from_bits(file(LONG_INTERVAL))
    } else {
        0.0
    };
    [long, file(FILE_INTERVAL) as f64, INTERVAL.unsigned(trace, order) as f64]
        .into_iter()
        .find(|&us| us > 0.0 && us.is_finite())
}

/// Reads a field that revision 2 added. In other revisions its bytes were free for any use, so it counts as 0.
fn revision_2_field(field: Field, header: &[u8], order: ByteOrder) -> i64 {
    if revision(header, order).0 == 2 { field.get(header, order) } else { 0 }
}

/// Returns each framing that a SEG-Y file's `header` allows, with the sample count in its first trace's header.
fn candidate_framings(
    disk: &Disk,
    header: &[u8],
    format: SampleFormat,
    order: ByteOrder,
) -> Result<Vec<(Framing, u64)>> {
    let (major, minor) = revision(header, order);
    let modern = |field: Field| revision_2_field(field, header, order);
    let extra = match modern(EXTRA_HEADERS[0]) {
        0 if minor == 0 => modern(EXTRA_HEADERS[1]),
        count => count,
    } as u16;
    let records =
        RecordLayout { format, order, header: TRACE_HEADER_LEN * (1 + usize::from(extra)), samples: 0 };

    let after_texts = |count: u64| FILE_HEADER_LEN as u64 + count * TEXT_LEN as u64;
    let mut starts = vec![match (modern(FIRST_TRACE) as u64, EXTENDED_TEXTS.get(header, order)) {
        (stated, _) if stated >= after_texts(0) => stated,
        (_, -1) => texts_up_to_end_stanza(disk)?.map_or(u64::MAX, after_texts),
        (_, count) => after_texts(count.max(0) as u64),
    }];
    if major != 1 && major != 2 {
        starts.push(after_texts(0));
    }
    let mut candidates = Vec::new();
    let count = modern(TRACE_COUNT) as u64;
    let end = disk.len.saturating_sub(modern(TRAILERS).max(0) as u64 * TEXT_LEN as u64);
    if starts[0] == end {
        return Err(no_traces(disk));
    }
    for &start in starts.iter().filter(|&&start| start.saturating_add(records.header as u64) <= end) {
        let own = SAMPLES.unsigned(&disk.bytes(start, TRACE_HEADER_LEN)?, order);
        for samples in [u64::from(modern(LONG_SAMPLES) as u32), FILE_SAMPLES.unsigned(header, order), own] {
            let records = RecordLayout { samples: crate::array::narrow(samples), ..records };
            // Trailers of unknown number start after the stated number of traces.
            let stated = start.saturating_add(count.saturating_mul(records.len() as u64));
            let end = if modern(TRAILERS) < 0 && count > 0 { end.min(stated) } else { end };
            candidates.push((Framing { start, end, records, padding: 0, uneven: false }, own));
        }
    }
    if candidates.is_empty() {
        return Err(Error::Truncated(format!(
            "{} is truncated: it ends inside its extended text headers or its first trace header; copy it again",
            disk.path.display()
        )));
    }
    Ok(candidates)
}

/// Finds the traces of a SEG-Y file.
pub(crate) fn frame_segy(disk: &Disk, overrides: Overrides, warnings: &mut Vec<Warning>) -> Result<Framing> {
    let name = disk.path.display();
    if disk.len < FILE_HEADER_LEN as u64 {
        return Err(Error::Truncated(format!(
            "{name} is truncated: it has {} bytes, and SEG-Y starts with {FILE_HEADER_LEN} of headers; copy it again",
            disk.len
        )));
    }
    let header = disk.bytes(0, FILE_HEADER_LEN)?;
    let order = overrides.order.map_or_else(|| byte_order(&header, disk), Ok)?;
    let code = FORMAT.get(&header, order);
    let format =
        overrides.format.or(SampleFormat::from_code(code)).filter(|format| format.code() > 0).ok_or_else(
            || {
                let cause =
                    format!("{name} has sample format code {code}, which cannot be read; if it is SEG-Y,");
                Error::Unsupported(Remedy::FormatAndByteOrder.after(&cause))
            },
        )?;
    let candidates = candidate_framings(disk, &header, format, order)?;
    let framing = choose(disk, candidates.iter().map(|&(framing, _)| framing), overrides)?;
    if framing.uneven {
        return Ok(framing);
    }
    let count = revision_2_field(TRACE_COUNT, &header, order) as u64;
    if framing.traces() < count && !overrides.allow_truncated {
        let cause = format!(
            "{name} is truncated: it has {} of its {count} traces; copy it again or, to use those,",
            framing.traces()
        );
        return Err(Error::Truncated(Remedy::AllowTruncated.after(&cause)));
    }
    let used = framing.records.samples as u64;
    let stated =
        candidates.iter().filter(|(other, _)| other.start == framing.start).map(|&(_, samples)| samples);
    if let Some(other) =
        stated.chain([FILE_SAMPLES.unsigned(&header, order)]).find(|&n| n != 0 && n != used && used < 1 << 16)
    {
        warnings.push(Warning::from(format!(
            "the headers disagree on the samples in a trace: {used} fits the file and is used, {other} is not"
        )));
    }
    Ok(framing)
}

/// Finds the traces of an SU file, and its byte order.
pub(crate) fn frame_su(disk: &Disk, overrides: Overrides) -> Result<Framing> {
    if disk.len < TRACE_HEADER_LEN as u64 {
        return Err(no_traces(disk));
    }
    let header = disk.bytes(0, TRACE_HEADER_LEN)?;
    let mut orders = overrides.order.map_or(vec![ByteOrder::Little, ByteOrder::Big], |order| vec![order]);
    // A length such as 257 reads the same both ways; the right order makes the other numbers small.
    let bits = |order: ByteOrder| {
        trace_fields().map(|field| (field.get(&header, order).unsigned_abs() + 1).ilog2()).sum::<u32>()
    };
    orders.sort_by_key(|&order| bits(order));
    let format = overrides.format.filter(|format| format.code() > 0).unwrap_or(SampleFormat::F32);
    let candidate = |order: ByteOrder| {
        let samples = SAMPLES.unsigned(&header, order) as usize;
        Framing {
            start: 0,
            end: disk.len,
            padding: 0,
            uneven: false,
            records: RecordLayout { format, order, header: TRACE_HEADER_LEN, samples },
        }
    };
    choose(disk, orders.into_iter().map(candidate), overrides)
}

fn no_traces(disk: &Disk) -> Error {
    Error::Truncated(format!(
        "{} has headers only and no traces; export or copy it again",
        disk.path.display()
    ))
}

/// Returns the first of the `candidates` that fit the file best, unless even that shows the file to be damaged.
fn choose(disk: &Disk, candidates: impl Iterator<Item = Framing>, overrides: Overrides) -> Result<Framing> {
    let name = disk.path.display();
    // A fit is three tests, of which an earlier one outweighs the later ones.
    let mut best = None::<([bool; 3], Framing)>;
    for candidate in candidates.filter(|candidate| candidate.records.samples > 0) {
        let candidate = candidate.without_padding(disk)?;
        // A multiple of the true length finds headers too, so the length in the first trace's header breaks ties.
        let finds_headers = candidate.finds_headers(disk)?;
        let own = SAMPLES.unsigned(&disk.bytes(candidate.start, TRACE_HEADER_LEN)?, candidate.records.order);
        let fit = [
            finds_headers,
            candidate.left_over() == 0 && candidate.padding == 0,
            finds_headers && candidate.traces() > 1 && own == candidate.records.samples as u64,
        ];
        if best.is_none_or(|(best_fit, _)| fit > best_fit) {
            best = Some((fit, candidate));
        }
    }
    let Some(([finds_headers, ..], framing)) = best else {
        return Err(Error::Damaged(format!(
            "{name} does not say how many samples a trace has; repair its headers"
        )));
    };
    let traces = framing.traces();
    let left_over = framing.left_over();
    let RecordLayout { samples, format, .. } = framing.records;
    if framing.records.len() as u64 > MAX_RECORD_LEN
        || framing.start.max(disk.len - framing.end) > MAX_TEXT_LEN
    {
        return Err(Error::TooLarge(format!(
            "{name} is past the limit of 256 MiB a trace and 32 MiB of text headers; check its binary header"
        )));
    }
    if !finds_headers && framing.uneven_offsets(disk)?.is_some() {
        return Ok(Framing { uneven: true, ..framing });
    }
    if !framing.padding.is_multiple_of(framing.records.len() as u64) && !overrides.allow_truncated {
        let cause = format!(
            "{name} ends with {} zero bytes after {traces} whole traces, so it is padded or its copy was cut short; to use those traces,",
            framing.padding
        );
        return Err(Error::Truncated(Remedy::AllowTruncated.after(&cause)));
    }
    if traces > 1 && left_over > 0 && !finds_headers {
        let cause = format!(
            "{name} is damaged: its size and its trace headers do not fit traces of {samples} {format} samples; if the format is wrong,"
        );
        return Err(Error::Damaged(Remedy::SampleFormat.after(&cause)));
    }
    if traces == 0 || left_over > 0 && !overrides.allow_truncated {
        let cause = format!(
            "{name} is truncated or damaged: after {traces} whole traces of {samples} {format} samples, trace {} at byte {} has {left_over} of its {} bytes",
            traces + 1,
            framing.end - left_over,
            framing.records.len()
        );
        return Err(super::truncated(&cause, traces > 0));
    }
    Ok(framing)
}

fn byte_order(header: &[u8], disk: &Disk) -> Result<ByteOrder> {
    match ORDER_MARK.unsigned(header, ByteOrder::Big) {
        0x0102_0304 => Ok(ByteOrder::Big),
        0x0403_0201 => Ok(ByteOrder::Little),
        0x0201_0403 => Err(Error::Unsupported(format!(
            "{} has its bytes swapped in pairs; swap them back, as dd conv=swab does",
            disk.path.display()
        ))),
        _ if (1..=16).contains(&FORMAT.get(header, ByteOrder::Little)) => Ok(ByteOrder::Little),
        _ => Ok(ByteOrder::Big),
    }
}

/// Counts the extended text headers, when the binary header leaves their number to the EndText stanza.
fn texts_up_to_end_stanza(disk: &Disk) -> Result<Option<u64>> {
    for count in 0..(disk.len.min(MAX_TEXT_LEN) - FILE_HEADER_LEN as u64) / TEXT_LEN as u64 {
        let text = read_text(&disk.bytes(FILE_HEADER_LEN as u64 + count * TEXT_LEN as u64, TEXT_LEN)?);
        if text.replace(' ', "").to_ascii_lowercase().contains("((seg:endtext))") {
            return Ok(Some(count + 1));
        }
    }
    Ok(None)
}

/// Returns text and binary headers for a new big-endian file of `f32`. `interval` is in microseconds.
pub(crate) fn new_file_header(lines: &[&str], samples: usize, interval: f64) -> Vec<u8> {
    let long = samples > usize::from(u16::MAX) || short_interval(interval).is_none();
    let mut header = write_text(lines, if long { "SEG-Y_REV2.0" } else { "SEG Y REV1" });
    header.resize(FILE_HEADER_LEN, 0);
    for (field, value) in
        [(FORMAT, SampleFormat::F32.code().into()), (MAJOR_REVISION, 1 + i64::from(long)), (FIXED_LENGTH, 1)]
    {
        field.set(&mut header, ByteOrder::Big, value);
    }
    if long {
        ORDER_MARK.set(&mut header, ByteOrder::Big, 0x0102_0304);
    }
    state_interval(&mut header, ByteOrder::Big, interval);
    restate(&mut header, ByteOrder::Big, samples, 0);
    header
}

/// Returns an interval as the two bytes of older headers hold it, if they can.
pub(crate) fn short_interval(interval: f64) -> Option<u16> {
    // The tolerance is for intervals that have passed through `f32`.
    ((interval - interval.round()).abs() <= 0.01 * interval.min(1.0) && interval < 65535.5)
        .then_some(interval.round() as u16)
}

pub(crate) fn state_interval(header: &mut [u8], order: ByteOrder, interval: f64) {
    FILE_INTERVAL.set(header, order, short_interval(interval).unwrap_or(0).into());
    if revision(header, order).0 == 2 {
        LONG_INTERVAL.set_float(header, order, interval);
    }
}

/// Updates the number of traces in a file's headers, if they state one.
pub(crate) fn restate_count(header: &mut [u8], order: ByteOrder, traces: u64) {
    if revision(header, order).0 == 2 && TRACE_COUNT.get(header, order) != 0 {
        TRACE_COUNT.set(header, order, traces as i64);
    }
}

/// Sets the numbers of samples and of traces in a file's headers.
pub(crate) fn restate(header: &mut [u8], order: ByteOrder, samples: usize, traces: u64) {
    FILE_SAMPLES.set(header, order, u16::try_from(samples).unwrap_or(0).into());
    if revision(header, order).0 == 2 {
        LONG_SAMPLES.set(header, order, samples as i64);
        TRACE_COUNT.set(header, order, traces as i64);
    }
}
