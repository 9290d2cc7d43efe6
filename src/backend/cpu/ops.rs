//! The arithmetic of iterative jobs.

use super::CpuEngine;
use crate::Complex32;
use crate::backend::patches::TINY;
use crate::backend::*;
use crate::parallel::InParallel;
use fearless_simd::{Level, dispatch};

/// The numbers in one task. They are enough to pay for handing it to a thread.
const TASK_LEN: usize = 1 << 16;

pub(super) fn update(rule: Update, x: &[f32], y: &mut [f32]) {
    y.chunks_mut(TASK_LEN).zip(x.chunks(TASK_LEN)).in_parallel().for_each(|(y, x)| match rule {
        Update::Combine(a, b) => y.iter_mut().zip(x).for_each(|(y, x)| *y = a * x + b * *y),
        Update::Multiply => y.iter_mut().zip(x).for_each(|(y, x)| *y *= x),
    });
}

/// Returns the power above which about `count` of the tallied coefficients lie. It interpolates within a bin.
pub(super) fn select(tally: &[u32], count: usize) -> f32 {
    let mut remaining = count as f64;
    for bin in (1..BINS).rev() {
        let in_bin: f64 = tally.iter().skip(bin).step_by(BINS).map(|&n| f64::from(n)).sum();
        if in_bin > remaining {
            return power_at(bin as f64 + 1.0 - remaining / in_bin);
        }
        remaining -= in_bin;
    }
    power_at(1.0)
}

impl CpuEngine {
    pub(super) fn tally_batch(
        &self,
        batch: &Batch,
        values: &[Complex32],
        probes: Option<&[u32]>,
        tally: &mut [u32],
    ) {
        let bin = |value: &Complex32| {
            ((value.norm_sqr().to_bits() >> 21).saturating_sub(FIRST_BIN) as usize).min(BINS - 1)
        };
        let position = |&probe: &u32| probe_position(probe).map(|fraction| fraction - 0.5);
        let positions: Option<Vec<[f32; 3]>> = probes.map(|probes| probes.iter().map(position).collect());
        let counts = tally[batch.boxes.start * BINS..batch.boxes.end * BINS].chunks_mut(BINS);
        counts.zip(batch.boxes.clone()).in_parallel().for_each(|(counts, n)| {
            let b = &self.layout.boxes[n];
            let turns = self.layout.probe_turns(n);
            let values = &values[b.offset - batch.coefficients.start..][..b.len()];
            let Some(positions) = &positions else {
                // Neighbours often share a bin; separate counters keep them from waiting on each other.
                let mut lanes = [[0; BINS]; 4];
                for (n, value) in values.iter().enumerate() {
                    lanes[n % 4][bin(value)] += 1;
                }
                for (n, count) in counts.iter_mut().enumerate() {
                    *count += lanes.iter().map(|lane| lane[n]).sum::<u32>();
                }
                return;
            };
            // Each box is periodic, so a position's phase along each axis picks a coefficient.
            let mut places = vec![0u32; positions.len()];
            dispatch!(Level::new(), _simd => for (turns, len) in turns.iter().zip(b.dims.map(|len| len as f32)) {
                for (place, [x, y, t]) in places.iter_mut().zip(positions) {
                    let turn = turns[0] * x + turns[1] * y + turns[2] * t;
                    let nearest = ((turn - turn.floor()) * len + 0.5).floor();
                    // Adding 2²³ leaves a whole number in the lowest bits, and vectorises where a cast does not.
                    let index = (if nearest < len { nearest } else { 0.0 } + 8_388_608.0).to_bits() & 0x7f_ffff;
                    *place = *place * len as u32 + index;
                }
            });
            places.into_iter().for_each(|place| counts[bin(&values[place as usize])] += 1);
        });
    }

    pub(super) fn shrink_batch(
        &self,
        rule: Shrink,
        batch: &Batch,
        levels: &[f32],
        values: &mut [Complex32],
        other: &mut [Complex32],
    ) {
        let boxes = self.split(batch, values).zip(self.split(batch, other)).zip(&levels[batch.boxes.clone()]);
        boxes.in_parallel().one_at_a_time().for_each(|(((_, values), (_, other)), &level)| match rule {
            Shrink::Advance { momentum } => values.iter_mut().zip(other).for_each(|(value, other)| {
                let kept = *value * f32::from(u8::from(value.norm_sqr() > level));
                *value = kept + momentum * (kept - *other);
                *other = kept;
            }),
            Shrink::Gain { floor, softness } => {
                let removed = |power: f32| {
                    let signal = (power - floor * level).max(0.0);
                    let noise = softness * level + TINY;
                    noise / (signal + noise)
                };
                dispatch!(Level::new(), _simd => for (value, guide) in values.iter_mut().zip(other) {
                    *value *= removed(guide.re);
                });
            }
        });
    }

    pub(super) fn local_power_batch(
        &self,
        batch: &Batch,
        neighbour_weight: f32,
        values: &[Complex32],
        power: &mut [Complex32],
    ) {
        self.split(batch, power).in_parallel().one_at_a_time().for_each_init(
            <[Vec<f32>; 2]>::default,
            |[from, to], (b, power)| {
                from.clear();
                from.extend(
                    values[b.offset - batch.coefficients.start..][..b.len()].iter().map(Complex32::norm_sqr),
                );
                to.resize(b.len(), 0.0);
                dispatch!(Level::new(), _simd => for axis in (0..3).filter(|&axis| b.dims[axis] > 1) {
                    let stride: usize = b.dims[axis + 1..].iter().product();
                    let period = stride * b.dims[axis];
                    for (from, to) in from.chunks_exact(period).zip(to.chunks_exact_mut(period)) {
                        let mix = |before: f32, here: f32, after: f32| {
                            (1.0 - 2.0 * neighbour_weight) * here + neighbour_weight * (before + after)
                        };
                        let ahead = from.get(2 * stride..).unwrap_or_default();
                        for (((to, a), b), c) in
                            to[stride..].iter_mut().zip(from).zip(&from[stride..]).zip(ahead)
                        {
                            *to = mix(*a, *b, *c);
                        }
                        // The first and the last points along the axis have a neighbour at the other end.
                        let wrap = |n: usize| from[if n < period { n } else { n - period }];
                        for n in (0..stride).chain(period - stride..period) {
                            to[n] = mix(wrap(n + period - stride), from[n], wrap(n + stride));
                        }
                    }
                    std::mem::swap(from, to);
                });
                for (power, &mean) in power.iter_mut().zip(from.iter()) {
                    *power = mean.into();
                }
            },
        );
    }
}
