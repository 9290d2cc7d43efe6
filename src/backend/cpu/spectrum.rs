//! USFFT preprocessing and the global FFT, and their adjoint.
//!
//! The grid is stored as planes of one time frequency. Time is transformed first, two real traces
//! at once, and then each plane while it is in cache. Lines of padding are never transformed.

use super::{CpuEngine, HostArray, Scratch, complex, complex_mut};
use crate::array::{cells, pieces};
use crate::fft::Span;
use crate::parallel::{InParallel, thread_count};
use crate::runtime::meter::{PLANE_FFT, Stage, TIME_FFT};
use crate::{Complex32, Result};

/// This many traces have their spectra stored side by side, so that a plane reads whole cache lines.
const TRACES: usize = 32;
/// With this many tasks each, threads finish at about the same time.
const TASKS_PER_THREAD: usize = 16;

/// Working memory of one thread.
#[derive(Default)]
struct FftBuffers {
    block: Vec<Complex32>,
    whole: Vec<Complex32>,
    line: Vec<Complex32>,
    scratch: Scratch,
}

impl CpuEngine {
    /// Returns the length of the stored grid, in real numbers.
    pub(super) fn grid_len(&self) -> usize {
        2 * self.pitch.plane * self.layout.grid[2].cells.count
    }

    fn trace_weight(&self, trace: usize) -> f32 {
        let [x, y, _] = &self.layout.grid;
        x.weights[trace / y.weights.len()] * y.weights[trace % y.weights.len()]
    }

    fn time_stage(&self) -> Stage {
        let [nx, ny, nt] = self.layout.shape();
        let time = &self.layout.grid[2];
        let bytes = (nx * ny * (4 * nt + 8 * time.cells.count)) as u64;
        Stage { bytes, ..Stage::fft(TIME_FFT, nx * ny * time.len / 2, time.len) }
    }

    fn plane_stage(&self) -> Stage {
        let [nx, ny, _] = self.layout.shape();
        let [x, y, time] = &self.layout.grid;
        let passes = [(nx * y.len, y.len), (x.len * y.cells.count, x.len)];
        let operations =
            passes.map(|(points, len)| Stage::fft(PLANE_FFT, points * time.cells.count, len).operations);
        let bytes = 8 * cells([nx, ny, time.cells.count]) + 4 * self.grid_len() as u64;
        Stage { bytes, operations: operations.iter().sum(), ..Stage::new(PLANE_FFT, 0, 0) }
    }

    /// Leaves the spectra of `traces`, which start at trace `first`, in `buffers.block` as `[frequency][trace]`.
    ///
    /// Two traces `a` and `b` share one FFT, `Z` of `a + ib`. Then `A(k) = (Z(k) + Z*(-k)) / 2` and
    /// `B(k) = (Z(k) - Z*(-k)) / 2i`.
    fn transform_traces(&self, first: usize, traces: &[f32], buffers: &mut FftBuffers) {
        let FftBuffers { block, line, scratch, .. } = buffers;
        let time = &self.layout.grid[2];
        let nt = time.samples.count;
        let trace_count = traces.len() / nt;
        let fft = self.fft(time.len, false);
        block.resize(trace_count * time.cells.count, Complex32::ZERO);
        for (pair, traces) in traces.chunks(2 * nt).enumerate() {
            let first = first + 2 * pair;
            // This is 1 for a pair, and 0 for an odd trace at the end.
            let last = traces.len() / nt - 1;
            let weights = [self.trace_weight(first), last as f32 * self.trace_weight(first + last)];
            line.clear();
            let samples = traces.iter().zip(&traces[last * nt..]).zip(&time.weights);
            line.extend(samples.map(|((a, b), w)| Complex32::new(a * weights[0], b * weights[1]) * w));
            line.resize(time.len, Complex32::ZERO);
            line.rotate_right(time.samples.first);
            fft.along(line, scratch);
            for (row, k) in block.chunks_exact_mut(trace_count).zip(time.cells.elements(time.len)) {
                let here = line[k];
                let mirror = line[if k == 0 { 0 } else { time.len - k }].conj();
                let sum = 0.5 * (here + mirror);
                let difference = 0.5 * (here - mirror);
                row[2 * pair] = sum;
                row[2 * pair + last] =
                    if last == 1 { Complex32::new(difference.im, -difference.re) } else { sum };
            }
        }
    }

