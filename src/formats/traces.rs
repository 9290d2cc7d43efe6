//! A file of records, each a header and a trace, read and written a region at a time.

use super::disk::Disk;
use super::runs::{Run, TraceRuns};
use super::sample::{ByteOrder, SampleFormat};
use super::{Source, TraceHeaders, flatten_chunks, words_of};
use crate::Result;
use crate::array::{Region, cells, pieces, sides};
use crate::array::{flat, flat_mut};
use ndarray::Array3;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

/// The bytes in one transfer, unless a trace is longer.
const CHUNK: usize = 1 << 18;
/// A transfer runs on from one trace to the next across a gap of up to this many bytes, which costs less than another
/// call to the system.
const MAX_GAP: usize = 6 << 10;
/// Where every byte counts, it runs only across a header, or a quarter of what it needs of each trace.
const FRUGAL_GAP: usize = 256;
/// Runs are skipped in groups of this many, so that reading one gather of many does not look at them all.
const RUNS_PER_GROUP: usize = 256;

/// The layout of one trace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RecordLayout {
    pub format: SampleFormat,
    pub order: ByteOrder,
    /// The bytes of headers before the samples.
    pub header: usize,
    pub samples: usize,
}

impl RecordLayout {
    /// Returns the layout of little-endian `f32` samples with no headers.
    pub fn plain(samples: usize) -> Self {
        Self { format: SampleFormat::F32, order: ByteOrder::Little, header: 0, samples }
    }

    /// Returns the bytes of one trace with its headers.
    pub fn len(&self) -> usize {
        self.header + self.samples * self.format.size()
    }
}

/// The traces of a file, on a grid.
#[derive(Clone)]
pub(crate) struct TraceFile {
    pub disk: Arc<Disk>,
    /// Where the first record starts.
    pub start: u64,
    pub records: RecordLayout,
    pub grid: [usize; 2],
    /// The cell of each trace; `None` if they fill the grid in C order.
    pub cells: Option<Arc<TraceRuns<2>>>,
    /// Where each record starts and the last ends, if the traces differ in length. `records` then has the longest.
    pub offsets: Option<Arc<Vec<u64>>>,
    /// For each group of [`RUNS_PER_GROUP`] runs, the lines of the grid that it touches.
    lines: OnceLock<Vec<Range<i64>>>,
    /// The number of samples written that lay beyond the format's range.
    pub clipped: Arc<AtomicU64>,
    has_rounded: Arc<AtomicBool>,
    /// The traces that are read and written by regions. The others are taken as absent.
    own: Range<u64>,
    /// Clipping is counted from this byte on.
    counted_from: u64,
}

/// Consecutive traces of the file, and where they lie in a region. The region's traces are its rows, in C order.
struct RowRun {
    trace: u64,
    count: usize,
    first_row: i64,
    row_step: i64,
}

impl TraceFile {
    /// Opens traces of one length that fill a grid in C order.
    pub fn dense(disk: Arc<Disk>, start: u64, records: RecordLayout, [nx, ny, _]: [usize; 3]) -> Self {
        Self {
            disk,
            start,
            records,
            grid: [nx, ny],
            cells: None,
            offsets: None,
            lines: OnceLock::new(),
            clipped: Arc::default(),
            has_rounded: Arc::default(),
            own: 0..u64::MAX,
            counted_from: 0,
        }
    }

    /// Creates a cube of zeros in scratch space.
    pub fn scratch(folder: &Path, shape: [usize; 3]) -> Result<Self> {
        Ok(Self::dense(
            Disk::scratch(folder, cells(shape).saturating_mul(4))?,
            0,
            RecordLayout::plain(shape[2]),
            shape,
        ))
    }

    /// Returns the same records as if they filled a grid of `shape` in file order.
    pub fn in_file_order(&self, shape: [usize; 3]) -> Self {
        let mut line = Self::dense(self.disk.clone(), self.start, self.records, shape);
        line.offsets = self.offsets.clone();
        line.clipped = self.clipped.clone();
        line
    }

