//! Slices through the samples of one volume, or of two and their difference.

use super::gain::levels;
use super::samples::{PanelView, read_around, search_plane};
use crate::array::nulls::NullSearch;
use crate::array::signal::Moments;
use crate::array::whole;
use crate::cli::args::{Gain, View};
use crate::cli::picture::{Colours, Panel, Row, Scale, percentile, slices};
use crate::formats::Source;
use crate::jobs::Matched;
use crate::{Result, Volume};
use ndarray::{Array2, Zip};
use std::ops::Range;

/// The most samples along a side of a section that is drawn alone, and of a cube's three slices.
/// That is up to twice as many as they have pixels.
const MAX_SECTION_SIDE: usize = 1200;
const MAX_SLICE_SIDE: usize = 680;
/// The SNR is measured in this many time windows.
const SNR_WINDOWS: usize = 40;

fn max_side(shape: [usize; 3]) -> usize {
    if shape.contains(&1) { MAX_SECTION_SIDE } else { MAX_SLICE_SIDE }
}

/// Returns the bytes of one set of slices.
fn memory(shape: [usize; 3]) -> u64 {
    let [x, y, t] = shape.map(|len| len.min(max_side(shape)) as u64);
    4 * (x * y + y * t + x * t)
}

fn read(
    panel_view: &PanelView<'_>,
    source: &dyn Source,
    name: &str,
    search: &mut NullSearch,
) -> Result<Vec<Panel>> {
    let shape = panel_view.panel.shape();
    let mut panels = slices(name, shape, &panel_view.scales()?, panel_view.at, |axis, index| {
        let mut region = whole(shape);
        region[axis] = index..index + 1;
        panel_view.plane(source, &region, axis, max_side(shape))
    })?;
    if let Some(offsets) = panel_view.offsets()?.filter(|_| shape[1] > 1 && shape[2] > 1) {
        panels[0].scales[0] = offsets;
    }
    for panel in &panels {
        search_plane(search, &panel.values);
    }
    Ok(panels)
}

/// Returns whether slice `n` shows traces. Of three slices, the last is a time slice.
fn is_vertical(n: usize) -> bool {
    n < 2
}

/// Divides the same slice of each set by the levels that the first set's has.
fn apply_gain(sets: &mut [&mut Vec<Panel>], gain: Gain) {
    for n in 0..if gain == Gain::None { 0 } else { sets[0].len() } {
        let values = &sets[0][n].values;
        let levels = if is_vertical(n) {
            levels(values, gain)
        } else {
            let all = values.flatten().insert_axis(ndarray::Axis(0)).to_owned();
            Array2::from_elem(values.dim(), levels(&all, Gain::Trace)[[0, 0]])
        };
        for set in sets.iter_mut() {
            set[n].values /= &levels;
        }
    }
}

/// Chooses the colour scale. Data that lies on one side of zero, such as a velocity, gets one over its own range.
fn colours(panels: &[Panel], view: &View) -> Colours {
    let values = || panels.iter().flat_map(|panel| &panel.values);
    let one_sided = !values().any(|&value| value < 0.0) || !values().any(|&value| value > 0.0);
    let high = percentile(panels, view.clip.max(50.0), |value| value);
    let low = percentile(panels, view.clip.max(50.0), |value| -value);
    match low.zip(high) {
        Some((low, high)) if one_sided => Colours::Range(-low, high),
        _ => signed(panels, view),
    }
}

fn signed(panels: &[Panel], view: &View) -> Colours {
    Colours::Seismic(percentile(panels, view.clip, f32::abs).unwrap_or(1.0))
}

pub fn of(volume: &Volume, at: [usize; 3], view: &View) -> Result<Row> {
    let bytes = memory(volume.shape()) * if view.gain == Gain::None { 1 } else { 2 };
    let mut panels = read_around(volume, at, false, bytes, |panel_view, search| {
        // Traces that have to be sorted or aligned are read a line at a time.
        let source = if panel_view.panel.is_block {
            volume.unstaged()
        } else {
            volume.staged(&std::env::temp_dir(), &volume.runtime)?
        };
        read(panel_view, &source, "", search)
    })?;
    apply_gain(&mut [&mut panels], view.gain);
    Ok(Row { colours: colours(&panels, view), panels })
}

