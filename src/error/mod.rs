//! The one error type of the crate, its warnings, and the remedies of both.

mod remedy;

pub use remedy::{Remedy, Warning};

use std::path::{Path, PathBuf};

/// The result of any fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. Every message names the cause and a remedy.
///
/// Where the remedy is a setting, [`Error::remedy`] says which, and [`Error::worded`] lets an app name it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is explained by its message")]
pub enum Error {
    /// An array does not have the shape that the call needs.
    #[error("expected an array of shape {expected:?} but got {found:?}; make the shapes agree")]
    #[non_exhaustive]
    WrongShape { expected: Vec<usize>, found: Vec<usize> },

    /// An axis has no samples.
    #[error("axis {axis} is empty; every axis needs at least one sample")]
    #[non_exhaustive]
    EmptyAxis { axis: usize },

    /// A sample is NaN or infinite.
    #[error(
        "the sample at {index:?} is {value}; replace samples that are not finite, for example by zero; for a file, {}",
        Remedy::ZeroNonFinite
    )]
    #[non_exhaustive]
    NotFinite { index: [usize; 3], value: f32 },

    /// A coefficient is NaN or infinite.
    #[error("coefficient {index:?} of box {box_index} is not finite; set it to a finite value")]
    #[non_exhaustive]
    NotFiniteCoefficient { box_index: usize, index: [usize; 3] },

    /// The result would not fit in `f32`.
    #[error("an amplitude of {peak:e} would overflow f32; scale the data down")]
    #[non_exhaustive]
    Overflow { peak: f32 },

    /// Coefficients were given to a plan with another shape, tiling or device.
    #[error("these coefficients belong to another plan; use the plan that made them")]
    ForeignCoefficients,

    /// A tolerance cannot be reached in single precision.
    #[error("a tolerance of {asked:e} is out of reach; ask for {best:e} or more, and less than 1")]
    #[non_exhaustive]
    ToleranceOutOfReach { asked: f64, best: f64 },

    /// A setting or an argument is outside its range.
    #[error("{0}")]
    InvalidArgument(String),

    /// Something is past a stated limit.
    #[error("{0}")]
    TooLarge(String),

    /// The job does not fit in the memory budget.
    #[error(
        "the memory budget of {} MiB is too small; this job needs at least {} MiB: {}",
        budget >> 20,
        needed.div_ceil(1 << 20),
        Remedy::Memory(*needed)
    )]
    #[non_exhaustive]
    OverBudget { needed: u64, budget: u64 },

    /// The back end that was asked for is not on this machine.
    #[error("there is no {asked} back end here; choose one of: {}", available.join(", "))]
    #[non_exhaustive]
    BackendUnavailable { asked: String, available: Vec<String> },

    /// The device or the host ran out of memory.
    #[error("out of memory; set a smaller memory budget or use a smaller cube")]
    OutOfMemory,

    /// The device was lost, or its driver refused the work.
    #[error("the GPU failed ({0}); make a new plan, or use the CPU back end")]
    Device(String),

    /// The progress callback asked to stop.
    #[error("cancelled")]
    Cancelled,

    /// A compression target cannot be met.
    #[error("{0}")]
    TargetOutOfReach(String),

    /// A file ends early.
    #[error("{0}")]
    Truncated(String),

    /// A file fails a checksum or contradicts itself.
    #[error("{0}")]
    Damaged(String),

    /// One segment of a `.wpk` file fails its checksum. The others still decode.
    #[error(
        "segment {segment}, samples {region:?}, is damaged; to recover the other segments, {}",
        Remedy::SkipDamaged
    )]
    #[non_exhaustive]
    DamagedSegment { segment: usize, region: [std::ops::Range<usize>; 3] },

    /// A `.wpk` file was written in a later version of the format.
    #[error("the file has format version {found} and this release reads up to {known}; upgrade wavepackets")]
    #[non_exhaustive]
    NewerFormat { found: u16, known: u16 },

    /// A file is of a kind that cannot be read or written.
    #[error("{0}")]
    Unsupported(String),

    /// The traces' positions do not allow the job.
    #[error("{0}")]
    Geometry(String),

    /// The output exists, and replacing it was not allowed.
    #[error("{} exists; choose another name or {}", .0.display(), Remedy::Overwrite)]
    OutputExists(PathBuf),

    /// The disk lacks space for the output or for scratch files.
    #[error(
        "{} has {} MiB free and this job needs {} MiB; free some space or write elsewhere",
        folder.display(),
        available >> 20,
        needed.div_ceil(1 << 20)
    )]
    #[non_exhaustive]
    DiskFull { folder: PathBuf, needed: u64, available: u64 },

    /// The operating system refused a file operation.
    #[error("{}: {source}", path.display())]
    #[non_exhaustive]
    Io { path: PathBuf, source: std::io::Error },
}

impl Error {
    /// Returns the setting that gets past this error, if there is one.
    pub fn remedy(&self) -> Option<Remedy> {
        match self {
            Self::NotFinite { .. } => Some(Remedy::ZeroNonFinite),
            Self::OverBudget { needed, .. } => Some(Remedy::Memory(*needed)),
            Self::DamagedSegment { .. } => Some(Remedy::SkipDamaged),
            Self::OutputExists(_) => Some(Remedy::Overwrite),
            Self::InvalidArgument(text)
            | Self::Truncated(text)
            | Self::Damaged(text)
            | Self::Unsupported(text)
            | Self::Geometry(text) => {
                remedy::IN_ERROR_TEXT.into_iter().find(|remedy| text.ends_with(&remedy.to_string()))
            }
            _ => None,
        }
    }

    /// Returns the message, with its [remedy](Error::remedy) as the clause that `word` gives for it.
    pub fn worded(&self, word: impl Fn(Remedy) -> String) -> String {
        let message = self.to_string();
        let Some(remedy) = self.remedy() else { return message };
        let cause = message.strip_suffix(&remedy.to_string()).unwrap_or(&message);
        format!("{cause}{}", word(remedy))
    }
}

/// Returns what turns the system's error on `path` into ours.
pub(crate) fn io_error(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |source| Error::Io { path: path.into(), source }
}

/// Fails with [`Error::InvalidArgument`] unless `holds`.
pub(crate) fn require(holds: bool, message: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::InvalidArgument(message.into())) }
}
