//! The wgpu back end. The stages themselves are in `shaders/`.

mod blocks;
mod box_fft;
mod boxes;
mod chirp;
mod device;
mod fft;
mod ops;
mod patches;
pub(crate) mod records;
mod shader;
mod sparse;
mod spectrum;
mod tables;
mod template;
#[cfg(test)]
mod tests;
mod tiles;
mod weights;

pub(crate) use device::pool::Buffer;
pub(crate) use device::session;
pub(crate) use shader::Shader;

use super::*;
use crate::Error;
use crate::array::pieces;
use crate::fft::is_fast;
use crate::runtime::meter::{Stage, TRANSFER};
use blocks::BlockPlan;
use device::transfer::{Downloads, Uploads};
use session::Session;
use shader::{FftScheme, PlaneScheme, SCHEMES};
use spectrum::{DeviceSpectrum, DeviceSum};
use std::sync::Arc;
use tables::BatchTables;

/// Jobs plan for this many bytes of device memory unless they are given a budget. wgpu does not tell what a
/// card has, and nearly every card has twice this.
pub(crate) const DEFAULT_BUDGET: u64 = 2 << 30;
/// After the device has run out of memory, blocks are planned for the first plan's memory divided by this.
const LOW_MEMORY_DIVISOR: u64 = 8;

pub(crate) struct GpuEngine {
    pub session: Arc<Session>,
    layout: Layout,
    /// If this is set, the blocks are small, because the device has run out of memory before.
    low_memory: bool,
    blocks: BlockPlan,
    batches: Vec<Batch>,
    tables: Vec<BatchTables>,
    /// This holds the USFFT's preprocessing weights along each axis in turn.
    weights: Buffer,
    /// Each axis of the grid whose length is not fast has a [`chirp::table`].
    chirps: [Option<Buffer>; 3],
    /// The first does the FFTs of boxes, and the second those of the grid and of patches.
    box_scheme: FftScheme,
    line_scheme: FftScheme,
    plane_scheme: PlaneScheme,
}

/// An array in as many buffers as the binding limit needs. A batch always fits in the first.
pub(crate) struct DeviceArray {
    pub chunks: Vec<Buffer>,
}

impl GpuEngine {
    pub fn new(layout: Layout, session: Arc<Session>, low_memory: bool) -> Result<Self> {
        Self::preferring(layout, session, low_memory, [SCHEMES[0]; 2], None)
    }

    /// Makes an engine that keeps the given schemes for boxes and for lines if they serve it.
    fn preferring(
        layout: Layout,
        session: Arc<Session>,
        low_memory: bool,
        [box_scheme, line_scheme]: [FftScheme; 2],
        plane_scheme: Option<PlaneScheme>,
    ) -> Result<Self> {
        let plan_blocks = |budget: Option<u64>| {
            BlockPlan::new(&layout, &session.gpu.limits, session.gpu.max_binding(), budget)
        };
        let mut blocks = plan_blocks(session.budget)?;
        let planned = blocks.working_memory(&layout);
        if low_memory {
            blocks = plan_blocks(Some(planned / LOW_MEMORY_DIVISOR))?;
        } else if session.budget.is_none() && planned > DEFAULT_BUDGET {
            // The whole grid must be held, so a large cube may still exceed the default. The device then decides.
            blocks = plan_blocks(Some(DEFAULT_BUDGET))?;
        }
        if let Some(budget) = session.budget.filter(|&budget| blocks.working_memory(&layout) > budget) {
            blocks = plan_blocks(Some(0))?;
            let needed = blocks.working_memory(&layout);
            if needed > budget {
                return Err(Error::OverBudget { needed, budget });
            }
        }
        let batches = layout.batches(blocks.work_len);
        let box_scheme = box_fft::scheme_of(&layout.boxes, box_scheme);
        let workgroup_bytes = session.gpu.limits.max_compute_workgroup_storage_size as usize;
        let plane_scheme = plane_scheme
            .unwrap_or_else(|| box_fft::plane_scheme_of(&layout.boxes, box_scheme, workgroup_bytes));
        let tables = batches.iter().map(|batch| {
            BatchTables::new(&session, &layout, batch, (box_scheme, plane_scheme), &blocks.parts)
        });
        let tables = tables.collect::<Result<_>>()?;
        let weights: Vec<f32> = layout.grid.iter().flat_map(|axis| axis.weights.iter().copied()).collect();
        let weights = session.buffer_of(&weights)?;
        let mut chirps = [None, None, None];
        for (chirp, axis) in chirps.iter_mut().zip(&layout.grid).filter(|(_, axis)| !is_fast(axis.len)) {
            *chirp = Some(session.buffer_of(&chirp::table(axis.len))?);
        }
        let mut engine = Self {
            weights,
            chirps,
            session,
            layout,
            low_memory,
            blocks,
            batches,
            tables,
            box_scheme,
            line_scheme,
            plane_scheme,
        };
        engine.line_scheme = fft::common_scheme(&engine.global_ffts(), line_scheme);
        engine.session.compile([engine.global_shaders(), engine.box_shaders()].concat())?;
        Ok(engine)
    }

