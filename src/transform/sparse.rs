//! A few coefficients of a plan, without the zeros between them.

use crate::array::flat_mut;
use crate::backend::selection::{Entry, Selection, entries_in};
use crate::backend::{Engine, with_engine};
use crate::error::require;
use crate::{BoxInfo, Coefficients, Complex32, Error, Plan, Result};
use ndarray::{Array3, ArrayView3};
use std::sync::Arc;

/// A few coefficients of a plan; the others are zero.
#[derive(Clone, Debug)]
pub struct SparseCoefficients {
    pub(crate) boxes: Arc<[BoxInfo]>,
    pub(crate) entries: Vec<(usize, Complex32)>,
}

impl SparseCoefficients {
    /// Returns each coefficient with its index in [`Coefficients::as_slice`], in that order.
    pub fn entries(&self) -> &[(usize, Complex32)] {
        &self.entries
    }

    /// Returns all the plan's coefficients, zeros included.
    pub fn to_dense(&self) -> Result<Coefficients> {
        let mut dense = Coefficients::zeros(self.boxes.clone())?;
        let values = dense.as_mut_slice();
        for &(at, value) in self.entries.iter() {
            values[at] = value;
        }
        Ok(dense)
    }
}

impl Plan {
    /// Returns the `count` largest coefficients of `cube`: those that [`Plan::forward`] and
    /// [`Coefficients::keep_largest`] would leave, without any that are zero. The others are never held, and on a
    /// GPU they do not cross the bus.
    ///
    /// ```
    /// use wavepackets::{Plan, ndarray::Array3};
    ///
    /// let cube = Array3::from_shape_fn([20, 30, 40], |(x, y, t)| (0.2 * x as f32 - 0.3 * y as f32 + t as f32).sin());
    /// let plan = Plan::new([20, 30, 40])?;
    /// let sparse = plan.largest(cube.view(), 2400)?;
    /// let error = plan.synthesise(&sparse)? - &cube;
    /// assert!(sparse.entries().len() == 2400 && error.pow2().sum() < 0.1 * cube.pow2().sum());
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn largest(&self, cube: ArrayView3<'_, f32>, count: usize) -> Result<SparseCoefficients> {
        let samples = self.check_cube(cube)?;
        let monitor = &self.runtime.monitor;
        monitor.report(0.0)?;
        let entries = with_engine!(&self.engine, engine => {
            let selection = Selection::new(count, samples.peak);
            engine.largest(&samples.values, &selection, monitor).map(|()| selection.finish())
        })?;
        monitor.report(1.0)?;
        Ok(SparseCoefficients { boxes: self.boxes.clone(), entries })
    }

    /// Applies [`Plan::adjoint`] to sparse coefficients. It works only on the boxes that hold some.
    pub fn synthesise(&self, sparse: &SparseCoefficients) -> Result<Array3<f32>> {
        if sparse.boxes != self.boxes {
            return Err(Error::ForeignCoefficients);
        }
        self.adjoint_of_entries(&sparse.entries)
    }

    pub(crate) fn check_entries(&self, entries: &[Entry]) -> Result<()> {
        let count = self.coefficient_count();
        require(
            entries.is_sorted_by(|a, b| a.0 < b.0) && entries.last().is_none_or(|&(at, _)| at < count),
            "the indices of sparse coefficients must rise, and lie among the plan's coefficients",
        )?;
        let is_suspect = |(_, value): &&Entry| self.check_coefficient_peak(value.l1_norm()).is_err();
        let mut suspects = entries.iter().filter(is_suspect);
        suspects.try_for_each(|&(at, value)| self.check_coefficients_from(&[value], at).map(drop))
    }

    /// Returns the adjoint of `entries`, which are in ascending order and within the plan's coefficients.
    pub(crate) fn adjoint_of_entries(&self, entries: &[Entry]) -> Result<Array3<f32>> {
        let mut is_used = Vec::new();
        // These count only the coefficients of the boxes that are used.
        let mut packed = Vec::with_capacity(entries.len());
        let mut skipped = 0;
        for range in self.boxes.iter().map(BoxInfo::range) {
            let own = entries_in(entries, &range);
            packed.extend(own.iter().map(|&(at, value)| (at - skipped, value)));
            skipped += if own.is_empty() { range.len() } else { 0 };
            is_used.push(!own.is_empty());
        }
        let monitor = &self.runtime.monitor;
        let mut cube = Array3::zeros(self.shape());
        // An engine for fewer boxes is worth making only if it spares a good part of the work.
        let is_worth_a_subset = skipped > self.coefficient_count() / 8;
        if !entries.is_empty() {
            with_engine!(&self.engine, engine => {
                let subset = is_worth_a_subset.then(|| {
                    engine.release();
                    engine.with_layout(self.layout().subset(|n| is_used[n]))
                });
                let subset = subset.transpose()?;
                let (engine, entries) = subset.as_ref().map_or((engine, entries), |subset| (subset, &packed));
                engine.cube_into(engine.sum_of_entries(entries, monitor)?, flat_mut(&mut cube))
            })?;
        }
        monitor.report(1.0).map(|()| cube)
    }
}
