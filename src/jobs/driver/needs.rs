//! What a job on panels asks of the driver, and what it gets back.

use super::change::Change;
use crate::{Null, Runtime};

/// How a job gets at the samples of a panel.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    /// The driver cuts each panel into windows, and reads them.
    Windows {
        /// Returns the bytes that the job takes for a window of these sides.
        memory: fn([usize; 3]) -> u64,
        /// Whether nulls keep their values. All else that is not data is marked.
        keeps_nulls: bool,
        /// Whether time is cut only if the budget leaves no other way.
        prefers_whole_traces: bool,
    },
    /// The job gets each panel as one window without its samples, and reads and writes it in blocks of its own.
    WholePanels,
}

/// What the driver has to know before it reads anything.
pub(crate) struct Needs {
    pub runtime: Runtime,
    pub null: Null,
    /// Whether each gather is a panel of its own.
    pub by_gather: bool,
    /// Whether the job asks for the distance between traces.
    pub needs_spacing: bool,
    /// The bytes that the job keeps for each trace of the volume.
    pub trace_bytes: u64,
    pub access: Access,
}

/// What a job has done to the whole volume.
#[derive(Default)]
pub(crate) struct Totals<R> {
    pub change: Change,
    pub report: R,
}
