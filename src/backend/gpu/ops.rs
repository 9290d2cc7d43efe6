//! The arithmetic of iterative jobs.

use super::device::pool::Buffer;
use super::device::session::{Commands, flat, rows_of, words};
use super::shader::PIECE;
use super::{DeviceArray, GpuEngine, Shader};
use crate::Result;
use crate::array::pieces;
use crate::backend::*;
use crate::runtime::meter::{ARITHMETIC, Stage};

// The rules of `shaders/restore/shrink.wgsl`.
const GAIN: u32 = 0;
const ADVANCE: u32 = 1;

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

    pub(super) fn run_dot(&self, len: usize, x: &DeviceArray, y: &DeviceArray) -> Result<f64> {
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

    /// Runs `shader` on a batch, with about `bytes` of traffic a coefficient. It has these `params`
    /// and `buffers` after those of `shaders/shared/pieces.wgsl`.
    fn on_batch(
        &self,
        shader: Shader,
        batch: &Batch,
        bytes: usize,
        params: [u32; 6],
        buffers: &[&Buffer],
        groups: Option<[usize; 3]>,
    ) -> Result<()> {
        let tables = &self.tables[batch.index];
        let stage =
            Stage::new(ARITHMETIC, bytes * batch.coefficients.len(), bytes * batch.coefficients.len());
        let [a, b, c, d, e, f] = params;
        let params = [tables.pieces.start as u32, tables.pieces.len() as u32, a, b, c, d, e, f];
        let bindings: Vec<_> =
            [&tables.boxes, &tables.table].iter().chain(buffers).map(|buffer| buffer.bind()).collect();
        let groups = groups.unwrap_or(rows_of(tables.pieces.len()));
        self.session.submit(stage, |commands| commands.dispatch(shader, &params, &bindings, groups)).map(drop)
    }

    pub(super) fn tally_batch(
        &self,
        batch: &Batch,
        values: &Buffer,
        numbers: Option<&Buffer>,
        tally: &Buffer,
    ) -> Result<()> {
        let pieces = numbers.map(|_| PROBES / PIECE);
        let [x, y, z] = PROBE_STEPS;
        // Without probes, any buffer that is only read fills their binding.
        let buffers = [values, tally, numbers.unwrap_or(values)];
        let groups = pieces.map(|pieces| [pieces, 1, batch.boxes.len()]);
        self.on_batch(Shader::Tally, batch, 8, [pieces.unwrap_or(0) as u32, 0, x, y, z, 0], &buffers, groups)
    }

    pub(super) fn run_select(&self, tally: &Buffer, count: usize, levels: &Buffer) -> Result<()> {
        let params = [self.layout.boxes.len() as u32, (count as f32).to_bits()];
        let record = |commands: &mut Commands<'_>| {
            commands.dispatch(Shader::Select, &params, &[tally.bind(), levels.bind()], [1; 3])
        };
        self.session.submit(Stage::new(ARITHMETIC, 0, 0), record).map(drop)
    }

    pub(super) fn shrink_batch(&self, rule: Shrink, batch: &Batch, buffers: [&Buffer; 3]) -> Result<()> {
        let (code, terms) = match rule {
            Shrink::Advance { momentum } => (ADVANCE, [momentum, 0.0]),
            Shrink::Gain { floor, softness } => (GAIN, [floor, softness]),
        };
        let [first, second] = terms.map(f32::to_bits);
        self.on_batch(Shader::Shrink, batch, 24, [first, second, code, 0, 0, 0], &buffers, None)
    }

    pub(super) fn local_power_batch(
        &self,
        batch: &Batch,
        side: f32,
        values: &Buffer,
        power: &Buffer,
    ) -> Result<()> {
        self.on_batch(Shader::LocalPower, batch, 16, [side.to_bits(), 0, 0, 0, 0, 0], &[values, power], None)
    }
}
