//! A box's window: a product of smooth steps. `shaders/shared/window.wgsl` is its GPU form.

use super::{FourierBox, Partition, Wedge};
use bytemuck::{Pod, Zeroable};
use fearless_simd::{Level, dispatch, f32x16, prelude::*};
use std::array::from_fn;
use std::f32::consts::{FRAC_PI_2, PI};

/// The constants of a window. Each pair `[a, b]` is a step `rise(a + b x)`; `[1, 0]` is no step.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Window {
    /// Point `j` lies at the frequency `(start + j) · step` along the box's axes. A flat axis has a step of 0.
    pub start: [f32; 3],
    /// The normalisation `√(2V / N)`. `V` is the volume of a cell, the 2 stands for the mirror image, and the box's
    /// `N` points make its FFT unitary.
    pub gain: f32,
    pub step: [f32; 3],
    pub dip: f32,
    /// The sine and cosine of the dip, then those of the azimuth.
    pub turn: [f32; 4],
    /// `inner` and `outer` are steps in the radius.
    pub inner: [f32; 2],
    pub outer: [f32; 2],
    /// `ring` and `sector` are steps in the angle from the wedge's centre, in dip and in azimuth.
    pub ring: [f32; 2],
    pub sector: [f32; 2],
    /// `equator` is a step in the time frequency, and `face` one in the magnitude of each component.
    pub equator: [f32; 2],
    pub face: [f32; 2],
}

const NO_STEP: [f64; 2] = [1.0, 0.0];

impl Window {
    /// Returns the window of `wedge`, not yet placed on any points.
    pub(super) fn of_wedge(partition: &Partition, wedge: &Wedge) -> Self {
        let [angular, radial, nyquist] =
            [partition.angular, partition.radial, partition.nyquist].map(f64::from);
        let step_if = |present: bool, step: [f64; 2]| if present { step } else { NO_STEP }.map(|x| x as f32);
        let (sin_dip, cos_dip) = wedge.dip().sin_cos();
        let (sin_azimuth, cos_azimuth) = wedge.azimuth.sin_cos();
        Self {
            start: [0.0; 3],
            gain: 1.0,
            step: [0.0; 3],
            dip: wedge.dip() as f32,
            turn: [sin_dip, cos_dip, sin_azimuth, cos_azimuth].map(|x| x as f32),
            inner: step_if(wedge.shell > 0, [-1.0 / radial, 1.0 / (radial * wedge.inner)]),
            outer: step_if(wedge.outer.is_finite(), [1.0 / radial, -1.0 / (radial * wedge.outer)]),
            ring: step_if(wedge.shell > 0, [0.5 / angular, -1.0 / (angular * wedge.ring_width)]),
            sector: step_if(wedge.ring > 0, [0.5 / angular, -1.0 / (angular * wedge.sector_width)]),
            equator: step_if(wedge.shell == 0, [0.0, 1.0 / wedge.equator()]),
            face: step_if(true, [0.5 / nyquist, -1.0 / nyquist]),
        }
    }

    pub fn new(partition: &Partition, fourier_box: &FourierBox) -> Self {
        let lattice = &fourier_box.lattice;
        let flat = partition.flat_axes(fourier_box.axes());
        let volume: f64 = lattice.periods.iter().map(|&p| 1.0 / p as f64).product();
        Self {
            start: lattice.start.map(|s| s as f32),
            gain: (2.0 * volume / fourier_box.len() as f64).sqrt() as f32,
            step: from_fn(|a| if flat[a].is_some() { 0.0 } else { 1.0 / lattice.periods[a] as f32 }),
            ..Self::of_wedge(partition, &fourier_box.wedge)
        }
    }

    /// Returns the frequency of point `index` along the box's own `axis`.
    #[inline(always)]
    pub(super) fn along(&self, axis: usize, index: usize) -> f32 {
        (self.start[axis] + index as i32 as f32) * self.step[axis]
    }

    /// Returns a rotated row's horizontal distance from the time-frequency axis, and its time frequency.
    #[inline(always)]
    pub(super) fn row_position(&self, radial: usize, dip: usize) -> (f32, f32) {
        let [sin, cos, _, _] = self.turn;
        let along_radial = self.along(0, radial);
        let along_dip = self.along(1, dip);
        (along_radial * sin + along_dip * cos, along_radial * cos - along_dip * sin)
    }

