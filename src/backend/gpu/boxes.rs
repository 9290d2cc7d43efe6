//! Batches of boxes: smearing, windowing and each box's FFT.

use super::box_fft::{BoxFftPass, axis_fft};
use super::device::pool::Buffer;
use super::device::session::{Commands, rows_of};
use super::fft::{self, AxisFft, BufferRoute, fft_stage, flip};
use super::records::{BoxFftParams, GatherParams, ScatterParams, words};
use super::shader::FftScheme;
use super::spectrum::{DeviceSpectrum, DeviceSum};
use super::tiles::TILE_WORDS;
use super::{GpuEngine, Shader};
use crate::Result;
use crate::backend::{Batch, BoxLayout};
use crate::runtime::meter::{BOX_FFT, Stage};
use bytemuck::bytes_of;
use std::array::from_fn;
use std::ops::Range;

/// The adjoint's smearing takes about this many times the forward's operations: it weights a point
/// twice, and adds it to whole blocks of cells.
const ADJOINT_COST_FACTOR: u64 = 3;

/// Returns the FFTs of `boxes`, which have equal dimensions, in the order of the forward transform.
fn axes_of(boxes: &[BoxLayout], scheme: FftScheme) -> Vec<AxisFft<'static>> {
    let b = &boxes[0];
    let mut order: Vec<usize> = b.order.into_iter().filter(|&axis| b.dims[axis] > 1).collect();
    order.resize(order.len().max(1), 0);
    order.into_iter().map(|axis| AxisFft { scheme, ..axis_fft(b.dims, axis, boxes.len()) }).collect()
}

impl GpuEngine {
    fn widths(&self) -> [usize; 3] {
        [0, 1, 2].map(|c| self.layout.grid[c].width)
    }

    /// Splits a batch into runs of boxes that have equal dimensions.
    fn groups(&self, batch: &Batch) -> impl Iterator<Item = &[BoxLayout]> {
        self.layout.boxes[batch.boxes.clone()].chunk_by(|a, b| a.dims == b.dims)
    }

    /// Returns the shaders that take boxes from the spectrum, and that add them to it.
    fn smearing_shaders(&self) -> [Shader; 2] {
        if self.layout.is_on_grid() {
            return [Shader::Cropping, Shader::Pasting];
        }
        let widths = self.widths();
        [Shader::GatheredSmearing { widths }, Shader::ScatteredSmearing { widths }]
    }

    /// Returns every shader that the batches need.
    pub(super) fn box_shaders(&self) -> Vec<Shader> {
        let mut shaders = self.smearing_shaders().to_vec();
        for (batch, tables) in self.batches.iter().zip(&self.tables) {
            if tables.ffts.passes.is_empty() {
                shaders.extend(
                    self.groups(batch)
                        .flat_map(|boxes| axes_of(boxes, self.line_scheme))
                        .flat_map(|axis| axis.shaders()),
                );
            } else {
                shaders.push(Shader::LineFft { scheme: self.box_scheme, boxes: true });
            }
            if tables.ffts.is_fused(true) {
                shaders.push(Shader::PlaneFft { scheme: self.plane_scheme });
            }
        }
        shaders
    }

    /// Returns the work of smearing a batch, which passes over the cells under it `passes` times.
    fn smearing_stage(&self, batch: &Batch, passes: u64) -> Stage {
        let mut total = Stage::new(self.layout.smearing_name(), 0, 0);
        for b in &self.layout.boxes[batch.boxes.clone()] {
            let stage = self.layout.smearing_stage(b, passes);
            // Dead points are neither read nor written.
            total.bytes += stage.bytes - 8 * (b.len() - b.live_points) as u64;
            total.operations += stage.operations;
        }
        total
    }

