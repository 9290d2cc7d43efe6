//! What a survey's positions say of its layout: its direction, and the lattices that they lie near.

use crate::Result;
use num_complex::Complex64;
use std::f64::consts::TAU;

/// A trace's position: midpoint x and y, and offset x and y.
pub(crate) type Point = [f64; 4];
/// A function that calls its argument with each position, in the order of the traces.
pub(crate) type VisitPositions<'a> = &'a dyn Fn(&mut dyn FnMut(Point)) -> Result<()>;

/// The search for a grid looks at this many positions: enough to tell a lattice from random positions.
const MAX_SAMPLED: usize = 2048;
/// The periodogram is computed at this many points for each independent one.
const OVERSAMPLING: f64 = 8.0;
/// The lowest peak that counts. Positions that stray by 0.4 of a cell still reach about this.
const MIN_PEAK: f64 = 0.3;
/// Random positions give peaks of about `1 / √count`. A peak this many times as high is significant.
const SIGNIFICANCE: f64 = 3.5;
/// The threshold for a peak is never higher than this, so that a few positions can show a lattice too.
const MAX_THRESHOLD: f64 = 0.85;
/// A later peak must be this many times as high, or it is a harmonic of the first.
const CLEARLY_HIGHER: f64 = 1.1;
/// No later peak can be clearly higher than this one.
const UNBEATABLE: f64 = 0.9;

pub(super) fn rotate([x, y, offset_x, offset_y]: Point, rotation: Complex64) -> Point {
    let midpoint = Complex64::new(x, y) * rotation;
    let offset = Complex64::new(offset_x, offset_y) * rotation;
    [midpoint.re, midpoint.im, offset.re, offset.im]
}

/// Returns up to [`MAX_SAMPLED`] of the points, drawn by reservoir sampling, and the number of all points.
pub(super) fn sample(each: VisitPositions<'_>) -> Result<(Vec<Point>, usize)> {
    let mut kept = Vec::new();
    let mut count = 0;
    each(&mut |point| {
        count += 1;
        // A hash of the count, by SplitMix64's multipliers, draws the same sample on every run.
        let hashed = (count as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let slot = ((hashed ^ hashed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16) as usize % count;
        if kept.len() < MAX_SAMPLED {
            kept.push(point);
        } else if slot < MAX_SAMPLED {
            kept[slot] = point;
        }
    })?;
    Ok((kept, count))
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)))
}

/// Returns the direction, in radians, of the smallest rectangle around the midpoints.
pub(super) fn direction(points: &[Point]) -> f64 {
    // Each search spans a quarter turn in steps of 1.5°, or three steps of the search before.
    const STEPS: i32 = 30;
    const ZOOM: f64 = 20.0;
    const SEARCHES: i32 = 5;
    // The coordinates' own axes are kept unless turning saves a tenth of the area.
    const WORTH_TURNING: f64 = 0.9;
    let area = |angle: f64| {
        let rotation = Complex64::cis(-angle);
        let side = |c: usize| {
            let (low, high) = extent(points.iter().map(|&point| rotate(point, rotation)[c]));
            high - low
        };
        side(0) * side(1)
    };
    let mut best = 0.0;
    for search in 0..SEARCHES {
        let angle = |n: i32| best + f64::from(n) * TAU / f64::from(8 * STEPS) / ZOOM.powi(search);
        let areas = (-STEPS..=STEPS).map(angle).map(|angle| (area(angle), angle));
        best = areas.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(best, |(_, angle)| angle);
    }
    if area(best) < WORTH_TURNING * area(0.0) { best } else { 0.0 }
}

/// Evenly spaced places along one axis.
#[derive(Clone, Copy)]
pub(super) struct AxisLattice {
    pub spacing: f64,
    /// Any one of the places.
    pub point: f64,
}

impl AxisLattice {
    /// Finds the lattice that `values` lie near, if there is one. They are multiples of `resolution`.
    pub fn near(values: &[f64], resolution: f64) -> Option<Self> {
        let (low, _) = extent(values.iter().copied());
        let spacing = period(values, resolution)?;
        let mean: Complex64 = values.iter().map(|value| Complex64::cis(TAU * (value - low) / spacing)).sum();
        let rough = Self { spacing, point: low + mean.arg() / TAU * spacing };
        // The second fit mends the few values that the rough lattice put in the wrong cell.
        let lattice = rough.refitted(values, low).refitted(values, low);
        (lattice.spacing > 0.0).then_some(lattice)
    }

    /// Fits a least-squares line to `values` against the numbers of their cells. `low` is the lowest value.
    fn refitted(self, values: &[f64], low: f64) -> Self {
        let cells: Vec<f64> =
            values.iter().map(|value| ((value - self.point) / self.spacing).round()).collect();
        let count = values.len() as f64;
        let mean_cell = cells.iter().sum::<f64>() / count;
        let mean_value = values.iter().map(|value| value - low).sum::<f64>() / count;
        let moment: f64 = cells
            .iter()
            .zip(values)
            .map(|(cell, value)| (cell - mean_cell) * (value - low - mean_value))
            .sum();
        let spacing = moment / cells.iter().map(|cell| (cell - mean_cell).powi(2)).sum::<f64>();
        Self { spacing, point: low + mean_value - mean_cell * spacing }
    }
}

/// Returns the period of the first high peak of the periodogram `|Σ exp(2πi value / period)| / count`.
fn period(values: &[f64], resolution: f64) -> Option<f64> {
    let (low, high) = extent(values.iter().copied());
    let count = values.len() as f64;
    // Rounding makes a lattice of its own, so the search stops short of the resolution. It also
    // stops where three cells in four would be empty, and where it would take long.
    let max_cells = ((high - low) / (2.5 * resolution)).max(64.0).min(4.0 * count).min(4096.0);
    let phase_step = |value: &f64| Complex64::cis(TAU * (value - low) / (high - low) / OVERSAMPLING);
    let phase_steps: Vec<Complex64> = values.iter().map(phase_step).collect();
    let mut phases = vec![Complex64::ONE; values.len()];
    let mut heights = vec![1.0];
    let mut threshold = (SIGNIFICANCE / count.sqrt()).clamp(MIN_PEAK, MAX_THRESHOLD);
    let mut found = None;
    while heights.len() as f64 <= OVERSAMPLING * (max_cells + 1.0) {
        for (phase, step) in phases.iter_mut().zip(&phase_steps) {
            *phase *= step;
        }
        heights.push(phases.iter().sum::<Complex64>().norm() / count);
        if let [.., before, peak, after] = heights[..]
            && peak > before.max(after).max(threshold)
        {
            found = Some((high - low) * OVERSAMPLING / (heights.len() - 2) as f64);
            threshold = CLEARLY_HIGHER * peak;
            if peak >= UNBEATABLE {
                break;
            }
        }
    }
    found
}
