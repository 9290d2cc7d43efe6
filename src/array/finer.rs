//! A grid of traces with new ones between the old.

use crate::Result;
use crate::error::require;
use ndarray::{Array2, ArrayView2};

/// The largest factor along an axis. Dips taken from lower frequencies cannot guide the interpolation any further.
const MAX_FACTOR: usize = 8;

/// The factor by which the grid becomes finer along each of the first two axes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Finer(pub [usize; 2]);

impl Finer {
    pub const SAME: Self = Self([1; 2]);

    pub fn check(self) -> Result<()> {
        require(
            self.0.iter().all(|factor| (1..=MAX_FACTOR).contains(factor)),
            "each factor must be from 1 to 8",
        )
    }

    /// Returns the shape on the finer grid, which starts and ends with the old grid's outermost traces.
    pub fn shape(self, [nx, ny, nt]: [usize; 3]) -> Result<[usize; 3]> {
        let finer = [(nx - 1) * self.0[0] + 1, (ny - 1) * self.0[1] + 1, nt];
        require(
            self == Self::SAME || finer != [nx, ny, nt],
            "the factor is for an axis that has one trace, so it would add none; for a section, give 1 and then the factor",
        )?;
        Ok(finer)
    }

    /// Returns where an old cell lies in the finer grid.
    pub fn place(self, [x, y]: [usize; 2]) -> [usize; 2] {
        [x * self.0[0], y * self.0[1]]
    }

    pub fn is_old(self, [x, y]: [usize; 2]) -> bool {
        x.is_multiple_of(self.0[0]) && y.is_multiple_of(self.0[1])
    }

    /// Yields the one, two or four old cells around a cell of the finer grid, each with its bilinear weight.
    pub fn around(self, [x, y]: [usize; 2]) -> impl Iterator<Item = ([usize; 2], f64)> + Clone {
        let along = |at: usize, factor: usize| {
            let fraction = (at % factor) as f64 / factor as f64;
            [(at / factor, 1.0 - fraction), (at / factor + 1, fraction)]
                .into_iter()
                .filter(|(_, weight)| *weight > 0.0)
        };
        along(x, self.0[0]).flat_map(move |(x, a)| along(y, self.0[1]).map(move |(y, b)| ([x, y], a * b)))
    }

    /// Returns the cells of the finer `grid` to fill: the old ones that are `missing`, and the new ones whose old
    /// neighbours are all either `missing` or `recorded`.
    pub fn to_fill(
        self,
        grid: [usize; 2],
        recorded: ArrayView2<'_, bool>,
        missing: ArrayView2<'_, bool>,
    ) -> Array2<bool> {
        Array2::from_shape_fn(grid, |(x, y)| {
            self.around([x, y]).all(|(old, _)| missing[old] || recorded[old] && !self.is_old([x, y]))
        })
    }
}
