//! The trait that every job is written against, and its two implementations.

mod choice;
pub(crate) mod cpu;

pub(crate) mod gpu;
mod layout;
mod ops;
#[cfg(test)]
mod patch_tests;
pub(crate) mod patches;
pub(crate) mod selection;
mod stacks;
#[cfg(test)]
pub(crate) mod tests;
#[cfg(test)]
mod weight_tests;
pub(crate) mod weights;

#[cfg(test)]
pub(crate) use choice::finishes_within;
pub(crate) use choice::{AnyEngine, BackendEngine};
pub(crate) use layout::{Batch, BoxLayout, Layout};
pub(crate) use ops::*;

use crate::runtime::Monitor;
use crate::{Complex32, Result};
use patches::{Floors, Guide, PatchRule, Patches};
use selection::{Entry, Selection};

/// The transform of one layout on one device, and the arithmetic that iterative jobs need.
///
/// Arrays stay on the device. Coefficients are handled one batch of boxes at a time, so a job
/// holds only those it chooses to. Work on a subset of boxes is a second engine with a smaller
/// layout; engines of one shape on one device share their cubes.
pub(crate) trait Engine: Sized + Sync {
    /// Real numbers: a cube, a batch of interleaved complex coefficients, or a table.
    type Array;
    /// The oversampled spectrum that forward smearing reads.
    type Spectrum;
    /// The oversampled spectrum that adjoint smearing adds to.
    type Sum;

    fn layout(&self) -> &Layout;
    fn batches(&self) -> &[Batch];
    /// Makes an engine for another layout on the same device.
    fn with_layout(&self, layout: Layout) -> Result<Self>;
    /// Frees whatever is kept from one call to the next.
    fn release(&self) {}
    /// Allocates all that the transform will need. On a GPU, doing so in the midst of a job would stall the queue.
    fn preallocate(&self) -> Result<()> {
        Ok(())
    }

    fn zeros(&self, len: usize) -> Result<Self::Array>;
    fn upload(&self, values: &[f32]) -> Result<Self::Array>;
    /// Fills `values` from the start of `array`.
    fn download(&self, array: &Self::Array, values: &mut [f32]) -> Result<()>;

    /// Runs the USFFT's preprocessing and the global FFT.
    fn spectrum(&self, cube: &Self::Array) -> Result<Self::Spectrum>;
    /// Runs gathered smearing, windowing and the inverse FFT for each box of `batch`.
    fn analyse(&self, spectrum: &Self::Spectrum, batch: &Batch, coefficients: &mut Self::Array)
    -> Result<()>;
    fn empty_sum(&self) -> Result<Self::Sum>;
    /// Adds the adjoint of [`Engine::analyse`] to `sum`.
    fn synthesise(&self, coefficients: &Self::Array, batch: &Batch, sum: &mut Self::Sum) -> Result<()>;
    /// Runs the adjoint of [`Engine::spectrum`].
    fn cube(&self, sum: Self::Sum) -> Result<Self::Array>;
    /// Runs [`Engine::cube`] into host memory.
    fn cube_into(&self, sum: Self::Sum, cube: &mut [f32]) -> Result<()> {
        self.download(&self.cube(sum)?, cube)
    }

    /// Runs the whole forward transform, from and to host memory.
    fn forward(&self, cube: &[f32], coefficients: &mut [Complex32], monitor: &Monitor) -> Result<()>;
    /// Synthesises every batch from host memory. Returns the sum, and the [`magnitude`](crate::array::magnitude) of
    /// the coefficients.
    fn sum_of(&self, coefficients: &[Complex32], monitor: &Monitor) -> Result<(Self::Sum, f32)>;
    /// Runs the forward transform, and shows `selection` every coefficient that may be among the largest.
    fn largest(&self, cube: &[f32], selection: &Selection, monitor: &Monitor) -> Result<()>;
    /// Synthesises coefficients that are zero but for `entries`, which are in ascending order.
    fn sum_of_entries(&self, entries: &[Entry], monitor: &Monitor) -> Result<Self::Sum>;
    /// Shows the coefficients of a batch to the host.
    fn read_batch(&self, batch: &Batch, values: &Self::Array, read: impl FnOnce(&[Complex32])) -> Result<()>;
    /// Lets the host change the coefficients of a batch.
    fn edit_batch(
        &self,
        batch: &Batch,
        values: &mut Self::Array,
        edit: impl FnOnce(&mut [Complex32]) -> Result<()>,
    ) -> Result<()>;