    /// Returns the traces that have a byte in `range`.
    pub fn traces_in(&self, range: &Range<u64>) -> Range<u64> {
        let starts_before = |at: u64| match &self.offsets {
            Some(offsets) => offsets.partition_point(|&offset| offset < at) as u64,
            None => at.saturating_sub(self.start).div_ceil(self.records.len() as u64),
        };
        let end = starts_before(range.end).min(self.traces());
        let has_none = range.is_empty() || range.start >= self.position(self.traces());
        if has_none { end..end } else { starts_before(range.start + 1).saturating_sub(1).min(end)..end }
    }

    /// Returns the same file on `disk`, with only the traces that have a byte in `range`. It counts the clipping of
    /// those that start there, so that ranges side by side count each trace once.
    pub fn part(&self, disk: Arc<Disk>, range: &Range<u64>) -> Self {
        let own = self.traces_in(range);
        let first_counted = own.start + u64::from(self.position(own.start) < range.start && !own.is_empty());
        Self {
            disk,
            counted_from: self.position(first_counted),
            own,
            clipped: Arc::default(),
            ..self.clone()
        }
    }

    /// Returns how many traces go in one transfer, if `needed` bytes of each are.
    fn traces_per_transfer(&self, needed: usize) -> usize {
        let len = self.records.len();
        let max_gap = if self.disk.is_frugal() { FRUGAL_GAP.max(needed / 4) } else { MAX_GAP };
        let is_dense = self.offsets.is_none() && len - needed <= max_gap;
        if is_dense { (CHUNK / len).max(1) } else { 1 }
    }

    pub fn traces(&self) -> u64 {
        self.cells.as_ref().map_or(self.grid[0] as u64 * self.grid[1] as u64, |cells| cells.traces())
    }

    /// Returns the byte at which a trace's headers start.
    pub fn position(&self, trace: u64) -> u64 {
        self.offsets
            .as_ref()
            .map_or(self.start + trace * self.records.len() as u64, |offsets| offsets[trace as usize])
    }

    /// Returns the byte at which a trace's samples start, and how many it has.
    pub fn samples_of(&self, trace: u64) -> (u64, usize) {
        let start = self.position(trace) + self.records.header as u64;
        (start, (self.position(trace + 1) - start) as usize / self.records.format.size())
    }

    /// Reads the trace with this index in the file. A short one is padded with zeros.
    pub fn read_trace(&self, trace: u64) -> Result<Vec<f32>> {
        let RecordLayout { format, order, samples, .. } = self.records;
        let (start, len) = self.samples_of(trace);
        let mut values = vec![0.0; samples];
        format.decode(order, &self.disk.bytes(start, len * format.size())?, &mut values);
        Ok(values)
    }

    /// Reads one trace as [`Source::read_words`] would.
    pub fn read_trace_words(&self, trace: u64) -> Result<Vec<u64>> {
        let RecordLayout { format, order, samples, .. } = self.records;
        if !format.is_wide() {
            return Ok(self.read_trace(trace)?.into_iter().map(|sample| sample.to_bits().into()).collect());
        }
        let (start, len) = self.samples_of(trace);
        let mut words: Vec<u64> =
            format.words(order, &self.disk.bytes(start, len * format.size())?).collect();
        words.resize(samples, 0);
        Ok(words)
    }

    /// Stores `words`, which have the file's own format.
    pub fn write_trace_words(&self, trace: u64, words: &[u64]) -> Result<()> {
        let RecordLayout { format, order, .. } = self.records;
        let (start, len) = self.samples_of(trace);
        let mut bytes = vec![0; len * format.size()];
        format.store(order, words, &mut bytes);
        self.disk.write(start, &bytes)
    }

    pub fn write_trace(&self, trace: u64, samples: &[f32]) -> Result<()> {
        let (start, len) = self.samples_of(trace);
        let mut bytes = vec![0; len * self.records.format.size()];
        self.encode(start, &samples[..len], &mut bytes);
        self.disk.write(start, &bytes)
    }

