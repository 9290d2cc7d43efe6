//! Smearing and windowing of a box's rows, in both directions.
//!
//! Positions, kernel weights and the window are worked out for sixteen points at once. Each point
//! then takes its cells four complex numbers at a time.

use super::grid::{Pitch, STRIP};
use super::prefetch::prefetch;
use super::runs::{POINTS, PointRun};
use crate::Complex32;
use crate::backend::{BoxLayout, Layout};
use crate::usfft::Kernel;
use fearless_simd::{Level, dispatch, f32x4, f32x8, f32x16, i32x16, prelude::*, u32x16};
use std::array::from_fn;

const MAX_WIDTH: usize = Kernel::MAX_WIDTH;
/// Cells are prefetched this many runs ahead of the current one.
const PREFETCH_DISTANCE: usize = 8;

/// How a kernel lies on the grid.
#[derive(Clone, Copy, PartialEq)]
struct Footprint {
    widths: [usize; 3],
    /// The stride between its rows, in real numbers.
    row: usize,
}

/// The common case, which gets code of its own with every loop unrolled.
const DEFAULT_FOOTPRINT: Footprint = Footprint { widths: [4; 3], row: 2 * (STRIP + 4) };

impl Footprint {
    /// Returns how many real numbers of a plane are spanned by one vector in each of its rows.
    #[inline(always)]
    fn span(self) -> usize {
        (self.widths[0] - 1) * self.row + 8
    }
}

#[derive(Clone, Copy)]
pub(super) struct Smearer {
    polynomial: [f32; MAX_WIDTH + 1],
    footprint: Footprint,
    pitch: Pitch,
}

/// The steps from a run's first point to each of the others, along x and y, in 32.32 fixed point.
struct Lanes<S: Simd> {
    whole: [u32x16<S>; 2],
    fraction: [u32x16<S>; 2],
}

/// What smearing needs of a run's points.
#[derive(Default)]
struct Points {
    /// The first cell of each, in real numbers from the start of its plane.
    cell: [u32; POINTS],
    /// The weights along x include the window.
    x: [[f32; POINTS]; MAX_WIDTH],
    /// For each vector of four cells, each point's four weights.
    y: [[[f32; 4]; POINTS]; 2],
    z: [f32; POINTS],
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    fn new(simd: S, b: &BoxLayout) -> Self {
        let part = |c: usize, shift: u32| from_fn(|n| ((n as i64 * b.placement.steps[2][c]) >> shift) as u32);
        Self {
            whole: [u32x16::load_array(simd, part(0, 32)), u32x16::load_array(simd, part(1, 32))],
            fraction: [u32x16::load_array(simd, part(0, 0)), u32x16::load_array(simd, part(1, 0))],
        }
    }

    /// Returns the first cell along axis `c` of each point of `run`, and how far the point is past it.
    #[inline(always)]
    fn positions(&self, run: &PointRun, c: usize) -> (u32x16<S>, u32x16<S>) {
        let fraction = self.fraction[c] + run.fraction[c];
        let cell = self.whole[c] + run.cell[c];
        (fraction.simd_lt(self.fraction[c]).select(cell + 1, cell), fraction)
    }
}

impl Smearer {
    pub fn new(layout: &Layout, pitch: Pitch) -> Self {
        let footprint = Footprint { widths: [0, 1, 2].map(|c| layout.grid[c].width), row: 2 * pitch.row };
        Self { polynomial: layout.kernel.polynomial, footprint, pitch }
    }

    /// Fills the first `count` of a box's `runs` from the grid. It prefetches for those after them too.
    pub fn gather(
        &self,
        grid: &[f32],
        b: &BoxLayout,
        runs: &[PointRun],
        count: usize,
        values: &mut [Complex32],
    ) {
        if self.footprint == DEFAULT_FOOTPRINT {
            dispatch!(Level::new(), simd => self.gather_with(simd, DEFAULT_FOOTPRINT, grid, b, (runs, count), values));
        } else {
            dispatch!(Level::new(), simd => self.gather_with(simd, self.footprint, grid, b, (runs, count), values));
        }
    }

    /// Adds `runs` of a box to `slab`, which starts at `first_plane`.
    pub fn scatter(
        &self,
        values: &[Complex32],
        b: &BoxLayout,
        runs: &[PointRun],
        slab: &mut [f32],
        first_plane: usize,
    ) {
        if self.footprint == DEFAULT_FOOTPRINT {
            dispatch!(Level::new(), simd => self.scatter_with(simd, DEFAULT_FOOTPRINT, values, b, runs, (slab, first_plane)));
        } else {
            dispatch!(Level::new(), simd => self.scatter_with(simd, self.footprint, values, b, runs, (slab, first_plane)));
        }
    }

