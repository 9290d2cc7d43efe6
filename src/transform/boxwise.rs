//! Work on a cube's coefficients a few boxes at a time, without holding them all.

use crate::array::{energy, to_cube};
use crate::backend::{Batch, Engine, with_engine};
use crate::error::require;
use crate::{BoxInfo, Complex32, Plan, Result};
use ndarray::{Array3, ArrayView3, ArrayViewMut3};
use std::ops::Range;

impl Plan {
    /// Decomposes `cube`, lets `edit` change each box in turn, and returns the adjoint of the result.
    /// Only a few boxes are held at a time. If a GPU fails and the work moves to the CPU, it starts
    /// again from the first box.
    ///
    /// ```
    /// use wavepackets::{Complex32, Plan, ndarray::Array3};
    ///
    /// let flat = Array3::from_shape_fn([32, 32, 64], |(_, _, t)| (t as f32).sin());
    /// let plan = Plan::new([32, 32, 64])?;
    /// let steep = plan.edit(flat.view(), |info, mut values| {
    ///     if info.dip() < 45.0 {
    ///         values.fill(Complex32::ZERO);
    ///     }
    /// })?;
    /// assert!(steep.pow2().sum() < 0.1 * flat.pow2().sum());
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn edit(
        &self,
        cube: ArrayView3<'_, f32>,
        mut edit: impl FnMut(&BoxInfo, ArrayViewMut3<'_, Complex32>),
    ) -> Result<Array3<f32>> {
        let samples = self.check_cube(cube)?;
        let monitor = &self.runtime.monitor;
        let mut edit_boxes = |batch: &Batch, values: &mut [Complex32]| {
            for (info, range) in self.boxes_of(batch) {
                edit(
                    info,
                    ArrayViewMut3::from_shape(info.dims(), &mut values[range]).expect("the box's own length"),
                );
            }
            self.check_coefficients_from(values, batch.coefficients.start).map(drop)
        };
        let edited = with_engine!(&self.engine, engine => {
            let edited = engine.filter(&engine.upload(&samples.values)?, monitor, |batch, values| {
                engine.edit_batch(batch, values, |values| edit_boxes(batch, values))
            })?;
            engine.read_cube(&edited)
        })?;
        monitor.report(1.0)?;
        Ok(to_cube(self.shape(), edited, 1.0))
    }

    /// Returns the energy of `cube` in each of [`Plan::boxes`]: the sum of its coefficients' squared magnitudes.
    pub fn energies(&self, cube: ArrayView3<'_, f32>) -> Result<Vec<f64>> {
        let samples = self.check_cube(cube)?;
        let monitor = &self.runtime.monitor;
        let mut energies = vec![0.0; self.boxes.len()];
        with_engine!(&self.engine, engine => {
            let spectrum = engine.spectrum(&engine.upload(&samples.values)?)?;
            let mut values = engine.batch_array()?;
            engine.each_batch(monitor, |batch| {
                engine.analyse(&spectrum, batch, &mut values)?;
                engine.read_batch(batch, &values, |values| {
                    for ((_, range), sum) in self.boxes_of(batch).zip(&mut energies[batch.boxes.clone()]) {
                        *sum = energy(bytemuck::cast_slice(&values[range]));
                    }
                })
            })
        })?;
        monitor.report(1.0)?;
        Ok(energies)
    }

    /// Returns the [ids](BoxInfo::id), in ascending order, of boxes that hold at least `fraction` of the energy
    /// that `cube` has in this plan. Those with the most energy for their size are taken first. Both samplings have
    /// the same ids, so a quick plan on the grid can choose for a rotated one.
    ///
    /// ```
    /// use wavepackets::{Plan, Sampling, ndarray::Array3};
    ///
    /// let cube = Array3::from_shape_fn([40, 40, 64], |(x, _, t)| (0.1 * x as f32 + 0.8 * t as f32).sin());
    /// let all = Plan::builder([40, 40, 64]).sampling(Sampling::Grid).build()?;
    /// let ids = all.boxes_holding(cube.view(), 0.99)?;
    /// let few = Plan::builder([40, 40, 64]).boxes(move |info| ids.contains(&info.id())).build()?;
    /// let back = few.adjoint(&few.forward(cube.view())?)?;
    /// assert!(few.boxes().len() < all.boxes().len() / 2);
    /// assert!((&back - &cube).pow2().sum() < 0.02 * cube.pow2().sum());
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn boxes_holding(&self, cube: ArrayView3<'_, f32>, fraction: f64) -> Result<Vec<usize>> {
        require(
            fraction > 0.0 && fraction <= 1.0,
            "the fraction of the energy must be above 0 and at most 1",
        )?;
        let energies = self.energies(cube)?;
        let density = |n: usize| energies[n] / self.boxes[n].range().len() as f64;
        let mut order: Vec<usize> = (0..energies.len()).collect();
        order.sort_by(|&a, &b| density(b).total_cmp(&density(a)));
        let mut discardable = (1.0 - fraction) * energies.iter().sum::<f64>();
        while order.len() > 1 && energies[order[order.len() - 1]] <= discardable {
            discardable -= order.pop().map_or(0.0, |n| energies[n]);
        }
        let mut ids: Vec<usize> = order.into_iter().map(|n| self.boxes[n].id()).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// Yields each box of `batch`, with its range among the batch's coefficients.
    fn boxes_of(&self, batch: &Batch) -> impl Iterator<Item = (&BoxInfo, Range<usize>)> {
        let first = batch.coefficients.start;
        self.boxes[batch.boxes.clone()]
            .iter()
            .map(move |info| (info, info.range().start - first..info.range().end - first))
    }
}
