use super::{grid::Grid, problem::*};
pub(super) fn solve(
    _: &crate::backend::gpu::session::Session,
    _: &Grid,
    _: &[Problem],
    _: Solver,
    _: &crate::monitor::Monitor,
) -> crate::Result<Vec<ndarray::Array2<crate::Complex32>>> {
    todo!()
}
