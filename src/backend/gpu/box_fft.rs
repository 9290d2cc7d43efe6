//! The FFTs of a batch of boxes, as plain data: one pass for each axis, or one for the boxes' planes and one for their
//! last axis. The passes skip what is known to be zero.

use super::fft::{AxisFft, common_scheme, even_radices};
use super::records::{FftJob, PlaneTask, words};
use super::shader::{FftScheme, MAX_PLANE_POINTS, MAX_RADIX, PlaneScheme, WORKGROUP_POINTS};
use crate::array::{hull, pieces};
use crate::backend::BoxLayout;
use std::collections::HashSet;
use std::ops::Range;

/// Pairs of words that the shaders of a batch look up: ranges of live points, and each workgroup's task.
#[derive(Default)]
pub(super) struct LookupTable(pub Vec<[u32; 2]>);

impl LookupTable {
    /// Appends the entries, and returns their indices.
    pub fn add(&mut self, entries: impl IntoIterator<Item = [usize; 2]>) -> Range<usize> {
        let start = self.0.len();
        self.0.extend(entries.into_iter().map(|entry| entry.map(|word| word as u32)));
        start..self.0.len()
    }
}

/// A line with this range is neither read nor written. One with an empty range is written as zeros.
const SKIPPED: [usize; 2] = [1, 0];

/// A plane is shared among at most this many workgroups. Each reads all of it, so more would save nothing.
const MAX_SHARES: usize = 3;

/// One dispatch, which transforms one axis of every box.
#[derive(Clone)]
pub(super) struct BoxFftPass {
    pub tasks: Range<usize>,
    pub operations: u64,
}

/// One axis of one box, and where in the table each of its lines finds its live range.
struct AxisStep {
    axis: usize,
    first_range: usize,
    /// Each index of the axes before `axis` has its own range, or each dip does. Otherwise all lines share one.
    per_outer: bool,
    per_dip: bool,
}

#[derive(Default)]
pub(super) struct BoxFfts {
    /// These are in the order of the forward transform. There are none if some line is too long for one pass.
    pub passes: Vec<BoxFftPass>,
    pub jobs: Vec<FftJob>,
    /// These can take the place of the first two passes. There are none unless all boxes have them.
    pub planes: Vec<PlaneTask>,
    /// Each box's rows start at this entry of the table.
    pub first_rows: Vec<usize>,
    /// If this is set, the first pass reads only live points, so the other points need not be zeroed.
    pub pruned: bool,
    /// The passes read and write this many bytes in all.
    bytes: u64,
    /// With `planes` they move so many, in the adjoint and in the forward transform.
    fused_bytes: [u64; 2],
}

pub(super) fn axis_fft(dims: [usize; 3], axis: usize, boxes: usize) -> AxisFft<'static> {
    AxisFft::new(
        boxes * dims[..axis].iter().product::<usize>(),
        dims[axis],
        dims[axis + 1..].iter().product(),
    )
}

/// Returns a [`common_scheme`] for the FFTs of all `boxes`.
pub(super) fn scheme_of(boxes: &[BoxLayout], preferred: FftScheme) -> FftScheme {
    let shapes: HashSet<[usize; 3]> = boxes.iter().map(|b| b.dims).collect();
    let axes = shapes.into_iter().flat_map(|dims| [0, 1, 2].map(|axis| axis_fft(dims, axis, 1)));
    common_scheme(&axes.collect::<Vec<_>>(), preferred)
}

/// Returns the scheme for the planes of `boxes`, whose lines take `scheme`, in so many `bytes` of workgroup memory.
pub(super) fn plane_scheme_of(boxes: &[BoxLayout], scheme: FftScheme, bytes: usize) -> PlaneScheme {
    let smaller_plane = |b: &BoxLayout| b.dims[0].min(b.dims[1]) * b.dims[2];
    let needed = boxes.iter().map(smaller_plane).max().unwrap_or(1).next_multiple_of(WORKGROUP_POINTS);
    // The shader spreads each run of 16 points over the banks, so it needs whole runs.
    let points = needed.min(MAX_PLANE_POINTS).min(bytes / 8 / 16 * 16);
    PlaneScheme { points, largest: if scheme.stages == 2 { scheme.largest } else { MAX_RADIX } }
}

/// The parts of a box that are not zero once its rows are transformed, if `second` is the next axis.
struct LiveRanges {
    second: usize,
    /// Each index along the last axis to be transformed has this range along the second.
    lines: Vec<Range<usize>>,
    /// This is the range along the last axis.
    last: Range<usize>,
}

