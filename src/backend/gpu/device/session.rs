//! One job's use of a device: its memory, and its submissions.

use super::parameters::ParameterCache;
use super::pool::{Binding, Buffer, Pool};
use super::timer::Timer;
use crate::Result;
use crate::array::pieces;
use crate::backend::gpu::Shader;
use crate::parallel::InParallel;
use crate::runtime::meter::{Meter, Stage};
use crate::runtime::platform::Instant;
use crate::runtime::{Gpu, Pipeline, lock};
use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use wgpu::BufferUsages as Usage;

/// This many submissions may be queued at once. That keeps the device busy, and keeps progress reports
/// and cancellation prompt.
const MAX_IN_FLIGHT: usize = 7;
/// One submission has at most this many operations. A GPU that reaches 40 GFLOP/s does them in a fifth
/// of the two seconds that Windows allows.
pub(crate) const MAX_OPERATIONS: u64 = 1 << 34;
const STORAGE: Usage = Usage::STORAGE.union(Usage::COPY_SRC).union(Usage::COPY_DST);

pub(crate) struct Session {
    pub gpu: Arc<Gpu>,
    pub meter: Arc<Meter>,
    /// The job may hold this many bytes on the device.
    pub budget: Option<u64>,
    pub pool: Pool,
    /// These reused buffers are zeroed at the start of the next submission.
    to_clear: Mutex<Vec<wgpu::Buffer>>,
    queue: Mutex<Queue>,
}

/// The state of a session that only one thread at a time may touch.
struct Queue {
    parameters: ParameterCache,
    in_flight: VecDeque<Option<wgpu::SubmissionIndex>>,
    /// The host and the device each count the submissions so far. Metal reports a command buffer
    /// that it has aborted as done, and only the difference shows it.
    submitted: u32,
    completed: Buffer,
}

pub(crate) struct Submission {
    pub index: Option<wgpu::SubmissionIndex>,
    /// A session numbers its submissions from 1.
    pub number: u32,
}

impl Session {
    pub fn new(gpu: Arc<Gpu>, meter: Arc<Meter>, budget: Option<u64>) -> Result<Self> {
        gpu.check_limits()?;
        let mut pool = Pool::new(gpu.clone(), meter.clone());
        let queue = Queue {
            parameters: ParameterCache::new(&pool)?,
            in_flight: VecDeque::new(),
            submitted: 0,
            completed: pool.buffer(4, STORAGE)?.0,
        };
        // The budget applies only from here on, so that a job which exceeds it can report its whole need.
        pool.budget = budget;
        Ok(Self { gpu, meter, budget, pool, to_clear: Mutex::default(), queue: Mutex::new(queue) })
    }

    /// Returns a storage buffer of zeros.
    pub fn zeroed_buffer(&self, bytes: usize) -> Result<Buffer> {
        let (buffer, is_new) = self.pool.buffer(bytes, STORAGE)?;
        if !is_new {
            lock(&self.to_clear).push(buffer.raw.clone());
        }
        Ok(buffer)
    }

    /// Returns a storage buffer that may hold anything.
    pub fn scratch(&self, bytes: usize) -> Result<Buffer> {
        Ok(self.pool.buffer(bytes, STORAGE)?.0)
    }

    /// Frees the idle buffers, textures and bind groups that the pool keeps for reuse.
    pub fn release(&self) {
        self.pool.free_idle();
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
        distinct.into_iter().in_parallel().one_at_a_time().try_map(compile).map(drop)
    }

    /// Records one stage's commands and submits them. If that takes several submissions, it returns the last.
    pub fn submit(
        &self,
        stage: Stage,
        record: impl FnOnce(&mut Commands<'_>) -> Result<()>,
    ) -> Result<Submission> {
        let mut record = Some(record);
        self.submit_erased(stage, &mut |commands| record.take().map_or(Ok(()), |record| record(commands)))
    }

    /// Does the work of [`Session::submit`], which is thus compiled once and not for each caller.
    fn submit_erased(
        &self,
        stage: Stage,
        record: &mut dyn FnMut(&mut Commands<'_>) -> Result<()>,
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
                count_target: None,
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
    count_target: Option<wgpu::Buffer>,
    /// These two count from the last submission.
    dispatches: u64,
    operations: u64,
}

impl Commands<'_> {
    /// Ends the compute pass, if there is one, and returns the encoder.
    pub fn encoder(&mut self) -> &mut wgpu::CommandEncoder {
        self.pass = None;
        &mut self.encoder
    }

    pub fn clear(&mut self, buffer: &Buffer, bytes: usize) {
        self.encoder().clear_buffer(&buffer.raw, 0, Some(bytes as u64));
    }

    /// Records a copy. Each buffer comes with the offset in bytes at which the copy starts in it.
    pub fn copy(&mut self, from: (&wgpu::Buffer, usize), to: (&wgpu::Buffer, usize), bytes: usize) {
        self.encoder().copy_buffer_to_buffer(from.0, from.1 as u64, to.0, to.1 as u64, bytes as u64);
    }

    /// Makes the submission end by writing the device's count of submissions to the start of `buffer`.
    pub fn report_count(&mut self, buffer: &Buffer) {
        self.count_target = Some(buffer.raw.clone());
    }

    /// Counts the `operations` of the next dispatch, and first submits what is recorded if they are too many.
    pub fn count_operations(&mut self, operations: u64) -> Result<()> {
        if self.operations > 0 && self.operations + operations > MAX_OPERATIONS {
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
        let parts = operations.div_ceil(MAX_OPERATIONS).max(1);
        for part in pieces(tasks.len(), tasks.len().div_ceil(parts as usize).max(1)) {
            self.count_operations(operations / parts)?;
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
        let offset = match self.queue.parameters.find(params) {
            Some(offset) => offset,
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
        self.run(group, offset, groups);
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
        if let Some(target) = self.count_target.take() {
            self.encoder.copy_buffer_to_buffer(&self.queue.completed.raw, 0, &target, 0, 4);
        }
        // New parameters and cleared buffers must be in place before the recorded commands run.
        let mut before = gpu.device.create_command_encoder(&Default::default());
        let next = gpu.device.create_command_encoder(&Default::default());
        let staging = self.queue.parameters.upload(gpu, &mut before)?;
        for buffer in lock(&self.session.to_clear).drain(..) {
            before.clear_buffer(&buffer, 0, None);
        }
        #[cfg(test)]
        gpu.faults.submit(&gpu.device);
        let start = Instant::now();
        let index = gpu.submit([before.finish(), std::mem::replace(&mut self.encoder, next).finish()])?;
        if let Some(staging) = staging {
            staging.last_use = index.clone();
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
        if self.queue.in_flight.len() > MAX_IN_FLIGHT {
            let oldest = self.queue.in_flight.pop_front().flatten();
            // With no index to wait for, the wait is for all of them.
            self.queue.in_flight.retain(|_| oldest.is_some());
            gpu.wait(oldest)?;
        }
        Ok(Submission { index, number: self.queue.submitted })
    }
}

/// Arranges `count` workgroups in the rows that `shaders/shared/index.wgsl` expects.
pub(crate) fn rows_of(count: usize) -> [usize; 3] {
    if count <= u16::MAX.into() { [count, 1, 1] } else { [1024, count.div_ceil(1024), 1] }
}

/// Returns the workgroups for `count` invocations of a shader that has 64 in each and uses `flat_index`.
pub(crate) fn flat(count: usize) -> [usize; 3] {
    rows_of(count.div_ceil(64))
}
