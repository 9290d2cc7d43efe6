//! Recognises the values that stand for "no data".

use crate::error::require;
use crate::wire::{wire_as, wire_struct};
use crate::{Error, Result};
use fearless_simd::{Level, dispatch};
use std::str::FromStr;

/// Which value, if any, stands for "no data". Such samples enter no estimate, and come back exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Null {
    /// The customary values, such as −999.25 and 1e30, if they stand out from the other samples.
    #[default]
    Auto,
    /// Every value is data.
    None,
    /// This value.
    Value(f32),
}

wire_as!(
    Null,
    (bool, Option<f32>),
    |&null| (null == Null::Auto, if let Null::Value(value) = null { Some(value) } else { None }),
    |(is_auto, value)| Some(if is_auto { Null::Auto } else { value.map_or(Null::None, Null::Value) })
);

impl FromStr for Null {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().replace('−', "-").as_str() {
            "auto" => Ok(Self::Auto),
            "none" => Ok(Self::None),
            number => number.parse().map(Self::Value).map_err(|_| {
                Error::InvalidArgument(format!(
                    "{text:?} is not a null; give a number such as -999.25, or none"
                ))
            }),
        }
    }
}

impl Null {
    /// Returns the null values that occur in `traces`.
    pub(crate) fn values_in<'a>(self, traces: impl Iterator<Item = &'a [f32]>) -> Result<Vec<f32>> {
        let mut search = NullSearch::new(self)?;
        for trace in traces {
            search.add(trace, extremes(trace));
        }
        Ok(search.found())
    }
}

/// The nulls of well logs, of interpretation systems and of old Fortran.
const CUSTOMARY: [f32; 6] = [-999.0, -999.25, -999.99, -9999.0, -9999.25, -99999.0];
/// Any value of this magnitude or more may be a null, since many are in use: 1e20, 1e30, 1e37, the largest `f32`.
const HUGE: f32 = 1e19;
/// A huge null is at least this many times as large as the data.
const HUGE_RATIO: f32 = 1e6;
/// A file has at most this many different huge nulls. Further huge values are taken for data on a large scale.
const MAX_HUGE_NULLS: usize = 2;
/// A customary value is a null if it lies below the data by this fraction of the data's range.
const MIN_SEPARATION: f32 = 0.05;
/// It is also a null if it comes mostly in constant runs of at least this length, which waves do not make.
const MIN_RUN: usize = 8;
/// The largest relative error of a value that is stored as an IBM float.
const IBM_ROUNDING: f32 = 1.0 / (1 << 20) as f32;

/// Returns the lowest and the highest of `samples`, ignoring marks.
pub(crate) fn extremes(samples: &[f32]) -> [f32; 2] {
    // Separate lanes let this vectorise, as do plain comparisons in place of `min` and `max`.
    let mut low = [f32::MAX; 8];
    let mut high = [f32::MIN; 8];
    let mut add = |piece: &[f32]| {
        for (lane, &sample) in piece.iter().enumerate() {
            low[lane] = if sample < low[lane] { sample } else { low[lane] };
            high[lane] = if sample > high[lane] { sample } else { high[lane] };
        }
    };
    let (pieces, tail) = samples.as_chunks::<8>();
    dispatch!(Level::new(), _simd => for piece in pieces {
        add(piece);
    });
    add(tail);
    [low.into_iter().fold(f32::MAX, f32::min), high.into_iter().fold(f32::MIN, f32::max)]
}

fn is_near(sample: f32, value: f32) -> bool {
    (sample - value).abs() <= IBM_ROUNDING * value.abs()
}

/// A value that may be a null, as the file stores it.
#[derive(Clone, Copy)]
struct NullCandidate {
    value: f32,
    count: u64,
    /// How many of the `count` samples lie in runs of [`MIN_RUN`] or more.
    in_runs: u64,
}
wire_struct!(NullCandidate { value, count, in_runs });

/// A search for nulls, which is given one trace at a time.
#[derive(Clone)]
pub(crate) struct NullSearch {
    null: Null,
    /// The values that are looked for, besides huge ones.
    wanted: Vec<f32>,
    candidates: Vec<NullCandidate>,
    /// `low` and `high` are the extremes of the samples that are not candidates.
    low: f32,
    high: f32,
}
wire_struct!(NullSearch { null, wanted, candidates, low, high });

