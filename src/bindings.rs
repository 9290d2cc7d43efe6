//! What the Python package and the web page need beyond the API.
//!
//! It is public only for the crates in `python/` and `web/`, and may change in any release.
#![allow(missing_docs, reason = "no part of the API")]

pub use crate::array::nulls::MISSING;
pub use crate::jobs::{SharedJob, Step, Work, figures, self_check};
pub use crate::runtime::Recording;
pub use crate::volume::aligned_view::AlignedView;
pub use crate::volume::data_view::{DataView, positions};

use crate::array::live::marked;
use crate::array::outline::inside_or_margin;
use crate::array::signal::Bias;
use crate::array::{Null, Region, cells, flat, flat_mut, relative, sides};
use crate::formats::Source;
use crate::runtime::Executor;
use crate::tiling::working_axes;
use crate::{Complex32, Compressor, Output, Plan, Result, Runtime, SampleFormat, Volume, Warning};
use ndarray::{Array2, Array3, ArrayView2, ArrayView3, s};
use std::path::Path;
use std::sync::Arc;

/// Runs [`Plan::inverse_within`] on coefficients in the caller's memory.
pub fn inverse(plan: &Plan, values: &[Complex32], tolerance: f64) -> Result<Array3<f32>> {
    plan.inverse_of(values, tolerance)
}

/// Runs [`Coefficients::keep_largest`](crate::Coefficients::keep_largest) in the caller's memory.
pub fn keep_largest(values: &mut [Complex32], count: usize) {
    crate::transform::keep_largest(values, count);
}

/// Returns, for each wave vector along the cube's axes, the number of the box that holds most of it.
pub fn strongest_boxes(plan: &Plan, wave_vectors: &[[f32; 3]]) -> Vec<Option<usize>> {
    let axes = working_axes(plan.shape());
    let working: Vec<[f32; 3]> = wave_vectors.iter().map(|vector| axes.map(|c| vector[c])).collect();
    plan.layout().tiling.strongest_boxes(&working)
}

/// Returns the nulls that a job would find in `cube`.
pub fn nulls_in(cube: ArrayView3<'_, f32>) -> Result<Vec<f32>> {
    Ok(marked(cube, Null::Auto)?.1)
}

/// Returns the traces of an array that are not `recorded`, and lie within the outline of those that are.
pub fn gaps(recorded: ArrayView2<'_, bool>) -> Array2<bool> {
    inside_or_margin(recorded) & !&recorded
}

/// Returns the name and the values of each header field that places the traces.
pub fn keys(volume: &Volume) -> Result<Vec<(&'static str, Vec<i64>)>> {
    let keys = volume.headers()?.into_iter().flat_map(|headers| &headers.geometry.keys);
    Ok(keys.map(|key| (key.name(), key.values.clone())).collect())
}

/// Returns `cube` less its bias, with NaN for its mutes and nulls.
pub fn signal_of(cube: ArrayView3<'_, f32>) -> Result<Array3<f32>> {
    let (mut signal, _) = marked(cube, Null::Auto)?;
    let nt = cube.dim().2;
    Bias::of(flat(&signal), nt).take(flat_mut(&mut signal), nt);
    Ok(signal)
}

/// Runs [`Plan::synthesise`] on entries from the caller, which it checks.
pub fn synthesise(plan: &Plan, entries: &[(usize, Complex32)]) -> Result<Array3<f32>> {
    plan.check_entries(entries)?;
    plan.adjoint_of_entries(entries)
}

/// Runs [`Compressor::encode`] on an array whose own shape is `dims`, and also returns any warning.
pub fn encode(
    job: &Compressor,
    cube: ArrayView3<'_, f32>,
    dims: &[usize],
) -> Result<(Vec<u8>, Option<Warning>)> {
    let (bytes, report) = job.encode_as(cube, dims)?;
    Ok((bytes, job.weak_data(&report, None)?))
}

/// Runs [`Compressor::encode_file`] into memory.
pub fn encode_volume(job: &Compressor, volume: &Volume) -> Result<Vec<u8>> {
    Ok(in_memory("the encoded bytes.wpk", |output| job.encode_file(volume, output))?.1)
}

/// Runs a `job` on an output in memory, whose `name` gives its kind. Returns the job's result and the output's bytes.
pub fn in_memory<T>(name: &str, job: impl FnOnce(&Output) -> Result<T>) -> Result<(T, Vec<u8>)> {
    Output::in_memory(name, job)
}

/// Returns `runtime` for opening a volume: the passes that `recording` holds are spared, and any others are added to it.
pub fn recorded(mut runtime: Runtime, recording: Arc<Recording>) -> Runtime {
    runtime.executor = Executor::Recorded(recording);
    runtime
}

/// Gives the finished file `from` the name of `output`, on the same file system.
pub fn publish(from: &Path, output: &Output) -> Result<()> {
    output.take(from)
}

/// Returns the format of an array that was compressed exactly, if `f32` would change it.
pub fn exact_format(volume: &Volume) -> Result<Option<SampleFormat>> {
    Ok(volume.exact_format()?.filter(|&format| format != SampleFormat::Ibm))
}

/// Returns the time or depth of every trace's first sample, unless their headers differ on it.
pub fn common_delay(volume: &Volume) -> Result<Option<f64>> {
    let Some(headers) = volume.headers()? else { return Ok(Some(0.0)) };
    let variation = volume.variation(headers, &volume.runtime)?;
    let mut delays = variation.labels().filter(|label| label.role.is_seismic()).map(|label| label.delay);
    let first = delays.next().or(variation.labels().next().map(|label| label.delay)).unwrap_or(0.0);
    Ok(delays.all(|delay| delay == first).then_some(first.into()))
}

/// Runs [`Volume::read_region`] in blocks, between which `runtime` can cancel it.
pub fn read(volume: &Volume, region: &Region, runtime: &Runtime) -> Result<Array3<f32>> {
    read_in_blocks(volume, region, runtime, |block| Source::read(volume, block))
}

/// Reads, as [`read`] does, the bits of samples that have an [`exact_format`].
pub fn read_words(volume: &Volume, region: &Region, runtime: &Runtime) -> Result<Array3<u64>> {
    read_in_blocks(volume, region, runtime, |block| volume.read_words(block))
}

fn read_in_blocks<T: Clone + Default>(
    volume: &Volume,
    region: &Region,
    runtime: &Runtime,
    read: impl Fn(&Region) -> Result<Array3<T>>,
) -> Result<Array3<T>> {
    volume.check_region(region)?;
    runtime.check_budget(cells(sides(region)).saturating_mul(size_of::<T>() as u64))?;
    let blocks = volume.unstaged().blocks(region, runtime, 1)?;
    let count = blocks.len();
    if count == 1 {
        return read(region);
    }
    let mut cube = Array3::from_elem(sides(region), T::default());
    for (number, block) in blocks.enumerate() {
        runtime.monitor.report(number as f64 / count as f64)?;
        let [xs, ys, times] = relative(&block, region);
        cube.slice_mut(s![xs, ys, times]).assign(&read(&block)?);
    }
    Ok(cube)
}