    /// Updates the first `len` numbers of `y` from those of `x`.
    fn update(&self, rule: Update, len: usize, x: &Self::Array, y: &mut Self::Array) -> Result<()>;
    /// Returns the inner product of the first `len` numbers of two arrays. It waits for the device.
    fn dot(&self, len: usize, x: &Self::Array, y: &Self::Array) -> Result<f64>;
    /// Adds each box of `batch` to its histogram of power. `tally` has [`BINS`] `u32` counts for every box. If
    /// there are `probes`, which are [`PROBES`] `u32` numbers for [`probe_position`], only the coefficients there
    /// count.
    fn tally(
        &self,
        batch: &Batch,
        values: &Self::Array,
        probes: Option<&Self::Array>,
        tally: &mut Self::Array,
    ) -> Result<()>;
    /// Sets every box's level to the power above which about `count` tallied coefficients lie.
    fn select(&self, tally: &Self::Array, count: usize, levels: &mut Self::Array) -> Result<()>;
    /// Applies `rule` to a batch. `levels` has one power for every box.
    fn shrink(
        &self,
        rule: Shrink,
        batch: &Batch,
        levels: &Self::Array,
        values: &mut Self::Array,
        other: &mut Self::Array,
    ) -> Result<()>;
    /// Writes the smoothed power around each coefficient to the real parts of `power`. Along each axis the filter
    /// is `[w, 1 - 2w, w]`, where `w` is `neighbour_weight`.
    fn local_power(
        &self,
        batch: &Batch,
        neighbour_weight: f32,
        values: &Self::Array,
        power: &mut Self::Array,
    ) -> Result<()>;

    /// Returns the noise floors of every patch of `cube`, in C order.
    fn patch_floors(&self, patches: &Patches, cube: &Self::Array) -> Result<Vec<Floors>>;
    /// Returns the sum of what `rule` removes from each patch of `cube`. It is zero beyond the samples that they
    /// cover.
    fn patch_discard(
        &self,
        patches: &Patches,
        rule: &PatchRule,
        cube: &Self::Array,
        guide: Guide<'_, Self::Array>,
    ) -> Result<Self::Array>;

    /// Returns the residual `data - signal`, with erratic noise attenuated by the rule of [`weights`]. It is zero
    /// where `data` is marked.
    fn weighted_residual(
        &self,
        shape: [usize; 3],
        data: &Self::Array,
        signal: &Self::Array,
    ) -> Result<Self::Array>;

    /// Runs the whole adjoint, from host memory.
    fn adjoint(&self, coefficients: &[Complex32], monitor: &Monitor) -> Result<Self::Array> {
        let (sum, _peak) = self.sum_of(coefficients, monitor)?;
        self.cube(sum)
    }

    /// Returns the number of complex coefficients in the largest batch.
    fn largest_batch(&self) -> usize {
        self.batches().iter().map(|batch| batch.coefficients.len()).max().unwrap_or(1)
    }

    /// Makes an array that holds any one batch. It may start with any values.
    fn batch_array(&self) -> Result<Self::Array> {
        self.zeros(2 * self.largest_batch())
    }

    /// Calls `work` on each batch, and reports progress. The first and the last tenth stand for the global FFTs.
    fn each_batch(&self, monitor: &Monitor, mut work: impl FnMut(&Batch) -> Result<()>) -> Result<()> {
        for batch in self.batches() {
            monitor.report(0.1 + 0.8 * batch.coefficients.start as f64 / self.layout().len() as f64)?;
            work(batch)?;
        }
        Ok(())
    }

    /// Analyses `cube`, lets `edit` change each batch, and synthesises the result.
    fn filter(
        &self,
        cube: &Self::Array,
        monitor: &Monitor,
        mut edit: impl FnMut(&Batch, &mut Self::Array) -> Result<()>,
    ) -> Result<Self::Array> {
        let spectrum = self.spectrum(cube)?;
        let mut sum = self.empty_sum()?;
        let mut coefficients = self.batch_array()?;
        self.each_batch(monitor, |batch| {
            self.analyse(&spectrum, batch, &mut coefficients)?;
            edit(batch, &mut coefficients)?;
            self.synthesise(&coefficients, batch, &mut sum)
        })?;
        drop((spectrum, coefficients));
        self.cube(sum)
    }

    /// Sets the cube `y` to `a x + b y`.
    fn combine(&self, a: f64, x: &Self::Array, b: f64, y: &mut Self::Array) -> Result<()> {
        self.update(Update::Combine(a as f32, b as f32), self.layout().samples(), x, y)
    }

    /// Returns `a x` as a new cube.
    fn scaled(&self, a: f64, x: &Self::Array) -> Result<Self::Array> {
        let mut y = self.zeros(self.layout().samples())?;
        self.combine(a, x, 0.0, &mut y)?;
        Ok(y)
    }

    /// Downloads a cube to host memory.
    fn read_cube(&self, cube: &Self::Array) -> Result<Vec<f32>> {
        let mut values = vec![0.0; self.layout().samples()];
        self.download(cube, &mut values)?;
        Ok(values)
    }
}

/// Evaluates an expression that gives a [`Result`] with the engine inside an [`AnyEngine`]. If a GPU
/// fails and the runtime allows it, the expression runs again with the next engine.
macro_rules! with_engine {
    ($any:expr, $engine:ident => $body:expr) => {
        $any.run(|current| $crate::backend::on_engine!(current, $engine => $body))
    };
}

/// Evaluates an expression with the engine inside a [`BackendEngine`].
macro_rules! on_engine {
    ($current:expr, $engine:ident => $body:expr) => {
        match $current {
            $crate::backend::BackendEngine::Cpu($engine) => $body,
            $crate::backend::BackendEngine::Gpu($engine) => $body,
        }
    };
}
pub(crate) use {on_engine, with_engine};
