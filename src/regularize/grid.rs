//! The regular grid that a survey's positions suggest, and the windows on it.

use super::positions::{AxisLattice, Point, VisitPositions, direction, rotate, sample};
use crate::{Error, Result};
use num_complex::Complex64;
use std::array::from_fn;
use std::f64::consts::FRAC_PI_2;

/// The number of cells along a window's side, when one, two, three or four coordinates vary.
const WINDOW_SIDES: [usize; 4] = [48, 20, 10, 8];
/// The plane waves' period, as a multiple of the window's side. It keeps opposite edges apart.
const PERIOD: f64 = 1.5;
/// A window reaches this many cells beyond the outermost traces.
pub(crate) const REACH: f64 = 2.0;
/// The targets' spacing is used if its ratio to the inputs' is in this range: clearly finer, but at most four times.
const FINER_SPACING: std::ops::Range<f64> = 0.24..0.9;
/// The number of cells for each trace where there is no lattice. Random positions resolve a little more than one.
const CELLS_PER_TRACE: f64 = 1.5;
/// Directions this near, in radians, are the same to a user: a twentieth of a degree.
const SAME_DIRECTION: f64 = 1e-3;
/// Window numbers must fit in 64 bits, and cell counts be exact in `f64`.
const MAX_CELLS: f64 = 1e15;

/// The range of the positions along one of the grid's axes.
#[derive(Clone, Copy)]
struct AxisExtent {
    low: f64,
    high: f64,
    /// Whether the positions differ by more than their rounding.
    varies: bool,
    lattice: Option<AxisLattice>,
}

impl AxisExtent {
    fn span(&self) -> f64 {
        self.high - self.low
    }

    /// Returns the centre of the first cell, and the number of cells.
    fn cells(&self, spacing: f64) -> (f64, f64) {
        let point = self.lattice.map_or(self.low, |lattice| lattice.point);
        let first = ((self.low - point) / spacing).round();
        let last = ((self.high - point) / spacing).round();
        if self.varies && last > first {
            (point + first * spacing, last - first + 1.0)
        } else {
            ((self.low + self.high) / 2.0, 1.0)
        }
    }
}

/// Returns the extent of `inputs` along each axis of a grid that is turned by `rotation`.
fn extents(inputs: VisitPositions<'_>, rotation: Complex64, resolution: f64) -> Result<[AxisExtent; 4]> {
    let mut extents =
        [AxisExtent { low: f64::INFINITY, high: f64::NEG_INFINITY, varies: false, lattice: None }; 4];
    inputs(&mut |point| {
        for (extent, x) in extents.iter_mut().zip(rotate(point, rotation.conj())) {
            extent.low = extent.low.min(x);
            extent.high = extent.high.max(x);
        }
    })?;
    // Rounding moves a coordinate by one unit, and rotating it adds the other's.
    let rounding = resolution * if rotation.im == 0.0 { 1.01 } else { 3.0 };
    for c in 0..4 {
        // An error in a line's direction gives it a width. Axis `c ^ 1` is the one at right angles to `c`.
        let tilt = 1e-4 * extents[c ^ 1].span();
        // A few units are rounding too, beside an axis that is thousands of times as long.
        let longest = extents.iter().map(AxisExtent::span).fold(0.0, f64::max);
        let slight = (3.0 * resolution).min(1e-4 * longest);
        extents[c].varies = extents[c].span() > 1e-6 + tilt.max(rounding).max(slight);
    }
    Ok(extents)
}

/// Returns whether the midpoints and the offsets lie along one axis of the grid.
fn is_line(extents: &[AxisExtent; 4]) -> bool {
    (0..2).any(|across| !extents[across].varies && !extents[across + 2].varies)
}

/// Returns each axis's spacing: its lattice's, or else one that gives [`CELLS_PER_TRACE`] for `count` traces.
fn spacings(extents: &[AxisExtent; 4], count: usize) -> Point {
    // An offset moves twice as far as its midpoint.
    let at = |base: f64| -> Point {
        from_fn(|c| extents[c].lattice.map_or(base * (1 + c / 2) as f64, |lattice| lattice.spacing))
    };
    let varying = || (0..4).filter(|&c| extents[c].varies);
    let size = |base: f64| varying().map(|c| extents[c].span() / at(base)[c] + 1.0).product::<f64>();
    let widest = varying().map(|c| extents[c].span()).fold(0.0, f64::max);
    // Try spacings that fall in steps of 2%, down to the precision of `f64`.
    let bases = std::iter::successors(Some(widest), |base| Some(base * 0.98)).take(2000);
    at(bases.take_while(|&base| size(base) <= CELLS_PER_TRACE * count as f64).last().unwrap_or(widest))
}

/// Where a point lies in one window.
#[derive(Clone, Copy)]
pub(super) struct WindowPoint {
    pub window: u64,
    /// The position, in cells from the window's centre.
    pub place: [f32; 4],
    pub taper: f64,
}

/// A regular grid of midpoints and offsets, cut into overlapping windows.
#[derive(Clone, Debug)]
pub(crate) struct Grid {
    /// The direction of the first axis, as a complex number of magnitude 1.
    rotation: Complex64,
    /// The first cell's centre, along the grid's axes.
    origin: Point,
    spacing: Point,
    pub counts: [usize; 4],
    /// The side of a window in cells, and the number of windows.
    side: [usize; 4],
    windows: [usize; 4],
    /// The number of wavenumbers along each axis.
    pub waves: [usize; 4],
    /// The direction that a straight line has given the grid in place of the one asked for, in degrees.
    pub forced_azimuth: Option<f64>,
}

