//! Compression: its targets, its format, and what damage does to it.

mod common;

use common::parsers::{exercise, reseal};
use common::segy::Segy;
use common::*;
use proptest::prelude::*;
use wavepackets::ndarray::{Array3, s};
use wavepackets::*;

fn field(shape: [usize; 3]) -> Array3<f32> {
    events(shape) + noise(shape, 1) * 0.02
}

/// Encodes and decodes, and holds the report to what really came back.
fn round_trip(compressor: Compressor, cube: &Array3<f32>) -> (Array3<f32>, Report) {
    let (bytes, report) = compressor.encode(cube.view()).unwrap();
    let back = decode(&bytes, &cpu()).unwrap();
    assert_eq!(report.bytes, bytes.len() as u64);
    if report.backend == Backend::Cpu {
        assert_eq!(report.quality.max_error, max_error(&back, cube));
    }
    assert!(back == cube || (report.quality.snr() - signal_snr(back.view(), cube.view())).abs() < 0.01);
    (back, report)
}

#[test]
fn size_and_snr_targets_are_met_closely() {
    for (shape, effort) in
        [([40, 51, 67], Effort::Fast), ([1, 300, 411], Effort::Default), ([33, 47, 50], Effort::Best)]
    {
        let cube = field(shape);
        for compressor in
            [|target| Compressor::new(target), |target| Compressor::new(target).segment([30, 200, 300])]
        {
            for bits in [0.1, 0.5, 4.0, 14.0] {
                let reached = round_trip(compressor(Target::Bits(bits)).effort(effort), &cube).1.bits();
                assert!((0.97 * bits..=bits).contains(&reached), "{shape:?}: {reached} for {bits}");
            }
            for wanted in [3.0, 20.0, 45.0, 100.0] {
                let reached = signal_snr(
                    round_trip(compressor(Target::Snr(wanted)).effort(effort), &cube).0.view(),
                    cube.view(),
                );
                assert!((wanted..=wanted + 0.5).contains(&reached), "{shape:?}: {reached} for {wanted}");
            }
        }
    }
}

#[test]
fn it_beats_quantising_the_samples() {
    // A uniform quantiser with an ideal memoryless coder, at the same error.
    let cube = events([48, 48, 64]);
    let report = round_trip(Compressor::new(Target::MaxError(0.005)), &cube).1;
    let mut counts = std::collections::HashMap::<i32, f64>::new();
    cube.iter().for_each(|sample| {
        *counts.entry((sample / 0.01).round() as i32).or_default() += 1.0 / cube.len() as f64
    });
    assert!(report.bits() < 0.4 * counts.values().map(|p| -p * p.log2()).sum::<f64>());
}

#[test]
fn a_generous_target_is_exact() {
    let cube = field([20, 21, 22]);
    for target in [Target::Bits(40.0), Target::Snr(200.0), Target::MaxError(0.0), Target::MaxError(1e-9)] {
        let (back, report) = round_trip(Compressor::new(target), &cube);
        assert!(back == cube && report.bits() < 33.0, "{target:?}");
    }
}

#[test]
fn kept_packets_decode_alike_on_both_back_ends() {
    let cube = events([30, 33, 40]);
    let plan = Plan::builder([30, 33, 40]).runtime(cpu()).build().unwrap();
    let mut largest = plan.forward(cube.view()).unwrap();
    largest.keep_largest(cube.len() / 50);
    let thresholded = snr(&plan.adjoint(&largest).unwrap(), &cube);
    for runtime in both() {
        let (bytes, report) = Compressor::new(Target::Keep(0.02))
            .effort(Effort::Fast)
            .runtime(runtime)
            .encode(cube.view())
            .unwrap();
        let [on_cpu, on_gpu] = both().map(|runtime| decode(&bytes, &runtime).unwrap());
        assert!(
            distance(&on_gpu, &on_cpu) < 1e-4
                && (signal_snr(on_cpu.view(), cube.view()) - report.quality.snr()).abs() < 0.01
        );
        assert!(
            report.quality.snr() > thresholded + 4.0 && report.bits() < 0.02 * 32.0,
            "{report:?} {thresholded}"
        );
    }
}

