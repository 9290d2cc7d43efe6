//! Which samples are data: roles, mutes, nulls, delays, weights and components, in every job.

use crate::common::field::*;
use crate::common::segy::Segy;
use crate::common::*;
use wavepackets::ndarray::{Array3, Axis, s};
use wavepackets::{Compressor, Denoiser, Interpolator, Null, Target};

const SHOTS: [usize; 3] = [6, 32, 128];
const JOBS: [&str; 3] = ["compress --snr 30", "denoise", "fk --max-dip 2"];
const REGULARIZE: &str = "regularize --template clean.sgy";

/// A folder with clean shots in clean.sgy, and the SNR that each of `jobs` gives on them.
fn clean_shots(jobs: &[&str]) -> (Folder, Vec<f64>) {
    let folder = Folder::new();
    let file = whole(&shots(SHOTS), shot_fields);
    folder.put("clean.sgy", &file);
    folder.put("a.sgy", &file);
    let score = |job: &&str| {
        folder.through(job);
        decibels(&folder.samples("b.sgy", 1), &shots(SHOTS))
    };
    let scores = jobs.iter().map(score).collect();
    (folder, scores)
}

#[test]
fn auxiliary_traces_pass_through_and_change_nothing() {
    let jobs = [&JOBS[..], &[REGULARIZE]].concat();
    let (folder, clean) = clean_shots(&jobs);
    let mut file = whole(&shots(SHOTS), shot_fields);
    let sweep: Vec<f32> = (0..SHOTS[2]).map(|t| 900.0 * (0.004 * (t * t) as f32).sin()).collect();
    for shot in (0..SHOTS[0]).rev() {
        let fields = [shot_fields(shot as i64, -1), vec![(CODE, 2, 6)]].concat();
        file.traces.insert(shot * SHOTS[1], (fields, sweep.clone()));
    }
    folder.put("a.sgy", &file);
    for (job, clean) in jobs.iter().zip(clean) {
        folder.through(job);
        let seismic = decibels(&folder.samples("b.sgy", 1), &shots(SHOTS));
        assert!((seismic - clean).abs() < 0.2, "{job}: {seismic} for {clean}");
        if *job != REGULARIZE {
            let least = if job.starts_with("compress") { 30.0 } else { f64::INFINITY };
            assert!(decibels(&folder.samples("b.sgy", 6), &sweep.repeat(SHOTS[0])) >= least, "{job}");
        }
    }
}

#[test]
fn dead_traces_count_as_absent_whatever_they_hold() {
    let (folder, _) = clean_shots(&[]);
    let mut dead = whole(&shots(SHOTS), shot_fields);
    let mut absent = dead.clone();
    for (n, code) in [(150, 2), (71, 3), (9, 2)] {
        dead.traces[n].0.push((CODE, 2, code));
        dead.traces[n].1 = (noise([1, 1, SHOTS[2]], n as u64) * 3000.0).into_iter().collect();
        absent.traces.remove(n);
    }
    for job in [JOBS[1], JOBS[2], REGULARIZE] {
        let [without, with] = [&absent, &dead].map(|file| {
            folder.put("a.sgy", file);
            folder.through(job);
            folder.samples("b.sgy", 1)
        });
        assert!(decibels(&with, &without) > 80.0, "{job}");
        assert!(job == REGULARIZE || folder.samples("b.sgy", 2) == folder.samples("a.sgy", 2), "{job}");
    }
    folder.through(JOBS[0]);
    for code in 1..=3 {
        assert!(decibels(&folder.samples("b.sgy", code), &folder.samples("a.sgy", code)) >= 30.0);
    }
    let info = folder.job("info a.sgy");
    assert!(info["dead_traces"] == 3 && info["max"].as_f64().unwrap() < 2.0, "{info}");
    assert_eq!(folder.through("interpolate")["filled_traces"], 3);
    assert!(decibels(&folder.samples("b.sgy", 1), &shots(SHOTS)) > 35.0);
}

#[test]
fn an_empty_auxiliary_trace_is_not_filled() {
    let folder = Folder::new();
    let mut file = whole(&shots(SHOTS), shot_fields);
    file.traces[70].0.push((CODE, 2, 4));
    file.traces[70].1.fill(0.0);
    folder.put("a.sgy", &file);
    assert_warns(&folder.through("interpolate"), "nothing was filled");
    assert!(folder.bytes("a.sgy") == folder.bytes("b.sgy"));
}

fn muted(cube: &Array3<f32>) -> Array3<f32> {
    let live = |(_, y, t): (usize, usize, usize)| (20 + y / 2..90).contains(&t);
    Array3::from_shape_fn(cube.dim(), |at| if live(at) { cube[at] } else { 0.0 })
}

#[test]
fn mutes_of_arrays_stay_zero_and_enter_no_estimate() {
    let shape = [24, 28, 96];
    let truth = stack(shape);
    let noisy = &truth + &noise(shape, 1);
    for runtime in both() {
        let denoise = |cube: &Array3<f32>| Denoiser::new().runtime(runtime.clone()).run(cube.view()).unwrap();
        let found = denoise(&muted(&noisy));
        assert!(found == muted(&found));
        assert!(snr(&found, &muted(&truth)) > snr(&muted(&denoise(&noisy)), &muted(&truth)) - 1.0);
    }
    let mut holed = muted(&truth);
    holed.slice_mut(s![10, 5..9, ..]).fill(0.0);
    let filled = Interpolator::new().runtime(cpu()).run(holed.view()).unwrap();
    let filled = filled.slice(s![10, 5..9, ..]);
    assert!(filled.slice(s![.., ..21]).iter().chain(filled.slice(s![.., 90..])).all(|&sample| sample == 0.0));
    assert!(decibels(filled.slice(s![.., 26..90]), truth.slice(s![10, 5..9, 26..90])) > 20.0);
}

