//! Headers for the traces that interpolation adds to a SEG-Y or SU file.

use super::spread::source_and_receiver;
use super::{Content, NewTrace, Output, Sink, TraceOrder, Volume};
use crate::array::whole;
use crate::formats::header::*;
use crate::formats::label::{Dialect, Role};
use crate::formats::{Headers, Source};
use crate::{Result, Runtime};
use ndarray::Array2;

/// Cells or headers, each with its weight in a new trace's header.
type Weighted<T> = Vec<(T, f64)>;

/// Gives `header` the positions and the other long fields of the headers `around` it, mixed by their weights.
pub(super) fn interpolate_fields(header: &mut [u8], around: &[(Vec<u8>, f64)], dialect: Dialect) {
    let order = dialect.order;
    let mean = |value: &dyn Fn(&[u8]) -> f64| {
        around.iter().map(|(header, weight)| weight * value(header)).sum::<f64>()
    };
    for scalar in [SCALAR, HEIGHT_SCALAR] {
        scalar.set(header, order, scalar.get(&around[0].0, order));
    }
    let midpoint = if dialect.su { SU_MIDPOINT } else { MIDPOINT };
    let is_float = |field: &Field| dialect.su && field.byte > SHARED_LEN && !midpoint.contains(field);
    for field in trace_fields().filter(|field| field.len == 4 && !is_float(field)) {
        let is_position = [SOURCE, RECEIVER, midpoint].as_flattened().contains(&field);
        let is_height = (HEIGHTS[0].byte..HEIGHT_SCALAR.byte).contains(&field.byte);
        let scalar = is_position.then_some(SCALAR).or(is_height.then_some(HEIGHT_SCALAR));
        let unit = |header: &[u8]| scalar.map_or(1.0, |scalar| scalar.factor(header, order));
        let value = mean(&|header| field.get(header, order) as f64 * unit(header)) / unit(header);
        field.set(header, order, (value.round() as i32).into());
    }
    // The length of a ray is not linear along a spread that passes its source.
    let distance = |header: &[u8]| {
        let [[sx, sy], [rx, ry]] = source_and_receiver(header, order);
        (rx - sx).hypot(ry - sy)
    };
    let is_length =
        |(other, _): &(Vec<u8>, f64)| (OFFSET.get(other, order).abs() as f64 - distance(other)).abs() <= 1.0;
    let own = OFFSET.get(header, order) as f64;
    if around.iter().all(is_length) && (own.abs() - distance(header)).abs() > 1.0 {
        OFFSET.set(header, order, distance(header).copysign(own).round() as i64);
    }
    if has_extension(header) {
        for field in EXTENSION_POSITIONS {
            field.set_float(header, order, mean(&|header| field.float(header, order)));
        }
        for field in EXTENSION_NUMBERS {
            field.set(header, order, mean(&|header| field.get(header, order) as f64).round() as i64);
        }
    }
}

/// Gives `header` the sequence number of the `n`th trace of a file, and the key numbers of its `cell`.
pub(super) fn number_header(header: &mut [u8], headers: &Headers, n: u64, cell: Option<[usize; 2]>) {
    let Headers { geometry, records, .. } = headers;
    let extended = if has_extension(header) { &EXTENSION_SEQUENCE[..] } else { &[] };
    for field in SEQUENCE.iter().chain(extended) {
        field.set(header, records.order, n as i64 + 1);
    }
    for (key, value) in geometry.keys.iter().zip(cell.map(|cell| geometry.numbers(cell)).unwrap_or_default())
    {
        if let Some(number) = key.number {
            number.set(header, records.order, value);
        }
    }
}

/// Returns the two places from which a line gives `at` its value, the nearer first: the first on each side, or else the
/// first two on one side. A lone place has all the weight.
fn line_through(at: usize, [before, after]: &[Vec<usize>; 2]) -> Weighted<usize> {
    let mut places: Vec<usize> = match (before.first(), after.first()) {
        (Some(&before), Some(&after)) => vec![before, after],
        _ => before.iter().chain(after).copied().collect(),
    };
    places.sort_by_key(|place| place.abs_diff(at));
    let [near, far] = places[..] else { return places.into_iter().map(|place| (place, 1.0)).collect() };
    let weight = (at as f64 - near as f64) / (far as f64 - near as f64);
    vec![(near, 1.0 - weight), (far, weight)]
}

