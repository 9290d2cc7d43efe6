//! A cube with gaps, made ready for the rounds that fill them.

use super::room::extended;
use crate::array::gaps::{bridge_traces, fill_marks};
use crate::array::live::live_peak;
use crate::array::nulls::extremes;
use crate::array::statistics::ramp;
use crate::array::{Region, flat, flat_mut, part, to_cube, unit};
use crate::backend::patches::mirrored;
use crate::tiling::working_shape;
use ndarray::{Array1, Array2, Array3, Axis, Zip};
use rayon::prelude::*;
use std::array::from_fn;
use std::f32::consts::PI;

/// The longest period of gaps that is looked for, and the most traces from one recorded one to the
/// next that a guide allows for. Lower frequencies hold no signal.
const LONGEST_PERIOD: usize = 8;
const WIDEST_STRIDE: usize = 4;
/// The standard deviation, in samples, of the window in which amplitudes are evened out: a patch's length.
const GAIN_WINDOW: f32 = 32.0;
/// No time is raised by more than 60 dB. Modelled data is silent before its first event.
const FAINTEST: f32 = 1e-6;
/// The peakedness of a stack is below the first, and that of a gather of a few events above the second.
const DENSE_TO_SPARSE: [f32; 2] = [2.0, 4.0];

pub(super) struct Gaps {
    shape: [usize; 3],
    /// Of a working shape, in `unit`, less `means` and over `gains`. Straight lines bridge the gaps.
    start: Array3<f32>,
    is_gap: Array3<bool>,
    unit: f64,
    means: Array1<f32>,
    gains: Array1<f32>,
    /// The range that the result is held in.
    range: [f32; 2],
    /// The power of `start` where it has events.
    pub power: f32,
    /// From 0 for a stack, to 1 for a few events in silence.
    pub sparseness: f32,
    pub is_regular: bool,
    /// The room around `start` at every `stride`th sample, without the frequencies that those cannot hold.
    pub guide: Array3<f32>,
    pub stride: usize,
}

/// If the `recorded` traces skip places at regular intervals, how far apart they are at most.
fn regular_spacing(recorded: &Array2<bool>) -> Option<usize> {
    let mut widest = None;
    // Along each axis, and as on a chessboard.
    for [along_x, along_y] in [[1, 0], [0, 1], [1, 1]] {
        let len = along_x * recorded.nrows() + along_y * recorded.ncols();
        let mut counts = vec![0; len];
        for ((x, y), &recorded) in recorded.indexed_iter() {
            counts[along_x * x + along_y * y] += usize::from(recorded);
        }
        let total: usize = counts.iter().sum();
        // It takes a few periods to tell a pattern from a hole.
        let spacing = (2..=LONGEST_PERIOD.min(len / 4)).find_map(|period| {
            let is_used =
                |phase: &usize| 10 * period * counts[*phase..].iter().step_by(period).sum::<usize>() > total;
            let used = (0..period).filter(is_used).count();
            (used < period).then_some(period + 1 - used)
        });
        widest = widest.max(spacing);
    }
    widest
}

/// `values` convolved with `taps`, which are centred, at every `stride`th place.
fn filtered<'a>(values: &'a [f32], taps: &'a [f32], stride: usize) -> impl Iterator<Item = f32> + 'a {
    (0..values.len()).step_by(stride).map(move |at| {
        let first = at as isize - taps.len() as isize / 2;
        taps.iter().zip(first..).map(|(tap, at)| tap * values[mirrored(at, values.len())]).sum()
    })
}

/// The RMS amplitude around each time.
fn gains_of(cube: &Array3<f32>) -> Array1<f32> {
    let power = cube.pow2().sum_axis(Axis(0)).sum_axis(Axis(0)).to_vec();
    let reach = 3 * GAIN_WINDOW as isize;
    let taps: Vec<f32> = (-reach..=reach).map(|n| (-0.5 * (n as f32 / GAIN_WINDOW).powi(2)).exp()).collect();
    let smooth: Array1<f32> = filtered(&power, &taps, 1).collect();
    let peak = smooth.fold(f32::MIN_POSITIVE, |peak, &power| peak.max(power));
    smooth.map(|power| (power / peak + FAINTEST).sqrt())
}

