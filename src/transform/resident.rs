//! The transform of data that stays on an app's device.

use crate::backend::gpu::{DeviceArray, GpuEngine};
use crate::backend::{BackendEngine, Batch, Engine};
use crate::error::require;
use crate::{BoxInfo, Error, Plan, Result};
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// Coefficients in a device's memory, as pairs of `f32`, in buffers that each fit one binding.
pub struct DeviceCoefficients {
    boxes: Arc<[BoxInfo]>,
    batches: Vec<(Batch, DeviceArray)>,
}

impl DeviceCoefficients {
    /// Returns the storage buffer that holds box `index` and the box's bytes in it, for an app's own shaders to
    /// read and change. Returns `None` if there is no such box.
    pub fn buffer(&self, index: usize) -> Option<(&wgpu::Buffer, Range<u64>)> {
        let (batch, array) = self.batches.iter().find(|(batch, _)| batch.boxes.contains(&index))?;
        let range = self.boxes[index].range();
        let byte = |at: usize| 8 * (at - batch.coefficients.start) as u64;
        Some((&array.chunks[0].raw, byte(range.start)..byte(range.end)))
    }
}

impl fmt::Debug for DeviceCoefficients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeviceCoefficients").field("boxes", &self.boxes.len()).finish_non_exhaustive()
    }
}

impl Plan {
    /// Runs [`Plan::forward`] on a cube that is on the plan's device: `f32` in C order, in a buffer with `COPY_SRC`
    /// usage. Nothing crosses the bus, so the samples are not checked for NaN.
    pub fn forward_on_device(&self, cube: &wgpu::Buffer) -> Result<DeviceCoefficients> {
        let engine = self.engine_for(cube, wgpu::BufferUsages::COPY_SRC)?;
        self.confirmed(engine, self.analyse_on(engine, cube))
    }

    fn analyse_on(&self, engine: &GpuEngine, cube: &wgpu::Buffer) -> Result<DeviceCoefficients> {
        let samples = engine.zeros(self.layout().samples())?;
        engine.copy_cube(cube, &samples, true)?;
        let spectrum = engine.spectrum(&samples)?;
        let mut batches = Vec::new();
        drop(samples);
        engine.each_batch(&self.runtime.monitor, |batch| {
            let mut values = engine.zeros(2 * batch.coefficients.len())?;
            values.chunks[0].detach_from_pool();
            engine.analyse(&spectrum, batch, &mut values)?;
            batches.push((batch.clone(), values));
            Ok(())
        })?;
        Ok(DeviceCoefficients { boxes: self.boxes.clone(), batches })
    }

    /// Runs [`Plan::adjoint`] into a buffer with `COPY_DST` usage on the plan's device.
    pub fn adjoint_on_device(&self, coefficients: &DeviceCoefficients, cube: &wgpu::Buffer) -> Result<()> {
        let engine = self.engine_for(cube, wgpu::BufferUsages::COPY_DST)?;
        if !Arc::ptr_eq(&coefficients.boxes, &self.boxes) {
            return Err(Error::ForeignCoefficients);
        }
        self.confirmed(engine, self.synthesise_on(engine, coefficients, cube))
    }

    fn synthesise_on(
        &self,
        engine: &GpuEngine,
        coefficients: &DeviceCoefficients,
        cube: &wgpu::Buffer,
    ) -> Result<()> {
        let mut sum = engine.empty_sum()?;
        let monitor = &self.runtime.monitor;
        engine.each_batch(monitor, |batch| {
            let (_, values) = &coefficients.batches[batch.index];
            engine.synthesise(values, batch, &mut sum)
        })?;
        engine.copy_cube(cube, &engine.cube(sum)?, false)
    }

    /// Returns `result` once the device is known to have done all its work. Other calls learn that from a download.
    fn confirmed<T>(&self, engine: &GpuEngine, result: Result<T>) -> Result<T> {
        let result = result.and_then(|value| engine.session.confirm().map(|()| value));
        engine.release();
        result.and_then(|value| self.runtime.monitor.report(1.0).map(|()| value))
    }

    /// Returns the plan's GPU engine, after checking the size and the `usage` of the buffer `cube`.
    fn engine_for(&self, cube: &wgpu::Buffer, usage: wgpu::BufferUsages) -> Result<&GpuEngine> {
        let BackendEngine::Gpu(engine) = self.engine.current() else {
            return Err(Error::InvalidArgument(
                "this plan runs on the CPU; build it with the buffer's device".into(),
            ));
        };
        if cube.size() < 4 * self.layout().samples() as u64 {
            return Err(Error::WrongShape {
                expected: self.shape().to_vec(),
                found: vec![cube.size() as usize / 4],
            });
        }
        require(cube.usage().contains(usage), &format!("the cube's buffer needs the usage {usage:?}"))?;
        Ok(engine)
    }
}
