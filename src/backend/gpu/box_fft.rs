//! The FFTs of a batch of boxes, as plain data: one pass for each axis, which skips what is known to be zero.

use super::fft::{AxisFft, common_scheme};
use super::records::FftJob;
use super::shader::FftScheme;
use crate::array::hull;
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

/// One dispatch, which transforms one axis of every box.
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

pub(super) struct BoxFfts {
    /// These are in the order of the forward transform. There are none if some line is too long for one pass.
    pub passes: Vec<BoxFftPass>,
    pub jobs: Vec<FftJob>,
    /// Each box's rows start at this entry of the table.
    pub first_rows: Vec<usize>,
    /// If this is set, the first pass reads only live points, so the other points need not be zeroed.
    pub pruned: bool,
    /// The passes read and write this many bytes in all.
    pub bytes: u64,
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
    pub fn new(boxes: &[BoxLayout], scheme: FftScheme, fixed_order: bool, table: &mut LookupTable) -> Self {
        let is_used = |axis: usize| boxes.iter().any(|b| b.dims[axis] > 1);
        let has_job = |b: &BoxLayout, axis: usize| axis_fft(b.dims, axis, 1).job(scheme, 0).is_some();
        let is_short = boxes.iter().all(|b| (0..3).all(|axis| has_job(b, axis)));
        let pruned = is_short && !fixed_order && (0..3).all(is_used);
        let mut plan =
            Self { passes: Vec::new(), jobs: Vec::new(), first_rows: Vec::new(), pruned, bytes: 0 };

        let mut steps = Vec::new();
        for b in boxes {
            plan.first_rows.push(table.0.len());
            if pruned {
                // Only rows have exact ranges, so they go first.
                let [dips, radii] = [1, 0].map(|second| LiveRanges::new(b, second));
                let ranges = if radii.traffic(b) < dips.traffic(b) { radii } else { dips };
                plan.bytes += 8 * ranges.traffic(b) as u64;
                steps.push(ranges.steps(b, table));
                continue;
            }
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
            steps.push(axes.into_iter().map(whole).collect());
        }
        for pass in 0..if is_short { steps[0].len() } else { 0 } {
            plan.add_pass(
                boxes,
                scheme,
                &steps.iter().map(|box_steps| &box_steps[pass]).collect::<Vec<_>>(),
                table,
            );
        }
        plan
    }

    /// Adds the pass that takes each of `boxes` through its own step.
    fn add_pass(
        &mut self,
        boxes: &[BoxLayout],
        scheme: FftScheme,
        steps: &[&AxisStep],
        table: &mut LookupTable,
    ) {
        let ffts = || boxes.iter().zip(steps).map(|(b, step)| (b, step, axis_fft(b.dims, step.axis, 1)));
        let job = |(b, step, fft): (&BoxLayout, &&AxisStep, AxisFft<'_>)| FftJob {
            first_range: step.first_range as u32,
            key_pitch: step.per_outer.into(),
            key_divisor: if step.per_dip { b.dims[2] as u32 } else { u32::MAX },
            ..fft.job(scheme, b.offset - boxes[0].offset).expect("every line is short")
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
