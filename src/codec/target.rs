//! The settings of a compression.

use crate::error::require;
use crate::{Error, Null, Result, Runtime};
use std::{fmt, str::FromStr};

/// What compression aims at. Each holds for the whole file.
///
/// Mutes and nulls come back exactly. Dead and auxiliary traces count for no SNR, and each is held to
/// the target on its own scale. Each component meets an SNR by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Target {
    /// Bits a sample, headers included. The file is at most this size, and within 3% of it unless
    /// fewer bytes are already exact.
    Bits(f64),
    /// A signal-to-noise ratio in dB, of the signal about each trace's mean.
    ///
    /// It is met, and passed by at most 0.5 dB unless the result is
    /// exact. A file of a few hundred bytes has too few sizes to choose from, and may be closer.
    /// With [`Compressor::balance`], it may be passed by more.
    Snr(f64),
    /// The largest change of any sample, on any machine that decodes it. 0 is lossless: every sample keeps its bytes.
    MaxError(f64),
    /// Wave-packet coefficients to keep for each sample, up to 1: the CR of Nikitin et al.
    Keep(f64),
}

impl Target {
    pub(super) fn is_lossless(self) -> bool {
        self == Self::MaxError(0.0)
    }

    pub(super) fn check(self) -> Result<()> {
        match self {
            Self::Bits(bits) => {
                require(bits > 0.0 && bits.is_finite(), "the bits a sample must be a number above 0")
            }
            Self::Snr(snr) => {
                require(snr > 0.0 && snr <= 1000.0, "the SNR must be above 0 dB and at most 1000")
            }
            Self::MaxError(error) => {
                require(error >= 0.0 && error.is_finite(), "the largest error must be a number, 0 or more")
            }
            Self::Keep(fraction) => require(
                fraction > 0.0 && fraction <= 1.0,
                "the fraction of coefficients to keep must be above 0 and at most 1",
            ),
        }
    }
}

/// How long the encoder searches. Files written with [`Effort::Fast`] also decode faster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Effort {
    /// Fixed blocks and a quicker entropy coder, or 8 rounds of the sparse fit.
    Fast,
    /// Blocks chosen on a part of the data, or 24 rounds.
    #[default]
    Default,
    /// Blocks chosen by a longer search, or 60 rounds.
    Best,
}

pub(super) const EFFORTS: [(Effort, &str); 3] =
    [(Effort::Fast, "fast"), (Effort::Default, "default"), (Effort::Best, "best")];

impl fmt::Display for Effort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(EFFORTS[*self as usize].1)
    }
}

impl FromStr for Effort {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = EFFORTS.iter().find(|entry| entry.1.eq_ignore_ascii_case(name));
        found.map(|entry| entry.0).ok_or_else(|| {
            Error::InvalidArgument(format!("{name:?} is not an effort; choose fast, default or best"))
        })
    }
}

/// The settings of a [`Compressor`] that the encoding of each segment needs.
#[derive(Clone, Copy)]
pub(crate) struct EncoderSettings {
    pub target: Target,
    pub effort: Effort,
    pub balance: bool,
}

/// Compresses cubes and files to the .wpk format.
///
/// ```
/// use wavepackets::{Compressor, Runtime, Target, ndarray::Array3};
///
/// let cube = Array3::from_shape_fn([30, 40, 50], |(x, y, t)| (0.01 * (x * y) as f32 + 0.6 * t as f32).sin());
/// let (bytes, report) = Compressor::new(Target::MaxError(0.01)).encode(cube.view())?;
/// assert!(report.bits() < 1.0);
///
/// let decoded = wavepackets::decode(&bytes, &Runtime::new())?;
/// assert!((&decoded - &cube).iter().all(|error| error.abs() <= 0.01));
/// # Ok::<(), wavepackets::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Compressor {
    pub(crate) target: Target,
    pub(super) effort: Effort,
    pub(crate) balance: bool,
    pub(crate) segment: Option<[usize; 3]>,
    pub(crate) null: Null,
    pub(crate) runtime: Runtime,
}

impl Compressor {
    /// Starts with the default effort, the largest segments that fit in memory, and the default [`Runtime`].
    pub fn new(target: Target) -> Self {
        Self {
            target,
            effort: Effort::Default,
            balance: false,
            segment: None,
            null: Null::Auto,
            runtime: Runtime::new(),
        }
    }

    /// Sets how long the encoder searches.
    pub fn effort(self, effort: Effort) -> Self {
        Self { effort, ..self }
    }

    /// Makes the error follow the local amplitude, in time and from trace to trace, so that weak data
    /// survives. It goes with [`Target::Snr`], which weak and strong parts then reach alike, or with [`Target::Bits`].
    pub fn balance(self, balance: bool) -> Self {
        Self { balance, ..self }
    }

    /// Sets the longest sides of a segment. Workers share a file by its segments, and damage costs a whole one.
    pub fn segment(self, sides: [usize; 3]) -> Self {
        Self { segment: Some(sides), ..self }
    }

    /// Sets the value that stands for "no data". For a file, [`Null::Auto`] leaves it to the volume's options.
    pub fn null(self, null: Null) -> Self {
        Self { null, ..self }
    }

    /// Sets the back end, the memory budget and the progress callback.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }
}
