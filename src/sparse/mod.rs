//! Jobs that rest on the sparsity of seismic data in wave packets. Each is written once, against
//! [`Engine`], and on a GPU only scalars cross the bus between its rounds.

mod areas;
mod blend;
mod denoise;
mod directional;
mod erratic;
mod filling;
mod fit;
mod gapped_cube;
mod histogram;
mod interpolate;
mod leakage;
mod noise;
mod padding;
mod random;
mod rounds;
mod swell;
mod traces;
pub(crate) mod weighing;

pub(crate) use blend::Expectation;
pub use denoise::{Denoiser, Denoising};
pub(crate) use fit::{fit, fit_memory};
pub use interpolate::{Interpolation, Interpolator};
pub(crate) use interpolate::{NOTHING_RECORDED, Wanted};
pub(crate) use leakage::Removed;

use crate::array::{Region, cells, flat, magnitude};
use crate::backend::{AnyEngine, Engine};
use crate::tiling::{Sampling, Settings, Tiling, working_shape};
use crate::usfft::Kernel;
use crate::{Error, Result, Runtime};
use ndarray::Array3;

/// The weight of each neighbour along an axis when power is averaged around a coefficient.
const NEIGHBOUR_WEIGHT: f32 = 0.25;

/// The tiling for restoring data. Windows with wide transitions make short packets, which restore better. Sampling on
/// the grid is three times as fast.
const SMOOTH_TILING: Settings = Settings {
    sampling: Sampling::Grid,
    scales: None,
    angular_resolution: 1.0,
    margin: 0.0,
    angular: 0.3,
    radial: 0.14,
};

/// Denoising makes a single pass, so it can afford smoother windows than interpolation, which makes many.
const DENOISING_TILING: Settings = Settings { angular: 0.4, radial: 0.16, ..SMOOTH_TILING };

/// Returns the sides of a patch, in traces, for a cube whose shape is a [`working_shape`]. Patches of a section are
/// twice as wide, so that they too average over many traces.
fn patch_sides([nx, ny, _]: [usize; 3]) -> [usize; 2] {
    let side =
        |len: usize, other_len: usize| len.next_power_of_two().min(if other_len > 4 { 16 } else { 32 });
    [side(nx, ny), side(ny, nx)]
}

/// Returns two slabs that stand for a cube of this working `shape` where a look at all of it would be slow.
fn sample_slabs([nx, ny, nt]: [usize; 3]) -> Option<[Region; 2]> {
    // A slab is as thick as a patch, and both together hold at most a quarter of the cube.
    const LINES: usize = 16;
    const MIN_SAMPLES: u64 = 1 << 21;
    let slab = |middle: usize| [middle - LINES / 2..middle + LINES / 2, 0..ny, 0..nt];
    (nx >= 8 * LINES && cells([nx, ny, nt]) > MIN_SAMPLES).then(|| [slab(nx / 4), slab(3 * nx / 4)])
}

/// Makes an engine with the cheapest USFFT kernel, for a job whose own error is far above that kernel's.
pub(crate) fn coarse_engine(shape: [usize; 3], settings: &Settings, runtime: &Runtime) -> Result<AnyEngine> {
    runtime.engine(runtime.layout(Tiling::new(working_shape(shape), settings), Kernel::COARSE)?)
}

/// Returns an engine for the boxes with the highest positive `scores`, and their indices. It takes the best box, and
/// then more as long as all hold at most `max_fraction` of the coefficients.
fn best_boxes<E: Engine>(engine: &E, scores: &[f64], max_fraction: f64) -> Result<(E, Vec<usize>)> {
    let layout = engine.layout();
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    let mut coefficients = layout.boxes[order[0]].len();
    let more = order[1..].iter().take_while(|&&n| {
        coefficients += layout.boxes[n].len();
        scores[n] > 0.0 && coefficients as f64 <= max_fraction * layout.len() as f64
    });
    order.truncate(1 + more.count());
    order.sort_unstable();
    Ok((engine.with_layout(layout.subset(|n| order.binary_search(&n).is_ok()))?, order))
}

/// Passes an engine's `result` on if it is finite, as its input was. A NaN would otherwise be taken for a mark.
fn finite(result: Array3<f32>) -> Result<Array3<f32>> {
    if magnitude(flat(&result)).is_finite() {
        Ok(result)
    } else {
        Err(Error::Device("its result is not finite".into()))
    }
}
