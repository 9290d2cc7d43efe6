//! Where the traces of one gather or line lie, by the header fields that agree with each other.

use crate::ByteOrder;
use crate::array::track::{Joint, Point, Track, difference, length, median_step, unfold};
use crate::formats::Headers;
use crate::formats::header::*;
use crate::wire::{wire_as, wire_struct};

/// Two readings of a step agree if they differ by less than this fraction.
const AGREEMENT: f64 = 0.1;
/// An end of the rays is shared if it moves by less than this fraction of the step.
const FIXED: f64 = 0.25;
/// Heights belong to a well if they change by more than this fraction of the step on the map. No spread is that steep.
const STEEP: f64 = 0.5;
/// The levels of a well are at most this far apart, in the file's unit.
const MAX_LEVEL_STEP: f64 = 100.0;
/// The midpoints of a shot or a receiver move by half of the offsets' step, or by this much once they are binned.
const HALF: std::ops::Range<f64> = 0.35..0.75;

/// Returns the source's and the receiver's coordinates.
pub(crate) fn source_and_receiver(header: &[u8], order: ByteOrder) -> [[f64; 2]; 2] {
    [SOURCE, RECEIVER].map(|fields| scaled(fields, header, order))
}

fn scaled(fields: [Field; 2], header: &[u8], order: ByteOrder) -> [f64; 2] {
    fields.map(|field| field.get(header, order) as f64 * SCALAR.factor(header, order))
}

/// Returns whether the `stated` offset matches the `distance` from source to receiver, within a tenth and two units.
pub(crate) fn offset_agrees(stated: f64, distance: f64) -> bool {
    (distance - stated.abs()).abs() <= 0.1 * stated.abs() + 2.0
}

/// What one trace's header says of where it was recorded, in the file's unit.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    source: Point,
    receiver: Point,
    /// The coordinates of the CDP, or zeros.
    bin: Point,
    offset: f64,
    /// The values of the [`HEIGHTS`].
    heights: [f64; 3],
    /// What one count is, of the coordinates and of the heights.
    units: [f64; 2],
    claims_angles: bool,
}

impl Place {
    pub fn of(header: &[u8], headers: &Headers) -> Self {
        let order = headers.records.order;
        let has_key = |byte: usize| {
            headers.geometry.keys.iter().any(|key| key.number.is_some_and(|number| number.byte == byte))
        };
        let bin_fields = if !headers.dialect().su || has_key(LINES[0].byte) { MIDPOINT } else { SU_MIDPOINT };
        let [source, receiver, bin] = [SOURCE, RECEIVER, bin_fields].map(|fields| {
            let [x, y] = scaled(fields, header, order);
            [x, y, 0.0]
        });
        let units = [SCALAR, HEIGHT_SCALAR].map(|scalar| scalar.factor(header, order));
        let heights = HEIGHTS.map(|field| field.get(header, order) as f64 * units[1]);
        let claims_angles = ANGULAR_UNITS.contains(&COORDINATE_UNITS.get(header, order));
        Self {
            source,
            receiver,
            bin,
            offset: OFFSET.get(header, order) as f64,
            heights,
            units,
            claims_angles,
        }
    }

    /// Returns the CDP's x and y and the offset. Where the header has none, they follow from the source and the receiver.
    pub fn cdp_and_offset(&self) -> [f64; 3] {
        let has_both = self.source != [0.0; 3] && self.receiver != [0.0; 3];
        // A stack may have its position in either.
        let ends = if has_both || self.offset != 0.0 { 2.0 } else { 1.0 };
        let cdp = |c: usize| {
            if self.bin == [0.0; 3] { (self.source[c] + self.receiver[c]) / ends } else { self.bin[c] }
        };
        let [x, y, _] = self.ray();
        [cdp(0), cdp(1), if self.offset == 0.0 && has_both { x.hypot(y) } else { self.offset }]
    }

    pub fn is_blank(&self) -> bool {
        [self.source, self.receiver, self.bin] == [[0.0; 3]; 3] && self.offset == 0.0
    }

    fn ray(&self) -> Point {
        difference(self.receiver, self.source)
    }

    /// Returns the point between source and receiver, or the one of them that is not blank.
    fn midpoint(&self) -> Point {
        let weight = if self.source == [0.0; 3] || self.receiver == [0.0; 3] { 1.0 } else { 0.5 };
        std::array::from_fn(|c| weight * (self.source[c] + self.receiver[c]))
    }

    fn is_confirmed(&self) -> bool {
        self.offset != 0.0 && offset_agrees(self.offset, length(self.ray()))
    }

    /// Returns the signed offset, or the distance from source to receiver if none is stated.
    #[cfg(feature = "cli")]
    pub fn offset(&self) -> f64 {
        if self.offset != 0.0 { self.offset } else { length(self.ray()) }
    }
}

/// What the traces of a gather have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Shared {
    /// They are a line on the map, or their coordinates do not tell.
    Nothing,
    Source,
    Receiver,
    Midpoint,
    Cable,
    Well,
}

