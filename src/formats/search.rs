//! Finds a file's geometry: from the usual header fields, then from any, and last from the order of its traces.

use super::Source;
use super::geometry::Geometry;
use super::geometry::Meaning::{self, *};
use super::header::{KIND, LINES, Number, SU_LINES};
use super::label::{Dialect, Variety};
use super::placing::{Candidate, Placer};
use super::sample::SampleFormat;
use super::scan::{self, LARGEST_LINE};
use super::traces::TraceFile;
use crate::error::require;
use crate::runtime::Monitor;
use crate::{Error, Remedy, Result, Warning};

/// Keys and their bytes. Byte 0 counts the traces of a gather in file order.
type Usual = &'static [(Meaning, usize)];

/// The standard's own keys, in the order in which they are tried.
const STANDARD: [Usual; 4] = [
    &[(Inline, 189), (Crossline, 193)],
    &[(Inline, 189), (Crossline, 193), (Offset, 37)],
    &[(Inline, 189), (Crossline, 193), (Channel, 25)],
    &[(Record, 9), (Channel, 13)],
];
/// Those that one system or another has made common.
const CUSTOMARY: [Usual; 9] = [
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
/// Gathers whose traces have no usable numbers of their own.
const COUNTED: [Usual; 4] = [
    &[(Inline, 189), (Crossline, 193), (Channel, 0)],
    &[(Record, 9), (Channel, 0)],
    &[(Cdp, 21), (Channel, 0)],
    &[(Record, 17), (Channel, 0)],
];

/// The most cells a trace on fields that the user names, on the standard's line numbers, and on
/// any others, where chance could explain a sparse grid.
const NAMED_SPARSITY: u64 = 256;
const STANDARD_SPARSITY: u64 = 32;
const SPARSITY: u64 = 5;
/// A guessed grid has at least this many places along each axis. Any field that alternates makes two.
const LEAST_SIDE: usize = 3;

/// What the caller says of the geometry.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hints {
    /// The bytes of the inline and the crossline number.
    pub bytes: Option<[usize; 2]>,
    pub formats: [Option<SampleFormat>; 2],
    /// The grid that the traces fill in file order.
    pub grid: Option<[usize; 2]>,
}

/// A file's geometry, and what else the search has learnt.
pub(crate) struct Found {
    pub geometry: Geometry,
    pub variety: Variety,
    pub warning: Option<Warning>,
}

