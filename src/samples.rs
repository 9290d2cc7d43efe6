//! Checks and norms of cubes in host memory.

use crate::{Error, Result};
use ndarray::{Array3, ArrayView3};
use rayon::prelude::*;
use std::borrow::Cow;

const PIECE: usize = 1 << 16;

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
        crate::tiling::check_shape(shape)?;
        let values =
            cube.to_slice().map_or_else(|| Cow::Owned(cube.iter().copied().collect()), Cow::Borrowed);
        match peak(&values) {
            Ok(peak) => Ok(Self { values, shape, peak }),
            Err(at) => Err(Error::NotFinite { index: unravel(at, shape), value: values[at] }),
        }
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

/// The largest magnitude, or the index of the first value that is not finite.
pub(crate) fn peak(values: &[f32]) -> Result<f32, usize> {
    // Magnitudes order as their bits do, and NaN comes last; integers vectorise.
    let piece = |piece: &[f32]| piece.iter().map(|x| x.abs().to_bits()).fold(0, u32::max);
    let peak = f32::from_bits(values.par_chunks(PIECE).map(piece).max().unwrap_or(0));
    if peak.is_finite() { Ok(peak) } else { Err(values.iter().position(|x| !x.is_finite()).unwrap_or(0)) }
}

pub(crate) fn unravel(at: usize, [_, rows, columns]: [usize; 3]) -> [usize; 3] {
    [at / columns / rows, at / columns % rows, at % columns]
}

/// `values` times `gain`, held within the range of `f32`, as a cube.
pub(crate) fn to_cube(shape: [usize; 3], mut values: Vec<f32>, gain: f64) -> Array3<f32> {
    if gain != 1.0 {
        let scale = |x: &mut f32| *x = ((f64::from(*x) * gain) as f32).clamp(f32::MIN, f32::MAX);
        values.par_iter_mut().with_min_len(PIECE).for_each(scale);
    }
    Array3::from_shape_vec(shape, values).expect("one value for each sample")
}

/// The sum of squares, added in a fixed order.
pub(crate) fn energy(values: &[f32]) -> f64 {
    crate::backend::cpu::dot(values, values)
}
