//! The regular cubes that a job works on: one component of one gather or cube, aligned in time.

use super::{Alignment, Content};
use crate::Result;
use crate::array::live::{MIN_MUTE_LEN, changed_around_nulls, has_marks, put_back};
use crate::array::shift::REACH;
use crate::array::{Region, cells, cropped, flat, flat_mut, hull, pieces, relative, sides};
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

/// The traces of a volume that belong together, as a regular cube.
#[derive(Clone)]
pub(crate) struct Panel<'a> {
    pub(super) content: &'a Content,
    pub role: Role,
    /// The index in the volume of each of the panel's rows, and of each column. They rise. The places in a gap of a
    /// spread have none.
    pub indices: [Vec<Option<usize>>; 2],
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
    /// The sides of the block of the grid that holds one gather or cube.
    sides: [usize; 2],
}

impl<'a> Panels<'a> {
    /// Divides the volume into its `gathers`, or else into the cubes that `dims` count.
    pub fn new(content: &'a Content, dims: &[usize], gathers: bool) -> Self {
        let [nx, ny, _] = content.shape();
        let sides = match (gathers, content.layout.is_turned) {
            (true, true) => [nx, 1],
            (true, false) => [1, ny],
            (false, _) => [dims.iter().rev().nth(2).copied().unwrap_or(1), ny],
        };
        Self { content, sides }
    }

    pub fn iter(self) -> impl Iterator<Item = Panel<'a>> {
        let [nx, ny, _] = self.content.shape();
        let blocks = pieces(nx, self.sides[0])
            .flat_map(move |xs| pieces(ny, self.sides[1]).map(move |ys| [xs.clone(), ys]));
        blocks.flat_map(move |block| Panel::of_block(self.content, block)).flat_map(Panel::cut_at_joints)
    }

    /// Returns the panel of `role` whose [`Panel::corner`] is `corner`.
    pub fn at(self, corner: [usize; 2], role: Role) -> Option<Panel<'a>> {
        let block = [0, 1].map(|c| {
            let first = corner[c] - corner[c] % self.sides[c];
            first..self.content.shape()[c].min(first + self.sides[c])
        });
        Panel::new(self.content, block, role)?
            .cut_at_joints()
            .into_iter()
            .find(|panel| panel.corner() == corner)
    }

    /// Returns whether writing every panel writes every sample of the volume.
    pub fn cover_all(self) -> bool {
        let blocks: u64 = self.iter().filter(|panel| panel.is_block).map(|panel| cells(panel.shape())).sum();
        blocks == cells(self.content.shape()) && self.content.components.len() == 1
    }
}

