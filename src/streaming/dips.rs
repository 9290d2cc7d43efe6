//! An f-k filter of one regular cube, through its spectrum on disk.

use super::fft::FileFft;
use crate::array::gaps::{Gap, fill_marks, for_gaps};
use crate::array::live::{copy_marks, live_span};
use crate::array::predict::{DIPS, KNOWN, continue_trace, continued, fade};
use crate::array::signal::{Bias, add_constant};
use crate::array::{Region, blocks, cells, flat, flat_mut, pieces, sides, slab, whole};
use crate::fft::{TraceFft, fast_len};
use crate::formats::disk::Disk;
use crate::parallel::{InParallel, thread_count};
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::{Complex32, Error, Result};
use ndarray::{Array2, Array3, s};
use num_complex::Complex64;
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

/// The bias is judged on this many traces in the middle of the cube, if they have no more than so many samples in all.
const BIAS_TRACES: usize = 32;
const BIAS_SAMPLES: usize = 1 << 17;

/// A filter's work on the values of one wavenumber, in cycles a trace. It also gets the length of the FFT in time, and
/// the bin of the first value.
pub(crate) type Response<'a> = &'a (dyn Fn([f64; 2], usize, usize, &mut [Complex32]) + Sync);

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

    /// The fan as a [`Response`].
    pub fn apply(&self, wavenumber: [f64; 2], len: usize, first: usize, values: &mut [Complex32]) {
        // The edge is counted in frequency bins.
        let edge = len as f64 * self.edge(wavenumber);
        for (value, bin) in values.iter_mut().zip(first..).take_while(|(_, bin)| (*bin as f64) < edge) {
            *value *= self.gain(edge, bin as f64);
        }
    }
}

/// What follows the end of each trace in its FFT.
#[derive(Clone, Copy)]
pub(crate) enum TimePadding {
    /// Zeros, for fans that keep no dip steeper than this.
    Zeros(f64),
    /// The trace's own waves, for as long again. A filter that is sharp in frequency would ring at its ends otherwise.
    Continued,
}

/// The filter of cubes of one shape, within a budget.
pub(crate) struct DipPlan {
    shape: [usize; 3],
    padded: [usize; 3],
    time_padding: TimePadding,
    /// The bytes of the budget that are already taken.
    held: u64,
    budget: u64,
    in_memory: bool,
}

impl DipPlan {
    pub fn new(
        shape @ [nx, ny, nt]: [usize; 3],
        time_padding: TimePadding,
        budget: u64,
        held: u64,
    ) -> Result<Self> {
        let pad = |len: usize| {
            if len == 1 { 1 } else { fast_len(len + len.div_ceil(4).clamp(PADDING[0], PADDING[1])) }
        };
        let response = match time_padding {
            TimePadding::Zeros(dip) if nx == 1 || ny == 1 => dip * RESPONSE_TRACES.min((nx * ny) as f64),
            TimePadding::Zeros(_) => 0.0,
            TimePadding::Continued => nt as f64,
        };
        let pt = pad(nt).max(fast_len(nt + (response as usize).min(nt - 1)));
        let padded @ [px, py, _] = [pad(nx), pad(ny), pt];
        let mut plan =
            Self { shape, padded, time_padding, held: held + cells([px, py, 1]), budget, in_memory: false };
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

    /// Filters the marked cube that `read` gives, and gives `write` each slab of it with its marked result.
    /// Scratch space is in `folder`.
    pub fn run(
        &self,
        response: Response<'_>,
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
        let bias = self.bias(&read)?;
        let live = self.transform_traces(&spectrum, &time_fft, bias, &read, &monitor.part(0.0, 0.25))?;
        // Events are predicted into the empty cells. Zeros there would be a steep edge, and the filter would halve the
        // amplitude of the traces beside it.
        for_gaps(live, KNOWN, |gap| {
            pieces(self.frequencies(), FREQUENCIES_AT_ONCE)
                .try_for_each(|band| self.fill(&spectrum, &gap, band))
        })?;
        self.filter(&spectrum, response, monitor.part(0.25, 0.75))?;
        let mut bias_gain = [Complex32::ONE];
        response([0.0; 2], self.padded[2], 0, &mut bias_gain);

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
            let traces = flat_mut(&mut result).chunks_mut(self.shape[2]);
            for (trace, before) in traces.zip(flat(&input).chunks(self.shape[2])) {
                add_constant(trace, bias_gain[0].re * bias.of_trace(before));
            }
            copy_marks(flat(&input), flat_mut(&mut result));
            Ok((input, result))
        };
        pipeline(self.slabs(), &monitor.part(0.75, 1.0), load, to_traces, |region, (input, result)| {
            write(region, input, result)
        })
    }

