//! Tests what the headers say of the traces against the samples. Neighbouring traces are alike, so a field is true if
//! heeding it makes them more so.

use super::Volume;
use crate::Result;
use crate::array::flat;
use crate::array::live::mark;
use crate::array::shift::delayed;
use crate::array::signal::Moments;
use crate::array::statistics::quantile;
use crate::formats::Headers;
use crate::formats::header::{AUXILIARY_PER_ENSEMBLE, POSITION_BYTES, TRACES_PER_ENSEMBLE};
use crate::formats::label::{Label, Role};
use ndarray::ArrayView2;

/// A field is tested on up to this many pairs of traces, and on so many samples of each.
const MAX_PAIRS: usize = 96;
const MAX_SAMPLES: usize = 1 << 14;
/// The other tests look at up to this many traces in a row, and at the second number of gathers.
const RUN_LEN: usize = 24;
const GATHERS: usize = 4;
/// With fewer pairs than this, they may all be those that lie across the end of a line.
const MIN_PAIRS: usize = 3;
/// A station has up to this many components.
const MAX_COMPONENTS: usize = 6;
/// The level of a trace is this quantile of its steps from sample to sample, which a bias, nulls and spikes do not move.
const LEVEL_QUANTILE: f32 = 0.95;
/// Delays are contradicted if aligning makes the pairs less alike by this many standard errors.
const SIGNIFICANCE: f64 = 1.5;
/// Delays that rise evenly must help by as many. If they rise by 1, aligning must leave less than this logarithm of the pairs' misfit.
const CLEAR_GAIN: f64 = -1.5;
/// Traces are clearly less alike than others if their [`Trace::distance`] is larger by this.
const CLEARLY_FURTHER: f64 = 1.0;

type Pair = [[usize; 2]; 2];

/// The marked samples of a trace, less their mean.
struct Trace {
    samples: Vec<f32>,
    /// The level as a power of two.
    level: f64,
}

/// Returns the correlation of the samples that are live in both, or 0 if there are none.
fn correlation(a: &[f32], b: &[f32]) -> f64 {
    let live =
        a.iter().zip(b).map(|(&a, &b)| [f64::from(a), f64::from(b)]).filter(|[a, b]| !(a + b).is_nan());
    let [cross, first, second] =
        live.fold([0.0; 3], |sums, [a, b]| [sums[0] + a * b, sums[1] + a * a, sums[2] + b * b]);
    if first > 0.0 && second > 0.0 { cross / first.sqrt() / second.sqrt() } else { 0.0 }
}

fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

impl Trace {
    /// Returns how unlike two traces are: 1 for each factor of two between their levels, and 2 if they are uncorrelated.
    fn distance(&self, other: &Self) -> f64 {
        (self.level - other.level).abs() + 2.0 * (1.0 - correlation(&self.samples, &other.samples).max(0.0))
    }

    /// Returns the correlation with a trace that starts `shift` samples later.
    fn aligned_correlation(&self, later: &Self, shift: f64) -> f64 {
        if shift < 0.0 {
            return later.aligned_correlation(self, -shift);
        }
        let ours = self.samples.get(shift.round() as usize..).unwrap_or_default();
        correlation(ours, &delayed(&later.samples, shift - shift.round()))
    }
}

/// A volume with the labels that its headers give each cell.
#[derive(Clone, Copy)]
pub(super) struct Evidence<'a> {
    pub volume: &'a Volume,
    pub headers: &'a Headers,
    pub labels: &'a dyn Fn([usize; 2]) -> Label,
}

