//! The local amplitude of a segment. If the layers hold the samples divided by it, their error follows it.
//!
//! It is a smooth field, given at nodes, times a factor for each trace. Both are stored as levels:
//! `gain = 2^(level/4)`.

use super::layer::Layer;
use super::quantise::code_samples;
use crate::Result;
use crate::array::power::{by_trace, power, spans, usual};
use crate::array::statistics::median;
use crate::array::{flat, flat_mut, whole};
use crate::codec::VERSION;
use crate::codec::bytes::{Reader, Writer};
use crate::codec::entropy::model::ModelKind;
use crate::parallel::InParallel;
use ndarray::{Array3, indices};
use std::array::from_fn;
use std::ops::Range;

/// The finest spacing of the nodes. A gain that changes faster would spread the data's spectrum.
const SPACING: [usize; 3] = [8, 8, 32];
/// The spacing is doubled up to this many times, until the gains fit in the bytes that they may take.
const MAX_DOUBLINGS: u32 = 6;
const LEVELS_PER_OCTAVE: f32 = 4.0;
/// Nothing is raised by more than 100 dB against the loudest node. Modelled data is silent below that.
const MIN_POWER: f32 = 1e-10;
/// No level goes beyond this, so no gain overflows.
const MAX_LEVEL: f32 = 200.0;
/// A trace is rescaled for the fit of the field if its power differs from its neighbours' by this ratio.
const OUTLIER_RATIO: f32 = 4.0;
/// A trace gets a factor if its power differs from the field's by this ratio. Factors break up events, so few have one.
const TRACE_GAIN_RATIO: f32 = 2.0;

pub(crate) struct Gains {
    spacing: [usize; 3],
    /// Node `i` along an axis lies at sample `i` times the spacing.
    nodes: Array3<f32>,
    /// The level of each trace's factor, with the shape `[1, nx, ny]`.
    traces: Array3<f32>,
}

fn node_counts(shape: [usize; 3], spacing: [usize; 3]) -> [usize; 3] {
    from_fn(|c| (shape[c] - 1).div_ceil(spacing[c]) + 1)
}

fn level_of(power: f32) -> f32 {
    (0.5 * LEVELS_PER_OCTAVE * power.log2()).round().clamp(-MAX_LEVEL, MAX_LEVEL)
}

/// Returns `ratio` if it lies further than `factor` from 1, and else 1. An unknown ratio gives 1 too.
fn if_outlier(ratio: f32, factor: f32) -> f32 {
    if ratio > factor || ratio > 0.0 && ratio < 1.0 / factor {
        ratio.clamp(MIN_POWER, 1.0 / MIN_POWER)
    } else {
        1.0
    }
}

impl Gains {
    /// Fits the finest gains to a marked `cube` that take at most `max_bytes`, and returns them with their bytes.
    pub fn of(cube: &Array3<f32>, max_bytes: usize) -> Option<(Self, Vec<u8>)> {
        let shape: [usize; 3] = cube.dim().into();
        let powers = power(shape, flat(cube));
        let ratios = by_trace(&powers, &usual(&powers), median);
        (0..=MAX_DOUBLINGS).find_map(|doublings| {
            let spacing = SPACING.map(|spacing| spacing << doublings);
            let nodes = fit_nodes(shape, spacing, &powers, &ratios);
            let mut gains = Self { spacing, nodes, traces: Array3::zeros([1, shape[0], shape[1]]) };
            // Coarser nodes save nothing unless the factors grow fewer too.
            gains.fit_traces(shape, &powers, TRACE_GAIN_RATIO.powi(1 << doublings));
            let bytes = gains.write();
            (bytes.len() <= max_bytes).then_some((gains, bytes))
        })
    }

    /// Gives a factor to each trace whose `powers` differ from the field's by more than `factor`.
    fn fit_traces(&mut self, [_, ny, nt]: [usize; 3], powers: &Array3<f32>, factor: f32) {
        let of_trace = |(trace, powers): (usize, &[f32])| {
            let column = self.column([trace / ny, trace % ny]);
            let ratio = |(power, span): (&f32, Range<usize>)| {
                let [(before, _), (after, fraction)] =
                    bracket(span.start.midpoint(span.end - 1), self.spacing[2], column.len());
                let level = column[before] + f64::from(fraction) * (column[after] - column[before]);
                power / (2.0 * level as f32 / LEVELS_PER_OCTAVE).exp2()
            };
            let ratios: Vec<f32> =
                powers.iter().zip(spans(nt)).map(ratio).filter(|ratio| !ratio.is_nan()).collect();
            level_of(if_outlier(ratios.iter().sum::<f32>() / ratios.len() as f32, factor))
        };
        let levels: Vec<f32> = flat(powers).chunks(powers.dim().2).enumerate().in_parallel().map(of_trace);
        flat_mut(&mut self.traces).copy_from_slice(&levels);
    }

