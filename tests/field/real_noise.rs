//! Noise that is not random, signal that looks like noise, and interpolation's test of itself. Each runs on both back ends.

use crate::common::field::*;
use crate::common::*;
use fastrand::Rng;
use std::f32::consts::TAU;
use wavepackets::ndarray::{Array2, Array3, Axis, s};
use wavepackets::{Denoiser, Interpolator, Volume};

fn denoised(cube: &Array3<f32>) -> [Array3<f32>; 2] {
    both().map(|runtime| Denoiser::new().runtime(runtime).run(cube.view()).unwrap())
}

fn rms(cube: &Array3<f32>) -> f32 {
    cube.pow2().mean().unwrap().sqrt()
}

#[test]
fn swell_and_hum_go_with_nothing_told() {
    let clean = shots([1, 80, 400]);
    let mut random = Rng::with_seed(1);
    let phases = Array2::from_shape_fn([80, 5], |_| TAU * random.f32());
    let wave =
        |y: usize, t: usize, n: usize, frequency: f32| (TAU * frequency * t as f32 + phases[[y, n]]).sin();
    let swell = |y: usize, t: usize| (0..5).map(|n| wave(y, t, n, 0.009 + 0.0015 * n as f32)).sum::<f32>();
    let noises = [
        Array3::from_shape_fn(clean.dim(), |(_, y, t)| if y % 35 >= 27 { 3.0 * swell(y, t) } else { 0.0 }),
        Array3::from_shape_fn(
            clean.dim(),
            |(_, y, t)| if y / 10 == 3 { 9.0 * wave(0, t, 0, 0.2) } else { 0.0 },
        ),
        Array3::from_shape_fn(clean.dim(), |(_, y, t)| 2.0 * wave(y, t, 0, 0.24)),
    ];
    for (n, noise) in noises.into_iter().enumerate() {
        for result in denoised(&(&clean + rms(&clean) * noise)) {
            assert!(snr(&result, &clean) > 15.0, "{n}: {}", snr(&result, &clean));
        }
    }
}

#[test]
fn ringing_and_waves_of_one_frequency_stay() {
    let ringing = |y: f32, t: f32| {
        f32::from((30.0..42.0).contains(&y) && t > 90.0) * (1.3 * t - 0.9 * y).sin() * (-t / 250.0).exp()
    };
    let both_ways = |y: f32, t: f32| 0.5 * (1.5 * t - 1.4 * (y - 24.0).abs()).sin();
    for wave in [&ringing as &dyn Fn(f32, f32) -> f32, &both_ways] {
        let wave = Array3::from_shape_fn([1, 80, 400], |(_, y, t)| 2.0 * wave(y as f32, t as f32));
        let clean = shots([1, 80, 400]) + wave;
        for result in denoised(&clean) {
            assert!(snr(&result, &clean) > 25.0, "{}", snr(&result, &clean));
        }
    }
}

#[test]
fn reflections_of_another_band_are_no_swell() {
    let mut random = Rng::with_seed(2);
    let layers: Vec<[f32; 2]> = (0..70).map(|_| [560.0 * random.f32() - 40.0, random.f32() - 0.5]).collect();
    for frequencies in [[0.05, 0.14], [0.14, 0.05]] {
        let merged = Array3::from_shape_fn([1, 90, 500], |(_, y, t)| {
            let ricker = |&[time, amplitude]: &[f32; 2]| {
                let delay = t as f32 - time - 0.2 * y as f32;
                let square = (0.5 * TAU * frequencies[usize::from(y >= 30)] * delay).powi(2);
                amplitude * (1.0 - 2.0 * square) * (-square).exp()
            };
            layers.iter().map(ricker).sum()
        });
        for result in denoised(&merged) {
            assert!(snr(&result, &merged) > 30.0, "{frequencies:?}: {}", snr(&result, &merged));
        }
    }
}

#[test]
fn the_smooth_noise_of_a_fibre_goes_at_each_of_its_levels() {
    let clean = gather(&(0..96).map(|n| 100.0 + 2.0 * f64::from(n)).collect::<Vec<_>>());
    let white = noise([1, 105, 160], 2);
    let level = |y: usize| rms(&clean) / 10f32.sqrt() * if y < 40 { 5.0 } else { 1.0 };
    let noisy = &clean
        + Array3::from_shape_fn(clean.dim(), |(_, y, t)| level(y) * white.slice(s![0, y..y + 10, t]).sum());
    for result in denoised(&noisy) {
        assert!(snr(&result, &clean) > snr(&noisy, &clean) + 5.0, "{}", snr(&result, &clean));
    }
}

