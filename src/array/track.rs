//! Judges whether positions lie in order and roughly evenly along a line, and finds where that line has gaps or ends.

use super::statistics::median;
use crate::wire::wire_struct;

/// A step is regular if it is within this fraction of the usual one, or within the second number of rounding units.
const TOLERANCE: [f64; 2] = [0.3, 1.5];
/// Steps of more than this many usual ones are jumps, and say nothing of the order.
const LONGEST_STEP: f64 = 2.5;
/// Positions are in order if this fraction of the other steps go on forwards. Of random ones a third do.
const MIN_FORWARD: f64 = 0.8;
/// They are even if at most this fraction of the steps are not regular, and no line if more are ends.
const MAX_IRREGULAR: f64 = 0.3;
/// A long step is a gap, and keeps its width. One that is short, or between one and two steps, cannot. So besides one
/// only this fraction may be such misfits.
const MAX_MISFITS: f64 = 0.1;
/// Up to this many wrong positions in a row are passed over, if the line goes on beyond them.
const MAX_OUTLIERS: usize = 4;
/// A jump is an end if it goes further sideways than forwards, by more than this many steps.
const MAX_SIDESTEP: f64 = 2.5;
/// So is a gap of more steps than this, since no filter reaches across it.
const MAX_GAP: f64 = 96.0;
/// The step is measured over up to this many at once, which undoes the rounding of coordinates.
const CHORD_STEPS: usize = 8;

pub(crate) type Point = [f64; 3];

pub(crate) fn difference(to: Point, from: Point) -> Point {
    std::array::from_fn(|c| to[c] - from[c])
}

fn dot(a: Point, b: Point) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

pub(crate) fn length(vector: Point) -> f64 {
    dot(vector, vector).sqrt()
}

/// A place where two traces are not as far apart as their indices say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Joint {
    pub from: usize,
    pub to: usize,
    /// The steps from one to the other. There are none if one line ends and another starts.
    pub steps: Option<usize>,
}
wire_struct!(Joint { from, to, steps });

/// Positions that lie in order.
#[derive(Clone, Debug)]
pub(crate) struct Track {
    /// The distance from one index to the next. It is their mean if they are not even.
    pub step: f64,
    pub is_even: bool,
    pub joints: Vec<Joint>,
}

/// Returns the vector from one indexed point to another, and the difference of their indices.
fn stride((first, from): (usize, Point), (last, to): (usize, Point)) -> (Point, f64) {
    (difference(to, from), (last - first) as f64)
}

/// Returns the distance per index from each of `points` to the next.
fn step_lengths(points: &[(usize, Point)]) -> impl Iterator<Item = f64> + Clone {
    points.windows(2).map(|pair| stride(pair[0], pair[1])).map(|(vector, steps)| length(vector) / steps)
}

/// Returns the median distance per index between `points`, in whatever order they lie.
pub(crate) fn median_step(points: &[(usize, Point)]) -> f64 {
    let mut lengths: Vec<f32> = step_lengths(points).map(|length| length as f32).collect();
    if lengths.is_empty() { 0.0 } else { median(&mut lengths).into() }
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (count, sum) = values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    sum / count
}

/// The usual step of some points, and how far a regular one may be from it.
#[derive(Clone, Copy)]
struct Usual {
    step: f64,
    tolerance: f64,
}

impl Usual {
    fn is_regular(self, (vector, steps): (Point, f64)) -> bool {
        (length(vector) - steps * self.step).abs() <= self.tolerance
    }

    /// Returns `points` without the few that stray from a line which goes on beyond them.
    fn without_outliers(self, points: &[(usize, Point)]) -> Vec<(usize, Point)> {
        let mut kept = vec![points[0]];
        let mut at = 0;
        while at + 1 < points.len() {
            let mut ahead = at + 1..points.len().min(at + 2 + MAX_OUTLIERS);
            let heading = stride(kept[kept.len().saturating_sub(2)], points[at]).0;
            let goes_on = |&next: &usize| {
                let stride = stride(points[at], points[next]);
                self.is_regular(stride) && (next == at + 1 || dot(stride.0, heading) >= 0.0)
            };
            at = ahead.find(goes_on).unwrap_or(at + 1);
            kept.push(points[at]);
        }
        kept
    }

