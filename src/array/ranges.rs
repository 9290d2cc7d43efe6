//! Small operations on ranges and blocks.

use crate::{Error, Result};
use ndarray::{ArrayBase, Ix3, RawData};
use std::array::from_fn;
use std::ops::Range;

/// Cuts `0..len` into pieces of length `step`. The last may be shorter.
pub(crate) fn pieces(len: usize, step: usize) -> impl ExactSizeIterator<Item = Range<usize>> + Clone {
    (0..len).step_by(step).map(move |start| start..(start + step).min(len))
}

/// Returns the smallest range that holds all of `ranges`, leaving out the empty ones.
pub(crate) fn hull(ranges: impl Iterator<Item = Range<usize>>) -> Range<usize> {
    ranges.filter(|r| !r.is_empty()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or(0..0)
}

/// Returns the intersection of two ranges, which may be empty.
pub(crate) fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    let start = a.start.max(b.start);
    start..a.end.min(b.end).max(start)
}

/// Returns the intersection of two regions, which may be empty.
pub(crate) fn common(a: &Region, b: &Region) -> Region {
    from_fn(|c| overlap(&a[c], &b[c]))
}

/// Returns whether two regions intersect.
pub(crate) fn meet(a: &[Range<usize>; 3], b: &[Range<usize>; 3]) -> bool {
    (0..3).all(|c| !overlap(&a[c], &b[c]).is_empty())
}

/// A block of a cube.
pub(crate) type Region = [Range<usize>; 3];

pub(crate) fn whole(shape: [usize; 3]) -> Region {
    shape.map(|len| 0..len)
}

pub(crate) fn sides(region: &Region) -> [usize; 3] {
    from_fn(|c| region[c].len())
}

/// Returns the product of the sides, saturating at `u64::MAX`.
pub(crate) fn cells(shape: [usize; 3]) -> u64 {
    shape.into_iter().fold(1, |product: u64, len| product.saturating_mul(len as u64))
}

/// Returns `inner` with its indices counted from the first corner of `outer`.
pub(crate) fn relative(inner: &Region, outer: &Region) -> Region {
    from_fn(|c| inner[c].start - outer[c].start..inner[c].end - outer[c].start)
}

/// Reverses [`relative`].
pub(crate) fn absolute(inner: &Region, outer: &Region) -> Region {
    from_fn(|c| inner[c].start + outer[c].start..inner[c].end + outer[c].start)
}

/// Slices an array or a view down to `region`.
pub(crate) fn part<S: RawData>(mut cube: ArrayBase<S, Ix3>, region: &Region) -> ArrayBase<S, Ix3> {
    cube.slice_each_axis_inplace(|axis| region[axis.axis.index()].clone().into());
    cube
}

/// Cuts `region` into blocks whose sides are at most `step`, and yields them in C order.
pub(crate) fn blocks(
    region: &Region,
    step: [usize; 3],
) -> impl ExactSizeIterator<Item = Region> + Clone + Send + use<> {
    let counts: [usize; 3] = from_fn(|c| region[c].len().div_ceil(step[c]));
    let region = region.clone();
    (0..counts.iter().product()).map(move |number| {
        let place = unravel(number, counts);
        let edge = |c: usize, n: usize| (region[c].start + n * step[c]).min(region[c].end);
        from_fn(|c| edge(c, place[c])..edge(c, place[c] + 1))
    })
}

/// Returns the sides of the largest block that is contiguous in C order and has at most `max_cells` cells.
pub(crate) fn slab([nx, ny, nt]: [usize; 3], max_cells: usize) -> [usize; 3] {
    [(max_cells / nt / ny).clamp(1, nx), (max_cells / nt).clamp(1, ny), max_cells.clamp(1, nt)]
}

/// Converts a flat index in C order to an index along each axis.
pub(crate) fn unravel(at: usize, [_, rows, columns]: [usize; 3]) -> [usize; 3] {
    [at / columns / rows, at / columns % rows, at % columns]
}

/// Whether sizes have 32 bits, as they do in a browser. Its limits keep every array within the 2 GiB that it can hold.
pub(crate) const HAS_32_BITS: bool = usize::BITS < 64;

/// Returns a `count` as a size. One that does not fit becomes the largest, which every limit refuses.
pub(crate) fn narrow(count: u64) -> usize {
    count.try_into().unwrap_or(usize::MAX)
}

/// The maximum length of an axis. Up to it, positions on the grid stay exact in the shaders.
pub(crate) const MAX_AXIS: usize = 1 << 20;
/// The maximum number of samples in one cube.
pub(crate) const MAX_SAMPLES: usize = 1 << if HAS_32_BITS { 26 } else { 31 };

/// Refuses shapes that no plan can have.
pub(crate) fn check_shape(shape: [usize; 3]) -> Result<()> {
    if let Some(axis) = shape.iter().position(|&n| n == 0) {
        return Err(Error::EmptyAxis { axis });
    }
    if shape.iter().any(|&n| n > MAX_AXIS) || cells(shape) > MAX_SAMPLES as u64 {
        return Err(Error::TooLarge(format!(
            "shape {shape:?} is past the limit of {MAX_AXIS} samples an axis and {MAX_SAMPLES} a cube; \
             cut it into segments"
        )));
    }
    Ok(())
}
