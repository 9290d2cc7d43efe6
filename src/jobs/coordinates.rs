//! The positions of prestack traces, and the checks that they can be used.

use crate::formats::Source;
use crate::formats::header::{ANGULAR_UNITS, COORDINATE_UNITS, OFFSET};
use crate::formats::label::Dialect;
use crate::regularize::positions::Point;
use crate::volume::{offset_agrees, source_and_receiver};
use crate::{ByteOrder, Error, Result, Volume};

/// Coordinates beyond this are on a map, where a zero is a blank. In a local frame a zero may be a true position.
const MIN_MAP_COORDINATE: f64 = 1e5;

/// Returns a trace's midpoint and its offset vector.
pub(super) fn position(header: &[u8], order: ByteOrder) -> Point {
    let [[sx, sy], [rx, ry]] = source_and_receiver(header, order);
    [(sx + rx) / 2.0, (sy + ry) / 2.0, rx - sx, ry - sy]
}

/// Returns the dialect of the volume's headers. If it has none, the error calls the volume `what`.
pub(super) fn dialect_of(volume: &Volume, what: &str) -> Result<Dialect> {
    let message = format!("the {what} has no trace headers, so no coordinates; give a SEG-Y or SU file");
    Ok(volume.headers()?.ok_or(Error::Geometry(message))?.dialect())
}

/// Refuses a file in which the traces that are `used` have no usable coordinates.
pub(super) fn check_coordinates(
    volume: &Volume,
    what: &str,
    used: impl Fn(u64, &[u8]) -> bool,
) -> Result<()> {
    let order = dialect_of(volume, what)?.order;
    let mut traces = 0;
    let mut angles = 0;
    let mut confirmed = 0;
    // Each of these has an entry for the sources and one for the receivers.
    let mut max_coordinate = [0.0f64; 2];
    let mut first_blank = [None; 2];
    for (header, number) in volume.trace_headers().zip(1u64..) {
        let header = header?;
        if !used(number - 1, &header) {
            continue;
        }
        for (end, [x, y]) in source_and_receiver(&header, order).into_iter().enumerate() {
            max_coordinate[end] = max_coordinate[end].max(x.abs()).max(y.abs());
            first_blank[end] = first_blank[end].or((x == 0.0 && y == 0.0).then_some(number));
        }
        let [.., hx, hy] = position(&header, order);
        let offset = OFFSET.get(&header, order).abs() as f64;
        let agrees = offset_agrees(offset, hx.hypot(hy));
        // Files often claim angles wrongly; then the offset field agrees with the coordinates.
        angles += u64::from(
            ANGULAR_UNITS.contains(&COORDINATE_UNITS.get(&header, order)) && !agrees && offset > 0.0,
        );
        confirmed += u64::from(agrees);
        traces += 1;
    }
    let on_a_map = max_coordinate[0].max(max_coordinate[1]) > MIN_MAP_COORDINATE;
    let fault = match first_blank {
        [Some(trace), _] if max_coordinate == [0.0; 2] => {
            format!("trace {trace} of the {what} has no source or receiver coordinates")
        }
        // A single receiver at the origin is trusted if the offsets confirm it.
        _ if traces > 0 && max_coordinate[1] == 0.0 && (on_a_map || 2 * confirmed < traces) => {
            format!(
                "the receivers of the {what} have no positions, as in a stack, which interpolate fills; in prestack data their coordinates are missing"
            )
        }
        [Some(trace), _] if on_a_map => format!("trace {trace} of the {what} has no source coordinates"),
        [_, Some(trace)] if on_a_map => format!("trace {trace} of the {what} has no receiver coordinates"),
        _ if 2 * angles > traces => {
            return Err(Error::Geometry(format!(
                "the {what}'s coordinates are angles; project them to metres or feet"
            )));
        }
        _ => return Ok(()),
    };
    Err(Error::Geometry(format!("{fault}; set them in bytes 73 to 88 of the trace header")))
}
