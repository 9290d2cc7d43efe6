//! Compressed surveys as an archive: weak data, parts, segments, workers and damage.

use crate::common::field::*;
use crate::common::parsers::reseal;
use crate::common::segy::Segy;
use crate::common::*;
use wavepackets::ndarray::{Array3, Axis, s};
use wavepackets::*;

fn no_gain() -> Array3<f32> {
    let shape = [24, 24, 512];
    stack(shape) * Array3::from_shape_fn([1, 1, 512], |(.., t)| (1.0 + t as f32 / 16.0).powi(-2))
}

#[test]
fn weak_data_is_warned_of_and_survives_with_balance() {
    let folder = Folder::new();
    let cube = no_gain();
    folder.save("a.npy", &cube);
    let quarters = || {
        let back = folder.cube("a.wpk");
        let pairs = back.axis_chunks_iter(Axis(2), 128).zip(cube.axis_chunks_iter(Axis(2), 128));
        pairs.map(|(found, truth)| decibels(found, truth)).collect::<Vec<_>>()
    };
    let result = folder.job("compress a.npy a.wpk --snr 30");
    assert_warns(&result, "--balance");
    let window = &result["worst_window"];
    let times =
        s![.., .., window["start"].as_u64().unwrap() as usize..window["end"].as_u64().unwrap() as usize];
    let reached = signal_snr(folder.cube("a.wpk").slice(times), cube.slice(times));
    assert!(quarters()[3] < 5.0 && (window["snr_db"].as_f64().unwrap() - reached).abs() < 1e-3);
    for flags in ["", " --effort fast", " --segment 12,24,200"] {
        let result = folder.job(&format!("compress a.npy a.wpk --snr 30 --balance{flags}"));
        assert!(
            result["warnings"] == serde_json::json!([]) && quarters().iter().all(|&snr| snr >= 29.0),
            "{:?}",
            quarters()
        );
    }
    let bits = folder.job("compress a.npy a.wpk --bits 0.3 --balance")["bits_per_sample"].as_f64().unwrap();
    assert!((0.291..=0.3).contains(&bits) && quarters().iter().all(|&snr| snr > quarters()[0] - 3.0));
    folder.assert_refused("compress a.npy a.wpk --max-error 1 --balance", "--balance");

    folder.save("a.npy", &stack([24, 24, 200]));
    assert_eq!(folder.job("compress a.npy a.wpk --snr 30")["warnings"], serde_json::json!([]));
}

#[test]
fn balance_follows_each_trace() {
    let mut cube = stack([20, 22, 150]);
    cube.slice_mut(s![7, 9, ..]).mapv_inplace(|x| x * 1e-3);
    cube.slice_mut(s![13, 3, ..]).mapv_inplace(|x| x * 300.0);
    cube.slice_mut(s![.., 16.., ..]).mapv_inplace(|x| x * 0.01);
    cube.slice_mut(s![..5, .., ..30]).fill(0.0);
    let (bytes, _) = Compressor::new(Target::Snr(30.0)).balance(true).encode(cube.view()).unwrap();
    let back = decode(&bytes, &cpu()).unwrap();
    assert!(back.slice(s![..5, .., ..30]).iter().all(|&x| x == 0.0));
    for (n, (a, b)) in back.rows().into_iter().zip(cube.rows()).enumerate() {
        // The smooth field cannot follow a step of 40 dB, and the trace before it fares worst.
        let least = if n % 22 == 15 { 15.0 } else { 20.0 };
        assert!(decibels(a, b) > least, "trace {n}");
    }
}

#[test]
fn a_large_cube_meets_its_targets_in_tiles_and_a_line_reads_a_few() {
    let shape = [200, 210, 200];
    let line = stack([1, 410, 200]);
    let mut cube =
        Array3::from_shape_fn(shape, |(x, y, t)| line[[0, x / 2 + y, t]] * (5.0 - x as f32 / 50.0))
            + noise(shape, 1) * 0.2;
    cube.slice_mut(s![..40, 150.., ..]).fill(0.0);
    for (target, effort) in [
        (Target::Bits(0.5), Effort::Fast),
        (Target::Snr(22.0), Effort::Default),
        (Target::MaxError(0.0), Effort::Fast),
    ] {
        let (bytes, report) = Compressor::new(target).effort(effort).encode(cube.view()).unwrap();
        let all = decode(&bytes, &cpu()).unwrap();
        assert_eq!(report.quality.max_error, max_error(&all, &cube));
        assert!(match target {
            Target::Bits(_) => (0.485..=0.5).contains(&report.bits()),
            Target::Snr(_) => (22.0..=22.5).contains(&snr(&all, &cube)),
            _ => all == cube,
        });
        // The end of the last tile is spoilt behind good checksums, and lines that miss that tile must not notice.
        let mut spoilt = bytes.clone();
        spoilt[bytes.len() - 400..].fill(0xff);
        reseal(&mut spoilt);
        let volume = ReadOptions::new().open_bytes("a.wpk", spoilt).unwrap();
        for [xs, ys, times] in [[63..64, 0..210, 0..200], [0..200, 32..33, 0..200], [64..65, 0..210, 17..90]]
        {
            assert!(
                volume.read_region([xs.clone(), ys.clone(), times.clone()]).unwrap()
                    == all.slice(s![xs, ys, times])
            );
        }
        assert_eq!(volume.bytes_read(), bytes.len() as u64);
        assert!(volume.read().is_err() || volume.read().unwrap() != all);
    }
}

