//! What should not matter does not: every job's result on the live samples stays within 1 dB, or it names the cause.

use crate::common::field::*;
use crate::common::segy::{Field, Segy, field, records};
use crate::common::*;
use fastrand::Rng;
use wavepackets::ndarray::Array3;

const NULL: f32 = -999.25;
/// The bytes at which the fields of a trace header turn from 4 bytes long to 2, and back.
const EDGES: [usize; 14] = [1, 29, 37, 69, 73, 89, 181, 201, 205, 209, 219, 223, 225, 229];
/// A warning or a refusal names the cause of a change to one of these bytes by these words.
const CAUSES: [(&[usize], &str); 3] = [
    (&[29], "byte 29"),
    (&[109, 215], "byte 109"),
    (&[37, 41, 45, 49, 71, 73, 77, 81, 85, 181, 185], "--trace-spacing"),
];

/// A noisy survey with a patch of nulls and a few empty traces.
struct Survey {
    truth: Array3<f32>,
    file: Segy,
    /// The bytes of the two numbers that place a trace, and of the other fields that say where it lies.
    keys: [usize; 2],
    geometry: &'static [usize],
    jobs: &'static [&'static str],
}

/// A change to the input, and the gain and the bias that it gives the samples.
struct Change {
    name: String,
    file: Segy,
    gain: f32,
    bias: f32,
    cause: Option<&'static str>,
}

fn get(fields: &[Field], byte: usize) -> i64 {
    fields.iter().rfind(|field| field.0 == byte).map_or(0, |field| field.2)
}

impl Survey {
    fn new(
        truth: Array3<f32>,
        level: f32,
        fields: fn(i64, i64) -> Vec<Field>,
        keys: [usize; 2],
        geometry: &'static [usize],
        jobs: &'static [&'static str],
    ) -> Self {
        let mut file = whole(&(&truth + level * noise(truth.dim().into(), 3)), fields);
        for (n, (_, samples)) in file.traces.iter_mut().enumerate() {
            match n {
                5..9 => samples[20..40].fill(NULL),
                _ if n % 23 == 14 => samples.fill(0.0),
                _ => {}
            }
        }
        Self { truth, file, keys, geometry, jobs }
    }

    fn changed(&self, name: &str, mut edit: impl FnMut(usize, &mut Vec<Field>, &mut Vec<f32>)) -> Change {
        let mut file = self.file.clone();
        file.traces.iter_mut().enumerate().for_each(|(n, (fields, samples))| edit(n, fields, samples));
        Change { name: name.into(), file, gain: 1.0, bias: 0.0, cause: None }
    }

    fn rescaled(&self, gain: f32, bias: f32) -> Change {
        let live = |sample: &&mut f32| ![0.0, NULL].contains(*sample);
        let edit = |_, _: &mut _, samples: &mut Vec<f32>| {
            samples.iter_mut().filter(live).for_each(|sample| *sample = gain * *sample + bias)
        };
        Change { gain, bias, ..self.changed(&format!("a gain of {gain} and a bias of {bias}"), edit) }
    }

    /// Junk and a counter in each field that does not define the geometry.
    fn in_headers(&self, random: &mut Rng) -> Vec<Change> {
        let fields = EDGES.windows(2).zip([4, 2].into_iter().cycle());
        let fields =
            fields.flat_map(|(edges, len)| (edges[0]..edges[1]).step_by(len).map(move |byte| (byte, len)));
        let mut changes = Vec::new();
        for (byte, len) in
            fields.filter(|(byte, _)| !self.keys.contains(byte) && !self.geometry.contains(byte))
        {
            let limit = [3, 40, 30_000][random.usize(..3)];
            let first = random.i64(0..5);
            let cause = CAUSES.iter().find(|(bytes, _)| bytes.contains(&byte)).map(|cause| cause.1);
            let junk = self.changed(&format!("junk up to {limit} in byte {byte}"), |_, fields, _| {
                fields.push((byte, len, random.i64(-limit..=limit)))
            });
            let counter = self.changed(&format!("a counter in byte {byte}"), |n, fields, _| {
                fields.push((byte, len, first + n as i64))
            });
            changes.extend([junk, counter].map(|change| Change { cause, ..change }));
        }
        changes
    }

    fn elsewhere(&self, random: &mut Rng) -> Vec<Change> {
        let moved = |name: &str, to: &dyn Fn(usize, &[Field]) -> i64, bytes: &[usize]| {
            self.changed(name, |_, fields, _| {
                fields.extend(bytes.iter().map(|&byte| (byte, 4, to(byte, fields))).collect::<Vec<_>>())
            })
        };
        let (sin, cos) = (std::f64::consts::TAU * random.f64()).sin_cos();
        let turned = |byte: usize, fields: &[Field]| {
            let east = if [73, 81, 181].contains(&byte) { byte } else { byte - 4 };
            let [x, y] = [east, east + 4].map(|byte| get(fields, byte) as f64);
            (if byte == east { cos * x - sin * y } else { sin * x + cos * y }).round() as i64
        };
        let mut changes = vec![
            self.rescaled(1.0, 30.0 + 3000.0 * random.f32()),
            self.rescaled(1.0, -random.f32()),
            self.rescaled(10f32.powi(random.i32(-20..-3)), 0.0),
            self.rescaled(10f32.powi(random.i32(3..20)), 0.0),
            moved("negated offsets", &|byte, fields| -get(fields, byte), &[37]),
            moved("offsets without a sign", &|byte, fields| get(fields, byte).abs(), &[37]),
            moved(
                "sources and receivers swapped",
                &|byte, fields| get(fields, if byte < 81 { byte + 8 } else { byte - 8 }),
                &[73, 77, 81, 85],
            ),
            moved("the map turned", &turned, &[73, 77, 81, 85, 181, 185]),
        ];
        for null in [-32768.0, 1e30, (20.0 + 1e4 * random.f32()).round()] {
            changes.push(self.changed(&format!("a null of {null}"), |_, _, samples| {
                samples.iter_mut().filter(|sample| **sample == NULL).for_each(|sample| *sample = null)
            }));
        }
        let mut orders =
            ["reversed", "shuffled", "sorted by the second key"].map(|name| self.changed(name, |_, _, _| ()));
        orders[0].file.traces.reverse();
        random.shuffle(&mut orders[1].file.traces);
        orders[2].file.traces.sort_by_key(|(fields, _)| get(fields, self.keys[1]));
        changes.extend(orders);
        changes
    }

    /// Returns the job's SNR, unless it refuses, and what it says.
    fn score(&self, folder: &Folder, change: &Change, job: &str) -> (Option<f64>, String) {
        folder.put("a.sgy", &change.file);
        let is_lossy = job.starts_with("compress");
        let (code, _, words) = cli::run(
            folder,
            &format!("{job} a.sgy b.{} --backend cpu --force", if is_lossy { "wpk" } else { "sgy" }),
        );
        if code != 0 {
            return (None, words);
        }
        if is_lossy {
            folder.job("decompress b.wpk b.sgy");
        }
        let nt = self.truth.dim().2;
        let mut found = Vec::new();
        let mut wanted = Vec::new();
        for (record, trace) in records(&folder.bytes("b.sgy")).into_iter().zip(folder.traces("b.sgy")) {
            let is_own = |(fields, _): &(Vec<Field>, Vec<f32>)| {
                self.keys.iter().all(|&byte| get(fields, byte) == field(record, byte, 4))
            };
            let Some(n) = self.file.traces.iter().position(is_own) else {
                return (None, format!("a trace was invented; {words}"));
            };
            let input = &self.file.traces[n].1;
            let truth = if is_lossy { input } else { &self.truth.as_slice().unwrap()[n * nt..][..nt] };
            for t in
                (0..nt).filter(|&t| input[t] != NULL && (input[t] == 0.0) == job.starts_with("interpolate"))
            {
                found.push((trace[t] - change.bias) / change.gain);
                wanted.push(truth[t]);
            }
        }
        (Some(decibels(&found, &wanted)), words.lines().filter(|line| line.starts_with("warning")).collect())
    }

    fn check(&self) {
        let folder = Folder::new();
        let seed = std::env::var("WAVEPACKETS_SEED").ok().map(|seed| seed.parse().unwrap());
        let mut random = Rng::with_seed(seed.unwrap_or(1));
        let [in_headers, elsewhere] = [self.in_headers(&mut random), self.elsewhere(&mut random)];
        let mut faults = Vec::new();
        for job in self.jobs {
            let (expected, usual) = self.score(&folder, &self.changed("nothing", |_, _, _| ()), job);
            let expected = expected.unwrap_or_else(|| panic!("{job}: {usual}"));
            assert!(expected > 8.0, "{job}: {expected}");
            // All jobs read the headers alike. Unless a seed asks for everything, the slow ones get a tenth of those changes.
            let is_tried = |_: &&Change| seed.is_some() || job.starts_with("fk") || random.u8(..10) == 0;
            for change in in_headers.iter().filter(is_tried).chain(&elsewhere) {
                let (found, words) = self.score(&folder, change, job);
                let is_explained =
                    change.cause.is_some_and(|cause| words.contains(cause) && !usual.contains(cause));
                if !found.is_some_and(|found| (found - expected).abs() < 1.0) && !is_explained {
                    faults.push(format!(
                        "{job} with {}: {found:.1?} dB for {expected:.1}; {words}",
                        change.name
                    ));
                }
            }
        }
        assert!(faults.is_empty(), "{}", faults.join("\n"));
    }
}

