//! The inverse, by least squares.

use crate::array::{to_cube, unit};
use crate::backend::{Engine, with_engine};
use crate::error::require;
use crate::runtime::Monitor;
use crate::{Coefficients, Complex32, Error, Plan, Result, Sampling};
use ndarray::Array3;

/// The tolerance that the adjoint on the grid meets by itself.
const GRID_ADJOINT_ERROR: f64 = 2e-6;
/// The number of rounds is not known beforehand, so each leaves this fraction of the progress that remained.
const PROGRESS_DECAY: f64 = 0.7;

impl Plan {
    /// Returns the cube whose coefficients are nearest to these, to a relative L2 error below 1e-5. On the grid it
    /// is the adjoint. For rotated boxes it costs about three forward and four adjoint transforms. A plan that
    /// leaves boxes out has no inverse.
    pub fn inverse(&self, coefficients: &Coefficients) -> Result<Array3<f32>> {
        self.inverse_within(coefficients, 3e-6)
    }

    /// Runs [`Plan::inverse`] to another tolerance, from 1e-6 up.
    pub fn inverse_within(&self, coefficients: &Coefficients, tolerance: f64) -> Result<Array3<f32>> {
        self.check_owner(coefficients)?;
        self.inverse_of(coefficients.as_slice(), tolerance)
    }

    pub(crate) fn inverse_of(&self, coefficients: &[Complex32], tolerance: f64) -> Result<Array3<f32>> {
        self.check_count(coefficients)?;
        if !(0.999e-6..1.0).contains(&tolerance) {
            return Err(Error::ToleranceOutOfReach { asked: tolerance, best: 1e-6 });
        }
        require(
            self.recipe.chosen.is_none(),
            "this plan leaves boxes out, so it has no inverse; use its adjoint, or a plan of all the boxes",
        )?;
        if self.sampling() == Sampling::Grid && tolerance >= GRID_ADJOINT_ERROR {
            let mut cube = Array3::zeros(self.shape());
            return self.adjoint_into(coefficients, cube.view_mut()).map(|()| cube);
        }
        let unit = unit(self.check_coefficients(coefficients)?).max(1e-37);
        let monitor = &self.runtime.monitor;
        let values = with_engine!(&self.engine, engine => least_squares(engine, coefficients, unit, tolerance, monitor))?;
        monitor.report(1.0)?;
        Ok(to_cube(self.shape(), values, unit))
    }
}

/// Solves `AᵀA x = Aᵀc / unit` by conjugate gradients, where `A` is the forward transform. `AᵀA` is within a few
/// percent of the identity, so the residual is nearly the error, and adding it is a last step for free.
fn least_squares<E: Engine>(
    engine: &E,
    coefficients: &[Complex32],
    unit: f64,
    tolerance: f64,
    monitor: &Monitor,
) -> Result<Vec<f32>> {
    // This is ten times what the default tolerance needs. Reaching it means that rounding has stalled the solver.
    const MAX_ROUNDS: usize = 40;
    let progress = |round: usize| 1.0 - PROGRESS_DECAY.powi(round as i32);
    let round_monitor = |round: usize| monitor.part(progress(round), progress(round + 1));
    let mut residual = engine.scaled(1.0 / unit, &engine.adjoint(coefficients, &round_monitor(0))?)?;
    let len = engine.layout().samples();
    let mut solution = engine.zeros(len)?;
    let mut direction = engine.scaled(1.0, &residual)?;
    let initial_energy = engine.dot(len, &residual, &residual)?;
    let mut energy = initial_energy;
    for round in 1..=MAX_ROUNDS {
        // The free last step shrinks the error further, so the residual may be four times the tolerance.
        if energy <= initial_energy * (4.0 * tolerance).powi(2) {
            engine.combine(1.0, &residual, 1.0, &mut solution)?;
            return engine.read_cube(&solution);
        }
        let image = engine.filter(&direction, &round_monitor(round), |_, _| Ok(()))?;
        let step = energy / engine.dot(len, &direction, &image)?;
        engine.combine(step, &direction, 1.0, &mut solution)?;
        engine.combine(-step, &image, 1.0, &mut residual)?;
        let previous_energy = std::mem::replace(&mut energy, engine.dot(len, &residual, &residual)?);
        engine.combine(1.0, &residual, energy / previous_energy, &mut direction)?;
    }
    Err(Error::ToleranceOutOfReach { asked: tolerance, best: (energy / initial_energy).sqrt() })
}
