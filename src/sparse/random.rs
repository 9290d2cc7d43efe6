//! Takes random and erratic noise out of a cube, in two frames.

use super::directional::box_levels;
use super::histogram::{histograms_of, live_probes};
use super::noise::Noise;
use super::padding::{mirror_padded, padded_shape_for};
use super::weighing::{Levelled, ROUNDS, first_estimate_rule};
use super::{DENOISING_TILING, NEIGHBOUR_WEIGHT, patch_sides, sample_slabs};
use crate::Result;
use crate::array::live::{LiveSums, copy_marks, live_energy, live_sums};
use crate::array::{cropped, flat, flat_mut, part, sides, whole};
use crate::backend::patches::{FREQUENCIES, Guide, PatchRule, Patches};
use crate::backend::{Engine, Layout, Shrink, Update};
use crate::runtime::Monitor;
use crate::tiling::Tiling;
use crate::usfft::Kernel;
use ndarray::Array3;

/// The fraction of the progress that levelling and weighing are expected to take.
const WEIGHING_PROGRESS: f64 = 0.3;

/// The shrinkage of the packets, and the softness of the patches' Wiener filter. They are the best on
/// average over stacks, raw shots and modelled data, with white and coloured noise.
const PACKET_RULE: Shrink = Shrink::Gain { floor: 2.5, softness: 1.0 };
const WIENER_SOFTNESS: f32 = 0.9;
/// Against directional noise the packets guide a Wiener filter of their own, and that guide has to keep more signal.
const GUIDE_RULE: Shrink = Shrink::Gain { floor: 2.0, softness: 1.2 };
/// The packets' weight in the result where the signal is sparse. They follow long events better than patches do.
const SPARSE_PACKET_WEIGHT: f32 = 0.45;
/// From this density of the signal on, that weight is too small to matter.
const DENSE: f32 = 0.8;

/// Returns what `rule` removes from `cube`. It weighs the mean power around each packet against its box's `levels`.
pub(super) fn packet_discard<E: Engine>(
    engine: &E,
    cube: &E::Array,
    levels: &E::Array,
    rule: Shrink,
    monitor: &Monitor,
) -> Result<E::Array> {
    let mut power = engine.batch_array()?;
    engine.filter(cube, monitor, |batch, values| {
        engine.local_power(batch, NEIGHBOUR_WEIGHT, values, &mut power)?;
        engine.shrink(rule, batch, levels, values, &mut power)
    })
}

/// Returns what a Wiener filter on the packets removes from `cube`, with the signal's power taken from `guide`.
fn packet_wiener_discard<E: Engine>(
    engine: &E,
    cube: &E::Array,
    guide: &E::Array,
    levels: &E::Array,
    monitor: &Monitor,
) -> Result<E::Array> {
    // A softness below 1 makes up for the power that the guide has lost to shrinkage.
    const RULE: Shrink = Shrink::Gain { floor: 0.0, softness: 0.55 };
    let guide = engine.spectrum(guide)?;
    let mut guide_values = engine.batch_array()?;
    let mut power = engine.batch_array()?;
    engine.filter(cube, monitor, |batch, values| {
        engine.analyse(&guide, batch, &mut guide_values)?;
        engine.local_power(batch, NEIGHBOUR_WEIGHT, &guide_values, &mut power)?;
        engine.shrink(RULE, batch, levels, values, &mut power)
    })
}

/// Returns a marked `cube` less `strength` times its noise, and the mean power of the random noise that was found.
/// The cube has a working shape, and the engine its padded shape. Marked samples come back with arbitrary values.
pub(super) fn denoise<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    strength: f32,
    monitor: &Monitor,
) -> Result<(Array3<f32>, f64)> {
    let Levelled { mut values, mut amplitudes, noise } =
        Levelled::new(engine, cube, ROUNDS, &monitor.part(0.0, WEIGHING_PROGRESS))?;
    let Filtered { values: mut result, trust } =
        filter(engine, cube, &values, &noise, strength, &monitor.part(WEIGHING_PROGRESS, 0.95))?;
    result *= &amplitudes;
    if trust > 0.0 {
        // Directional noise makes no floor, so the levels fitted to the floors may mean nothing. The data is
        // filtered again without them, and that result counts as far as its noise still looks directional.
        values *= &amplitudes;
        let plain = filter(engine, cube, &values, &noise, strength, &monitor.part(0.95, 1.0))?;
        result.zip_mut_with(&plain.values, |result, value| *result += plain.trust * (value - *result));
    }
    copy_marks(flat(cube), flat_mut(&mut amplitudes));
    let LiveSums { count, energy, .. } = live_sums(flat(&amplitudes));
    let power = f64::from(noise.spectrum.iter().sum::<f32>()) / FREQUENCIES as f64;
    // The energy of directional noise is known only from what was removed.
    let removed = if trust > 0.0 { live_energy(flat(&(cube - &result))) } else { 0.0 };
    Ok((result, (power * energy).max(removed) / count))
}

struct Filtered {
    values: Array3<f32>,
    /// How far the noise is trusted to be directional, from 0 to 1.
    trust: f32,
}

/// Returns the noise in each box of `data`, which is the padded `cube`, and how far it is trusted to be directional.
fn noise_in_boxes<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    data: &E::Array,
    noise: &Noise,
    monitor: &Monitor,
) -> Result<(Vec<f64>, f32)> {
    let probes = engine.upload(bytemuck::cast_slice(&live_probes(cube, engine.layout().shape())))?;
    let histograms = histograms_of(engine, data, Some(&probes), monitor)?;
    Ok(box_levels(engine.layout(), &noise.shrinkage_spectrum, &histograms))
}

