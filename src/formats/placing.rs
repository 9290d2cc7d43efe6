//! Puts a file's traces on the grid that given header fields make, if they make one.

use super::geometry::{Geometry, Key, Meaning, OFF_GRID};
use super::header::{Number, OFFSET};
use super::header_pass::header_pass;
use super::label::{Dialect, HeaderVariation};
use super::runs::TraceRuns;
use super::traces::TraceFile;
use super::{Source, TraceHeaders};
use crate::runtime::Results;
use crate::{Error, Result, Runtime};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

/// A key to try: its meaning, and its field. With no field it counts the traces of a gather.
pub(super) type Candidate = (Meaning, Option<Number>);

/// One seismic trace in this many may repeat another's numbers, which allows for a line written twice.
pub(super) const TRACES_PER_REPEAT: u64 = 10;
/// This many repeats are allowed at the start of a file. After that, half of the traces must have new numbers.
const EARLY_REPEATS: u64 = 64;
/// The bytes that an entry of a set takes.
const SET_ENTRY_BYTES: u64 = 48;
/// The search may use this many bytes, however small the budget is.
const MIN_BUDGET: u64 = 1 << 20;
/// Keys are first tried on this many traces, which rules most wrong ones out without a pass over the file.
const PROBE_TRACES: u64 = 256;
/// Stands for a field that holds no whole number. No key is this large.
const NO_NUMBER: i64 = 1 << 40;
/// A trace's numbers are up to three keys and then, at this index, 1 if the trace is seismic or 0 if it is not.
const SEISMIC: usize = 3;

/// The values that the keys of one trial have in a file.
struct KeyValues {
    /// The numbers of each trace.
    traces: TraceRuns<4>,
    /// The values of each key, apart from those of traces whose keys are all zero.
    seen: Vec<BTreeSet<i64>>,
    any_seismic: bool,
    variation: HeaderVariation,
}

/// The values of a trial's keys in some consecutive traces, and what else differs among those.
type KeyRuns = (TraceRuns<3>, HeaderVariation);

/// Tries keys on one file.
pub(super) struct Placer<'a> {
    pub file: &'a TraceFile,
    pub dialect: Dialect,
    pub runtime: &'a Runtime,
    /// One seismic trace in this many may repeat another's numbers.
    pub traces_per_repeat: u64,
    /// What differs between the headers. It is known once a trial has read them all.
    pub variation: Option<HeaderVariation>,
}

fn product(lens: impl Iterator<Item = usize>) -> u64 {
    lens.fold(1, |size: u64, len| size.saturating_mul(len.max(1) as u64))
}

