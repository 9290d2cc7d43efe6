//! An output file of traces, which a job fills part by part.

use super::Volume;
use super::trace_order::Origin;
use crate::array::{Region, hull, whole};
use crate::formats::Source;
use crate::formats::disk::Disk;
use crate::formats::geometry::cell_of;
use crate::formats::output_file::{OutputFile, USUAL_RANGE};
use crate::formats::runs::{Run, TraceRuns};
use crate::formats::traces::TraceFile;
use crate::runtime::Monitor;
use crate::wire::Wire;
use crate::{Remedy, Result, Runtime};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// The bytes of headers and empty traces in one write.
const CHUNK: usize = 1 << 18;

/// A trace of an output, for which a header is needed.
pub(crate) struct NewTrace<'a> {
    pub index: u64,
    pub cell: Option<[usize; 2]>,
    /// The header that it had in the input, unless it is added.
    pub header: Option<&'a [u8]>,
}

type HeaderMaker<'a> = Box<dyn Fn(NewTrace<'_>) -> Result<Vec<u8>> + Send + Sync + 'a>;

/// An output whose layout is settled. Nothing is written until a job asks for its parts.
pub(crate) struct Sink<'a> {
    /// On a cluster it has no bytes behind it.
    pub file: TraceFile,
    pub(super) output: OutputFile,
    pub(super) prefix: Vec<u8>,
    pub(super) trailer: Vec<u8>,
    pub(super) origin: Option<Origin<'a>>,
    /// An array has no trace headers.
    pub(super) make_header: Option<HeaderMaker<'a>>,
}

/// Consecutive traces of an output, which have their headers, and zeros for samples. One machine has a single part.
pub(crate) struct SinkPart<'a> {
    sink: &'a Sink<'a>,
    /// What is written to other traces than the part's is dropped.
    pub file: TraceFile,
    traces: Range<u64>,
}

/// What a job needs while it writes a part.
#[derive(Clone, Copy)]
pub(crate) struct PartSizes {
    /// The bytes of the budget that it takes itself.
    pub held: u64,
    /// Parts that have fewer lines than this cost it more than their size.
    pub min_lines: usize,
}

