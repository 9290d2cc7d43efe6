//! The parts of a cube that interpolation has to work on, and the traces that it hides to test itself.

use crate::array::hull;
use crate::array::statistics::EVEN_STEPS;
use ndarray::{Array2, ArrayView2, Axis, s};
use std::array::from_fn;
use std::ops::Range;

/// A block of traces.
pub(super) type Area = [Range<usize>; 2];

/// Gaps that lie in neighbouring squares of this side are filled together.
const SQUARE: usize = 8;
/// Traces further than this from a lone gap add nothing to it: in a cube, and in a section.
const REACH: [usize; 2] = [11, 32];
/// A test hides between these fractions of the recorded traces, since each makes the others' gaps wider. A section has so
/// few traces that it takes the second.
const HIDDEN_FRACTIONS: [f64; 2] = [0.03, 0.12];

pub(super) fn traces_in(area: &Area) -> usize {
    area[0].len() * area[1].len()
}

/// Returns `core` with so many more traces on each side, within a grid of `shape`.
fn widened(core: &Area, by: [usize; 2], shape: &[usize]) -> Area {
    from_fn(|c| core[c].start.saturating_sub(by[c])..shape[c].min(core[c].end + by[c]))
}

fn reach(shape: &[usize]) -> usize {
    REACH[usize::from(shape.contains(&1))]
}

/// Returns the smallest area around each cluster of `wanted` traces.
fn clusters(wanted: ArrayView2<'_, bool>) -> Vec<Area> {
    let mut squares = Array2::<Option<Area>>::default([0, 1].map(|c| wanted.shape()[c].div_ceil(SQUARE)));
    let join = |a: Area, b: &Area| -> Area { from_fn(|c| hull([a[c].clone(), b[c].clone()].into_iter())) };
    for ((x, y), _) in wanted.indexed_iter().filter(|(_, is_wanted)| **is_wanted) {
        let square = &mut squares[[x / SQUARE, y / SQUARE]];
        *square = Some(square.iter().fold([x..x + 1, y..y + 1], join));
    }
    let mut clusters = Vec::new();
    for (x, y) in ndarray::indices(squares.dim()) {
        let mut cluster = None;
        let mut stack = vec![[x, y]];
        while let Some([x, y]) = stack.pop() {
            if let Some(own) = squares.get_mut([x, y]).and_then(Option::take) {
                cluster = Some(cluster.iter().fold(own, join));
                stack.extend((0..9).map(|n| [(x + n / 3).wrapping_sub(1), (y + n % 3).wrapping_sub(1)]));
            }
        }
        clusters.extend(cluster);
    }
    clusters
}

/// Returns areas that hold all `wanted` traces, each with the larger area that they are filled from.
pub(super) fn areas_to_fill(wanted: ArrayView2<'_, bool>) -> Vec<[Area; 2]> {
    let shape = wanted.shape();
    let with_surroundings = |core: Area| {
        // A hole is crossed where it is narrowest, and a wide one needs more to go by.
        let width = (0..2).filter(|&c| shape[c] > 1).map(|c| core[c].len()).min().unwrap_or(1);
        let around = widened(&core, [reach(shape) + 3 * (width - 1).min(reach(shape)); 2], shape);
        [core, around]
    };
    let areas: Vec<[Area; 2]> = clusters(wanted).into_iter().map(with_surroundings).collect();
    let whole: Area = from_fn(|c| 0..shape[c]);
    let is_worth_it =
        2 * areas.iter().map(|[_, around]| traces_in(around)).sum::<usize>() < traces_in(&whole);
    if is_worth_it { areas } else { vec![[whole.clone(), whole]] }
}

/// Returns whether much of what is `wanted` lies between no two `recorded` traces. No hidden trace tells how that fares.
pub(super) fn is_extrapolation(recorded: ArrayView2<'_, bool>, wanted: ArrayView2<'_, bool>) -> bool {
    const MAX_FRACTION: f64 = 0.25;
    let spans = [0, 1].map(|c| {
        let lines = recorded.axis_iter(Axis(c)).enumerate();
        hull(lines.filter(|(_, line)| line.iter().any(|&flag| flag)).map(|(n, _)| n..n + 1))
    });
    let count = |flags: ArrayView2<'_, bool>| flags.iter().filter(|&&flag| flag).count() as f64;
    let [xs, ys] = spans;
    count(wanted.slice(s![xs, ys])) < (1.0 - MAX_FRACTION) * count(wanted)
}

