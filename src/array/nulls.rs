//! Recognises the values that stand for "no data".

use super::samples::{extremes, next_run};
use super::signal::Moments;
use crate::error::require;
use crate::wire::{wire_as, wire_struct};
use crate::{Error, Result};
use fearless_simd::{Level, dispatch, f32x16, prelude::*};
use std::str::FromStr;

/// Which value, if any, stands for "no data". Such samples enter no estimate, and come back exactly.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Null {
    /// Any value that stands out from the other samples and comes in runs. Clipped samples are data.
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

/// Python's NaN and masked samples arrive as this value, which is −2¹⁰⁰. It is a null whatever the user has set.
pub const MISSING: f32 = -((1u128 << 100) as f32);

/// The search keeps this many of the lowest and of the highest values: the nulls, and the edge of the data behind them.
const KEPT_EXTREMES: usize = 4;
/// It also keeps this many rows of nines that lie between those.
const KEPT_NINES: usize = 4;
/// A run has at least this many equal samples. Waves make none, unless they are clipped.
const MIN_RUN: usize = 8;
/// Fewer constant traces than this, with no two side by side, are stuck channels.
const MIN_SCATTERED_TRACES: u64 = 16;
/// A value stands out from waves if it lies this fraction of their range beyond them. The flanks of clipped waves come nearer.
const WAVE_GAP: f32 = 0.25;
/// A row of nines, such as −999.25, is seldom data, and stands out at this fraction.
const NINES_GAP: f32 = 0.05;
/// Two values that differ by less than this fraction are judged as one. A survey that was merged may have both as nulls.
const TWIN_GAP: f32 = 0.25;
/// The largest value of an integer type stands out at this multiple. A model that is scaled to that type comes nearer.
const INTEGER_LIMIT_GAP: f32 = 2.0;
/// A value stands out from any data if it is this many times as large. No salt is that much faster than its sediments.
const FAR_RATIO: f32 = 4.0;
/// It needs no runs if it is this many times as large, and lies in [`MIN_SCATTERED_TRACES`]. It also stands out if it is
/// this many times as small as all of a model.
const SCATTERED_RATIO: f32 = 20.0;
/// One sample is enough if it has at least the first magnitude, as 1e30 does, and is the second times the data.
const HUGE: [f32; 2] = [1e19, 1e6];
/// Waves cross their bias at least once in this many samples, and models do not.
const MAX_HALF_PERIOD: u64 = 64;
/// The crossings are counted in one trace of this many.
const TRACES_PER_COUNT: u64 = 16;
/// The largest relative error of a value that is stored as an IBM float.
const IBM_ROUNDING: f32 = 1.0 / (1 << 20) as f32;

fn is_near(sample: f32, value: f32) -> bool {
    (sample - value).abs() <= IBM_ROUNDING * value.abs()
}

/// Returns whether the magnitude of `value` is a row of three or more nines, with a customary fraction or none.
fn is_nines(value: f32) -> bool {
    let nines = 10f32.powf(value.abs().log10().round()) - 1.0;
    nines >= 999.0 && [0.0, 0.25, 0.99].iter().any(|fraction| is_near(value.abs(), nines + fraction))
}

/// Returns the lowest sample above `value` if `sign` is 1, and the highest below it if `sign` is −1.
fn next_inwards(trace: &[f32], value: f32, sign: f32) -> Option<f32> {
    let lowest = dispatch!(Level::new(), simd => lowest_above(simd, trace, value, sign));
    lowest.is_finite().then_some(sign * lowest)
}

