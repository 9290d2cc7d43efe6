//! The command line, as a user runs it.

mod common;

use common::cli::{json, run};
use common::segy::Segy;
use common::*;
use wavepackets::ndarray::s;

fn survey() -> Folder {
    let folder = Folder::new();
    let text = format!("{:3200}", "C 1 \x1b]0;owned\x07").into();
    std::fs::write(
        folder.path("é.SGY"),
        Segy { text, ..Segy::survey(&events([20, 22, 40]), |x, y| (x, y) != (5, 5)) }.bytes(),
    )
    .unwrap();
    folder
}

#[test]
fn three_commands_compress_restore_and_show_the_loss() {
    let folder = survey();
    let (code, summary, errors) = run(&folder, "compress é.SGY a.wpk --snr 30");
    assert!(
        code == 0
            && errors.is_empty()
            && ["cpu", "ratio", "SNR 30.", "largest error", "inline-sorted"]
                .iter()
                .all(|word| summary.contains(word))
    );
    assert_eq!(run(&folder, "decompress a.wpk b.sgy --quiet"), (0, String::new(), String::new()));
    let reported = json(&folder, "compare é.SGY a.wpk --plot loss.png")["snr_db"].as_f64().unwrap();
    assert!((reported - signal_snr(folder.cube("b.sgy").view(), folder.cube("é.SGY").view())).abs() < 1e-6);
    assert!(folder.bytes("loss.png").starts_with(b"\x89PNG"));
    json(&folder, "decompress a.wpk part.npy --region 2:9,:,30:");
    assert!(folder.cube("part.npy") == folder.cube("b.sgy").slice(s![2..9, .., 30..]));
}

#[test]
fn every_other_command_runs() {
    let folder = survey();
    assert_eq!(json(&folder, "info é.SGY")["traces"], 439);
    assert!(!run(&folder, "info é.SGY").1.contains(['\x1b', '\x07']));
    assert_eq!(json(&folder, "interpolate é.SGY a.sgy --backend cpu")["filled_traces"], 1);
    assert_eq!(
        json(&folder, &format!("denoise a.sgy b.npy --mute dip=80:90 --backend {}", gpu()))["backend"],
        gpu().to_string()
    );
    assert!(
        json(&folder, "fk b.npy c.su --max-dip 0.4 --memory 8M")["removed_energy"].as_f64().unwrap() > 0.1
    );
    json(&folder, "convert c.su d.raw --axes 2,0,1");
    assert_eq!(json(&folder, "info d.raw --shape 40,20,22")["traces"], 800);
    for subject in ["slices", "tiling", "packet", "coefficients"] {
        json(&folder, &format!("plot a.sgy {subject}.png --show {subject}"));
        assert!(folder.bytes(&format!("{subject}.png")).len() > 10_000);
    }
    assert!(
        json(&folder, "devices")
            .as_array()
            .unwrap()
            .iter()
            .any(|device| device["backend"] == gpu().to_string())
    );
    let result = &json(&folder, "bench b.npy --backend cpu")[0];
    assert!(
        [
            "backend",
            "adapter",
            "shape",
            "boxes",
            "redundancy",
            "plan_s",
            "forward_s",
            "adjoint_s",
            "adjoint_error",
            "stages"
        ]
        .iter()
        .all(|name| !result[name].is_null())
    );
    assert!(
        run(&folder, "--help").1.contains("lossy") && run(&folder, "compress --help").1.contains("lossy")
    );
}

#[test]
fn failures_name_their_remedy_and_leave_nothing() {
    let folder = survey();
    std::fs::write(folder.path("cut.sgy"), &folder.bytes("é.SGY")[..9000]).unwrap();
    for (words, code, remedy) in [
        ("compress é.SGY a.wpk", 2, "--bits"),
        ("compress é.SGY a.wpk --bits 1 --snr 9", 2, "--snr"),
        ("compress é.SGY a.wpk --bits -1", 2, "above 0"),
        ("compress é.SGY a.wpk --snr 9 --memory 1M", 1, "pass --memory"),
        ("compress cut.sgy a.wpk --snr 9", 1, "--allow-truncated"),
        ("convert é.SGY cut.sgy", 1, "--force"),
        ("convert é.SGY é.SGY --force", 2, "never overwritten"),
        ("decompress é.SGY a.npy", 1, "convert"),
        ("regularize é.SGY a.sgy", 1, "coordinates"),
        ("info absent.npy", 1, "absent.npy"),
    ] {
        let (found, out, errors) = run(&folder, words);
        assert!(found == code && out.is_empty() && errors.contains(remedy), "{words}: {found} {errors}");
    }
    assert_eq!(folder.names(), ["cut.sgy", "é.SGY"]);
}

