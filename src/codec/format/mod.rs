//! The bytes of a .wpk file: its container, the headers of its source, and its segments.

pub(crate) mod archive;
pub(crate) mod container;
pub(crate) mod edges;
pub(crate) mod group;
pub(crate) mod headers;
pub(crate) mod mask;
pub(crate) mod recent;
pub(crate) mod segment;
