//! The regular cubes that a job works on: one component of one gather or cube, aligned in time.

use super::Content;
use crate::Result;
use crate::array::live::{MIN_MUTE_LEN, changed_around_nulls, has_marks, put_back};
use crate::array::shift::{REACH, delayed};
use crate::array::{Region, cells, cropped, flat, flat_mut, hull, overlap, pieces, relative, sides};
use crate::formats::Source;
use crate::formats::label::Role;
use crate::formats::placing::common_step;
use crate::formats::traces::TraceFile;
use ndarray::{Array2, Array3, s};
use std::ops::Range;

/// This many samples are read beyond a region's times: enough to tell a mute, and to interpolate.
pub(crate) const MARGIN: usize = MIN_MUTE_LEN + REACH;
/// The most samples that are read from the volume at once, unless one trace has more.
const MAX_READ_LEN: usize = 1 << 16;
/// A short gather keeps this many of the empty cells beyond each end. They soften its edges, and
/// let gathers of nearly one length share a plan.
const EMPTY_EDGE: usize = 8;
/// A shift this near to a whole number of samples is rounded to it, since delays are kept as `f32`.
const SHIFT_TOLERANCE: f64 = 1e-3;

/// How a trace lies on a common time axis, and on a common scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Alignment {
    /// The sample of the common axis that is nearest to the trace's first.
    pub start: usize,
    /// How much later than `start` the trace begins, from -½ to ½ sample.
    fraction: f64,
    gain: f32,
}

impl Alignment {
    /// Returns the alignment of a trace that starts `shift` samples into the common axis.
    pub fn new(shift: f64, gain: f32) -> Self {
        let fraction = shift - shift.round();
        Self {
            start: shift.round() as usize,
            fraction: if fraction.abs() < SHIFT_TOLERANCE { 0.0 } else { fraction },
            gain,
        }
    }

    /// Returns the trace's own samples that lie at `times` of the common axis, if it has `len`.
    fn own_samples(&self, times: &Range<usize>, len: usize) -> Range<usize> {
        overlap(&(times.start.saturating_sub(self.start)..times.end.saturating_sub(self.start)), &(0..len))
    }

    /// Shifts a marked piece of the trace to the nearest samples of the common axis, and applies the gain.
    pub fn align(&self, piece: &[f32]) -> Vec<f32> {
        let moved = if self.fraction == 0.0 { piece.to_vec() } else { delayed(piece, self.fraction) };
        moved.into_iter().map(|sample| sample * self.gain).collect()
    }

    /// Undoes [`Alignment::align`].
    pub fn restore(&self, piece: &[f32]) -> Vec<f32> {
        let moved = if self.fraction == 0.0 { piece.to_vec() } else { delayed(piece, -self.fraction) };
        moved.into_iter().map(|sample| sample / self.gain).collect()
    }
}

/// The traces of a volume that belong together, as a regular cube.
pub(crate) struct Panel<'a> {
    content: &'a Content,
    pub role: Role,
    /// The indices in the volume of the panel's rows, and of its columns.
    pub rows: Vec<usize>,
    pub columns: Vec<usize>,
    /// The delay of its first sample.
    pub delay: f32,
    samples: usize,
    /// Whether it is a block of the volume as stored, with no trace to pick out, shift or scale.
    pub is_block: bool,
}

/// The division of a volume into panels.
#[derive(Clone, Copy)]
pub(crate) struct Panels<'a> {
    content: &'a Content,
    /// The lines of the grid in one gather or cube.
    lines: usize,
}

impl<'a> Panels<'a> {
    /// Divides the volume into its lines if they are `gathers`, and otherwise into the cubes that `dims` count.
    pub fn new(content: &'a Content, dims: &[usize], gathers: bool) -> Self {
        let lines = if gathers { 1 } else { dims.iter().rev().nth(2).copied().unwrap_or(1) };
        Self { content, lines }
    }

    pub fn iter(self) -> impl Iterator<Item = Panel<'a>> {
        pieces(self.content.shape()[0], self.lines).flat_map(move |lines| {
            self.content
                .components
                .iter()
                .filter_map(move |&role| Panel::new(self.content, lines.clone(), role))
        })
    }

    /// Returns the panel of `role` that holds `line`.
    pub fn holding(self, line: usize, role: Role) -> Option<Panel<'a>> {
        let first = line - line % self.lines;
        Panel::new(self.content, first..self.content.shape()[0].min(first + self.lines), role)
    }

    /// Returns whether writing every panel writes every sample of the volume.
    pub fn cover_all(self) -> bool {
        let blocks: u64 = self.iter().filter(|panel| panel.is_block).map(|panel| cells(panel.shape())).sum();
        blocks == cells(self.content.shape()) && self.content.components.len() == 1
    }
}

