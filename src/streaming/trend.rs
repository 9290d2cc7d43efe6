//! The lowest frequencies of a volume, which no segment can hold, on a coarse grid of their own.

use crate::array::statistics::Between;
use crate::array::{Region, flat, flat_mut};
use crate::parallel::InParallel;
use crate::streaming::Segments;
use ndarray::Array3;
use std::array::from_fn;

/// The number of coarse cells along a segment's side.
const CELLS_PER_SIDE: usize = 4;

/// A smooth volume: values at the centres of coarse cells, interpolated linearly between them.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Trend {
    pub spacing: [usize; 3],
    pub values: Array3<f32>,
}

/// The sum and the number of the live samples in each coarse cell.
pub(crate) struct CellSums {
    spacing: [usize; 3],
    sums: Array3<(f64, f64)>,
}

impl CellSums {
    pub fn new(segments: &Segments) -> Self {
        let spacing = segments.sides().map(|side| side.div_ceil(CELLS_PER_SIDE).max(4));
        Self { spacing, sums: Array3::default(Trend::dims(segments.shape, spacing)) }
    }

    /// Adds the live samples of `cube`, which is the given region of the volume.
    pub fn add(&mut self, [xs, ys, times]: &Region, cube: &Array3<f32>) {
        let [x_spacing, y_spacing, t_spacing] = self.spacing;
        for (row, mut trace) in flat(cube).chunks(times.len()).enumerate() {
            let x = (xs.start + row / ys.len()) / x_spacing;
            let y = (ys.start + row % ys.len()) / y_spacing;
            let mut t = times.start;
            while !trace.is_empty() {
                let piece;
                (piece, trace) = trace.split_at(trace.len().min(t_spacing - t % t_spacing));
                let (sum, count) = &mut self.sums[[x, y, t / t_spacing]];
                for &sample in piece.iter().filter(|sample| !sample.is_nan()) {
                    *sum += f64::from(sample);
                    *count += 1.0;
                }
                t += piece.len();
            }
        }
    }

    /// Returns the mean of all live samples, and their number.
    pub fn mean(&self) -> (f64, f64) {
        let add = |(sum, count): (f64, f64), &(cell_sum, cell_count)| (sum + cell_sum, count + cell_count);
        let (sum, count) = self.sums.iter().fold((0.0, 0.0), add);
        (sum / count.max(1.0), count)
    }

    /// Returns the mean of each cell. A cell without live samples takes the mean of the volume.
    pub fn trend(&self) -> Trend {
        let (mean, _) = self.mean();
        Trend {
            spacing: self.spacing,
            values: self.sums.map(|&(sum, count)| if count > 0.0 { sum / count } else { mean } as f32),
        }
    }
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
