//! The orthonormal lapped cosine transform, in place.

use crate::array::{Region, flat_mut, sides, whole};
use crate::parallel::InParallel;
use fearless_simd::{Level, dispatch};
use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, Array3, ArrayView2, ArrayViewMut2};
use std::array::from_fn;
use std::f64::consts::{FRAC_PI_2, FRAC_PI_4, PI};
use std::ops::Range;

/// The longest side of a block.
pub(crate) const MAX_BLOCK: usize = 128;
/// A parallel task takes this many samples, which pays for handing it to a thread.
const TASK_SAMPLES: usize = 1 << 15;

/// A cube cut into blocks whose basis functions reach half a block into their neighbours. Where a side does not divide
/// evenly, the first blocks are one sample shorter than the others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Lapped {
    pub shape: [usize; 3],
    /// The number of blocks along each axis.
    pub counts: [usize; 3],
    /// The shape of the largest block. A block that is copied out lies in the corner of an array of this shape.
    pub padded_shape: [usize; 3],
    /// From 0 to 255: how flat the windows' ends are. Flatter ends leak less far in frequency.
    pub flatness: u8,
}

impl Lapped {
    /// Cuts `shape` into the fewest blocks with sides of at most `longest`.
    pub fn new(shape: [usize; 3], longest: [usize; 3], flatness: u8) -> Self {
        let counts = from_fn(|c| shape[c].div_ceil(longest[c]));
        Self { shape, counts, padded_shape: from_fn(|c| shape[c].div_ceil(counts[c])), flatness }
    }

    pub fn block_len(&self) -> usize {
        self.padded_shape.iter().product()
    }

    /// Returns the sample at which the `n`th block along `axis` starts.
    fn edge(&self, axis: usize, n: usize) -> usize {
        let short = self.counts[axis] * self.padded_shape[axis] - self.shape[axis];
        n * self.padded_shape[axis] - n.min(short)
    }

    /// Returns the samples that a range of `blocks` covers.
    pub fn samples(&self, blocks: &Region) -> Region {
        from_fn(|c| self.edge(c, blocks[c].start)..self.edge(c, blocks[c].end))
    }

    fn block(&self, index: [usize; 3]) -> Region {
        self.samples(&index.map(|n| n..n + 1))
    }

    pub fn dims(&self, index: [usize; 3]) -> [usize; 3] {
        sides(&self.block(index))
    }

    /// Returns how many samples a block overlaps its neighbour by.
    fn reach(&self, axis: usize) -> usize {
        self.edge(axis, 1) / 2
    }

    /// Returns the blocks that hold `window`, and with `overlap` also those that reach into it.
    pub fn covering(&self, window: &Region, overlap: bool) -> Region {
        from_fn(|c| {
            let reach = if overlap { self.reach(c) } else { 0 };
            let before =
                |sample: usize| (0..self.counts[c]).take_while(|&n| self.edge(c, n) < sample).count();
            before(window[c].start.saturating_sub(reach) + 1) - 1..before(window[c].end + reach)
        })
    }

    /// Copies the block at `index` out of the whole `cube`.
    pub fn copy_block(&self, cube: &[f32], index: [usize; 3], block: &mut [f32]) {
        let [xs, ys, times] = self.block(index);
        for (x, plane) in xs.zip(block.chunks_exact_mut(self.padded_shape[1] * self.padded_shape[2])) {
            for (y, row) in ys.clone().zip(plane.chunks_exact_mut(self.padded_shape[2])) {
                row[..times.len()]
                    .copy_from_slice(&cube[(x * self.shape[1] + y) * self.shape[2]..][times.clone()]);
            }
        }
    }

