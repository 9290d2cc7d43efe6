//! Transforms in which only the listed coefficients cross the bus. An idle work buffer holds the list.

use super::device::pool::Buffer;
use super::device::session::{flat, rows_of};
use super::records::{PlacingParams, SurvivorParams};
use super::shader::PIECE;
use super::spectrum::DeviceSum;
use super::{GpuEngine, Shader};
use crate::backend::selection::{Entry, Selection, entries_in};
use crate::backend::{BINS, Engine};
use crate::runtime::Monitor;
use crate::runtime::meter::{ARITHMETIC, Stage};
use crate::{Complex32, Result};
use bytemuck::{Pod, Zeroable, bytes_of};

/// An entry of a list. Its index counts from the start of the batch.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Listed {
    at: u32,
    value: Complex32,
}

/// Returns a bin below which none of the `count` largest of a histogram lies. The host may round a power otherwise
/// than the device does, so it is one lower than need be.
fn lowest_wanted_bin(histogram: &[u64], count: usize) -> usize {
    let mut above = 0;
    let is_enough = |in_bin: &u64| {
        above += in_bin;
        above >= count as u64
    };
    histogram.iter().rposition(is_enough).unwrap_or(0).saturating_sub(1)
}

impl GpuEngine {
    /// Returns the number of entries that a work buffer holds.
    fn list_capacity(&self) -> usize {
        (self.blocks.work_len * size_of::<Complex32>()).max(16) / size_of::<Listed>()
    }

    fn find_survivors(&self, params: SurvivorParams, buffers: [&Buffer; 3]) -> Result<()> {
        let len = params.len as usize;
        let bindings = buffers.map(Buffer::bind);
        let submitted = self.session.submit(Stage::new(ARITHMETIC, 8 * len, 5 * len), |commands| {
            commands.dispatch(Shader::Survivors, bytes_of(&params), &bindings, rows_of(len.div_ceil(PIECE)))
        });
        submitted.map(drop)
    }

    pub(super) fn select_largest(
        &self,
        cube: &[f32],
        selection: &Selection,
        monitor: &Monitor,
    ) -> Result<()> {
        let spectrum = self.spectrum(&self.upload(cube)?)?;
        let mut values = self.batch_array()?;
        let mut totals = [0; BINS];
        self.each_batch(monitor, |batch| {
            self.analyse(&spectrum, batch, &mut values)?;
            let first = batch.coefficients.start;
            let histogram = self.session.zeroed_buffer(4 * (BINS + 1))?;
            let buffers = [&values.chunks[0], &histogram, &spectrum.work[0]];
            let len = batch.coefficients.len() as u32;
            let params = SurvivorParams { len, gain: selection.gain, first_listed_bin: BINS as u32 };
            self.find_survivors(params, buffers)?;
            // The length of a download has to be known when it is queued, so the host waits for this kilobyte.
            let mut counts = [0u32; BINS];
            self.session.read(&histogram, &mut counts)?;
            for (total, count) in totals.iter_mut().zip(counts) {
                *total += u64::from(count);
            }
            let bin = lowest_wanted_bin(&totals, selection.count);
            let survivors = counts[bin..].iter().sum::<u32>() as usize;
            if survivors > self.list_capacity() {
                selection.offer(first, &self.on_host(batch, &values)?);
            } else if survivors > 0 {
                self.find_survivors(SurvivorParams { first_listed_bin: bin as u32, ..params }, buffers)?;
                let mut list: Vec<Listed> = bytemuck::zeroed_vec(survivors);
                self.session.read(&spectrum.work[0], &mut list)?;
                selection.add(list.into_iter().map(|Listed { at, value }| (first + at as usize, value)));
            }
            Ok(())
        })
    }

    pub(super) fn sum_of_listed(&self, entries: &[Entry], monitor: &Monitor) -> Result<DeviceSum> {
        let mut sum = self.empty_sum()?;
        let values = self.batch_array()?;
        self.each_batch(monitor, |batch| {
            let bytes = 8 * batch.coefficients.len();
            self.session.submit(Stage::new(ARITHMETIC, bytes, 0), |commands| {
                commands.clear(&values.chunks[0], bytes);
                Ok(())
            })?;
            let listed = |&(at, value): &Entry| Listed { at: (at - batch.coefficients.start) as u32, value };
            for entries in entries_in(entries, &batch.coefficients).chunks(self.list_capacity()) {
                self.session.write(&sum.work[0], &entries.iter().map(listed).collect::<Vec<_>>())?;
                let params = PlacingParams { count: entries.len() as u32 };
                let bindings = [sum.work[0].bind(), values.chunks[0].bind()];
                self.session.submit(Stage::new(ARITHMETIC, 20 * entries.len(), 0), |commands| {
                    commands.dispatch(Shader::Placing, bytes_of(&params), &bindings, flat(entries.len()))
                })?;
            }
            self.synthesise(&values, batch, &mut sum)
        })?;
        Ok(sum)
    }
}
