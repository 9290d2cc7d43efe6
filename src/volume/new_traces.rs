//! Headers for the traces that interpolation adds to a SEG-Y or SU file.

use super::{Content, NewTrace, Output, Sink, TraceOrder, Volume};
use crate::array::whole;
use crate::formats::geometry::cell_of;
use crate::formats::header::*;
use crate::formats::header_pass::header_pass;
use crate::formats::label::Role;
use crate::formats::{Headers, Source, TraceHeaders};
use crate::{Result, Runtime};
use ndarray::{Array1, Array2, s};

/// A term of a fit gets zero if less than this fraction of its energy is independent of the terms before it.
const MIN_PIVOT: f64 = 1e-9;
const COORDINATES: [Field; 6] = [SOURCE[0], SOURCE[1], RECEIVER[0], RECEIVER[1], MIDPOINT[0], MIDPOINT[1]];
/// A fit has a constant, and a term for each of up to three keys.
const TERMS: usize = 4;
/// A field follows its fit if the mean squared misfit is below this: far less than one count.
const MAX_MISFIT: f64 = 0.01;

/// Makes the trace headers of a survey whose gaps are filled.
pub(crate) struct NewTraceHeaders<'a> {
    volume: &'a Volume,
    headers: &'a Headers,
    content: &'a Content,
    /// The role of each trace that is filled.
    filled: &'a Array2<Option<Role>>,
    /// A live trace's header, which new ones start from.
    template: Vec<u8>,
    /// The fields that follow the line numbers, each with the coefficients of its fit.
    fits: Vec<(Field, Array1<f64>)>,
}

impl<'a> NewTraceHeaders<'a> {
    /// Learns from the traces that are `live` how the header fields depend on the line numbers.
    pub fn new(
        volume: &'a Volume,
        headers: &'a Headers,
        content: &'a Content,
        live: &Array2<bool>,
        filled: &'a Array2<Option<Role>>,
        runtime: &Runtime,
    ) -> Result<Self> {
        let mut completion =
            Self { volume, headers, content, filled, template: Vec::new(), fits: Vec::new() };
        completion.fit_fields(|cell| live[cell] && filled[cell].is_none(), runtime)?;
        Ok(completion)
    }

    /// Returns the terms of a fit at `cell`: 1, and then each key less its value at the first cell.
    fn terms(&self, cell: [usize; 2]) -> Array1<f64> {
        let [numbers, origin] = [cell, [0, 0]].map(|cell| self.headers.geometry.numbers(cell));
        let mut terms = Array1::zeros(TERMS);
        terms[0] = 1.0;
        for (key, (number, first)) in numbers.into_iter().zip(origin).enumerate() {
            terms[key + 1] = (number - first) as f64;
        }
        terms
    }

    /// Returns whether a field is a coordinate, to which the scalar applies.
    fn is_scaled(&self, field: Field) -> bool {
        COORDINATES.contains(&field) || self.headers.dialect().su && SU_MIDPOINT.contains(&field)
    }

    fn unit(&self, field: Field, header: &[u8]) -> f64 {
        if self.is_scaled(field) { SCALAR.factor(header, self.headers.records.order) } else { 1.0 }
    }

    fn value(&self, field: Field, header: &[u8]) -> f64 {
        let order = self.headers.records.order;
        if EXTENSION_POSITIONS.contains(&field) {
            field.float(header, order)
        } else {
            field.get(header, order) as f64 * self.unit(field, header)
        }
    }

    /// Adds a trace to the normal equations. Each row holds a term's products with the terms, and then with the
    /// `fields`. One more row holds the squares.
    fn add_to_sums(&self, sums: &mut Array2<f64>, fields: &[Field], cell: [usize; 2], header: &[u8]) {
        let terms = self.terms(cell);
        let values =
            fields.iter().map(|&field| self.value(field, header) - self.value(field, &self.template));
        let row: Array1<f64> = terms.iter().copied().chain(values).collect();
        for (mut sums, &term) in sums.rows_mut().into_iter().zip(&terms) {
            sums.scaled_add(term, &row);
        }
        sums.row_mut(TERMS).zip_mut_with(&row, |sum, value| *sum += value * value);
    }