/// Returns false for a large cube of dense signal whose middle shows no directional noise. Packets would take most of
/// the time there, and only guide the patches, which wider patches do as well.
fn needs_packets<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    values: &Array3<f32>,
    noise: &Noise,
) -> Result<bool> {
    // The middle has this many traces a side, and at most a quarter of all.
    const SIDE: usize = 64;
    let (nx, ny, nt) = cube.dim();
    if noise.density < DENSE || nx.min(ny) < 2 * SIDE || sample_slabs([nx, ny, nt]).is_none() {
        return Ok(true);
    }
    let middle = [(nx - SIDE) / 2..(nx + SIDE) / 2, (ny - SIDE) / 2..(ny + SIDE) / 2, 0..nt];
    let padded_shape = padded_shape_for(sides(&middle));
    let small =
        engine.with_layout(Layout::new(Tiling::new(padded_shape, &DENOISING_TILING), Kernel::COARSE))?;
    let data = small.upload(flat(&mirror_padded(
        part(values.view(), &middle),
        padded_shape,
        &whole(sides(&middle)),
    )))?;
    let marked = part(cube.view(), &middle).to_owned();
    Ok(noise_in_boxes(&small, &marked, &data, noise, &Monitor::default())?.1 > 0.0)
}

/// Returns what shrinkage discards from `data` in the packets, and how far the noise is trusted to be directional.
fn discard_in_packets<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    data: &E::Array,
    noise: &Noise,
    strength: f32,
    monitor: &Monitor,
) -> Result<(E::Array, f32)> {
    let (levels, trust) = noise_in_boxes(engine, cube, data, noise, &monitor.part(0.0, 0.2))?;
    let levels: Vec<f32> = levels.iter().map(|&level| level as f32 * strength * strength).collect();
    let levels = engine.upload(&levels)?;
    let rule = if trust > 0.0 { GUIDE_RULE } else { PACKET_RULE };
    let mut discarded = packet_discard(engine, data, &levels, rule, &monitor.part(0.2, 0.8))?;
    if trust > 0.0 {
        // For a moment `discarded` holds the estimate of the signal, d − P, which guides a better P.
        engine.combine(1.0, data, -1.0, &mut discarded)?;
        discarded = packet_wiener_discard(engine, data, &discarded, &levels, &monitor.part(0.8, 0.9))?;
    }
    engine.release();
    Ok((discarded, trust))
}

/// Removes `strength` times the `noise` from `values`. Only the marks of `cube` are used.
///
/// With `d` the data, and `P` and `F` what shrinkage discards from it in the packets and in the patches:
///
/// ```text
/// guide  = d − (P + F) / 2         the two frames err differently, so their mean is better than either
/// W      = what the gain |guide|² / (|guide|² + WIENER_SOFTNESS · noise) discards from the patches of d
/// result = d − w P − (1 − w) W     w = max(trust, SPARSE_PACKET_WEIGHT · (1 − density))
/// ```
fn filter<E: Engine>(
    engine: &E,
    cube: &Array3<f32>,
    values: &Array3<f32>,
    noise: &Noise,
    strength: f32,
    monitor: &Monitor,
) -> Result<Filtered> {
    let shape: [usize; 3] = cube.dim().into();
    let has_packets = needs_packets(engine, cube, values, noise)?;
    // Only packets wrap around.
    let padded_shape = if has_packets { engine.layout().shape() } else { shape };
    let padded = has_packets.then(|| mirror_padded(values.view(), padded_shape, &whole(shape)));
    let data = engine.upload(flat(padded.as_ref().unwrap_or(values)))?;
    drop(padded);
    let len = padded_shape.iter().product();
    let combine =
        |a: f32, x: &E::Array, b: f32, y: &mut E::Array| engine.update(Update::Combine(a, b), len, x, y);
    let spectrum = noise.shrinkage_spectrum.map(|power| power * strength * strength);
    let sides = patch_sides(shape);
    let patches = |shift| Patches { stored: padded_shape, ..Patches::covering(shape, sides, [shift; 3]) };
    let (discarded, trust) = if has_packets {
        discard_in_packets(engine, cube, &data, noise, strength, monitor)?
    } else {
        let wide = Patches::covering(shape, sides.map(|side| 2 * side), [0.75; 3]);
        (engine.patch_discard(&wide, &first_estimate_rule(spectrum), &data, Guide::Own)?, 0.0)
    };
    monitor.report(0.9)?;
    let mut guide = engine.patch_discard(&patches(0.0), &first_estimate_rule(spectrum), &data, Guide::Own)?;
    combine(-0.5, &discarded, -0.5, &mut guide)?;
    combine(1.0, &data, 1.0, &mut guide)?;
    let wiener =
        PatchRule { noise: spectrum, relative: 0.0, side: 0.0, floor: 0.0, softness: WIENER_SOFTNESS };
    let mut result = engine.patch_discard(&patches(0.5), &wiener, &data, Guide::Twin(&guide))?;
    // Only the packets have a noise level for each direction, so their weight rises with `trust`.
    let packet_weight = trust.max(SPARSE_PACKET_WEIGHT * (1.0 - noise.density));
    combine(-packet_weight, &discarded, packet_weight - 1.0, &mut result)?;
    combine(1.0, &data, 1.0, &mut result)?;
    drop((data, guide, discarded));

    let mut values = Array3::zeros(padded_shape);
    engine.download(&result, flat_mut(&mut values))?;
    Ok(Filtered { values: cropped(values, &whole(shape)), trust })
}