    /// Returns the most cubes that one engine can transform in the dispatches of one.
    pub fn max_copies(&self) -> usize {
        let budget = self.session.budget.unwrap_or(DEFAULT_BUDGET);
        if self.low_memory { 1 } else { blocks::max_copies(&self.layout, &self.blocks, budget).max(1) }
    }

    fn array(&self, len: usize, make: fn(&Session, usize) -> Result<Buffer>) -> Result<DeviceArray> {
        let chunks = pieces(len, self.blocks.chunk_len).map(|piece| make(&self.session, 4 * piece.len()));
        Ok(DeviceArray { chunks: chunks.collect::<Result<_>>()? })
    }

    fn on_host(&self, batch: &Batch, values: &DeviceArray) -> Result<Vec<Complex32>> {
        let mut copy = bytemuck::zeroed_vec(batch.coefficients.len());
        self.session.read(&values.chunks[0], &mut copy)?;
        Ok(copy)
    }

    /// Copies a cube between an app's buffer and an array, on the device.
    pub fn copy_cube(&self, buffer: &wgpu::Buffer, array: &DeviceArray, into_array: bool) -> Result<()> {
        let samples = self.layout.samples();
        let submitted = self.session.submit(Stage::new(TRANSFER, 8 * samples, 0), |commands| {
            for (piece, chunk) in pieces(samples, self.blocks.chunk_len).zip(&array.chunks) {
                let in_buffer = (buffer, 4 * piece.start);
                let in_array = (&chunk.raw, 0);
                let (from, to) = if into_array { (in_buffer, in_array) } else { (in_array, in_buffer) };
                commands.copy(from, to, 4 * piece.len());
            }
            Ok(())
        });
        submitted.map(drop)
    }
}

impl Engine for GpuEngine {
    type Array = DeviceArray;
    type Spectrum = DeviceSpectrum;
    type Sum = DeviceSum;

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn batches(&self) -> &[Batch] {
        &self.batches
    }

    fn with_layout(&self, layout: Layout) -> Result<Self> {
        let schemes = [self.box_scheme, self.line_scheme];
        Self::preferring(layout, self.session.clone(), self.low_memory, schemes, Some(self.plane_scheme))
    }

    fn release(&self) {
        self.session.release();
    }

    fn preallocate(&self) -> Result<()> {
        for (batch, tables) in self.batches.iter().zip(&self.tables) {
            tables.tiles(&self.session, &self.layout, batch, &self.blocks.slabs)?;
        }
        // Dropping these leaves their buffers in the pool.
        let _arrays = [self.batch_array()?, self.batch_array()?];
        self.reserve_grids()
    }

    fn zeros(&self, len: usize) -> Result<DeviceArray> {
        self.array(len, Session::zeroed_buffer)
    }

    fn batch_array(&self) -> Result<DeviceArray> {
        self.array(2 * self.largest_batch(), Session::scratch)
    }

    fn upload(&self, values: &[f32]) -> Result<DeviceArray> {
        let chunks = values.chunks(self.blocks.chunk_len).map(|piece| self.session.buffer_of(piece));
        Ok(DeviceArray { chunks: chunks.collect::<Result<_>>()? })
    }

    fn download(&self, array: &DeviceArray, values: &mut [f32]) -> Result<()> {
        values
            .chunks_mut(self.blocks.chunk_len)
            .zip(&array.chunks)
            .try_for_each(|(piece, chunk)| self.session.read(chunk, piece))
    }

    fn spectrum(&self, cube: &DeviceArray) -> Result<DeviceSpectrum> {
        self.to_grid(cube)
    }

    fn analyse(
        &self,
        spectrum: &DeviceSpectrum,
        batch: &Batch,
        coefficients: &mut DeviceArray,
    ) -> Result<()> {
        self.analyse_batch(spectrum, batch, &coefficients.chunks[0])
    }

    fn empty_sum(&self) -> Result<DeviceSum> {
        self.new_sum()
    }

    fn synthesise(&self, coefficients: &DeviceArray, batch: &Batch, sum: &mut DeviceSum) -> Result<()> {
        self.synthesise_batch(&coefficients.chunks[0], batch, sum)
    }

