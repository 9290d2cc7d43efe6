//! A few coefficients of a plan, without the zeros between them.

use crate::{BoxInfo, Coefficients, Complex32, Error, Plan, Result};
use ndarray::Array3;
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
    /// Applies [`Plan::adjoint`] to sparse coefficients. It works only on the boxes that hold some.
    pub fn synthesise(&self, sparse: &SparseCoefficients) -> Result<Array3<f32>> {
        if sparse.boxes != self.boxes {
            return Err(Error::ForeignCoefficients);
        }
        let mut used = Vec::new();
        let mut values = Vec::new();
        let mut entries = &sparse.entries[..];
        for (n, range) in self.boxes.iter().map(BoxInfo::range).enumerate() {
            let own;
            (own, entries) = entries.split_at(entries.partition_point(|&(at, _)| at < range.end));
            if !own.is_empty() {
                let start = values.len();
                values.resize(start + range.len(), Complex32::ZERO);
                for &(at, value) in own.iter() {
                    values[start + at - range.start] = value;
                }
                used.push(n);
            }
        }
        self.adjoint_of_boxes(&used, &values)
    }
}
