//! The grid on a box, and the lattice of periods that is its dual in the cube.

use super::{GRID_AXES, Partition, Wedge, dot};
use crate::fft::fast_len;
use std::array::from_fn;
use std::f64::consts::{PI, TAU};
use std::ops::Range;

/// Point `j` of a box lies at `(start + j) / periods` along the box's axes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lattice {
    /// The periods of the box's packets along its axes, in samples.
    pub periods: [usize; 3],
    pub start: [i64; 3],
    pub dims: [usize; 3],
}

/// The search for a period goes from the shortest to the longest in this many geometric steps.
const PERIOD_STEPS: usize = 24;

impl Lattice {
    /// Finds the coarsest grid on which the adjoint still inverts the forward transform.
    pub fn fit(partition: &Partition, wedge: &Wedge, margin: f64) -> Self {
        let flat = partition.flat_axes(wedge.axes());
        let periods = periods(partition, wedge, margin);
        let (low, high) = bounds(partition, wedge);
        let live = |a: usize| {
            let period = periods[a] as f64;
            let points = (low[a] * period).ceil() as i64..(high[a] * period).floor() as i64 + 1;
            flat[a].is_none().then_some(points)
        };
        Self::holding(periods, from_fn(live))
    }

    /// Returns the cells of the cube's own FFT grid around `block`, which is given along the cube's axes.
    pub fn around(block: [Range<i64>; 3], partition: &Partition) -> Self {
        let live = GRID_AXES.map(|c| (!partition.flat[c]).then(|| block[c].clone()));
        Self::holding(GRID_AXES.map(|c| partition.shape[c]), live)
    }

    /// Pads the `live` points on both sides to fast lengths. A flat axis has no range, and takes a whole period.
    fn holding(periods: [usize; 3], live: [Option<Range<i64>>; 3]) -> Self {
        let range = |a: usize| match &live[a] {
            None => (-(periods[a] as i64 / 2), periods[a]),
            Some(points) => {
                let count = (points.end - points.start).max(1) as usize;
                let len = fast_len(count);
                (points.start - (len - count) as i64 / 2, len)
            }
        };
        Self { periods, start: from_fn(|a| range(a).0), dims: from_fn(|a| range(a).1) }
    }

    /// Returns the frequency of the box's point `index`, in cycles a sample.
    pub fn frequency(&self, axes: &[[f64; 3]; 3], index: [f64; 3]) -> [f64; 3] {
        let along: [f64; 3] = from_fn(|a| (self.start[a] as f64 + index[a]) / self.periods[a] as f64);
        from_fn(|c| dot(along, axes.map(|axis| axis[c])))
    }

    /// Returns the centre of the packet of coefficient `index`, taking the periodic image nearest to the cube.
    pub fn position(&self, wedge: &Wedge, shape: [usize; 3], index: [usize; 3]) -> [f64; 3] {
        let axes = wedge.axes();
        let half = shape.map(|n| n as f64 / 2.0);
        let images = |a: usize| {
            let period = self.periods[a] as f64;
            let span = (dot(axes[a].map(f64::abs), half) / period).ceil() as i64 + 1;
            (-span..=span).map(move |k| (index[a] as f64 / self.dims[a] as f64 + k as f64) * period)
        };
        let mut min_distance = f64::INFINITY;
        let mut nearest = [0.0; 3];
        for along in images(0).flat_map(|r| images(1).flat_map(move |d| images(2).map(move |a| [r, d, a]))) {
            let centre: [f64; 3] = from_fn(|c| dot(along, axes.map(|axis| axis[c])) + half[c].floor());
            let outside: [f64; 3] = from_fn(|c| ((centre[c] + 0.5 - half[c]).abs() - half[c]).max(0.0));
            if dot(outside, outside) < min_distance {
                min_distance = dot(outside, outside);
                nearest = centre;
            }
        }
        nearest
    }
}

/// Returns the lowest and the highest frequencies of the window along the box's axes. They are found by sampling
/// rays through the wedge, each from its inner radius to its outer one or to a face.
fn bounds(partition: &Partition, wedge: &Wedge) -> ([f64; 3], [f64; 3]) {
    let face = 0.5 + f64::from(partition.nyquist);
    let outer = wedge.outer * (1.0 + f64::from(partition.radial));
    if wedge.shell == 0 {
        let reach = outer.min(face);
        return ([-wedge.equator(), -reach, -reach], [reach; 3]);
    }
    let inner = wedge.inner * (1.0 - f64::from(partition.radial));
    let reach = 0.5 + f64::from(partition.angular);
    let spread = |count: i32| (-count..=count).map(move |i| f64::from(i) / f64::from(count));
    let azimuths: Vec<(f64, f64)> = match (partition.flat[0] || partition.flat[1], wedge.ring) {
        (true, 0) => vec![if partition.flat[0] { PI / 2.0 } else { 0.0 }],
        (true, _) => vec![wedge.azimuth],
        (false, 0) => spread(16).map(|t| t * TAU / 2.0).collect(),
        (false, _) => spread(12).map(|t| wedge.azimuth + t * reach * wedge.sector_width).collect(),
    }
    .into_iter()
    .map(f64::sin_cos)
    .collect();
    let dip_reach = if partition.flat[0] && partition.flat[1] { 0.0 } else { reach * wedge.ring_width };
    let axes = wedge.axes();
    let mut low = [f64::INFINITY; 3];
    let mut high = [f64::NEG_INFINITY; 3];
    for (sin_dip, cos_dip) in spread(12).map(|t| (wedge.dip() + t * dip_reach).sin_cos()) {
        for (sin_azimuth, cos_azimuth) in &azimuths {
            let ray = [sin_dip * cos_azimuth, sin_dip * sin_azimuth, cos_dip];
            let far = outer.min(face / ray.iter().fold(0.0, |m: f64, c| m.max(c.abs())));
            for a in 0..3 {
                for along in [inner, far].map(|radius| radius * dot(ray, axes[a])) {
                    low[a] = low[a].min(along);
                    high[a] = high[a].max(along);
                }
            }
        }
    }
    (low, high)
}

