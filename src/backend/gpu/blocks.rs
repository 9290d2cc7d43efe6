//! How a layout is cut into blocks that fit the device's limits and the memory budget.

use super::chirp::padded_len;
use super::device::parameters;
use super::device::transfer::ring_memory;
use super::tiles::TILE;
use crate::array::pieces;
use crate::backend::{BoxLayout, Layout};
use crate::fft::Span;
use crate::{Error, Result};
use std::ops::Range;

/// A work buffer has at most this many complex numbers. More would not keep any GPU busier.
const MAX_WORK_LEN: usize = 1 << 24;
/// A work buffer takes at most the budget divided by this, unless one box, plane or line needs more.
const BUDGET_DIVISOR: u64 = 48;
/// Preprocessing has a workgroup for every 16 traces, and this many keep it within a dispatch's 65,535.
const MAX_TRACES_PER_BLOCK: usize = 1 << 19;
/// A texture has at most this many cells, which is 1 GiB.
const MAX_TEXTURE_CELLS: u64 = 1 << 27;
/// The rows of a copy to a texture are multiples of this many cells, which is 256 bytes.
const TEXTURE_ROW: usize = 32;

pub(super) struct BlockPlan {
    /// Each buffer of an array has this many real numbers, in whole pairs of traces. It depends on the
    /// shape and the device alone, so that engines can share arrays.
    pub chunk_len: usize,
    /// Each work buffer has this many complex numbers, and no batch has more.
    pub work_len: usize,
    /// The FFT in time takes this many traces at once.
    pub traces_per_block: usize,
    /// The time FFT of paired traces keeps these frequencies, positive and negative.
    pub frequencies: Span,
    /// The planes of a slab of the grid are transformed together, and share a buffer in the adjoint.
    pub slabs: Vec<Range<usize>>,
    /// A grid row is padded to these lengths on its way to a texture, and in the adjoint's buffers.
    pub texture_pitch: usize,
    pub sum_pitch: usize,
    /// One dispatch of the forward transform reads the cells of one part. The parts are textures that
    /// overlap by a kernel's width less one. For boxes on the grid they are the slabs.
    pub parts: Vec<[Range<usize>; 3]>,
}

impl BlockPlan {
    pub fn new(
        layout: &Layout,
        limits: &wgpu::Limits,
        max_binding: usize,
        budget: Option<u64>,
    ) -> Result<Self> {
        let [.., nt] = layout.shape();
        let [x, y, time] = &layout.grid;
        let chunk_len = max_binding / 4 / (2 * nt) * (2 * nt);
        let highest = time.start.abs().max(time.start + time.cells.count as i64 - 1);
        let frequencies = Span::new(-highest, 2 * highest as usize + 1, time.len);
        let texture_pitch = y.cells.count.next_multiple_of(TEXTURE_ROW);
        let plane =
            layout.copies * padded_len(x.len).max(x.cells.count) * padded_len(y.len).max(texture_pitch);
        let line = padded_len(time.len).max(frequencies.count);

        let min_len = layout.largest_box().max(plane).max(line);
        if min_len > chunk_len / 2 {
            return Err(Error::TooLarge(format!(
                "shape {:?} needs a buffer of {} KiB and the device binds at most {} KiB; \
                 cut the cube into segments or use the CPU back end",
                layout.shape(),
                (min_len * 8).div_ceil(1024),
                max_binding / 1024
            )));
        }
        // A quarter of the coefficients or of the grid is enough, except for small cubes, alone or stacked.
        let divisor = if layout.copies > 1 { 1 } else { 4 };
        let useful_len = (layout.len().max(plane * time.cells.count) / divisor).max(1 << 16);
        let budget_len = budget.map_or(usize::MAX, |bytes| (bytes / 8 / BUDGET_DIVISOR) as usize);
        // A box with very short rows has more bytes of tables than of coefficients, and those must fit too.
        let shortest_row = layout.boxes.iter().map(|b| b.dims[2]).min().unwrap_or(1);
        let binding_len = chunk_len / if shortest_row < 3 { 6 } else { 2 };
        let work_len = binding_len.min(MAX_WORK_LEN).min(useful_len).min(budget_len).max(min_len);
        // If it can, a slab holds whole tiles of the adjoint's smearing.
        let fitting = work_len / plane;
        let planes = if fitting >= TILE[2] { fitting / TILE[2] * TILE[2] } else { fitting };
        let slabs: Vec<Range<usize>> = pieces(time.cells.count, planes).collect();
        let sum_pitch = y.cells.count.next_multiple_of(4);
        let parts = if layout.is_on_grid() {
            slabs.iter().map(|slab| [0..layout.grid_rows(), 0..sum_pitch, slab.clone()]).collect()
        } else {
            textures(layout, limits)
        };
        Ok(Self {
            chunk_len,
            work_len,
            traces_per_block: (2 * (work_len / line))
                .min(slots(layout).next_multiple_of(2))
                .min(MAX_TRACES_PER_BLOCK),
            frequencies,
            slabs,
            texture_pitch,
            sum_pitch,
            parts,
        })
    }

