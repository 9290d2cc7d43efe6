//! Progress reports and cancellation.

use crate::{Error, Result};
use std::{fmt, ops::ControlFlow, sync::Arc};

type Callback = dyn Fn(f64) -> ControlFlow<()> + Send + Sync;

/// The caller's callback, and the range of the whole job's progress that one step stands for.
#[derive(Clone, Default)]
pub(crate) struct Monitor {
    callback: Option<Arc<Callback>>,
    start: f64,
    span: f64,
}

impl Monitor {
    pub fn new(callback: impl Fn(f64) -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Self { callback: Some(Arc::new(callback)), start: 0.0, span: 1.0 }
    }

    /// Returns the monitor of a step that runs from the fraction `from` to the fraction `to` of this one.
    pub fn part(&self, from: f64, to: f64) -> Self {
        let start = self.start + self.span * from;
        let span = self.span * (to - from);
        Self { callback: self.callback.clone(), start, span }
    }

    /// Returns the monitor of one of `count` equal steps.
    pub fn step(&self, index: usize, count: usize) -> Self {
        self.part(index as f64 / count as f64, (index + 1) as f64 / count as f64)
    }

    /// Returns the fractions of the whole job at which this step starts and ends.
    pub fn range(&self) -> [f64; 2] {
        [self.start, self.start + self.span]
    }

    /// Reports that `fraction` of this step is done. Fails if the caller cancels.
    pub fn report(&self, fraction: f64) -> Result<()> {
        match &self.callback {
            Some(call) if call((self.start + self.span * fraction).min(1.0)).is_break() => {
                Err(Error::Cancelled)
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Monitor").finish_non_exhaustive()
    }
}