const SHARED: [Shared; 6] =
    [Shared::Nothing, Shared::Source, Shared::Receiver, Shared::Midpoint, Shared::Cable, Shared::Well];
wire_as!(Shared, usize, |&shared| shared as usize, |number| SHARED.get(number).copied());

/// Why a step may be wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Doubt {
    /// It is the mean of steps that differ.
    Uneven,
    /// It is that of the offsets, and the coordinates have the other on a scale of their own.
    Scale,
    /// It is along a well, and the other is on the map.
    Well,
    /// Other fields give the other, and are as plausible.
    Conflict,
    /// It is one count of a field that nothing confirms, as the step of a line number or a counter is.
    Counter,
}

const DOUBTS: [Doubt; 5] = [Doubt::Uneven, Doubt::Scale, Doubt::Well, Doubt::Conflict, Doubt::Counter];
wire_as!(Doubt, usize, |&doubt| doubt as usize, |number| DOUBTS.get(number).copied());

/// How the traces of one gather or line lie along it.
#[derive(Clone, Debug)]
pub(crate) struct Spread {
    /// The distance between neighbours, in the file's unit.
    pub step: f64,
    /// Any doubt comes with another reading of the step.
    pub doubt: Option<(Doubt, f64)>,
    pub shared: Shared,
    pub joints: Vec<Joint>,
}
wire_struct!(Spread { step, doubt, shared, joints });

impl From<Track> for Spread {
    fn from(Track { step, is_even, joints }: Track) -> Self {
        Self { step, doubt: (!is_even).then_some((Doubt::Uneven, step)), shared: Shared::Nothing, joints }
    }
}

impl Spread {
    fn agrees_with(&self, other: &Self) -> bool {
        (self.step / other.step - 1.0).abs() <= AGREEMENT
    }

    /// Returns whether the traces share a source or a receiver.
    pub fn has_fixed_end(&self) -> bool {
        matches!(self.shared, Shared::Source | Shared::Receiver | Shared::Cable)
    }

    fn doubted(self, doubt: Doubt, other_step: f64) -> Self {
        Self { doubt: Some((doubt, other_step)), ..self }
    }

    /// Doubts a spread that moves by one `count` a trace.
    fn doubted_if_counting(self, count: f64) -> Self {
        // The step is a mean, which rounding moves by less than this fraction.
        const ROUNDING: f64 = 1e-6;
        let is_counting = self.doubt.is_none() && (self.step / count - 1.0).abs() < ROUNDING;
        if is_counting { self.doubted(Doubt::Counter, count) } else { self }
    }

    /// Chooses between two readings of one thing. The `first` stands unless only the `second` is beyond doubt.
    fn either(first: Option<Self>, second: Option<Self>, disagreement: Doubt) -> Option<Self> {
        match (first, second) {
            (Some(first), Some(second)) if first.doubt.is_some() && second.doubt.is_none() => Some(second),
            (Some(first), Some(second)) if second.doubt.is_none() && !first.agrees_with(&second) => {
                Some(first.doubted(disagreement, second.step))
            }
            (first, second) => first.or(second),
        }
    }
}

/// What a line of the grid is known to be.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LineKind {
    Gather,
    /// A line of a stacked cube.
    Stack,
    Unknown,
}

/// The places of the traces of one line, each with its index. The indices rise.
pub(crate) struct Line<'a>(pub &'a [(usize, Place)]);

