//! Every command, flag and JSON key that has been released. Entries are added here, and never removed.

mod common;

use common::cli::{json, run};
use common::segy::Segy;
use common::*;
use serde_json::Value;

/// A key, and the kind of its value: a string, a number, a boolean, an array or an object.
type Keys = &'static str;

const JOB: Keys = "output:s backend:s shape:a bytes:n seconds:n warnings:a";
const QUALITY: Keys = "snr_db:n max_error:n exact:b";
const COMPRESS: Keys = "ratio:n bits_per_sample:n segments:n geometry:s";
const DENOISE: Keys = "removed_energy:n noise_rms:n removed_coherence:n";
const INFO: Keys = "kind:s bytes:n bits_per_sample:n shape:a traces:n samples:n dead_traces:n sample_format:s \
    byte_order:s interval_us:n geometry:s min:n max:n rms:n text_header:a warnings:a \
    interval:n unit:s depth:b delays:a spacing_m:a auxiliary_traces:n components:n muted_samples:n null_samples:n";
const BENCH: Keys = "backend:s adapter:s software:b shape:a boxes:n redundancy:n plan_s:n forward_s:n \
    adjoint_s:n forward_ns_per_sample:n adjoint_ns_per_sample:n adjoint_error:n stages:a \
    peak_working_bytes:n coefficient_bytes:n sampling:s";
const STAGE: Keys = "direction:s name:s seconds:n bytes:n operations:n dispatches:n";

/// The flags of every command, and those of every command that reads a file.
const COMMON: &str = "--backend cpu --memory 1G --force --quiet";
const READING: &str = "--sample-format ieee --byte-order big --inline-byte 189 --crossline-byte 193 \
    --allow-truncated --zero-nan --skip-damaged --null none --trace-spacing 25,25m";

/// Each line is run with [`COMMON`] and [`READING`], in order.
const LINES: [(&str, &[Keys]); 32] = [
    ("compress a.sgy a.wpk --bits 8 --effort fast --sample-interval 2000", &[JOB, QUALITY, COMPRESS]),
    ("compress a.sgy a.wpk --max-error 0.1 --effort best", &[JOB, QUALITY, COMPRESS]),
    ("compress a.sgy a.wpk --keep 0.02 --effort default", &[JOB, QUALITY, COMPRESS]),
    ("compress a.sgy a.wpk --snr 20 --segment 6,14,20", &[JOB, QUALITY, COMPRESS]),
    ("decompress a.wpk b.sgy --region 0:4,:,3:9 --sample-interval 2000", &[JOB, "bytes_read:n"]),
    (
        "denoise a.sgy b.sgy --strength 0.5 --mute dip=60:90,frequency=0:0.08,azimuth=340:20 --removed c.sgy \
         --sample-interval 2000",
        &[JOB, DENOISE],
    ),
    ("interpolate a.sgy b.sgy --mask mask.npy --rounds 2 --sample-interval 2000", &[JOB, "filled_traces:n"]),
    ("convert a.sgy b.npy --axes 2,0,1 --sample-interval 2000", &[JOB, "passes:n"]),
    ("fk a.sgy b.sgy --max-dip 1.5 --taper 0.5 --sample-interval 2000", &[JOB, "removed_energy:n"]),
    (
        "regularize a.sgy b.sgy --spacing 25,25,50,50 --azimuth 0 --model-norm l2 --data-norm l1 \
         --reweightings 2 --iterations 2 --sample-interval 2000",
        &[JOB, "traces:n unreached_traces:n grid:a"],
    ),
    ("regularize a.sgy b.su --template a.sgy --iterations 2", &[JOB]),
    ("info a.sgy --statistics", &[INFO]),
    ("info a.wpk", &[INFO, "segments:a chunk_edges:a"]),
    ("compare a.sgy a.wpk --plot a.png --at 1,2,3", &[QUALITY, "shape:a warnings:a"]),
    ("plot a.sgy a.png --show slices --at 1,2,3", &["output:s warnings:a"]),
    ("plot a.sgy a.png --show tiling", &["output:s"]),
    ("plot a.sgy a.png --show packet --box 2", &["output:s"]),
    ("plot a.sgy a.png --show coefficients --keep 0.1", &["output:s"]),
    ("bench a.sgy", &[BENCH]),
    ("bench a.sgy --sampling grid,rotated", &[BENCH]),
    ("compress a.sgy c.wpk --snr 20 --balance --gathers", &[JOB, QUALITY, COMPRESS, "worst_window:o"]),
    ("decompress a.wpk b.sgy --inlines 2:5 --crosslines 3:9 --times 8:40ms --output-format ibm", &[JOB]),
    ("convert a.sgy b.su --inlines 2:5 --crosslines 3:9 --depths 8:40m --depth", &[JOB]),
    ("convert a.sgy b.npy --region 0:4,:,3:9 --output-format f64", &[JOB]),
    ("convert a.sgy b.sgy --template a.sgy", &[JOB]),
    ("denoise a.sgy b.sgy --gathers --mute frequency=0:15Hz,velocity=0:800m/s,dip=1:9ms", &[JOB, DENOISE]),
    ("interpolate a.sgy b.sgy --factor 1,2 --rounds 2", &[JOB, "filled_traces:n"]),
    ("fk a.sgy b.sgy --min-velocity 1200m/s --sample-interval 2ms", &[JOB, "removed_energy:n"]),
    ("compare a.sgy a.wpk --plot a.png --gain trace --clip 98", &[QUALITY]),
    ("plot a.sgy a.png --show spectrum --gain none", &["output:s"]),
    ("plot a.sgy a.png --show fk --max-dip 4ms --taper 0.5 --gain agc --clip 98", &["output:s"]),
    ("plot a.sgy a.png --show fk --min-velocity 1200m/s", &["output:s"]),
];

