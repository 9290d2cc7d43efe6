//! Adaptive probability models: a symbol's distribution, a bit's counter, and a logistic mixer.
//!
//! They use only integers and the basic `f32` operations, which IEEE 754 fixes to the bit, so every machine gets the
//! same probabilities.

use super::range::{Coder, PRECISION};
use fearless_simd::{f32x8, i32x8, i32x16, prelude::*};

/// The size of the alphabet of an [`AdaptiveCdf`].
pub(crate) const SYMBOLS: usize = 16;
/// The probability that adapts, in units of 2⁻²⁴. Each symbol also keeps one unit, so that it can always be coded.
const ADAPTIVE_TOTAL: i32 = (1 << PRECISION) - SYMBOLS as i32;
/// The learning rate of an [`AdaptiveCdf`] falls to `2^-MAX_SHIFT` and stays there.
const MAX_SHIFT: u32 = 9;

/// The cumulative distribution of the symbols in one context. It is aligned, as updates across two cache lines are
/// slow.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct AdaptiveCdf {
    /// For each symbol, the sum of its probability and those of the symbols before it.
    ends: [i32; SYMBOLS],
    count: u32,
}

impl AdaptiveCdf {
    /// Each symbol starts half as likely as the one before.
    pub const NEW: Self = {
        let mut ends = [ADAPTIVE_TOTAL; SYMBOLS];
        let mut symbol = 0;
        while symbol < SYMBOLS - 1 {
            ends[symbol] -= ADAPTIVE_TOTAL >> (symbol + 1);
            symbol += 1;
        }
        Self { ends, count: 4 }
    };

