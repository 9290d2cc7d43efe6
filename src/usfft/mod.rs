//! The USFFT's parameters, in one place for every back end: the kernel that a tolerance needs,
//! the oversampled grid, its preprocessing weights, and where a box's points lie on it.

use crate::fft::{Span, fast_len};
use crate::tiling::{FourierBox, Sampling, Tiling};
use crate::{Error, Result};
use std::array::from_fn;
use std::f64::consts::{PI, TAU};

/// The smearing kernel: a polynomial in `u = 1 - (2d / width)²`, and zero where `u < 0`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Kernel {
    /// The number of cells that it covers along each axis.
    pub width: usize,
    /// The length of the grid over that of the cube, along each axis.
    pub oversampling: f32,
    /// The coefficients of `u`, `u²`, and so on. At most `width + 1` are not zero.
    pub polynomial: [f32; Kernel::MAX_WIDTH + 1],
}

/// Kernels from `scripts/design_kernels.py`, cheapest first, each with its relative L2 error.
#[rustfmt::skip]
#[allow(clippy::excessive_precision, reason = "as the script prints them")]
const KERNELS: [(f64, Kernel); 5] = [
    (7.56e-3, Kernel { width: 4, oversampling: 1.25, polynomial:
        [0.1193359, 0.2351259, -0.04390012, 0.6894383, 0.0, 0.0, 0.0, 0.0] }),
    (8.39e-4, Kernel { width: 4, oversampling: 2.0, polynomial:
        [0.05745198, -0.1896303, 1.1694, -1.200035, 1.162813, 0.0, 0.0, 0.0] }),
    (2.04e-4, Kernel { width: 5, oversampling: 2.0, polynomial:
        [-0.001827985, 0.1559219, -0.538117, 1.910345, -1.882648, 1.356325, 0.0, 0.0] }),
    (2.96e-5, Kernel { width: 6, oversampling: 2.0, polynomial:
        [0.003565365, -0.01265798, 0.2532411, -0.4797001, 1.453288, -1.060446, 0.8427094, 0.0] }),
    (3.73e-6, Kernel { width: 7, oversampling: 2.0, polynomial:
        [0.0003608197, 0.003800831, 0.005488706, 0.2056202, -0.3501427, 1.256299, -0.9634118, 0.8419847] }),
];

impl Kernel {
    /// A wider kernel would gain nothing in single precision.
    pub const MAX_WIDTH: usize = 7;
    /// The tightest tolerance that single precision keeps.
    pub const FINEST: f64 = 1e-5;
    /// The kernel of jobs whose own error is far above the transform's.
    pub const COARSE: Self = KERNELS[0].1;

    /// Returns the cheapest kernel whose relative L2 error is within `tolerance`.
    pub fn for_tolerance(tolerance: f64) -> Result<Self> {
        // The table's errors are means over the cube, and a given cube strays a little from them.
        const SAFETY_FACTOR: f64 = 1.15;
        let found = KERNELS.iter().find(|(error, _)| error * SAFETY_FACTOR <= tolerance);
        match found {
            Some((_, kernel)) if (Self::FINEST * 0.999..1.0).contains(&tolerance) => Ok(*kernel),
            _ => Err(Error::ToleranceOutOfReach { asked: tolerance, best: Self::FINEST }),
        }
    }

    /// Returns the reciprocal of the kernel's Fourier transform at each sample of an axis:
    /// `1 / ∫ φ(d) cos(2π d x / grid_len) dd`, where `φ` is the kernel and `x` counts from the middle sample.
    fn weights(&self, samples: usize, grid_len: usize) -> Vec<f32> {
        // With d = (width / 2) sin θ the integrand is smooth and periodic: few nodes are needed.
        const NODES: usize = 48;
        let half_width = self.width as f64 / 2.0;
        let node = |n: usize| {
            let (sin, cos) = ((n as f64 + 0.5) * PI / (2 * NODES) as f64).sin_cos();
            let u = cos * cos;
            let value = self.polynomial.iter().rev().fold(0.0, |sum, &c| (sum + f64::from(c)) * u);
            (half_width * sin, value * half_width * cos * PI / NODES as f64)
        };
        let nodes: [(f64, f64); NODES] = from_fn(node);
        let weight = |sample: usize| {
            let position = (sample as f64 - (samples / 2) as f64) / grid_len as f64;
            1.0 / nodes.iter().map(|(distance, area)| area * (TAU * distance * position).cos()).sum::<f64>()
        };
        (0..samples).map(|sample| weight(sample) as f32).collect()
    }
}

