//! A scratch copy of a volume on a finer grid, whose new traces have their headers and no samples yet.

use super::{FileKind, Store, Volume};
use crate::array::finer::Finer;
use crate::array::{Region, blocks, cells, flat, sides, slab, whole};
use crate::error::require;
use crate::formats::disk::Disk;
use crate::formats::geometry::{Geometry, Key, Meaning, OFF_GRID};
use crate::formats::header::*;
use crate::formats::label::{Dialect, Role};
use crate::formats::npy::cube_shape;
use crate::formats::runs::TraceRuns;
use crate::formats::traces::{RecordLayout, TraceFile};
use crate::formats::{Headers, Source};
use crate::{Error, Result, Runtime};
use ndarray::{Array2, Array3, s};
use std::path::Path;
use std::sync::{Arc, Mutex};

/// The bytes for each trace of the finer grid while it is laid out.
const TRACE_MEMORY: usize = 12;
/// Stands for a cell of the finer grid that has no trace.
const ABSENT: u32 = u32::MAX;

/// Returns the numbers of a key along a finer axis. Warnings go to `volume`.
fn finer_key(volume: &Volume, key: &Key, factor: usize, dialect: Dialect) -> Result<Key> {
    let name = key.name();
    let steps = factor as i64;
    let is_whole = key.values.windows(2).all(|pair| (pair[1] - pair[0]) % steps == 0);
    // An offset is a distance, so it cannot be scaled. Any other number only names a line.
    let scale = if is_whole || key.meaning == Meaning::Offset { 1 } else { steps };
    if scale > 1 && key.number.is_some() {
        volume.warn(format!(
            "there are no {name} numbers between the old ones, so all are multiplied by {factor}"
        ));
    }
    let value = |n: usize| {
        let before = key.values[n / factor];
        let after = key.values[n.div_ceil(factor)];
        scale * before
            + ((scale * (after - before)) as f64 * (n % factor) as f64 / factor as f64).round() as i64
    };
    let values: Vec<i64> = (0..(key.values.len() - 1) * factor + 1).map(value).collect();
    let fits = |&value: &i64| {
        key.number.is_none_or(|number| {
            let mut header = vec![0; number.byte + 8];
            number.set(&mut header, dialect.order, value);
            number.get(&header, dialect.order) == Some(value)
        })
    };
    if !values.iter().all(fits) || values.windows(2).any(|pair| pair[0] == pair[1]) {
        return Err(Error::Geometry(format!(
            "the header field of the {name} cannot number a grid {factor} times as fine; use a smaller factor, or convert it to a .npy file first"
        )));
    }
    Ok(Key { values, ..key.clone() })
}

fn finer_keys(volume: &Volume, headers: &Headers, finer: Finer) -> Result<Vec<Key>> {
    let mut keys = headers.geometry.keys.clone();
    for (key, factor) in keys.iter_mut().rev().zip([finer.0[1], finer.0[0]]).filter(|(_, factor)| *factor > 1)
    {
        *key = finer_key(volume, key, factor, headers.dialect())?;
    }
    Ok(keys)
}

/// Returns the header of a new trace, from the headers `around` it and their weights. Positions and the other 4-byte
/// fields are interpolated, and the rest are the first header's.
fn interpolated_header(around: &[(Vec<u8>, f64)], dialect: Dialect) -> Vec<u8> {
    let order = dialect.order;
    let mut header = around[0].0.clone();
    let mean = |value: &dyn Fn(&[u8]) -> f64| {
        around.iter().map(|(header, weight)| weight * value(header)).sum::<f64>()
    };
    let midpoint = if dialect.su { SU_MIDPOINT } else { MIDPOINT };
    let is_float = |field: &Field| dialect.su && field.byte > SHARED_LEN && !midpoint.contains(field);
    for field in trace_fields().filter(|field| field.len == 4 && !is_float(field)) {
        let is_scaled = [SOURCE, RECEIVER, midpoint].as_flattened().contains(&field);
        let unit = |header: &[u8]| if is_scaled { SCALAR.factor(header, order) } else { 1.0 };
        let value = mean(&|header| field.get(header, order) as f64 * unit(header)) / unit(&header);
        field.set(&mut header, order, value.round() as i64);
    }
    if has_extension(&header) {
        for field in EXTENSION_POSITIONS {
            field.set_float(&mut header, order, mean(&|header| field.float(header, order)));
        }
    }
    header
}

