//! Exact means the same bytes, and every figure holds on the file as it is written.

use crate::common::field::*;
use crate::common::segy::{Segy, npy};
use crate::common::*;
use proptest::prelude::*;
use wavepackets::ndarray::{Array3, s};
use wavepackets::{Compressor, Error, Output, ReadOptions, Target, decode};

const SHAPE: [usize; 3] = [6, 9, 100];
const IBM: i64 = 1;

fn rough() -> Array3<f64> {
    (stack(SHAPE) + noise(SHAPE, 1) * 0.05).map(|&x| f64::from(x) / 7.0)
}

/// A survey whose header says `format`, and whose samples are these big-endian words. Its last trace repeats a cell.
fn survey(format: i64, words: &Array3<Vec<u8>>) -> Vec<u8> {
    let size = words[[0, 0, 0]].len();
    let mut file = Segy { format, ..Segy::survey(&Array3::zeros(SHAPE), |_, _| true) };
    file.traces.push(file.traces[3].clone());
    let mut bytes = file.bytes();
    for (record, trace) in
        bytes[3600..].chunks_mut(240 + size * SHAPE[2]).zip(words.rows().into_iter().cycle())
    {
        record[240..].copy_from_slice(&trace.to_vec().concat());
    }
    bytes
}

fn ibm(value: f64) -> Vec<u8> {
    let hexes = (value.abs().log2() / 4.0).floor() + 1.0;
    let word = u32::from(value < 0.0) << 31
        | ((hexes + 64.0) as u32) << 24
        | (value.abs() * (24.0 - 4.0 * hexes).exp2()) as u32;
    word.to_be_bytes().into()
}

fn words<const N: usize>(word: impl Fn(f64) -> [u8; N]) -> Array3<Vec<u8>> {
    rough().map(|&x| word(x).into())
}

#[test]
fn every_sample_format_keeps_its_bytes() {
    let mut negative_zero = words(|x| (x as f32).to_be_bytes());
    negative_zero.slice_mut(s![2, 3, ..]).fill((-0f32).to_be_bytes().into());
    let files = [
        ("mislabelled", IBM, words(|x| (1000.0 * x as f32).to_be_bytes())),
        ("tiny", IBM, rough().map(|x| ibm(1e-50 * x))),
        ("plain", IBM, rough().map(|&x| ibm(x))),
        (
            "one exponent",
            IBM,
            words(|x| (u32::from(x < 0.0) << 31 | 70 << 24 | (3e4 * x.abs()) as u32).to_be_bytes()),
        ),
        ("negative zero", 5, negative_zero),
        ("i32", 2, words(|x| ((2e9 * x) as i32).to_be_bytes())),
        ("u32", 10, words(|x| ((2e9 * (x + 1.0)) as u32).to_be_bytes())),
        ("i64", 9, words(|x| ((9e18 * x) as i64 ^ 0x155).to_be_bytes())),
        ("u64", 12, words(|x| ((9e18 * (x + 1.0)) as u64 ^ 0x155).to_be_bytes())),
        ("doubles", 6, words(f64::to_be_bytes)),
        ("i16", 3, words(|x| ((3e4 * x) as i16).to_be_bytes())),
    ];
    let folder = Folder::new();
    for (name, format, words) in files {
        let file = survey(format, &words);
        std::fs::write(folder.path("a.sgy"), &file).unwrap();
        for job in ["compress --max-error 0", "compress --max-error 0 --segment 4,5,60", "convert"] {
            let result = folder.through(job);
            assert!(folder.bytes("b.sgy") == file && result["exact"] != false, "{name}: {job}");
        }
        assert!(folder.bytes("b.wpk").len() < 54 * 100 * words[[0, 0, 0]].len() + 1500, "{name}");
        folder.job("compress b.wpk c.wpk --max-error 0");
        folder.job("decompress c.wpk c.sgy");
        assert!(folder.bytes("c.sgy") == file, "{name}, compressed twice");
    }
}

#[test]
fn an_array_of_doubles_comes_back_as_doubles() {
    let folder = Folder::new();
    let data: Vec<u8> = rough().iter().flat_map(|x| x.to_le_bytes()).collect();
    std::fs::write(folder.path("a.npy"), npy("<f8", false, "6, 9, 100", &data)).unwrap();
    assert_eq!(folder.job("compress a.npy a.wpk --max-error 0")["exact"], true);
    folder.job("decompress a.wpk b.npy");
    assert!(folder.bytes("b.npy").ends_with(&data));
    // Rounding to `f32` is no exact result, though each reads as the same.
    let result = folder.job("compress a.npy a.wpk --bits 40");
    assert!(
        result["exact"] == false && (140.0..160.0).contains(&result["snr_db"].as_f64().unwrap()),
        "{result}"
    );
    folder.job("decompress a.wpk b.npy --output-format f64");
    assert_eq!(folder.job("compare a.npy b.npy")["exact"], false);
}

