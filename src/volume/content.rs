//! What is data in a volume: each trace's role, delay and weight, and the samples that are mutes or nulls.

use super::Volume;
use super::evidence::Evidence;
use super::layout::Layout;
use super::verdict::{MAX_WEIGHT_SPREAD, range};
use crate::array::live::{mark, mark_around_nulls};
use crate::array::{Region, cells, flat_mut};
use crate::formats::Source;
use crate::formats::label::{Label, Role, Verdict};
use crate::{Error, Result, Runtime};
use ndarray::{Array2, Array3};
use std::collections::BTreeSet;

/// A gather of fewer traces than this is too short for its samples to show sets that take turns.
const MIN_INTERLEAVED: usize = 12;
/// Labels of fewer bytes than this are read whatever the budget, so that the job can state its whole need.
const MIN_LABEL_BUDGET: u64 = 16 << 20;

/// What a volume's headers and samples say is data.
pub(crate) struct Content {
    shape: [usize; 3],
    /// The label of each cell, unless all have the `reference` one. Dead and absent cells have the delay
    /// and the weight of a neighbour.
    labels: Option<Array2<Label>>,
    /// The reference label: plain seismic data, at the earliest delay and the lowest weight.
    pub reference: Label,
    /// The sample interval in the delays' unit, or NaN if it is not known.
    step: f64,
    /// The roles of the seismic traces.
    pub components: Vec<Role>,
    /// How much later than the earliest the last seismic trace starts, in samples.
    pub delay_spread: f64,
    pub weights_differ: bool,
    verdict: Verdict,
    /// How the traces lie, once a job has looked for that.
    pub layout: Layout,
    /// The values that stand for no data, once a census has looked for them.
    pub nulls: Vec<f32>,
}

impl Content {
    /// Returns the content of an array, in which every trace is plain seismic data.
    pub fn plain(shape: [usize; 3]) -> Self {
        Self {
            shape,
            labels: None,
            reference: Label::PLAIN,
            step: 1.0,
            components: vec![Role::PLAIN],
            delay_spread: 0.0,
            weights_differ: false,
            verdict: Verdict::default(),
            layout: Layout::default(),
            nulls: Vec::new(),
        }
    }

    /// Reads the labels in the headers of `volume`. What the samples contradict is set aside, with a warning.
    pub fn of(volume: &Volume, runtime: &Runtime) -> Result<Self> {
        let shape @ [nx, ny, _] = volume.shape();
        let mut content = Self::plain(shape);
        let Some(headers) = volume.headers()? else { return Ok(content) };
        let variation = volume.variation(headers, runtime)?;
        let first = variation.labels().next().unwrap_or(Label::PLAIN);
        content.reference = Label { role: Role::PLAIN, ..first };
        content.step = volume.interval()?.map_or(f64::NAN, |interval| interval / 1000.0);
        let is_uniform =
            !variation.labels_differ() && first.role == Role::PLAIN && headers.geometry.absent_count() == 0;
        if is_uniform && volume.verdict.get().is_none() && !Verdict::may_find_roles(volume, headers)? {
            return Ok(content);
        }

        let needed = size_of::<Label>() as u64 * cells([nx, ny, 1]);
        if needed > runtime.budget().max(MIN_LABEL_BUDGET) {
            return Err(Error::OverBudget { needed, budget: runtime.budget() });
        }
        let mut labels = Array2::from_elem([nx, ny], Label { role: Role::Absent, ..first });
        for (cell, label) in headers.geometry.trace_cells().zip(variation.labels()) {
            if let Some(cell) = cell {
                labels[cell] = label;
            }
        }
        content.verdict = match volume.verdict.get() {
            Some(known) => known.clone(),
            None => Verdict::reach(volume, headers, variation, &mut labels, content.step)?,
        };
        volume.verdict.get_or_init(|| content.verdict.clone()).correct_all(&mut labels);
        content.sum_up(&mut labels, volume);
        content.labels = labels.iter().any(|&label| label != content.reference).then_some(labels);
        Ok(content)
    }

    /// Finds the components and the ranges of delay and weight in `labels`, and completes the cells that have no data.
    fn sum_up(&mut self, labels: &mut Array2<Label>, volume: &Volume) {
        let mut roles = BTreeSet::new();
        roles.extend(labels.iter().map(|label| label.role).filter(|role| role.is_seismic()));
        self.components = roles.into_iter().collect();
        let delays @ [earliest, latest] = range(labels, |label| label.delay.into());
        let weights @ [min_weight, max_weight] = range(labels, |label| label.weight.into());
        self.delay_spread = if latest > earliest { (latest - earliest) / self.step } else { 0.0 };
        self.weights_differ = max_weight > min_weight;
        self.reference = Label { role: Role::PLAIN, weight: min_weight as i16, delay: earliest as f32 };
        volume.used_headers().delays = (latest > earliest).then_some(delays);
        volume.used_headers().weights = self.weights_differ.then_some(weights);

        // A cell without a seismic trace takes the delay and the weight of the one before it, or of the line's first.
        for mut line in labels.rows_mut() {
            let mut last =
                line.iter().copied().find(|label| label.role.is_seismic()).unwrap_or(self.reference);
            for label in &mut line {
                if label.role.is_seismic() {
                    last = *label;
                }
                *label = Label { role: label.role, ..last };
            }
        }
    }

