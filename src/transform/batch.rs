//! The transform of many cubes in one call.

use crate::array::Samples;
use crate::backend::{Engine, on_engine};
use crate::{Complex32, Error, Plan, Result};
use ndarray::{Array4, ArrayView4, ArrayViewMut4, s};

impl Plan {
    /// Runs [`Plan::forward`] on each cube along the first axis of `cubes`. `values` gets the coefficients of each in
    /// turn. Small cubes and sections are much quicker so than in a loop: each core takes cubes of its own, and a GPU
    /// takes hundreds in the dispatches of one.
    ///
    /// An error that gives a sample's index counts the first axis through all the cubes.
    ///
    /// ```
    /// use wavepackets::{Complex32, Plan, Sampling, ndarray::Array4};
    ///
    /// let gathers = Array4::from_shape_fn([10, 1, 24, 100], |(shot, _, x, t)| (0.1 * (shot * x) as f32 + t as f32).sin());
    /// let plan = Plan::section_builder([24, 100]).sampling(Sampling::Grid).build()?;
    /// let mut values = vec![Complex32::ZERO; 10 * plan.coefficient_count()];
    /// let mut back = Array4::zeros(gathers.dim());
    /// plan.forward_batch(gathers.view(), &mut values)?;
    /// plan.adjoint_batch(&values, back.view_mut())?;
    /// assert!((&back - &gathers).iter().all(|error| error.abs() < 1e-4));
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn forward_batch(&self, cubes: ArrayView4<'_, f32>, values: &mut [Complex32]) -> Result<()> {
        let count = self.check_batch(cubes.shape(), values)?;
        let [nx, ny, nt] = self.shape();
        self.engine.on_each_cube(
            count,
            values,
            &self.runtime.monitor,
            &|current, range, values, monitor| {
                let region = [range.start * nx..range.end * nx, 0..ny, 0..nt];
                let samples = Samples::of_region(cubes.slice(s![range, .., .., ..]), &region)?;
                self.check_peak(samples.peak)?;
                on_engine!(current, engine => engine.forward(&samples.values, values, monitor))
            },
        )?;
        self.runtime.monitor.report(1.0)
    }

    /// Runs [`Plan::adjoint`] on the coefficients of several cubes, as [`Plan::forward_batch`] gives them. `cubes` is
    /// overwritten, and may have any strides; in C order it needs no copy.
    pub fn adjoint_batch(&self, values: &[Complex32], mut cubes: ArrayViewMut4<'_, f32>) -> Result<()> {
        let count = self.check_batch(cubes.shape(), values)?;
        let Some(samples) = cubes.as_slice_mut() else {
            let mut ordered = Array4::zeros(cubes.dim());
            self.adjoint_batch(values, ordered.view_mut())?;
            cubes.assign(&ordered);
            return Ok(());
        };
        let len = self.coefficient_count();
        self.engine.on_each_cube(
            count,
            samples,
            &self.runtime.monitor,
            &|current, range, samples, monitor| {
                let values = &values[range.start * len..range.end * len];
                on_engine!(current, engine => {
                    let (sum, peak) = engine.sum_of(values, monitor)?;
                    // The peak shows that something is wrong. The slower check finds which coefficient it is.
                    if self.check_coefficient_peak(peak).is_err() {
                        values.chunks(len).try_for_each(|values| self.check_coefficients(values).map(drop))?;
                    }
                    engine.cube_into(sum, samples)
                })
            },
        )?;
        self.runtime.monitor.report(1.0)
    }

    /// Returns the number of cubes in a batch of this `shape`, which must match the plan and `values`.
    fn check_batch(&self, shape: &[usize], values: &[Complex32]) -> Result<usize> {
        self.check_shape(&shape[1..])?;
        let expected = shape[0].saturating_mul(self.coefficient_count());
        if values.len() == expected {
            return Ok(shape[0]);
        }
        Err(Error::WrongShape { expected: vec![expected], found: vec![values.len()] })
    }
}
