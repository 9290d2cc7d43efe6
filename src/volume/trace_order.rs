//! Where the traces of an output lie on its grid, and where those of its input go.

use super::Volume;
use crate::array::Region;
use crate::formats::Source;
use crate::formats::geometry::{Geometry, OFF_GRID, cell_numbers};
use crate::formats::runs::TraceRuns;
use crate::formats::traces::RecordLayout;
use crate::{Result, Runtime};
use ndarray::Array2;
use std::sync::Arc;

/// Stands for the index of a trace that the output leaves out.
const LEFT_OUT: i64 = -1;

/// The volume whose traces an output takes over.
pub(super) struct Origin<'a> {
    pub volume: &'a Volume,
    /// For each of its traces, the index in the output, or [`LEFT_OUT`].
    pub destinations: TraceRuns<1>,
}

pub(crate) struct TraceOrder<'a> {
    pub(super) grid: [usize; 2],
    /// The cell of each of the output's traces.
    pub(super) cells: Arc<TraceRuns<2>>,
    pub(super) origin: Option<Origin<'a>>,
}

impl<'a> TraceOrder<'a> {
    /// Returns new traces that fill a `grid`.
    pub fn new(grid: [usize; 2]) -> Self {
        Self { grid, cells: TraceRuns::in_order(grid).into(), origin: None }
    }

    /// Returns all traces of `volume` in their own order, on this `geometry`.
    pub fn same(volume: &'a Volume, geometry: &Geometry) -> Self {
        let destinations = TraceRuns::counting(geometry.cells.traces());
        Self {
            grid: geometry.grid(),
            cells: geometry.cells.clone(),
            origin: Some(Origin { volume, destinations }),
        }
    }

    /// Returns the traces of `volume` that lie in `region`, in their own order.
    pub(super) fn within(volume: &'a Volume, geometry: &Geometry, [xs, ys, _]: &Region) -> Self {
        let mut cells = TraceRuns::default();
        let mut destinations = TraceRuns::default();
        for cell in geometry.trace_cells() {
            let inside = cell.filter(|[x, y]| xs.contains(x) && ys.contains(y));
            destinations.push([if inside.is_some() { cells.traces() as i64 } else { LEFT_OUT }]);
            cells.extend(inside.map(|[x, y]| cell_numbers(Some([x - xs.start, y - ys.start]))));
        }
        Self {
            grid: [xs.len(), ys.len()],
            cells: cells.into(),
            origin: Some(Origin { volume, destinations }),
        }
    }

    /// Returns a trace for each of the `sorted` cells of `volume`, and then its off-grid ones. Those that it lacks are
    /// new. `turned` gives each cell's place in the output.
    pub(super) fn sorted(
        volume: &'a Volume,
        geometry: &Geometry,
        sorted: impl Iterator<Item = [usize; 2]>,
        turned: fn([usize; 2]) -> [usize; 2],
    ) -> Self {
        let mut indices = Array2::<u32>::zeros(geometry.grid());
        let mut cells = TraceRuns::default();
        for cell in sorted {
            indices[cell] = cells.traces() as u32;
            cells.push(cell_numbers(Some(turned(cell))));
        }
        let mut destinations = TraceRuns::default();
        for cell in geometry.trace_cells() {
            destinations.push([cell.map_or(cells.traces() as i64, |cell| indices[cell].into())]);
            cells.extend(cell.is_none().then_some(OFF_GRID));
        }
        Self {
            grid: turned(geometry.grid()),
            cells: cells.into(),
            origin: Some(Origin { volume, destinations }),
        }
    }

    /// Returns where each trace starts and the last ends, if they keep their order and their own lengths.
    pub(super) fn uneven_offsets(
        &self,
        start: u64,
        records: RecordLayout,
        runtime: &Runtime,
    ) -> Result<Option<Vec<u64>>> {
        let Some(Origin { volume, destinations }) = &self.origin else { return Ok(None) };
        let Some(headers) = volume.headers()? else { return Ok(None) };
        let mut offsets = vec![start];
        let mut end = start;
        for ([samples], destination) in
            volume.variation(headers, runtime)?.lengths.iter().zip(destinations.iter())
        {
            if destination != [LEFT_OUT] {
                end +=
                    RecordLayout { samples: records.samples.min(samples as usize), ..records }.len() as u64;
                offsets.push(end);
            }
        }
        Ok(Some(offsets))
    }
}