    /// Returns the frequencies of sixteen points of a row, from `first` on.
    #[inline(always)]
    fn row_frequencies<S: Simd>(&self, simd: S, first: usize) -> f32x16<S> {
        (f32x16::from_fn(simd, |lane| lane as f32) + (self.start[2] + first as i32 as f32)) * self.step[2]
    }

    /// Evaluates the window, with its gain, at wave vectors `[x, y, z]` that lie `h` along the box's azimuth and
    /// `s` across it. `across` is their squared distance from the time-frequency axis.
    #[inline(always)]
    fn of_points<S: Simd>(&self, [x, y, h, s, across]: [f32x16<S>; 5], z: f32) -> f32x16<S> {
        let height = f32x16::splat(x.simd, z);
        let radius = (across + z * z).sqrt();
        let mut value = rise(ramp(self.inner, radius).min(ramp(self.outer, radius)))
            * rise(ramp(self.ring, (angle(across.sqrt(), height) - self.dip).abs()))
            * rise(ramp(self.sector, angle(s.abs(), h)))
            * self.gain;
        // Few points lie near a face of the Fourier cube, or near the ball's equator.
        if ramp(self.face, x.abs().max(y.abs())).simd_lt(1.0).any_true() {
            value = value * rise(ramp(self.face, x.abs())) * rise(ramp(self.face, y.abs()));
        }
        let in_time = (self.equator[0] + self.equator[1] * z).min(self.face[0] + self.face[1] * z.abs());
        if in_time < 1.0 {
            value *= rise(f32x16::splat(x.simd, in_time));
        }
        value
    }

    /// Evaluates the window, with its gain, at sixteen points of a rotated row from `first` on.
    #[inline(always)]
    pub fn along_row<S: Simd>(&self, simd: S, [radial, dip, first]: [usize; 3]) -> f32x16<S> {
        let [_, _, sin, cos] = self.turn;
        let (h, z) = self.row_position(radial, dip);
        let s = self.row_frequencies(simd, first);
        let x = s.mul_add(-sin, h * cos);
        let y = s.mul_add(cos, h * sin);
        self.of_points([x, y, f32x16::splat(simd, h), s, s.mul_add(s, h * h)], z)
    }

    /// Evaluates the window, with its gain, at sixteen points of a row on the grid from `first` on.
    #[inline(always)]
    pub fn along_grid_row<S: Simd>(&self, simd: S, [plane, line, first]: [usize; 3]) -> f32x16<S> {
        self.along_y(self.along(1, line), self.row_frequencies(simd, first), self.along(0, plane))
    }

    #[inline(always)]
    fn along_y<S: Simd>(&self, x: f32, y: f32x16<S>, z: f32) -> f32x16<S> {
        let [_, _, sin, cos] = self.turn;
        let h = y.mul_add(sin, x * cos);
        let s = y.mul_add(cos, -x * sin);
        self.of_points([f32x16::splat(y.simd, x), y, h, s, y.mul_add(y, x * x)], z)
    }

    /// Evaluates the window, with its gain, at one wave vector.
    pub(super) fn at(&self, [x, y, z]: [f32; 3]) -> f32 {
        dispatch!(Level::new(), simd => self.along_y(x, f32x16::splat(simd, y), z)[0])
    }
}

#[inline(always)]
fn ramp<S: Simd>(step: [f32; 2], x: f32x16<S>) -> f32x16<S> {
    x.mul_add(step[1], step[0])
}

/// Evaluates the polynomial in `x` with these `terms`, the highest first.
#[inline(always)]
fn polynomial<S: Simd, const N: usize>(terms: [f32; N], x: f32x16<S>) -> f32x16<S> {
    let mut sum = f32x16::splat(x.simd, terms[0]);
    for &term in &terms[1..] {
        sum = sum.mul_add(x, term);
    }
    sum
}

