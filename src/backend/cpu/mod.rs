//! The CPU back end: rustfft, vector instructions chosen at run time, and all cores.

mod arrays;
mod boxes;
mod butterfly;
mod crop;
mod grid;
mod line_fft;
mod mapped;
mod ops;
mod patch_jobs;
mod patches;
mod prefetch;
mod runs;
mod smear;
mod spectrum;
mod transpose;
mod weights;
mod windows;

pub(crate) use mapped::MappedArray;

use super::*;
use crate::Error;
use crate::parallel::{InParallel, thread_count};
use crate::runtime::meter::Meter;
use arrays::{ArrayPool, HostArray, copy};
use boxes::Source;
use grid::Pitch;
use line_fft::{LineFft, Scratch};
use rustfft::{FftDirection, FftPlanner};
use smear::Smearer;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// The coefficients in a batch for each thread. That is enough boxes to keep them all busy.
const BATCH_PER_THREAD: usize = 3 << 20;
/// So many fit the cache, and more batches would only wake the threads more often.
const SMALL_BATCH: usize = 1 << 17;

pub(crate) struct CpuEngine {
    layout: Layout,
    batches: Vec<Batch>,
    /// For each batch, the planes that threads own in the adjoint.
    slabs: Vec<Vec<Range<usize>>>,
    /// The forward and the inverse FFT of each length.
    ffts: HashMap<usize, [LineFft; 2]>,
    pitch: Pitch,
    smearer: Smearer,
    pool: ArrayPool,
    windows: Mutex<windows::KeptWindows>,
    meter: Arc<Meter>,
    budget: Option<u64>,
}

/// The grid that the adjoint adds to, and scratch for one batch's FFTs.
pub(crate) struct HostSum {
    grid: HostArray,
    work: HostArray,
}

fn complex(values: &[f32]) -> &[Complex32] {
    bytemuck::cast_slice(values)
}

fn complex_mut(values: &mut [f32]) -> &mut [Complex32] {
    bytemuck::cast_slice_mut(values)
}

impl CpuEngine {
    pub fn new(layout: Layout, meter: Arc<Meter>, budget: Option<u64>) -> Result<Self> {
        // A batch takes at most 1/32 of the budget, at 8 bytes a coefficient, and a quarter of all unless they are few.
        let max_by_budget = budget.map_or(usize::MAX, |bytes| (bytes / 8 / 32) as usize);
        let capacity = (BATCH_PER_THREAD * thread_count())
            .min(max_by_budget)
            .min(layout.len().div_ceil(4).max(SMALL_BATCH));
        let mut planner = FftPlanner::new();
        let mut ffts = HashMap::new();
        for len in layout.boxes.iter().flat_map(|b| b.dims).chain(layout.grid.iter().map(|axis| axis.len)) {
            let directions = [FftDirection::Forward, FftDirection::Inverse];
            ffts.entry(len).or_insert_with(|| directions.map(|d| LineFft::new(&mut planner, len, d)));
        }
        let pitch = Pitch::new(&layout);
        // Smearing indexes the real numbers of a plane with 32 bits.
        if 2 * pitch.plane > u32::MAX as usize {
            let shape = layout.shape();
            return Err(Error::TooLarge(format!(
                "shape {shape:?} has too many traces for one plan; cut it into segments"
            )));
        }
        let smearer = Smearer::new(&layout, pitch);
        let batches = layout.batches(capacity);
        let mut engine = Self {
            slabs: batches.iter().in_parallel().map(|batch| boxes::slabs_of(&layout, batch)),
            batches,
            ffts,
            pitch,
            smearer,
            pool: ArrayPool::new(meter.clone(), budget),
            windows: Mutex::default(),
            meter,
            budget,
            layout,
        };
        engine.pool.usual_lens = [engine.grid_len(), engine.layout.samples(), 2 * engine.largest_batch()];
        match (engine.working_memory(), budget) {
            (needed, Some(budget)) if needed > budget => Err(Error::OverBudget { needed, budget }),
            _ => Ok(engine),
        }
    }

