//! The grid that a file's traces lie on.

use super::header::Number;
use super::runs::{Run, TraceRuns};
use super::sample::SampleFormat;
use crate::wire::{wire_as, wire_struct};
use std::fmt;
use std::sync::Arc;

/// What a key counts. The numbers are part of the .wpk format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Meaning {
    Inline = 0,
    Crossline = 1,
    Offset = 2,
    Record = 3,
    Channel = 4,
    Cdp = 5,
    Component = 6,
}

use Meaning::*;

pub(crate) const MEANINGS: [(Meaning, &str); 7] = [
    (Inline, "inline"),
    (Crossline, "crossline"),
    (Offset, "offset"),
    (Record, "record"),
    (Channel, "channel"),
    (Cdp, "CDP"),
    (Component, "component"),
];

/// Stands for the cell of an off-grid trace, whose numbers are missing or repeat another's.
pub(crate) const OFF_GRID: [i64; 2] = [-1, 0];

/// A number that places traces along an axis.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Key {
    pub meaning: Meaning,
    /// The header field that holds it. Without one, traces are counted in file order.
    pub number: Option<Number>,
    /// The key's value at each index along the axis. There is at least one.
    pub values: Vec<i64>,
}

impl Key {
    pub fn name(&self) -> &'static str {
        MEANINGS[self.meaning as usize].1
    }

    pub fn is_even(&self) -> bool {
        self.values.windows(3).all(|values| values[1] - values[0] == values[2] - values[1])
    }

    /// Describes the key's values, as in "inline 100 to 120 by 2".
    pub fn range(&self) -> String {
        let values = &self.values;
        let step = values.get(1).map_or(1, |second| second - values[0]);
        let steps = if self.is_even() {
            format!("by {step}")
        } else {
            format!("in {} uneven steps", values.len() - 1)
        };
        format!("{} {} to {} {steps}", self.name(), values[0], values[values.len() - 1])
    }
}

/// The axes of a file's grid, and where on it each trace lies.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Geometry {
    /// The last key is the cube's second axis, and the others make up its first. With no keys
    /// the traces are one line.
    pub keys: Vec<Key>,
    /// The cell of each trace, or [`OFF_GRID`].
    pub cells: Arc<TraceRuns<2>>,
}

wire_as!(Meaning, usize, |&meaning| meaning as usize, |number| Some(MEANINGS.get(number)?.0));
wire_as!(SampleFormat, u8, |format| format.code(), |code| SampleFormat::from_code(code.into()));
wire_struct!(Number { byte, format });
wire_struct!(Key { meaning, number, values });
wire_struct!(Geometry { keys, cells });

/// Returns the numbers that stand for `cell` in [`Geometry::cells`].
pub(crate) fn cell_numbers(cell: Option<[usize; 2]>) -> [i64; 2] {
    cell.map_or(OFF_GRID, |cell| cell.map(|index| index as i64))
}

/// Reverses [`cell_numbers`].
pub(crate) fn cell_of(numbers: [i64; 2]) -> Option<[usize; 2]> {
    (numbers != OFF_GRID).then_some(numbers.map(|index| index as usize))
}

impl Geometry {
    /// Returns the geometry of one line of `traces` that have no keys.
    pub fn sequence(traces: u64) -> Self {
        Self {
            keys: Vec::new(),
            cells: Arc::new(TraceRuns(vec![Run { trace: 0, count: traces, first: [0; 2], step: [0, 1] }])),
        }
    }

    /// Returns the geometry of traces that fill a grid in file order.
    pub fn in_order([nx, ny]: [usize; 2]) -> Self {
        let key =
            |meaning: Meaning, len: usize| Key { meaning, number: None, values: (1..=len as i64).collect() };
        Self {
            keys: vec![key(Inline, nx), key(Crossline, ny)],
            cells: Arc::new(TraceRuns::in_order([nx, ny])),
        }
    }