    fn bias(&self, read: &impl Fn(&Region) -> Result<Array3<f32>>) -> Result<Bias> {
        let [nx, ny, nt] = self.shape;
        let traces = BIAS_TRACES.min(BIAS_SAMPLES / nt).max(1);
        let middle = |len: usize, count: usize| len.saturating_sub(count) / 2..len.min((len + count) / 2);
        let cube = read(&[middle(nx, traces.div_ceil(ny)), middle(ny, traces), 0..nt])?;
        Ok(Bias::of(flat(&cube), nt))
    }

    /// Stores the spectrum in time of every trace, and returns the cells of the padded grid that have one.
    fn transform_traces(
        &self,
        spectrum: &Disk,
        time_fft: &TraceFft,
        bias: Bias,
        read: &(impl Fn(&Region) -> Result<Array3<f32>> + Sync),
        monitor: &Monitor,
    ) -> Result<Array2<bool>> {
        let mut live = Array2::default([self.padded[0], self.padded[1]]);
        // Normalising first means that no sum overflows.
        let gain = 1.0 / cells(self.padded) as f32;
        let padding = self.padded[2] - self.shape[2];
        let fades: Vec<f64> = (0..padding).map(|n| fade(n, padding)).collect();
        let to_spectra = |[xs, ys, _]: &Region, mut cube: Array3<f32>, _: &Monitor| {
            let traces = flat(&cube).chunks(self.shape[2]);
            for (is_live, trace) in live.slice_mut(s![xs.clone(), ys.clone()]).iter_mut().zip(traces) {
                *is_live = !live_span(trace).is_empty();
            }
            bias.take(flat_mut(&mut cube), self.shape[2]);
            fill_marks(&mut cube);
            let pad = |trace: &[f32], padding: &mut [f32]| match self.time_padding {
                TimePadding::Zeros(_) => padding.fill(0.0),
                TimePadding::Continued => continue_trace(trace, padding, &fades),
            };
            Ok(time_fft.padded_spectra(flat(&cube), gain, &pad))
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
        let fades: Vec<f64> = (0..reach).map(|n| fade(n, reach)).collect();
        let mut added = Vec::new();
        for side in &gap.sides {
            let mut known = vec![Complex32::ZERO; side.len() * band.len()];
            for (&cell, values) in side.iter().zip(known.chunks_mut(band.len())) {
                spectrum.read(position(cell), bytemuck::cast_slice_mut(values))?;
            }
            let mut predicted = vec![Complex32::ZERO; band.len() * reach];
            predicted.chunks_mut(reach).enumerate().in_parallel().at_least(16).for_each(|(n, frequency)| {
                let widened = |value: &Complex32| Complex64::new(value.re.into(), value.im.into());
                let known: Vec<Complex64> = known[n..].iter().step_by(band.len()).map(widened).collect();
                for ((target, value), fade) in
                    frequency.iter_mut().zip(continued::<_, DIPS>(&known)).zip(&fades)
                {
                    *target = Complex32::new((value.re * fade) as f32, (value.im * fade) as f32);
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

    fn filter(&self, spectrum: &Disk, response: Response<'_>, monitor: Monitor) -> Result<()> {
        let fft = self.fft(monitor)?;
        let frequencies = self.frequencies();
        let wavenumber = |axis: usize, at: usize| {
            let cycles = fft.frequency(axis, at) as f64 / self.padded[axis] as f64;
            if cycles > 0.5 { cycles - 1.0 } else { cycles }
        };
        fft.filter(spectrum, &|mut at, mut values| {
            while !values.is_empty() {
                let trace = at / frequencies;
                let first = at % frequencies;
                let piece;
                (piece, values) = values.split_at_mut(values.len().min(frequencies - first));
                let kx = wavenumber(0, trace / self.padded[1]);
                let ky = wavenumber(1, trace % self.padded[1]);
                response([kx, ky], self.padded[2], first, piece);
                at += piece.len();
            }
        })
    }
}
