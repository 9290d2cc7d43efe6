//! What a filter has done to a volume, and the check that its result is plausible.

use crate::array::live::live_peak;
use crate::array::signal::{Moments, SignalEnergy};
use crate::array::{Comparison, Region, flat};
use crate::parallel::InParallel;
use crate::volume::{Content, Panel};
use crate::wire::wire_struct;
use crate::{Error, Result};
use ndarray::Array3;

/// A trace has grown wildly if its amplitude has risen by this factor. A sound filter reaches a third of it beside a source,
/// or where two events cancelled each other.
const WILD_GROWTH: f64 = 100.0;
/// That does not count if it is still below this fraction of the strongest trace's, as the silent traces of a model are.
const AUDIBLE: f64 = 1e-2;
/// A parallel task takes this many samples, which pays for handing it to a thread.
const TASK_SAMPLES: usize = 1 << 16;

#[derive(Clone, Copy, Default)]
pub(crate) struct Change {
    /// The result against the input, on the samples that are data.
    pub comparison: Comparison,
    /// The traces that have grown wildly. One that segments cut in time may count several times.
    pub grown_traces: u64,
    /// The largest factor among them, and that trace's cell.
    pub most_grown: (f64, [usize; 2]),
}
wire_struct!(Change { comparison, grown_traces, most_grown });

impl Change {
    /// Compares a `result` with its marked `input`, which is a `region` of `panel`. It fails unless all data is still finite.
    pub(super) fn of(
        content: &Content,
        panel: &Panel<'_>,
        region: &Region,
        input: &Array3<f32>,
        result: &Array3<f32>,
    ) -> Result<Self> {
        let [xs, ys, times] = region;
        let nt = times.len();
        let pairs =
            flat(input).chunks(nt).zip(flat(result).chunks(nt)).in_parallel().at_least(TASK_SAMPLES / nt + 1);
        let traces = pairs.map(|(input, result)| Comparison::with_moments(input, result));
        let comparison = traces.iter().fold(Comparison::default(), |sum, &(own, _)| sum.and(own));
        if !comparison.error.is_finite() {
            return Err(Error::Overflow { peak: live_peak(flat(input)) });
        }
        let before = traces.iter().map(|&(_, moments)| moments);
        let energy = before
            .clone()
            .fold(SignalEnergy::default(), |sum, trace| sum.and(Moments::default().extend(trace)));
        let mut change =
            Self { comparison: Comparison { energy: energy.value(), ..comparison }, ..Self::default() };
        let cell = |n: usize| panel.cell([xs.start + n / ys.len(), ys.start + n % ys.len()]);
        // Amplitudes are compared as they are stored, where a wrong weight would show.
        let stored = |n: usize, trace: &Moments| {
            cell(n).map_or(0.0, |cell| trace.deviation() / f64::from(content.gain(content.label(cell))))
        };
        let mut strongest = None;
        // A trace that has changed by less than itself has not grown much.
        for (n, (_, was)) in traces.iter().enumerate().filter(|(_, (own, was))| own.error > was.energy) {
            let now = &Moments::of(&flat(result)[n * nt..][..nt]);
            let factor = (now.energy / was.energy).sqrt();
            if was.energy > 0.0 && factor > WILD_GROWTH {
                let of_all =
                    || before.clone().enumerate().map(|(n, trace)| stored(n, &trace)).fold(0.0, f64::max);
                if let Some(cell) =
                    cell(n).filter(|_| stored(n, now) > AUDIBLE * *strongest.get_or_insert_with(of_all))
                {
                    change =
                        change.and(Self { grown_traces: 1, most_grown: (factor, cell), ..Self::default() });
                }
            }
        }
        Ok(change)
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self {
            comparison: self.comparison.and(other.comparison),
            grown_traces: self.grown_traces + other.grown_traces,
            most_grown: if other.most_grown.0 > self.most_grown.0 {
                other.most_grown
            } else {
                self.most_grown
            },
        }
    }
}