    fn is_in_order(self, points: &[(usize, Point)]) -> bool {
        let strides = points.windows(2).map(|pair| stride(pair[0], pair[1]));
        let short = strides.filter(|&(vector, steps)| {
            vector != [0.0; 3] && length(vector) <= LONGEST_STEP * steps * self.step + self.tolerance
        });
        let turns = short.clone().zip(short.skip(1)).map(|(a, b)| f64::from(dot(a.0, b.0) >= 0.0));
        // With no two steps to compare, the mean is NaN, and nothing speaks against the order.
        !mean(turns).lt(&MIN_FORWARD)
    }

    /// Returns the steps that a `stride` stands for, on a line that has this `heading`, or none if the line ends.
    fn steps_of(self, stride @ (vector, steps): (Point, f64), heading: Point) -> Option<f64> {
        let forwards = dot(vector, heading) / length(heading).max(f64::MIN_POSITIVE);
        let sideways = (dot(vector, vector) - forwards * forwards).max(0.0).sqrt();
        if forwards < -self.tolerance.max(0.5 * self.step) {
            return None;
        }
        if self.is_regular(stride) {
            return Some(steps);
        }
        let own = (length(vector) / self.step).round();
        if own > steps + MAX_GAP || own > steps && sideways > forwards.max(MAX_SIDESTEP * self.step) {
            return None;
        }
        // A bend shortens the way across absent traces. Only a jump in their numbers shortens it by half.
        let along = (forwards / self.step).round();
        Some(if 2.0 * own <= steps { own.max(1.0) } else { along.max(steps) })
    }
}

impl Track {
    /// Returns the track of `points`, if they move and lie in order. Each comes with its index, and these rise. The
    /// coordinates have been rounded to this `resolution`.
    pub fn through(points: &[(usize, Point)], resolution: f64) -> Option<Self> {
        if points.iter().all(|point| point.1 == points[0].1) {
            return None;
        }
        let middle = median_step(points);
        let tolerance = (TOLERANCE[0] * middle).max(TOLERANCE[1] * resolution);
        let step = mean(step_lengths(points).filter(|length| (length - middle).abs() <= tolerance));
        let usual = Usual { step: if step.is_nan() { middle } else { step }, tolerance };
        // Among positions that scatter, many would pass for outliers.
        if usual.step <= 0.0 || !usual.is_in_order(points) {
            return None;
        }
        let strides = |points: &[(usize, Point)]| {
            points.windows(2).map(|pair| stride(pair[0], pair[1])).collect::<Vec<_>>()
        };
        let mut irregular = strides(points);
        let count = irregular.len() as f64;
        irregular.retain(|&stride| !usual.is_regular(stride));
        let is_misfit =
            |&&(vector, steps): &&(Point, f64)| length(vector) < (steps + 1.0) * usual.step - usual.tolerance;
        let misfits = irregular.iter().filter(is_misfit).count();
        let is_even =
            irregular.len() as f64 <= MAX_IRREGULAR * count && misfits as f64 <= 1.0 + MAX_MISFITS * count;
        let points = if is_even { usual.without_outliers(points) } else { points.to_vec() };
        let strides = strides(&points);

        let mut joints = Vec::new();
        // The line has been regular since this point. The chords are the distances and steps that measure it.
        let mut start = 0;
        let mut chords = [0.0; 2];
        for (n, &own) in strides.iter().enumerate() {
            let behind = stride(points[start.max(n.saturating_sub(CHORD_STEPS))], points[n]);
            let ahead = || strides[n..].iter().find(|&&stride| usual.is_regular(stride)).unwrap_or(&own).0;
            let steps = usual.steps_of(own, if n > start { behind.0 } else { ahead() });
            if steps.is_none() || is_even && steps != Some(own.1) {
                joints.push(Joint {
                    from: points[n].0,
                    to: points[n + 1].0,
                    steps: steps.map(|steps| steps as usize),
                });
                start = n + 1;
                continue;
            }
            let (vector, steps) =
                stride(points[start.max((n + 1).saturating_sub(CHORD_STEPS))], points[n + 1]);
            chords = [chords[0] + length(vector), chords[1] + steps];
        }
        let ends = joints.iter().filter(|joint| joint.steps.is_none()).count();
        let is_line = chords[0] > 0.0 && ends as f64 <= MAX_IRREGULAR * strides.len() as f64;
        is_line.then(|| Self { step: chords[0] / chords[1], is_even, joints })
    }
}

