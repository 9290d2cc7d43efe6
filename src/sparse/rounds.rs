//! Filling gaps by iterated shrinkage with a falling level.
//!
//! Events take few coefficients of a frame, and the edges of a gap take many weak ones. So each round
//! finds the coefficients whose neighbourhood is weak, and takes their sum from the gaps. The frame
//! changes from round to round, so that none leaves its own pattern.

use super::directional::response;
use super::gaps::Gaps;
use super::patch_sides;
use super::random::packet_discard;
use crate::Result;
use crate::array::{flat, to_cube};
use crate::backend::patches::{FREQUENCIES, Guide, PatchRule, Patches};
use crate::backend::{Engine, Update};
use crate::runtime::Monitor;
use ndarray::Array3;
use rayon::prelude::*;

/// Where the patches lie in successive rounds, as shares of their step. Rounds come in twos and
/// fours, so each frame meets all five. So few let a GPU keep every round's parameters.
const SHIFTS: [[f64; 3]; 5] = [[0.0; 3], [0.8, 0.6, 0.4], [0.6, 0.2, 0.8], [0.4, 0.8, 0.2], [0.2, 0.4, 0.6]];
/// The level of guided rounds, as a share of each patch's mean power, and how much they smooth the guide.
const GUIDED_LEVEL: f32 = 0.7;
const GUIDED_SIDE: f32 = 0.05;

#[derive(Clone, Copy)]
enum Frame {
    /// Patches whose dips are taken from lower frequencies, where they are not aliased.
    Guided,
    Patches,
    /// In a section they are half as wide, which follows curved events.
    Narrow,
    /// Twice as wide, which reaches across holes.
    Wide,
    /// They are longer than any patch, and part events that cross.
    Packets,
}

struct Schedule {
    /// Guided rounds come first: one for this many of the others.
    rounds_a_guided: usize,
    frames: &'static [Frame],
    /// The first level and the last, as shares of the mean power.
    levels: [f32; 2],
    /// The weight of each neighbour when a patch's power is smoothed.
    side: f32,
    /// For dense and for sparse data. Going further parts events that cross, and on a stack it fits the noise.
    momenta: [f64; 2],
    /// The iteration is stable for steps up to 1.38 at a momentum of 0.8.
    step: f64,
}

/// Where gaps repeat, an event and its alias fit the data equally well. Low levels keep the choice
/// that the guided rounds have made.
const REGULAR: Schedule = Schedule {
    rounds_a_guided: 3,
    frames: &[Frame::Patches, Frame::Packets, Frame::Narrow, Frame::Packets],
    levels: [0.3, 0.01],
    side: 0.15,
    momenta: [0.7, 0.85],
    step: 1.0,
};

/// Elsewhere the data decides, and the rounds can go further.
const IRREGULAR: Schedule = Schedule {
    rounds_a_guided: 6,
    frames: &[Frame::Patches, Frame::Wide],
    levels: [0.7, 0.002],
    side: 0.05,
    momenta: [0.8; 2],
    step: 1.15,
};

impl Schedule {
    /// The frame and the level of each round. It ends on the last of its frames.
    fn steps(&self, rounds: usize) -> Vec<(Frame, f32)> {
        // More would only fit the guide's own errors.
        const MOST_GUIDED: usize = 8;
        let [first, last] = self.levels;
        let frames = self.frames.iter().rev().cycle().take(rounds).collect::<Vec<_>>().into_iter().rev();
        let levels = (0..rounds).map(|round| first * (last / first).powf(round as f32 / (rounds - 1) as f32));
        let guided = vec![(Frame::Guided, GUIDED_LEVEL); (rounds / self.rounds_a_guided).min(MOST_GUIDED)];
        guided.into_iter().chain(frames.copied().zip(levels)).collect()
    }
}

/// What the rounds need on the device.
struct Rounds<'a, E: Engine> {
    engine: &'a E,
    gaps: &'a Gaps,
    side: f32,
    guide: E::Array,
    /// For each box, the power of a coefficient of white noise that is as strong as the cube's events.
    box_levels: E::Array,
}

impl<E: Engine> Rounds<'_, E> {
    /// What `frame` takes from `cube` at this `level`.
    fn discard(&self, frame: Frame, level: f32, shift: [f64; 3], cube: &E::Array) -> Result<E::Array> {
        let room = self.engine.layout().shape();
        let usual = patch_sides(room);
        let coarse = Guide::Coarse {
            cube: &self.guide,
            shape: self.gaps.guide.dim().into(),
            stride: self.gaps.stride,
        };
        // Smoothing would cost wide patches the resolution that they are for.
        let (sides, side, guide) = match frame {
            Frame::Guided => (usual, GUIDED_SIDE, coarse),
            Frame::Patches => (usual, self.side, Guide::Own),
            Frame::Narrow => (usual.map(|side| side.min(16)), self.side, Guide::Own),
            Frame::Wide => (usual.map(|side| if side >= 16 { 2 * side } else { side }), 0.0, Guide::Own),
            Frame::Packets => {
                return packet_discard(
                    self.engine,
                    cube,
                    &self.box_levels,
                    [0.0, level],
                    &Monitor::default(),
                );
            }
        };
        let rule = PatchRule { noise: [0.0; FREQUENCIES], relative: level, side, floor: 0.0, softness: 1.0 };
        self.engine.patch_discard(&Patches::covering(room, sides, shift), &rule, cube, guide)
    }
}

/// The room of `gaps`, filled. It is the engine's shape.
pub(super) fn filled<E: Engine>(
    engine: &E,
    gaps: &Gaps,
    rounds: usize,
    monitor: &Monitor,
) -> Result<Array3<f32>> {
    let layout = engine.layout();
    let schedule = if gaps.is_regular { REGULAR } else { IRREGULAR };
    let box_level = |n: usize| response(layout, n).iter().sum::<f64>() as f32 * gaps.power;
    let box_levels: Vec<f32> = if gaps.is_regular {
        (0..layout.boxes.len()).into_par_iter().map(box_level).collect()
    } else {
        vec![0.0]
    };
    let work = Rounds {
        engine,
        gaps,
        side: schedule.side,
        guide: engine.upload(flat(&gaps.guide))?,
        box_levels: engine.upload(&box_levels)?,
    };
    let (start, unknown) = gaps.in_room(layout.shape());
    let mut estimate = engine.upload(flat(&start))?;
    let is_unknown = engine.upload(flat(&unknown))?;
    drop((start, unknown));
    let mut ahead = engine.scaled(1.0, &estimate)?;
    let steps = schedule.steps(rounds);
    let [dense, sparse] = schedule.momenta;
    let momentum = dense + f64::from(gaps.sparseness) * (sparse - dense);
    if gaps.is_regular {
        engine.stand_by()?;
    }
    for (round, &(frame, level)) in steps.iter().enumerate() {
        monitor.report(round as f64 / steps.len() as f64)?;
        let mut next = work.discard(frame, level, SHIFTS[round % SHIFTS.len()], &ahead)?;
        engine.update(Update::Multiply, layout.samples(), &is_unknown, &mut next)?;
        engine.combine(1.0, &ahead, -schedule.step, &mut next)?;
        engine.combine(1.0 + momentum, &next, -momentum, &mut estimate)?;
        ahead = estimate;
        estimate = next;
    }
    Ok(to_cube(layout.shape(), engine.read_cube(&estimate)?, 1.0))
}