fn moved(cell: [usize; 2], axis: usize, index: usize) -> [usize; 2] {
    if axis == 0 { [index, cell[1]] } else { [cell[0], index] }
}

/// Makes the trace headers of a survey whose gaps are filled.
pub(crate) struct NewTraceHeaders<'a> {
    volume: &'a Volume,
    headers: &'a Headers,
    content: &'a Content,
    /// The role of each trace that is filled.
    filled: &'a Array2<Option<Role>>,
    /// The index in the file of each cell's trace, if it is seismic and is not filled.
    recorded: Array2<Option<u32>>,
}

impl<'a> NewTraceHeaders<'a> {
    pub fn new(
        volume: &'a Volume,
        headers: &'a Headers,
        content: &'a Content,
        filled: &'a Array2<Option<Role>>,
    ) -> Self {
        let mut recorded = Array2::default(filled.dim());
        for (cell, index) in headers.geometry.trace_cells().zip(0..) {
            if let Some(cell) =
                cell.filter(|&cell| filled[cell].is_none() && content.label(cell).role.is_seismic())
            {
                recorded[cell] = Some(index);
            }
        }
        Self { volume, headers, content, filled, recorded }
    }

    /// Returns the indices of the nearest two recorded traces of `role` on each side of `cell` along `axis`, in its own cable.
    fn sides(&self, cell: [usize; 2], axis: usize, role: Role) -> [Vec<usize>; 2] {
        let at = |index: usize| moved(cell, axis, index);
        let is_recorded =
            |&index: &usize| self.recorded[at(index)].is_some() && self.content.label(at(index)).role == role;
        let layout = &self.content.layout;
        let before = (0..cell[axis])
            .rev()
            .filter(is_recorded)
            .take(2)
            .filter(|&index| layout.is_unbroken(at(index), cell));
        let after = (cell[axis] + 1..self.filled.shape()[axis]).filter(is_recorded).take(2);
        [before.collect(), after.filter(|&index| layout.is_unbroken(cell, at(index))).collect()]
    }

    /// Returns the recorded cells that `cell` takes its header from, the nearest first.
    fn neighbours(&self, cell: [usize; 2], role: Role) -> Weighted<[usize; 2]> {
        let along = |cell: [usize; 2], axis: usize| -> Weighted<[usize; 2]> {
            let places = line_through(cell[axis], &self.sides(cell, axis, role));
            places.into_iter().map(|(index, weight)| (moved(cell, axis, index), weight)).collect()
        };
        // A gather comes first if it has the trace between two others, since they share its source.
        let rank = |(axis, around): &(usize, Weighted<[usize; 2]>)| {
            let is_between = around.iter().all(|(_, weight)| *weight > 0.0);
            let is_across = self.headers.geometry.is_prestack() && *axis != self.content.layout.axis();
            (
                !is_between,
                is_across,
                around.iter().map(|(other, _)| other[*axis].abs_diff(cell[*axis])).product::<usize>(),
            )
        };
        let lines = [1, 0].map(|axis| (axis, along(cell, axis)));
        if let Some((_, around)) = lines.into_iter().filter(|(_, around)| around.len() == 2).min_by_key(rank)
        {
            return around;
        }
        // Neither line has two traces, so the nearest rows that have any stand in for the cell's column.
        let in_row = |x: usize| match self.recorded[[x, cell[1]]] {
            Some(_) => vec![([x, cell[1]], 1.0)],
            None => along([x, cell[1]], 1),
        };
        let has_any = |&x: &usize| !in_row(x).is_empty();
        let rows = [
            (0..=cell[0]).rev().filter(has_any).take(2).collect(),
            (cell[0] + 1..self.filled.nrows()).filter(has_any).take(2).collect(),
        ];
        let scaled = |(x, factor): (usize, f64)| {
            in_row(x).into_iter().map(move |(other, weight)| (other, factor * weight))
        };
        line_through(cell[0], &rows).into_iter().flat_map(scaled).collect()
    }

    fn recorded_header(&self, cell: [usize; 2]) -> Result<Vec<u8>> {
        self.volume.trace_header(self.recorded[cell].unwrap_or(0).into())
    }