    /// Returns a label from a header as this volume takes it, for a trace that may lie in a `column` of the grid.
    pub fn trusted(&self, label: Label, column: Option<usize>) -> Label {
        let Label { role, weight, delay } = self.verdict.correct(label, column);
        let Label { weight: lowest, delay: earliest, .. } = self.reference;
        let highest = lowest.saturating_add(if self.weights_differ { MAX_WEIGHT_SPREAD } else { 0 });
        Label {
            role,
            weight: weight.clamp(lowest, highest),
            delay: delay.clamp(earliest, earliest + self.latest() as f32),
        }
    }

    /// Warns if the samples show that sets of traces take turns, which no header field has told apart.
    pub fn warn_of_interleaving(&self, volume: &Volume) -> Result<()> {
        let is_line = self.shape[0] == 1;
        let Some(headers) = volume.headers()?.filter(|headers| is_line || headers.geometry.is_prestack())
        else {
            return Ok(());
        };
        let evidence = Evidence { volume, headers, labels: &|cell| self.label(cell) };
        if self.components.len() == 1
            && self.shape[1] >= MIN_INTERLEAVED
            && let Some(count) = evidence.interleaved_sets()?
        {
            volume.warn(format!(
                "each trace is like the one {count} further on and unlike those between, as components are, and these are mixed; give each its own code in byte 29"
            ));
        }
        Ok(())
    }

    /// Returns how much later than the earliest the last seismic trace starts, in the delays' unit.
    pub fn latest(&self) -> f64 {
        if self.delay_spread > 0.0 { self.delay_spread * self.step } else { 0.0 }
    }

    pub fn shape(&self) -> [usize; 3] {
        self.shape
    }

    pub fn label(&self, cell: [usize; 2]) -> Label {
        self.labels.as_ref().map_or(self.reference, |labels| labels[cell])
    }

    /// Returns whether every cell holds plain seismic data with one delay and one weight.
    pub fn is_plain(&self) -> bool {
        self.labels.is_none()
    }

    /// Counts the cells whose role passes `test`.
    pub fn count(&self, test: impl Fn(Role) -> bool) -> u64 {
        match &self.labels {
            Some(labels) => labels.iter().filter(|label| test(label.role)).count() as u64,
            None => u64::from(test(Role::PLAIN)) * cells([self.shape[0], self.shape[1], 1]),
        }
    }

    /// Returns the number of samples by which `delay` is later than `origin`.
    pub fn shift(&self, delay: f32, origin: f32) -> f64 {
        if delay == origin { 0.0 } else { (f64::from(delay) - f64::from(origin)) / self.step }
    }

    /// Returns the factor 2^(usual weight − weight), which puts a trace's samples on the volume's common scale.
    pub fn gain(&self, label: Label) -> f32 {
        f32::from(self.reference.weight.saturating_sub(label.weight)).exp2()
    }

    /// Returns the bytes of memory that this takes.
    pub fn memory_bytes(&self) -> u64 {
        self.labels.as_ref().map_or(0, |labels| (labels.len() * size_of::<Label>()) as u64)
            + self.layout.memory_bytes()
    }

    /// Returns each trace of `cube`, which is `region`, with its cell.
    pub fn traces<'a>(
        region: &Region,
        cube: &'a mut Array3<f32>,
    ) -> impl Iterator<Item = ([usize; 2], &'a mut [f32])> + use<'a> {
        let [xs, ys, times] = region.clone();
        xs.flat_map(move |x| ys.clone().map(move |y| [x, y])).zip(flat_mut(cube).chunks_mut(times.len()))
    }

    /// Marks all that is not data in `cube`, which is `region`, unless it is a null and the caller `keeps_nulls`.
    pub fn mark(&self, region: &Region, cube: &mut Array3<f32>, keeps_nulls: bool) {
        for (cell, trace) in Self::traces(region, cube) {
            if !self.label(cell).role.is_seismic() {
                trace.fill(f32::NAN);
            } else if keeps_nulls {
                mark_around_nulls(trace, &self.nulls);
            } else {
                mark(trace, &self.nulls);
            }
        }
    }
}
