//! A job gives the same result in one piece and in segments, from any source and on any threads.

mod common;

use common::segy::Segy;
use common::*;
use fastrand::Rng;
use proptest::prelude::{ProptestConfig, Strategy, proptest};
use rayon::prelude::*;
use std::io::{self, Cursor, Read, Seek, SeekFrom};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use wavepackets::ndarray::{Array3, Axis, Zip, s};
use wavepackets::*;

const NULL: f32 = -999.25;
const SHAPE: [usize; 3] = [80, 80, 128];
/// Every job cuts a cube of that shape into several segments within the first budget, and none within the second.
const BUDGETS: [u64; 2] = [64 << 20, 1 << 30];

fn waves(shape: [usize; 3]) -> Array3<f32> {
    Array3::from_shape_fn(shape, |(x, y, t)| {
        let [x, y, t] = [x, y, t].map(|index| index as f32);
        (0.2 * x - 0.1 * y + 0.6 * t).sin() + (-0.1 * x + 0.15 * y + 0.35 * t).sin()
    })
}

/// Runs `job` on `cube` as a file, in segments and then whole.
fn both_ways(cube: &Array3<f32>, job: impl Fn(u64, &Volume, &Folder) -> Array3<f32>) -> [Array3<f32>; 2] {
    let folder = Folder::new();
    folder.save("in.npy", cube);
    BUDGETS.map(|budget| job(budget, &folder.open("in.npy"), &folder))
}

fn denoised(budget: u64, volume: &Volume, folder: &Folder) -> Array3<f32> {
    Denoiser::new().runtime(cpu().memory(budget)).run_file(volume, &folder.output("out.npy"), None).unwrap();
    folder.cube("out.npy")
}

fn filled(job: Interpolator) -> impl Fn(u64, &Volume, &Folder) -> Array3<f32> {
    move |budget, volume, folder| {
        job.clone().runtime(cpu().memory(budget)).run_file(volume, None, &folder.output("out.npy")).unwrap();
        folder.cube("out.npy")
    }
}

fn dip_filtered(budget: u64, volume: &Volume, folder: &Folder) -> Array3<f32> {
    // This job's arrays are smaller, and would all fit in the first budget.
    let budget = budget / 10;
    DipFilter::new(1.0).runtime(cpu().memory(budget)).run_file(volume, &folder.output("out.npy")).unwrap();
    folder.cube("out.npy")
}

fn without_traces(mut cube: Array3<f32>, fraction: f32, seed: u64) -> Array3<f32> {
    let mut random = Rng::with_seed(seed);
    cube.rows_mut().into_iter().filter(|_| random.f32() < fraction).for_each(|mut trace| trace.fill(0.0));
    cube
}

#[test]
fn a_stuck_trace_spoils_no_segment() {
    let clean = waves(SHAPE);
    let mut cube = &clean + noise(SHAPE, 1) * 0.5;
    cube.slice_mut(s![30, 50, ..]).fill(32767.0);
    let [cut, whole] = both_ways(&cube, denoised).map(|result| snr(&result, &clean));
    assert!(whole > 23.0 && cut > whole - 0.5, "{cut} {whole}");
}

#[test]
fn velocities_do_not_overshoot_in_segments() {
    let velocity =
        |(x, y, t)| if t as f32 > 50.0 + 0.3 * x as f32 + 0.2 * y as f32 { 4500.0 } else { 1500.0 };
    let cube = without_traces(Array3::from_shape_fn(SHAPE, velocity), 0.5, 1);
    for result in both_ways(&cube, filled(Interpolator::new().rounds(6))) {
        assert!(result.iter().all(|sample| (1500.0..=4500.0).contains(sample)));
    }
}

#[test]
fn new_traces_take_their_neighbours_nulls() {
    // There are nulls above the sea floor, in a layer at depth, and all over one corner.
    let is_null =
        |x: usize, y: usize, t: usize| t < 20 + y / 10 || (40..44).contains(&t) || x >= 20 && y >= 20;
    let mut cube =
        Array3::from_shape_fn(
            [24, 24, 64],
            |(x, y, t)| if is_null(x, y, t) { NULL } else { 1500.0 + 10.0 * t as f32 },
        );
    cube.slice_mut(s![10, 12, ..]).fill(0.0);
    for factor in [1, 2] {
        let job = Interpolator::new().rounds(4).factor([factor; 2]).runtime(cpu());
        let [_, from_file] = both_ways(&cube, filled(job.clone()));
        assert_eq!(from_file, job.run(cube.view()).unwrap());
        for ((x, y, t), &sample) in from_file.indexed_iter() {
            let around = [x / factor, x.div_ceil(factor)]
                .map(|x| [y / factor, y.div_ceil(factor)].map(|y| is_null(x, y, t)));
            match around.as_flattened() {
                [true, true, true, true] => assert_eq!(sample, NULL, "{x} {y} {t}"),
                [false, false, false, false] => assert!(sample >= 1500.0, "{x} {y} {t}: {sample}"),
                _ => assert!(sample == NULL || sample >= 1500.0, "{x} {y} {t}: {sample}"),
            }
        }
    }
}

