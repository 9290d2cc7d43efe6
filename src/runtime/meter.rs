//! Counts what a back end does: time and work for each stage, bus traffic and memory.

use super::lock;
use super::platform::Instant;
use crate::{Error, Result};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// The cost of one stage of a job.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stage {
    /// What the stage does.
    pub name: &'static str,
    /// Its time. On the CPU, stages that share a thread pool divide its time between them.
    pub seconds: f64,
    /// Bytes read and written, counting each array once for each pass over it.
    pub bytes: u64,
    /// Floating-point operations, by a count of the algorithm's arithmetic.
    pub operations: u64,
    /// Compute dispatches; none on the CPU.
    pub dispatches: u64,
}

impl Stage {
    pub(crate) fn new(name: &'static str, bytes: usize, operations: usize) -> Self {
        Self { name, bytes: bytes as u64, operations: operations as u64, ..Self::default() }
    }

    /// Counts an FFT of `points` complex values in all, in lines of `len`, as `5 · points · log₂ len` operations.
    pub(crate) fn fft(name: &'static str, points: usize, len: usize) -> Self {
        let operations = (5.0 * points as f64 * (len as f64).log2()) as u64;
        Self { name, bytes: 16 * points as u64, operations, ..Self::default() }
    }
}

pub(crate) const TIME_FFT: &str = "preprocessing and time FFT";
pub(crate) const PLANE_FFT: &str = "plane FFT";
pub(crate) const SMEARING: &str = "smearing and windowing";
pub(crate) const WINDOWING: &str = "windowing";
pub(crate) const BOX_FFT: &str = "box FFT";
pub(crate) const PATCH_FFT: &str = "local FFT";
pub(crate) const TRANSFER: &str = "transfer";
pub(crate) const OPERATOR: &str = "non-uniform DFT";
pub(crate) const SOLVER: &str = "solver";
pub(crate) const ARITHMETIC: &str = "arithmetic";

/// The counters that a runtime and its clones share.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    /// Whether stages are being recorded. On a GPU that costs a wait after each.
    profiling: AtomicBool,
    stages: Mutex<Vec<Stage>>,
    /// The bytes that have crossed the bus, those that are leased now, and the most that were leased at once.
    pub transferred: AtomicU64,
    pub held: AtomicU64,
    pub peak: AtomicU64,
}

/// Memory that counts against a budget until it is dropped.
pub(crate) struct Lease {
    meter: Arc<Meter>,
    bytes: u64,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.meter.held.fetch_sub(self.bytes, Relaxed);
    }
}

impl Meter {
    /// Counts `bytes` as held, or fails if that would exceed `budget`.
    pub fn lease(self: &Arc<Self>, bytes: u64, budget: Option<u64>) -> Result<Lease> {
        let lease = Lease { meter: self.clone(), bytes };
        let needed = self.held.fetch_add(bytes, Relaxed) + bytes;
        if let Some(budget) = budget.filter(|&budget| needed > budget) {
            return Err(Error::OverBudget { needed, budget });
        }
        self.peak.fetch_max(needed, Relaxed);
        Ok(lease)
    }

    pub fn is_profiling(&self) -> bool {
        self.profiling.load(Relaxed)
    }

    /// Runs `job` and returns its stages too.
    pub fn profile<T>(&self, job: impl FnOnce() -> Result<T>) -> Result<(T, Vec<Stage>)> {
        self.profiling.store(true, Relaxed);
        let result = job();
        self.profiling.store(false, Relaxed);
        let stages = std::mem::take(&mut *lock(&self.stages));
        Ok((result?, stages))
    }

    /// Adds `stage` to the totals under its name, if a job is being profiled.
    pub fn record(&self, stage: Stage) {
        if !self.is_profiling() {
            return;
        }
        let mut stages = lock(&self.stages);
        match stages.iter_mut().find(|known| known.name == stage.name) {
            Some(known) => {
                known.seconds += stage.seconds;
                known.bytes += stage.bytes;
                known.operations += stage.operations;
                known.dispatches += stage.dispatches;
            }
            None => stages.push(stage),
        }
    }

    /// Runs `work`, which occupies `thread_fraction` of the threads, and records that part of its time with
    /// `stage`.
    pub fn time<T>(
        &self,
        thread_fraction: f64,
        stage: impl FnOnce() -> Stage,
        work: impl FnOnce() -> T,
    ) -> T {
        let start = self.is_profiling().then(Instant::now);
        let result = work();
        if let Some(start) = start {
            let seconds = start.elapsed().as_secs_f64() * thread_fraction;
            self.record(Stage { seconds, ..stage() });
        }
        result
    }
}
