//! Pictures of the transform: its tiling, one packet, and where the large coefficients lie.

use super::AXES;
use crate::array::flat_mut;
use crate::array::live::{marked, unmark};
use crate::cli::picture::{Colours, Panel, Row, Scale, clip, cube_slices, slices};
use crate::{BoxInfo, Complex32, Error, Plan, Result, Volume};
use ndarray::{Array2, Axis};
use std::array::from_fn;

/// Returns the box whose window is largest at wave vector `k`. It finds the shell, the ring, and then the sector.
fn box_at(boxes: &[BoxInfo], k: [f64; 3]) -> usize {
    let radius = k.iter().map(|k| k * k).sum::<f64>().sqrt();
    let scale = boxes.iter().rfind(|info| info.band().start <= radius).map_or(0, BoxInfo::scale);
    let shell = || {
        boxes
            .iter()
            .enumerate()
            .skip(boxes.partition_point(|info| info.scale() < scale))
            .take_while(|(_, info)| info.scale() == scale)
    };
    let along = |info: &BoxInfo| (0..3).map(|c| info.direction()[c] * k[c]).sum::<f64>().abs();
    let dip = shell().next().map_or(0.0, |(_, cap)| (along(cap) / radius).min(1.0).acos().to_degrees());
    let ring = shell().map(|(_, info)| info.dip()).min_by(|a, b| (a - dip).abs().total_cmp(&(b - dip).abs()));
    shell()
        .filter(|(_, info)| Some(info.dip()) == ring)
        .map(|(n, info)| (along(info), n))
        .max_by(|(a, _), (b, _)| a.total_cmp(b))
        .map_or(0, |(_, n)| n)
}

/// Returns planes through the spectrum, with `value` of the box at each point.
fn spectrum_slices(plan: &Plan, value: impl Fn(usize) -> f32) -> Vec<Panel> {
    // This is one more than a panel's pixels, and odd, so that zero is a point.
    const POINTS: usize = 341;
    let shape = plan.shape().map(|len| if len > 1 { POINTS } else { 1 });
    let scales = ["k1", "k2", "frequency"].map(|name| Scale::even(name, [-0.5, 0.5]));
    let plane = |axis: usize, index: usize| {
        let others = [[1, 2], [0, 2], [0, 1]][axis];
        Ok::<_, Error>(Array2::from_shape_fn(others.map(|c| shape[c]), |(across, down)| {
            let mut place = [index; 3];
            place[others[0]] = across;
            place[others[1]] = down;
            // The nudge keeps points off the edges between boxes.
            let frequency = |c: usize| place[c] as f64 / (POINTS - 1) as f64 - 0.5 + 1e-6 * c as f64;
            value(box_at(plan.boxes(), from_fn(|c| if shape[c] > 1 { frequency(c) } else { 0.0 })))
        }))
    };
    slices("", shape, &scales, [POINTS / 2, POINTS / 2, 7 * POINTS / 10], plane).unwrap_or_default()
}

/// Shows where the largest coefficients lie, in space and in the spectrum. `keep` is their number for each sample.
pub fn coefficients(plan: &Plan, volume: &Volume, keep: f64) -> Result<Vec<Row>> {
    if !(keep > 0.0 && keep <= 1.0) {
        return Err(Error::InvalidArgument("--keep must be above 0 and at most 1".into()));
    }
    let (mut cube, _) = marked(volume.read()?.view(), volume.options.null)?;
    unmark(flat_mut(&mut cube), 0.0);
    let shape = volume.shape();
    let mut coefficients = plan.forward(cube.view())?;
    coefficients.keep_largest((keep * cube.len() as f64).ceil() as usize);
    let bins = shape.map(|len| len.min(32));
    let mut counts = ndarray::Array3::<f32>::zeros(bins);
    let mut percentages = Vec::new();
    for (n, info) in plan.boxes().iter().enumerate() {
        let kept: Vec<_> = coefficients
            .view(n)
            .iter()
            .flat_map(|view| view.indexed_iter())
            .filter(|(_, value)| **value != Complex32::ZERO)
            .map(|(at, _)| at)
            .collect();
        let inside =
            |position: &[f64; 3]| (0..3).all(|c| (-0.5..shape[c] as f64 - 0.5).contains(&position[c]));
        for position in kept.iter().map(|&at| info.position(at.into())).filter(inside) {
            counts[from_fn::<_, 3, _>(|c| {
                (((position[c] + 0.5) * bins[c] as f64 / shape[c] as f64) as usize).min(bins[c] - 1)
            })] += 1.0;
        }
        percentages.push(100.0 * kept.len() as f32 / info.range().len() as f32);
    }
    let mut positions =
        slices("", bins, &from_fn(|c| Scale::index(AXES[c], shape[c])), [0; 3], |axis, _| {
            Ok::<_, Error>(counts.sum_axis(Axis(axis)))
        })?;
    for panel in positions.iter_mut() {
        panel.title = "their number along the line of sight".into();
    }
    let mut boxes = spectrum_slices(plan, |n| percentages[n]);
    boxes.iter_mut().for_each(|panel| panel.title = format!("percent of each box  {}", panel.title));
    Ok([positions, boxes].map(|panels| Row { colours: Colours::Density(clip(&panels)), panels }).into())
}

pub fn tiling(plan: &Plan) -> Row {
    Row { panels: spectrum_slices(plan, |n| n as f32), colours: Colours::Labels }
}

/// Returns the title and the slices through `at` of a packet of box `index`, or of a dipping box of middle scale.
pub fn packet(plan: &Plan, index: Option<usize>, at: [usize; 3]) -> Result<(String, Row)> {
    const DEFAULT_WAVE_VECTOR: [f64; 3] = [0.07, 0.06, 0.12];
    let n = index.unwrap_or_else(|| {
        box_at(plan.boxes(), from_fn(|c| if plan.shape()[c] > 1 { DEFAULT_WAVE_VECTOR[c] } else { 0.0 }))
    });
    let packet = plan.packet(n, [0; 3])?;
    let info = &plan.boxes()[n];
    let title = format!(
        "A packet of box {n}: {:.3} to {:.3} cycles a sample, dip {:.0}, azimuth {:.0}",
        info.band().start,
        info.band().end,
        info.dip(),
        info.azimuth()
    );
    let peak = packet.fold(0.0, |peak: f32, sample| peak.max(sample.abs()));
    Ok((title, Row { panels: cube_slices("", packet.view(), AXES, at), colours: Colours::Seismic(peak) }))
}
