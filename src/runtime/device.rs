//! Finding adapters, and a device with its compiled shaders.

use super::pipeline::Pipeline;
use super::platform::{self, INDEXES_SUBMISSIONS, block_on};
use crate::error::require;
use crate::runtime::lock;
use crate::{Error, Result};
use std::cell::Cell;
use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Once, OnceLock};

const LOST: &str = "the device was lost";

/// Returns the adapters of one graphics API that can run the shaders, best first. Loading a driver is slow, so each
/// API is asked once, and only when it is wanted.
pub(crate) fn adapters(api: wgpu::Backend) -> &'static [wgpu::Adapter] {
    static FOUND: [OnceLock<Vec<wgpu::Adapter>>; 8] = [const { OnceLock::new() }; 8];
    FOUND[api as usize].get_or_init(|| {
        let backends = wgpu::Backends::from(api);
        if !wgpu::Instance::enabled_backend_features().contains(backends) {
            return Vec::new();
        }
        // Debug builds get no debug flags either: the validation layers print, and the library must not.
        let flags = wgpu::InstanceFlags::empty().with_env();
        let descriptor = wgpu::InstanceDescriptor::new_without_display_handle_from_env();
        // At 95% of their budget, before paging starts, Vulkan and DX12 refuse memory. A job can recover.
        let memory_budget_thresholds =
            wgpu::MemoryBudgetThresholds { for_resource_creation: Some(95), for_device_loss: None };
        let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
            backends,
            flags,
            memory_budget_thresholds,
            ..descriptor
        });
        let mut found = platform::adapters_of(&instance, backends);
        found.retain(|adapter| {
            let has_compute =
                adapter.get_downlevel_capabilities().flags.contains(wgpu::DownlevelFlags::COMPUTE_SHADERS);
            has_compute && limits_suffice(&adapter.limits())
        });
        found.sort_by_key(|adapter| rank(&adapter.get_info()));
        found
    })
}

/// Returns whether the shaders can run within `limits`.
fn limits_suffice(limits: &wgpu::Limits) -> bool {
    limits.max_storage_buffers_per_shader_stage >= 5
        && limits.max_compute_invocations_per_workgroup >= 256
        && limits.max_compute_workgroup_size_x >= 256
        && limits.max_compute_workgroup_storage_size >= 16 << 10
        && limits.max_texture_dimension_3d >= 16
}

/// Ranks an adapter by its kind. Lower is better.
pub(crate) fn rank(info: &wgpu::AdapterInfo) -> u8 {
    match info.device_type {
        wgpu::DeviceType::DiscreteGpu => 0,
        wgpu::DeviceType::IntegratedGpu => 1,
        wgpu::DeviceType::VirtualGpu | wgpu::DeviceType::Other => 2,
        wgpu::DeviceType::Cpu => 3,
    }
}

/// An open device, with the shaders that have been compiled for it.
#[derive(Debug)]
pub(crate) struct Gpu {
    pub device: wgpu::Device,
    pub queue: wgpu::Queue,
    pub limits: wgpu::Limits,
    lost: Arc<AtomicBool>,
    pipelines: Mutex<HashMap<String, Pipeline>>,
    #[cfg(test)]
    pub faults: super::faults::Faults,
}

impl Gpu {
    /// Wraps an app's device. Its callbacks are left as they are.
    pub fn new(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self {
            limits: device.limits(),
            device,
            queue,
            lost: Arc::default(),
            pipelines: Mutex::default(),
            #[cfg(test)]
            faults: Default::default(),
        }
    }

