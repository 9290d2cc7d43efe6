//! Small systems of normal equations.

use ndarray::{Array2, Axis};

/// Gauss-Jordan elimination on normal equations, whose right sides are the last columns. A term gets
/// zero if less than the `least` share of its energy is new.
pub(crate) fn solved(mut system: Array2<f64>, least: f64) -> Array2<f64> {
    let scales = system.diag().to_owned();
    for (n, scale) in scales.iter().enumerate() {
        let pivot = &system.row(n) * if system[[n, n]] > least * scale { 1.0 / system[[n, n]] } else { 0.0 };
        for mut row in system.axis_iter_mut(Axis(0)) {
            let factor = row[n];
            row.scaled_add(-factor, &pivot);
        }
        system.row_mut(n).assign(&pivot);
    }
    system
}
