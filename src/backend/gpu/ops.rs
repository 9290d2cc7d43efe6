//! The arithmetic of iterative jobs.

use super::session::{flat, words};
use super::{DeviceArray, GpuEngine, Shader};
use crate::Result;
use crate::backend::meter::{ARITHMETIC, Stage};
use crate::backend::*;
use crate::ranges::pieces;

impl GpuEngine {
    pub(super) fn run_update(
        &self,
        rule: Update,
        len: usize,
        x: &DeviceArray,
        y: &DeviceArray,
    ) -> Result<()> {
        let [a, b, c] = match rule {
            Update::Combine(a, b) => [a, b, 0.0],
            Update::Multiply => [0.0, 0.0, 1.0],
        }
        .map(f32::to_bits);
        let submitted = self.session.submit(Stage::new(ARITHMETIC, 12 * len, 3 * len), |commands| {
            pieces(len, self.blocks.chunk).enumerate().try_for_each(|(n, piece)| {
                let resources = [x.chunks[n].bind(), y.chunks[n].bind()];
                commands.dispatch(
                    Shader::Update,
                    &[a, b, c, piece.len() as u32],
                    &resources,
                    flat(piece.len()),
                )
            })
        });
        submitted.map(drop)
    }

    pub(super) fn run_dot(&self, x: &DeviceArray, y: &DeviceArray) -> Result<f64> {
        let len = self.layout.samples();
        let groups = len.div_ceil(1 << 14).min(256);
        let sums = self.session.buffer(4 * groups)?;
        self.session.submit(Stage::new(ARITHMETIC, 8 * len, 2 * len), |commands| {
            pieces(len, self.blocks.chunk).enumerate().try_for_each(|(n, piece)| {
                let resources = [x.chunks[n].bind(), y.chunks[n].bind(), sums.bind()];
                commands.dispatch(
                    Shader::Dot,
                    &words([piece.len(), 256 * groups]),
                    &resources,
                    [groups, 1, 1],
                )
            })
        })?;
        let mut partial = vec![0f32; groups];
        self.session.read(&sums, &mut partial)?;
        Ok(partial.into_iter().map(f64::from).sum())
    }
}
