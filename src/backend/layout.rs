//! A tiling made ready to run: everything that the back ends share.

use crate::array::hull;
use crate::fft::{Occupancy, axis_order};
use crate::parallel::InParallel;
use crate::runtime::meter::{SMEARING, Stage, WINDOWING};
use crate::tiling::{FourierBox, Row, Sampling, Tiling, Window, dot};
use crate::usfft::{GridAxis, Kernel, Placement};
use std::array::from_fn;
use std::ops::Range;

/// What a back end needs of one box.
#[derive(Clone)]
pub(crate) struct BoxLayout {
    pub dims: [usize; 3],
    /// The index of its first coefficient, counted over the whole tiling.
    pub offset: usize,
    pub window: Window,
    pub placement: Placement,
    /// The live part of each row, in C order.
    pub rows: Vec<Row>,
    /// The order in which the forward transform takes the axes.
    pub order: [usize; 3],
    /// The grid cells that its kernels touch.
    pub cells: [Range<usize>; 3],
    pub live_points: usize,
}

impl BoxLayout {
    pub fn len(&self) -> usize {
        self.dims.iter().product()
    }

    /// Returns the rows of one plane of the box.
    pub fn plane(&self, radial: usize) -> &[Row] {
        &self.rows[radial * self.dims[1]..][..self.dims[1]]
    }
}

/// Returns the columns that the live rows of a plane span.
pub(crate) fn live_columns(plane: &[Row]) -> Range<usize> {
    hull(plane.iter().map(|row| row.start as usize..row.end as usize))
}

/// Returns the dips at which any plane of a box has a live row.
pub(crate) fn live_dips(rows: &[Row], dips: usize) -> Range<usize> {
    let live = |plane: &'_ [Row]| {
        let first = plane.iter().position(|row| !row.is_empty()).unwrap_or(0);
        first..plane.iter().rposition(|row| !row.is_empty()).map_or(0, |last| last + 1)
    };
    hull(rows.chunks(dips).map(live))
}

/// Consecutive boxes that are worked on together.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Batch {
    pub index: usize,
    pub boxes: Range<usize>,
    pub coefficients: Range<usize>,
}

/// A tiling, with the grid that its boxes read and the position of each box on that grid.
pub(crate) struct Layout {
    pub tiling: Tiling,
    pub kernel: Kernel,
    pub grid: [GridAxis; 3],
    pub boxes: Vec<BoxLayout>,
    /// Whether every box's axes go in storage order, for the benchmark of that choice.
    pub fixed_order: bool,
    /// It transforms this many cubes, which follow each other along the first axis of the samples and of the grid.
    pub copies: usize,
}

/// What is known of a box before the grid is laid out.
struct BoxSupport {
    window: Window,
    rows: Vec<Row>,
    extent: Extent,
}

impl Layout {
    pub fn new(tiling: Tiling, kernel: Kernel) -> Self {
        let support_of = |b: &FourierBox| {
            let window = Window::new(&tiling.partition, b);
            let rows = b.rows(&window);
            let extent = extent(b, &rows);
            BoxSupport { window, rows, extent }
        };
        let supports: Vec<_> = tiling.boxes.iter().in_parallel().map(support_of);
        let grid: [GridAxis; 3] = from_fn(|c| {
            let all = supports.iter().map(|support| support.extent[c]).fold([0.0; 2], widen);
            GridAxis::new(&tiling, &kernel, c, all)
        });
        let finish = |(b, BoxSupport { window, rows, extent }): (&FourierBox, BoxSupport)| {
            let cells = |c: usize| {
                let axis = &grid[c];
                let cell = |frequency: f64| frequency * axis.len as f64 - axis.start as f64;
                let reach = axis.width as f64 / 2.0 + 1.0;
                (cell(extent[c][0]) - reach) as usize
                    ..((cell(extent[c][1]) + reach) as usize).min(axis.cells.count)
            };
            BoxLayout {
                dims: b.dims(),
                offset: 0,
                window,
                placement: Placement::new(b, &grid),
                order: axis_order(b.dims(), occupancy(b.dims(), &rows)),
                cells: from_fn(cells),
                live_points: rows.iter().map(|row| row.end.saturating_sub(row.start) as usize).sum(),
                rows,
            }
        };
        let mut boxes: Vec<BoxLayout> = tiling.boxes.iter().zip(supports).in_parallel().map(finish);
        let mut offset = 0;
        for b in &mut boxes {
            b.offset = offset;
            offset += b.len();
        }
        Self { tiling, kernel, grid, boxes, fixed_order: false, copies: 1 }
    }

    pub fn shape(&self) -> [usize; 3] {
        let [nx, ny, nt] = self.tiling.shape();
        [self.copies * nx, ny, nt]
    }

    /// Returns the number of rows in a plane of the grid.
    pub fn grid_rows(&self) -> usize {
        self.copies * self.grid[0].cells.count
    }

