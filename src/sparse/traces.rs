//! What whole traces show before the noise is fitted: filtered mutes, the traces beside a source, and steps in level.
//!
//! The fit of the noise is smooth from patch to patch, and takes a trace that is far above its neighbours for a bad one.
//! These three would mislead it, so they are marked or evened out first, and put back afterwards.

use super::swell;
use crate::array::power::{NEARBY_REACH, THIN, USUAL_REACH};
use crate::array::statistics::{median, quantile};
use crate::array::{flat, flat_mut};
use crate::parallel::InParallel;
use ndarray::{Array2, Array3, s};

/// A filtered mute is at least the first number of samples long. Its level is judged in pieces of the second.
const MUTE_LENS: [usize; 2] = [16, 8];
/// It stays below this fraction of the amplitude of the quietest fifth of the trace's other pieces. So does its fourth
/// difference, or else it is a quiet stretch with the same noise as the rest.
const MUTE_LEVEL: f32 = 0.12;
/// A trace beside a source has this many times the power of its line's median trace, and its nearest neighbours the second.
const SOURCE_POWERS: [f32; 2] = [25.0, 3.0];
/// Their power decays, so that its mean is this many times its median. That of swell or of a bad channel is steady.
const MIN_DECAY: f32 = 4.0;
/// The level steps if its power changes by this factor between neighbours.
const STEP: f32 = 8.0;
/// White noise shows in the traces if it is this fraction of their power. It is uneven if it varies by the second factor.
const UNEVEN_NOISE: [f32; 2] = [0.15, 4.0];
/// No level is taken to be below this fraction of the strong ones.
const MIN_LEVEL: f32 = 1e-6;

/// Returns the power of the fourth difference of five or more samples. White noise dominates it, and keeps its power.
fn white_power(run: &[f32]) -> f32 {
    const GAIN: f32 = 70.0;
    let fourth = |five: &[f32]| five[0] + five[4] - 4.0 * (five[1] + five[3]) + 6.0 * five[2];
    run.windows(5).map(|five| fourth(five).powi(2)).sum::<f32>() / (GAIN * (run.len() - 4) as f32)
}

/// Marks the start and the end of `trace` where they are far quieter than any other part, as a mute is after a filter.
fn mark_filtered_mutes(trace: &mut [f32]) {
    let [min_len, piece_len] = MUTE_LENS;
    let power = |piece: &[f32]| piece.iter().map(|sample| sample * sample).sum::<f32>() / piece.len() as f32;
    let mut pieces: Vec<f32> =
        trace.chunks_exact(piece_len).map(power).filter(|power| !power.is_nan()).collect();
    let mean = pieces.iter().sum::<f32>() / pieces.len() as f32;
    let is_loud = |power: &f32| *power > MUTE_LEVEL * MUTE_LEVEL * mean;
    let (Some(first), Some(last)) = (pieces.iter().position(is_loud), pieces.iter().rposition(is_loud))
    else {
        return;
    };
    // A single wavelet in silence is no trace between mutes.
    if first == 0 && last + 1 == pieces.len() || 3 * (last - first) < pieces.len() {
        return;
    }
    let limit = MUTE_LEVEL * quantile(&mut pieces[first..=last], 0.2).sqrt();
    let is_quiet = |sample: &&f32| sample.is_nan() || sample.abs() < limit;
    let [start, end] =
        [trace.iter().take_while(is_quiet).count(), trace.iter().rev().take_while(is_quiet).count()];
    let len = trace.len();
    for quiet in [0..start, len - end..len].into_iter().filter(|quiet| quiet.len() >= min_len) {
        let whites = |samples: &[f32]| samples.chunks_exact(piece_len).map(white_power).collect::<Vec<_>>();
        let floor = quantile_of(&whites(&trace[start.min(len - end)..len - end]), 0.3);
        if quantile_of(&whites(&trace[quiet.clone()]), 0.5) < MUTE_LEVEL * MUTE_LEVEL * floor {
            trace[quiet].fill(f32::NAN);
        }
    }
}

