//! The lossy layers of a segment: lapped cosines, their quantiser, and wave packets.

pub(crate) mod blocks;
pub(crate) mod gains;
pub(crate) mod lapped;
pub(crate) mod layer;
pub(crate) mod normalised;
pub(crate) mod packets;
pub(crate) mod quantise;
pub(crate) mod rate;
pub(crate) mod stream;
