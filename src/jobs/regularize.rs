//! Regularisation of SEG-Y and SU files.

use super::coordinates::{check_coordinates, dialect_of, position};
use super::filters::NO_DATA;
use super::regular_grid::{covered, grid_header, scalar_for};
use crate::array::cells;
use crate::array::live::mark;
use crate::error::require;
use crate::formats::Source;
use crate::formats::geometry::{Geometry, cell_of};
use crate::formats::header::*;
use crate::formats::label::{Dialect, Label, Role};
use crate::formats::runs::TraceRuns;
use crate::regularize::grid::Grid;
use crate::regularize::positions::{Point, VisitPositions};
use crate::regularize::{Regularizer, TraceIo};
use crate::runtime::Monitor;
use crate::volume::{Alignment, Content, FileKind, NewTrace, OutputLayout, Sink, TraceOrder};
use crate::{Error, Output, Remedy, Result, Runtime, Volume};

/// The fraction of the work that looking for nulls takes.
const CENSUS_PROGRESS: f64 = 0.01;

/// What [`Regularizer::run_file`] wrote.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Regularized {
    /// The number of traces.
    pub traces: u64,
    /// The number of traces that are too far from any input to be predicted. They are zero.
    pub unreached: u64,
    /// The grid's cells along each coordinate; 1 along those that were left out.
    pub cells: [usize; 4],
}

/// The traces of a file whose indices and headers pass a test.
struct TraceSelection<'a, F> {
    file: &'a dyn Source,
    dialect: Dialect,
    test: F,
}

impl<F: Fn(u64, &[u8]) -> bool> TraceSelection<'_, F> {
    fn positions(&self) -> impl Fn(&mut dyn FnMut(Point)) -> Result<()> {
        move |visit| {
            for (header, number) in self.file.trace_headers().zip(0..) {
                let header = header?;
                if (self.test)(number, &header) {
                    visit(position(&header, self.dialect.order));
                }
            }
            Ok(())
        }
    }

    /// Returns the index in the file of each selected trace.
    fn indices(&self) -> Result<TraceRuns<1>> {
        let mut indices = TraceRuns::default();
        for (header, number) in self.file.trace_headers().zip(0..) {
            if (self.test)(number as u64, &header?) {
                indices.push([number]);
            }
        }
        Ok(indices)
    }
}

/// The input, and what is data in it.
struct InputTraces<'a> {
    volume: &'a Volume,
    dialect: Dialect,
    content: Content,
}

