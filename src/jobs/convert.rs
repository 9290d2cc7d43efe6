//! Copying volumes: to another kind of file, under other headers, or with their axes in another order.

use crate::array::live::live_energy;
use crate::array::{Comparison, Region, absolute, flat, is_live, relative, sides, whole};
use crate::error::require;
use crate::formats::Source;
use crate::formats::label::Role;
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::streaming::reorder::{BLOCK, Reorder};
use crate::volume::{BLOCK_LINES, Content, PartSizes, Sink, SinkPart, write_sinks};
use crate::{Error, Output, Remedy, Result, Volume};
use ndarray::Array3;
use std::ops::Range;

/// Rounding to integers is worth a warning if it leaves less than this SNR, in dB.
const MIN_ROUNDING_SNR: f64 = 50.0;

impl Volume {
    /// Writes the volume as another kind of file. From a .wpk file, this is decompression.
    pub fn convert(&self, output: &Output) -> Result<()> {
        self.extract(whole(self.shape()), output)
    }

    /// Writes a block of the volume. Of a .wpk file it decodes only what the block needs.
    pub fn extract(&self, region: [Range<usize>; 3], output: &Output) -> Result<()> {
        self.check_region(&region)?;
        let runtime = &self.runtime;
        // Words are twice as large as samples.
        let arrays = if self.word_format().is_wide() { 6 } else { 3 };
        let blocks = |region: &Region| self.unstaged().blocks(region, runtime, arrays);
        // A budget that is too small is refused before the output is started.
        drop(blocks(&region)?);
        let sink = output.for_copy_of(self)?.start_like(self, &region, false, runtime)?;
        // The headers of a .wpk file may be larger than the region, and are not read for it.
        if sink.file.records.header == 0 && (!self.is_compressed() || region == whole(self.shape())) {
            self.warn_of_lost_headers()?;
        }
        let copy_part = |parts: &[SinkPart<'_>], monitor: &Monitor| {
            let part = &parts[0];
            let own = absolute(&part.region(), &region);
            let mut rounding = Comparison::default();
            if sides(&own).contains(&0) {
                // The part has only headers, or off-grid traces.
            } else if sink.takes_words_of(self) {
                let write = |block: &Region, words| part.file.write_words(&relative(block, &region), &words);
                pipeline(
                    blocks(&own)?,
                    monitor,
                    |block| self.read_words(block),
                    |_, words, _| Ok(words),
                    write,
                )?;
            } else {
                let write = |block: &Region, cube| part.file.write(&relative(block, &region), &cube);
                rounding = self.copy(&own, &sink, monitor, write)?;
            }
            part.copy_unchanged_traces(&|_| false).map(|()| rounding)
        };
        // A worker puts its part together in memory, and leaves half of what is free to reading.
        let decoding = runtime.cluster().map_or(0, |_| self.decoding_memory());
        let held = (self.memory_bytes() + decoding).midpoint(runtime.budget());
        let sizes = PartSizes { held, min_lines: if self.is_compressed() { BLOCK_LINES } else { 0 } };
        let roundings = write_sinks(&[&sink], sizes, runtime, &runtime.monitor, copy_part)?;
        self.commit_copy(sink, roundings.into_iter().fold(Comparison::default(), Comparison::and))
    }

    /// Writes the samples of this volume under the headers of `template`, a SEG-Y or SU file or a
    /// .wpk file of one. It has the template's shape, or one row for each of its traces in file order.
    pub fn convert_like(&self, template: &Self, output: &Output) -> Result<()> {
        output.check(&[self])?;
        let message = "a template gives headers, so it and the output must be SEG-Y or SU";
        let headers = output.headers_of(template)?.ok_or_else(|| Error::InvalidArgument(message.into()))?;
        let shape @ [_, _, nt] = template.shape();
        let in_file_order = self.shape() != shape;
        let [rows, columns, samples] = self.shape();
        // Two different grids of the same size are more likely a mistake, so one of them must be a single line.
        let fits = (rows * columns) as u64 == headers.geometry.cells.traces()
            && samples == nt
            && (rows == 1 || shape[0] == 1);
        if in_file_order && !fits {
            return Err(Error::WrongShape { expected: template.dims(), found: self.dims() });
        }
        let content = Content::of(template, &self.runtime)?;
        let sink = output.start_like(template, &whole(shape), false, &self.runtime)?;
        let part = sink.whole(&self.runtime.monitor)?;
        let rounding = self.copy(&whole(self.shape()), &sink, &self.runtime.monitor, |block, mut cube| {
            if in_file_order {
                return sink.file.in_file_order(self.shape()).write(block, &cube);
            }
            let has_no_trace = |cell| content.label(cell).role == Role::Absent;
            if Content::traces(block, &mut cube).any(|(cell, trace)| has_no_trace(cell) && is_live(trace)) {
                self.warn("the template has no trace for some cells that hold samples, and those are left out; interpolate the template first to keep them".into());
            }
            sink.file.write(block, &cube)
        })?;
        if !in_file_order {
            part.copy_unchanged_traces(&|_| false)?;
        }
        self.commit_copy(sink, rounding)
    }

