//! Finds a file's geometry: from the usual header fields, then from any, and last from the order of its traces.

use super::geometry::Meaning::{self, *};
use super::geometry::{Geometry, Key};
use super::header::{KIND, LINES, Number, OFFSET, POSITION_BYTES, SU_LINES};
use super::header_pass::variation_of;
use super::label::{Dialect, HeaderVariation};
use super::placing::{Candidate, Placer, TRACES_PER_REPEAT};
use super::sample::SampleFormat;
use super::scan::{self, LINE_NUMBER_LIMIT};
use super::traces::TraceFile;
use crate::error::require;
use crate::{Error, Remedy, Result, Runtime, Warning};

/// Keys and their bytes. Byte 0 counts the traces of a gather in file order.
type KeyBytes = &'static [(Meaning, usize)];

/// The standard's own keys, in the order in which they are tried.
const STANDARD: [KeyBytes; 4] = [
    &[(Inline, 189), (Crossline, 193)],
    &[(Inline, 189), (Crossline, 193), (Offset, 37)],
    &[(Inline, 189), (Crossline, 193), (Channel, 25)],
    &[(Record, 9), (Channel, 13)],
];
/// Keys that one processing system or another has made common.
const CUSTOMARY: [KeyBytes; 9] = [
    &[(Inline, 9), (Crossline, 21)],
    &[(Inline, 221), (Crossline, 21)],
    &[(Inline, 5), (Crossline, 21)],
    &[(Inline, 17), (Crossline, 13)],
    &[(Inline, 17), (Crossline, 21)],
    &[(Inline, 17), (Crossline, 25)],
    &[(Cdp, 21), (Offset, 37)],
    &[(Cdp, 21), (Channel, 25)],
    &[(Inline, 181), (Crossline, 185)],
];
/// The keys of gathers whose traces have no usable numbers of their own.
const COUNTED: [KeyBytes; 4] = [
    &[(Inline, 189), (Crossline, 193), (Channel, 0)],
    &[(Record, 9), (Channel, 0)],
    &[(Cdp, 21), (Channel, 0)],
    &[(Record, 17), (Channel, 0)],
];

/// A grid may have this many cells a trace: on fields that the user gives, on the standard's line numbers, and on any
/// other fields, where a sparse grid could be a coincidence.
const GIVEN_SPARSITY: u64 = 256;
const STANDARD_SPARSITY: u64 = 32;
const SPARSITY: u64 = 5;
/// A station has at most this many components: pressure, and motion and rotation along three axes.
const MAX_COMPONENTS: usize = 7;
/// A guessed grid has at least this many cells along each axis. Any field that alternates would make two.
const MIN_SIDE: usize = 3;

/// What the caller says of the geometry.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GeometryHints {
    /// The bytes of the inline and the crossline number.
    pub bytes: Option<[usize; 2]>,
    pub formats: [Option<SampleFormat>; 2],
    /// The grid that the traces fill in file order.
    pub grid: Option<[usize; 2]>,
}

/// A file's geometry, and what else the search has learnt.
pub(crate) struct SearchResult {
    pub geometry: Geometry,
    pub variation: HeaderVariation,
    pub warning: Option<Warning>,
}

/// Finds the geometry of `file`.
pub(crate) fn find(
    file: &TraceFile,
    dialect: Dialect,
    hints: GeometryHints,
    runtime: &Runtime,
) -> Result<SearchResult> {
    let mut placer = Placer { file, dialect, runtime, traces_per_repeat: TRACES_PER_REPEAT, variation: None };
    let (mut geometry, mut warning) = match hints.bytes {
        Some(bytes) => (from_given_bytes(&mut placer, bytes, hints.formats)?, None),
        None => detect(&mut placer)?,
    };
    if let Some(grid @ [nx, ny]) = hints.grid {
        warning = None;
        if geometry.grid() != grid {
            let fits = (nx as u64).checked_mul(ny as u64) == Some(file.traces());
            let cause =
                format!("the given shape has {nx} x {ny} traces, and the file has {};", file.traces());
            require(fits, &Remedy::OtherShape.after(&cause))?;
            geometry = if nx == 1 { Geometry::sequence(file.traces()) } else { Geometry::in_order(grid) };
        }
    }
    let variation =
        placer.variation.map_or_else(|| variation_of(file, file.traces(), dialect, runtime), Ok)?;
    Ok(SearchResult { geometry, variation, warning })
}

fn candidates(keys: KeyBytes) -> Vec<Candidate> {
    keys.iter().map(|&(meaning, byte)| (meaning, (byte > 0).then_some(Number::at(byte)))).collect()
}

