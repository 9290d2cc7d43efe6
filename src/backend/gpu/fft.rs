//! Chains of FFT passes between buffers.

use super::session::{Buffer, Commands, flat, words};
use super::shader::{MAX_RADIX, Shader};
use crate::Result;
use crate::backend::meter::Stage;
use crate::fft::{Span, radices};

/// The FFT of the middle axis of an array `[outer][len][inner]`.
#[derive(Clone, Copy)]
pub(super) struct AxisFft {
    pub outer: usize,
    pub len: usize,
    pub inner: usize,
    /// What the input and the output hold of each line.
    pub spans: [Span; 2],
    /// The distance between a line's entries in the input and the output; at least `inner`.
    pub pitches: [usize; 2],
    /// If the lines are rows of boxes and the empty ones can be skipped: the first in the row table.
    pub first_row: Option<usize>,
}

impl AxisFft {
    pub fn new(outer: usize, len: usize, inner: usize) -> Self {
        Self { outer, len, inner, spans: [Span::whole(len); 2], pitches: [inner; 2], first_row: None }
    }

    pub fn with_spans(self, from: Span, to: Span) -> Self {
        Self { spans: [from, to], ..self }
    }

    /// The same transform with input and output exchanged.
    pub fn reversed(self) -> Self {
        Self { spans: [self.spans[1], self.spans[0]], pitches: [self.pitches[1], self.pitches[0]], ..self }
    }

    fn radices(&self) -> Vec<usize> {
        if self.len == 1 { vec![1] } else { radices(self.len, MAX_RADIX, |_| true) }
    }
}

/// The work of a set of FFTs.
pub(super) fn fft_stage<'a>(name: &'static str, axes: impl IntoIterator<Item = &'a AxisFft>) -> Stage {
    axes.into_iter().fold(Stage::new(name, 0, 0), |total, axis| {
        let lines = axis.outer * axis.inner;
        let entries = axis.spans[0].count + axis.spans[1].count + 2 * axis.len * (axis.radices().len() - 1);
        let operations = total.operations + Stage::fft(name, lines * axis.len, axis.len).operations;
        Stage { bytes: total.bytes + (8 * lines * entries) as u64, operations, ..total }
    })
}

/// Where a chain starts and ends. Passes alternate between the two work buffers.
#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    /// `None` is the first work buffer.
    pub source: Option<&'a Buffer>,
    /// `None` is the first work buffer if there is a `source`, and otherwise either.
    pub sink: Option<&'a Buffer>,
    pub work: &'a [Buffer; 2],
    /// Where the array starts, in every buffer.
    pub offset: usize,
    /// The row table, or any other buffer that is only read.
    pub rows: &'a Buffer,
}

/// Records the FFTs of `axes` in turn, and returns the buffer that holds the result.
pub(super) fn record<'a>(
    commands: &mut Commands<'_>,
    axes: &[AxisFft],
    inverse: bool,
    route: Route<'a>,
) -> Result<&'a Buffer> {
    let passes: usize = axes.iter().map(|axis| axis.radices().len()).sum();
    let (mut source, mut pass) = (route.source.unwrap_or(&route.work[0]), 0);
    for axis in axes {
        let (radices, mut done) = (axis.radices(), 1);
        for (n, &radix) in radices.iter().enumerate() {
            pass += 1;
            let turn = if route.source.is_some() { passes - pass } else { pass };
            let sink = route.sink.filter(|_| pass == passes).unwrap_or(&route.work[turn % 2]);
            let outermost = [n == 0, n + 1 == radices.len()];
            let ends = [0, 1].map(|end| match outermost[end] {
                true => (axis.spans[end], axis.pitches[end]),
                false => (Span::whole(axis.len), axis.inner),
            });
            let [from, to] = ends.map(|(span, pitch)| {
                words([route.offset, span.count * pitch, pitch, span.first, span.count, 0, 0, 0])
            });
            let total = axis.outer * axis.inner * axis.len / radix;
            let first_row = axis.first_row.unwrap_or(u32::MAX as usize);
            let flip = if inverse { -1f32 } else { 1.0 }.to_bits() as usize;
            // Later axes read the skipped lines; after the last axis nothing does.
            let clear = usize::from(outermost[1] && (inverse || pass < passes));
            let params = [from, to, words([axis.len, done, axis.inner, total, flip, first_row, clear, 0])];
            let shader = Shader::Fft { radix, spans: ends.iter().any(|end| end.0 != Span::whole(axis.len)) };
            commands.dispatch(
                shader,
                &params,
                &[route.rows.bind(), source.bind(), sink.bind()],
                flat(total),
            )?;
            (source, done) = (sink, done * radix);
        }
    }
    Ok(source)
}