    /// Runs the inverse FFT of each box for the `forward` transform, or else its adjoint.
    fn box_ffts(&self, batch: &Batch, forward: bool, route: BufferRoute<'_>) -> Result<()> {
        let tables = &self.tables[batch.index];
        let passes = &tables.ffts.passes;
        if passes.is_empty() {
            return self.long_box_ffts(batch, forward, route);
        }
        let operations = passes.iter().map(|pass| pass.operations).sum();
        let stage = Stage { bytes: tables.ffts.bytes(forward), operations, ..Stage::new(BOX_FFT, 0, 0) };
        let lines = Shader::LineFft { scheme: self.box_scheme, boxes: true };
        let mut dispatches: Vec<_> = passes.iter().map(|pass| (lines, pass.clone(), &tables.jobs)).collect();
        if tables.ffts.is_fused(forward) {
            let planes = BoxFftPass {
                tasks: 0..tables.ffts.planes.len(),
                operations: passes[0].operations + passes[1].operations,
            };
            dispatches
                .splice(..2, [(Shader::PlaneFft { scheme: self.plane_scheme }, planes, &tables.planes)]);
        }
        if !forward {
            dispatches.reverse();
        }
        let record = |commands: &mut Commands<'_>| {
            for (done, &(shader, ref pass, jobs)) in dispatches.iter().enumerate() {
                let [source, sink] = [done, done + 1].map(|done| route.after(done, dispatches.len()));
                let bindings = [source, sink, &tables.table, jobs].map(Buffer::bind);
                commands.in_parts(pass.tasks.clone(), pass.operations, |commands, tasks| {
                    let params = BoxFftParams {
                        flip: flip(forward),
                        task_count: tasks.len() as u32,
                        first_task: tasks.start as u32,
                    };
                    commands.dispatch(shader, bytes_of(&params), &bindings, rows_of(tasks.len()))
                })?;
            }
            Ok(())
        };
        self.session.submit(stage, record).map(drop)
    }

    /// Runs the box FFTs of a batch with lines too long for one pass. Boxes of equal dimensions go together.
    fn long_box_ffts(&self, batch: &Batch, forward: bool, route: BufferRoute<'_>) -> Result<()> {
        let all: Vec<AxisFft<'_>> =
            self.groups(batch).flat_map(|boxes| axes_of(boxes, self.line_scheme)).collect();
        let record = |commands: &mut Commands<'_>| {
            for boxes in self.groups(batch) {
                let mut axes = axes_of(boxes, self.line_scheme);
                if !forward {
                    axes.reverse();
                }
                let offset = boxes[0].offset - batch.coefficients.start;
                fft::record(commands, &axes, forward, BufferRoute { offset, ..route })?;
            }
            Ok(())
        };
        self.session.submit(fft_stage(BOX_FFT, &all), record).map(drop)
    }

    pub(super) fn analyse_batch(
        &self,
        spectrum: &DeviceSpectrum,
        batch: &Batch,
        coefficients: &Buffer,
    ) -> Result<()> {
        let tables = &self.tables[batch.index];
        let values = &spectrum.work[0];
        let widths = self.widths();
        let [shader, _] = self.smearing_shaders();
        let cleared = if tables.ffts.pruned { 0 } else { 8 * batch.coefficients.len() };
        let mut stage = self.smearing_stage(batch, 1);
        stage.bytes += cleared as u64;
        let task_operations =
            stage.operations / tables.gather_tasks.iter().map(Range::len).sum::<usize>().max(1) as u64;
        self.session.submit(stage, |commands| {
            if cleared > 0 {
                commands.clear(values, cleared);
            }
            let parts = self.blocks.parts.iter().zip(&spectrum.parts);
            for ((cells, part), tasks) in parts.zip(&tables.gather_tasks) {
                let bindings = [tables.boxes.bind(), tables.table.bind(), part.bind(), values.bind()];
                let operations = task_operations * tasks.len() as u64;
                commands.in_parts(tasks.clone(), operations, |commands, tasks| {
                    let params = GatherParams {
                        corner: from_fn(|c| cells[c].start as i32),
                        first_task: tasks.start as u32,
                        limit: from_fn(|c| (cells[c].end + 1 - widths[c]) as i32),
                        task_count: tasks.len() as u32,
                        polynomial: self.layout.kernel.polynomial,
                    };
                    commands.dispatch(shader, bytes_of(&params), &bindings, rows_of(tasks.len()))
                })?;
            }
            Ok(())
        })?;
        self.box_ffts(batch, true, BufferRoute::new(None, Some(coefficients), &spectrum.work))
    }

    pub(super) fn synthesise_batch(
        &self,
        coefficients: &Buffer,
        batch: &Batch,
        sum: &DeviceSum,
    ) -> Result<()> {
        let tables = &self.tables[batch.index];
        self.box_ffts(batch, false, BufferRoute::new(Some(coefficients), None, &sum.work))?;
        let (dispatches, tiles) = tables.tiles(&self.session, &self.layout, batch, &self.blocks.slabs)?;
        let stage = self.smearing_stage(batch, 2);
        let task_operations = ADJOINT_COST_FACTOR * stage.operations
            / dispatches.iter().map(|dispatch| dispatch.tile_count).sum::<usize>().max(1) as u64;
        let [_, shader] = self.smearing_shaders();
        let rows = self.layout.grid_rows();
        let record = |commands: &mut Commands<'_>| {
            for dispatch in dispatches {
                let slab = &self.blocks.slabs[dispatch.slab];
                let bindings = [&tables.boxes, &tables.table, tiles, &sum.work[0], &sum.slabs[dispatch.slab]]
                    .map(Buffer::bind);
                let operations = task_operations * dispatch.tile_count as u64;
                commands.in_parts(0..dispatch.tile_count, operations, |commands, tiles| {
                    let params = ScatterParams {
                        size: words([rows, self.blocks.sum_pitch, slab.len()]),
                        first_plane: slab.start as u32,
                        first_tile: (dispatch.first_word + TILE_WORDS * tiles.start) as u32,
                        tile_count: tiles.len() as u32,
                        padding: [0; 2],
                        polynomial: self.layout.kernel.polynomial,
                    };
                    commands.dispatch(shader, bytes_of(&params), &bindings, rows_of(tiles.len()))
                })?;
            }
            Ok(())
        };
        self.session.submit(stage, record).map(drop)
    }
}
