//! Codes a number for each trace of a segment: the length of its mute.

use crate::Result;
use crate::codec::bytes::{Reader, Writer, validate};
use crate::codec::entropy::adaptive::Counter;
use crate::codec::entropy::range::{Coder, Decoder, Encoder};
use std::collections::BTreeMap;

/// A miss is shorter than a trace, and so has fewer bits than this.
const LENGTHS: usize = 20;
/// The classes of the size of the miss before.
const SIZES: usize = 3;

/// The edge of trace `n` that its neighbours suggest: the median of the two before it and of the
/// plane through three, as in JPEG-LS.
pub(crate) fn predicted(edges: &[i32], n: usize, ny: usize) -> i32 {
    match (n >= ny, !n.is_multiple_of(ny)) {
        (true, true) => {
            let [left, above, corner] = [n - 1, n - ny, n - ny - 1].map(|at| edges[at]);
            (left + above - corner).clamp(left.min(above), left.max(above))
        }
        (true, false) => edges[n - ny],
        (false, true) => edges[n - 1],
        (false, false) => 0,
    }
}

/// Codes how far each of `edges`, in lines of `ny`, is from the `usual` one, or else from its prediction.
/// They are at most `longest`, and a decoder fills them.
fn code(coder: &mut impl Coder, edges: &mut [i32], ny: usize, usual: Option<i32>, longest: i32) {
    let mut has_missed = vec![false; edges.len()];
    let mut is_miss = [Counter::NEW; 16];
    let mut is_same = Counter::NEW;
    let mut is_negative = [Counter::NEW; 2];
    let mut is_longer = [[Counter::NEW; LENGTHS]; SIZES];
    let mut last = 0i32;
    for n in 0..edges.len() {
        let expected = usual.unwrap_or_else(|| predicted(edges, n, ny));
        let wanted = edges[n] - expected;
        // Acquisition repeats every few traces.
        let context = [1, 2, 3, ny]
            .iter()
            .fold(0, |sum, &back| 2 * sum + usize::from(n >= back && has_missed[n - back]));
        has_missed[n] = is_miss[context].code(coder, wanted != 0);
        if has_missed[n] && !is_same.code(coder, wanted == last) {
            let negative = is_negative[usize::from(last < 0)].code(coder, wanted < 0);
            let bits = |miss: i32| miss.unsigned_abs().max(1).ilog2() as usize;
            let counters = &mut is_longer[bits(last).min(SIZES - 1)];
            let len = (0..LENGTHS).take_while(|&len| counters[len].code(coder, len < bits(wanted))).count();
            let size = 1 << len | coder.bits(len as u32, wanted.unsigned_abs().into()) as i32;
            last = if negative { -size } else { size };
        }
        edges[n] = (expected + if has_missed[n] { last } else { 0 }).clamp(0, longest);
    }
}

pub(crate) fn write(writer: &mut Writer, edges: &[i32], [_, ny, nt]: [usize; 3]) {
    let mut counts = BTreeMap::<i32, usize>::new();
    edges.iter().for_each(|&edge| *counts.entry(edge).or_default() += 1);
    let commonest = counts.iter().max_by_key(|(_, count)| **count).map_or(0, |(&edge, _)| edge);
    let with = |usual: Option<i32>| {
        let mut encoder = Encoder::new();
        code(&mut encoder, &mut edges.to_vec(), ny, usual, nt as i32);
        (usual, if counts.len() == 1 { Vec::new() } else { encoder.finish() })
    };
    let (usual, bytes) = std::cmp::min_by_key(with(Some(commonest)), with(None), |found| found.1.len());
    writer.number(usual.map_or(0, |usual| 1 + usual as usize)).blob(&bytes);
}

pub(crate) fn read(reader: &mut Reader<'_>, [nx, ny, nt]: [usize; 3]) -> Result<Vec<i32>> {
    let usual = reader.number(0..=nt + 1)?.checked_sub(1).map(|usual| usual as i32);
    let mut edges = vec![usual.unwrap_or(0); nx * ny];
    let bytes = reader.blob()?;
    if bytes.is_empty() {
        return validate(usual.is_some(), "a mute has no length").map(|()| edges);
    }
    let mut decoder = Decoder::new(bytes)?;
    code(&mut decoder, &mut edges, ny, usual, nt as i32);
    decoder.check().map(|()| edges)
}