/// Returns the lowest of `sign` times a sample that is above `sign` times `value`, or infinity.
#[inline(always)]
fn lowest_above<S: Simd>(simd: S, trace: &[f32], value: f32, sign: f32) -> f32 {
    const LANES: usize = 16;
    let (pieces, tail) = trace.as_chunks::<LANES>();
    let mut last = [value; LANES];
    last[..tail.len()].copy_from_slice(tail);
    let none = f32x16::splat(simd, f32::INFINITY);
    let mut lowest = none;
    for &piece in pieces.iter().chain([&last]) {
        let samples = f32x16::load_array(simd, piece) * sign;
        lowest = lowest.min(samples.simd_gt(sign * value).select(samples, none));
    }
    lowest.to_array().into_iter().fold(f32::INFINITY, f32::min)
}

/// Returns whether four equal samples in a row pass `test`. That rules out a run in most traces, and vectorises.
fn may_have_run(trace: &[f32], test: impl Fn(f32) -> bool) -> bool {
    let from = |first: usize| trace.get(first..).unwrap_or_default();
    let fours = from(0).iter().zip(from(1)).zip(from(2).iter().zip(from(3)));
    dispatch!(Level::new(), _simd => {
        fours.fold(false, |any, ((a, b), (c, d))| any | (a == b) & (a == c) & (a == d) & test(*a))
    })
}

/// A value that may be a null, as the file stores it.
#[derive(Clone, Copy, Default)]
struct NullCandidate {
    value: f32,
    /// The traces that hold it, and those that hold nothing else.
    traces: u64,
    constant_traces: u64,
    /// Whether two constant traces of it lie side by side.
    fills_area: bool,
    /// Whether a trace holds a run of it, and other samples too.
    has_run: bool,
}
wire_struct!(NullCandidate { value, traces, constant_traces, fills_area, has_run });

impl NullCandidate {
    fn has_any_run(&self) -> bool {
        self.has_run || self.constant_traces > 0
    }
}

/// A search for nulls, which is given one trace at a time.
#[derive(Clone)]
pub(crate) struct NullSearch {
    null: Null,
    /// They are in rising order.
    candidates: Vec<NullCandidate>,
    traces: u64,
    /// The value of the last trace if it was constant, and otherwise NaN.
    last_constant: f32,
    /// Of some samples that lie in no run, their number and how often they cross zero or their bias.
    moving_samples: u64,
    crossings: u64,
    has_missing: bool,
}
wire_struct!(NullSearch { null, candidates, traces, last_constant, moving_samples, crossings, has_missing });

impl NullSearch {
    pub fn new(null: Null) -> Result<Self> {
        require(
            !matches!(null, Null::Value(value) if !value.is_finite()),
            &crate::Remedy::ZeroNonFinite.after("a null must be a finite number; for a file that holds NaN,"),
        )?;
        Ok(Self {
            null,
            candidates: Vec::new(),
            traces: 0,
            last_constant: f32::NAN,
            moving_samples: 0,
            crossings: 0,
            has_missing: false,
        })
    }

    /// Adds a trace that has these [`extremes`].
    pub fn add(&mut self, trace: &[f32], [low, high]: [f32; 2]) {
        self.has_missing |= low <= MISSING && trace.contains(&MISSING);
        match self.null {
            Null::Auto if low <= high => self.add_extremes(trace, [low, high]),
            Null::Value(value) if low <= high && is_near(value.clamp(low, high), value) => {
                if let Some(run) = next_run(trace, 0, |sample| is_near(sample, value)) {
                    self.count(NullCandidate {
                        value: trace[run.start],
                        traces: 1,
                        ..NullCandidate::default()
                    });
                }
            }
            _ => {}
        }
    }