    /// Turns `samples` into the `bytes` that belong at `at`.
    fn encode(&self, at: u64, samples: &[f32], bytes: &mut [u8]) {
        let RecordLayout { format, order, .. } = self.records;
        if let Some((low, high)) = format.limits().filter(|_| at >= self.counted_from) {
            let clipped = samples.iter().filter(|&&sample| sample < low - 0.5 || sample > high + 0.5).count();
            self.clipped.fetch_add(clipped as u64, Relaxed);
        }
        format.encode(order, samples, bytes);
    }

    /// Returns the runs of `cells` that may touch the lines `xs`.
    fn runs_near<'a>(
        &'a self,
        cells: &'a TraceRuns<2>,
        xs: &'a Range<usize>,
    ) -> impl Iterator<Item = &'a Run<2>> {
        let touched = |group: &[Run<2>]| {
            let ends = || group.iter().flat_map(|run| [run.first[0], run.at(run.count - 1)[0]]);
            ends().min().unwrap_or(0)..ends().max().unwrap_or(0) + 1
        };
        let lines = self.lines.get_or_init(|| cells.0.chunks(RUNS_PER_GROUP).map(touched).collect());
        let groups = cells.0.chunks(RUNS_PER_GROUP).zip(lines);
        groups
            .filter(|(_, lines)| lines.start < xs.end as i64 && (xs.start as i64) < lines.end)
            .flat_map(|(group, _)| group)
    }

    fn row_runs<'a>(&'a self, [xs, ys, _]: &'a Region) -> Box<dyn Iterator<Item = RowRun> + 'a> {
        let ny = self.grid[1];
        let height = ys.len() as i64;
        let row = move |[x, y]: [i64; 2]| (x - xs.start as i64) * height + y - ys.start as i64;
        match &self.cells {
            Some(cells) => {
                Box::new(self.runs_near(cells, xs).filter_map(move |run| run.within([xs, ys])).map(
                    move |run| RowRun {
                        trace: run.trace,
                        count: run.count as usize,
                        first_row: row(run.first),
                        row_step: run.step[0] * height + run.step[1],
                    },
                ))
            }
            None => {
                let lines = if ys.len() == ny { xs.len() } else { 1 };
                Box::new(xs.clone().step_by(lines).map(move |x| RowRun {
                    trace: x as u64 * ny as u64 + ys.start as u64,
                    count: lines * ys.len(),
                    first_row: row([x as i64, ys.start as i64]),
                    row_step: 1,
                }))
            }
        }
    }

    /// Calls `transfer` with each span of the file that `region` needs: its position, a buffer of
    /// its length, and where in the region's samples each of its traces starts.
    fn for_each_span(
        &self,
        region: &Region,
        mut transfer: impl FnMut(u64, &mut [u8], &mut dyn Iterator<Item = usize>) -> Result<()>,
    ) -> Result<()> {
        let len = self.records.len();
        let size = self.records.format.size();
        let times = &region[2];
        let per_transfer = self.traces_per_transfer(times.len() * size);
        let mut buffer = vec![0; (per_transfer - 1) * len + times.len() * size];
        for run in self.row_runs(region) {
            let [first, end] = [self.own.start, self.own.end]
                .map(|at| at.saturating_sub(run.trace).min(run.count as u64) as usize);
            for piece in pieces(end - first, per_transfer).map(|piece| first + piece.start..first + piece.end)
            {
                let (start, stored) = self.samples_of(run.trace + piece.start as u64);
                let at = start + (times.start * size) as u64;
                let used = times.end.min(stored).saturating_sub(times.start);
                let bytes = &mut buffer[..(piece.len() - 1) * len + used * size];
                transfer(
                    at,
                    bytes,
                    &mut piece.map(|n| (run.first_row + n as i64 * run.row_step) as usize * times.len()),
                )?;
            }
        }
        Ok(())
    }

    /// Stores the samples of `region`. Those of absent traces are dropped.
    pub fn write(&self, region: &Region, cube: &Array3<f32>) -> Result<()> {
        self.write_with(region, flat(cube), |at, samples, bytes| self.encode(at, samples, bytes))
    }

    /// Stores the `words` of `region`, which are in C order and have the file's own format.
    pub fn write_words(&self, region: &Region, words: &Array3<u64>) -> Result<()> {
        let RecordLayout { format, order, .. } = self.records;
        self.write_with(region, words.as_slice().unwrap_or_default(), |_, words, bytes| {
            format.store(order, words, bytes)
        })
    }

    fn write_with<T>(
        &self,
        region: &Region,
        samples: &[T],
        encode: impl Fn(u64, &[T], &mut [u8]),
    ) -> Result<()> {
        let format = self.records.format;
        let nt = region[2].len();
        let len = self.records.len();
        let used = nt * format.size();
        self.for_each_span(region, |at, bytes, rows| {
            // The bytes between the traces' samples are written too, so they have to be read first.
            if used < len && bytes.len() > used {
                self.disk.read(at, bytes)?;
            }
            for ((bytes, row), at) in bytes.chunks_mut(len).zip(rows).zip((at..).step_by(len)) {
                encode(at, &samples[row..][..nt], bytes);
            }
            self.disk.write(at, bytes)
        })
    }

    /// Has `decode` fill each trace of `samples`, which are `region`, from its bytes.
    fn read_with<T>(
        &self,
        region: &Region,
        samples: &mut [T],
        decode: impl Fn(&[u8], &mut [T]),
    ) -> Result<()> {
        self.for_each_span(region, |at, bytes, rows| {
            self.disk.read(at, bytes)?;
            for (bytes, row) in bytes.chunks(self.records.len()).zip(rows) {
                decode(bytes, &mut samples[row..][..region[2].len()]);
            }
            Ok(())
        })
    }
}