    /// Opens the device on `adapter`, or returns the open one. Plans share it, and with it their compiled shaders.
    pub fn open(adapter: &'static wgpu::Adapter) -> Result<Arc<Self>> {
        static OPEN: Mutex<Vec<(&wgpu::Adapter, Arc<Gpu>)>> = Mutex::new(Vec::new());
        let mut open = lock(&OPEN);
        open.retain(|(_, gpu)| !gpu.lost.load(Relaxed));
        if let Some((_, gpu)) = open.iter().find(|(known, _)| std::ptr::eq(*known, adapter)) {
            return Ok(gpu.clone());
        }
        let descriptor = wgpu::DeviceDescriptor {
            label: Some("wavepackets"),
            required_features: adapter.features() & wgpu::Features::TIMESTAMP_QUERY,
            required_limits: adapter.limits(),
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let (device, queue) = block_on(adapter.request_device(&descriptor)).map_err(device_error)?;
        let gpu = Arc::new(Self::new(device, queue));
        let lost = gpu.lost.clone();
        gpu.device.set_device_lost_callback(move |_, _| lost.store(true, Relaxed));
        open.push((adapter, gpu.clone()));
        Ok(gpu)
    }

    pub fn check_limits(&self) -> Result<()> {
        require(
            limits_suffice(&self.limits),
            "the device's limits are too low; request wgpu::Limits::default() or more",
        )
    }

    /// Returns whether a shader can write a texture of complex numbers. WebGPU promises that, and GL does not.
    pub fn can_write_textures(&self) -> bool {
        self.device.adapter_info().backend != wgpu::Backend::Gl
            && self.limits.max_storage_textures_per_shader_stage > 0
    }

    /// Returns the most bytes that a shader can see of one buffer.
    pub fn max_binding(&self) -> usize {
        // Shaders index with 32 bits.
        self.limits.max_storage_buffer_binding_size.min(self.limits.max_buffer_size).min(1 << 30) as usize
    }

    /// Runs `work`, and turns what wgpu would panic about into an error.
    pub fn guarded<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        use wgpu::ErrorFilter::{Internal, OutOfMemory, Validation};
        let [internal, validation, memory] =
            [Internal, Validation, OutOfMemory].map(|f| self.device.push_error_scope(f));
        let result = work();
        // All are popped before any is awaited, which a browser answers in one round trip.
        let errors = [memory, validation, internal].map(|scope| scope.pop()).map(block_on);
        match errors.into_iter().flatten().next() {
            Some(wgpu::Error::OutOfMemory { .. }) => Err(Error::OutOfMemory),
            Some(error) => Err(device_error(error)),
            None if self.lost.load(Relaxed) => Err(device_error(LOST)),
            None => result,
        }
    }

    /// Returns the pipeline with this `label`. It is compiled from `source` when it is first asked for.
    pub fn pipeline(&self, label: String, source: impl FnOnce() -> String) -> Result<Pipeline> {
        if let Some(pipeline) = lock(&self.pipelines).get(&label) {
            return Ok(pipeline.clone());
        }
        let pipeline = self.guarded(|| Ok(Pipeline::new(&self.device, &label, source())))?;
        lock(&self.pipelines).insert(label, pipeline.clone());
        Ok(pipeline)
    }

    /// Returns the labels of the pipelines that have been compiled.
    #[cfg(test)]
    pub fn compiled(&self) -> Vec<String> {
        lock(&self.pipelines).keys().cloned().collect()
    }

    /// Submits commands, and returns their index if the queue gives one.
    pub fn submit(&self, commands: [wgpu::CommandBuffer; 2]) -> Result<Option<wgpu::SubmissionIndex>> {
        match self.queue.submit(commands) {
            None if INDEXES_SUBMISSIONS => Err(device_error("the queue refused a submission")),
            index => Ok(index),
        }
    }

    /// Waits for one submission, or for all.
    pub fn wait(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        #[cfg(test)]
        self.faults.drains.fetch_add(submission_index.is_none().into(), Relaxed);
        self.poll(platform::start_waiting(&self.queue, submission_index))
    }

    /// Polls the device. A driver's reset makes wgpu panic here, and that becomes an error.
    pub fn poll(&self, poll_type: wgpu::PollType) -> Result<()> {
        let polled = without_panic(|| {
            #[cfg(test)]
            self.faults.poll();
            self.device.poll(poll_type)
        });
        self.lost.fetch_or(polled.is_none(), Relaxed);
        polled.ok_or_else(|| device_error(LOST))?.map(drop).map_err(device_error)
    }
}

/// Wraps a message from wgpu, on one line.
pub(crate) fn device_error(error: impl std::fmt::Display) -> Error {
    Error::Device(error.to_string().split_whitespace().collect::<Vec<_>>().join(" "))
}

/// Returns the result of `call`, or `None` if it panics. That panic prints nothing. Others reach the app's hook.
fn without_panic<T>(call: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static EXPECTED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    // A hook cannot be changed during a panic, and one that ends the process should say why.
    if cfg!(panic = "unwind") && !std::thread::panicking() {
        HOOK.call_once(|| {
            let app_hook = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                if !EXPECTED.get() {
                    app_hook(info);
                }
            }));
        });
    }
    let was_expected = EXPECTED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    EXPECTED.set(was_expected);
    result.ok()
}
