//! The FFT of an array on disk, in place and without transposing (Clayton, Levin).
//!
//! The index of an element is a number in mixed radix. A pass takes as many neighbouring digits as
//! memory holds, and runs their butterflies across vectors of contiguous elements.

use crate::array::{Region, blocks, slab, whole};
use crate::formats::disk::Disk;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::{Complex32, Error, Result, Runtime};
use ndarray::{ArrayView2, ArrayViewMut2, ArrayViewMut3, Axis};
use rustfft::{FftDirection, FftPlanner};
use std::f64::consts::TAU;
use std::path::Path;

/// The number of complex values in a block of the disk, which is one page.
const BLOCK: usize = 512;
/// Memory holds this many arrays of a pass's size: three that are in flight, and one for the FFT's own tables.
const COPIES: u64 = 4;
/// The maximum number of complex values that a pass holds, however large the budget is.
const MAX_PASS_LEN: u64 = 1 << 25;

/// One digit of the mixed-radix index. Its radix is a factor of an axis's length.
#[derive(Clone, Copy, Debug)]
struct Digit {
    axis: usize,
    radix: usize,
    /// The product of the radices of the axis's faster digits.
    place_value: usize,
    /// The number of complex values between neighbours along the digit.
    stride: usize,
}

/// Changes consecutive elements of a spectrum, given the index of the first.
pub(crate) type Edit<'a> = &'a (dyn Fn(usize, &mut [Complex32]) + Sync);

/// The FFT over every axis of a file of native `Complex32` in C order, within a memory budget.
///
/// Neither direction is normalised. If an axis is too long for one pass, the spectrum is left in
/// digit-reversed order along it, which [`FileFft::inverse`] expects and [`FileFft::frequency`] reads.
///
/// ```
/// use wavepackets::{FileFft, Runtime};
///
/// let file = tempfile::NamedTempFile::new()?;
/// std::fs::write(&file, [1f32, 0.0].repeat(6 * 10).iter().flat_map(|x| x.to_ne_bytes()).collect::<Vec<u8>>())?;
/// FileFft::new(&[6, 10], &Runtime::new())?.forward(&file)?;
/// assert_eq!(std::fs::read(&file)?[..4], 60f32.to_ne_bytes());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct FileFft {
    len: usize,
    /// The number of complex values that a pass holds.
    memory: usize,
    /// The digits of each pass, slowest first.
    passes: Vec<Vec<Digit>>,
    monitor: Monitor,
}

impl FileFft {
    /// Plans the fewest passes that the budget of `runtime` allows. It runs on the CPU.
    pub fn new(shape: &[usize], runtime: &Runtime) -> Result<Self> {
        Self::within(shape, 1, runtime.budget(), 0, runtime.monitor.clone())
    }

    /// Plans for elements that are vectors of `vector` values, when `held` bytes of the budget are already taken.
    pub(crate) fn within(
        shape: &[usize],
        vector: usize,
        budget: u64,
        held: u64,
        monitor: Monitor,
    ) -> Result<Self> {
        if let Some(axis) = shape.iter().position(|&len| len == 0) {
            return Err(Error::EmptyAxis { axis });
        }
        if shape.iter().fold(vector as u64, |len, &side| len.saturating_mul(side as u64))
            > crate::formats::npy::MAX_SAMPLES
        {
            return Err(Error::TooLarge(format!(
                "shape {shape:?} is past the limit of 2⁴⁸ elements; split the array"
            )));
        }
        let plan = |budget: u64| {
            let memory = (budget.saturating_sub(held) / 8 / COPIES).min(MAX_PASS_LEN);
            Self::plan(shape, vector, memory as usize, BLOCK)
        };
        if let Some(fft) = plan(budget) {
            return Ok(Self { monitor, ..fft });
        }
        let ample_budget = held + (1 << 31);
        plan(ample_budget).ok_or_else(|| {
            Error::TooLarge(format!("shape {shape:?} has a prime factor too large for a pass; pad the array"))
        })?;
        // Find the smallest budget that works, by bisection.
        let mut needed = ample_budget;
        for bit in (0..31).rev() {
            if plan(needed - (1 << bit)).is_some() {
                needed -= 1 << bit;
            }
        }
        Err(Error::OverBudget { needed, budget })
    }

