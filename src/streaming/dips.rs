//! The f-k filter of one regular cube, through its spectrum on disk.

use super::fft::FileFft;
use crate::array::gaps::{Gap, fill_marks, for_gaps};
use crate::array::live::live_span;
use crate::array::predict::{KNOWN, continued};
use crate::array::{Region, blocks, cells, flat, flat_mut, pieces, sides, slab, whole};
use crate::fft::{TraceFft, fast_len};
use crate::formats::disk::Disk;
use crate::parallel::{InParallel, thread_count};
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::{Complex32, Error, Result};
use ndarray::{Array2, Array3, s};
use std::f64::consts::PI;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

/// The padding of an axis is a quarter of its length, within these bounds. It keeps the filter's
/// response from wrapping around.
const PADDING: [usize; 2] = [16, 32];
/// In a section the response decays more slowly, along the fan's edges. Time is padded by as long as those take to
/// cross this many traces. Otherwise the source's energy would wrap around to the end of a raw shot.
const RESPONSE_TRACES: f64 = 64.0;
/// Events are continued into a gap over at most this many traces, as they do not stay straight.
const FADE_TRACES: usize = 64;
/// Gaps are filled this many frequencies at a time, which keeps that work within the fixed overhead of memory.
const FREQUENCIES_AT_ONCE: usize = 256;
/// The bytes for each padded sample: first of the traces that are in flight, then of one trace on each thread.
const SLAB_MEMORY: u64 = 32;
const THREAD_MEMORY: u64 = 16;
/// Larger slabs are no quicker.
const MAX_SLAB_SAMPLES: u64 = 1 << 20;
/// The spectrum stays in memory if the free budget is more than this many times its size.
const MIN_BUDGET_RATIO: u64 = 4;

/// The dips that a filter keeps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DipFan {
    /// The steepest dip that passes at full amplitude along each axis, in samples a trace.
    pub dips: [f64; 2],
    /// The gain falls to zero at `1 + taper` times those dips.
    pub taper: f64,
}

impl DipFan {
    /// Returns the frequency below which a wavenumber lies outside the pass band. Frequency is in cycles a sample, and
    /// wavenumber in cycles a trace.
    pub fn edge(&self, [kx, ky]: [f64; 2]) -> f64 {
        (kx / self.dips[0]).hypot(ky / self.dips[1])
    }

    /// Returns the gain, a raised cosine, at a frequency below the `edge` of its wavenumber.
    fn gain(&self, edge: f64, frequency: f64) -> f32 {
        let beyond = (edge / frequency - 1.0) / self.taper;
        if beyond < 1.0 { 0.5 + 0.5 * ((PI * beyond) as f32).cos() } else { 0.0 }
    }
}

/// The filter of cubes of one shape, within a budget.
pub(crate) struct DipPlan {
    shape: [usize; 3],
    padded: [usize; 3],
    /// The bytes of the budget that are already taken.
    held: u64,
    budget: u64,
    in_memory: bool,
}

impl DipPlan {
    /// Plans for fans that keep no dip steeper than `dip`.
    pub fn new(shape @ [nx, ny, nt]: [usize; 3], dip: f64, budget: u64, held: u64) -> Result<Self> {
        let pad = |len: usize| {
            if len == 1 { 1 } else { fast_len(len + len.div_ceil(4).clamp(PADDING[0], PADDING[1])) }
        };
        let response = if nx == 1 || ny == 1 { dip * RESPONSE_TRACES.min((nx * ny) as f64) } else { 0.0 };
        let pt = pad(nt).max(fast_len(nt + (response as usize).min(nt - 1)));
        let padded @ [px, py, _] = [pad(nx), pad(ny), pt];
        let mut plan = Self { shape, padded, held: held + cells([px, py, 1]), budget, in_memory: false };
        let min_budget = plan.held + (SLAB_MEMORY + THREAD_MEMORY * (thread_count() as u64 + 1)) * pt as u64;
        match plan.fft(Monitor::default()) {
            Err(Error::OverBudget { needed, .. }) => {
                return Err(Error::OverBudget { needed: needed.max(min_budget), budget });
            }
            _ if min_budget > budget => return Err(Error::OverBudget { needed: min_budget, budget }),
            checked => checked.map(drop)?,
        }
        if plan.bytes() < (budget - min_budget) / MIN_BUDGET_RATIO {
            plan.held += plan.bytes();
            plan.in_memory = true;
        }
        Ok(plan)
    }

