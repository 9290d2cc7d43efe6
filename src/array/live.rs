//! Tells the samples of a trace that are data from its mutes and nulls.
//!
//! Within a job, a sample that is not data is *marked*: it is NaN. No input holds a NaN, so the mark goes wherever the
//! samples go, and an estimate that fails to skip a mark comes out as NaN and is noticed.

use super::nulls::Null;
use super::samples::{PIECE, Samples, any, copy_of, extremes, flat, flat_mut, next_run};
use crate::Result;
use crate::parallel::InParallel;
use fearless_simd::{Level, dispatch};
use ndarray::{Array3, ArrayView3};
use std::ops::Range;

/// This many zeros in a row within a trace are a mute. Shorter runs occur by accident in weak 8-bit data.
pub(crate) const MIN_MUTE_LEN: usize = 16;
/// A trace has faded out where it is below this fraction of its peak.
pub(crate) const FADED: f32 = 1e-4;
/// A trace that falls below this fraction of its peak is modelled, and has underflowed. No recorder has such a range.
pub(crate) const UNDERFLOWED: f32 = 1e-20;
/// Up to this many zeros at an end of a trace may be samples that happen to be zero, and not a mute.
const MAX_ACCIDENTAL_ZEROS: usize = 2;

pub(crate) fn has_marks(samples: &[f32]) -> bool {
    any(samples, f32::is_nan)
}

/// Returns the largest magnitude among the live samples.
pub(crate) fn live_peak(samples: &[f32]) -> f32 {
    let [low, high] = extremes(samples);
    high.max(-low).max(0.0)
}

/// Returns the sum of the squares of the live samples.
pub(crate) fn live_energy(trace: &[f32]) -> f64 {
    let square = |sample: f32| if sample.is_nan() { 0.0 } else { f64::from(sample).powi(2) };
    // Separate lanes let this vectorise.
    let (pieces, tail) = trace.as_chunks::<8>();
    let mut sums = [0.0; 8];
    dispatch!(Level::new(), _simd => for piece in pieces {
        sums.iter_mut().zip(piece).for_each(|(sum, &sample)| *sum += square(sample));
    });
    sums.into_iter().chain(tail.iter().map(|&sample| square(sample))).sum()
}

/// The count, the sum, the sum of squares and the largest magnitude of the live samples.
#[derive(Clone, Copy, Default)]
pub(crate) struct LiveSums {
    pub count: f64,
    pub sum: f64,
    pub energy: f64,
    pub peak: f32,
}

/// Computes the sums on all threads, adding in a fixed order.
pub(crate) fn live_sums(samples: &[f32]) -> LiveSums {
    let of_piece = |samples: &[f32]| {
        let live = |sample: f32| if sample.is_nan() { 0.0 } else { f64::from(sample) };
        // Separate lanes let this vectorise.
        let (pieces, tail) = samples.as_chunks::<8>();
        let mut lanes = [0.0; 8];
        let count: u32 = dispatch!(Level::new(), _simd => {
            for piece in pieces {
                lanes.iter_mut().zip(piece).for_each(|(sum, &sample)| *sum += live(sample));
            }
            samples.iter().map(|sample| u32::from(!sample.is_nan())).sum()
        });
        let sum = lanes.into_iter().chain(tail.iter().map(|&sample| live(sample))).sum();
        LiveSums { count: count.into(), sum, energy: live_energy(samples), peak: live_peak(samples) }
    };
    let pieces: Vec<LiveSums> = samples.chunks(PIECE).in_parallel().map(of_piece);
    pieces.into_iter().fold(LiveSums::default(), |a, b| LiveSums {
        count: a.count + b.count,
        sum: a.sum + b.sum,
        energy: a.energy + b.energy,
        peak: a.peak.max(b.peak),
    })
}

/// Returns the range from the first live sample to the last.
pub(crate) fn live_span(trace: &[f32]) -> Range<usize> {
    let start = trace.iter().position(|sample| !sample.is_nan()).unwrap_or(0);
    let end = trace.iter().rposition(|sample| !sample.is_nan()).map_or(0, |last| last + 1);
    start..end
}

/// Returns true for every trace with a mute, and quickly rules out most others, even integer ones full of lone zeros.
fn may_be_muted(trace: &[f32]) -> bool {
    // Every run that is long enough covers two of these places in a row.
    const STEP: usize = MIN_MUTE_LEN / 2;
    let is_zero = |t: usize| trace[t] == 0.0;
    is_zero(0)
        || is_zero(trace.len() - 1)
        || (STEP..trace.len()).step_by(STEP).any(|t| is_zero(t) && is_zero(t - STEP))
}

/// Marks the `nulls` of a trace, the zeros at its ends, and long runs of zeros within it.
pub(crate) fn mark(trace: &mut [f32], nulls: &[f32]) {
    for &null in nulls {
        for sample in trace.iter_mut() {
            *sample = if *sample == null { f32::NAN } else { *sample };
        }
    }
    if nulls.is_empty() && !may_be_muted(trace) {
        return;
    }
    let span = live_span(trace);
    let mut from = 0;
    while let Some(zeros) = next_run(trace, from, |sample| sample == 0.0) {
        from = zeros.end;
        if zeros.len() >= MIN_MUTE_LEN || zeros.start == span.start || zeros.end == span.end {
            trace[zeros].fill(f32::NAN);
        }
    }
}

