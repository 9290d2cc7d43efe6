//! Decides which of the labels in a volume's headers are believed, and warns of the others.

use super::Volume;
use super::evidence::{Evidence, auxiliary_counts};
use crate::formats::Headers;
use crate::formats::label::{HeaderVariation, Label, Role, Verdict};
use crate::{Remedy, Result};
use ndarray::Array2;

/// Weights that differ by more powers of two than this cannot be, since no recorder has that range.
pub(super) const MAX_WEIGHT_SPREAD: i16 = 48;
/// Delays are aligned if they differ by no more than this many lengths of a trace.
const MAX_DELAY_SPREAD: f64 = 16.0;
/// A file uses at most this many identification codes: a few components, and a few kinds of other traces.
const MAX_CODES: usize = 12;

/// Returns the lowest and the highest `value` of the seismic `labels`.
pub(super) fn range(labels: &Array2<Label>, value: fn(&Label) -> f64) -> [f64; 2] {
    let values = labels.iter().filter(|label| label.role.is_seismic()).map(value);
    values.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| [low.min(value), high.max(value)])
}

impl Verdict {
    /// Returns whether the headers of a volume with one label throughout may still hide auxiliary traces or components.
    pub(super) fn may_find_roles(volume: &Volume, headers: &Headers) -> Result<bool> {
        let is_line = volume.shape()[0] == 1;
        if !is_line && !headers.geometry.is_prestack() {
            return Ok(false);
        }
        let evidence = Evidence { volume, headers, labels: &|_| Label::PLAIN };
        Ok(auxiliary_counts(headers)[1] > 0 || evidence.uncoded_components()?.is_some())
    }

    /// Tests the `labels` that the headers give each cell, and corrects them on the way. Samples are `step` apart.
    pub(super) fn reach(
        volume: &Volume,
        headers: &Headers,
        variation: &HeaderVariation,
        labels: &mut Array2<Label>,
        step: f64,
    ) -> Result<Self> {
        let mut verdict = Self::default();
        let has_seismic = labels.iter().any(|label| label.role.is_seismic());
        let has_codes = labels.iter().any(|label| ![Role::PLAIN, Role::Absent].contains(&label.role));
        verdict.ignores_codes = !has_seismic || has_codes && variation.codes.len() > MAX_CODES;
        if verdict.ignores_codes {
            let fault = if has_seismic {
                "holds too many different values to be a trace's code"
            } else {
                "marks every trace as dead or auxiliary"
            };
            volume.warn(format!("byte 29 {fault}, so all are taken as seismic data"));
            verdict.correct_all(labels);
        }
        if volume.shape()[0] == 1 || headers.geometry.is_prestack() {
            verdict.roles = uncoded_roles(volume, headers, labels)?;
            verdict.correct_all(labels);
        }
        let evidence = Evidence { volume, headers, labels: &|cell| labels[cell] };
        let first = labels.iter().copied().find(|label| label.role.is_seismic()).unwrap_or(Label::PLAIN);
        let [low, high] = range(labels, |label| label.weight.into());
        let is_possible = high - low <= MAX_WEIGHT_SPREAD.into();
        if high > low && (!is_possible || !volume.options.trust_headers && evidence.contradicts_weights()?) {
            let cause = format!(
                "byte 169 runs from {low} to {high}, but the traces' levels do not follow it, so it is not applied as their weight"
            );
            if is_possible {
                warn_of_distrust(volume, &cause);
            } else {
                volume.warn(cause);
            }
            verdict.weight = Some(first.weight);
        }
        verdict.delay = (!are_delays_believed(evidence, variation, labels, step)?).then_some(first.delay);
        Ok(verdict)
    }
}

fn warn_of_distrust(volume: &Volume, cause: &str) {
    volume.warn_with_remedies(format!("{cause}; if it is right,"), &[Remedy::TrustHeaders]);
}

/// Returns the role of each column that holds auxiliary traces or a component, though no code says so.
fn uncoded_roles(volume: &Volume, headers: &Headers, labels: &Array2<Label>) -> Result<Vec<Option<Role>>> {
    let evidence = Evidence { volume, headers, labels: &|cell| labels[cell] };
    let columns = 0..labels.ncols();
    match evidence.counted_auxiliary_columns(labels.view())? {
        Some(found) if found.is_empty() => volume.warn(format!(
            "byte 3215 counts {} auxiliary traces in a gather, but neither its first nor its last are unlike the rest, so all are taken as seismic data",
            auxiliary_counts(headers)[1]
        )),
        Some(found) => {
            let end = if found[0] == 0 { "first" } else { "last" };
            volume.warn(format!(
                "the {end} {} traces of each gather are taken as auxiliary, since byte 3215 counts them and they are unlike the rest; they are left as they are",
                auxiliary_counts(headers)[1]
            ));
            return Ok(columns.map(|y| found.binary_search(&y).ok().map(|_| Role::Auxiliary)).collect());
        }
        None => {}
    }
    let mut roles = labels.iter().map(|label| label.role).filter(|role| role.is_seismic());
    let first = roles.next();
    if roles.all(|role| Some(role) == first)
        && let Some(count) = evidence.uncoded_components()?
    {
        volume.warn(format!("the traces come in sets of {count} at one position with one code (byte 29), and are taken as {count} components, each alone"));
        return Ok(columns.map(|y| Some(Role::uncoded(y % count))).collect());
    }
    Ok(Vec::new())
}

/// Returns whether the traces are to be aligned by their delays. It warns if they start at different times and are not.
fn are_delays_believed(
    evidence: Evidence<'_>,
    variation: &HeaderVariation,
    labels: &Array2<Label>,
    step: f64,
) -> Result<bool> {
    let volume = evidence.volume;
    let [earliest, latest] = range(labels, |label| label.delay.into());
    if latest <= earliest {
        if let Some([low, high]) = variation.lags.filter(|[low, high]| low < high) {
            volume.warn(format!(
                "the lag time (byte 105) runs from {low} to {high}, and is not applied; if it shifts the traces, put that in their delay (byte 109)"
            ));
        }
        return Ok(true);
    }
    let starts = format!("byte 109 has the traces start from {earliest} to {latest} ms");
    if step.is_nan() {
        volume.warn_with_remedies(
            format!("{starts}, but there is no sample interval, so they are not aligned;"),
            &[Remedy::SampleInterval],
        );
    } else if (latest - earliest) / step > MAX_DELAY_SPREAD * volume.shape()[2] as f64 {
        volume.warn(format!("{starts}, but that is far more than their length; they are not aligned"));
    } else if !volume.options.trust_headers && evidence.contradicts_delays(step)? {
        warn_of_distrust(
            volume,
            &format!("{starts}, but their events do not line up by it; they are not aligned"),
        );
    } else {
        return Ok(true);
    }
    Ok(false)
}