/// Runs the pass that writes `sinks`. `fill` is given a part of each, and its results are returned.
pub(crate) fn write_sinks<R: Wire + Send>(
    sinks: &[&Sink<'_>],
    sizes: PartSizes,
    runtime: &Runtime,
    monitor: &Monitor,
    mut fill: impl FnMut(&[SinkPart<'_>], &Monitor) -> Result<R>,
) -> Result<Vec<R>> {
    // A part that is not in memory takes this much scratch space at most.
    const MAX_RANGE: u64 = 4 << 30;
    let max_memory = runtime.budget().saturating_sub(sizes.held) / (1 + sinks.len() as u64);
    let range_count = |sink: &&Sink<'_>| {
        let min_range = (sink.len() / sink.file.grid[0] as u64).saturating_mul(sizes.min_lines as u64);
        // A range is put together with the whole of the traces at its ends.
        let in_memory = max_memory.saturating_sub(2 * sink.file.records.len() as u64).min(USUAL_RANGE);
        sink.output.range_count(sink.len(), in_memory.max(min_range.min(MAX_RANGE)))
    };
    let count = sinks.iter().map(range_count).max().unwrap_or(1);
    let write = |number: usize, (), monitor: &Monitor| {
        let range_of = |sink: &Sink<'_>| OutputFile::range(sink.len(), number, count);
        let start = |sink| Sink::part(sink, &range_of(sink), max_memory, monitor);
        let parts = sinks.iter().copied().map(start).collect::<Result<Vec<_>>>()?;
        let result = fill(&parts, monitor)?;
        for SinkPart { sink, file, .. } in &parts {
            sink.output.store(&file.disk, range_of(sink), sink.len())?;
        }
        Ok((result, parts.iter().map(|part| part.file.clipped.load(Relaxed)).collect::<Vec<u64>>()))
    };
    let results: Vec<_> = runtime.pass(count, monitor, |_| Ok(()), write, |results| results.collect())?;
    for (sink, clipped) in results.iter().flat_map(|(_, clipped)| sinks.iter().zip(clipped)) {
        sink.file.clipped.fetch_add(*clipped, Relaxed);
    }
    Ok(results.into_iter().map(|(result, _)| result).collect())
}

impl Sink<'_> {
    fn len(&self) -> u64 {
        self.file.position(self.file.traces()) + self.trailer.len() as u64
    }

    /// Starts the part that has the bytes of `range`.
    fn part(&self, range: &Range<u64>, max_memory: u64, monitor: &Monitor) -> Result<SinkPart<'_>> {
        let traces = self.file.traces_in(range);
        let mut extent = range.clone();
        if !traces.is_empty() {
            extent = range.start.min(self.file.position(traces.start))
                ..range.end.max(self.file.position(traces.end));
        }
        let disk = self.output.workspace(extent.clone(), self.len(), max_memory)?;
        disk.write_within(&extent, 0, &self.prefix)?;
        disk.write_within(&extent, self.len() - self.trailer.len() as u64, &self.trailer)?;
        let part = SinkPart { sink: self, file: self.file.part(disk, range), traces };
        part.write_headers(&monitor.part(0.0, 0.0)).map(|()| part)
    }

    /// Starts the whole file, for a job that no cluster shares.
    pub fn whole(&self, monitor: &Monitor) -> Result<SinkPart<'_>> {
        let mut part = self.part(&(0..self.len()), 0, monitor)?;
        part.file.clipped = self.file.clipped.clone();
        Ok(part)
    }

    /// Returns whether the file can store the words of `volume` unchanged, where `f32` could round them.
    pub fn takes_words_of(&self, volume: &Volume) -> bool {
        self.file.records.format.is_wide() && self.file.records.format == volume.word_format()
    }

    /// Says how many samples lay beyond the range of the output's format, if any did.
    pub fn clipping(&self) -> Option<String> {
        let clipped = self.file.clipped.load(Relaxed);
        let format = self.file.records.format;
        (clipped > 0)
            .then(|| format!("{clipped} samples lie beyond the range of the output's format, {format}"))
    }

    /// Gives the file its name. Warnings go to the job's input, `volume`.
    pub fn commit(self, volume: &Volume) -> Result<()> {
        if let Some(clipping) = self.clipping() {
            volume.warn_with_remedies(
                format!("{clipping}, and are clipped; to keep them,"),
                &[Remedy::OutputIeee],
            );
        }
        self.output.commit()
    }
}