    fn add_extremes(&mut self, trace: &[f32], [low, high]: [f32; 2]) {
        let mut values = Vec::new();
        for (first, sign) in [(low, 1.0), (high, -1.0)] {
            let mut next = Some(first);
            for _ in 0..KEPT_EXTREMES {
                let Some(value) = next.filter(|&value| self.is_extreme(value, sign)) else { break };
                values.push(value);
                next = next_inwards(trace, value, sign);
            }
        }
        // The lowest sample of a clipped trace has been counted already.
        let counted = values.first().copied().unwrap_or(f32::NAN);
        if low <= -999.0 && may_have_run(trace, |value| (value <= -999.0) & (value != counted)) {
            // Every run covers one of these groups.
            let groups = trace.as_chunks::<{ MIN_RUN / 2 }>().0.iter();
            let mut repeats = groups.filter(|[a, b, c, d]| a == d && a == b && a == c).map(|group| group[0]);
            values.extend(repeats.find(|&value| value < 0.0 && is_nines(value)));
        }
        let is_constant = low == high && trace.len() >= MIN_RUN;
        for (n, &value) in values.iter().enumerate() {
            let run_from = |from: usize| next_run(trace, from, |sample| sample == value);
            let mut runs = std::iter::successors(run_from(0), |run| run_from(run.end));
            // Every trace of a clipped survey would be searched otherwise.
            let is_known = self.candidates.iter().any(|known| known.value == value && known.has_run);
            if !values[..n].contains(&value) {
                self.count(NullCandidate {
                    value,
                    traces: 1,
                    constant_traces: is_constant.into(),
                    fills_area: is_constant && value == self.last_constant,
                    has_run: !is_constant
                        && !is_known
                        && may_have_run(trace, |other| other == value)
                        && runs.any(|run| run.len() >= MIN_RUN),
                });
            }
        }
        self.last_constant = if is_constant { low } else { f32::NAN };
        if low < high {
            if self.traces.is_multiple_of(TRACES_PER_COUNT) {
                self.count_crossings(trace);
            }
            self.traces += 1;
        }
    }

    /// Counts how often a trace crosses zero, or else its own bias. A model crosses its mean too, but only part of the way
    /// down, so that is counted in the part that has the fewest crossings.
    fn count_crossings(&mut self, trace: &[f32]) {
        const PARTS: usize = 4;
        let moves = |three: &&[f32]| three[1] != three[0] && three[1] != three[2];
        let moving: Vec<f32> = trace.windows(3).filter(moves).map(|three| three[1]).collect();
        let crossings = |samples: &[f32], level: f32| {
            samples.windows(2).filter(|pair| (pair[0] < level) != (pair[1] < level)).count()
        };
        let bias = Moments::of(&moving).mean as f32;
        let parts = moving.chunks_exact((moving.len() / PARTS).max(1));
        let fewest = parts.map(|part| crossings(part, bias)).min().unwrap_or(0);
        self.moving_samples += moving.len() as u64;
        self.crossings += crossings(&moving, 0.0).max(PARTS * fewest) as u64;
    }

    fn has_many_values(&self) -> bool {
        self.candidates.len() >= 2 * KEPT_EXTREMES
    }

    fn has_waves(&self) -> bool {
        self.has_many_values() && MAX_HALF_PERIOD * self.crossings > self.moving_samples
    }

    /// Returns whether `value` is among the lowest so far if `sign` is 1, or among the highest if it is −1.
    fn is_extreme(&self, value: f32, sign: f32) -> bool {
        let Some(last) = self.candidates.len().checked_sub(KEPT_EXTREMES) else { return true };
        if sign > 0.0 {
            value <= self.candidates[KEPT_EXTREMES - 1].value
        } else {
            value >= self.candidates[last].value
        }
    }

    fn count(&mut self, more: NullCandidate) {
        let at = self.candidates.partition_point(|known| known.value < more.value);
        if let Some(known) = self.candidates.get_mut(at).filter(|known| known.value == more.value) {
            known.traces += more.traces;
            known.constant_traces += more.constant_traces;
            known.fills_area |= more.fills_area;
            known.has_run |= more.has_run;
            return;
        }
        self.candidates.insert(at, more);
        let mut inner = KEPT_EXTREMES..self.candidates.len().saturating_sub(KEPT_EXTREMES);
        let is_full = inner.len() > KEPT_NINES;
        let is_needless = |candidate: &NullCandidate| !candidate.has_any_run() || !is_nines(candidate.value);
        if let Some(at) = inner.find(|&at| is_full || is_needless(&self.candidates[at]))
            && self.null == Null::Auto
        {
            self.candidates.remove(at);
        }
    }