    fn frequencies(&self) -> usize {
        self.padded[2] / 2 + 1
    }

    /// Returns the size of the spectrum.
    fn bytes(&self) -> u64 {
        cells([self.padded[0], self.padded[1], self.frequencies()]).saturating_mul(8)
    }

    fn fft(&self, monitor: Monitor) -> Result<FileFft> {
        FileFft::within(&self.padded[..2], self.frequencies(), self.budget, self.held, monitor)
    }

    /// Returns the byte at which the spectrum of a trace starts.
    fn position(&self, [x, y]: [usize; 2]) -> u64 {
        8 * self.frequencies() as u64 * (x * self.padded[1] + y) as u64
    }

    /// Cuts the cube into slabs of whole traces that fit the budget.
    fn slabs(&self) -> impl ExactSizeIterator<Item = Region> + Send + use<> {
        let len = self.padded[2] as u64;
        let traces = ((self.budget - self.held) / (SLAB_MEMORY * len)).clamp(1, MAX_SLAB_SAMPLES / len + 1);
        blocks(&whole(self.shape), slab(self.shape, traces as usize * self.shape[2]))
    }

    /// Filters the marked cube that `read` gives, and gives `write` each slab of it with its result.
    /// Scratch space is in `folder`.
    pub fn run(
        &self,
        fan: DipFan,
        folder: &Path,
        read: impl Fn(&Region) -> Result<Array3<f32>> + Sync,
        mut write: impl FnMut(&Region, Array3<f32>, Array3<f32>) -> Result<()> + Send,
        monitor: &Monitor,
    ) -> Result<()> {
        let spectrum: Arc<Disk> = if self.in_memory {
            Disk::memory(folder, vec![0; self.bytes() as usize])
        } else {
            Disk::scratch(folder, self.bytes())?
        };
        let time_fft = TraceFft::new(self.shape[2], self.padded[2]);
        let live = self.transform_traces(&spectrum, &time_fft, &read, &monitor.part(0.0, 0.25))?;
        // Events are predicted into the empty cells. Zeros there would be a steep edge, and the filter would halve the
        // amplitude of the traces beside it.
        for_gaps(live, KNOWN, |gap| {
            pieces(self.frequencies(), FREQUENCIES_AT_ONCE)
                .try_for_each(|band| self.fill(&spectrum, &gap, band))
        })?;
        self.filter(&spectrum, fan, monitor.part(0.25, 0.75))?;

        let load = |region @ [xs, ys, _]: &Region| {
            let len = ys.len() * self.frequencies();
            let mut values = vec![Complex32::ZERO; xs.len() * len];
            for (x, line) in xs.clone().zip(values.chunks_mut(len)) {
                spectrum.read(self.position([x, ys.start]), bytemuck::cast_slice_mut(line))?;
            }
            Ok((values, read(region)?))
        };
        let to_traces = |region: &Region, (values, input): (Vec<Complex32>, Array3<f32>), _: &Monitor| {
            let mut result = Array3::zeros(sides(region));
            time_fft.traces(&values, flat_mut(&mut result));
            Ok((input, result))
        };
        pipeline(self.slabs(), &monitor.part(0.75, 1.0), load, to_traces, |region, (input, result)| {
            write(region, input, result)
        })
    }

