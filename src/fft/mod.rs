//! FFT recipes as plain data: lengths, radices and the order of a box's axes.

mod cosines;
mod real;

pub(crate) use cosines::{from_cosines, to_cosines};
pub(crate) use real::TraceFft;

/// The primes that the butterflies of both back ends cover.
const PRIMES: [usize; 4] = [2, 3, 5, 7];

/// Returns whether `len` is a product of [`PRIMES`]. The planner chooses only such lengths.
pub(crate) fn is_fast(len: usize) -> bool {
    len > 0 && prime_factors(len).iter().product::<usize>() == len
}

/// Returns the smallest fast length that is at least `len`.
pub(crate) fn fast_len(len: usize) -> usize {
    (len.max(1)..).find(|&n| is_fast(n)).unwrap_or(len)
}

/// Returns the factors of `len` that are among [`PRIMES`], in ascending order.
pub(crate) fn prime_factors(mut len: usize) -> Vec<usize> {
    let mut factors = Vec::new();
    for prime in PRIMES {
        while len > 0 && len.is_multiple_of(prime) {
            factors.push(prime);
            len /= prime;
        }
    }
    factors
}

/// Returns the fewest radices whose product is `len`, as nearly equal as they can be, largest first. `len` must be
/// fast, and `allowed` must hold for every prime.
pub(crate) fn radices(len: usize, max_radix: usize, allowed: fn(usize) -> bool) -> Vec<usize> {
    fn split(len: usize, passes: u32, max_radix: usize, allowed: fn(usize) -> bool) -> Option<Vec<usize>> {
        if passes == 0 {
            return (len == 1).then(Vec::new);
        }
        let fits = |&radix: &usize| len.is_multiple_of(radix) && allowed(radix) && radix.pow(passes) >= len;
        (2..=max_radix).filter(fits).find_map(|radix| {
            let remaining = split(len / radix, passes - 1, radix, allowed)?;
            Some([vec![radix], remaining].concat())
        })
    }
    (0..=len.ilog2()).find_map(|passes| split(len, passes, max_radix, allowed)).unwrap_or_default()
}

/// The fractions of a box's points that an FFT pass cannot skip, before any axis has been transformed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Occupancy {
    /// The fraction in rows that hold a live point.
    pub rows: f64,
    /// The fraction in planes that hold a live point.
    pub planes: f64,
    /// The fraction in the columns that each plane's live points span.
    pub columns: f64,
    /// The fraction at dips where any plane has a live row.
    pub dips: f64,
}

/// Returns the cheapest order in which to transform a box's axes, given that lines of zeros are skipped.
pub(crate) fn axis_order(dims: [usize; 3], live: Occupancy) -> [usize; 3] {
    // The contiguous axis cannot fill its vectors across lines, which about doubles its cost.
    let per_point = |axis: usize| (dims[axis] as f64).log2() * if axis == 2 { 2.0 } else { 1.0 };
    let cost = |order: &[usize; 3]| -> f64 {
        let pass = |step: usize| {
            let done = |axis: usize| order[..step].contains(&axis);
            let fraction = match order[step] {
                2 if step == 0 => live.rows,
                1 if step == 0 => live.columns,
                1 | 2 if !done(0) => live.planes,
                0 | 2 if !done(1) => live.dips,
                _ => 1.0,
            };
            fraction * per_point(order[step])
        };
        (0..3).map(pass).sum()
    };
    let orders = [[2, 1, 0], [2, 0, 1], [1, 2, 0], [1, 0, 2], [0, 2, 1], [0, 1, 2]];
    orders.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or(orders[0])
}

/// The part of a periodic line that an array holds: entry `i` is element `(first + i) mod len`.
/// Fewer entries than `len` pad or crop the line, and more, up to twice as many, repeat it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Span {
    pub first: usize,
    pub count: usize,
}

impl Span {
    pub fn new(first: i64, count: usize, len: usize) -> Self {
        Self { first: first.rem_euclid(len as i64) as usize, count }
    }

    pub fn whole(len: usize) -> Self {
        Self { first: 0, count: len }
    }

    /// Returns the elements that the entries hold, as consecutive runs.
    pub fn runs(self, len: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
        let end = self.first + self.count;
        (0..end)
            .step_by(len)
            .map(move |period_start| self.first.saturating_sub(period_start)..len.min(end - period_start))
    }

    /// Returns the element that each entry holds.
    pub fn elements(self, len: usize) -> impl Iterator<Item = usize> {
        self.runs(len).flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn radices_are_few_and_even() {
        assert_eq!(radices(512, 32, |_| true), [32, 16]);
        assert_eq!(radices(63, 32, |_| true), [9, 7]);
        assert_eq!(radices(1, 32, |_| true), [] as [usize; 0]);
        for len in (1..5000).filter(|&n| is_fast(n)) {
            assert_eq!(radices(len, 8, |r| r != 6).iter().product::<usize>(), len);
        }
    }

    #[test]
    fn the_emptiest_axis_goes_first() {
        let full = Occupancy { rows: 1.0, planes: 1.0, columns: 1.0, dips: 1.0 };
        assert_eq!(axis_order([76, 38, 38], Occupancy { rows: 0.5, ..full })[0], 2);
        assert_eq!(axis_order([76, 38, 38], Occupancy { columns: 0.3, ..full })[0], 1);
    }
}
