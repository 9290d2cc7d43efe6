//! Fills gaps by iterative thresholding, which is POCS with a smooth threshold and with momentum.
//!
//! Events take few coefficients of a frame, and the edges of a gap take many weak ones. So each round finds the
//! coefficients whose neighbourhood is below a threshold, and subtracts their sum from the gaps. The threshold falls
//! from round to round, and the frame changes, so that none leaves its own pattern.

use super::directional::noise_response;
use super::gapped_cube::GappedCube;
use super::patch_sides;
use super::random::packet_discard;
use crate::Result;
use crate::array::{flat, flat_mut};
use crate::backend::patches::{FREQUENCIES, Guide, PatchRule, Patches};
use crate::backend::{Engine, Shrink, Update};
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use ndarray::Array3;

/// The shift of the patches in successive rounds, as fractions of their step. Frames repeat every two or four rounds,
/// so each meets all five shifts. With so few, a GPU can keep every round's parameters.
const SHIFTS: [[f64; 3]; 5] = [[0.0; 3], [0.8, 0.6, 0.4], [0.6, 0.2, 0.8], [0.4, 0.8, 0.2], [0.2, 0.4, 0.6]];
/// The threshold of guided rounds, as a fraction of each patch's mean power, and their smoothing of the guide.
const GUIDED_THRESHOLD: f32 = 0.7;
const GUIDED_NEIGHBOUR_WEIGHT: f32 = 0.05;

#[derive(Clone, Copy)]
enum Frame {
    /// Patches whose dips are taken from lower frequencies, where they are not aliased.
    Guided,
    Patches,
    /// Patches that in a section are half as wide, to follow curved events.
    Narrow,
    /// Patches that are twice as wide, to reach across holes.
    Wide,
    /// Wave packets, which are longer than any patch, and separate events that cross.
    Packets,
}

struct Schedule {
    /// Guided rounds come first: one for this many of the others.
    rounds_per_guided_round: usize,
    frames: &'static [Frame],
    /// The first and the last threshold, as fractions of the mean power. Those between fall geometrically.
    thresholds: [f32; 2],
    /// The weight of each neighbour when a patch's power is smoothed.
    neighbour_weight: f32,
    /// The momentum for dense and for sparse data. More of it separates crossing events, but on a stack fits the noise.
    momenta: [f64; 2],
    /// The iteration is stable for steps up to 1.38 at a momentum of 0.8.
    step: f64,
}

/// Where gaps repeat, an event and its alias fit the data equally well. Low thresholds keep the choice that the guided
/// rounds have made.
const REGULAR: Schedule = Schedule {
    rounds_per_guided_round: 3,
    frames: &[Frame::Patches, Frame::Packets, Frame::Narrow, Frame::Packets],
    thresholds: [0.3, 0.01],
    neighbour_weight: 0.15,
    momenta: [0.7, 0.85],
    step: 1.0,
};

/// With irregular gaps the data rules out the aliases, so thresholds can start higher and steps be longer.
const IRREGULAR: Schedule = Schedule {
    rounds_per_guided_round: 6,
    frames: &[Frame::Patches, Frame::Wide],
    thresholds: [0.7, 0.002],
    neighbour_weight: 0.05,
    momenta: [0.8; 2],
    step: 1.15,
};

/// Lone missing traces have so much around them that they settle in a few rounds, and momentum would overshoot.
const LONE: Schedule =
    Schedule { rounds_per_guided_round: usize::MAX, momenta: [0.3; 2], step: 1.3, ..IRREGULAR };
const ROUNDS_PER_LONE_ROUND: usize = 3;

impl Schedule {
    /// Returns the frame and the threshold of each round. The cycle of frames is timed to end on its last one.
    fn steps(&self, rounds: usize) -> Vec<(Frame, f32)> {
        // More would only fit the guide's own errors.
        const MAX_GUIDED_ROUNDS: usize = 8;
        let [first, last] = self.thresholds;
        let frames = self.frames.iter().rev().cycle().take(rounds).collect::<Vec<_>>().into_iter().rev();
        let thresholds =
            (0..rounds).map(|round| first * (last / first).powf(round as f32 / (rounds - 1) as f32));
        let guided_rounds = (rounds / self.rounds_per_guided_round).min(MAX_GUIDED_ROUNDS);
        let guided = vec![(Frame::Guided, GUIDED_THRESHOLD); guided_rounds];
        guided.into_iter().chain(frames.copied().zip(thresholds)).collect()
    }
}

