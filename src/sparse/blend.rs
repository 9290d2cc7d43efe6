//! Blends the sparse estimate of a trace with straight lines, as they predict hidden traces of about its level.
//!
//! With `m` the mean sample, the result is `m + a (sparse − m) + b (lines − m)`. The weights are fitted by least squares
//! in each band of frequencies. Neither is negative and their sum is at most 1, so each method alone is among the choices.

use crate::array::statistics::ramp;
use crate::wire::wire_struct;
use std::array::from_fn;

pub(super) const BANDS: usize = 16;

/// What a test expects of some filled traces. It adds up over segments.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Expectation {
    pub(super) energy: f64,
    pub(super) error: f64,
}
wire_struct!(Expectation { energy, error });

impl Expectation {
    pub fn and(self, other: Self) -> Self {
        Self { energy: self.energy + other.energy, error: self.error + other.error }
    }

    pub(super) fn times(self, factor: f64) -> Self {
        Self { energy: factor * self.energy, error: factor * self.error }
    }

    pub fn snr(self) -> Option<f64> {
        // Rounding leaves about this much of an error.
        const MIN_ERROR: f64 = 1e-14;
        (self.energy > 0.0).then(|| -10.0 * (self.error / self.energy).max(MIN_ERROR).log10())
    }
}

/// The sums of the products of the truth, the sparse estimate and the straight lines, each less the mean.
type Products = [[f64; 3]; 3];
/// The weights of the sparse estimate and of the straight lines in each band.
pub(super) type Weights = [[f64; 2]; BANDS];

/// What a hidden trace has shown, or a weighted mean of several. Energies are relative to the trace's [`level`].
#[derive(Clone, Default)]
pub(super) struct Scores {
    bands: [Products; BANDS],
    /// The energy of the truth about each trace's mean.
    energy: f64,
}

/// The scores of some hidden traces, each with its level.
#[derive(Default)]
pub(super) struct Trials(Vec<(f64, Scores)>);

fn energy(cosines: &[f32]) -> f64 {
    cosines.iter().map(|&cosine| f64::from(cosine).powi(2)).sum()
}

/// Returns the level of a missing trace, which is the energy in the cosines of its two `estimates`. It sets apart the
/// gaps beside a source or a bad trace, and those in a noisy stretch, where the methods fare differently.
pub(super) fn level(estimates: [&[f32]; 2]) -> f64 {
    energy(estimates[0]) + energy(estimates[1]) + f64::from(f32::MIN_POSITIVE)
}

pub(super) fn band_of(cosine: usize, len: usize) -> usize {
    cosine * BANDS / len
}

fn error(products: &Products, [a, b]: [f64; 2]) -> f64 {
    let weights = [1.0, -a, -b];
    (0..9).map(|n| weights[n / 3] * weights[n % 3] * products[n / 3][n % 3]).sum::<f64>().max(0.0)
}

/// Returns the best weights on the line between two pairs of them. The error is a parabola there.
fn best_between(products: &Products, [from, to]: [[f64; 2]; 2]) -> [f64; 2] {
    let at = |fraction: f64| from_fn(|n| from[n] + fraction * (to[n] - from[n]));
    let [first, middle, last] = [0.0, 0.5, 1.0].map(|fraction| error(products, at(fraction)));
    let curvature = 2.0 * (first + last - 2.0 * middle);
    at(if curvature > 0.0 { (0.5 + (first - last) / (2.0 * curvature)).clamp(0.0, 1.0) } else { 0.0 })
}

const SPARSE: [f64; 2] = [1.0, 0.0];
const LINES: [f64; 2] = [0.0, 1.0];

fn best_weights(products: &Products) -> [f64; 2] {
    let [[_, with_sparse, with_lines], [_, sparse, both], [.., lines]] = *products;
    let determinant = sparse * lines - both * both;
    let free = [with_sparse * lines - with_lines * both, with_lines * sparse - with_sparse * both]
        .map(|x| x / determinant);
    if free[0] >= 0.0 && free[1] >= 0.0 && free[0] + free[1] <= 1.0 {
        return free;
    }
    let edges =
        [[SPARSE, LINES], [SPARSE, [0.0; 2]], [LINES, [0.0; 2]]].map(|edge| best_between(products, edge));
    edges.into_iter().min_by(|a, b| error(products, *a).total_cmp(&error(products, *b))).unwrap_or(SPARSE)
}

impl Trials {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds a hidden trace, given the cosines of the truth and of the two estimates.
    pub fn add(&mut self, cosines: [&[f32]; 3]) {
        // A bad trace counts as if it had at most this many times the energy of its level.
        const MAX_ENERGY: f64 = 6.0;
        let level = level([cosines[1], cosines[2]]);
        let scale = 1.0 / level.max(energy(cosines[0]) / MAX_ENERGY);
        let mut scores = Scores { energy: energy(&cosines[0][1..]) * scale, ..Scores::default() };
        for k in 0..cosines[0].len() {
            let values = cosines.map(|cosines| f64::from(cosines[k]));
            // Every cosine but the first stands for two frequencies.
            let weight = if k == 0 { 0.5 * scale } else { scale };
            let products = &mut scores.bands[band_of(k, cosines[0].len())];
            (0..9).for_each(|n| products[n / 3][n % 3] += weight * values[n / 3] * values[n % 3]);
        }
        self.0.push((level, scores));
    }

