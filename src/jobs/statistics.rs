//! The summary of a volume's samples.

use crate::array::cells;
use crate::formats::label::Role;
use crate::volume::Content;
use crate::{Null, Result, Volume};

/// A summary of a volume's live samples: all but mutes, nulls, and dead, auxiliary and absent traces.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Statistics {
    /// The lowest sample.
    pub min: f32,
    /// The highest sample.
    pub max: f32,
    /// The root mean square.
    pub rms: f64,
    /// The seismic traces that have a live sample.
    pub live_traces: u64,
    /// The traces that are marked dead or dummy, and the seismic ones that have no live sample.
    pub dead_traces: u64,
    /// Sweeps, time breaks and the like.
    pub auxiliary_traces: u64,
    /// The number of components among the seismic traces.
    pub components: usize,
    /// The zeros of seismic traces that are mutes, padding or whole dead traces.
    pub muted_samples: u64,
    /// The samples that hold a null.
    pub null_samples: u64,
}

impl Volume {
    /// Reads every sample, and sums up those that are data.
    pub fn statistics(&self) -> Result<Statistics> {
        let [nx, ny, _] = self.shape();
        let mut content = Content::of(self, &self.runtime)?;
        // The census keeps two flags for each cell.
        self.runtime.check_budget(content.memory_bytes() + cells([nx, ny, 2]))?;
        let census = content.census(&self.unstaged(), Null::Auto, &self.runtime, &self.runtime.monitor)?;
        let [min, max] = if census.live_samples > 0 { [census.low, census.high] } else { [0.0; 2] };

        let present = content.count(|role| role.is_seismic() || role == Role::Dead);
        Ok(Statistics {
            min,
            max,
            rms: (census.energy / census.live_samples.max(1) as f64).sqrt(),
            live_traces: census.live_traces(),
            dead_traces: present - census.live_traces(),
            auxiliary_traces: content.count(|role| role == Role::Auxiliary),
            components: content.components.len(),
            muted_samples: census.muted_samples,
            null_samples: census.null_samples,
        })
    }
}
