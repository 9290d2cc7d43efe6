//! Batches of boxes: smearing and each box's pruned FFT, spread over the threads.

use super::crop::{Windowed, crop, paste};
use super::runs::{PLANE_GROUP, PointRun, list_runs};
use super::{CpuEngine, Scratch};
use crate::Complex32;
use crate::array::{magnitude_of_piece, overlap, pieces};
use crate::backend::layout::{live_columns, live_dips};
use crate::backend::selection::{Entry, Selection, entries_in};
use crate::backend::{Batch, BoxLayout, Layout};
use crate::fft::Span;
use crate::parallel::{InParallel, thread_count};
use crate::runtime::meter::{BOX_FFT, Stage};
use std::ops::Range;

/// The coefficients that an adjoint starts from.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    /// All of them, from this index on.
    Dense(usize, &'a [Complex32]),
    Sparse(&'a [Entry]),
}

impl Source<'_> {
    /// Fills `values` with the coefficients from `first` on.
    fn copy_to(self, first: usize, values: &mut [Complex32]) {
        match self {
            Self::Dense(start, all) => values.copy_from_slice(&all[first - start..][..values.len()]),
            Self::Sparse(entries) => {
                values.fill(Complex32::ZERO);
                for &(at, value) in entries_in(entries, &(first..first + values.len())) {
                    values[at - first] = value;
                }
            }
        }
    }
}

