//! USFFT preprocessing and the global FFT, and their adjoint.
//!
//! The grid is stored as planes of one time frequency. Time is transformed first, two real traces
//! at once, and then each plane while it is in cache. Lines of padding are never transformed.

use super::transpose::transpose;
use super::{CpuEngine, HostArray, Scratch, complex, complex_mut};
use crate::array::{cells, pieces};
use crate::fft::Span;
use crate::parallel::{InParallel, thread_count};
use crate::runtime::meter::{PLANE_FFT, Stage, TIME_FFT};
use crate::{Complex32, Result};
use fearless_simd::{Level, dispatch};

/// This many traces have their spectra stored side by side, so that a plane reads whole cache lines.
const TRACES: usize = 32;
/// With this many tasks each, threads finish at about the same time.
const TASKS_PER_THREAD: usize = 16;

/// Working memory of one thread.
#[derive(Default)]
struct FftBuffers {
    block: Vec<Complex32>,
    whole: Vec<Complex32>,
    lines: Vec<Complex32>,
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

    /// Yields each stored frequency's place in a line of the FFT in time, and that of its negative.
    fn mirror_pairs(&self) -> impl Iterator<Item = [usize; 2]> {
        let time = &self.layout.grid[2];
        time.cells.elements(time.len).map(|k| [k, if k == 0 { 0 } else { time.len - k }])
    }

    /// Writes the spectra of `traces`, which start at trace `first`, to the `rows` of their frequencies.
    ///
    /// Two traces `a` and `b` share one FFT, `Z` of `a + ib`. Then `A(k) = (Z(k) + Z*(-k)) / 2` and
    /// `B(k) = (Z(k) - Z*(-k)) / 2i`.
    fn transform_traces<'a>(
        &self,
        first: usize,
        traces: &[f32],
        rows: impl Iterator<Item = &'a mut [Complex32]>,
        FftBuffers { block, lines, scratch, .. }: &mut FftBuffers,
    ) {
        let time = &self.layout.grid[2];
        let nt = time.samples.count;
        let pairs = traces.len().div_ceil(2 * nt);
        lines.clear();
        lines.resize(pairs * time.len, Complex32::ZERO);
        block.resize(lines.len(), Complex32::ZERO);
        for ((line, traces), first) in
            lines.chunks_mut(time.len).zip(traces.chunks(2 * nt)).zip((first..).step_by(2))
        {
            // This is 1 for a pair, and 0 for an odd trace at the end.
            let last = traces.len() / nt - 1;
            let gains = [0.5 * self.trace_weight(first), 0.5 * last as f32 * self.trace_weight(first + last)];
            let mut done = 0;
            for run in time.samples.runs(time.len) {
                let samples =
                    traces[done..].iter().zip(&traces[last * nt + done..]).zip(&time.weights[done..]);
                done += run.len();
                dispatch!(Level::new(), _simd => for (value, ((a, b), weight)) in line[run].iter_mut().zip(samples) {
                    *value = Complex32::new(a * gains[0] * weight, b * gains[1] * weight);
                });
            }
        }
        self.fft(time.len, false).along(lines, scratch);
        transpose((lines, time.len), (block, pairs), [pairs, time.len]);
        dispatch!(Level::new(), _simd => for (row, places) in rows.zip(self.mirror_pairs()) {
            let [here, mirror] = places.map(|k| &block[k * pairs..][..pairs]);
            let (both, odd) = row.as_chunks_mut();
            for ((both, z), m) in both.iter_mut().zip(here).zip(mirror) {
                *both = [Complex32::new(z.re + m.re, z.im - m.im), Complex32::new(z.im + m.im, m.re - z.re)];
            }
            if let [odd] = odd {
                *odd = here[pairs - 1] + mirror[pairs - 1].conj();
            }
        });
    }

    /// Runs the adjoint of [`CpuEngine::transform_traces`].
    fn restore_traces<'a>(
        &self,
        first: usize,
        rows: impl Iterator<Item = &'a [Complex32]>,
        traces: &mut [f32],
        FftBuffers { block, lines, scratch, .. }: &mut FftBuffers,
    ) {
        let time = &self.layout.grid[2];
        let nt = time.samples.count;
        let pairs = traces.len().div_ceil(2 * nt);
        block.clear();
        block.resize(pairs * time.len, Complex32::ZERO);
        lines.resize(block.len(), Complex32::ZERO);
        // A pair shares one FFT: `Z(k) += A + iB` and `Z(-k) += A* + iB*`.
        dispatch!(Level::new(), _simd => for (row, places) in rows.zip(self.mirror_pairs()) {
            let (both, odd) = row.as_chunks();
            for (k, sign) in places.into_iter().zip([1.0, -1.0]) {
                let sums = &mut block[k * pairs..][..pairs];
                for (sum, [a, b]) in sums.iter_mut().zip(both) {
                    *sum += Complex32::new(a.re - sign * b.im, sign * a.im + b.re);
                }
                if let [a] = odd {
                    sums[pairs - 1] += Complex32::new(a.re, sign * a.im);
                }
            }
        });
        transpose((block, pairs), (lines, time.len), [time.len, pairs]);
        self.fft(time.len, true).along(lines, scratch);
        for (n, trace) in traces.chunks_exact_mut(nt).enumerate() {
            let line = &lines[n / 2 * time.len..][..time.len];
            let gain = 0.5 * self.trace_weight(first + n);
            let mut done = 0;
            for run in time.samples.runs(time.len) {
                let samples = trace[done..].iter_mut().zip(&time.weights[done..]);
                done += run.len();
                dispatch!(Level::new(), _simd => for ((sample, weight), value) in samples.zip(&line[run]) {
                    *sample = if n % 2 == 0 { value.re } else { value.im } * gain * weight;
                });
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
                let rows = parts.iter_mut().map(|part| &mut part[range.clone()]);
                self.transform_traces(first, &cube[first * nt..][..range.len() * nt], rows, buffers);
            }
        };
        self.meter.time(
            1.0,
            || self.time_stage(),
            || tasks.into_iter().enumerate().in_parallel().for_each_init(Default::default, transform_task),
        );

        let fft_x = self.fft(x.len, false);
        let fft_y = self.fft(y.len, false);
        let transform_plane = |FftBuffers { whole, lines: line, scratch, .. }: &mut FftBuffers,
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
        let [x, y, _] = &self.layout.grid;
        let fft_x = self.fft(x.len, true);
        let fft_y = self.fft(y.len, true);
        // Each plane ends up with its traces packed at its start.
        let transform_plane = |FftBuffers { whole, lines: line, scratch, .. }: &mut FftBuffers,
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
        let transform_traces = |buffers: &mut FftBuffers, (n, traces): (usize, &mut [f32])| {
            let count = traces.len() / nt;
            let rows = grid.chunks_exact(self.pitch.plane).map(|plane| &plane[n * TRACES..][..count]);
            self.restore_traces(n * TRACES, rows, traces, buffers);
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