/// Rises from 0 to 1 over [-1, 1], with `rise(t)² + rise(-t)² = 1`. It is `sin(π/2 · s²(3 - 2s))` for
/// `s = (t + 1) / 2`.
#[inline(always)]
fn rise<S: Simd>(t: f32x16<S>) -> f32x16<S> {
    // sin(πx/2) / x in x², fitted on [0, 1].
    const SINE: [f32; 5] = [0.00015081695, -0.00467222, 0.079688475, -0.6459634, FRAC_PI_2];
    let s = t.mul_add(0.5, 0.5).max(0.0).min(1.0);
    let x = s * s * s.mul_add(-2.0, 3.0);
    x * polynomial(SINE, x * x)
}

/// Returns `atan2(y, x)` for `y ≥ 0`.
#[inline(always)]
fn angle<S: Simd>(y: f32x16<S>, x: f32x16<S>) -> f32x16<S> {
    // atan(t) / t in t², fitted on [0, 1].
    const ARCTANGENT: [f32; 8] =
        [-0.0039601275, 0.0215088, -0.055381067, 0.09601612, -0.13892025, 0.19943078, -0.33329538, 0.9999992];
    let t = x.abs().min(y) / x.abs().max(y).max(1e-30);
    let octant = t * polynomial(ARCTANGENT, t * t);
    let quadrant = y.simd_gt(x.abs()).select(FRAC_PI_2 - octant, octant);
    x.simd_lt(0.0).select(PI - quadrant, quadrant)
}

#[cfg(test)]
mod tests {
    use super::super::{Settings, Tiling};
    use super::*;

    #[test]
    fn polynomials_match_the_library_functions() {
        for i in 0..=2000 {
            let t = f64::from(i) / 2000.0;
            let expected = (std::f64::consts::FRAC_PI_2 * t * t * (3.0 - 2.0 * t)).sin();
            let found = dispatch!(Level::new(), simd => rise(f32x16::splat(simd, 2.0 * t as f32 - 1.0))[0]);
            assert!((f64::from(found) - expected).abs() < 5e-7);
            let (y, x) = (t * std::f64::consts::PI).sin_cos();
            let found = dispatch!(Level::new(), simd => angle(f32x16::splat(simd, y as f32), f32x16::splat(simd, x as f32))[0]);
            assert!((f64::from(found) - y.atan2(x)).abs() < 6e-7);
        }
    }

    /// Sums the squared windows at `frequency`, at its mirror image and at their periodic images.
    fn coverage(tiling: &Tiling, frequency: [f64; 3]) -> f64 {
        let images = tiling.partition.flat.map(|flat| if flat { 1 } else { 3 });
        let mut sum = 0.0;
        for b in &tiling.boxes {
            let window = Window { gain: 1.0, ..Window::new(&tiling.partition, b) };
            for (x, y, t) in ndarray::indices(images) {
                for sign in [1.0, -1.0] {
                    let image = from_fn(|c| sign * frequency[c] + [0.0, 1.0, -1.0][[x, y, t][c]]);
                    let start = from_fn(|a| {
                        (super::super::dot(b.wedge.axes()[a], image) * b.lattice.periods[a] as f64) as f32
                    });
                    let value = b.window_at(&Window { start, ..window }, [0; 3]);
                    sum += f64::from(value).powi(2);
                }
            }
        }
        sum
    }

    #[test]
    fn the_squared_windows_sum_to_one_everywhere() {
        let mut random = fastrand::Rng::with_seed(1);
        let smooth = Settings { angular: 0.4, radial: 0.16, ..Settings::default() };
        for shape in [[64, 64, 64], [1, 200, 300], [40, 3, 33], [2, 2, 90], [5, 6, 7]] {
            for settings in [Settings::default(), smooth] {
                let tiling = Tiling::new(shape, &settings);
                let mut points = vec![[0.0; 3], [0.5; 3], [0.5, 0.0, 0.0], [0.0, 0.0, 0.5], [0.2, 0.3, 0.0]];
                points.extend((0..300).map(|_| from_fn(|_| random.f64() - 0.5)));
                for point in points {
                    let sum = coverage(&tiling, point);
                    assert!((sum - 1.0).abs() < 2e-5, "{shape:?} at {point:?}: {sum}");
                }
            }
        }
    }
}