/// The traces of a file with headers, on a finer grid.
struct FinerLayout<'a> {
    old: &'a Headers,
    finer: Finer,
    geometry: Geometry,
    /// The index in the scratch file of each cell's trace. The off-grid traces follow the last of those.
    scratch_indices: Array2<u32>,
    /// The index of each cell's trace in the output, which also has the absent traces that are filled.
    output_indices: Array2<u32>,
    /// The number of the output's traces that have a cell.
    on_grid_count: u64,
    off_grid_count: u64,
}

impl<'a> FinerLayout<'a> {
    /// Lays out a new trace wherever seismic or dead traces are all around it. The old ones keep their order.
    fn new(volume: &Volume, old: &'a Headers, finer: Finer, wanted: &Array2<bool>) -> Result<Self> {
        let (nx, ny) = wanted.dim();
        let mut roles = Array2::from_elem(old.geometry.grid(), Role::Absent);
        for (header, cell) in volume.trace_headers().zip(old.geometry.trace_cells()) {
            if let Some(cell) = cell {
                roles[cell] = old.dialect().label(&header?).role;
            }
        }
        let c_order = old.geometry.is_c_order();
        let mut scratch_indices = Array2::from_elem([nx, ny], ABSENT);
        let mut output_indices = scratch_indices.clone();
        let mut on_grid_count = 0;
        let mut runs = TraceRuns::default();
        for cell in (0..nx * ny).map(|n| if c_order { [n / ny, n % ny] } else { [n % nx, n / nx] }) {
            let mut around = finer.around(cell).map(|(old, _)| roles[old]);
            let components = around.clone().filter(|role| role.is_seismic());
            require(
                components.clone().min() == components.max(),
                "different components lie side by side along an axis that has a factor; give that axis a factor of 1",
            )?;
            // Without keys, traces are counted and none can be absent.
            let is_forced = finer.is_old(cell) || old.geometry.keys.is_empty();
            if around.all(|role| role != Role::Absent && (is_forced || role != Role::Auxiliary)) {
                scratch_indices[cell] = runs.traces() as u32;
                runs.push(cell.map(|index| index as i64));
            }
            output_indices[cell] = on_grid_count as u32;
            on_grid_count += u64::from(scratch_indices[cell] != ABSENT || wanted[cell]);
        }
        old.geometry.off_grid_traces().for_each(|_| runs.push(OFF_GRID));
        let geometry = Geometry { keys: finer_keys(volume, old, finer)?, cells: Arc::new(runs) };
        Ok(Self {
            old,
            finer,
            geometry,
            scratch_indices,
            output_indices,
            on_grid_count,
            off_grid_count: old.geometry.off_grid_traces().count() as u64,
        })
    }

    /// Writes `header` as that of trace `index`, with the numbers of its `cell` if it has one.
    fn write_header(
        &self,
        file: &TraceFile,
        index: u64,
        cell: Option<[usize; 2]>,
        mut header: Vec<u8>,
    ) -> Result<()> {
        let order = file.records.order;
        let from_end = self.geometry.cells.traces() - index;
        let number = cell.map_or_else(
            || self.on_grid_count + self.off_grid_count - from_end,
            |cell| self.output_indices[cell].into(),
        );
        let extended = EXTENSION_SEQUENCE.into_iter().filter(|_| has_extension(&header));
        for field in SEQUENCE.into_iter().chain(extended).collect::<Vec<_>>() {
            field.set(&mut header, order, number as i64 + 1);
        }
        let numbers = cell.map(|cell| self.geometry.numbers(cell)).unwrap_or_default();
        for (key, value) in self.geometry.keys.iter().zip(numbers) {
            if let Some(number) = key.number {
                number.set(&mut header, order, value);
            }
        }
        if self.old.uneven {
            SAMPLES.set(&mut header, order, file.records.samples as i64);
        }
        file.disk.write(file.position(index), &header)
    }