    /// Evaluates the [`Kernel`] at the cell `tap` places after the first, for points `fraction` past that one:
    /// `d = 2 (tap + 1 - fraction) / width - 1`, `u = 1 - d²`, and the polynomial in `u`.
    #[inline(always)]
    fn weights<S: Simd>(
        &self,
        tap: f32x16<S>,
        fraction: f32x16<S>,
        width: usize,
        degree: usize,
    ) -> f32x16<S> {
        let scale = 2.0 / width as f32;
        let d = fraction.mul_add(-scale, tap * scale + (scale - 1.0));
        let u = d.mul_add(-d, 1.0).max(0.0);
        let mut sum = f32x16::splat(u.simd, self.polynomial[degree - 1]);
        for &coefficient in self.polynomial[..degree - 1].iter().rev() {
            sum = sum.mul_add(u, coefficient);
        }
        sum * u
    }

    /// Returns the offsets of the cells `(x, y)` in a plane, in real numbers.
    #[inline(always)]
    fn in_plane<S: Simd>(&self, footprint: Footprint, x: u32x16<S>, y: u32x16<S>) -> u32x16<S> {
        let across = (y >> STRIP.ilog2()) * self.pitch.strip as u32 + (y & (STRIP as u32 - 1));
        x * footprint.row as u32 + across + across
    }

    /// Prefetches the cells of `run`. A rotated row defeats the hardware's prefetcher, and waiting for memory would
    /// take most of the time. Kernels overlap, so the corners of every second point of every second row cover
    /// nearly all cells.
    #[inline(always)]
    fn prefetch<S: Simd>(&self, footprint: Footprint, lanes: &Lanes<S>, run: &PointRun, plane: *const f32) {
        if run.index()[1] % 2 == 1 {
            return;
        }
        let cells = self.in_plane(footprint, lanes.positions(run, 0).0, lanes.positions(run, 1).0);
        let firsts = cells.to_array();
        let last_row = footprint.span() - 8;
        for pair in 0..run.len() / 2 + 1 {
            let first = firsts[(2 * pair).min(run.len() - 1) % POINTS] as usize;
            for z in 0..footprint.widths[2] {
                for corner in [0, 7, last_row, last_row + 7] {
                    prefetch(cells.simd, plane.wrapping_add(first + 2 * z * self.pitch.plane + corner));
                }
            }
        }
    }

    /// Fills `points` with the first cell and the weights of each point of `run`.
    #[inline(always)]
    fn locate<S: Simd>(
        &self,
        footprint: Footprint,
        lanes: &Lanes<S>,
        b: &BoxLayout,
        run: &PointRun,
        points: &mut Points,
    ) {
        let widths = footprint.widths;
        let degree = widths[2] + 1;
        let (x, past_x) = lanes.positions(run, 0);
        let (y, past_y) = lanes.positions(run, 1);
        let simd = x.simd;
        self.in_plane(footprint, x, y).store_array(&mut points.cell);
        let window = b.window.along_row(simd, run.index());
        for tap in 0..widths[0] {
            let weights = self.weights(f32x16::splat(simd, tap as f32), fraction(past_x), widths[0], degree);
            (weights * window).store_array(&mut points.x[tap]);
        }
        for part in 0..widths[1].div_ceil(4) {
            let taps = f32x16::from_fn(simd, |n| (4 * part + n % 4) as f32);
            let twice = fraction(past_y).interleave(fraction(past_y));
            let low = twice.0.interleave(twice.0);
            let high = twice.1.interleave(twice.1);
            let outputs = points.y[part].as_flattened_mut().chunks_exact_mut(16);
            for (fractions, output) in [low.0, low.1, high.0, high.1].into_iter().zip(outputs) {
                self.weights(taps, fractions, widths[1], degree).store_slice(output);
            }
        }
        let taps = f32x16::from_fn(simd, |n| n as f32);
        let past_z = fraction(u32x16::splat(simd, run.fraction[2]));
        self.weights(taps, past_z, widths[2], degree).store_array(&mut points.z);
    }

