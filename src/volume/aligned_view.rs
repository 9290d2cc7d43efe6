//! Shows blocks of a volume on one time axis, whatever the delays of its traces.

use super::data_view::DataView;
use super::{Alignment, Volume};
use crate::array::{Region, hull, sides};
use crate::{Result, Runtime};
use ndarray::{Array3, s};

/// A volume as [`DataView`] shows it, with each trace moved to the nearest sample of the common axis.
pub struct AlignedView {
    /// The volume as it is stored.
    pub volume: Volume,
    view: DataView,
    /// The delay of the earliest trace, if they differ.
    pub earliest: Option<f32>,
    /// The length of the common axis.
    pub samples: usize,
}

impl AlignedView {
    /// Reads what the headers say of each trace.
    pub fn new(volume: Volume, runtime: &Runtime) -> Result<Self> {
        let view = DataView::new(&volume, runtime)?;
        let added = Alignment::new(view.content.delay_spread, 1.0).start;
        let earliest = (added > 0).then_some(view.content.reference.delay);
        let samples = volume.shape()[2] + added;
        Ok(Self { volume, view, earliest, samples })
    }

    fn read_stored(&self, region: &Region) -> Result<Array3<f32>> {
        let mut cube = self.volume.read_region(region.clone())?;
        self.view.apply(&self.volume, region, &mut cube)?;
        Ok(cube)
    }

    /// Reads a `region` whose times lie on the common axis. It has NaN wherever there is no data.
    pub fn read(&self, region @ [xs, ys, times]: &Region) -> Result<Array3<f32>> {
        let Some(earliest) = self.earliest else { return self.read_stored(region) };
        self.volume.check_region(&[xs.clone(), ys.clone(), 0..1])?;
        let content = &self.view.content;
        let nt = self.volume.shape()[2];
        let mut cube = Array3::from_elem(sides(region), f32::NAN);
        for x in xs.clone() {
            let alignment =
                |y: usize| Alignment::new(content.shift(content.label([x, y]).delay, earliest), 1.0);
            let span = hull(ys.clone().map(|y| alignment(y).own_samples(times, nt)));
            if span.is_empty() {
                continue;
            }
            let stored = self.read_stored(&[x..x + 1, ys.clone(), span.clone()])?;
            for y in ys.clone() {
                let alignment = alignment(y);
                let mut trace = cube.slice_mut(s![x - xs.start, y - ys.start, ..]);
                for t in alignment.own_samples(times, nt) {
                    trace[t + alignment.start - times.start] = stored[[0, y - ys.start, t - span.start]];
                }
            }
        }
        Ok(cube)
    }
}
