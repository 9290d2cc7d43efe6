//! The wgpu back end. The stages themselves are in `shaders/`.

mod blocks;
mod boxes;
mod device;
mod fft;
mod ops;
pub(crate) mod session;
mod shader;
mod spectrum;
mod template;
#[cfg(test)]
mod tests;
mod tiles;

pub(crate) use device::{Gpu, adapters, rank};
pub(crate) use shader::Shader;

use super::meter::{Stage, TRANSFER};
use super::*;
use crate::Error;
use crate::ranges::pieces;
use blocks::Blocks;
use boxes::BatchTables;
use session::{Buffer, Session};
use spectrum::{DeviceSpectrum, DeviceSum};
use std::sync::Arc;

pub(crate) struct GpuEngine {
    pub session: Arc<Session>,
    layout: Layout,
    blocks: Blocks,
    batches: Vec<Batch>,
    tables: Vec<BatchTables>,
    /// The USFFT's preprocessing weights along each axis in turn.
    weights: Buffer,
}

/// An array in as many buffers as the binding limit needs. A batch always fits in the first.
pub(crate) struct DeviceArray {
    pub chunks: Vec<Buffer>,
}

impl GpuEngine {
    pub fn new(layout: Layout, session: Arc<Session>) -> Result<Self> {
        session.gpu.check_limits()?;
        let cut = |budget: Option<u64>| {
            Blocks::new(&layout, &session.gpu.limits, session.gpu.max_binding(), budget)
        };
        let mut blocks = cut(session.budget)?;
        if let Some(budget) = session.budget.filter(|&budget| blocks.working_memory(&layout) > budget) {
            blocks = cut(Some(0))?;
            let needed = blocks.working_memory(&layout);
            if needed > budget {
                return Err(Error::OverBudget { needed, budget });
            }
        }
        let batches = layout.batches(blocks.work);
        let tables =
            batches.iter().map(|batch| BatchTables::new(&session, &layout, batch)).collect::<Result<_>>()?;
        let weights: Vec<f32> = layout.grid.iter().flat_map(|axis| axis.weights.iter().copied()).collect();
        Ok(Self { weights: session.buffer_of(&weights)?, session, layout, blocks, batches, tables })
    }

    fn array(&self, len: usize) -> Result<DeviceArray> {
        let chunks = pieces(len, self.blocks.chunk).map(|piece| self.session.buffer(4 * piece.len()));
        Ok(DeviceArray { chunks: chunks.collect::<Result<_>>()? })
    }

    /// Copies a cube between an app's buffer and an array, on the device.
    pub fn copy_cube(&self, buffer: &wgpu::Buffer, array: &DeviceArray, into_array: bool) -> Result<()> {
        let samples = self.layout.samples();
        let submitted = self.session.submit(Stage::new(TRANSFER, 8 * samples, 0), |commands| {
            for (piece, chunk) in pieces(samples, self.blocks.chunk).zip(&array.chunks) {
                let (theirs, ours) = ((buffer, 4 * piece.start as u64), (&chunk.raw, 0));
                let (from, to) = if into_array { (theirs, ours) } else { (ours, theirs) };
                commands.encoder().copy_buffer_to_buffer(from.0, from.1, to.0, to.1, 4 * piece.len() as u64);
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
        Self::new(layout, self.session.clone())
    }

    fn zeros(&self, len: usize) -> Result<DeviceArray> {
        self.array(len)
    }

    fn upload(&self, values: &[f32]) -> Result<DeviceArray> {
        let chunks = values.chunks(self.blocks.chunk).map(|piece| self.session.buffer_of(piece));
        Ok(DeviceArray { chunks: chunks.collect::<Result<_>>()? })
    }

    fn download(&self, array: &DeviceArray, values: &mut [f32]) -> Result<()> {
        values
            .chunks_mut(self.blocks.chunk)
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
        let (mut values, bytes) = (self.batch_array()?, 8 * self.blocks.work);
        // One batch is copied out while the next is computed.
        let (staging, mut pending) = ([self.session.staging(bytes)?, self.session.staging(bytes)?], None);
        let mut finish = |pending: Option<(_, std::ops::Range<usize>)>| match pending {
            Some((download, range)) => self.session.finish_download(download, &mut coefficients[range]),
            None => Ok(()),
        };
        self.each_batch(monitor, |batch| {
            self.analyse(&spectrum, batch, &mut values)?;
            let range = batch.coefficients.clone();
            let download =
                self.session.start_download(&values.chunks[0], &staging[batch.index % 2], 8 * range.len())?;
            finish(pending.replace((download, range)))
        })?;
        finish(pending)
    }

    fn adjoint(&self, coefficients: &[Complex32], monitor: &Monitor) -> Result<DeviceArray> {
        let (mut sum, values) = (self.empty_sum()?, self.batch_array()?);
        // The queue stages each upload while the device works on the batch before.
        self.each_batch(monitor, |batch| {
            self.session.write(&values.chunks[0], &coefficients[batch.coefficients.clone()])?;
            self.synthesise(&values, batch, &mut sum)
        })?;
        drop(values);
        self.cube(sum)
    }

    fn update(&self, rule: Update, len: usize, x: &DeviceArray, y: &mut DeviceArray) -> Result<()> {
        self.run_update(rule, len, x, y)
    }

    fn tally(
        &self,
        batch: &Batch,
        values: &DeviceArray,
        inside: bool,
        tally: &mut DeviceArray,
    ) -> Result<()> {
        self.tally_batch(batch, &values.chunks[0], inside, &tally.chunks[0])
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
        side: f32,
        values: &DeviceArray,
        power: &mut DeviceArray,
    ) -> Result<()> {
        self.local_power_batch(batch, side, &values.chunks[0], &power.chunks[0])
    }

    fn dot(&self, x: &DeviceArray, y: &DeviceArray) -> Result<f64> {
        self.run_dot(x, y)
    }
}