impl Source for TraceFile {
    fn shape(&self) -> [usize; 3] {
        [self.grid[0], self.grid[1], self.records.samples]
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let RecordLayout { format, order, .. } = self.records;
        let mut cube = Array3::zeros(sides(region));
        self.read_with(region, flat_mut(&mut cube), |bytes, samples| {
            format.decode(order, bytes, samples);
            if !self.has_rounded() && format.has_rounded(order, bytes, samples) {
                self.has_rounded.store(true, Relaxed);
            }
        })?;
        Ok(cube)
    }

    fn word_format(&self) -> SampleFormat {
        self.records.format.word_format()
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        let RecordLayout { format, order, .. } = self.records;
        if !format.is_wide() {
            return Ok(words_of(&self.read(region)?));
        }
        let mut cube = Array3::zeros(sides(region));
        self.read_with(region, cube.as_slice_mut().unwrap_or_default(), |bytes, words| {
            words.iter_mut().zip(format.words(order, bytes)).for_each(|(to, word)| *to = word);
        })?;
        Ok(cube)
    }

    fn has_rounded(&self) -> bool {
        self.has_rounded.load(Relaxed)
    }

    fn stored_samples(&self, trace: u64, records: RecordLayout) -> Result<Option<Vec<u8>>> {
        let (start, samples) = self.samples_of(trace);
        let is_alike = (self.records.format, self.records.order) == (records.format, records.order);
        is_alike.then(|| self.disk.bytes(start, samples * records.format.size())).transpose()
    }

    fn trace_headers(&self) -> TraceHeaders<'_> {
        self.trace_headers_of(0..self.traces())
    }

    fn trace_headers_of(&self, traces: Range<u64>) -> TraceHeaders<'_> {
        let len = self.records.len();
        let header = self.records.header;
        let count = (traces.end - traces.start) as usize;
        let per_transfer = self.traces_per_transfer(header).min(count.max(1));
        let mut buffer = vec![0; (per_transfer - 1) * len + header];
        flatten_chunks(pieces(count, per_transfer).map(move |piece| {
            let bytes = &mut buffer[..(piece.len() - 1) * len + header];
            self.disk.read(self.position(traces.start + piece.start as u64), bytes)?;
            Ok(bytes.chunks(len).map(|record| record[..header].to_vec()).collect())
        }))
    }
}