#[test]
fn odd_cubes_work_with_every_target() {
    let mut spike = Array3::zeros([30, 30, 30]);
    spike[[7, 8, 9]] = -3.0;
    let mut holed = field([24, 25, 40]) + 5.0;
    holed.slice_mut(s![3..9, ..;2, ..]).fill(0.0);
    let exact = [Array3::zeros([20, 20, 20]), Array3::from_elem([20, 20, 20], -7.3)];
    let scaled = [1e-5, 1e20, 1e-35, 1e37].map(|gain| field([20, 22, 30]) * gain);
    for (n, cube) in exact
        .iter()
        .chain(&scaled)
        .chain([&spike, &holed, &noise([3, 2, 5], 2), &noise([1, 1, 1], 3)])
        .enumerate()
    {
        let peak = f64::from(cube.fold(0.0, |peak: f32, x| peak.max(x.abs())));
        let bits = 1.0 + 1000.0 / cube.len() as f64;
        for target in
            [Target::Bits(bits), Target::Snr(25.0), Target::MaxError(0.01 * peak), Target::Keep(0.1)]
        {
            let (back, report) = round_trip(Compressor::new(target).runtime(cpu()), cube);
            assert!(n >= exact.len() || back == cube);
            assert!(
                cube.rows().into_iter().zip(back.rows()).all(|(a, b)| a.iter().any(|&x| x != 0.0) || a == b)
            );
            let met = match target {
                Target::Bits(_) => report.bits() <= bits && (report.bits() >= 0.97 * bits || back == cube),
                Target::Snr(_) => {
                    (25.0..=25.5).contains(&signal_snr(back.view(), cube.view())) || back == cube
                }
                Target::MaxError(bound) => max_error(&back, cube) <= bound,
                // Zeros would leave all of the energy. A tenth of the packets leave far less, even of noise.
                _ => report.quality.error <= 0.8 * report.quality.energy,
            };
            assert!(met, "cube {n}, {target:?}: {report:?}");
        }
    }
}

#[test]
fn impossible_targets_say_so() {
    let cube = field([8, 8, 8]);
    let error = |target| Compressor::new(target).encode(cube.view()).unwrap_err();
    assert!(
        matches!(error(Target::Bits(0.1)), Error::TargetOutOfReach(message) if message.contains("more than 0.9"))
    );
    for target in [
        Target::Bits(0.0),
        Target::Bits(f64::NAN),
        Target::Snr(-3.0),
        Target::MaxError(-1.0),
        Target::Keep(1.5),
    ] {
        assert!(matches!(error(target), Error::InvalidArgument(_)));
    }
    let nan = Array3::from_shape_fn([4, 5, 6], |at| if at == (1, 2, 3) { f32::NAN } else { 1.0 });
    assert!(matches!(
        Compressor::new(Target::Snr(9.0)).encode(nan.view()),
        Err(Error::NotFinite { index: [1, 2, 3], .. })
    ));
}

/// Each golden file's name, and the SNR that it had when it was written. Beside each is a .npy file
/// of the samples that the release which wrote it decoded.
const GOLDEN: [(&str, f64); 6] = [
    ("cosines", 70.1557),
    ("bounded", 35.3586),
    ("exact", f64::INFINITY),
    ("packets", 12.9711),
    ("segments", 40.0942),
    ("survey", 25.0113),
];

/// Those of version 2. Their blocks and tiles are smaller than the encoder would choose, so that they have several.
const GOLDEN_2: [&str; 12] = [
    "cosines_2",
    "bounded_2",
    "quick",
    "balanced",
    "masked",
    "groups",
    "rounded_ibm",
    "exact_floats",
    "exact_integers",
    "exact_palette",
    "exact_doubles",
    "exact_ibm",
];

