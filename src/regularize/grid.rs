//! The regular grid that a survey's positions suggest, and the windows on it.

use crate::{Error, Result};
use num_complex::Complex64;
use std::array::from_fn;
use std::f64::consts::TAU;

/// Midpoint x and y, offset x and y.
pub(super) type Point = [f64; 4];
/// Goes through positions, in the order of their traces.
pub(super) type Each<'a> = &'a dyn Fn(&mut dyn FnMut(Point)) -> Result<()>;

/// Positions that the search for a grid looks at.
const SAMPLE: usize = 2048;
/// Cells along a window's side, by the number of coordinates that vary.
const WINDOW: [usize; 4] = [48, 20, 10, 8];
/// The plane waves' period over the window's side, which keeps opposite edges apart.
const PERIOD: f64 = 1.5;
/// Cells beyond the outermost traces that a window still reaches.
pub(super) const REACH: f64 = 2.0;

#[derive(Clone, Debug)]
pub(super) struct Grid {
    /// The direction of the first axis.
    turn: Complex64,
    /// The first cell's centre, along the grid's axes.
    origin: Point,
    spacing: Point,
    pub counts: [usize; 4],
    /// The side of a window in cells, and the number of windows.
    side: [usize; 4],
    windows: [usize; 4],
    /// Wavenumbers along each axis.
    pub waves: [usize; 4],
}

fn rotate([a, b, c, d]: Point, turn: Complex64) -> Point {
    let (midpoint, offset) = (Complex64::new(a, b) * turn, Complex64::new(c, d) * turn);
    [midpoint.re, midpoint.im, offset.re, offset.im]
}

/// Up to [`SAMPLE`] of the points, drawn evenly from all, and their number.
fn sample(each: Each<'_>) -> Result<(Vec<Point>, usize)> {
    let (mut kept, mut count) = (Vec::new(), 0);
    each(&mut |point| {
        count += 1;
        let hashed = (count as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        match ((hashed ^ hashed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16) as usize % count {
            _ if kept.len() < SAMPLE => kept.push(point),
            slot if slot < SAMPLE => kept[slot] = point,
            _ => {}
        }
    })?;
    Ok((kept, count))
}

fn extent(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)))
}

/// The direction, in radians, of the smallest rectangle around the midpoints; 0 unless that is clearly larger.
fn direction(points: &[Point]) -> f64 {
    let area = |angle: f64| {
        let turn = Complex64::cis(-angle);
        let [a, b] = [0, 1]
            .map(|c| extent(points.iter().map(|&point| rotate(point, turn)[c])))
            .map(|(low, high)| high - low);
        a * b
    };
    let mut best = 0.0;
    for level in 0..5 {
        let near = (-30..=30).map(|n| best + f64::from(n) * TAU / 240.0 / 20f64.powi(level));
        best = near
            .map(|angle| (area(angle), angle))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(best, |least| least.1);
    }
    if area(best) < 0.9 * area(0.0) { best } else { 0.0 }
}

