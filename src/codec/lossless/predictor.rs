//! Predicts a sample as a weighted sum of those before it in its trace, and of those around it in earlier traces.

use super::numbers::Resolution;
use crate::Result;
use crate::array::solve_normal_equations;
use crate::codec::bytes::{Reader, Writer};
use ndarray::{Array1, Array2, Axis, s};

/// The earlier traces that are used, as steps back along the first axis and along the second.
pub(super) const NEIGHBOURS: [[isize; 2]; 6] = [[0, 1], [1, 0], [1, 1], [1, -1], [0, 2], [2, 0]];
/// Traces in the first two lines and crosslines lack some neighbours. So there is a predictor for each edge class,
/// `[min(x, 2), min(y, 2)]`.
pub(super) const EDGE_CLASSES: usize = 3;
/// For each size of predictor: the samples that it takes of each neighbour, centred in time, and of its own trace.
const SIZES: [([usize; 6], usize); 6] = [
    ([0; 6], 1),
    ([3, 3, 0, 0, 0, 0], 2),
    ([5, 5, 3, 1, 1, 1], 4),
    ([7, 7, 3, 3, 3, 3], 8),
    ([9, 9, 5, 5, 5, 5], 16),
    ([15, 15, 7, 7, 9, 9], 28),
];
/// No predictor reaches further in time than this many samples.
pub(super) const REACH: usize = 28;
/// A weight takes 32 bits, which this many samples earn back.
const SAMPLES_PER_WEIGHT: usize = 100;
/// More weights than this are not worth their time.
const MAX_WEIGHTS: usize = 60;
/// The format allows no larger weight.
const WEIGHT_LIMIT: f32 = 1e6;
/// Weights are fitted to runs of this many samples, and to this many runs for each weight at most.
const RUN_LEN: usize = 12;
const RUNS_PER_WEIGHT: usize = 12;
/// The rounds of reweighted least squares. Each weights a run by the inverse of its squared error in the last.
const ROUNDS: usize = 3;
/// A term gets no weight if the other terms explain all but this fraction of its energy.
const MIN_PIVOT: f64 = 1e-13;

/// Returns the index of the `n`th neighbour of the trace at `[x, y]` in a tile of `ny` crosslines, if it has one. The
/// last crossline stands in for any beyond it.
pub(super) fn neighbour(n: usize, [x, y]: [usize; 2], ny: usize) -> Option<usize> {
    let [back_x, back_y] = NEIGHBOURS[n];
    Some(x.checked_add_signed(-back_x)? * ny + y.checked_add_signed(-back_y)?.min(ny - 1))
}

/// A term of a prediction: the neighbour, or `None` for the sample's own trace, and the lag in samples.
type Term = (Option<usize>, isize);

fn terms(size: usize, edge_class: [usize; 2]) -> Vec<Term> {
    let (widths, own_samples) = SIZES[size];
    let neighbours = (0..NEIGHBOURS.len()).filter(|&n| neighbour(n, edge_class, EDGE_CLASSES).is_some());
    let around =
        neighbours.flat_map(|n| (0..widths[n]).map(move |k| (Some(n), k as isize - widths[n] as isize / 2)));
    around.chain((-(own_samples as isize)..0).map(|lag| (None, lag))).collect()
}

pub(super) struct LinearPredictor {
    /// An index into [`SIZES`].
    size: usize,
    pub terms: Vec<Term>,
    pub weights: Vec<f64>,
}

impl LinearPredictor {
    /// Ignores `weights` for size 0, which predicts the previous sample.
    fn new(size: usize, edge_class: [usize; 2], weights: Vec<f64>) -> Self {
        Self { size, terms: terms(size, edge_class), weights: if size == 0 { vec![1.0] } else { weights } }
    }

    /// Fits the largest predictor that saves bytes to the traces of one edge class in a tile of `shape`.
    pub fn fit(
        edge_class: [usize; 2],
        shape @ [nx, ny, nt]: [usize; 3],
        words: &[u64],
        resolution: &Resolution,
    ) -> Self {
        let along = |c: usize, len: usize| {
            edge_class[c]..if edge_class[c] + 1 == EDGE_CLASSES { len } else { edge_class[c] + 1 }
        };
        let cells: Vec<[usize; 2]> = along(0, nx).flat_map(|x| along(1, ny).map(move |y| [x, y])).collect();
        let affordable = (cells.len() * nt / SAMPLES_PER_WEIGHT).min(MAX_WEIGHTS);
        let size = (1..SIZES.len()).take_while(|&size| terms(size, edge_class).len() <= affordable).count();
        if size == 0 {
            return Self::new(0, edge_class, Vec::new());
        }
        let weights = least_squares(&examples(&terms(size, edge_class), &cells, shape, words, resolution));
        let stored = weights.iter().map(|&weight| {
            if weight.abs() < f64::from(WEIGHT_LIMIT) { f64::from(weight as f32) } else { 0.0 }
        });
        Self::new(size, edge_class, stored.collect())
    }