    /// Gives `write` the blocks of `region`. Returns what rounding them to the integers of `sink` changes.
    fn copy(
        &self,
        region: &Region,
        sink: &Sink<'_>,
        monitor: &Monitor,
        write: impl Fn(&Region, Array3<f32>) -> Result<()> + Send,
    ) -> Result<Comparison> {
        let rounds = sink.file.records.format.range().is_some()
            && self.info()?.samples.is_none_or(|(own, _)| own.range().is_none());
        let mut rounding = Comparison::default();
        let measure = |_: &Region, cube: Array3<f32>, _: &Monitor| {
            if rounds {
                rounding.energy += live_energy(flat(&cube));
                rounding.error +=
                    flat(&cube).iter().map(|sample| f64::from(sample - sample.round()).powi(2)).sum::<f64>();
            }
            Ok(cube)
        };
        let blocks = self.unstaged().blocks(region, &self.runtime, 3)?;
        pipeline(blocks, monitor, |block| Source::read(self, block), measure, write)?;
        Ok(rounding)
    }

    /// Commits a copy, with a warning if its `rounding` is coarse. It fails if any sample was clipped.
    fn commit_copy(&self, sink: Sink<'_>, rounding: Comparison) -> Result<()> {
        if rounding.snr() < MIN_ROUNDING_SNR {
            let format = sink.file.records.format;
            let cause = format!(
                "rounding to {format} leaves an SNR of {:.1} dB; scale the samples up, or",
                rounding.snr()
            );
            self.warn_with_remedies(cause, &[Remedy::OutputIeee]);
        }
        match sink.clipping() {
            Some(clipping) => {
                Err(Error::Unsupported(Remedy::OutputIeee.after(&format!("{clipping}; scale them down, or"))))
            }
            None => sink.commit(self),
        }
    }

    /// Warns of what the headers say and an array cannot hold.
    fn warn_of_lost_headers(&self) -> Result<()> {
        let content = Content::of(self, &self.runtime)?;
        if content.weights_differ {
            self.warn("the trace weights (byte 169) differ, and are not applied: the array holds the samples as they are stored".into());
        }
        if content.delay_spread > 0.0 {
            self.warn(format!(
                "the delays (byte 109) differ by up to {} ms, and the array's traces are not aligned",
                content.latest() as f32
            ));
        }
        let non_seismic = content.count(Role::is_dead_or_auxiliary);
        if non_seismic > 0 {
            self.warn(format!("{non_seismic} traces are marked dead or auxiliary (byte 29), and the array holds their samples like any others"));
        }
        if content.components.len() > 1 {
            self.warn(format!(
                "the traces are of {} components (byte 29), and the array holds them side by side",
                content.components.len()
            ));
        }
        Ok(())
    }

    /// Writes the volume with its axes permuted, as `numpy.transpose` does, and returns the number
    /// of passes over the data. `axes` has an entry for each of [`Volume::dims`].
    ///
    /// While time stays the last axis, each trace keeps its header.
    pub fn reorder(&self, axes: &[usize], output: &Output) -> Result<usize> {
        let lead = self.first_axis();
        let dims = &self.shape()[lead..];
        let rank = dims.len();
        require(
            self.dims.len() <= 3 || self.dims[..self.dims.len() - 3].iter().all(|&len| len == 1),
            "the axes of a series of cubes cannot be reordered; save each cube by itself",
        )?;
        let message = format!("the axes must be an order of {:?}", (0..rank).collect::<Vec<_>>());
        require(axes.len() == rank && (0..rank).all(|axis| axes.contains(&axis)), &message)?;
        if axes.is_sorted() {
            return self.convert(output).map(|()| 1);
        }
        let monitor = &self.runtime.monitor;
        let (memory, reading) = self
            .plan_beside_reading(&self.runtime, |held| self.max_array_len_beside(held, &self.runtime, 4))?;
        let axes_of_cube = std::array::from_fn(|c| if c < lead { c } else { axes[c - lead] + lead });
        let reorder = Reorder { axes: axes_of_cube, memory, block: BLOCK, scratch: output.folder() };
        let sink = match output.headers_of(self)? {
            Some(headers) if axes_of_cube[2] == 2 => output.transposed(self, headers)?,
            headers => {
                if headers.is_some() {
                    self.warn("time is no longer the last axis, so the traces are new ones: the coordinates, line numbers and delay of the headers are lost".into());
                }
                self.warn_of_lost_headers()?;
                output.with_new_headers(
                    self,
                    &axes.iter().map(|&axis| dims[axis]).collect::<Vec<_>>(),
                    &self.runtime,
                )?
            }
        };
        let part = sink.whole(monitor)?;
        let source = self.staged_within(reading, output.folder(), &self.runtime)?;
        let passes = reorder.run(&source, &|region, cube| sink.file.write(region, cube), monitor)?;
        part.copy_unchanged_traces(&|_| false)?;
        self.commit_copy(sink, Comparison::default()).map(|()| passes + usize::from(source.is_copy()))
    }
}
