//! All the patches of a cube, spread over the threads.

use super::HostArray;
use super::patches::{Patch, PatchFft, Power, RowSpectra};
use crate::array::{part, pieces, whole};
use crate::backend::patches::*;
use crate::parallel::InParallel;
use fearless_simd::{Level, dispatch, f32x16, prelude::*};
use ndarray::{ArrayViewMut3, Axis};
use std::ops::Range;

/// This many patches along the second axis share their traces' spectra in time, which stay in cache.
const ROW_PATCHES: usize = 8;

/// Working memory of one thread.
#[derive(Default)]
struct PatchBuffers {
    own: RowSpectra,
    guide: RowSpectra,
    sum: RowSpectra,
    patch: Patch,
    guide_patch: Patch,
    power: [Vec<Power>; 2],
}

/// A row of patches at all times.
struct Task {
    /// The index of the patches along the first axis, and their indices along the second.
    x: usize,
    ys: Range<usize>,
}

impl Task {
    /// Returns the number of traces under it along the second axis.
    fn columns(&self, patches: &Patches) -> usize {
        (patches.start(1, self.ys.end - 1) - patches.start(1, self.ys.start)) as usize + patches.sides[1]
    }

    /// Returns the first sample of its patches at time index `t`.
    fn corner(&self, patches: &Patches, t: usize) -> [isize; 3] {
        [patches.start(0, self.x), patches.start(1, self.ys.start), patches.start(2, t)]
    }
}

#[inline(always)]
fn mean_of<S: Simd>(simd: S, power: &[Power]) -> f32x16<S> {
    let mut sum = f32x16::splat(simd, 0.0);
    for power in power {
        sum += f32x16::load_array_ref(simd, &power.0);
    }
    sum * (1.0 / power.len() as f32)
}

/// Returns the [`Floors`] of every patch of `cube`, in C order.
pub(super) fn floors(patches: &Patches, cube: &[f32]) -> Vec<Floors> {
    let fft = PatchFft::new(patches);
    let [rows, columns, times] = patches.counts;
    let tasks: Vec<Task> =
        (0..rows).flat_map(|x| pieces(columns, ROW_PATCHES).map(move |ys| Task { x, ys })).collect();
    let run = |buffers: &mut PatchBuffers, task: Task| {
        let mut floors: Vec<Floors> = bytemuck::zeroed_vec(task.ys.len() * times);
        dispatch!(Level::new(), simd => floors_with(simd, &fft, cube, &task, buffers, &mut floors));
        floors
    };
    tasks.into_iter().in_parallel().map_init(PatchBuffers::default, run).concat()
}

#[inline(always)]
fn floors_with<S: Simd>(
    simd: S,
    fft: &PatchFft,
    cube: &[f32],
    task: &Task,
    buffers: &mut PatchBuffers,
    floors: &mut [Floors],
) {
    let PatchBuffers { own, patch, power, .. } = buffers;
    let patches = &fft.patches;
    for t in 0..patches.counts[2] {
        let corner = task.corner(patches, t);
        fft.read(simd, (cube, patches.shape, patches.stored), corner, task.columns(patches), own);
        for (n, y) in task.ys.clone().enumerate() {
            fft.forward(simd, own, (patches.start(1, y) - corner[1]) as usize, patch);
            fft.power(simd, patch, FLOOR_NEIGHBOUR_WEIGHT, power);
            let mean = mean_of(simd, &power[0]) + TINY;
            // The sums are `Σ q` and `Σ q²` of `q = mean / (p + ROUNDING · mean)`, which cannot overflow.
            let mut sums = [f32x16::splat(simd, 0.0); 2];
            for power in &power[0] {
                let inverse = mean / mean.mul_add(ROUNDING, f32x16::load_array_ref(simd, &power.0));
                sums = [sums[0] + inverse, inverse.mul_add(inverse, sums[1])];
            }
            floors[n * patches.counts[2] + t] = Floors {
                floor: (mean * sums[0] / sums[1]).to_array(),
                harmonic: (mean * patches.traces() as f32 / sums[0]).to_array(),
                mean: mean.to_array(),
            };
        }
    }
}

/// Cuts `cube` along `axis` into the samples under each of `spans`, which rise and do not overlap.
/// Each part comes with its first sample.
fn cut<'a>(
    mut cube: ArrayViewMut3<'a, f32>,
    axis: usize,
    spans: impl Iterator<Item = Range<isize>>,
) -> Vec<(isize, ArrayViewMut3<'a, f32>)> {
    let len = cube.shape()[axis] as isize;
    let mut parts = Vec::new();
    let mut done = 0;
    for span in spans {
        let [start, end] = [span.start, span.end].map(|at| at.clamp(0, len));
        let (_, tail) = cube.split_at(Axis(axis), (start - done) as usize);
        let own;
        (own, cube) = tail.split_at(Axis(axis), (end - start) as usize);
        parts.push((start, own));
        done = end;
    }
    parts
}

