//! Short DFTs of vectors that each hold eight complex numbers.

use fearless_simd::{f32x16, prelude::*, u8x64};
use std::f32::consts::FRAC_1_SQRT_2;

/// Exchanges real and imaginary parts.
#[inline(always)]
pub(super) fn swap<S: Simd>(v: f32x16<S>) -> f32x16<S> {
    const ORDER: [u8; 64] = {
        let mut order = [0; 64];
        let mut n = 0;
        while n < 64 {
            order[n] = (n as u8 % 16) ^ 4;
            n += 1;
        }
        order
    };
    v.swizzle_dyn_within_blocks(u8x64::load_array(v.simd, ORDER))
}

/// Takes the DFT of `v` in place. `swap(x) * quarter` is `-i x` in a forward FFT, and `i x` in an inverse.
#[inline(always)]
pub(super) fn butterfly<S: Simd, const R: usize>(v: &mut [f32x16<S>; R], quarter: f32x16<S>) {
    match R {
        6 => coprime::<S, 2, 3>(v, quarter),
        10 => coprime::<S, 2, 5>(v, quarter),
        12 => coprime::<S, 4, 3>(v, quarter),
        14 => coprime::<S, 2, 7>(v, quarter),
        15 => coprime::<S, 3, 5>(v, quarter),
        _ => prime_power::<S, R>(v, quarter),
    }
}

#[inline(always)]
fn prime_power<S: Simd, const R: usize>(v: &mut [f32x16<S>], quarter: f32x16<S>) {
    match R {
        1 => {}
        2 => (v[0], v[1]) = (v[0] + v[1], v[0] - v[1]),
        4 => [v[0], v[1], v[2], v[3]] = dft4([v[0], v[1], v[2], v[3]], quarter),
        8 => {
            let even = dft4([v[0], v[2], v[4], v[6]], quarter);
            let mut odd = dft4([v[1], v[3], v[5], v[7]], quarter);
            odd[1] = swap(odd[1]).mul_add(quarter, odd[1]) * FRAC_1_SQRT_2;
            odd[2] = swap(odd[2]) * quarter;
            odd[3] = swap(odd[3]).mul_sub(quarter, odd[3]) * FRAC_1_SQRT_2;
            for k in 0..4 {
                v[k] = even[k] + odd[k];
                v[k + 4] = even[k] - odd[k];
            }
        }
        _ => odd::<S, R>(v, quarter),
    }
}

#[inline(always)]
fn dft4<S: Simd>([a, b, c, d]: [f32x16<S>; 4], quarter: f32x16<S>) -> [f32x16<S>; 4] {
    let rotated = swap(b - d) * quarter;
    [(a + c) + (b + d), (a - c) + rotated, (a + c) - (b + d), (a - c) - rotated]
}

/// Takes the DFT of an odd length. Outputs `k` and `R - k` share their sums and differences.
#[inline(always)]
fn odd<S: Simd, const R: usize>(v: &mut [f32x16<S>], quarter: f32x16<S>) {
    // Once the loops are unrolled, the compiler works these out.
    let angle = |n: usize| std::f64::consts::TAU * (n % R) as f64 / R as f64;
    let first = v[0];
    let mut sums = [first; R];
    let mut rotated = [first; R];
    for j in 1..R / 2 + 1 {
        sums[j] = v[j] + v[R - j];
        rotated[j] = swap(v[j] - v[R - j]) * quarter;
        v[0] += sums[j];
    }
    for k in 1..R / 2 + 1 {
        let mut even = sums[1].mul_add(angle(k).cos() as f32, first);
        let mut odd = rotated[1] * angle(k).sin() as f32;
        for j in 2..R / 2 + 1 {
            even = sums[j].mul_add(angle(j * k).cos() as f32, even);
            odd = rotated[j].mul_add(angle(j * k).sin() as f32, odd);
        }
        v[k] = even + odd;
        v[R - k] = even - odd;
    }
}

/// Takes the DFT of the length `A · B`, whose factors have none in common, by Good's mapping. That needs no twiddles.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
fn coprime<S: Simd, const A: usize, const B: usize>(v: &mut [f32x16<S>], quarter: f32x16<S>) {
    let mut rows = [[quarter; B]; A];
    for b in 0..B {
        let mut column = [quarter; A];
        for a in 0..A {
            column[a] = v[(a * B + b * A) % (A * B)];
        }
        prime_power::<S, A>(&mut column, quarter);
        for a in 0..A {
            rows[a][b] = column[a];
        }
    }
    for a in 0..A {
        prime_power::<S, B>(&mut rows[a], quarter);
    }
    for k in 0..A * B {
        v[k] = rows[k % A][k % B];
    }
}

/// The longest DFT of [`two_stages`].
const MAX_ROOTS: usize = 64;
/// The cosine and the sine of `2π n / MAX_ROOTS` for each `n`.
pub(super) type Roots = [[f32; 2]; MAX_ROOTS];

pub(super) fn roots() -> Roots {
    std::array::from_fn(|n| {
        let (sin, cos) = (std::f64::consts::TAU * n as f64 / MAX_ROOTS as f64).sin_cos();
        [cos as f32, sin as f32]
    })
}

/// Takes the DFT, in place, of `A · B` of `values` that lie `step` apart, by one Cooley-Tukey step.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
pub(super) fn two_stages<S: Simd, const A: usize, const B: usize>(
    values: &mut [[f32; 16]],
    step: usize,
    quarter: f32x16<S>,
    roots: &Roots,
) {
    let values = &mut values[..(A * B - 1) * step + 1];
    let mut middle = [[quarter; B]; A];
    for b in 0..B {
        let mut v = [quarter; A];
        for a in 0..A {
            v[a] = f32x16::load_array_ref(quarter.simd, &values[(a * B + b) * step]);
        }
        butterfly(&mut v, quarter);
        for a in 0..A {
            let [cos, sin] = roots[a * b * (MAX_ROOTS / (A * B))];
            middle[a][b] = if a * b == 0 { v[a] } else { v[a].mul_add(cos, swap(v[a]) * quarter * sin) };
        }
    }
    for a in 0..A {
        butterfly(&mut middle[a], quarter);
        for b in 0..B {
            middle[a][b].store_array(&mut values[(b * A + a) * step]);
        }
    }
}
