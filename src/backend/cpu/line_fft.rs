//! One FFT length, along contiguous lines (rustfft) or across vectors.
//!
//! Across vectors each scalar of the FFT is replaced by eight adjacent complex numbers (Clayton
//! 1978), so a strided axis needs no transpose.

use super::butterfly::{butterfly, pairs, parts, swap};
use super::prefetch::prefetch;
use super::transpose::transpose;
use crate::Complex32;
use crate::fft::{Span, is_fast, radices};
use bytemuck::{Pod, Zeroable};
use fearless_simd::{Level, dispatch, f32x16, prelude::*};
use rustfft::{Fft, FftDirection, FftPlanner};
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

/// Eight complex numbers are a cache line, and the widest vector.
const LANES: usize = 8;
/// The largest butterfly. Its values about fill the registers of AVX2.
const MAX_RADIX: usize = 15;
/// Contiguous lines of these lengths are quicker eight at a time, though they have to be transposed there and back.
const TURNED_LENS: std::ops::RangeInclusive<usize> = LANES..=400;

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C, align(64))]
struct Vector([f32; 2 * LANES]);

/// Working memory of one thread.
#[derive(Default)]
pub(super) struct Scratch {
    vectors: Vec<Vector>,
    line: Vec<Complex32>,
    /// Contiguous lines, once they have been turned into the lanes of vectors.
    turned: Vec<Vector>,
}

pub(super) struct LineFft {
    pub len: usize,
    along: Arc<dyn Fft<f32>>,
    /// The sign of the exponent.
    sign: f32,
    /// It is `None` if the length is not fast. Lines then go through rustfft one by one.
    radices: Option<Vec<usize>>,
    /// Each twiddle is `(cos, [-sin, sin])`, so a product with it is `v · cos + swap(v) · [-sin, sin]`. They are in the
    /// order of their use, in which a pass comes after `done − 1` of them.
    twiddles: Vec<(f32, [f32; 2])>,
}

impl LineFft {
    pub fn new(planner: &mut FftPlanner<f32>, len: usize, direction: FftDirection) -> Self {
        let sign = if direction == FftDirection::Forward { -1.0 } else { 1.0 };
        let radices = is_fast(len).then(|| radices(len, MAX_RADIX, |_| true));
        let mut twiddles = Vec::new();
        let mut done = 1;
        for radix in radices.iter().flatten() {
            for turns in (0..done).flat_map(|k| (1..*radix).map(move |r| r * k)) {
                let (sin, cos) = (sign * TAU * turns as f64 / (done * radix) as f64).sin_cos();
                twiddles.push((cos as f32, [-sin as f32, sin as f32]));
            }
            done *= radix;
        }
        Self { len, along: planner.plan_fft(len, direction), sign: sign as f32, radices, twiddles }
    }

    /// Transforms each of the contiguous lines in `lines`.
    pub fn along(&self, mut lines: &mut [Complex32], scratch: &mut Scratch) {
        if self.radices.is_some() && TURNED_LENS.contains(&self.len) {
            let mut turned = std::mem::take(&mut scratch.turned);
            turned.resize(turned.len().max(self.len), Vector::default());
            let matrix = bytemuck::cast_slice_mut(&mut turned[..self.len]);
            while let Some(group) = lines.split_off_mut(..LANES * self.len) {
                transpose((group, self.len), (matrix, LANES), [LANES, self.len]);
                self.across(matrix, LANES, 0..LANES, [Span::whole(self.len); 2], scratch);
                transpose((matrix, LANES), (group, self.len), [self.len, LANES]);
            }
            scratch.turned = turned;
        }
        let needed = self.along.get_inplace_scratch_len();
        if scratch.line.len() < needed {
            scratch.line.resize(needed, Complex32::ZERO);
        }
        if self.len > 1 && !lines.is_empty() {
            self.along.process_with_scratch(lines, &mut scratch.line[..needed]);
        }
    }

    /// Transforms `columns` of the matrix `data`, whose rows are `pitch` apart, in place. The rows
    /// hold the span `from` of each line before, and the span `to` after.
    pub fn across(
        &self,
        data: &mut [Complex32],
        pitch: usize,
        columns: Range<usize>,
        [from, to]: [Span; 2],
        scratch: &mut Scratch,
    ) {
        if from == to && from == Span::whole(self.len) && (pitch == 1 || self.len == 1) {
            return self.along(&mut data[..self.len * columns.len().min(1)], scratch);
        }
        if scratch.vectors.len() < 2 * self.len {
            scratch.vectors.resize(2 * self.len, Vector::default());
        }
        let data = bytemuck::cast_slice_mut(data);
        dispatch!(Level::new(), simd => self.across_with(simd, data, pitch, columns, [from, to], scratch));
    }

