//! One job's use of a device: budgeted memory, submissions and transfers.

use super::Shader;
use super::device::{Gpu, device_error};
use crate::Result;
use crate::backend::meter::{Lease, Meter, Stage, TRANSFER, lock};
use bytemuck::Pod;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Instant;
use wgpu::BufferUsages as Usage;

/// Submissions that may be queued at once: enough to keep the device busy, and few enough for
/// progress and cancellation to mean something.
const IN_FLIGHT: usize = 6;

pub(crate) struct Session {
    pub gpu: Arc<Gpu>,
    pub meter: Arc<Meter>,
    pub budget: Option<u64>,
    uniforms: Mutex<Uniforms>,
    in_flight: Mutex<VecDeque<wgpu::SubmissionIndex>>,
}

/// A buffer that counts against the budget.
pub(crate) struct Buffer {
    pub raw: wgpu::Buffer,
    _lease: Lease,
}

impl Buffer {
    pub fn bind(&self) -> wgpu::BindingResource<'_> {
        self.raw.as_entire_binding()
    }
}

/// Shader parameters by content. A later round of an iteration finds its own already on the device.
#[derive(Default)]
struct Uniforms {
    slots: HashMap<Vec<u8>, (wgpu::Buffer, u64)>,
    page: Option<(wgpu::Buffer, u64)>,
}

/// A copy on its way to the host.
pub(crate) struct Download<'a> {
    staging: &'a Buffer,
    bytes: u64,
    submission: wgpu::SubmissionIndex,
    mapped: mpsc::Receiver<Result<(), wgpu::BufferAsyncError>>,
}

impl Session {
    pub fn new(gpu: Arc<Gpu>, meter: Arc<Meter>, budget: Option<u64>) -> Self {
        Self { gpu, meter, budget, uniforms: Mutex::default(), in_flight: Mutex::default() }
    }