impl<'a> Panel<'a> {
    /// Returns the panel of the traces of `role` in these `lines`, if there are any.
    fn new(content: &'a Content, lines: Range<usize>, role: Role) -> Option<Self> {
        let [_, ny, nt] = content.shape();
        let mut panel = Self {
            content,
            role,
            rows: lines.collect(),
            columns: (0..ny).collect(),
            delay: content.reference.delay,
            samples: nt,
            is_block: true,
        };
        if content.is_plain() {
            return Some(panel);
        }
        // A line that holds only other traces is left out. One that is empty stays, as a gap.
        let belongs = |roles: &mut dyn Iterator<Item = Role>| {
            let mut has_others = false;
            for other in roles {
                if other == role {
                    return true;
                }
                has_others |= other.is_seismic() || other == Role::Auxiliary;
            }
            !has_others
        };
        let role_at = |x: usize, y: usize| content.label([x, y]).role;
        panel.rows.retain(|&x| belongs(&mut (0..ny).map(|y| role_at(x, y))));
        panel.columns.retain(|&y| belongs(&mut panel.rows.iter().map(|&x| role_at(x, y))));
        if let [x] = panel.rows[..]
            && content.shape()[0] > 1
        {
            // The grid has the offsets of all gathers, of which this one may have every second.
            let present =
                || (0..panel.columns.len()).filter(|&n| role_at(x, panel.columns[n]) != Role::Absent);
            let step = common_step(present().map(|n| n as i64)) as usize;
            let first = present().next()?;
            let start = first - step * (first / step).min(EMPTY_EDGE);
            let end = panel.columns.len().min(present().next_back()? + step * EMPTY_EDGE + 1);
            panel.columns = (start..end).step_by(step).map(|n| panel.columns[n]).collect();
        }

        let labels = panel.cells().map(|cell| content.label(cell)).filter(|label| label.role == role);
        let earliest = labels.clone().map(|label| label.delay).reduce(f32::min)?;
        let latest = labels.map(|label| label.delay).reduce(f32::max)?;
        panel.delay = earliest;
        panel.samples += Alignment::new(content.shift(latest, earliest), 1.0).start;
        let is_range = |places: &[usize]| places[places.len() - 1] - places[0] + 1 == places.len();
        let is_unchanged = earliest == latest && !content.weights_differ && content.components.len() == 1;
        panel.is_block = is_unchanged && is_range(&panel.rows) && is_range(&panel.columns);
        Some(panel)
    }

    pub fn shape(&self) -> [usize; 3] {
        [self.rows.len(), self.columns.len(), self.samples]
    }

    /// Returns the volume's cell for each of the panel's traces, in C order.
    pub fn cells(&self) -> impl Iterator<Item = [usize; 2]> + Clone {
        self.rows.iter().flat_map(|&x| self.columns.iter().map(move |&y| [x, y]))
    }

    /// Returns the volume's cell for one of the panel's.
    pub fn cell(&self, [row, column]: [usize; 2]) -> Option<[usize; 2]> {
        Some([self.rows[row], self.columns[column]])
    }

    /// Applies `value` to the volume's cell of each of the panel's traces.
    pub fn map<T>(&self, value: impl Fn([usize; 2]) -> T) -> Array2<T> {
        Array2::from_shape_fn([self.rows.len(), self.columns.len()], |(x, y)| {
            value([self.rows[x], self.columns[y]])
        })
    }

    /// Returns whether `cell` is the panel's own or empty, and not an auxiliary trace or another component's.
    pub fn may_hold(&self, cell: [usize; 2]) -> bool {
        let role = self.content.label(cell).role;
        role == self.role || matches!(role, Role::Dead | Role::Absent)
    }

    fn alignment(&self, cell: [usize; 2]) -> Option<Alignment> {
        let label = self.content.label(cell);
        self.may_hold(cell).then(|| {
            Alignment::new(self.content.shift(label.delay, self.delay).max(0.0), self.content.gain(label))
        })
    }

    /// Converts a region of a panel that is a block to the volume's indices.
    fn in_volume(&self, [xs, ys, times]: &Region) -> Region {
        let moved = |range: &Range<usize>, by: usize| range.start + by..range.end + by;
        [moved(xs, self.rows[0]), moved(ys, self.columns[0]), times.clone()]
    }

    /// Returns the blocks of the volume that hold `region`, with `margin` more samples at each end. Each comes with its
    /// row and its columns in the panel.
    fn blocks(
        &self,
        [xs, ys, times]: &Region,
        margin: usize,
    ) -> impl Iterator<Item = (Region, usize, Range<usize>)> {
        let [_, ny, nt] = self.content.shape();
        let traces_per_read = (MAX_READ_LEN / nt / ny.div_ceil(self.columns.len())).max(1);
        let spans = xs.clone().flat_map(move |row| {
            pieces(ys.len(), traces_per_read)
                .map(move |piece| (row, ys.start + piece.start..ys.start + piece.end))
        });
        spans.filter_map(move |(row, columns)| {
            let x = self.rows[row];
            let places = &self.columns[columns.clone()];
            let own_samples = hull(
                places
                    .iter()
                    .filter_map(|&y| self.alignment([x, y]))
                    .map(|trace| trace.own_samples(times, nt)),
            );
            let block = [
                x..x + 1,
                places[0]..places[places.len() - 1] + 1,
                own_samples.start.saturating_sub(margin)..nt.min(own_samples.end + margin),
            ];
            (!own_samples.is_empty()).then_some((block, row, columns))
        })
    }

