//! A gather is what its traces have in common, and position runs along what varies.

use crate::common::field::*;
use crate::common::segy::{Field, Segy};
use crate::common::*;
use serde_json::{Value, json};
use wavepackets::ndarray::{Array3, Axis, concatenate, s};

/// At 10 m and 2 ms, this velocity is 2 samples a trace.
const BY_VELOCITY: &str = "fk --min-velocity 2500m/s";

fn offsets(count: usize, first: f64) -> Vec<f64> {
    (0..count).map(|n| first + 10.0 * n as f64).collect()
}

fn rough(offsets: &[f64]) -> Array3<f32> {
    gather(offsets) + slow_wave(offsets)
}

/// What the filter makes of the traces of one gather in an array, where they are evenly spaced.
fn as_array(folder: &Folder, gather: &Array3<f32>) -> Array3<f32> {
    folder.save("a.npy", gather);
    folder.job("fk a.npy b.npy --max-dip 2");
    folder.cube("b.npy")
}

fn numbered(record: i64, channel: i64, fields: Vec<Field>) -> Vec<Field> {
    [vec![(9, 4, 1 + record), (13, 4, 1 + channel)], fields].concat()
}

/// Filters `file` by velocity, and checks that its first traces come out as `expected`.
fn assert_filters(folder: &Folder, file: &Segy, expected: &Array3<f32>, key: &str) -> Value {
    folder.put("a.sgy", file);
    let result = folder.through(BY_VELOCITY);
    let found = decibels(&folder.traces("b.sgy").concat()[..expected.len()], expected);
    assert!(found > 45.0 && result["gather_key"] == key, "{found} dB, {result}");
    result
}

#[test]
fn position_runs_along_what_varies() {
    let folder = Folder::new();
    let all = offsets(40, 30.0);
    let data = rough(&all);
    let expected = as_array(&folder, &data);
    let h = |n: i64| all[n as usize];
    let scatter = |n: i64| 0.4 * (2.4 * (n * n) as f64).sin();
    let node = whole(&data, |_, n| numbered(n, 0, ray([-h(n), 0.0], [0.0; 2])));
    assert_eq!(assert_filters(&folder, &node, &expected, "receiver")["spacing_m"], json!([10.0, null]));
    let cmp = |n: i64| {
        [
            numbered(n, 2 * n, ray([scatter(n) - h(n) / 2.0, 0.0], [scatter(n) + h(n) / 2.0, 0.0])),
            vec![(21, 4, 7), (25, 4, 1 + n)],
        ]
        .concat()
    };
    assert_filters(&folder, &whole(&data, |_, n| cmp(n)), &expected, "midpoint");
    for depth_byte in [41, 49] {
        let level = |n: i64| {
            [ray([0.0; 2], [60.0 + 0.05 * n as f64, 0.0]), vec![(depth_byte, 4, -h(n) as i64)]].concat()
        };
        assert_filters(&folder, &whole(&data, |_, n| numbered(0, n, level(n))), &expected, "well");
    }
}

#[test]
fn nodes_of_several_components_are_receiver_gathers() {
    let folder = Folder::new();
    let all = offsets(40, 30.0);
    let data = rough(&all);
    let expected = as_array(&folder, &data);
    // Three nodes 400 m apart. The second component is the first, halved.
    let cube = Array3::from_shape_fn([40, 6, 160], |(shot, n, t)| data[[0, shot, t]] / (1 + n % 2) as f32);
    let fields = |shot: i64, n: i64| {
        [
            numbered(shot, n, ray([-all[shot as usize], 0.0], [400.0 * (n / 2) as f64, 0.0])),
            vec![(CODE, 2, 11 + n % 2)],
        ]
        .concat()
    };
    for channels in [2, 6] {
        folder.put("a.sgy", &whole(&cube.slice(s![.., ..channels, ..]).to_owned(), fields));
        assert_eq!(folder.through(BY_VELOCITY)["gather_key"], "receiver");
        assert!(decibels((2.0 * folder.cube("b.sgy")).slice(s![.., channels - 1, ..]), &expected) > 80.0);
    }
}

