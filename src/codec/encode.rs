//! Encodes one segment to its goal.

use super::bytes::Reader;
use super::lapped::{Lapped, MAX_BLOCK};
use super::layer::{self, PRICE};
use super::rate::{Magnitudes, Measure, Search};
use super::segment::{Frame, Layers, Preamble};
use super::{Effort, packets};
use crate::Result;
use crate::backend::AnyEngine;
use crate::monitor::Monitor;
use crate::ranges::{Region, cells, part, sides, whole};
use crate::samples::{Comparison, flat, flat_mut, is_live, peak, unit};
use ndarray::{Array3, ArrayView3};
use rayon::prelude::*;
use std::array::from_fn;

/// The share of the peak by which two machines' decoding may differ, or storing as IBM may round.
const ROUNDING: f64 = 1.0 / (1 << 18) as f64;
/// The sides that a block may have.
const SIDES: [usize; 10] = [4, 6, 8, 12, 16, 24, 32, 48, 64, MAX_BLOCK];
/// In a segment this small, trials cost nothing and outcomes jump about.
const SMALL: usize = 1 << 16;

/// A segment's bytes, and how near they come to it.
pub(super) type Encoded = (Vec<u8>, Comparison);

pub(super) struct SegmentEncoder<'a> {
    frame: Frame<'a>,
    region: &'a Region,
    cube: &'a Array3<f32>,
    preamble: Preamble,
    /// What the layers have to hold, in their unit.
    rest: Array3<f32>,
    effort: Effort,
    monitor: &'a Monitor,
}

/// The blocks to start from: about 4096 samples, whichever axes the cube has.
fn usual_blocks(shape: [usize; 3]) -> Lapped {
    let long_axes = shape.iter().filter(|&&len| len > 2).count();
    Lapped::new(shape, [[MAX_BLOCK, 64, 32, 16][long_axes]; 3], 128)
}

impl<'a> SegmentEncoder<'a> {
    pub fn new(
        frame: Frame<'a>,
        region: &'a Region,
        cube: &'a Array3<f32>,
        effort: Effort,
        monitor: &'a Monitor,
    ) -> Self {
        let (nt, mut rest) = (cube.dim().2, cube.clone());
        let live: Vec<bool> = flat(cube).chunks(nt).map(is_live).collect();
        if let Some(trend) = frame.trend {
            trend.add_to(region, &mut rest, -1.0, &live);
        }
        let count = (nt * live.iter().filter(|&&live| live).count()).max(1) as f64;
        let mean = flat(&rest).iter().map(|&x| f64::from(x)).sum::<f64>() / count;
        // A small mean costs the layers nothing, and taking it out would fill silent stretches.
        let offset =
            if 16.0 * mean * mean * count > crate::samples::energy(flat(&rest)) { mean as f32 } else { 0.0 };
        let unit = unit(peak(flat(&rest)).unwrap_or(f32::MAX));
        flat_mut(&mut rest)
            .par_chunks_mut(nt)
            .zip(&live)
            .with_min_len(64)
            .filter(|(_, live)| **live)
            .for_each(|(trace, _)| {
                trace.iter_mut().for_each(|x| *x = ((f64::from(*x) - f64::from(offset)) / unit) as f32);
            });
        Self {
            frame,
            region,
            cube,
            preamble: Preamble { live, offset, exponent: unit.log2().round() as i32 },
            rest,
            effort,
            monitor,
        }
    }

    fn unit(&self) -> f64 {
        f64::from(self.preamble.exponent).exp2()
    }

    fn shape(&self) -> [usize; 3] {
        sides(self.region)
    }

    pub fn magnitudes(&self) -> Magnitudes {
        Magnitudes::new(&usual_blocks(self.shape()).forward(flat(&self.rest)), self.unit())
    }

    /// Decodes `bytes` as a reader will, to see what they really give.
    fn measured(&self, bytes: Vec<u8>) -> Result<Encoded> {
        let comparison = Comparison::of(flat(self.cube), flat(&self.frame.decode(self.region, &bytes)?));
        Ok((bytes, comparison))
    }

    fn with_cosines(&self, cosines: &[u8]) -> Vec<u8> {
        self.preamble.lossy(Layers { cosines: Some(cosines), ..Layers::default() })
    }

    /// The segment with no layers: its constant and the coarse grid.
    pub fn bare(&self) -> Vec<u8> {
        if self.preamble.live.contains(&true) { self.preamble.lossy(Layers::default()) } else { Vec::new() }
    }

    fn exact(&self) -> Encoded {
        (self.preamble.exact(self.cube), Comparison::of(flat(self.cube), flat(self.cube)))
    }

