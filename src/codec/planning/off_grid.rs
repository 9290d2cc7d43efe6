//! Writes the parts that hold off-grid traces. Each part is a segment of one line.

use super::allocation::MAX_BITS;
use super::split::{Marked, SplitSegment};
use super::trace_classes::{TraceClasses, TraceTag};
use crate::Result;
use crate::array::{to_cube, whole};
use crate::codec::format::container::traces_in_part;
use crate::codec::format::segment::{SegmentContext, exact};
use crate::codec::target::EncoderSettings;
use crate::codec::{Effort, Target};
use crate::formats::Source;
use crate::runtime::Monitor;
use ndarray::{Array2, Array3};
use std::sync::OnceLock;

fn trace_count(source: &dyn Source) -> Result<usize> {
    Ok(source.headers()?.map_or(0, |headers| headers.geometry.off_grid_traces().count()))
}

pub(super) fn part_count(source: &dyn Source) -> Result<usize> {
    Ok(trace_count(source)?.div_ceil(traces_in_part(source.shape()[2])))
}

/// Returns one of the parts that [`part_count`] counts. Each trace meets `target` on its own scale.
pub(super) fn write_part(
    source: &dyn Source,
    number: usize,
    context: SegmentContext<'_>,
    nulls: &[f32],
    target: Target,
) -> Result<Vec<u8>> {
    let nt = source.shape()[2];
    let first = number * traces_in_part(nt);
    let places = first..trace_count(source)?.min(first + traces_in_part(nt));
    let shape = [1, places.len(), nt];
    if target.is_lossless() {
        let traces: Vec<Vec<u64>> = source.off_grid_words(places).collect::<Result<_>>()?;
        let words = Array3::from_shape_fn(shape, |(_, y, t)| traces[y][t]);
        return exact(words.view(), context.words, |&word| word, &Monitor::default());
    }
    let traces: Vec<Vec<f32>> = source.off_grid_traces(places).collect::<Result<_>>()?;
    let cube = to_cube(shape, traces.concat(), 1.0);
    let non_seismic = Array2::from_elem([1, traces.len()], TraceTag { class: 1, ..TraceTag::default() });
    let trace_classes = TraceClasses { nulls: nulls.to_vec(), tags: Some((1, non_seismic)) };
    let goal = match target {
        Target::Bits(bits) => bits.min(MAX_BITS) * cube.len() as f64 / 8.0,
        Target::MaxError(bound) => bound,
        Target::Snr(_) | Target::Keep(_) => 0.0,
    };
    let region = whole(shape);
    let settings = EncoderSettings { target, effort: Effort::Fast, balance: false };
    let cube = Marked::new(cube, &trace_classes, target);
    let split = SplitSegment::new(context, &region, &cube, &trace_classes, settings, shape);
    Ok(split.encode(&[0.0, goal], &OnceLock::new(), &Monitor::default())?.0)
}
