//! What a trace's header says of its samples: what they are, when they start, and their weight.

use super::header::{DELAY, Field, INTERVAL, KIND, LAG, SAMPLES, SU_D1, SU_F1, TIME_SCALAR, WEIGHT};
use super::runs::TraceRuns;
use super::sample::ByteOrder;
use crate::wire::wire_struct;
use crate::{Error, Result};
use ndarray::Array2;

/// The roles of components that have no codes count from this, which is no code of the standard.
const FIRST_UNCODED: u8 = 128;
/// A file's identification codes are collected up to this number.
const MAX_LISTED_CODES: usize = 16;

/// What a trace is, by its identification code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// A seismic trace, with the code of its component, or 1 for plain seismic data.
    Seismic(u8),
    /// A dead or dummy trace, whatever its samples hold.
    Dead,
    /// A sweep, a time break, a gun's signature or the like.
    Auxiliary,
    /// A cell of the grid that the file has no trace for.
    Absent,
}

impl Role {
    pub const PLAIN: Self = Self::Seismic(1);

    /// Reads the role from a trace header, by the codes of SEG-Y revision 2. Most files have 0 or 1 there.
    pub fn of(header: &[u8], order: ByteOrder) -> Self {
        match KIND.get(header, order) {
            2 | 3 => Self::Dead,
            -1 | 4..=10 | 18..=24 => Self::Auxiliary,
            code @ (11..=17 | 26..=41) => Self::Seismic(code as u8),
            _ => Self::PLAIN,
        }
    }

    /// Returns the role of the `n`th of some components that have no codes.
    pub fn uncoded(n: usize) -> Self {
        Self::Seismic(FIRST_UNCODED + n as u8)
    }

    pub fn is_uncoded(self) -> bool {
        matches!(self, Self::Seismic(FIRST_UNCODED..))
    }

    /// Returns the identification code of a trace with this role, or 0 for an absent one.
    pub fn to_byte(self) -> u8 {
        match self {
            Self::Absent => 0,
            Self::Seismic(code) => code,
            Self::Dead => 2,
            Self::Auxiliary => 4,
        }
    }

    pub fn from_byte(byte: u8) -> Self {
        [Self::Absent, Self::Dead, Self::Auxiliary]
            .into_iter()
            .find(|role| role.to_byte() == byte)
            .unwrap_or(Self::Seismic(byte))
    }

    pub fn is_seismic(self) -> bool {
        matches!(self, Self::Seismic(_))
    }

    /// Returns whether the trace is present, but no job may take it for data.
    pub fn is_dead_or_auxiliary(self) -> bool {
        matches!(self, Self::Dead | Self::Auxiliary)
    }
}

/// The identification codes of depth-domain data, in SEG-Y and in SU.
pub(crate) const DEPTH_CODES: [i64; 2] = [25, 130];

/// How a file's trace headers are to be read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Dialect {
    pub order: ByteOrder,
    /// Whether the file is in Seismic Unix's format, and not SEG-Y.
    pub su: bool,
}

/// What a trace's header says about its samples.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Label {
    pub role: Role,
    /// The samples are the amplitudes times two to this power.
    pub weight: i16,
    /// The time of the first sample in milliseconds, or its depth in metres.
    pub delay: f32,
}

impl Label {
    /// The label of every trace of an array, which has no headers.
    pub const PLAIN: Self = Self { role: Role::PLAIN, weight: 0, delay: 0.0 };
}

/// How the labels of a volume differ from what its headers say.
#[derive(Clone, Default)]
pub(crate) struct Verdict {
    pub ignores_codes: bool,
    /// The weight and the delay that all traces get, if their own are set aside.
    pub weight: Option<i16>,
    pub delay: Option<f32>,
    /// The role of each column's seismic traces, where no code gives it. It is empty if none has one.
    pub roles: Vec<Option<Role>>,
}