/// The mean power of a trace, its median over time, and the same of its [`white_power`].
#[derive(Clone, Copy)]
struct Powers {
    total: f32,
    steady: f32,
    white: f32,
}

impl Powers {
    /// They are NaN for a trace of marks.
    fn of(trace: &[f32], [totals, whites]: &mut [Vec<f32>; 2]) -> Self {
        const PIECE: usize = 16;
        totals.clear();
        whites.clear();
        for run in trace.windows(PIECE + 4).step_by(PIECE) {
            let white = white_power(run);
            if !white.is_nan() {
                whites.push(white);
                totals.push(run[..PIECE].iter().map(|sample| sample * sample).sum::<f32>() / PIECE as f32);
            }
        }
        let total = totals.iter().sum::<f32>() / totals.len() as f32;
        let [steady, white] =
            [totals, whites].map(|powers| if powers.is_empty() { f32::NAN } else { median(powers) });
        Self { total, steady, white }
    }

    fn of_each(cube: &Array3<f32>) -> Array2<Self> {
        let (nx, ny, nt) = cube.dim();
        let powers = flat(cube)
            .chunks(nt)
            .in_parallel()
            .map_init(Default::default, |scratch, trace| Self::of(trace, scratch));
        Array2::from_shape_vec([nx, ny], powers).expect("one for each trace")
    }
}

fn known<'a>(values: impl IntoIterator<Item = &'a f32>) -> Vec<f32> {
    values.into_iter().copied().filter(|value| !value.is_nan()).collect()
}

fn quantile_of<'a>(values: impl IntoIterator<Item = &'a f32>, fraction: f32) -> f32 {
    let mut known = known(values);
    if known.is_empty() { f32::NAN } else { quantile(&mut known, fraction) }
}

/// Returns the median of the known values within `reach` of each. It keeps a step as sharp as it is.
fn medians(values: &Array2<f32>, reach: usize) -> Array2<f32> {
    let (nx, ny) = values.dim();
    let near = |at: usize, len: usize| at.saturating_sub(reach)..len.min(at + reach + 1);
    let around = |x: usize, y: usize| s![near(x, nx), near(y, ny)];
    let all = (0..nx * ny).in_parallel().map(|n| quantile_of(values.slice(around(n / ny, n % ny)), 0.5));
    let medians = Array2::from_shape_vec([nx, ny], all).expect("one for each trace");
    // A median cuts the corners of an area. A value there is far from its own median, and close to a neighbour's.
    Array2::from_shape_fn([nx, ny], |(x, y)| {
        let distance = |median: &f32| (median / values[[x, y]]).ln().abs();
        if distance(&medians[[x, y]]) > STEP.ln() {
            let is_close = |median: &f32| 2.0 * distance(median) < STEP.ln();
            return medians.slice(around(x, y)).iter().copied().find(is_close).unwrap_or(medians[[x, y]]);
        }
        medians[[x, y]]
    })
}