#[test]
fn every_line_of_a_merged_survey_improves() {
    let shape = [28, 24, 96];
    for edge in [|x: usize, _: usize| x >= 14, |x, y| x + y > 30] {
        let step = Array3::from_shape_fn(shape, |(x, y, _)| if edge(x, y) { 30.0 } else { 1.0 });
        let clean = stack(shape) * &step;
        let noisy = &clean + 0.5 * noise(shape, 3) * &step;
        for (result, x) in denoised(&noisy).iter().flat_map(|result| (0..shape[0]).map(move |x| (result, x)))
        {
            let [after, before] = [result, &noisy]
                .map(|cube| decibels(cube.index_axis(Axis(0), x), clean.index_axis(Axis(0), x)));
            assert!(after > before + 3.0, "line {x}: from {before} to {after}");
        }
    }
}

#[test]
fn a_filtered_mute_does_as_well_as_one_of_zeros() {
    let shape = [24, 24, 128];
    let clean = stack(shape);
    let below = |cube: &Array3<f32>| cube.slice(s![.., .., 44..]).to_owned();
    let muted = |level: f32| {
        (&clean + noise(shape, 4))
            * Array3::from_shape_fn(shape, |(_, y, t)| if t < 30 + y / 2 { level } else { 1.0 })
    };
    for (faint, zeros) in denoised(&muted(3e-3)).iter().zip(&denoised(&muted(0.0))) {
        assert!(snr(&below(faint), &below(&clean)) > snr(&below(zeros), &below(&clean)) - 0.3);
    }
}

#[test]
fn a_quiet_start_is_no_mute_and_loses_its_noise() {
    let shape = [24, 24, 128];
    let clean =
        stack(shape) * Array3::from_shape_fn(shape, |(_, _, t)| ((t as f32 - 48.0) / 16.0).clamp(0.0, 1.0));
    let noisy = &clean + 0.02 * noise(shape, 10);
    let above = |cube: &Array3<f32>| rms(&cube.slice(s![.., .., ..32]).to_owned());
    for result in denoised(&noisy) {
        assert!(above(&result) < 0.4 * above(&noisy), "{}", above(&result));
    }
}

#[test]
fn a_thin_body_keeps_its_amplitude_in_any_direction() {
    let shape = [28, 28, 96];
    for (is_in_body, level) in [((|x, _| x == 14) as fn(usize, usize) -> bool, 0.0), (|x, y| x == y, 0.1)] {
        let body = Array3::from_shape_fn(shape, |(x, y, t)| {
            6.0 * f32::from(is_in_body(x, y)) * ricker(t as f32 - 50.0, 0.12)
        });
        for result in denoised(&(stack(shape) + &body + level * noise(shape, 5))) {
            let kept = ((result - stack(shape)) * &body).sum() / body.pow2().sum();
            assert!(kept > 0.9, "{kept}");
        }
    }
}

#[test]
fn the_traces_beside_a_source_stay() {
    let shot = Array3::from_shape_fn([1, 81, 300], |(_, y, t)| {
        let offset = (y as f32 - 40.3).abs();
        ricker(t as f32 - 20.0 - 7.0 * offset, 0.07) * 40.0 / offset.powf(1.5)
            + ricker(t as f32 - offset.hypot(150.0), 0.1)
    });
    for result in denoised(&(&shot + 0.05 * noise([1, 81, 300], 6))) {
        assert!(decibels(result.slice(s![.., 38..43, ..]), shot.slice(s![.., 38..43, ..])) > 30.0);
    }
}

/// The manual states this bias.
#[test]
fn a_weak_gradient_is_flattened_by_less_than_a_third() {
    let wavelet = |t: usize, at: f32| ricker(t as f32 - at, 0.12);
    let gradient = Array3::from_shape_fn([1, 40, 256], |(_, y, t)| {
        (1.0 / 3.0 - (y as f32 / 39.0).powi(2)) * wavelet(t, 125.0)
    });
    let clean = 0.5 * &gradient
        + Array3::from_shape_fn(gradient.dim(), |(_, _, t)| wavelet(t, 75.0) - 0.07 * wavelet(t, 125.0));
    for (strength, least) in [(1.0, 0.67), (0.5, 0.9)] {
        let job = Denoiser::new().strength(strength).runtime(cpu());
        let kept = |seed: u64| {
            (job.run((&clean + 0.1 * noise([1, 40, 256], seed)).view()).unwrap() * &gradient).sum()
        };
        assert!((0..8).map(kept).sum::<f32>() / 8.0 > least * (&clean * &gradient).sum());
    }
}

