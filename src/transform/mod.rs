//! The public transform: plans, and their coefficients on the host or on an app's device.

mod batch;
mod boxwise;
mod builder;
pub(crate) mod coefficients;
mod inverse;
mod plan;
mod recipe;
mod resident;
mod sections;
mod sparse;

pub use builder::PlanBuilder;
pub(crate) use coefficients::keep_largest;
pub use coefficients::{BoxInfo, Coefficients};
pub use plan::Plan;
pub use resident::DeviceCoefficients;
pub use sparse::SparseCoefficients;