    /// Returns the levels of the trace at `[x, y]`, at the times of the nodes.
    fn column(&self, [x, y]: [usize; 2]) -> Vec<f64> {
        let (nx, ny, nt) = self.nodes.dim();
        let mut column = vec![f64::from(self.traces[[0, x, y]]); nt];
        for (row, x_weight) in bracket(x, self.spacing[0], nx) {
            for (node, y_weight) in bracket(y, self.spacing[1], ny) {
                for (level, &node_level) in
                    column.iter_mut().zip(&flat(&self.nodes)[(row * ny + node) * nt..])
                {
                    *level += f64::from(x_weight * y_weight) * f64::from(node_level);
                }
            }
        }
        column
    }

    /// Multiplies `samples`, which are these `times` of the trace at `cell`, by its gain to the power `sign`.
    pub fn apply(&self, cell: [usize; 2], times: &Range<usize>, sign: f64, samples: &mut [f32]) {
        let column = self.column(cell);
        let spacing = self.spacing[2];
        let gain_of = |level: f64| (sign * level / f64::from(LEVELS_PER_OCTAVE)).exp2();
        // Each interval starts from its node, so that a window gets exactly the samples that the whole does.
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

    pub fn memory_bytes(&self) -> usize {
        4 * (self.nodes.len() + self.traces.len())
    }

    fn write(&self) -> Vec<u8> {
        let mut changes = self.nodes.clone();
        let nt = changes.dim().2;
        for (n, change) in flat_mut(&mut changes).iter_mut().enumerate() {
            *change -= previous_node(n, nt).map_or(0.0, |before| flat(&self.nodes)[before]);
        }
        let [nodes, traces] = [changes, self.traces.clone()]
            .map(|levels| code_samples(levels, 1.0, ModelKind::Trained, false).bytes);
        Writer::default().numbers(&self.spacing).raw(&nodes).raw(&traces).finish()
    }

    pub fn read(reader: &mut Reader<'_>, shape: [usize; 3]) -> Result<Self> {
        let spacing = reader.numbers(SPACING[0]..=1 << 20)?;
        let mut levels =
            |shape: [usize; 3]| Layer::read(reader, shape, false, VERSION)?.window(&whole(shape));
        let mut nodes = levels(node_counts(shape, spacing))?;
        let traces = levels([1, shape[0], shape[1]])?.mapv_into(|level| level.clamp(-MAX_LEVEL, MAX_LEVEL));
        let nt = nodes.dim().2;
        let values = flat_mut(&mut nodes);
        for n in 0..values.len() {
            values[n] = (values[n] + previous_node(n, nt).map_or(0.0, |before| values[before]))
                .clamp(-MAX_LEVEL, MAX_LEVEL);
        }
        Ok(Self { spacing, nodes, traces })
    }
}

/// Returns the node that node `n` is coded against: the one before it in time, or the first of the previous column.
fn previous_node(n: usize, nt: usize) -> Option<usize> {
    n.checked_sub(if n.is_multiple_of(nt) { nt } else { 1 })
}

/// Returns the two of `count` nodes that a sample lies between, each with its interpolation weight.
fn bracket(sample: usize, spacing: usize, count: usize) -> [(usize, f32); 2] {
    let fraction = (sample % spacing) as f32 / spacing as f32;
    [(sample / spacing, 1.0 - fraction), ((sample / spacing + 1).min(count - 1), fraction)]
}

/// Returns the level of the mean of `powers` around each node. `ratios` compares each trace with its neighbours.
fn fit_nodes(shape: [usize; 3], spacing: [usize; 3], powers: &Array3<f32>, ratios: &[f32]) -> Array3<f32> {
    let counts = node_counts(shape, spacing);
    let times: Vec<_> = spans(shape[2])
        .map(|span| bracket(span.start.midpoint(span.end - 1), spacing[2], counts[2]))
        .collect();
    let mut sums = Array3::<[f64; 2]>::default(counts);
    let mut column = vec![[0.0; 2]; counts[2]];
    let traces = indices([shape[0], shape[1]]).into_iter().zip(flat(powers).chunks(times.len()));
    for (((x, y), powers), &ratio) in traces.zip(ratios) {
        column.fill([0.0; 2]);
        let gain = 1.0 / if_outlier(ratio, OUTLIER_RATIO);
        for (&power, nodes) in powers.iter().zip(&times).filter(|(power, _)| !power.is_nan()) {
            for &(node, weight) in nodes {
                column[node] = [column[node][0] + weight * power * gain, column[node][1] + weight];
            }
        }
        for (row, x_weight) in bracket(x, spacing[0], counts[0]) {
            for (node, y_weight) in bracket(y, spacing[1], counts[1]) {
                for (t, sums_at_t) in column.iter().enumerate() {
                    let sum = &mut sums[[row, node, t]];
                    *sum = from_fn(|n| sum[n] + f64::from(x_weight * y_weight * sums_at_t[n]));
                }
            }
        }
    }
    let mut nodes = sums.map(|[power, weight]| (power / weight) as f32);
    let loudest = nodes.fold(f32::MIN_POSITIVE, |loudest, &power| loudest.max(power));
    let values = flat_mut(&mut nodes);
    for n in 0..values.len() {
        // A node with no live sample around it may be anything, and is cheapest as the one that it is stored against.
        let known = (!values[n].is_nan()).then(|| level_of(values[n].max(MIN_POWER * loudest)));
        values[n] =
            known.or(previous_node(n, counts[2]).map(|before| values[before])).unwrap_or(level_of(loudest));
    }
    nodes
}
