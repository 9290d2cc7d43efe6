//! The traces of a segment that are coded together, as a cube of their own: one component, aligned in
//! time, or all the traces that are not data.

use crate::Result;
use crate::array::{Region, flat, flat_mut, hull, relative};
use crate::codec::bytes::{Reader, Writer, validate};
use ndarray::{Array3, s};
use std::array::from_fn;

/// Aligning at most doubles the length of a group's traces, which bounds a decoder's memory.
pub(crate) const MAX_GROWTH: usize = 2;
/// A gain lies between `2^-MAX_EXPONENT` and `2^MAX_EXPONENT`, well within the range of `f32`.
pub(crate) const MAX_EXPONENT: i32 = 120;

/// A trace of the segment in its group.
#[derive(Clone, Copy)]
pub(crate) struct GroupMember {
    /// The trace's index in the segment, in C order.
    pub trace: usize,
    /// The sample of the group at which the trace starts.
    pub shift: usize,
    /// The group holds the trace's samples times two to this power.
    pub exponent: i32,
}

pub(crate) struct Group {
    /// The members are in the segment's C order.
    members: Vec<GroupMember>,
    /// Whether the members lie side by side in one line. Otherwise they keep their grid, less its empty lines.
    is_line: bool,
    pub shape: [usize; 3],
    /// The index of each member's trace in the group.
    slots: Vec<usize>,
    segment_ny: usize,
    segment_nt: usize,
}

impl Group {
    /// Makes a group of at least one member, in a segment of this shape.
    pub fn new([nx, ny, nt]: [usize; 3], members: Vec<GroupMember>, is_line: bool) -> Self {
        let len = nt + members.iter().map(|member| member.shift).max().unwrap_or(0);
        if is_line {
            let shape = [1, members.len(), len];
            let slots = (0..members.len()).collect();
            return Self { members, is_line, shape, slots, segment_ny: ny, segment_nt: nt };
        }
        // For each line, the number of lines up to it that have a member.
        let ranks = |count: usize, line_of: &dyn Fn(usize) -> usize| {
            let mut ranks = vec![0; count];
            for member in &members {
                ranks[line_of(member.trace)] = 1;
            }
            for n in 1..count {
                ranks[n] += ranks[n - 1];
            }
            ranks
        };
        let rows = ranks(nx, &|trace| trace / ny);
        let columns = ranks(ny, &|trace| trace % ny);
        let shape = [rows[nx - 1], columns[ny - 1], len];
        let slots = members
            .iter()
            .map(|member| (rows[member.trace / ny] - 1) * shape[1] + columns[member.trace % ny] - 1)
            .collect();
        Self { members, is_line, shape, slots, segment_ny: ny, segment_nt: nt }
    }

    /// Returns the index of each member's first sample in the segment, that in the group, and the member's gain.
    fn spans(&self) -> impl Iterator<Item = (usize, usize, f32)> {
        let span = |(member, slot): (&GroupMember, &usize)| {
            let gain = (member.exponent as f32).exp2();
            (member.trace * self.segment_nt, slot * self.shape[2] + member.shift, gain)
        };
        self.members.iter().zip(&self.slots).map(span)
    }

    /// Returns the index in the segment of the `n`th member's trace, and that of its first sample in the group.
    pub fn place_of(&self, n: usize) -> (usize, usize) {
        (self.members[n].trace, self.slots[n] * self.shape[2] + self.members[n].shift)
    }

    /// Returns the gain of each of the group's traces.
    pub fn gains(&self) -> Vec<f32> {
        let mut gains = vec![1.0; self.shape[0] * self.shape[1]];
        for (&slot, (.., gain)) in self.slots.iter().zip(self.spans()) {
            gains[slot] = gain;
        }
        gains
    }

