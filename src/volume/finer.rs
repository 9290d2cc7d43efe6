//! A volume on a finer grid, whose new traces have their headers and no samples yet. Nothing is copied for it.

use super::new_traces::{interpolate_fields, number_header};
use super::{Content, FileKind, Staged, Store, Volume};
use crate::array::finer::Finer;
use crate::array::{Region, cells, sides};
use crate::error::require;
use crate::formats::geometry::{Geometry, Key, Meaning, OFF_GRID, cell_numbers, cell_of};
use crate::formats::header::*;
use crate::formats::label::{Dialect, Role};
use crate::formats::npy::cube_shape;
use crate::formats::runs::TraceRuns;
use crate::formats::traces::RecordLayout;
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders};
use crate::{Error, Result, Runtime};
use ndarray::{Array2, Array3, s};
use std::ops::Range;
use std::sync::Arc;

/// The bytes for each trace of the finer grid: its two indices, and the flags of a job.
const TRACE_MEMORY: usize = 12;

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

/// The traces of a file with headers, on a finer grid.
struct FinerLayout {
    headers: Headers,
    /// The index in the old file of each old cell's trace, and of each off-grid trace.
    old_indices: Array2<u32>,
    old_off_grid: Vec<u64>,
    /// The index of each cell's trace in the output, which also has the absent traces that are filled.
    output_indices: Array2<u32>,
    /// The number of the output's traces that have a cell.
    on_grid_count: u64,
    was_uneven: bool,
}

impl FinerLayout {
    /// Lays out a new trace wherever seismic or dead traces are all around it, and no joint is. The old ones keep their order.
    fn new(
        volume: &Volume,
        old: &Headers,
        finer: Finer,
        wanted: &Array2<bool>,
        content: &Content,
    ) -> Result<Self> {
        let (nx, ny) = wanted.dim();
        let mut old_indices = Array2::zeros(old.geometry.grid());
        for (cell, index) in old.geometry.trace_cells().zip(0..) {
            if let Some(cell) = cell {
                old_indices[cell] = index;
            }
        }
        let c_order = old.geometry.is_c_order();
        let mut output_indices = Array2::zeros([nx, ny]);
        let mut on_grid_count = 0;
        let mut runs = TraceRuns::default();
        for cell in (0..nx * ny).map(|n| if c_order { [n / ny, n % ny] } else { [n % nx, n / nx] }) {
            let mut around = finer.around(cell).map(|(old, _)| content.label(old).role);
            let components = around.clone().filter(|role| role.is_seismic());
            require(
                components.clone().min() == components.max(),
                "different components lie side by side along an axis that has a factor; give that axis a factor of 1",
            )?;
            // Without keys, traces are counted and none can be absent.
            let is_forced = finer.is_old(cell) || old.geometry.keys.is_empty();
            let has_trace = around.all(|role| role != Role::Absent && (is_forced || role != Role::Auxiliary))
                && (is_forced || content.joins(finer, cell));
            runs.extend(has_trace.then(|| cell_numbers(Some(cell))));
            output_indices[cell] = on_grid_count as u32;
            on_grid_count += u64::from(has_trace || wanted[cell]);
        }
        let old_off_grid: Vec<u64> = old.geometry.off_grid_traces().collect();
        runs.extend(old_off_grid.iter().map(|_| OFF_GRID));
        let geometry = Geometry { keys: finer_keys(volume, old, finer)?, cells: Arc::new(runs) };
        let mut headers = Headers { geometry, uneven: false, ..old.clone() };
        let order = old.records.order;
        if !old.prefix.is_empty() && TRACES_PER_ENSEMBLE.get(&old.prefix, order) == volume.shape()[1] as i64 {
            TRACES_PER_ENSEMBLE.set(&mut headers.prefix, order, ny.min(i16::MAX as usize) as i64);
        }
        Ok(Self { headers, old_indices, old_off_grid, output_indices, on_grid_count, was_uneven: old.uneven })
    }

