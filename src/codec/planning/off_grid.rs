//! Writes the parts that hold off-grid traces. Each part is a segment of one line.

use super::allocation::MAX_BITS;
use super::split::{Marked, SplitSegment};
use super::trace_classes::{TraceClasses, TraceTag};
use crate::Result;
use crate::array::{to_cube, whole};
use crate::codec::format::container::traces_in_part;
use crate::codec::format::segment::{SegmentContext, exact};
use crate::codec::quality::Times;
use crate::codec::target::EncoderSettings;
use crate::codec::{Effort, Target};
use crate::formats::Source;
use crate::runtime::Monitor;
use ndarray::{Array2, Array3};
use std::sync::OnceLock;

/// Gives `push` each part. Each trace meets `target` on its own scale.
pub(super) fn write_parts(
    source: &dyn Source,
    context: SegmentContext<'_>,
    nulls: &[f32],
    target: Target,
    push: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let nt = source.shape()[2];
    if target.is_lossless() {
        return write_exact_parts(source, context, push);
    }
    let mut off_grid_traces = source.off_grid_traces().peekable();
    while off_grid_traces.peek().is_some() {
        let traces: Vec<Vec<f32>> =
            off_grid_traces.by_ref().take(traces_in_part(nt)).collect::<Result<_>>()?;
        let shape = [1, traces.len(), nt];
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
        let split =
            SplitSegment::new(context, &region, &cube, &trace_classes, settings, Times { first: 0, len: nt });
        let (bytes, _) = split.encode(&[0.0, goal], &OnceLock::new(), &Monitor::default())?;
        push(&bytes)?;
    }
    Ok(())
}

fn write_exact_parts(
    source: &dyn Source,
    context: SegmentContext<'_>,
    push: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let nt = source.shape()[2];
    let mut off_grid_traces = source.off_grid_words().peekable();
    while off_grid_traces.peek().is_some() {
        let traces: Vec<Vec<u64>> =
            off_grid_traces.by_ref().take(traces_in_part(nt)).collect::<Result<_>>()?;
        let words = Array3::from_shape_fn([1, traces.len(), nt], |(_, y, t)| traces[y][t]);
        push(&exact(words.view(), context.words, |&word| word, &Monitor::default())?)?;
    }
    Ok(())
}