impl LiveRanges {
    fn new(b: &BoxLayout, second: usize) -> Self {
        let row = |key: usize, n: usize| if second == 1 { key * b.dims[1] + n } else { n * b.dims[1] + key };
        let live = |key: usize| {
            hull((0..b.dims[second]).filter(|&n| !b.rows[row(key, n)].is_empty()).map(|n| n..n + 1))
        };
        let lines: Vec<Range<usize>> = (0..b.dims[1 - second]).map(live).collect();
        let last = hull((0..lines.len()).filter(|&key| !lines[key].is_empty()).map(|key| key..key + 1));
        Self { second, lines, last }
    }

    /// Returns the number of points that the three passes read and write.
    fn traffic(&self, b: &BoxLayout) -> usize {
        let rows: usize = self.lines.iter().map(Range::len).sum();
        b.live_points + 2 * b.dims[2] * (rows + self.last.len() * b.dims[self.second]) + b.len()
    }

    /// Returns the fewest workgroups that can share a plane, and the radices of their columns and of their rows.
    fn shares(&self, b: &BoxLayout, scheme: PlaneScheme) -> Option<(usize, [[u32; 2]; 2])> {
        let radices = |len: usize| even_radices(len, 2, scheme.largest).map(|two| words([two[0], two[1]]));
        let height = b.dims[self.second];
        let fits =
            |shares: &usize| height.is_multiple_of(*shares) && height / shares * b.dims[2] <= scheme.points;
        (1..=MAX_SHARES)
            .filter(fits)
            .find_map(|shares| Some((shares, [radices(height / shares)?, radices(b.dims[2])?])))
    }

    /// Returns the number of points that two passes move, in the adjoint and in the forward transform.
    fn fused_traffic(&self, b: &BoxLayout, scheme: PlaneScheme) -> Option<[usize; 2]> {
        let (shares, _) = self.shares(b, scheme)?;
        let planes = self.last.len() * b.dims[self.second] * b.dims[2];
        Some([planes, b.live_points].map(|read| b.live_points + 2 * planes + b.len() + (shares - 1) * read))
    }

    /// Returns the tasks that take the box's planes in one pass, if they can. It starts at `first_value` and `first_row`.
    fn plane_tasks(
        &self,
        b: &BoxLayout,
        scheme: PlaneScheme,
        [first_value, first_row]: [usize; 2],
    ) -> Option<Vec<PlaneTask>> {
        let (shares, [column_radices, row_radices]) = self.shares(b, scheme)?;
        let height = b.dims[self.second] / shares;
        let row_steps = if self.second == 1 { [b.dims[1], 1] } else { [1, b.dims[1]] };
        let task = |planes: &Range<usize>, share: usize| {
            let first = self.last.start + planes.start;
            let live = if shares == 1 {
                hull(self.lines[first..][..planes.len()].iter().cloned())
            } else {
                0..height
            };
            PlaneTask {
                column_radices,
                row_radices,
                row_steps: words(row_steps),
                live_rows: words([live.start, live.end]),
                first_value: (first_value + first * row_steps[0] * b.dims[2]) as u32,
                first_row: (first_row + first * row_steps[0]) as u32,
                plane_count: planes.len() as u32,
                share: share as u32,
                share_count: shares as u32,
                padding: 0,
            }
        };
        let groups = pieces(self.last.len(), scheme.points / (height * b.dims[2]));
        Some(groups.flat_map(|planes| (0..shares).map(move |share| task(&planes, share))).collect())
    }

    /// Adds the ranges of the three passes to `table`.
    fn steps(&self, b: &BoxLayout, table: &mut LookupTable) -> Vec<AxisStep> {
        // A dead line between live ones is read by the next pass, so it has to be written.
        let entry = |live: Range<usize>, is_read: bool| match (live.is_empty(), is_read) {
            (false, _) => [live.start, live.end],
            (true, true) => [0, 0],
            (true, false) => SKIPPED,
        };
        let rows = table.add(b.rows.iter().enumerate().map(|(n, row)| {
            let index = [n / b.dims[1], n % b.dims[1]];
            entry(
                row.start as usize..row.end as usize,
                self.lines[index[1 - self.second]].contains(&index[self.second]),
            )
        }));
        let lines = table.add(
            self.lines.iter().enumerate().map(|(key, live)| entry(live.clone(), self.last.contains(&key))),
        );
        let last = table.add([entry(self.last.clone(), true)]);
        vec![
            AxisStep { axis: 2, first_range: rows.start, per_outer: true, per_dip: false },
            AxisStep {
                axis: self.second,
                first_range: lines.start,
                per_outer: self.second == 1,
                per_dip: self.second == 0,
            },
            AxisStep { axis: 1 - self.second, first_range: last.start, per_outer: false, per_dip: false },
        ]
    }
}