    /// Sets each point to `Σ wx · wy · wz · cell` over the cells under its kernel.
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
    fn gather_with<S: Simd>(
        &self,
        simd: S,
        footprint: Footprint,
        grid: &[f32],
        b: &BoxLayout,
        (runs, count): (&[PointRun], usize),
        values: &mut [Complex32],
    ) {
        let Footprint { widths, row } = footprint;
        let plane = 2 * self.pitch.plane;
        let lanes = Lanes::new(simd, b);
        let mut points = Points::default();
        let zero = f32x8::splat(simd, 0.0);
        for (number, run) in runs[..count].iter().enumerate() {
            if let Some(upcoming) = runs.get(number + PREFETCH_DISTANCE) {
                self.prefetch(
                    footprint,
                    &lanes,
                    upcoming,
                    grid.as_ptr().wrapping_add(upcoming.cell[2] as usize * plane),
                );
            }
            self.locate(footprint, &lanes, b, run, &mut points);
            let mut planes: [&[f32]; MAX_WIDTH] = Default::default();
            for (z, cells) in planes[..widths[2]].iter_mut().enumerate() {
                *cells = &grid[(run.cell[2] as usize + z) * plane..][..plane];
            }
            for (n, value) in values[run.range(b)].iter_mut().enumerate() {
                let mut total = zero;
                for part in 0..widths[1].div_ceil(4) {
                    let first = points.cell[n] as usize + 8 * part;
                    let mut lines = [zero; MAX_WIDTH];
                    for z in 0..widths[2] {
                        let cells = &planes[z][first..first + footprint.span()];
                        for x in 0..widths[0] {
                            lines[x] = f32x8::from_slice(simd, &cells[x * row..][..8])
                                .mul_add(points.z[z], lines[x]);
                        }
                    }
                    let mut sum = zero;
                    for x in 0..widths[0] {
                        sum = lines[x].mul_add(points.x[x][n], sum);
                    }
                    total = sum.mul_add(doubled(simd, points.y[part][n]), total);
                }
                let (low, high) = total.split();
                let pairs: f32x4<S> = low + high;
                *value = Complex32::new(pairs[0] + pairs[2], pairs[1] + pairs[3]);
            }
        }
    }

    /// Adds `wx · wy · wz · point` to each cell under each point's kernel.
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
    fn scatter_with<S: Simd>(
        &self,
        simd: S,
        footprint: Footprint,
        values: &[Complex32],
        b: &BoxLayout,
        runs: &[PointRun],
        (slab, first_plane): (&mut [f32], usize),
    ) {
        let Footprint { widths, row } = footprint;
        let plane = 2 * self.pitch.plane;
        let lanes = Lanes::new(simd, b);
        let mut points = Points::default();
        for (number, run) in runs.iter().enumerate() {
            if let Some(upcoming) = runs.get(number + PREFETCH_DISTANCE) {
                for at in [0, POINTS / 2, POINTS - 1] {
                    prefetch(simd, values.as_ptr().wrapping_add(upcoming.range(b).start + at).cast());
                }
                let start = (upcoming.cell[2] as usize - first_plane) * plane;
                self.prefetch(footprint, &lanes, upcoming, slab.as_ptr().wrapping_add(start));
            }
            self.locate(footprint, &lanes, b, run, &mut points);
            let mut remaining = &mut slab[(run.cell[2] as usize - first_plane) * plane..];
            let mut planes: [&mut [f32]; MAX_WIDTH] = Default::default();
            for cells in &mut planes[..widths[2]] {
                (*cells, remaining) = remaining.split_at_mut(plane);
            }
            for (n, &Complex32 { re, im }) in values[run.range(b)].iter().enumerate() {
                let value = f32x8::load_array(simd, [re, im, re, im, re, im, re, im]);
                for part in 0..widths[1].div_ceil(4) {
                    let first = points.cell[n] as usize + 8 * part;
                    let spread = value * doubled(simd, points.y[part][n]);
                    let mut lines = [spread; MAX_WIDTH];
                    for x in 0..widths[0] {
                        lines[x] = spread * points.x[x][n];
                    }
                    for z in 0..widths[2] {
                        let cells = &mut planes[z][first..first + footprint.span()];
                        for x in 0..widths[0] {
                            let cells = &mut cells[x * row..][..8];
                            lines[x].mul_add(points.z[z], f32x8::from_slice(simd, cells)).store_slice(cells);
                        }
                    }
                }
            }
        }
    }
}

/// Converts units of 2⁻³² to fractions, with the 24 bits that an `f32` holds.
#[inline(always)]
fn fraction<S: Simd>(bits: u32x16<S>) -> f32x16<S> {
    let signed: i32x16<S> = (bits >> 8).cast_signed();
    signed.to_float::<f32x16<S>>() * (1.0 / (1 << 24) as f32)
}

/// Repeats each weight, for a real and an imaginary part.
#[inline(always)]
fn doubled<S: Simd>(simd: S, [a, b, c, d]: [f32; 4]) -> f32x8<S> {
    f32x8::load_array(simd, [a, a, b, b, c, c, d, d])
}