/// Returns `keys` after a key for the component, since the components of one station often share all their numbers.
fn by_component(keys: &[Candidate]) -> Vec<Candidate> {
    [&[(Component, Some(Number { byte: KIND.byte, format: SampleFormat::I16 }))], keys].concat()
}

fn has_line_numbers(geometry: &Geometry) -> bool {
    geometry.keys.iter().all(|key| key.values[0].abs() < LINE_NUMBER_LIMIT)
}

/// Returns the grid of the line numbers at `bytes`. Where their format is not given, each is tried.
fn from_given_bytes(
    placer: &mut Placer<'_>,
    bytes: [usize; 2],
    formats: [Option<SampleFormat>; 2],
) -> Result<Geometry> {
    let known = formats.iter().flatten().all(|format| Number::FORMATS.contains(format));
    require(known, "a line number is one of i32, i16, u16, ieee and ibm; choose among those")?;
    let numbers = |default: SampleFormat| {
        [0, 1].map(|c| Number { byte: bytes[c], format: formats[c].unwrap_or(default) })
    };
    let fits =
        |number: &Number| (1..=placer.file.records.header + 1 - number.format.size()).contains(&number.byte);
    let mut trials: Vec<[Number; 2]> =
        Number::FORMATS.map(numbers).into_iter().filter(|pair| pair.iter().all(fits)).collect();
    trials.dedup();
    require(!trials.is_empty(), "a line number must start at a byte from 1 to 237 of the trace header")?;
    let mut fallback = None;
    for [inline, crossline] in trials {
        let lines = [(Inline, Some(inline)), (Crossline, Some(crossline))];
        let gathers = |third: Candidate| vec![lines[0], lines[1], third];
        let offset = (Offset, Some(Number::at(OFFSET.byte)));
        for keys in [lines.to_vec(), gathers(offset), by_component(&lines)] {
            let Some(found) = placer.place(&keys, GIVEN_SPARSITY)? else { continue };
            // Two short numbers, or a float, read as one long number give a line or huge values.
            if has_line_numbers(&found) && !found.grid().contains(&1) {
                return Ok(found);
            }
            if fallback.as_ref().is_none_or(|known| !has_line_numbers(known) && has_line_numbers(&found)) {
                fallback = Some(found);
            }
            break;
        }
    }
    if fallback.is_none() && numbers(SampleFormat::I32).iter().all(fits) {
        fallback = with_repeats(placer, numbers(SampleFormat::I32), GIVEN_SPARSITY)?;
    }
    let [inline, crossline] = bytes;
    fallback.ok_or_else(|| {
        Error::Geometry(format!(
            "bytes {inline} and {crossline} of {} do not put each trace in its own cell of a grid; check them against the text header",
            placer.file.disk.path.display()
        ))
    })
}

/// Returns the grid of line `numbers` that are surely such, even if every trace was written twice.
fn with_repeats(placer: &mut Placer<'_>, numbers: [Number; 2], sparsity: u64) -> Result<Option<Geometry>> {
    placer.traces_per_repeat = 2;
    let found = placer.place(&[(Inline, Some(numbers[0])), (Crossline, Some(numbers[1]))], sparsity);
    placer.traces_per_repeat = TRACES_PER_REPEAT;
    Ok(found?.filter(|found| has_line_numbers(found) && has_min_side(found, MIN_SIDE)))
}

/// Returns the keys that need no warning: the standard's, also by component and where this program puts them in SU.
fn standard_keys(su: bool) -> Vec<Vec<Candidate>> {
    let mut all: Vec<Vec<Candidate>> = STANDARD.map(candidates).into();
    if su {
        let moved = |keys: &Vec<Candidate>| {
            let lines = [Inline, Crossline]
                .into_iter()
                .zip(SU_LINES)
                .map(|(meaning, field)| (meaning, Some(Number::at(field.byte))));
            lines.chain(keys[2..].iter().copied()).collect()
        };
        let ours: Vec<Vec<Candidate>> = all[..3].iter().map(moved).collect();
        all.splice(3..3, ours);
    }
    let components: Vec<_> =
        all.iter().filter(|keys| keys.len() == 2).map(|keys| by_component(keys)).collect();
    all.extend(components);
    all
}

fn with_guess_warning(found: Geometry) -> (Geometry, Option<Warning>) {
    let cause = format!(
        "the standard's line numbers make no grid, so the geometry is a guess: {found}; if it is wrong,"
    );
    (found, Some(Warning::new(cause, &[Remedy::LineBytes])))
}

fn has_min_side(geometry: &Geometry, side: usize) -> bool {
    geometry.grid().iter().all(|&len| len >= side)
}