impl NullSearch {
    pub fn new(null: Null) -> Result<Self> {
        let wanted = match null {
            Null::Auto => CUSTOMARY.to_vec(),
            Null::None => Vec::new(),
            Null::Value(value) => {
                require(
                    value.is_finite(),
                    &crate::Remedy::ZeroNonFinite
                        .after("a null must be a finite number; for a file that holds NaN,"),
                )?;
                vec![value]
            }
        };
        Ok(Self { null, wanted, candidates: Vec::new(), low: f32::MAX, high: f32::MIN })
    }

    fn is_candidate(&self, sample: f32) -> bool {
        let huge = self.null == Null::Auto && sample.abs() >= HUGE;
        huge || self.wanted.iter().any(|&value| is_near(sample, value))
    }

    /// Adds a trace that has these [`extremes`].
    pub fn add(&mut self, trace: &[f32], [low, high]: [f32; 2]) {
        let holds = |value: f32| {
            is_near(value.clamp(low, high), value)
                && dispatch!(Level::new(), _simd => trace.iter().fold(false, |found, &x| found | is_near(x, value)))
        };
        let has_extreme_candidate = self.is_candidate(low) || self.is_candidate(high);
        if !has_extreme_candidate && !self.wanted.iter().any(|&value| holds(value)) {
            self.low = self.low.min(low);
            self.high = self.high.max(high);
            return;
        }
        for run in trace.chunk_by(|a, b| a == b) {
            let value = run[0];
            let count = run.len() as u64;
            let candidate =
                NullCandidate { value, count, in_runs: if run.len() >= MIN_RUN { count } else { 0 } };
            if !self.is_candidate(value) || !self.count(candidate) {
                self.low = self.low.min(value);
                self.high = self.high.max(value);
            }
        }
    }

    /// Adds to the counts of a candidate. Returns false if it is a new huge value and there are too many of those.
    fn count(&mut self, NullCandidate { value, count, in_runs }: NullCandidate) -> bool {
        let known = self.candidates.iter().position(|candidate| candidate.value == value);
        let huge = self.candidates.iter().filter(|candidate| candidate.value.abs() >= HUGE).count();
        if known.is_none() && value.abs() >= HUGE && huge == MAX_HUGE_NULLS {
            return false;
        }
        if known.is_none() {
            self.candidates.push(NullCandidate { value, count: 0, in_runs: 0 });
        }
        let at = known.unwrap_or(self.candidates.len() - 1);
        self.candidates[at].count += count;
        self.candidates[at].in_runs += in_runs;
        true
    }

    /// Adds the traces of another search.
    pub fn merge(&mut self, other: &Self) {
        self.low = self.low.min(other.low);
        self.high = self.high.max(other.high);
        for &candidate in &other.candidates {
            if !self.count(candidate) {
                self.low = self.low.min(candidate.value);
                self.high = self.high.max(candidate.value);
            }
        }
    }

    /// Returns the nulls among the traces that were added.
    pub fn found(&self) -> Vec<f32> {
        // Data that is all zero says nothing of its scale: a lone value in it may be a spike.
        let has_scale = self.low < self.high || self.low == self.high && self.low != 0.0;
        let is_null = |&&NullCandidate { value, count, in_runs }: &&NullCandidate| match self.null {
            Null::Value(_) => true,
            _ if 2 * in_runs > count && (has_scale || value.abs() < HUGE) => true,
            _ if !has_scale => false,
            _ if value.abs() >= HUGE => value.abs() / HUGE_RATIO > self.high.max(-self.low),
            _ => value < self.low - MIN_SEPARATION * (self.high - self.low),
        };
        let mut found: Vec<&NullCandidate> = self.candidates.iter().filter(is_null).collect();
        // A value that the user gave also matches those within IBM rounding of it. The commonest is the one meant.
        if self.null != Null::Auto {
            found.sort_by_key(|candidate| std::cmp::Reverse(candidate.count));
            found.truncate(1);
        }
        found.into_iter().map(|candidate| candidate.value).collect()
    }
}

#[test]
fn nulls_are_told_from_data_that_has_their_value() {
    let found = |scale: f32, edit: &dyn Fn(&mut [f32])| {
        let mut samples: Vec<f32> = super::noise(40_000).iter().map(|x| (x * scale).round()).collect();
        edit(&mut samples);
        Null::Auto.values_in(samples.chunks(100)).unwrap()
    };
    assert!(found(3000.0, &|samples| samples[7] = -999.0).is_empty());
    assert_eq!(found(3000.0, &|samples| samples[100..200].fill(-999.0)), [-999.0]);
    assert_eq!(found(50.0, &|samples| samples[7] = -999.25), [-999.25]);
    assert_eq!(found(3000.0, &|samples| samples[7] = 1e30), [1e30]);
    assert!(found(1e30, &|_| ()).is_empty());
}
