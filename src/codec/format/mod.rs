//! The bytes of a .wpk file: its container, the headers of its source, and its segments.

pub(crate) mod archive;
pub(crate) mod container;
pub(crate) mod group;
mod header_chunks;
pub(crate) mod headers;
pub(crate) mod mask;
pub(crate) mod mute_lengths;
pub(crate) mod part_writer;
pub(crate) mod segment;
pub(crate) mod segment_cache;