    pub fn write(&self, writer: &mut Writer) {
        writer.number(self.size);
        for &weight in self.weights.iter().filter(|_| self.size > 0) {
            writer.float(weight as f32);
        }
    }

    pub fn read(reader: &mut Reader<'_>, edge_class: [usize; 2]) -> Result<Self> {
        let size = reader.number(0..=SIZES.len() - 1)?;
        let count = if size == 0 { 0 } else { terms(size, edge_class).len() };
        let weights = (0..count)
            .map(|_| reader.float(-WEIGHT_LIMIT..=WEIGHT_LIMIT).map(f64::from))
            .collect::<Result<_>>()?;
        Ok(Self::new(size, edge_class, weights))
    }
}

/// Picks runs of samples evenly from the traces at `cells`. Each row has a sample's `terms`, and then the sample.
fn examples(
    terms: &[Term],
    cells: &[[usize; 2]],
    [_, ny, nt]: [usize; 3],
    words: &[u64],
    resolution: &Resolution,
) -> Array2<f64> {
    let run_count = (cells.len() * nt).div_ceil(RUN_LEN);
    // The examples take no more memory than the tile's words, or a megabyte.
    let max_runs = words.len().max(1 << 17) / (RUN_LEN * (terms.len() + 1));
    let step = run_count.div_ceil(max_runs.min(RUNS_PER_WEIGHT * terms.len())) | 1;
    let mut rows = Vec::new();
    for run in (0..run_count).step_by(step) {
        let first = rows.len();
        for at in (run * RUN_LEN..(run + 1) * RUN_LEN).take_while(|at| at / nt < cells.len()) {
            let cell = cells[at / nt];
            let own = cell[0] * ny + cell[1];
            let word = |trace: usize, lag: isize| {
                words[trace * nt + (at % nt).saturating_add_signed(lag).min(nt - 1)]
            };
            let term = |&(n, lag): &Term| word(n.and_then(|n| neighbour(n, cell, ny)).unwrap_or(own), lag);
            // A trace's first sample is predicted otherwise, and one that repeats the last three needs no prediction.
            let is_repeat = (1..4).all(|back| word(own, -back) == word(own, 0));
            rows.extend(
                terms
                    .iter()
                    .map(term)
                    .chain([word(own, 0)])
                    .map(|word| if is_repeat { 0.0 } else { resolution.value_for_prediction(word) }),
            );
        }
        rows.resize(first + RUN_LEN * (terms.len() + 1), 0.0);
    }
    Array2::from_shape_vec([rows.len() / (terms.len() + 1), terms.len() + 1], rows).expect("whole rows")
}

/// Returns the weights that predict the last column from the others. The cost in bits is the logarithm of the error, so
/// quiet runs count as much as loud ones.
fn least_squares(examples: &Array2<f64>) -> Array1<f64> {
    // This fraction of the median energy is added to each run's, which bounds the weight of a silent run.
    const ENERGY_FLOOR: f64 = 1e-4;
    let count = examples.ncols() - 1;
    let mut weights = Array1::zeros(count);
    for _ in 0..ROUNDS {
        let errors = examples.slice(s![.., ..count]).dot(&weights) - examples.column(count);
        let energies: Vec<f64> = errors.axis_chunks_iter(Axis(0), RUN_LEN).map(|run| run.dot(&run)).collect();
        let mut sorted: Vec<f64> = energies.iter().copied().filter(|&energy| energy > 0.0).collect();
        sorted.sort_by(f64::total_cmp);
        let Some(median) = sorted.get(sorted.len() / 2) else { break };
        let mut weighted = examples.clone();
        for (mut run, energy) in weighted.axis_chunks_iter_mut(Axis(0), RUN_LEN).zip(energies) {
            run /= (energy + ENERGY_FLOOR * median).sqrt();
        }
        weights = solve_normal_equations(weighted.slice(s![.., ..count]).t().dot(&weighted), MIN_PIVOT)
            .column(count)
            .to_owned();
    }
    weights
}
