//! The few values that a segment has, such as those of 8-bit data that has been scaled. Its tiles hold their ranks.

use super::numbers::{Resolution, power_of_two};
use crate::SampleFormat;
use std::collections::{HashMap, HashSet};

/// Enough for 16-bit data.
pub(super) const MAX_VALUES: usize = 1 << 16;

/// The distinct ones among `words`, unless they are too many.
pub(super) fn distinct(words: impl IntoIterator<Item = u64>) -> Option<HashSet<u64>> {
    let mut found = HashSet::new();
    words.into_iter().all(|word| !found.insert(word) || found.len() <= MAX_VALUES).then_some(found)
}

/// `words` in the order of their values.
pub(super) fn in_order(format: SampleFormat, words: HashSet<u64>) -> Vec<u64> {
    let mut words: Vec<u64> = words.into_iter().collect();
    words.sort_by(|&a, &b| format.value(a).total_cmp(&format.value(b)).then(a.cmp(&b)));
    words
}

/// Whether a palette may pay for `words`: their values come again, and are not simply the multiples of a power of two.
pub(super) fn is_promising(format: SampleFormat, words: &[u64]) -> bool {
    let Some(values) = distinct(words.iter().copied()) else { return false };
    let values = in_order(format, values);
    let step = power_of_two(Resolution::of(format, &values).lowest);
    let steps = values.windows(2).filter(|pair| format.distance(pair[0], pair[1]) <= step).count();
    2 * values.len() <= words.len() && 2 * steps < values.len()
}

/// The rank of each word of `palette`.
pub(super) fn ranks(palette: &[u64]) -> HashMap<u64, u64> {
    palette.iter().copied().zip(0..).collect()
}
