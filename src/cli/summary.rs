//! The parts of a job's summary that come from the library's figures.

use super::terminal::number;
use crate::jobs::figures::{Figure, Figures};
use crate::volume::UsedHeaders;
use crate::{Tile, TimeWindow};
use serde_json::{Value, json};

/// Converts figures to JSON. That has no infinity, so the SNR of an exact result becomes null.
pub fn to_json(figures: Figures) -> Value {
    let value = |figure| match figure {
        Figure::Count(count) => json!(count),
        Figure::Number(number) => json!(number),
        Figure::Flag(flag) => json!(flag),
        Figure::Name(name) => json!(name),
        Figure::Pair(pair) => json!(pair),
        Figure::Window(Some(TimeWindow { start, end, snr })) => {
            json!({"start": start, "end": end, "snr_db": snr})
        }
        Figure::Tile(Some(Tile { start, end, snr })) => json!({"start": start, "end": end, "snr_db": snr}),
        Figure::Window(None) | Figure::Tile(None) => Value::Null,
    };
    figures.into_iter().map(|(key, figure)| (key, value(figure))).collect()
}

pub fn spacing_in_words(metres: [Option<f64>; 2]) -> String {
    metres.into_iter().flatten().map(|step| format!("{} m", number(step))).collect::<Vec<_>>().join(" by ")
}

/// Returns a line that says what a job has taken from the headers, or nothing if that is nothing.
pub fn used_in_words(
    UsedHeaders { gather_key, spacing, weights, delays }: UsedHeaders,
    unit: &str,
) -> String {
    let clauses = [
        gather_key.map(|key| format!("gathers by {key}")),
        (spacing != [None; 2]).then(|| format!("traces {} apart", spacing_in_words(spacing))),
        weights.map(|[low, high]| format!("weights from {low} to {high} (byte 169)")),
        delays.map(|[low, high]| format!("delays from {} to {} {unit} (byte 109)", low as f32, high as f32)),
    ];
    let clauses: Vec<String> = clauses.into_iter().flatten().collect();
    if clauses.is_empty() { String::new() } else { format!("\nused: {}", clauses.join(", ")) }
}