    /// Returns the working memory of a forward or an adjoint transform, in bytes.
    fn working_memory(&self) -> u64 {
        // Each thread has a whole plane, and the runs of a box.
        let threads = thread_count() * (2 * self.pitch.whole_plane + self.layout.largest_box());
        let tables: usize = self.layout.boxes.iter().map(|b| 2 * b.rows.len()).sum();
        let lens = [self.grid_len(), (2 * self.largest_batch()).max(self.layout.samples()), threads, tables];
        lens.iter().map(|&len| 4 * len as u64).sum()
    }

    /// Returns whether each thread can transform a cube of its own.
    pub fn fits_on_each_thread(&self) -> bool {
        // Larger cubes keep all threads busy by themselves.
        const MAX_BYTES: u64 = 64 << 20;
        let bytes = self.working_memory();
        bytes <= MAX_BYTES && self.budget.is_none_or(|budget| bytes * thread_count() as u64 <= budget)
    }

    /// Synthesises every batch. Returns the sum, and the magnitude of the coefficients.
    fn sum_from(&self, source: Source<'_>, monitor: &Monitor) -> Result<(HostSum, f32)> {
        let mut sum = self.empty_sum()?;
        let mut peak = 0.0;
        self.each_batch(monitor, |batch| {
            let batch_peak = self.synthesise_batch(source, batch, complex_mut(&mut sum.work), &mut sum.grid);
            peak = std::cmp::max_by(peak, batch_peak, f32::total_cmp);
            Ok(())
        })?;
        Ok((sum, peak))
    }

    fn fft(&self, len: usize, inverse: bool) -> &LineFft {
        &self.ffts[&len][usize::from(inverse)]
    }

    /// Returns an array with any values, or with zeros.
    fn array(&self, len: usize, zeroed: bool) -> Result<HostArray> {
        self.pool.array(len, zeroed)
    }
}

impl Engine for CpuEngine {
    type Array = HostArray;
    type Spectrum = HostArray;
    type Sum = HostSum;

    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn batches(&self) -> &[Batch] {
        &self.batches
    }

    fn with_layout(&self, layout: Layout) -> Result<Self> {
        Self::new(layout, self.meter.clone(), self.budget)
    }

    fn release(&self) {
        self.pool.clear();
        std::mem::take(&mut *crate::parallel::lock(&self.windows));
    }

    fn zeros(&self, len: usize) -> Result<HostArray> {
        self.array(len, true)
    }

    fn batch_array(&self) -> Result<HostArray> {
        self.array(2 * self.largest_batch(), false)
    }

    fn upload(&self, values: &[f32]) -> Result<HostArray> {
        let mut array = self.array(values.len(), false)?;
        copy(values, &mut array);
        Ok(array)
    }

    fn download(&self, array: &HostArray, values: &mut [f32]) -> Result<()> {
        copy(&array[..values.len()], values);
        Ok(())
    }

    fn spectrum(&self, cube: &HostArray) -> Result<HostArray> {
        self.to_grid(cube)
    }

    fn analyse(&self, spectrum: &HostArray, batch: &Batch, coefficients: &mut HostArray) -> Result<()> {
        self.analyse_batch(spectrum, batch, complex_mut(coefficients));
        Ok(())
    }

    fn empty_sum(&self) -> Result<HostSum> {
        Ok(HostSum { grid: self.array(self.grid_len(), true)?, work: self.batch_array()? })
    }

    fn synthesise(&self, coefficients: &HostArray, batch: &Batch, sum: &mut HostSum) -> Result<()> {
        let source = Source::Dense(batch.coefficients.start, complex(coefficients));
        self.synthesise_batch(source, batch, complex_mut(&mut sum.work), &mut sum.grid);
        Ok(())
    }

    fn cube(&self, HostSum { grid, work }: HostSum) -> Result<HostArray> {
        drop(work);
        let mut cube = self.array(self.layout.samples(), false)?;
        self.to_cube(grid, &mut cube);
        Ok(cube)
    }

    fn forward(&self, cube: &[f32], coefficients: &mut [Complex32], monitor: &Monitor) -> Result<()> {
        let grid = self.to_grid(cube)?;
        self.each_batch(monitor, |batch| {
            self.analyse_batch(&grid, batch, &mut coefficients[batch.coefficients.clone()]);
            Ok(())
        })
    }

