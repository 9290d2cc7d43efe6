//! Keeps the library usable in a forked child, which has none of its parent's threads.

use crate::errors::runtime_error;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

const NO_GPU: &str = "wavepackets was used before this process was forked, and a GPU's driver does not survive that; \
    pass backend=\"cpu\", or use multiprocessing.get_context(\"spawn\")";

/// Returns whether an ancestor of this process has used the library. If none has, this one counts as the first user.
pub fn is_forked() -> bool {
    static FIRST_USER: AtomicU32 = AtomicU32::new(0);
    let own = std::process::id();
    FIRST_USER.compare_exchange(0, own, Relaxed, Relaxed).is_err_and(|first| first != own)
}

pub fn check_gpu() -> PyResult<()> {
    if is_forked() { Err(runtime_error(NO_GPU)) } else { Ok(()) }
}

/// The threads that the calls of this process run on. Those of the first user are rayon's global pool.
#[derive(Clone, Copy)]
pub struct Threads(Option<&'static ThreadPool>);

impl Threads {
    /// Python forks only while it holds the GIL, so with `_py` the lock below is never copied while it is held.
    pub fn of_this_process(_py: Python<'_>) -> PyResult<Self> {
        static OWN: Mutex<Option<(u32, &ThreadPool)>> = Mutex::new(None);
        if !is_forked() {
            return Ok(Self(None));
        }
        let own = &mut *OWN.lock().unwrap_or_else(PoisonError::into_inner);
        if own.is_none_or(|(process, _)| process != std::process::id()) {
            // It is never dropped, since a child of this process could not stop its threads.
            let pool = Box::leak(Box::new(ThreadPoolBuilder::new().build().map_err(runtime_error)?));
            *own = Some((std::process::id(), pool));
        }
        Ok(Self(own.map(|(_, pool)| pool)))
    }

    pub fn run<T: Send>(self, call: impl FnOnce() -> T + Send) -> T {
        match self.0 {
            Some(pool) => pool.install(call),
            None => call(),
        }
    }
}
