//! An output whose headers are written, and whose samples are still to come.

use super::{OutputLayout, Store, Volume};
use crate::formats::Source;
use crate::formats::geometry::OFF_GRID;
use crate::formats::header::SAMPLES;
use crate::formats::pending::PendingFile;
use crate::formats::runs::TraceRuns;
use crate::formats::traces::{RecordLayout, TraceFile};
use crate::runtime::Monitor;
use crate::{Remedy, Result};
use ndarray::Array2;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The bytes of headers and empty traces in one write.
const CHUNK: usize = 1 << 18;

/// A callback that takes each new trace's cell, if it has one, and its headers, in file order.
pub(crate) type Append<'a> = &'a mut dyn FnMut(Option<[usize; 2]>, &[u8]) -> Result<()>;

/// Where the traces of the job's input lie in its output.
pub(super) enum TraceOrder {
    /// The output has no headers, or only some of the traces.
    None,
    Same,
    /// The index in the file of each cell's trace. The off-grid traces follow the last of those.
    Sorted(Array2<u32>),
}

/// An output file that a job fills with samples and then commits.
pub(crate) struct Sink {
    pub file: TraceFile,
    pub(super) pending: PendingFile,
    pub(super) order: TraceOrder,
}

impl Sink {
    /// Starts a SEG-Y or SU file of the `count` traces that `fill` appends. Their samples are zero.
    pub fn of_traces(
        pending: PendingFile,
        layout: &OutputLayout,
        [nx, ny]: [usize; 2],
        count: u64,
        monitor: &Monitor,
        fill: Box<dyn FnOnce(Append<'_>) -> Result<()> + '_>,
    ) -> Result<Self> {
        let records = layout.records;
        let start = layout.prefix.len() as u64;
        let mut buffer = layout.prefix.clone();
        // The buffer will be written at byte `at`, and the last trace ends at byte `end`.
        let mut at = 0;
        let mut end = start;
        let mut runs = TraceRuns::default();
        let mut offsets = vec![start];
        fill(&mut |cell, header| {
            // The zeros of a long trace are left to the file system.
            if end - at > CHUNK as u64 {
                pending.disk.write(at, &buffer)?;
                buffer.clear();
                at = end;
                monitor.report(runs.traces() as f64 / count as f64)?;
            }
            buffer.resize((end - at) as usize, 0);
            buffer.extend_from_slice(header);
            runs.push(cell.map_or(OFF_GRID, |cell| cell.map(|index| index as i64)));
            let own = (SAMPLES.unsigned(header, records.order) as usize).min(records.samples);
            end +=
                if layout.uneven { RecordLayout { samples: own, ..records } } else { records }.len() as u64;
            offsets.extend(layout.uneven.then_some(end));
            Ok(())
        })?;
        pending.disk.write(at, &buffer)?;
        pending.disk.resize(end)?;
        pending.disk.write(end, &layout.trailer)?;
        let mut file = TraceFile::dense(pending.disk.clone(), start, records, [nx, ny, records.samples]);
        file.cells = Some(Arc::new(runs));
        file.offsets = layout.uneven.then(|| Arc::new(offsets));
        Ok(Self { file, pending, order: TraceOrder::None })
    }

    /// Returns, for each trace of the input `volume` in file order, its cell and its index in this file.
    pub(super) fn destinations<'a>(
        &'a self,
        volume: &'a Volume,
    ) -> Result<impl Iterator<Item = (Option<[usize; 2]>, u64)>> {
        let geometry = if matches!(self.order, TraceOrder::None) {
            None
        } else {
            volume.headers()?.map(|headers| &headers.geometry)
        };
        let mut off_grid_indices =
            self.file.traces() - geometry.map_or(0, |geometry| geometry.off_grid_traces().count() as u64)..;
        Ok(geometry.into_iter().flat_map(|geometry| geometry.trace_cells()).zip(0..).map(
            move |(cell, number)| match (&self.order, cell) {
                (TraceOrder::Sorted(indices), Some(on_grid)) => (cell, indices[on_grid].into()),
                (TraceOrder::Sorted(_), None) => (cell, off_grid_indices.next().unwrap_or(0)),
                _ => (cell, number),
            },
        ))
    }

    /// Returns whether the file can store the words of `volume` unchanged, where `f32` could round them.
    pub fn takes_words_of(&self, volume: &Volume) -> bool {
        self.file.records.format.is_wide() && self.file.records.format == volume.word_format()
    }

    /// Copies the off-grid traces of `volume`. Those, and the cells that are `untouched`, get their exact bytes where
    /// `f32` may have rounded them.
    pub fn copy_unchanged_traces(
        &self,
        volume: &Volume,
        untouched: &dyn Fn([usize; 2]) -> bool,
    ) -> Result<()> {
        if matches!(self.order, TraceOrder::None) {
            return Ok(());
        }
        let off_grid_traces = self.destinations(volume)?.filter(|(cell, _)| cell.is_none());
        if self.takes_words_of(volume) {
            for ((_, destination), words) in off_grid_traces.zip(volume.off_grid_words()) {
                self.file.write_trace_words(destination, &words?)?;
            }
        } else {
            for ((_, destination), samples) in off_grid_traces.zip(volume.off_grid_traces()) {
                self.file.write_trace(destination, &samples?)?;
            }
        }
        let ours = self.file.records;
        let Store::Traces { file: original, .. } = &volume.store else { return Ok(()) };
        let has_same_format = (original.records.format, original.records.order) == (ours.format, ours.order);
        if !has_same_format || !ours.format.is_wide() || volume.options.zero_non_finite {
            return Ok(());
        }
        for ((cell, destination), trace) in self.destinations(volume)?.zip(0..) {
            if cell.is_some_and(untouched) {
                let (from, samples) = original.samples_of(trace);
                let bytes = original.disk.bytes(from, samples * ours.format.size())?;
                self.file.disk.write(self.file.samples_of(destination).0, &bytes)?;
            }
        }
        Ok(())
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
        self.pending.commit()
    }
}
