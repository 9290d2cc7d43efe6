//! Prepares a segment for the encoder: takes out its mask, and sorts its traces into groups.

use super::encode::{ClassCube, Encoded};
use super::trace_classes::TraceClasses;
use crate::Result;
use crate::array::live::{LiveSums, live_energy, live_sums, unmark, with_marks};
use crate::array::{Comparison, Region, flat, flat_mut, is_live, whole};
use crate::backend::AnyEngine;
use crate::codec::Target;
use crate::codec::format::group::Group;
use crate::codec::format::mask::Mask;
use crate::codec::format::segment::{Preamble, SegmentContext};
use crate::codec::lossy::rate::OperatingPoint;
use crate::codec::quality::{Placement, Tiles};
use crate::codec::target::EncoderSettings;
use crate::runtime::Monitor;
use crate::sparse::coarse_engine;
use crate::tiling::Settings;
use crate::wire::wire_struct;
use ndarray::Array3;
use std::sync::OnceLock;

/// Non-seismic traces get this SNR in dB if the target is a number of packets, which says nothing of them.
const NON_SEISMIC_SNR: f64 = 40.0;
/// After this many tries to bring the worst of those traces to its SNR, they are all stored exactly.
const NON_SEISMIC_TRIES: usize = 4;
/// A group's length takes up to this many more bytes when it has layers.
const LENGTH_BYTES: usize = 3;

/// Returns an amplitude that is at most a tenth of the error that `target` leaves in samples of this `rms`.
fn negligible(target: Target, rms: f64) -> f32 {
    // The cleanest modelled data reaches about this SNR in so many bits a sample.
    let best_snr = |bits: f64| 45.0 + 30.0 * bits;
    let at = |snr: f64| rms * 10f64.powf(-snr / 20.0);
    let error = match target {
        Target::Snr(snr) => at(snr),
        Target::MaxError(bound) => bound,
        Target::Bits(bits) => at(best_snr(bits)),
        Target::Keep(fraction) => at(best_snr(fraction)),
    };
    (0.1 * error) as f32
}

/// The samples of a segment, and which of them are data.
pub(crate) struct Marked {
    pub stored: Array3<f32>,
    /// A copy with marks, if there may be any.
    marked: Option<Array3<f32>>,
    /// These sums cover the live samples only.
    pub(super) sums: LiveSums,
    /// The segment's live traces and its mask.
    preamble: Preamble,
}

impl Marked {
    pub(super) fn new(stored: Array3<f32>, trace_classes: &TraceClasses, target: Target) -> Self {
        let shape: [usize; 3] = stored.dim().into();
        let marked = with_marks(&stored, &trace_classes.nulls);
        let sums = live_sums(flat(marked.as_ref().unwrap_or(&stored)));
        let live: Vec<bool> = flat(&stored).chunks(shape[2]).map(is_live).collect();
        // Groups are measured without the mask, so with groups it must not change any sample.
        let negligible = if trace_classes.tags.is_some() {
            0.0
        } else {
            negligible(target, (sums.energy / stored.len() as f64).sqrt())
        };
        let mask = marked
            .as_ref()
            .filter(|_| !target.is_lossless())
            .and_then(|marked| Mask::new(shape, flat(&stored), flat(marked), &live, negligible, sums.peak));
        let mask = mask.map(|mask| mask.write()).unwrap_or_default();
        Self { stored, marked, sums, preamble: Preamble { live, mask, ..Preamble::default() } }
    }

    pub(super) fn marked(&self) -> &Array3<f32> {
        self.marked.as_ref().unwrap_or(&self.stored)
    }
}

/// What one class of a segment used of its goal.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// The bytes of the class. If the target is a size, those that it takes with no layers do not count.
    pub bytes: f64,
    pub quality: Comparison,
    pub point: OperatingPoint,
}
wire_struct!(Usage { bytes, quality, point });

/// A segment whose traces have been sorted into their classes.
pub(super) struct SplitSegment<'a> {
    context: SegmentContext<'a>,
    region: &'a Region,
    trace_classes: &'a TraceClasses,
    settings: EncoderSettings,
    placement: Placement<'a>,
    cube: &'a Marked,
    /// Each group comes with its class.
    groups: Vec<(usize, Group)>,
}

impl ClassCube<'_> {
    /// Returns a segment with no layers that is at least as long as this cube's, whatever its exponent.
    pub fn max_without_layers(&self) -> Vec<u8> {
        Preamble { exponent: f32::MAX_EXP, ..self.preamble.clone() }.without_layers()
    }

    /// Encodes the cube so that every trace by itself has an SNR of `snr`.
    fn each_trace_to(&self, snr: f64) -> Result<Encoded> {
        let fraction = 10f64.powf(-snr / 10.0);
        let traces = || flat(self.marked).chunks(self.region[2].len());
        let min_energy = traces().map(live_energy).fold(f64::INFINITY, f64::min);
        let mut allowed = fraction * min_energy * traces().len() as f64;
        for _ in 0..NON_SEISMIC_TRIES {
            let encoded = self.encoder().into_error(allowed)?;
            let decoded = self.context.decode(self.region, &encoded.bytes)?;
            let pairs = traces().zip(flat(&decoded).chunks(self.region[2].len()));
            let worst = pairs
                .map(|(a, b)| Comparison::of(a, b))
                .map(|trace| trace.error / trace.energy)
                .fold(0.0, f64::max);
            if worst <= fraction {
                return Ok(encoded);
            }
            // Aim a little lower than the worst trace needs, since the errors move from trace to trace.
            allowed *= 0.8 * fraction / worst;
        }
        self.encoder().exact()
    }
}

