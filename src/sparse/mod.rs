//! Jobs that rest on the sparsity of seismic data in wave packets. Each is written once, against
//! [`Engine`], and on a GPU only scalars cross the bus between its rounds.

mod denoise;
mod directional;
mod erratic;
mod fit;
mod gaps;
mod histogram;
mod interpolate;
mod leakage;
mod mute;
mod noise;
mod random;
mod room;
mod rounds;
pub(crate) mod weighing;

pub use denoise::{Denoiser, Denoising};
pub use fit::SparseCoefficients;
pub(crate) use fit::{fit, fit_memory};
pub use interpolate::Interpolator;
pub(crate) use interpolate::{NOTHING_RECORDED, keep_filled};
pub(crate) use leakage::Removed;
pub use mute::Mute;
pub(crate) use mute::Steps;

use crate::backend::{AnyEngine, Engine};
use crate::tiling::{Sampling, Settings, Tiling, working_shape};
use crate::usfft::Kernel;
use crate::{Result, Runtime};

/// The weight of each neighbour along an axis when power is averaged around a coefficient.
const NEIGHBOUR: f32 = 0.25;

/// Wider transitions make shorter packets, which restore better. On the grid they are three times as fast.
const SMOOTH: Settings = Settings {
    sampling: Sampling::Grid,
    scales: None,
    angular_resolution: 1.0,
    margin: 0.0,
    angular: 0.3,
    radial: 0.14,
};

/// The sides of patches across the traces of a cube of a working `shape`. A section's are twice as
/// wide, so that they too average over many traces.
fn patch_sides([nx, ny, _]: [usize; 3]) -> [usize; 2] {
    let side = |own: usize, other: usize| own.next_power_of_two().min(if other > 4 { 16 } else { 32 });
    [side(nx, ny), side(ny, nx)]
}

/// An engine for a job whose own error is far above that of the cheapest kernel.
pub(crate) fn coarse_engine(shape: [usize; 3], settings: &Settings, runtime: &Runtime) -> Result<AnyEngine> {
    runtime.engine(runtime.layout(Tiling::new(working_shape(shape), settings), Kernel::COARSE)?)
}

/// An engine for the boxes with the highest `scores` above zero that hold at most `share` of the
/// coefficients; it has at least one. Also returns the boxes' indices.
fn best_boxes<E: Engine>(engine: &E, scores: &[f64], share: f64) -> Result<(E, Vec<usize>)> {
    let layout = engine.layout();
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    let mut held = layout.boxes[order[0]].len();
    let more = order[1..].iter().take_while(|&&n| {
        held += layout.boxes[n].len();
        scores[n] > 0.0 && held as f64 <= share * layout.len() as f64
    });
    order.truncate(1 + more.count());
    order.sort_unstable();
    Ok((engine.with_layout(layout.subset(|n| order.binary_search(&n).is_ok()))?, order))
}
