//! Small operations on ranges.

use std::ops::Range;

/// `0..len` in pieces of `step`.
pub(crate) fn pieces(len: usize, step: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
    (0..len).step_by(step).map(move |start| start..(start + step).min(len))
}

/// The smallest range that holds every range that is not empty.
pub(crate) fn hull(ranges: impl Iterator<Item = Range<usize>>) -> Range<usize> {
    ranges.filter(|r| !r.is_empty()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or(0..0)
}

/// What two ranges share. It may be empty.
pub(crate) fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// Whether two blocks share a cell.
pub(crate) fn meet(a: &[Range<usize>; 3], b: &[Range<usize>; 3]) -> bool {
    (0..3).all(|c| !overlap(&a[c], &b[c]).is_empty())
}
