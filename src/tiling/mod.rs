//! The geometry of the transform: wedges, windows and lattices. It knows no device.
//!
//! A rotated box's own axes are in the order radial, dip, azimuth. On the grid every box has the axes of a box
//! without a dip: time, x, y. The last axis has no time-frequency component, and a line along it is called a row. A
//! point is *live* if the box's window may be above zero there.
//!
//! In index arithmetic, `a` numbers a box's axes and `c` the cube's.

mod lattice;
mod partition;
mod sampling;
mod support;
mod window;

pub(crate) use lattice::Lattice;
pub(crate) use partition::{Partition, Settings, Shell, Wedge};
pub use sampling::Sampling;
pub(crate) use support::Row;
pub(crate) use window::Window;

use crate::parallel::InParallel;
use fearless_simd::{Level, dispatch};
use support::Support;

/// The most coefficients in one tiling.
pub(crate) const MAX_COEFFICIENTS: usize = 1 << if crate::array::HAS_32_BITS { 27 } else { 35 };

/// For each axis of a box on the grid, the axis of the cube that it lies along.
pub(crate) const GRID_AXES: [usize; 3] = [2, 0, 1];

/// Returns the order of axes that puts those of length 1 first. It moves no sample in memory.
pub(crate) fn working_axes(shape: [usize; 3]) -> [usize; 3] {
    let mut axes = [0, 1, 2];
    axes.sort_by_key(|&c| shape[c] > 1);
    axes
}

/// Returns the shape that the tiling and the back ends see.
pub(crate) fn working_shape(shape: [usize; 3]) -> [usize; 3] {
    working_axes(shape).map(|c| shape[c])
}

/// One box: a wedge of the partition and the grid that samples it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FourierBox {
    /// The box's index in [`Partition::cells`].
    pub id: usize,
    pub wedge: Wedge,
    pub sampling: Sampling,
    pub lattice: Lattice,
}

impl FourierBox {
    fn new(partition: &Partition, settings: &Settings, id: usize, wedge: Wedge) -> Self {
        let lattice = match settings.sampling {
            Sampling::Rotated => Lattice::fit(partition, &wedge, settings.margin),
            Sampling::Grid => {
                let window = Window::of_wedge(partition, &wedge);
                Lattice::around(Support::of(&window).block(partition), partition)
            }
        };
        Self { id, wedge, sampling: settings.sampling, lattice }
    }

    /// Returns the box's own axes, as unit vectors along the cube's.
    pub fn axes(&self) -> [[f64; 3]; 3] {
        match self.sampling {
            Sampling::Rotated => self.wedge.axes(),
            Sampling::Grid => GRID_AXES.map(|axis| std::array::from_fn(|c| f64::from(c == axis))),
        }
    }

    /// Returns the live part of each row, in C order.
    pub fn rows(&self, window: &Window) -> Vec<Row> {
        let support = Support::of(window);
        let [planes, lines, len] = self.dims();
        let row = |n: usize| match self.sampling {
            Sampling::Rotated => support.rotated_row(n / lines, n % lines, len),
            Sampling::Grid => support.grid_row(n / lines, n % lines, len),
        };
        (0..planes * lines).map(|n| row(n).unwrap_or_default()).collect()
    }

    /// Evaluates the window, with its gain, at one point.
    pub fn window_at(&self, window: &Window, index: [usize; 3]) -> f32 {
        dispatch!(Level::new(), simd => match self.sampling {
            Sampling::Rotated => window.along_row(simd, index)[0],
            Sampling::Grid => window.along_grid_row(simd, index)[0],
        })
    }

    /// Returns the centre of the packet of coefficient `index`, in samples of a cube of this working `shape`.
    pub fn position(&self, shape: [usize; 3], index: [usize; 3]) -> [f64; 3] {
        if self.sampling == Sampling::Rotated {
            return self.lattice.position(&self.wedge, shape, index);
        }
        let mut position = [0.0; 3];
        for (a, c) in GRID_AXES.into_iter().enumerate() {
            position[c] = index[a] as f64 * shape[c] as f64 / self.dims()[a] as f64;
        }
        position
    }

    pub fn dims(&self) -> [usize; 3] {
        self.lattice.dims
    }

    pub fn len(&self) -> usize {
        self.lattice.dims.into_iter().fold(1, usize::saturating_mul)
    }
}

/// A partition and its boxes, all of them or a subset.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tiling {
    pub partition: Partition,
    pub boxes: Vec<FourierBox>,
}

impl Tiling {
    /// Tiles the spectrum of a cube of a working shape.
    pub fn new(shape: [usize; 3], settings: &Settings) -> Self {
        let partition = Partition::new(shape, settings);
        let fit = |(id, wedge): (usize, Wedge)| FourierBox::new(&partition, settings, id, wedge);
        let mut boxes: Vec<FourierBox> = partition.wedges().into_iter().enumerate().in_parallel().map(fit);
        // Neighbours of equal dimensions share their dispatches.
        boxes.sort_by_key(|b| (b.wedge.shell, b.wedge.ring, b.dims()));
        Self { partition, boxes }
    }

    pub fn shape(&self) -> [usize; 3] {
        self.partition.shape
    }

    pub fn sampling(&self) -> Sampling {
        self.boxes.first().map_or(Sampling::Rotated, |b| b.sampling)
    }

    /// Returns the number of complex coefficients.
    pub fn len(&self) -> usize {
        self.boxes.iter().map(FourierBox::len).fold(0, usize::saturating_add)
    }

    /// Returns, for each wave vector, the index of the box whose window is highest there or at its mirror image.
    pub fn strongest_boxes(&self, wave_vectors: &[[f32; 3]]) -> Vec<Option<usize>> {
        // The squares of all windows sum to 1, and no more than ten meet, so a place that has less is a missing box's.
        const MIN_HEIGHT: f32 = 0.3;
        let windows: Vec<Window> =
            self.boxes.iter().map(|b| Window::of_wedge(&self.partition, &b.wedge)).collect();
        wave_vectors.iter().in_parallel().map(|&vector| {
            let length = f64::from(vector.iter().map(|c| c * c).sum::<f32>().sqrt());
            let is_near =
                |&n: &usize| (self.boxes[n].wedge.inner..=self.boxes[n].wedge.outer).contains(&length);
            let height = |n: usize| (n, windows[n].at(vector).max(windows[n].at(vector.map(|c| -c))));
            let highest = (0..windows.len()).filter(is_near).map(height).max_by(|a, b| a.1.total_cmp(&b.1));
            highest.filter(|&(_, height)| height > MIN_HEIGHT).map(|(n, _)| n)
        })
    }

    /// Returns the tiling of those boxes whose index passes `keep`.
    pub fn subset(&self, keep: impl Fn(usize) -> bool) -> Self {
        let boxes = self.boxes.iter().enumerate().filter(|(i, _)| keep(*i)).map(|(_, b)| b.clone());
        Self { partition: self.partition.clone(), boxes: boxes.collect() }
    }
}

pub(crate) fn dot(a: [f64; 3], b: [f64; 3]) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}
