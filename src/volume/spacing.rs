//! Where traces were recorded, and how far apart they are.

use super::{Panel, Volume};
use crate::array::cells;
use crate::formats::header::*;
use crate::formats::header_pass::header_pass;
use crate::formats::{Headers, Source, TraceHeaders};
use crate::runtime::Results;
use crate::{ByteOrder, Error, Remedy, Result, Runtime};
use ndarray::{Array2, Axis};

/// The metres in an international foot.
const FOOT: f64 = 0.3048;
/// The code of the binary header for feet.
const IN_FEET: i64 = 2;
/// Steps within this fraction of their median are averaged, which undoes the rounding of coordinates.
const NEAR_MEDIAN: f64 = 0.25;

/// Returns the source's and the receiver's coordinates.
pub(crate) fn source_and_receiver(header: &[u8], order: ByteOrder) -> [[f64; 2]; 2] {
    [SOURCE, RECEIVER].map(|fields| scaled(fields, header, order))
}

fn scaled(fields: [Field; 2], header: &[u8], order: ByteOrder) -> [f64; 2] {
    fields.map(|field| field.get(header, order) as f64 * SCALAR.factor(header, order))
}

/// Returns whether the `stated` offset matches the `distance` from source to receiver, within a tenth and two units.
pub(crate) fn offset_agrees(stated: f64, distance: f64) -> bool {
    (distance - stated.abs()).abs() <= 0.1 * stated.abs() + 2.0
}

/// Returns a prestack trace's offset as a vector. The offset field is trusted more than the coordinates.
fn offset_of(header: &[u8], order: ByteOrder) -> [f64; 2] {
    let [source, receiver] = source_and_receiver(header, order);
    let vector = [receiver[0] - source[0], receiver[1] - source[1]];
    let stated = OFFSET.get(header, order) as f64;
    let agree = offset_agrees(stated, vector[0].hypot(vector[1]));
    if agree || stated == 0.0 { vector } else { [stated, 0.0] }
}

/// Returns a stacked trace's position on the map, if it has one that is not in angles.
fn map_position_of(header: &[u8], headers: &Headers) -> Option<[f64; 2]> {
    let order = headers.records.order;
    let lines_at = |byte: usize| {
        headers.geometry.keys.iter().any(|key| key.number.is_some_and(|number| number.byte == byte))
    };
    let fields = if !headers.dialect().su || lines_at(LINES[0].byte) { MIDPOINT } else { SU_MIDPOINT };
    let [source, receiver] = source_and_receiver(header, order);
    let weight = if source == [0.0; 2] || receiver == [0.0; 2] { 1.0 } else { 0.5 };
    let places = [scaled(fields, header, order), [0, 1].map(|c| weight * (source[c] + receiver[c]))];
    let is_angle = ANGULAR_UNITS.contains(&COORDINATE_UNITS.get(header, order));
    places.into_iter().find(|&place| place != [0.0; 2] && !is_angle)
}

/// The positions of a volume's traces, from which their spacing follows.
pub(crate) struct Positions {
    /// The spacing that the user gave, in metres.
    given: Option<[f64; 2]>,
    /// Each trace's position in metres from the first, or NaN. For prestack traces it is the offset vector.
    points: Array2<[f32; 2]>,
    /// Each trace's signed offset, in the file's unit.
    pub offsets: Array2<f32>,
    pub in_feet: bool,
    pub prestack: bool,
    /// SU's own step from trace to trace.
    step: Option<f64>,
}

impl Positions {
    /// The bytes that it takes for each cell.
    pub const TRACE_BYTES: u64 = 12;