fn golden_path(name: &str, extension: &str) -> String {
    let version = if GOLDEN_2.contains(&name) { 2 } else { 1 };
    format!("{}/tests/golden/v{version}/{name}.{extension}", env!("CARGO_MANIFEST_DIR"))
}

fn golden(name: &str) -> Vec<u8> {
    std::fs::read(golden_path(name, "wpk")).unwrap()
}

fn golden_source(name: &str) -> Array3<f32> {
    let mut cube = events([14, 19, 37]);
    match name {
        "exact" => return Array3::from_shape_fn([3, 4, 5], |(x, y, t)| (x * y * t) as f32 / 3.0),
        "segments" => cube.indexed_iter_mut().for_each(|((x, ..), sample)| *sample += 0.4 * x as f32),
        "survey" => cube.mapv_inplace(|sample| (100.0 * sample).round()),
        _ => {}
    }
    cube.slice_mut(s![5, 2..7, ..]).fill(0.0);
    cube
}

fn golden_survey() -> Vec<u8> {
    Segy { format: 3, ..Segy::survey(&golden_source("survey"), |x, y| x != 5 || !(2..5).contains(&y)) }
        .bytes()
}

#[test]
fn golden_files_decode_to_their_pinned_samples() {
    for name in GOLDEN.map(|(name, _)| name).into_iter().chain(GOLDEN_2) {
        let path = golden_path(name, "npy");
        let pinned = npyz::NpyFile::new(std::fs::File::open(path).unwrap()).unwrap();
        let shape = std::array::from_fn::<_, 3, _>(|c| pinned.shape()[c] as usize);
        let pinned = match name {
            "exact_doubles" => pinned.into_vec::<f64>().unwrap().into_iter().map(|x| x as f32).collect(),
            _ => pinned.into_vec::<f32>().unwrap(),
        };
        let pinned = Array3::from_shape_vec(shape, pinned).unwrap();
        let peak = pinned.iter().filter(|&&x| x != -999.25).fold(0.0, |peak, x| x.abs().max(peak)) as f64;
        // Machines differ in the rounding of the transforms, and in nothing else.
        let tolerance = match name {
            _ if name.starts_with("exact") || name == "survey" => 0.0,
            "packets" => 2e-5 * peak,
            _ => 1e-6 * peak,
        };
        for runtime in both() {
            let error = max_error(&decode(&golden(name), &runtime).unwrap(), &pinned);
            assert!(error <= tolerance, "{name}: {error}");
        }
    }
}

#[test]
fn files_of_version_1_decode_as_they_did() {
    for (name, then) in GOLDEN {
        for runtime in both() {
            let now = snr(&decode(&golden(name), &runtime).unwrap(), &golden_source(name));
            assert!(now == then || (now - then).abs() < 0.005, "{name}: {now}");
        }
    }
    let folder = Folder::new();
    let original = golden_survey();
    ReadOptions::new()
        .open_bytes("survey.wpk", golden("survey"))
        .unwrap()
        .convert(&folder.output("back.sgy"))
        .unwrap();
    let headers = |file: &[u8]| {
        [&file[..3600]]
            .into_iter()
            .chain(file[3600..].chunks(240 + 74).map(|record| &record[..240]))
            .collect::<Vec<_>>()
            .concat()
    };
    assert!(headers(&folder.bytes("back.sgy")) == headers(&original));
}

#[test]
fn truncated_damaged_and_newer_files_are_told_apart() {
    let file = golden("bounded");
    for at in 0..file.len() {
        assert!(matches!(decode(&file[..at], &cpu()), Err(Error::Truncated(_))), "cut at {at}");
        let mut damaged = file.clone();
        damaged[at] ^= 1 << (at % 8);
        assert!(matches!(decode(&damaged, &cpu()), Err(Error::Damaged(_))), "byte {at}");
    }
    assert!(matches!(decode(&[&file[..], &[0]].concat(), &cpu()), Err(Error::Damaged(_))));
    assert!(matches!(
        decode(b"\x89WPK\x03\x00\xfc\xff", &cpu()),
        Err(Error::NewerFormat { found: 3, known: 2, .. })
    ));
}