impl Evidence<'_> {
    /// Reads the trace at a cell, unless it is silent or not seismic.
    fn trace(&self, cell @ [x, y]: [usize; 2]) -> Result<Option<Trace>> {
        if !(self.labels)(cell).role.is_seismic() {
            return Ok(None);
        }
        // The job itself refuses what is not finite, and says where it is.
        let cube = self.volume.store.source().read(&[
            x..x + 1,
            y..y + 1,
            0..self.volume.shape()[2].min(MAX_SAMPLES),
        ])?;
        let mut samples = flat(&cube).to_vec();
        mark(&mut samples, &[]);
        let mut steps: Vec<f32> = samples
            .windows(2)
            .map(|pair| (pair[1] - pair[0]).abs())
            .filter(|step| step.is_normal())
            .collect();
        let mean = Moments::of(&samples).mean as f32;
        samples.iter_mut().for_each(|sample| *sample -= mean);
        Ok((!steps.is_empty())
            .then(|| Trace { samples, level: f64::from(quantile(&mut steps, LEVEL_QUANTILE)).log2() }))
    }

    /// Returns each seismic cell with the next of its component along `axis`.
    fn neighbours(&self, axis: usize) -> impl Iterator<Item = Pair> + Clone {
        let shape @ [nx, ny, _] = self.volume.shape();
        let labels = self.labels;
        (0..nx * ny).filter_map(move |n| {
            let cell = [n / ny, n % ny];
            let role = Some(labels(cell).role).filter(|role| role.is_seismic())?;
            let further = cell[axis] + 1..shape[axis].min(cell[axis] + 1 + MAX_COMPONENTS);
            let mut others = further.map(|index| if axis == 0 { [index, cell[1]] } else { [cell[0], index] });
            Some([cell, others.find(|&other| labels(other).role == role)?])
        })
    }

    /// Returns the `measure` of some neighbours whose `value` differs. It gets their traces, and the rise of that value.
    fn measure_pairs(
        &self,
        value: fn(Label) -> f64,
        measure: impl Fn(&Trace, &Trace, f64) -> f64,
    ) -> Result<Vec<f64>> {
        let rise = |[a, b]: Pair| value((self.labels)(b)) - value((self.labels)(a));
        let differing = self.neighbours(1).chain(self.neighbours(0)).filter(|&pair| rise(pair) != 0.0);
        // Traces from all over a .wpk file would each take a segment to be decoded.
        let step =
            if self.volume.is_compressed() { 1 } else { differing.clone().count().div_ceil(MAX_PAIRS) | 1 };
        let mut measures = Vec::new();
        for pair in differing.step_by(step).take(MAX_PAIRS) {
            if let (Some(a), Some(b)) = (self.trace(pair[0])?, self.trace(pair[1])?) {
                measures.push(measure(&a, &b, rise(pair)));
            }
        }
        Ok(measures)
    }

    /// Returns whether applying the weights would make the levels of neighbours less alike.
    pub fn contradicts_weights(&self) -> Result<bool> {
        let loss =
            |a: &Trace, b: &Trace, rise: f64| (b.level - a.level - rise).abs() - (b.level - a.level).abs();
        Ok(self.measure_pairs(|label| label.weight.into(), loss)?.iter().sum::<f64>() > 0.0)
    }

    /// Returns whether aligning by the delays would make neighbours less alike. Samples are `step` apart.
    pub fn contradicts_delays(&self, step: f64) -> Result<bool> {
        // This keeps the logarithm finite for traces that are equal.
        const MIN_MISFIT: f64 = 1e-4;
        let loss = |a: &Trace, b: &Trace, rise: f64| {
            let [aligned, stored] =
                [rise / step, 0.0].map(|shift| 1.0 - a.aligned_correlation(b, shift) + MIN_MISFIT);
            (aligned / stored).ln()
        };
        let losses = self.measure_pairs(|label| label.delay.into(), loss)?;
        let Some(loss) = mean(&losses) else { return Ok(false) };
        let error = losses.iter().map(|own| (own - loss).powi(2)).sum::<f64>().sqrt() / losses.len() as f64;
        // A counter tilts the events, and may happen to flatten some.
        let counts_by = |step: f32| {
            let counts_along = |axis: usize| {
                let pairs = self.neighbours(axis);
                let counting = pairs.clone().filter(|&pair| self.delay_step(pair) == step);
                step > 0.0 && 4 * counting.count() > 3 * pairs.count()
            };
            counts_along(0) || counts_along(1)
        };
        let mut first_steps = [0, 1].into_iter().filter_map(|axis| self.neighbours(axis).next());
        Ok(loss > SIGNIFICANCE * error
            || loss > CLEAR_GAIN && counts_by(1.0)
            || loss > -SIGNIFICANCE * error && first_steps.any(|pair| counts_by(self.delay_step(pair))))
    }

    fn delay_step(&self, [a, b]: Pair) -> f32 {
        ((self.labels)(b).delay - (self.labels)(a).delay).abs()
    }

    /// Returns the columns of the auxiliary traces that the binary header counts, if every gather has room for them. They
    /// are the first or the last, whichever are unlike the rest. If neither are, there are none.
    pub fn counted_auxiliary_columns(&self, labels: ArrayView2<'_, Label>) -> Result<Option<Vec<usize>>> {
        let [data, auxiliary] = auxiliary_counts(self.headers);
        let present: Vec<usize> = (0..labels.ncols())
            .filter(|&y| labels.column(y).iter().any(|label| label.role != Role::Absent))
            .collect();
        // Some writers count the auxiliary traces among the others too.
        let is_total = data > 2 * auxiliary + 1 && !present.len().is_multiple_of(data + auxiliary);
        let data = if is_total { data - auxiliary } else { data };
        let len = data + auxiliary;
        if auxiliary == 0
            || !present.len().is_multiple_of(len)
            || labels.iter().any(|label| label.role == Role::Auxiliary)
        {
            return Ok(None);
        }
        // Each of these is an auxiliary trace, the seismic one beside it, and the next.
        let ends = [[auxiliary - 1, auxiliary, auxiliary + 1], [data, data - 1, data - 2]];
        let mut contrasts = [Vec::new(), Vec::new()];
        for x in (0..labels.nrows()).step_by(labels.nrows().div_ceil(GATHERS)) {
            for (end, contrasts) in ends.iter().zip(&mut contrasts) {
                let [outer, inner, next] = end.map(|n| self.trace([x, present[n]]));
                if let (Some(inner), Some(next)) = (inner?, next?) {
                    let distance = outer?.map_or(f64::from(f32::MAX_EXP), |outer| outer.distance(&inner));
                    contrasts.push(distance - inner.distance(&next));
                }
            }
        }
        let [first, last] = contrasts.map(|contrasts| mean(&contrasts).unwrap_or(0.0));
        let places = if first >= last { 0..auxiliary } else { data..len };
        let is_auxiliary = |n: usize| first.max(last) > CLEARLY_FURTHER && places.contains(&(n % len));
        Ok(Some((0..present.len()).filter(|&n| is_auxiliary(n)).map(|n| present[n]).collect()))
    }

    /// Returns the cells of a run of traces in C order, from the start of the middle line.
    fn run(&self) -> Vec<[usize; 2]> {
        let [nx, ny, _] = self.volume.shape();
        let first = (nx / 2).min(nx.saturating_sub(RUN_LEN.div_ceil(ny))) * ny;
        (first..nx * ny).take(RUN_LEN).map(|n| [n / ny, n % ny]).collect()
    }

    /// Returns the mean distance between the traces of the run that are 1, 2 and so on apart, or NaN.
    fn distances(&self) -> Result<[f64; MAX_COMPONENTS]> {
        let traces: Vec<Option<Trace>> =
            self.run().into_iter().map(|cell| self.trace(cell)).collect::<Result<_>>()?;
        Ok(std::array::from_fn(|n| {
            let pairs = traces.iter().zip(traces.iter().skip(n + 1));
            let distances: Vec<f64> =
                pairs.filter_map(|(a, b)| Some(a.as_ref()?.distance(b.as_ref()?))).collect();
            mean(&distances).filter(|_| distances.len() >= MIN_PAIRS).unwrap_or(f64::NAN)
        }))
    }

    /// Returns the number of components, if the traces come in sets at one position and are more like those of the next set
    /// than like each other. Coordinates that are only rounded or repeated make sets too.
    pub fn uncoded_components(&self) -> Result<Option<usize>> {
        let ny = self.volume.shape()[1];
        let run = self.run();
        let [first, last] = [run[0], run[run.len() - 1]];
        let mut positions = vec![None; run.len()];
        self.volume.visit_headers(
            [&(first[0]..last[0] + 1), &(0..ny.min(RUN_LEN))],
            &mut |[x, y], header| {
                if let Some(position) = positions.get_mut((x - first[0]) * ny + y) {
                    *position =
                        Some(POSITION_BYTES.map(|bytes| header[bytes.start - 1..bytes.end - 1].to_vec()));
                }
            },
        )?;
        let are_sets_of = |count: usize| {
            let pairs =
                positions.windows(2).zip(1usize..).filter(|(pair, _)| pair.iter().all(Option::is_some));
            pairs.clone().count() >= 2 * count
                && pairs.into_iter().all(|(pair, n)| (pair[0] == pair[1]) != n.is_multiple_of(count))
        };
        let Some(count) = (2..=MAX_COMPONENTS).find(|&count| ny.is_multiple_of(count) && are_sets_of(count))
        else {
            return Ok(None);
        };
        let distances = self.distances()?;
        Ok((distances[count - 1] < distances[0]).then_some(count))
    }

    /// Returns how many sets of traces take turns, if the samples alone show that.
    pub fn interleaved_sets(&self) -> Result<Option<usize>> {
        let distances = self.distances()?;
        let is_period = |&count: &usize| {
            let own = distances[count - 1];
            own < CLEARLY_FURTHER
                && distances[..count - 1].iter().all(|&nearer| nearer > own + CLEARLY_FURTHER)
        };
        Ok((2..=MAX_COMPONENTS).find(is_period))
    }
}

/// Returns the seismic and the auxiliary traces of a gather by the binary header, or zeros if those counts cannot be.
pub(super) fn auxiliary_counts(headers: &Headers) -> [usize; 2] {
    if headers.dialect().su {
        return [0; 2];
    }
    let counts = [TRACES_PER_ENSEMBLE, AUXILIARY_PER_ENSEMBLE]
        .map(|field| field.unsigned(&headers.prefix, headers.records.order) as usize);
    if counts[0] > counts[1] && counts[1] > 0 { counts } else { [0; 2] }
}
