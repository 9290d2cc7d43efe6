//! Each box's distribution of power, counted once before a job's rounds.

use crate::Result;
use crate::backend::{BINS, Engine, PROBES, power_at, probe_position};
use crate::runtime::Monitor;
use ndarray::Array3;

/// Counts of coefficients by power.
#[derive(Clone)]
pub(super) struct Histogram([f64; BINS]);

/// Returns the histogram of every box. It counts all the box's coefficients, or only those at `probes`.
pub(super) fn histograms_of<E: Engine>(
    engine: &E,
    cube: &E::Array,
    probes: Option<&E::Array>,
    monitor: &Monitor,
) -> Result<Vec<Histogram>> {
    let mut counts = vec![[0u32; BINS]; engine.layout().boxes.len()];
    let spectrum = engine.spectrum(cube)?;
    let mut values = engine.batch_array()?;
    let mut tally = engine.zeros(counts.len() * BINS)?;
    engine.each_batch(monitor, |batch| {
        engine.analyse(&spectrum, batch, &mut values)?;
        engine.tally(batch, &values, probes, &mut tally)
    })?;
    engine.download(&tally, bytemuck::cast_slice_mut(&mut counts))?;
    Ok(counts.iter().map(|counts| Histogram(counts.map(f64::from))).collect())
}

/// Returns the indices of [`PROBES`] probes that lie on live samples of a marked `cube`, which is padded at its ends.
pub(super) fn live_probes(cube: &Array3<f32>, padded_shape: [usize; 3]) -> Vec<u32> {
    // Where fewer than one sample in this many is live, some probes are used twice.
    const TRIES_PER_PROBE: usize = 256;
    let is_live = |number: &u32| {
        // The origin of the boxes lies half of each side away from that of the cube.
        let place = probe_position(*number).map(|fraction| (fraction + 0.5).fract());
        let index: [usize; 3] = std::array::from_fn(|c| (place[c] * padded_shape[c] as f32) as usize);
        cube.get(index).is_some_and(|sample| !sample.is_nan())
    };
    let found: Vec<u32> = (0..(TRIES_PER_PROBE * PROBES) as u32).filter(is_live).take(PROBES).collect();
    if found.is_empty() {
        (0..PROBES as u32).collect()
    } else {
        found.into_iter().cycle().take(PROBES).collect()
    }
}

impl Histogram {
    pub fn merged(all: &[Self]) -> Self {
        Self(std::array::from_fn(|bin| all.iter().map(|one| one.0[bin]).sum()))
    }

    pub fn count(&self) -> f64 {
        self.0.iter().sum()
    }

    /// Returns the power above which `count` coefficients lie.
    pub fn power_exceeded_by(&self, mut count: f64) -> f64 {
        for (bin, &in_bin) in self.0.iter().enumerate().rev() {
            if in_bin > count {
                return power_at(bin as f64 + 1.0 - count / in_bin).into();
            }
            count -= in_bin;
        }
        power_at(0.0).into()
    }

    /// Returns the power below which `fraction` of the coefficients lie.
    pub fn quantile(&self, fraction: f64) -> f64 {
        self.power_exceeded_by((1.0 - fraction) * self.count())
    }

    /// Returns the mean of `max(power − level, 0)` over the coefficients.
    pub fn excess(&self, level: f64) -> f64 {
        let above =
            |(bin, count): (usize, &f64)| count * (f64::from(power_at(bin as f64 + 0.5)) - level).max(0.0);
        self.0.iter().enumerate().skip(1).map(above).sum::<f64>() / self.count()
    }
}