    /// Fits every long field to `c₀ + Σ cₖ · keyₖ` by least squares, over the `recorded` traces. Positions always
    /// follow their fit, and other fields do if it is exact.
    fn fit_fields(&mut self, recorded: impl Fn([usize; 2]) -> bool, runtime: &Runtime) -> Result<()> {
        let mut fields: Vec<Field> = trace_fields().filter(|field| field.len == 4).collect();
        if has_extension(&self.volume.first_header()?) {
            fields.extend(EXTENSION_SEQUENCE.into_iter().chain(EXTENSION_NUMBERS).chain(EXTENSION_POSITIONS));
        }
        let geometry = &self.headers.geometry;
        let first = geometry.trace_cells().position(|cell| cell.is_some_and(&recorded)).unwrap_or(0) as u64;
        self.template = self.volume.trace_header(first)?;
        let sum_up = |first: u64, headers: TraceHeaders<'_>| {
            let mut sums = Array2::zeros([TERMS + 1, TERMS + fields.len()]);
            for (header, trace) in headers.zip(first..) {
                let header = header?;
                if let Some(cell) = cell_of(geometry.cells.get(trace)).filter(|&cell| recorded(cell)) {
                    self.add_to_sums(&mut sums, &fields, cell, &header);
                }
            }
            Ok(sums)
        };
        let zeros = Array2::<f64>::zeros([TERMS + 1, TERMS + fields.len()]);
        let sums = header_pass(self.volume, geometry.cells.traces(), runtime, sum_up, |mut items| {
            Iterator::try_fold(&mut items, zeros, |sums, more| Ok(sums + more?))
        })?;
        let system = sums.slice(s![..TERMS, ..]).to_owned();
        let squares = sums.slice(s![TERMS, TERMS..]);
        let solution = crate::array::solve_normal_equations(system.clone(), MIN_PIVOT);
        for (n, (field, squares)) in fields.into_iter().zip(squares).enumerate() {
            let mut coefficients = solution.column(TERMS + n).to_owned();
            // For the least-squares solution c of A c = b, |b - A c|² = b·b - c·Aᵀb.
            let misfit = squares - coefficients.dot(&system.column(TERMS + n));
            coefficients[0] += self.value(field, &self.template);
            let is_position =
                self.is_scaled(field) || field == OFFSET || EXTENSION_POSITIONS.contains(&field);
            // The first entry of the system counts the traces. The second term allows for rounding in the sums.
            if is_position || misfit <= MAX_MISFIT * system[[0, 0]] + 1e-12 * squares {
                self.fits.push((field, coefficients));
            }
        }
        Ok(())
    }

    /// Gives `header` the numbers and the position of `cell`, as the `n`th trace of the output.
    fn place(&self, header: &mut [u8], cell: [usize; 2], n: u64) {
        let order = self.headers.records.order;
        let terms = self.terms(cell);
        let geometry = &self.headers.geometry;
        let extended = EXTENSION_SEQUENCE.into_iter().filter(|_| has_extension(&self.template));
        for field in SEQUENCE.into_iter().chain(extended) {
            field.set(header, order, n as i64 + 1);
        }
        for &(field, ref coefficients) in &self.fits {
            let value = coefficients.dot(&terms) / self.unit(field, header);
            match field.len {
                4 => field.set(header, order, (value.round() as i32).into()),
                _ if EXTENSION_POSITIONS.contains(&field) => field.set_float(header, order, value),
                _ => field.set(header, order, value.round() as i64),
            }
        }
        for (key, value) in geometry.keys.iter().zip(geometry.numbers(cell)) {
            if let Some(number) = key.number {
                number.set(header, order, value);
            }
        }
    }

    /// Returns the header of the trace at `cell`, the `n`th of the output. It had `own` in the input, or is new.
    fn header(&self, cell: [usize; 2], n: u64, own: Option<&[u8]>) -> Result<Vec<u8>> {
        let dialect = self.headers.dialect();
        let order = dialect.order;
        let is_new = own.is_none();
        let mut header = own.unwrap_or(&self.template).to_vec();
        let Some(Role::Seismic(code)) = self.filled[cell] else { return Ok(header) };
        let has_position = |header: &[u8]| COORDINATES.iter().any(|field| field.get(header, order) != 0);
        if is_new || !has_position(&header) && has_position(&self.template) {
            SCALAR.set(&mut header, order, SCALAR.get(&self.template, order));
            self.place(&mut header, cell, n);
        }
        let old_label = dialect.label(&header);
        if old_label.role != Role::Seismic(code) {
            KIND.set(&mut header, order, code.into());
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
