//! The compiled half of the Python package: it converts arguments and errors, and has no algorithm.
//!
//! `wavepackets/_native.pyi` gives its types. Users call the modules beside that.
#![deny(unsafe_code)]

mod arrays;
mod errors;
mod files;
mod input;
mod monitor;
mod plan;
mod process;
mod settings;
mod shared;
mod volume;
mod wording;

use pyo3::prelude::*;
use std::ffi::OsString;
use wavepackets::Adapter;

/// The back end and the name of each adapter, and whether it is a software one.
#[pyfunction]
fn adapters(py: Python<'_>) -> PyResult<Vec<(String, String, bool)>> {
    process::check_gpu()?;
    let all = py.detach(Adapter::all);
    Ok(all.into_iter().map(|adapter| (adapter.backend.to_string(), adapter.name, adapter.software)).collect())
}

/// Runs the command line, and returns its exit code.
#[pyfunction]
fn command(py: Python<'_>, words: Vec<OsString>) -> PyResult<u8> {
    process::check_gpu()?;
    Ok(py.detach(|| wavepackets::cli::run(&words)))
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{adapters, command};
    #[pymodule_export]
    use crate::arrays::{compress, denoise, gaps, interpolate, nulls_in, regularize};
    #[pymodule_export]
    use crate::files::{compare, compress_to_bytes, convert, regularize_file, run_file};
    #[pymodule_export]
    use crate::plan::{Plan, keep_largest};
    #[pymodule_export]
    use crate::shared::{SharedJob, publish};
    #[pymodule_export]
    use crate::volume::Volume;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    const MISSING: f32 = wavepackets::bindings::MISSING;
}
