//! Numbers with the user's units, and what they come to in a volume's samples and traces.

use crate::error::require;
use crate::{Error, Mute, Volume};

/// What a unit measures. Values are held in milliseconds, metres, hertz or metres a second.
#[derive(Clone, Copy, PartialEq)]
pub enum UnitKind {
    Bare,
    Time,
    Length,
    Frequency,
    Velocity,
}

use UnitKind::*;

/// Each unit's name, its kind, and the factor that converts it to the unit that values are held in.
const UNITS: [(&str, UnitKind, f64); 20] = [
    ("", Bare, 1.0),
    ("deg", Bare, 1.0),
    ("ns", Time, 1e-6),
    ("us", Time, 1e-3),
    ("µs", Time, 1e-3),
    ("ms", Time, 1.0),
    ("s", Time, 1e3),
    ("mm", Length, 1e-3),
    ("m", Length, 1.0),
    ("km", Length, 1e3),
    ("ft", Length, 0.3048),
    ("hz", Frequency, 1.0),
    ("khz", Frequency, 1e3),
    ("mhz", Frequency, 1e6),
    ("ghz", Frequency, 1e9),
    ("m/ns", Velocity, 1e9),
    ("m/s", Velocity, 1.0),
    ("km/s", Velocity, 1e3),
    ("ft/s", Velocity, 0.3048),
    ("m/ms", Velocity, 1e3),
];

#[derive(Clone, Copy)]
pub struct Quantity {
    pub value: f64,
    pub kind: UnitKind,
}

/// A range that includes both its ends. An end that is left out is infinite.
#[derive(Clone, Copy)]
pub struct QuantityRange {
    pub ends: [f64; 2],
    pub kind: UnitKind,
}

/// A number and a unit as they were written.
#[derive(Clone, Copy)]
struct ParsedValue {
    number: Option<f64>,
    kind: UnitKind,
    factor: f64,
}

/// Parses a number, which may be missing, and the unit after it, which must be bare or of one of the `kinds`.
fn split(text: &str, kinds: &[UnitKind]) -> Option<ParsedValue> {
    let text = text.trim().to_lowercase();
    let text = text.trim_end_matches("/trace");
    let mut allowed = UNITS.iter().filter(|(_, kind, _)| *kind == Bare || kinds.contains(kind));
    allowed.find_map(|&(name, kind, factor)| match text.strip_suffix(name)?.trim() {
        "" => Some(ParsedValue { number: None, kind, factor }),
        number => Some(ParsedValue { number: Some(number.parse().ok()?), kind, factor }),
    })
}

fn quantity(text: &str, kinds: &[UnitKind], help: &str) -> Result<Quantity, String> {
    match split(text, kinds) {
        Some(ParsedValue { number: Some(number), kind, factor }) => {
            Ok(Quantity { value: number * factor, kind })
        }
        _ => Err(help.into()),
    }
}

/// Parses `LOW:HIGH` or one value. A unit on either end holds for both.
fn interval(text: &str, kinds: &[UnitKind]) -> Option<QuantityRange> {
    let (low, high) = text.split_once(':').unwrap_or((text, text));
    let low = split(low, kinds)?;
    let high = split(high, kinds)?;
    let low_unit = if low.kind == Bare { high } else { low };
    let high_unit = if high.kind == Bare { low } else { high };
    let ends = [
        low.number.unwrap_or(f64::NEG_INFINITY) * low_unit.factor,
        high.number.unwrap_or(f64::INFINITY) * high_unit.factor,
    ];
    (low_unit.kind == high_unit.kind && !ends[0].is_nan() && !ends[1].is_nan())
        .then_some(QuantityRange { ends, kind: low_unit.kind })
}

pub fn dip(text: &str) -> Result<Quantity, String> {
    quantity(text, &[Time, Length], "give a dip in samples a trace, as in 1.5, or with a unit, as in 4ms")
}

/// Parses a velocity into metres a second.
pub fn velocity(text: &str) -> Result<f64, String> {
    quantity(text, &[Velocity], "give a velocity, as in 1200m/s or 4000ft/s").map(|velocity| velocity.value)
}

/// Parses a sample interval into microseconds, or millimetres of depth.
pub fn sample_interval(text: &str) -> Result<Quantity, String> {
    let given = quantity(text, &[Time, Length], "give microseconds, as in 2000, or a unit, as in 2ms or 5m")?;
    Ok(Quantity { value: given.value * if given.kind == Bare { 1.0 } else { 1e3 }, ..given })
}

