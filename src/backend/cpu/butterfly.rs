//! Short DFTs of vectors of complex numbers. The vectors are the processor's own, so that a butterfly fits its registers.

use fearless_simd::prelude::*;
use std::f32::consts::FRAC_1_SQRT_2;
use std::ops::Range;

/// The longest DFT of [`two_stages`].
const MAX_LEN: usize = 64;

/// Returns the cosine and the sine of `2π n / len` for each `n` below `len`. The compiler sums their series, since it
/// does not always work out calls of `sin` and `cos`, and those took a fifth of a transform.
const fn roots(len: usize) -> [[f32; 2]; MAX_LEN] {
    // So many terms reach the precision of `f64` over a whole turn.
    const TERMS: usize = 50;
    let mut roots = [[0.0; 2]; MAX_LEN];
    let mut n = 0;
    while n < len {
        let angle = std::f64::consts::TAU * n as f64 / len as f64;
        let mut sums = [0.0; 2];
        let mut term = 1.0;
        let mut k = 0;
        while k < TERMS {
            sums[k % 2] += if k % 4 < 2 { term } else { -term };
            k += 1;
            term *= angle / k as f64;
        }
        roots[n] = [sums[0] as f32, sums[1] as f32];
        n += 1;
    }
    roots
}

/// Yields the parts of a cache line of 16 numbers that each fill one vector.
#[inline(always)]
pub(super) fn parts<S: Simd>() -> impl Iterator<Item = Range<usize>> {
    (0..16 / S::f32s::LEN).map(|n| n * S::f32s::LEN..(n + 1) * S::f32s::LEN)
}

/// Returns a vector that repeats `pair`.
#[inline(always)]
pub(super) fn pairs<S: Simd>(simd: S, pair: [f32; 2]) -> S::f32s {
    S::f32s::from_fn(simd, |n| pair[n % 2])
}

/// Exchanges real and imaginary parts.
#[inline(always)]
pub(super) fn swap<S: Simd>(v: S::f32s) -> S::f32s {
    v.swizzle_dyn_within_blocks(S::u8s::from_fn(v.token(), |n| (n as u8 % 16) ^ 4))
}

/// Takes the DFT of `v` in place. `swap(x) * quarter` is `-i x` in a forward FFT, and `i x` in an inverse.
#[inline(always)]
pub(super) fn butterfly<S: Simd, const R: usize>(v: &mut [S::f32s; R], quarter: S::f32s) {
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
fn prime_power<S: Simd, const R: usize>(v: &mut [S::f32s], quarter: S::f32s) {
    match R {
        1 => {}
        2 => (v[0], v[1]) = (v[0] + v[1], v[0] - v[1]),
        4 => [v[0], v[1], v[2], v[3]] = dft4::<S>([v[0], v[1], v[2], v[3]], quarter),
        8 => {
            let even = dft4::<S>([v[0], v[2], v[4], v[6]], quarter);
            let mut odd = dft4::<S>([v[1], v[3], v[5], v[7]], quarter);
            odd[1] = swap::<S>(odd[1]).mul_add(quarter, odd[1]) * FRAC_1_SQRT_2;
            odd[2] = swap::<S>(odd[2]) * quarter;
            odd[3] = swap::<S>(odd[3]).mul_sub(quarter, odd[3]) * FRAC_1_SQRT_2;
            for k in 0..4 {
                v[k] = even[k] + odd[k];
                v[k + 4] = even[k] - odd[k];
            }
        }
        _ => odd::<S, R>(v, quarter),
    }
}

#[inline(always)]
fn dft4<S: Simd>([a, b, c, d]: [S::f32s; 4], quarter: S::f32s) -> [S::f32s; 4] {
    let rotated = swap::<S>(b - d) * quarter;
    [(a + c) + (b + d), (a - c) + rotated, (a + c) - (b + d), (a - c) - rotated]
}

/// Takes the DFT of an odd length. Outputs `k` and `R - k` share their sums and differences.
#[inline(always)]
fn odd<S: Simd, const R: usize>(v: &mut [S::f32s], quarter: S::f32s) {
    let roots = const { &roots(R) };
    let first = v[0];
    let mut sums = [first; R];
    let mut rotated = [first; R];
    for j in 1..R / 2 + 1 {
        sums[j] = v[j] + v[R - j];
        rotated[j] = swap::<S>(v[j] - v[R - j]) * quarter;
        v[0] += sums[j];
    }
    for k in 1..R / 2 + 1 {
        let mut even = sums[1].mul_add(roots[k][0], first);
        let mut odd = rotated[1] * roots[k][1];
        for j in 2..R / 2 + 1 {
            even = sums[j].mul_add(roots[j * k % R][0], even);
            odd = rotated[j].mul_add(roots[j * k % R][1], odd);
        }
        v[k] = even + odd;
        v[R - k] = even - odd;
    }
}

/// Takes the DFT of the length `A · B`, whose factors have none in common, by Good's mapping. That needs no twiddles.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
fn coprime<S: Simd, const A: usize, const B: usize>(v: &mut [S::f32s], quarter: S::f32s) {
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

/// Takes the DFT, in place, of `A · B` of `values` that lie `step` apart, by one Cooley-Tukey step.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
pub(super) fn two_stages<S: Simd, const A: usize, const B: usize>(
    simd: S,
    values: &mut [[f32; 16]],
    step: usize,
    quarter: S::f32s,
) {
    let roots = const { &roots(A * B) };
    let values = &mut values[..(A * B - 1) * step + 1];
    for lanes in parts::<S>() {
        let mut middle = [[quarter; B]; A];
        for b in 0..B {
            let mut v = [quarter; A];
            for a in 0..A {
                v[a] = S::f32s::from_slice(simd, &values[(a * B + b) * step][lanes.clone()]);
            }
            butterfly::<S, A>(&mut v, quarter);
            for a in 0..A {
                let [cos, sin] = roots[a * b];
                middle[a][b] =
                    if a * b == 0 { v[a] } else { v[a].mul_add(cos, swap::<S>(v[a]) * (quarter * sin)) };
            }
        }
        for a in 0..A {
            butterfly::<S, B>(&mut middle[a], quarter);
            for b in 0..B {
                middle[a][b].store_slice(&mut values[(b * A + a) * step][lanes.clone()]);
            }
        }
    }
}
