//! Checks and norms of cubes in host memory.

use super::ranges::{Region, check_shape, part, sides, unravel, whole};
use crate::parallel::InParallel;
use crate::{Error, Result};
use fearless_simd::{Level, dispatch};
use ndarray::{Array2, Array3, ArrayView, ArrayView2, ArrayView3, Axis, Dimension};
use std::borrow::Cow;
use std::ops::Range;

/// The number of samples in one parallel task: enough to pay for handing it to a thread.
pub(crate) const PIECE: usize = 1 << 16;

/// A cube in C order whose samples are all finite.
pub(crate) struct Samples<'a> {
    pub values: Cow<'a, [f32]>,
    pub shape: [usize; 3],
    /// The largest magnitude.
    pub peak: f32,
}

impl<'a> Samples<'a> {
    pub fn new(cube: ArrayView3<'a, f32>) -> Result<Self> {
        let shape: [usize; 3] = cube.dim().into();
        check_shape(shape)?;
        Self::of_region(cube, &whole(shape))
    }

    /// Takes the samples of a `region`, which an error's index counts from the same origin. They may have any axes.
    pub fn of_region<D: Dimension>(cube: ArrayView<'a, f32, D>, region: &Region) -> Result<Self> {
        let values =
            cube.to_slice().map_or_else(|| Cow::Owned(cube.iter().copied().collect()), Cow::Borrowed);
        let peak = finite_peak(&values, region)?;
        Ok(Self { values, shape: sides(region), peak })
    }

    /// Returns the [`unit()`] of the samples' peak.
    pub fn unit(&self) -> f64 {
        unit(self.peak)
    }

    /// Returns the samples divided by [`Samples::unit`].
    pub fn normalised(&self) -> Vec<f32> {
        let gain = 1.0 / self.unit();
        let mut normalised = vec![0.0; self.values.len()];
        normalised.chunks_mut(PIECE).zip(self.values.chunks(PIECE)).in_parallel().for_each(|(to, from)| {
            to.iter_mut().zip(from).for_each(|(to, &sample)| *to = (f64::from(sample) * gain) as f32);
        });
        normalised
    }
}

/// Returns `peak` rounded down to a power of two. Jobs divide by it, so that squares neither overflow nor vanish.
pub(crate) fn unit(peak: f32) -> f64 {
    if peak > 0.0 { f64::from(peak).log2().floor().exp2() } else { 1.0 }
}

/// Returns the largest magnitude. It is infinite or NaN if any value is.
pub(crate) fn magnitude(values: &[f32]) -> f32 {
    values
        .chunks(PIECE)
        .in_parallel()
        .map(magnitude_of_piece)
        .into_iter()
        .max_by(f32::total_cmp)
        .unwrap_or(0.0)
}

/// Finds the [`magnitude`] on the calling thread.
pub(crate) fn magnitude_of_piece(values: &[f32]) -> f32 {
    // The bits of magnitudes sort as their values do, with NaN last, and an integer maximum vectorises.
    f32::from_bits(
        dispatch!(Level::new(), _simd => values.iter().map(|x| x.abs().to_bits()).fold(0, u32::max)),
    )
}

/// Returns the largest magnitude, or fails with the index of the first value that is not finite.
pub(crate) fn peak(values: &[f32]) -> Result<f32, usize> {
    let peak = magnitude(values);
    if peak.is_finite() { Ok(peak) } else { Err(values.iter().position(|x| !x.is_finite()).unwrap_or(0)) }
}

/// Makes a cube of `values` times `gain`, clamped to the range of `f32`.
pub(crate) fn to_cube(shape: [usize; 3], mut values: Vec<f32>, gain: f64) -> Array3<f32> {
    if gain != 1.0 {
        let scale = |x: &mut f32| *x = ((f64::from(*x) * gain) as f32).clamp(f32::MIN, f32::MAX);
        values.chunks_mut(PIECE).in_parallel().for_each(|piece| piece.iter_mut().for_each(scale));
    }
    Array3::from_shape_vec(shape, values).expect("one value for each sample")
}

/// Copies a cube in C order on all threads, which also spreads the page faults among them.
pub(crate) fn copy_of(cube: &Array3<f32>) -> Array3<f32> {
    let mut copy = Array3::zeros(cube.dim());
    let pieces = flat_mut(&mut copy).chunks_mut(PIECE).zip(flat(cube).chunks(PIECE)).in_parallel();
    pieces.for_each(|(to, from)| to.copy_from_slice(from));
    copy
}