#[test]
fn a_hard_link_to_the_input_is_the_input() {
    let folder = survey();
    std::fs::hard_link(folder.path("é.SGY"), folder.path("link.sgy")).unwrap();
    let (code, _, errors) = run(&folder, "convert é.SGY link.sgy --force");
    assert!(code != 0 && errors.contains("is an input"), "{errors}");
}

#[cfg(windows)]
#[test]
fn a_read_only_target_is_refused_before_the_work() {
    let folder = survey();
    std::fs::write(folder.path("a.sgy"), "old").unwrap();
    let mut permissions = folder.path("a.sgy").metadata().unwrap().permissions();
    permissions.set_readonly(true);
    std::fs::set_permissions(folder.path("a.sgy"), permissions).unwrap();
    let (code, _, errors) = run(&folder, "interpolate é.SGY a.sgy --rounds 10000 --backend cpu --force");
    assert!(code != 0 && errors.contains("read-only") && folder.bytes("a.sgy") == b"old", "{errors}");
}

#[cfg(unix)]
#[test]
fn an_interrupt_or_a_full_disk_leaves_nothing() {
    let folder = survey();
    let mut child =
        cli::command(&folder, "interpolate é.SGY a.sgy --rounds 10000 --backend cpu").spawn().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert!(
        std::process::Command::new("sh")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(limited(&folder, "trap '' XFSZ; ulimit -f 20", "convert é.SGY b.sgy").contains("b.sgy"));
    assert_eq!(folder.names(), ["é.SGY"]);
}

/// The message of a command that fails under a shell's `limit`.
#[cfg(unix)]
fn limited(folder: &Folder, limit: &str, words: &str) -> String {
    let script = format!("{limit}; exec \"$0\" {words}");
    let output = std::process::Command::new("sh")
        .args(["-c", &script, env!("CARGO_BIN_EXE_wavepackets")])
        .current_dir(folder.0.path())
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[cfg(target_os = "linux")]
#[test]
fn huge_claims_are_refused_under_a_memory_cap() {
    let folder = Folder::new();
    let plain = Segy::survey(&events([2, 2, 4]), |_, _| true);
    let mut long = Segy { binary: vec![(3501, 1, 2), (3221, 2, 0), (3269, 4, 2_000_000_000)], ..plain };
    long.traces.iter_mut().for_each(|trace| trace.0.push((115, 2, 0)));
    let files = [
        ("a.sgy", long.bytes()),
        ("b.npy", segy::npy("<f4", false, "60000, 60000, 60000", &[0; 64])),
        ("c.npy", b"\x93NUMPY\x02\x00\xff\xff\xff\xff".into()),
    ];
    for (name, bytes) in files {
        std::fs::write(folder.path(name), bytes).unwrap();
        assert!(
            limited(&folder, "ulimit -v 400000", &format!("compress {name} out.wpk --snr 9")).contains(name)
        );
    }
}

#[test]
fn adapters_are_chosen_by_number_or_name_and_pass_their_check() {
    let folder = Folder::new();
    let devices = json(&folder, "devices");
    let ours =
        devices.as_array().unwrap().iter().find(|device| device["backend"] == gpu().to_string()).unwrap();
    let word = ours["adapter"].as_str().unwrap().split(' ').next().unwrap().to_uppercase();
    for flags in [format!("--adapter {}", ours["number"]), format!("--adapter {word} --backend {}", gpu())] {
        let listed = json(&folder, &format!("devices {flags}"));
        assert_eq!(listed[ours["number"].as_u64().unwrap() as usize]["chosen"], true, "{flags}");
    }
    let (code, _, errors) = run(&folder, "devices --adapter 77");
    assert!(code == 2 && errors.contains("CPU"), "{errors}");
    let report = json(&folder, &format!("devices --check --adapter {}", ours["number"]));
    assert!(report[0]["passed"] == true && report[0]["checks"].as_array().unwrap().len() > 5, "{report}");
}
