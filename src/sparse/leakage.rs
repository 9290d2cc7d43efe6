//! Measures the part that denoising removed, so that a user can tell whether signal has leaked into it.

use crate::array::flat;
use crate::wire::wire_struct;
use ndarray::Array3;

/// Neighbouring traces are compared at lags of up to this many samples, which covers usual dips.
const MAX_LAG: usize = 4;
/// About this many samples are compared. They give a correlation to a third of a percent.
const SUBSAMPLE_LEN: usize = 1 << 17;

/// Sums over what was removed, which add up over segments.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Removed {
    /// The energy of the random noise that was found.
    noise_energy: f64,
    live_samples: f64,
    /// For each of the first two axes, the cross-correlation of neighbouring traces at each lag, and their energy.
    products: [[f64; 2 * MAX_LAG + 1]; 2],
    energies: [f64; 2],
}
wire_struct!(Removed { noise_energy, live_samples, products, energies });

impl Removed {
    /// Measures the marked cube that was `removed`. `noise_power` is the mean power of the noise that was found.
    pub fn of(removed: &Array3<f32>, noise_power: f64) -> Self {
        let (nx, ny, nt) = removed.dim();
        let live_samples = flat(removed).iter().filter(|sample| !sample.is_nan()).count() as f64;
        let mut sums = Self { noise_energy: noise_power * live_samples, live_samples, ..Self::default() };
        let trace = |n: usize| -> Vec<f64> {
            flat(removed)[n * nt..][..nt].iter().map(|&x| if x.is_nan() { 0.0 } else { x.into() }).collect()
        };
        // An odd step is less likely to hit the same trace of every line.
        let step = (removed.len() / SUBSAMPLE_LEN) | 1;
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
                        [MAX_LAG.saturating_sub(place), place.saturating_sub(MAX_LAG)].map(|lag| lag.min(nt));
                    *sum += product(&own[early..], &next[late..]);
                }
            }
        }
        sums
    }

    pub fn and(mut self, other: Self) -> Self {
        self.noise_energy += other.noise_energy;
        self.live_samples += other.live_samples;
        for axis in 0..2 {
            self.energies[axis] += other.energies[axis];
            for (sum, more) in self.products[axis].iter_mut().zip(other.products[axis]) {
                *sum += more;
            }
        }
        self
    }

    pub fn noise_rms(&self) -> f64 {
        (self.noise_energy / self.live_samples.max(1.0)).sqrt()
    }

    /// Returns the largest correlation of neighbouring traces over both axes and all lags, or 0 if none is positive.
    pub fn coherence(&self) -> f64 {
        let along = |axis: usize| self.products[axis].map(|product| product / self.energies[axis]);
        [along(0), along(1)].as_flattened().iter().copied().fold(0.0, f64::max)
    }
}
