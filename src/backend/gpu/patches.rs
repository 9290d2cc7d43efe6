//! The local FFT of a cube's patches, a batch of them at a time.
//!
//! A batch lies as `[patch][frequency][x][y]`.

use super::device::pool::Buffer;
use super::device::session::{Commands, flat, rows_of};
use super::device::transfer::Downloads;
use super::fft::{self, AxisFft, BufferRoute};
use super::records::{OverlapParams, PatchBatch, PatchFloorsParams, PatchShrinkParams, words};
use super::shader::FftScheme;
use super::{DeviceArray, GpuEngine, Shader};
use crate::Result;
use crate::array::{overlap, pieces};
use crate::backend::patches::*;
use bytemuck::bytes_of;
use std::ops::Range;

/// A batch has at most this many complex numbers. More would not keep any GPU busier.
const MAX_BATCH_LEN: usize = 1 << 22;
/// Shifting the frame adds up to this many patches along an axis. Buffers allow for them, so that every
/// round uses the same ones.
const EXTRA_PATCHES: usize = 1;

impl PatchBatch {
    fn new(patches: &Patches, batch: &Range<usize>, gain: f32) -> Self {
        Self {
            shape: words(patches.shape),
            first_patch: batch.start as u32,
            stored: words(patches.stored),
            patch_count: batch.len() as u32,
            sides: words(patches.sides),
            first_sample: 0,
            first: patches.first.map(|at| at as i32),
            sample_count: 0,
            latest: patches.latest.map(|at| at as i32),
            stride: 1,
            counts: words(patches.counts),
            gain,
        }
    }
}

/// Returns the FFTs across the traces of `count` patches.
fn ffts(patches: &Patches, count: usize, scheme: FftScheme) -> [AxisFft<'static>; 2] {
    let [x, y, _] = patches.sides;
    let planes = count * FREQUENCIES;
    // An axis of 1 is copied, so that there are always two passes and the result is where it started.
    [AxisFft::new(planes * x, y, 1), AxisFft::new(planes, x, y)].map(|axis| AxisFft { scheme, ..axis })
}

impl GpuEngine {
    /// Returns the number of patches in a batch, and two pairs of buffers that each hold a batch.
    fn patch_buffers(&self, patches: &Patches) -> Result<(usize, [[Buffer; 2]; 2])> {
        let len = patches.traces() * FREQUENCIES;
        let max_patches: usize =
            (0..3).map(|c| patches.shape[c].div_ceil(patches.step(c)) + 1 + EXTRA_PATCHES).product();
        let is_memory_short = self.low_memory || self.session.budget.is_some();
        let max_len = if is_memory_short { self.blocks.work_len } else { self.blocks.chunk_len / 2 };
        // A small patch has more bytes of floors than of coefficients, and those must fit too.
        let limit = max_len.min(MAX_BATCH_LEN) * len / len.max(size_of::<Floors>() / 8);
        // Patches of other sizes then mostly find the same buffers.
        let capacity = (max_patches * len).next_power_of_two().min(limit).max(len);
        let count = capacity / len;
        let buffer = || self.session.scratch((8 * capacity).max(count * size_of::<Floors>()));
        Ok((count, [[buffer()?, buffer()?], [buffer()?, buffer()?]]))
    }

    /// Leaves the coefficients of the patches that `record` names in the first of `work`.
    fn frame(
        &self,
        commands: &mut Commands<'_>,
        patches: &Patches,
        record: PatchBatch,
        cube: &DeviceArray,
        work: &[Buffer; 2],
    ) -> Result<()> {
        let len = record.stored.iter().map(|&len| len as usize).product();
        let traces = record.patch_count as usize * patches.traces();
        for (samples, chunk) in pieces(len, self.blocks.chunk_len).zip(&cube.chunks) {
            let params = PatchBatch {
                first_sample: samples.start as u32,
                sample_count: samples.len() as u32,
                ..record
            };
            let bindings = [chunk.bind(), work[0].bind()];
            commands.dispatch(Shader::Framing, bytes_of(&params), &bindings, flat(traces))?;
        }
        let axes = ffts(patches, record.patch_count as usize, self.line_scheme);
        fft::record(commands, &axes, false, BufferRoute::new(None, None, work)).map(drop)
    }

    pub(super) fn find_floors(&self, patches: &Patches, cube: &DeviceArray) -> Result<Vec<Floors>> {
        let (count, [work, [found, _]]) = self.patch_buffers(patches)?;
        let mut floors: Vec<Floors> = bytemuck::zeroed_vec(patches.len());
        let mut downloads = Downloads::new(&self.session, count.min(floors.len()) * size_of::<Floors>());
        for (batch, floors) in pieces(patches.len(), count).zip(floors.chunks_mut(count)) {
            let record = PatchBatch::new(patches, &batch, patches.gains()[0]);
            self.session.submit(self.patch_stage(patches, &batch, 1), |commands| {
                self.frame(commands, patches, record, cube, &work)?;
                let params = PatchFloorsParams {
                    sides: [record.sides[0], record.sides[1]],
                    patch_count: record.patch_count,
                    neighbour_weight: FLOOR_NEIGHBOUR_WEIGHT,
                };
                let bindings = [work[0].bind(), found.bind()];
                commands.dispatch(Shader::PatchFloors, bytes_of(&params), &bindings, rows_of(batch.len()))
            })?;
            downloads.read(&found, floors)?;
        }
        downloads.finish()?;
        Ok(floors)
    }

