//! The headers of a SEG-Y or SU file that is being written.

use super::FileKind;
use crate::array::Region;
use crate::formats::Headers;
use crate::formats::geometry::Meaning;
use crate::formats::header::*;
use crate::formats::label::Dialect;
use crate::formats::segy::{
    MAX_RECORD_LEN, new_file_header, restate, restate_count, short_interval, state_interval,
};
use crate::formats::traces::RecordLayout;
use crate::{ByteOrder, Error, Result, SampleFormat};
use std::borrow::Cow;

/// The last axis of a file.
#[derive(Clone, Copy)]
pub(crate) struct SampleAxis {
    /// The sample interval in microseconds, or in millimetres of depth. It is 0 if it is not known.
    pub interval: f64,
    pub depth: bool,
    /// Whether the source's headers lack the interval, and have to be given it.
    pub is_new: bool,
}

/// Where the trace headers that go into a file come from.
struct HeaderOrigin {
    dialect: Dialect,
    /// The header fields of the source's keys.
    keys: Vec<(Meaning, Number)>,
}

impl HeaderOrigin {
    fn of(headers: &Headers) -> Self {
        let keys = headers.geometry.keys.iter().filter_map(|key| Some((key.meaning, key.number?)));
        Self { dialect: headers.dialect(), keys: keys.collect() }
    }

    /// Returns whether the bytes after [`SHARED_LEN`] have SU's meanings. Some programs write SEG-Y's to SU files.
    fn has_su_tail(&self) -> bool {
        let is_segy = |number: &Number| (SHARED_LEN..SU_LINES[0].byte).contains(&number.byte);
        self.dialect.su && !self.keys.iter().any(|(_, number)| is_segy(number))
    }

    /// Reads a trace's inline and crossline, if the geometry has them.
    fn lines(&self, header: &[u8]) -> Option<[i64; 2]> {
        let get = |meaning: Meaning| {
            self.keys.iter().find(|key| key.0 == meaning)?.1.get(header, self.dialect.order)
        };
        Some([get(Meaning::Inline)?, get(Meaning::Crossline)?])
    }
}

/// A file's own headers and layout, and how a source's trace headers change on their way into it.
pub(crate) struct OutputLayout {
    pub prefix: Vec<u8>,
    pub trailer: Vec<u8>,
    pub records: RecordLayout,
    /// Whether each trace has as many samples as its own header says.
    pub uneven: bool,
    sample_axis: SampleAxis,
    origin: HeaderOrigin,
    /// Whether the trace headers have to be given the number of samples.
    states_length: bool,
    /// The traces of each line, and the samples of each trace, that are cut from the start.
    skipped: [usize; 2],
    /// The number of traces, if it is not the source's.
    traces: Option<u64>,
}

impl OutputLayout {
    /// Makes new headers for `f32` samples. `contents` is a line of the text header.
    pub fn new(kind: FileKind, samples: usize, sample_axis: SampleAxis, contents: &str) -> Result<Self> {
        let (prefix, order, max_samples) = match kind {
            FileKind::Su => (Vec::new(), ByteOrder::Little, u64::from(u16::MAX)),
            _ => {
                let prefix =
                    new_file_header(&["WRITTEN BY WAVEPACKETS", contents], samples, sample_axis.interval);
                (prefix, ByteOrder::Big, (MAX_RECORD_LEN - TRACE_HEADER_LEN as u64) / 4)
            }
        };
        if samples as u64 > max_samples {
            return Err(Error::TooLarge(format!(
                "a trace of this kind of file has at most {max_samples} samples, not {samples}; write a .npy file"
            )));
        }
        if kind == FileKind::Su && !sample_axis.depth {
            check_interval(sample_axis.interval, "write SEG-Y")?;
        }
        Ok(Self {
            prefix,
            trailer: Vec::new(),
            records: RecordLayout { format: SampleFormat::F32, order, header: TRACE_HEADER_LEN, samples },
            uneven: false,
            sample_axis: SampleAxis { is_new: true, ..sample_axis },
            origin: HeaderOrigin { dialect: Dialect { order, su: false }, keys: Vec::new() },
            states_length: true,
            skipped: [0; 2],
            traces: None,
        })
    }