impl<'a> SplitSegment<'a> {
    pub fn new(
        context: SegmentContext<'a>,
        region: &'a Region,
        cube: &'a Marked,
        trace_classes: &'a TraceClasses,
        settings: EncoderSettings,
        volume_shape: [usize; 3],
    ) -> Self {
        // A bound holds for the samples as they are stored.
        let groups =
            trace_classes.groups(region, cube.marked(), !matches!(settings.target, Target::MaxError(_)));
        let placement = Placement { volume_shape, segment: region, group: None };
        Self { context, region, trace_classes, settings, placement, cube, groups }
    }

    /// Returns the segment's bytes, made from those that `encode` returns for each of its classes.
    pub fn assemble(
        &self,
        monitor: &Monitor,
        mut encode: impl FnMut(&ClassCube<'_>) -> Result<Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let Self { context, region, cube, settings, placement, .. } = *self;
        let Marked { stored, preamble, .. } = cube;
        if self.trace_classes.tags.is_none() {
            return encode(&ClassCube {
                class: 0,
                context,
                region,
                stored,
                marked: cube.marked(),
                preamble,
                settings,
                placement,
                monitor,
            });
        }
        let mut encoded = Vec::new();
        for (n, (class, group)) in self.groups.iter().enumerate() {
            let marked = group.gather(cube.marked());
            let mut stored = marked.clone();
            unmark(flat_mut(&mut stored), 0.0);
            let gains = group.gains();
            let input = ClassCube {
                class: *class,
                context: context.of_group(group, &gains),
                region: &whole(group.shape),
                stored: &stored,
                marked: &marked,
                // The segment's own mask and dead traces cover the group's.
                preamble: &Preamble { live: vec![true; gains.len()], ..Preamble::default() },
                // Each non-seismic trace has been scaled already.
                settings: EncoderSettings {
                    balance: settings.balance && !self.trace_classes.is_non_seismic(*class),
                    ..settings
                },
                placement: Placement { group: Some(group), ..placement },
                monitor: &monitor.step(n, self.groups.len()),
            };
            encoded.push((group, encode(&input)?));
        }
        Ok(if preamble.live.contains(&true) { preamble.grouped(&encoded) } else { Vec::new() })
    }

    /// Returns the bytes by which the lengths of the groups may grow when they get layers.
    pub fn length_allowance(&self) -> usize {
        LENGTH_BYTES * self.groups.len()
    }

    /// Encodes each class to its goal, and measures the seismic ones in tiles. Segments that have no groups share `engine`.
    pub fn encode(
        &self,
        goals: &[f64],
        engine: &OnceLock<AnyEngine>,
        monitor: &Monitor,
    ) -> Result<(Vec<u8>, Vec<Usage>, Tiles)> {
        let mut used = vec![Usage::default(); goals.len()];
        let mut tiles = Tiles::default();
        let bytes = self.assemble(monitor, |input| {
            let goal = goals[input.class];
            let mut fixed_bytes = 0;
            let Encoded { bytes, quality, point } = match self.settings.target {
                Target::Snr(snr) if self.trace_classes.is_non_seismic(input.class) => {
                    input.each_trace_to(snr)?
                }
                Target::Keep(_) if self.trace_classes.is_non_seismic(input.class) => {
                    input.each_trace_to(NON_SEISMIC_SNR)?
                }
                Target::Bits(_) => {
                    let encoder = input.encoder();
                    fixed_bytes = encoder.without_layers().len();
                    encoder.into_size(input.max_without_layers().len().saturating_add(goal as usize))?
                }
                Target::Snr(_) => input.encoder().into_error(goal)?,
                Target::MaxError(_) => input.encoder().into_bound(goal)?,
                Target::Keep(_) => {
                    let group_engine = OnceLock::new();
                    let engine = if self.groups.is_empty() { engine } else { &group_engine };
                    if engine.get().is_none() {
                        let runtime = self.context.runtime.without_progress();
                        let made = coarse_engine(input.context.packet_shape, &Settings::default(), &runtime)?;
                        engine.get_or_init(|| made);
                    }
                    input.encoder().into_count(goal as usize, engine.wait())?
                }
            };
            used[input.class] =
                Usage { bytes: bytes.len().saturating_sub(fixed_bytes) as f64, quality: quality.all, point };
            if !self.trace_classes.is_non_seismic(input.class) {
                tiles.add(&quality.tiles);
            }
            Ok(bytes)
        })?;
        Ok((bytes, used, tiles))
    }
}