    /// Transforms each lane of `vectors` as a contiguous line.
    #[inline(never)]
    fn by_lanes(&self, vectors: &mut [Vector], buffer: &mut Vec<Complex32>) {
        buffer.resize(LANES * self.len + self.along.get_inplace_scratch_len(), Complex32::ZERO);
        let (lines, scratch) = buffer.split_at_mut(LANES * self.len);
        let matrix = bytemuck::cast_slice_mut(vectors);
        transpose((matrix, LANES), (lines, self.len), [self.len, LANES]);
        self.along.process_with_scratch(lines, scratch);
        transpose((lines, self.len), (matrix, LANES), [LANES, self.len]);
    }

    #[inline(always)]
    fn across_with<S: Simd>(
        &self,
        simd: S,
        data: &mut [f32],
        pitch: usize,
        columns: Range<usize>,
        [from, to]: [Span; 2],
        Scratch { vectors, line, .. }: &mut Scratch,
    ) {
        const STEP: usize = 2 * LANES;
        let radices = self.radices.as_deref().unwrap_or_default();
        let whole = Span::whole(self.len);
        for column in columns.clone().step_by(LANES) {
            let width = 2 * (columns.end - column).min(LANES);
            let data = &mut data[2 * column..];
            // The first pass reads the matrix itself and the last writes it, where they can.
            let reads_matrix =
                from == whole && radices.len() > 1 && 2 * (self.len - 1) * pitch + STEP <= data.len();
            let writes_matrix = to == whole && !radices.is_empty() && width == STEP;
            let (mut source, mut target) = vectors[..2 * self.len].split_at_mut(self.len);
            if !reads_matrix {
                self.load(simd, data, pitch, from, source);
            }
            if self.radices.is_none() {
                self.by_lanes(source, line);
            }
            let mut done = 1;
            for (n, &radix) in radices.iter().enumerate() {
                let buffers = [bytemuck::cast_slice_mut(source), bytemuck::cast_slice_mut(target)];
                let ([input, output], steps) = match buffers {
                    [_, output] if reads_matrix && n == 0 => ([&mut *data, output], [2 * pitch, STEP]),
                    [input, _] if writes_matrix && n + 1 == radices.len() => {
                        ([input, &mut *data], [STEP, 2 * pitch])
                    }
                    buffers => (buffers, [STEP; 2]),
                };
                match radix {
                    2 => self.pass::<S, 2>(simd, done, input, output, steps),
                    3 => self.pass::<S, 3>(simd, done, input, output, steps),
                    4 => self.pass::<S, 4>(simd, done, input, output, steps),
                    5 => self.pass::<S, 5>(simd, done, input, output, steps),
                    6 => self.pass::<S, 6>(simd, done, input, output, steps),
                    7 => self.pass::<S, 7>(simd, done, input, output, steps),
                    8 => self.pass::<S, 8>(simd, done, input, output, steps),
                    9 => self.pass::<S, 9>(simd, done, input, output, steps),
                    10 => self.pass::<S, 10>(simd, done, input, output, steps),
                    12 => self.pass::<S, 12>(simd, done, input, output, steps),
                    14 => self.pass::<S, 14>(simd, done, input, output, steps),
                    _ => self.pass::<S, MAX_RADIX>(simd, done, input, output, steps),
                }
                std::mem::swap(&mut source, &mut target);
                done *= radix;
            }
            if !writes_matrix {
                self.store(source, to, width, data, pitch);
            }
        }
    }

    /// Fills `vectors` from the rows of `data`, which hold the `span` of each line.
    #[inline(always)]
    fn load<S: Simd>(&self, simd: S, data: &[f32], pitch: usize, span: Span, vectors: &mut [Vector]) {
        if span.count < self.len {
            vectors.fill(Vector::default());
        }
        let mut element = span.first;
        for row in 0..span.count {
            let tail = &data[2 * row * pitch..];
            prefetch(simd, tail.as_ptr().wrapping_add(4 * LANES));
            let slot = &mut vectors[element].0;
            match tail.first_chunk() {
                Some(whole) if row < self.len => f32x16::load_array_ref(simd, whole).store_array(slot),
                _ => load_partial_or_add(slot, tail, row >= self.len),
            }
            element = if element + 1 == self.len { 0 } else { element + 1 };
        }
    }