/// Gives their sign back to offsets that have none: those that fall towards a source are on its other side.
pub(crate) fn unfold(offsets: &mut [(usize, Point)]) {
    if offsets.iter().all(|(_, offset)| offset[0] <= 0.0) {
        offsets.iter_mut().for_each(|(_, offset)| offset[0] = -offset[0]);
    }
    let values: Vec<f64> = offsets.iter().map(|(_, offset)| offset[0]).collect();
    if values.iter().any(|&value| value < 0.0) {
        return;
    }
    let step = median_step(offsets);
    for apex in 1..values.len().saturating_sub(1) {
        let [before, own, after] = [values[apex - 1], values[apex], values[apex + 1]];
        // The end of one cable and the start of the next look like an apex too, but for the jump.
        let is_apex = before > own && own <= after && (before - after).abs() <= LONGEST_STEP * step;
        if is_apex {
            // The nearest trace is on the side whose next one is further out.
            let end = apex + usize::from(before >= after);
            let first = (1..apex).rev().find(|&n| values[n - 1] <= values[n]).unwrap_or(0);
            offsets[first..end].iter_mut().for_each(|(_, offset)| offset[0] = -offset[0].abs());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn track(count: usize, position: impl Fn(f64) -> [f64; 2]) -> Option<Track> {
        let point = |n: usize| {
            let [x, y] = position(n as f64);
            // The map is turned, and rounded to metres.
            (n, [(0.8 * x - 0.6 * y).round(), (0.6 * x + 0.8 * y).round(), 0.0])
        };
        Track::through(&(0..count).map(point).collect::<Vec<_>>(), 1.0)
    }

    #[test]
    fn gaps_keep_their_width_and_cables_end() {
        let split = track(40, |n| [12.5 * n + if n < 20.0 { 0.0 } else { 100.0 }, 0.0]).unwrap();
        assert_eq!(split.joints, [Joint { from: 19, to: 20, steps: Some(9) }]);
        assert!(split.is_even && (split.step - 12.5).abs() < 0.05, "{split:?}");
        let end = [Joint { from: 9, to: 10, steps: None }];
        assert_eq!(track(20, |n| [25.0 * (n % 10.0), 100.0 * (n / 10.0).floor()]).unwrap().joints, end);
        assert_eq!(track(20, |n| [25.0 * n.min(19.0 - n), 100.0 * (n / 10.0).floor()]).unwrap().joints, end);
    }

    #[test]
    fn bends_rounding_and_stray_positions_make_no_joint() {
        let bent = track(200, |n| [12.5 * n, 200.0 * (n / 24.0).sin()]).unwrap();
        let fine = track(200, |n| [0.4 * n, 0.0]).unwrap();
        let stray = track(40, |n| if n == 7.0 { [-5e5, 0.0] } else { [25.0 * n, 0.0] }).unwrap();
        assert!([&bent, &fine, &stray].iter().all(|track| track.is_even && track.joints.is_empty()));
        assert!((fine.step - 0.4).abs() < 0.02, "{fine:?}");
    }

    #[test]
    fn scattered_positions_are_no_track() {
        let noise = crate::array::noise(200);
        for scale in [0.7, 30.0, 1e6] {
            assert!(track(100, |n| [0, 100].map(|c| scale * f64::from(noise[n as usize + c]))).is_none());
        }
    }

    #[test]
    fn offsets_get_their_sign_back() {
        for first in [-110.0, -115.0, -112.5, -100.0] {
            let mut offsets: Vec<_> =
                (0..9).map(|n| (n, [f64::abs(first + 25.0 * n as f64), 0.0, 0.0])).collect();
            unfold(&mut offsets);
            assert!(offsets.iter().all(|&(n, offset)| offset[0] == first + 25.0 * n as f64), "{offsets:?}");
        }
    }
}