    /// Returns the mean of the scores, each with the `weight` of its level.
    fn weighted(&self, weight: impl Fn(f64) -> f64) -> Scores {
        let total: f64 = self.0.iter().map(|(level, _)| weight(*level)).sum();
        let mut mean = Scores::default();
        for (level, scores) in &self.0 {
            let weight = weight(*level) / total;
            let sums = mean.bands.as_flattened_mut().as_flattened_mut();
            for (sum, product) in sums.iter_mut().zip(scores.bands.as_flattened().as_flattened()) {
                *sum += weight * product;
            }
            mean.energy += weight * scores.energy;
        }
        mean
    }

    pub fn overall(&self) -> Scores {
        self.weighted(|_| 1.0)
    }

    /// Returns the scores of the traces of about this `level`. One with four times that counts for a quarter.
    pub fn near(&self, level: f64) -> Scores {
        self.weighted(|other| (1.0 + (other / level).log(4.0).powi(2)).powi(-2))
    }
}

impl Scores {
    /// Returns the products of a band with some of its neighbours', which steadies the weights of a small test.
    fn around(&self, band: usize) -> Products {
        let near = [band.saturating_sub(1), band, band, (band + 1).min(BANDS - 1)];
        let relative = |n: usize, i: usize, j: usize| {
            self.bands[n][i][j] / (self.bands[n][0][0] + f64::MIN_POSITIVE).sqrt()
        };
        from_fn(|i| from_fn(|j| near.iter().map(|&n| relative(n, i, j)).sum()))
    }

    pub fn weights(&self) -> Weights {
        from_fn(|band| best_weights(&self.around(band)))
    }

    /// Returns the share of straight lines in a band on a finer grid, where the sparse estimate gains more than they do.
    fn share_of_lines(&self, band: usize) -> f64 {
        // Lines get none of their weight where they leave the first fraction of the energy unexplained, and all at the second.
        const UNEXPLAINED: [f32; 2] = [0.7, 0.3];
        let products = self.around(band);
        let unexplained = error(&products, LINES) / (products[0][0] + f64::MIN_POSITIVE);
        best_between(&products, [SPARSE, LINES])[1] * f64::from(ramp(unexplained as f32, UNEXPLAINED))
    }

    /// Returns the weights for traces that lie `ratio` times as close as in the test. Their events vary from trace to trace
    /// as those of a frequency so many times as low did. Noise does not, so each band goes by both frequencies.
    fn finer_weights(&self, ratio: f64) -> Weights {
        let tested = self.weights();
        from_fn(|band| {
            let lower = (band as f64 / ratio) as usize;
            let lines = 0.5 * (self.share_of_lines(band) + self.share_of_lines(lower));
            let gain = f64::max(tested[band].iter().sum(), tested[lower].iter().sum());
            [gain * (1.0 - lines), gain * lines]
        })
    }

    /// Returns what to expect on a finer grid. The error falls where traces change slowly, as straight lines show.
    fn finer_expectation(&self) -> Expectation {
        // On field stacks the SNR rises by about this share of that of straight lines, and by up to 7 dB.
        const SHARE: f64 = 0.6;
        const MAX_GAIN: f64 = 5.0;
        // Modelled data meets the errors at its edges at about 30 dB, and a finer grid does not lessen those.
        const EDGE_ERROR: f64 = 1e-3;
        let of_lines: f64 = self.bands.iter().map(|products| error(products, LINES)).sum();
        let gain = (self.energy / (of_lines + f64::MIN_POSITIVE)).powf(SHARE).clamp(1.0, MAX_GAIN);
        let Expectation { energy, error } = self.expectation();
        Expectation { energy, error: (error / gain).max(EDGE_ERROR * energy).min(error) }
    }

    /// Returns the energy and the error with the best weights.
    pub fn expectation(&self) -> Expectation {
        let error: f64 =
            self.bands.iter().zip(self.weights()).map(|(products, weights)| error(products, weights)).sum();
        Expectation { energy: self.energy, error }
    }

    /// Returns how many bands need the sparse estimate. Above them, straight lines add at most `allowed` of the error.
    pub fn sparse_bands(&self, allowed: f64) -> usize {
        let mut spare = allowed * self.expectation().error;
        let weights = self.weights();
        let is_needed = |&band: &usize| {
            let products = &self.bands[band];
            spare -=
                error(products, [0.0, weights[band][0] + weights[band][1]]) - error(products, weights[band]);
            spare < 0.0
        };
        (0..BANDS).rev().find(is_needed).map_or(1, |band| band + 1)
    }
}

/// How to blend the traces of one cube.
pub(super) struct Blend {
    pub trials: Trials,
    /// If the trials were on a coarser grid, the ratio of its spacing to that of the filled one.
    pub coarser: Option<f64>,
    /// The number of bands that have a sparse estimate.
    pub sparse_bands: usize,
}

impl Blend {
    /// Returns the weights for a trace of this `level`, and what to expect of it if its level were 1.
    pub fn at(&self, level: f64) -> (Weights, Expectation) {
        let scores = self.trials.near(level);
        match self.coarser {
            Some(ratio) => (scores.finer_weights(ratio), scores.finer_expectation()),
            None => (scores.weights(), scores.expectation()),
        }
    }
}