#[test]
fn interpolation_knows_its_snr_and_never_loses_to_lines_or_zeros() {
    let shape = [1, 161, 128];
    let mut random = Rng::with_seed(7);
    let at_random: Vec<bool> = (0..161).map(|y| y % 160 > 0 && random.f32() < 0.4).collect();
    let patterns: [&dyn Fn(usize) -> bool; 3] =
        [&|y| at_random[y], &|y| (70..76).contains(&y), &|y| y % 50 == 30];
    let folder = Folder::new();
    for (cube, is_missing) in [stack(shape) + 0.3 * noise(shape, 8), noise(shape, 9)]
        .iter()
        .flat_map(|cube| patterns.map(|p| (cube, p)))
    {
        let missing: Vec<usize> = (0..161).filter(|&y| is_missing(y)).collect();
        let gapped =
            Array3::from_shape_fn(shape, |(_, y, t)| if is_missing(y) { 0.0 } else { cube[[0, y, t]] });
        let lines = Array3::from_shape_fn(shape, |(_, y, t)| {
            let [before, after] = [(0..=y).rev().find(|&n| !is_missing(n)), (y..).find(|&n| !is_missing(n))]
                .map(Option::unwrap);
            cube[[0, before, t]]
                + (cube[[0, after, t]] - cube[[0, before, t]]) * (y - before) as f32
                    / (after - before).max(1) as f32
        });
        let of_missing =
            |found: &Array3<f32>| snr(&found.select(Axis(1), &missing), &cube.select(Axis(1), &missing));
        for runtime in both() {
            let volume = Volume::from_array(gapped.clone()).unwrap();
            let report = Interpolator::new()
                .runtime(runtime)
                .run_file_with_report(&volume, None, &folder.output("a.npy"))
                .unwrap();
            let found = of_missing(&folder.cube("a.npy"));
            assert!(found > of_missing(&lines).max(0.0) - 0.2, "{found} with {} missing", missing.len());
            assert!((report.expected_snr.unwrap() - found).abs() < 2.0, "{report:?}, {found}");
        }
    }
}

#[test]
fn a_gap_among_clean_traces_is_not_judged_by_noisy_ones() {
    let shape = [1, 64, 128];
    let level = Array3::from_shape_fn(shape, |(_, y, _)| if y < 36 { 0.0 } else { 10.0 });
    let whole = stack(shape) + level * noise(shape, 11);
    let missing = Array2::from_shape_fn([1, 64], |(_, y)| y == 14);
    let result = Interpolator::new().runtime(cpu()).run_masked(whole.view(), missing.view()).unwrap();
    let found = decibels(result.slice(s![0, 14, ..]), whole.slice(s![0, 14, ..]));
    assert!(found > 20.0, "{found}");
}

#[test]
fn nothing_is_promised_of_traces_beyond_the_recorded_ones() {
    let mut cube = stack([1, 64, 128]);
    cube.slice_mut(s![0, ..2, ..]).fill(0.0);
    let folder = Folder::new();
    let volume = Volume::from_array(cube).unwrap();
    let report = Interpolator::new()
        .runtime(cpu())
        .run_file_with_report(&volume, None, &folder.output("a.npy"))
        .unwrap();
    assert_eq!((report.filled_traces, report.expected_snr), (2, None));
}

#[test]
fn a_few_gaps_are_filled_from_their_surroundings_alone() {
    let shape = [90, 100, 48];
    let clean = stack(shape);
    let missing = Array2::from_shape_fn([90, 100], |cell| {
        [(0, 0), (20, 70), (21, 70), (60, 30), (89, 50)].contains(&cell)
    });
    let filled = |cube: &Array3<f32>| {
        Interpolator::new().runtime(cpu()).run_masked(cube.view(), missing.view()).unwrap()
    };
    let result = filled(&clean);
    for ((x, y), _) in missing.indexed_iter().filter(|(_, is_missing)| **is_missing) {
        let least = if x % 89 == 0 { 15.0 } else { 30.0 };
        assert!(decibels(result.slice(s![x, y, ..]), clean.slice(s![x, y, ..])) > least, "{x}, {y}");
    }
    let mut other = clean.clone();
    other.slice_mut(s![80.., 85.., ..]).mapv_inplace(|sample| -sample);
    assert_eq!(filled(&other).slice(s![..80, .., ..]), result.slice(s![..80, .., ..]));
}