#[test]
fn a_gather_of_nulls_gets_nulls() {
    let folder = Folder::new();
    let mut cube =
        Array3::from_shape_fn([4, 8, 32], |(x, _, t)| if x == 0 { NULL } else { 2000.0 + t as f32 });
    cube.slice_mut(s![0, 3, ..]).fill(0.0);
    folder.save("in.npy", &cube);
    let volume = ReadOptions::new().gathers(true).open(folder.path("in.npy")).unwrap();
    for factor in [1, 2] {
        Interpolator::new().factor([1, factor]).run_file(&volume, None, &folder.output("out.npy")).unwrap();
        assert!(folder.cube("out.npy").slice(s![0, .., ..]).iter().all(|&sample| sample == NULL), "{factor}");
    }
}

/// What is wrong with a survey.
#[derive(Clone, Debug)]
struct Flaws {
    mean: f32,
    /// The factor on the signal and the noise beyond a line.
    step: f32,
    bad_traces: usize,
    spikes: usize,
    has_nulls: bool,
    seed: u64,
}

fn flaws() -> impl Strategy<Value = Flaws> {
    let mean = proptest::sample::select(&[0.0, 30.0, 3000.0][..]);
    let step = proptest::sample::select(&[1.0, 3.0, 10.0][..]);
    (mean, step, 0..4usize, 0..20usize, proptest::bool::ANY, 0..1000u64).prop_map(
        |(mean, step, bad_traces, spikes, has_nulls, seed)| Flaws {
            mean,
            step,
            bad_traces,
            spikes,
            has_nulls,
            seed,
        },
    )
}

impl Flaws {
    /// Returns the true signal, and what was recorded of it with noise of this `level`.
    fn survey(&self, level: f32) -> (Array3<f32>, Array3<f32>) {
        let mut random = Rng::with_seed(self.seed);
        let line = random.usize(20..60);
        let gain = Array3::from_shape_fn(SHAPE, |(x, _, _)| if x < line { 1.0 } else { self.step });
        let mut truth = (waves(SHAPE) * 0.3 + events(SHAPE)) * &gain + self.mean;
        let mut recorded = &truth + noise(SHAPE, self.seed) * level * gain;
        for _ in 0..self.bad_traces {
            recorded.slice_mut(s![random.usize(..80), random.usize(..80), ..]).fill(self.mean + 300.0);
        }
        for _ in 0..self.spikes {
            recorded[SHAPE.map(|len| random.usize(..len))] += 100.0;
        }
        for cube in [&mut truth, &mut recorded].into_iter().filter(|_| self.has_nulls) {
            cube.slice_mut(s![.., 30.., ..12]).fill(NULL);
        }
        (truth, recorded)
    }

    /// Checks that two `results` of a job are as near to the `truth`. What becomes of one spike or bad trace can move the total error
    /// by decibels, so the traces' own errors are compared, and the total must only stay below twice the other.
    fn compare(&self, job: &str, results: &[Array3<f32>; 2], truth: &Array3<f32>) {
        let [cut, whole] = results.each_ref().map(|result| errors(result, truth));
        let agree = (cut[1] - whole[1]).abs() < 0.5 && cut[0] < whole[0] + 3.0;
        assert!(agree, "{job}: errors of {cut:.2?} dB in segments and {whole:.2?} whole, for {self:?}");
    }
}

/// Returns the total error in dB, and the mean of those of the traces that have any. The nulls must be the truth's.
fn errors(result: &Array3<f32>, truth: &Array3<f32>) -> [f64; 2] {
    assert!(
        Zip::from(result)
            .and(truth)
            .all(|&ours, &theirs| ours.is_finite() && (ours == NULL) == (theirs == NULL))
    );
    let traces = (result - truth).mapv(f64::from).pow2().sum_axis(Axis(2));
    let levels: Vec<f64> =
        traces.iter().filter(|&&error| error > 0.0).map(|error| 10.0 * error.log10()).collect();
    [10.0 * traces.sum().log10(), levels.iter().sum::<f64>() / levels.len() as f64]
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..properties(6) })]

    #[test]
    fn filters_agree_whole_and_in_segments(flaws in flaws()) {
        let (truth, recorded) = flaws.survey(0.3);
        flaws.compare("denoise", &both_ways(&recorded, denoised), &truth);
        flaws.compare("fk", &both_ways(&recorded, dip_filtered), &truth);
    }

    #[test]
    fn interpolation_agrees_whole_and_in_segments(flaws in flaws()) {
        let (truth, recorded) = flaws.survey(0.1);
        let gapped = without_traces(recorded, 0.3, flaws.seed);
        let mut results = both_ways(&gapped, filled(Interpolator::new().rounds(8)));
        assert!(Zip::from(&results[0]).and(&results[1]).all(|&cut, &whole| (cut == NULL) == (whole == NULL)));
        // Only the new traces count, and not those beside the edge of the nulls, which may fall on either side of it.
        for result in &mut results {
            Zip::indexed(result).and(&gapped).and(&truth).for_each(|(_, y, t), ours, &given, &truth| {
                assert!(given == 0.0 || given == *ours);
                *ours = if given == 0.0 && !(t < 12 && (26..34).contains(&y)) { *ours } else { truth };
            });
        }
        flaws.compare("interpolate", &results, &truth);
    }

    #[test]
    fn compression_keeps_its_promise_whole_and_in_segments(flaws in flaws()) {
        let (_, recorded) = flaws.survey(0.1);
        let results = [[40, 40, 64], SHAPE].map(|sides| {
            let (bytes, report) = Compressor::new(Target::Bits(2.0)).segment(sides).encode(recorded.view()).unwrap();
            assert!(report.bits() <= 2.0);
            decode(&bytes, &cpu()).unwrap()
        });
        // Segments choose their own blocks, and may gain by that.
        let [cut, whole] = results.map(|result| errors(&result, &recorded)[0]);
        assert!(cut < whole + 0.5, "{cut:.2} dB in segments and {whole:.2} whole, for {flaws:?}");
    }
}