#[test]
fn absurd_sizes_are_refused() {
    let claim = |shape: [u32; 3], counts: [u32; 3], len: usize| {
        let mut file = [
            &golden("exact")[..10],
            &shape.map(u32::to_le_bytes).concat(),
            &counts.map(u32::to_le_bytes).concat(),
        ]
        .concat();
        file.resize(len, 0);
        reseal(&mut file);
        decode(&file, &cpu().memory(1 << 30)).unwrap_err()
    };
    assert!(matches!(claim([u32::MAX; 3], [1; 3], 54), Error::TooLarge(_)));
    assert!(matches!(claim([u32::MAX; 3], [1 << 30; 3], 54), Error::TooLarge(_)));
    assert!(matches!(claim([1 << 16; 3], [256; 3], 54), Error::Truncated(_)));
    assert!(matches!(claim([2560; 3], [10; 3], 46 + 8 * 1001), Error::OverBudget { .. }));
}

proptest! {
    #![proptest_config(properties(60))]

    #[test]
    fn the_largest_error_is_bounded(shape in [1..20usize, 1..20, 1..70], exponent in -7.0..0.5f64, seed: u64, cut in 4..40usize) {
        let cube = events(shape) + noise(shape, seed).map(|x| 0.01 * x.powi(5));
        let compressor = Compressor::new(Target::MaxError(10f64.powf(exponent))).segment([cut, 20, 2 * cut]);
        prop_assert!(max_error(&round_trip(compressor, &cube).0, &cube) <= 10f64.powf(exponent));
    }
}

proptest! {
    #![proptest_config(properties(6000))]

    #[test]
    fn the_decoder_survives_damage_behind_good_checksums(which in 0..GOLDEN.len() + GOLDEN_2.len(), edits in prop::collection::vec((0.0..1.0f64, any::<u8>()), 1..4)) {
        let mut file = golden(GOLDEN.get(which).map_or_else(|| GOLDEN_2[which - GOLDEN.len()], |entry| entry.0));
        for (place, byte) in edits {
            // Most of a file's structure is near its start.
            let at = (place.powi(3) * (file.len() - 8) as f64) as usize + 8;
            file[at] = byte;
        }
        reseal(&mut file);
        exercise("damaged.wpk", &file);
    }
}

#[test]
fn the_fast_effort_finds_blocks_for_oversampled_and_aliased_data() {
    let mut random = fastrand::Rng::with_seed(1);
    let shifts: Vec<f32> = (0..96).map(|_| 300.0 * random.f32()).collect();
    let shot =
        Array3::from_shape_fn([1, 96, 1000], |(_, y, t)| ricker(t as f32 - 300.0 - shifts[y], 0.01) + 1e-6);
    let [fast, default] = [Effort::Fast, Effort::Default].map(|effort| {
        Compressor::new(Target::Bits(0.5)).effort(effort).encode(shot.view()).unwrap().1.quality.snr()
    });
    assert!(fast > default - 8.0, "{fast} and {default}");
}

#[test]
fn dead_traces_cost_little_whether_they_are_lone_or_not() {
    let mut model = Array3::from_shape_fn([18, 52, 100], |(x, y, t)| {
        1500.0 + 9.0 * t as f32 + 50.0 * (0.1 * (x + y + t) as f32).sin()
    });
    let size = |cube: &Array3<f32>| Compressor::new(Target::Snr(50.0)).encode(cube.view()).unwrap().0.len();
    let whole = size(&model);
    model.slice_mut(wavepackets::ndarray::s![2..16;3, 5..50;9, ..]).fill(0.0);
    model.slice_mut(wavepackets::ndarray::s![9..11, 20..22, ..]).fill(0.0);
    assert!(size(&model) < whole * 3 / 2, "{} and {whole}", size(&model));
}
