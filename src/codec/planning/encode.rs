//! Encodes one segment to its goal.

use crate::Result;
use crate::array::live::live_peak;
use crate::array::{Region, copy_of, energy, flat, flat_mut, is_live, magnitude, part, sides, whole};
use crate::backend::AnyEngine;
use crate::codec::Effort;
use crate::codec::VERSION;
use crate::codec::bytes::Reader;
use crate::codec::entropy::model::ModelKind;
use crate::codec::format::segment::{Layers, Preamble, Segment, SegmentContext, exact_samples};
use crate::codec::lossy::blocks::{choose_blocks, default_blocks, magnitudes, sampled_magnitudes};
use crate::codec::lossy::layer::Layer;
use crate::codec::lossy::normalised::Normalised;
use crate::codec::lossy::packets;
use crate::codec::lossy::quantise::{Coded, LAMBDA, Quantiser, code_samples};
use crate::codec::lossy::rate::{Magnitudes, Metric, OperatingPoint, Search};
use crate::codec::quality::{Quality, Times};
use crate::codec::target::EncoderSettings;
use crate::runtime::Monitor;
use ndarray::Array3;
use rayon::prelude::*;
use std::cell::Cell;

/// The share of the peak by which two machines' decoding may differ, or storing as IBM may round.
const ROUNDING: f64 = 1.0 / (1 << 18) as f64;
/// In a segment this small, trials cost nothing and outcomes jump about.
const SMALL: usize = 1 << 16;
/// The exact segment is tried if it is this tiny, or has this many bits for each sample that differs from the one before.
const TINY: usize = 1 << 12;
const HOPEFUL_BITS: f64 = 4.0;
/// By effort, how far under its size or its error a search may stop, as a natural logarithm. All
/// lie within the promised 3% and 0.5 dB.
const SIZE_SLACK: [f64; 3] = [0.02, 0.006, 0.003];
const ERROR_SLACK: [f64; 3] = [0.04, 0.02, 0.01];
/// The slope of the squared error against the step, in logarithms: 2 if every coefficient were
/// coded, and less since most are zero.
const ERROR_SLOPE: f64 = 1.5;
/// The first step of a pointwise bound, in bounds. It leaves few samples to correct.
const FIRST_FACTOR: f64 = 1.5;
/// By effort, the ratios by which that step is then varied while the segment shrinks.
const RATIOS: [&[f64]; 3] = [&[], &[1.3, 0.8], &[1.3, 0.8, 1.1, 0.92]];
/// Beyond this factor the corrections hold everything.
const LAST_FACTOR: f64 = 50.0;
/// Gains take at most one part in this many of a size.
const GAINS_PART: usize = 5;
/// By effort, the rounds in which free samples are filled.
const FILLING_ROUNDS: [u32; 3] = [0, 12, 32];
/// By effort, the rounds of the sparse fit.
const FIT_ROUNDS: [usize; 3] = [8, 24, 60];

/// A segment's bytes, and how near they come to it.
pub(super) struct Encoded {
    pub bytes: Vec<u8>,
    pub quality: Quality,
    /// Of the measure that it was coded to.
    pub point: OperatingPoint,
}

/// One class of a segment, as a cube of its own.
pub(super) struct ClassCube<'a> {
    pub class: usize,
    pub context: SegmentContext<'a>,
    pub region: &'a Region,
    /// The samples as they are stored, and with their marks.
    pub stored: &'a Array3<f32>,
    pub marked: &'a Array3<f32>,
    /// Its live traces and its mask.
    pub preamble: &'a Preamble,
    pub settings: EncoderSettings,
    pub times: Times,
    pub monitor: &'a Monitor,
}

impl ClassCube<'_> {
    pub fn encoder(&self) -> SegmentEncoder<'_> {
        let rest = Normalised::new(self.marked, self.preamble.live.contains(&false));
        let preamble = Preamble { offset: rest.offset, exponent: rest.exponent, ..self.preamble.clone() };
        SegmentEncoder { input: self, effort: self.settings.effort, preamble, rest, reported: Cell::new(0.0) }
    }
}