/// Marks the traces at the top of a hill of power along their line. Any noise is negligible there. Returns which traces lie
/// on such hills.
fn mark_sources(cube: &mut Array3<f32>, powers: &Array2<Powers>) -> Array2<bool> {
    let mut is_on_hill = Array2::default(powers.dim());
    for (x, line) in powers.rows().into_iter().enumerate() {
        let totals = line.map(|powers| powers.total);
        let typical = quantile_of(&totals, 0.5);
        let near = |y: usize, reach: usize| s![y.saturating_sub(reach)..line.len().min(y + reach + 1)];
        let decays = line.map(|powers| powers.total / powers.steady);
        let is_top = |y: usize| {
            // The loud side of a step is level with the traces further out.
            quantile_of(totals.slice(near(y, NEARBY_REACH[1])), 0.5) > SOURCE_POWERS[1] * typical
                && totals[y] > SOURCE_POWERS[1] * quantile_of(totals.slice(near(y, 2 * USUAL_REACH[1])), 0.5)
                && quantile_of(decays.slice(near(y, NEARBY_REACH[1])), 0.5) > MIN_DECAY
        };
        let is_strong = |y: &usize| totals[*y] > SOURCE_POWERS[0] * typical;
        let raised: Vec<usize> =
            (0..line.len()).filter(|&y| totals[y] > SOURCE_POWERS[1] * typical).collect();
        // A hill has slopes, where a group of bad traces ends at once.
        for hill in raised.chunk_by(|a, b| a + 1 == *b).filter(|hill| !hill.iter().all(is_strong)) {
            let tops: Vec<usize> = hill.iter().copied().filter(|y| is_strong(y) && is_top(*y)).collect();
            for &y in hill {
                is_on_hill[[x, y]] = !tops.is_empty();
                if is_strong(&y) && tops.iter().any(|top| top.abs_diff(y) <= NEARBY_REACH[1]) {
                    cube.slice_mut(s![x, y, ..]).fill(f32::NAN);
                }
            }
        }
    }
    is_on_hill
}

/// Returns the relative amplitude of each trace's noise, if that steps with the signal or is white and uneven.
fn levels(powers: &Array2<Powers>) -> Option<Array2<f32>> {
    let (nx, ny) = powers.dim();
    let white = powers.map(|powers| powers.white);
    // The medians are left out where even single traces hardly differ.
    let spread =
        |values: &Array2<f32>, tail: f32| quantile_of(values, 1.0 - tail) / quantile_of(values, tail);
    if spread(&white, 0.02) < UNEVEN_NOISE[1] {
        return None;
    }
    let reach = USUAL_REACH[usize::from(nx.min(ny) < THIN)];
    let [total, white] = [powers.map(|powers| powers.total), white].map(|values| medians(&values, reach));
    let steps = |[a, b]: [[usize; 2]; 2]| {
        let ratios = [&total, &white].map(|values| values[a] / values[b]);
        ratios.iter().all(|&ratio| ratio > STEP) || ratios.iter().all(|&ratio| ratio < 1.0 / STEP)
    };
    let pairs = ndarray::indices([nx, ny])
        .into_iter()
        .flat_map(|(x, y)| [[[x, y], [(x + 1).min(nx - 1), y]], [[x, y], [x, (y + 1).min(ny - 1)]]]);
    let has_edge = 2 * pairs.filter(|&pair| steps(pair)).count() >= nx.min(ny);
    let is_uneven =
        quantile_of(&(&white / &total), 0.5) > UNEVEN_NOISE[0] && spread(&white, 0.1) > UNEVEN_NOISE[1];
    let mut known = known(&white);
    if known.is_empty() || !has_edge && !is_uneven {
        return None;
    }
    let floor = MIN_LEVEL * quantile(&mut known, 0.9);
    let typical = median(&mut known).max(floor);
    (floor > 0.0)
        .then(|| white.map(|&power| if power.is_nan() { 1.0 } else { (power.max(floor) / typical).sqrt() }))
}

/// Marks the filtered mutes of a marked `cube` and the traces beside its sources, and removes swell. If its traces have
/// uneven levels, this divides each by its own, and returns those.
pub(super) fn even_out(cube: &mut Array3<f32>) -> Option<Array2<f32>> {
    let nt = cube.dim().2;
    flat_mut(cube).chunks_mut(nt).in_parallel().for_each(mark_filtered_mutes);
    let mut powers = Powers::of_each(cube);
    let is_near_source = mark_sources(cube, &powers);
    if swell::remove(cube, &is_near_source) {
        powers = Powers::of_each(cube);
    }
    let levels = levels(&powers)?;
    for (trace, level) in flat_mut(cube).chunks_mut(nt).zip(&levels) {
        trace.iter_mut().for_each(|sample| *sample /= level);
    }
    Some(levels)
}