/// Adds to `sum` what `rule` removes from `cube`. Neighbouring rows of patches overlap, so they go in four passes,
/// in each of which no sample has two writers.
pub(super) fn discard(
    patches: &Patches,
    rule: &PatchRule,
    cube: &[f32],
    guide: &Guide<'_, HostArray>,
    sum: &mut [f32],
) {
    let fft = PatchFft::new(patches);
    let sum = ArrayViewMut3::from_shape(patches.stored, sum).expect("an array of the stored shape");
    let mut sum = part(sum, &whole(patches.shape));
    let span = |c: usize, own: &Range<usize>| {
        patches.start(c, own.start)..patches.start(c, own.end - 1) + patches.sides[c] as isize
    };
    for [first_x, first_y] in [[0, 0], [0, 1], [1, 0], [1, 1]] {
        let xs = pieces(patches.counts[0], 1).skip(first_x).step_by(2);
        let ys = pieces(patches.counts[1], ROW_PATCHES).skip(first_y).step_by(2);
        let mut tasks = Vec::new();
        for (x, (top, rows)) in xs.clone().zip(cut(sum.view_mut(), 0, xs.map(|x| span(0, &x)))) {
            for (ys, (left, own)) in ys.clone().zip(cut(rows, 1, ys.clone().map(|ys| span(1, &ys)))) {
                tasks.push((Task { x: x.start, ys }, [top, left], own));
            }
        }
        tasks.into_iter().in_parallel().for_each_init(
            PatchBuffers::default,
            |buffers, (task, [top, left], mut own)| {
                dispatch!(Level::new(), simd => for t in 0..patches.counts[2] {
                    let [x, y, time] = task.corner(patches, t);
                    discard_row(simd, &fft, rule, (cube, guide), &task, t, buffers);
                    fft.write(simd, &buffers.sum, [x - top, y - left, time], &mut own);
                });
            },
        );
    }
}

/// Leaves in `buffers.sum` what `rule` removes from the patches of `task` at time index `t`.
#[inline(always)]
fn discard_row<S: Simd>(
    simd: S,
    fft: &PatchFft,
    rule: &PatchRule,
    (cube, guide): (&[f32], &Guide<'_, HostArray>),
    task: &Task,
    t: usize,
    buffers: &mut PatchBuffers,
) {
    let PatchBuffers { own, guide: guide_spectra, sum, patch, guide_patch, power } = buffers;
    let patches = &fft.patches;
    let corner = task.corner(patches, t);
    let columns = task.columns(patches);
    fft.read(simd, (cube, patches.shape, patches.stored), corner, columns, own);
    sum.clear_like(own);
    let (source, stride) = match *guide {
        Guide::Own => (None, 1),
        Guide::Twin(cube) => (Some((&cube[..], patches.shape, patches.stored)), 1),
        Guide::Coarse { cube, shape, stride } => (Some((&cube[..], shape, shape)), stride),
    };
    let in_guide = |c: usize, start: isize| coarse_start(start, patches.sides[c], stride);
    if let Some(source) = source {
        fft.read(simd, source, [0, 1, 2].map(|c| in_guide(c, corner[c])), columns, guide_spectra);
    }
    for y in task.ys.clone() {
        let start = patches.start(1, y);
        let column = (start - corner[1]) as usize;
        fft.forward(simd, own, column, patch);
        let mean = fft.power(simd, patch, if source.is_some() { 0.0 } else { rule.side }, power);
        if source.is_some() {
            fft.forward(
                simd,
                guide_spectra,
                (in_guide(1, start) - in_guide(1, corner[1])) as usize,
                guide_patch,
            );
            fft.power(simd, guide_patch, rule.side, power);
        }
        shrink(rule, mean, stride > 1, &power[0], patch);
        fft.inverse(simd, patch, column, sum);
    }
}

/// Leaves in `patch`, which has this `mean` power, what `rule` removes from it. A guide that `is_coarse` is scaled
/// to that mean at each frequency.
#[inline(always)]
fn shrink<S: Simd>(rule: &PatchRule, mean: f32x16<S>, is_coarse: bool, guide: &[Power], patch: &mut Patch) {
    let simd = mean.simd;
    let level =
        f32x16::load_array_ref(simd, &rule.noise) + rule.relative * mean.reduce_sum() / FREQUENCIES as f32;
    let one = f32x16::splat(simd, 1.0);
    // The two factors stay apart, since their product could overflow.
    let [normaliser, scale] = if is_coarse { [one / (mean_of(simd, guide) + TINY), mean] } else { [one; 2] };
    let floor = level * rule.floor;
    let noise = level.mul_add(rule.softness, TINY);
    let mut guide = guide.iter();
    for row in patch.rows() {
        for (spectrum, power) in row.iter_mut().zip(&mut guide) {
            let signal = (f32x16::load_array_ref(simd, &power.0) * normaliser).mul_sub(scale, floor).max(0.0);
            let removed = noise / (signal + noise);
            let (low, high) = removed.interleave(removed);
            (f32x16::load_array_ref(simd, &spectrum.0[0]) * low).store_array(&mut spectrum.0[0]);
            (f32x16::load_array_ref(simd, &spectrum.0[1]) * high).store_array(&mut spectrum.0[1]);
        }
    }
}