/// Marks what [`mark`] does, but for the `nulls` themselves.
pub(crate) fn mark_around_nulls(trace: &mut [f32], nulls: &[f32]) {
    let stored = if nulls.is_empty() { Vec::new() } else { trace.to_vec() };
    mark(trace, nulls);
    copy_nulls(&stored, trace, nulls);
}

/// Applies `change` to the live samples of a marked `piece`. Its `nulls` keep their places and their values.
pub(crate) fn changed_around_nulls(
    piece: &[f32],
    nulls: &[f32],
    change: impl Fn(&[f32]) -> Vec<f32>,
) -> Vec<f32> {
    if nulls.is_empty() {
        return change(piece);
    }
    let live: Vec<f32> =
        piece.iter().map(|&sample| if nulls.contains(&sample) { f32::NAN } else { sample }).collect();
    let mut changed = change(&live);
    copy_nulls(piece, &mut changed, nulls);
    changed
}

fn copy_nulls(from: &[f32], to: &mut [f32], nulls: &[f32]) {
    for (to, from) in to.iter_mut().zip(from).filter(|(_, from)| nulls.contains(from)) {
        *to = *from;
    }
}

/// Applies [`mark`] to each trace of `nt` samples.
pub(crate) fn mark_all(samples: &mut [f32], nt: usize, nulls: &[f32]) {
    samples.chunks_mut(nt).in_parallel().at_least(PIECE / nt + 1).for_each(|trace| mark(trace, nulls));
}

/// Returns a marked copy of `cube`, which is in C order, or `None` if a quick test shows that it needs no marks.
pub(crate) fn with_marks(cube: &Array3<f32>, nulls: &[f32]) -> Option<Array3<f32>> {
    if nulls.is_empty() && !flat(cube).chunks(cube.dim().2).any(may_be_muted) {
        return None;
    }
    let mut marked = copy_of(cube);
    mark_all(flat_mut(&mut marked), cube.dim().2, nulls);
    Some(marked)
}

/// Returns a marked copy of `cube` in C order, and the null values that were found in it.
pub(crate) fn marked(cube: ArrayView3<'_, f32>, null: Null) -> Result<(Array3<f32>, Vec<f32>)> {
    let mut cube = cube.as_standard_layout().into_owned();
    let nt = Samples::new(cube.view())?.shape[2];
    let nulls = null.values_in(flat_mut(&mut cube).chunks(nt))?;
    mark_all(flat_mut(&mut cube), nt, &nulls);
    Ok((cube, nulls))
}

/// Turns marks into zeros where zeros make no edge: where the trace has faded out beside them, or
/// where they are too few to be a mute. Returns whether any marks are left.
pub(crate) fn zero_quiet_marks(trace: &mut [f32]) -> bool {
    zero_marks_below(trace, FADED)
}

/// Applies [`zero_quiet_marks`] to each trace of `nt` samples. Returns whether any marks are left.
pub(crate) fn zero_all_quiet_marks(samples: &mut [f32], nt: usize) -> bool {
    samples.chunks_mut(nt).in_parallel().at_least(PIECE / nt + 1).map(zero_quiet_marks).contains(&true)
}

/// Acts as [`zero_quiet_marks`], but takes a trace to have faded out only below this `fraction` of its peak.
pub(crate) fn zero_marks_below(trace: &mut [f32], fraction: f32) -> bool {
    if !has_marks(trace) {
        return false;
    }
    let [low, high] = extremes(trace);
    let faded = fraction * high.max(-low).max(0.0);
    let mut from = 0;
    while let Some(gap) = next_run(trace, from, f32::is_nan).filter(|gap| gap.len() < trace.len()) {
        from = gap.end;
        // Two samples are checked on each side, since one may be a zero crossing.
        let around = &trace[gap.start.saturating_sub(2)..trace.len().min(gap.end + 2)];
        let is_quiet = !any(around, |sample| sample.abs() > faded);
        let at_end = gap.start == 0 || gap.end == trace.len();
        // Data of one sign, such as a velocity, is never zero by accident.
        let is_accidental = at_end && gap.len() <= MAX_ACCIDENTAL_ZEROS && low < 0.0 && high > 0.0;
        if is_quiet || is_accidental {
            trace[gap].fill(0.0);
        }
    }
    has_marks(trace)
}

/// Replaces every mark by `value`.
pub(crate) fn unmark(samples: &mut [f32], value: f32) {
    for sample in samples {
        *sample = if sample.is_nan() { value } else { *sample };
    }
}

/// Marks `samples` wherever `like` is marked.
pub(crate) fn copy_marks(like: &[f32], samples: &mut [f32]) {
    for (sample, like) in samples.iter_mut().zip(like) {
        *sample = if like.is_nan() { f32::NAN } else { *sample };
    }
}

/// Gives the marked samples of `result` their values in `input`.
pub(crate) fn put_back<'a>(input: impl IntoIterator<Item = &'a f32>, result: &mut [f32]) {
    for (sample, &input) in result.iter_mut().zip(input) {
        *sample = if sample.is_nan() { input } else { *sample };
    }
}

#[test]
fn ends_long_runs_and_nulls_are_marked() {
    let mut trace =
        [&[0.0, 0.0, 1.0, 0.0, 0.0, 2.0][..], &[0.0; MIN_MUTE_LEN], &[3.0, -9.0, 4.0, 0.0, -9.0]].concat();
    mark(&mut trace, &[-9.0]);
    let live: Vec<usize> = (0..trace.len()).filter(|&t| !trace[t].is_nan()).collect();
    assert_eq!(live, [2, 3, 4, 5, 22, 24]);
    assert_eq!(live_span(&trace), 2..25);
}
