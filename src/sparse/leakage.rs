//! What a user needs to judge the part that denoising took out.

use crate::array::flat;
use ndarray::Array3;

/// Neighbouring traces are compared at lags of up to this many samples, which covers usual dips.
const LAGS: usize = 4;
/// Samples that are enough to know a correlation to a third of a percent.
const ENOUGH: usize = 1 << 17;

/// Sums over what was removed, which add up over segments.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Removed {
    /// The energy of the random noise that was found, and the live samples.
    noise: f64,
    samples: f64,
    /// Along each axis: the products of neighbouring traces at each lag, and their energy.
    products: [[f64; 2 * LAGS + 1]; 2],
    energies: [f64; 2],
}

impl Removed {
    /// Of a marked cube that was `removed`, where the noise was found to have this mean power.
    pub(super) fn of(removed: &Array3<f32>, noise_power: f64) -> Self {
        let (nx, ny, nt) = removed.dim();
        let samples = flat(removed).iter().filter(|sample| !sample.is_nan()).count() as f64;
        let mut sums = Self { noise: noise_power * samples, samples, ..Self::default() };
        let trace = |n: usize| -> Vec<f64> {
            flat(removed)[n * nt..][..nt].iter().map(|&x| if x.is_nan() { 0.0 } else { x.into() }).collect()
        };
        // An odd step does not fall in with the lines.
        let step = (removed.len() / ENOUGH) | 1;
        for n in (0..nx * ny).step_by(step) {
            let own = trace(n);
            let neighbours = [(n / ny + 1 < nx).then_some(n + ny), (n % ny + 1 < ny).then_some(n + 1)];
            for (axis, next) in neighbours.into_iter().enumerate() {
                let Some(next) = next.map(trace) else { continue };
                let product =
                    |a: &[f64], b: &[f64]| step as f64 * a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
                sums.energies[axis] += 0.5 * (product(&own, &own) + product(&next, &next));
                for (place, sum) in sums.products[axis].iter_mut().enumerate() {
                    let [early, late] =
                        [LAGS.saturating_sub(place), place.saturating_sub(LAGS)].map(|lag| lag.min(nt));
                    *sum += product(&own[early..], &next[late..]);
                }
            }
        }
        sums
    }

    pub fn and(mut self, other: Self) -> Self {
        self.noise += other.noise;
        self.samples += other.samples;
        for axis in 0..2 {
            self.energies[axis] += other.energies[axis];
            for (sum, more) in self.products[axis].iter_mut().zip(other.products[axis]) {
                *sum += more;
            }
        }
        self
    }

    /// For another machine.
    pub fn to_numbers(mut self) -> Vec<f64> {
        self.numbers().map(|number| *number).collect()
    }

    pub fn from_numbers(numbers: &[f64]) -> Self {
        let mut sums = Self::default();
        for (sum, &number) in sums.numbers().zip(numbers) {
            *sum = number;
        }
        sums
    }

    fn numbers(&mut self) -> impl Iterator<Item = &mut f64> {
        [&mut self.noise, &mut self.samples]
            .into_iter()
            .chain(&mut self.energies)
            .chain(self.products.as_flattened_mut())
    }

    pub fn noise_rms(&self) -> f64 {
        (self.noise / self.samples.max(1.0)).sqrt()
    }

    /// The largest correlation of neighbouring traces, or 0 if none is positive.
    pub fn coherence(&self) -> f64 {
        let along = |axis: usize| self.products[axis].map(|product| product / self.energies[axis]);
        [along(0), along(1)].as_flattened().iter().copied().fold(0.0, f64::max)
    }
}