    /// Lets `edit` change each of `blocks`, whose samples are `cube`. It gets a block's index, its samples, and
    /// scratch. Without `has_values`, the samples are not copied in, and `edit` must set them all.
    pub fn edit_blocks(
        &self,
        cube: &mut Array3<f32>,
        blocks: &Region,
        has_values: bool,
        edit: impl Fn([usize; 3], &mut Vec<f32>, &mut Vec<f32>) + Sync,
    ) {
        let (_, ny, nt) = cube.dim();
        let mut remaining = flat_mut(cube);
        let slab =
            |x: usize| (x, remaining.split_off_mut(..self.dims([x, 0, 0])[0] * ny * nt).unwrap_or_default());
        let slabs: Vec<(usize, &mut [f32])> = blocks[0].clone().map(slab).collect();
        slabs.into_iter().in_parallel().for_each(|(x, slab)| {
            let mut columns: Vec<Vec<&mut [f32]>> = blocks[1].clone().map(|_| Vec::new()).collect();
            for mut line in slab.chunks_mut(ny * nt) {
                for (y, column) in blocks[1].clone().zip(&mut columns) {
                    column.extend(line.split_off_mut(..self.dims([x, y, 0])[1] * nt));
                }
            }
            let buffers = || [(); 2].map(|()| vec![0.0; self.block_len()]);
            let tasks = columns.into_iter().zip(blocks[1].clone()).in_parallel();
            tasks.for_each_init(buffers, |[block, scratch], (mut column, y)| {
                for t in blocks[2].clone() {
                    let start = self.edge(2, t) - self.edge(2, blocks[2].start);
                    let times = start..start + self.dims([x, y, t])[2];
                    if has_values {
                        self.each_row(&mut column, nt, &times, block, |samples, row| {
                            row.copy_from_slice(samples)
                        });
                    }
                    edit([x, y, t], block, scratch);
                    self.each_row(&mut column, nt, &times, block, |samples, row| {
                        samples.copy_from_slice(row)
                    });
                }
            });
        });
    }

    /// Gives `visit` these `times` of each trace of a `column` of blocks, with their row of `block`.
    fn each_row(
        &self,
        column: &mut [&mut [f32]],
        nt: usize,
        times: &Range<usize>,
        block: &mut [f32],
        visit: impl Fn(&mut [f32], &mut [f32]),
    ) {
        for (line, plane) in
            column.iter_mut().zip(block.chunks_exact_mut(self.padded_shape[1] * self.padded_shape[2]))
        {
            for (trace, row) in line.chunks_exact_mut(nt).zip(plane.chunks_exact_mut(self.padded_shape[2])) {
                visit(&mut trace[times.clone()], &mut row[..times.len()]);
            }
        }
    }

    /// Turns the samples of the whole `cube` into coefficients.
    pub fn forward(&self, cube: &mut Array3<f32>) {
        let cosines = Cosines::new(self, false);
        self.fold(cube, &whole(self.counts), 1.0);
        self.edit_blocks(cube, &whole(self.counts), true, |index, block, scratch| {
            cosines.apply(index, block, scratch)
        });
    }

    /// Turns the coefficients of the whole `cube` back into samples.
    pub fn invert(&self, cube: &mut Array3<f32>) {
        let cosines = Cosines::new(self, true);
        self.edit_blocks(cube, &whole(self.counts), true, |index, block, scratch| {
            cosines.apply(index, block, scratch)
        });
        self.fold(cube, &whole(self.counts), -1.0);
    }

    /// Returns the sine and cosine of `θ = (π/4)(1 − (1 − f)t − f·sin(πt/2))` for each pair of samples around an edge.
    /// Here `f` is the flatness, and `t` goes from 0 at the edge to 1 at the end of the overlap.
    fn rotations(&self, axis: usize, sign: f64) -> Vec<(f32, f32)> {
        let reach = self.reach(axis);
        let flatness = f64::from(self.flatness) / 255.0;
        let rotation = |n: usize| {
            let t = (n as f64 + 0.5) / reach as f64;
            let (sin, cos) =
                (FRAC_PI_4 * (1.0 - (1.0 - flatness) * t - flatness * (FRAC_PI_2 * t).sin())).sin_cos();
            ((sign * sin) as f32, cos as f32)
        };
        (0..reach).map(rotation).collect()
    }

    /// Rotates the samples that mirror each other across each edge between `blocks`, whose samples are
    /// `cube`. That leaves a block even at its start and odd at its end. A `sign` of −1 undoes it.
    pub fn fold(&self, cube: &mut Array3<f32>, blocks: &Region, sign: f64) {
        let shape: [usize; 3] = cube.dim().into();
        for axis in 0..3 {
            let rotations = self.rotations(axis, sign);
            let first = self.edge(axis, blocks[axis].start);
            let edges: Vec<usize> =
                blocks[axis].clone().skip(1).map(|n| self.edge(axis, n) - first).collect();
            let inner: usize = shape[axis + 1..].iter().product();
            let len = shape[axis] * inner;
            flat_mut(cube).chunks_mut(len).in_parallel().at_least(TASK_SAMPLES / len + 1).for_each(|line| {
                if inner == 1 {
                    fold_trace(line, &edges, &rotations)
                } else {
                    fold_rows(line, inner, &edges, &rotations)
                }
            });
        }
    }
}

#[inline(always)]
fn rotate(a: &mut f32, b: &mut f32, (sin, cos): (f32, f32)) {
    (*a, *b) = (cos * *a - sin * *b, sin * *a + cos * *b);
}

