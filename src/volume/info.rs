//! What a volume's headers say of it as a whole.

use super::{FileKind, Store, Volume};
use crate::array::Region;
use crate::error::require;
use crate::formats::geometry::Geometry;
use crate::formats::header::{TEXT_LEN, read_text};
use crate::formats::{Headers, Source, segy};
use crate::{ByteOrder, Error, Remedy, Result, SampleFormat};

/// What a volume's headers say.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Info {
    /// The kind of file, with its revision.
    pub kind: String,
    /// The size of the file.
    pub bytes: u64,
    /// The traces that are present.
    pub traces: u64,
    /// How samples are stored; for a .wpk file, how its source stored them.
    pub samples: Option<(SampleFormat, ByteOrder)>,
    /// The sample interval, in microseconds.
    pub interval: Option<f64>,
    /// The time of the first trace's first sample, in milliseconds.
    pub delay: f64,
    /// Whether the last axis is depth. The interval is then in millimetres, and the delay in metres.
    pub depth: bool,
    /// The geometry that was found, in words.
    pub geometry: Option<String>,
    /// The name of the header field along each of the first two axes, and its values.
    pub axes: [Option<(&'static str, Vec<i64>)>; 2],
    /// The lines of the text header, in printable ASCII alone.
    pub text: Vec<String>,
    /// The segments of a .wpk file along each axis.
    pub segments: Option<[usize; 3]>,
}

impl Volume {
    /// Returns what the headers say.
    pub fn info(&self) -> Result<Info> {
        let headers = self.headers()?;
        let [nx, ny, _] = self.shape();
        let mut info = Info {
            bytes: self.disk().map_or(0, |disk| disk.len),
            traces: nx as u64 * ny as u64,
            ..Info::default()
        };
        match &*self.store {
            Store::Traces(traces) => {
                info.samples = Some((traces.file.records.format, traces.file.records.order))
            }
            Store::Archive(archive) => info.segments = Some(archive.segments().counts),
            Store::Array(_) | Store::Derived(..) => {}
        }
        info.kind = match (self.kind, headers) {
            (FileKind::Segy, Some(headers)) => {
                let (major, minor) = segy::revision(&headers.prefix, headers.records.order);
                format!("SEG-Y revision {major}.{minor}")
            }
            (FileKind::Segy | FileKind::Su, _) => "SU".into(),
            (FileKind::Npy, _) => "NumPy array".into(),
            (FileKind::Raw, _) => "raw samples".into(),
            (FileKind::Wpk, _) => "wavepackets".into(),
        };
        info.interval = self.interval()?;
        info.depth = self.is_depth()?;
        if let Some(headers @ Headers { prefix, records, geometry, .. }) = headers {
            info.traces = geometry.cells.traces();
            info.samples = Some((records.format, records.order));
            info.geometry = Some(geometry.to_string());
            info.delay = headers.dialect().delay(&self.first_header()?);
            let axis = |n: usize| geometry.keys.get(n).map(|key| (key.name(), key.values.clone()));
            info.axes = match geometry.keys.len() {
                0 | 2 => [axis(0), axis(1)],
                keys => [None, axis(keys - 1)],
            };
            let text = read_text(prefix.get(..TEXT_LEN).unwrap_or_default());
            info.text =
                crate::array::pieces(text.len(), 80).map(|card| text[card].trim_end().into()).collect();
        }
        Ok(info)
    }

    /// Returns the sample interval in microseconds, if the headers give one.
    pub(crate) fn stated_interval(&self) -> Result<Option<f64>> {
        let Some(headers) = self.headers()? else { return Ok(None) };
        let first = self.first_header()?;
        let su_interval =
            headers.dialect().su_step(&first).map(|(step, unit)| f64::from((1000.0 * step * unit) as f32));
        Ok(segy::interval(&headers.prefix, &first, headers.records.order).or(su_interval))
    }

    /// Returns the sample interval in microseconds, if the headers or the user give one.
    pub(crate) fn interval(&self) -> Result<Option<f64>> {
        Ok(self.stated_interval()?.or(self.options.interval))
    }

    pub(crate) fn is_depth(&self) -> Result<bool> {
        let Some(headers) = self.headers()? else { return Ok(self.options.depth) };
        Ok(self.options.depth || headers.dialect().is_depth(&self.first_header()?))
    }

    /// Returns the sample interval in seconds. Errors name `unit` as the thing that needs it.
    pub(crate) fn seconds(&self, unit: &str) -> Result<f64> {
        require(
            !self.is_depth()?,
            &format!("the samples are in depth, so {unit} has no meaning; give a bare number"),
        )?;
        let message = Remedy::SampleInterval
            .after(&format!("{unit} needs the sample interval, which the input does not state;"));
        self.interval()?.map(|interval| interval / 1e6).ok_or(Error::InvalidArgument(message))
    }

    /// Returns whether each line of the grid is a gather of prestack traces.
    pub(crate) fn is_prestack(&self) -> Result<bool> {
        // Records of one channel each are a section.
        let has_gathers = |geometry: &Geometry| geometry.is_prestack() && geometry.grid()[1] > 1;
        Ok(self.options.gathers || self.headers()?.is_some_and(|headers| has_gathers(&headers.geometry)))
    }

    /// Describes a cell by its header numbers, or else by its indices.
    pub(crate) fn name_of(&self, cell: [usize; 2]) -> Result<String> {
        let Some(headers) = self.headers()? else {
            return Ok(format!("trace {:?}", &cell[self.first_axis()..]));
        };
        Ok(headers.geometry.name_of(cell))
    }

    /// Describes a block by its header numbers, or else by its indices. Both ends are included.
    pub(crate) fn name_of_region(&self, region: &Region) -> Result<String> {
        let [first, last] =
            [region.clone().map(|range| range.start), region.clone().map(|range| range.end - 1)];
        let mut ranges = Vec::new();
        if let Some(Headers { geometry, .. }) =
            self.headers()?.filter(|headers| !headers.geometry.keys.is_empty())
        {
            let numbers =
                geometry.numbers([first[0], first[1]]).into_iter().zip(geometry.numbers([last[0], last[1]]));
            ranges.extend(geometry.keys.iter().map(|key| key.name()).zip(numbers));
        } else {
            let names = ["line", "trace"].into_iter().enumerate().skip(self.first_axis());
            // The traces of a file are counted from 1, and those of an array from 0.
            let from = i64::from(self.headers()?.is_some());
            ranges.extend(names.map(|(c, name)| (name, (from + first[c] as i64, from + last[c] as i64))));
        }
        ranges.push(("sample", (first[2] as i64, last[2] as i64)));
        let words = |(name, (first, last)): (&str, (i64, i64))| {
            if first == last { format!("{name} {first}") } else { format!("{name}s {first} to {last}") }
        };
        Ok(ranges.into_iter().map(words).collect::<Vec<_>>().join(", "))
    }

    pub(crate) fn first_header(&self) -> Result<Vec<u8>> {
        if self.headers()?.is_none() {
            return Ok(Vec::new());
        }
        self.trace_header(0)
    }
}
