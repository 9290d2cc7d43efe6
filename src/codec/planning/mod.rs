//! The encoder's plan: the first pass, each segment's goal, and the search that meets it.

pub(crate) mod allocation;
pub(crate) mod encode;
pub(crate) mod exact;
pub(crate) mod job;
pub(crate) mod off_grid;
pub(crate) mod setup;
mod source_parts;
pub(crate) mod split;
pub(crate) mod trace_classes;
pub(crate) mod worker_result;
