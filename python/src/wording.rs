//! The library's remedies name the command line's flags. Here they become keyword arguments.

use pyo3::prelude::*;

/// Each phrase with its replacement. A phrase comes before any that starts it.
const PHRASES: [(&str, &str); 21] = [
    ("with plot --show fk", "in an f-k spectrum"),
    ("--allow-truncated", "allow_truncated=True"),
    ("--azimuth", "azimuth="),
    ("--balance", "balance=True"),
    ("--byte-order", "byte_order="),
    ("--crossline-byte", "crossline_byte="),
    ("--gathers", "gathers=True"),
    ("--inline-byte", "inline_byte="),
    ("--mask", "missing="),
    ("--max-error", "max_error="),
    ("--null none", "null=None"),
    ("--null", "null="),
    ("--output-format ieee", "output_format=\"ieee\""),
    ("--removed", "removed="),
    ("--sample-format", "sample_format="),
    ("--sample-interval", "sample_interval="),
    ("--shape", "shape="),
    ("--strength", "strength="),
    ("--template", "template="),
    ("--trace-spacing", "trace_spacing="),
    ("--zero-nan", "zero_nan=True"),
];

/// `message` in Python's terms.
#[pyfunction]
pub fn reworded(message: &str) -> String {
    let mut text = message.to_owned();
    // A file's name may hold a flag, but seldom after a space.
    for (phrase, replacement) in PHRASES {
        for before in [' ', '('] {
            text = text.replace(&format!("{before}{phrase}"), &format!("{before}{replacement}"));
        }
    }
    text
}
