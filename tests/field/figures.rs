//! An SNR is that of the signal, and holds everywhere or is warned of. A mute removes what it names.

use crate::common::field::*;
use crate::common::segy::npy;
use crate::common::*;
use std::f32::consts::TAU;
use wavepackets::ndarray::{Array3, Axis, s};

const SHAPE: [usize; 3] = [24, 24, 96];

#[test]
fn a_bias_is_no_signal() {
    let folder = Folder::new();
    let ramp = Array3::from_shape_fn(SHAPE, |(_, _, t)| 0.05 * t as f32);
    for cube in [stack(SHAPE) + 32768.0, stack(SHAPE) + ramp + 40.0 * noise([24, 24, 1], 1)] {
        folder.save("a.npy", &cube);
        for flags in ["", " --segment 12,24,32"] {
            let stated =
                folder.job(&format!("compress a.npy a.wpk --snr 25{flags}"))["snr_db"].as_f64().unwrap();
            let compared = folder.job("compare a.npy a.wpk")["snr_db"].as_f64().unwrap();
            let reached = signal_snr(folder.cube("a.wpk").view(), cube.view());
            assert!((25.0..25.5).contains(&reached), "{reached}");
            assert!(
                (stated - reached).abs() < 1e-3 && (compared - reached).abs() < 1e-3,
                "{stated}, {compared}, {reached}"
            );
        }
    }
}

#[test]
fn balancing_follows_the_signal_and_not_its_bias() {
    let folder = Folder::new();
    let decay = Array3::from_shape_fn([1, 64, 400], |(_, _, t)| 0.985f32.powi(t as i32));
    let cube = stack([1, 64, 400]) * decay + 0.2 * noise([1, 64, 1], 1);
    folder.save("a.npy", &cube);
    assert_quiet(&folder.job("compress a.npy a.wpk --snr 25 --balance"));
    assert!(signal_snr(folder.cube("a.wpk").slice(s![.., .., 300..]), cube.slice(s![.., .., 300..])) > 20.0);
}

#[test]
fn weak_places_and_channels_are_warned_of() {
    let folder = Folder::new();
    let scaled =
        |gain: fn(usize, usize) -> f32| Array3::from_shape_fn(SHAPE, |(x, y, _)| gain(x, y)) * stack(SHAPE);
    let merged = scaled(|x, _| if x < 12 { 1.0 } else { 30.0 });
    folder.save("a.npy", &merged);
    for flags in ["", " --segment 7,24,50"] {
        let result = folder.job(&format!("compress a.npy a.wpk --snr 25{flags}"));
        assert_warns(&result, "lines 0 to 11");
        assert_warns(&result, "--balance");
        let edge = |end: &str, c: usize| result["worst_tile"][end][c].as_u64().unwrap() as usize;
        let tile = s![
            edge("start", 0)..edge("end", 0),
            edge("start", 1)..edge("end", 1),
            edge("start", 2)..edge("end", 2)
        ];
        let reached = signal_snr(folder.cube("a.wpk").slice(tile), merged.slice(tile));
        assert!(
            !flags.is_empty() || (result["worst_tile"]["snr_db"].as_f64().unwrap() - reached).abs() < 1e-3
        );
        assert!((result["far_below"].as_f64().unwrap() - 0.5).abs() < 0.1, "{result}");
    }
    assert_quiet(&folder.job("compress a.npy a.wpk --snr 25 --balance"));
    folder.save("a.npy", &scaled(|_, y| if y % 3 == 1 { 0.02 } else { 1.0 }));
    assert_warns(&folder.job("compress a.npy a.wpk --snr 25"), "are weak");
    folder.save("a.npy", &shots([8, 48, 256]));
    assert_quiet(&folder.job("compress a.npy a.wpk --snr 25"));
}

#[test]
fn nulls_need_no_list() {
    let folder = Folder::new();
    for null in [-32768.0, -999_999.0, 77.0] {
        let mut cube = stack(SHAPE);
        cube.slice_mut(s![..6, .., ..]).fill(null);
        folder.save("a.npy", &cube);
        assert_warns(&folder.job("compress a.npy a.wpk --snr 30"), "--null none");
        assert!(decibels(folder.cube("a.wpk").slice(s![6.., .., ..]), cube.slice(s![6.., .., ..])) >= 30.0);
    }
}

#[test]
fn doubles_differ_from_their_rounding() {
    let folder = Folder::new();
    let doubles: Vec<u8> = (1..=24).flat_map(|n| f64::from(n).sqrt().to_le_bytes()).collect();
    std::fs::write(folder.path("a.npy"), npy("<f8", false, "2, 3, 4", &doubles)).unwrap();
    folder.save("b.npy", &folder.cube("a.npy"));
    assert!(
        ["a.npy b.npy", "b.npy a.npy"]
            .iter()
            .all(|pair| folder.job(&format!("compare {pair}"))["exact"] == false)
    );
}

