//! Makes the engine that a runtime asks for, and falls back to another when a GPU fails.

use super::Engine;
use super::cpu::CpuEngine;
use super::gpu::session::Session;
use super::gpu::{DEFAULT_BUDGET, GpuEngine};
use super::layout::Layout;
use crate::runtime::Monitor;
use crate::runtime::platform::Instant;
use crate::tiling::{MAX_COEFFICIENTS, Settings, Tiling};
use crate::usfft::Kernel;
use crate::{Adapter, Backend, Error, Result, Runtime};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

/// The cube on which an integrated GPU is timed against the CPU. It fills the GPU, and takes only a moment.
const BENCHMARK_SHAPE: [usize; 3] = [64; 3];

/// An engine of either kind.
pub(crate) enum BackendEngine {
    Cpu(CpuEngine),
    Gpu(GpuEngine),
}

/// An engine, and those that have taken over from it.
pub(crate) struct AnyEngine {
    first: BackendEngine,
    /// The same GPU with smaller blocks, after the first engine has run out of memory.
    low_memory: OnceLock<BackendEngine>,
    /// The CPU, after the GPU has been given up.
    fallback: OnceLock<BackendEngine>,
    /// The GPU's engine for the last batch of cubes.
    pub(super) stacked: Mutex<Option<Arc<BackendEngine>>>,
    runtime: Runtime,
}

impl BackendEngine {
    /// Makes the engine of `runtime`, or the next best that it allows. `layout` is called for each that is tried.
    fn new(runtime: &Runtime, layout: &mut dyn FnMut() -> Layout, mut low_memory: bool) -> Result<Self> {
        while let Some(session) = runtime.session()? {
            match GpuEngine::new(layout(), session, low_memory) {
                Ok(engine) => {
                    engine.release();
                    return Ok(Self::Gpu(engine));
                }
                Err(Error::OutOfMemory) if runtime.is_auto() && !low_memory => low_memory = true,
                Err(error) => runtime.give_up_gpu(error)?,
            }
        }
        Ok(Self::Cpu(CpuEngine::new(layout(), runtime.meter.clone(), runtime.memory)?))
    }
}

impl AnyEngine {
    /// Returns the engine that took over last.
    pub fn current(&self) -> &BackendEngine {
        self.fallback.get().or(self.low_memory.get()).unwrap_or(&self.first)
    }

    pub fn layout(&self) -> &Layout {
        match &self.first {
            BackendEngine::Cpu(engine) => engine.layout(),
            BackendEngine::Gpu(engine) => engine.layout(),
        }
    }

    /// Frees whatever is kept from one call to the next.
    pub fn release(&self) {
        crate::parallel::lock(&self.stacked).take();
        super::on_engine!(self.current(), engine => engine.release());
    }

    /// Runs `job`, and again on another engine if a GPU fails under [`Backend::Auto`].
    pub fn run<T>(&self, mut job: impl FnMut(&BackendEngine) -> Result<T>) -> Result<T> {
        loop {
            let current = self.current();
            let result = job(current);
            let BackendEngine::Gpu(engine) = current else { return result };
            engine.release();
            let next = match result {
                Err(Error::OutOfMemory) if self.runtime.is_auto() && std::ptr::eq(current, &self.first) => {
                    &self.low_memory
                }
                Err(error @ (Error::OutOfMemory | Error::Device(_))) => {
                    self.runtime.give_up_gpu(error).map(|()| &self.fallback)?
                }
                result => return result,
            };
            let successor = BackendEngine::new(&self.runtime, &mut || self.layout().subset(|_| true), true)?;
            next.get_or_init(|| successor);
        }
    }
}

/// Returns the time of a second forward transform on `runtime`. The first pays for compiling and for fresh memory.
fn forward_time(runtime: &Runtime) -> Result<Duration> {
    let engine =
        runtime.engine(Layout::new(Tiling::new(BENCHMARK_SHAPE, &Settings::default()), Kernel::COARSE))?;
    let cube = vec![1.0; engine.layout().samples()];
    let mut coefficients = vec![Default::default(); engine.layout().len()];
    let mut forward = || {
        let start = Instant::now();
        super::with_engine!(engine, engine => engine.forward(&cube, &mut coefficients, &Monitor::default()))?;
        Ok(start.elapsed())
    };
    forward().and_then(|_| forward())
}