impl Verdict {
    /// Returns the verdict for a grid that has `factor` times as many columns.
    pub fn finer(&self, factor: usize) -> Self {
        let roles = self.roles.iter().flat_map(|&role| std::iter::once(role).chain(vec![None; factor - 1]));
        Self { roles: roles.collect(), ..*self }
    }

    /// Corrects the label that a header gives a trace, which may lie in a `column`.
    pub fn correct(&self, label: Label, column: Option<usize>) -> Label {
        let role = if self.ignores_codes && label.role != Role::Absent { Role::PLAIN } else { label.role };
        let own = column.and_then(|column| *self.roles.get(column)?).filter(|_| role.is_seismic());
        Label {
            role: own.unwrap_or(role),
            weight: self.weight.unwrap_or(label.weight),
            delay: self.delay.unwrap_or(label.delay),
        }
    }

    pub fn correct_all(&self, labels: &mut Array2<Label>) {
        labels.indexed_iter_mut().for_each(|((_, y), label)| *label = self.correct(*label, Some(y)));
    }
}

/// The scalars that the standard allows for times, in the order in which they are tried.
const TIME_SCALARS: [i64; 9] = [1, 10, -10, 100, -100, 1000, -1000, 10_000, -10_000];
/// An SU step of at least this is in metres. Seismic data is never sampled so coarsely in seconds.
const MIN_DEPTH_STEP: f64 = 0.1;
/// A time may miss a whole count of its unit by this much, since delays have passed through `f32`.
const COUNT_TOLERANCE: f64 = 5e-3;

impl Dialect {
    pub fn label(self, header: &[u8]) -> Label {
        let weight = WEIGHT.get(header, self.order) as i16;
        Label { role: Role::of(header, self.order), weight, delay: self.delay(header) as f32 }
    }

    /// Returns the sample step of an SU trace that has no interval, and the factor from it to metres or milliseconds.
    pub fn su_step(self, header: &[u8]) -> Option<(f64, f64)> {
        let step = SU_D1.float(header, self.order);
        // SEG-Y's integers in these bytes would read as far smaller floats.
        let is_set = self.su && INTERVAL.get(header, self.order) == 0 && (1e-9..1e9).contains(&step);
        is_set.then_some((step, if step >= MIN_DEPTH_STEP { 1.0 } else { 1000.0 }))
    }

    pub fn is_depth(self, header: &[u8]) -> bool {
        DEPTH_CODES.contains(&KIND.get(header, self.order))
            || self.su_step(header).is_some_and(|(step, _)| step >= MIN_DEPTH_STEP)
    }

    /// Returns whether the header has a time scalar. Older files, and SU's, use its bytes for other things.
    fn has_scalar(self, header: &[u8]) -> bool {
        let scalar = TIME_SCALAR.get(header, self.order);
        !self.su && (scalar.abs() <= 1 || TIME_SCALARS.contains(&scalar))
    }

    fn time_unit(self, header: &[u8]) -> f64 {
        if self.has_scalar(header) { TIME_SCALAR.factor(header, self.order) } else { 1.0 }
    }

    /// Returns the time of the first sample in milliseconds, or its depth in metres.
    pub fn delay(self, header: &[u8]) -> f64 {
        match (self.su_step(header), SU_F1.float(header, self.order)) {
            (Some((_, unit)), first) if first != 0.0 && first.is_finite() => first * unit,
            _ => DELAY.get(header, self.order) as f64 * self.time_unit(header),
        }
    }

    /// Returns the header's ten times, from the uphole time to the end of the mute, in milliseconds.
    pub fn times(self, header: &[u8]) -> [f64; 10] {
        std::array::from_fn(|n| time_field(n).get(header, self.order) as f64 * self.time_unit(header))
    }