#[test]
fn a_gap_at_the_source_keeps_its_width_with_or_without_signs() {
    let folder = Folder::new();
    let all = offsets(55, -280.0);
    let is_recorded = |n: &usize| all[*n].abs() > 55.0;
    let kept: Vec<usize> = (0..55).filter(is_recorded).collect();
    let mut data = rough(&all);
    (0..55).filter(|n| !is_recorded(n)).for_each(|n| data.slice_mut(s![0, n, ..]).fill(0.0));
    let expected = as_array(&folder, &data).select(Axis(1), &kept);
    let data = data.select(Axis(1), &kept);
    let h = |n: i64| all[kept[n as usize]];
    assert_filters(
        &folder,
        &whole(&data, |_, n| numbered(0, n, ray([0.0; 2], [h(n), 0.0]))),
        &expected,
        "source",
    );
    assert_eq!(folder.through("interpolate --factor 1,2")["filled_traces"], kept.len() - 2);
    assert_filters(
        &folder,
        &whole(&data, |_, n| numbered(0, n, vec![(37, 4, h(n).abs() as i64)])),
        &expected,
        "record",
    );
}

#[test]
fn offsets_without_a_sign_do_not_interleave_the_sides() {
    let folder = Folder::new();
    let all = offsets(40, -193.0);
    let data = rough(&all).broadcast([3, 40, 160]).unwrap().to_owned();
    folder.put(
        "a.sgy",
        &whole(&data, |shot, n| vec![(189, 4, 1), (193, 4, 1 + shot), (37, 4, all[n as usize].abs() as i64)]),
    );
    folder.through(BY_VELOCITY);
    assert!(decibels(&folder.traces("b.sgy")[..40].concat(), &as_array(&folder, &rough(&all))) > 60.0);
}

#[test]
fn cables_are_taken_alone_and_none_is_joined() {
    let folder = Folder::new();
    let cable = rough(&offsets(24, 30.0));
    let data = concatenate![Axis(1), cable, cable, cable].broadcast([2, 72, 160]).unwrap().to_owned();
    let fields = |shot: i64, n: i64| {
        numbered(shot, n, ray([0.0; 2], [30.0 + 10.0 * (n % 24) as f64, 50.0 * (n / 24) as f64]))
    };
    assert_filters(&folder, &whole(&data, fields), &as_array(&folder, &cable), "cable");
    assert_eq!(folder.through("interpolate --factor 1,2")["filled_traces"], 2 * 3 * 23);
    assert!(folder.column("b.sgy", 85, 4).iter().all(|north| north % 5000 == 0));
}

#[test]
fn a_spacing_in_doubt_is_refused_or_warned_of() {
    let folder = Folder::new();
    let all = offsets(40, 30.0);
    let put = |fields: &dyn Fn(i64) -> Vec<Field>| {
        folder.put(
            "a.sgy",
            &whole(&rough(&all), |_, n| {
                [numbered(0, n, ray([0.0; 2], [all[n as usize], 0.0])), fields(n)].concat()
            }),
        );
    };
    put(&|n| vec![(37, 4, 500 + 3 * n)]);
    folder.assert_refused(&format!("{BY_VELOCITY} a.sgy b.sgy"), "--trace-spacing");
    assert_eq!(
        folder.through(&format!("{BY_VELOCITY} --trace-spacing 10m"))["spacing_m"],
        json!([null, 10.0])
    );
    put(&|_| vec![(71, 2, 1)]);
    assert_warns(&folder.through(BY_VELOCITY), "put the traces 10.000 m apart");
    put(&|n| ray([0.0; 2], [10.0 * n as f64 + 4.9 * (2.4 * (n * n) as f64).sin(), 0.0]));
    assert_warns(&folder.through(BY_VELOCITY), "not evenly spaced");
}