    /// The exact segment if it takes at most `bytes`. It is tried only where it has a chance.
    fn exact_within(&self, bytes: usize) -> Option<Encoded> {
        let hopeful = self.cube.len() <= SMALL
            || flat(self.cube).iter().filter(|&&x| x != 0.0).count() <= bytes + bytes / 2;
        hopeful.then(|| self.exact()).filter(|exact| exact.0.len() <= bytes)
    }

    /// `found`, unless it is missing or the exact segment is no larger.
    fn or_exact(&self, found: Option<Encoded>) -> Encoded {
        found.map_or_else(|| self.exact(), |found| self.exact_within(found.0.len()).unwrap_or(found))
    }

    /// Chooses the blocks for the step that `first_step` gives, and returns them, the
    /// coefficients and that step.
    fn transform(&mut self, first_step: impl Fn(&Magnitudes) -> f64) -> Result<(Lapped, Vec<f32>, f64)> {
        let usual = usual_blocks(self.shape());
        let mut blocks = usual.forward(flat(&self.rest));
        let mut step = first_step(&Magnitudes::new(&blocks, 1.0));
        if self.effort > Effort::Fast && self.preamble.live.contains(&false) {
            blocks = self.fill_dead_traces(&usual, blocks, step)?;
            step = first_step(&Magnitudes::new(&blocks, 1.0));
        }
        let step = step.max(finest_step(&blocks));
        let lapped =
            choose_blocks(self.rest.view(), usual, step as f32, self.effort, &self.monitor.part(0.1, 0.5))?;
        if lapped != usual {
            drop(blocks);
            blocks = lapped.forward(flat(&self.rest));
        }
        Ok((lapped, blocks, step))
    }

    /// Dead traces are zeroed after decoding, so they may hold whatever is cheapest to code. Their
    /// zeros would be sharp edges; thresholding with a falling level finds better.
    fn fill_dead_traces(&mut self, lapped: &Lapped, mut blocks: Vec<f32>, step: f64) -> Result<Vec<f32>> {
        let (rounds, nt) = (if self.effort == Effort::Best { 32 } else { 12 }, self.shape()[2]);
        let first = (0.2 * f64::from(peak(&blocks).unwrap_or(0.0))).max(step);
        for round in 0..rounds {
            self.monitor.report(0.1 * f64::from(round) / f64::from(rounds))?;
            let level = (first * (0.3 * step / first).powf(f64::from(round + 1) / f64::from(rounds))) as f32;
            blocks
                .par_iter_mut()
                .with_min_len(SMALL)
                .for_each(|value| *value = if value.abs() > level { *value } else { 0.0 });
            lapped.invert(&mut blocks);
            let mut smooth = vec![0.0; self.rest.len()];
            lapped.merge(&std::mem::take(&mut blocks), &mut smooth);
            let traces =
                flat_mut(&mut self.rest).chunks_mut(nt).zip(smooth.chunks(nt)).zip(&self.preamble.live);
            for ((trace, smooth), _) in traces.filter(|(_, live)| !**live) {
                trace.iter_mut().zip(smooth).for_each(|(sample, smooth)| *sample += 1.5 * (smooth - *sample));
            }
            blocks = lapped.forward(flat(&self.rest));
        }
        Ok(blocks)
    }

    fn search(&self, blocks: &[f32], limit: f64, slope: f64, slack: f64) -> Search {
        let steps = finest_step(blocks)..=finest_step(blocks) * 2f64.powi(30);
        Search { limit, slack, slope, steps, trials: if blocks.len() <= 2 * SMALL { 48 } else { 16 } }
    }