    pub fn of(volume: &Volume, runtime: &Runtime) -> Result<Self> {
        let [nx, ny, _] = volume.shape();
        runtime.check_budget(Self::TRACE_BYTES * cells([nx, ny, 1]))?;
        let mut positions = Self {
            given: volume.options.spacing,
            points: Array2::from_elem([nx, ny], [f32::NAN; 2]),
            offsets: Array2::from_elem([nx, ny], f32::NAN),
            in_feet: false,
            prestack: volume.is_prestack()?,
            step: None,
        };
        let Some(headers) = volume.headers()? else { return Ok(positions) };
        let order = headers.records.order;
        let su = headers.dialect().su;
        positions.in_feet = !su && UNITS.get(&headers.prefix, order) == IN_FEET;
        let unit = if positions.in_feet { FOOT } else { 1.0 };
        positions.step = Some(SU_D2.float(&volume.first_header()?, order).abs())
            .filter(|step| su && (1e-6..1e6).contains(step));
        // A single gather often has no numbers that say what it is, but its offsets differ.
        let is_line = nx == 1 && headers.geometry.keys.len() < 2;
        let first_offset = OFFSET.get(&volume.first_header()?, order);
        let count = headers.geometry.cells.traces();
        if is_line && !positions.prestack {
            let differs = |_, mut item: TraceHeaders<'_>| {
                item.try_fold(false, |differs, header| {
                    Ok(differs || OFFSET.get(&header?, order) != first_offset)
                })
            };
            let any = |items: Results<'_, bool>| Ok(items.collect::<Result<Vec<_>>>()?.contains(&true));
            positions.prestack = header_pass(volume, count, runtime, differs, any)?;
        }
        let Self { prestack, mut points, mut offsets, .. } = positions;
        let place = |header: Vec<u8>| {
            let offset = offset_of(&header, order);
            let stated = OFFSET.get(&header, order);
            let point = if prestack { Some(offset) } else { map_position_of(&header, headers) };
            (point, if stated != 0 { stated as f32 } else { offset[0].hypot(offset[1]) as f32 })
        };
        let places =
            |_, item: TraceHeaders<'_>| item.map(|header| header.map(place)).collect::<Result<Vec<_>>>();
        (positions.points, positions.offsets) = header_pass(volume, count, runtime, places, |items| {
            let mut origin = None;
            let mut cells = headers.geometry.trace_cells();
            for item in items {
                for ((point, offset), cell) in item?.into_iter().zip(&mut cells) {
                    let Some(cell) = cell else { continue };
                    offsets[cell] = offset;
                    let Some(point) = point else { continue };
                    let origin = *origin.get_or_insert(point);
                    points[cell] = [0, 1].map(|c| (unit * (point[c] - origin[c])) as f32);
                }
            }
            Ok((points, offsets))
        })?;
        Ok(positions)
    }

    /// Returns the typical distance between a panel's traces along `axis`, if the headers give one.
    fn along(&self, panel: &Panel<'_>, axis: usize) -> Option<f64> {
        let points = panel.map(|cell| self.points[cell]);
        let mut steps = Vec::new();
        for line in points.lanes(Axis(axis)) {
            let known = line.iter().enumerate().filter(|(_, point)| !point[0].is_nan());
            for ((m, a), (n, b)) in known.clone().zip(known.skip(1)) {
                steps.push((a[0] - b[0]).hypot(a[1] - b[1]) / (n - m) as f32);
            }
        }
        let middle = steps.len().checked_sub(1)? / 2;
        let median = f64::from(*steps.select_nth_unstable_by(middle, f32::total_cmp).1);
        // Steps between rounded coordinates may differ by one unit, however small they are.
        let near = || {
            steps
                .iter()
                .map(|&step| f64::from(step))
                .filter(|step| (step - median).abs() <= (NEAR_MEDIAN * median).max(1.0))
        };
        Some(near().sum::<f64>() / near().count() as f64).filter(|&step| step > 0.0)
    }

    /// Returns the metres between a panel's traces along each axis. Where that has no meaning it is infinite.
    pub fn spacing(&self, panel: &Panel<'_>) -> Result<[f64; 2]> {
        let along = |axis: usize| match self.given {
            Some(given) => Some(given[axis]),
            None if panel.shape()[axis] == 1 || axis == 0 && self.prestack => Some(f64::INFINITY),
            None => self.along(panel, axis).or(self.step.filter(|_| axis == 1)),
        };
        let cause = "a velocity needs the distance between traces, which the input's coordinates and offsets do not give;";
        along(0)
            .zip(along(1))
            .map(Into::into)
            .ok_or_else(|| Error::Geometry(Remedy::TraceSpacing.after(cause)))
    }
}
