//! The local FFT of one patch, and what is done to its coefficients while they are in cache.

use super::butterfly::{pairs, two_stages};
use super::prefetch::prefetch;
use crate::Complex32;
use crate::backend::patches::*;
use bytemuck::{Pod, Zeroable};
use fearless_simd::{Level, dispatch, f32x16, prelude::*};
use ndarray::{ArrayViewMut3, Axis};
use std::array::from_fn;
use std::f32::consts::PI;

/// The frequencies of one trace or one wavenumber: two vectors of eight complex numbers.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Frequencies(pub [[f32; FREQUENCIES]; 2]);

/// The power at each frequency of one wavenumber.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Power(pub [f32; FREQUENCIES]);

/// The coefficients of a patch. One entry of padding in each row keeps rows out of each other's cache sets.
#[derive(Default)]
pub(super) struct Patch {
    spectra: Vec<Frequencies>,
    columns: usize,
}

impl Patch {
    #[inline(always)]
    pub fn rows(&mut self) -> impl Iterator<Item = &mut [Frequencies]> {
        let columns = self.columns;
        self.spectra.chunks_exact_mut(columns + 1).map(move |row| &mut row[..columns])
    }
}

/// The tables of the local FFT, which all threads share.
pub(super) struct PatchFft {
    pub patches: Patches,
    /// For each of the first half of the samples, what it adds to the real and to the imaginary parts. Phases count from
    /// the patch's middle, so its mirror image adds the same to the first, and the opposite to the second.
    waves: [Frequencies; FREQUENCIES],
    /// For each frequency, what its real and its imaginary part add to the first half of the samples.
    samples: [Frequencies; FREQUENCIES],
    /// The window across the traces, in C order.
    window: Vec<f32>,
}

/// The spectra in time of the traces under a row of patches, of which each patch takes its own.
#[derive(Default)]
pub(super) struct RowSpectra {
    spectra: Vec<Frequencies>,
    columns: usize,
}

/// Returns, for each `half`, the sum of `weight(half, n) · rows[n][half]`.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
fn weighted_sums<S: Simd>(
    simd: S,
    rows: &[Frequencies; FREQUENCIES],
    weight: impl Fn(usize, usize) -> f32,
) -> [f32x16<S>; 2] {
    // Two sums of each vector, so that neither waits for the other. Eight would not fit the registers of AVX2.
    let mut sums = [[f32x16::splat(simd, 0.0); 2]; 2];
    for (pair, rows) in rows.as_chunks::<2>().0.iter().enumerate() {
        for n in 0..2 {
            for half in 0..2 {
                let row = f32x16::load_array_ref(simd, &rows[n].0[half]);
                sums[n][half] = row.mul_add(weight(half, 2 * pair + n), sums[n][half]);
            }
        }
    }
    [sums[0][0] + sums[1][0], sums[0][1] + sums[1][1]]
}

impl PatchFft {
    pub fn new(patches: &Patches) -> Self {
        let [forward, inverse] = patches.gains();
        let middle = |f: usize| {
            Complex32::cis(PI * ((2 * f + 1) * (LENGTH - 1) % (4 * LENGTH)) as f32 / (2 * LENGTH) as f32)
        };
        let table: [[Complex32; FREQUENCIES]; FREQUENCIES] = from_fn(waves);
        let wave = |n: usize, f: usize| table[n][f] * middle(f);
        let parts = |values: [Complex32; FREQUENCIES]| {
            Frequencies([values.map(|value| value.re), values.map(|value| value.im)])
        };
        let [along_x, along_y] = [0, 1].map(|c| patches.window(c));
        Self {
            patches: *patches,
            waves: from_fn(|n| parts(from_fn(|f| forward * wave(n, f)))),
            samples: from_fn(|f| parts(from_fn(|n| inverse * wave(n, f)))),
            window: along_x.iter().flat_map(|x| along_y.iter().map(move |y| x * y)).collect(),
        }
    }