    /// Writes the `span` of each line to the rows of `data`, from the first `width` numbers of each vector.
    #[inline(always)]
    fn store(&self, vectors: &[Vector], span: Span, width: usize, data: &mut [f32], pitch: usize) {
        // Each bit of the width is a plain store, since a masked one is slow on AMD's processors.
        self.store_columns::<16>(vectors, span, width, data, pitch);
        self.store_columns::<8>(vectors, span, width, data, pitch);
        self.store_columns::<4>(vectors, span, width, data, pitch);
        self.store_columns::<2>(vectors, span, width, data, pitch);
    }

    /// Does the part of [`LineFft::store`] that the bit `N` of `width` stands for.
    #[inline(always)]
    fn store_columns<const N: usize>(
        &self,
        vectors: &[Vector],
        span: Span,
        width: usize,
        data: &mut [f32],
        pitch: usize,
    ) {
        if width & N != 0 {
            let first = width & !(2 * N - 1);
            let mut at = first;
            for run in span.runs(self.len) {
                for vector in &vectors[run] {
                    data[at..][..N].copy_from_slice(&vector.0[first..][..N]);
                    at += 2 * pitch;
                }
            }
        }
    }

    /// Runs one Stockham pass, after passes whose radices multiply to `done`. The vectors of `source` and of
    /// `target` are `steps` apart.
    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "loops over constant ranges unroll into registers")]
    #[allow(unsafe_code, reason = "bounds checks took half of the time")]
    fn pass<S: Simd, const R: usize>(
        &self,
        simd: S,
        done: usize,
        source: &[f32],
        target: &mut [f32],
        steps: [usize; 2],
    ) {
        let stride = self.len / R;
        let groups = stride / done;
        let quarter = pairs(simd, [-self.sign, self.sign]);
        let holds_line = |values: &[f32], step: usize| (self.len - 1) * step + 2 * LANES <= values.len();
        assert!(done * groups * R == self.len);
        assert!(holds_line(source, steps[0]) && holds_line(target, steps[1]));
        for (k, twiddles) in self.twiddles[done - 1..].chunks_exact(R - 1).take(done).enumerate() {
            for group in 0..groups {
                let from =
                    |r: usize| source.as_ptr().wrapping_add((group * done + k + r * stride) * steps[0]);
                let to = target.as_mut_ptr().wrapping_add((group * R * done + k) * steps[1]);
                if done == 1 {
                    (0..R).for_each(|r| prefetch(simd, from(r).wrapping_add(4 * LANES)));
                }
                for Range { start, .. } in parts::<S>() {
                    let mut v = [quarter; R];
                    for r in 0..R {
                        // SAFETY: the element is below `len`, the source holds a whole line, and the part lies within its element.
                        v[r] = S::f32s::load_array(simd, unsafe {
                            std::ptr::read_unaligned(from(r).add(start).cast())
                        });
                    }
                    if k > 0 {
                        for r in 1..R {
                            let (cos, sin) = twiddles[r - 1];
                            v[r] = v[r].mul_add(cos, swap::<S>(v[r]) * pairs(simd, sin));
                        }
                    }
                    butterfly::<S, R>(&mut v, quarter);
                    for r in 0..R {
                        // SAFETY: the same holds for the target.
                        unsafe {
                            std::ptr::write_unaligned(
                                to.add(r * done * steps[1] + start).cast(),
                                v[r].to_array(),
                            )
                        };
                    }
                }
            }
        }
    }
}

/// Loads a vector at the end of the array, or adds one that repeats an earlier row.
#[inline(never)]
fn load_partial_or_add(slot: &mut [f32; 2 * LANES], values: &[f32], add: bool) {
    if !add {
        slot.fill(0.0);
    }
    for (sum, value) in slot.iter_mut().zip(values) {
        *sum += value;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn across_vectors_matches_rustfft() {
        let mut planner = FftPlanner::new();
        let mut scratch = Scratch::default();
        for len in (1..=1100).filter(|&n| is_fast(n) || n < 70 || n == 1009) {
            for direction in [FftDirection::Forward, FftDirection::Inverse] {
                let fft = LineFft::new(&mut planner, len, direction);
                let input: Vec<_> = (0..len * 11).map(|n| Complex32::cis((n * n % 1009) as f32)).collect();
                let mut output = input.clone();
                fft.across(&mut output, 11, 1..11, [Span::whole(len); 2], &mut scratch);
                for column in 0..11 {
                    let mut line: Vec<_> = input.iter().skip(column).step_by(11).copied().collect();
                    if column > 0 {
                        fft.along.process(&mut line);
                    }
                    for (row, expected) in line.iter().enumerate() {
                        assert!((output[row * 11 + column] - expected).norm() < 3e-6 * (len as f32).sqrt());
                    }
                }
            }
        }
    }
}