    /// Writes every trace's header, and the samples of the off-grid traces.
    fn write_headers(&self, volume: &Volume, file: &TraceFile, runtime: &Runtime) -> Result<()> {
        let first_off_grid = self.geometry.cells.traces() - self.off_grid_count;
        let mut off_grid_indices = first_off_grid..;
        for (header, cell) in volume.trace_headers().zip(self.old.geometry.trace_cells()) {
            let cell = cell.map(|cell| self.finer.place(cell));
            let index = cell.map_or_else(
                || off_grid_indices.next().unwrap_or(0),
                |cell| self.scratch_indices[cell].into(),
            );
            self.write_header(file, index, cell, header?)?;
        }
        for (samples, index) in volume.off_grid_traces().zip(first_off_grid..) {
            file.write_trace(index, &samples?)?;
        }
        for ((x, y), &index) in self.scratch_indices.indexed_iter().filter(|(_, index)| **index != ABSENT) {
            if self.finer.is_old([x, y]) {
                continue;
            }
            runtime.monitor.report(0.0)?;
            let read = |(old, weight): ([usize; 2], f64)| {
                let at = file.position(self.scratch_indices[self.finer.place(old)].into());
                Ok((file.disk.bytes(at, file.records.header)?, weight))
            };
            let around = self.finer.around([x, y]).map(read).collect::<Result<Vec<_>>>()?;
            self.write_header(
                file,
                index.into(),
                Some([x, y]),
                interpolated_header(&around, self.old.dialect()),
            )?;
        }
        Ok(())
    }
}

/// The samples of a volume on a finer grid, read from where they lie.
struct FinerSamples<'a> {
    volume: &'a Volume,
    finer: Finer,
    shape: [usize; 3],
}

impl Source for FinerSamples<'_> {
    fn shape(&self) -> [usize; 3] {
        self.shape
    }

    fn read(&self, region @ [xs, ys, times]: &Region) -> Result<Array3<f32>> {
        let [fx, fy] = self.finer.0;
        let old = [
            xs.start.div_ceil(fx)..xs.end.div_ceil(fx),
            ys.start.div_ceil(fy)..ys.end.div_ceil(fy),
            times.clone(),
        ];
        let mut cube = Array3::zeros(sides(region));
        if !sides(&old).contains(&0) {
            let [x, y] = self.finer.place([old[0].start, old[1].start]);
            cube.slice_mut(s![x - xs.start..;fx, y - ys.start..;fy, ..])
                .assign(&Source::read(self.volume, &old)?);
        }
        Ok(cube)
    }
}

impl Volume {
    /// Returns the samples of [`Volume::finer`], without making a copy.
    pub(crate) fn finer_samples(&self, finer: Finer) -> Result<impl Source> {
        Ok(FinerSamples { volume: self, finer, shape: finer.shape(self.shape())? })
    }

    /// Returns the number of traces along each axis of this volume's finer grid, if it can have one.
    pub(crate) fn finer_grid(&self, finer: Finer, runtime: &Runtime) -> Result<[usize; 2]> {
        let shape @ [nx, ny, _] = finer.shape(self.shape())?;
        cube_shape(&shape)?;
        runtime.check_budget(self.memory_bytes() + cells([nx, ny, TRACE_MEMORY]))?;
        let keys = self.headers()?.map_or(&[][..], |headers| &headers.geometry.keys);
        require(
            finer.0[0] == 1 || !self.options.gathers && self.dims.len() <= 3 && keys.len() <= 2,
            "gathers and the cubes of a series are filled one at a time, so none can be added; give the first axis a factor of 1",
        )?;
        Ok([nx, ny])
    }