    /// Returns the header of trace `index`, from those of the `old` file.
    fn header(&self, old: &dyn Source, finer: Finer, index: u64) -> Result<Vec<u8>> {
        let Headers { geometry, records, .. } = &self.headers;
        let cell = cell_of(geometry.cells.get(index));
        let (mut header, number) = if let Some(cell) = cell {
            let weighted = |(cell, weight): ([usize; 2], f64)| {
                Ok((old.trace_header(self.old_indices[cell].into())?, weight))
            };
            let around = finer.around(cell).map(weighted).collect::<Result<Vec<_>>>()?;
            let mut header = around[0].0.clone();
            if !finer.is_old(cell) {
                interpolate_fields(&mut header, &around, self.headers.dialect());
            }
            (header, self.output_indices[cell].into())
        } else {
            let place = self.old_off_grid.len() as u64 - (geometry.cells.traces() - index);
            (old.trace_header(self.old_off_grid[place as usize])?, self.on_grid_count + place)
        };
        number_header(&mut header, &self.headers, number, cell);
        if self.was_uneven {
            SAMPLES.set(&mut header, records.order, records.samples as i64);
        }
        Ok(header)
    }
}

/// A volume on a finer grid, read from where it lies.
struct FinerSource {
    old: Staged,
    finer: Finer,
    shape: [usize; 3],
    layout: Option<FinerLayout>,
}

impl Source for FinerSource {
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
            cube.slice_mut(s![x - xs.start..;fx, y - ys.start..;fy, ..]).assign(&self.old.read(&old)?);
        }
        Ok(cube)
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        Ok(self.layout.as_ref().map(|layout| &layout.headers))
    }

    fn trace_headers_of(&self, traces: Range<u64>) -> TraceHeaders<'_> {
        Box::new(traces.filter_map(|index| Some(self.layout.as_ref()?.header(&self.old, self.finer, index))))
    }

    fn off_grid_traces(&self, places: Range<usize>) -> OffGridTraces<'_> {
        self.old.off_grid_traces(places)
    }

    fn stored_samples(&self, trace: u64, records: RecordLayout) -> Result<Option<Vec<u8>>> {
        let Some(layout) = &self.layout else { return Ok(None) };
        let cell = cell_of(layout.headers.geometry.cells.get(trace)).filter(|&cell| self.finer.is_old(cell));
        let Some((old, _)) = cell.and_then(|cell| self.finer.around(cell).next()) else { return Ok(None) };
        self.old.stored_samples(layout.old_indices[old].into(), records)
    }
}

impl Content {
    /// Returns whether the old traces around a `cell` of a `finer` grid are neighbours, with no gap or end between them.
    pub fn joins(&self, finer: Finer, cell: [usize; 2]) -> bool {
        let before = [0, 1].map(|c| cell[c] / finer.0[c]);
        let after = [0, 1].map(|c| cell[c].div_ceil(finer.0[c]));
        self.layout.is_unbroken(before, after)
    }
}

impl Staged {
    /// Returns the volume on a finer grid, whose `wanted` cells will be filled. It shares the old one's warnings.
    pub(crate) fn into_finer(
        self,
        finer: Finer,
        wanted: &Array2<bool>,
        content: &Content,
        runtime: &Runtime,
    ) -> Result<Volume> {
        let old = self.volume.handle();
        let shape @ [nx, ny, nt] = finer.shape(old.shape())?;
        let layout = old
            .headers()?
            .map(|headers| FinerLayout::new(&old, headers, finer, wanted, content))
            .transpose()?;
        let headers = layout.as_ref().map(|layout| &layout.headers);
        let kind =
            headers.map_or(FileKind::Raw, |own| if own.dialect().su { FileKind::Su } else { FileKind::Segy });
        let mut dims = old.dims();
        // The axes that count a series of cubes keep their lengths.
        let axis_count = if dims.len() > 3 { 2 } else { 3 };
        for (len, finer_len) in dims.iter_mut().rev().zip([nt, ny, nx]).take(axis_count) {
            *len = finer_len;
        }
        let memory = old.memory_bytes()
            + old.staging_memory(runtime)
            + headers.map_or(0, |headers| 2 * headers.memory_bytes() + cells([nx, ny, TRACE_MEMORY]));
        let store = Store::Derived(Box::new(FinerSource { old: self, finer, shape, layout }), memory);
        // The new traces have no samples to test their headers by.
        let verdict = old.verdict.get().cloned().unwrap_or_default().finer(finer.0[1]);
        Ok(Volume {
            store: store.into(),
            kind,
            dims,
            variation: Arc::default(),
            verdict: Arc::new(verdict.into()),
            ..old
        })
    }
}

impl Volume {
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
}