    /// Returns the offset at `cell` if those of its gather have no sign, and fall towards it from both sides.
    fn offset_at_source(&self, cell: [usize; 2], role: Role) -> Result<Option<f64>> {
        let axis = self.content.layout.axis();
        let mut estimates = Vec::new();
        for side in self.sides(cell, axis, role).into_iter().filter(|side| side.len() == 2) {
            let offset = |index: usize| {
                Ok::<_, crate::Error>(
                    OFFSET.get(&self.recorded_header(moved(cell, axis, index))?, self.headers.records.order)
                        as f64,
                )
            };
            let [near, far] = [offset(side[0])?, offset(side[1])?];
            let fall = (far - near) / side[0].abs_diff(side[1]) as f64;
            estimates.extend(
                (near >= 0.0 && fall > 0.0)
                    .then_some((near - fall * side[0].abs_diff(cell[axis]) as f64).abs()),
            );
        }
        Ok(if let [a, b] = estimates[..] { ((a - b).abs() <= 2.0).then_some(a.midpoint(b)) } else { None })
    }

    /// Returns the header of the trace at `cell`, the `n`th of the output. It had `own` in the input, or is new.
    fn header(&self, cell: [usize; 2], n: u64, own: Option<&[u8]>) -> Result<Vec<u8>> {
        let dialect = self.headers.dialect();
        let order = dialect.order;
        let Some(role) = self.filled[cell] else { return Ok(own.unwrap_or_default().to_vec()) };
        let has_position = |header: &[u8]| {
            [SOURCE, RECEIVER, MIDPOINT].as_flattened().iter().any(|field| field.get(header, order) != 0)
        };
        let mut header = own.unwrap_or_default().to_vec();
        if !own.is_some_and(has_position) {
            let weighted = |(cell, weight)| Ok((self.recorded_header(cell)?, weight));
            let mut around: Weighted<Vec<u8>> =
                self.neighbours(cell, role).into_iter().map(weighted).collect::<Result<_>>()?;
            if around.is_empty() {
                around.push((self.volume.first_header()?, 1.0));
            }
            if own.is_none() || has_position(&around[0].0) {
                header = own.unwrap_or(&around[0].0).to_vec();
                interpolate_fields(&mut header, &around, dialect);
                if let Some(offset) = self.offset_at_source(cell, role)? {
                    OFFSET.set(&mut header, order, offset.round() as i64);
                }
                number_header(&mut header, self.headers, n, Some(cell));
            }
        }
        let old_label = dialect.label(&header);
        if old_label.role != role {
            KIND.set(&mut header, order, if role.is_uncoded() { Role::PLAIN } else { role }.to_byte().into());
        }
        // The samples were written for its neighbours' delay and weight.
        let label = self.content.label(cell);
        if old_label.weight != label.weight && (self.content.weights_differ || old_label.role == Role::Dead) {
            WEIGHT.set(&mut header, order, label.weight.into());
        }
        if old_label.delay != label.delay && (self.content.delay_spread > 0.0 || old_label.role == Role::Dead)
        {
            dialect.set_delay(&mut header, label.delay.into())?;
        }
        Ok(header)
    }

    /// Starts the output. Its traces are in the source's order if none is added, and else sorted as the source is.
    pub fn start(self, output: &Output, runtime: &Runtime) -> Result<Sink<'a>> {
        let geometry = &self.headers.geometry;
        let shape @ [nx, ny, _] = self.volume.shape();
        let is_added =
            |cell: [usize; 2]| self.filled[cell].is_some() && self.content.label(cell).role == Role::Absent;
        let added = self.filled.indexed_iter().filter(|(cell, _)| is_added((*cell).into())).count() as u64;
        let count = geometry.cells.traces() + added;
        let mut layout = output.layout(self.volume, self.headers, &whole(shape), count)?;
        let mut order = TraceOrder::same(self.volume, geometry);
        if added > 0 {
            let c_order = geometry.is_c_order();
            let cells = (0..nx * ny).map(|n| if c_order { [n / ny, n % ny] } else { [n % nx, n / nx] });
            let present =
                cells.filter(|&cell| is_added(cell) || self.content.label(cell).role != Role::Absent);
            order = TraceOrder::sorted(self.volume, geometry, present, |cell| cell);
            layout = layout.with_equal_lengths();
        }
        output.traces(layout, order, runtime, move |layout, NewTrace { index, cell, header }| {
            let header = match cell {
                Some(cell) => self.header(cell, index, header)?,
                None => header.unwrap_or_default().to_vec(),
            };
            Ok(layout.adapt(&header)?.into_owned())
        })
    }
}