impl CpuEngine {
    /// Pairs each box of `batch` with its part of `values`.
    pub(super) fn split<'a, T: Send>(
        &'a self,
        batch: &Batch,
        mut values: &'a mut [T],
    ) -> impl ExactSizeIterator<Item = (&'a BoxLayout, &'a mut [T])> + Send + use<'a, T> {
        let take = move |b: &'a BoxLayout| {
            let part;
            (part, values) = std::mem::take(&mut values).split_at_mut(b.len());
            (b, part)
        };
        self.layout.boxes[batch.boxes.clone()].iter().map(take)
    }

    /// Runs `work` on one thread of the pool, as part of `stage`.
    fn timed(&self, stage: impl FnOnce() -> Stage, work: impl FnOnce()) {
        if self.meter.is_profiling() {
            self.meter.time(1.0 / thread_count() as f64, stage, work)
        } else {
            work()
        }
    }

    pub(super) fn analyse_batch(&self, grid: &[f32], batch: &Batch, coefficients: &mut [Complex32]) {
        let tables = self.window_tables(batch.index == 0);
        self.split(batch, coefficients).zip(batch.boxes.clone()).in_parallel().one_at_a_time().for_each_init(
            <(Scratch, Vec<PointRun>)>::default,
            |(scratch, runs), ((b, values), n)| {
                self.analyse_box(grid, (b, tables.as_ref().map(|tables| &tables[n])), values, runs, scratch);
            },
        );
    }

    /// Analyses each box of `batch` into a thread's own memory, and shows it to `selection` while it is in cache.
    pub(super) fn select_in_batch(&self, grid: &[f32], batch: &Batch, selection: &Selection) {
        self.layout.boxes[batch.boxes.clone()].iter().in_parallel().one_at_a_time().for_each_init(
            <(Scratch, Vec<PointRun>, Vec<Complex32>)>::default,
            |(scratch, runs, values), b| {
                values.resize(b.len(), Complex32::ZERO);
                self.analyse_box(grid, (b, None), values, runs, scratch);
                selection.offer(b.offset, values);
            },
        );
    }

    fn analyse_box(
        &self,
        grid: &[f32],
        (b, table): Windowed<'_>,
        values: &mut [Complex32],
        runs: &mut Vec<PointRun>,
        scratch: &mut Scratch,
    ) {
        let (before, after) = split_order(b);
        let area = b.dims[1] * b.dims[2];
        let smearing = || Stage::new(self.layout.smearing_name(), 0, 0);
        self.meter.record(self.layout.smearing_stage(b, 1));
        if !self.layout.is_on_grid() {
            self.timed(smearing, || list_runs(b, &b.cells[2], runs));
        }
        let mut runs = &runs[..];
        // The planes of a group are transformed while they are still in cache.
        for group in plane_groups(b) {
            self.timed(smearing, || {
                values[group.start * area..group.end * area].fill(Complex32::ZERO);
                if self.layout.is_on_grid() {
                    crop(self.pitch, grid, (b, table), group.clone(), bytemuck::cast_slice_mut(values));
                } else {
                    let count = runs.partition_point(|run| run.index()[0] < group.end);
                    self.smearer.gather(grid, b, runs, count, values);
                    runs = &runs[count..];
                }
            });
            for &axis in before {
                self.plane_fft(b, axis, true, &group, values, scratch);
            }
        }
        self.radial_fft(b, true, values, scratch);
        for group in plane_groups(b) {
            for &axis in after {
                self.plane_fft(b, axis, true, &group, values, scratch);
            }
        }
    }

    /// Transforms each box into `work`, and scatters it onto `grid`. Returns the magnitude of the coefficients,
    /// which is found while they are in cache.
    pub(super) fn synthesise_batch(
        &self,
        coefficients: Source<'_>,
        batch: &Batch,
        work: &mut [Complex32],
        grid: &mut [f32],
    ) -> f32 {
        let peaks = self
            .split(batch, work)
            .in_parallel()
            .one_at_a_time()
            .map_init(Scratch::default, |scratch, (b, values)| {
                self.transform_box(b, coefficients, values, scratch)
            });
        let peak = peaks.into_iter().max_by(f32::total_cmp).unwrap_or(0.0);
        let scatter = || self.scatter_batch(batch, work, grid);
        self.meter.time(1.0, || Stage::new(self.layout.smearing_name(), 0, 0), scatter);
        peak
    }

    /// Runs the adjoint's FFT of a box, from `source` to `values`. Returns the magnitude of `source`.
    fn transform_box(
        &self,
        b: &BoxLayout,
        source: Source<'_>,
        values: &mut [Complex32],
        scratch: &mut Scratch,
    ) -> f32 {
        let (before, after) = split_order(b);
        let area = b.dims[1] * b.dims[2];
        let mut peak = 0.0;
        for group in plane_groups(b) {
            let planes = &mut values[group.start * area..group.end * area];
            self.timed(
                || Stage::new(BOX_FFT, 0, 0),
                || source.copy_to(b.offset + group.start * area, planes),
            );
            peak = std::cmp::max_by(peak, magnitude_of_piece(bytemuck::cast_slice(planes)), f32::total_cmp);
            for &axis in after.iter().rev() {
                self.plane_fft(b, axis, false, &group, values, scratch);
            }
        }
        self.radial_fft(b, false, values, scratch);
        for group in plane_groups(b) {
            for &axis in before.iter().rev() {
                self.plane_fft(b, axis, false, &group, values, scratch);
            }
        }
        self.meter.record(self.layout.smearing_stage(b, 2));
        peak
    }

    /// Adds the boxes in `work` to `grid`. A row lies at one time frequency, so threads can own slabs of planes.
    /// Kernels reach into the next slab: even slabs go first, then odd ones, and no cell has two writers at once.
    fn scatter_batch(&self, batch: &Batch, work: &[Complex32], grid: &mut [f32]) {
        let slabs = &self.slabs[batch.index];
        let tables = self.window_tables(batch.index == 0);
        for parity in 0..2 {
            let mut remaining = &mut *grid;
            let mut tasks = Vec::new();
            for owned in slabs.iter().skip(parity).step_by(2).rev() {
                let slab;
                (remaining, slab) = remaining.split_at_mut(2 * owned.start * self.pitch.plane);
                tasks.push((owned, slab));
            }
            tasks.into_iter().in_parallel().one_at_a_time().for_each_init(Vec::new, |runs, (owned, slab)| {
                for n in batch.boxes.clone() {
                    let b = &self.layout.boxes[n];
                    let values = &work[b.offset - batch.coefficients.start..];
                    if self.layout.is_on_grid() {
                        let table = tables.as_ref().map(|tables| &tables[n]);
                        paste(self.pitch, bytemuck::cast_slice(values), (b, table), owned, slab);
                    } else if !overlap(&b.cells[2], owned).is_empty() {
                        list_runs(b, owned, runs);
                        self.smearer.scatter(values, b, runs, slab, owned.start);
                    }
                }
            });
        }
    }

    /// Transforms the radial axis of a box. Until the dip axis has been transformed, only the live dips need it.
    fn radial_fft(&self, b: &BoxLayout, inverse: bool, values: &mut [Complex32], scratch: &mut Scratch) {
        let [len, dips, width] = b.dims;
        let (before, _) = split_order(b);
        let live = if before.contains(&1) { 0..dips } else { live_dips(&b.rows, dips) };
        let columns = live.start * width..live.end * width;
        let stage = || Stage::fft(BOX_FFT, live.len() * width * len, len);
        self.timed(stage, || {
            self.fft(len, inverse).across(values, dips * width, columns, [Span::whole(len); 2], scratch)
        });
    }

    /// Transforms the dip or azimuth axis of a `group` of a box's planes, leaving out the lines that the forward
    /// transform knows to be zero and that the adjoint will not read.
    fn plane_fft(
        &self,
        b: &BoxLayout,
        axis: usize,
        inverse: bool,
        group: &Range<usize>,
        values: &mut [Complex32],
        scratch: &mut Scratch,
    ) {
        let [_, dips, width] = b.dims;
        if b.dims[axis] == 1 {
            return;
        }
        let rows = &b.rows[group.start * dips..group.end * dips];
        let mut values = &mut values[group.start * dips * width..group.end * dips * width];
        let fft = self.fft(b.dims[axis], inverse);
        let is_first = b.order[0] == axis;
        let stage = || Stage { bytes: 0, ..Stage::fft(BOX_FFT, rows.len() * width, fft.len) };
        self.timed(stage, || match (axis, is_first) {
            (1, _) => {
                for (plane, rows) in values.chunks_exact_mut(dips * width).zip(rows.chunks(dips)) {
                    let columns = if is_first { live_columns(rows) } else { 0..width };
                    fft.across(plane, width, columns, [Span::whole(dips); 2], scratch);
                }
            }
            (_, false) => fft.along(values, scratch),
            (_, true) => {
                for run in rows.chunk_by(|a, b| a.is_empty() == b.is_empty()) {
                    let lines = values.split_off_mut(..run.len() * width).unwrap_or_default();
                    if !run[0].is_empty() {
                        fft.along(lines, scratch);
                    }
                }
            }
        });
    }
}

