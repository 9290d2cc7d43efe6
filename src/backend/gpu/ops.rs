//! The arithmetic of iterative jobs. [`Engine`] describes each operation.

use super::device::pool::Buffer;
use super::device::session::{Commands, flat, rows_of};
use super::records::{DotParams, LocalPowerParams, SelectParams, ShrinkParams, TallyParams, UpdateParams};
use super::shader::PIECE;
use super::{DeviceArray, GpuEngine, Shader};
use crate::Result;
use crate::array::pieces;
use crate::backend::*;
use crate::runtime::meter::{ARITHMETIC, Stage};
use bytemuck::{Zeroable, bytes_of};

// These are the rules of `shaders/restore/shrink.wgsl`.
const GAIN: u32 = 0;
const ADVANCE: u32 = 1;
/// The invocations in a workgroup of `shaders/dot.wgsl`.
const DOT_LANES: usize = 256;
/// An inner product gets a workgroup for every so many numbers, up to [`MAX_DOT_GROUPS`].
const DOT_GROUP_LEN: usize = 1 << 14;
const MAX_DOT_GROUPS: usize = 256;

impl GpuEngine {
    pub(super) fn run_update(
        &self,
        rule: Update,
        len: usize,
        x: &DeviceArray,
        y: &DeviceArray,
    ) -> Result<()> {
        let terms = match rule {
            Update::Combine(a, b) => [a, b, 0.0],
            Update::Multiply => [0.0, 0.0, 1.0],
        };
        let submitted = self.session.submit(Stage::new(ARITHMETIC, 12 * len, 3 * len), |commands| {
            pieces(len, self.blocks.chunk_len).enumerate().try_for_each(|(n, piece)| {
                let params = UpdateParams { terms, len: piece.len() as u32 };
                let bindings = [x.chunks[n].bind(), y.chunks[n].bind()];
                commands.dispatch(Shader::Update, bytes_of(&params), &bindings, flat(piece.len()))
            })
        });
        submitted.map(drop)
    }

    pub(super) fn run_dot(&self, len: usize, x: &DeviceArray, y: &DeviceArray) -> Result<f64> {
        let groups = len.div_ceil(DOT_GROUP_LEN).min(MAX_DOT_GROUPS);
        let sums = self.session.zeroed_buffer(4 * groups)?;
        self.session.submit(Stage::new(ARITHMETIC, 8 * len, 2 * len), |commands| {
            pieces(len, self.blocks.chunk_len).enumerate().try_for_each(|(n, piece)| {
                let params = DotParams { len: piece.len() as u32, stride: (DOT_LANES * groups) as u32 };
                let bindings = [x.chunks[n].bind(), y.chunks[n].bind(), sums.bind()];
                commands.dispatch(Shader::Dot, bytes_of(&params), &bindings, [groups, 1, 1])
            })
        })?;
        let mut partial = vec![0f32; groups];
        self.session.read(&sums, &mut partial)?;
        Ok(partial.into_iter().map(f64::from).sum())
    }

    /// Returns the first and the number of the tasks that cut a batch into pieces.
    fn piece_tasks(&self, batch: &Batch) -> [u32; 2] {
        let tasks = &self.tables[batch.index].pieces;
        [tasks.start as u32, tasks.len() as u32]
    }

    /// Runs `shader` on a batch, with `buffers` bound after those of `shaders/shared/pieces.wgsl`.
    /// Each piece gets a workgroup, unless `groups` is given.
    fn on_batch(
        &self,
        shader: Shader,
        batch: &Batch,
        bytes_per_coefficient: usize,
        params: &[u8],
        buffers: &[&Buffer],
        groups: Option<[usize; 3]>,
    ) -> Result<()> {
        let tables = &self.tables[batch.index];
        let bytes = bytes_per_coefficient * batch.coefficients.len();
        let stage = Stage::new(ARITHMETIC, bytes, bytes);
        let bindings: Vec<_> =
            [&tables.boxes, &tables.table].iter().chain(buffers).map(|buffer| buffer.bind()).collect();
        let groups = groups.unwrap_or(rows_of(tables.pieces.len()));
        self.session.submit(stage, |commands| commands.dispatch(shader, params, &bindings, groups)).map(drop)
    }

    pub(super) fn tally_batch(
        &self,
        batch: &Batch,
        values: &Buffer,
        probes: Option<&Buffer>,
        tally: &Buffer,
    ) -> Result<()> {
        let [first_task, task_count] = self.piece_tasks(batch);
        let pieces = probes.map(|_| PROBES / PIECE);
        let probe_pieces = pieces.unwrap_or(0) as u32;
        let params = TallyParams {
            first_task,
            task_count,
            probe_pieces,
            probe_steps: PROBE_STEPS,
            ..Zeroable::zeroed()
        };
        // Without probes, any buffer that is only read can fill their binding.
        let buffers = [values, tally, probes.unwrap_or(values)];
        let groups = pieces.map(|pieces| [pieces, 1, batch.boxes.len()]);
        self.on_batch(Shader::Tally, batch, 8, bytes_of(&params), &buffers, groups)
    }

    pub(super) fn run_select(&self, tally: &Buffer, count: usize, levels: &Buffer) -> Result<()> {
        let params = SelectParams { box_count: self.layout.boxes.len() as u32, kept_count: count as f32 };
        let record = |commands: &mut Commands<'_>| {
            commands.dispatch(Shader::Select, bytes_of(&params), &[tally.bind(), levels.bind()], [1; 3])
        };
        self.session.submit(Stage::new(ARITHMETIC, 0, 0), record).map(drop)
    }

    pub(super) fn shrink_batch(&self, rule: Shrink, batch: &Batch, buffers: [&Buffer; 3]) -> Result<()> {
        let [first_task, task_count] = self.piece_tasks(batch);
        let (rule, terms) = match rule {
            Shrink::Advance { momentum } => (ADVANCE, [momentum, 0.0]),
            Shrink::Gain { floor, softness } => (GAIN, [floor, softness]),
        };
        let params = ShrinkParams { first_task, task_count, terms, rule, padding: 0 };
        self.on_batch(Shader::Shrink, batch, 24, bytes_of(&params), &buffers, None)
    }

    pub(super) fn local_power_batch(
        &self,
        batch: &Batch,
        neighbour_weight: f32,
        values: &Buffer,
        power: &Buffer,
    ) -> Result<()> {
        let [first_task, task_count] = self.piece_tasks(batch);
        let params = LocalPowerParams { first_task, task_count, neighbour_weight };
        self.on_batch(Shader::LocalPower, batch, 16, bytes_of(&params), &[values, power], None)
    }
}