#[test]
fn new_traces_take_their_headers_from_their_neighbours() {
    let folder = Folder::new();
    let north = |n: i64| (2000.0 * (n as f64 / 24.0).sin()) as i64;
    let road = |_, n: i64| {
        vec![(21, 4, 1 + n), (71, 2, -10), (181, 4, 125 * n), (185, 4, north(n)), (99, 2, n / 20)]
    };
    folder
        .put("a.sgy", &Segy::of(&stack([1, 100, 48]), (0..100).filter(|n| n % 9 != 4).map(|n| (0, n)), road));
    assert_quiet(&folder.through("interpolate"));
    assert!(
        folder.column("b.sgy", 185, 4).into_iter().zip(0..).all(|(found, n)| (found - north(n)).abs() <= 3)
    );
    assert_eq!(folder.column("b.sgy", 99, 2)[67], 3);

    let all = offsets(30, -145.0);
    let data = gather(&all).broadcast([4, 30, 160]).unwrap().to_owned();
    for has_coordinates in [true, false] {
        let fields = |shot: i64, n: i64| {
            let places = if has_coordinates { ray([0.0; 2], [all[n as usize], 0.0]) } else { Vec::new() };
            [numbered(shot, n, places), vec![(37, 4, all[n as usize].abs() as i64)]].concat()
        };
        let mut file = whole(&data, fields);
        for trace in [105, 74, 33] {
            file.traces.remove(trace);
        }
        folder.put("a.sgy", &file);
        folder.through("interpolate");
        assert_eq!(folder.column("b.sgy", 37, 4), Vec::from_iter((0..120).map(|n| all[n % 30].abs() as i64)));
    }
}

#[test]
fn a_few_close_shots_stay_shots() {
    let folder = Folder::new();
    let data = rough(&offsets(40, 30.0));
    let shots = data.broadcast([5, 40, data.dim().2]).unwrap().to_owned();
    let file =
        whole(&shots, |shot, n| numbered(shot, n, ray([-shot as f64, 0.0], [30.0 + 10.0 * n as f64, 0.0])));
    assert_filters(&folder, &file, &as_array(&folder, &data), "source");
}

#[test]
fn a_stretch_of_other_steps_is_uneven() {
    let folder = Folder::new();
    for step in [2.5, 14.0, 15.0] {
        let offset = |n: i64| 30.0 + 10.0 * n.min(31) as f64 + step * (n - 31).max(0) as f64;
        let data = gather(&Vec::from_iter((0..40).map(offset)));
        folder.put("a.sgy", &whole(&data, |_, n| numbered(0, n, ray([0.0; 2], [offset(n), 0.0]))));
        assert_warns(&folder.through(BY_VELOCITY), "not evenly spaced");
    }
}

#[test]
fn a_counter_is_no_position() {
    let folder = Folder::new();
    let data = rough(&offsets(40, 30.0));
    for byte in [37, 41, 185] {
        let counter = |n: i64| numbered(0, n, vec![(byte, 4, 100 + n)]);
        folder.put("a.sgy", &whole(&data, |_, n| counter(n)));
        assert_warns(&folder.through(BY_VELOCITY), "as a counter");
        folder.put("a.sgy", &whole(&data, |_, n| [counter(n), vec![(49, 4, 500 + 10 * n)]].concat()));
        assert_eq!(folder.through(BY_VELOCITY)["spacing_m"], json!([null, 10.0]), "byte {byte}");
    }
    folder.put(
        "a.sgy",
        &whole(&data, |_, n| vec![(21, 4, 1 + n), (181, 4, 900 + 10 * n), (37, 4, 1 + 20 * n)]),
    );
    folder.assert_refused(&format!("{BY_VELOCITY} a.sgy b.sgy"), "--trace-spacing");
}