const JOBS: [&str; 5] = [
    "compress --snr 25",
    "denoise",
    "interpolate --rounds 4",
    "fk --min-velocity 2500m/s",
    "regularize --template a.sgy --iterations 4 --reweightings 1",
];

#[test]
fn a_stacked_cube() {
    Survey::new(stack([8, 12, 48]), 0.3, Segy::position, [189, 193], &[71, 181, 185], &JOBS[..4]).check();
}

#[test]
fn a_stacked_line() {
    let fields = |_, n: i64| {
        vec![(21, 4, 301 + n), (71, 2, -10), (181, 4, 500_000 + 125 * n), (185, 4, 900_000), (DELAY, 2, 100)]
    };
    Survey::new(stack([1, 60, 48]), 0.3, fields, [21, 21], &[71, 181, 185], &JOBS[..4]).check();
}

#[test]
fn split_spreads() {
    let offset = |n: i64| 10.0 * n as f64 - if n < 12 { 143.0 } else { 93.0 };
    let truth = gather(&Vec::from_iter((0..28).map(offset))).broadcast([3, 28, 160]).unwrap().to_owned();
    let fields = |shot: i64, n: i64| {
        let source = 20.0 * shot as f64;
        let offset = 10.0 * n as f64 - if n < 12 { 143.0 } else { 93.0 };
        [vec![(9, 4, 11 + shot), (13, 4, 1 + n)], ray([source, 0.0], [source + offset, 0.0])].concat()
    };
    Survey::new(truth, 0.05, fields, [9, 13], &[71, 73, 77, 81, 85], &JOBS).check();
}
