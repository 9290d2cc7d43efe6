//! Where jobs run: the back end, the memory budget and the progress callback.

use super::adapter::{APIS, Adapter, Backend};
use super::cluster::Cluster;
use super::device::{Gpu, adapters, rank};
use super::meter::{Meter, Stage};
use super::monitor::Monitor;
use super::platform::free_memory;
use super::recording::Recording;
use crate::{Error, Result};
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, OnceLock};

/// What the caller asked to run on.
#[derive(Clone, Debug)]
enum DeviceChoice {
    Backend(Backend),
    Adapter(&'static wgpu::Adapter),
    Device(Arc<Gpu>),
    /// It acts as [`Backend::Auto`] on a machine with this device, or with one that cannot be opened.
    #[cfg(test)]
    Simulated(Option<Arc<Gpu>>),
}

/// Who runs a job's passes.
#[derive(Clone, Debug)]
pub(crate) enum Executor {
    Local,
    Cluster(Arc<Cluster>),
    Recorded(Arc<Recording>),
}

/// The resources that a job may use. Every job takes one, and the default suits most.
///
/// ```
/// use std::ops::ControlFlow;
/// use wavepackets::{Backend, Runtime};
///
/// let runtime = Runtime::new().backend(Backend::Cpu).memory(2 << 30).progress(|done| {
///     println!("{:.0}%", 100.0 * done);
///     ControlFlow::Continue(())
/// });
/// assert_eq!(runtime.chosen_adapter()?.backend, Backend::Cpu);
/// # Ok::<(), wavepackets::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Runtime {
    choice: DeviceChoice,
    pub(crate) memory: Option<u64>,
    pub(crate) monitor: Monitor,
    pub(crate) meter: Arc<Meter>,
    pub(crate) executor: Executor,
    /// Why the GPU was given up, if it was.
    failure: Arc<OnceLock<String>>,
}

impl Default for Runtime {
    fn default() -> Self {
        Self::new()
    }
}

impl Runtime {
    /// Makes a runtime with [`Backend::Auto`], no budget and no progress reports.
    pub fn new() -> Self {
        Self {
            choice: DeviceChoice::Backend(Backend::Auto),
            memory: None,
            monitor: Monitor::default(),
            meter: Arc::default(),
            executor: Executor::Local,
            failure: Arc::default(),
        }
    }

    /// Runs on `backend`. If it is absent, jobs fail with [`Error::BackendUnavailable`].
    pub fn backend(self, backend: Backend) -> Self {
        Self { choice: DeviceChoice::Backend(backend), ..self }
    }

    /// Runs on one of [`Adapter::all`].
    pub fn adapter(self, adapter: &Adapter) -> Self {
        Self {
            choice: adapter.handle.map_or(DeviceChoice::Backend(adapter.backend), DeviceChoice::Adapter),
            ..self
        }
    }

    /// Runs on an app's own device, within that device's limits.
    pub fn device(self, device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self { choice: DeviceChoice::Device(Arc::new(Gpu::new(device, queue))), ..self }
    }

    /// Holds the back end's working memory, on the GPU or the host, within `bytes`. Jobs on files
    /// hold all their memory within it, and by default within half of what the machine has free.
    pub fn memory(self, bytes: u64) -> Self {
        Self { memory: Some(bytes), ..self }
    }

    /// Calls `callback` with the fraction of each long call that is done, from 0 to 1. If it returns
    /// [`ControlFlow::Break`], the call soon fails with [`Error::Cancelled`].
    pub fn progress(self, callback: impl Fn(f64) -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Self { monitor: Monitor::new(callback), ..self }
    }

    /// Returns what went wrong in jobs on this runtime and its clones without stopping them. Under
    /// [`Backend::Auto`], a job whose GPU fails is finished on the CPU, and this says so.
    pub fn warnings(&self) -> Vec<String> {
        self.failure.get().into_iter().cloned().collect()
    }

    /// Returns the adapter that was asked for, or else the best by its kind.
    pub(crate) fn first_choice(&self) -> Result<Adapter> {
        Ok(match (&self.choice, self.find_adapter()?) {
            (DeviceChoice::Device(gpu), _) => Adapter::gpu(&gpu.device.adapter_info(), None),
            #[cfg(test)]
            (DeviceChoice::Simulated(_), _) if self.failure.get().is_none() => {
                Adapter { backend: Backend::Vulkan, ..Adapter::cpu() }
            }
            (_, Some(adapter)) => Adapter::gpu(&adapter.get_info(), Some(adapter)),
            (_, None) => Adapter::cpu(),
        })
    }

    #[cfg(test)]
    pub(crate) fn auto_on(gpu: Option<Arc<Gpu>>) -> Self {
        Self { choice: DeviceChoice::Simulated(gpu), ..Self::new() }
    }

    #[cfg(test)]
    pub(crate) fn on_gpu(gpu: Arc<Gpu>) -> Self {
        Self { choice: DeviceChoice::Device(gpu), ..Self::new() }
    }

    pub(crate) fn is_auto(&self) -> bool {
        match self.choice {
            #[cfg(test)]
            DeviceChoice::Simulated(_) => true,
            DeviceChoice::Backend(backend) => backend == Backend::Auto,
            _ => false,
        }
    }

    pub(crate) fn has_given_up_gpu(&self) -> bool {
        self.is_auto() && self.failure.get().is_some()
    }

