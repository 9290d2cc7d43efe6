//! The local FFT against direct sums in f64, on both back ends.

use super::patches::*;
use super::tests::gpu_runtime;
use super::*;
use crate::array::{Comparison, noise, unravel};
use crate::tiling::{Settings, Tiling};
use crate::usfft::Kernel;
use crate::{Backend, Runtime};
use ndarray::{Array3, indices};
use num_complex::Complex64;
use std::f64::consts::{PI, TAU};

pub(super) fn engines(shape: [usize; 3]) -> [AnyEngine; 2] {
    let layout = || Layout::new(Tiling::new(shape, &Settings::default()), Kernel::COARSE);
    [Runtime::new().backend(Backend::Cpu), gpu_runtime()].map(|runtime| runtime.engine(layout()).unwrap())
}

/// Returns what the sample at index `at` of a patch adds to a coefficient.
fn wave(patches: &Patches, at: [usize; 3], (kx, ky, f): (usize, usize, usize)) -> Complex64 {
    let cycles = [kx as f64, ky as f64, f as f64 + 0.5];
    let along = |c: usize| {
        let side = patches.sides[c] as f64;
        let window = (PI * (at[c] as f64 + 0.5) / side).sin() / (side / 2.0).ceil().sqrt();
        window * Complex64::cis(-TAU * cycles[c] * at[c] as f64 / side)
    };
    along(0) * along(1) * along(2)
}

fn coefficients(patches: &Patches, cube: &Array3<f32>, corner: [isize; 3]) -> Array3<Complex64> {
    let [nx, ny, _] = patches.sides;
    let sample = |at: [usize; 3]| {
        f64::from(cube[[0, 1, 2].map(|c| mirrored(corner[c] + at[c] as isize, cube.shape()[c]))])
    };
    Array3::from_shape_fn([nx, ny, FREQUENCIES], |k| {
        indices(patches.sides).into_iter().map(|at| sample(at.into()) * wave(patches, at.into(), k)).sum()
    })
}

fn smoothed(values: &Array3<Complex64>, neighbour_weight: f32) -> Array3<f64> {
    let (nx, ny, _) = values.dim();
    let weights = [neighbour_weight, 1.0 - 2.0 * neighbour_weight, neighbour_weight].map(f64::from);
    Array3::from_shape_fn(values.dim(), |(x, y, f)| {
        let term = |(a, b, c): (usize, usize, usize)| {
            let at = [(x + nx + a - 1) % nx, (y + ny + b - 1) % ny, (f + c).clamp(1, FREQUENCIES) - 1];
            weights[a] * weights[b] * weights[c] * values[at].norm_sqr()
        };
        indices((3, 3, 3)).into_iter().map(term).sum()
    })
}

fn corner(patches: &Patches, number: usize) -> [isize; 3] {
    [0, 1, 2].map(|c| patches.start(c, unravel(number, patches.counts)[c]))
}

fn cube_of(shape: [usize; 3]) -> Array3<f32> {
    Array3::from_shape_vec(shape, noise(shape.iter().product())).unwrap()
}

/// Computes [`Engine::patch_discard`] by its definition.
fn discarded(
    patches: &Patches,
    rule: &PatchRule,
    cube: &Array3<f32>,
    guide: &Array3<f32>,
    stride: usize,
) -> Vec<f32> {
    let mut sum = Array3::<f32>::zeros(patches.shape);
    for corner in (0..patches.len()).map(|number| corner(patches, number)) {
        let own = coefficients(patches, cube, corner);
        let centred = [0, 1, 2].map(|c| coarse_start(corner[c], patches.sides[c], stride));
        let mut power = smoothed(&coefficients(patches, guide, centred), rule.side);
        let plain = own.map(Complex64::norm_sqr);
        for f in (0..FREQUENCIES).filter(|_| stride > 1) {
            let scale = plain.slice(ndarray::s![.., .., f]).sum() / power.slice(ndarray::s![.., .., f]).sum();
            power.slice_mut(ndarray::s![.., .., f]).mapv_inplace(|power| power * scale);
        }
        for (k, value) in own.indexed_iter() {
            let level = f64::from(rule.noise[k.2]) + f64::from(rule.relative) * plain.mean().unwrap();
            let noise = f64::from(rule.softness) * level;
            let removed = value * noise / ((power[k] - f64::from(rule.floor) * level).max(0.0) + noise);
            let scale = (0..3).map(|c| patches.step(c)).product::<usize>() as f64 / own.len() as f64;
            for at in indices(patches.sides).into_iter().map(<[usize; 3]>::from) {
                if let Some(sample) = sum.get_mut([0, 1, 2].map(|c| at[c].wrapping_add_signed(corner[c]))) {
                    *sample += (scale * (removed * wave(patches, at, k).conj()).re) as f32;
                }
            }
        }
    }
    sum.into_iter().collect()
}

