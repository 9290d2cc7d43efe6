//! The local amplitude of a segment. Layers that hold the samples over it leave an error that follows it.
//!
//! It is a smooth field, given at nodes, times a factor for each trace. Both are levels: quarters of an octave.

use super::layer::Layer;
use super::quantise::code_samples;
use crate::Result;
use crate::array::power::{by_trace, power, spans, usual};
use crate::array::statistics::median;
use crate::array::{flat, flat_mut, whole};
use crate::codec::VERSION;
use crate::codec::bytes::{Reader, Writer};
use crate::codec::entropy::model::ModelKind;
use ndarray::{Array3, indices};
use rayon::prelude::*;
use std::array::from_fn;
use std::ops::Range;

/// The finest spacing of the nodes. A gain that changes faster would spread the data's spectrum.
const SPACING: [usize; 3] = [8, 8, 32];
/// The spacing is doubled up to this many times to fit the bytes that it may take.
const MOST_DOUBLINGS: u32 = 6;
const LEVELS_AN_OCTAVE: f32 = 4.0;
/// Nothing is raised by more than 100 dB against the loudest node. Modelled data is silent below that.
const FAINTEST: f32 = 1e-10;
/// No level goes beyond this, so no gain overflows.
const MOST_LEVEL: f32 = 200.0;
/// A trace is left out of the field if its power is this many times off its neighbours'. It gets a factor
/// if its power is this many times off the field's. Factors break up events, so most traces have none.
const ODD_TRACE: f32 = 4.0;
const OWN_FACTOR: f32 = 2.0;

pub(crate) struct Gains {
    spacing: [usize; 3],
    /// Node `i` along an axis lies at sample `i` times the spacing.
    nodes: Array3<f32>,
    /// As one line of `[lines, traces]`.
    traces: Array3<f32>,
}

fn node_counts(shape: [usize; 3], spacing: [usize; 3]) -> [usize; 3] {
    from_fn(|c| (shape[c] - 1).div_ceil(spacing[c]) + 1)
}

fn level_of(power: f32) -> f32 {
    (0.5 * LEVELS_AN_OCTAVE * power.log2()).round().clamp(-MOST_LEVEL, MOST_LEVEL)
}

/// `ratio`, or 1 if that is within `factor` of it or unknown.
fn beyond(ratio: f32, factor: f32) -> f32 {
    if ratio > factor || ratio > 0.0 && ratio < 1.0 / factor {
        ratio.clamp(FAINTEST, 1.0 / FAINTEST)
    } else {
        1.0
    }
}

impl Gains {
    /// The finest for a marked `cube` that take at most `most` bytes, if any do, and those bytes.
    pub fn of(cube: &Array3<f32>, most: usize) -> Option<(Self, Vec<u8>)> {
        let shape: [usize; 3] = cube.dim().into();
        let cells = power(shape, flat(cube));
        let ratios = by_trace(&cells, &usual(&cells), median);
        (0..=MOST_DOUBLINGS).find_map(|doublings| {
            let spacing = SPACING.map(|spacing| spacing << doublings);
            let nodes = fit_nodes(shape, spacing, &cells, &ratios);
            let mut gains = Self { spacing, nodes, traces: Array3::zeros([1, shape[0], shape[1]]) };
            // Coarser nodes do not pay unless the factors grow fewer too.
            gains.fit_traces(shape, &cells, OWN_FACTOR.powi(1 << doublings));
            let bytes = gains.write();
            (bytes.len() <= most).then_some((gains, bytes))
        })
    }

    fn fit_traces(&mut self, [_, ny, nt]: [usize; 3], cells: &Array3<f32>, factor: f32) {
        let of_trace = |(trace, cells): (usize, &[f32])| {
            let column = self.column([trace / ny, trace % ny]);
            let ratio = |(cell, span): (&f32, Range<usize>)| {
                let [(before, _), (after, way)] =
                    around(span.start.midpoint(span.end - 1), self.spacing[2], column.len());
                let level = column[before] + f64::from(way) * (column[after] - column[before]);
                cell / (2.0 * level as f32 / LEVELS_AN_OCTAVE).exp2()
            };
            let ratios: Vec<f32> =
                cells.iter().zip(spans(nt)).map(ratio).filter(|ratio| !ratio.is_nan()).collect();
            level_of(beyond(ratios.iter().sum::<f32>() / ratios.len() as f32, factor))
        };
        let levels: Vec<f32> = flat(cells).par_chunks(cells.dim().2).enumerate().map(of_trace).collect();
        flat_mut(&mut self.traces).copy_from_slice(&levels);
    }

    /// The levels of the trace at `cell`, at the times of the nodes.
    fn column(&self, [x, y]: [usize; 2]) -> Vec<f64> {
        let (nx, ny, nt) = self.nodes.dim();
        let mut column = vec![f64::from(self.traces[[0, x, y]]); nt];
        for (row, of_row) in around(x, self.spacing[0], nx) {
            for (node, of_node) in around(y, self.spacing[1], ny) {
                for (level, &own) in column.iter_mut().zip(&flat(&self.nodes)[(row * ny + node) * nt..]) {
                    *level += f64::from(of_row * of_node) * f64::from(own);
                }
            }
        }
        column
    }