    /// Returns the number of cells along the cube's first two axes.
    pub fn grid(&self) -> [usize; 2] {
        match self.keys.split_last() {
            Some((last, others)) => {
                [others.iter().fold(1, |len, key| key.values.len().saturating_mul(len)), last.values.len()]
            }
            None => [1, self.cells.traces() as usize],
        }
    }

    /// Returns each trace's cell, in file order. An off-grid trace has none.
    pub fn trace_cells(&self) -> impl Iterator<Item = Option<[usize; 2]>> {
        self.cells.iter().map(cell_of)
    }

    /// Returns the indices in the file of the off-grid traces.
    pub fn off_grid_traces(&self) -> impl Iterator<Item = u64> {
        let runs =
            self.cells.0.iter().filter(|run| run.at(0) == OFF_GRID || run.at(run.count - 1) == OFF_GRID);
        runs.flat_map(|run| (0..run.count).filter(|&n| run.at(n) == OFF_GRID).map(|n| run.trace + n))
    }

    /// Counts the cells that have no trace.
    pub fn absent_count(&self) -> u64 {
        let [nx, ny] = self.grid().map(|len| len as u64);
        nx.saturating_mul(ny).saturating_sub(self.cells.traces() - self.off_grid_traces().count() as u64)
    }

    /// Returns the value of each key at a cell.
    pub fn numbers(&self, [x, y]: [usize; 2]) -> Vec<i64> {
        match &self.keys[..] {
            [only] => vec![only.values[y]],
            [first, second] => vec![first.values[x], second.values[y]],
            [first, second, third] => {
                vec![
                    first.values[x / second.values.len()],
                    second.values[x % second.values.len()],
                    third.values[y],
                ]
            }
            _ => vec![y as i64],
        }
    }

    /// Describes a cell by its header numbers, as in "inline 100, crossline 20".
    pub fn name_of(&self, cell: [usize; 2]) -> String {
        let numbers =
            self.keys.iter().zip(self.numbers(cell)).map(|(key, number)| format!("{} {number}", key.name()));
        if self.keys.is_empty() {
            format!("trace {}", cell[1] + 1)
        } else {
            numbers.collect::<Vec<_>>().join(", ")
        }
    }

    /// Returns whether each line of the grid is a gather of prestack traces.
    pub fn is_prestack(&self) -> bool {
        self.keys.last().is_some_and(|key| matches!(key.meaning, Offset | Channel))
    }

    /// Returns whether consecutive traces mostly step along the second axis.
    pub fn is_c_order(&self) -> bool {
        let along = |c: usize| {
            self.cells.0.iter().filter(|run| run.step[1 - c] == 0).map(|run| run.count - 1).sum::<u64>()
        };
        along(1) >= along(0)
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meanings: Vec<Meaning> =
            self.keys.iter().map(|key| key.meaning).filter(|&meaning| meaning != Component).collect();
        f.write_str(match meanings[..] {
            [] => "a sequence of traces, read as a 2D line",
            [_] => "a 2D line",
            [Inline, Crossline] if self.grid().contains(&1) => "a 2D line",
            [Inline, Crossline] if self.is_c_order() => "3D, inline-sorted",
            [Inline, Crossline] => "3D, crossline-sorted",
            [Record, _] => "shot gathers",
            _ => "prestack gathers",
        })?;
        for key in &self.keys {
            match key.number {
                Some(Number { byte, format: SampleFormat::I32 }) => {
                    write!(f, "; {} (byte {byte})", key.range())?
                }
                Some(Number { byte, format }) => write!(f, "; {} (byte {byte}, {format})", key.range())?,
                None => write!(f, "; {} (in file order)", key.range())?,
            }
        }
        if self.absent_count() > 0 {
            write!(f, "; {} of the grid's traces are absent", self.absent_count())?;
        }
        match self.off_grid_traces().count() {
            0 => Ok(()),
            off_grid_traces => write!(f, "; {off_grid_traces} of the file's traces are off the grid"),
        }
    }
}