    /// Reads the amplitudes of `region`, with all that is not data marked.
    #[cfg(feature = "cli")]
    pub fn read(&self, source: &dyn Source, region: &Region) -> Result<Array3<f32>> {
        self.read_marked(source, region, false)
    }

    /// Reads the amplitudes of `region`, with all that is not data marked, unless it is a null and the caller
    /// `keeps_nulls`.
    pub fn read_marked(
        &self,
        source: &dyn Source,
        region: &Region,
        keeps_nulls: bool,
    ) -> Result<Array3<f32>> {
        let times = &region[2];
        if self.is_block {
            let wide = [
                region[0].clone(),
                region[1].clone(),
                times.start.saturating_sub(MARGIN)..self.samples.min(times.end + MARGIN),
            ];
            let block = self.in_volume(&wide);
            let mut cube = source.read(&block)?;
            self.content.mark(&block, &mut cube, keeps_nulls);
            return Ok(cropped(cube, &relative(region, &wide)));
        }
        let mut cube = Array3::from_elem(sides(region), f32::NAN);
        for (block, row, columns) in self.blocks(region, MARGIN) {
            let mut stored = source.read(&block)?;
            self.content.mark(&block, &mut stored, keeps_nulls);
            for column in columns {
                let y = self.columns[column];
                let Some(alignment) = self.alignment([block[0].start, y]) else { continue };
                let piece = &flat(&stored)[(y - block[1].start) * block[2].len()..][..block[2].len()];
                let aligned =
                    changed_around_nulls(piece, &self.content.nulls, |piece| alignment.align(piece));
                let mut target = cube.slice_mut(s![row - region[0].start, column - region[1].start, ..]);
                for t in alignment.own_samples(times, block[2].end) {
                    target[t + alignment.start - times.start] = aligned[t - block[2].start];
                }
            }
        }
        Ok(cube)
    }

    /// Returns the part of the panel whose traces lie in a `block` of the volume.
    pub fn within(&self, block: &Region) -> Region {
        let between = |places: &[usize], range: &Range<usize>| {
            places.partition_point(|&place| place < range.start)
                ..places.partition_point(|&place| place < range.end)
        };
        [between(&self.rows, &block[0]), between(&self.columns, &block[1]), 0..self.samples]
    }

    /// Subtracts `input` from those traces of `result` that lie between samples. Both are `window`. Only the change is
    /// then shifted back, which adds no interpolation error to the trace itself.
    pub fn take_change(&self, window: &Region, input: &Array3<f32>, result: &mut Array3<f32>) {
        if self.is_block {
            return;
        }
        for (([row, column], trace), before) in
            Content::traces(window, result).zip(flat(input).chunks(window[2].len()))
        {
            if self
                .alignment([self.rows[row], self.columns[column]])
                .is_some_and(|trace| trace.fraction != 0.0)
            {
                trace.iter_mut().zip(before).for_each(|(sample, before)| *sample -= before);
            }
        }
    }

    /// Writes `region` of `result`, which is `window` of the panel, to the volume's own cells and
    /// times in `file`. Marked samples keep what they are in `background`.
    /// The result `is_change` if it has been through [`Panel::take_change`].
    pub fn write(
        &self,
        file: &TraceFile,
        background: &dyn Source,
        [region, window]: [&Region; 2],
        mut result: Array3<f32>,
        is_change: bool,
    ) -> Result<()> {
        if self.is_block {
            let block = self.in_volume(region);
            result = cropped(result, &relative(region, window));
            if has_marks(flat(&result)) {
                put_back(flat(&background.read(&block)?), flat_mut(&mut result));
            }
            return file.write(&block, &result);
        }
        let len = window[2].len();
        for (block, row, columns) in self.blocks(region, 0) {
            let mut stored = background.read(&block)?;
            for column in columns {
                let y = self.columns[column];
                let Some(alignment) = self.alignment([block[0].start, y]) else { continue };
                let first = ((row - window[0].start) * window[1].len() + column - window[1].start) * len;
                let piece = &flat(&result)[first..][..len];
                let values =
                    changed_around_nulls(piece, &self.content.nulls, |piece| alignment.restore(piece));
                for t in alignment.own_samples(&region[2], block[2].end) {
                    let value = values[t + alignment.start - window[2].start];
                    let sample = &mut stored[[0, y - block[1].start, t - block[2].start]];
                    if !value.is_nan() {
                        *sample =
                            if is_change && alignment.fraction != 0.0 { *sample + value } else { value };
                    }
                }
            }
            file.write(&block, &stored)?;
        }
        Ok(())
    }
}
