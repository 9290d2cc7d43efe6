//! How a layout is cut into blocks that fit the device's limits and the memory budget.

use super::chirp::padded_len;
use super::device::parameters;
use super::device::transfer::ring_memory;
use crate::array::pieces;
use crate::backend::{BoxLayout, Layout};
use crate::fft::Span;
use crate::{Error, Result};
use std::ops::Range;

/// Complex numbers in a work buffer at most. More would fill no card better.
const MOST_WORK: usize = 1 << 24;
/// The rows of a copy to a texture are multiples of 256 bytes.
const TEXTURE_ROW: usize = 32;

pub(super) struct Blocks {
    /// Real numbers in each buffer of an array: whole pairs of traces. It depends on the shape and
    /// the device alone, so that engines can share arrays.
    pub chunk: usize,
    /// Complex numbers in each work buffer, and in a batch.
    pub work: usize,
    /// Traces in each time FFT.
    pub traces: usize,
    /// The frequencies, positive and negative, that the time FFT of paired traces keeps.
    pub frequencies: Span,
    /// The planes of the grid that are transformed together, and that share a buffer in the adjoint.
    pub slabs: Vec<Range<usize>>,
    /// The length of a grid row on its way to a texture, and in the adjoint's buffers.
    pub texture_pitch: usize,
    pub sum_pitch: usize,
    /// The cells that one dispatch of the forward transform reads. They are textures that overlap by a
    /// kernel's width less one, or for boxes on the grid the slabs.
    pub parts: Vec<[Range<usize>; 3]>,
}

impl Blocks {
    pub fn new(
        layout: &Layout,
        limits: &wgpu::Limits,
        max_binding: usize,
        budget: Option<u64>,
    ) -> Result<Self> {
        let [nx, ny, nt] = layout.shape();
        let [x, y, time] = &layout.grid;
        let chunk = max_binding / 4 / (2 * nt) * (2 * nt);
        let highest = time.start.abs().max(time.start + time.cells.count as i64 - 1);
        let frequencies = Span::new(-highest, 2 * highest as usize + 1, time.len);
        let texture_pitch = y.cells.count.next_multiple_of(TEXTURE_ROW);
        let plane = padded_len(x.len).max(x.cells.count) * padded_len(y.len).max(texture_pitch);
        let line = padded_len(time.len).max(frequencies.count);

        let least = layout.largest_box().max(plane).max(line);
        if least > chunk / 2 {
            return Err(Error::TooLarge(format!(
                "shape {:?} needs a buffer of {} KiB and the device binds at most {} KiB; \
                 cut the cube into segments or use the CPU back end",
                layout.shape(),
                (least * 8).div_ceil(1024),
                max_binding / 1024
            )));
        }
        let useful = (layout.len() / 4).max(plane * time.cells.count / 4).max(1 << 16);
        let share = budget.map_or(usize::MAX, |bytes| (bytes / 8 / 48) as usize);
        // A box of single points for rows has more bytes of tables than of coefficients.
        let shortest_row = layout.boxes.iter().map(|b| b.dims[2]).min().unwrap_or(1);
        let work =
            (chunk / if shortest_row < 3 { 6 } else { 2 }).min(MOST_WORK).min(useful).min(share).max(least);
        // Whole tiles of the adjoint's smearing are eight planes thick.
        let planes = if work / plane >= 8 { work / plane / 8 * 8 } else { work / plane };
        let slabs: Vec<Range<usize>> = pieces(time.cells.count, planes).collect();
        let sum_pitch = y.cells.count.next_multiple_of(4);
        let parts = if layout.is_on_grid() {
            slabs.iter().map(|slab| [0..x.cells.count, 0..sum_pitch, slab.clone()]).collect()
        } else {
            textures(layout, limits)
        };
        Ok(Self {
            chunk,
            work,
            traces: (2 * (work / line)).min((nx * ny).next_multiple_of(2)).min(1 << 19),
            frequencies,
            slabs,
            texture_pitch,
            sum_pitch,
            parts,
        })
    }

    /// The most device memory that a forward or an adjoint transform holds at once, in bytes.
    pub fn working_memory(&self, layout: &Layout) -> u64 {
        let [nx, ny, nt] = layout.shape();
        let [x, _, time] = &layout.grid;
        let parts: usize = self.parts.iter().map(|t| t.iter().map(Range::len).product::<usize>()).sum();
        let grid = parts.max(x.cells.count * self.sum_pitch * time.cells.count);
        let global = nx * ny * (time.cells.count + nt.div_ceil(2));
        // Row tables, boxes' records, workgroups' tasks and lists of tiles.
        let own = |b: &BoxLayout| 2 * b.rows.len() + b.dims[0] + b.dims[1] + b.len() / 64 + 96;
        let tables: usize = layout.boxes.iter().map(own).sum::<usize>() + grid / 64;
        let chirps: usize = layout.grid.iter().map(|axis| 3 * (padded_len(axis.len) - axis.len)).sum();
        let ring = ring_memory(8 * self.work);
        (8 * (grid + tables + chirps + 2 * self.work + global.max(self.work)) + ring + parameters::MEMORY)
            as u64
    }
}

fn textures(layout: &Layout, limits: &wgpu::Limits) -> Vec<[Range<usize>; 3]> {
    // Textures are not bound by the buffer limit, but it tells what the device can allocate at once.
    let most_cells = (limits.max_buffer_size / 8).min(1 << 27) as usize;
    let overlap = [0, 1, 2].map(|c| layout.grid[c].width - 1);
    let starts = [0, 1, 2].map(|c| layout.grid[c].cells.count - overlap[c]);
    let mut step = [0, 1, 2].map(|c| starts[c].min(limits.max_texture_dimension_3d as usize - overlap[c]));
    for c in [2, 0, 1] {
        let others: usize = (0..3).filter(|&o| o != c).map(|o| step[o] + overlap[o]).product();
        step[c] = step[c].min((most_cells / others).saturating_sub(overlap[c]).max(2 * overlap[c] + 1));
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