    fn plan(shape: &[usize], vector: usize, memory: usize, block: usize) -> Option<Self> {
        // From the fastest digit up, each pass takes as many as it can hold. Axes are split only if that saves a pass.
        let group = |may_split_axes: bool| {
            let mut passes = Vec::<Vec<Digit>>::new();
            let mut stride = vector;
            let mut capacity = 0;
            for (axis, &len) in shape.iter().enumerate().rev() {
                let mut place_value = 1;
                while place_value < len {
                    let left = len / place_value;
                    let factor = |capacity: usize| {
                        (2..=capacity.min(left))
                            .rev()
                            .find(|&n| n == left || may_split_axes && left.is_multiple_of(n))
                    };
                    let radix = factor(capacity).or_else(|| {
                        passes.insert(0, Vec::new());
                        capacity = memory / stride.min(block);
                        factor(capacity)
                    })?;
                    passes[0].insert(0, Digit { axis, radix, place_value, stride });
                    place_value *= radix;
                    stride *= radix;
                    capacity /= radix;
                }
            }
            Some(passes)
        };
        let passes = [group(false), group(true)].into_iter().flatten().min_by_key(Vec::len)?;
        (memory > 0).then(|| Self {
            len: vector * shape.iter().product::<usize>(),
            memory,
            passes,
            monitor: Monitor::default(),
        })
    }

    /// Returns how many times a transform reads and writes the file.
    pub fn passes(&self) -> usize {
        self.passes.len()
    }

    /// Returns the index of the frequency that lies at `position` along `axis` of the spectrum.
    pub fn frequency(&self, axis: usize, position: usize) -> usize {
        let digits = self.passes.iter().flatten().rev().filter(|digit| digit.axis == axis);
        digits.fold(0, |index, digit| index * digit.radix + position / digit.place_value % digit.radix)
    }

    /// Replaces the array at `path` by its spectrum. A failure leaves the file part way between.
    pub fn forward(&self, path: impl AsRef<Path>) -> Result<()> {
        self.transform(&*self.open(path.as_ref())?, false)
    }

    /// Replaces a spectrum by its array, times the number of elements.
    pub fn inverse(&self, path: impl AsRef<Path>) -> Result<()> {
        self.transform(&*self.open(path.as_ref())?, true)
    }

    fn open(&self, path: &Path) -> Result<std::sync::Arc<Disk>> {
        let disk = Disk::open(path, true)?;
        let message = format!(
            "{} has {} bytes and the array takes {}; check its shape",
            path.display(),
            disk.len,
            8 * self.len
        );
        crate::error::require(disk.len == 8 * self.len as u64, &message).map(|()| disk)
    }

    fn transform(&self, disk: &Disk, inverse: bool) -> Result<()> {
        (0..self.passes()).try_for_each(|n| {
            let digits = &self.passes[if inverse { self.passes() - 1 - n } else { n }];
            self.pass(disk, digits, inverse, None, &self.monitor.step(n, self.passes()))
        })
    }

    /// Transforms forward, applies `edit`, and transforms back. The passes on either side of the edit are done as one.
    pub(crate) fn filter(&self, disk: &Disk, edit: Edit<'_>) -> Result<()> {
        let (middle, outer) =
            self.passes.split_last().map_or((&[][..], &[][..]), |(middle, outer)| (middle, outer));
        let forward = outer.iter().map(|digits| (&digits[..], false, None));
        let back = outer.iter().rev().map(|digits| (&digits[..], true, None));
        forward.chain([(middle, false, Some(edit))]).chain(back).enumerate().try_for_each(
            |(n, (digits, inverse, edit))| {
                self.pass(disk, digits, inverse, edit, &self.monitor.step(n, 2 * outer.len() + 1))
            },
        )
    }

