//! Mutes in a window. The solver works a frequency at a time, and cannot leave single samples out.

use super::problem::WindowTrace;
use crate::array::live::{has_marks, live_span, put_back, unmark, zero_all_quiet_marks};
use crate::parallel::InParallel;
use std::ops::Range;

/// Mutes and moveout follow the offset, so a cell of midpoint counts for less than one of offset.
const WEIGHTS: [f32; 4] = [0.1, 0.1, 1.0, 1.0];
/// The number of nearest traces in which a replacement for a marked sample is sought.
const MAX_NEIGHBOURS: usize = 8;

fn squared_distance(a: &[f32; 4], b: &[f32; 4]) -> f32 {
    (0..4).map(|c| WEIGHTS[c] * (a[c] - b[c]).powi(2)).sum()
}

/// Returns for each target the live span of the nearest input. The inputs lie at `places`, and have `nt` marked
/// `samples` each.
pub(super) fn live_spans(
    places: &[[f32; 4]],
    samples: &[f32],
    nt: usize,
    targets: &[WindowTrace],
) -> Vec<Range<usize>> {
    let spans: Vec<Range<usize>> = samples.chunks(nt).map(live_span).collect();
    if spans.iter().all(|span| span.len() == nt) {
        return vec![0..nt; targets.len()];
    }
    let nearest = |target: &WindowTrace| {
        let distances = places.iter().map(|place| squared_distance(place, &target.place)).zip(&spans);
        distances.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0..nt, |(_, span)| span.clone())
    };
    targets.iter().in_parallel().map(nearest)
}

/// Replaces each mark by the sample of the nearest trace that has one, so that a mute that only
/// some traces have does not look like an event.
pub(super) fn fill_from_nearest(places: &[[f32; 4]], samples: &mut [f32], nt: usize) {
    zero_all_quiet_marks(samples, nt);
    if !has_marks(samples) {
        return;
    }
    let recorded = samples.to_vec();
    samples.chunks_mut(nt).zip(places).in_parallel().for_each(|(trace, place)| {
        if !has_marks(trace) {
            return;
        }
        let mut others: Vec<(f32, &[f32])> =
            places.iter().map(|other| squared_distance(other, place)).zip(recorded.chunks(nt)).collect();
        others.sort_by(|a, b| a.0.total_cmp(&b.0));
        // The first is the trace itself.
        for (_, other) in others.into_iter().take(1 + MAX_NEIGHBOURS) {
            put_back(other, trace);
        }
        unmark(trace, 0.0);
    });
}