    /// Stores the spectrum in time of every trace, and returns the cells of the padded grid that have one.
    fn transform_traces(
        &self,
        spectrum: &Disk,
        time_fft: &TraceFft,
        read: &(impl Fn(&Region) -> Result<Array3<f32>> + Sync),
        monitor: &Monitor,
    ) -> Result<Array2<bool>> {
        let mut live = Array2::default([self.padded[0], self.padded[1]]);
        // Normalising first means that no sum overflows.
        let gain = 1.0 / cells(self.padded) as f32;
        let to_spectra = |[xs, ys, _]: &Region, mut cube: Array3<f32>, _: &Monitor| {
            let traces = flat(&cube).chunks(self.shape[2]);
            for (is_live, trace) in live.slice_mut(s![xs.clone(), ys.clone()]).iter_mut().zip(traces) {
                *is_live = !live_span(trace).is_empty();
            }
            fill_marks(&mut cube);
            Ok(time_fft.spectra(flat(&cube), gain))
        };
        let store = |[xs, ys, _]: &Region, values: Vec<Complex32>| {
            let mut lines = xs.clone().zip(values.chunks(ys.len() * self.frequencies()));
            lines.try_for_each(|(x, line)| {
                spectrum.write(self.position([x, ys.start]), bytemuck::cast_slice(line))
            })
        };
        pipeline(self.slabs(), monitor, read, to_spectra, store)?;
        Ok(live)
    }

    /// Fills a `band` of frequencies of `gap` with the events of both its sides, each fading out.
    fn fill(&self, spectrum: &Disk, gap: &Gap, band: Range<usize>) -> Result<()> {
        let position = |cell: [usize; 2]| self.position(cell) + 8 * band.start as u64;
        let reach = gap.cells.len().min(FADE_TRACES);
        let fade: Vec<f32> =
            (1..=reach).map(|n| (0.5 + 0.5 * (PI * n as f64 / (reach + 1) as f64).cos()) as f32).collect();
        let mut added = Vec::new();
        for side in &gap.sides {
            let mut known = vec![Complex32::ZERO; side.len() * band.len()];
            for (&cell, values) in side.iter().zip(known.chunks_mut(band.len())) {
                spectrum.read(position(cell), bytemuck::cast_slice_mut(values))?;
            }
            let mut predicted = vec![Complex32::ZERO; band.len() * reach];
            predicted.chunks_mut(reach).enumerate().in_parallel().at_least(16).for_each(|(n, frequency)| {
                let values = continued(known[n..].iter().step_by(band.len()).copied());
                for ((target, value), fade) in frequency.iter_mut().zip(values).zip(&fade) {
                    *target = value * fade;
                }
            });
            added.push(predicted);
        }
        for (n, &cell) in gap.cells.iter().enumerate() {
            let mut values = vec![Complex32::ZERO; band.len()];
            for (predicted, distance) in added.iter().zip([n, gap.cells.len() - 1 - n]) {
                if distance < reach {
                    for (sum, frequency) in values.iter_mut().zip(predicted.chunks(reach)) {
                        *sum += frequency[distance];
                    }
                }
            }
            spectrum.write(position(cell), bytemuck::cast_slice(&values))?;
        }
        Ok(())
    }

    fn filter(&self, spectrum: &Disk, fan: DipFan, monitor: Monitor) -> Result<()> {
        let fft = self.fft(monitor)?;
        let frequencies = self.frequencies();
        let wavenumber = |axis: usize, at: usize| {
            let index = fft.frequency(axis, at);
            index.min(self.padded[axis] - index) as f64 / self.padded[axis] as f64
        };
        fft.filter(spectrum, &|mut at, mut values| {
            while !values.is_empty() {
                let trace = at / frequencies;
                let first = at % frequencies;
                let piece;
                (piece, values) = values.split_at_mut(values.len().min(frequencies - first));
                let kx = wavenumber(0, trace / self.padded[1]);
                let ky = wavenumber(1, trace % self.padded[1]);
                // The edge is counted in frequency bins.
                let edge = self.padded[2] as f64 * fan.edge([kx, ky]);
                for (value, bin) in piece.iter_mut().zip(first..).take_while(|(_, bin)| (*bin as f64) < edge)
                {
                    *value *= fan.gain(edge, bin as f64);
                }
                at += piece.len();
            }
        })
    }
}
