//! Divides a target among the segments of a volume, and among the classes of their traces.

use super::split::Usage;
use super::trace_classes::TraceClasses;
use crate::array::signal::SignalEnergy;
use crate::codec::lossy::rate::{Magnitudes, Metric, OperatingPoint};
use crate::codec::target::EncoderSettings;
use crate::codec::{Effort, Target};
use crate::wire::wire_struct;
use crate::{Error, Result};

/// A file is promised to reach this fraction of its size, and to pass its SNR by at most so many dB.
const MIN_SIZE_FRACTION: f64 = 0.97;
const MAX_SNR_EXCESS: f64 = 0.5;
/// A larger target in bits a sample is cut to this, so that sizes do not overflow.
pub(super) const MAX_BITS: f64 = 1e6;
/// A segment that used this fraction of its goal could use more.
const FILLED_FRACTION: f64 = 0.9;
/// Goals must rise by more than this factor to be worth encoding everything again.
const MIN_GAIN: f64 = 1.005;
/// Steps whose logarithms have this variance cost about a quarter of a decibel, which is worth encoding again.
const MAX_STEP_VARIANCE: f64 = 0.08;
/// A wave packet that is kept takes about this many bytes.
const PACKET_BYTES: f64 = 2.0;

/// What the first pass learns of one class of a segment's traces.
#[derive(Clone, Default)]
pub(super) struct ClassSummary {
    pub energy: SignalEnergy,
    /// The same about the means of the traces' pieces in this segment. It is less if other segments hold more of them.
    pub own_energy: SignalEnergy,
    pub samples: f64,
    pub magnitudes: Magnitudes,
}
wire_struct!(ClassSummary { energy, own_energy, samples, magnitudes });

/// Returns the energy of one `class` in all `segments`.
pub(super) fn class_energy(segments: &[&[ClassSummary]], class: usize) -> SignalEnergy {
    segments.iter().map(|classes| classes[class].energy).fold(SignalEnergy::default(), SignalEnergy::and)
}

/// Divides `total` among the `parts` of a class so that all get the same step, which minimises the error for the size.
fn divide(parts: &[&ClassSummary], metric: Metric, total: f64) -> Vec<f64> {
    let step = metric.step_for(&Magnitudes::sum(parts.iter().map(|part| &part.magnitudes)), total);
    // The tiny constant gives the whole total to a lone segment, which has no histogram.
    let weights: Vec<f64> = parts.iter().map(|part| metric.of(&part.magnitudes, step) + 1e-200).collect();
    let sum: f64 = weights.iter().sum();
    weights.into_iter().map(|weight| total * (weight / sum)).collect()
}

/// Returns the goal of each class of each segment in turn: its bytes of layers, squared error, largest error or number
/// of coefficients. The file has `samples`, and takes `min_bytes` with no layers.
pub(super) fn allocate(
    settings: EncoderSettings,
    segments: &[&[ClassSummary]],
    samples: f64,
    min_bytes: f64,
) -> Result<Vec<f64>> {
    let live: f64 = segments.iter().copied().flatten().map(|class| class.samples).sum();
    let goals = |class: usize| {
        let parts: Vec<&ClassSummary> = segments.iter().map(|classes| &classes[class]).collect();
        let class_fraction = parts.iter().map(|part| part.samples).sum::<f64>() / live.max(1.0);
        let energy = class_energy(segments, class);
        Ok(match settings.target {
            Target::Bits(bits) => {
                let layer_bytes = (bits.min(MAX_BITS) * samples / 8.0).floor() - min_bytes;
                if layer_bytes < 0.0 {
                    return Err(Error::TargetOutOfReach(format!(
                        "{bits} bits a sample is {} bytes, but the headers alone take {least}, with any mutes and nulls; ask for more than {:.4} bits, or for an SNR",
                        layer_bytes + min_bytes,
                        8.0 * min_bytes / samples + 5e-5,
                        least = min_bytes
                    )));
                }
                divide(&parts, Metric::Bytes, layer_bytes * class_fraction)
            }
            // The goal is slightly lower, so that the rounding of the sums cannot leave the SNR short.
            Target::Snr(snr) => {
                let fraction = 10f64.powf(-snr / 10.0) * (1.0 - 1e-5);
                if settings.balance {
                    parts.iter().map(|part| fraction * part.own_energy.within(energy)).collect()
                } else {
                    divide(&parts, Metric::Error, fraction * energy.value())
                }
            }
            Target::MaxError(bound) => vec![bound; parts.len()],
            Target::Keep(fraction) => {
                let bytes = divide(
                    &parts,
                    Metric::Bytes,
                    PACKET_BYTES * (fraction * samples * class_fraction).max(1.0),
                );
                bytes.into_iter().map(|bytes| bytes / PACKET_BYTES).collect()
            }
        })
    };
    let goals: Vec<Vec<f64>> = (0..segments[0].len()).map(goals).collect::<Result<_>>()?;
    Ok((0..segments.len()).flat_map(|segment| goals.iter().map(move |class| class[segment])).collect())
}