/// Cuts a box into groups of planes that stay in the nearest cache. A section's planes are single rows, so it has many in each.
fn plane_groups(b: &BoxLayout) -> impl Iterator<Item = Range<usize>> + use<> {
    const POINTS: usize = 2048;
    let area = b.dims[1] * b.dims[2];
    // Eight short lines are transformed at once.
    let multiple = if b.dims[1] == 1 { 2 * PLANE_GROUP } else { PLANE_GROUP };
    pieces(b.dims[0], POINTS.div_ceil(area).next_multiple_of(multiple))
}

/// Returns the axes that come before and after the radial one. They are transformed plane by plane, in cache.
fn split_order(b: &BoxLayout) -> (&[usize], &[usize]) {
    let at = b.order.iter().position(|&axis| axis == 0).unwrap_or(0);
    (&b.order[..at], &b.order[at + 1..])
}

/// Cuts the grid into slabs of planes in which equal numbers of a batch's kernels start: an even and an odd one for
/// each thread. Thick slabs share few cells with their neighbours, and none is thinner than a kernel.
pub(super) fn slabs_of(layout: &Layout, batch: &Batch) -> Vec<Range<usize>> {
    let time = &layout.grid[2];
    let mut points = vec![0; time.cells.count];
    for b in &layout.boxes[batch.boxes.clone()] {
        for radial in 0..b.dims[0] {
            for (dip, row) in b.plane(radial).iter().enumerate().filter(|(_, row)| !row.is_empty()) {
                points[(b.placement.at([radial, dip, 0])[2] >> 32) as usize] +=
                    (row.end - row.start) as usize;
            }
        }
    }
    let total: usize = points.iter().sum();
    let slab_count = 2 * thread_count();
    let mut slabs = Vec::new();
    let mut start = 0;
    let mut done = 0;
    for (plane, &in_plane) in points.iter().enumerate() {
        // A slab ends where the middle of this plane passes its quota of `total / slab_count` points.
        let is_full = slab_count * (2 * done + in_plane) > 2 * total * (slabs.len() + 1);
        if is_full && plane >= start + time.width {
            slabs.push(start..plane);
            start = plane;
        }
        done += in_plane;
    }
    slabs.push(start..points.len());
    slabs
}