#[test]
fn any_window_equals_that_part_of_the_whole() {
    let mut random = fastrand::Rng::with_seed(1);
    let folder = format!("{}/tests/golden", env!("CARGO_MANIFEST_DIR"));
    let entries = ["v1", "v2"]
        .into_iter()
        .flat_map(|version| std::fs::read_dir(format!("{folder}/{version}")).unwrap());
    let paths = entries.map(|entry| entry.unwrap().path());
    for path in paths.filter(|path| path.extension().unwrap() == "wpk") {
        let open = || ReadOptions::new().runtime(cpu()).open(&path).unwrap();
        let all = open().read().unwrap();
        let kept = open();
        for _ in 0..30 {
            let [xs, ys, times] = kept.shape().map(|len| {
                let start = random.usize(..len);
                start..random.usize(start + 1..=len)
            });
            for volume in [&open(), &kept] {
                let found = volume.read_region([xs.clone(), ys.clone(), times.clone()]).unwrap();
                assert!(found == all.slice(s![xs.clone(), ys.clone(), times.clone()]), "{path:?}");
            }
        }
    }
}

#[test]
fn silent_segments_cost_modelled_data_nothing() {
    // The upper half is silent, and the events are cut on every side.
    let cube = Array3::from_shape_fn([96; 3], |(x, y, t)| {
        let offset = x as f32 - y as f32;
        ricker(t as f32 - 60f32.hypot(0.5 * offset) - 2.0 * ((x + y) as f32 / 20.0).sin(), 0.1)
    });
    let compressor = Compressor::new(Target::Bits(0.1));
    let whole = compressor.encode(cube.view()).unwrap().1.quality.snr();
    let cut = |sides| compressor.clone().segment(sides).encode(cube.view()).unwrap().1.quality.snr();
    assert!(cut([96, 96, 48]) > whole - 1.0 && cut([48; 3]) > cut([48, 48, 96]) - 1.0);
}

fn file_of_version_1(shape: [u32; 3], counts: [u32; 3], parts: &[Vec<u8>]) -> Vec<u8> {
    let numbers = shape
        .into_iter()
        .chain(counts)
        .chain([0, 0])
        .chain(parts.iter().flat_map(|part| [part.len() as u32, 0]));
    let mut file = b"\x89WPK\x01\x00\xfe\xff\x03\x00".to_vec();
    file.extend(numbers.chain([0]).flat_map(u32::to_le_bytes).chain(parts.concat()));
    reseal(&mut file);
    file
}

#[test]
fn many_segments_are_each_read_once() {
    let folder = Folder::new();
    std::fs::write(folder.path("many.wpk"), file_of_version_1([128; 3], [32; 3], &vec![Vec::new(); 32_769]))
        .unwrap();
    let many = folder.open("many.wpk");
    many.convert(&folder.output("zeros.npy")).unwrap();
    assert!(many.chunk_edges().iter().all(|edges| edges.iter().copied().eq((0..=128).step_by(4))));

    folder.save("a.npy", &stack([48; 3]));
    folder.job("compress a.npy one.wpk --snr 40");
    folder.job("compress a.npy cut.wpk --snr 40 --segment 12,12,12");
    for names in [["one.wpk", "cut.wpk"], ["cut.wpk", "one.wpk"]] {
        // With so little memory a reader keeps nothing.
        let volumes = names
            .map(|name| ReadOptions::new().runtime(cpu().memory(7 << 20)).open(folder.path(name)).unwrap());
        assert!(volumes[0].compare(&volumes[1]).unwrap().snr() > 36.0);
        assert!(volumes.iter().all(|volume| volume.bytes_read() == volume.info().unwrap().bytes));
    }
    let source = folder.open("a.npy");
    let opened = source.bytes_read();
    Compressor::new(Target::Bits(1.0)).encode_file(&source, &folder.output("a.wpk")).unwrap();
    assert_eq!(source.bytes_read() - opened, 4 * 48 * 48 * 48);
}

