//! Codes the length of each trace's mute, as its residual from a prediction.

use crate::Result;
use crate::codec::bytes::{Reader, Writer, validate};
use crate::codec::entropy::adaptive::Counter;
use crate::codec::entropy::range::{Coder, Decoder, Encoder};
use std::collections::BTreeMap;

/// A residual is shorter than a trace, and so has fewer bits than this.
const MAX_BITS: usize = 20;
/// The size of the last nonzero residual is a context, with this many classes.
const SIZE_CLASSES: usize = 3;

/// Predicts the length for trace `n` as the median of `left`, `above` and `left + above − corner`, as in JPEG-LS.
pub(crate) fn predicted(lengths: &[i32], n: usize, ny: usize) -> i32 {
    match (n >= ny, !n.is_multiple_of(ny)) {
        (true, true) => {
            let [left, above, corner] = [n - 1, n - ny, n - ny - 1].map(|at| lengths[at]);
            (left + above - corner).clamp(left.min(above), left.max(above))
        }
        (true, false) => lengths[n - ny],
        (false, true) => lengths[n - 1],
        (false, false) => 0,
    }
}

/// Codes `lengths`, in lines of `ny`, against a `constant` or else against their predictions. A decoder fills them.
fn code(coder: &mut impl Coder, lengths: &mut [i32], ny: usize, constant: Option<i32>, longest: i32) {
    let mut is_nonzero = vec![false; lengths.len()];
    let mut nonzero_flags = [Counter::NEW; 16];
    let mut is_same = Counter::NEW;
    let mut is_negative = [Counter::NEW; 2];
    let mut is_longer = [[Counter::NEW; MAX_BITS]; SIZE_CLASSES];
    let mut last = 0i32;
    for n in 0..lengths.len() {
        let expected = constant.unwrap_or_else(|| predicted(lengths, n, ny));
        let residual = lengths[n] - expected;
        // Acquisition repeats every few traces.
        let context = [1, 2, 3, ny]
            .iter()
            .fold(0, |sum, &back| 2 * sum + usize::from(n >= back && is_nonzero[n - back]));
        is_nonzero[n] = nonzero_flags[context].code(coder, residual != 0);
        if is_nonzero[n] && !is_same.code(coder, residual == last) {
            let negative = is_negative[usize::from(last < 0)].code(coder, residual < 0);
            let bits = |residual: i32| residual.unsigned_abs().max(1).ilog2() as usize;
            let counters = &mut is_longer[bits(last).min(SIZE_CLASSES - 1)];
            let len =
                (0..MAX_BITS).take_while(|&len| counters[len].code(coder, len < bits(residual))).count();
            let size = 1 << len | coder.bits(len as u32, residual.unsigned_abs().into()) as i32;
            last = if negative { -size } else { size };
        }
        lengths[n] = (expected + if is_nonzero[n] { last } else { 0 }).clamp(0, longest);
    }
}

pub(crate) fn write(writer: &mut Writer, lengths: &[i32], [_, ny, nt]: [usize; 3]) {
    let mut counts = BTreeMap::<i32, usize>::new();
    lengths.iter().for_each(|&length| *counts.entry(length).or_default() += 1);
    let commonest = counts.iter().max_by_key(|(_, count)| **count).map_or(0, |(&length, _)| length);
    let encode_with = |constant: Option<i32>| {
        let mut encoder = Encoder::new();
        code(&mut encoder, &mut lengths.to_vec(), ny, constant, nt as i32);
        (constant, if counts.len() == 1 { Vec::new() } else { encoder.finish() })
    };
    let (constant, bytes) =
        std::cmp::min_by_key(encode_with(Some(commonest)), encode_with(None), |(_, bytes)| bytes.len());
    writer.number(constant.map_or(0, |constant| 1 + constant as usize)).blob(&bytes);
}

pub(crate) fn read(reader: &mut Reader<'_>, [nx, ny, nt]: [usize; 3]) -> Result<Vec<i32>> {
    let constant = reader.number(0..=nt + 1)?.checked_sub(1).map(|constant| constant as i32);
    let mut lengths = vec![constant.unwrap_or(0); nx * ny];
    let bytes = reader.blob()?;
    if bytes.is_empty() {
        return validate(constant.is_some(), "a mute has no length").map(|()| lengths);
    }
    let mut decoder = Decoder::new(bytes)?;
    code(&mut decoder, &mut lengths, ny, constant, nt as i32);
    decoder.check().map(|()| lengths)
}