/// Parses the distances along the first two axes into metres.
pub fn trace_spacing(text: &str) -> Result<[f64; 2], String> {
    let both = interval(&text.replace(',', ":"), &[Length]).map(|both| both.ends);
    both.ok_or("give a distance, as in 25m, or one for each of the first two axes, as in 25,12.5m".into())
}

pub fn lines(text: &str) -> Result<QuantityRange, String> {
    interval(text, &[]).ok_or("give the first and the last line, as in 100:120, or one".into())
}

pub fn times(text: &str) -> Result<QuantityRange, String> {
    interval(text, &[Time, Length])
        .ok_or("give the first and the last time or depth, as in 800:1200ms or 500:900m".into())
}

/// Returns the distance between a volume's samples in milliseconds or metres, as `kind` is a time or a length.
pub fn sample_step(volume: &Volume, kind: UnitKind) -> crate::Result<f64> {
    if kind == Time {
        return Ok(1e3 * volume.seconds("a time")?);
    }
    require(
        volume.is_depth()?,
        "the samples are in time, so a length has no meaning; if they are in depth, pass --depth",
    )?;
    let message = "a depth needs the sample interval, which the input does not give; pass --sample-interval";
    volume
        .interval()?
        .map(|millimetres| millimetres / 1e3)
        .ok_or_else(|| Error::InvalidArgument(message.into()))
}

impl Quantity {
    /// Converts a time or a depth to samples. A bare number is in samples already.
    pub fn in_samples(self, volume: &Volume) -> crate::Result<f64> {
        Ok(if self.kind == Bare { self.value } else { self.value / sample_step(volume, self.kind)? })
    }
}

/// A mute as it was written.
#[derive(Clone, Copy, Default)]
pub struct MuteRanges {
    frequency: Option<QuantityRange>,
    dip: Option<QuantityRange>,
    azimuth: Option<QuantityRange>,
    velocity: Option<QuantityRange>,
}

pub fn mute(text: &str) -> Result<MuteRanges, String> {
    let help = "give frequency, velocity, dip or azimuth as NAME=LOW:HIGH, as in frequency=0:15Hz,velocity=0:800m/s; a bare frequency is in cycles a sample, at most 0.5";
    let mut ranges = MuteRanges::default();
    for term in text.split(',') {
        let (name, range) = term.split_once('=').filter(|(_, range)| range.contains(':')).ok_or(help)?;
        let (slot, kinds): (_, &[UnitKind]) = match name.trim() {
            "frequency" => (&mut ranges.frequency, &[Frequency]),
            "dip" => (&mut ranges.dip, &[Time, Length]),
            "azimuth" => (&mut ranges.azimuth, &[]),
            "velocity" => (&mut ranges.velocity, &[Velocity]),
            _ => return Err(help.into()),
        };
        if slot.replace(interval(range, kinds).ok_or(help)?).is_some() {
            return Err(format!("a mute has one range of {}; repeat --mute for each", name.trim()));
        }
    }
    // Hertz without their unit would mute everything.
    let is_hertz = |QuantityRange { ends: [low, high], kind }| {
        kind == Bare && (low > 0.5 || high > 1.0 && high.is_finite())
    };
    if ranges.frequency.is_some_and(is_hertz) { Err(help.into()) } else { Ok(ranges) }
}

impl MuteRanges {
    pub fn of(self, volume: &Volume) -> crate::Result<Mute> {
        let mut mute = Mute::new();
        if let Some(QuantityRange { ends: [low, high], kind }) = self.frequency {
            let seconds = if kind == Bare { 1.0 } else { volume.seconds("a frequency in hertz")? };
            mute = mute.frequency(low * seconds..=high * seconds);
        }
        if let Some(QuantityRange { ends, kind }) = self.dip {
            let step = (kind != Bare).then(|| sample_step(volume, kind)).transpose()?;
            let [low, high] = ends.map(|dip| step.map_or(dip, |step| (dip / step).atan().to_degrees()));
            mute = mute.dip(low..=high);
        }
        if let Some(QuantityRange { ends: [low, high], .. }) = self.azimuth {
            mute = mute.azimuth(low..=high);
        }
        if let Some(QuantityRange { ends: [low, high], .. }) = self.velocity {
            mute = mute.velocity(low..=high);
        }
        Ok(mute)
    }
}
