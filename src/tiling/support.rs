//! Where a window is not zero.

use super::{Partition, Window};
use bytemuck::{Pod, Zeroable};
use std::f32::consts::{FRAC_PI_2, PI};
use std::ops::Range;

/// The points of one row that may lie inside the window.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Row {
    pub start: u32,
    pub end: u32,
}

impl Row {
    pub fn is_empty(self) -> bool {
        self.start >= self.end
    }
}

/// Stands for the end of a step that is absent. No frequency comes near it.
const UNBOUNDED: f32 = 9.0;

/// A block need not hold the points where its window is below this. They carry under a millionth of their
/// cells' energy, and without the window's far corners a block is about a tenth smaller.
const NEGLIGIBLE: f32 = 5e-4;

/// The limits at which a window's steps have fallen to zero. Frequencies are in cycles a sample.
pub(super) struct Support<'a> {
    window: &'a Window,
    inner: f32,
    outer: f32,
    /// The largest magnitude of any one component of a frequency.
    face: f32,
    /// The lowest time frequency.
    lowest: f32,
    /// The largest dip, in radians.
    steepest: f32,
    tan_steepest: f32,
    tan_flattest: f32,
    /// The tangent of half the sector's angle, if it has sides.
    tan_sector: Option<f32>,
}

/// A range of frequencies along a line.
#[derive(Clone, Copy)]
struct FrequencyRange {
    low: f32,
    high: f32,
}

impl FrequencyRange {
    /// Keeps the `y` at which `value + slope y` is not negative.
    fn narrow(&mut self, value: f32, slope: f32) {
        if slope > 0.0 {
            self.low = self.low.max(-value / slope);
        } else if slope < 0.0 {
            self.high = self.high.min(-value / slope);
        } else if value < 0.0 {
            self.high = -UNBOUNDED;
        }
    }

    /// Returns the cells in this range along axis `c` of the cube's FFT grid. A flat axis has only frequency 0.
    fn cells(self, partition: &Partition, c: usize) -> Range<i64> {
        if partition.flat[c] {
            return 0..i64::from(self.low <= 0.0 && 0.0 <= self.high);
        }
        let len = partition.shape[c] as f32;
        (self.low * len).ceil() as i64..(self.high * len).floor() as i64 + 1
    }
}

impl<'a> Support<'a> {
    pub fn of(window: &'a Window) -> Self {
        // A step `rise(a + b x)` reaches zero where `a + b x = -1`.
        let end = |step: [f32; 2]| (step[1] != 0.0).then(|| (-1.0 - step[0]) / step[1]);
        let face = end(window.face).unwrap_or(UNBOUNDED);
        let ring = end(window.ring).unwrap_or(PI);
        Self {
            window,
            inner: end(window.inner).unwrap_or(0.0),
            outer: end(window.outer).unwrap_or(UNBOUNDED),
            face,
            lowest: end(window.equator).unwrap_or(-face),
            steepest: window.dip + ring,
            tan_steepest: (window.dip + ring).tan(),
            tan_flattest: (window.dip - ring).max(0.0).tan(),
            // Only the two sectors of a section are wider, and all their points lie on their middle lines.
            tan_sector: end(window.sector).map(|half| half.min(FRAC_PI_2 - 1e-4).tan()),
        }
    }

    /// Returns the least and the greatest squared distance from the time-frequency axis at the time frequency `z`,
    /// or `None` if the window is zero on that plane.
    fn distances(&self, z: f32) -> Option<(f32, f32)> {
        let mut near = self.inner * self.inner - z * z;
        let mut far = self.outer * self.outer - z * z;
        if self.steepest < FRAC_PI_2 {
            far = far.min(if z > 0.0 { (z * self.tan_steepest).powi(2) } else { -1.0 });
        } else if self.steepest < PI && z < 0.0 {
            near = near.max((z * self.tan_steepest).powi(2));
        }
        if z > 0.0 {
            near = near.max((z * self.tan_flattest).powi(2));
        }
        (self.lowest < z && z < self.face && far >= near.max(0.0)).then_some((near, far))
    }

    /// Returns the live part of a rotated row of `len` points.
    pub fn rotated_row(&self, radial: usize, dip: usize, len: usize) -> Option<Row> {
        let [_, _, sin, cos] = self.window.turn;
        let (horizontal, z) = self.window.row_position(radial, dip);
        let (near, far) = self.distances(z)?;
        if far < horizontal * horizontal || self.tan_sector.is_some() && horizontal <= 0.0 {
            return None;
        }
        let reach = (far - horizontal * horizontal)
            .sqrt()
            .min(self.tan_sector.map_or(UNBOUNDED, |tan| horizontal * tan));
        let mut live = FrequencyRange { low: -reach, high: reach };
        for (centre, slope) in [(horizontal * cos, -sin), (horizontal * sin, cos)] {
            live.narrow(self.face - centre, -slope);
            live.narrow(self.face + centre, slope);
        }
        let farthest = if self.window.step[2] == 0.0 { 0.0 } else { live.low.abs().max(live.high.abs()) };
        if live.low > live.high || horizontal * horizontal + farthest * farthest < near {
            return None;
        }
        Some(self.points(live, len))
    }