/// Returns whether `runtime` finishes the benchmark within `limit`. One that fails does not.
pub(crate) fn finishes_within(runtime: &Runtime, limit: Duration) -> bool {
    forward_time(runtime).is_ok_and(|time| time <= limit)
}

fn is_faster_than_cpu(adapter: &Adapter) -> bool {
    let on_cpu = forward_time(&Runtime::new().backend(Backend::Cpu));
    on_cpu.is_ok_and(|limit| finishes_within(&Runtime::new().adapter(adapter), limit))
}

impl Runtime {
    /// Returns the adapter that jobs will run on. Under [`Backend::Auto`] it is the CPU once a GPU has failed.
    pub fn chosen_adapter(&self) -> Result<Adapter> {
        // Auto has the same first choice throughout a process.
        static IS_FAST: OnceLock<bool> = OnceLock::new();
        let adapter = self.first_choice()?;
        // The race uses the pool, whose threads must not be left waiting for its outcome. Several may run it at first.
        let is_fast = || {
            let outcome = IS_FAST.get().copied().unwrap_or_else(|| is_faster_than_cpu(&adapter));
            *IS_FAST.get_or_init(|| outcome)
        };
        Ok(if self.is_auto() && adapter.is_integrated() && !is_fast() { Adapter::cpu() } else { adapter })
    }

    /// Opens a session on the chosen GPU, or returns `None` for the CPU.
    pub(crate) fn session(&self) -> Result<Option<Arc<Session>>> {
        if self.chosen_adapter()?.backend == Backend::Cpu {
            return Ok(None);
        }

        let open = |gpu| Session::new(gpu, self.meter.clone(), self.memory).map(Arc::new);
        self.gpu()
            .and_then(|gpu| gpu.map(open).transpose())
            .or_else(|error| self.give_up_gpu(error).map(|()| None))
    }

    /// Returns the bytes by which a job on files sizes its segments on the chosen back end.
    pub(crate) fn engine_budget(&self) -> Result<u64> {
        let on_gpu = self.memory.is_none() && self.chosen_adapter()?.backend != Backend::Cpu;
        Ok(if on_gpu { self.budget().min(DEFAULT_BUDGET) } else { self.budget() })
    }

    /// Lays `tiling` out, unless it is plain without allocating that it cannot fit.
    pub(crate) fn layout(&self, tiling: Tiling, kernel: Kernel) -> Result<Layout> {
        let partition = &tiling.partition;
        let cells = |c: usize| {
            partition.shape[c] as f64 * if partition.flat[c] { 1.0 } else { f64::from(kernel.oversampling) }
        };
        // The oversampled half spectrum takes about four bytes for each cell of the whole grid.
        let needed = (4.0 * cells(0) * cells(1) * cells(2)) as u64;
        match self.memory {
            // Laying out a small cube costs little, and gives the exact need.
            Some(budget) if needed > budget.max(1 << 30) => Err(Error::OverBudget { needed, budget }),
            _ if tiling.len() > MAX_COEFFICIENTS => Err(Error::TooLarge(format!(
                "this tiling has {} coefficients and the limit is {MAX_COEFFICIENTS}; use fewer scales or a smaller cube",
                tiling.len()
            ))),
            _ => Ok(Layout::new(tiling, kernel)),
        }
    }

    /// Makes the engine for `layout`. The layout is computed again if the first back end fails.
    pub(crate) fn engine(&self, layout: Layout) -> Result<AnyEngine> {
        let tiling = layout.tiling.clone();
        let kernel = layout.kernel;
        let mut given = Some(layout);
        let first = BackendEngine::new(
            self,
            &mut || given.take().unwrap_or_else(|| Layout::new(tiling.clone(), kernel)),
            false,
        )?;
        Ok(AnyEngine {
            first,
            low_memory: OnceLock::new(),
            fallback: OnceLock::new(),
            stacked: Mutex::default(),
            runtime: self.clone(),
        })
    }
}