    /// Fills `row_spectra` from `columns` traces in each row from `corner` on. The `cube` has this `shape`, within
    /// the padded shape `stored`.
    #[inline(always)]
    pub fn read<S: Simd>(
        &self,
        simd: S,
        (cube, shape, stored): (&[f32], [usize; 3], [usize; 3]),
        corner: [isize; 3],
        columns: usize,
        row_spectra: &mut RowSpectra,
    ) {
        let times: [usize; LENGTH] = from_fn(|n| mirrored(corner[2] + n as isize, shape[2]));
        let is_inside = corner[2] >= 0 && corner[2] as usize + LENGTH <= shape[2];
        let mut at_edge = [0.0; LENGTH];
        row_spectra.columns = columns;
        row_spectra.spectra.clear();
        let ys: Vec<usize> =
            (0..columns as isize).map(|column| mirrored(corner[1] + column, shape[1])).collect();
        for row in 0..self.patches.sides[0] as isize {
            let x = mirrored(corner[0] + row, shape[0]);
            let first = row_spectra.spectra.len();
            // The spectra first hold the sums and the differences of the samples that mirror each other.
            for y in &ys {
                let trace = &cube[(x * stored[1] + y) * stored[2]..];
                prefetch(simd, trace.as_ptr().wrapping_add(times[0] + LENGTH + FREQUENCIES));
                let samples = if is_inside {
                    &trace[times[0]..][..LENGTH]
                } else {
                    at_edge.iter_mut().zip(&times).for_each(|(sample, &time)| *sample = trace[time]);
                    &at_edge
                };
                let early = f32x16::from_slice(simd, &samples[..FREQUENCIES]);
                let late = f32x16::from_slice(simd, &samples[FREQUENCIES..]).reverse();
                row_spectra.spectra.push(Frequencies([(early + late).to_array(), (early - late).to_array()]));
            }
            for spectrum in &mut row_spectra.spectra[first..] {
                let [re, im] = weighted_sums(simd, &self.waves, |half, n| spectrum.0[half][n]);
                let (low, high) = re.interleave(im);
                *spectrum = Frequencies([low.to_array(), high.to_array()]);
            }
        }
    }

    /// Transforms `row_spectra` back to time, and adds them to `cube`. They start at `corner` of `cube`, which is
    /// its first trace or lies before it, and they may reach beyond its end.
    #[inline(always)]
    pub fn write<S: Simd>(
        &self,
        simd: S,
        row_spectra: &RowSpectra,
        corner: [isize; 3],
        cube: &mut ArrayViewMut3<'_, f32>,
    ) {
        let [rows, columns, skipped] = corner.map(|at| (-at).max(0) as usize);
        let first = (corner[2].max(0) as usize).min(cube.dim().2);
        for (spectra, mut line) in
            row_spectra.spectra.chunks(row_spectra.columns).skip(rows).zip(cube.axis_iter_mut(Axis(0)))
        {
            for (spectrum, trace) in spectra[columns..].iter().zip(line.axis_iter_mut(Axis(0))) {
                let [even, odd] =
                    weighted_sums(simd, &self.samples, |half, f| spectrum.0.as_flattened()[2 * f + half]);
                let halves = [even + odd, (even - odd).reverse()];
                let own = &mut trace.into_slice().expect("a trace in C order")[first..];
                prefetch(simd, own.as_ptr().wrapping_add(LENGTH + FREQUENCIES));
                if let Some(own) = own.first_chunk_mut::<LENGTH>().filter(|_| skipped == 0) {
                    for (sums, half) in own.chunks_exact_mut(FREQUENCIES).zip(halves) {
                        (f32x16::from_slice(simd, sums) + half).store_slice(sums);
                    }
                } else {
                    let samples = [halves[0].to_array(), halves[1].to_array()];
                    own.iter_mut()
                        .zip(&samples.as_flattened()[skipped..])
                        .for_each(|(sum, sample)| *sum += sample);
                }
            }
        }
    }

    /// Computes the coefficients of the patch that starts at `column` of `row_spectra`.
    #[inline(always)]
    pub fn forward<S: Simd>(&self, simd: S, row_spectra: &RowSpectra, column: usize, patch: &mut Patch) {
        let [rows, columns, _] = self.patches.sides;
        patch.columns = columns;
        patch.spectra.resize(rows * (columns + 1), Frequencies::default());
        for (own, (spectra, window)) in
            patch.rows().zip(row_spectra.spectra.chunks(row_spectra.columns).zip(self.window.chunks(columns)))
        {
            for (own, (spectrum, &weight)) in own.iter_mut().zip(spectra[column..].iter().zip(window)) {
                for half in 0..2 {
                    (f32x16::load_array_ref(simd, &spectrum.0[half]) * weight).store_array(&mut own.0[half]);
                }
            }
        }
        self.across_traces(patch, -1.0);
    }

