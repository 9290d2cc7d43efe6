//! Batches of boxes: smearing, windowing and each box's FFT.

use super::fft::{self, AxisFft, Route, fft_stage};
use super::session::{Buffer, Commands, Session, rows_of, words};
use super::spectrum::{DeviceSpectrum, DeviceSum};
use super::tiles::{Round, cells_to_indices, tile_lists};
use super::{GpuEngine, Shader};
use crate::Result;
use crate::backend::meter::{BOX_FFT, SMEARING, Stage};
use crate::backend::{Batch, Layout};
use crate::ranges::meet;
use crate::tiling::Window;
use bytemuck::{Pod, Zeroable};
use std::ops::Range;
use std::sync::OnceLock;

/// `FourierBox` of `shaders/shared/box.wgsl`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct BoxRecord {
    pub window: Window,
    /// The origin and three steps, each as whole parts and fractions.
    pub placement: [[[u32; 4]; 2]; 4],
    pub to_radial: [f32; 3],
    pub first_value: u32,
    pub to_dip: [f32; 3],
    pub first_row: u32,
    pub to_azimuth: [f32; 3],
    pub first_live_row: u32,
    pub dims: [u32; 3],
    pub live_rows: u32,
    pub probe_turns: [[f32; 4]; 3],
}

/// Consecutive boxes of equal dimensions, which share their dispatches.
pub(super) struct Group {
    pub boxes: Range<usize>,
    pub dims: [usize; 3],
    pub first_value: usize,
    axes: Vec<AxisFft>,
    /// `Walk` of `shaders/shared/points.wgsl`, and the workgroups that go with it.
    walk: [u32; 4],
    workgroups: [usize; 3],
}

/// What the shaders need to know of a batch.
pub(super) struct BatchTables {
    pub boxes: Buffer,
    rows: Buffer,
    pub groups: Vec<Group>,
    /// Made by the first adjoint.
    tiles: OnceLock<(Vec<Round>, Buffer)>,
}

impl BatchTables {
    pub fn new(session: &Session, layout: &Layout, batch: &Batch) -> Result<Self> {
        let all_rows: usize = layout.boxes[batch.boxes.clone()].iter().map(|b| b.rows.len()).sum();
        let (mut records, mut rows, mut live_rows) = (Vec::new(), Vec::<[u32; 2]>::new(), Vec::new());
        for n in batch.boxes.clone() {
            let (b, matrix) =
                (&layout.boxes[n], cells_to_indices(layout, n).map(|row| row.map(|x| x as f32)));
            let fixed = |[x, y, z]: [i64; 3]| [32, 0].map(|shift| [x, y, z, 0].map(|p| (p >> shift) as u32));
            let [radial, dip, azimuth] = b.placement.steps;
            let live: Vec<usize> = (0..b.rows.len()).filter(|&row| !b.rows[row].is_empty()).collect();
            records.push(BoxRecord {
                window: b.window,
                placement: [b.placement.origin, radial, dip, azimuth].map(fixed),
                to_radial: matrix[0],
                first_value: (b.offset - batch.coefficients.start) as u32,
                to_dip: matrix[1],
                first_row: rows.len() as u32,
                to_azimuth: matrix[2],
                first_live_row: (all_rows + live_rows.len()) as u32,
                dims: words(b.dims),
                live_rows: live.len() as u32,
                probe_turns: layout.probe_turns(n).map(|[x, y, z]| [x, y, z, 0.0]),
            });
            rows.extend(b.rows.iter().map(|row| [row.start, row.end]));
            live_rows.extend(live.iter().map(|row| words([row / b.dims[1], row % b.dims[1]])));
        }
        rows.append(&mut live_rows);
        let (mut groups, mut first) = (Vec::new(), 0);
        for run in layout.boxes[batch.boxes.clone()].chunk_by(|a, b| a.dims == b.dims) {
            let (dims, record) = (run[0].dims, &records[first]);
            let mut order: Vec<usize> = run[0].order.into_iter().filter(|&axis| dims[axis] > 1).collect();
            order.resize(order.len().max(1), 0);
            let fft = |&axis: &usize| AxisFft {
                first_row: (axis == 2 && order[0] == 2).then_some(record.first_row as usize),
                ..AxisFft::new(
                    run.len() * dims[..axis].iter().product::<usize>(),
                    dims[axis],
                    dims[axis + 1..].iter().product(),
                )
            };
            let axes = order.iter().map(fft).collect();
            let (team, turns) = (dims[2].next_power_of_two().min(8), if dims[2] > 4096 { 1 } else { 8 });
            let live_rows =
                records[first..][..run.len()].iter().map(|r| r.live_rows as usize).max().unwrap_or(0);
            let [across, down, _] = rows_of(live_rows.div_ceil(64 / team * turns));
            groups.push(Group {
                boxes: first..first + run.len(),
                dims,
                first_value: record.first_value as usize,
                axes,
                walk: words([first, team, turns, 0]),
                workgroups: [across, down, run.len()],
            });
            first += run.len();
        }
        Ok(Self {
            boxes: session.buffer_of(&records)?,
            rows: session.buffer_of(&rows)?,
            groups,
            tiles: OnceLock::new(),
        })
    }
}

