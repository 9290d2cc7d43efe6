//! One job's use of a device: its memory, and its submissions.

use super::parameters::Parameters;
use super::pool::{Binding, Buffer, Pool};
use super::timer::Timer;
use crate::Result;
use crate::array::pieces;
use crate::backend::gpu::Shader;
use crate::runtime::meter::{Meter, Stage};
use crate::runtime::{Gpu, Pipeline, device_error, lock};
use rayon::prelude::*;
use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Instant;
use wgpu::BufferUsages as Usage;

/// Submissions that may be queued at once: enough to keep the device busy, and few enough for
/// progress and cancellation to mean something.
const IN_FLIGHT: usize = 7;
/// Operations in one submission. A GPU that reaches 40 GFLOP/s does them in a fifth of the two seconds that Windows allows.
pub(crate) const MOST_OPERATIONS: u64 = 1 << 34;
const STORAGE: Usage = Usage::STORAGE.union(Usage::COPY_SRC).union(Usage::COPY_DST);

pub(crate) struct Session {
    pub gpu: Arc<Gpu>,
    pub meter: Arc<Meter>,
    pub budget: Option<u64>,
    pub pool: Pool,
    /// Used buffers that are to be zeros from the next submission on.
    stale: Mutex<Vec<wgpu::Buffer>>,
    queue: Mutex<Queue>,
}

/// What only one thread at a time may touch.
struct Queue {
    parameters: Parameters,
    in_flight: VecDeque<wgpu::SubmissionIndex>,
    /// The submissions so far, as the host and as the device count them. Metal reports a command buffer
    /// that it has aborted as done, and only the difference shows it.
    submitted: u32,
    completed: Buffer,
}

pub(crate) struct Submission {
    pub index: wgpu::SubmissionIndex,
    /// Its place among the session's, from 1.
    pub number: u32,
}

impl Session {
    pub fn new(gpu: Arc<Gpu>, meter: Arc<Meter>, budget: Option<u64>) -> Result<Self> {
        gpu.check_limits()?;
        let mut pool = Pool::new(gpu.clone(), meter.clone());
        let queue = Queue {
            parameters: Parameters::new(&pool)?,
            in_flight: VecDeque::new(),
            submitted: 0,
            completed: pool.buffer(4, STORAGE)?.0,
        };
        // Those few buffers are never refused, so that the job gets to state its whole need.
        pool.budget = budget;
        Ok(Self { gpu, meter, budget, pool, stale: Mutex::default(), queue: Mutex::new(queue) })
    }

    /// A storage buffer of zeros.
    pub fn buffer(&self, bytes: usize) -> Result<Buffer> {
        let (buffer, is_new) = self.pool.buffer(bytes, STORAGE)?;
        if !is_new {
            lock(&self.stale).push(buffer.raw.clone());
        }
        Ok(buffer)
    }

    /// A storage buffer that may hold anything.
    pub fn scratch(&self, bytes: usize) -> Result<Buffer> {
        Ok(self.pool.buffer(bytes, STORAGE)?.0)
    }

    /// Frees what is kept for the next round.
    pub fn release(&self) {
        self.pool.empty();
        // An error here is that of a lost device, and the next call meets it too.
        self.gpu.poll(wgpu::PollType::Poll).ok();
    }

    fn pipeline(&self, shader: Shader) -> Result<Pipeline> {
        self.gpu.pipeline(format!("{shader:?}"), || shader.source())
    }

    /// Compiles `shaders` on all threads, ahead of their use.
    pub fn compile(&self, shaders: impl IntoIterator<Item = Shader>) -> Result<()> {
        let distinct: HashSet<Shader> = shaders.into_iter().chain([Shader::Count]).collect();
        let compile = |shader| self.pipeline(shader).map(drop);
        // GL has one context, and wgpu panics in a thread that waits six seconds for it.
        if self.gpu.device.adapter_info().backend == wgpu::Backend::Gl {
            return distinct.into_iter().try_for_each(compile);
        }
        distinct.into_par_iter().try_for_each(compile)
    }

