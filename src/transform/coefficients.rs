//! The coefficients of a cube, and what each box stands for.

use crate::array::{peak, unravel};
use crate::backend::cpu::MappedArray;
use crate::backend::selection::{gain_for, rank_of};
use crate::parallel::{InParallel, thread_count};
use crate::tiling::{FourierBox, Tiling, working_axes, working_shape};
use crate::{Complex32, Error, Result};
use ndarray::{ArrayView3, ArrayViewMut3};
use std::array::from_fn;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// One box of the tiling: a band of frequencies around one direction.
///
/// A direction is that of a wave vector `k`, for plane waves `cos(2π k·x)`, taken with its last
/// component positive. Where the last axis has one sample, the last longer axis plays its part.
#[derive(Clone, Debug, PartialEq)]
pub struct BoxInfo {
    geometry: FourierBox,
    shape: [usize; 3],
    offset: usize,
}

impl BoxInfo {
    /// Describes each box of `tiling`, for cubes of this `shape`.
    pub(crate) fn all(shape: [usize; 3], tiling: &Tiling) -> Arc<[Self]> {
        let mut end = 0;
        let info = |b: &FourierBox| {
            end += b.len();
            Self { geometry: b.clone(), shape, offset: end - b.len() }
        };
        tiling.boxes.iter().map(info).collect()
    }

    /// Returns the box's number in the tiling. Plans of one shape, with the same scales and angular resolution,
    /// give a box the same number, whatever their sampling and whichever boxes they leave out.
    pub fn id(&self) -> usize {
        self.geometry.id
    }

    /// Returns 0 for the low-pass box, and one more for each half octave.
    pub fn scale(&self) -> usize {
        self.geometry.wedge.shell
    }

    /// Returns the lengths of the wave vectors in the box, in cycles a sample, between the points where it has half
    /// of the energy. The last scale runs to the corners of the Fourier cube.
    pub fn band(&self) -> Range<f64> {
        let corner = 0.5 * (self.shape.iter().filter(|&&n| n > 1).count() as f64).sqrt();
        self.geometry.wedge.inner..self.geometry.wedge.outer.min(corner)
    }

    /// Returns the angle of the box's direction from the time axis, in degrees: 0 for flat events. Its tangent is
    /// the events' slope in samples a trace.
    pub fn dip(&self) -> f64 {
        self.geometry.wedge.dip().to_degrees()
    }

    /// Returns the angle of the box's direction from the first axis towards the second, in degrees from 0 to 360.
    /// Events rise towards it. It is 0 if the dip is 0.
    pub fn azimuth(&self) -> f64 {
        let [x, y, _] = self.direction();
        if self.geometry.wedge.ring == 0 { 0.0 } else { (y.atan2(x).to_degrees() + 360.0 + 1e-9) % 360.0 }
    }

    /// Returns the box's direction as a unit vector along the cube's axes.
    pub fn direction(&self) -> [f64; 3] {
        self.to_cube_axes(self.geometry.wedge.axes()[0])
    }

    /// Returns the number of coefficients along the box's own axes. For a rotated box those are its direction, its
    /// dip and its azimuth. On the grid they are time, the cube's first axis and its second. There, axes of one
    /// sample count as the cube's first.
    pub fn dims(&self) -> [usize; 3] {
        self.geometry.dims()
    }

    /// Returns where the box lies in [`Coefficients::as_slice`].
    pub fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.geometry.len()
    }

    /// Returns the centre of a coefficient's packet, in samples along the cube's axes. A rotated grid is larger
    /// than the cube, so some of its packets lie outside it.
    pub fn position(&self, index: [usize; 3]) -> [f64; 3] {
        self.to_cube_axes(self.geometry.position(working_shape(self.shape), index))
    }

    fn to_cube_axes(&self, working: [f64; 3]) -> [f64; 3] {
        let axes = working_axes(self.shape);
        from_fn(|c| working[axes.iter().position(|&axis| axis == c).unwrap_or(c)])
    }
}

/// The complex coefficients of a cube, box after box, each in C order.
pub struct Coefficients {
    pub(crate) boxes: Arc<[BoxInfo]>,
    values: MappedArray,
}

impl Coefficients {
    pub(crate) fn zeros(boxes: Arc<[BoxInfo]>) -> Result<Self> {
        Ok(Self { values: MappedArray::zeros(2 * boxes.last().map_or(0, |b| b.range().end))?, boxes })
    }

    /// Returns all the coefficients.
    pub fn as_slice(&self) -> &[Complex32] {
        bytemuck::cast_slice(&self.values)
    }

    /// Returns all the coefficients, to change.
    pub fn as_mut_slice(&mut self) -> &mut [Complex32] {
        bytemuck::cast_slice_mut(&mut self.values)
    }

    /// Returns the number of coefficients.
    #[allow(clippy::len_without_is_empty, reason = "there is always a box")]
    pub fn len(&self) -> usize {
        self.as_slice().len()
    }

    /// Returns the boxes, in the order of their coefficients.
    pub fn boxes(&self) -> &[BoxInfo] {
        &self.boxes
    }