/// Returns a graph of the SNR of a vertical slice, in time windows.
fn snr_against_time(reference: &Panel, difference: &Panel) -> Panel {
    let nt = reference.values.ncols();
    let moments = |trace: ndarray::ArrayView1<'_, f32>, times: Range<usize>| {
        Moments::of(&trace.slice(ndarray::s![times]).to_vec())
    };
    let energy = |own: Moments, level: f64| own.energy + own.count * (own.mean - level).powi(2);
    let signal = |times: &Range<usize>| {
        // A bias is no signal. It is the mean over this many more samples on each side, which hold whole waves.
        const REACH: usize = 32;
        let around = times.start.saturating_sub(REACH)..nt.min(times.end + REACH);
        let of_trace = |trace| energy(moments(trace, times.clone()), moments(trace, around.clone()).mean);
        reference.values.rows().into_iter().map(of_trace).sum::<f64>()
    };
    let error = |times: &Range<usize>| {
        difference
            .values
            .rows()
            .into_iter()
            .map(|trace| energy(moments(trace, times.clone()), 0.0))
            .sum::<f64>()
    };
    let time = reference.scales[1].clone();
    let point = |times: Range<usize>| {
        let fraction = (times.start + times.end - 1) as f64 / (2 * nt - 2).max(1) as f64;
        let snr = 10.0 * (signal(&times) / error(&times)).log10();
        [snr, time.ends[0] + fraction * (time.ends[1] - time.ends[0])]
    };
    let points: Vec<[f64; 2]> = crate::array::pieces(nt, nt.div_ceil(SNR_WINDOWS)).map(point).collect();
    let finite = || points.iter().map(|point| point[0]).filter(|snr| snr.is_finite());
    // Silence beside a little error has any SNR below zero, so the axis stops soon after it.
    let ends = [finite().fold(0.0, f64::min).max(-10.0).floor(), (finite().fold(9.0, f64::max) + 1.0).ceil()];
    let title =
        if finite().next().is_some() { "SNR of the slice above" } else { "no difference in the slice above" };
    Panel::graph(title.into(), [Scale::even("SNR (dB)", ends), time], points)
}

pub fn compared([a, b]: [&Volume; 2], at: [usize; 3], view: &View) -> Result<Vec<Row>> {
    let [mut first, mut second] = read_around(a, at, false, 4 * memory(a.shape()), |panel_view, search| {
        let staged = !panel_view.panel.is_block;
        let source = if staged { a.staged(&std::env::temp_dir(), &a.runtime)? } else { a.unstaged() };
        let first = read(panel_view, &source, "A", search)?;
        Ok([
            first,
            read(panel_view, &Matched::new(a, b, staged)?, "B", &mut NullSearch::new(crate::Null::None)?)?,
        ])
    })?;
    let minus = |(a, b): (&Panel, &Panel)| {
        // What only one of them has is a difference too.
        let live = |sample: f32| if sample.is_nan() { 0.0 } else { sample };
        let values = Zip::from(&a.values)
            .and(&b.values)
            .map_collect(|&a, &b| if a.is_nan() && b.is_nan() { a } else { live(a) - live(b) });
        Panel::new(a.title.replacen('A', "A - B", 1), values, a.scales.clone())
    };
    let mut difference: Vec<Panel> = first.iter().zip(&second).map(minus).collect();
    let vertical =
        first.iter().zip(&difference).enumerate().filter(|(n, _)| is_vertical(*n) && a.shape()[2] > 1);
    let graphs: Vec<Panel> = vertical.map(|(_, (a, difference))| snr_against_time(a, difference)).collect();
    apply_gain(&mut [&mut first, &mut second, &mut difference], view.gain);
    let shared = colours(&first, view);
    let own = signed(&difference, view);
    let rows = [(first, shared), (second, shared), (difference, own), (graphs, own)];
    Ok(rows
        .into_iter()
        .filter(|(panels, _)| !panels.is_empty())
        .map(|(panels, colours)| Row { panels, colours })
        .collect())
}