impl Placer<'_> {
    /// Returns the geometry, if `keys` give nearly every seismic trace its own cell of a grid that has at most
    /// `sparsity` cells a trace.
    pub fn place(&mut self, keys: &[Candidate], sparsity: u64) -> Result<Option<Geometry>> {
        let Self { file, runtime, traces_per_repeat, .. } = *self;
        let probe = || self.key_runs(keys, file.trace_headers_of(0..file.traces().min(PROBE_TRACES)));
        if !runtime.once(|| Ok(self.key_values(keys, sparsity, &mut [probe()].into_iter())?.is_some()))? {
            return Ok(None);
        }
        let summarise = |_, headers: TraceHeaders<'_>| self.key_runs(keys, headers);
        let found = header_pass(file, file.traces(), runtime, summarise, |parts| {
            let values = self.key_values(keys, sparsity, parts)?;
            Ok(values.map(|mut values| {
                (std::mem::take(&mut values.variation), values.geometry(keys, sparsity, traces_per_repeat))
            }))
        })?;
        let Some((variation, geometry)) = found else { return Ok(None) };
        self.variation = Some(variation);
        Ok(geometry)
    }

    fn key_runs(&self, keys: &[Candidate], headers: TraceHeaders<'_>) -> Result<KeyRuns> {
        let (mut runs, mut variation) = KeyRuns::default();
        for header in headers {
            let header = header?;
            variation.add(&header, self.dialect);
            let value =
                |c: usize| Some(keys.get(c)?.1?.get(&header, self.dialect.order).unwrap_or(NO_NUMBER));
            runs.push([0, 1, 2].map(|c| value(c).unwrap_or(0)));
        }
        Ok((runs, variation))
    }

    /// Joins the keys of all `parts` of the file, unless it becomes plain on the way that they make no grid.
    fn key_values(
        &self,
        keys: &[Candidate],
        sparsity: u64,
        parts: Results<'_, KeyRuns>,
    ) -> Result<Option<KeyValues>> {
        let total = self.file.traces();
        let by_component = keys[0].0 == Meaning::Component;
        let mut numbers = KeyValues {
            traces: TraceRuns::default(),
            seen: vec![BTreeSet::new(); keys.len()],
            any_seismic: false,
            variation: HeaderVariation::default(),
        };
        let mut last = [i64::MIN; 4];
        let mut seismic = 0;
        let mut repeats = 0;
        for part in parts {
            let (runs, variation) = part?;
            numbers.variation.append(&variation);
            for (values, label) in runs.iter().zip(variation.labels()) {
                let is_seismic = label.role.is_seismic();
                let mut own = [0, 0, 0, is_seismic.into()];
                for (c, (_, number)) in keys.iter().enumerate() {
                    own[c] = match number {
                        Some(_) if values[c] == NO_NUMBER => return Ok(None),
                        Some(_) => values[c],
                        None if own[..c] == last[..c] => last[c] + 1,
                        None => 1,
                    };
                }
                numbers.traces.push(own);
                if own[..SEISMIC] != [0; 3] && (is_seismic || !by_component) {
                    for (c, seen) in numbers.seen.iter_mut().enumerate() {
                        // A value that the previous trace has inserted need not be looked up again.
                        if own[c] != last[c]
                            || seen.is_empty()
                            || own[SEISMIC] != last[SEISMIC]
                            || last[..SEISMIC] == [0; 3]
                        {
                            seen.insert(own[c]);
                        }
                    }
                }
                seismic += u64::from(is_seismic);
                repeats += u64::from(is_seismic && own == last);
                last = own;

                let cells = product(numbers.seen.iter().map(BTreeSet::len));
                if repeats.max(seismic.saturating_sub(cells)) > EARLY_REPEATS + seismic / 2
                    || cells > sparsity * total
                {
                    return Ok(None);
                }
            }
            self.check_budget(&numbers)?;
        }
        numbers.any_seismic = seismic > 0;
        Ok(Some(numbers))
    }

    /// Fails if the `numbers` of the traces so far pass the budget, with an estimate of what all would take.
    fn check_budget(&self, numbers: &KeyValues) -> Result<()> {
        let budget = self.runtime.budget();
        let cells = product(numbers.seen.iter().map(BTreeSet::len));
        let done = numbers.traces.traces();
        let entries: u64 = numbers.seen.iter().map(|seen| seen.len() as u64).sum();
        let needed = 2
            * (numbers.traces.bytes()
                + numbers.variation.memory_bytes()
                + SET_ENTRY_BYTES * entries
                + cells / 8);
        if needed > budget.max(MIN_BUDGET) {
            return Err(Error::OverBudget {
                needed: needed.saturating_mul(self.file.traces().div_ceil(done)),
                budget,
            });
        }
        Ok(())
    }
}

impl KeyValues {
    fn geometry(self, keys: &[Candidate], sparsity: u64, traces_per_repeat: u64) -> Option<Geometry> {
        let Self { traces: numbers, mut seen, any_seismic, .. } = self;
        // Numbers that are all zero belong to a grid that counts from zero, and are blank in any other.
        if numbers.iter().any(|own| own[..SEISMIC] == [0; 3]) && seen.iter().all(reaches_zero) {
            for values in &mut seen {
                values.insert(0);
            }
        }
        let last = keys.len() - 1;
        let is_offset = keys[last].1.is_some_and(|number| number.byte.abs_diff(OFFSET.byte) < OFFSET.len);
        if seen.iter().any(BTreeSet::is_empty) || is_offset && are_folded(&numbers, last) {
            return None;
        }
        let key = |(c, (&(meaning, number), seen)): (usize, (&Candidate, BTreeSet<i64>))| {
            let rising: i64 =
                numbers.iter().zip(numbers.iter().skip(1)).map(|(a, b)| (b[c] - a[c]).signum()).sum();
            let mut values = axis_values(meaning, seen);
            if rising < 0 {
                values.reverse();
            }
            Key { meaning, number, values }
        };
        let keys: Vec<Key> = keys.iter().zip(seen).enumerate().map(key).collect();
        let mut geometry = Geometry { keys, cells: Arc::default() };
        let [nx, ny] = geometry.grid();
        let cells = product([nx, ny].into_iter());
        let traces = numbers.traces();
        // A crooked line through a survey visits a new line number with nearly every trace.
        if cells > sparsity * traces || cells > 2 * traces && (nx + ny) as u64 > traces {
            return None;
        }
        geometry.cells = Arc::new(assign(&geometry, &numbers, any_seismic, traces_per_repeat)?);
        Some(geometry)
    }
}

