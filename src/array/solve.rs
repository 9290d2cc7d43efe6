//! Small systems of normal equations.

use ndarray::{Array2, Axis};

/// Solves normal equations by Gauss-Jordan elimination. The last columns hold the right sides, and then the solutions.
/// An unknown is set to zero if its pivot has fallen to `tolerance` times its diagonal entry: the others explain it.
pub(crate) fn solve_normal_equations(mut system: Array2<f64>, tolerance: f64) -> Array2<f64> {
    let scales = system.diag().to_owned();
    for (n, scale) in scales.iter().enumerate() {
        let pivot =
            &system.row(n) * if system[[n, n]] > tolerance * scale { 1.0 / system[[n, n]] } else { 0.0 };
        for mut row in system.axis_iter_mut(Axis(0)) {
            let factor = row[n];
            row.scaled_add(-factor, &pivot);
        }
        system.row_mut(n).assign(&pivot);
    }
    system
}
