//! Predicts a sample as a weighted sum of those before it in its trace, and of those around it in earlier traces.

use super::numbers::Resolution;
use crate::Result;
use crate::array::solved;
use crate::codec::bytes::{Reader, Writer};
use ndarray::{Array1, Array2, Axis, s};

/// The earlier traces that are used, as steps back along the first axis and along the second.
pub(super) const NEIGHBOURS: [[isize; 2]; 6] = [[0, 1], [1, 0], [1, 1], [1, -1], [0, 2], [2, 0]];
/// Traces lack some of those in the first two lines and crosslines, so each such place has its own predictor.
pub(super) const PLACES: usize = 3;
/// For each size of predictor: the samples that it takes of each neighbour, centred in time, and of its own trace.
const SIZES: [([usize; 6], usize); 6] = [
    ([0; 6], 1),
    ([3, 3, 0, 0, 0, 0], 2),
    ([5, 5, 3, 1, 1, 1], 4),
    ([7, 7, 3, 3, 3, 3], 8),
    ([9, 9, 5, 5, 5, 5], 16),
    ([15, 15, 7, 7, 9, 9], 28),
];
/// The furthest that any reaches in time.
pub(super) const REACH: usize = 28;
/// A weight takes 32 bits, which this many samples earn back. More weights than the most cost more time than they save.
const SAMPLES_A_WEIGHT: usize = 100;
const MOST_WEIGHTS: usize = 60;
/// Weights are fitted to runs of this many samples, and to this many runs for each weight at most.
const RUN: usize = 12;
const RUNS_A_WEIGHT: usize = 12;
/// Rounds of least squares, in each of which a run counts by the inverse of its last squared error.
const ROUNDS: usize = 3;
/// A term that adds less than this share of its own energy to the others gets no weight.
const LEAST_NEWS: f64 = 1e-13;

/// The number of the `n`th neighbour of the trace at `cell`, in a tile of `ny` crosslines, if it has that one.
/// Beyond the last crossline lies the last again.
pub(super) fn neighbour(n: usize, [x, y]: [usize; 2], ny: usize) -> Option<usize> {
    let [back, non_seismic] = NEIGHBOURS[n];
    Some(x.checked_add_signed(-back)? * ny + y.checked_add_signed(-non_seismic)?.min(ny - 1))
}

/// One term: the neighbour, or `None` for the sample's own trace, and how much later its sample is.
type Term = (Option<usize>, isize);

fn terms(size: usize, place: [usize; 2]) -> Vec<Term> {
    let (widths, own) = SIZES[size];
    let neighbours = (0..NEIGHBOURS.len()).filter(|&n| neighbour(n, place, PLACES).is_some());
    let around =
        neighbours.flat_map(|n| (0..widths[n]).map(move |k| (Some(n), k as isize - widths[n] as isize / 2)));
    around.chain((-(own as isize)..0).map(|lag| (None, lag))).collect()
}

pub(super) struct LinearPredictor {
    size: usize,
    pub terms: Vec<Term>,
    pub weights: Vec<f64>,
}

impl LinearPredictor {
    /// The smallest stores no weight, and predicts the sample before.
    fn new(size: usize, place: [usize; 2], weights: Vec<f64>) -> Self {
        Self { size, terms: terms(size, place), weights: if size == 0 { vec![1.0] } else { weights } }
    }

    /// The best for the traces at `place` of a tile of `shape`.
    pub fn fit(
        place: [usize; 2],
        shape @ [nx, ny, nt]: [usize; 3],
        words: &[u64],
        resolution: &Resolution,
    ) -> Self {
        let along = |c: usize, len: usize| place[c]..if place[c] + 1 == PLACES { len } else { place[c] + 1 };
        let cells: Vec<[usize; 2]> = along(0, nx).flat_map(|x| along(1, ny).map(move |y| [x, y])).collect();
        let affordable = (cells.len() * nt / SAMPLES_A_WEIGHT).min(MOST_WEIGHTS);
        let size = (1..SIZES.len()).take_while(|&size| terms(size, place).len() <= affordable).count();
        if size == 0 {
            return Self::new(0, place, Vec::new());
        }
        let weights = least_squares(&examples(&terms(size, place), &cells, shape, words, resolution));
        let stored =
            weights.iter().map(|&weight| if weight.abs() < 1e6 { f64::from(weight as f32) } else { 0.0 });
        Self::new(size, place, stored.collect())
    }