    /// Returns the layout of several cubes at once, each with all the boxes. Only a GPU runs it.
    pub fn stacked(&self, copies: usize) -> Self {
        let mut tiling = self.tiling.clone();
        tiling.boxes = tiling.boxes.iter().cycle().take(copies * self.boxes.len()).cloned().collect();
        let mut boxes = Vec::new();
        for copy in 0..copies {
            let row = copy * self.grid_rows();
            for mut b in self.boxes.iter().cloned() {
                b.offset += copy * self.len();
                b.placement.origin[0] += (row as i64) << 32;
                b.cells[0] = b.cells[0].start + row..b.cells[0].end + row;
                boxes.push(b);
            }
        }
        let mut grid = self.grid.clone();
        grid[0].weights = grid[0].weights.repeat(copies);
        Self { tiling, grid, boxes, copies, ..*self }
    }

    pub fn is_on_grid(&self) -> bool {
        self.tiling.sampling() == Sampling::Grid
    }

    /// Returns the name of the stage between the spectrum and the boxes.
    pub fn smearing_name(&self) -> &'static str {
        if self.is_on_grid() { WINDOWING } else { SMEARING }
    }

    pub fn samples(&self) -> usize {
        self.shape().iter().product()
    }

    /// Returns the number of complex coefficients.
    pub fn len(&self) -> usize {
        self.boxes.last().map_or(0, |b| b.offset + b.len())
    }

    pub fn largest_box(&self) -> usize {
        self.boxes.iter().map(BoxLayout::len).max().unwrap_or(0)
    }

    /// Returns, for each axis of box `n`, how many of its periods are crossed along each side of the cube.
    pub fn probe_turns(&self, n: usize) -> [[f32; 3]; 3] {
        let b = &self.tiling.boxes[n];
        let shape = self.shape();
        let axes = b.axes();
        from_fn(|a| from_fn(|c| (axes[a][c] * shape[c] as f64 / b.lattice.periods[a] as f64) as f32))
    }

    /// Lays out, on their own, the boxes whose index passes `keep`.
    pub fn subset(&self, keep: impl Fn(usize) -> bool) -> Self {
        Self::new(self.tiling.subset(keep), self.kernel)
    }

    /// Estimates the work of smearing one box, which passes over the cells under it `passes` times.
    pub fn smearing_stage(&self, b: &BoxLayout, passes: u64) -> Stage {
        // These count the operations for a point's window, and for its kernel's polynomials.
        const WINDOW: usize = 130;
        const WEIGHTS: usize = 120;
        let steps = b.placement.steps.map(|step| step.map(|s| s as f64 / Placement::ONE));
        let cells_per_point: f64 = steps.iter().map(|&step| dot(step, step).sqrt()).product();
        let cells = (b.live_points as f64 * cells_per_point) as u64;
        let taps: usize = self.grid.iter().map(|axis| axis.width).product();
        let smearing = if self.is_on_grid() { 0 } else { 4 * taps + WEIGHTS };
        Stage {
            bytes: 8 * (b.len() as u64 + passes * cells),
            operations: b.live_points as u64 * (WINDOW + smearing) as u64,
            ..Stage::new(self.smearing_name(), 0, 0)
        }
    }

    /// Groups the boxes into batches of at most `capacity` coefficients. A larger box is a batch by itself.
    pub fn batches(&self, capacity: usize) -> Vec<Batch> {
        let mut batches: Vec<Batch> = Vec::new();
        for (n, b) in self.boxes.iter().enumerate() {
            let end = b.offset + b.len();
            match batches.last_mut() {
                Some(last) if end - last.coefficients.start <= capacity => {
                    last.boxes.end = n + 1;
                    last.coefficients.end = end;
                }
                _ => {
                    batches.push(Batch { index: batches.len(), boxes: n..n + 1, coefficients: b.offset..end })
                }
            }
        }
        batches
    }
}

/// The lowest and highest frequency along each axis of the cube.
type Extent = [[f64; 2]; 3];

fn widen(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    [a[0].min(b[0]), a[1].max(b[1])]
}

/// Returns the extent of a box's live points.
fn extent(b: &FourierBox, rows: &[Row]) -> Extent {
    let axes = b.axes();
    let dips = b.dims()[1];
    let origin = b.lattice.frequency(&axes, [0.0; 3]);
    let steps: [[f64; 3]; 3] = from_fn(|a| axes[a].map(|c| c / b.lattice.periods[a] as f64));
    let mut extent = [[f64::INFINITY, f64::NEG_INFINITY]; 3];
    for (radial, plane) in rows.chunks(dips).enumerate() {
        for (dip, row) in plane.iter().enumerate().filter(|(_, row)| !row.is_empty()) {
            for c in 0..3 {
                let base = origin[c] + radial as f64 * steps[0][c] + dip as f64 * steps[1][c];
                let ends = [row.start, row.end - 1].map(|j| base + f64::from(j) * steps[2][c]);
                extent[c] = widen(extent[c], [ends[0].min(ends[1]), ends[0].max(ends[1])]);
            }
        }
    }
    extent
}

fn occupancy(dims: [usize; 3], rows: &[Row]) -> Occupancy {
    let columns = || rows.chunks(dims[1]).map(|plane| live_columns(plane).len());
    Occupancy {
        rows: rows.iter().filter(|row| !row.is_empty()).count() as f64 / rows.len() as f64,
        planes: columns().filter(|&n| n > 0).count() as f64 / dims[0] as f64,
        columns: columns().sum::<usize>() as f64 / (dims[0] * dims[2]) as f64,
        dips: live_dips(rows, dims[1]).len() as f64 / dims[1] as f64,
    }
}