    /// Copies the members out of the `segment` into the group's cube. Samples that no member fills are marked.
    pub fn gather(&self, segment: &Array3<f32>) -> Array3<f32> {
        let mut cube = Array3::from_elem(self.shape, f32::NAN);
        for (from, to, gain) in self.spans() {
            let trace = &mut flat_mut(&mut cube)[to..][..self.segment_nt];
            trace.iter_mut().zip(&flat(segment)[from..]).for_each(|(to, from)| *to = from * gain);
        }
        cube
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn memory_bytes(&self) -> usize {
        size_of_val(&self.members[..]) + size_of_val(&self.slots[..]) + 4 * self.shape[0] * self.shape[1]
    }

    /// Returns the members in a window of the segment, each with its cell in the window and its region in the group.
    fn within<'a>(
        &'a self,
        [xs, ys, times]: &'a Region,
    ) -> impl Iterator<Item = (&'a GroupMember, [usize; 2], Region)> {
        self.members.iter().zip(&self.slots).filter_map(|(member, slot)| {
            let cell = [member.trace / self.segment_ny, member.trace % self.segment_ny];
            let [x, y] = [slot / self.shape[1], slot % self.shape[1]];
            let needed = [x..x + 1, y..y + 1, member.shift + times.start..member.shift + times.end];
            (xs.contains(&cell[0]) && ys.contains(&cell[1]))
                .then(|| (member, [cell[0] - xs.start, cell[1] - ys.start], needed))
        })
    }

    /// Returns the region of the group that a `window` of the segment needs, if it needs any.
    pub fn window(&self, window: &Region) -> Option<Region> {
        let needed: Region = from_fn(|c| hull(self.within(window).map(|(.., region)| region[c].clone())));
        (!needed[0].is_empty()).then_some(needed)
    }

    /// Copies the members from `cube`, the `needed` region of the group, to `segment`, which holds a `window`.
    pub fn scatter(&self, cube: &Array3<f32>, needed: &Region, window: &Region, segment: &mut Array3<f32>) {
        for (member, [x, y], samples) in self.within(window) {
            let [row, column, times] = relative(&samples, needed);
            let gain = (member.exponent as f32).exp2();
            let trace = cube.slice(s![row.start, column.start, times]);
            let unscale = |to: &mut f32, from: &f32| *to = (from / gain).clamp(f32::MIN, f32::MAX);
            segment.slice_mut(s![x, y, ..]).zip_mut_with(&trace, unscale);
        }
    }

    pub fn write(&self) -> Vec<u8> {
        // Each field is stored as a column of differences, which deflates well.
        let mut list = Writer::default();
        let columns: [fn(&GroupMember) -> i64; 3] =
            [|member| member.trace as i64, |member| member.shift as i64, |member| member.exponent.into()];
        for column in columns {
            let mut last = 0;
            for value in self.members.iter().map(column) {
                list.signed(value - last);
                last = value;
            }
        }
        Writer::default()
            .numbers(&[self.is_line.into(), self.members.len(), list.0.len()])
            .deflated(&list.0)
            .finish()
    }

    pub fn read(reader: &mut Reader<'_>, shape @ [nx, ny, nt]: [usize; 3]) -> Result<Self> {
        // A member has three numbers of up to five bytes each.
        const MAX_BYTES: usize = 15;
        let is_line = reader.number(0..=1)? == 1;
        let count = reader.number(1..=nx * ny)?;
        let len = reader.number(0..=MAX_BYTES * count)?;
        let list = reader.deflated(len)?;
        let mut list = Reader(&list);
        let mut column = |range: std::ops::RangeInclusive<i64>| {
            let mut value = 0;
            let mut next = || {
                value += list.signed(1 << 32)?;
                validate(range.contains(&value), "a group's trace is out of range").map(|()| value)
            };
            (0..count).map(|_| next()).collect::<Result<Vec<i64>>>()
        };
        let traces = column(0..=(nx * ny - 1) as i64)?;
        let shifts = column(0..=((MAX_GROWTH - 1) * nt) as i64)?;
        let exponents = column((-MAX_EXPONENT).into()..=MAX_EXPONENT.into())?;
        validate(traces.is_sorted_by(|a, b| a < b), "a group's traces are out of order")?;
        let member = |n: usize| GroupMember {
            trace: traces[n] as usize,
            shift: shifts[n] as usize,
            exponent: exponents[n] as i32,
        };
        list.finish().map(|()| Self::new(shape, (0..count).map(member).collect(), is_line))
    }
}