    /// Records one stage's commands and submits them. Returns the last of the submissions that takes.
    pub fn submit(
        &self,
        stage: Stage,
        record: impl FnOnce(&mut Commands<'_>) -> Result<()>,
    ) -> Result<Submission> {
        let mut queue = lock(&self.queue);
        let submission = self.gpu.guarded(|| {
            let mut commands = Commands {
                session: self,
                queue: &mut queue,
                name: stage.name,
                pass: None,
                encoder: self.gpu.device.create_command_encoder(&Default::default()),
                timer: None,
                stamp: None,
                dispatches: 0,
                operations: 0,
            };
            record(&mut commands)?;
            commands.flush()
        })?;
        self.meter.record(stage);
        Ok(submission)
    }
}

/// The commands of one stage: copies and then dispatches, or either alone.
pub(crate) struct Commands<'a> {
    session: &'a Session,
    queue: &'a mut Queue,
    name: &'static str,
    pass: Option<wgpu::ComputePass<'static>>,
    encoder: wgpu::CommandEncoder,
    timer: Option<Timer>,
    stamp: Option<wgpu::Buffer>,
    /// Since the last submission.
    dispatches: u64,
    operations: u64,
}

impl Commands<'_> {
    pub fn encoder(&mut self) -> &mut wgpu::CommandEncoder {
        self.pass = None;
        &mut self.encoder
    }

    pub fn clear(&mut self, buffer: &Buffer, bytes: usize) {
        self.encoder().clear_buffer(&buffer.raw, 0, Some(bytes as u64));
    }

    /// Each buffer comes with the byte at which the copy starts in it.
    pub fn copy(&mut self, from: (&wgpu::Buffer, usize), to: (&wgpu::Buffer, usize), bytes: usize) {
        self.encoder().copy_buffer_to_buffer(from.0, from.1 as u64, to.0, to.1 as u64, bytes as u64);
    }

    /// Has the submission end by writing the device's count of submissions to the start of `buffer`.
    pub fn stamp(&mut self, buffer: &Buffer) {
        self.stamp = Some(buffer.raw.clone());
    }

    /// Counts the `operations` of the next dispatch, and first submits what is recorded if they are too many.
    pub fn spend(&mut self, operations: u64) -> Result<()> {
        if self.operations > 0 && self.operations + operations > MOST_OPERATIONS {
            self.flush()?;
        }
        self.operations += operations;
        Ok(())
    }

    /// Gives `record` the workgroups `tasks`, which take `operations`, in parts that each fit a submission.
    pub fn in_parts(
        &mut self,
        tasks: Range<usize>,
        operations: u64,
        record: impl Fn(&mut Self, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let parts = operations.div_ceil(MOST_OPERATIONS).max(1);
        for part in pieces(tasks.len(), tasks.len().div_ceil(parts as usize).max(1)) {
            self.spend(operations / parts)?;
            record(self, tasks.start + part.start..tasks.start + part.end)?;
        }
        Ok(())
    }

    /// Runs `shader` with `params`, the bytes of its struct in `records.rs`, at binding 0 and `bindings` after it.
    pub fn dispatch(
        &mut self,
        shader: Shader,
        params: &[u8],
        bindings: &[Binding<'_>],
        groups: [usize; 3],
    ) -> Result<()> {
        let place = match self.queue.parameters.find(params) {
            Some(place) => place,
            None => {
                if self.queue.parameters.is_full() {
                    self.flush()?;
                }
                self.session.meter.transferred.fetch_add(params.len() as u64, Relaxed);
                self.queue.parameters.add(params)
            }
        };
        if self.pass.is_none() && self.session.meter.is_profiling() {
            self.timer = Timer::new(&self.session.gpu);
        }
        let group = self.bind_group(shader, bindings)?;
        self.run(group, place, groups);
        Ok(())
    }

    fn bind_group(&self, shader: Shader, bindings: &[Binding<'_>]) -> Result<(Pipeline, wgpu::BindGroup)> {
        let pipeline = self.session.pipeline(shader)?;
        let make = || {
            let others = bindings.iter().map(|binding| binding.resource.clone());
            let resources = [self.queue.parameters.binding()].into_iter().chain(others);
            let entries: Vec<_> = resources
                .zip(0..)
                .map(|(resource, binding)| wgpu::BindGroupEntry { binding, resource })
                .collect();
            let descriptor =
                wgpu::BindGroupDescriptor { label: None, layout: &pipeline.layout, entries: &entries };
            self.session.gpu.device.create_bind_group(&descriptor)
        };
        let group = self.session.pool.bind_group(shader, bindings, make);
        Ok((pipeline, group))
    }

    fn run(&mut self, (pipeline, group): (Pipeline, wgpu::BindGroup), parameters: u32, groups: [usize; 3]) {
        let pass = self.pass.get_or_insert_with(|| {
            let timestamp_writes = self.timer.as_ref().map(Timer::writes);
            let descriptor = wgpu::ComputePassDescriptor { label: Some(self.name), timestamp_writes };
            self.encoder.begin_compute_pass(&descriptor).forget_lifetime()
        });
        #[cfg(test)]
        let groups = self.session.gpu.faults.dispatch(groups);
        pass.set_pipeline(&pipeline.raw);
        pass.set_bind_group(0, &group, &[parameters]);
        pass.dispatch_workgroups(groups[0] as u32, groups[1] as u32, groups[2] as u32);
        self.dispatches += 1;
    }

    /// Submits what has been recorded.
    fn flush(&mut self) -> Result<Submission> {
        let gpu = &self.session.gpu;
        let count = self.bind_group(Shader::Count, &[self.queue.completed.bind()])?;
        self.run(count, 0, [1; 3]);
        self.pass = None;
        if let Some(stamp) = self.stamp.take() {
            self.encoder.copy_buffer_to_buffer(&self.queue.completed.raw, 0, &stamp, 0, 4);
        }
        let [mut before, next] = [(); 2].map(|()| gpu.device.create_command_encoder(&Default::default()));
        let staging = self.queue.parameters.send(gpu, &mut before)?;
        for buffer in lock(&self.session.stale).drain(..) {
            before.clear_buffer(&buffer, 0, None);
        }
        #[cfg(test)]
        gpu.faults.submit(&gpu.device);
        let start = Instant::now();
        let index = gpu.queue.submit([before.finish(), std::mem::replace(&mut self.encoder, next).finish()]);
        let index = index.ok_or_else(|| device_error("the queue refused a submission"))?;
        if let Some(staging) = staging {
            staging.used = Some(index.clone());
        }
        self.queue.submitted = self.queue.submitted.wrapping_add(1);
        self.operations = 0;

        let dispatches = std::mem::take(&mut self.dispatches);
        if self.session.meter.is_profiling() {
            gpu.wait(None)?;
            let wall = start.elapsed().as_secs_f64();
            let timed = self.timer.take().map(|timer| timer.seconds(gpu)).transpose()?;
            let seconds = timed.filter(|&seconds| seconds > 0.0).unwrap_or(wall);
            self.session.meter.record(Stage { seconds, dispatches, ..Stage::new(self.name, 0, 0) });
        }
        self.queue.in_flight.push_back(index.clone());
        if self.queue.in_flight.len() > IN_FLIGHT {
            gpu.wait(self.queue.in_flight.pop_front())?;
        }
        Ok(Submission { index, number: self.queue.submitted })
    }
}

/// `count` workgroups, in the rows that `shaders/shared/index.wgsl` expects.
pub(crate) fn rows_of(count: usize) -> [usize; 3] {
    if count <= u16::MAX.into() { [count, 1, 1] } else { [1024, count.div_ceil(1024), 1] }
}

/// Workgroups for `count` invocations of a kernel over a flat range.
pub(crate) fn flat(count: usize) -> [usize; 3] {
    rows_of(count.div_ceil(64))
}
