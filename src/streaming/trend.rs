//! The lowest frequencies of a volume, which no segment can hold, on a coarse grid of their own. Files of format
//! version 1 have one.

use crate::array::statistics::Between;
use crate::array::{Region, flat_mut};
use crate::parallel::InParallel;
use ndarray::Array3;
use std::array::from_fn;

/// A smooth volume: values at the centres of coarse cells, interpolated linearly between them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Trend {
    pub spacing: [usize; 3],
    pub values: Array3<f32>,
}

impl Trend {
    pub fn dims(shape: [usize; 3], spacing: [usize; 3]) -> [usize; 3] {
        from_fn(|c| shape[c].div_ceil(spacing[c]))
    }

    /// Returns where a sample lies between the centres of two cells along `axis`.
    fn between(&self, axis: usize, sample: usize) -> Between<f64> {
        let last = self.values.shape()[axis] - 1;
        let place = ((sample as f64 + 0.5) / self.spacing[axis] as f64 - 0.5).clamp(0.0, last as f64);
        Between { before: place as usize, after: last.min(place as usize + 1), fraction: place.fract() }
    }

    /// Adds `sign` times the trend to `cube`, which is `region`. Marks stay.
    pub fn add_to(&self, [xs, ys, times]: &Region, cube: &mut Array3<f32>, sign: f64) {
        let in_time: Vec<_> = times.clone().map(|t| self.between(2, t)).collect();
        let nodes = in_time[0].before..=in_time[in_time.len() - 1].after;
        flat_mut(cube).chunks_mut(times.len()).enumerate().in_parallel().for_each(|(row, trace)| {
            let x = self.between(0, xs.start + row / ys.len());
            let y = self.between(1, ys.start + row % ys.len());
            let column: Vec<f64> =
                nodes.clone().map(|t| x.mix(|x| y.mix(|y| self.values[[x, y, t]].into()))).collect();
            for (sample, time) in trace.iter_mut().zip(&in_time) {
                let trend = time.mix(|t| column[t - nodes.start()]);
                *sample = ((f64::from(*sample) + sign * trend) as f32).clamp(f32::MIN, f32::MAX);
            }
        });
    }
}