/// The pattern of some gaps, as a test imitates it.
pub(super) struct Pattern {
    /// The sides of a typical hole, beyond what chance gives. Traces that are missing at random have 1.
    hole: [usize; 2],
    fraction: f64,
}

impl Pattern {
    pub fn of(wanted: ArrayView2<'_, bool>) -> Self {
        let fraction = wanted.iter().filter(|&&is_wanted| is_wanted).count() as f64 / wanted.len() as f64;
        let hole = from_fn(|c| {
            let len = wanted.shape()[c];
            let pairs = wanted.axis_windows(Axis(c), 2.min(len)).into_iter();
            let [mut firsts, mut both] = [0.0; 2];
            for pair in pairs.filter(|_| len > 1) {
                for lane in pair.lanes(Axis(c)) {
                    firsts += f64::from(lane[0]);
                    both += f64::from(lane[0] && lane[1]);
                }
            }
            // Runs end with this probability, and would with `1 − fraction` by chance.
            let ending = 1.0 - both / f64::max(firsts, 1.0);
            (((1.0 - fraction) / ending).round() as usize).clamp(1, len)
        });
        Self { hole, fraction }
    }

    /// Returns whether most gaps are single traces, far apart.
    pub fn is_lone(&self) -> bool {
        self.hole == [1; 2] && !self.is_dense()
    }

    /// Returns whether gaps lie all over the grid.
    pub fn is_dense(&self) -> bool {
        self.fraction >= HIDDEN_FRACTIONS[0]
    }

    /// Returns the area in which to test, around the wanted trace at `centre`. It has about `traces`, if holes allow.
    pub fn test_area(&self, centre: [usize; 2], traces: usize, shape: &[usize]) -> Area {
        // Along a line, the few traces near a gap tell more of it than many that are far away.
        let traces = if shape.contains(&1) && !self.is_dense() { 2 * reach(shape) } else { traces };
        let side = traces.isqrt();
        from_fn(|c| {
            // A hole as long as the grid is a missing line, and any piece of that will do.
            let holes = if self.hole[c] < shape[c] { 8 * self.hole[c] } else { 0 };
            let len = (traces / side.min(shape[1 - c])).max(holes).min(shape[c]);
            let start = centre[c].saturating_sub(len / 2).min(shape[c] - len);
            start..start + len
        })
    }

    /// Returns some `recorded` traces to hide, in holes of this pattern. Each `fold` has others.
    pub fn hidden(
        &self,
        recorded: ArrayView2<'_, bool>,
        wanted: ArrayView2<'_, bool>,
        fold: usize,
    ) -> Array2<bool> {
        let shape = recorded.shape();
        let hole: [usize; 2] = from_fn(|c| self.hole[c].min(shape[c]));
        let count = recorded.iter().filter(|&&is_recorded| is_recorded).count();
        let [least, most] = HIDDEN_FRACTIONS;
        let fraction = if shape.contains(&1) { most } else { self.fraction.clamp(least, most) };
        let mut left = (fraction * count as f64).ceil() as isize;
        let mut hidden = Array2::default(recorded.dim());
        let is_scattered = hole.iter().zip(shape).all(|(&side, &len)| side == 1 || side == len);
        for n in fold * recorded.len()..(fold + 1) * recorded.len() {
            let place: Area = from_fn(|c| {
                // The outermost traces could only be extrapolated.
                let margin = usize::from(shape[c] > hole[c] + 2);
                let start = margin
                    + ((0.3 + n as f64 * EVEN_STEPS[c]).fract()
                        * (shape[c] - hole[c] + 1 - 2 * margin) as f64) as usize;
                start..start + hole[c]
            });
            let within = |flags: ArrayView2<'_, bool>, [xs, ys]: &Area| {
                flags.slice(s![xs.clone(), ys.clone()]).iter().filter(|&&flag| flag).count()
            };
            // Holes stay apart, so that none grows wider than the real ones.
            let around = widened(&place, hole, shape);
            let own = within(recorded, &place);
            if 2 * own <= traces_in(&place)
                || within(hidden.view(), &around) > 0
                || !is_scattered && within(wanted, &around) > own / 4
            {
                continue;
            }
            let [xs, ys] = place;
            hidden.slice_mut(s![xs.clone(), ys.clone()]).assign(&recorded.slice(s![xs, ys]));
            left -= own as isize;
            if left <= 0 || own == count {
                break;
            }
        }
        hidden
    }
}