/// Returns whether the offsets, which are the `last` of the keys, fall and then rise again in most gathers. They are a split
/// spread's without their sign, and sorting by them would interleave its two sides.
fn are_folded(numbers: &TraceRuns<4>, last: usize) -> bool {
    let [mut gathers, mut troughs, mut peaks] = [1, 0, 0];
    let mut heading = 0;
    for (a, b) in numbers.iter().zip(numbers.iter().skip(1)) {
        let own = (b[last] - a[last]).signum();
        if a[..last] != b[..last] {
            gathers += 1;
            heading = 0;
        } else if own != 0 {
            troughs += u64::from(heading < 0 && own > 0);
            peaks += u64::from(heading > 0 && own < 0);
            heading = own;
        }
    }
    // Traces in no order have as many peaks as troughs.
    2 * troughs.abs_diff(peaks) > gathers && 4 * troughs.min(peaks) < troughs.max(peaks)
}

/// Returns each trace's cell, unless too many seismic traces have none.
fn assign(
    geometry: &Geometry,
    numbers: &TraceRuns<4>,
    any_seismic: bool,
    traces_per_repeat: u64,
) -> Option<TraceRuns<2>> {
    let [nx, ny] = geometry.grid();
    let indices: Vec<HashMap<i64, usize>> =
        geometry.keys.iter().map(|key| key.values.iter().copied().zip(0..).collect()).collect();
    let cell_of = |own: [i64; 4]| {
        indices
            .iter()
            .zip(own)
            .try_fold(0, |cell, (axis, number)| Some(cell * axis.len() + axis.get(&number)?))
    };
    let is_seismic = |own: [i64; 4]| own[SEISMIC] == 1 || !any_seismic;
    let bit = |cell: usize| 1 << (cell % 8);

    // A seismic trace has the first claim to a cell, wherever it lies in the file.
    let mut claimed = vec![0u8; (nx * ny).div_ceil(8)];
    if !numbers.iter().all(is_seismic) {
        for cell in numbers.iter().filter(|&own| is_seismic(own)).filter_map(cell_of) {
            claimed[cell / 8] |= bit(cell);
        }
    }
    let mut taken = vec![0u8; claimed.len()];
    let mut runs = TraceRuns::default();
    let mut seismic = 0;
    let mut off_grid = 0;
    for own in numbers.iter() {
        let is_free = |&cell: &usize| {
            (taken[cell / 8] | if is_seismic(own) { 0 } else { claimed[cell / 8] }) & bit(cell) == 0
        };
        seismic += u64::from(is_seismic(own));
        if let Some(cell) = cell_of(own).filter(is_free) {
            taken[cell / 8] |= bit(cell);
            runs.push([(cell / ny) as i64, (cell % ny) as i64]);
        } else {
            off_grid += u64::from(is_seismic(own));
            runs.push(OFF_GRID);
        }
    }
    (off_grid * traces_per_repeat <= seismic).then_some(runs)
}

/// Returns the greatest common divisor of the differences between `values`, which rise. It is at least 1.
pub(crate) fn common_step(values: impl Iterator<Item = i64> + Clone) -> i64 {
    let mut step = 0;
    for (low, high) in values.clone().zip(values.skip(1)) {
        let mut remainder = high - low;
        while remainder != 0 {
            (step, remainder) = (remainder, step % remainder);
        }
    }
    step.max(1)
}

/// Returns whether zero is among `values`, or within one step of them.
fn reaches_zero(values: &BTreeSet<i64>) -> bool {
    values
        .iter()
        .map(|value| value.abs())
        .min()
        .is_none_or(|nearest| nearest <= common_step(values.iter().copied()))
}

/// Returns the values along an axis, with those of missing lines and channels filled in.
fn axis_values(meaning: Meaning, seen: BTreeSet<i64>) -> Vec<i64> {
    let values: Vec<i64> = seen.into_iter().collect();
    let step = common_step(values.iter().copied());
    let first = values[0];
    let last = values[values.len() - 1];
    // The axis may be this many times as long as the values that were seen. Beyond that the numbering has jumps.
    let max_growth = match meaning {
        Meaning::Inline | Meaning::Crossline => 16,
        Meaning::Offset | Meaning::Channel | Meaning::Cdp => 2,
        Meaning::Record | Meaning::Component => 0,
    };
    if (last - first) / step < max_growth * values.len() as i64 {
        (first..=last).step_by(step as usize).collect()
    } else {
        values
    }
}