/// Crops a cube in C order to `window`. Nothing is copied if the window is the whole cube.
pub(crate) fn cropped<T: Clone>(cube: Array3<T>, window: &Region) -> Array3<T> {
    if cube.shape() == sides(window) {
        cube
    } else {
        part(cube.view(), window).as_standard_layout().into_owned()
    }
}

/// Views a section as a cube whose first axis has length 1.
pub(crate) fn as_cube<T>(section: ArrayView2<'_, T>) -> ArrayView3<'_, T> {
    section.insert_axis(Axis(0))
}

/// Undoes [`as_cube`].
pub(crate) fn as_section(cube: Array3<f32>) -> Array2<f32> {
    cube.index_axis_move(Axis(0), 0)
}

/// Returns the sum of squares, added in a fixed order.
pub(crate) fn energy(values: &[f32]) -> f64 {
    dot(values, values)
}

/// Returns the largest magnitude in `values`, which are `region` of a cube. Fails if a sample is not finite.
pub(crate) fn finite_peak(values: &[f32], region: &Region) -> Result<f32> {
    peak(values).map_err(|at| {
        let index = unravel(at, sides(region));
        Error::NotFinite { index: std::array::from_fn(|c| region[c].start + index[c]), value: values[at] }
    })
}

/// Returns the samples of a cube as a slice. The cube must be in C order, as all that this crate makes are.
pub(crate) fn flat(cube: &Array3<f32>) -> &[f32] {
    cube.as_slice().expect("a cube in C order")
}

pub(crate) fn flat_mut(cube: &mut Array3<f32>) -> &mut [f32] {
    cube.as_slice_mut().expect("a cube in C order")
}

/// Returns whether any sample is not zero. It is meant for traces without marks, as a mark is not zero either.
pub(crate) fn is_live(trace: &[f32]) -> bool {
    trace.iter().any(|&sample| sample != 0.0)
}

pub(crate) fn dot(x: &[f32], y: &[f32]) -> f64 {
    let piece =
        |(x, y): (&[f32], &[f32])| x.iter().zip(y).map(|(&x, &y)| f64::from(x) * f64::from(y)).sum::<f64>();
    // The pieces are summed in a fixed order, so that every run gives the same bits.
    x.chunks(PIECE).zip(y.chunks(PIECE)).in_parallel().map(piece).iter().sum()
}

/// Returns the lowest and the highest of `samples`, ignoring marks.
pub(crate) fn extremes(samples: &[f32]) -> [f32; 2] {
    // Separate lanes let this vectorise, as do plain comparisons in place of `min` and `max`.
    let mut low = [f32::MAX; 8];
    let mut high = [f32::MIN; 8];
    let mut add = |piece: &[f32]| {
        for (lane, &sample) in piece.iter().enumerate() {
            low[lane] = if sample < low[lane] { sample } else { low[lane] };
            high[lane] = if sample > high[lane] { sample } else { high[lane] };
        }
    };
    let (pieces, tail) = samples.as_chunks::<8>();
    dispatch!(Level::new(), _simd => for piece in pieces {
        add(piece);
    });
    add(tail);
    [low.into_iter().fold(f32::MAX, f32::min), high.into_iter().fold(f32::MIN, f32::max)]
}

/// Returns whether `test` holds for any sample. It does not stop early, so that it vectorises.
#[inline]
pub(crate) fn any(samples: &[f32], test: impl Fn(f32) -> bool) -> bool {
    samples.iter().fold(false, |found, &sample| found | test(sample))
}

/// Returns the first run of samples that pass `test`, from sample `from` on.
pub(crate) fn next_run(trace: &[f32], from: usize, test: impl Fn(f32) -> bool) -> Option<Range<usize>> {
    // Pieces of 16 samples with no match are skipped by a vectorised test.
    let passed = trace[from..].as_chunks::<16>().0.iter().take_while(|piece| !any(*piece, &test)).count();
    let from = from + 16 * passed;
    let start = from + trace[from..].iter().position(|&sample| test(sample))?;
    let len = trace[start..].iter().take_while(|&&sample| test(sample)).count();
    Some(start..start + len)
}