#[test]
fn jobs_may_be_called_from_a_pool() {
    let cubes: Vec<_> = (0..8).map(|seed| noise([48, 48, 64], seed)).collect();
    let job = |cube: &Array3<f32>| {
        let (bytes, _) =
            Compressor::new(Target::Snr(10.0)).segment([24, 48, 64]).encode(cube.view()).unwrap();
        let folder = Folder::new();
        let volume = ReadOptions::new().gathers(true).open_bytes("a.wpk", bytes.clone()).unwrap();
        DipFilter::new(1.0).run_file(&volume, &folder.output("a.sgy")).unwrap();
        (bytes, folder.bytes("a.sgy"), Denoiser::new().run(cube.slice(s![..12, ..12, ..])).unwrap())
    };
    let expected: Vec<_> = cubes.iter().map(job).collect();
    assert!(cubes.par_iter().map(job).collect::<Vec<_>>() == expected);
    let lone = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    assert!(lone.install(|| cubes[..2].par_iter().map(job).collect::<Vec<_>>()) == expected[..2]);
}

/// A source that counts its requests and their bytes, and gives out at byte `end`.
struct Counted {
    bytes: Cursor<Vec<u8>>,
    counts: Arc<[AtomicU64; 2]>,
    end: u64,
    fails: bool,
}

impl Counted {
    fn new(bytes: &[u8]) -> Self {
        Self { bytes: Cursor::new(bytes.to_vec()), counts: Arc::default(), end: u64::MAX, fails: false }
    }
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.bytes.position() + buffer.len() as u64 > self.end {
            return if self.fails { Err(io::Error::other("the line dropped")) } else { Ok(0) };
        }
        self.counts[0].fetch_add(1, Relaxed);
        self.counts[1].fetch_add(buffer.len() as u64, Relaxed);
        self.bytes.read(buffer)
    }
}

impl Seek for Counted {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.bytes.seek(to)
    }
}

#[test]
fn a_source_is_read_in_few_requests_and_its_faults_are_named() {
    let cube = waves(SHAPE) + noise(SHAPE, 1);
    let segy = Segy::survey(&cube, |_, _| true).bytes();
    let (wpk, _) = Compressor::new(Target::MaxError(0.0)).segment([10, 10, 128]).encode(cube.view()).unwrap();
    for (name, bytes) in [("a.sgy", &segy), ("unnamed", &segy), ("a.wpk", &wpk)] {
        let source = Counted::new(bytes);
        let counts = source.counts.clone();
        assert_eq!(ReadOptions::new().open_source(name, source).unwrap().read().unwrap(), cube);
        assert!(counts[0].load(Relaxed) < 30, "{name}: {counts:?}");
        for (fails, cause) in [(true, "the line dropped"), (false, "came up short")] {
            let source = Counted { end: bytes.len() as u64 / 2, fails, ..Counted::new(bytes) };
            let error =
                ReadOptions::new().open_source(name, source).and_then(|volume| volume.read()).unwrap_err();
            assert!(
                matches!(error, Error::Io { .. }) && error.to_string().contains(cause),
                "{name}: {error}"
            );
        }
    }
    let source = Counted::new(&wpk);
    let counts = source.counts.clone();
    let line = ReadOptions::new()
        .open_source("a.wpk", source)
        .unwrap()
        .read_region([33..34, 0..80, 0..128])
        .unwrap();
    assert_eq!(line, cube.slice(s![33..34, .., ..]));
    assert!(counts[0].load(Relaxed) < 8 && counts[1].load(Relaxed) < wpk.len() as u64 / 7, "{counts:?}");
}