    /// Where few coefficients count, size and error jump as the step changes, and may jump over
    /// the goal. Another price moves the jumps.
    fn prices(&self) -> &'static [f32] {
        &[PRICE, 0.06, 0.18, 0.02, 0.3, 0.0, 0.14, 0.09][..if self.cube.len() <= 16 * SMALL { 8 } else { 2 }]
    }

    /// Reports progress for the next of an unknown number of trials.
    fn tick(&self, trials: &mut i32) -> Result<()> {
        *trials += 1;
        self.monitor.report(1.0 - 0.5 * 0.7f64.powi(*trials - 1))
    }

    /// The least error in at most `budget` bytes, or the bare segment if that is larger.
    pub fn into_size(mut self, budget: usize) -> Result<Encoded> {
        if !is_live(flat(&self.rest))
            && let bare = self.measured(self.bare())?
            && bare.1.error == 0.0
        {
            return Ok(bare);
        }
        if let Some(exact) = self.exact_within(budget) {
            return Ok(exact);
        }
        let (preamble, mut trials) = (self.bare().len(), 0);
        let room = budget.saturating_sub(preamble) as f64;
        let (lapped, blocks, step) =
            self.transform(|all| Measure::Bytes.step_for(std::slice::from_ref(all), room))?;
        let slack = [0.024, 0.012, 0.004][self.effort as usize];
        let slope = -1.0 / (1.0 + 0.7 * 8.0 * room / blocks.len() as f64);
        let mut best = None::<Vec<u8>>;
        for &price in self.prices() {
            let found = self.search(&blocks, room, slope, slack).run(step, |step| {
                self.tick(&mut trials)?;
                let bytes = layer::encode(&lapped, &blocks, step as f32, price).bytes;
                Ok((bytes.len() as f64, bytes))
            })?;
            best = best.into_iter().chain(found.map(|found| found.1)).max_by_key(Vec::len);
            if best.as_ref().is_none_or(|best| best.len() as f64 + 4.0 > 0.975 * room) {
                break;
            }
        }
        drop(blocks);
        self.measured(best.map_or_else(|| self.bare(), |cosines| self.with_cosines(&cosines)))
    }

    /// The fewest bytes whose squared errors sum to at most `allowed`.
    pub fn into_error(mut self, allowed: f64) -> Result<Encoded> {
        let (scaled, mut trials) = (allowed / self.unit().powi(2), 0);
        if crate::samples::energy(flat(&self.rest)) <= scaled
            && let bare = self.measured(self.bare())?
            && bare.1.error <= allowed
        {
            return Ok(bare);
        }
        let (lapped, blocks, step) =
            self.transform(|all| Measure::Error.step_for(std::slice::from_ref(all), scaled))?;
        let (slack, mut best) = ([0.04, 0.02, 0.01][self.effort as usize], None::<Encoded>);
        for &price in self.prices() {
            let mut code = |step: f64| {
                self.tick(&mut trials).map(|()| layer::encode(&lapped, &blocks, step as f32, price))
            };
            // The transform keeps energy, so the coefficients' error is the samples'. Dead traces
            // and rounding change it; then the search goes on with real decoding.
            let quick = self
                .search(&blocks, scaled, 1.5, slack)
                .run(step, |step| code(step).map(|layer| (layer.error, layer.bytes)))?;
            let (step, mut known) = quick.map_or((step, None), |(step, bytes)| (step, Some(bytes)));
            let found = self.search(&blocks, allowed, 1.5, 2.0 * slack).run(step, |step| {
                let cosines = known.take().map_or_else(|| code(step).map(|layer| layer.bytes), Ok)?;
                self.measured(self.with_cosines(&cosines)).map(|encoded| (encoded.1.error, encoded))
            })?;
            best = best
                .into_iter()
                .chain(found.map(|found| found.1))
                .max_by(|a, b| a.1.error.total_cmp(&b.1.error));
            if best.as_ref().is_none_or(|best| best.1.error >= 0.9 * allowed) {
                break;
            }
        }
        drop(blocks);
        Ok(self.or_exact(best))
    }

    /// Few bytes that keep every sample within `bound`, on any machine.
    pub fn into_bound(mut self, bound: f64) -> Result<Encoded> {
        let rounding = ROUNDING * f64::from(peak(flat(self.cube)).unwrap_or(f32::MAX)).max(self.unit());
        // Rounding to integers forgives up to half a unit, and adds as much.
        let integers = self.frame.header.integers.is_some();
        let reach = (if integers { bound.floor() + 0.5 } else { bound } - 2.0 * rounding) / self.unit();
        if f64::from(peak(flat(&self.rest)).unwrap_or(f32::MAX)) <= reach.max(0.0)
            && let bare = self.measured(self.bare())?
            && bare.1.max_error <= bound
        {
            return Ok(bare);
        }
        if reach * self.unit() < rounding {
            return Ok(self.exact());
        }
        let (lapped, blocks, _) = self.transform(|_| 1.5 * reach)?;
        let (shape, mut trials) = (self.shape(), 0);
        // A coarser step saves on coefficients and leaves more samples to correct.
        let mut attempt = |factor: f64| -> Result<Vec<u8>> {
            self.tick(&mut trials)?;
            let cosines =
                layer::encode(&lapped, &blocks, (factor * reach).max(finest_step(&blocks)) as f32, PRICE)
                    .bytes;
            let mut misses = vec![0.0; self.rest.len()];
            layer::add(&mut Reader(&cosines), shape, true, &mut misses)?;
            let traces = misses
                .par_chunks_mut(shape[2])
                .zip(flat(&self.rest).par_chunks(shape[2]))
                .zip(&self.preamble.live);
            traces.with_min_len(64).for_each(|((misses, trace), &live)| {
                misses
                    .iter_mut()
                    .zip(trace)
                    .for_each(|(miss, sample)| *miss = if live { sample - *miss } else { 0.0 });
            });
            let corrections = layer::encode_samples(shape, &misses, 2.0 * reach as f32);
            Ok(self.preamble.lossy(Layers {
                packets: None,
                cosines: Some(&cosines),
                corrections: Some(&corrections),
            }))
        };
        let (mut factor, mut best) = (1.5, attempt(1.5)?);
        for ratio in [&[][..], &[1.3, 0.8], &[1.3, 0.8, 1.1, 0.92]][self.effort as usize] {
            while let (true, other) = (factor < 50.0, attempt(factor * ratio)?)
                && other.len() < best.len()
            {
                (factor, best) = (factor * ratio, other);
            }
        }
        drop(blocks);
        Ok(self.or_exact(Some(self.measured(best)?).filter(|found| found.1.max_error <= bound)))
    }

    /// At most `count` wave packets, from an engine for the largest segment's shape.
    pub fn into_count(self, count: usize, engine: &AnyEngine) -> Result<Encoded> {
        if count == 0 || !is_live(flat(&self.rest)) {
            return self.measured(self.bare());
        }
        let mut padded = Array3::zeros(self.frame.header.segments.sides());
        part(padded.view_mut(), &whole(self.shape())).assign(&self.rest);
        let packets = packets::encode(
            engine,
            flat(&padded),
            count,
            [8, 24, 60][self.effort as usize],
            &self.monitor.part(0.0, 0.9),
        )?;
        drop(padded);
        self.measured(self.preamble.lossy(Layers { packets: packets.as_deref(), ..Layers::default() }))
    }
}