    /// Codes `symbol`, and learns from it.
    #[inline(always)]
    pub fn code<S: Simd, C: Coder>(&mut self, simd: S, coder: &mut C, mut symbol: usize) -> usize {
        let ends = i32x16::load_array(simd, self.ends);
        let symbols = i32x16::load_array(simd, [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
        if !C::IS_ENCODER {
            symbol = (ends + symbols).simd_lt(coder.quantile() as i32).to_bitmask().count_ones() as usize;
        }
        let start = self.ends[symbol.wrapping_sub(1) % SYMBOLS] * i32::from(symbol > 0);
        coder.narrow(start as u32 + symbol as u32, (self.ends[symbol % SYMBOLS] - start) as u32 + 1);
        // The distribution moves towards the one that has only this symbol.
        let limits = symbols
            .simd_ge(symbol as i32)
            .select(i32x16::splat(simd, ADAPTIVE_TOTAL), i32x16::splat(simd, 0));
        (ends + ((limits - ends) >> self.count.ilog2())).store_array(&mut self.ends);
        self.count = (self.count + 1).min(1 << MAX_SHIFT);
        symbol
    }
}

/// Returns the base-2 logarithms of positive numbers, to about 0.01: `log₂(2^k·(1 + f)) ≈ k + f + BEND·f·(1 − f)`.
#[inline(always)]
pub(crate) fn fast_log2<S: Simd>(x: f32x8<S>) -> f32x8<S> {
    const BEND: f32 = 0.346;
    let bits: i32x8<S> = x.bitcast();
    let fraction = (bits & 0x7f_ffff).to_float::<f32x8<S>>() * (1.0 / (1 << 23) as f32);
    ((bits >> 23) - 127).to_float::<f32x8<S>>() + fraction + fraction * BEND * (-fraction + 1.0)
}

/// Returns the probability `1/(1 + 2^−log_odds)`. The power is taken as `2^(k + f) ≈ 2^k·(1 + f − BEND·f·(1 − f))`.
#[inline(always)]
fn logistic(log_odds: f32) -> f32 {
    const BEND: f32 = 0.343;
    let shifted = 127.0 - log_odds.clamp(-20.0, 20.0);
    let whole = shifted as i32;
    let fraction = shifted - whole as f32;
    1.0 / (1.0 + f32::from_bits((whole as u32) << 23) * (1.0 + fraction - BEND * fraction * (1.0 - fraction)))
}

/// A counter averages over about this many of the latest bits.
const COUNTER_MEMORY: f32 = 512.0;
/// A counter moves towards these probabilities after a 0 and a 1. Nearer ones would lead to slow subnormal numbers.
const COUNTER_LIMITS: [f32; 2] = [1.0 / 65536.0, 1.0 - 1.0 / 65536.0];

/// The probability of a 1 in one context, estimated as the running mean of its bits.
#[derive(Clone, Copy)]
pub(crate) struct Counter {
    probability: f32,
    count: f32,
}

impl Counter {
    pub const NEW: Self = Self { probability: 0.5, count: 1.0 };

    /// Codes `bit`, and learns from it.
    #[inline(always)]
    pub fn code(&mut self, coder: &mut impl Coder, bit: bool) -> bool {
        let bit = coder.bit(self.probability, bit);
        self.count = (self.count + 1.0).min(COUNTER_MEMORY);
        self.probability += (COUNTER_LIMITS[usize::from(bit)] - self.probability) / self.count;
        bit
    }
}

/// The rate at which a mixer forgets the curvature of past bits.
const FORGETTING: f32 = 0.008;
/// This is added to a weight's curvature, which bounds its learning rate.
const DAMPING: f32 = 8.0;
/// A context's curvature stops growing here, so that its correction keeps adapting.
const MAX_CONTEXT_CURVATURE: f32 = 300.0;

/// The number of inputs to a [`Mixer`].
pub(crate) const INPUTS: usize = 8;

/// Online logistic regression. A bit's base-2 log-odds are a weighted sum of the inputs, plus a correction for each of
/// two contexts.
#[derive(Clone)]
pub(crate) struct Mixer {
    weights: [f32; INPUTS],
    /// The diagonal of the Hessian of the coding cost, summed over recent bits. It sets each weight's learning rate.
    hessian: [f32; INPUTS],
    /// Each context's correction, and the sum of the curvatures of its bits.
    corrections: Vec<[f32; 2]>,
}

/// A mixer's log-odds for the next bit, with the inputs and the contexts that it will learn from.
pub(crate) struct Prediction<S: Simd> {
    inputs: f32x8<S>,
    contexts: [usize; 2],
    pub log_odds: f32,
}

impl Mixer {
    /// Starts from `weights`. The higher `hessian` and `context_curvature` are, the more slowly it adapts at first.
    pub fn new(weights: [f32; INPUTS], hessian: f32, context_curvature: f32, contexts: usize) -> Self {
        Self { weights, hessian: [hessian; INPUTS], corrections: vec![[0.0, context_curvature]; contexts] }
    }

    #[inline(always)]
    pub fn predict<S: Simd>(&self, inputs: f32x8<S>, contexts: [usize; 2]) -> Prediction<S> {
        let (low, high) = (f32x8::load_array(inputs.simd, self.weights) * inputs).split();
        let terms = low + high;
        let corrections = self.corrections[contexts[0]][0] + self.corrections[contexts[1]][0];
        Prediction { inputs, contexts, log_odds: (terms[0] + terms[2]) + (terms[1] + terms[3]) + corrections }
    }

    /// Codes `bit` by `prediction`, and takes a Newton step: `weight += input·(bit − p)/(hessian + DAMPING)`.
    #[inline(always)]
    pub fn code<S: Simd>(&mut self, coder: &mut impl Coder, prediction: &Prediction<S>, bit: bool) -> bool {
        let p = logistic(prediction.log_odds);
        let bit = coder.bit(p, bit);
        let error = f32::from(u8::from(bit)) - p;
        let curvature = p * (1.0 - p);
        let inputs = prediction.inputs;
        let hessian = f32x8::load_array(inputs.simd, self.hessian);
        let hessian = hessian + (inputs * inputs - hessian * FORGETTING) * curvature;
        hessian.store_array(&mut self.hessian);
        (f32x8::load_array(inputs.simd, self.weights) + inputs * error / (hessian + DAMPING))
            .store_array(&mut self.weights);
        for context in prediction.contexts {
            let [correction, context_curvature] = &mut self.corrections[context];
            *context_curvature = if *context_curvature + curvature < MAX_CONTEXT_CURVATURE {
                *context_curvature + curvature
            } else {
                MAX_CONTEXT_CURVATURE
            };
            *correction += error / *context_curvature;
        }
        bit
    }
}