    pub fn write(&self, writer: &mut Writer) {
        writer.number(self.size);
        for &weight in self.weights.iter().filter(|_| self.size > 0) {
            writer.float(weight as f32);
        }
    }

    pub fn read(reader: &mut Reader<'_>, place: [usize; 2]) -> Result<Self> {
        let size = reader.number(0..=SIZES.len() - 1)?;
        let count = if size == 0 { 0 } else { terms(size, place).len() };
        let weights = (0..count).map(|_| reader.float(-1e6..=1e6).map(f64::from)).collect::<Result<_>>()?;
        Ok(Self::new(size, place, weights))
    }
}

/// Runs of samples from all over these `cells`. Each row has a sample's `terms`, and then the sample.
fn examples(
    terms: &[Term],
    cells: &[[usize; 2]],
    [_, ny, nt]: [usize; 3],
    words: &[u64],
    resolution: &Resolution,
) -> Array2<f64> {
    let all = (cells.len() * nt).div_ceil(RUN);
    // The examples take no more memory than the tile's words, or a megabyte.
    let room = words.len().max(1 << 17) / (RUN * (terms.len() + 1));
    let step = all.div_ceil(room.min(RUNS_A_WEIGHT * terms.len())) | 1;
    let mut rows = Vec::new();
    for run in (0..all).step_by(step) {
        let first = rows.len();
        for at in (run * RUN..(run + 1) * RUN).take_while(|at| at / nt < cells.len()) {
            let cell = cells[at / nt];
            let own = cell[0] * ny + cell[1];
            let word = |trace: usize, lag: isize| {
                words[trace * nt + (at % nt).saturating_add_signed(lag).min(nt - 1)]
            };
            let term = |&(n, lag): &Term| word(n.and_then(|n| neighbour(n, cell, ny)).unwrap_or(own), lag);
            // The first sample is not predicted so, and one in a run of equal ones needs no prediction.
            let is_repeat = (1..4).all(|back| word(own, -back) == word(own, 0));
            rows.extend(
                terms
                    .iter()
                    .map(term)
                    .chain([word(own, 0)])
                    .map(|word| if is_repeat { 0.0 } else { resolution.history(word) }),
            );
        }
        rows.resize(first + RUN * (terms.len() + 1), 0.0);
    }
    Array2::from_shape_vec([rows.len() / (terms.len() + 1), terms.len() + 1], rows).expect("whole rows")
}

/// The weights that give the last column from the others. Bits go as the logarithm of the error, so quiet
/// runs count as much as loud ones.
fn least_squares(examples: &Array2<f64>) -> Array1<f64> {
    // No run counts for more than if it were this much quieter than the usual one.
    const FAINTEST: f64 = 1e-4;
    let count = examples.ncols() - 1;
    let mut weights = Array1::zeros(count);
    for _ in 0..ROUNDS {
        let errors = examples.slice(s![.., ..count]).dot(&weights) - examples.column(count);
        let energies: Vec<f64> = errors.axis_chunks_iter(Axis(0), RUN).map(|run| run.dot(&run)).collect();
        let mut sorted: Vec<f64> = energies.iter().copied().filter(|&energy| energy > 0.0).collect();
        sorted.sort_by(f64::total_cmp);
        let Some(usual) = sorted.get(sorted.len() / 2) else { break };
        let mut weighted = examples.clone();
        for (mut run, energy) in weighted.axis_chunks_iter_mut(Axis(0), RUN).zip(energies) {
            run /= (energy + FAINTEST * usual).sqrt();
        }
        weights =
            solved(weighted.slice(s![.., ..count]).t().dot(&weighted), LEAST_NEWS).column(count).to_owned();
    }
    weights
}
