//! Palettes, for segments with few distinct values, such as 8-bit data that has been scaled. Tiles then hold ranks.

use super::numbers::{Resolution, power_of_two};
use crate::SampleFormat;
use std::collections::{HashMap, HashSet};

/// This is enough for 16-bit data.
pub(super) const MAX_VALUES: usize = 1 << 16;

/// Returns the distinct `words`, unless there are more than [`MAX_VALUES`].
pub(super) fn distinct(words: impl IntoIterator<Item = u64>) -> Option<HashSet<u64>> {
    let mut found = HashSet::new();
    words.into_iter().all(|word| !found.insert(word) || found.len() <= MAX_VALUES).then_some(found)
}

/// Sorts `words` by their values.
pub(super) fn in_order(format: SampleFormat, words: HashSet<u64>) -> Vec<u64> {
    let mut words: Vec<u64> = words.into_iter().collect();
    words.sort_by(|&a, &b| format.value(a).total_cmp(&format.value(b)).then(a.cmp(&b)));
    words
}

/// Returns whether a palette may pay: the values repeat, and are not just consecutive multiples of a power of two.
pub(super) fn is_promising(format: SampleFormat, words: &[u64]) -> bool {
    let Some(values) = distinct(words.iter().copied()) else { return false };
    let values = in_order(format, values);
    let step = power_of_two(Resolution::of(format, &values).lowest);
    let steps = values.windows(2).filter(|pair| format.distance(pair[0], pair[1]) <= step).count();
    2 * values.len() <= words.len() && 2 * steps < values.len()
}

/// Maps each word of `palette` to its index.
pub(super) fn ranks(palette: &[u64]) -> HashMap<u64, u64> {
    palette.iter().copied().zip(0..).collect()
}