impl InputTraces<'_> {
    fn label(&self, number: u64, header: &[u8]) -> Label {
        let cell = self
            .volume
            .headers()
            .ok()
            .flatten()
            .and_then(|headers| cell_of(headers.geometry.cells.get(number)));
        self.content.trusted(self.dialect.label(header), cell.map(|[_, y]| y))
    }

    /// Returns the length of the common time axis.
    fn samples(&self) -> usize {
        self.volume.shape()[2] + self.content.delay_spread.round() as usize
    }

    fn alignment(&self, delay: f32, gain: f32) -> Alignment {
        Alignment::new(
            self.content.shift(delay, self.content.reference.delay).clamp(0.0, self.content.delay_spread),
            gain,
        )
    }

    /// Reads the amplitudes of trace `number` on the common time axis, with their marks.
    fn read(&self, number: u64) -> Result<Vec<f32>> {
        let (header, mut samples) = self.volume.trace(number)?;
        mark(&mut samples, &self.content.nulls);
        let label = self.label(number, &header);
        let alignment = self.alignment(label.delay, self.content.gain(label));
        let mut trace = vec![f32::NAN; self.samples()];
        trace[alignment.start..][..samples.len()].copy_from_slice(&alignment.align(&samples));
        Ok(trace)
    }

    /// Returns the component that a template's trace is predicted from, if it is predicted.
    fn component_for(&self, header: &[u8], dialect: Dialect) -> Option<Role> {
        let components = &self.content.components;
        match Role::of(header, dialect.order) {
            Role::Auxiliary => None,
            Role::Dead if position(header, dialect.order) == [0.0; 4] => None,
            role if role.is_seismic() && components.len() > 1 => Some(role),
            _ => Some(components[0]),
        }
    }

    /// Makes `header` that of a predicted trace of `role`, which starts at `delay`.
    fn set_label(&self, header: &mut [u8], dialect: Dialect, role: Role, delay: f32) -> Result<()> {
        if let Role::Seismic(code) = role
            && Role::of(header, dialect.order) != role
        {
            KIND.set(header, dialect.order, code.into());
        }
        WEIGHT.set(header, dialect.order, self.content.reference.weight.into());
        dialect.set_delay(header, delay.into())
    }

    /// Returns the layout of the output, with the input's text header and unit of length.
    fn layout(&self, output: &Output, kind: FileKind, samples: usize) -> Result<OutputLayout> {
        let contents = "5D INTERPOLATION; SOURCE AND RECEIVER COORDINATES AT BYTES 73 TO 88";
        let mut layout = output.with_format(OutputLayout::new(
            kind,
            samples,
            output.sample_axis(self.volume, false)?,
            contents,
        )?)?;
        if let Some(headers) = self.volume.headers()?.filter(|_| kind == FileKind::Segy && !self.dialect.su) {
            layout.prefix[..TEXT_LEN].copy_from_slice(&headers.prefix[..TEXT_LEN]);
            UNITS.set(
                &mut layout.prefix,
                layout.records.order,
                UNITS.get(&headers.prefix, self.dialect.order),
            );
        }
        Ok(layout)
    }

    /// Starts an output with the headers of `template`. Its traces that are not predicted keep their samples.
    fn start_like<'a>(
        &'a self,
        template: &'a Volume,
        output: &Output,
        kind: FileKind,
        runtime: &Runtime,
    ) -> Result<Sink<'a>> {
        let theirs = dialect_of(template, "template")?;
        let nt = self.volume.shape()[2];
        let mut layout = self.layout(output, kind, nt)?;
        if let Some(headers) = template.headers()? {
            layout = layout.with_origin(headers);
        }
        let order = TraceOrder::same(template, &Geometry::sequence(template.info()?.traces));
        let sink = output.traces(layout, order, runtime, move |layout, trace| {
            let source = trace.header.unwrap_or_default();
            let mut header = layout.adapt(source)?.into_owned();
            if let Some(role) = self.component_for(source, theirs) {
                // A target keeps its own delay as far as the input's traces cover it.
                let delay = self.content.trusted(theirs.label(source), None).delay;
                self.set_label(&mut header, layout.dialect(), role, delay)?;
            }
            Ok(header)
        })?;
        sink.whole(&runtime.monitor)?;
        for (source, number) in template.trace_headers().zip(0..) {
            if self.component_for(&source?, theirs).is_none() {
                let (_, mut samples) = template.trace(number)?;
                samples.resize(nt, 0.0);
                sink.file.write_trace(number, &samples)?;
            }
        }
        Ok(sink)
    }

    /// Starts an output with a trace of each component at each cell of `grid` that the `inputs` cover.
    fn start_on(
        &self,
        grid: &Grid,
        inputs: VisitPositions<'_>,
        output: &Output,
        kind: FileKind,
        job: &Regularizer,
    ) -> Result<Sink<'_>> {
        let covered = covered(grid, inputs, &job.runtime)?;
        let cells = || {
            covered.indexed_iter().filter(|(_, covered)| **covered).map(|(cell, _)| <[usize; 4]>::from(cell))
        };
        let count = cells().count() * self.content.components.len();
        let scalar = scalar_for(grid, cells());
        let mut layout = self.layout(output, kind, self.samples())?;
        let order = layout.records.order;
        if kind == FileKind::Segy {
            // Sorting code 2 stands for CDP ensembles.
            SORTING.set(&mut layout.prefix, order, 2);
            TRACES_PER_ENSEMBLE.set(
                &mut layout.prefix,
                order,
                (grid.counts[2] * grid.counts[3]).min(i16::MAX as usize) as i64,
            );
        }
        let auxiliary = self.content.count(|role| role == Role::Auxiliary);
        if auxiliary > 0 {
            self.volume.warn_with_remedies(format!("the {auxiliary} auxiliary traces have no place on a midpoint-offset grid, and are left out; for an output with auxiliary traces,"), &[Remedy::Template]);
        }
        let places: TraceRuns<4> = cells().map(|cell| cell.map(|index| index as i64)).collect();
        let grid = grid.clone();
        let sink = output.traces(
            layout,
            TraceOrder::new([1, count]),
            &job.runtime,
            move |layout, NewTrace { index, .. }| {
                let role = self.content.components[(index / places.traces()) as usize];
                let cell = places.get(index % places.traces()).map(|index| index as usize);
                let header = grid_header(&grid, cell, scalar, layout.blank(index as usize), order);
                let mut header = layout.adapt(&header)?.into_owned();
                self.set_label(&mut header, layout.dialect(), role, self.content.reference.delay)?;
                Ok(header)
            },
        )?;
        sink.whole(&job.runtime.monitor)?;
        Ok(sink)
    }
}

impl Regularizer {
    /// Predicts the traces of `template`, or of a regular midpoint-offset grid, from those of
    /// `volume`. Positions are the source and receiver coordinates with their scalar.
    ///
    /// Only seismic traces are fitted, each component by itself and aligned by the delays.
    pub fn run_file(
        &self,
        volume: &Volume,
        template: Option<&Volume>,
        output: &Output,
    ) -> Result<Regularized> {
        let monitor = &self.runtime.monitor;
        let kind = output.kind(&[volume, template.unwrap_or(volume)], false)?;
        require(
            kind.has_headers(),
            "the result needs headers for its positions; give it the extension .sgy or .su",
        )?;
        require(
            !volume.options.gathers,
            &Remedy::NoGathers.after("5D interpolation draws on all gathers together, unlike interpolate;"),
        )?;
        let dialect = dialect_of(volume, "input")?;
        // This fails at once for a .wpk file, whose traces cannot be read one by one.
        volume.trace(0)?;
        let mut input = InputTraces { volume, dialect, content: Content::of(volume, &self.runtime)? };
        if input.content.components[0].is_uncoded() {
            let message = "the input's components have one code, so a predicted trace would belong to none; give each its own in byte 29";
            return Err(Error::Geometry(message.into()));
        }
        let is_seismic = |input: &InputTraces<'_>, number: u64, header: &[u8]| {
            input.label(number, header).role.is_seismic()
        };
        check_coordinates(volume, "input", |number, header| is_seismic(&input, number, header))?;
        let census = input.content.census(
            &volume.unstaged(),
            self.null,
            &self.runtime,
            &monitor.part(0.0, CENSUS_PROGRESS),
        )?;
        if census.live_samples == 0 {
            volume.warn(format!("{NO_DATA}; so the result is all zero"));
        }
        drop(census);

