//! Looks through every field of the trace header for two that make a grid.

use super::geometry::Meaning;
use super::header::{CHANNEL, Number, OFFSET, TRACE_HEADER_LEN, trace_fields};
use super::placing::{Candidate, common_step};
use super::sample::{ByteOrder, SampleFormat};
use super::traces::TraceFile;
use crate::Result;
use std::collections::{BTreeSet, HashSet};

/// The headers are sampled in this many groups of consecutive traces, spread over the file.
const SAMPLE_GROUPS: u64 = 16;
const GROUP_LEN: u64 = 128;
/// At most this many pairs of fields are then tried on the whole file.
const MAX_PAIRS: usize = 6;
/// Fields that can make a grid without being positions: the identification code, times and sample
/// counts, the time of day, and the weight.
const NOT_POSITIONS: [std::ops::Range<usize>; 3] = [29..31, 109..119, 157..171];
/// Line numbers are smaller than this. A float that is read as an integer is not.
pub(super) const LINE_NUMBER_LIMIT: i64 = 1 << 24;

/// A field, and its value in each of the sampled headers.
struct Column {
    number: Number,
    values: Vec<i64>,
    /// The number of different values, and their common step.
    distinct: u64,
    step: i64,
}

fn sample_headers(file: &TraceFile) -> Result<Vec<Vec<u8>>> {
    let traces = file.traces();
    let group = |n: u64| {
        let start = n * traces / SAMPLE_GROUPS;
        start..(start + GROUP_LEN).min((n + 1) * traces / SAMPLE_GROUPS)
    };
    (0..SAMPLE_GROUPS)
        .flat_map(group)
        .map(|trace| file.disk.bytes(file.position(trace), TRACE_HEADER_LEN))
        .collect()
}

/// Returns the fields that vary, without those that only repeat another. The standard's own come first.
fn columns(headers: &[Vec<u8>], order: ByteOrder) -> Vec<Column> {
    let mut numbers = Vec::new();
    for format in Number::FORMATS {
        let bytes = (1..=TRACE_HEADER_LEN + 1 - format.size()).step_by(2);
        let is_position = |&byte: &usize| {
            !NOT_POSITIONS.iter().any(|range| range.start < byte + format.size() && byte < range.end)
        };
        numbers.extend(bytes.filter(is_position).map(|byte| Number { byte, format }));
    }
    numbers.sort_by_key(|number| {
        let starts_a_field = number.byte % 4 == 1 || trace_fields().any(|field| field.byte == number.byte);
        (!starts_a_field, number.format != SampleFormat::I32)
    });
    let mut columns: Vec<Column> = Vec::new();
    for number in numbers {
        let values = headers
            .iter()
            .map(|header| number.get(header, order).filter(|value| value.abs() < LINE_NUMBER_LIMIT));
        let Some(values) = values.collect::<Option<Vec<i64>>>() else { continue };
        let distinct: BTreeSet<i64> = values.iter().copied().collect();
        if distinct.len() > 1 && columns.iter().all(|known| known.values != values) {
            let step = common_step(distinct.iter().copied());
            columns.push(Column { number, values, distinct: distinct.len() as u64, step });
        }
    }
    columns
}

/// Returns whether two fields, the first at the lower byte, may be the axes of a grid of at most `max_cells`.
fn may_be_axes(first: &Column, second: &Column, max_cells: u64) -> bool {
    let overlap = first.number.byte + first.number.format.size() > second.number.byte;
    // The two halves of one running count make a perfect grid, 65,536 wide.
    let span =
        |column: &Column| column.values.iter().max().unwrap_or(&0) - column.values.iter().min().unwrap_or(&0);
    let halves =
        first.number.byte + 2 == second.number.byte && span(first).max(span(second)) > i16::MAX.into();
    if overlap || halves || first.distinct * second.distinct > max_cells {
        return false;
    }
    let distinct_pairs: HashSet<(&i64, &i64)> = first.values.iter().zip(&second.values).collect();
    // A field that tells the traces apart by itself is a running count, and no axis.
    let needs_both = distinct_pairs.len() as u64 > first.distinct.max(second.distinct);
    // Nine traces in ten must have a pair of values of their own.
    needs_both && 10 * distinct_pairs.len() >= 9 * first.values.len()
}

/// Returns the likeliest pairs of keys for a grid of at most `sparsity` cells a trace.
pub(super) fn pairs(file: &TraceFile, sparsity: u64) -> Result<Vec<[Candidate; 2]>> {
    let columns = columns(&sample_headers(file)?, file.records.order);
    let mut pairs = Vec::new();
    for first in &columns {
        let seconds = columns.iter().filter(|second| may_be_axes(first, second, sparsity * file.traces()));
        pairs.extend(seconds.map(|second| [first, second]));
    }
    // A full grid is likelier than a sparse one, and line numbers go in smaller steps than coordinates.
    pairs.sort_by_key(|[first, second]| {
        (first.distinct * second.distinct, first.step + second.step, second.number.byte - first.number.byte)
    });
    Ok(pairs.into_iter().take(MAX_PAIRS).map(meanings).collect())
}

/// Guesses what two fields count, and returns them in the order of the cube's axes.
fn meanings([first, second]: [&Column; 2]) -> [Candidate; 2] {
    let changes = |column: &Column| column.values.windows(2).filter(|pair| pair[0] != pair[1]).count();
    let [slow, fast] = if changes(first) <= changes(second) { [first, second] } else { [second, first] };
    let keys = match fast.number.byte {
        byte if byte == OFFSET.byte => [(Meaning::Record, slow), (Meaning::Offset, fast)],
        byte if byte == CHANNEL.byte => [(Meaning::Record, slow), (Meaning::Channel, fast)],
        // Writers put the inline just before the crossline, however they sort the traces.
        _ if second.number.byte - first.number.byte <= 4 => {
            [(Meaning::Inline, first), (Meaning::Crossline, second)]
        }
        _ => [(Meaning::Inline, slow), (Meaning::Crossline, fast)],
    };
    keys.map(|(meaning, column)| (meaning, Some(column.number)))
}