    /// Keeps `headers`, changed no more than `kind`, the `region` and the number of `traces` demand.
    pub fn keeping(
        headers: &Headers,
        kind: FileKind,
        sample_axis: SampleAxis,
        region: &Region,
        traces: u64,
    ) -> Result<Self> {
        let RecordLayout { order, samples, .. } = headers.records;
        let len = region[2].len();
        let skipped = [region[1].start, region[2].start];
        let recounted = (traces != headers.geometry.cells.traces()).then_some(traces);
        if headers.dialect().su != (kind == FileKind::Su) {
            return Ok(Self {
                skipped,
                ..Self::new(kind, len, sample_axis, "TRACE HEADERS FROM AN SU FILE")?.with_origin(headers)
            });
        }
        let mut prefix = headers.prefix.clone();
        if kind == FileKind::Segy && len != samples {
            restate(&mut prefix, order, len, traces);
        } else if kind == FileKind::Segy && recounted.is_some() {
            restate_count(&mut prefix, order, traces);
        }
        if sample_axis.is_new {
            check_interval(sample_axis.interval, "give a whole number of microseconds")?;
        }
        if kind == FileKind::Segy && sample_axis.is_new {
            state_interval(&mut prefix, order, sample_axis.interval);
        }
        Ok(Self {
            prefix,
            trailer: headers.trailer.clone(),
            records: RecordLayout { samples: len, ..headers.records },
            uneven: headers.uneven && len == samples,
            sample_axis,
            origin: HeaderOrigin::of(headers),
            states_length: len != samples,
            skipped,
            traces: recounted,
        })
    }

    /// Declares that the trace headers will come from a file with `headers`.
    pub fn with_origin(self, headers: &Headers) -> Self {
        Self { origin: HeaderOrigin::of(headers), ..self }
    }

    /// Pads every trace to the length of the longest.
    pub fn with_equal_lengths(mut self) -> Self {
        if std::mem::take(&mut self.uneven) {
            self.states_length = true;
            if !self.dialect().su {
                FILE_SAMPLES.set(&mut self.prefix, self.records.order, self.records.samples as i64);
            }
        }
        self
    }

    pub fn dialect(&self) -> Dialect {
        Dialect { order: self.records.order, su: self.prefix.is_empty() }
    }

    pub fn set_format(&mut self, format: SampleFormat) -> Result<()> {
        if self.dialect().su && format != SampleFormat::F32 || format.code() == 0 {
            let choices =
                if self.dialect().su { "SU holds IEEE floats alone" } else { "SEG-Y has no such format" };
            return Err(Error::Unsupported(format!(
                "the output cannot have {format} samples: {choices}; choose another"
            )));
        }
        self.records.format = format;
        if !self.dialect().su {
            FORMAT.set(&mut self.prefix, self.records.order, format.code().into());
        }
        Ok(())
    }

    /// Returns the header of a live trace, the `n`th from 0, with no position. It is for [`OutputLayout::adapt`].
    pub fn blank(&self, n: usize) -> Vec<u8> {
        let mut header = vec![0; self.records.header];
        for (field, value) in
            [(SEQUENCE[0], n + 1), (SEQUENCE[1], n + 1), (KIND, 1), (SCALAR, 1), (IN_ENSEMBLE, 1)]
        {
            field.set(&mut header, self.records.order, value as i64);
        }
        header
    }