    /// Returns the most device memory that a forward or an adjoint transform holds at once, in bytes.
    pub fn working_memory(&self, layout: &Layout) -> u64 {
        let [nx, ny, nt] = layout.shape();
        let time = &layout.grid[2];
        let parts: usize = self.parts.iter().map(|t| t.iter().map(Range::len).product::<usize>()).sum();
        let grid = parts.max(layout.grid_rows() * self.sum_pitch * time.cells.count);
        let global = nx * ny * (time.cells.count + nt.div_ceil(2));
        // Sizes are in units of 8 bytes. A box has row tables, workgroups' tasks, a record and lists of tiles.
        let box_tables = |b: &BoxLayout| 2 * b.rows.len() + b.dims[0] + b.dims[1] + b.len() / 64 + 96;
        let tables: usize = layout.boxes.iter().map(box_tables).sum::<usize>() + grid / 64;
        let chirps: usize = layout.grid.iter().map(|axis| 3 * (padded_len(axis.len) - axis.len)).sum();
        let ring = ring_memory(8 * self.work_len);
        let numbers = grid + tables + chirps + 2 * self.work_len + global.max(self.work_len);
        (8 * numbers + ring + parameters::MEMORY) as u64
    }
}

/// Two traces share an FFT and its rounding errors, so they must be of the same cube. Traces are therefore counted in
/// slots, and after each odd cube of a stack comes an empty one. This returns the period of those.
pub(super) fn slot_period(layout: &Layout) -> u32 {
    let [nx, ny, _] = layout.tiling.shape();
    if layout.copies > 1 && nx * ny % 2 == 1 { (nx * ny + 1) as u32 } else { u32::MAX }
}

/// Returns the number of slots up to the last trace.
pub(super) fn slots(layout: &Layout) -> usize {
    let [nx, ny, _] = layout.shape();
    nx * ny + if slot_period(layout) == u32::MAX { 0 } else { layout.copies - 1 }
}

/// Returns how many cubes of a `layout` can be stacked, so that they have one buffer and their boxes one batch.
pub(super) fn max_copies(layout: &Layout, blocks: &BlockPlan, budget: u64) -> usize {
    let [x, y, time] = &layout.grid;
    let plane = padded_len(x.len).max(x.cells.count) * padded_len(y.len).max(blocks.texture_pitch);
    let len = layout.len().max(plane * time.cells.count).max(layout.samples() + time.len);
    // Those buffers, the grid and the tables take less than this many bytes for each complex number in one of them.
    const BYTES: u64 = 96;
    // More tiny cubes than this spare few dispatches, and their tables take long to make.
    const MAX_COPIES: usize = 2048;
    ((blocks.chunk_len / 2).min(MAX_WORK_LEN).min((budget / BYTES) as usize) / len).min(MAX_COPIES)
}

/// Cuts the grid into textures within the device's limits, so that every kernel lies whole in one of them.
fn textures(layout: &Layout, limits: &wgpu::Limits) -> Vec<[Range<usize>; 3]> {
    // Textures are not bound by the buffer limit, but it tells what the device can allocate at once.
    let max_cells = (limits.max_buffer_size / 8).min(MAX_TEXTURE_CELLS) as usize;
    let overlap = [0, 1, 2].map(|c| layout.grid[c].width - 1);
    let cells = [layout.grid_rows(), layout.grid[1].cells.count, layout.grid[2].cells.count];
    let starts = [0, 1, 2].map(|c| cells[c] - overlap[c]);
    let mut step = [0, 1, 2].map(|c| starts[c].min(limits.max_texture_dimension_3d as usize - overlap[c]));
    for c in [2, 0, 1] {
        let others: usize = (0..3).filter(|&o| o != c).map(|o| step[o] + overlap[o]).product();
        step[c] = step[c].min((max_cells / others).saturating_sub(overlap[c]).max(2 * overlap[c] + 1));
    }
    let along = |c: usize| pieces(starts[c], step[c]).map(move |piece| piece.start..piece.end + overlap[c]);
    let mut all = Vec::new();
    for z in along(2) {
        for x in along(0) {
            all.extend(along(1).map(|y| [x.clone(), y, z.clone()]));
        }
    }
    all
}