pub(super) struct SegmentEncoder<'a> {
    input: &'a ClassCube<'a>,
    effort: Effort,
    preamble: Preamble,
    rest: Normalised,
    /// The progress that the next trial starts from, once the blocks are chosen.
    reported: Cell<f64>,
}

impl SegmentEncoder<'_> {
    fn shape(&self) -> [usize; 3] {
        sides(self.input.region)
    }

    /// Balanced coefficients are on one scale in all segments, and others are in the samples' unit.
    pub fn magnitudes(mut self) -> Magnitudes {
        self.balance(usize::MAX);
        magnitudes(self.rest.values.view())
            .scaled(1.0, if self.input.settings.balance { 0 } else { self.rest.exponent })
    }

    /// Balances the rest, if that is wished for, with gains of at most `most` bytes. Returns their bytes.
    fn balance(&mut self, most: usize) -> usize {
        if self.input.settings.balance {
            self.rest.balance(most);
        }
        self.rest.gains.as_ref().map_or(0, Vec::len)
    }

    fn kind(&self) -> ModelKind {
        if self.effort == Effort::Fast { ModelKind::Quick } else { ModelKind::Trained }
    }

    /// Decodes `bytes` as a reader will, to see what they really give. Its `layers` have their levels already.
    fn measured(&self, bytes: Vec<u8>, layers: Vec<Coded>) -> Result<Encoded> {
        let mut segment = Segment::read(&self.input.context, self.input.region, &bytes)?;
        segment.set_levels(layers.into_iter().map(|layer| layer.levels).collect());
        let decoded = segment.window(&self.input.context, &whole(self.shape()))?;
        Ok(Encoded {
            bytes,
            quality: Quality::of(self.input.marked, &decoded, self.input.times),
            point: OperatingPoint::default(),
        })
    }

    fn with_cosines(&self, cosines: Coded) -> Result<Encoded> {
        let layers =
            Layers { gains: self.rest.gains.as_deref(), cosines: Some(&cosines.bytes), ..Layers::default() };
        self.measured(self.preamble.lossy(layers), vec![cosines])
    }

    /// That of `metric` at `step`, with the step on a scale that all segments share.
    fn operating_point(&self, quantiser: &Quantiser, metric: Metric, step: f64) -> OperatingPoint {
        let point = metric.operating_point(&quantiser.magnitudes(), step);
        let unit = if self.rest.gains.is_some() { 1.0 } else { self.rest.unit() };
        OperatingPoint { log_step: point.log_step + unit.ln(), ..point }
    }

    fn measured_without_layers(&self) -> Result<Encoded> {
        self.measured(self.without_layers(), Vec::new())
    }

    /// The segment with no layers: only its constant.
    pub fn without_layers(&self) -> Vec<u8> {
        self.preamble.without_layers()
    }

    pub fn exact(&self) -> Result<Encoded> {
        let bytes = exact_samples(
            self.input.stored,
            &self.input.monitor.part(self.reported.get(), self.reported.get()),
        )?;
        Ok(Encoded {
            bytes,
            quality: Quality::of(self.input.marked, self.input.stored, self.input.times),
            point: OperatingPoint::default(),
        })
    }

    /// The exact segment if it takes at most `bytes`. It is tried only where it has a chance.
    fn exact_within(&self, bytes: usize) -> Result<Option<Encoded>> {
        let samples = flat(self.input.marked).par_chunks(SMALL);
        let changing =
            samples.map(|input| input.iter().zip(&input[1..]).filter(|(a, b)| (*a - *b).abs() > 0.0).count());
        let is_hopeful = self.input.marked.len() <= TINY
            || changing.sum::<usize>() as f64 * HOPEFUL_BITS <= 8.0 * bytes as f64;
        Ok(is_hopeful.then(|| self.exact()).transpose()?.filter(|exact| exact.bytes.len() <= bytes))
    }

    /// `found`, unless it is missing or the exact segment is no larger.
    fn or_exact(&self, found: Option<Encoded>) -> Result<Encoded> {
        let Some(found) = found else { return self.exact() };
        Ok(self.exact_within(found.bytes.len())?.unwrap_or(found))
    }

    /// Turns the rest into coefficients, in the blocks that suit the step that `step_for` gives.
    fn transform(&mut self, step_for: impl Fn(&Magnitudes) -> f64) -> Result<Quantiser> {
        let mut lapped = default_blocks(self.shape());
        if self.effort > Effort::Fast {
            let step_of = |rest: &Normalised| {
                let magnitudes = sampled_magnitudes(rest.values.view());
                step_for(&magnitudes).max(magnitudes.finest_step())
            };
            let mut step = step_of(&self.rest);
            if !self.rest.free.is_empty() {
                let rounds = FILLING_ROUNDS[self.effort as usize];
                self.rest.fill_free_samples(&lapped, step, rounds, &self.input.monitor.part(0.0, 0.1))?;
                step = step_of(&self.rest);
            }
            lapped = choose_blocks(
                self.rest.values.view(),
                lapped,
                step,
                self.effort,
                &self.input.monitor.part(0.1, 0.5),
            )?;
        }
        self.rest.free = Vec::new();
        Ok(Quantiser::of_cosines(lapped, std::mem::take(&mut self.rest.values), self.kind()))
    }

    fn search(&self, quantiser: &Quantiser, limit: f64, slope: f64, tolerance: f64) -> Search {
        let finest = quantiser.magnitudes().finest_step();
        let max_trials = if quantiser.len() <= 2 * SMALL { 48 } else { 16 };
        Search { limit, tolerance, slope, steps: finest..=finest * 2f64.powi(30), max_trials }
    }

    /// The layer whose `metric` comes nearest to the limit of `search` without passing it, and its step.
    fn layer_within(
        &self,
        quantiser: &Quantiser,
        metric: Metric,
        search: &Search,
        lambda: f32,
    ) -> Result<Option<(f64, Coded)>> {
        let start = metric.step_for(&quantiser.magnitudes(), search.limit);
        if lambda == LAMBDA
            && let Some(found) = quantiser.rate_controlled(metric, search, start, &self.next_trial()?)?
        {
            return Ok(Some(found));
        }
        search.run(start, |step| {
            self.next_trial()?;
            let layer = quantiser.at_step(step, lambda);
            Ok((layer.cost(metric), layer))
        })
    }

    /// Where few coefficients count, size and error jump as the step changes, and may jump over
    /// the goal. Another price moves the jumps.
    fn prices(&self) -> &'static [f32] {
        &[LAMBDA, 0.06, 0.18, 0.02, 0.3, 0.0, 0.14, 0.09]
            [..if self.input.marked.len() <= 16 * SMALL { 8 } else { 2 }]
    }

    /// The monitor of the next of an unknown number of trials.
    fn next_trial(&self) -> Result<Monitor> {
        let start = self.reported.get().max(0.5);
        self.reported.set(start + 0.3 * (1.0 - start));
        let monitor = self.input.monitor.part(start, self.reported.get());
        monitor.report(0.0).map(|()| monitor)
    }

    /// The least error in at most `budget` bytes, or the bare segment if that is larger.
    pub fn into_size(mut self, budget: usize) -> Result<Encoded> {
        if !is_live(flat(&self.rest.values))
            && let without_layers = self.measured_without_layers()?
            && without_layers.quality.all.error == 0.0
        {
            return Ok(without_layers);
        }
        if let Some(exact) = self.exact_within(budget)? {
            return Ok(exact);
        }
        let room = budget.saturating_sub(self.without_layers().len());
        let room = (room - self.balance(room / GAINS_PART)) as f64;
        let quantiser = self.transform(|all| Metric::Bytes.step_for(all, room))?;
        let slope = -1.0 / (1.0 + 0.7 * 8.0 * room / quantiser.len() as f64);
        let search = self.search(&quantiser, room, slope, SIZE_SLACK[self.effort as usize]);
        let mut best = None::<(f64, Coded)>;
        for &lambda in self.prices() {
            let found = self.layer_within(&quantiser, Metric::Bytes, &search, lambda)?;
            best = best.into_iter().chain(found).max_by_key(|(_, layer)| layer.bytes.len());
            if best.as_ref().is_none_or(|(_, best)| best.bytes.len() as f64 + 4.0 > 0.975 * room) {
                break;
            }
        }
        let Some((step, cosines)) = best else { return self.measured_without_layers() };
        let point = self.operating_point(&quantiser, Metric::Bytes, step);
        drop(quantiser);
        Ok(Encoded { point, ..self.with_cosines(cosines)? })
    }

    /// The fewest bytes whose squared errors sum to at most `allowed`.
    pub fn into_error(mut self, allowed: f64) -> Result<Encoded> {
        let mut scaled = allowed / self.rest.unit().powi(2);
        let unbalanced = energy(flat(&self.rest.values));
        if unbalanced <= scaled
            && let without_layers = self.measured_without_layers()?
            && without_layers.quality.all.error <= allowed
        {
            return Ok(without_layers);
        }
        if self.balance(usize::MAX) > 0 && unbalanced > 0.0 {
            scaled *= energy(flat(&self.rest.values)) / unbalanced;
        }
        let quantiser = self.transform(|all| Metric::Error.step_for(all, scaled))?;
        let mut best = None::<Encoded>;
        for &lambda in self.prices() {
            let found = self.within_error(&quantiser, [allowed, scaled], lambda)?;
            best = best
                .into_iter()
                .chain(found)
                .max_by(|a, b| a.quality.all.error.total_cmp(&b.quality.all.error));
            if best
                .as_ref()
                .is_none_or(|best| best.quality.all.error >= 0.9 * allowed || self.input.settings.balance)
            {
                break;
            }
        }
        drop(quantiser);
        self.or_exact(best)
    }

    /// The segment whose error is just within what is `allowed`, which is `scaled` in the layer's unit.
    fn within_error(
        &self,
        quantiser: &Quantiser,
        [allowed, mut scaled]: [f64; 2],
        lambda: f32,
    ) -> Result<Option<Encoded>> {
        let tolerance = ERROR_SLACK[self.effort as usize];
        let real = self.search(quantiser, allowed, ERROR_SLOPE, 2.0 * tolerance);
        let mut step = Metric::Error.step_for(&quantiser.magnitudes(), scaled);
        // The transform keeps energy, so the coefficients' error is the samples'. Marks and rounding
        // change it, by a ratio that the first try shows.
        for _ in 0..2 {
            let search = self.search(quantiser, scaled, ERROR_SLOPE, tolerance);
            let Some(found) = self.layer_within(quantiser, Metric::Error, &search, lambda)? else {
                break;
            };
            step = found.0;
            let own = found.1.error;
            let encoded = self.with_cosines(found.1)?;
            // A balanced layer has met the SNR itself, and weak parts would miss it at a coarser step.
            if real.accepts(encoded.quality.all.error)
                || self.input.settings.balance && encoded.quality.all.error <= allowed
            {
                return Ok(Some(Encoded {
                    point: self.operating_point(quantiser, Metric::Error, step),
                    ..encoded
                }));
            }
            scaled = own * (allowed / encoded.quality.all.error).clamp(0.1, 10.0) * (-tolerance / 2.0).exp();
        }
        let found = real.run(step, |step| {
            self.next_trial()?;
            self.with_cosines(quantiser.at_step(step, lambda))
                .map(|encoded| (encoded.quality.all.error, encoded))
        })?;
        Ok(found.map(|(step, encoded)| Encoded {
            point: self.operating_point(quantiser, Metric::Error, step),
            ..encoded
        }))
    }

    /// Few bytes that keep every sample within `bound`, on any machine.
    pub fn into_bound(mut self, bound: f64) -> Result<Encoded> {
        let unit = self.rest.unit();
        let rounding = ROUNDING * f64::from(live_peak(flat(self.input.marked))).max(unit);
        // Rounding to integers forgives up to half a unit, and adds as much.
        let integers = self.input.context.rounding.is_some_and(|format| format.range().is_some());
        let reach = (if integers { bound.floor() + 0.5 } else { bound } - 2.0 * rounding) / unit;
        if f64::from(magnitude(flat(&self.rest.values))) <= reach.max(0.0)
            && let without_layers = self.measured_without_layers()?
            && without_layers.quality.all.max_error <= bound
        {
            return Ok(without_layers);
        }
        if reach * unit < rounding {
            return self.exact();
        }
        let rest = copy_of(&self.rest.values);
        let quantiser = self.transform(|_| FIRST_FACTOR * reach)?;
        let finest = quantiser.magnitudes().finest_step();
        // A coarser step saves on coefficients and leaves more samples to correct.
        let attempt = |factor: f64| {
            self.next_trial()?;
            self.corrected(&rest, quantiser.at_step((factor * reach).max(finest), LAMBDA), reach)
        };
        let mut factor = FIRST_FACTOR;
        let mut best = attempt(factor)?;
        for ratio in RATIOS[self.effort as usize] {
            while factor < LAST_FACTOR {
                let other = attempt(factor * ratio)?;
                if other.len() >= best.len() {
                    break;
                }
                factor *= ratio;
                best = other;
            }
        }
        drop((quantiser, rest));
        self.or_exact(
            Some(self.measured(best, Vec::new())?).filter(|found| found.quality.all.max_error <= bound),
        )
    }

    /// The segment of these `cosines`, with the corrections that bring them within `reach` of `rest`.
    fn corrected(&self, rest: &Array3<f32>, cosines: Coded, reach: f64) -> Result<Vec<u8>> {
        let mut layer = Layer::read(&mut Reader(&cosines.bytes), self.shape(), true, VERSION)?;
        layer.set_levels(cosines.levels);
        let mut misses = layer.window(&whole(self.shape()))?;
        drop(layer);
        let samples = flat_mut(&mut misses).par_iter_mut().zip(flat(rest)).zip(flat(self.input.marked));
        samples
            .with_min_len(SMALL)
            .for_each(|((miss, rest), sample)| *miss = if sample.is_nan() { 0.0 } else { rest - *miss });
        let corrections = code_samples(misses, 2.0 * reach, self.kind()).bytes;
        Ok(self.preamble.lossy(Layers {
            cosines: Some(&cosines.bytes),
            corrections: Some(&corrections),
            ..Layers::default()
        }))
    }

    /// At most `count` wave packets, from an engine for the largest segment's shape.
    pub fn into_count(self, count: usize, engine: &AnyEngine) -> Result<Encoded> {
        if count == 0 || !is_live(flat(&self.rest.values)) {
            return self.measured_without_layers();
        }
        let mut padded = Array3::zeros(self.input.context.packet_shape);
        part(padded.view_mut(), &whole(self.shape())).assign(&self.rest.values);
        let packets = packets::encode(
            engine,
            flat(&padded),
            count,
            FIT_ROUNDS[self.effort as usize],
            &self.input.monitor.part(0.0, 0.9),
        )?;
        drop(padded);
        self.measured(
            self.preamble.lossy(Layers { packets: packets.as_deref(), ..Layers::default() }),
            Vec::new(),
        )
    }
}