pub(crate) fn find(
    file: &TraceFile,
    dialect: Dialect,
    hints: Hints,
    budget: u64,
    monitor: &Monitor,
) -> Result<Found> {
    let mut placer = Placer { file, dialect, budget, monitor, variety: None };
    let (mut geometry, mut warning) = match hints.bytes {
        Some(bytes) => (named(&mut placer, bytes, hints.formats)?, None),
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
    let mut variety = placer.variety.unwrap_or_default();
    if placer.variety.is_none() {
        for header in file.trace_headers() {
            variety.add(&header?, dialect);
        }
    }
    Ok(Found { geometry, variety, warning })
}

fn candidates(usual: Usual) -> Vec<Candidate> {
    usual.iter().map(|&(meaning, byte)| (meaning, (byte > 0).then_some(Number::at(byte)))).collect()
}

/// The components of one station often share all their numbers.
fn by_component(keys: &[Candidate]) -> Vec<Candidate> {
    [&[(Component, Some(Number { byte: KIND.0, format: SampleFormat::I16 }))], keys].concat()
}

fn has_line_numbers(geometry: &Geometry) -> bool {
    geometry.keys.iter().all(|key| key.values[0].abs() < LARGEST_LINE)
}

fn named(placer: &mut Placer<'_>, bytes: [usize; 2], formats: [Option<SampleFormat>; 2]) -> Result<Geometry> {
    let known = formats.iter().flatten().all(|format| Number::FORMATS.contains(format));
    require(known, "a line number is one of i32, i16, u16, ieee and ibm; choose among those")?;
    let numbers =
        |usual: SampleFormat| [0, 1].map(|c| Number { byte: bytes[c], format: formats[c].unwrap_or(usual) });
    let fits =
        |number: &Number| (1..=placer.file.records.header + 1 - number.format.size()).contains(&number.byte);
    let mut trials: Vec<[Number; 2]> =
        Number::FORMATS.map(numbers).into_iter().filter(|pair| pair.iter().all(fits)).collect();
    trials.dedup();
    require(!trials.is_empty(), "a line number must start at a byte from 1 to 237 of the trace header")?;
    let mut unlikely = None;
    for [inline, crossline] in trials {
        let lines = [(Inline, Some(inline)), (Crossline, Some(crossline))];
        let gathers = |third: Candidate| vec![lines[0], lines[1], third];
        let offset = (Offset, Some(Number::at(37)));
        for keys in [lines.to_vec(), gathers(offset), by_component(&lines)] {
            match placer.place(&keys, NAMED_SPARSITY)? {
                // Two short numbers, or a float, read as one long number give a line or huge values.
                Some(found) if has_line_numbers(&found) && !found.grid().contains(&1) => return Ok(found),
                Some(found)
                    if unlikely
                        .as_ref()
                        .is_none_or(|known| !has_line_numbers(known) && has_line_numbers(&found)) =>
                {
                    unlikely = Some(found)
                }
                Some(_) => {}
                None => continue,
            }
            break;
        }
    }
    let [inline, crossline] = bytes;
    unlikely.ok_or_else(|| {
        Error::Geometry(format!(
            "bytes {inline} and {crossline} of {} do not put each trace in its own cell of a grid; check them against the text header",
            placer.file.disk.path.display()
        ))
    })
}

/// The keys that need no warning: the standard's, also by component and where this program puts them in SU.
fn standard(su: bool) -> Vec<Vec<Candidate>> {
    let mut all: Vec<Vec<Candidate>> = STANDARD.map(candidates).into();
    if su {
        let moved = |keys: &Vec<Candidate>| {
            let lines = [Inline, Crossline]
                .into_iter()
                .zip(SU_LINES)
                .map(|(meaning, field)| (meaning, Some(Number::at(field.0))));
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

fn detect(placer: &mut Placer<'_>) -> Result<(Geometry, Option<Warning>)> {
    let guess = |found: Geometry| {
        let cause = format!(
            "the standard's line numbers make no grid, so the geometry is a guess: {found}; if it is wrong,"
        );
        Ok((found, Some(Warning::new(cause, &[Remedy::LineBytes]))))
    };
    let is_cube = |found: &Geometry, side: usize| found.grid().iter().all(|&len| len >= side);
    let standard = standard(placer.dialect.su);
    let mut line = None;
    for (n, keys) in standard.iter().cloned().chain(CUSTOMARY.map(candidates)).enumerate() {
        let first_byte =
            keys.iter().find(|key| key.0 != Component).and_then(|key| key.1).map(|number| number.byte);
        let on_lines = first_byte == Some(LINES[0].0) || first_byte == Some(SU_LINES[0].0);
        let Some(found) = placer.place(&keys, if on_lines { STANDARD_SPARSITY } else { SPARSITY })? else {
            continue;
        };
        // SU keeps floats at the standard's bytes, and one component is no grid of components.
        if on_lines && !has_line_numbers(&found) || keys[0].0 == Component && found.keys[0].values.len() == 1
        {
            continue;
        }
        if is_cube(&found, 2) {
            return if n < standard.len() || found.is_prestack() { Ok((found, None)) } else { guess(found) };
        }
        // One line counts if its numbers are set: an unused key is 0 throughout.
        let is_set = found.keys[0].values != [0] || n == 0 && placer.file.traces() > 1;
        if is_set && n <= standard.len() {
            line = line.or(Some(found));
        }
    }

    for keys in scan::pairs(placer.file, SPARSITY)? {
        // The receivers of one shot may lie on a grid too, and it stays a shot.
        let on_coordinates =
            keys.iter().filter_map(|key| key.1).any(|number| (37..89).contains(&number.byte));
        if line.is_some() && on_coordinates {
            continue;
        }
        if let Some(found) = placer.place(&keys, SPARSITY)?.filter(|found| is_cube(found, LEAST_SIDE)) {
            return guess(found);
        }
    }
    if let Some(line) = line {
        return Ok((line, None));
    }
    for keys in COUNTED.map(candidates) {
        let is_gathers = |found: &Geometry| {
            found.grid()[0] > 1
                && found.grid()[1] >= LEAST_SIDE
                && 2 * found.grid()[0] as u64 <= found.cells.traces()
        };
        if let Some(found) = placer.place(&keys, SPARSITY)?.filter(is_gathers) {
            return guess(found);
        }
    }
    let by_cdp = placer.place(&candidates(&[(Cdp, 21)]), SPARSITY)?.filter(|found| found.grid()[1] > 1);
    let how = if by_cdp.is_some() { "by their CDP numbers" } else { "in file order" };
    let traces = placer.file.traces();
    let cause = format!(
        "no 3D geometry was found in the headers, so the {traces} traces are read as one line, {how}; if they make a cube,"
    );
    let warning = Warning::new(cause, &[Remedy::Shape, Remedy::LineBytes]);
    Ok((by_cdp.unwrap_or_else(|| Geometry::sequence(traces)), (traces > 3).then_some(warning)))
}