    /// Returns the live part of a row of `len` points of a box on the grid.
    pub fn grid_row(&self, plane: usize, line: usize, len: usize) -> Option<Row> {
        let distances = self.distances(self.window.along(0, plane))?;
        let live = self.along_y(distances, self.window.along(1, line))?;
        let is_missed = self.window.step[2] == 0.0 && (live.low > 0.0 || live.high < 0.0);
        (!is_missed).then(|| self.points(live, len))
    }

    /// Converts the `live` frequencies to indices in a row of `len` points.
    fn points(&self, live: FrequencyRange, len: usize) -> Row {
        let step = self.window.step[2];
        if step == 0.0 {
            return Row { start: 0, end: len as u32 };
        }
        let index =
            |frequency: f32| (frequency / step - self.window.start[2]).ceil().clamp(0.0, len as f32) as u32;
        Row { start: index(live.low), end: index(live.high) }
    }

    /// Returns the live frequencies along y at the frequency `x`, in a plane with these [`Support::distances`].
    fn along_y(&self, (near, far): (f32, f32), x: f32) -> Option<FrequencyRange> {
        if far < x * x || x.abs() >= self.face {
            return None;
        }
        let reach = (far - x * x).sqrt().min(self.face);
        let mut live = FrequencyRange { low: -reach, high: reach };
        if let Some(tan) = self.tan_sector {
            let [_, _, sin, cos] = self.window.turn;
            for side in [-1.0, 1.0] {
                live.narrow(x * (cos * tan + side * sin), sin * tan - side * cos);
            }
        }
        // An end that lies in the hole around the axis moves to its far side.
        let hole = (near - x * x).max(0.0).sqrt();
        if live.low > -hole {
            live.low = live.low.max(hole);
        }
        if live.high < hole {
            live.high = live.high.min(-hole);
        }
        (live.low <= live.high).then_some(live)
    }

    /// Returns bounds on the cosine of the angle between the x axis and the sector's directions.
    fn cosines(&self) -> [f32; 2] {
        let middle = self.window.turn[3].acos();
        // Rounding must lose no line at the sector's side.
        let half = self.tan_sector.map_or(PI, |tan| tan.atan() + 1e-3);
        [(middle + half).min(PI).cos(), (middle - half).max(0.0).cos()]
    }

    /// Returns the smallest block of the cube's FFT grid, unwrapped, outside which the window is [`NEGLIGIBLE`]. It
    /// may be empty.
    pub fn block(&self, partition: &Partition) -> [Range<i64>; 3] {
        let frequency = |c: usize, cell: i64| cell as f32 / partition.shape[c] as f32;
        let [min_cosine, max_cosine] = self.cosines();
        let mut block: Option<[Range<i64>; 3]> = None;
        for z in (FrequencyRange { low: self.lowest, high: self.face }).cells(partition, 2) {
            let Some((near, far)) = self.distances(frequency(2, z)) else { continue };
            let radii = [near.max(0.0).sqrt(), far.sqrt()];
            let low = (min_cosine * radii[0]).min(min_cosine * radii[1]).max(-self.face);
            let high = (max_cosine * radii[0]).max(max_cosine * radii[1]).min(self.face);
            for x in (FrequencyRange { low, high }).cells(partition, 0) {
                let Some(live) = self.along_y((near, far), frequency(0, x)) else { continue };
                let mut cells = live.cells(partition, 1);
                let holds = |[xs, ys, zs]: &[Range<i64>; 3]| {
                    xs.contains(&x) && zs.contains(&z) && ys.start <= cells.start && cells.end <= ys.end
                };
                if block.as_ref().is_some_and(holds) {
                    continue;
                }
                let is_significant = |&y: &i64| {
                    self.window.at([frequency(0, x), frequency(1, y), frequency(2, z)]) >= NEGLIGIBLE
                };
                let Some(first) = cells.find(is_significant) else { continue };
                let last = cells.rfind(is_significant).unwrap_or(first);
                let row = [x..x + 1, first..last + 1, z..z + 1];
                let block = block.get_or_insert(row.clone());
                for (range, own) in block.iter_mut().zip(row) {
                    *range = range.start.min(own.start)..range.end.max(own.end);
                }
            }
        }
        block.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Sampling, Settings, Tiling};
    use super::*;

    #[test]
    fn rows_leave_out_only_zeros() {
        for shape in [[20, 31, 40], [1, 50, 70], [40, 3, 33], [2, 2, 90], [5, 6, 7]] {
            for sampling in [Sampling::Rotated, Sampling::Grid] {
                let tiling = Tiling::new(shape, &Settings { sampling, ..Settings::default() });
                for b in &tiling.boxes {
                    let window = Window::new(&tiling.partition, b);
                    let dims = b.dims();
                    for (n, row) in b.rows(&window).iter().enumerate() {
                        for j in (0..dims[2] as u32).filter(|j| !(row.start..row.end).contains(j)) {
                            let value = b.window_at(&window, [n / dims[1], n % dims[1], j as usize]);
                            assert!(value < 1e-6 * window.gain, "{shape:?} {b:?} row {n} point {j}");
                        }
                    }
                }
            }
        }
    }
}