/// Tries the usual keys, and then any pair of fields. A grid is preferred to a single line.
fn detect(placer: &mut Placer<'_>) -> Result<(Geometry, Option<Warning>)> {
    let standard = standard_keys(placer.dialect.su);
    let mut lines = Vec::new();
    let mut doubtful = None;
    for (n, keys) in standard.iter().cloned().chain(CUSTOMARY.map(candidates)).enumerate() {
        let first_field =
            keys.iter().find(|(meaning, _)| *meaning != Component).and_then(|&(_, field)| field);
        let on_lines =
            first_field.is_some_and(|field| [LINES[0].byte, SU_LINES[0].byte].contains(&field.byte));
        let Some(found) = placer.place(&keys, if on_lines { STANDARD_SPARSITY } else { SPARSITY })? else {
            continue;
        };
        let first_key = &found.keys[0];
        let lacks_components =
            first_key.meaning == Component && !(2..=MAX_COMPONENTS).contains(&first_key.values.len());
        // SU keeps floats at the standard's bytes, which read as huge line numbers.
        if on_lines && !has_line_numbers(&found) || lacks_components {
            continue;
        }
        // Junk in one line number can give each offset a cell of its own, in gathers that are mostly empty.
        let is_sparse =
            found.absent_count() > placer.file.traces() || found.off_grid_traces().next().is_some();
        if on_lines && found.keys.len() == 3 && found.keys.iter().any(|key| key.values == [0]) && is_sparse {
            doubtful = doubtful.or(Some(found).filter(|found| has_min_side(found, 2)));
            continue;
        }
        if has_min_side(&found, 2) {
            let is_trusted = n < standard.len() || found.is_prestack();
            return Ok(if is_trusted { (found, None) } else { with_guess_warning(found) });
        }
        // One line counts if its numbers are set: an unused key is 0 throughout.
        let is_set = first_key.values != [0] || n == 0 && placer.file.traces() > 1;
        if is_set && n <= standard.len() {
            lines.push(found);
        }
    }
    if let Some(found) = doubtful {
        return Ok((found, None));
    }
    if let Some(found) = with_repeats(placer, LINES.map(|field| Number::at(field.byte)), SPARSITY)? {
        return Ok((found, None));
    }

    for keys in placer.runtime.once(|| scan::pairs(placer.file, SPARSITY))? {
        // The receivers of one shot may lie on a grid too, and it stays a shot.
        let mut fields = keys.iter().filter_map(|&(_, field)| field);
        if !lines.is_empty()
            && fields.any(|field| (POSITION_BYTES[0].start..POSITION_BYTES[1].end).contains(&field.byte))
        {
            continue;
        }
        if let Some(found) = placer.place(&keys, SPARSITY)?.filter(|found| has_min_side(found, MIN_SIDE)) {
            return Ok(with_guess_warning(found));
        }
    }
    // Junk gives each trace a number of its own too, but would shuffle them.
    let is_plausible =
        |line: &&Geometry| line.keys.iter().all(Key::is_even) || line.trace_cells().flatten().is_sorted();
    match (lines.iter().find(is_plausible), lines.first()) {
        (Some(line), _) => Ok((line.clone(), None)),
        (None, Some(line)) => match placer.place(&candidates(&[(Cdp, 21)]), SPARSITY)? {
            Some(by_cdp) if is_plausible(&&by_cdp) => Ok((by_cdp, None)),
            _ => Ok(with_guess_warning(line.clone())),
        },
        (None, None) => from_file_order(placer),
    }
}

/// Takes the traces as gathers that are counted in file order or, failing that, as one line.
fn from_file_order(placer: &mut Placer<'_>) -> Result<(Geometry, Option<Warning>)> {
    let is_gathers = |found: &Geometry| {
        let [gathers, channels] = found.grid();
        gathers > 1 && channels >= MIN_SIDE && 2 * gathers as u64 <= found.cells.traces()
    };
    for keys in COUNTED.map(candidates) {
        if let Some(found) = placer.place(&keys, SPARSITY)?.filter(is_gathers) {
            return Ok(with_guess_warning(found));
        }
    }
    let by_cdp = placer.place(&candidates(&[(Cdp, 21)]), SPARSITY)?.filter(|found| found.grid()[1] > 1);
    // CDP numbers that jump may count the bins of a cube.
    if let Some(line) = by_cdp.as_ref().filter(|line| line.keys[0].is_even()) {
        return Ok((line.clone(), None));
    }
    let how = if by_cdp.is_some() { "by their CDP numbers" } else { "in file order" };
    let traces = placer.file.traces();
    let cause = format!(
        "no 3D geometry was found in the headers, so the {traces} traces are read as one line, {how}; if they make a cube,"
    );
    let warning = Warning::new(cause, &[Remedy::Shape, Remedy::LineBytes]);
    Ok((by_cdp.unwrap_or_else(|| Geometry::sequence(traces)), (traces > 3).then_some(warning)))
}