/// Returns the rows and the columns of a `block` of the grid that the traces of `role` lie in.
fn lines_of(content: &Content, [xs, ys]: [Range<usize>; 2], role: Role) -> Option<[Vec<usize>; 2]> {
    let mut rows: Vec<usize> = xs.collect();
    let mut columns: Vec<usize> = ys.clone().collect();
    if content.is_plain() {
        return Some([rows, columns]);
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
    rows.retain(|&x| belongs(&mut ys.clone().map(|y| role_at(x, y))));
    columns.retain(|&y| belongs(&mut rows.iter().map(|&x| role_at(x, y))));
    if let [x] = rows[..]
        && content.shape()[0] > 1
    {
        // The grid has the offsets of all gathers, of which this one may have every second.
        let present = || (0..columns.len()).filter(|&n| role_at(x, columns[n]) != Role::Absent);
        let step = common_step(present().map(|n| n as i64)) as usize;
        let first = present().next()?;
        let start = first - step * (first / step).min(EMPTY_EDGE);
        let end = columns.len().min(present().next_back()? + step * EMPTY_EDGE + 1);
        columns = (start..end).step_by(step).map(|n| columns[n]).collect();
    }
    Some([rows, columns])
}

impl<'a> Panel<'a> {
    /// Returns the panel of the traces of `role` in a `block` of the grid, if there are any.
    fn new(content: &'a Content, block: [Range<usize>; 2], role: Role) -> Option<Self> {
        Self::at_indices(
            content,
            lines_of(content, block, role)?.map(|lines| lines.into_iter().map(Some).collect()),
            role,
        )
    }

    fn at_indices(content: &'a Content, indices: [Vec<Option<usize>>; 2], role: Role) -> Option<Self> {
        let is_range = |own: &Vec<Option<usize>>| {
            own.windows(2).all(|pair| pair[0].is_some_and(|index| pair[1] == Some(index + 1)))
        };
        let is_block = indices.iter().all(is_range);
        let mut panel = Self {
            content,
            role,
            indices,
            delay: content.reference.delay,
            samples: content.shape()[2],
            is_block,
        };
        if content.is_plain() {
            return Some(panel);
        }
        let labels =
            panel.cells().flatten().map(|cell| content.label(cell)).filter(|label| label.role == role);
        let earliest = labels.clone().map(|label| label.delay).reduce(f32::min)?;
        let latest = labels.map(|label| label.delay).reduce(f32::max)?;
        panel.delay = earliest;
        panel.samples += Alignment::new(content.shift(latest, earliest), 1.0).start;
        panel.is_block &= earliest == latest && !content.weights_differ && content.components.len() == 1;
        Some(panel)
    }

    fn of_block(content: &'a Content, block: [Range<usize>; 2]) -> impl Iterator<Item = Self> {
        content.components.iter().filter_map(move |&role| Self::new(content, block.clone(), role))
    }

    /// Returns the panel of each component of one `line` that runs along `axis`, whatever its joints.
    pub(super) fn of_line(content: &'a Content, axis: usize, line: usize) -> impl Iterator<Item = Self> {
        Self::of_block(
            content,
            [0, 1].map(|c| if c == axis { 0..content.shape()[c] } else { line..line + 1 }),
        )
    }

    /// Returns the panel with its gaps at their width, in as many pieces as it has cables.
    fn cut_at_joints(self) -> Vec<Self> {
        let axis = self.content.layout.axis();
        let mut joints = self.content.layout.joints(self.line(), self.role).iter().peekable();
        if joints.peek().is_none() {
            return vec![self];
        }
        let mut pieces = Vec::new();
        let mut piece = Vec::new();
        for &index in self.indices[axis].iter().flatten() {
            while let Some(joint) = joints.next_if(|joint| joint.to <= index) {
                match joint.steps {
                    _ if piece.is_empty() => {}
                    Some(steps) => piece.resize(piece.len() + steps - 1, None),
                    None => pieces.push(std::mem::take(&mut piece)),
                }
            }
            // Where an absent trace within a joint belongs is not known.
            if joints.peek().is_none_or(|joint| index <= joint.from) {
                piece.push(Some(index));
            }
        }
        let of_piece = |piece: Vec<Option<usize>>| {
            let mut indices = self.indices.clone();
            indices[axis] = Some(piece).filter(|piece| !piece.is_empty())?;
            Self::at_indices(self.content, indices, self.role)
        };
        pieces.into_iter().chain([piece]).filter_map(of_piece).collect()
    }

    pub fn shape(&self) -> [usize; 3] {
        [self.indices[0].len(), self.indices[1].len(), self.samples]
    }

    /// Returns the volume's cell for the panel's first trace.
    pub fn corner(&self) -> [usize; 2] {
        self.cell([0, 0]).expect("no panel starts with a gap")
    }

    /// Returns the index of the panel's gather, if it is one alone.
    pub(super) fn line(&self) -> Option<usize> {
        if let [line] = self.indices[1 - self.content.layout.axis()][..] { line } else { None }
    }

    /// Returns the volume's cell for one of the panel's, unless it lies in a gap.
    pub fn cell(&self, [row, column]: [usize; 2]) -> Option<[usize; 2]> {
        Some([self.indices[0][row]?, self.indices[1][column]?])
    }

    /// Returns [`Panel::cell`] for each of the panel's traces, in C order.
    pub fn cells(&self) -> impl Iterator<Item = Option<[usize; 2]>> + Clone {
        let [rows, columns] = &self.indices;
        rows.iter().flat_map(move |&x| columns.iter().map(move |&y| Some([x?, y?])))
    }

    /// Returns for each of the panel's traces whether it has a cell that passes `test`.
    pub fn flags(&self, test: impl Fn([usize; 2]) -> bool) -> Array2<bool> {
        Array2::from_shape_fn([self.shape()[0], self.shape()[1]], |(x, y)| {
            self.cell([x, y]).is_some_and(&test)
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
        [moved(xs, self.corner()[0]), moved(ys, self.corner()[1]), times.clone()]
    }

    /// Returns the blocks of the volume that hold `region`, with `margin` more samples at each end. Each comes with its
    /// row and its columns in the panel.
    fn blocks(
        &self,
        [xs, ys, times]: &Region,
        margin: usize,
    ) -> impl Iterator<Item = (Region, usize, Range<usize>)> {
        let [_, ny, nt] = self.content.shape();
        let traces_per_read = (MAX_READ_LEN / nt / ny.div_ceil(self.indices[1].len())).max(1);
        let spans = xs.clone().flat_map(move |row| {
            pieces(ys.len(), traces_per_read)
                .map(move |piece| (row, ys.start + piece.start..ys.start + piece.end))
        });
        spans.filter_map(move |(row, columns)| {
            let x = self.indices[0][row]?;
            let places = self.indices[1][columns.clone()].iter().flatten();
            let own_samples = hull(
                places
                    .clone()
                    .filter_map(|&y| self.alignment([x, y]))
                    .map(|trace| trace.own_samples(times, nt)),
            );
            let block = [
                x..x + 1,
                hull(places.map(|&y| y..y + 1)),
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
                let Some(y) = self.indices[1][column] else { continue };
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
        let between = |c: usize| {
            let places = self.indices[c].iter().enumerate();
            hull(
                places
                    .filter(|(_, index)| index.is_some_and(|index| block[c].contains(&index)))
                    .map(|(n, _)| n..n + 1),
            )
        };
        [between(0), between(1), 0..self.samples]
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
                .cell([row, column])
                .and_then(|cell| self.alignment(cell))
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
                let Some(y) = self.indices[1][column] else { continue };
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