impl Line<'_> {
    fn points(&self, point: impl Fn(&Place) -> Point) -> Vec<(usize, Point)> {
        self.0.iter().map(|(index, place)| (*index, point(place))).collect()
    }

    /// Returns what one count is, of the coordinates and of the heights.
    fn units(&self) -> [f64; 2] {
        self.0[self.0.len() / 2].1.units
    }

    fn spread_of(&self, point: impl Fn(&Place) -> Point) -> Option<Spread> {
        Track::through(&self.points(point), self.units()[0]).map(Spread::from)
    }

    fn is_mostly(&self, test: impl Fn(&Place) -> bool) -> bool {
        4 * self.0.iter().filter(|(_, place)| test(place)).count() > 3 * self.0.len()
    }

    /// Returns how the traces lie, if their positions are in order. Position runs along what varies: the ray from source to
    /// receiver, the midpoint, or the depth.
    pub fn spread(&self, kind: LineKind) -> Option<Spread> {
        if self.0.len() < 2 {
            return None;
        }
        // Files often claim angles wrongly; then the offset field agrees with the coordinates.
        if self.is_mostly(|place| place.claims_angles && !place.is_confirmed()) {
            let blanked = |place: Place| Place {
                source: [0.0; 3],
                receiver: [0.0; 3],
                bin: [0.0; 3],
                claims_angles: false,
                ..place
            };
            return Line(&self.0.iter().map(|&(index, place)| (index, blanked(place))).collect::<Vec<_>>())
                .spread(kind);
        }
        if kind == LineKind::Stack {
            return self.along_midpoints();
        }
        let on_map = self.on_map(kind);
        self.along_well(on_map.as_ref()).or(on_map)
    }

    fn along_midpoints(&self) -> Option<Spread> {
        let [bins, midpoints] = [self.spread_of(|place| place.bin), self.spread_of(Place::midpoint)]
            .map(|spread| Some(spread?.doubted_if_counting(self.units()[0])));
        Spread::either(bins, midpoints, Doubt::Conflict)
    }

    fn along_offsets(&self) -> Option<Spread> {
        let mut offsets = self.points(|place| [place.offset, 0.0, 0.0]);
        unfold(&mut offsets);
        Track::through(&offsets, 1.0).map(Spread::from)
    }

    fn on_map(&self, kind: LineKind) -> Option<Spread> {
        let rays = self.spread_of(Place::ray);
        if self.is_mostly(Place::is_confirmed) {
            // The rays of a CMP gather in 3D point all ways, and only their lengths are in order.
            let Some(gather) = rays.or_else(|| self.along_offsets()) else {
                return self.along_midpoints().filter(|_| kind != LineKind::Gather || self.has_one_offset());
            };
            let is_section = median_step(&self.points(Place::midpoint)) > (1.0 + AGREEMENT) * gather.step;
            return if is_section { self.along_midpoints() } else { Some(self.with_shared(gather)) };
        }
        let ratio = |place: &Place| length(place.ray()) / place.offset.abs();
        let usual_ratio = ratio(&self.0[self.0.len() / 4].1);
        let is_scaled = self.is_mostly(|place| (ratio(place) / usual_ratio - 1.0).abs() <= AGREEMENT / 2.0);
        // Coordinates on a scale of their own have a wrong scalar. Any others show gaps and cables better than offsets do.
        let gather = if is_scaled {
            Spread::either(self.along_offsets(), rays, Doubt::Scale)
        } else {
            let offsets = self.along_offsets().map(|spread| spread.doubted_if_counting(1.0));
            Spread::either(rays, offsets, Doubt::Conflict)
        };
        let Some(gather) = gather else {
            return self.along_midpoints().filter(|_| kind != LineKind::Gather || self.has_one_offset());
        };
        let is_plausible = |line: &Spread| line.doubt.is_none_or(|(doubt, _)| doubt == Doubt::Conflict);
        // Offsets and CDP positions alone fit a gather no better than a stack that has junk in byte 37.
        let may_be_gather = kind == LineKind::Gather || self.is_mostly(|place| place.midpoint() != [0.0; 3]);
        match self.along_midpoints().filter(|line| is_plausible(line) && !is_scaled) {
            Some(line) if may_be_gather && HALF.contains(&(line.step / gather.step)) => {
                Some(self.with_shared(gather))
            }
            Some(line) if kind != LineKind::Gather && line.step > gather.step => Some(line),
            Some(line) if !line.agrees_with(&gather) => Some(gather.doubted(Doubt::Conflict, line.step)),
            _ => Some(self.with_shared(gather)),
        }
    }

    fn has_one_offset(&self) -> bool {
        median_step(&self.points(|place| [place.offset, 0.0, 0.0])) == 0.0
    }

    /// Finds what the traces of a `gather` have in common.
    fn with_shared(&self, gather: Spread) -> Spread {
        let is_fixed = |point: fn(&Place) -> Point| median_step(&self.points(point)) < FIXED * gather.step;
        let shared = match (is_fixed(|place| place.source), is_fixed(|place| place.receiver)) {
            (true, false) if gather.joints.iter().any(|joint| joint.steps.is_none()) => Shared::Cable,
            (true, false) => Shared::Source,
            (false, true) => Shared::Receiver,
            (false, false) if is_fixed(Place::midpoint) => Shared::Midpoint,
            _ => Shared::Nothing,
        };
        Spread { shared, ..gather }
    }

    /// Returns the spread along a well, if a height changes evenly and more steeply than any spread `on_map` does.
    fn along_well(&self, on_map: Option<&Spread>) -> Option<Spread> {
        let map_step = on_map.map_or_else(|| median_step(&self.points(Place::ray)), |spread| spread.step);
        let is_steep = |track: &Track| track.is_even && track.step > STEEP * map_step;
        let by_height = |field: usize| {
            let heights = self.points(|place| [0.0, 0.0, place.heights[field]]);
            let vertical = Track::through(&heights, self.units()[1]).filter(is_steep)?;
            let slanted = self.spread_of(|place| [place.ray()[0], place.ray()[1], place.heights[field]]);
            Some(slanted.unwrap_or(vertical.into()).doubted_if_counting(self.units()[1]))
        };
        let well =
            (0..HEIGHTS.len()).map(by_height).fold(None, |a, b| Spread::either(a, b, Doubt::Conflict))?;
        let well = Spread { shared: Shared::Well, ..well };
        // The offset field of a VSP may hold the depth.
        let is_plain = well.step <= MAX_LEVEL_STEP
            && (map_step < AGREEMENT * well.step || on_map.is_some_and(|other| other.agrees_with(&well)));
        Some(if is_plain { well } else { well.doubted(Doubt::Well, map_step) })
    }
}
