//! Budgets against what the kernel says a process held, not against the meter that enforces them.
#![cfg(target_os = "linux")]

mod common;

use common::cli::command;
use common::segy::Segy;
use common::*;
use std::process::{Command, Stdio};
use wavepackets::{Error, Plan};

/// A figure of a running process, in bytes.
fn status(process: &str, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(name))?;
    line.split_whitespace().next()?.parse().ok().map(|kibibytes: u64| kibibytes << 10)
}

/// The most memory that a command held. The kernel keeps the mark, so looking often is enough.
fn peak(folder: &Folder, words: &str) -> u64 {
    let words = format!("{words} --backend cpu --force");
    let mut child = command(folder, &words).stdout(Stdio::null()).spawn().unwrap();
    let mut most = 0;
    while let Some(mark) = status(&child.id().to_string(), "VmHWM:") {
        most = mark;
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
    assert!(child.wait().unwrap().success(), "{words}");
    most
}

/// The peaks of a command on a tiny file and on a large one. A run on the tiny one may end between two looks, so it gets
/// several.
fn peaks([tiny, large]: &[Folder; 2], words: &str) -> [u64; 2] {
    [(0..8).map(|_| peak(tiny, words)).max().unwrap(), peak(large, words)]
}

#[test]
fn commands_stay_within_their_budget() {
    let folders = [[12, 12, 20], [96, 100, 160]].map(|shape| {
        let folder = Folder::new();
        let cube = events(shape) + noise(shape, 1) * 0.1;
        std::fs::write(folder.path("a.sgy"), Segy::survey(&cube, |x, y| (x * y) % 17 != 3).bytes()).unwrap();
        folder
    });
    for (job, mebibytes) in [
        ("compress a.sgy a.wpk --snr 20", 12),
        ("decompress a.wpk b.sgy", 12),
        ("compare a.sgy a.wpk", 12),
        ("convert a.sgy b.npy --axes 2,0,1", 8),
        ("fk a.sgy b.sgy --max-dip 1", 8),
        ("plot a.sgy a.png --gain agc", 32),
        ("denoise a.sgy b.sgy", 64),
        ("interpolate a.sgy b.sgy --rounds 2", 80),
    ] {
        // The budget leaves out the program itself, which is what a tiny file takes.
        let [program, all] = peaks(&folders, &format!("{job} --memory {mebibytes}M"));
        assert!(
            all <= program + (mebibytes << 20),
            "{job}: {} MiB, of which {} are the program",
            all >> 20,
            program >> 20
        );
    }
}

#[test]
fn a_large_section_and_a_long_trace_stay_within_their_budget() {
    let folders =
        [[[1, 40, 20], [1, 1, 20]], [[1, 4000, 2000], [1, 1, 6_000_000]]].map(|[section, trace]| {
            let folder = Folder::new();
            folder.save("section.npy", &noise(section, 1));
            let long = Segy::of(&noise(trace, 1), [(0, 0)], |_, _| vec![(115, 2, 0)]);
            let binary = vec![(3221, 2, 0), (3501, 1, 2), (3297, 4, 0x0102_0304), (3269, 4, trace[2] as i64)];
            std::fs::write(folder.path("trace.sgy"), Segy { binary, ..long }.bytes()).unwrap();
            folder
        });
    for (job, mebibytes) in [("plot section.npy a.png", 32), ("convert trace.sgy b.sgy", 8)] {
        let [program, all] = peaks(&folders, &format!("{job} --memory {mebibytes}M"));
        assert!(all <= program + (mebibytes << 20), "{job}: {} MiB", all >> 20);
    }
}

#[test]
fn a_plan_stays_within_its_least_budget() {
    const NAME: &str = "a_plan_stays_within_its_least_budget";
    // Other tests share this process, so the test runs again in one of its own.
    if std::env::var_os(NAME).is_none() {
        let alone =
            Command::new(std::env::current_exe().unwrap()).args(["--exact", NAME]).env(NAME, "1").output();
        let report = String::from_utf8(alone.unwrap().stdout).unwrap();
        return assert!(report.contains("1 passed"), "{report}");
    }
    let round_trip = |shape: [usize; 3]| {
        let build = |bytes| Plan::builder(shape).runtime(cpu()).memory(bytes).build();
        let Err(Error::OverBudget { needed, .. }) = build(1) else { panic!("it ran in one byte") };
        let plan = build(needed).unwrap();
        let cube = noise(shape, 1);
        let coefficients = plan.forward(cube.view()).unwrap();
        plan.adjoint(&coefficients).unwrap();
        // The caller's own arrays are not part of the budget.
        needed + 8 * (cube.len() + coefficients.len()) as u64
    };
    round_trip([20; 3]);
    let program = status("self", "VmHWM:").unwrap();
    let allowed = round_trip([128; 3]);
    let held = status("self", "VmHWM:").unwrap() - program;
    assert!(held <= allowed, "{} MiB for {}", held >> 20, allowed >> 20);
}