/// Returns the length of a packet's tails along each of the box's axes, in samples. The narrower the window's
/// transition, the longer they are.
fn tail_lengths(partition: &Partition, wedge: &Wedge, margin: f64) -> [f64; 3] {
    let flat = partition.flat_axes(wedge.axes());
    let radial = f64::from(partition.radial);
    let nyquist = f64::from(partition.nyquist);
    let transition = match wedge.shell {
        0 if partition.shells.is_empty() => [2.0 * nyquist; 3],
        0 => [2.0 * wedge.outer * radial; 3],
        _ => {
            // The middle of a half-octave shell lies at 1.2 times its inner radius.
            let across = 2.0 * f64::from(partition.angular) * wedge.ring_width * 1.2 * wedge.inner;
            [2.0 * (radial * wedge.inner).min(nyquist), across, across]
        }
    };
    from_fn(|a| if flat[a].is_some() { 0.0 } else { margin / transition[a] })
}

/// Finds the periods of least volume whose lattice moves the cube, widened by the packet's tails, clear of itself.
fn periods(partition: &Partition, wedge: &Wedge, margin: f64) -> [usize; 3] {
    let axes = wedge.axes();
    let flat = partition.flat_axes(axes);
    let shape = partition.shape.map(|n| n as f64);
    let tails = tail_lengths(partition, wedge, margin);
    let widest = |c: usize| (0..3).map(|a| axes[a][c].abs() * tails[a]).fold(0.0, f64::max);
    let clearance: [f64; 3] = from_fn(|c| shape[c] + 0.5 * widest(c) - 1e-6);
    let extent = axes.map(|axis| dot(axis.map(f64::abs), clearance));

    let candidates: [Vec<f64>; 3] = from_fn(|a| {
        if let Some(c) = flat[a] {
            return vec![shape[c]];
        }
        let shortest = (0..3).map(|c| shape[c] / axes[a][c].abs()).fold(f64::INFINITY, f64::min) + tails[a];
        let ratio = (extent[a] / shortest).max(1.0);
        let stretched = |k: usize| (shortest * ratio.powf(k as f64 / PERIOD_STEPS as f64) - 1e-9).ceil();
        let mut lengths: Vec<f64> = (0..=PERIOD_STEPS).map(stretched).collect();
        lengths.dedup();
        lengths
    });
    // The longest candidates hold the cube's bounding box, so they always clear it.
    let mut best: [f64; 3] = from_fn(|a| candidates[a][candidates[a].len() - 1]);
    let volume = |sides: [f64; 3]| sides[0] * sides[1] * sides[2];
    for &radial in &candidates[0] {
        for &dip in &candidates[1] {
            let found = (candidates[2].iter().map(|&azimuth| [radial, dip, azimuth]))
                .skip_while(|&periods| volume(periods) < volume(clearance))
                .take_while(|&periods| volume(periods) < volume(best))
                .find(|&periods| clears(&axes, periods, clearance, extent));
            best = found.unwrap_or(best);
        }
    }
    best.map(|period| period as usize)
}

/// Returns whether no lattice point but the origin lies within `clearance` of it along all the cube's axes.
/// `extent` is how far that region reaches along the box's axes.
fn clears(axes: &[[f64; 3]; 3], periods: [f64; 3], clearance: [f64; 3], extent: [f64; 3]) -> bool {
    let span = |a: usize| (extent[a] / periods[a]) as i64;
    for i in 0..=span(0) {
        for j in if i == 0 { 1 } else { -span(1) }..=span(1) {
            let shift = |c: usize| i as f64 * periods[0] * axes[0][c] + j as f64 * periods[1] * axes[1][c];
            if shift(2).abs() >= clearance[2] {
                continue;
            }
            // A shift by between `low` and `high` third periods lands inside, so no integer may lie there.
            let mut low = f64::NEG_INFINITY;
            let mut high = f64::INFINITY;
            for c in 0..2 {
                let ends =
                    [-clearance[c], clearance[c]].map(|end| (end - shift(c)) / (periods[2] * axes[2][c]));
                low = low.max(ends[0].min(ends[1]));
                high = high.min(ends[0].max(ends[1]));
            }
            if low.floor() + 1.0 < high {
                return false;
            }
        }
    }
    true
}