/// What the rounds need on the device.
struct Rounds<'a, E: Engine> {
    engine: &'a E,
    gapped: &'a GappedCube,
    neighbour_weight: f32,
    guide: E::Array,
    /// For each box, the power of a coefficient of white noise that is as strong as the cube's events.
    box_levels: E::Array,
}

impl<E: Engine> Rounds<'_, E> {
    /// Returns what shrinkage at `threshold` removes from `cube` in `frame`.
    fn discard(&self, frame: Frame, threshold: f32, shift: [f64; 3], cube: &E::Array) -> Result<E::Array> {
        let padded_shape = self.gapped.padded_shape;
        let default_sides = patch_sides(padded_shape);
        let coarse = Guide::Coarse {
            cube: &self.guide,
            shape: self.gapped.guide.dim().into(),
            stride: self.gapped.stride,
        };
        // Smoothing would cost wide patches the resolution that they are for.
        let (sides, neighbour_weight, guide) = match frame {
            Frame::Guided => (default_sides, GUIDED_NEIGHBOUR_WEIGHT, coarse),
            Frame::Patches => (default_sides, self.neighbour_weight, Guide::Own),
            Frame::Narrow => (default_sides.map(|side| side.min(16)), self.neighbour_weight, Guide::Own),
            Frame::Wide => (default_sides.map(|n| if n >= 16 { 2 * n } else { n }), 0.0, Guide::Own),
            Frame::Packets => {
                let rule = Shrink::Gain { floor: 0.0, softness: threshold };
                return packet_discard(self.engine, cube, &self.box_levels, rule, &Monitor::default());
            }
        };
        let noise = [0.0; FREQUENCIES];
        let rule =
            PatchRule { noise, relative: threshold, side: neighbour_weight, floor: 0.0, softness: 1.0 };
        self.engine.patch_discard(&Patches::covering(padded_shape, sides, shift), &rule, cube, guide)
    }
}

/// Returns the cube with its gaps filled, in its padded shape. For regular gaps the engine has that shape. Each round computes
///
/// ```text
/// next         = extrapolated − step · is_unknown · discard(extrapolated)
/// extrapolated = next + momentum · (next − estimate)
/// ```
pub(super) fn fill<E: Engine>(
    engine: &E,
    gapped: &GappedCube,
    mut rounds: usize,
    is_quick: bool,
    monitor: &Monitor,
) -> Result<Array3<f32>> {
    let layout = engine.layout();
    let mut schedule = if gapped.is_regular { REGULAR } else { IRREGULAR };
    if is_quick && !gapped.is_regular {
        schedule = LONE;
        rounds = (rounds / ROUNDS_PER_LONE_ROUND).max(2);
    }
    let box_level = |n: usize| noise_response(layout, n).iter().sum::<f64>() as f32 * gapped.power;
    let box_levels: Vec<f32> =
        if gapped.is_regular { (0..layout.boxes.len()).in_parallel().map(box_level) } else { vec![0.0] };
    let work = Rounds {
        engine,
        gapped,
        neighbour_weight: schedule.neighbour_weight,
        guide: engine.upload(flat(&gapped.guide))?,
        box_levels: engine.upload(&box_levels)?,
    };
    let (start, unknown) = gapped.padded_start();
    let len = start.len();
    let combine = |a: f64, x: &E::Array, b: f64, y: &mut E::Array| {
        engine.update(Update::Combine(a as f32, b as f32), len, x, y)
    };
    let mut estimate = engine.upload(flat(&start))?;
    let is_unknown = engine.upload(flat(&unknown))?;
    let mut extrapolated = engine.upload(flat(&start))?;
    drop((start, unknown));
    let steps = schedule.steps(rounds);
    let [dense, sparse] = schedule.momenta;
    let momentum = dense + f64::from(gapped.sparseness) * (sparse - dense);
    if gapped.is_regular {
        engine.preallocate()?;
    }
    for (round, &(frame, threshold)) in steps.iter().enumerate() {
        monitor.report(round as f64 / steps.len() as f64)?;
        let mut next = work.discard(frame, threshold, SHIFTS[round % SHIFTS.len()], &extrapolated)?;
        engine.update(Update::Multiply, len, &is_unknown, &mut next)?;
        combine(1.0, &extrapolated, -schedule.step, &mut next)?;
        combine(1.0 + momentum, &next, -momentum, &mut estimate)?;
        extrapolated = estimate;
        estimate = next;
    }
    let mut filled = Array3::zeros(gapped.padded_shape);
    engine.download(&estimate, flat_mut(&mut filled)).map(|()| filled)
}