impl GpuEngine {
    fn widths(&self) -> [usize; 3] {
        [0, 1, 2].map(|c| self.layout.grid[c].width)
    }

    fn smearing_stage(&self, batch: &Batch, passes: usize) -> Stage {
        let stages =
            self.layout.boxes[batch.boxes.clone()].iter().map(|b| self.layout.smearing_stage(b, passes));
        let (bytes, operations) =
            stages.fold((0, 0), |sum, stage| (sum.0 + stage.bytes, sum.1 + stage.operations));
        Stage::new(SMEARING, bytes as usize, operations as usize)
    }

    fn box_ffts(
        &self,
        batch: &Batch,
        source: Option<&Buffer>,
        sink: Option<&Buffer>,
        work: &[Buffer; 2],
    ) -> Result<()> {
        let (tables, forward) = (&self.tables[batch.index], source.is_none());
        let record = |commands: &mut Commands<'_>| {
            tables.groups.iter().try_for_each(|group| {
                let mut axes = group.axes.clone();
                if !forward {
                    axes.reverse();
                }
                let route = Route { source, sink, work, offset: group.first_value, rows: &tables.rows };
                fft::record(commands, &axes, forward, route).map(drop)
            })
        };
        self.session
            .submit(fft_stage(BOX_FFT, tables.groups.iter().flat_map(|group| &group.axes)), record)
            .map(drop)
    }

    pub(super) fn analyse_batch(
        &self,
        spectrum: &DeviceSpectrum,
        batch: &Batch,
        coefficients: &Buffer,
    ) -> Result<()> {
        let (tables, values, widths) = (&self.tables[batch.index], &spectrum.work[0], self.widths());
        self.session.submit(self.smearing_stage(batch, 1), |commands| {
            commands.clear(values, 8 * batch.coefficients.len());
            for (cells, texture) in self.blocks.textures.iter().zip(&spectrum.textures) {
                for group in &tables.groups {
                    let boxes = &self.layout.boxes[batch.boxes.clone()][group.boxes.clone()];
                    if !boxes.iter().any(|b| meet(&b.cells, cells)) {
                        continue;
                    }
                    let (corner, limit) =
                        (|c: usize| cells[c].start, |c: usize| cells[c].end + 1 - widths[c]);
                    let place = words([corner(0), corner(1), corner(2), 0, limit(0), limit(1), limit(2), 0]);
                    let walk = bytemuck::cast([group.walk, [0; 4]]);
                    let params = [self.layout.kernel.polynomial.map(f32::to_bits), place, walk];
                    let grid = wgpu::BindingResource::TextureView(&texture.view);
                    let resources = [tables.boxes.bind(), tables.rows.bind(), grid, values.bind()];
                    commands.dispatch(
                        Shader::GatheredSmearing { widths },
                        &params,
                        &resources,
                        group.workgroups,
                    )?;
                }
            }
            Ok(())
        })?;
        self.box_ffts(batch, None, Some(coefficients), &spectrum.work)
    }

    pub(super) fn synthesise_batch(
        &self,
        coefficients: &Buffer,
        batch: &Batch,
        sum: &DeviceSum,
    ) -> Result<()> {
        let (tables, values) = (&self.tables[batch.index], &sum.work[0]);
        self.box_ffts(batch, Some(coefficients), None, &sum.work)?;
        let (rounds, tiles) = match tables.tiles.get() {
            Some(known) => known,
            None => {
                let (rounds, words) = tile_lists(&self.layout, batch, &self.blocks.slabs);
                let buffer = self.session.buffer_of(&words)?;
                tables.tiles.get_or_init(|| (rounds, buffer))
            }
        };
        let mut stage = self.smearing_stage(batch, 2);
        stage.bytes +=
            16 * self.layout.boxes[batch.boxes.clone()].iter().map(|b| b.live_points as u64).sum::<u64>();
        let record = |commands: &mut Commands<'_>| {
            for group in &tables.groups {
                let resources = [tables.boxes.bind(), tables.rows.bind(), values.bind()];
                commands.dispatch(Shader::Windowing, &group.walk, &resources, group.workgroups)?;
            }
            rounds.iter().try_for_each(|round| {
                let (slab, rows) = (&self.blocks.slabs[round.slab], self.layout.grid[0].cells.count);
                let place = words([
                    rows,
                    self.blocks.sum_pitch,
                    slab.len(),
                    slab.start,
                    round.first_word,
                    round.tiles,
                    0,
                    0,
                ]);
                let params = [self.layout.kernel.polynomial.map(f32::to_bits), place];
                let resources =
                    [&tables.boxes, &tables.rows, tiles, values, &sum.slabs[round.slab]].map(Buffer::bind);
                commands.dispatch(
                    Shader::ScatteredSmearing { widths: self.widths() },
                    &params,
                    &resources,
                    rows_of(round.tiles),
                )
            })
        };
        self.session.submit(stage, record).map(drop)
    }
}