impl Grid {
    /// Finds the grid of `inputs`, or of `targets` along axes where that is finer. Coordinates are multiples of
    /// `resolution`.
    pub fn find(
        inputs: VisitPositions<'_>,
        targets: Option<VisitPositions<'_>>,
        given_spacing: Option<Point>,
        azimuth: Option<f64>,
        resolution: f64,
    ) -> Result<Self> {
        let (points, count) = sample(inputs)?;
        let (target_points, _) = targets.map(sample).transpose()?.unwrap_or_default();
        let own = direction(&points);
        let mut angle = azimuth.map_or(own, f64::to_radians);
        let mut forced_azimuth = None;
        // Across the axes of any other grid, a line would seem to vary along all four.
        if azimuth.is_some() && is_line(&extents(inputs, Complex64::cis(own), resolution)?) {
            let along = own + ((angle - own) / FRAC_PI_2).round() * FRAC_PI_2;
            forced_azimuth = ((along - angle).abs() > SAME_DIRECTION).then_some(along.to_degrees());
            angle = along;
        }
        let rotation = Complex64::cis(angle);
        let mut extents = extents(inputs, rotation, resolution)?;
        if !extents.iter().any(|extent| extent.varies) {
            return Err(Error::Geometry("the source and receiver coordinates are missing, or the same for every trace; set them in bytes 73 to 88 of the trace headers".into()));
        }
        for (c, extent) in extents.iter_mut().enumerate() {
            let lattice_of = |points: &[Point]| {
                let values: Vec<f64> =
                    points.iter().map(|&point| rotate(point, rotation.conj())[c]).collect();
                AxisLattice::near(&values, resolution)
            };
            if let Some(given_spacing) = given_spacing {
                extent.lattice = Some(AxisLattice { spacing: given_spacing[c], point: extent.low });
            } else if extent.varies
                && let Some(own) = lattice_of(&points)
            {
                let finer = lattice_of(&target_points)
                    .filter(|theirs| FINER_SPACING.contains(&(theirs.spacing / own.spacing)));
                extent.lattice = finer.or(Some(own));
            }
        }
        let spacing = spacings(&extents, count);
        let cells: [(f64, f64); 4] = from_fn(|c| extents[c].cells(spacing[c]));
        if cells.iter().map(|(_, count)| count).product::<f64>() > MAX_CELLS {
            return Err(Error::TooLarge("the grid would have more than 10¹⁵ cells; use a coarser spacing, or remove traces with stray coordinates".into()));
        }
        let origin = cells.map(|(first_centre, _)| first_centre);
        let counts = cells.map(|(_, count)| count as usize);
        Ok(Self { forced_azimuth, ..Self::with_windows(rotation, origin, spacing, counts) })
    }

    fn with_windows(rotation: Complex64, origin: Point, spacing: Point, counts: [usize; 4]) -> Self {
        let default_side = WINDOW_SIDES[counts.iter().filter(|&&count| count > 1).count().max(1) - 1];
        // An axis up to a quarter longer than a window is not worth cutting.
        let side = counts.map(|count| if 4 * count <= 5 * default_side { count } else { default_side });
        // Take the fewest windows that overlap by a quarter, and shrink them if they then overlap by more than a third.
        let windows: [usize; 4] = from_fn(|c| 1 + (4 * (counts[c] - side[c])).div_ceil(3 * side[c]));
        let side: [usize; 4] = from_fn(|c| side[c].min((3 * counts[c]).div_ceil(2 * windows[c] + 1)));
        let waves =
            side.map(|side| if side == 1 { 1 } else { ((PERIOD * side as f64) as usize).max(side + 2) });
        Self { rotation, origin, spacing, counts, side, windows, waves, forced_azimuth: None }
    }

    /// Returns a position in cells from the first cell. Survey coordinates lose no digits, as this is in `f64`.
    pub fn place(&self, point: Point) -> Point {
        let along = rotate(point, self.rotation.conj());
        from_fn(|c| if self.counts[c] == 1 { 0.0 } else { (along[c] - self.origin[c]) / self.spacing[c] })
    }

    pub fn centre(&self, cell: [usize; 4]) -> Point {
        rotate(from_fn(|c| self.origin[c] + cell[c] as f64 * self.spacing[c]), self.rotation)
    }

    /// Yields the placement of `point` in each window that holds it.
    pub(super) fn windows(&self, point: Point) -> impl Iterator<Item = WindowPoint> + use<> {
        let place = self.place(point);
        let mut found = vec![WindowPoint { window: 0, place: [0.0; 4], taper: 1.0 }];
        for (c, place) in place.into_iter().enumerate() {
            let side = self.side[c] as f64;
            let last = self.windows[c] - 1;
            let stride = ((self.counts[c] as f64 - side) / last.max(1) as f64).max(1.0);
            let near = (((place + 0.5 - side) / stride) as usize).min(last)
                ..=(((place + 0.5) / stride) as usize).min(last);
            // The taper is the squared distance from the window's nearer edge, multiplied over the axes.
            let holding = near.filter_map(|n| {
                let own = place + 0.5 - n as f64 * stride;
                let rise = own + if n == 0 { REACH } else { 0.0 };
                let fall = side - own + if n == last { REACH } else { 0.0 };
                (rise > 0.0 && fall > 0.0)
                    .then(|| (n as u64, (own - side / 2.0) as f32, rise.min(fall).powi(2)))
            });
            let join = |(n, own, taper): (u64, f32, f64)| {
                found.iter().map(move |so_far: &WindowPoint| {
                    let mut place = so_far.place;
                    place[c] = own;
                    WindowPoint {
                        window: so_far.window * (last as u64 + 1) + n,
                        place,
                        taper: so_far.taper * taper,
                    }
                })
            };
            found = holding.flat_map(join).collect();
        }
        found.into_iter()
    }
}
