//! The encoder's plan: the first pass, each segment's budget, and the search that meets it.

pub(crate) mod draft;
pub(crate) mod encode;
pub(crate) mod exact;
pub(crate) mod job;
pub(crate) mod letter;
pub(crate) mod shares;
pub(crate) mod sorting;
pub(crate) mod spares;
pub(crate) mod split;
