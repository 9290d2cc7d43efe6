//! Denoising and interpolation of what field data throws at them.

use crate::common::field::*;
use crate::common::segy::Segy;
use crate::common::*;
use fastrand::Rng;
use wavepackets::ndarray::{Array3, Axis, s};
use wavepackets::{Denoiser, Error, Interpolator};

fn denoise(cube: &Array3<f32>) -> Array3<f32> {
    Denoiser::new().runtime(cpu()).run(cube.view()).unwrap()
}

fn without(cube: &Array3<f32>, is_missing: impl Fn(usize, usize) -> bool) -> Array3<f32> {
    Array3::from_shape_fn(cube.dim(), |(x, y, t)| if is_missing(x, y) { 0.0 } else { cube[[x, y, t]] })
}

fn interpolate(cube: &Array3<f32>) -> Array3<f32> {
    Interpolator::new().runtime(cpu()).run(cube.view()).unwrap()
}

#[test]
fn data_without_gain_is_denoised_at_every_time() {
    let shape = [24, 24, 512];
    let decay = Array3::from_shape_fn(shape, |(_, _, t)| (1.0 + t as f32 / 16.0).powi(-2));
    let clean = stack(shape);
    let noisy = &clean + 0.7 * noise(shape, 1);
    let gained = denoise(&noisy) * &decay;
    let raw = denoise(&(&noisy * &decay));
    let truth = &clean * &decay;
    for quarter in (0..4).map(|n| s![.., .., 128 * n..128 * (n + 1)]) {
        let found = decibels(raw.slice(quarter), truth.slice(quarter));
        assert!(
            found > 14.0 && found > decibels(gained.slice(quarter), truth.slice(quarter)) - 3.0,
            "{found}"
        );
    }
}

#[test]
fn the_level_may_change_from_place_to_place_and_is_reported() {
    let shape = [32, 96, 96];
    let clean = stack(shape);
    let white = noise(shape, 2);
    let level = |y: usize| 0.1 * 10f32.powf(y as f32 / 95.0);
    let added = Array3::from_shape_fn(shape, |(x, y, t)| level(y) * white[[x, y, t]]);
    let (found, report) = Denoiser::new().runtime(cpu()).run_with_report((&clean + &added).view()).unwrap();
    for y in [12, 48, 84] {
        let even = denoise(&(&clean + level(y) * &white));
        let around = s![.., y - 4..y + 4, ..];
        assert!(
            decibels(found.slice(around), clean.slice(around))
                > decibels(even.slice(around), clean.slice(around)) - 1.5
        );
    }
    assert!((report.noise_rms / f64::from(added.std(0.0)) - 1.0).abs() < 0.1, "{report:?}");
    assert!(report.coherence < 0.1, "{report:?}");
    let (_, leaky) =
        Denoiser::new().strength(15.0).runtime(cpu()).run_with_report((&clean + &added).view()).unwrap();
    assert!(leaky.coherence > 0.3, "{leaky:?}");
}

#[test]
fn bad_traces_spikes_and_bursts_go_without_harm_to_the_rest() {
    for shape in [[32, 32, 96], [1, 200, 192]] {
        let clean = stack(shape);
        let even = &clean + 0.3 * noise(shape, 3);
        let loud = noise(shape, 4);
        let mut random = Rng::with_seed(5);
        let mut noisy = even.clone();
        let mut good = Vec::new();
        for (mut trace, loud) in noisy.rows_mut().into_iter().zip(loud.rows()) {
            let kind = random.usize(..30);
            let at = random.usize(..shape[2] - 24);
            match kind {
                0 => trace.scaled_add(10.0, &loud),
                1 => trace[at] += 1e4,
                2 => trace.slice_mut(s![at..at + 24]).scaled_add(8.0, &loud.slice(s![..24])),
                _ => {}
            }
            good.push(kind > 2);
        }
        let of = |cube: &Array3<f32>, wanted: bool| -> Vec<f32> {
            cube.rows()
                .into_iter()
                .zip(&good)
                .filter(|(_, good)| **good == wanted)
                .flat_map(|(trace, _)| trace.to_vec())
                .collect()
        };
        let [found, control] = [&noisy, &even].map(denoise);
        let [on_good, on_bad] =
            [true, false].map(|wanted| decibels(&of(&found, wanted), &of(&clean, wanted)));
        assert!(
            on_good > decibels(&of(&control, true), &of(&clean, true)) - 1.5 && on_bad > 12.0,
            "{shape:?}: {on_good}, {on_bad}"
        );
    }
}

#[test]
fn quiet_traces_count_for_more_than_noisy_ones() {
    let shape = [32, 32, 96];
    let clean = stack(shape);
    let white = noise(shape, 6);
    let uneven = &white * &noise([32, 32, 1], 7).map(|x| (0.8 * x).exp());
    let [by_trace, even] =
        [&uneven / uneven.std(0.0), white].map(|noise| snr(&denoise(&(&clean + noise)), &clean));
    assert!(by_trace > even + 1.5, "{by_trace} and {even}");
}

