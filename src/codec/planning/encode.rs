//! Encodes one segment to its goal.

use crate::Result;
use crate::array::live::live_peak;
use crate::array::{Region, cells, copy_of, energy, flat, flat_mut, is_live, magnitude, part, sides, whole};
use crate::backend::AnyEngine;
use crate::codec::Effort;
use crate::codec::VERSION;
use crate::codec::bytes::Reader;
use crate::codec::entropy::model::ModelKind;
use crate::codec::format::segment::{Layers, Preamble, Segment, SegmentContext, exact_samples};
use crate::codec::lossy::blocks::{
    BlockSearch, LARGE_CUBE, default_blocks, magnitudes, sampled_magnitudes, spread_parts,
};
use crate::codec::lossy::layer::Layer;
use crate::codec::lossy::normalised::Normalised;
use crate::codec::lossy::packets;
use crate::codec::lossy::quantise::{Coded, LAMBDA, Quantiser, code_samples};
use crate::codec::lossy::rate::{Magnitudes, Metric, OperatingPoint, Search};
use crate::codec::quality::{Placement, Quality};
use crate::codec::target::EncoderSettings;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use ndarray::{Array3, ArrayView3};
use std::cell::Cell;

/// Two machines' decoding may differ, or storing as IBM floats may round, by this fraction of the peak.
const ROUNDING: f64 = 1.0 / (1 << 18) as f64;
/// In a segment of this many samples, trials are cheap, and their results jump as the step changes.
const SMALL: usize = 1 << 16;
/// Lossless coding is tried on up to this many samples, or if it may take `EXACT_BITS` for each sample that changes.
const TINY: usize = 1 << 12;
const EXACT_BITS: f64 = 4.0;
/// A larger segment first tries one sample in so many, and goes on unless every part shows it to be so many times too large.
const EXACT_TRIAL_DIVISOR: usize = 16;
const EXACT_MARGIN: f64 = 1.5;
/// For each effort, how far under its size or its error a search may stop, as a natural logarithm. All lie within the
/// promised 3% and 0.5 dB.
const SIZE_TOLERANCE: [f64; 3] = [0.02, 0.006, 0.003];
const ERROR_TOLERANCE: [f64; 3] = [0.04, 0.02, 0.01];
/// The slope of the squared error against the step, in logarithms: 2 if every coefficient were
/// coded, and less since most are zero.
const ERROR_SLOPE: f64 = 1.5;
/// For a pointwise bound, the first step is this multiple of the bound. It leaves few samples to correct.
const FIRST_FACTOR: f64 = 1.5;
/// For each effort, the ratios by which that step is then varied while the segment shrinks.
const RATIOS: [&[f64]; 3] = [&[], &[1.3, 0.8], &[1.3, 0.8, 1.1, 0.92]];
/// Beyond this factor the corrections hold everything.
const MAX_FACTOR: f64 = 50.0;
/// The gains take at most a segment's bytes divided by this.
const GAINS_DIVISOR: usize = 5;
/// Where few coefficients count, size and error jump as the step changes, and may jump over the goal.
/// Another Lagrange multiplier moves the jumps, so these are tried in turn.
const LAMBDAS: [f32; 8] = [LAMBDA, 0.06, 0.18, 0.02, 0.3, 0.0, 0.14, 0.09];
/// No more of them are tried once a layer reaches this fraction of its size, or of its squared error.
const ENOUGH_SIZE: f64 = 0.975;
const ENOUGH_ERROR: f64 = 0.9;
/// For each effort, the rounds in which free samples are filled.
const FILLING_ROUNDS: [u32; 3] = [0, 12, 32];
/// For each effort, the rounds of the sparse fit.
const FIT_ROUNDS: [usize; 3] = [8, 24, 60];

/// A segment's bytes, and the error that they leave.
pub(super) struct Encoded {
    pub bytes: Vec<u8>,
    pub quality: Quality,
    /// The slope is that of the metric which the goal limits.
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
    /// The cube's live traces and its mask.
    pub preamble: &'a Preamble,
    pub settings: EncoderSettings,
    pub placement: Placement<'a>,
    pub monitor: &'a Monitor,
}

