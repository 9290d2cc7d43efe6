//! Reads a volume's samples from its store, and lets no NaN or infinity through.

use super::{Store, Volume};
use crate::array::{Region, finite_peak, flat_mut};
use crate::formats::label::Role;
use crate::formats::traces::RecordLayout;
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders};
use crate::{Error, Result, SampleFormat};
use ndarray::Array3;
use std::ops::Range;

/// The warning that such samples were read.
pub(crate) const NOT_FINITE_IN_DEAD_TRACES: &str =
    "dead or auxiliary traces hold NaN or infinity, which is read as zero";

impl Volume {
    /// Gives `visit` the cell and the header of each trace in a `block` of the grid, in file order.
    pub(crate) fn visit_headers(
        &self,
        block: [&Range<usize>; 2],
        visit: &mut dyn FnMut([usize; 2], &[u8]),
    ) -> Result<()> {
        let runs = self.headers()?.map_or(&[][..], |headers| &headers.geometry.cells.0);
        for run in runs.iter().filter_map(|run| run.within(block)) {
            for (header, n) in self.trace_headers_of(run.trace..run.trace + run.count).zip(0..) {
                visit(run.at(n).map(|index| index as usize), &header?);
            }
        }
        Ok(())
    }

    /// Reads the header and the samples of trace `number` of a SEG-Y or SU file, counted in file order.
    pub(crate) fn trace(&self, number: u64) -> Result<(Vec<u8>, Vec<f32>)> {
        let file = match &*self.store {
            Store::Traces(traces) if traces.headers.is_some() => &traces.file,
            _ => {
                let message =
                    "this job needs the coordinates in a SEG-Y or SU file; decompress or export to one first";
                return Err(Error::Unsupported(message.into()));
            }
        };
        let header = file.disk.bytes(file.position(number), file.records.header)?;
        Ok((header, self.checked_trace(file.read_trace(number)?, number)?))
    }

    fn checked_trace(&self, mut samples: Vec<f32>, number: u64) -> Result<Vec<f32>> {
        let region = region_of_trace(number, samples.len());
        self.make_finite_in(&mut samples, &region, Some(number))?;
        Ok(samples)
    }

    /// Zeroes what is not finite in a `trace` whose `header` says that it is no data.
    fn zero_if_non_seismic(&self, header: &[u8], headers: &Headers, trace: &mut [f32]) {
        if !Role::of(header, headers.records.order).is_seismic() && zero_non_finite(trace) {
            self.warn(NOT_FINITE_IN_DEAD_TRACES.into());
        }
    }

    /// Refuses NaN and infinity in `samples`, which are `region`. It zeroes them in traces that are no data, and in all if
    /// the user has asked for that. The samples may be those of one trace with this `number` in the file.
    fn make_finite_in(
        &self,
        samples: &mut [f32],
        region @ [xs, ys, times]: &Region,
        number: Option<u64>,
    ) -> Result<()> {
        if finite_peak(samples, region).is_ok() || self.options.zero_non_finite && zero_non_finite(samples) {
            return Ok(());
        }
        match (self.headers()?, number) {
            (Some(headers), Some(number)) => {
                self.zero_if_non_seismic(&self.trace_header(number)?, headers, samples)
            }
            (Some(headers), None) => self.visit_headers([xs, ys], &mut |[x, y], header| {
                let first = ((x - xs.start) * ys.len() + y - ys.start) * times.len();
                self.zero_if_non_seismic(header, headers, &mut samples[first..][..times.len()]);
            })?,
            (None, _) => {}
        }
        finite_peak(samples, region).map(drop)
    }

    /// Applies [`Volume::make_finite_in`] to a region of the grid.
    pub(super) fn make_finite(&self, samples: &mut [f32], region: &Region) -> Result<()> {
        self.make_finite_in(samples, region, None)
    }

    /// Applies [`Volume::make_finite`] to samples that are given as words.
    fn make_words_finite(&self, words: &mut [u64], region: &Region, number: Option<u64>) -> Result<()> {
        let format = self.word_format();
        if words.iter().all(|&word| format.sample(word).is_finite()) {
            return Ok(());
        }
        self.make_finite_in(
            &mut words.iter().map(|&word| format.sample(word)).collect::<Vec<_>>(),
            region,
            number,
        )?;
        words.iter_mut().filter(|word| !format.sample(**word).is_finite()).for_each(|word| *word = 0);
        Ok(())
    }

    /// Returns the indices in the file of the traces that have no cell, from the `first` of them on.
    fn off_grid_indices(&self, first: usize) -> impl Iterator<Item = u64> {
        self.headers()
            .ok()
            .flatten()
            .into_iter()
            .flat_map(|headers| headers.geometry.off_grid_traces())
            .skip(first)
    }
}

/// Zeroes NaN and infinity, and returns whether there were any.
fn zero_non_finite(samples: &mut [f32]) -> bool {
    samples.iter_mut().filter(|sample| !sample.is_finite()).map(|sample| *sample = 0.0).count() > 0
}

/// Returns the region by which errors name the trace of this `number` in file order.
fn region_of_trace(number: u64, samples: usize) -> Region {
    [0..1, number as usize..number as usize + 1, 0..samples]
}

impl Source for Volume {
    fn shape(&self) -> [usize; 3] {
        self.store.source().shape()
    }

    fn dims(&self) -> Vec<usize> {
        self.dims.clone()
    }

    fn word_format(&self) -> SampleFormat {
        self.store.source().word_format()
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        let mut words = self.store.source().read_words(region)?;
        self.make_words_finite(words.as_slice_mut().unwrap_or_default(), region, None)?;
        Ok(words)
    }

    fn off_grid_words(&self, places: Range<usize>) -> OffGridTraces<'_, u64> {
        let finite = |(words, number): (Result<Vec<u64>>, u64)| {
            let mut words = words?;
            let region = region_of_trace(number, words.len());
            self.make_words_finite(&mut words, &region, Some(number)).map(|()| words)
        };
        Box::new(
            self.store
                .source()
                .off_grid_words(places.clone())
                .zip(self.off_grid_indices(places.start))
                .map(finite),
        )
    }

    fn has_rounded(&self) -> bool {
        self.store.source().has_rounded()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let mut cube = self.store.source().read(region)?;
        self.make_finite(flat_mut(&mut cube), region)?;
        Ok(cube)
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        self.store.source().headers()
    }

    fn trace_headers_of(&self, traces: Range<u64>) -> TraceHeaders<'_> {
        self.store.source().trace_headers_of(traces)
    }

    fn stored_samples(&self, trace: u64, records: RecordLayout) -> Result<Option<Vec<u8>>> {
        self.store.source().stored_samples(trace, records)
    }

    fn off_grid_traces(&self, places: Range<usize>) -> OffGridTraces<'_> {
        Box::new(
            self.store
                .source()
                .off_grid_traces(places.clone())
                .zip(self.off_grid_indices(places.start))
                .map(|(samples, number)| self.checked_trace(samples?, number)),
        )
    }
}
