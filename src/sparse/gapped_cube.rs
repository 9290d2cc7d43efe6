//! A cube with gaps, made ready for the rounds that fill them.

use super::padding::mirror_padded;
use crate::array::gaps::{bridge_traces, fill_marks};
use crate::array::live::live_peak;
use crate::array::statistics::ramp;
use crate::array::{Region, flat, flat_mut, part, to_cube, unit};
use crate::backend::patches::mirrored;
use crate::parallel::InParallel;
use crate::tiling::working_shape;
use ndarray::{Array1, Array2, Array3, Axis, Zip};
use std::array::from_fn;
use std::f32::consts::PI;

/// The longest period of gaps that is looked for, and the largest trace spacing that the guide allows for. A larger one
/// would take its dips from frequencies so low that they hold no signal.
const MAX_PERIOD: usize = 8;
const MAX_STRIDE: usize = 4;
/// The standard deviation, in samples, of the Gaussian time window of the gain control. It is a patch's length.
const GAIN_WINDOW: f32 = 32.0;
/// This floor on the power limits the gain to 60 dB. Modelled data is silent before its first event.
const MIN_RELATIVE_POWER: f32 = 1e-6;
/// The relative kurtosis of a stack is below the first value, and that of a gather of a few events above the second.
const DENSE_TO_SPARSE: [f32; 2] = [2.0, 4.0];

/// A normalised cube with gaps, and what it takes to undo the normalisation.
pub(super) struct GappedCube {
    shape: [usize; 3],
    pub padded_shape: [usize; 3],
    /// The first estimate, `(sample / unit − mean) / gain`, in a working shape. Linear interpolation bridges its gaps.
    start: Array3<f32>,
    is_gap: Array3<bool>,
    unit: f64,
    /// `means` and `gains` have one value for each time.
    means: Array1<f32>,
    gains: Array1<f32>,
    /// The power of `start` where it has events.
    pub power: f32,
    /// From 0 for a stack, to 1 for a few events in silence.
    pub sparseness: f32,
    /// Whether the gaps repeat at regular intervals.
    pub is_regular: bool,
    /// The padded `start`, low-pass filtered in time and decimated by `stride` along every axis.
    pub guide: Array3<f32>,
    pub stride: usize,
}

/// Returns the largest spacing of the `recorded` traces if they skip cells at regular intervals.
pub(super) fn regular_spacing(recorded: &Array2<bool>) -> Option<usize> {
    let mut widest = None;
    // Look for a pattern along each axis, and for one like a chessboard.
    for [along_x, along_y] in [[1, 0], [0, 1], [1, 1]] {
        let len = along_x * recorded.nrows() + along_y * recorded.ncols();
        let mut counts = vec![0; len];
        for ((x, y), &recorded) in recorded.indexed_iter() {
            counts[along_x * x + along_y * y] += usize::from(recorded);
        }
        let total: usize = counts.iter().sum();
        // It takes a few periods to tell a pattern from a hole.
        let spacing = (2..=MAX_PERIOD.min(len / 4)).find_map(|period| {
            // A phase of the period is used if it has more than a tenth of the traces that an even spread would give
            // it.
            let is_used =
                |phase: &usize| 10 * period * counts[*phase..].iter().step_by(period).sum::<usize>() > total;
            let used = (0..period).filter(is_used).count();
            (used < period).then_some(period + 1 - used)
        });
        widest = widest.max(spacing);
    }
    widest
}

/// Yields every `stride`th sample of `values` convolved with the centred `taps`. The ends are mirrored.
fn convolved<'a>(values: &'a [f32], taps: &'a [f32], stride: usize) -> impl Iterator<Item = f32> + 'a {
    (0..values.len()).step_by(stride).map(move |at| {
        let first = at as isize - taps.len() as isize / 2;
        match values
            .get(first.max(0) as usize..)
            .and_then(|tail| tail.get(..taps.len()))
            .filter(|_| first >= 0)
        {
            Some(inner) => taps.iter().zip(inner).map(|(tap, value)| tap * value).sum(),
            None => taps.iter().zip(first..).map(|(tap, at)| tap * values[mirrored(at, values.len())]).sum(),
        }
    })
}

/// Returns the RMS amplitude of all traces around each time, relative to its maximum.
fn gains_of(cube: &Array3<f32>) -> Array1<f32> {
    let power = cube.fold_axis(Axis(0), 0.0, |sum, sample| sum + sample * sample).sum_axis(Axis(0)).to_vec();
    let reach = 3 * GAIN_WINDOW as isize;
    let taps: Vec<f32> = (-reach..=reach).map(|n| (-0.5 * (n as f32 / GAIN_WINDOW).powi(2)).exp()).collect();
    let smooth: Array1<f32> = convolved(&power, &taps, 1).collect();
    let peak = smooth.fold(f32::MIN_POSITIVE, |peak, &power| peak.max(power));
    smooth.map(|power| (power / peak + MIN_RELATIVE_POWER).sqrt())
}

/// Returns the mean power, and the kurtosis relative to a normal distribution's: `E[x⁴] / (3 E[x²]²)`. That is above 1
/// where a few events stand in silence.
fn power_and_kurtosis(cube: &Array3<f32>) -> (f32, f32) {
    // A single strong trace must not set the threshold for all.
    const MAX_KURTOSIS: f64 = 5.0;
    let of_piece = |piece: &[f32]| {
        let squares = piece.iter().map(|&sample| f64::from(sample).powi(2));
        squares.fold([0.0; 2], |[second, fourth], square| [second + square, fourth + square * square])
    };
    let sums = flat(cube).chunks(cube.len().div_ceil(cube.dim().0)).in_parallel().map(of_piece);
    let [power, fourth] = [0, 1].map(|n| sums.iter().map(|sums| sums[n]).sum::<f64>() / cube.len() as f64);
    (power as f32, (fourth / (3.0 * power * power)).min(MAX_KURTOSIS) as f32)
}