impl SinkPart<'_> {
    /// Returns the smallest block of the output that holds the cells of the part's traces. It may be empty.
    pub fn region(&self) -> Region {
        let shape @ [nx, ny, nt] = self.file.shape();
        if self.traces == (0..self.file.traces()) {
            return whole(shape);
        }
        let in_order = TraceRuns::in_order(if self.file.cells.is_none() { [nx, ny] } else { [0; 2] });
        let runs = self.file.cells.as_deref().unwrap_or(&in_order).of_traces(self.traces.clone());
        let runs: Vec<Run<2>> = runs.filter_map(|run| run.within([&(0..nx), &(0..ny)])).collect();
        let ends = || runs.iter().flat_map(|run| [run.first, run.at(run.count - 1)]);
        let along = |c: usize| hull(ends().map(|cell| cell[c] as usize..cell[c] as usize + 1));
        [along(0), along(1), 0..nt]
    }

    fn cell(&self, trace: u64) -> Option<[usize; 2]> {
        cell_of(self.file.cells.as_ref()?.get(trace))
    }

    /// Returns the runs of the origin's traces that go to this part, with their indices in the output.
    fn arrivals(&self) -> impl Iterator<Item = Run<1>> {
        let own = self.traces.start as usize..self.traces.end as usize;
        let runs = self.sink.origin.iter().flat_map(|origin| &origin.destinations.0);
        runs.filter_map(move |run| run.within([&own]))
    }

    fn write_headers(&self, monitor: &Monitor) -> Result<()> {
        let Some(make_header) = &self.sink.make_header else { return Ok(()) };
        let mut writer =
            HeaderWriter { disk: &self.file.disk, monitor, start: 0, end: 0, buffer: Vec::new() };
        let mut write = |trace: u64, old: Option<&[u8]>| {
            let record = self.file.position(trace)..self.file.position(trace + 1);
            writer
                .write(record, &make_header(NewTrace { index: trace, cell: self.cell(trace), header: old })?)
        };
        let mut is_written = vec![0u8; (self.traces.end - self.traces.start).div_ceil(8) as usize];
        let bit_of =
            |trace: u64| ((trace - self.traces.start) as usize / 8, 1 << ((trace - self.traces.start) % 8));
        if let Some(Origin { volume, .. }) = self.sink.origin {
            for run in self.arrivals() {
                for (header, n) in volume.trace_headers_of(run.trace..run.trace + run.count).zip(0..) {
                    let trace = run.at(n)[0] as u64;
                    write(trace, Some(&header?))?;
                    let (byte, bit) = bit_of(trace);
                    is_written[byte] |= bit;
                }
            }
        }
        for trace in self.traces.clone() {
            let (byte, bit) = bit_of(trace);
            if is_written[byte] & bit == 0 {
                write(trace, None)?;
            }
        }
        writer.flush()
    }

    /// Copies the origin's off-grid traces. Those, and the cells that are `untouched`, get their exact bytes where
    /// reading may have changed them. `untouched` is given the output's cells.
    pub fn copy_unchanged_traces(&self, untouched: &dyn Fn([usize; 2]) -> bool) -> Result<()> {
        let Some(Origin { volume, destinations }) = &self.sink.origin else { return Ok(()) };
        let off_grid = volume.headers()?.into_iter().flat_map(|headers| headers.geometry.off_grid_traces());
        let own = |(place, trace)| {
            let destination = u64::try_from(destinations.get(trace)[0]).ok();
            Some((place, destination.filter(|destination| self.traces.contains(destination))?))
        };
        // Off-grid traces keep their order, so those of one part follow each other.
        let (places, targets): (Vec<usize>, Vec<u64>) = off_grid.enumerate().filter_map(own).unzip();
        let places = places.first().map_or(0..0, |&first| first..first + places.len());
        if self.sink.takes_words_of(volume) {
            for (words, &target) in volume.off_grid_words(places).zip(&targets) {
                self.file.write_trace_words(target, &words?)?;
            }
        } else {
            for (samples, &target) in volume.off_grid_traces(places).zip(&targets) {
                self.file.write_trace(target, &samples?)?;
            }
        }
        let is_wide = self.file.records.format.is_wide();
        // A trace that is no data may hold NaN, which was read as zero.
        let labels = volume.variation.get().filter(|variation| variation.labels_differ());
        let may_differ =
            |trace: u64| is_wide || labels.is_some_and(|labels| !labels.role(trace).is_seismic());
        if !is_wide && labels.is_none() || volume.options.zero_non_finite {
            return Ok(());
        }
        for run in self.arrivals() {
            for n in 0..run.count {
                let target = run.at(n)[0] as u64;
                if may_differ(run.trace + n)
                    && self.cell(target).is_some_and(untouched)
                    && let Some(bytes) = volume.stored_samples(run.trace + n, self.file.records)?
                {
                    self.file.disk.write(self.file.samples_of(target).0, &bytes)?;
                }
            }
        }
        Ok(())
    }
}

/// Writes the headers of consecutive traces together, with zeros for the samples between them.
struct HeaderWriter<'a> {
    disk: &'a Disk,
    monitor: &'a Monitor,
    /// The buffer belongs at byte `start`, and its last trace ends at byte `end`.
    start: u64,
    end: u64,
    buffer: Vec<u8>,
}

impl HeaderWriter<'_> {
    fn write(&mut self, record: Range<u64>, header: &[u8]) -> Result<()> {
        // The zeros of a long trace are left to the file system.
        if record.start != self.end || self.end - self.start > CHUNK as u64 || self.buffer.is_empty() {
            self.flush()?;
            self.start = record.start;
        }
        self.buffer.resize((record.start - self.start) as usize, 0);
        self.buffer.extend_from_slice(header);
        self.end = record.end;
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.disk.write(self.start, &self.buffer)?;
            self.buffer.clear();
        }
        self.monitor.report(0.0)
    }
}
