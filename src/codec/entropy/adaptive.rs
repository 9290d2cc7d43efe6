//! Chances that are learnt as coding goes on: by counting, and by logistic regression.
//!
//! They use only integers and the basic `f32` operations, which IEEE 754 fixes to the bit, so every
//! machine gets the same.

use super::range::{Coder, PRECISION};
use fearless_simd::{f32x8, i32x8, i32x16, prelude::*};

/// The symbols that [`AdaptiveCdf`] tell apart.
pub(crate) const SYMBOLS: usize = 16;
/// What the symbols share, beyond the one 2²⁴th that each keeps.
const SHARED: i32 = (1 << PRECISION) - SYMBOLS as i32;
/// Shares never learn more slowly than one over two to this power.
const SLOWEST_SHIFT: u32 = 9;

/// The chances of the symbols in one context, as they have come so far. Across two cache lines they are slow to update.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct AdaptiveCdf {
    /// For each symbol, its share and those of the symbols before it.
    ends: [i32; SYMBOLS],
    seen: u32,
}

impl AdaptiveCdf {
    /// Each symbol starts half as likely as the one before.
    pub const NEW: Self = {
        let mut ends = [SHARED; SYMBOLS];
        let mut symbol = 0;
        while symbol < SYMBOLS - 1 {
            ends[symbol] -= SHARED >> (symbol + 1);
            symbol += 1;
        }
        Self { ends, seen: 4 }
    };

    /// Codes `symbol`, and learns from it.
    #[inline(always)]
    pub fn code<S: Simd, C: Coder>(&mut self, simd: S, coder: &mut C, mut symbol: usize) -> usize {
        let ends = i32x16::load_array(simd, self.ends);
        let symbols = i32x16::load_array(simd, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
        if !C::IS_ENCODER {
            symbol = (ends + symbols).simd_lt(coder.place() as i32).to_bitmask().count_ones() as usize;
        }
        let start = self.ends[symbol.wrapping_sub(1) % SYMBOLS] * i32::from(symbol > 0);
        coder.narrow(start as u32 + symbol as u32, (self.ends[symbol % SYMBOLS] - start) as u32 + 1);
        let goals =
            symbols.simd_ge(symbol as i32).select(i32x16::splat(simd, SHARED), i32x16::splat(simd, 0));
        (ends + ((goals - ends) >> self.seen.ilog2())).store_array(&mut self.ends);
        self.seen = (self.seen + 1).min(1 << SLOWEST_SHIFT);
        symbol
    }
}

/// The base-2 logarithms of positive numbers, to about 0.01.
#[inline(always)]
pub(crate) fn logs<S: Simd>(x: f32x8<S>) -> f32x8<S> {
    let bits: i32x8<S> = x.bitcast();
    let fraction = (bits & 0x7f_ffff).to_float::<f32x8<S>>() * (1.0 / (1 << 23) as f32);
    ((bits >> 23) - 127).to_float::<f32x8<S>>() + fraction + fraction * 0.346 * (-fraction + 1.0)
}

/// The chance whose base-2 log-odds are `odds`.
#[inline(always)]
fn squash(odds: f32) -> f32 {
    let shifted = 127.0 - odds.clamp(-20.0, 20.0);
    let whole = shifted as i32;
    let fraction = shifted - whole as f32;
    1.0 / (1.0
        + f32::from_bits((whole as u32) << 23) * (1.0 + fraction - 0.343 * fraction * (1.0 - fraction)))
}

/// A counter never learns more slowly than one over this.
const COUNTER_MEMORY: f32 = 512.0;
/// The chances that a counter moves towards. Nearer to 0 and 1 it would meet subnormal numbers, which are slow.
const GOALS: [f32; 2] = [1.0 / 65536.0, 1.0 - 1.0 / 65536.0];

/// The chance of a 1 in one context, as the mean of the bits so far.
#[derive(Clone, Copy)]
pub(crate) struct Counter {
    chance: f32,
    seen: f32,
}

impl Counter {
    pub const NEW: Self = Self { chance: 0.5, seen: 1.0 };

    /// Codes `bit`, and learns from it.
    #[inline(always)]
    pub fn code(&mut self, coder: &mut impl Coder, bit: bool) -> bool {
        let bit = coder.bit(self.chance, bit);
        self.seen = (self.seen + 1.0).min(COUNTER_MEMORY);
        self.chance += (GOALS[usize::from(bit)] - self.chance) / self.seen;
        bit
    }
}

/// How fast a weight's past gradients are forgotten.
const FORGETTING: f32 = 0.008;
/// A context's correction never learns more slowly than one over this.
const MOST_SEEN: f32 = 300.0;

/// Inputs to one decision.
pub(crate) const INPUTS: usize = 8;

/// Logistic regression, learnt as it goes: log-odds are a weighted sum of the inputs, plus
/// corrections looked up by context.
#[derive(Clone)]
pub(crate) struct Mixer {
    weights: [f32; INPUTS],
    /// The squared gradients so far, which set each weight's rate of learning.
    pressure: [f32; INPUTS],
    /// Each context's correction, and its own sum of curvature.
    corrections: Vec<[f32; 2]>,
}

/// A prediction that is waiting for its outcome.
pub(crate) struct Prediction<S: Simd> {
    inputs: f32x8<S>,
    contexts: [usize; 2],
    pub odds: f32,
}

impl Mixer {
    /// The higher the first `pressure` and `seen` are, the more it trusts what it starts with.
    pub fn new(weights: [f32; INPUTS], pressure: f32, seen: f32, contexts: usize) -> Self {
        Self { weights, pressure: [pressure; INPUTS], corrections: vec![[0.0, seen]; contexts] }
    }

    #[inline(always)]
    pub fn predict<S: Simd>(&self, inputs: f32x8<S>, contexts: [usize; 2]) -> Prediction<S> {
        let (low, high) = (f32x8::load_array(inputs.simd, self.weights) * inputs).split();
        let terms = low + high;
        let corrections = self.corrections[contexts[0]][0] + self.corrections[contexts[1]][0];
        Prediction { inputs, contexts, odds: (terms[0] + terms[2]) + (terms[1] + terms[3]) + corrections }
    }

    /// Codes `bit` by `prediction`, and learns from it.
    #[inline(always)]
    pub fn code<S: Simd>(&mut self, coder: &mut impl Coder, prediction: &Prediction<S>, bit: bool) -> bool {
        let p = squash(prediction.odds);
        let bit = coder.bit(p, bit);
        let miss = f32::from(u8::from(bit)) - p;
        let curvature = p * (1.0 - p);
        let inputs = prediction.inputs;
        let pressure = f32x8::load_array(inputs.simd, self.pressure);
        let pressure = pressure + (inputs * inputs - pressure * FORGETTING) * curvature;
        pressure.store_array(&mut self.pressure);
        (f32x8::load_array(inputs.simd, self.weights) + inputs * miss / (pressure + 8.0))
            .store_array(&mut self.weights);
        for context in prediction.contexts {
            let [correction, seen] = &mut self.corrections[context];
            *seen = if *seen + curvature < MOST_SEEN { *seen + curvature } else { MOST_SEEN };
            *correction += miss / *seen;
        }
        bit
    }
}