        let input = &input;
        let seismic = TraceSelection {
            file: volume,
            dialect,
            test: |number, header: &[u8]| is_seismic(input, number, header),
        };
        let resolution = SCALAR.factor(&volume.trace(seismic.indices()?.get(0)[0] as u64)?.0, dialect.order);
        let (grid, sink) = if let Some(template) = template {
            let theirs = dialect_of(template, "template")?;
            let wanted = TraceSelection {
                file: template,
                dialect: theirs,
                test: |_, header: &[u8]| input.component_for(header, theirs).is_some(),
            };
            check_coordinates(template, "template", wanted.test)?;
            let grid = self.grid(&seismic.positions(), Some(&wanted.positions()), resolution)?;
            (grid, input.start_like(template, output, kind, &self.runtime)?)
        } else {
            let grid = self.grid(&seismic.positions(), None, resolution)?;
            let sink = input.start_on(&grid, &seismic.positions(), output, kind, self)?;
            (grid, sink)
        };
        if let Some(azimuth) = grid.forced_azimuth {
            volume.warn(format!("the survey is a straight line, so the grid follows it, at {azimuth:.2} degrees, and not the given azimuth"));
        }

        let ours = Dialect { order: sink.file.records.order, su: kind == FileKind::Su };
        let unreached = self.predict_components(input, &grid, &sink, ours)?;
        let traces = sink.file.traces();
        sink.commit(volume)?;
        if unreached > 0 {
            volume
                .warn(format!("{unreached} traces are too far from the input to be predicted, and are zero"));
        }
        Ok(Regularized { traces, unreached, cells: grid.counts })
    }

    /// Predicts all the traces in `sink`, and returns how many are out of reach.
    fn predict_components(
        &self,
        input: &InputTraces<'_>,
        grid: &Grid,
        sink: &Sink<'_>,
        ours: Dialect,
    ) -> Result<u64> {
        let components = &input.content.components;
        // A template's trace of a component that the input lacks is out of reach too.
        let is_foreign = |_, header: &[u8]| {
            let role = Role::of(header, ours.order);
            role.is_seismic() && !components.contains(&role)
        };
        let foreign = TraceSelection { file: &sink.file, dialect: ours, test: is_foreign };
        let mut unreached = foreign.indices()?.traces();
        for (n, &role) in components.iter().enumerate() {
            let monitor = self.runtime.monitor.part(CENSUS_PROGRESS, 1.0).step(n, components.len());
            unreached += self.predict(input, role, grid, sink, ours, &monitor)?;
        }
        Ok(unreached)
    }

    /// Predicts the traces of one component in `sink`, and returns how many are out of reach.
    fn predict(
        &self,
        input: &InputTraces<'_>,
        role: Role,
        grid: &Grid,
        sink: &Sink<'_>,
        ours: Dialect,
        monitor: &Monitor,
    ) -> Result<u64> {
        let inputs = TraceSelection {
            file: input.volume,
            dialect: input.dialect,
            test: |number, header: &[u8]| input.label(number, header).role == role,
        };
        let targets = TraceSelection {
            file: &sink.file,
            dialect: ours,
            test: |_, header: &[u8]| Role::of(header, ours.order) == role,
        };
        let input_indices = inputs.indices()?;
        let target_indices = targets.indices()?;
        let read = |n: u64| input.read(input_indices.get(n)[0] as u64);
        let mut add = |n: u64, contribution: &[f32]| {
            let number = target_indices.get(n)[0] as u64;
            let header = sink.file.disk.bytes(sink.file.position(number), TRACE_HEADER_LEN)?;
            let alignment = input.alignment(ours.delay(&header) as f32, 1.0);
            let mut sum = sink.file.read_trace(number)?;
            for (sum, contribution) in sum.iter_mut().zip(alignment.restore(&contribution[alignment.start..]))
            {
                *sum += if contribution.is_nan() { 0.0 } else { contribution };
            }
            sink.file.write_trace(number, &sum)
        };
        let [nx, ny, _] = input.volume.shape();
        let held = input.volume.memory_bytes()
            + input.content.memory_bytes()
            + input_indices.bytes()
            + target_indices.bytes()
            + cells([nx, ny, 2]);
        let traces = TraceIo { samples: input.samples(), read: &read, add: &mut add };
        self.solve(grid, [&inputs.positions(), &targets.positions()], traces, held, monitor)
    }
}