#[test]
fn rules_match_direct_sums() {
    let noise = std::array::from_fn(|f| 0.1 + 0.01 * f as f32);
    let rule = PatchRule { noise, relative: 0.2, side: 0.2, floor: 0.5, softness: 1.5 };
    for (shape, sides) in [([5, 3, 21], [4, 2]), ([1, 19, 37], [1, 8])] {
        let patches = Patches::covering(shape, sides, [0.5, 0.3, 0.7]);
        let cube = cube_of(shape);
        let guides = [cube.clone(), cube.map(|x| x * x * x), cube_of(shape.map(|len| len.div_ceil(2)))];
        for (n, guide) in guides.iter().enumerate() {
            let expected = discarded(&patches, &rule, &cube, guide, 1 + n / 2);
            for engine in engines(shape) {
                let found = with_engine!(engine, engine => {
                    let [cube, other] = [&cube, guide].map(|cube| engine.upload(cube.as_slice().unwrap()).unwrap());
                    let coarse = Guide::Coarse { cube: &other, shape: guide.dim().into(), stride: 2 };
                    let guide = [Guide::Own, Guide::Twin(&other), coarse].into_iter().nth(n).unwrap();
                    engine.read_cube(&engine.patch_discard(&patches, &rule, &cube, guide)?)
                });
                assert!(Comparison::of(&expected, &found.unwrap()).snr() > 90.0, "{shape:?}, guide {n}");
            }
        }
    }
}

#[test]
fn floors_match_direct_sums() {
    let shape = [5, 9, 40];
    let patches = Patches::within(shape, [4, 8]);
    let cube = cube_of(shape);
    for engine in engines(shape) {
        let floors = with_engine!(engine, engine => engine.patch_floors(&patches, &engine.upload(cube.as_slice().unwrap())?));
        for (number, found) in floors.unwrap().iter().enumerate() {
            let power =
                smoothed(&coefficients(&patches, &cube, corner(&patches, number)), FLOOR_NEIGHBOUR_WEIGHT);
            for (f, power) in power.axis_iter(ndarray::Axis(2)).enumerate() {
                let mean = |exponent: i32| power.powi(exponent).mean().unwrap();
                let expected = [mean(-1) / mean(-2), 1.0 / mean(-1), mean(1)].map(|value| value as f32);
                assert!(
                    Comparison::of(&expected, &[found.floor[f], found.harmonic[f], found.mean[f]]).snr()
                        > 90.0
                );
            }
        }
    }
}

#[test]
fn patches_of_every_size_are_a_tight_frame() {
    let all = PatchRule { noise: [1e20; FREQUENCIES], relative: 0.0, side: 0.1, floor: 0.0, softness: 1.0 };
    for (shape, sides) in
        [([37, 90, 50], [16, 16]), ([40, 35, 9], [32, 32]), ([1, 700, 70], [1, 64]), ([1, 1, 1], [1, 1])]
    {
        let cube = noise(shape.iter().product());
        let patches = Patches::covering(shape, sides, [0.9, 0.4, 0.2]);
        for engine in engines(shape) {
            let found = with_engine!(engine, engine => {
                engine.read_cube(&engine.patch_discard(&patches, &all, &engine.upload(&cube)?, Guide::Own)?)
            });
            assert!(Comparison::of(&cube, &found.unwrap()).snr() > 105.0, "{shape:?}");
        }
    }
}
