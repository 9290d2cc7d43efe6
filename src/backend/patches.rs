//! A second frame beside the packets, as plain data: local FFTs of windowed patches that overlap by half.
//!
//! A patch has [`LENGTH`] samples of each of its traces. Its frequencies lie halfway between those of a
//! plain FFT, so all [`FREQUENCIES`] of them are complex. A sine window on each axis makes the frame tight.

use crate::Complex32;
use crate::runtime::meter::{PATCH_FFT, Stage};
use std::array::from_fn;
use std::f64::consts::{PI, TAU};

/// The number of time samples in a patch.
pub(crate) const LENGTH: usize = 32;
pub(crate) const FREQUENCIES: usize = LENGTH / 2;

/// The patches of a cube.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Patches {
    /// The samples that they cover. Beyond its edges the cube is mirrored.
    pub shape: [usize; 3],
    /// The padded shape of the array that holds the samples.
    pub stored: [usize; 3],
    /// The sides of a patch, which are powers of two. A side of 1 has no window and no overlap.
    pub sides: [usize; 3],
    /// The sample at which the first patch starts along each axis, and the last at which any may start.
    pub first: [isize; 3],
    pub latest: [isize; 3],
    /// The number of patches along each axis.
    pub counts: [usize; 3],
}

impl Patches {
    /// Returns the tight frame of patches with these sides across the traces. They are moved back by `shift`, in
    /// fractions of the step between them.
    pub fn covering(shape: [usize; 3], [side_x, side_y]: [usize; 2], shift: [f64; 3]) -> Self {
        let sides = [side_x, side_y, LENGTH];
        let before: [usize; 3] = from_fn(|c| sides[c] / 2 + (shift[c] * (sides[c] / 2) as f64) as usize);
        Self {
            shape,
            stored: shape,
            sides,
            first: before.map(|samples| -(samples as isize)),
            latest: [i32::MAX as isize; 3],
            counts: from_fn(|c| (before[c] + shape[c]).div_ceil(sides[c].div_ceil(2))),
        }
    }

    /// Returns patches that stay inside the cube where they can, for statistics that mirror images would bias.
    pub fn within(shape: [usize; 3], [side_x, side_y]: [usize; 2]) -> Self {
        let sides = [side_x, side_y, LENGTH];
        let last_start: [usize; 3] = from_fn(|c| shape[c].saturating_sub(sides[c]));
        Self {
            shape,
            stored: shape,
            sides,
            first: [0; 3],
            latest: last_start.map(|samples| samples as isize),
            counts: from_fn(|c| last_start[c].div_ceil(sides[c].div_ceil(2)) + 1),
        }
    }

    pub fn len(&self) -> usize {
        self.counts.iter().product()
    }

    /// Returns the number of traces in a patch, which is also its number of wavenumbers.
    pub fn traces(&self) -> usize {
        self.sides[0] * self.sides[1]
    }

    pub fn step(&self, c: usize) -> usize {
        self.sides[c].div_ceil(2)
    }

    /// Returns the sample at which patch `n` along axis `c` starts.
    pub fn start(&self, c: usize, n: usize) -> isize {
        (self.first[c] + (n * self.step(c)) as isize).min(self.latest[c])
    }

    pub fn window(&self, c: usize) -> Vec<f32> {
        (0..self.sides[c]).map(|n| sine(n, self.sides[c]) as f32).collect()
    }

    /// Estimates the work of taking every patch through this many `transforms`, forward or inverse.
    pub fn stage(&self, transforms: usize) -> Stage {
        let len = self.traces() * FREQUENCIES;
        Stage::fft(PATCH_FFT, transforms * self.len() * len, len)
    }

    /// Returns the gains of the forward and the inverse transform. With the first, white noise keeps its power.
    pub fn gains(&self) -> [f32; 2] {
        let forward = 1.0 / (0..3).map(|c| self.step(c) as f32).product::<f32>().sqrt();
        [forward, 1.0 / (forward * (FREQUENCIES * self.traces()) as f32)]
    }
}

fn sine(n: usize, side: usize) -> f64 {
    (PI * (n as f64 + 0.5) / side as f64).sin()
}

/// Returns what sample `n` of a patch's trace adds to each frequency `f`: its window times
/// `exp(-2πi (f + ½) n / LENGTH)`.
pub(crate) fn waves(n: usize) -> [Complex32; FREQUENCIES] {
    from_fn(|f| {
        let (sin, cos) = (-TAU * (f as f64 + 0.5) * n as f64 / LENGTH as f64).sin_cos();
        Complex32::new(cos as f32, sin as f32) * sine(n, LENGTH) as f32
    })
}

/// Returns the sample that lies at index `at` along an axis of `len` which is mirrored at both ends.
pub(crate) fn mirrored(at: isize, len: usize) -> usize {
    let folded = at.rem_euclid(2 * len as isize) as usize;
    folded.min(2 * len - 1 - folded)
}

/// A Wiener filter on patches. Each coefficient loses the fraction `softness · level / (s + softness · level)` of
/// itself, where `s = max(power - floor · level, 0)` and the power is that of its [`Guide`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct PatchRule {
    /// The level is this at each frequency, plus `relative` times the patch's own mean power.
    pub noise: [f32; FREQUENCIES],
    pub relative: f32,
    /// The weight of each neighbour along an axis when the guide's power is smoothed.
    pub side: f32,
    pub floor: f32,
    pub softness: f32,
}

/// Where the power of the signal is taken from.
pub(crate) enum Guide<'a, A> {
    /// The cube itself.
    Own,
    /// Another cube that is stored alike.
    Twin(&'a A),
    /// A cube of this shape that has every `stride`th sample along each axis that is longer than 1. Its
    /// events have the same dips at `stride` times the frequency, where the cube's own may be aliased.
    /// It shares out the cube's own power at each frequency among the wavenumbers.
    Coarse { cube: &'a A, shape: [usize; 3], stride: usize },
}

/// Returns where a patch of a coarse guide starts, if it is centred on one of this `side` that starts at `start`.
pub(crate) fn coarse_start(start: isize, side: usize, stride: usize) -> isize {
    let half = side as isize / 2;
    if side == 1 { start } else { (start + half).div_euclid(stride as isize) - half }
}

/// Power is smoothed with this weight for each neighbour before its floor is found.
pub(crate) const FLOOR_NEIGHBOUR_WEIGHT: f32 = 0.25;
/// Power below this fraction of the mean at its frequency is rounding error.
pub(crate) const ROUNDING: f32 = 1e-7;
/// Keeps a division by the power of silence finite.
pub(crate) const TINY: f32 = 1e-30;

/// Statistics of one patch's power at each frequency, taken over its wavenumbers.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(crate) struct Floors {
    /// The noise floor, `Σ p⁻¹ / Σ p⁻²` of the smoothed power `p`. Wavenumbers with signal add little to either
    /// sum.
    pub floor: [f32; FREQUENCIES],
    /// The harmonic and the plain mean of the smoothed power.
    pub harmonic: [f32; FREQUENCIES],
    pub mean: [f32; FREQUENCIES],
}