fn fold_trace(trace: &mut [f32], edges: &[usize], rotations: &[(f32, f32)]) {
    for &edge in edges {
        let (before, after) = trace.split_at_mut(edge);
        for ((a, b), &rotation) in before.iter_mut().rev().zip(after).zip(rotations) {
            rotate(a, b, rotation);
        }
    }
}

/// Folds `values`, which are rows of `len`, across the rows.
fn fold_rows(mut values: &mut [f32], len: usize, edges: &[usize], rotations: &[(f32, f32)]) {
    let mut pairs = Vec::with_capacity(edges.len() * rotations.len());
    let mut done = 0;
    for &edge in edges {
        let before = values.split_off_mut(..(edge - done) * len).unwrap_or_default();
        let after = values.split_off_mut(..rotations.len() * len).unwrap_or_default();
        pairs.extend(before.chunks_exact_mut(len).rev().zip(after.chunks_exact_mut(len)).zip(rotations));
        done = edge + rotations.len();
    }
    pairs.into_iter().in_parallel().at_least(TASK_SAMPLES / len + 1).for_each(|((before, after), &rotation)| {
        dispatch!(Level::new(), _simd => before.iter_mut().zip(after).for_each(|(a, b)| rotate(a, b, rotation)));
    });
}

/// The DCT-IV of a block along each axis. The last block, whose end is even, takes a DCT-II.
pub(crate) struct Cosines {
    lapped: Lapped,
    /// Each axis has three matrices: for a short block, a full one, and the last.
    matrices: [[Array2<f32>; 3]; 3],
}

impl Cosines {
    pub fn new(lapped: &Lapped, inverse: bool) -> Self {
        let matrix = |side: usize, len: usize, is_shifted: bool| {
            // Entry (k, n) is cos(π k (n + ½) / len), with k + ½ for k if it is shifted, so its angle is a multiple of this one.
            let angle = PI / (4 * len) as f64;
            let cosines: Vec<f64> = (0..8 * len).map(|multiple| (angle * multiple as f64).cos()).collect();
            let gains = [1.0, 2.0].map(|norm| (norm / len as f64).sqrt());
            Array2::from_shape_fn((side, side), |(row, column)| {
                let (k, n) = if inverse { (column, row) } else { (row, column) };
                if k.max(n) >= len {
                    return 0.0;
                }
                let frequency = 2 * k + usize::from(is_shifted);
                (gains[frequency.min(1)] * cosines[frequency * (2 * n + 1) % (8 * len)]) as f32
            })
        };
        let matrices = lapped.padded_shape.map(|side| {
            [matrix(side, (side - 1).max(1), true), matrix(side, side, true), matrix(side, side, false)]
        });
        Self { lapped: *lapped, matrices }
    }

    pub fn apply(&self, index: [usize; 3], block: &mut Vec<f32>, scratch: &mut Vec<f32>) {
        let Lapped { counts, padded_shape, .. } = self.lapped;
        let dims = self.lapped.dims(index);
        // Each product transforms the first axis and moves it to the end.
        for (axis, matrices) in self.matrices.iter().enumerate() {
            let len = padded_shape[axis];
            let others = block.len() / len;
            let kind = usize::from(dims[axis] == len) + usize::from(index[axis] + 1 == counts[axis]);
            let input = ArrayView2::from_shape((len, others), block).expect("a whole block");
            let mut output = ArrayViewMut2::from_shape((others, len), scratch).expect("a whole block");
            general_mat_mul(1.0, &input.t(), &matrices[kind].t(), 0.0, &mut output);
            std::mem::swap(block, scratch);
        }
    }
}

#[test]
fn the_transform_is_orthonormal_and_inverts() {
    use crate::array::{energy, flat, noise, to_cube};
    for (shape, longest) in
        [([12, 10, 32], [4, 5, 8]), ([7, 1, 45], [3, 8, 16]), ([9, 11, 13], [2, 4, 6]), ([1, 1, 1], [8; 3])]
    {
        let lapped = Lapped::new(shape, longest, 100);
        let cube = to_cube(shape, noise(shape.iter().product()), 1.0);
        let mut values = cube.clone();
        lapped.forward(&mut values);
        approx::assert_relative_eq!(energy(flat(&values)), energy(flat(&cube)), max_relative = 1e-5);
        lapped.invert(&mut values);
        assert!(values.iter().zip(&cube).all(|(a, b)| (a - b).abs() < 1e-5));
    }
}