#[test]
fn noise_that_is_smooth_across_traces_is_removed_too() {
    let clean = events([48, 48, 64]);
    let mut smooth = noise([50, 50, 66], 8);
    for axis in (0..3).map(Axis) {
        let third =
            |n: isize| smooth.slice_axis(axis, (n..smooth.len_of(axis) as isize + n - 2).into()).to_owned();
        smooth = third(0) + 2.0 * third(1) + third(2);
    }
    assert!(snr(&denoise(&(&clean + &smooth * (clean.std(0.0) / smooth.std(0.0)))), &clean) > 5.0);
}

#[test]
fn clean_data_comes_through() {
    for clean in [events([48, 48, 64]), shots([8, 48, 256])] {
        assert!(snr(&denoise(&clean), &clean) > 60.0, "{}", snr(&denoise(&clean), &clean));
    }
}

#[test]
fn every_second_trace_beats_the_neighbours_mean() {
    let line = stack([1, 201, 256]) + 0.03 * noise([1, 201, 256], 9);
    let mean = 0.5 * (&line.slice(s![.., ..-1;2, ..]) + &line.slice(s![.., 2..;2, ..]));
    let odd = s![.., 1..;2, ..];
    let filled = interpolate(&without(&line, |_, y| y % 2 == 1));
    assert!(decibels(filled.slice(odd), line.slice(odd)) > decibels(&mean, line.slice(odd)));
}

/// Every second trace aliases the steep ones from 0.125 cycles a sample, which is half their band.
fn crossing(shape: [usize; 3]) -> Array3<f32> {
    Array3::from_shape_fn(shape, |(x, y, t)| {
        let event = |(time, slope, strength): (f32, f32, f32)| {
            let arrival =
                time * shape[2] as f32 + slope * (y as f32 - shape[1] as f32 / 2.0) + 0.3 * x as f32;
            strength * ricker(t as f32 - arrival, 0.1)
        };
        [(0.3, 2.0, 1.0), (0.45, -1.8, 0.8), (0.7, 0.4, -1.0)].map(event).iter().sum()
    })
}

#[test]
fn aliased_events_are_restored() {
    let cases = [([1, 97, 320], cpu()), ([1, 97, 320], both()[1].clone()), ([10, 97, 256], cpu())];
    for (shape, runtime) in cases {
        let whole = crossing(shape);
        let coarse = whole.slice(s![.., ..;2, ..]);
        let fine = Interpolator::new().factor([1, 2]).runtime(runtime).run(coarse).unwrap();
        assert_eq!(fine.slice(s![.., ..;2, ..]), coarse);
        let found = decibels(fine.slice(s![.., 1..;2, ..]), whole.slice(s![.., 1..;2, ..]));
        assert!(found > 20.0, "{shape:?}: {found}");
    }
}

#[test]
fn a_finer_grid_has_strong_events_and_no_invented_noise() {
    let new_of = |cube: &Array3<f32>| {
        cube.select(Axis(1), &(0..cube.dim().1).filter(|y| y % 3 > 0).collect::<Vec<_>>())
    };
    let refined = |whole: &Array3<f32>| {
        let job = Interpolator::new().factor([1, 3]).runtime(cpu());
        new_of(&job.run(whole.slice(s![.., ..;3, ..])).unwrap())
    };
    let steep = crossing([12, 49, 256]);
    let found = refined(&steep);
    let best_gain = (&found * &new_of(&steep)).sum() / found.pow2().sum();
    assert!((best_gain - 1.0).abs() < 0.1, "{best_gain}");
    let random = noise([1, 97, 256], 4);
    assert!(snr(&refined(&random), &new_of(&random)) > -0.2);
}

#[test]
fn a_silent_centre_does_not_decide_for_a_finer_survey() {
    let mut whole = stack([121, 121, 32]);
    whole.slice_mut(s![37..84, 14..107, ..]).assign(&(1e-3 * noise([47, 93, 32], 5)));
    let fine = Interpolator::new().factor([1, 2]).runtime(cpu()).run(whole.slice(s![.., ..;2, ..])).unwrap();
    let outside = s![..30, 1..;2, ..];
    let found = decibels(fine.slice(outside), whole.slice(outside));
    assert!(found > 15.0, "{found}");
}

#[test]
fn a_hole_in_a_velocity_cube_does_not_ring() {
    let velocity = Array3::from_shape_fn([40, 40, 128], |(x, y, t)| {
        let layer = ((t as f32 + 0.2 * y as f32) / 25.0).floor();
        1500.0 + f32::from(t as f32 > 20.0 + 0.1 * x as f32) * (12.0 * t as f32 + 200.0 * layer)
    });
    let filled = interpolate(&without(&velocity, |x, y| x.abs_diff(20) < 7 && y.abs_diff(20) < 7));
    let hole = s![14..27, 14..27, ..];
    assert!(decibels(filled.slice(hole), velocity.slice(hole)) > 36.0);
    assert!(max_error(&filled, &velocity) < 500.0 && filled.iter().all(|&speed| speed >= 1500.0));
}

