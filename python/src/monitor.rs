//! Runs a call without the GIL, while Python still handles Ctrl-C and receives the progress.

use crate::errors::exception;
use crate::process::Threads;
use crate::wording::in_keywords;
use pyo3::prelude::*;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use wavepackets::Warning;

/// The time between two checks for signals: too short for a person to notice, and too long to slow other threads.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The progress, the cancellation and the warnings of a call, which it shares with the thread that waits for it.
#[derive(Clone, Default)]
pub struct CallMonitor(Arc<SharedState>);

#[derive(Default)]
struct SharedState {
    /// The bits of the fraction that is done. Positive floats are ordered as their bits are.
    done: AtomicU64,
    is_cancelled: AtomicBool,
    warnings: Mutex<Vec<String>>,
}

/// Runs a `call` that is over too soon to be worth a thread. It cannot be interrupted, and has no warnings.
pub fn run_briefly<T: Send>(
    py: Python<'_>,
    call: impl FnOnce() -> wavepackets::Result<T> + Send,
) -> PyResult<T> {
    let threads = Threads::of_this_process(py)?;
    py.detach(|| threads.run(call)).map_err(exception)
}

impl CallMonitor {
    /// Returns a callback for [`wavepackets::Runtime::progress`].
    pub fn callback(&self) -> impl Fn(f64) -> ControlFlow<()> + Send + Sync + 'static {
        let state = self.0.clone();
        move |done| {
            state.done.fetch_max(done.abs().to_bits(), Relaxed);
            if state.is_cancelled.load(Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }
    }

    /// Keeps `warnings` until the call ends.
    pub fn warn(&self, warnings: impl IntoIterator<Item = impl Into<Warning>>) {
        let mut kept = self.0.warnings.lock().unwrap_or_else(PoisonError::into_inner);
        for warning in warnings.into_iter().map(|warning| warning.into().worded(in_keywords)) {
            if !kept.contains(&warning) {
                kept.push(warning);
            }
        }
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.0.warnings.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Lets Python handle its signals, and passes the progress on.
    fn poll(&self, py: Python<'_>, progress: Option<&Bound<'_, PyAny>>) -> PyResult<()> {
        py.check_signals()?;
        let done = f64::from_bits(self.0.done.load(Relaxed));
        progress.map(|progress| progress.call1((done,))).transpose().map(drop)
    }

    /// Runs `call` on another thread, since only this one can handle signals, and then issues its warnings.
    pub fn run<T: Send>(
        &self,
        py: Python<'_>,
        progress: Option<&Bound<'_, PyAny>>,
        call: impl FnOnce() -> wavepackets::Result<T> + Send,
    ) -> PyResult<T> {
        let threads = Threads::of_this_process(py)?;
        self.poll(py, progress)?;
        let result = std::thread::scope(|scope| {
            // Nothing is ever sent. The channel closes when the worker ends, even by a panic.
            let (alive, mut ended) = channel::<()>();
            let worker = std::thread::Builder::new().spawn_scoped(scope, move || {
                let _dropped_at_the_end = alive;
                threads.run(call)
            })?;
            let mut interruption = Ok(());
            loop {
                let waited;
                (waited, ended) = py.detach(move || (ended.recv_timeout(POLL_INTERVAL), ended));
                if waited != Err(RecvTimeoutError::Timeout) {
                    break;
                }
                interruption = interruption.and_then(|()| self.poll(py, progress));
                self.0.is_cancelled.store(interruption.is_err(), Relaxed);
            }
            let result = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            interruption.and(result.map_err(exception))
        });
        let warnings = self.take_warnings();
        if !warnings.is_empty() {
            py.import("wavepackets._errors")?.call_method1("warn", (warnings,))?;
        }
        let value = result?;
        progress.map(|progress| progress.call1((1.0,))).transpose()?;
        Ok(value)
    }
}