impl BoxFfts {
    /// Plans for `boxes`, and adds their rows to `table`. With `fixed_order`, every line is transformed whole.
    pub fn new(
        boxes: &[BoxLayout],
        scheme: FftScheme,
        planes: PlaneScheme,
        fixed_order: bool,
        table: &mut LookupTable,
    ) -> Self {
        let is_used = |axis: usize| boxes.iter().any(|b| b.dims[axis] > 1);
        let has_job = |b: &BoxLayout, axis: usize| axis_fft(b.dims, axis, 1).job(scheme, 0).is_some();
        let is_short = boxes.iter().all(|b| (0..3).all(|axis| has_job(b, axis)));
        let pruned = is_short && !fixed_order && (0..3).all(is_used);
        let mut plan = Self { pruned, ..Self::default() };

        let mut plane_tasks = Vec::new();
        // Each pass has a step for each box.
        let mut passes: Vec<Vec<(&BoxLayout, AxisStep)>> = Vec::new();
        for b in boxes {
            let first_row = table.0.len();
            plan.first_rows.push(first_row);
            let steps = if pruned {
                // Only rows have exact ranges, so they go first.
                let [dips, radii] = [1, 0].map(|second| LiveRanges::new(b, second));
                let cost = |ranges: &LiveRanges| {
                    ranges.fused_traffic(b, planes).map_or((true, ranges.traffic(b)), |[a, b]| (false, a + b))
                };
                let ranges = if cost(&radii) < cost(&dips) { radii } else { dips };
                plan.bytes += 8 * ranges.traffic(b) as u64;
                for (bytes, points) in
                    plan.fused_bytes.iter_mut().zip(ranges.fused_traffic(b, planes).unwrap_or_default())
                {
                    *bytes += 8 * points as u64;
                }
                plane_tasks.push(ranges.plane_tasks(b, planes, [b.offset - boxes[0].offset, first_row]));
                ranges.steps(b, table)
            } else {
                table.add(b.rows.iter().map(|row| [row.start as usize, row.end as usize]));
                let mut axes: Vec<usize> = b.order.into_iter().filter(|&axis| is_used(axis)).collect();
                axes.resize(axes.len().max(1), 0);
                plan.bytes += (16 * b.len() * axes.len()) as u64;
                let whole = |axis: usize| AxisStep {
                    axis,
                    first_range: table.add([[0, b.dims[axis]]]).start,
                    per_outer: false,
                    per_dip: false,
                };
                axes.into_iter().map(whole).collect()
            };
            passes.resize_with(steps.len(), Vec::new);
            for (pass, step) in passes.iter_mut().zip(steps) {
                pass.push((b, step));
            }
        }
        for steps in passes.iter().filter(|_| is_short) {
            plan.add_pass(steps, boxes[0].offset, scheme, table);
        }
        plan.planes = plane_tasks.into_iter().collect::<Option<Vec<_>>>().unwrap_or_default().concat();
        plan
    }

    /// Returns whether the `forward` transform, or else the adjoint, moves fewer bytes with the planes' pass.
    pub fn is_fused(&self, forward: bool) -> bool {
        !self.planes.is_empty() && self.fused_bytes[usize::from(forward)] < self.bytes
    }

    pub fn bytes(&self, forward: bool) -> u64 {
        if self.is_fused(forward) { self.fused_bytes[usize::from(forward)] } else { self.bytes }
    }

    /// Adds the pass that takes each box through its own step. The batch starts at coefficient `first`.
    fn add_pass(
        &mut self,
        steps: &[(&BoxLayout, AxisStep)],
        first: usize,
        scheme: FftScheme,
        table: &mut LookupTable,
    ) {
        let ffts = || steps.iter().map(|(b, step)| (*b, step, axis_fft(b.dims, step.axis, 1)));
        let job = |(b, step, fft): (&BoxLayout, &AxisStep, AxisFft<'_>)| FftJob {
            first_range: step.first_range as u32,
            key_pitch: step.per_outer.into(),
            key_divisor: if step.per_dip { b.dims[2] as u32 } else { u32::MAX },
            ..fft.job(scheme, b.offset - first).expect("every line is short")
        };
        let jobs: Vec<FftJob> = ffts().map(job).collect();
        let tasks = table.add(jobs.iter().zip(self.jobs.len()..).flat_map(|(job, number)| {
            (0..job.line_count as usize).step_by(job.lines_per_group as usize).map(move |line| [number, line])
        }));
        self.jobs.extend(jobs);
        let operations = ffts().map(|(.., fft)| fft.operations()).sum();
        self.passes.push(BoxFftPass { tasks, operations });
    }
}