    /// Converts a source's trace header to the form that this file stores.
    pub fn adapt<'a>(&self, source: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let from = self.origin.dialect;
        let to = self.dialect();
        let is_cut = self.skipped != [0; 2] || self.traces.is_some();
        if from == to && !self.states_length && !self.sample_axis.is_new && !is_cut {
            return Ok(source.into());
        }
        let mut header = source[..self.records.header].to_vec();
        if from.order != to.order {
            self.swap_bytes(source, &mut header);
        }
        if to.su && !from.su {
            self.move_tail(source, &mut header, [MIDPOINT, LINES], [SU_MIDPOINT, SU_LINES]);
        } else if !to.su && self.origin.has_su_tail() {
            self.move_tail(source, &mut header, [SU_MIDPOINT, SU_LINES], [MIDPOINT, LINES]);
        }
        self.state_sampling(&mut header);
        if to.su && self.origin.has_su_tail() && is_cut {
            self.cut_su(&mut header);
        }
        if from.su != to.su || self.skipped[1] > 0 {
            let later = self.skipped[1] as f64 * self.sample_axis.interval / 1000.0;
            to.set_times(&mut header, from.times(source), from.delay(source) + later)?;
        }
        Ok(header.into())
    }

    /// Reverses the bytes of every field. A key may lie across the standard's fields.
    fn swap_bytes(&self, source: &[u8], header: &mut [u8]) {
        let keys = self
            .origin
            .keys
            .iter()
            .map(|(_, number)| number.field())
            .filter(|key| key.byte + key.len <= TRACE_HEADER_LEN + 1);
        let unassigned = SU_LINES.into_iter().filter(|_| self.origin.dialect.su);
        for Field { byte, len } in trace_fields().chain(unassigned).chain(keys) {
            header[byte - 1..][..len].copy_from_slice(&source[byte - 1..][..len]);
            header[byte - 1..][..len].reverse();
        }
    }

    /// Clears the bytes that SEG-Y and SU do not share, but for the midpoint and the line numbers.
    fn move_tail(&self, source: &[u8], header: &mut [u8], from: [[Field; 2]; 2], to: [[Field; 2]; 2]) {
        let [mut midpoint, mut lines] =
            from.map(|fields| fields.map(|field| field.get(source, self.origin.dialect.order)));
        // Other programs may keep anything in SU's unassigned bytes, but ours leaves its floats zero.
        let is_foreign = self.origin.dialect.su && SU_D2.get(source, self.origin.dialect.order) != 0;
        if is_foreign {
            midpoint = [0; 2];
            lines = [0; 2];
        }
        header[SHARED_LEN..].fill(0);
        for (fields, values) in to.into_iter().zip([midpoint, self.origin.lines(source).unwrap_or(lines)]) {
            for c in 0..2 {
                fields[c].set(header, self.records.order, values[c]);
            }
        }
    }

    /// Sets the sample count and the interval in a trace header, where they have to change.
    fn state_sampling(&self, header: &mut [u8]) {
        let RecordLayout { order, samples, .. } = self.records;
        let SampleAxis { interval, depth, is_new } = self.sample_axis;
        if self.states_length {
            SAMPLES.set(header, order, u16::try_from(samples).unwrap_or(0).into());
            if has_extension(header) && EXTENSION_SAMPLES.get(header, order) != 0 {
                EXTENSION_SAMPLES.set(header, order, samples as i64);
            }
        }
        if is_new && depth && self.dialect().su {
            INTERVAL.set(header, order, 0);
            SU_D1.set_float(header, order, interval / 1000.0);
        } else if is_new {
            INTERVAL.set(header, order, short_interval(interval).unwrap_or(0).into());
        }
    }

    /// Moves SU's first values along both axes to the corner of the cut, and restates its count of traces.
    fn cut_su(&self, header: &mut [u8]) {
        let order = self.records.order;
        let [d1, f1, d2, f2] = [SU_D1, SU_F1, SU_D2, SU_F2].map(|field| field.float(header, order));
        // Where both are zero, SU's programs go by the delay and the interval.
        if d1 != 0.0 || f1 != 0.0 {
            let step = if d1 != 0.0 { d1 } else { self.sample_axis.interval / 1e6 };
            SU_F1.set_float(header, order, f1 + self.skipped[1] as f64 * step);
        }
        if d2 != 0.0 || f2 != 0.0 {
            SU_F2.set_float(header, order, f2 + self.skipped[0] as f64 * if d2 != 0.0 { d2 } else { 1.0 });
        }
        if let Some(traces) = self.traces.filter(|_| SU_TRACES.get(header, order) != 0) {
            SU_TRACES.set(header, order, traces as i64);
        }
    }
}

/// Refuses an interval that the two bytes of a trace header cannot hold.
fn check_interval(interval: f64, remedy: &str) -> Result<()> {
    short_interval(interval).map(drop).ok_or_else(|| {
        Error::Unsupported(format!(
            "the output's headers cannot hold a sample interval of {interval} microseconds; {remedy}"
        ))
    })
}