    fn create(&self, bytes: usize, usage: Usage) -> Result<Buffer> {
        let size = bytes.next_multiple_of(16).max(16) as u64;
        let lease = self.meter.lease(size, self.budget)?;
        let descriptor = wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false };
        self.gpu.guarded(|| Ok(Buffer { raw: self.gpu.device.create_buffer(&descriptor), _lease: lease }))
    }

    /// A storage buffer of zeros.
    pub fn buffer(&self, bytes: usize) -> Result<Buffer> {
        self.create(bytes, Usage::STORAGE | Usage::COPY_SRC | Usage::COPY_DST)
    }

    pub fn staging(&self, bytes: usize) -> Result<Buffer> {
        self.create(bytes, Usage::MAP_READ | Usage::COPY_DST)
    }

    pub fn buffer_of<T: Pod>(&self, values: &[T]) -> Result<Buffer> {
        let buffer = self.buffer(size_of_val(values))?;
        self.write(&buffer, values)?;
        Ok(buffer)
    }

    /// Queues an upload, which takes place before the next submission.
    pub fn write<T: Pod>(&self, buffer: &Buffer, values: &[T]) -> Result<()> {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        self.meter.transferred.fetch_add(bytes.len() as u64, Relaxed);
        self.gpu.guarded(|| {
            let stage = || Stage::new(TRANSFER, bytes.len(), 0);
            self.meter.time(1.0, stage, || self.gpu.queue.write_buffer(&buffer.raw, 0, bytes));
            Ok(())
        })
    }

    /// Starts copying the first `bytes` of `source` to the host, behind the work queued so far.
    pub fn start_download<'a>(
        &self,
        source: &Buffer,
        staging: &'a Buffer,
        bytes: usize,
    ) -> Result<Download<'a>> {
        let submission = self.submit(Stage::new(TRANSFER, bytes, 0), |commands| {
            commands.encoder().copy_buffer_to_buffer(&source.raw, 0, &staging.raw, 0, bytes as u64);
            Ok(())
        })?;
        self.meter.transferred.fetch_add(bytes as u64, Relaxed);
        let (sender, mapped) = mpsc::channel();
        self.gpu.guarded(|| {
            staging
                .raw
                .map_async(wgpu::MapMode::Read, ..bytes as u64, move |result| drop(sender.send(result)));
            Ok(Download { staging, bytes: bytes as u64, submission, mapped })
        })
    }

    pub fn finish_download<T: Pod>(&self, download: Download<'_>, values: &mut [T]) -> Result<()> {
        let Download { staging, bytes, submission, mapped } = download;
        self.gpu.guarded(|| {
            self.gpu.wait(Some(submission))?;
            // Another thread's poll may be the one that runs the callback.
            let result = match mapped.try_recv() {
                Ok(result) => result,
                Err(_) => self.gpu.wait(None).and_then(|()| mapped.recv().map_err(device_error))?,
            };
            result.map_err(device_error)?;
            let view = staging.raw.get_mapped_range(..bytes).map_err(device_error)?;
            let copy = || bytemuck::cast_slice_mut(values).copy_from_slice(&view[..]);
            self.meter.time(1.0, || Stage::new(TRANSFER, 0, 0), copy);
            drop(view);
            staging.raw.unmap();
            Ok(())
        })
    }

    /// Fills `values` from the start of `source`.
    pub fn read<T: Pod>(&self, source: &Buffer, values: &mut [T]) -> Result<()> {
        let staging = self.staging(size_of_val(values))?;
        self.finish_download(self.start_download(source, &staging, size_of_val(values))?, values)
    }

    /// Records one stage's commands and submits them.
    pub fn submit(
        &self,
        stage: Stage,
        record: impl FnOnce(&mut Commands<'_>) -> Result<()>,
    ) -> Result<wgpu::SubmissionIndex> {
        self.gpu.guarded(|| {
            let (device, profiling) = (&self.gpu.device, self.meter.is_profiling());
            let timer =
                (profiling && device.features().contains(wgpu::Features::TIMESTAMP_QUERY)).then(|| {
                    device.create_query_set(&wgpu::QuerySetDescriptor {
                        label: None,
                        ty: wgpu::QueryType::Timestamp,
                        count: 2,
                    })
                });
            let encoder =
                device.create_command_encoder(&wgpu::CommandEncoderDescriptor { label: Some(stage.name) });
            let mut commands = Commands { session: self, pass: None, encoder, timer, dispatches: 0 };
            record(&mut commands)?;
            let Commands { pass, encoder, timer, dispatches, .. } = commands;
            drop(pass);
            let start = Instant::now();
            let submission = self.gpu.queue.submit([encoder.finish()]);
            let submission = submission.ok_or_else(|| device_error("the queue refused a submission"))?;
            if profiling {
                self.gpu.wait(None)?;
                let wall = start.elapsed().as_secs_f64();
                let timed = timer.filter(|_| dispatches > 0).map(|timer| self.seconds(&timer)).transpose()?;
                self.meter.record(Stage {
                    seconds: timed.filter(|&s| s > 0.0).unwrap_or(wall),
                    dispatches,
                    ..stage
                });
            }
            let mut in_flight = lock(&self.in_flight);
            in_flight.push_back(submission.clone());
            if in_flight.len() > IN_FLIGHT {
                self.gpu.wait(in_flight.pop_front())?;
            }
            Ok(submission)
        })
    }

    /// The time between a pass's two timestamps.
    fn seconds(&self, timer: &wgpu::QuerySet) -> Result<f64> {
        let resolved = self.create(16, Usage::QUERY_RESOLVE | Usage::COPY_SRC)?;
        let mut encoder = self.gpu.device.create_command_encoder(&Default::default());
        encoder.resolve_query_set(timer, 0..2, &resolved.raw, 0);
        self.gpu.queue.submit([encoder.finish()]);
        let mut ticks = [0u64; 2];
        self.read(&resolved, &mut ticks)?;
        Ok(ticks[1].saturating_sub(ticks[0]) as f64 * f64::from(self.gpu.queue.get_timestamp_period()) * 1e-9)
    }

    fn uniform(&self, bytes: &[u8]) -> (wgpu::Buffer, u64) {
        const PAGE: u64 = 1 << 16;
        const MOST_SLOTS: usize = 1 << 15;
        let mut uniforms = lock(&self.uniforms);
        if let Some(slot) = uniforms.slots.get(bytes) {
            return slot.clone();
        }
        if uniforms.slots.len() >= MOST_SLOTS {
            uniforms.slots.clear();
        }
        let stride = u64::from(self.gpu.limits.min_uniform_buffer_offset_alignment).max(UNIFORM_BYTES);
        let (page, offset) =
            uniforms.page.take().filter(|(_, offset)| offset + stride <= PAGE).unwrap_or_else(|| {
                let usage = Usage::UNIFORM | Usage::COPY_DST;
                let descriptor =
                    wgpu::BufferDescriptor { label: None, size: PAGE, usage, mapped_at_creation: false };
                (self.gpu.device.create_buffer(&descriptor), 0)
            });
        self.gpu.queue.write_buffer(&page, offset, bytes);
        self.meter.transferred.fetch_add(bytes.len() as u64, Relaxed);
        uniforms.page = Some((page.clone(), offset + stride));
        uniforms.slots.insert(bytes.to_vec(), (page.clone(), offset));
        (page, offset)
    }
}