    /// Weights and pads `cube`, and takes its FFT: first along time, then across each plane.
    pub(super) fn to_grid(&self, cube: &[f32]) -> Result<HostArray> {
        let [nx, ny, nt] = self.layout.shape();
        let [x, y, _] = &self.layout.grid;
        let mut grid = self.array(self.grid_len(), false)?;
        // Each plane starts with its traces packed, and a task has the same part of every plane.
        let task_len = (nx * ny).div_ceil(TASKS_PER_THREAD * thread_count()).next_multiple_of(TRACES);
        let mut tasks: Vec<Vec<&mut [Complex32]>> = pieces(nx * ny, task_len).map(|_| Vec::new()).collect();
        for plane in complex_mut(&mut grid).chunks_exact_mut(self.pitch.plane) {
            for (task, part) in tasks.iter_mut().zip(plane[..nx * ny].chunks_mut(task_len)) {
                task.push(part);
            }
        }
        let transform_task = |buffers: &mut FftBuffers, (n, mut parts): (usize, Vec<&mut [Complex32]>)| {
            for range in pieces(parts[0].len(), TRACES) {
                let first = n * task_len + range.start;
                self.transform_traces(first, &cube[first * nt..][..range.len() * nt], buffers);
                for (part, row) in parts.iter_mut().zip(buffers.block.chunks_exact(range.len())) {
                    part[range.clone()].copy_from_slice(row);
                }
            }
        };
        self.meter.time(
            1.0,
            || self.time_stage(),
            || tasks.into_iter().enumerate().in_parallel().for_each_init(Default::default, transform_task),
        );

        let fft_x = self.fft(x.len, false);
        let fft_y = self.fft(y.len, false);
        let transform_plane = |FftBuffers { whole, line, scratch, .. }: &mut FftBuffers,
                               plane: &mut [Complex32]| {
            whole.resize(self.pitch.whole_plane, Complex32::ZERO);
            for (from, to) in plane.chunks_exact(ny).take(nx).zip(whole.chunks_mut(self.pitch.whole_row)) {
                transform_line(fft_y, from, to, [y.samples, y.cells], line, scratch);
            }
            fft_x.across(whole, self.pitch.whole_row, 0..y.cells.count, [x.samples, x.cells], scratch);
            self.pitch.cut(whole, plane);
        };
        let planes = complex_mut(&mut grid).chunks_mut(self.pitch.plane).in_parallel();
        self.meter.time(
            1.0,
            || self.plane_stage(),
            || planes.for_each_init(Default::default, transform_plane),
        );
        Ok(grid)
    }

    /// Runs the adjoint of [`CpuEngine::to_grid`].
    pub(super) fn to_cube(&self, mut grid: HostArray, cube: &mut [f32]) {
        let [nx, ny, nt] = self.layout.shape();
        let [x, y, time] = &self.layout.grid;
        let fft_x = self.fft(x.len, true);
        let fft_y = self.fft(y.len, true);
        // Each plane ends up with its traces packed at its start.
        let transform_plane = |FftBuffers { whole, line, scratch, .. }: &mut FftBuffers,
                               plane: &mut [Complex32]| {
            whole.resize(self.pitch.whole_plane, Complex32::ZERO);
            self.pitch.join(plane, whole);
            fft_x.across(whole, self.pitch.whole_row, 0..y.cells.count, [x.cells, x.samples], scratch);
            for (from, to) in whole.chunks(self.pitch.whole_row).zip(plane.chunks_mut(ny)).take(nx) {
                transform_line(fft_y, from, to, [y.cells, y.samples], line, scratch);
            }
        };
        let planes = complex_mut(&mut grid).chunks_mut(self.pitch.plane).in_parallel();
        self.meter.time(
            1.0,
            || self.plane_stage(),
            || planes.for_each_init(Default::default, transform_plane),
        );

        let grid = complex(&grid);
        let fft = self.fft(time.len, true);
        let transform_traces = |buffers: &mut FftBuffers, (n, traces): (usize, &mut [f32])| {
            let FftBuffers { block, line, scratch, .. } = buffers;
            let trace_count = traces.len() / nt;
            block.clear();
            for plane in grid.chunks_exact(self.pitch.plane) {
                block.extend_from_slice(&plane[n * TRACES..][..trace_count]);
            }
            for (pair, traces) in traces.chunks_mut(2 * nt).enumerate() {
                let first = n * TRACES + 2 * pair;
                let last = traces.len() / nt - 1;
                line.clear();
                line.resize(time.len, Complex32::ZERO);
                for (row, k) in block.chunks_exact(trace_count).zip(time.cells.elements(time.len)) {
                    // The pair shares one FFT: `Z(k) += A + iB` and `Z(-k) += A* + iB*`.
                    let a = row[2 * pair];
                    let b = row[2 * pair + last];
                    line[k] += Complex32::new(a.re - b.im, a.im + b.re);
                    line[if k == 0 { 0 } else { time.len - k }] += Complex32::new(a.re + b.im, b.re - a.im);
                }
                fft.along(line, scratch);
                line.rotate_left(time.samples.first);
                for (which, trace) in traces.chunks_exact_mut(nt).enumerate() {
                    let weight = 0.5 * self.trace_weight(first + which);
                    for ((sample, value), w) in trace.iter_mut().zip(line.iter()).zip(&time.weights) {
                        *sample = if which == 0 { value.re } else { value.im } * weight * w;
                    }
                }
            }
        };
        let blocks = cube.chunks_mut(TRACES * nt).enumerate().in_parallel();
        self.meter.time(
            1.0,
            || self.time_stage(),
            || blocks.for_each_init(Default::default, transform_traces),
        );
    }
}

/// Takes the FFT of a contiguous line. `input` holds the span `from` of it, and `output` gets the span `to`.
fn transform_line(
    fft: &super::LineFft,
    mut input: &[Complex32],
    mut output: &mut [Complex32],
    [from, to]: [Span; 2],
    line: &mut Vec<Complex32>,
    scratch: &mut Scratch,
) {
    line.clear();
    line.resize(fft.len, Complex32::ZERO);
    for run in from.runs(fft.len) {
        let part;
        (part, input) = input.split_at(run.len());
        for (slot, value) in line[run].iter_mut().zip(part) {
            *slot += value;
        }
    }
    fft.along(line, scratch);
    for run in to.runs(fft.len) {
        let part;
        (part, output) = output.split_at_mut(run.len());
        part.copy_from_slice(&line[run]);
    }
}