#[test]
fn absurd_boxes_and_empty_streams_are_refused() {
    let floats = |values: &[f32]| values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<u8>>();
    let number = |value: usize| [value as u8 | 0x80, (value >> 7) as u8];
    let one_box = |side: usize, stream: &[u8]| {
        let kernel = [&[4, 0, 0, 0, 0, 0, 4], &floats(&[2.0, 0.0, 1.0, 0.0, 0.0, 0.0])[..]].concat();
        let partition = [&[0; 3], &floats(&[0.2, 0.12, 0.25])[..], &[0, 1, 0]].concat();
        [
            kernel,
            partition,
            number(side).repeat(6),
            number(side - 1).repeat(3),
            floats(&[1.0]),
            stream.to_vec(),
        ]
        .concat()
    };
    let layer = |stream: &[u8]| {
        [&[8, 0, 0, 0, 0, 0, 128, 128, 128, 0], &floats(&[1.0])[..], &[0, 0, 8], stream].concat()
    };
    let word = [4, 0x55, 0x55, 0x55, 0x55];
    let cases = [
        (256, one_box(1024, &word)),
        (128, one_box(256, &word)),
        (128, one_box(128, &[0])),
        (256, layer(&[0])),
        (256, layer(&word)),
    ];
    for (side, part) in cases {
        let error =
            decode(&file_of_version_1([side; 3], [1; 3], &[part]), &cpu().memory(1 << 30)).unwrap_err();
        assert!(matches!(error, Error::Damaged(_)), "{error}");
    }
}

#[test]
fn a_damaged_coarse_grid_leaves_the_segments() {
    let path = format!("{}/tests/golden/v1/segments.wpk", env!("CARGO_MANIFEST_DIR"));
    let mut file = std::fs::read(path).unwrap();
    let sound = decode(&file, &cpu()).unwrap();
    let segments: usize = [22, 26, 30].map(|at| usize::from(file[at])).iter().product();
    file[46 + 8 * (segments + 1)] ^= 1;
    let folder = Folder::new();
    std::fs::write(folder.path("a.wpk"), file).unwrap();
    folder.assert_refused("decompress a.wpk b.npy", "--skip-damaged");
    assert_warns(&folder.job("decompress a.wpk b.npy --skip-damaged"), "coarse grid");
    // Only slow changes are lost.
    let changes = |cube: Array3<f32>| cube.diff(1, Axis(2));
    assert!(snr(&changes(folder.cube("b.npy")), &changes(sound)) > 15.0);
}

/// Compresses a.sgy to `name` as a cluster does, and returns the rounds of the first pass.
fn by_workers(folder: &Folder, compressor: &Compressor, name: &str) -> usize {
    let volume = folder.open("a.sgy");
    let mut pass = compressor.first_pass(&volume).unwrap();
    for rounds in 1.. {
        let sent = pass.to_bytes();
        let worker = |k| FirstPass::from_bytes(&sent, &cpu())?.read_segment(k, &folder.open("a.sgy"));
        let Some(mut job) = pass.finish(&volume, (0..pass.segments()).map(worker)).unwrap() else { continue };
        loop {
            let sent = job.to_bytes();
            let worker =
                |k| CompressionJob::from_bytes(&sent, &cpu())?.encode_segment_of(k, &folder.open("a.sgy"));
            if job.finish(&volume, (0..job.segments()).map(worker), &folder.output(name)).unwrap().is_some() {
                return rounds;
            }
        }
    }
    unreachable!()
}

#[test]
fn workers_share_both_passes_and_make_the_same_file() {
    let folder = Folder::new();
    let tidy = stack([20, 20, 80]);
    let mut with_nulls = tidy.clone();
    with_nulls.slice_mut(s![15.., 3, 50..]).fill(-999.25);
    // One half is exact in few bytes, and leaves its share to the other.
    let mut uneven = tidy.clone();
    uneven.slice_mut(s![..10, .., ..]).assign(&(noise([10, 20, 80], 1) * 1.0).round());
    let cases =
        [(tidy, Target::Snr(30.0), 1), (with_nulls, Target::Bits(1.0), 2), (uneven, Target::Bits(9.0), 1)];
    for (cube, target, rounds) in cases {
        folder.put("a.sgy", &Segy::survey(&cube, |x, y| x * y != 12));
        let compressor = Compressor::new(target).balance(rounds == 2).segment([10, 20, 40]);
        compressor.encode_file(&folder.open("a.sgy"), &folder.output("one.wpk")).unwrap();
        assert_eq!(by_workers(&folder, &compressor, "many.wpk"), rounds);
        assert!(folder.bytes("one.wpk") == folder.bytes("many.wpk"), "{target:?}");
    }
}

#[test]
fn segments_of_two_jobs_cannot_be_mixed() {
    let folder = Folder::new();
    let cube = stack([8, 8, 40]);
    // They have the same shape, energy and goals.
    let volumes = [cube.clone(), -cube].map(|cube| Volume::from_array(cube).unwrap());
    let jobs = volumes
        .each_ref()
        .map(|volume| Compressor::new(Target::MaxError(0.1)).segment([4, 8, 40]).plan(volume).unwrap());
    let mixed = (0..2).map(|k| jobs[k].encode_segment_of(k, &volumes[k]));
    assert!(matches!(
        jobs[0].assemble(&volumes[0], mixed, &folder.output("a.wpk")),
        Err(Error::InvalidArgument(_))
    ));
    assert!(matches!(jobs[0].encode_segment_of(0, &volumes[1]), Err(Error::InvalidArgument(_))));
    assert!(folder.names().is_empty());
}