/// One axis of the oversampled grid. Only the cells that some box reads are stored, unwrapped,
/// so that smearing never has to wrap around. With [`Sampling::Grid`] it is not oversampled.
#[derive(Clone, Debug)]
pub(crate) struct GridAxis {
    /// The length of the FFT.
    pub len: usize,
    /// The kernel's width. Where points fall on cells, as along a flat axis, it is 1.
    pub width: usize,
    /// The frequency index of the first stored cell.
    pub start: i64,
    /// The part of the FFT's output that is stored.
    pub cells: Span,
    /// The part of the FFT's input that the cube fills. The remainder is padding.
    pub samples: Span,
    /// The factor for each sample that undoes the kernel's taper.
    pub weights: Vec<f32>,
}

impl GridAxis {
    /// Lays out the grid along `axis` for points whose frequency lies within `extent`, in cycles a sample.
    pub fn new(tiling: &Tiling, kernel: &Kernel, axis: usize, extent: [f64; 2]) -> Self {
        let n = tiling.shape()[axis];
        let is_exact = tiling.sampling() == Sampling::Grid;
        let (len, width, weights) = if is_exact {
            (n, 1, vec![1.0; n])
        } else if tiling.partition.flat[axis] && axis < 2 {
            (n, 1, vec![1.0 / kernel.polynomial.iter().sum::<f32>(); n])
        } else {
            // A short grid would crowd the points and wrap more than twice.
            let wanted = (n as f64 * f64::from(kernel.oversampling)).ceil() as usize;
            let len = fast_len(wanted.max(4 * kernel.width));
            (len, kernel.width, kernel.weights(n, len))
        };
        let first_tap = |frequency: f64, slack: f64| {
            (frequency * len as f64 + 1.0 - width as f64 / 2.0 + slack).floor() as i64
        };
        // This fraction of a cell at each end keeps rounded positions on the stored cells.
        const SLACK: f64 = 0.01;
        let start = first_tap(extent[0], -SLACK);
        let count = (first_tap(extent[1], SLACK) - start) as usize + width;
        // A kernel is most accurate around the origin, so the USFFT puts the cube's middle there.
        let samples = if is_exact { Span::whole(n) } else { Span::new(-(n as i64 / 2), n, len) };
        Self { len, width, start, cells: Span::new(start, count, len), samples, weights }
    }
}

/// Where a box's points lie on the stored grid, in cells, as 32.32 fixed point. The whole part of
/// a position is the first cell under the kernel. Integers keep long axes exact and make every
/// back end agree on that cell.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    pub origin: [i64; 3],
    /// One step along each of the box's axes.
    pub steps: [[i64; 3]; 3],
}

impl Placement {
    /// One cell, in fixed point.
    pub const ONE: f64 = (1u64 << 32) as f64;

    pub fn new(fourier_box: &FourierBox, grid: &[GridAxis; 3]) -> Self {
        let axes = fourier_box.axes();
        let lattice = &fourier_box.lattice;
        let fixed = |cells: f64| (cells * Self::ONE).round() as i64;
        let first = lattice.frequency(&axes, [0.0; 3]);
        let origin = |c: usize| {
            first[c] * grid[c].len as f64 + 1.0 - grid[c].width as f64 / 2.0 - grid[c].start as f64
        };
        let step = |a: usize, c: usize| axes[a][c] * grid[c].len as f64 / lattice.periods[a] as f64;
        Self { origin: from_fn(|c| fixed(origin(c))), steps: from_fn(|a| from_fn(|c| fixed(step(a, c)))) }
    }

    /// Returns the position of the box's point `index` along the grid's axes.
    #[inline(always)]
    pub fn at(&self, index: [usize; 3]) -> [i64; 3] {
        let [radial, dip, azimuth] = [index[0] as i64, index[1] as i64, index[2] as i64];
        let along = |c: usize| {
            self.origin[c] + radial * self.steps[0][c] + dip * self.steps[1][c] + azimuth * self.steps[2][c]
        };
        [along(0), along(1), along(2)]
    }
}