    fn sum_of(&self, coefficients: &[Complex32], monitor: &Monitor) -> Result<(HostSum, f32)> {
        self.sum_from(Source::Dense(0, coefficients), monitor)
    }

    fn largest(&self, cube: &[f32], selection: &Selection, monitor: &Monitor) -> Result<()> {
        let grid = self.to_grid(cube)?;
        self.each_batch(monitor, |batch| {
            self.select_in_batch(&grid, batch, selection);
            Ok(())
        })
    }

    fn sum_of_entries(&self, entries: &[Entry], monitor: &Monitor) -> Result<HostSum> {
        Ok(self.sum_from(Source::Sparse(entries), monitor)?.0)
    }

    fn cube_into(&self, sum: HostSum, cube: &mut [f32]) -> Result<()> {
        self.to_cube(sum.grid, cube);
        Ok(())
    }

    fn read_batch(&self, batch: &Batch, values: &HostArray, read: impl FnOnce(&[Complex32])) -> Result<()> {
        read(&complex(values)[..batch.coefficients.len()]);
        Ok(())
    }

    fn edit_batch(
        &self,
        batch: &Batch,
        values: &mut HostArray,
        edit: impl FnOnce(&mut [Complex32]) -> Result<()>,
    ) -> Result<()> {
        edit(&mut complex_mut(values)[..batch.coefficients.len()])
    }

    fn update(&self, rule: Update, len: usize, x: &HostArray, y: &mut HostArray) -> Result<()> {
        ops::update(rule, &x[..len], &mut y[..len]);
        Ok(())
    }

    fn tally(
        &self,
        batch: &Batch,
        values: &HostArray,
        probes: Option<&HostArray>,
        tally: &mut HostArray,
    ) -> Result<()> {
        let probes = probes.map(|probes| bytemuck::cast_slice(probes));
        self.tally_batch(batch, complex(values), probes, bytemuck::cast_slice_mut(tally));
        Ok(())
    }

    fn select(&self, tally: &HostArray, count: usize, levels: &mut HostArray) -> Result<()> {
        levels.fill(ops::select(bytemuck::cast_slice(tally), count));
        Ok(())
    }

    fn shrink(
        &self,
        rule: Shrink,
        batch: &Batch,
        levels: &HostArray,
        values: &mut HostArray,
        other: &mut HostArray,
    ) -> Result<()> {
        self.shrink_batch(rule, batch, levels, complex_mut(values), complex_mut(other));
        Ok(())
    }

    fn local_power(
        &self,
        batch: &Batch,
        neighbour_weight: f32,
        values: &HostArray,
        power: &mut HostArray,
    ) -> Result<()> {
        self.local_power_batch(batch, neighbour_weight, complex(values), complex_mut(power));
        Ok(())
    }

    fn patch_floors(&self, patches: &Patches, cube: &HostArray) -> Result<Vec<Floors>> {
        Ok(self.meter.time(1.0, || patches.stage(1), || patch_jobs::floors(patches, cube)))
    }

    fn patch_discard(
        &self,
        patches: &Patches,
        rule: &PatchRule,
        cube: &HostArray,
        guide: Guide<'_, HostArray>,
    ) -> Result<HostArray> {
        let mut sum = self.array(cube.len(), true)?;
        let transforms = if matches!(guide, Guide::Own) { 2 } else { 3 };
        self.meter.time(
            1.0,
            || patches.stage(transforms),
            || patch_jobs::discard(patches, rule, cube, &guide, &mut sum),
        );
        Ok(sum)
    }

    fn weighted_residual(
        &self,
        shape: [usize; 3],
        data: &HostArray,
        signal: &HostArray,
    ) -> Result<HostArray> {
        let mut residual = self.array(data.len(), false)?;
        weights::weigh(shape, data, signal, &mut residual);
        Ok(residual)
    }

    fn dot(&self, len: usize, x: &HostArray, y: &HostArray) -> Result<f64> {
        Ok(crate::array::dot(&x[..len], &y[..len]))
    }
}