    /// Adds the adjoint of [`PatchFft::forward`] to `row_spectra`.
    #[inline(always)]
    pub fn inverse<S: Simd>(&self, simd: S, patch: &mut Patch, column: usize, row_spectra: &mut RowSpectra) {
        self.across_traces(patch, 1.0);
        let windows = self.window.chunks(patch.columns);
        for (sums, (spectra, window)) in
            row_spectra.spectra.chunks_mut(row_spectra.columns).zip(patch.rows().zip(windows))
        {
            for (sum, (spectrum, &weight)) in sums[column..].iter_mut().zip(spectra.iter().zip(window)) {
                for half in 0..2 {
                    let old = f32x16::load_array_ref(simd, &sum.0[half]);
                    f32x16::load_array_ref(simd, &spectrum.0[half])
                        .mul_add(weight, old)
                        .store_array(&mut sum.0[half]);
                }
            }
        }
    }

    /// Takes the FFTs along both spatial axes, with this `sign` in the exponent.
    #[inline(never)]
    fn across_traces(&self, patch: &mut Patch, sign: f32) {
        let [rows, columns, _] = self.patches.sides;
        let vectors: &mut [[f32; FREQUENCIES]] = bytemuck::cast_slice_mut(&mut patch.spectra);
        let pitch = 2 * (columns + 1);
        // Each axis has a line's length and stride, then the number of pairs of lines and their stride.
        let axes = [[columns, 2, rows, pitch], [rows, pitch, columns, 2]];
        dispatch!(Level::new(), simd => for [len, step, count, between] in axes {
            let quarter = pairs(simd, [-sign, sign]);
            for n in 0..if len > 1 { 2 * count } else { 0 } {
                let line = &mut vectors[n / 2 * between + n % 2..];
                match len {
                    2 => two_stages::<_, 2, 1>(simd, line, step, quarter),
                    4 => two_stages::<_, 4, 1>(simd, line, step, quarter),
                    8 => two_stages::<_, 8, 1>(simd, line, step, quarter),
                    16 => two_stages::<_, 4, 4>(simd, line, step, quarter),
                    32 => two_stages::<_, 8, 4>(simd, line, step, quarter),
                    _ => two_stages::<_, 8, 8>(simd, line, step, quarter),
                }
            }
        });
    }

    /// Leaves in `power` the power of `patch`, smoothed with `neighbour_weight` along each axis. Wavenumbers are
    /// periodic, and the outermost frequencies stand for their missing neighbours. Returns the mean before
    /// smoothing.
    #[inline(always)]
    pub fn power<S: Simd>(
        &self,
        simd: S,
        patch: &mut Patch,
        neighbour_weight: f32,
        [power, scratch]: &mut [Vec<Power>; 2],
    ) -> f32x16<S> {
        let own_weight = 1.0 - 2.0 * neighbour_weight;
        let [rows, columns, _] = self.patches.sides;
        power.resize(rows * columns, Power::default());
        scratch.resize(rows * columns, Power::default());
        let mut sum = f32x16::splat(simd, 0.0);
        for (spectra, power) in patch.rows().zip(power.chunks_exact_mut(columns)) {
            for (Frequencies([low, high]), power) in spectra.iter().zip(power) {
                let (re, im) =
                    f32x16::load_array_ref(simd, low).deinterleave(f32x16::load_array_ref(simd, high));
                let here = re.mul_add(re, im * im);
                let below = f32x16::splat(simd, here[0]).slide::<15>(here);
                let above = here.slide::<1>(here[FREQUENCIES - 1]);
                (below + above).mul_add(neighbour_weight, here * own_weight).store_array(&mut power.0);
                sum += here;
            }
        }
        for (len, stride) in [(rows, columns), (columns, 1)] {
            if neighbour_weight == 0.0 || len == 1 {
                continue;
            }
            // Sides are powers of two, so the position along the axis is some bits of the index.
            let bits = (len - 1) * stride;
            for (n, (smooth, here)) in scratch.iter_mut().zip(power.iter()).enumerate() {
                let before =
                    f32x16::load_array_ref(simd, &power[n & !bits | n.wrapping_sub(stride) & bits].0);
                let after = f32x16::load_array_ref(simd, &power[n & !bits | (n + stride) & bits].0);
                (before + after)
                    .mul_add(neighbour_weight, f32x16::load_array_ref(simd, &here.0) * own_weight)
                    .store_array(&mut smooth.0);
            }
            std::mem::swap(power, scratch);
        }
        sum * (1.0 / (rows * columns) as f32)
    }
}

impl RowSpectra {
    /// Makes it zeros of the size of `other`.
    pub fn clear_like(&mut self, other: &Self) {
        self.columns = other.columns;
        self.spectra.clear();
        self.spectra.resize(other.spectra.len(), Frequencies::default());
    }
}
