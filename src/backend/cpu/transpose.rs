//! Transposes matrices of complex numbers, in blocks that fill the registers.

use crate::Complex32;
use fearless_simd::{Level, dispatch, prelude::*};

/// A block has this many rows, each of which is a vector.
const SIDE: usize = 8;

/// Copies a matrix of `[rows, columns]` from `source` to `target`, in which its columns become rows. Each comes with the
/// distance between its rows.
pub(super) fn transpose(
    (source, source_pitch): (&[Complex32], usize),
    (target, target_pitch): (&mut [Complex32], usize),
    [rows, columns]: [usize; 2],
) {
    if rows < SIDE || columns < SIDE {
        for row in 0..rows {
            for (column, &value) in source[row * source_pitch..][..columns].iter().enumerate() {
                target[column * target_pitch + row] = value;
            }
        }
        return;
    }
    let source: &[f32] = bytemuck::cast_slice(source);
    let target: &mut [f32] = bytemuck::cast_slice_mut(target);
    // The last block along each side overlaps the one before.
    let starts = |len: usize| (0..len).step_by(SIDE).map(move |start| start.min(len - SIDE));
    dispatch!(Level::new(), simd => for column in starts(columns) {
        for row in starts(rows) {
            let from = &source[2 * (row * source_pitch + column)..];
            block(simd, (from, 2 * source_pitch), (&mut target[2 * (column * target_pitch + row)..], 2 * target_pitch));
        }
    });
}

/// Transposes a block in squares whose rows are the processor's own vectors. Each takes a few perfect shuffles.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
fn block<S: Simd>(
    simd: S,
    (source, source_pitch): (&[f32], usize),
    (target, target_pitch): (&mut [f32], usize),
) {
    let side = S::f64s::LEN;
    let sources: [&[f32]; SIDE] = std::array::from_fn(|n| &source[n * source_pitch..][..2 * SIDE]);
    for left in (0..SIDE / side).map(|n| n * side) {
        for top in (0..SIDE / side).map(|n| n * side) {
            let mut rows = [S::f64s::splat(simd, 0.0); SIDE];
            for n in 0..side {
                rows[n] = S::f32s::from_slice(simd, &sources[top + n][2 * left..][..2 * side]).bitcast();
            }
            for _ in 0..side.ilog2() {
                let before = rows;
                for n in 0..side / 2 {
                    (rows[2 * n], rows[2 * n + 1]) = before[n].interleave(before[n + side / 2]);
                }
            }
            for n in 0..side {
                let row = &mut target[(left + n) * target_pitch..][..2 * SIDE];
                rows[n].bitcast::<S::f32s>().store_slice(&mut row[2 * top..][..2 * side]);
            }
        }
    }
}
