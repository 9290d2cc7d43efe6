//! How the oversampled grid lies in memory.
//!
//! Each plane of one time frequency is cut into narrow strips, so that a rotated row crosses few
//! pages. A strip repeats the first cells of the next, and a kernel never straddles two.
//! Boxes on the grid have no kernel, and their rows run along the plane's, so they get a single strip.

use crate::Complex32;
use crate::backend::Layout;

/// The number of columns at which kernels start in one strip.
pub(super) const STRIP: usize = 32;

/// The strides of the grid, in complex numbers.
#[derive(Clone, Copy)]
pub(super) struct Pitch {
    /// The strides between the rows of a strip, between the strips of a plane, and between planes.
    pub row: usize,
    pub strip: usize,
    pub plane: usize,
    /// The row stride and the size of a plane that is laid out whole for its FFT.
    pub whole_row: usize,
    pub whole_plane: usize,
    /// The columns from one strip to the next.
    step: usize,
    rows: usize,
    columns: usize,
}

impl Pitch {
    pub fn new(layout: &Layout) -> Self {
        let [x, y, _] = &layout.grid;
        let rows = x.cells.count;
        let columns = y.cells.count;
        // An odd number of cache lines keeps neighbours out of each other's cache sets.
        let odd_lines = |len: usize| (len.div_ceil(8) | 1) * 8;
        let step = if layout.is_on_grid() { columns } else { STRIP };
        let row = columns.min(step + y.width.next_multiple_of(4));
        // Smearing reads whole vectors, up to eight cells past a plane's last; and the adjoint
        // leaves a plane's traces in it.
        let plane =
            odd_lines((columns.div_ceil(step) * rows * row + 8).max(x.samples.count * y.samples.count));
        let whole_row = if columns < 8 { columns } else { odd_lines(columns) };
        let whole_plane = whole_row * rows.max(x.samples.count);
        Self { row, strip: rows * row, plane, whole_row, whole_plane, step, rows, columns }
    }

    /// Yields, for each row of each strip, its offset in the strips, its offset in the whole plane, and its length.
    fn strip_rows(self) -> impl Iterator<Item = (usize, usize, usize)> {
        (0..self.columns.div_ceil(self.step)).flat_map(move |n| {
            let len = self.row.min(self.columns - n * self.step);
            (0..self.rows)
                .map(move |x| (n * self.strip + x * self.row, x * self.whole_row + n * self.step, len))
        })
    }

    /// Copies a `whole` plane into `strips`.
    pub fn cut(self, whole: &[Complex32], strips: &mut [Complex32]) {
        for (to, from, len) in self.strip_rows() {
            strips[to..][..len].copy_from_slice(&whole[from..][..len]);
        }
    }

    /// Sums `strips` into a `whole` plane: the adjoint of [`Pitch::cut`].
    pub fn join(self, strips: &[Complex32], whole: &mut [Complex32]) {
        for (from, to, len) in self.strip_rows() {
            // The first cells of a strip are also the last of the one before.
            let overlap = if from < self.strip { 0 } else { len.min(self.row - self.step) };
            for (sum, cell) in whole[to..][..overlap].iter_mut().zip(&strips[from..]) {
                *sum += cell;
            }
            whole[to..][overlap..len].copy_from_slice(&strips[from..][overlap..len]);
        }
    }
}