    /// Multiplies `samples`, which are these `times` of the trace at `cell`, by its gain to the power `sign`.
    pub fn apply(&self, cell: [usize; 2], times: &Range<usize>, sign: f64, samples: &mut [f32]) {
        let column = self.column(cell);
        let spacing = self.spacing[2];
        let gain_of = |level: f64| (sign * level / f64::from(LEVELS_AN_OCTAVE)).exp2();
        // Each stretch starts from its node, so that a window gets the very samples of the whole.
        for node in times.start / spacing..times.end.div_ceil(spacing) {
            let ratio = gain_of((column[(node + 1).min(column.len() - 1)] - column[node]) / spacing as f64);
            let mut gain = gain_of(column[node]);
            for t in node * spacing..times.end.min((node + 1) * spacing) {
                if let Some(sample) = t.checked_sub(times.start).map(|at| &mut samples[at]) {
                    *sample = (f64::from(*sample) * gain) as f32;
                }
                gain *= ratio;
            }
        }
    }

    pub fn held(&self) -> usize {
        4 * (self.nodes.len() + self.traces.len())
    }

    fn write(&self) -> Vec<u8> {
        let mut changes = self.nodes.clone();
        let nt = changes.dim().2;
        for (n, change) in flat_mut(&mut changes).iter_mut().enumerate() {
            *change -= before(n, nt).map_or(0.0, |before| flat(&self.nodes)[before]);
        }
        let [nodes, traces] =
            [changes, self.traces.clone()].map(|levels| code_samples(levels, 1.0, ModelKind::Trained).bytes);
        Writer::default().numbers(&self.spacing).raw(&nodes).raw(&traces).finish()
    }

    pub fn read(reader: &mut Reader<'_>, shape: [usize; 3]) -> Result<Self> {
        let spacing = reader.numbers(SPACING[0]..=1 << 20)?;
        let mut levels =
            |shape: [usize; 3]| Layer::read(reader, shape, false, VERSION)?.window(&whole(shape));
        let mut nodes = levels(node_counts(shape, spacing))?;
        let traces = levels([1, shape[0], shape[1]])?.mapv_into(|level| level.clamp(-MOST_LEVEL, MOST_LEVEL));
        let nt = nodes.dim().2;
        let values = flat_mut(&mut nodes);
        for n in 0..values.len() {
            values[n] = (values[n] + before(n, nt).map_or(0.0, |before| values[before]))
                .clamp(-MOST_LEVEL, MOST_LEVEL);
        }
        Ok(Self { spacing, nodes, traces })
    }
}

/// The node that node `n` is stored against: the one above it, or for the first of `nt` the first of the column before.
fn before(n: usize, nt: usize) -> Option<usize> {
    n.checked_sub(if n.is_multiple_of(nt) { nt } else { 1 })
}

/// The two of `count` nodes that a sample lies between, each with its weight.
fn around(sample: usize, spacing: usize, count: usize) -> [(usize, f32); 2] {
    let way = (sample % spacing) as f32 / spacing as f32;
    [(sample / spacing, 1.0 - way), ((sample / spacing + 1).min(count - 1), way)]
}

/// The level of the mean power of the `cells` around each node. A trace's `ratios` are to its neighbours.
fn fit_nodes(shape: [usize; 3], spacing: [usize; 3], cells: &Array3<f32>, ratios: &[f32]) -> Array3<f32> {
    let counts = node_counts(shape, spacing);
    let times: Vec<_> = spans(shape[2])
        .map(|span| around(span.start.midpoint(span.end - 1), spacing[2], counts[2]))
        .collect();
    let mut sums = Array3::<[f64; 2]>::default(counts);
    let mut column = vec![[0.0; 2]; counts[2]];
    let traces = indices([shape[0], shape[1]]).into_iter().zip(flat(cells).chunks(times.len()));
    for (((x, y), cells), &ratio) in traces.zip(ratios) {
        column.fill([0.0; 2]);
        let gain = 1.0 / beyond(ratio, ODD_TRACE);
        for (&cell, nodes) in cells.iter().zip(&times).filter(|(cell, _)| !cell.is_nan()) {
            for &(node, weight) in nodes {
                column[node] = [column[node][0] + weight * cell * gain, column[node][1] + weight];
            }
        }
        for (row, of_row) in around(x, spacing[0], counts[0]) {
            for (node, of_node) in around(y, spacing[1], counts[1]) {
                for (t, own) in column.iter().enumerate() {
                    let sum = &mut sums[[row, node, t]];
                    *sum = from_fn(|n| sum[n] + f64::from(of_row * of_node * own[n]));
                }
            }
        }
    }
    let mut nodes = sums.map(|[power, weight]| (power / weight) as f32);
    let loudest = nodes.fold(f32::MIN_POSITIVE, |loudest, &power| loudest.max(power));
    let values = flat_mut(&mut nodes);
    for n in 0..values.len() {
        // A node with no live sample around it may be anything, and is cheapest as the one that it is stored against.
        let known = (!values[n].is_nan()).then(|| level_of(values[n].max(FAINTEST * loudest)));
        values[n] = known.or(before(n, counts[2]).map(|before| values[before])).unwrap_or(level_of(loudest));
    }
    nodes
}