/// No shader has more parameters than this.
const UNIFORM_BYTES: u64 = 128;

/// The commands of one submission: copies, then dispatches, then copies.
pub(crate) struct Commands<'a> {
    session: &'a Session,
    pass: Option<wgpu::ComputePass<'static>>,
    encoder: wgpu::CommandEncoder,
    timer: Option<wgpu::QuerySet>,
    dispatches: u64,
}

impl Commands<'_> {
    pub fn encoder(&mut self) -> &mut wgpu::CommandEncoder {
        self.pass = None;
        &mut self.encoder
    }

    pub fn clear(&mut self, buffer: &Buffer, bytes: usize) {
        self.encoder().clear_buffer(&buffer.raw, 0, Some(bytes as u64));
    }

    /// Runs `shader` with `params` at binding 0 and `resources` at the bindings after it.
    pub fn dispatch(
        &mut self,
        shader: Shader,
        params: &impl Pod,
        resources: &[wgpu::BindingResource<'_>],
        groups: [usize; 3],
    ) -> Result<()> {
        let gpu = &self.session.gpu;
        let pipeline = gpu.pipeline(shader)?;
        let (buffer, offset) = self.session.uniform(bytemuck::bytes_of(params));
        let size = wgpu::BufferSize::new(UNIFORM_BYTES);
        let uniform = wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer: &buffer, offset, size });
        let entry = |(resource, binding)| wgpu::BindGroupEntry { binding, resource };
        let entries: Vec<_> =
            [uniform].into_iter().chain(resources.iter().cloned()).zip(0..).map(entry).collect();
        let layout = pipeline.get_bind_group_layout(0);
        let group = gpu.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &layout,
            entries: &entries,
        });
        let pass = self.pass.get_or_insert_with(|| {
            let timestamp_writes = self.timer.as_ref().map(|query_set| wgpu::ComputePassTimestampWrites {
                query_set,
                beginning_of_pass_write_index: Some(0),
                end_of_pass_write_index: Some(1),
            });
            self.encoder
                .begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes })
                .forget_lifetime()
        });
        pass.set_pipeline(&pipeline);
        pass.set_bind_group(0, &group, &[]);
        pass.dispatch_workgroups(groups[0] as u32, groups[1] as u32, groups[2] as u32);
        self.dispatches += 1;
        Ok(())
    }
}

/// `count` workgroups, in the rows that `shaders/shared/index.wgsl` expects.
pub(crate) fn rows_of(count: usize) -> [usize; 3] {
    [count.min(1024), count.div_ceil(1024), 1]
}

/// Workgroups for `count` invocations of a kernel over a flat range.
pub(crate) fn flat(count: usize) -> [usize; 3] {
    rows_of(count.div_ceil(64))
}

/// Shader parameters that are all unsigned.
pub(crate) fn words<const N: usize>(values: [usize; N]) -> [u32; N] {
    values.map(|value| value as u32)
}