/// Moves the `goals` to one step and returns true, if the segments were coded at steps that lie far apart. The first
/// pass cannot know how much each will gain from its own blocks. A goal changes as `step^slope`, so the mean of the log
/// steps, weighted by `goal·slope`, keeps the total.
pub(super) fn equalise_steps(
    settings: EncoderSettings,
    trace_classes: &TraceClasses,
    goals: &mut [f64],
    used: &[Usage],
) -> bool {
    let is_worth_it = matches!(settings.target, Target::Bits(_))
        || matches!(settings.target, Target::Snr(_)) && !settings.balance;
    if settings.effort == Effort::Fast || !is_worth_it {
        return false;
    }
    let classes = trace_classes.class_count();
    let mut changed = false;
    for class in (0..classes).filter(|&class| !trace_classes.is_non_seismic(class)) {
        let points = used[class..].iter().step_by(classes).map(|used| used.point);
        let mut parts: Vec<(&mut f64, OperatingPoint)> = goals[class..]
            .iter_mut()
            .step_by(classes)
            .zip(points)
            .filter(|(_, point)| point.slope != 0.0)
            .collect();
        let mean_of = |value: &dyn Fn(&OperatingPoint) -> f64| {
            let weighted = |value: &dyn Fn(&OperatingPoint) -> f64| {
                parts.iter().map(|(goal, point)| **goal * point.slope * value(point)).sum::<f64>()
            };
            weighted(value) / weighted(&|_| 1.0)
        };
        let common = mean_of(&|point| point.log_step);
        if mean_of(&|point| (point.log_step - common).powi(2)) > MAX_STEP_VARIANCE {
            let total: f64 = parts.iter().map(|(goal, _)| **goal).sum();
            for (goal, point) in &mut parts {
                **goal *= (point.slope * (common - point.log_step)).exp();
            }
            let gain = total / parts.iter().map(|(goal, _)| **goal).sum::<f64>();
            parts.iter_mut().for_each(|(goal, _)| **goal *= gain);
            changed = true;
        }
    }
    changed
}

/// Gives the unused part of some segments' `goals` to the others and returns true, if that made the file miss its
/// target. The file has `bits` a sample.
pub(super) fn reallocate(
    settings: EncoderSettings,
    trace_classes: &TraceClasses,
    bits: f64,
    goals: &mut [f64],
    used: &[Usage],
) -> bool {
    let classes = trace_classes.class_count();
    match settings.target {
        Target::Bits(wanted)
            if bits < MIN_SIZE_FRACTION * wanted && used.iter().any(|used| used.quality.error > 0.0) =>
        {
            move_unused(goals.iter_mut().zip(used.iter().map(|used| used.bytes)).collect())
        }
        Target::Snr(snr) if !settings.balance => {
            let mut changed = false;
            for class in (0..classes).filter(|&class| !trace_classes.is_non_seismic(class)) {
                let qualities = || used[class..].iter().step_by(classes).map(|used| used.quality);
                if qualities()
                    .reduce(crate::Comparison::and)
                    .is_some_and(|all| all.snr() > snr + MAX_SNR_EXCESS)
                {
                    let errors = qualities().map(|quality| quality.error);
                    changed |= move_unused(goals[class..].iter_mut().step_by(classes).zip(errors).collect());
                }
            }
            changed
        }
        _ => false,
    }
}

/// Raises the goals that were filled by what the others left unused. Each goal comes with the amount used of it.
fn move_unused(goals: Vec<(&mut f64, f64)>) -> bool {
    let (filled, short): (Vec<_>, Vec<_>) =
        goals.into_iter().partition(|(goal, used)| *used > FILLED_FRACTION * **goal);
    let unused: f64 = short.iter().map(|(goal, used)| **goal - used).sum();
    let gain = 1.0 + unused / filled.iter().map(|(goal, _)| **goal).sum::<f64>();
    if !gain.is_finite() || gain <= MIN_GAIN {
        return false;
    }
    for (goal, _) in filled {
        *goal *= gain;
    }
    for (goal, used) in short {
        *goal = used;
    }
    true
}