    /// Transforms along `digits` in one pass over the file. With an `edit`, it then applies that and transforms back.
    fn pass(
        &self,
        disk: &Disk,
        digits: &[Digit],
        inverse: bool,
        edit: Option<Edit<'_>>,
        monitor: &Monitor,
    ) -> Result<()> {
        let group = digits.iter().map(|digit| digit.radix).product::<usize>();
        let inner = digits.last().map_or(self.len, |digit| digit.stride);
        // The file is seen as `[outer, group, inner]`. A load is a region of the other two axes, with all of `group`.
        let shape = [self.len / group / inner, 1, inner];
        // Returns where each contiguous piece of a load starts, and the pieces' length.
        let pieces = |[outer, _, columns]: &Region| {
            let first = outer.start * group * inner + columns.start;
            let rows = outer.len() * group;
            let (count, len) = if columns.len() == inner { (1, rows * inner) } else { (rows, columns.len()) };
            ((0..count).map(move |row| first + row * inner), len)
        };
        let transform = |load: &Region, values: &mut [Complex32]| {
            let width = load[2].len();
            let stages = |values: &mut [Complex32], inverse: bool| {
                for n in 0..digits.len() {
                    let digit = digits[if inverse { digits.len() - 1 - n } else { n }];
                    butterflies(values, digit, digit.stride / inner * width, load[2].start, inverse);
                }
            };
            stages(values, inverse);
            if let Some(edit) = edit {
                let first = load[0].start * group * inner + load[2].start;
                values
                    .chunks_mut(width)
                    .enumerate()
                    .in_parallel()
                    .for_each(|(row, piece)| edit(first + row * inner, piece));
                stages(values, true);
            }
        };
        if disk.edit_in_place(|values| transform(&whole(shape), values)) {
            return monitor.report(1.0);
        }
        let read = |load: &Region| {
            let (starts, len) = pieces(load);
            let mut values = vec![Complex32::ZERO; load[0].len() * group * load[2].len()];
            for (at, piece) in starts.zip(values.chunks_mut(len)) {
                disk.read(8 * at as u64, bytemuck::cast_slice_mut(piece))?;
            }
            Ok(values)
        };
        let work = |load: &Region, mut values: Vec<Complex32>, _: &Monitor| {
            transform(load, &mut values);
            Ok(values)
        };
        let write = |load: &Region, values: Vec<Complex32>| {
            let (starts, len) = pieces(load);
            let mut pieces = starts.zip(values.chunks(len));
            pieces.try_for_each(|(at, piece)| disk.write(8 * at as u64, bytemuck::cast_slice(piece)))
        };
        pipeline(blocks(&whole(shape), slab(shape, self.memory / group)), monitor, read, work, write)
    }
}