    /// Returns the coefficients of box `index`, or `None` if there is no such box.
    pub fn view(&self, index: usize) -> Option<ArrayView3<'_, Complex32>> {
        let info = self.boxes.get(index)?;
        ArrayView3::from_shape(info.dims(), &self.as_slice()[info.range()]).ok()
    }

    /// Returns the coefficients of box `index` to change, or `None` if there is no such box.
    pub fn view_mut(&mut self, index: usize) -> Option<ArrayViewMut3<'_, Complex32>> {
        let (dims, range) = self.boxes.get(index).map(|info| (info.dims(), info.range()))?;
        ArrayViewMut3::from_shape(dims, &mut self.as_mut_slice()[range]).ok()
    }

    /// Zeroes every coefficient whose magnitude is not above `level`, and returns how many remain.
    pub fn keep_above(&mut self, level: f32) -> usize {
        let floor = f64::from(level.max(0.0)).powi(2);
        let keep = |value: &mut Complex32| {
            let kept = f64::from(value.re).powi(2) + f64::from(value.im).powi(2) > floor;
            *value = if kept { *value } else { Complex32::ZERO };
            usize::from(kept)
        };
        self.as_mut_slice()
            .chunks_mut(TASK_LEN)
            .in_parallel()
            .map(|piece| piece.iter_mut().map(keep).sum::<usize>())
            .iter()
            .sum()
    }

    /// Zeroes all but the `count` largest coefficients. Of equal ones, the first are kept.
    /// [`Plan::largest`](crate::Plan::largest) finds the same without holding the others.
    pub fn keep_largest(&mut self, count: usize) {
        keep_largest(self.as_mut_slice(), count);
    }

    /// Multiplies every coefficient by `factor`.
    pub fn scale(&mut self, factor: f32) {
        self.values
            .chunks_mut(TASK_LEN)
            .in_parallel()
            .for_each(|piece| piece.iter_mut().for_each(|value| *value *= factor));
    }

    /// Adds `factor` times `other`, which must come from an equal plan.
    pub fn add_scaled(&mut self, factor: f32, other: &Self) -> Result<()> {
        if other.boxes != self.boxes {
            return Err(Error::ForeignCoefficients);
        }
        self.values.chunks_mut(TASK_LEN).zip(other.values.chunks(TASK_LEN)).in_parallel().for_each(
            |(sums, terms)| {
                for (sum, term) in sums.iter_mut().zip(terms) {
                    *sum += factor * term;
                }
            },
        );
        Ok(())
    }
}

/// Returns the largest magnitude of a real or imaginary part in `values`, which are the coefficients of `boxes`
/// from `first` on. Fails if one is not finite.
pub(super) fn finite_peak(boxes: &[BoxInfo], values: &[Complex32], first: usize) -> Result<f32> {
    peak(bytemuck::cast_slice(values)).map_err(|part| {
        let at = first + part / 2;
        let box_index = boxes.partition_point(|b| b.range().end <= at);
        let info = &boxes[box_index];
        Error::NotFiniteCoefficient { box_index, index: unravel(at - info.offset, info.dims()) }
    })
}

/// The values in one thread's task. They far outnumber the 65,536 counters that each task makes.
const TASK_LEN: usize = 1 << 20;

/// Zeroes all but the `count` largest `values`. The threshold is found by a radix selection on the bits of the
/// squared magnitudes, sixteen at a time, which takes two counting passes and no copy.
pub(crate) fn keep_largest(values: &mut [Complex32], count: usize) {
    if count >= values.len() {
        return;
    }
    let gain = gain_for(peak(bytemuck::cast_slice(values)).unwrap_or(1.0));
    let key = |value: &Complex32| rank_of(*value, gain);
    let mut threshold = 0;
    // After both passes, this many values that equal the threshold are still to be kept.
    let mut ties = count;
    for (shift, known_bits) in [(16, 0), (0, 0xffff_0000)] {
        let tally = |piece: &[Complex32]| {
            let mut counts = vec![0; 1 << 16];
            for k in piece.iter().map(key).filter(|k| k & known_bits == threshold) {
                counts[(k >> shift & 0xffff) as usize] += 1;
            }
            counts
        };
        let pieces = values.chunks(values.len().div_ceil(thread_count()).max(TASK_LEN));
        let add = |a: Vec<usize>, b: Vec<usize>| a.iter().zip(b).map(|(a, b)| a + b).collect();
        let counts = pieces.in_parallel().map(tally).into_iter().reduce(add).unwrap_or_default();
        for (digit, &digit_count) in counts.iter().enumerate().rev() {
            if digit_count > ties {
                threshold |= (digit as u32) << shift;
                break;
            }
            ties -= digit_count;
        }
    }
    let mut tied: Vec<(usize, Complex32)> = Vec::new();
    tied.extend(values.iter().copied().enumerate().filter(|(_, value)| key(value) == threshold).take(ties));
    values.chunks_mut(TASK_LEN).in_parallel().for_each(|piece| {
        for value in piece.iter_mut() {
            *value = if key(value) > threshold { *value } else { Complex32::ZERO };
        }
    });
    for (at, value) in tied {
        values[at] = value;
    }
}

impl Clone for Coefficients {
    fn clone(&self) -> Self {
        let layout = std::alloc::Layout::for_value(self.as_slice());
        let mut copy =
            Self::zeros(self.boxes.clone()).unwrap_or_else(|_| std::alloc::handle_alloc_error(layout));
        copy.values.copy_from_slice(&self.values);
        copy
    }
}

impl fmt::Debug for Coefficients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Coefficients").field("boxes", &self.boxes.len()).field("len", &self.len()).finish()
    }
}