/// The spacing of the lattice that `values` lie near, and one of its points, if there is one.
/// It is the first high peak of their periodogram. No spacing near `resolution` counts: rounding makes that one.
fn lattice(values: &[f64], resolution: f64) -> Option<(f64, f64)> {
    const FINE: f64 = 8.0;
    let (low, high) = extent(values.iter().copied());
    let most = ((high - low) / (2.5 * resolution)).max(64.0).min(4.0 * values.len() as f64).min(4096.0);
    let turns: Vec<Complex64> =
        values.iter().map(|value| Complex64::cis(TAU * (value - low) / (high - low) / FINE)).collect();
    let (mut phases, mut heights) = (vec![Complex64::ONE; values.len()], vec![1.0]);
    let mut best = (0.3f64.max(3.5 / (values.len() as f64).sqrt()).min(0.85), None);
    while heights.len() as f64 <= FINE * (most + 1.0) && best.0 < 0.9 {
        phases.iter_mut().zip(&turns).for_each(|(phase, turn)| *phase *= turn);
        heights.push(phases.iter().sum::<Complex64>().norm() / values.len() as f64);
        if let [.., before, peak, after] = heights[..]
            && peak > before.max(after)
            && peak > best.0 * if best.1.is_some() { 1.1 } else { 1.0 }
        {
            best = (peak, Some(heights.len() - 2));
        }
    }
    let mut spacing = (high - low) * FINE / best.1? as f64;
    let mean = values.iter().map(|value| Complex64::cis(TAU * (value - low) / spacing)).sum::<Complex64>();
    let mut point = low + mean.arg() / TAU * spacing;
    // A line through the values against their cells gives both to full precision.
    for _ in 0..2 {
        let (cells, n): (Vec<f64>, _) =
            (values.iter().map(|value| ((value - point) / spacing).round()).collect(), values.len() as f64);
        let (middle, level) =
            (cells.iter().sum::<f64>() / n, values.iter().map(|value| value - low).sum::<f64>() / n);
        let moment: f64 =
            cells.iter().zip(values).map(|(cell, value)| (cell - middle) * (value - low - level)).sum();
        spacing = moment / cells.iter().map(|cell| (cell - middle).powi(2)).sum::<f64>();
        point = low + level - middle * spacing;
    }
    (spacing > 0.0).then_some((spacing, point))
}

impl Grid {
    /// The grid of `inputs`, or of `targets` along axes where that is finer. Coordinates are
    /// multiples of `resolution`.
    pub fn find(
        inputs: Each<'_>,
        targets: Option<Each<'_>>,
        given: Option<Point>,
        azimuth: Option<f64>,
        resolution: f64,
    ) -> Result<Self> {
        let ((points, count), wanted) =
            (sample(inputs)?, targets.map(sample).transpose()?.unwrap_or_default().0);
        let turn = Complex64::cis(azimuth.map_or_else(|| direction(&points), f64::to_radians));
        let mut extents = [(f64::INFINITY, f64::NEG_INFINITY); 4];
        inputs(&mut |point| {
            extents
                .iter_mut()
                .zip(rotate(point, turn.conj()))
                .for_each(|(ends, x)| *ends = (ends.0.min(x), ends.1.max(x)))
        })?;
        let spans = extents.map(|(low, high)| high - low);
        // Rotating a line's rounded coordinates leaves it about one unit wide.
        let varies: [bool; 4] = from_fn(|c| {
            spans[c] > 1e-6 + (1e-4 * spans[c ^ 1]).max(if turn.im == 0.0 { 0.0 } else { 3.0 * resolution })
        });
        if !varies.contains(&true) {
            return Err(Error::Geometry("the source and receiver coordinates are missing, or the same for every trace; set them in bytes 73 to 88 of the trace headers".into()));
        }
        let lattices: [Option<(f64, f64)>; 4] = from_fn(|c| {
            let of = |points: &[Point]| {
                lattice(
                    &points.iter().map(|&point| rotate(point, turn.conj())[c]).collect::<Vec<_>>(),
                    resolution,
                )
            };
            match (given, varies[c].then(|| of(&points)).flatten()) {
                (Some(given), _) => Some((given[c], extents[c].0)),
                (None, Some(own)) => Some(
                    of(&wanted).filter(|theirs| (0.24..0.9).contains(&(theirs.0 / own.0))).unwrap_or(own),
                ),
                (None, None) => None,
            }
        });
        // Axes with no lattice get about one cell a trace. An offset moves twice as far as its midpoint.
        let spacing_at = |base: f64| -> Point {
            from_fn(|c| lattices[c].map_or(base * (1 + c / 2) as f64, |lattice| lattice.0))
        };
        let size = |base: f64| {
            (0..4).filter(|&c| varies[c]).map(|c| spans[c] / spacing_at(base)[c] + 1.0).product::<f64>()
        };
        let widest = (0..4).filter(|&c| varies[c]).map(|c| spans[c]).fold(0.0, f64::max);
        let bases = std::iter::successors(Some(widest), |base| Some(base * 0.98)).take(2000);
        let spacing =
            spacing_at(bases.take_while(|&base| size(base) <= 1.5 * count as f64).last().unwrap_or(widest));

        let cells: [(f64, f64); 4] = from_fn(|c| {
            let (point, (low, high)) = (lattices[c].map_or(extents[c].0, |lattice| lattice.1), extents[c]);
            let [first, last] = [low, high].map(|end| ((end - point) / spacing[c]).round());
            if varies[c] && last > first {
                (point + first * spacing[c], last - first + 1.0)
            } else {
                ((low + high) / 2.0, 1.0)
            }
        });
        if cells.iter().map(|axis| axis.1).product::<f64>() > 1e15 {
            return Err(Error::TooLarge("the grid would have more than 10¹⁵ cells; use a coarser spacing, or remove traces with stray coordinates".into()));
        }
        let counts = cells.map(|axis| axis.1 as usize);
        let usual = WINDOW[counts.iter().filter(|&&count| count > 1).count().max(1) - 1];
        let side = counts.map(|count| if 4 * count <= 5 * usual { count } else { usual });
        // The fewest windows that overlap by a quarter, each no larger than an overlap of a third needs.
        let windows: [usize; 4] = from_fn(|c| 1 + (4 * (counts[c] - side[c])).div_ceil(3 * side[c]));
        let side: [usize; 4] = from_fn(|c| side[c].min((3 * counts[c]).div_ceil(2 * windows[c] + 1)));
        let waves =
            side.map(|side| if side == 1 { 1 } else { ((PERIOD * side as f64) as usize).max(side + 2) });
        Ok(Self { turn, origin: cells.map(|axis| axis.0), spacing, counts, side, windows, waves })
    }