    fn cube(&self, sum: DeviceSum) -> Result<DeviceArray> {
        self.to_cube(sum)
    }

    fn forward(&self, cube: &[f32], coefficients: &mut [Complex32], monitor: &Monitor) -> Result<()> {
        let spectrum = self.spectrum(&self.upload(cube)?)?;
        let mut values = self.batch_array()?;
        // The ring holds a batch, which the host copies out while the device computes the next.
        let mut downloads = Downloads::new(&self.session, 8 * self.largest_batch());
        let mut remaining = coefficients;
        self.each_batch(monitor, |batch| {
            self.analyse(&spectrum, batch, &mut values)?;
            let destination = remaining.split_off_mut(..batch.coefficients.len()).unwrap_or_default();
            downloads.read(&values.chunks[0], destination)
        })?;
        downloads.finish()
    }

    fn sum_of(&self, coefficients: &[Complex32], monitor: &Monitor) -> Result<(DeviceSum, f32)> {
        let mut sum = self.empty_sum()?;
        let values = self.batch_array()?;
        // The host fills the ring while the device works on the previous batch.
        let mut uploads = Uploads::new(&self.session, 8 * self.largest_batch());
        self.each_batch(monitor, |batch| {
            uploads.write(&values.chunks[0], &coefficients[batch.coefficients.clone()])?;
            self.synthesise(&values, batch, &mut sum)
        })?;
        Ok((sum, crate::array::magnitude(bytemuck::cast_slice(coefficients))))
    }

    fn largest(&self, cube: &[f32], selection: &Selection, monitor: &Monitor) -> Result<()> {
        self.select_largest(cube, selection, monitor)
    }

    fn sum_of_entries(&self, entries: &[Entry], monitor: &Monitor) -> Result<DeviceSum> {
        self.sum_of_listed(entries, monitor)
    }

    fn read_batch(&self, batch: &Batch, values: &DeviceArray, read: impl FnOnce(&[Complex32])) -> Result<()> {
        read(&self.on_host(batch, values)?);
        Ok(())
    }

    fn edit_batch(
        &self,
        batch: &Batch,
        values: &mut DeviceArray,
        edit: impl FnOnce(&mut [Complex32]) -> Result<()>,
    ) -> Result<()> {
        let mut copy = self.on_host(batch, values)?;
        edit(&mut copy)?;
        self.session.write(&values.chunks[0], &copy)
    }

    fn update(&self, rule: Update, len: usize, x: &DeviceArray, y: &mut DeviceArray) -> Result<()> {
        self.run_update(rule, len, x, y)
    }

    fn tally(
        &self,
        batch: &Batch,
        values: &DeviceArray,
        probes: Option<&DeviceArray>,
        tally: &mut DeviceArray,
    ) -> Result<()> {
        self.tally_batch(batch, &values.chunks[0], probes.map(|probes| &probes.chunks[0]), &tally.chunks[0])
    }

    fn select(&self, tally: &DeviceArray, count: usize, levels: &mut DeviceArray) -> Result<()> {
        self.run_select(&tally.chunks[0], count, &levels.chunks[0])
    }

    fn shrink(
        &self,
        rule: Shrink,
        batch: &Batch,
        levels: &DeviceArray,
        values: &mut DeviceArray,
        other: &mut DeviceArray,
    ) -> Result<()> {
        self.shrink_batch(rule, batch, [levels, values, other].map(|array| &array.chunks[0]))
    }

    fn local_power(
        &self,
        batch: &Batch,
        neighbour_weight: f32,
        values: &DeviceArray,
        power: &mut DeviceArray,
    ) -> Result<()> {
        self.local_power_batch(batch, neighbour_weight, &values.chunks[0], &power.chunks[0])
    }

    fn patch_floors(&self, patches: &Patches, cube: &DeviceArray) -> Result<Vec<Floors>> {
        self.find_floors(patches, cube)
    }

    fn patch_discard(
        &self,
        patches: &Patches,
        rule: &PatchRule,
        cube: &DeviceArray,
        guide: Guide<'_, DeviceArray>,
    ) -> Result<DeviceArray> {
        self.discard_in_patches(patches, rule, cube, guide)
    }

    fn weighted_residual(
        &self,
        shape: [usize; 3],
        data: &DeviceArray,
        signal: &DeviceArray,
    ) -> Result<DeviceArray> {
        self.weigh(shape, data, signal)
    }

    fn dot(&self, len: usize, x: &DeviceArray, y: &DeviceArray) -> Result<f64> {
        self.run_dot(len, x, y)
    }
}
