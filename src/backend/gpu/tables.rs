//! What the shaders need to know of a batch of boxes.

use super::box_fft::{BoxFfts, Table};
use super::device::pool::Buffer;
use super::device::session::Session;
use super::records::{BoxRecord, words};
use super::shader::PIECE;
use super::tiles::{Round, cells_to_indices, tile_lists};
use crate::Result;
use crate::array::meet;
use crate::backend::{Batch, Layout};
use std::ops::Range;
use std::sync::OnceLock;

/// The invocations of a workgroup of `shaders/shared/live_rows.wgsl`, and the most that walk one row.
const LANES: usize = 64;
const TEAM: usize = 8;
/// The rows that a team takes, over which it shares its box's constants.
const TURNS: usize = 8;
/// A team takes only one row that is longer than this, to stay within Mesa's limit on loops.
const LONG_ROW: usize = 4096;

pub(super) struct BatchTables {
    pub boxes: Buffer,
    pub table: Buffer,
    pub jobs: Buffer,
    pub ffts: BoxFfts,
    /// In the table: for each part of the spectrum the tasks of the boxes that meet it, and every box in pieces.
    pub gathers: Vec<Range<usize>>,
    pub pieces: Range<usize>,
    /// Made by the first adjoint.
    tiles: OnceLock<(Vec<Round>, Buffer)>,
}

impl BatchTables {
    pub fn new(
        session: &Session,
        layout: &Layout,
        batch: &Batch,
        parts: &[[Range<usize>; 3]],
    ) -> Result<Self> {
        let boxes = &layout.boxes[batch.boxes.clone()];
        let mut table = Table::default();
        let ffts = BoxFfts::new(boxes, layout.fixed_order, &mut table);
        let mut records = Vec::new();
        let mut walks = Vec::new();
        for ((b, number), &first_row) in boxes.iter().zip(batch.boxes.clone()).zip(&ffts.first_rows) {
            let live = (0..b.rows.len()).filter(|&row| !b.rows[row].is_empty());
            let live_rows = table.add(live.map(|row| [row / b.dims[1], row % b.dims[1]]));
            let team = b.dims[2].next_power_of_two().min(TEAM);
            let rows = LANES / team * if b.dims[2] > LONG_ROW { 1 } else { TURNS };
            let matrix = cells_to_indices(layout, number).map(|row| row.map(|x| x as f32));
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
                walk: words([team, rows]),
                padding: [0; 2],
            });
            walks.push(live_rows.step_by(rows));
        }
        let gather = |cells: &[Range<usize>; 3]| {
            let meeting = (0..boxes.len()).filter(|&n| meet(&boxes[n].cells, cells));
            table.add(meeting.flat_map(|n| walks[n].clone().map(move |row| [n, row])))
        };
        let gathers = parts.iter().map(gather).collect();
        let pieces = table.add(
            (0..boxes.len()).flat_map(|n| (0..boxes[n].len()).step_by(PIECE).map(move |first| [n, first])),
        );
        Ok(Self {
            boxes: session.buffer_of(&records)?,
            table: session.buffer_of(&table.0)?,
            jobs: session.buffer_of(&ffts.jobs)?,
            ffts,
            gathers,
            pieces,
            tiles: OnceLock::new(),
        })
    }

    /// The dispatches of the adjoint's smearing, and their lists of tiles.
    pub fn tiles(
        &self,
        session: &Session,
        layout: &Layout,
        batch: &Batch,
        slabs: &[Range<usize>],
    ) -> Result<&(Vec<Round>, Buffer)> {
        if let Some(known) = self.tiles.get() {
            return Ok(known);
        }
        let (rounds, words) = tile_lists(layout, batch, slabs);
        let buffer = session.buffer_of(&words)?;
        Ok(self.tiles.get_or_init(|| (rounds, buffer)))
    }
}
