//! The partition of the Fourier cube into a ball, shells, rings and sectors.

use super::Sampling;
use std::f64::consts::{PI, SQRT_2, TAU};

/// The choices behind a tiling.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Settings {
    pub sampling: Sampling,
    /// The number of scales, the low-pass ball included; `None` lets the shape decide.
    pub scales: Option<usize>,
    /// Multiplies the number of rings in each shell.
    pub angular_resolution: f64,
    /// The length allowed for a packet's tails, in units of one over the width of the window's transition.
    pub margin: f64,
    /// The half-width of the angular transitions, as a fraction of a ring or a sector.
    pub angular: f32,
    /// The half-width of the radial transitions, as a fraction of the radius.
    pub radial: f32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sampling: Sampling::Rotated,
            scales: None,
            angular_resolution: 1.0,
            margin: 1.5,
            angular: 0.2,
            radial: 0.12,
        }
    }
}

/// A shell, from its inner radius out to the next shell's, or to the faces.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Shell {
    /// The inner radius, in cycles a sample.
    pub inner: f32,
    /// The number of sectors in each ring. Ring 0 is the cap around the time-frequency axis.
    pub sectors: Vec<usize>,
}

/// Windows whose squares, with those of their mirror images, sum to one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Partition {
    pub shape: [usize; 3],
    /// Axes too short to have directions. They are sampled exactly and left out of the windows.
    pub flat: [bool; 3],
    /// The shells, from the ball outwards.
    pub shells: Vec<Shell>,
    /// The half-widths of the transitions, as in [`Settings`].
    pub angular: f32,
    pub radial: f32,
    /// The half-width, in cycles a sample, of the transition between each face and its opposite.
    pub nyquist: f32,
}

/// The ball, or one sector of a ring. Radii are in cycles a sample, and angles in radians.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Wedge {
    /// Shell 0 is the low-pass ball.
    pub shell: usize,
    pub ring: usize,
    pub inner: f64,
    /// The outer radius is infinite in the last shell.
    pub outer: f64,
    pub ring_width: f64,
    pub azimuth: f64,
    pub sector_width: f64,
}

impl Wedge {
    /// Returns the angle between the wedge's centre and the time-frequency axis.
    pub fn dip(&self) -> f64 {
        self.ring as f64 * self.ring_width
    }

    /// Returns the radial, dip and azimuth axes as unit vectors.
    pub fn axes(&self) -> [[f64; 3]; 3] {
        let (sin_dip, cos_dip) = self.dip().sin_cos();
        let (sin_azimuth, cos_azimuth) = self.azimuth.sin_cos();
        [
            [sin_dip * cos_azimuth, sin_dip * sin_azimuth, cos_dip],
            [cos_dip * cos_azimuth, cos_dip * sin_azimuth, -sin_dip],
            [-sin_azimuth, cos_azimuth, 0.0],
        ]
    }

    /// Returns the half-width of the transition between the ball and its mirror image.
    pub fn equator(&self) -> f64 {
        0.25 * self.outer.min(1.0)
    }
}

/// A cube smaller than this on a side gets a single box.
const SMALLEST_TILED: f64 = 12.0;
/// The ball holds about this many wavelengths across the cube.
const BALL_CYCLES: f64 = 7.9;
/// Rings in a shell, over the square root of its radius in cycles: parabolic scaling.
const RINGS_PER_ROOT: f64 = 1.06;
/// Above this many samples, a cube treats longer axes as flat.
const LARGE_CUBE: usize = 100_000;
/// A cube's size is the geometric mean of its sides, but at most this many times the shortest.
const MAX_ASPECT: f64 = 8.0;

impl Partition {
    /// The most scales that the .wpk format holds.
    pub const MAX_SCALES: usize = 18;

    pub fn new(shape: [usize; 3], settings: &Settings) -> Self {
        // Tails much longer than an axis waste coefficients, which matters once the cube is large.
        let max_flat_len = if shape.iter().product::<usize>() > LARGE_CUBE { 8 } else { 4 };
        let flat = [shape[0] <= max_flat_len, shape[1] <= max_flat_len, shape[2] == 1];
        let sides: Vec<f64> = (0..3).filter(|&c| !flat[c]).map(|c| shape[c] as f64).collect();
        let mean = sides.iter().product::<f64>().powf(1.0 / sides.len().max(1) as f64);
        let size = sides.iter().fold(mean, |size, side| size.min(MAX_ASPECT * side));

        // Shell `k` counts from the outside. Below a radius of 0.25, each shell is half an octave.
        let inner_radius = |k: usize| if k == 0 { 0.375 } else { 0.25 / SQRT_2.powi(k as i32 - 1) };
        let default_shells = if size < SMALLEST_TILED {
            0
        } else {
            (0..Self::MAX_SCALES - 1).take_while(|&k| k < 2 || inner_radius(k) * size >= BALL_CYCLES).count()
        };
        let shell_count =
            if sides.is_empty() { 0 } else { settings.scales.map_or(default_shells, |n| n - 1) };
        let shell = |inner: f64| {
            let wanted = settings.angular_resolution * RINGS_PER_ROOT * (inner * size).sqrt();
            let rings = if sides.len() == 1 { 1 } else { (wanted.round() as usize).max(2) };
            let width = ring_width(rings);
            let sectors = |ring: usize| match ring {
                0 => 1,
                _ if sides.len() == 2 => 2,
                // A sector is about as long as its ring is wide: `2π sin(dip) / width` of them fit.
                _ => ((TAU * (ring as f64 * width).sin() / width).round() as usize).max(4),
            };
            Shell { inner: inner as f32, sectors: (0..rings).map(sectors).collect() }
        };
        Self {
            shape,
            flat,
            shells: (0..shell_count).rev().map(inner_radius).map(shell).collect(),
            angular: settings.angular,
            radial: settings.radial,
            nyquist: if shell_count == 0 { 0.25 } else { 1.0 / 32.0 },
        }
    }

    /// Returns every wedge, by shell, then ring, then sector.
    pub fn wedges(&self) -> Vec<Wedge> {
        let inner_radius =
            |shell: usize| self.shells.get(shell).map_or(f64::INFINITY, |s| f64::from(s.inner));
        let ball = Wedge {
            shell: 0,
            ring: 0,
            inner: 0.0,
            outer: inner_radius(0),
            ring_width: PI,
            azimuth: 0.0,
            sector_width: TAU,
        };
        let mut wedges = vec![ball];
        for (index, shell) in self.shells.iter().enumerate() {
            for (ring, &sectors) in shell.sectors.iter().enumerate() {
                let sector_width = TAU / sectors as f64;
                let first_azimuth = if ring > 0 && self.flat[0] { PI / 2.0 } else { 0.0 };
                wedges.extend((0..sectors).map(|sector| Wedge {
                    shell: index + 1,
                    ring,
                    inner: inner_radius(index),
                    outer: inner_radius(index + 1),
                    ring_width: ring_width(shell.sectors.len()),
                    azimuth: first_azimuth + sector as f64 * sector_width,
                    sector_width,
                }));
            }
        }
        wedges
    }

    /// Returns, for each of a box's `axes`, the flat axis of the cube that it lies along, if any.
    pub fn flat_axes(&self, axes: [[f64; 3]; 3]) -> [Option<usize>; 3] {
        axes.map(|axis| (0..3).find(|&c| self.flat[c] && axis[c].abs() > 1.0 - 1e-9))
    }
}

/// Returns a ring's width in dip. The equator is a ring's edge, so each wedge pairs with a mirror image.
fn ring_width(rings: usize) -> f64 {
    PI / (2 * rings - 1) as f64
}
