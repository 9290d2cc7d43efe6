//! Divides a target among the segments of a volume, and among the classes of their traces.

use super::split::Usage;
use super::trace_classes::TraceClasses;
use crate::codec::lossy::rate::{Magnitudes, Metric, OperatingPoint};
use crate::codec::target::EncoderSettings;
use crate::codec::{Effort, Target};
use crate::{Error, Result};

/// What is promised of a size, and of an SNR in dB.
const SIZE_WINDOW: f64 = 0.97;
const SNR_WINDOW: f64 = 0.5;
/// A segment that used this much of its goal could use more.
const FILLED: f64 = 0.9;
/// Encoding everything again is worth no smaller gain.
const LEAST_GAIN: f64 = 1.005;
/// Steps whose logarithms have this variance cost about a quarter of a decibel, which is worth encoding again.
const UNEVEN: f64 = 0.08;
/// What a kept wave packet takes, about.
const PACKET_BYTES: f64 = 2.0;

/// What the first pass learns of one class of a segment's traces.
#[derive(Clone, Default)]
pub(super) struct ClassSummary {
    pub energy: f64,
    pub samples: f64,
    pub magnitudes: Magnitudes,
}

/// `total` divided among the `parts` of a class, so that all come to the same step. That spends each bit
/// where it removes the most error.
fn shares(parts: &[&ClassSummary], metric: Metric, total: f64) -> Vec<f64> {
    let step = metric.step_for(&Magnitudes::sum(parts.iter().map(|part| &part.magnitudes)), total);
    // The least weight gives a lone segment, which has no model, all of it.
    let weights: Vec<f64> = parts.iter().map(|part| metric.of(&part.magnitudes, step) + 1e-200).collect();
    let sum: f64 = weights.iter().sum();
    weights.into_iter().map(|weight| total * (weight / sum)).collect()
}

/// The goal of each class in each of the `segments` in turn: its bytes of layers, its squared error, its
/// largest error or its coefficients. The file has `samples`, and takes `least` bytes with no layers.
pub(super) fn share_out(
    settings: EncoderSettings,
    segments: &[&[ClassSummary]],
    samples: f64,
    least: f64,
) -> Result<Vec<f64>> {
    let live: f64 = segments.iter().copied().flatten().map(|class| class.samples).sum();
    let goals = |class: usize| {
        let parts: Vec<&ClassSummary> = segments.iter().map(|classes| &classes[class]).collect();
        let part = parts.iter().map(|part| part.samples).sum::<f64>() / live.max(1.0);
        let energy: f64 = parts.iter().map(|part| part.energy).sum();
        Ok(match settings.target {
            Target::Bits(bits) => {
                let room = (bits.min(1e6) * samples / 8.0).floor() - least;
                if room < 0.0 {
                    return Err(Error::TargetOutOfReach(format!(
                        "{bits} bits a sample is {} bytes, but the headers alone take {least}, with any mutes and nulls; ask for more than {:.4} bits, or for an SNR",
                        room + least,
                        8.0 * least / samples + 5e-5
                    )));
                }
                shares(&parts, Metric::Bytes, room * part)
            }
            // A hair less, so that the rounding of the sums cannot leave the SNR short.
            Target::Snr(snr) => {
                let share = 10f64.powf(-snr / 10.0) * (1.0 - 1e-5);
                if settings.balance {
                    parts.iter().map(|part| share * part.energy).collect()
                } else {
                    shares(&parts, Metric::Error, share * energy)
                }
            }
            Target::MaxError(bound) => vec![bound; parts.len()],
            Target::Keep(share) => {
                let bytes = shares(&parts, Metric::Bytes, PACKET_BYTES * (share * samples * part).max(1.0));
                bytes.into_iter().map(|bytes| bytes / PACKET_BYTES).collect()
            }
        })
    };
    let goals: Vec<Vec<f64>> = (0..segments[0].len()).map(goals).collect::<Result<_>>()?;
    Ok((0..segments.len()).flat_map(|segment| goals.iter().map(move |class| class[segment])).collect())
}

/// If the segments came to steps that lie far apart, moves their `goals` to one step and returns true. The
/// first pass cannot know how much each will gain from its own blocks.
pub(super) fn even_out(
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
    let classes = trace_classes.classes();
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
        if mean_of(&|point| (point.log_step - common).powi(2)) > UNEVEN {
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

/// If the file, which has `bits` a sample, fell short of its target because some segments could
/// not use their `goals`, gives what they left to the others and returns true.
pub(super) fn share_again(
    settings: EncoderSettings,
    trace_classes: &TraceClasses,
    bits: f64,
    goals: &mut [f64],
    used: &[Usage],
) -> bool {
    let classes = trace_classes.classes();
    match settings.target {
        Target::Bits(wanted)
            if bits < SIZE_WINDOW * wanted && used.iter().any(|used| used.quality.all.error > 0.0) =>
        {
            pass_on(goals.iter_mut().zip(used.iter().map(|used| used.bytes)).collect())
        }
        Target::Snr(snr) if !settings.balance => {
            let mut changed = false;
            for class in (0..classes).filter(|&class| !trace_classes.is_non_seismic(class)) {
                let own = || used[class..].iter().step_by(classes).map(|used| used.quality.all);
                if own().reduce(crate::Comparison::and).is_some_and(|all| all.snr() > snr + SNR_WINDOW) {
                    changed |= pass_on(
                        goals[class..]
                            .iter_mut()
                            .step_by(classes)
                            .zip(own().map(|quality| quality.error))
                            .collect(),
                    );
                }
            }
            changed
        }
        _ => false,
    }
}

/// Raises the goals that were filled by what the others left. Each comes with what was used of it.
fn pass_on(goals: Vec<(&mut f64, f64)>) -> bool {
    let (filled, short): (Vec<_>, Vec<_>) =
        goals.into_iter().partition(|(goal, used)| *used > FILLED * **goal);
    let left: f64 = short.iter().map(|(goal, used)| **goal - used).sum();
    let gain = 1.0 + left / filled.iter().map(|(goal, _)| **goal).sum::<f64>();
    if !gain.is_finite() || gain <= LEAST_GAIN {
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
