//! The transform of 2D sections, which are cubes with a first axis of 1.

use crate::array::{as_cube, as_section};
use crate::{Coefficients, Error, Plan, PlanBuilder, Result};
use ndarray::{Array2, ArrayView2};

impl Plan {
    /// Starts a plan for sections of `[traces, samples]`.
    ///
    /// ```
    /// use wavepackets::{Plan, ndarray::Array2};
    ///
    /// let section = Array2::from_shape_fn([50, 80], |(x, t)| (0.2 * x as f32 + t as f32).sin());
    /// let plan = Plan::section_builder([50, 80]).build()?;
    /// let back = plan.inverse_section(&plan.forward_section(section.view())?)?;
    /// assert!((&back - &section).iter().all(|error| error.abs() < 1e-4));
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn section_builder([traces, samples]: [usize; 2]) -> PlanBuilder {
        Self::builder([1, traces, samples])
    }

    /// Runs [`Plan::forward`] on a section.
    pub fn forward_section(&self, section: ArrayView2<'_, f32>) -> Result<Coefficients> {
        self.forward(as_cube(section))
    }

    /// Returns [`Plan::adjoint`] as a section.
    pub fn adjoint_section(&self, coefficients: &Coefficients) -> Result<Array2<f32>> {
        self.check_section()?;
        self.adjoint(coefficients).map(as_section)
    }

    /// Returns [`Plan::inverse`] as a section.
    pub fn inverse_section(&self, coefficients: &Coefficients) -> Result<Array2<f32>> {
        self.check_section()?;
        self.inverse(coefficients).map(as_section)
    }

    fn check_section(&self) -> Result<()> {
        match self.shape() {
            [1, _, _] => Ok(()),
            shape => Err(Error::InvalidArgument(format!(
                "this plan is for cubes of shape {shape:?}; start a plan for sections with Plan::section_builder"
            ))),
        }
    }
}