#[test]
fn a_finer_survey_has_its_lines_and_coordinates() {
    let folder = Folder::new();
    let truth = stack([21, 25, 48]);
    let coarse = truth.slice(s![..;2, ..;3, ..]).to_owned();
    let fields = |x: i64, y: i64| {
        vec![
            (189, 4, 10 + x),
            (193, 4, 300 + 6 * y),
            (71, 2, -10),
            (181, 4, 5000 + 600 * x),
            (185, 4, 9000 + 60 * x + 300 * y),
        ]
    };
    let present = wavepackets::ndarray::indices((11, 9)).into_iter().filter(|&cell| cell != (4, 4));
    folder.put("a.sgy", &Segy::of(&coarse, present, fields));
    let result = folder.job("interpolate a.sgy b.sgy --factor 2,3");
    assert_eq!(result["filled_traces"], 21 * 25 - 98);
    assert_warns(&result, "inline numbers");
    let expected =
        |value: fn(i64, i64) -> i64| (0..21 * 25).map(|n| value(n / 25, n % 25)).collect::<Vec<_>>();
    assert_eq!(folder.column("b.sgy", 189, 4), expected(|x, _| 20 + x));
    assert_eq!(folder.column("b.sgy", 193, 4), expected(|_, y| 300 + 2 * y));
    assert_eq!(folder.column("b.sgy", 181, 4), expected(|x, _| 5000 + 300 * x));
    assert_eq!(folder.column("b.sgy", 185, 4), expected(|x, y| 9000 + 30 * x + 100 * y));
    assert_eq!(folder.column("b.sgy", 1, 4), expected(|x, y| 1 + 25 * x + y));
    let fine = folder.cube("b.sgy");
    assert_eq!(fine.slice(s![..8;2, ..;3, ..]), coarse.slice(s![..4, .., ..]));
    assert!(snr(&fine, &truth) > 22.0, "{}", snr(&fine, &truth));

    folder.save("a.npy", &coarse);
    folder.job("interpolate a.npy b.npy --factor 2,3");
    assert_eq!(
        folder.cube("b.npy"),
        Interpolator::new().factor([2, 3]).runtime(cpu()).run(coarse.view()).unwrap()
    );
    folder.assert_refused("interpolate a.sgy b.sgy --factor 0,2", "from 1 to 8");
    folder.assert_refused("interpolate a.sgy b.sgy --factor 2 --gathers", "factor of 1");
    let section = Interpolator::new().factor([2, 1]).run(coarse.slice(s![..1, .., ..]));
    assert!(matches!(section, Err(Error::InvalidArgument(_))));
}

#[test]
fn finer_shots_have_their_offsets() {
    let folder = Folder::new();
    let truth = shots([3, 47, 128]);
    let coarse = truth.slice(s![.., ..;2, ..]).to_owned();
    let fields =
        |shot: i64, channel: i64| [shot_fields(shot, 2 * channel), vec![(13, 4, 1 + channel)]].concat();
    folder.put("a.sgy", &whole(&coarse, fields));
    folder.job("interpolate a.sgy b.sgy --factor 1,2 --gathers");
    assert_eq!(folder.column("b.sgy", 37, 4), (0..3 * 47).map(|n| 40 + 10 * (n % 47)).collect::<Vec<_>>());
    assert!(snr(&folder.cube("b.sgy"), &truth) > 25.0);
}

#[test]
fn segments_join_without_seams() {
    let folder = Folder::new();
    let shape = [80, 80, 96];
    let clean = events(shape);
    let mut random = Rng::with_seed(10);
    let missing: Vec<bool> = (0..80 * 80).map(|_| random.bool()).collect();
    folder.save("noisy.npy", &(&clean + clean.std(0.0) * noise(shape, 11)));
    folder.save("gappy.npy", &without(&clean, |x, y| missing[80 * x + y]));
    for (job, budget) in [("denoise noisy.npy", "56M"), ("interpolate gappy.npy", "60M")] {
        folder.job(&format!("{job} whole.npy"));
        folder.job(&format!("{job} cut.npy --memory {budget}"));
        let [whole, cut] = ["whole.npy", "cut.npy"].map(|name| folder.cube(name));
        assert!(distance(&cut, &whole) > 1e-4, "{job} was not cut");
        assert!(
            snr(&cut, &clean) > snr(&whole, &clean) - 0.5,
            "{job}: {} and {}",
            snr(&cut, &clean),
            snr(&whole, &clean)
        );
    }
}
