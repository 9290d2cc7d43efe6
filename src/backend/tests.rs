//! The whole transform against direct sums in f64.

use super::*;
use crate::array::noise;
use crate::tiling::{Sampling, Settings, Tiling};
use crate::usfft::Kernel;
use crate::{Backend, Runtime};
use num_complex::Complex64;
use std::f64::consts::TAU;

/// Returns a runtime on the GPU back end under test: `WAVEPACKETS_TEST_BACKEND`, or the platform's own.
pub(crate) fn gpu_runtime() -> Runtime {
    let native = if cfg!(target_os = "macos") {
        Backend::Metal
    } else if cfg!(windows) {
        Backend::Dx12
    } else {
        Backend::Vulkan
    };
    let named = std::env::var("WAVEPACKETS_TEST_BACKEND").ok().map(|name| name.parse().unwrap());
    Runtime::new().backend(named.unwrap_or(native))
}

/// Computes the coefficients of box `n` by their definition.
fn direct(layout: &Layout, n: usize, cube: &[f32]) -> Vec<Complex64> {
    let b = &layout.tiling.boxes[n];
    let shape = layout.shape();
    let dims = layout.boxes[n].dims;
    let origin = shape.map(|len| if layout.is_on_grid() { 0 } else { len / 2 });
    let point = |index: (usize, usize, usize)| {
        let window = b.window_at(&layout.boxes[n].window, index.into());
        if window == 0.0 {
            return Complex64::ZERO;
        }
        let xi = b.lattice.frequency(&b.axes(), <[usize; 3]>::from(index).map(|i| i as f64));
        let wave = |c: usize| {
            (0..shape[c]).map(|x| Complex64::cis(-TAU * xi[c] * (x as f64 - origin[c] as f64))).collect()
        };
        let [wx, wy, wt]: [Vec<Complex64>; 3] = [0, 1, 2].map(wave);
        let trace = |(n, trace): (usize, &[f32])| {
            wx[n / shape[1]]
                * wy[n % shape[1]]
                * trace.iter().zip(&wt).map(|(&u, w)| w * f64::from(u)).sum::<Complex64>()
        };
        cube.chunks(shape[2]).enumerate().map(trace).sum::<Complex64>() * f64::from(window)
    };
    let mut values = ndarray::Array3::from_shape_fn(dims, point);
    for (axis, len) in dims.into_iter().enumerate() {
        let roots: Vec<_> = (0..len).map(|k| Complex64::cis(TAU * k as f64 / len as f64)).collect();
        for mut line in values.lanes_mut(ndarray::Axis(axis)) {
            let input = line.to_vec();
            for m in 0..len {
                line[m] = input.iter().enumerate().map(|(j, v)| v * roots[j * m % len]).sum();
            }
        }
    }
    values.into_iter().collect()
}

#[test]
fn every_tolerance_is_met_against_direct_sums() {
    for shape in [[16, 21, 20], [1, 64, 101], [20, 3, 32], [1, 1, 3000]] {
        let tiling = Tiling::new(shape, &Settings::default()).subset(|n| n % 3 == 0);
        let cube = noise(shape.iter().product());
        let layout = Layout::new(tiling.clone(), Kernel::COARSE);
        let exact: Vec<_> = (0..layout.boxes.len()).flat_map(|n| direct(&layout, n, &cube)).collect();
        for tolerance in [1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5] {
            for runtime in [Runtime::new().backend(Backend::Cpu), gpu_runtime()] {
                let layout = Layout::new(tiling.clone(), Kernel::for_tolerance(tolerance).unwrap());
                let error = error_of(layout, &runtime, &cube, &exact);
                assert!(error <= tolerance, "{shape:?} at {tolerance} on {runtime:?}: {error}");
            }
        }
    }
}

#[test]
fn boxes_on_the_grid_match_direct_sums() {
    for shape in [[16, 21, 20], [13, 17, 19], [1, 67, 101], [22, 3, 31], [1, 1, 2999]] {
        let settings = Settings { sampling: Sampling::Grid, ..Settings::default() };
        let layout = || Layout::new(Tiling::new(shape, &settings), Kernel::COARSE);
        let cube = noise(shape.iter().product());
        let all = layout();
        let exact: Vec<_> = (0..all.boxes.len()).flat_map(|n| direct(&all, n, &cube)).collect();
        for runtime in [Runtime::new().backend(Backend::Cpu), gpu_runtime()] {
            let error = error_of(layout(), &runtime, &cube, &exact);
            assert!(error < 3e-6, "{shape:?} on {runtime:?}: {error}");
        }
    }
}

/// Returns the relative L2 error of the forward transform.
fn error_of(layout: Layout, runtime: &Runtime, cube: &[f32], exact: &[Complex64]) -> f64 {
    let engine = runtime.engine(layout).unwrap();
    let mut found = vec![Complex32::ZERO; exact.len()];
    with_engine!(&engine, engine => engine.forward(cube, &mut found, &Monitor::default())).unwrap();
    let squared_error =
        |(a, b): (&Complex32, &Complex64)| (Complex64::new(a.re.into(), a.im.into()) - b).norm_sqr();
    let error: f64 = found.iter().zip(exact).map(squared_error).sum();
    (error / exact.iter().map(|b| b.norm_sqr()).sum::<f64>()).sqrt()
}