fn assert_keys(result: &Value, keys: Keys, line: &str) {
    for (name, kind) in keys.split_whitespace().map(|key| key.split_once(':').unwrap()) {
        let value = &result[name];
        let right = match kind {
            "s" => value.is_string(),
            "n" => value.is_number(),
            "b" => value.is_boolean(),
            "o" => value.is_object(),
            _ => value.is_array(),
        };
        assert!(right, "{line}: {name} is {value}");
    }
}

fn inputs() -> Folder {
    let folder = Folder::new();
    let cube = events([12, 14, 40]);
    let fields = |x: i64, y: i64| {
        let source = [(73, 4, 1000 + 25 * x), (77, 4, 2000 + 25 * y)];
        let receiver = [(81, 4, 1100 + 25 * x), (85, 4, 2000 + 25 * y)];
        [&[(189, 4, x + 1), (193, 4, y + 1)][..], &source, &receiver].concat()
    };
    let file = Segy::of(&cube, wavepackets::ndarray::indices((12, 14)), fields);
    std::fs::write(folder.path("a.sgy"), file.bytes()).unwrap();
    let mask: Vec<u8> = (0..12 * 14).map(|n| u8::from(n == 50)).collect();
    std::fs::write(folder.path("mask.npy"), segy::npy("|b1", false, "12, 14", &mask)).unwrap();
    folder.save("a.raw", &cube);
    folder
}

#[test]
fn released_flags_run_and_give_their_keys() {
    let folder = inputs();
    for (line, keys) in LINES {
        let result = json(&folder, &format!("{line} {COMMON} {READING}"));
        let result = result.get(0).unwrap_or(&result);
        keys.iter().for_each(|keys| assert_keys(result, keys, line));
        if let Some(stages) = result.get("stages") {
            assert_keys(&stages[0], STAGE, line);
        }
        if let Some(window) = result.get("worst_window").filter(|window| !window.is_null()) {
            assert_keys(window, "start:n end:n snr_db:n", line);
        }
    }
    let devices = json(&folder, &format!("devices {COMMON}"));
    assert_keys(&devices[0], "backend:s adapter:s software:b chosen:b number:n", "devices");
    let checked = json(&folder, &format!("devices --check --backend {}", gpu()));
    assert_keys(&checked[0], "backend:s adapter:s software:b driver:s passed:b checks:a", "devices --check");
    assert_keys(&checked[0]["checks"][0], "name:s passed:b difference:n seconds:n", "devices --check");
}

#[test]
fn released_spellings_and_names_are_understood() {
    let folder = inputs();
    let raw = json(&folder, "convert a.raw b.npy --shape 12x14x40 --format float32 --endian little -q -f");
    assert_eq!(raw["shape"], serde_json::json!([12, 14, 40]));
    let devices = json(&folder, "devices");
    for backend in ["auto", "cpu", "vulkan", "metal", "dx12", "gl"] {
        let is_here =
            backend == "auto" || devices.as_array().unwrap().iter().any(|entry| entry["backend"] == backend);
        let (code, _, errors) = run(&folder, &format!("devices --backend {backend}"));
        assert_eq!(code, i32::from(!is_here), "{backend}: {errors}");
        assert!(is_here || errors.contains(&format!("there is no {backend} back end")), "{errors}");
    }
    assert_eq!(json(&folder, "devices --adapter 0")[0]["chosen"], true);
    for format in "ibm f16 f32 f64 i8 i16 i24 i32 i64 u8 u16 u24 u32 u64".split(' ') {
        let bits: usize = format[1..].parse().unwrap_or(32);
        std::fs::write(folder.path("b.raw"), vec![0x3c; 12 * 14 * 40 * bits / 8]).unwrap();
        let info = json(&folder, &format!("info b.raw --shape 12,14,40 --sample-format {format}"));
        assert_eq!(info["bits_per_sample"], bits as f64, "{format}");
    }
    assert_eq!(json(&folder, "info a.sgy --inline-byte 189:i32 --null -999.25")["shape"], raw["shape"]);
    assert!(run(&folder, "--version").1.starts_with("wavepackets "));
}