#[test]
fn a_mute_is_a_notch_and_a_low_cut() {
    let folder = Folder::new();
    let shape = [1, 24, 500];
    // At 4 ms, none of these has a whole number of cycles in a trace.
    let tone = |hertz: f32| {
        Array3::from_shape_fn(shape, |(_, y, t)| (TAU * hertz * 0.004 * t as f32 + (y * y) as f32).sin())
    };
    let kept = tone(21.3) + tone(47.1);
    for (noise, flags) in [
        (tone(59.3), "frequency=55:65Hz --sample-interval 4ms"),
        (tone(3.2) + 5.0, "frequency=0:7Hz --sample-interval 4ms"),
        (tone(59.3), "frequency=1100:1300MHz --sample-interval 0.2ns"),
    ] {
        folder.save("a.npy", &(&kept + noise));
        folder.job(&format!("denoise a.npy b.npy --strength 0 --mute {flags}"));
        assert!(snr(&folder.cube("b.npy"), &kept) > 35.0, "{flags}: {}", snr(&folder.cube("b.npy"), &kept));
    }
    let (code, _, words) = cli::run(&folder, "denoise a.npy c.npy --mute frequency=0:0.1,frequency=0.2:0.3");
    assert!(code == 2 && words.contains("repeat --mute"), "{words}");
}

#[test]
fn a_mute_takes_one_side_and_leaves_the_other() {
    let folder = Folder::new();
    let event = |slope: f32| {
        Array3::from_shape_fn([1, 64, 256], |(_, y, t)| {
            ricker(t as f32 - 128.0 - slope * (y as f32 - 32.0), 0.08)
        })
    };
    folder.save("a.npy", &(event(1.5) + event(-1.5)));
    // Events rise towards their azimuth.
    for (azimuth, slope) in [("0:180", 1.5), ("180:360", -1.5)] {
        folder.job(&format!("denoise a.npy b.npy --strength 0 --mute velocity=0:5000m/s,azimuth={azimuth} --sample-interval 2ms --trace-spacing 10m"));
        assert!(
            snr(&folder.cube("b.npy"), &event(slope)) > 18.0,
            "{}",
            snr(&folder.cube("b.npy"), &event(slope))
        );
    }
}

#[test]
fn a_trace_that_grows_wildly_is_named() {
    let folder = Folder::new();
    let mut line = stack([1, 40, 96]);
    line.slice_mut(s![0, 17, ..]).mapv_inplace(|sample| 1e-3 * sample);
    folder.save("a.npy", &line);
    assert_warns(&folder.job("fk a.npy b.npy --max-dip 1"), "[0, 17] has grown");
}

#[test]
fn a_notch_works_beside_a_mute_and_before_the_noise_is_judged() {
    let folder = Folder::new();
    let shape = [1, 48, 400];
    let hum = Array3::from_shape_fn(shape, |(_, y, t)| 3.0 * (TAU * 0.31 * t as f32 + (y * y) as f32).sin());
    let live = Array3::from_shape_fn(shape, |(_, y, t)| f32::from((2 * y + 5..350).contains(&t)));
    let truth = stack(shape) * &live;
    let noisy = &truth + 0.1 * noise(shape, 1) * &live;
    let [with_hum, without] =
        [(&noisy + hum * live, " --mute frequency=0.3:0.32"), (noisy, "")].map(|(input, flags)| {
            folder.save("a.npy", &input);
            folder.job(&format!("denoise a.npy b.npy{flags}"));
            snr(&folder.cube("b.npy"), &truth)
        });
    assert!(with_hum > without - 2.0, "{with_hum} for {without}");
}

#[test]
fn a_bias_of_each_trace_does_not_spoil_new_ones() {
    let folder = Folder::new();
    let truth = stack(SHAPE);
    let is_new = s![2..;5, 1..;3, ..];
    let [biased, plain] = [30.0, 0.0].map(|level| {
        let mut input = &truth + level * noise([24, 24, 1], 1);
        input.slice_mut(is_new).fill(0.0);
        folder.save("a.npy", &input);
        folder.job("interpolate a.npy b.npy");
        let error = folder.cube("b.npy") - &truth;
        let means = error.mean_axis(Axis(2)).unwrap().insert_axis(Axis(2));
        decibels((error - means + &truth).slice(is_new), truth.slice(is_new))
    });
    assert!(biased > plain.min(35.0) - 1.0, "{biased} for {plain}");
}
