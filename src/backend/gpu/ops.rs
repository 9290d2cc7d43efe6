//! The arithmetic of iterative jobs.

use super::boxes::Group;
use super::session::{Buffer, Commands, flat, words};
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

    /// Submits one dispatch for each group of a batch, with about `bytes` of traffic a coefficient.
    fn each_group(
        &self,
        batch: &Batch,
        bytes: usize,
        record: impl Fn(&mut Commands<'_>, &Group, usize) -> Result<()>,
    ) -> Result<()> {
        let stage =
            Stage::new(ARITHMETIC, bytes * batch.coefficients.len(), bytes * batch.coefficients.len());
        let groups = &self.tables[batch.index].groups;
        let each = |commands: &mut Commands<'_>| {
            groups.iter().try_for_each(|group| record(commands, group, group.dims.iter().product()))
        };
        self.session.submit(stage, each).map(drop)
    }

    pub(super) fn tally_batch(
        &self,
        batch: &Batch,
        values: &Buffer,
        inside: bool,
        tally: &Buffer,
    ) -> Result<()> {
        self.each_group(batch, 8, |commands, group, len| {
            let probes = if inside { PROBES } else { 0 };
            let across = if inside { probes } else { len }.div_ceil(32 * BINS);
            let place =
                words([group.boxes.start, batch.boxes.start + group.boxes.start, probes, across * BINS]);
            let params = [place, [PROBE_STEPS[0], PROBE_STEPS[1], PROBE_STEPS[2], 0]];
            let resources = [self.tables[batch.index].boxes.bind(), values.bind(), tally.bind()];
            commands.dispatch(Shader::Tally, &params, &resources, [across, 1, group.boxes.len()])
        })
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
            Shrink::Advance { momentum } => (1, [momentum, 0.0]),
            Shrink::Gain { floor, softness, guided, discard } => {
                (2 * usize::from(guided) + 4 * usize::from(discard), [floor, softness])
            }
        };
        let [first, second] = terms.map(|term| term.to_bits() as usize);
        self.each_group(batch, 24, |commands, group, len| {
            let params =
                words([group.first_value, len, batch.boxes.start + group.boxes.start, code, first, second]);
            commands.dispatch(Shader::Shrink, &params, &buffers.map(Buffer::bind), over_boxes(group, len))
        })
    }

    pub(super) fn local_power_batch(
        &self,
        batch: &Batch,
        side: f32,
        values: &Buffer,
        power: &Buffer,
    ) -> Result<()> {
        self.each_group(batch, 16, |commands, group, len| {
            let params = words([
                group.dims[0],
                group.dims[1],
                group.dims[2],
                group.first_value,
                side.to_bits() as usize,
            ]);
            commands.dispatch(
                Shader::LocalPower,
                &params,
                &[values.bind(), power.bind()],
                over_boxes(group, len),
            )
        })
    }
}

/// Workgroups for one invocation a coefficient.
fn over_boxes(group: &Group, len: usize) -> [usize; 3] {
    let [across, down, _] = flat(len);
    [across, down, group.boxes.len()]
}