    /// A position in cells from the first. Survey coordinates lose no digits, as this is in `f64`.
    pub fn place(&self, point: Point) -> Point {
        let along = rotate(point, self.turn.conj());
        from_fn(|c| if self.counts[c] == 1 { 0.0 } else { (along[c] - self.origin[c]) / self.spacing[c] })
    }

    pub fn centre(&self, cell: [usize; 4]) -> Point {
        rotate(from_fn(|c| self.origin[c] + cell[c] as f64 * self.spacing[c]), self.turn)
    }

    /// Each window that holds `point`: its number, the point's place in it, and the taper there.
    pub fn windows(&self, point: Point) -> impl Iterator<Item = (u64, [f32; 4], f64)> + use<> {
        let (place, mut found) = (self.place(point), vec![(0, [0.0; 4], 1.0)]);
        for (c, place) in place.into_iter().enumerate() {
            let (side, last) = (self.side[c] as f64, self.windows[c] - 1);
            let stride = ((self.counts[c] as f64 - side) / last.max(1) as f64).max(1.0);
            let near = (((place + 0.5 - side) / stride) as usize).min(last)
                ..=(((place + 0.5) / stride) as usize).min(last);
            let holding = near.filter_map(|n| {
                let own = place + 0.5 - n as f64 * stride;
                let (rise, fall) = (
                    own + if n == 0 { REACH } else { 0.0 },
                    side - own + if n == last { REACH } else { 0.0 },
                );
                (rise > 0.0 && fall > 0.0)
                    .then(|| (n as u64, (own - side / 2.0) as f32, rise.min(fall).powi(2)))
            });
            let join = |(n, own, taper): (u64, f32, f64)| {
                found.iter().map(move |&(window, mut at, so_far): &(u64, [f32; 4], f64)| {
                    at[c] = own;
                    (window * (last as u64 + 1) + n, at, so_far * taper)
                })
            };
            found = holding.flat_map(join).collect();
        }
        found.into_iter()
    }
}
