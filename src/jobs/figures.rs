//! The figures of each job under their released keys, for the command line's JSON and for Python's summaries.
#![allow(missing_docs, reason = "no part of the API")]

use crate::volume::UsedHeaders;
use crate::{Comparison, Denoising, Interpolation, Regularized, Report, Tile, TimeWindow, Volume};

/// One value of a summary.
#[derive(Clone)]
pub enum Figure {
    Count(u64),
    Number(f64),
    Flag(bool),
    Window(Option<TimeWindow>),
    Tile(Option<Tile>),
    Name(Option<&'static str>),
    Pair(Option<[Option<f64>; 2]>),
}

pub type Figures = Vec<(&'static str, Figure)>;

/// Returns what a job has taken from the headers of `volume`, and nothing of what it has not.
pub fn of_headers(volume: &Volume) -> Figures {
    let UsedHeaders { gather_key, spacing, weights, delays } = *volume.used_headers();
    let mut figures = vec![
        ("gather_key", Figure::Name(gather_key)),
        ("spacing_m", Figure::Pair((spacing != [None; 2]).then_some(spacing))),
        ("weights", Figure::Pair(weights.map(|range| range.map(Some)))),
        ("delays", Figure::Pair(delays.map(|range| range.map(Some)))),
    ];
    figures.retain(|(_, figure)| !matches!(figure, Figure::Name(None) | Figure::Pair(None)));
    figures
}

pub fn of_quality(quality: &Comparison) -> Figures {
    vec![
        ("snr_db", Figure::Number(quality.snr())),
        ("max_error", Figure::Number(quality.max_error)),
        ("exact", Figure::Flag(is_exact(quality))),
    ]
}

pub fn of_compression(report: &Report) -> Figures {
    let mut figures = of_quality(&report.quality);
    figures.push(("bytes", Figure::Count(report.bytes)));
    figures.push(("bits_per_sample", Figure::Number(report.bits())));
    figures.push(("segments", Figure::Count(report.segments as u64)));
    figures.push(("worst_window", Figure::Window(report.worst_window)));
    figures.push(("worst_tile", Figure::Tile(report.worst_tile)));
    figures.push(("far_below", Figure::Number(report.far_below)));
    figures
}

/// Returns the figures of a filter, whose result differs from its input by `change`.
pub fn of_filtering(change: &Comparison) -> Figures {
    vec![("removed_energy", Figure::Number(change.removed_fraction()))]
}

pub fn of_denoising(report: &Denoising) -> Figures {
    let mut figures = of_filtering(&report.change);
    figures.push(("noise_rms", Figure::Number(report.noise_rms)));
    figures.push(("removed_coherence", Figure::Number(report.coherence)));
    figures
}

pub fn of_interpolation(report: &Interpolation) -> Figures {
    let mut figures = vec![("filled_traces", Figure::Count(report.filled_traces))];
    figures.extend(report.expected_snr.map(|snr| ("expected_snr_db", Figure::Number(snr))));
    figures
}

pub fn of_regularization(report: &Regularized) -> Figures {
    vec![("traces", Figure::Count(report.traces)), ("unreached_traces", Figure::Count(report.unreached))]
}

/// Tells whether no sample has changed, whether it is data or not.
pub(crate) fn is_exact(quality: &Comparison) -> bool {
    quality.max_error == 0.0 && !quality.others_changed
}
