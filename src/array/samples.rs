//! Checks and norms of cubes in host memory.

use super::ranges::{Region, check_shape, part, sides, unravel, whole};
use crate::{Error, Result};
use fearless_simd::{Level, dispatch};
use ndarray::{Array2, Array3, ArrayView2, ArrayView3, Axis};
use rayon::prelude::*;
use std::borrow::Cow;

/// Samples in one task: enough to pay for handing it to a thread.
pub(super) const PIECE: usize = 1 << 16;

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
        let values =
            cube.to_slice().map_or_else(|| Cow::Owned(cube.iter().copied().collect()), Cow::Borrowed);
        let peak = finite_peak(&values, &whole(shape))?;
        Ok(Self { values, shape, peak })
    }

    /// A power of two near the peak. Jobs divide by it, so that squares neither overflow nor vanish.
    pub fn unit(&self) -> f64 {
        unit(self.peak)
    }

    /// The samples over [`Samples::unit`].
    pub fn normalised(&self) -> Vec<f32> {
        let gain = 1.0 / self.unit();
        self.values.par_iter().with_min_len(PIECE).map(|&x| (f64::from(x) * gain) as f32).collect()
    }
}

pub(crate) fn unit(peak: f32) -> f64 {
    if peak > 0.0 { f64::from(peak).log2().floor().exp2() } else { 1.0 }
}

/// The largest magnitude, which is not finite if any value is not.
pub(crate) fn magnitude(values: &[f32]) -> f32 {
    // Magnitudes order as their bits do, and NaN comes last; integers vectorise.
    let piece = |piece: &[f32]| dispatch!(Level::new(), _simd => piece.iter().map(|x| x.abs().to_bits()).fold(0, u32::max));
    f32::from_bits(values.par_chunks(PIECE).map(piece).max().unwrap_or(0))
}

/// The largest magnitude, or the index of the first value that is not finite.
pub(crate) fn peak(values: &[f32]) -> Result<f32, usize> {
    let peak = magnitude(values);
    if peak.is_finite() { Ok(peak) } else { Err(values.iter().position(|x| !x.is_finite()).unwrap_or(0)) }
}

/// `values` times `gain`, held within the range of `f32`, as a cube.
pub(crate) fn to_cube(shape: [usize; 3], mut values: Vec<f32>, gain: f64) -> Array3<f32> {
    if gain != 1.0 {
        let scale = |x: &mut f32| *x = ((f64::from(*x) * gain) as f32).clamp(f32::MIN, f32::MAX);
        values.par_iter_mut().with_min_len(PIECE).for_each(scale);
    }
    Array3::from_shape_vec(shape, values).expect("one value for each sample")
}

/// A copy of a cube in C order. All threads make it, which also spreads its page faults.
pub(crate) fn copy_of(cube: &Array3<f32>) -> Array3<f32> {
    let mut copy = Array3::zeros(cube.dim());
    let pieces = flat_mut(&mut copy).par_chunks_mut(PIECE).zip(flat(cube).par_chunks(PIECE));
    pieces.for_each(|(to, from)| to.copy_from_slice(from));
    copy
}

/// The `window` of a cube in C order, and so itself if that is all of it.
pub(crate) fn cropped<T: Clone>(cube: Array3<T>, window: &Region) -> Array3<T> {
    if cube.shape() == sides(window) {
        cube
    } else {
        part(cube.view(), window).as_standard_layout().into_owned()
    }
}

/// A section as a cube with a first axis of 1.
pub(crate) fn as_cube<T>(section: ArrayView2<'_, T>) -> ArrayView3<'_, T> {
    section.insert_axis(Axis(0))
}

/// The reverse of [`as_cube`].
pub(crate) fn as_section(cube: Array3<f32>) -> Array2<f32> {
    cube.index_axis_move(Axis(0), 0)
}

/// The sum of squares, added in a fixed order.
pub(crate) fn energy(values: &[f32]) -> f64 {
    dot(values, values)
}

/// The largest magnitude in `values`, which are `region` of a cube. A sample that is not finite is refused.
pub(crate) fn finite_peak(values: &[f32], region: &Region) -> Result<f32> {
    peak(values).map_err(|at| {
        let index = unravel(at, sides(region));
        Error::NotFinite { index: std::array::from_fn(|c| region[c].start + index[c]), value: values[at] }
    })
}

/// The samples of a cube that this crate made.
pub(crate) fn flat(cube: &Array3<f32>) -> &[f32] {
    cube.as_slice().expect("a cube in C order")
}

pub(crate) fn flat_mut(cube: &mut Array3<f32>) -> &mut [f32] {
    cube.as_slice_mut().expect("a cube in C order")
}

pub(crate) fn is_live(trace: &[f32]) -> bool {
    trace.iter().any(|&sample| sample != 0.0)
}

pub(crate) fn dot(x: &[f32], y: &[f32]) -> f64 {
    let piece =
        |(x, y): (&[f32], &[f32])| x.iter().zip(y).map(|(&x, &y)| f64::from(x) * f64::from(y)).sum::<f64>();
    // Summed in a fixed order, so that every run gives the same bits.
    x.par_chunks(PIECE).zip(y.par_chunks(PIECE)).map(piece).collect::<Vec<f64>>().iter().sum()
}