impl ClassCube<'_> {
    pub fn encoder(&self) -> SegmentEncoder<'_> {
        let normalised = Normalised::new(self.marked, self.preamble.live.contains(&false));
        let Normalised { offset, exponent, .. } = normalised;
        let preamble = Preamble { offset, exponent, ..self.preamble.clone() };
        let effort = self.settings.effort;
        SegmentEncoder { input: self, effort, preamble, normalised, progress: Cell::new(0.0) }
    }
}

pub(super) struct SegmentEncoder<'a> {
    input: &'a ClassCube<'a>,
    effort: Effort,
    preamble: Preamble,
    normalised: Normalised,
    /// The progress that the next trial starts from, once the blocks are chosen.
    progress: Cell<f64>,
}

/// Returns the number of live samples that differ from the one before.
fn count_changes(samples: &[f32]) -> f64 {
    let count = |chunk: &[f32]| chunk.iter().zip(&chunk[1..]).filter(|(a, b)| (*a - *b).abs() > 0.0).count();
    samples.chunks(SMALL).in_parallel().map(count).iter().sum::<usize>() as f64
}

impl SegmentEncoder<'_> {
    fn shape(&self) -> [usize; 3] {
        sides(self.input.region)
    }

    /// Returns the histogram of the coefficients, in the samples' unit. Balanced ones have one scale everywhere.
    pub fn magnitudes(mut self) -> Magnitudes {
        self.balance(usize::MAX);
        magnitudes(self.normalised.values.view())
            .scaled(1.0, if self.input.settings.balance { 0 } else { self.normalised.exponent })
    }

    /// Balances the samples if the settings ask for it, with gains of at most `max_bytes`. Returns the gains' length.
    fn balance(&mut self, max_bytes: usize) -> usize {
        if self.input.settings.balance {
            self.normalised.balance(max_bytes);
        }
        self.normalised.gains.as_ref().map_or(0, Vec::len)
    }

    fn kind(&self) -> ModelKind {
        if self.effort == Effort::Fast { ModelKind::Quick } else { ModelKind::Trained }
    }

    /// Returns whether speed matters more than the last bytes.
    fn is_hurried(&self) -> bool {
        cells(self.input.placement.volume_shape) > LARGE_CUBE && self.effort < Effort::Best
    }

    /// Decodes `bytes` as a reader will, and measures their error. The levels are taken from `layers`, if it has any.
    fn measured(&self, bytes: Vec<u8>, layers: Vec<Coded>) -> Result<Encoded> {
        let mut segment = Segment::read(&self.input.context, self.input.region, &bytes)?;
        segment.set_levels(layers.into_iter().map(|layer| layer.levels).collect());
        let decoded = segment.window(&self.input.context, &whole(self.shape()))?;
        let quality = Quality::of(self.input.marked, &decoded, self.input.placement);
        Ok(Encoded { bytes, quality, point: OperatingPoint::default() })
    }

    fn with_cosines(&self, cosines: Coded) -> Result<Encoded> {
        let gains = self.normalised.gains.as_deref();
        let layers = Layers { gains, cosines: Some(&cosines.bytes), ..Layers::default() };
        self.measured(self.preamble.lossy(layers), vec![cosines])
    }

    /// Returns the operating point at `step`, with the step on a scale that all segments share.
    fn operating_point(&self, quantiser: &Quantiser, metric: Metric, step: f64) -> OperatingPoint {
        let point = metric.operating_point(&quantiser.magnitudes(), step);
        let unit = if self.normalised.gains.is_some() { 1.0 } else { self.normalised.unit() };
        OperatingPoint { log_step: point.log_step + unit.ln(), ..point }
    }

    fn encode_empty(&self) -> Result<Encoded> {
        self.measured(self.without_layers(), Vec::new())
    }

    /// Returns the bytes of the segment with no layers, which holds only its mask and its offset.
    pub fn without_layers(&self) -> Vec<u8> {
        self.preamble.without_layers()
    }

    pub fn exact(&self) -> Result<Encoded> {
        let ClassCube { stored, marked, placement, monitor, .. } = *self.input;
        let bytes = exact_samples(stored, &monitor.part(self.progress.get(), self.progress.get()))?;
        Ok(Encoded {
            bytes,
            quality: Quality::of(marked, stored, placement),
            point: OperatingPoint::default(),
        })
    }

    /// Returns the lossless segment if it takes at most `bytes`. It is tried only if it is likely to fit.
    fn exact_within(&self, bytes: usize) -> Result<Option<Encoded>> {
        let changing = count_changes(flat(self.input.marked));
        let mut may_fit = self.input.marked.len() <= TINY || changing * EXACT_BITS <= 8.0 * bytes as f64;
        if may_fit && self.input.marked.len() > EXACT_TRIAL_DIVISOR * TINY {
            let max_samples = cells(self.shape()) / EXACT_TRIAL_DIVISOR as u64;
            let trial = |part: ArrayView3<'_, f32>| {
                let part = part.as_standard_layout().into_owned();
                let changes = count_changes(flat(&part));
                let bytes = exact_samples(&part, &Monitor::default())?.len() as f64;
                // In so few changes the headers would count for too much.
                Ok::<_, crate::Error>(if changes < (TINY / 8) as f64 {
                    0.0
                } else {
                    bytes * changing / changes
                })
            };
            let estimates = spread_parts(self.input.stored.view(), max_samples)
                .into_iter()
                .in_parallel()
                .try_map(trial)?;
            may_fit = estimates.into_iter().any(|estimate| estimate <= EXACT_MARGIN * bytes as f64);
        }
        Ok(may_fit.then(|| self.exact()).transpose()?.filter(|exact| exact.bytes.len() <= bytes))
    }

    /// Returns `found`, or the lossless segment if that is no larger or nothing was found.
    fn or_exact(&self, found: Option<Encoded>) -> Result<Encoded> {
        let Some(found) = found else { return self.exact() };
        Ok(self.exact_within(found.bytes.len())?.unwrap_or(found))
    }

    /// Turns the samples into coefficients, in the blocks that suit the step that `step_for` gives.
    fn transform(&mut self, step_for: impl Fn(&Magnitudes) -> f64) -> Result<Quantiser> {
        let step_of = |normalised: &Normalised| {
            let magnitudes = sampled_magnitudes(normalised.values.view());
            step_for(&magnitudes).max(magnitudes.finest_step())
        };
        let mut step = step_of(&self.normalised);
        let rounds = FILLING_ROUNDS[self.effort as usize];
        if rounds > 0 && !self.normalised.free.is_empty() {
            let monitor = self.input.monitor.part(0.0, 0.1);
            self.normalised.fill_free_samples(&default_blocks(self.shape()), step, rounds, &monitor)?;
            step = step_of(&self.normalised);
        }
        self.normalised.free = Vec::new();
        let samples = std::mem::take(&mut self.normalised.values);
        let volume_samples = cells(self.input.placement.volume_shape);
        let monitor = &self.input.monitor.part(0.1, 0.5);
        let lapped = BlockSearch { cube: samples.view(), step, volume_samples, monitor }.run(self.effort)?;
        Ok(Quantiser::of_cosines(lapped, samples, self.kind(), self.is_hurried()))
    }

    fn search(&self, quantiser: &Quantiser, limit: f64, slope: f64, tolerance: f64) -> Search {
        let finest = quantiser.magnitudes().finest_step();
        let max_trials = if quantiser.len() <= 2 * SMALL { 48 } else { 16 };
        Search { limit, tolerance, slope, steps: finest..=finest * 2f64.powi(30), max_trials }
    }

    /// Returns the step and the layer whose `metric` comes nearest to the limit of `search` without passing it.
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

    /// Returns the Lagrange multipliers to try. A large segment has smaller jumps and slower trials.
    fn lambdas(&self) -> &'static [f32] {
        if self.input.marked.len() <= 16 * SMALL { &LAMBDAS } else { &LAMBDAS[..2] }
    }

    /// Returns the monitor for the next of an unknown number of trials. Each takes 30% of the progress that is left.
    fn next_trial(&self) -> Result<Monitor> {
        let start = self.progress.get().max(0.5);
        self.progress.set(start + 0.3 * (1.0 - start));
        let monitor = self.input.monitor.part(start, self.progress.get());
        monitor.report(0.0).map(|()| monitor)
    }

    /// Encodes with the least error in at most `max_bytes`, or with no layers if none fit.
    pub fn into_size(mut self, max_bytes: usize) -> Result<Encoded> {
        if !is_live(flat(&self.normalised.values))
            && let empty = self.encode_empty()?
            && empty.quality.all.error == 0.0
        {
            return Ok(empty);
        }
        if let Some(exact) = self.exact_within(max_bytes)? {
            return Ok(exact);
        }
        let layer_bytes = max_bytes.saturating_sub(self.without_layers().len());
        let layer_bytes = (layer_bytes - self.balance(layer_bytes / GAINS_DIVISOR)) as f64;
        let quantiser = self.transform(|magnitudes| Metric::Bytes.step_for(magnitudes, layer_bytes))?;
        // Halving the step adds about a bit to each sample, so at b bits a sample d ln(b)/d ln(step) ≈ −1/(b·ln 2).
        // The 1 keeps that finite at low rates, where most coefficients are zero.
        let slope = -1.0 / (1.0 + 0.7 * 8.0 * layer_bytes / quantiser.len() as f64);
        let search = self.search(&quantiser, layer_bytes, slope, SIZE_TOLERANCE[self.effort as usize]);
        let mut best = None::<(f64, Coded)>;
        for &lambda in self.lambdas() {
            let found = self.layer_within(&quantiser, Metric::Bytes, &search, lambda)?;
            best = best.into_iter().chain(found).max_by_key(|(_, layer)| layer.bytes.len());
            if best.as_ref().is_none_or(|(_, best)| best.bytes.len() as f64 + 4.0 > ENOUGH_SIZE * layer_bytes)
            {
                break;
            }
        }
        let Some((step, cosines)) = best else { return self.encode_empty() };
        let point = self.operating_point(&quantiser, Metric::Bytes, step);
        drop(quantiser);
        Ok(Encoded { point, ..self.with_cosines(cosines)? })
    }

    /// Encodes in the fewest bytes whose squared errors sum to at most `allowed`.
    pub fn into_error(mut self, allowed: f64) -> Result<Encoded> {
        let mut scaled = allowed / self.normalised.unit().powi(2);
        if energy(flat(&self.normalised.values)) <= scaled
            && let empty = self.encode_empty()?
            && empty.quality.all.error <= allowed
        {
            return Ok(empty);
        }
        if self.input.settings.balance {
            scaled *= self.normalised.balance(usize::MAX);
        }
        let quantiser = self.transform(|magnitudes| Metric::Error.step_for(magnitudes, scaled))?;
        let error_of = |encoded: &Encoded| encoded.quality.all.error;
        let mut best = None::<Encoded>;
        for &lambda in self.lambdas() {
            let found = self.within_error(&quantiser, allowed, scaled, lambda)?;
            best = best.into_iter().chain(found).max_by(|a, b| error_of(a).total_cmp(&error_of(b)));
            let is_enough = |best: &Encoded| error_of(best) >= ENOUGH_ERROR * allowed;
            if self.input.settings.balance || best.as_ref().is_none_or(is_enough) {
                break;
            }
        }
        drop(quantiser);
        self.or_exact(best)
    }

    /// Returns the segment whose squared error is just within `allowed`, which is `scaled` in the layer's unit.
    fn within_error(
        &self,
        quantiser: &Quantiser,
        allowed: f64,
        mut scaled: f64,
        lambda: f32,
    ) -> Result<Option<Encoded>> {
        let tolerance = ERROR_TOLERANCE[self.effort as usize];
        let on_samples = self.search(quantiser, allowed, ERROR_SLOPE, 2.0 * tolerance);
        let with_point = |(step, encoded): (f64, Encoded)| Encoded {
            point: self.operating_point(quantiser, Metric::Error, step),
            ..encoded
        };
        let mut step = Metric::Error.step_for(&quantiser.magnitudes(), scaled);
        // The transform keeps energy, so the coefficients' error is the samples'. Marks and rounding
        // change it, by a ratio that the first try shows.
        for _ in 0..2 {
            let search = self.search(quantiser, scaled, ERROR_SLOPE, tolerance);
            let Some((layer_step, layer)) = self.layer_within(quantiser, Metric::Error, &search, lambda)?
            else {
                break;
            };
            step = layer_step;
            let layer_error = layer.error;
            let encoded = self.with_cosines(layer)?;
            let error = encoded.quality.all.error;
            // A balanced layer has met the SNR itself, and weak parts would miss it at a coarser step.
            if on_samples.accepts(error) || self.input.settings.balance && error <= allowed {
                return Ok(Some(with_point((step, encoded))));
            }
            scaled = layer_error * (allowed / error).clamp(0.1, 10.0) * (-tolerance / 2.0).exp();
        }
        let found = on_samples.run(step, |step| {
            self.next_trial()?;
            let encoded = self.with_cosines(quantiser.at_step(step, lambda))?;
            Ok((encoded.quality.all.error, encoded))
        })?;
        Ok(found.map(with_point))
    }

    /// Encodes in few bytes that keep every sample within `bound`, on any machine.
    pub fn into_bound(mut self, bound: f64) -> Result<Encoded> {
        let unit = self.normalised.unit();
        let rounding = ROUNDING * f64::from(live_peak(flat(self.input.marked))).max(unit);
        // Rounding to integers forgives up to half a unit, and adds as much.
        let integers = self.input.context.rounding.is_some_and(|format| format.range().is_some());
        let max_residual = (if integers { bound.floor() + 0.5 } else { bound } - 2.0 * rounding) / unit;
        if f64::from(magnitude(flat(&self.normalised.values))) <= max_residual.max(0.0)
            && let empty = self.encode_empty()?
            && empty.quality.all.max_error <= bound
        {
            return Ok(empty);
        }
        if max_residual * unit < rounding {
            return self.exact();
        }
        let samples = copy_of(&self.normalised.values);
        let quantiser = self.transform(|_| FIRST_FACTOR * max_residual)?;
        let finest = quantiser.magnitudes().finest_step();
        // A coarser step saves on coefficients and leaves more samples to correct.
        let attempt = |factor: f64| {
            self.next_trial()?;
            self.corrected(
                &samples,
                quantiser.at_step((factor * max_residual).max(finest), LAMBDA),
                max_residual,
            )
        };
        let mut factor = FIRST_FACTOR;
        let mut best = attempt(factor)?;
        for ratio in RATIOS[self.effort as usize] {
            while factor < MAX_FACTOR {
                let other = attempt(factor * ratio)?;
                if other.len() >= best.len() {
                    break;
                }
                factor *= ratio;
                best = other;
            }
        }
        drop((quantiser, samples));
        let found = self.measured(best, Vec::new())?;
        self.or_exact(Some(found).filter(|found| found.quality.all.max_error <= bound))
    }

    /// Returns the segment of these `cosines`, with corrections that bring them within `max_residual` of `normalised`.
    fn corrected(&self, normalised: &Array3<f32>, cosines: Coded, max_residual: f64) -> Result<Vec<u8>> {
        let mut layer = Layer::read(&mut Reader(&cosines.bytes), self.shape(), true, VERSION)?;
        layer.set_levels(cosines.levels);
        let mut residual = layer.window(&whole(self.shape()))?;
        drop(layer);
        let samples = flat(normalised).chunks(SMALL).zip(flat(self.input.marked).chunks(SMALL));
        flat_mut(&mut residual).chunks_mut(SMALL).zip(samples).in_parallel().for_each(
            |(residual, (normalised, marked))| {
                for ((residual, normalised), sample) in residual.iter_mut().zip(normalised).zip(marked) {
                    *residual = if sample.is_nan() { 0.0 } else { normalised - *residual };
                }
            },
        );
        let corrections = code_samples(residual, 2.0 * max_residual, self.kind(), self.is_hurried()).bytes;
        Ok(self.preamble.lossy(Layers {
            cosines: Some(&cosines.bytes),
            corrections: Some(&corrections),
            ..Layers::default()
        }))
    }

    /// Encodes at most `count` wave packets, with an `engine` for the largest segment's shape.
    pub fn into_count(self, count: usize, engine: &AnyEngine) -> Result<Encoded> {
        if count == 0 || !is_live(flat(&self.normalised.values)) {
            return self.encode_empty();
        }
        let mut padded = Array3::zeros(self.input.context.packet_shape);
        part(padded.view_mut(), &whole(self.shape())).assign(&self.normalised.values);
        let monitor = self.input.monitor.part(0.0, 0.9);
        let packets =
            packets::encode(engine, flat(&padded), count, FIT_ROUNDS[self.effort as usize], &monitor)?;
        drop(padded);
        let layers = Layers { packets: packets.as_deref(), ..Layers::default() };
        self.measured(self.preamble.lossy(layers), Vec::new())
    }
}