/// Runs one digit's DFTs across vectors of `width`, with the twiddles that join it to the axis's faster digits. Those
/// digits are in the vectors, whose first column is `first`.
fn butterflies(values: &mut [Complex32], digit: Digit, width: usize, first: usize, inverse: bool) {
    let Digit { radix, place_value, stride, .. } = digit;
    let fft = FftPlanner::new()
        .plan_fft(radix, if inverse { FftDirection::Inverse } else { FftDirection::Forward });
    let outer = values.len() / radix / width;
    let mut all = ArrayViewMut3::from_shape((outer, radix, width), values).expect("whole vectors");
    // Take enough lines at once to use whole cache lines, and few enough to stay in cache.
    let lanes = ((1 << 15) / radix).clamp(1, 16).min(width);
    // Cut the work into up to 256 tasks: along the outer axis if that is long enough, and otherwise by columns.
    let (task_axis, len) = if outer >= width.div_ceil(lanes).min(64) {
        (0, outer.div_ceil(256))
    } else {
        (2, width.div_ceil(256).next_multiple_of(lanes))
    };
    let tasks: Vec<_> = all.axis_chunks_iter_mut(Axis(task_axis), len).collect();
    tasks.into_iter().enumerate().in_parallel().for_each(|(task, mut block)| {
        let mut lines = vec![Complex32::ZERO; lanes * radix];
        let mut scratch = vec![Complex32::ZERO; fft.get_inplace_scratch_len()];
        let mut twiddles = Vec::new();
        let mut twiddles_place = 0;
        let mut twiddle = |lines: &mut [Complex32], column: usize| {
            for (line, column) in lines.chunks_mut(radix).zip(column..).filter(|_| place_value > 1) {
                let place = column / (stride / place_value);
                if twiddles.is_empty() || twiddles_place != place {
                    let turn = num_complex::Complex64::cis(
                        if inverse { TAU } else { -TAU } * place as f64 / (radix * place_value) as f64,
                    );
                    let powers =
                        std::iter::successors(Some(num_complex::Complex64::ONE), |power| Some(power * turn));
                    twiddles = powers.take(radix).map(|w| Complex32::new(w.re as f32, w.im as f32)).collect();
                    twiddles_place = place;
                }
                for (value, twiddle) in line.iter_mut().zip(&twiddles) {
                    *value *= twiddle;
                }
            }
        };
        for mut plane in block.outer_iter_mut() {
            for (n, mut columns) in plane.axis_chunks_iter_mut(Axis(1), lanes).enumerate() {
                let lines = &mut lines[..columns.len()];
                let column = first + n * lanes + if task_axis == 2 { task * len } else { 0 };
                let shape = [columns.ncols(), radix];
                ArrayViewMut2::from_shape(shape, &mut *lines).expect("whole lines").assign(&columns.t());
                if inverse {
                    twiddle(lines, column);
                }
                fft.process_with_scratch(lines, &mut scratch);
                if !inverse {
                    twiddle(lines, column);
                }
                columns.assign(&ArrayView2::from_shape(shape, &*lines).expect("whole lines").t());
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use ndarray::{ArrayD, Dimension};
    use num_complex::Complex64;

    /// Checks both directions against rustfft in f64, and returns the number of passes, counted by the bytes read.
    fn passes(shape: &[usize], memory: usize, block: usize) -> u64 {
        let fft = FileFft::plan(shape, 1, memory, block).unwrap();
        let input: Vec<Complex32> = bytemuck::cast_slice(&crate::array::noise(2 * fft.len)).to_vec();
        let widen = |values: &[Complex32]| {
            ArrayD::from_shape_vec(
                shape,
                values.iter().map(|v| Complex64::new(v.re.into(), v.im.into())).collect(),
            )
            .unwrap()
        };
        let mut expected = widen(&input);
        for (axis, &len) in shape.iter().enumerate() {
            let reference = FftPlanner::new().plan_fft_forward(len);
            for mut lane in expected.lanes_mut(Axis(axis)) {
                let mut line = lane.to_vec();
                reference.process(&mut line);
                lane.assign(&ndarray::aview1(&line));
            }
        }
        let disk = Disk::memory(Path::new("array"), bytemuck::cast_slice(&input).to_vec());
        let read = || widen(&bytemuck::pod_collect_to_vec(&disk.bytes(0, 8 * fft.len).unwrap()));
        fft.transform(&disk, false).unwrap();
        let passes = disk.bytes_read() / disk.len;
        let mut error = 0.0;
        let energy = expected.iter().map(|v| v.norm_sqr()).sum::<f64>();
        for (at, value) in read().indexed_iter() {
            let index: Vec<usize> =
                at.slice().iter().enumerate().map(|(axis, &n)| fft.frequency(axis, n)).collect();
            error += (value - expected[&index[..]]).norm_sqr();
        }
        assert!((error / energy).sqrt() < 1e-6, "{shape:?}");
        fft.transform(&disk, true).unwrap();
        assert!(
            read()
                .iter()
                .zip(&widen(&input))
                .all(|(back, input)| (back / fft.len as f64 - input).norm() < 1e-5)
        );
        assert_eq!(passes, fft.passes() as u64);
        passes
    }

    #[test]
    fn passes_follow_frasers_formula() {
        for shape in [&[1 << 15][..], &[256, 128], &[4, 8192], &[32, 32, 32]] {
            for (k, b) in [(6u64, 4), (8, 2), (10, 5), (15, 4)] {
                assert_eq!(passes(shape, 1 << k, 1 << b), (15u64 - b).div_ceil(k - b), "{shape:?} {k} {b}");
            }
        }
    }

    #[test]
    fn any_dimensions_match_rustfft() {
        for shape in [&[30, 1, 77][..], &[13, 17, 19], &[6, 10, 3, 35], &[3600], &[1000, 3]] {
            assert!(passes(shape, 160, 8) >= 2);
        }
    }
}
