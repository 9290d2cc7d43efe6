//! Cubes in host memory: their ranges, checks and norms, and which of their samples are data.

mod comparison;
pub(crate) mod finer;
pub(crate) mod gaps;
pub(crate) mod live;
pub(crate) mod mute;
pub(crate) mod neighbours;
pub(crate) mod nulls;
pub(crate) mod outline;
pub(crate) mod power;
pub(crate) mod predict;
mod ranges;
mod samples;
pub(crate) mod shift;
pub(crate) mod signal;
mod solve;
pub(crate) mod statistics;
pub(crate) mod track;

pub use comparison::Comparison;
pub use mute::Mute;
pub use nulls::Null;
pub(crate) use ranges::*;
pub(crate) use samples::*;
pub(crate) use solve::solve_normal_equations;

/// Returns uniform noise from -1 to 1, the same on every call.
#[cfg(test)]
pub(crate) fn noise(len: usize) -> Vec<f32> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..len).map(|_| 2.0 * random.f32() - 1.0).collect()
}
