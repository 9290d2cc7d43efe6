//! Modelled surveys, and a short way to run jobs on them and read what they wrote.

use super::segy::{Field, Segy, field, records};
use super::{Folder, cli, distance, ricker};
use serde_json::Value;
use wavepackets::ndarray::{Array3, indices};

/// The identification code, the delay in ms and the weight in the trace header.
pub const CODE: usize = 29;
pub const DELAY: usize = 109;
pub const WEIGHT: usize = 169;

/// Gently folded layers from top to bottom, with an RMS of about 1.
pub fn stack(shape: [usize; 3]) -> Array3<f32> {
    Array3::from_shape_fn(shape, |(x, y, t)| {
        let layer = |n: usize| {
            let n = n as f32;
            let fold = 2.5 * (x as f32 / 11.0 + 0.2 * n).sin() + 3.0 * (y as f32 / 14.0 - 0.15 * n).cos();
            2.0 * (2.4 * n * n).cos() * ricker(t as f32 + 6.0 - 6.0 * n - fold, 0.11)
        };
        (0..shape[2] / 6 + 3).map(layer).sum()
    })
}

/// End-on shots over three flat reflectors.
pub fn shots(shape: [usize; 3]) -> Array3<f32> {
    Array3::from_shape_fn(shape, |(_, channel, t)| {
        let reflection = |(time, slowness, strength): (f32, f32, f32)| {
            let arrival = (time * shape[2] as f32).hypot(slowness * (channel + 4) as f32);
            strength * ricker(t as f32 - arrival, 0.08)
        };
        [(0.3, 1.2, 1.0), (0.5, 1.0, -0.8), (0.7, 0.8, 0.6)].map(reflection).iter().sum()
    })
}

/// Channels are 10 m apart, and shots 20 m.
pub fn shot_fields(shot: i64, channel: i64) -> Vec<Field> {
    let source = 400_000 + 20 * shot;
    let offset = 40 + 10 * channel;
    let numbers = [(9, 4, 11 + shot), (13, 4, 1 + channel), (CODE, 2, 1), (37, 4, offset), (71, 2, 1)];
    let places = [(73, 4, source), (77, 4, 7000), (81, 4, source + offset), (85, 4, 7000)];
    [&numbers[..], &places].concat()
}

pub fn whole(cube: &Array3<f32>, fields: impl Fn(i64, i64) -> Vec<Field>) -> Segy {
    Segy::of(cube, indices((cube.dim().0, cube.dim().1)), fields)
}

pub fn decibels<'a>(
    found: impl IntoIterator<Item = &'a f32>,
    truth: impl IntoIterator<Item = &'a f32>,
) -> f64 {
    -20.0 * distance(found, truth).log10()
}

pub fn assert_warns(result: &Value, words: &str) {
    assert!(result["warnings"].to_string().contains(words), "no {words:?} in {result}");
}

impl Folder {
    pub fn put(&self, name: &str, file: &Segy) {
        let bytes = if name.ends_with(".su") { file.su() } else { file.bytes() };
        std::fs::write(self.path(name), bytes).unwrap();
    }

    /// Runs a command that must succeed.
    pub fn job(&self, words: &str) -> Value {
        cli::json(self, &format!("{words} --backend cpu --force"))
    }

    /// Runs a command from a.sgy to b.sgy. `compress` goes there and back.
    pub fn through(&self, job: &str) -> Value {
        let Some(flags) = job.strip_prefix("compress ") else {
            return self.job(&format!("{job} a.sgy b.sgy"));
        };
        let result = self.job(&format!("compress a.sgy b.wpk {flags}"));
        self.job("decompress b.wpk b.sgy");
        result
    }

    pub fn assert_refused(&self, words: &str, reason: &str) {
        let (code, _, errors) = cli::run(self, &format!("{words} --backend cpu --force"));
        assert!(matches!(code, 1 | 2) && errors.contains(reason), "{words}: {code}, {errors}");
    }

    /// The samples of each trace of a SEG-Y file of floats, in file order.
    pub fn traces(&self, name: &str) -> Vec<Vec<f32>> {
        let samples = |record: &[u8]| {
            record[240..].chunks(4).map(|bytes| f32::from_be_bytes(bytes.try_into().unwrap())).collect()
        };
        records(&self.bytes(name)).into_iter().map(samples).collect()
    }

    /// One header field of each of them.
    pub fn column(&self, name: &str, byte: usize, len: usize) -> Vec<i64> {
        records(&self.bytes(name)).into_iter().map(|record| field(record, byte, len)).collect()
    }

    /// The samples of those whose identification code is `code`.
    pub fn samples(&self, name: &str, code: i64) -> Vec<f32> {
        let coded = self.traces(name).into_iter().zip(self.column(name, CODE, 2));
        coded.filter(|trace| trace.1 == code).flat_map(|trace| trace.0).collect()
    }
}

/// Three flat reflectors at these offsets in metres, none slower than 5,000 m/s. Samples are 2 ms apart.
pub fn gather(offsets: &[f64]) -> Array3<f32> {
    Array3::from_shape_fn([1, offsets.len(), 160], |(_, n, t)| {
        let reflection = |(time, slowness, strength): (f32, f32, f32)| {
            strength * ricker(t as f32 - time.hypot(slowness * offsets[n] as f32), 0.08)
        };
        [(40.0, 0.1, 1.0), (70.0, 0.09, -0.8), (100.0, 0.08, 0.6)].map(reflection).iter().sum()
    })
}

/// A wave of 1,250 m/s at these distances in metres.
pub fn slow_wave(distances: &[f64]) -> Array3<f32> {
    Array3::from_shape_fn([1, distances.len(), 160], |(_, n, t)| {
        2.0 * ricker(t as f32 - 10.0 - 0.4 * distances[n].abs() as f32, 0.04)
    })
}

/// The offset, and the source's and the receiver's coordinates in centimetres.
pub fn ray(source: [f64; 2], receiver: [f64; 2]) -> Vec<Field> {
    let offset = (receiver[0] - source[0]).hypot(receiver[1] - source[1]).copysign(receiver[0] - source[0]);
    let places = [source, receiver].into_iter().flat_map(|[x, y]| [x + 4e5, y + 6e6]).zip([73, 77, 81, 85]);
    places
        .map(|(value, byte)| (byte, 4, (100.0 * value).round() as i64))
        .chain([(37, 4, offset.round() as i64), (71, 2, -100), (CODE, 2, 1)])
        .collect()
}

pub fn assert_quiet(result: &Value) {
    assert_eq!(result["warnings"], serde_json::json!([]), "{result}");
}