/// The mean power, and the peakedness: 1 for a normal distribution, and more where few events stand in silence.
fn moments(cube: &Array3<f32>) -> (f32, f32) {
    // A single loud trace must not set the level for all.
    const MOST: f64 = 5.0;
    let moment = |exponent: i32| {
        cube.iter().map(|&sample| f64::from(sample).powi(exponent)).sum::<f64>() / cube.len() as f64
    };
    let power = moment(2);
    (power as f32, (moment(4) / (3.0 * power * power)).min(MOST) as f32)
}

fn coarsened(cube: &Array3<f32>, stride: usize) -> Array3<f32> {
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
    flat_mut(&mut coarse).par_chunks_mut(shape[2]).enumerate().for_each(|(n, own)| {
        let trace = &flat(cube)[stride * (n / shape[1] * ny + n % shape[1]) * nt..][..nt];
        for (own, value) in own.iter_mut().zip(filtered(trace, &taps, stride)) {
            *own = value;
        }
    });
    coarse
}

impl Gaps {
    /// The marks of `cube`, which has a sample that is neither marked nor zero, in a `room` of a working shape.
    pub fn new(mut cube: Array3<f32>, room: [usize; 3]) -> Self {
        let shape: [usize; 3] = cube.dim().into();
        let unit = unit(live_peak(flat(&cube)));
        let [low, high] = extremes(flat(&cube));
        cube.mapv_inplace(|sample| (f64::from(sample) / unit) as f32);
        let is_gap = cube.map(|sample| sample.is_nan());
        let spacing = regular_spacing(&is_gap.map_axis(Axis(2), |trace| trace.iter().any(|&is_gap| !is_gap)));
        bridge_traces(&mut cube);
        fill_marks(&mut cube);

        // A velocity's trend with depth, or the decay of a raw record, would swamp all else in a patch.
        let mut start = cube.into_shape_with_order(working_shape(shape)).expect("the same samples");
        let traces = start.len() / start.dim().2;
        let sums = start.map(|&sample| f64::from(sample)).sum_axis(Axis(0)).sum_axis(Axis(0));
        let means = sums.map(|sum| if traces > 1 { (sum / traces as f64) as f32 } else { 0.0 });
        start -= &means;
        let gains = gains_of(&start);
        start /= &gains;
        let (power, peakedness) = moments(&start);
        let stride = spacing.unwrap_or(2).min(WIDEST_STRIDE);
        Self {
            shape,
            is_gap: is_gap.into_shape_with_order(working_shape(shape)).expect("the same samples"),
            unit,
            means,
            gains,
            // Data of one sign, such as a velocity, is no wave, and must not overshoot at its steps.
            range: if low > 0.0 || high < 0.0 { [low, high] } else { [f32::MIN, f32::MAX] },
            power: power * peakedness,
            sparseness: ramp(peakedness, DENSE_TO_SPARSE),
            is_regular: spacing.is_some(),
            guide: coarsened(&extended(start.view(), room, &middle(&start, room)), stride),
            stride,
            start,
        }
    }

    /// The first estimate in its `room`, and 1 where it is unknown. All around the cube it is, so that
    /// events can go on beyond the edges.
    pub fn in_room(&self, room: [usize; 3]) -> (Array3<f32>, Array3<f32>) {
        let inner = middle(&self.start, room);
        let mut unknown = Array3::ones(room);
        Zip::from(part(unknown.view_mut(), &inner))
            .and(&self.is_gap)
            .for_each(|unknown, &is_gap| *unknown = is_gap.into());
        (extended(self.start.view(), room, &inner), unknown)
    }

    /// The cube as it was given, from its `filled` room.
    pub fn restore(&self, filled: &Array3<f32>) -> Array3<f32> {
        let mut cube =
            part(filled.view(), &middle(&self.start, filled.dim().into())).as_standard_layout().into_owned();
        cube *= &self.gains;
        cube += &self.means;
        to_cube(self.shape, cube.into_raw_vec_and_offset().0, self.unit)
            .mapv_into(|sample| sample.clamp(self.range[0], self.range[1]))
    }
}

fn middle(cube: &Array3<f32>, room: [usize; 3]) -> Region {
    from_fn(|c| (room[c] - cube.shape()[c]) / 2..(room[c] + cube.shape()[c]) / 2)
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
