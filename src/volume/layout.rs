//! How the traces of a whole volume lie: along which axis its gathers run, where they have gaps or ends, and their spacing.

use super::spread::{Doubt, Shared, Spread};
use crate::array::statistics::median;
use crate::array::track::Joint;
use crate::formats::label::Role;
use crate::{Error, Remedy, Result, Warning};
use std::collections::BTreeMap;

/// No survey has its traces closer than this, in metres.
const MIN_STEP: f64 = 1e-3;

/// The spreads of a volume's lines. Their joints are in the volume's indices.
#[derive(Default)]
pub(crate) struct Layout {
    /// Whether the gathers or the line run along the first axis, and not along the second.
    pub is_turned: bool,
    /// The spread of each component of each line that has one.
    spreads: BTreeMap<(usize, Role), Spread>,
    /// The joints that most lines of each component have.
    common_joints: BTreeMap<Role, Vec<Joint>>,
    /// The spread with the median step. Lines that have none of their own get its step.
    typical: Option<Spread>,
    /// The spread across the lines of a stacked cube.
    pub across: Option<Spread>,
    /// The metres in the file's unit of length.
    pub unit: f64,
}

impl Layout {
    /// Makes the layout of these `spreads`. So many `lines` were long enough to have one.
    pub(super) fn new(
        is_turned: bool,
        spreads: BTreeMap<(usize, Role), Spread>,
        lines: usize,
        unit: f64,
    ) -> Self {
        let mut counts = BTreeMap::<Role, (usize, BTreeMap<Joint, usize>)>::new();
        for (&(_, role), spread) in &spreads {
            let (lines, joints) = counts.entry(role).or_default();
            *lines += 1;
            spread.joints.iter().for_each(|&joint| *joints.entry(joint).or_default() += 1);
        }
        let common = |(role, (lines, joints)): (Role, (usize, BTreeMap<Joint, usize>))| {
            (
                role,
                joints.into_iter().filter(|(_, count)| 2 * count > lines).map(|(joint, _)| joint).collect(),
            )
        };
        let mut typical = None;
        if !spreads.is_empty() && 2 * spreads.len() >= lines {
            let step =
                f64::from(median(&mut spreads.values().map(|spread| spread.step as f32).collect::<Vec<_>>()));
            typical = spreads
                .values()
                .min_by(|a, b| (a.step - step).abs().total_cmp(&(b.step - step).abs()))
                .cloned();
        }
        Self {
            is_turned,
            common_joints: counts.into_iter().map(common).collect(),
            typical,
            spreads,
            across: None,
            unit,
        }
    }

    /// Returns the axis along which the gathers run.
    pub fn axis(&self) -> usize {
        usize::from(!self.is_turned)
    }

    pub fn memory_bytes(&self) -> u64 {
        // A map's nodes may be half empty.
        self.spreads
            .values()
            .map(|spread| 2 * size_of::<((usize, Role), Spread)>() + size_of_val(&spread.joints[..]))
            .sum::<usize>() as u64
    }

    /// Returns the joints of one `line`, or those that a cube of all lines has.
    pub fn joints(&self, line: Option<usize>, role: Role) -> &[Joint] {
        let joints = match line {
            Some(line) => self.spreads.get(&(line, role)).map(|spread| &spread.joints),
            None => self.common_joints.get(&role),
        };
        joints.map_or(&[], |joints| joints)
    }

    /// Returns whether the traces from one cell to another that has no lower index lie as their indices say.
    pub fn is_unbroken(&self, from: [usize; 2], to: [usize; 2]) -> bool {
        let axis = self.axis();
        let lines = (from[1 - axis], Role::Seismic(0))..=(to[1 - axis], Role::Absent);
        let mut joints = self.spreads.range(lines).flat_map(|(_, spread)| &spread.joints);
        from[axis] == to[axis] || joints.all(|joint| joint.to <= from[axis] || joint.from >= to[axis])
    }

    /// Returns the spread of one `line`, or the typical one.
    pub fn spread(&self, line: Option<usize>, role: Role) -> Option<&Spread> {
        let typical = self.typical.as_ref()?;
        Some(line.and_then(|line| self.spreads.get(&(line, role))).unwrap_or(typical))
    }

    /// Returns what the traces of a typical gather have in common, if their coordinates tell.
    pub fn shared(&self) -> Option<&'static str> {
        match self.typical.as_ref()?.shared {
            Shared::Nothing => None,
            Shared::Source => Some("source"),
            Shared::Receiver => Some("receiver"),
            Shared::Midpoint => Some("midpoint"),
            Shared::Cable => Some("cable"),
            Shared::Well => Some("well"),
        }
    }

    /// Returns the metres between the traces of a `spread`, with a warning if they are in doubt.
    pub fn metres(&self, spread: Option<&Spread>) -> Result<(f64, Option<Warning>)> {
        let refused = |cause: &str| {
            Error::Geometry(
                Remedy::TraceSpacing
                    .after(&format!("a velocity needs the distance between traces, {cause};")),
            )
        };
        let spread = spread.ok_or_else(|| {
            refused("and the input has no offsets, or coordinates in metres or feet, that lie in order")
        })?;
        let step = self.unit * spread.step;
        if step < MIN_STEP {
            return Err(refused(&format!(
                "and the coordinates, which put it at {step:.1e} m, must be angles"
            )));
        }
        let Some((doubt, other)) = spread.doubt else { return Ok((step, None)) };
        // All gathers with one doubt give one warning.
        let typical = self
            .typical
            .as_ref()
            .and_then(|typical| Some((typical.step, typical.doubt.filter(|own| own.0 == doubt)?.1)));
        let [ours, other] =
            <[f64; 2]>::from(typical.unwrap_or((spread.step, other))).map(|step| (self.unit * step) as f32);
        let cause = match doubt {
            Doubt::Conflict => {
                return Err(refused(&format!("and the offsets, the coordinates and the CDP's position disagree on it: {ours:.3} or {other:.3} m")));
            }
            Doubt::Uneven => "the traces are not evenly spaced, so velocities are rough: they go by the mean distance; to choose another,".into(),
            Doubt::Counter => "the positions in the headers rise by one count a trace, as a counter or a line number does; if they are no distances,".into(),
            _ if typical.is_none() => "the offsets, the coordinates and the heights disagree in some gathers; if their spacing is wrong,".into(),
            Doubt::Scale => format!("the offsets (byte 37) put the traces {ours:.3} m apart, and are used; if the coordinates' {other:.3} m is right,"),
            Doubt::Well => format!("the heights (bytes 41 to 52) change as in a well, with {ours:.3} m between traces; if the {other:.3} m on the map is right,"),
        };
        Ok((step, Some(Warning::new(cause, &[Remedy::TraceSpacing]))))
    }
}