    /// Sets the ten times, with `delay` as the delay among them. The scalar changes if it has to.
    pub fn set_times(self, header: &mut [u8], mut times: [f64; 10], delay: f64) -> Result<()> {
        times[(DELAY.byte - time_field(0).byte) / 2] = delay;
        if let Some((_, unit)) = self.su_step(header) {
            SU_F1.set_float(header, self.order, delay / unit);
            DELAY.set(header, self.order, 0);
            return Ok(());
        }
        let others = if self.has_scalar(header) { &TIME_SCALARS[..] } else { &[] };
        let mut trial = header.to_vec();
        for scalar in [TIME_SCALAR.get(header, self.order)].iter().chain(others) {
            TIME_SCALAR.set(&mut trial, self.order, *scalar);
            let counts = times.map(|time| time / self.time_unit(&trial));
            let fits = |count: &f64| (count - count.round()).abs() < COUNT_TOLERANCE && count.abs() < 32767.5;
            if counts.iter().all(fits) {
                for (n, count) in counts.into_iter().enumerate() {
                    time_field(n).set(&mut trial, self.order, count.round() as i64);
                }
                header.copy_from_slice(&trial);
                return Ok(());
            }
        }
        let remedy = if self.su { "write SEG-Y or a .npy file" } else { "write a .npy file" };
        Err(Error::Unsupported(format!(
            "a trace would start at {delay} ms, which its header cannot hold; start at a rounder time, or {remedy}"
        )))
    }

    pub fn set_delay(self, header: &mut [u8], delay: f64) -> Result<()> {
        self.set_times(header, self.times(header), delay)
    }
}

/// Returns the `n`th of the header's ten time fields.
fn time_field(n: usize) -> Field {
    Field::new(95 + 2 * n, 2)
}

/// What may differ from header to header in a file, and every job needs. In most files it takes a few bytes.
#[derive(Clone, Debug, Default)]
pub(crate) struct HeaderVariation {
    /// Each trace's label, packed into one number.
    labels: TraceRuns<1>,
    /// Each trace's own count of its samples.
    pub lengths: TraceRuns<1>,
    /// The first few different identification codes.
    pub codes: Vec<i64>,
    /// The lowest and the highest lag time.
    pub lags: Option<[i64; 2]>,
}
wire_struct!(HeaderVariation { labels, lengths, codes, lags });

impl HeaderVariation {
    /// Adds the next trace.
    pub fn add(&mut self, header: &[u8], dialect: Dialect) {
        let Label { role, weight, delay } = dialect.label(header);
        let packed =
            i64::from(role.to_byte()) << 48 | i64::from(weight as u16) << 32 | i64::from(delay.to_bits());
        self.labels.push([packed]);
        self.lengths.push([SAMPLES.unsigned(header, dialect.order) as i64]);
        self.note(&[KIND.get(header, dialect.order)], Some([LAG.get(header, dialect.order); 2]));
    }

    fn note(&mut self, codes: &[i64], lags: Option<[i64; 2]>) {
        for code in codes {
            if self.codes.len() < MAX_LISTED_CODES && !self.codes.contains(code) {
                self.codes.push(*code);
            }
        }
        self.lags = self.lags.into_iter().chain(lags).reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
    }

    /// Adds the traces that follow.
    pub fn append(&mut self, other: &Self) {
        self.labels.extend(other.labels.iter());
        self.lengths.extend(other.lengths.iter());
        self.note(&other.codes, other.lags);
    }

    /// Returns each trace's label, in file order.
    pub fn labels(&self) -> impl Iterator<Item = Label> {
        self.labels.iter().map(|[packed]| Label {
            role: Role::from_byte((packed >> 48) as u8),
            weight: (packed >> 32) as i16,
            delay: f32::from_bits(packed as u32),
        })
    }

    pub fn role(&self, trace: u64) -> Role {
        Role::from_byte((self.labels.get(trace)[0] >> 48) as u8)
    }

    pub fn labels_differ(&self) -> bool {
        !self.labels.is_constant() || self.lags.is_some_and(|[low, high]| low < high)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.labels.bytes() + self.lengths.bytes()
    }
}