    /// Returns whether any trace has had samples that vary.
    pub fn has_seen_data(&self) -> bool {
        self.moving_samples > 0
    }

    /// Adds the traces of another search.
    pub fn merge(&mut self, other: &Self) {
        self.moving_samples += other.moving_samples;
        self.crossings += other.crossings;
        self.has_missing |= other.has_missing;
        for &candidate in &other.candidates {
            self.count(candidate);
        }
    }

    /// Returns whether `candidate` behaves as a null, in data whose other samples lie from `low` to `high`.
    fn is_null(&self, candidate: &NullCandidate, [low, high]: [f32; 2]) -> bool {
        let NullCandidate { value, traces, constant_traces, fills_area, has_run } = *candidate;
        let is_negative_nines = value < 0.0 && is_nines(value);
        let level = high.max(-low);
        // Data that is all zero says nothing of its scale: a lone value in it may be a spike.
        if level <= 0.0 {
            return is_negative_nines && candidate.has_any_run();
        }
        let gap = (low - value).max(value - high);
        let is_beyond = |fraction: f32| gap > fraction * (high - low);
        let ratio = value.abs() / level;
        // Waves that were rounded to −1, 0 and 1 have one value of each sign.
        let is_mirror = !self.has_many_values() && value.abs() == level;
        let has_other_sign =
            low < high && !is_mirror && (value < 0.0 && low >= 0.0 || value > 0.0 && high <= 0.0);
        let is_integer_limit = [32767.0, 65535.0, 2147483647.0].contains(&value);
        let is_tiny = SCATTERED_RATIO * value.abs() < low.max(-high);
        let is_clipped = self.candidates.iter().any(|other| other.value == -value && other.has_run);
        let stands_out = ratio > FAR_RATIO
            || is_tiny
            || self.has_waves() && (is_beyond(WAVE_GAP) || fills_area && gap > 0.0)
            || (has_other_sign || is_nines(value)) && is_beyond(NINES_GAP)
            || is_integer_limit && is_beyond(INTEGER_LIMIT_GAP);
        let comes_in_runs = has_run || fills_area || constant_traces >= MIN_SCATTERED_TRACES;
        stands_out && comes_in_runs
            || is_negative_nines && (candidate.has_any_run() && !is_clipped || is_beyond(NINES_GAP))
            || ratio > SCATTERED_RATIO && traces >= MIN_SCATTERED_TRACES
            || value.abs() >= HUGE[0] && ratio > HUGE[1]
    }

