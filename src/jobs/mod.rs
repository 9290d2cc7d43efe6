//! Jobs from file to file. Each works within the memory budget whatever the size of the volume,
//! and its output appears whole or not at all.

mod compare;
mod compress;
mod convert;
mod coordinates;
mod denoise;
mod dip_filter;
mod driver;
pub mod figures;
mod filters;
mod first_pass;
#[cfg(test)]
pub(crate) mod gpu_tests;
mod interpolate;
mod regular_grid;
mod regularize;
pub mod self_check;
mod shared;
mod statistics;

#[cfg(feature = "cli")]
pub(crate) use compare::Matched;
pub use dip_filter::DipFilter;
pub use first_pass::FirstPass;
pub use regularize::Regularized;
pub use shared::{SharedJob, Step, Work};
pub use statistics::Statistics;
