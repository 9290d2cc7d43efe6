//! What the shaders need to know of a batch of boxes.

use super::box_fft::{BoxFfts, LookupTable};
use super::device::pool::Buffer;
use super::device::session::Session;
use super::records::{BoxRecord, words};
use super::shader::{FftScheme, PIECE, PlaneScheme};
use super::tiles::{TileDispatch, cells_to_indices, tile_lists};
use crate::Result;
use crate::array::meet;
use crate::backend::{Batch, Layout};
use std::ops::Range;
use std::sync::OnceLock;

/// The invocations in a workgroup of `shaders/shared/live_rows.wgsl`.
const LANES: usize = 64;
/// At most this many of them share one row.
const MAX_ROW_LANES: usize = 8;
/// An invocation works on this many rows, and loads its box's constants once for them all.
const ROWS_PER_LANE: usize = 8;
/// It works on only one row if that is longer than this, to stay within Mesa's limit on loops.
const LONG_ROW: usize = 4096;

pub(super) struct BatchTables {
    pub boxes: Buffer,
    pub table: Buffer,
    pub jobs: Buffer,
    pub planes: Buffer,
    pub ffts: BoxFfts,
    /// For each part of the spectrum, these entries of the table are the tasks of the boxes that meet it.
    pub gather_tasks: Vec<Range<usize>>,
    /// These entries of the table cut every box into pieces of [`PIECE`] coefficients.
    pub pieces: Range<usize>,
    /// These are made when the adjoint first needs them.
    tiles: OnceLock<(Vec<TileDispatch>, Buffer)>,
}

impl BatchTables {
    pub fn new(
        session: &Session,
        layout: &Layout,
        batch: &Batch,
        (scheme, plane_scheme): (FftScheme, PlaneScheme),
        parts: &[[Range<usize>; 3]],
    ) -> Result<Self> {
        let boxes = &layout.boxes[batch.boxes.clone()];
        let mut table = LookupTable::default();
        let ffts = BoxFfts::new(boxes, scheme, plane_scheme, layout.fixed_order, &mut table);
        let mut records = Vec::new();
        let mut task_rows = Vec::new();
        for ((b, number), &first_row) in boxes.iter().zip(batch.boxes.clone()).zip(&ffts.first_rows) {
            let live = (0..b.rows.len()).filter(|&row| !b.rows[row].is_empty());
            let live_rows = table.add(live.map(|row| [row / b.dims[1], row % b.dims[1]]));
            let row_lanes = b.dims[2].next_power_of_two().min(MAX_ROW_LANES);
            let rows = LANES / row_lanes * if b.dims[2] > LONG_ROW { 1 } else { ROWS_PER_LANE };
            let matrix = cells_to_indices(layout, number).map(|row| row.map(|entry| entry as f32));
            let fixed = |[x, y, z]: [i64; 3]| [32, 0].map(|shift| [x, y, z, 0].map(|p| (p >> shift) as u32));
            let [radial, dip, azimuth] = b.placement.steps;
            records.push(BoxRecord {
                window: b.window,
                placement: [b.placement.origin, radial, dip, azimuth].map(fixed),
                to_radial: matrix[0],
                first_value: (b.offset - batch.coefficients.start) as u32,
                to_dip: matrix[1],
                first_row: first_row as u32,
                to_azimuth: matrix[2],
                live_rows_end: live_rows.end as u32,
                dims: words(b.dims),
                number: number as u32,
                probe_turns: layout.probe_turns(number).map(|[x, y, z]| [x, y, z, 0.0]),
                walk: words([row_lanes, rows]),
                padding: [0; 2],
            });
            task_rows.push(live_rows.step_by(rows));
        }
        let gather = |cells: &[Range<usize>; 3]| {
            let meeting = (0..boxes.len()).filter(|&n| meet(&boxes[n].cells, cells));
            table.add(meeting.flat_map(|n| task_rows[n].clone().map(move |row| [n, row])))
        };
        let gather_tasks = parts.iter().map(gather).collect();
        let pieces = table.add(
            (0..boxes.len()).flat_map(|n| (0..boxes[n].len()).step_by(PIECE).map(move |first| [n, first])),
        );
        Ok(Self {
            boxes: session.buffer_of(&records)?,
            table: session.buffer_of(&table.0)?,
            jobs: session.buffer_of(&ffts.jobs)?,
            planes: session.buffer_of(&ffts.planes)?,
            ffts,
            gather_tasks,
            pieces,
            tiles: OnceLock::new(),
        })
    }

    /// Returns the dispatches of the adjoint's smearing, and their lists of tiles.
    pub fn tiles(
        &self,
        session: &Session,
        layout: &Layout,
        batch: &Batch,
        slabs: &[Range<usize>],
    ) -> Result<&(Vec<TileDispatch>, Buffer)> {
        if let Some(known) = self.tiles.get() {
            return Ok(known);
        }
        let (dispatches, words) = tile_lists(layout, batch, slabs);
        let buffer = session.buffer_of(&words)?;
        Ok(self.tiles.get_or_init(|| (dispatches, buffer)))
    }
}