/// Keeps every `stride`th sample along each axis, after an anti-alias filter in time: a sinc with a Hann taper.
fn decimate(cube: &Array3<f32>, stride: usize) -> Array3<f32> {
    // Zero crossings on each side of the low-pass filter.
    const LOBES: usize = 4;
    let (_, ny, nt) = cube.dim();
    let reach = (LOBES * stride) as isize;
    let tap = |n: isize| {
        let x = PI * n as f32 / stride as f32;
        (if n == 0 { 1.0 } else { x.sin() / x }) * (x / (2 * LOBES + 1) as f32).cos().powi(2)
    };
    let taps: Vec<f32> = (-reach..=reach).map(tap).collect();
    let shape: [usize; 3] = from_fn(|c| cube.shape()[c].div_ceil(stride));
    let mut coarse = Array3::zeros(shape);
    flat_mut(&mut coarse).chunks_mut(shape[2]).enumerate().in_parallel().for_each(|(n, decimated)| {
        let trace = &flat(cube)[stride * (n / shape[1] * ny + n % shape[1]) * nt..][..nt];
        for (sample, value) in decimated.iter_mut().zip(convolved(trace, &taps, stride)) {
            *sample = value;
        }
    });
    coarse
}

impl GappedCube {
    /// Prepares to fill the marks of `cube`, which must have a sample that is neither marked nor zero. Its traces
    /// have this [`regular_spacing`].
    pub fn new(mut cube: Array3<f32>, padded_shape: [usize; 3], spacing: Option<usize>) -> Self {
        let shape: [usize; 3] = cube.dim().into();
        let unit = unit(live_peak(flat(&cube)));
        cube.mapv_inplace(|sample| (f64::from(sample) / unit) as f32);
        let is_gap = cube.map(|sample| sample.is_nan());
        bridge_traces(&mut cube);
        fill_marks(&mut cube);

        // A velocity's trend with depth, or the decay of a raw record, would swamp all else in a patch.
        let mut start = cube.into_shape_with_order(working_shape(shape)).expect("the same samples");
        let traces = start.len() / start.dim().2;
        let sums = start.fold_axis(Axis(0), 0.0, |sum, &sample| sum + f64::from(sample)).sum_axis(Axis(0));
        let means = sums.map(|sum| if traces > 1 { (sum / traces as f64) as f32 } else { 0.0 });
        start -= &means;
        let gains = gains_of(&start);
        start /= &gains;
        let (power, kurtosis) = power_and_kurtosis(&start);
        let stride = spacing.unwrap_or(2).min(MAX_STRIDE);
        let inner = centred_region(&start, padded_shape);
        Self {
            shape,
            padded_shape,
            is_gap: is_gap.into_shape_with_order(working_shape(shape)).expect("the same samples"),
            unit,
            means,
            gains,
            power: power * kurtosis,
            sparseness: ramp(kurtosis, DENSE_TO_SPARSE),
            is_regular: spacing.is_some(),
            guide: decimate(&mirror_padded(start.view(), padded_shape, &inner), stride),
            stride,
            start,
        }
    }

    /// Returns the padded first estimate, and a mask that is 1 where samples are unknown. The padding is unknown too,
    /// so that events can go on beyond the edges.
    pub fn padded_start(&self) -> (Array3<f32>, Array3<f32>) {
        let padded_shape = self.padded_shape;
        let inner = centred_region(&self.start, padded_shape);
        let mut unknown = Array3::ones(padded_shape);
        Zip::from(part(unknown.view_mut(), &inner))
            .and(&self.is_gap)
            .for_each(|unknown, &is_gap| *unknown = is_gap.into());
        (mirror_padded(self.start.view(), padded_shape, &inner), unknown)
    }

    /// Crops the padding from the `filled` cube, and undoes the normalisation.
    pub fn restore(&self, filled: &Array3<f32>) -> Array3<f32> {
        let inner = centred_region(&self.start, filled.dim().into());
        let mut cube = part(filled.view(), &inner).as_standard_layout().into_owned();
        cube *= &self.gains;
        cube += &self.means;
        to_cube(self.shape, cube.into_raw_vec_and_offset().0, self.unit)
    }
}

fn centred_region(cube: &Array3<f32>, padded_shape: [usize; 3]) -> Region {
    from_fn(|c| (padded_shape[c] - cube.shape()[c]) / 2..(padded_shape[c] + cube.shape()[c]) / 2)
}

#[test]
fn regular_gaps_are_told_from_others() {
    let spacing = |recorded: &dyn Fn(usize, usize) -> bool| {
        regular_spacing(&Array2::from_shape_fn([24, 40], |(x, y)| recorded(x, y)))
    };
    assert_eq!(spacing(&|_, y| y % 2 == 0 || y == 39), Some(2));
    assert_eq!(spacing(&|x, y| x % 3 == 1 && y % 2 == 0), Some(3));
    assert_eq!(spacing(&|x, y| (x + y) % 2 == 0), Some(2));
    assert_eq!(spacing(&|x, _| x % 4 != 0), Some(2));
    assert_eq!(spacing(&|_, y| !(16..24).contains(&y)), None);
    assert_eq!(spacing(&|x, y| fastrand::Rng::with_seed((100 * x + y) as u64).f32() < 0.3), None);
}
