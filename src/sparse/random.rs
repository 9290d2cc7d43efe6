//! Takes random and erratic noise out of a cube, in two frames.

use super::NEIGHBOUR;
use super::directional::box_levels;
use super::histogram::{histograms_of, live_probes};
use super::noise::Noise;
use super::patch_sides;
use super::room::extended;
use super::weighing::{Levelled, ROUNDS, first_rule};
use crate::Result;
use crate::array::live::{copy_marks, live_energy};
use crate::array::{flat, flat_mut, part, to_cube, whole};
use crate::backend::patches::{FREQUENCIES, Guide, PatchRule, Patches};
use crate::backend::{Engine, Shrink};
use crate::runtime::Monitor;
use ndarray::Array3;

/// The share of the work that levelling and weighing are expected to take.
const WEIGHING: f64 = 0.3;

/// The floor and the softness of the packets' estimate, and the softness of the Wiener filter. They are
/// the best in the mean over stacks, raw shots and modelled data, with white and coloured noise.
const PACKET_RULE: [f32; 2] = [2.5, 1.0];
const WIENER: f32 = 0.9;
/// Where the packets work alone, their first estimate has to keep more.
const GUIDE_RULE: [f32; 2] = [2.0, 1.2];
/// The packets' share in the result where the signal is sparse. They follow long events better than patches do.
const SPARSE_SHARE: f32 = 0.45;

/// What the packets take from `cube`, each by the mean power around it and its box's `levels`.
pub(super) fn packet_discard<E: Engine>(
    engine: &E,
    cube: &E::Array,
    levels: &E::Array,
    [floor, softness]: [f32; 2],
    monitor: &Monitor,
) -> Result<E::Array> {
    let mut power = engine.batch_array()?;
    engine.filter(cube, monitor, |batch, values| {
        engine.local_power(batch, NEIGHBOUR, values, &mut power)?;
        engine.shrink(Shrink::Gain { floor, softness }, batch, levels, values, &mut power)
    })
}

/// The same by a Wiener filter, with the signal's power taken from `guide`.
fn packet_wiener<E: Engine>(
    engine: &E,
    cube: &E::Array,
    guide: &E::Array,
    levels: &E::Array,
    monitor: &Monitor,
) -> Result<E::Array> {
    // The guide has lost some of its power.
    const RULE: Shrink = Shrink::Gain { floor: 0.0, softness: 0.55 };
    let guide = engine.spectrum(guide)?;
    let mut guide_values = engine.batch_array()?;
    let mut power = engine.batch_array()?;
    engine.filter(cube, monitor, |batch, values| {
        engine.analyse(&guide, batch, &mut guide_values)?;
        engine.local_power(batch, NEIGHBOUR, &guide_values, &mut power)?;
        engine.shrink(RULE, batch, levels, values, &mut power)
    })
}

/// A marked `cube` of a working shape less `strength` times its noise, and the mean power of the
/// random noise that was found. The engine's shape is the cube's room. Marked samples get any value.
pub(super) fn denoised<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    strength: f32,
    monitor: &Monitor,
) -> Result<(Array3<f32>, f64)> {
    let Levelled { mut values, mut amplitudes, noise } =
        Levelled::new(engine, cube, ROUNDS, &monitor.part(0.0, WEIGHING))?;
    let (mut result, trust) =
        filtered(engine, cube, &values, &noise, strength, &monitor.part(WEIGHING, 0.95))?;
    result *= &amplitudes;
    if trust > 0.0 {
        // Such noise makes no floor, so the levels may mean nothing. They go, if it is even without them.
        values *= &amplitudes;
        let (even, trust) = filtered(engine, cube, &values, &noise, strength, &monitor.part(0.95, 1.0))?;
        result.zip_mut_with(&even, |result, even| *result += trust * (even - *result));
    }
    copy_marks(flat(cube), flat_mut(&mut amplitudes));
    let live = flat(cube).iter().filter(|sample| !sample.is_nan()).count() as f64;
    let power = f64::from(noise.spectrum.iter().sum::<f32>()) / FREQUENCIES as f64;
    // Noise that has a direction is known only by what was removed of it.
    let removed = if trust > 0.0 { live_energy(flat(&(cube - &result))) } else { 0.0 };
    Ok((result, (power * live_energy(flat(&amplitudes))).max(removed) / live))
}

/// `values` less `strength` times their `noise`, and the trust that it has a direction. `cube` has the marks.
fn filtered<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    values: &Array3<f32>,
    noise: &Noise,
    strength: f32,
    monitor: &Monitor,
) -> Result<(Array3<f32>, f32)> {
    let shape: [usize; 3] = cube.dim().into();
    let room = engine.layout().shape();
    let data = engine.upload(flat(&extended(values.view(), room, &whole(shape))))?;
    let probes = engine.upload(bytemuck::cast_slice(&live_probes(cube, room)))?;
    let histograms = histograms_of(engine, &data, Some(&probes), &monitor.part(0.0, 0.2))?;
    let (levels, trust) = box_levels(engine.layout(), &noise.working, &histograms);
    let levels: Vec<f32> = levels.iter().map(|&level| level as f32 * strength * strength).collect();
    let working = noise.working.map(|power| power * strength * strength);

    // The two frames err differently, so the mean of their estimates is better than either.
    let patches =
        |shift: f64| Patches { stored: room, ..Patches::covering(shape, patch_sides(shape), [shift; 3]) };
    let levels = engine.upload(&levels)?;
    let rule = if trust > 0.0 { GUIDE_RULE } else { PACKET_RULE };
    let mut by_packets = packet_discard(engine, &data, &levels, rule, &monitor.part(0.2, 0.8))?;
    if trust > 0.0 {
        engine.combine(1.0, &data, -1.0, &mut by_packets)?;
        by_packets = packet_wiener(engine, &data, &by_packets, &levels, &monitor.part(0.8, 0.9))?;
    }
    engine.release();
    let mut guide = engine.patch_discard(&patches(0.0), &first_rule(working), &data, Guide::Own)?;
    engine.combine(-0.5, &by_packets, -0.5, &mut guide)?;
    engine.combine(1.0, &data, 1.0, &mut guide)?;
    let wiener = PatchRule { noise: working, relative: 0.0, side: 0.0, floor: 0.0, softness: WIENER };
    let mut result = engine.patch_discard(&patches(0.5), &wiener, &data, Guide::Twin(&guide))?;
    // Only the packets know noise that has a direction.
    let share = f64::from(trust.max(SPARSE_SHARE * (1.0 - noise.density)));
    engine.combine(-share, &by_packets, share - 1.0, &mut result)?;
    engine.combine(1.0, &data, 1.0, &mut result)?;
    drop((data, guide, by_packets));

    let result = to_cube(room, engine.read_cube(&result)?, 1.0);
    Ok((part(result.view(), &whole(shape)).as_standard_layout().into_owned(), trust))
}
