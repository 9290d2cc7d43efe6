//! What is data in a volume: each trace's role, delay and weight, and the samples that are mutes or nulls.

use super::Volume;
use crate::array::live::{mark, mark_around_nulls};
use crate::array::{Region, cells, flat_mut};
use crate::formats::Source;
use crate::formats::label::{Label, Role};
use crate::{Error, Remedy, Result, Runtime};
use ndarray::{Array2, Array3};
use std::collections::BTreeSet;

/// Weights that differ by more powers of two than this are ignored, since no recorder has that range.
const MAX_WEIGHT_SPREAD: i32 = 48;
/// Delays are aligned if they differ by no more than this many lengths of a trace.
const MAX_DELAY_SPREAD: f64 = 16.0;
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
    /// Whether the identification codes leave no seismic trace, and so are not trusted.
    codes_ignored: bool,
    /// The values that stand for no data, once a census has looked for them.
    pub nulls: Vec<f32>,
}

/// Returns the lowest and the highest of `values`.
fn range(values: impl Iterator<Item = f64>) -> [f64; 2] {
    values.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| [low.min(value), high.max(value)])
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
            codes_ignored: false,
            nulls: Vec::new(),
        }
    }

    /// Reads the labels in the headers of `volume`. What is implausible is dropped, with a warning.
    pub fn of(volume: &Volume, runtime: &Runtime) -> Result<Self> {
        let shape @ [nx, ny, _] = volume.shape();
        let mut content = Self::plain(shape);
        let Some(headers) = volume.headers()? else { return Ok(content) };
        let variation = volume.variation(headers, runtime)?;
        let first = variation.labels().next().unwrap_or(Label::PLAIN);
        content.reference = Label { role: Role::PLAIN, ..first };
        content.step = volume.interval()?.map_or(f64::NAN, |interval| interval / 1000.0);
        if !variation.labels_differ() && first.role == Role::PLAIN && headers.geometry.absent_count() == 0 {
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
        content.validate(&mut labels, volume);
        content.labels = labels.iter().any(|&label| label != content.reference).then_some(labels);
        Ok(content)
    }

    /// Finds the components and the ranges of delay and weight in `labels`, and removes what is implausible.
    fn validate(&mut self, labels: &mut Array2<Label>, volume: &Volume) {
        self.codes_ignored = !labels.iter().any(|label| label.role.is_seismic());
        if self.codes_ignored {
            volume.warn(
                "byte 29 marks every trace as dead or auxiliary, so all are taken as seismic data".into(),
            );
            for label in labels.iter_mut().filter(|label| label.role.is_dead_or_auxiliary()) {
                label.role = Role::PLAIN;
            }
        }
        let seismic = || labels.iter().filter(|label| label.role.is_seismic());
        let mut roles = BTreeSet::new();
        roles.extend(seismic().map(|label| label.role));
        self.components = roles.into_iter().collect();

        let [earliest, latest] = range(seismic().map(|label| label.delay.into()));
        let delay_spread = (latest - earliest) / self.step;
        let aligned = delay_spread <= MAX_DELAY_SPREAD * self.shape[2] as f64;
        if latest > earliest && !aligned {
            let starts = format!("the traces start from {earliest} to {latest} ms (byte 109)");
            if self.step.is_nan() {
                let cause = format!("{starts}, but there is no sample interval, so they are not aligned;");
                volume.warn_with_remedies(cause, &[Remedy::SampleInterval]);
            } else {
                volume
                    .warn(format!("{starts}, but that is far more than their length; they are not aligned"));
            }
        }
        let [min_weight, max_weight] = range(seismic().map(|label| label.weight.into()));
        let weighted = max_weight - min_weight <= f64::from(MAX_WEIGHT_SPREAD);
        if !weighted {
            volume.warn(format!("the trace weights (byte 169) run from {min_weight} to {max_weight}, which cannot be; they are not applied"));
        }
        self.delay_spread = if aligned { delay_spread } else { 0.0 };
        self.weights_differ = weighted && max_weight > min_weight;
        self.reference = Label { role: Role::PLAIN, weight: min_weight as i16, delay: earliest as f32 };

        // A cell without a seismic trace takes the delay and the weight of the one before it, or of the line's first.
        for mut line in labels.rows_mut() {
            let mut last =
                line.iter().copied().find(|label| label.role.is_seismic()).unwrap_or(self.reference);
            for label in &mut line {
                if label.role.is_seismic() {
                    last = *label;
                }
                *label = self.trusted(Label { role: label.role, ..last });
            }
        }
    }

    /// Returns a label from a header, without the parts that are not trusted in this volume.
    pub fn trusted(&self, label: Label) -> Label {
        let delay = f64::from(label.delay)
            .clamp(self.reference.delay.into(), f64::from(self.reference.delay) + self.latest());
        Label {
            role: if self.codes_ignored && label.role.is_dead_or_auxiliary() {
                Role::PLAIN
            } else {
                label.role
            },
            weight: if self.weights_differ {
                label.weight.clamp(
                    self.reference.weight,
                    self.reference.weight.saturating_add(MAX_WEIGHT_SPREAD as i16),
                )
            } else {
                self.reference.weight
            },
            delay: delay as f32,
        }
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
