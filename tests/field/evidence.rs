//! Headers are evidence: what the samples contradict is set aside, and what no code says is found.

use crate::common::field::*;
use crate::common::segy::{Field, Segy};
use crate::common::*;
use serde_json::json;
use wavepackets::ndarray::{Array3, s};

const JOBS: [&str; 3] = ["compress --snr 30", "denoise", "fk --max-dip 2"];

#[test]
fn a_counter_is_no_weight_and_no_delay() {
    let folder = Folder::new();
    let line = stack([1, 24, 96]) + 0.1 * noise([1, 24, 96], 1);
    for job in JOBS.into_iter().chain(["interpolate --factor 1,2"]) {
        let run = |more: &dyn Fn(i64) -> Vec<Field>| {
            folder.put("a.sgy", &whole(&line, |_, n| [vec![(21, 4, 2 + 2 * n)], more(n)].concat()));
            (folder.through(job), folder.traces("b.sgy"))
        };
        let (plain, expected) = run(&|_| vec![]);
        assert_quiet(&plain);
        for byte in [WEIGHT, DELAY, 105, CODE] {
            let (result, found) = run(&|n| vec![(byte, 2, 3 + n)]);
            assert_warns(&result, &format!("byte {byte}"));
            assert!(
                found == expected && result["weights"].is_null() && result["delays"].is_null(),
                "{job}, {byte}"
            );
        }
    }
}

#[test]
fn true_weights_and_delays_are_stated() {
    let folder = Folder::new();
    let model = stack([1, 24, 110]);
    let late = |n: usize| n * n % 7;
    let line =
        Array3::from_shape_fn([1, 24, 96], |(_, n, t)| model[[0, n, t + late(n)]] * (1 << (n % 3)) as f32);
    folder.put(
        "a.sgy",
        &whole(&line, |_, n| {
            vec![(21, 4, 1 + n), (WEIGHT, 2, n % 3), (DELAY, 2, 2 * late(n as usize) as i64)]
        }),
    );
    for job in JOBS {
        let result = folder.through(job);
        assert!(result["weights"] == json!([0.0, 2.0]) && result["delays"] == json!([0.0, 8.0]), "{result}");
    }
    assert!(cli::run(&folder, "fk a.sgy c.sgy --max-dip 2").1.contains("used: weights from 0 to 2"));
}

#[test]
fn components_with_one_code_are_found() {
    let folder = Folder::new();
    let shot = shots([1, 32, 128]);
    let three = Array3::from_shape_fn([1, 96, 128], |(_, n, t)| {
        [1.0, -0.5, 0.2][n % 3] * shot[[0, n / 3, (t + 128 - 9 * (n % 3)) % 128]]
    });
    folder.put("a.sgy", &whole(&three, |_, n| [shot_fields(0, n / 3), vec![(13, 4, 1 + n)]].concat()));
    for job in JOBS {
        assert_warns(&folder.through(job), "3 components");
        assert!(
            decibels(folder.cube("b.sgy").slice(s![.., 2..;3, ..]), three.slice(s![.., 2..;3, ..])) >= 30.0,
            "{job}"
        );
    }
    folder.put("a.sgy", &whole(&three, |_, n| vec![(9, 4, 1), (13, 4, 1 + n)]));
    assert_warns(&folder.through("denoise"), "like the one 3 further on");

    // Coordinates that are rounded to four traces make sets too.
    folder.put(
        "a.sgy",
        &whole(&stack([1, 96, 64]), |_, n| vec![(21, 4, 1 + n), (73, 4, 100 + n / 4), (81, 4, 100 + n / 4)]),
    );
    assert_quiet(&folder.through(JOBS[0]));
}

#[test]
fn the_binary_header_counts_auxiliary_traces() {
    let folder = Folder::new();
    let truth = shots([4, 32, 128]);
    let sweep = |t: usize| 900.0 * (0.004 * (t * t) as f32).sin();
    for (first, count) in [(0, 32), (2, 32), (2, 34)] {
        let binary = vec![(3213, 2, count), (3215, 2, 2)];
        let data = Array3::from_shape_fn([4, 34, 128], |(x, y, t)| {
            truth.get([x, y.wrapping_sub(first), t]).copied().unwrap_or(sweep(t))
        });
        folder.put("a.sgy", &Segy { binary, ..whole(&data, shot_fields) });
        for job in JOBS.into_iter().chain(["regularize --template a.sgy"]) {
            assert_warns(&folder.through(job), "taken as auxiliary");
            let least = if job.starts_with("reg") { 15.0 } else { 30.0 };
            assert!(
                decibels(folder.cube("b.sgy").slice(s![.., first..first + 32, ..]), &truth) >= least,
                "{job}"
            );
        }
    }
    let binary = vec![(3213, 2, 32), (3215, 2, 2)];
    folder.put("a.sgy", &Segy { binary, ..whole(&shots([4, 34, 128]), shot_fields) });
    assert_warns(&folder.through("denoise"), "byte 3215");
}

#[test]
fn dead_traces_may_hold_nan() {
    let folder = Folder::new();
    let mut file = whole(&stack([8, 9, 48]), Segy::position);
    file.traces[40].1.fill(f32::NAN);
    folder.put("a.sgy", &file);
    folder.assert_refused("denoise a.sgy b.sgy", "--zero-nan");
    file.traces[40].0.push((CODE, 2, 2));
    folder.put("a.sgy", &file);
    for job in JOBS {
        folder.through(job);
        assert!(decibels(&folder.samples("b.sgy", 1), &folder.samples("a.sgy", 1)) > 29.0, "{job}");
        assert!(job == JOBS[0] || folder.samples("b.sgy", 2).iter().all(|sample| sample.is_nan()), "{job}");
    }
    assert_eq!(folder.through("interpolate")["filled_traces"], 1);
    folder.assert_refused("compress a.sgy b.wpk --max-error 0", "--zero-nan");
}

#[test]
fn lines_that_were_written_twice_leave_the_grid_whole() {
    let folder = Folder::new();
    let mut file = Segy::survey(&stack([10, 12, 48]), |x, y| (x, y) != (2, 3));
    file.traces.extend_from_within(80..);
    folder.put("a.sgy", &file);
    for flags in ["", " --inline-byte 189 --crossline-byte 193"] {
        let result = folder.through(&format!("interpolate{flags}"));
        assert_warns(&result, "39 of the traces repeat");
        assert!(result["filled_traces"] == 1 && result["shape"] == json!([10, 12, 48]), "{result}");
    }
}

#[test]
fn delays_that_rise_evenly_must_help_or_be_trusted() {
    let folder = Folder::new();
    let flat = stack([1, 1, 96]).broadcast([1, 40, 96]).unwrap().to_owned();
    for level in [0.1, 5.0] {
        let line = &flat + level * noise([1, 40, 96], 1);
        folder.put("a.sgy", &whole(&line, |_, n| vec![(21, 4, 1 + n), (DELAY, 2, 4 * n)]));
        assert_warns(&folder.through("denoise"), "--trust-headers");
        assert_eq!(folder.through("denoise --trust-headers")["delays"], json!([0.0, 156.0]));
    }
}