    /// Returns the nulls among the traces that were added.
    pub fn found(&self) -> Vec<f32> {
        let mut nulls = Vec::from_iter(self.has_missing.then_some(MISSING));
        if self.null != Null::Auto {
            // A value that the user gave also matches those within IBM rounding of it. The commonest is the one meant.
            let commonest = self.candidates.iter().max_by_key(|candidate| candidate.traces);
            nulls.extend(commonest.map(|candidate| candidate.value).filter(|&value| value != MISSING));
            return nulls;
        }
        // One null would hide another, so these are never taken for the edge of the data.
        let is_suspect = |value: f32| is_nines(value) || value.abs() >= HUGE[0];
        let has_few_suspects =
            self.candidates.iter().any(|other| !is_suspect(other.value) && other.value != 0.0)
                && self.candidates.iter().filter(|other| is_suspect(other.value)).count() <= KEPT_EXTREMES;
        let mut largest_first = self.candidates.clone();
        largest_first.sort_by(|a, b| b.value.abs().total_cmp(&a.value.abs()));
        for candidate in largest_first.iter().filter(|candidate| ![0.0, MISSING].contains(&candidate.value)) {
            let may_be_null = |other: &NullCandidate| {
                let is_twin = (other.value / candidate.value - 1.0).abs() < TWIN_GAP;
                // Nor is a mute the edge of waves that have a bias, or a second null beside this one.
                let is_filling = self.has_waves() && other.has_any_run() && (is_twin || other.value == 0.0);
                other.value == candidate.value
                    || is_filling
                    || nulls.contains(&other.value)
                    || has_few_suspects && is_suspect(other.value)
            };
            let others: Vec<f32> =
                self.candidates.iter().filter(|other| !may_be_null(other)).map(|other| other.value).collect();
            if self.is_null(candidate, extremes(&others)) {
                nulls.push(candidate.value);
            }
        }
        nulls
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(sample: impl Fn(usize, f32) -> f32) -> Vec<f32> {
        let samples: Vec<f32> =
            crate::array::noise(40_000).into_iter().enumerate().map(|(n, x)| sample(n, x)).collect();
        Null::Auto.values_in(samples.chunks(100)).unwrap()
    }

    fn with(scale: f32, places: std::ops::Range<usize>, value: f32) -> Vec<f32> {
        found(|n, x| if places.contains(&n) { value } else { (x * scale).round() })
    }

    #[test]
    fn nulls_are_told_from_data_that_has_their_value() {
        assert!(with(3000.0, 7..8, -999.0).is_empty());
        assert_eq!(with(3000.0, 100..200, -999.0), [-999.0]);
        assert_eq!(with(50.0, 7..8, -999.25), [-999.25]);
        assert_eq!(with(3000.0, 7..8, 1e30), [1e30]);
        assert!(with(1e30, 0..0, 0.0).is_empty());
    }

    #[test]
    fn any_value_that_stands_out_in_runs_is_a_null() {
        for value in [-32768.0, 5432.0, -999999.0, 1e12] {
            assert_eq!(with(3000.0, 100..300, value), [value]);
            assert_eq!(with(3000.0, 120..150, value), [value]);
        }
        assert_eq!(with(32000.0, 100..300, -32768.0), [-32768.0]);
        assert!(with(3000.0, 100..200, 32767.0).is_empty(), "a stuck channel");
        assert_eq!(found(|n, x| [x, x, -7777.0, 1e30][n / 50 % 4]), [1e30, -7777.0]);
    }

    #[test]
    fn a_null_is_hidden_neither_by_a_bias_nor_by_its_twin() {
        for (bias, null) in [(2048.0, 4095.0), (32768.0, 40000.0), (-500.0, -900.0)] {
            assert_eq!(found(|n, x| if n % 700 < 30 { null } else { bias + 100.0 * x }), [null]);
            assert_eq!(found(|n, x| [null, 0.0, bias + 100.0 * x][(n % 700 / 20).min(2)]), [null]);
        }
        assert_eq!(
            found(|n, x| [-32768.0, -32767.0, 100.0 * x][(n % 700 / 20).min(2)]),
            [-32768.0, -32767.0]
        );
    }

    #[test]
    fn clipped_samples_and_salt_are_data() {
        assert!(found(|n, x| ((3.0 + x) * (0.05 * n as f32).sin()).clamp(-1.0, 1.0)).is_empty());
        assert!(found(|n, _| (0.05 * n as f32).sin().round()).is_empty());
        let model = |body: f32| {
            found(|n, x| if n % 100 > 60 { body } else { 1500.0 + 5.0 * (n % 100) as f32 + 20.0 * x })
        };
        assert!(model(4500.0).is_empty());
        assert_eq!([model(-1.0), model(1.0), model(9999.0)], [[-1.0], [1.0], [9999.0]]);
        assert!(found(|n, x| ((3e3 + 1e3 * x) * (0.05 * n as f32).sin()).clamp(-999.0, 999.0)).is_empty());
    }
}