#[test]
fn mutes_of_files_stay_zero() {
    let folder = Folder::new();
    let shape = [12, 28, 96];
    folder.put("a.sgy", &Segy::survey(&muted(&(stack(shape) + noise(shape, 1))), |_, _| true));
    for job in JOBS.iter().chain(&["compress --keep 0.05", "compress --max-error 1", "compress --bits 1"]) {
        folder.through(job);
        let found = folder.cube("b.sgy");
        assert!(found == muted(&found) && found.iter().any(|&sample| sample != 0.0), "{job}");
    }
}

#[test]
fn nulls_come_back_exactly() {
    let folder = Folder::new();
    let truth = stack([16, 16, 64]);
    for (null, flag) in [(-999.25, ""), (1e30, ""), (77.0, " --null 77")] {
        let mut cube = truth.clone();
        cube.slice_mut(s![..4, ..5, ..]).fill(null);
        cube.slice_mut(s![9, 9, 20..24]).fill(null);
        folder.put("a.sgy", &Segy::survey(&cube, |_, _| true));
        for job in JOBS {
            let result = folder.through(&format!("{job}{flag}"));
            if flag.is_empty() {
                assert_warns(&result, "--null none");
            }
            let mut found = folder.cube("b.sgy");
            assert!(found.iter().zip(&cube).all(|(&found, &was)| (found == null) == (was == null)), "{job}");
            found.zip_mut_with(&truth, |found, &truth| *found = if *found == null { truth } else { *found });
            assert!(snr(&found, &truth) > 29.0, "{job} of {null}: {}", snr(&found, &truth));
        }
    }
    let mut cube = truth;
    cube.slice_mut(s![..4, ..5, ..30]).fill(-999.25);
    let size = |null| Compressor::new(Target::Snr(30.0)).null(null).encode(cube.view()).unwrap().0.len();
    assert!(size(Null::None) < size(Null::Auto), "as data, the nulls should hide all else");
}

#[test]
fn a_spike_that_holds_the_energy_is_named() {
    let folder = Folder::new();
    let mut cube = stack([16, 16, 64]);
    cube[[7, 9, 30]] = 2e4;
    folder.put("a.sgy", &Segy::survey(&cube, |_, _| true));
    assert_warns(&folder.through(JOBS[0]), "inline 107, crossline 2018");
}

#[test]
fn components_are_processed_apart() {
    let folder = Folder::new();
    let shot = shots([1, 32, 128]);
    let components = [(12, 1.0), (14, -0.5), (13, 0.01)];
    let interleaved = Array3::from_shape_fn([1, 96, 128], |(_, n, t)| {
        components[n % 3].1 * shot[[0, n / 3, (t + 128 - 9 * (n % 3)) % 128]]
    });
    let fields = |_, n: i64| vec![(9, 4, 1), (13, 4, n + 1), (CODE, 2, components[n as usize % 3].0)];
    folder.put("a.sgy", &whole(&interleaved, fields));
    for job in JOBS {
        folder.through(job);
        for (code, _) in components {
            let score = decibels(&folder.samples("b.sgy", code), &folder.samples("a.sgy", code));
            assert!(score >= 30.0, "{job} of {code}: {score}");
        }
    }
}

#[test]
fn delays_are_aligned_for_the_work() {
    let (folder, clean) = clean_shots(&[REGULARIZE]);
    let mut late = shots(SHOTS);
    for mut shot in late.axis_iter_mut(Axis(0)).step_by(2) {
        let later = shot.slice(s![.., 10..]).to_owned();
        shot.slice_mut(s![.., ..118]).assign(&later);
    }
    let fields =
        |shot, channel| [shot_fields(shot, channel), vec![(DELAY, 2, 20 - 20 * (shot % 2))]].concat();
    folder.put("a.sgy", &whole(&late, fields));
    folder.through(REGULARIZE);
    assert!(decibels(&folder.samples("b.sgy", 1), &shots(SHOTS)) > clean[0] - 1.0);
    for job in JOBS {
        folder.through(job);
        assert!(snr(&folder.cube("b.sgy"), &late) >= 30.0, "{job}");
        assert_eq!(folder.column("b.sgy", DELAY, 2), folder.column("a.sgy", DELAY, 2));
    }
}

#[test]
fn trace_weights_are_allowed_for() {
    let folder = Folder::new();
    let weight = |x: usize, y: usize| (x * 7 + y * y) % 4;
    let mut cube = stack([16, 16, 64]);
    cube.indexed_iter_mut().for_each(|((x, y, _), sample)| *sample *= (1 << weight(x, y)) as f32);
    let fields =
        |x, y| [Segy::position(x, y), vec![(WEIGHT, 2, weight(x as usize, y as usize) as i64)]].concat();
    folder.put("a.sgy", &whole(&cube, fields));
    for job in JOBS {
        folder.through(job);
        assert!(snr(&folder.cube("b.sgy"), &cube) > 29.0, "{job}");
    }
    assert_warns(&folder.job("convert a.sgy b.npy"), "not applied");
    assert!(folder.cube("b.npy") == cube);
}

#[test]
fn statistics_leave_out_absent_cells() {
    let folder = Folder::new();
    folder.put("a.sgy", &Segy::survey(&Array3::from_elem([9, 9, 20], 2.0), |x, y| x + y > 5));
    let info = folder.job("info a.sgy");
    assert!(info["rms"] == 2.0 && info["min"] == 2.0, "{info}");
}