    /// Copies this volume to a finer grid, in a scratch file in `folder`. Its `wanted` cells will be filled.
    pub(crate) fn finer(
        &self,
        finer: Finer,
        wanted: &Array2<bool>,
        folder: &Path,
        runtime: &Runtime,
    ) -> Result<Self> {
        let shape @ [nx, ny, nt] = finer.shape(self.shape())?;
        let layout = self.headers()?.map(|old| FinerLayout::new(self, old, finer, wanted)).transpose()?;
        let records = layout.as_ref().map_or(RecordLayout::plain(nt), |layout| layout.old.records);
        let traces = layout.as_ref().map_or(cells([nx, ny, 1]), |layout| layout.geometry.cells.traces());
        let mut file =
            TraceFile::dense(Disk::scratch(folder, traces * records.len() as u64)?, 0, records, shape);
        let mut headers = None;
        if let Some(layout) = &layout {
            file.cells = Some(layout.geometry.cells.clone());
            layout.write_headers(self, &file, runtime)?;
            let mut own = Headers { geometry: layout.geometry.clone(), uneven: false, ..layout.old.clone() };
            if !own.prefix.is_empty()
                && TRACES_PER_ENSEMBLE.get(&own.prefix, records.order) == self.shape()[1] as i64
            {
                TRACES_PER_ENSEMBLE.set(&mut own.prefix, records.order, ny.min(i16::MAX as usize) as i64);
            }
            headers = Some(own);
        }
        let index_of = |cell: [usize; 2]| {
            let [x, y] = finer.place(cell);
            layout.as_ref().map_or(Some((x * ny + y) as u64), |layout| {
                Some(layout.scratch_indices[[x, y]]).filter(|&index| index != ABSENT).map(u64::from)
            })
        };
        self.copy_samples(&file, index_of, folder, runtime)?;

        let kind = headers
            .as_ref()
            .map_or(FileKind::Raw, |own| if own.dialect().su { FileKind::Su } else { FileKind::Segy });
        let mut dims = self.dims.clone();
        // The axes that count a series of cubes keep their lengths.
        let axis_count = if self.dims.len() > 3 { 2 } else { 3 };
        for (len, finer_len) in dims.iter_mut().rev().zip([nt, ny, nx]).take(axis_count) {
            *len = finer_len;
        }
        let store = Store::Traces { file: Box::new(file), headers, fortran: false };
        Ok(Self {
            store,
            kind,
            dims,
            options: self.options,
            has_uniform_labels: self.has_uniform_labels,
            runtime: self.runtime.clone(),
            warnings: Mutex::default(),
        })
    }

    /// Copies each trace to the index in `file` that `index_of` gives its cell: byte for byte, where both have headers.
    fn copy_samples(
        &self,
        file: &TraceFile,
        index_of: impl Fn([usize; 2]) -> Option<u64>,
        folder: &Path,
        runtime: &Runtime,
    ) -> Result<()> {
        if let Store::Traces { file: own, headers: Some(headers), .. } = &self.store {
            for (cell, trace) in headers.geometry.trace_cells().zip(0..) {
                let Some(index) = cell.and_then(&index_of) else { continue };
                let (from, samples) = own.samples_of(trace);
                file.disk.write(
                    file.samples_of(index).0,
                    &own.disk.bytes(from, samples * own.records.format.size())?,
                )?;
                runtime.monitor.report(0.0)?;
            }
            return Ok(());
        }
        let shape @ [_, _, nt] = self.shape();
        let source = self.staged(folder, runtime)?;
        for block in blocks(&whole(shape), slab(shape, self.max_array_len(runtime, 2)?.max(nt))) {
            runtime.monitor.report(0.0)?;
            let cells = block[0].clone().flat_map(|x| block[1].clone().map(move |y| [x, y]));
            for (cell, samples) in cells.zip(flat(&source.read(&block)?).chunks(nt)) {
                if let Some(index) = index_of(cell) {
                    file.write_trace(index, samples)?;
                }
            }
        }
        Ok(())
    }
}