    /// Falls back to the CPU from now on, if `error` is the GPU's and no back end was named. Otherwise returns it.
    pub(crate) fn give_up_gpu(&self, error: Error) -> Result<()> {
        let cause = match &error {
            _ if !self.is_auto() => return Err(error),
            Error::Device(cause) => cause,
            Error::OutOfMemory => "it ran out of memory",
            Error::TooLarge(_) => "its buffers are too small for this shape",
            _ => return Err(error),
        };
        self.failure.get_or_init(|| format!("the GPU failed ({cause}), so the work was finished on the CPU"));
        Ok(())
    }

    /// Returns the bytes that jobs on this runtime and its clones have sent to or fetched from a GPU.
    pub fn bytes_transferred(&self) -> u64 {
        self.meter.transferred.load(Relaxed)
    }

    /// Returns the most working memory that jobs on this runtime and its clones have held at once, in bytes.
    pub fn peak_memory(&self) -> u64 {
        self.meter.peak.load(Relaxed)
    }

    /// Runs `job`, and returns the cost of each stage that it ran on this runtime or its clones. A
    /// GPU waits after each stage, so the job is slower than it would be.
    pub fn profile<T>(&self, job: impl FnOnce() -> Result<T>) -> Result<(T, Vec<Stage>)> {
        self.meter.profile(job)
    }

    /// Returns the adapter to open, or `None` for the CPU and for an app's own device.
    fn find_adapter(&self) -> Result<Option<&'static wgpu::Adapter>> {
        match self.choice {
            DeviceChoice::Device(_) | DeviceChoice::Backend(Backend::Cpu) => Ok(None),
            #[cfg(test)]
            DeviceChoice::Simulated(_) => Ok(None),
            DeviceChoice::Adapter(adapter) => Ok(Some(adapter)),
            DeviceChoice::Backend(Backend::Auto) if self.failure.get().is_some() => Ok(None),
            DeviceChoice::Backend(Backend::Auto) => {
                let hardware =
                    |adapter: &&wgpu::Adapter| adapter.get_info().device_type != wgpu::DeviceType::Cpu;
                let best = |apis: &[(Backend, wgpu::Backend)]| {
                    apis.iter()
                        .flat_map(|&(_, api)| adapters(api))
                        .filter(hardware)
                        .min_by_key(|a| rank(&a.get_info()))
                };
                // OpenGL is asked only if no other API has a hardware adapter.
                Ok(best(&APIS[..APIS.len() - 1]).or_else(|| best(&APIS[APIS.len() - 1..])))
            }
            DeviceChoice::Backend(asked) => {
                let found = APIS
                    .iter()
                    .filter(|(backend, _)| *backend == asked)
                    .find_map(|&(_, api)| adapters(api).first());
                found.map(Some).ok_or_else(|| Error::BackendUnavailable {
                    asked: asked.to_string(),
                    available: Adapter::all().iter().map(|a| format!("{} ({})", a.backend, a.name)).collect(),
                })
            }
        }
    }

    /// Returns the bytes that a job on files may use.
    pub(crate) fn budget(&self) -> u64 {
        // It is read once, so that the jobs of one program cut a volume alike. If it is unknown, 1 GiB is used.
        static HALF_OF_FREE: LazyLock<u64> = LazyLock::new(|| {
            let free = free_memory().unwrap_or(0);
            if free == 0 { 1 << 30 } else { free / 2 }
        });
        self.memory.unwrap_or_else(|| *HALF_OF_FREE)
    }

    /// Fails unless `needed` bytes are within [`Runtime::budget`].
    pub(crate) fn check_budget(&self, needed: u64) -> Result<()> {
        let budget = self.budget();
        if needed > budget { Err(Error::OverBudget { needed, budget }) } else { Ok(()) }
    }

    /// Fails if a back end that was named is absent. It loads no driver for [`Backend::Auto`].
    pub(crate) fn check_backend(&self) -> Result<()> {
        if self.is_auto() { Ok(()) } else { self.find_adapter().map(drop) }
    }

    /// Returns this runtime without its callback, for the engine of a job that reports its own progress.
    pub(crate) fn without_progress(&self) -> Self {
        Self { monitor: Monitor::default(), ..self.clone() }
    }

    /// Returns this runtime for the passes that follow those of a recording.
    pub(crate) fn without_recording(&self) -> Self {
        let is_recorded = matches!(self.executor, Executor::Recorded(_));
        if is_recorded { Self { executor: Executor::Local, ..self.clone() } } else { self.clone() }
    }

    /// Returns this runtime with new counters.
    #[cfg(feature = "cli")]
    pub(crate) fn with_own_meter(self) -> Self {
        Self { meter: Arc::default(), ..self }
    }

    /// Opens the chosen GPU, or returns `None` for the CPU.
    pub(crate) fn gpu(&self) -> Result<Option<Arc<Gpu>>> {
        match &self.choice {
            DeviceChoice::Device(gpu) => Ok(Some(gpu.clone())),
            #[cfg(test)]
            DeviceChoice::Simulated(gpu) => {
                gpu.clone().map(Some).ok_or_else(|| Error::Device("it cannot be opened".into()))
            }
            _ => self.find_adapter()?.map(Gpu::open).transpose(),
        }
    }
}