    pub(super) fn discard_in_patches(
        &self,
        patches: &Patches,
        rule: &PatchRule,
        cube: &DeviceArray,
        guide: Guide<'_, DeviceArray>,
    ) -> Result<DeviceArray> {
        let (count, [own, other]) = self.patch_buffers(patches)?;
        let sum = self.array(patches.stored.iter().product(), super::Session::zeroed_buffer)?;
        let [forward, inverse] = patches.gains();
        for batch in pieces(patches.len(), count) {
            let record = PatchBatch::new(patches, &batch, forward);
            let source = match guide {
                Guide::Own => None,
                Guide::Twin(cube) => Some((cube, record)),
                Guide::Coarse { cube, shape, stride } => {
                    let shape = words(shape);
                    Some((cube, PatchBatch { shape, stored: shape, stride: stride as u32, ..record }))
                }
            };
            let stage = self.patch_stage(patches, &batch, if source.is_some() { 3 } else { 2 });
            self.session.submit(stage, |commands| {
                self.frame(commands, patches, record, cube, &own)?;
                if let Some((cube, record)) = source {
                    self.frame(commands, patches, record, cube, &other)?;
                }
                let params = PatchShrinkParams {
                    sides: [record.sides[0], record.sides[1]],
                    patch_count: record.patch_count,
                    neighbour_weight: rule.side,
                    relative: rule.relative,
                    floor: rule.floor,
                    softness: rule.softness,
                    is_coarse: matches!(guide, Guide::Coarse { .. }).into(),
                    noise: rule.noise,
                };
                let guide_values = if source.is_some() { &other[0] } else { &own[0] };
                let bindings = [guide_values, &own[0], &own[1]].map(Buffer::bind);
                commands.dispatch(Shader::PatchShrink, bytes_of(&params), &bindings, rows_of(batch.len()))?;
                let route = BufferRoute::new(Some(&own[1]), None, &other);
                fft::record(commands, &ffts(patches, batch.len(), self.line_scheme), true, route)?;
                let record = PatchBatch { gain: inverse, ..record };
                let traces = flat(batch.len() * patches.traces());
                let bindings = other.each_ref().map(Buffer::bind);
                commands.dispatch(Shader::Unframing, bytes_of(&record), &bindings, traces)?;
                self.overlap(commands, patches, record, &other[1], &sum)
            })?;
        }
        Ok(sum)
    }

    /// Adds the samples of the patches that `record` names to `sum`.
    fn overlap(
        &self,
        commands: &mut Commands<'_>,
        patches: &Patches,
        record: PatchBatch,
        samples: &Buffer,
        sum: &DeviceArray,
    ) -> Result<()> {
        let [_, ny, nt] = patches.stored;
        let ends = [record.first_patch, record.first_patch + record.patch_count - 1];
        let [first, last] = ends.map(|number| crate::array::unravel(number as usize, patches.counts));
        let edge = |c: usize, n: usize, past: usize| {
            (patches.start(c, n) + past as isize).clamp(0, patches.shape[c] as isize) as usize
        };
        let rows = edge(0, first[0], 0)..edge(0, last[0], patches.sides[0]);
        // A batch within one line of a section touches only some of its traces.
        let is_one_line = rows.len() == 1 && first[0] == last[0];
        let columns =
            if is_one_line { edge(1, first[1], 0)..edge(1, last[1], patches.sides[1]) } else { 0..ny };
        let touched = (rows.start * ny + columns.start) * nt..((rows.end.max(1) - 1) * ny + columns.end) * nt;
        for (in_chunk, chunk) in
            pieces(patches.stored.iter().product(), self.blocks.chunk_len).zip(&sum.chunks)
        {
            let range = overlap(&touched, &in_chunk);
            if !range.is_empty() {
                let params = OverlapParams {
                    patches: PatchBatch {
                        first_sample: range.start as u32,
                        sample_count: range.len() as u32,
                        ..record
                    },
                    buffer_start: in_chunk.start as u32,
                    padding: [0; 3],
                };
                let bindings = [samples.bind(), chunk.bind()];
                commands.dispatch(Shader::Overlap, bytes_of(&params), &bindings, flat(range.len()))?;
            }
        }
        Ok(())
    }

    fn patch_stage(&self, patches: &Patches, batch: &Range<usize>, transforms: usize) -> crate::Stage {
        let stage = Patches { counts: [batch.len(), 1, 1], ..*patches }.stage(transforms);
        // Framing and each axis are a pass, and so is the work on the coefficients.
        crate::Stage { bytes: 4 * stage.bytes, ..stage }
    }
}