#[test]
fn fine_targets_hold_on_the_file_as_it_is_written() {
    let folder = Folder::new();
    let of_integer: fn(u32) -> f64 = |word| f64::from(word as i32);
    let of_ibm: fn(u32) -> f64 = |word| {
        f64::from(word & 0xff_ffff)
            * 16f64.powi((word >> 24 & 0x7f) as i32 - 70)
            * if word >> 31 == 1 { -1.0 } else { 1.0 }
    };
    let integers = (survey(2, &words(|x| ((2e9 * x) as i32).to_be_bytes())), of_integer);
    let floats = (survey(IBM, &rough().map(|x| ibm(1000.0 * x))), of_ibm);
    for ((file, number), wanted) in
        [(&integers, 170.0), (&integers, 122.0), (&floats, 130.0), (&floats, 115.0)]
    {
        std::fs::write(folder.path("a.sgy"), file).unwrap();
        let result = folder.through(&format!("compress --snr {wanted} --effort fast"));
        let numbers = |file: &[u8]| {
            let records = segy::records(file).into_iter().take(SHAPE[0] * SHAPE[1]);
            records
                .flat_map(|record| record[240..].as_chunks().0)
                .map(|&word| number(u32::from_be_bytes(word)))
                .collect::<Vec<_>>()
        };
        let [truth, back] = [numbers(file), numbers(&folder.bytes("b.sgy"))];
        let error: f64 = truth.iter().zip(&back).map(|(a, b)| (a - b).powi(2)).sum();
        let signal = |trace: &[f64]| {
            trace.iter().map(|x| x * x).sum::<f64>() - trace.iter().sum::<f64>().powi(2) / trace.len() as f64
        };
        let reached = 10.0 * (truth.chunks(SHAPE[2]).map(signal).sum::<f64>() / error).log10();
        let reported = result["snr_db"].as_f64().unwrap_or(f64::INFINITY);
        assert!(
            reached >= wanted && (reached == reported || (reached - reported).abs() < 1e-3),
            "{reached}: {result}"
        );
    }
}

#[test]
fn a_lost_sign_of_zero_is_not_called_exact() {
    let cube = Array3::from_elem([4, 4, 20], -0.0);
    assert!(Compressor::new(Target::Snr(20.0)).encode(cube.view()).unwrap().1.quality.others_changed);
}

#[test]
fn workers_keep_words_only_from_the_volume() {
    let folder = Folder::new();
    let file = survey(6, &words(f64::to_be_bytes));
    let volume = ReadOptions::new().open_bytes("a.sgy", file.clone()).unwrap();
    let job = Compressor::new(Target::MaxError(0.0)).plan(&volume).unwrap();
    assert!(matches!(job.encode_segment(0, volume.read().unwrap().view()), Err(Error::TargetOutOfReach(_))));
    job.assemble(&volume, [job.encode_segment_of(0, &volume)], &folder.output("a.wpk")).unwrap();
    folder.open("a.wpk").convert(&Output::new(folder.path("b.sgy"))).unwrap();
    assert!(folder.bytes("b.sgy") == file);
}

#[test]
fn lossless_finds_integers_scales_and_repeats() {
    let shape = [20, 30, 200];
    let bits =
        |cube: Array3<f32>| Compressor::new(Target::MaxError(0.0)).encode(cube.view()).unwrap().1.bits();
    // The noise alone has an entropy of log₂(4·√(2πe)) = 4.05 bits, and the signal is 250 times as strong.
    // A predictor adds some of its neighbours' noise.
    let integers = (stack(shape) * 1000.0 + noise(shape, 1) * 4.0).round();
    let plain = bits(integers.clone());
    assert!(plain < 5.5, "{plain}");
    assert!(bits(&integers / 1024.0) < plain + 0.01 && bits(&integers * 0.37) < plain + 1.5);
    let values = noise([1, 1, 200], 2);
    assert!(bits(Array3::from_shape_fn(shape, |(x, _, t)| values[[0, 0, (t + x / 4) / 9]])) < 0.2);
}

proptest! {
    #![proptest_config(properties(150))]

    #[test]
    fn any_bits_come_back(shape in [1..6usize, 1..9, 1..120], seed: u64, odd in 0.0..1.0f32, exponent in -140..120i32) {
        let mut random = fastrand::Rng::with_seed(seed);
        let cube = events(shape).map(|x| match random.f32() < odd.powi(3) {
            true => f32::from_bits(random.u32(..) & 0xbfff_ffff),
            false => x * (exponent as f32).exp2(),
        });
        let (bytes, _) = Compressor::new(Target::MaxError(0.0)).encode(cube.view()).unwrap();
        prop_assert!(decode(&bytes, &cpu()).unwrap().map(|x| x.to_bits()) == cube.map(|x| x.to_bits()));
    }
}
