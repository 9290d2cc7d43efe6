//! The modelled cube that the page starts with.

use std::f32::consts::PI;
use wasm_bindgen::prelude::*;
use wavepackets::bindings::in_memory;
use wavepackets::{Volume, ndarray::Array3};

/// It is large enough to show structure, and small enough for one core to transform in a second or two.
const SHAPE: [usize; 3] = [48, 96, 128];
/// A reflector lies about every so many samples, and its wavelet peaks at this many cycles a sample.
const LAYER_SAMPLES: f32 = 5.0;
const FREQUENCY: f32 = 0.11;
/// The noise is uniform up to this amplitude, which leaves an SNR near 16 dB.
const NOISE: f32 = 0.1;

/// Returns a number from −1 to 1 that looks random, by a multiplicative hash of `n`.
fn scatter(n: u32) -> f32 {
    let mix = |word: u32| (word ^ word >> 15).wrapping_mul(0x9e37_79b1);
    mix(mix(mix(n.wrapping_add(1)))) as f32 / 2f32.powi(31) - 1.0
}

/// Returns layers over a dome, cut by a fault.
fn reflections([x, y, t]: [f32; 3]) -> f32 {
    let dome = (-((x - 24.0) / 30.0).powi(2) - ((y - 36.0) / 22.0).powi(2)).exp();
    let throw = if y > 58.0 + 0.15 * x + 0.18 * t { 6.0 } else { 0.0 };
    // This is the time that the layers would have if they were flat. The dome grows with depth.
    let flat = t + dome * (4.0 + 0.17 * t) - 0.05 * y + 1.5 * (y / 9.0 + x / 14.0).sin() - throw + 30.0;
    let nearest = (flat / LAYER_SAMPLES) as u32;
    let reflection = |layer: u32| {
        let phase =
            (PI * FREQUENCY * (flat - LAYER_SAMPLES * (layer as f32 + 0.4 * scatter(layer + 500)))).powi(2);
        scatter(layer) * (1.0 - 2.0 * phase) * (-phase).exp()
    };
    (nearest.saturating_sub(2)..=nearest + 3).map(reflection).sum()
}

/// Returns the cube as a SEG-Y file.
#[wasm_bindgen]
pub fn model() -> Result<Vec<u8>, JsError> {
    let sample = |(x, y, t): (usize, usize, usize)| {
        reflections([x, y, t].map(|index| index as f32))
            + NOISE * scatter(((x * SHAPE[1] + y) * SHAPE[2] + t) as u32)
    };
    let volume = Volume::from_array(Array3::from_shape_fn(SHAPE, sample))?;
    Ok(in_memory("model.sgy", |output| volume.convert(output))?.1)
}