/// The step below which levels would overflow.
fn finest_step(blocks: &[f32]) -> f64 {
    f64::from(peak(blocks).unwrap_or(0.0)).max(1e-9) * 2f64.powi(-29)
}

/// Walks from `usual` through block sides and windows while error plus priced bits falls, on as
/// much of the cube's middle as the effort affords.
fn choose_blocks(
    cube: ArrayView3<'_, f32>,
    usual: Lapped,
    step: f32,
    effort: Effort,
    monitor: &Monitor,
) -> Result<Lapped> {
    let (most_samples, sweeps) = [(0, 0), (1 << 20, 1), (1 << 23, 3)][effort as usize];
    if sweeps == 0 {
        return Ok(usual);
    }
    let mut shape = usual.shape;
    while cells(shape) > most_samples {
        let longest = (0..3).rev().max_by_key(|&c| shape[c] * if c == 2 { 1 } else { 3 }).unwrap_or(0);
        shape[longest] = shape[longest] * 3 / 4;
    }
    let middle = part(cube, &from_fn(|c| (usual.shape[c] - shape[c]) / 2..(usual.shape[c] + shape[c]) / 2));
    let middle = middle.as_standard_layout();
    let samples = middle.as_slice().unwrap_or_default();

    // A choice is a place in `SIDES` for each axis, and a flatness in quarters.
    let lapped = |shape: [usize; 3], choice: [usize; 4]| {
        Lapped::new(shape, from_fn(|c| SIDES[choice[c]]), (64 * choice[3]).min(255) as u8)
    };
    let cost = |choice: [usize; 4]| {
        let lapped = lapped(shape, choice);
        let layer = layer::encode(&lapped, &lapped.forward(samples), step, PRICE);
        layer.error / f64::from(step).powi(2) + f64::from(PRICE) * 1.2 * 8.0 * layer.bytes.len() as f64
    };
    let mut choice: [usize; 4] =
        from_fn(|c| usual.room.get(c).map_or(2, |&side| SIDES.partition_point(|&known| known < side)));
    let (mut least, mut tried) = (cost(choice), vec![lapped(shape, choice)]);
    for (n, c) in [2, 0, 1, 3].into_iter().cycle().take(4 * sweeps).enumerate() {
        loop {
            monitor.report(n as f64 / (4 * sweeps) as f64)?;
            let moves = [choice[c].wrapping_sub(1), choice[c] + 1]
                .into_iter()
                .filter(|&to| to < if c == 3 { 5 } else { SIDES.len() });
            let mut near: Vec<[usize; 4]> =
                moves.map(|to| from_fn(|k| if k == c { to } else { choice[k] })).collect();
            near.retain(|&other| !tried.contains(&lapped(shape, other)));
            tried.extend(near.iter().map(|&other| lapped(shape, other)));
            let costs: Vec<_> = near.into_par_iter().map(|other| (cost(other), other)).collect();
            let Some(better) =
                costs.into_iter().filter(|other| other.0 < least).min_by(|a, b| a.0.total_cmp(&b.0))
            else {
                break;
            };
            (least, choice) = better;
        }
    }
    Ok(lapped(usual.shape, choice))
}
