//! The settings that get past an error or a warning, apart from any front end's names for them.

use std::fmt;

/// A change of settings that gets past an [`Error`](crate::Error) or a [`Warning`].
///
/// It displays as a clause in plain words, such as "give the sample interval". An app that has its own
/// name for a setting puts that in its place with [`Error::worded`](crate::Error::worded) or [`Warning::worded`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remedy {
    /// Set [`ReadOptions::allow_truncated`](crate::ReadOptions::allow_truncated).
    AllowTruncated,
    /// Set [`Compressor::balance`](crate::Compressor::balance).
    Balance,
    /// Set both [`ReadOptions::sample_format`](crate::ReadOptions::sample_format) and
    /// [`ReadOptions::byte_order`](crate::ReadOptions::byte_order).
    FormatAndByteOrder,
    /// Set [`ReadOptions::gathers`](crate::ReadOptions::gathers).
    Gathers,
    /// Set [`ReadOptions::line_bytes`](crate::ReadOptions::line_bytes).
    LineBytes,
    /// Lower [`Denoiser::strength`](crate::Denoiser::strength).
    LowerStrength,
    /// Give [`Interpolator::run_file`](crate::Interpolator::run_file) a mask of the traces to fill.
    Mask,
    /// Compress to a [`Target::MaxError`](crate::Target::MaxError).
    MaxError,
    /// Raise [`Runtime::memory`](crate::Runtime::memory) to this many bytes.
    Memory(u64),
    /// Leave [`ReadOptions::gathers`](crate::ReadOptions::gathers) off.
    NoGathers,
    /// Set the null to [`Null::None`](crate::Null::None).
    NoNull,
    /// Correct [`ReadOptions::shape`](crate::ReadOptions::shape), or do not set it.
    OtherShape,
    /// Set the null to a [`Null::Value`](crate::Null::Value).
    NullValue,
    /// Set [`Output::sample_format`](crate::Output::sample_format) to IEEE floats.
    OutputIeee,
    /// Set [`Output::overwrite`](crate::Output::overwrite).
    Overwrite,
    /// Set [`ReadOptions::sample_format`](crate::ReadOptions::sample_format) to IBM floats.
    ReadAsIbm,
    /// Set [`ReadOptions::sample_format`](crate::ReadOptions::sample_format) to IEEE floats.
    ReadAsIeee,
    /// Set [`ReadOptions::sample_format`](crate::ReadOptions::sample_format).
    SampleFormat,
    /// Set [`ReadOptions::sample_interval`](crate::ReadOptions::sample_interval).
    SampleInterval,
    /// Set [`ReadOptions::shape`](crate::ReadOptions::shape).
    Shape,
    /// Set [`ReadOptions::skip_damaged`](crate::ReadOptions::skip_damaged).
    SkipDamaged,
    /// Give [`Regularizer::run_file`](crate::Regularizer::run_file) a template.
    Template,
    /// Set [`ReadOptions::trace_spacing`](crate::ReadOptions::trace_spacing).
    TraceSpacing,
    /// Look at the input's f-k spectrum.
    ViewFkSpectrum,
    /// Have [`Denoiser::run_file`](crate::Denoiser::run_file) write what it removes, and look at that.
    ViewRemoved,
    /// Set [`ReadOptions::zero_non_finite`](crate::ReadOptions::zero_non_finite).
    ZeroNonFinite,
    /// Set [`ReadOptions::trust_headers`](crate::ReadOptions::trust_headers).
    TrustHeaders,
}

/// The remedies that can end the text of an error. The released variants that hold only text have no
/// field for one, so [`Error::remedy`](crate::Error::remedy) knows it by its words.
pub(super) const IN_ERROR_TEXT: [Remedy; 11] = [
    Remedy::AllowTruncated,
    Remedy::FormatAndByteOrder,
    Remedy::NoGathers,
    Remedy::OtherShape,
    Remedy::OutputIeee,
    Remedy::SampleFormat,
    Remedy::SampleInterval,
    Remedy::Shape,
    Remedy::SkipDamaged,
    Remedy::TraceSpacing,
    Remedy::ZeroNonFinite,
];

impl Remedy {
    /// Returns the text of an error: `cause`, and then this remedy.
    pub(crate) fn after(self, cause: &str) -> String {
        debug_assert!(IN_ERROR_TEXT.contains(&self), "{self:?} would not be found again");
        format!("{cause} {self}")
    }
}

impl fmt::Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::AllowTruncated => "allow a truncated file",
            Self::Balance => "turn on balancing",
            Self::FormatAndByteOrder => "give the sample format and the byte order",
            Self::Gathers => "have each gather worked on alone",
            Self::LineBytes => "name the header bytes of the inline and crossline numbers",
            Self::LowerStrength => "lower the strength if that holds signal",
            Self::Mask => "give a mask of the traces to fill",
            Self::MaxError => "compress to a largest error",
            Self::Memory(_) => "raise the budget",
            Self::NoGathers => "do not ask for each gather alone",
            Self::NoNull => "say that there is no null",
            Self::NullValue => "name their value as the null",
            Self::OtherShape => "correct the shape, or leave it out",
            Self::OutputIeee => "write IEEE floats",
            Self::Overwrite => "allow overwriting",
            Self::ReadAsIbm => "read them as IBM floats",
            // Released programs look for these words in the text.
            Self::ReadAsIeee => "read them as IEEE floats (--sample-format ieee on the command line)",
            Self::SampleFormat => "give the sample format",
            Self::SampleInterval => "give the sample interval",
            Self::Shape => "give the shape",
            Self::SkipDamaged => "skip what is damaged",
            Self::Template => "give a template",
            Self::TraceSpacing => "give the trace spacing",
            Self::ViewFkSpectrum => "look at the f-k spectrum",
            Self::ViewRemoved => "look at what was removed",
            Self::ZeroNonFinite => "have such samples read as zero",
            Self::TrustHeaders => "have the headers trusted",
        })
    }
}

/// Something that was odd about the data, or that a job had to guess or leave out.
///
/// ```
/// use wavepackets::{Remedy, Volume, Warning};
///
/// fn show(volume: &Volume) -> Vec<String> {
///     let in_our_menus = |remedy| match remedy {
///         Remedy::Gathers => "tick \"Gather by gather\"".to_string(),
///         other => other.to_string(),
///     };
///     volume.typed_warnings().iter().map(|warning: &Warning| warning.worded(in_our_menus)).collect()
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    /// It leads up to the remedies, if there are any.
    cause: String,
    remedies: &'static [Remedy],
}

impl Warning {
    pub(crate) fn new(cause: impl Into<String>, remedies: &'static [Remedy]) -> Self {
        Self { cause: cause.into(), remedies }
    }

    /// Returns this warning as the reason for a `finding`.
    pub(crate) fn after(self, finding: &str) -> Self {
        Self { cause: format!("{finding}: {}", self.cause), ..self }
    }

    /// Returns the settings that may help. They are alternatives, and there may be none.
    pub fn remedies(&self) -> &[Remedy] {
        self.remedies
    }

    /// Returns the message, with each remedy as the clause that `word` gives for it.
    pub fn worded(&self, word: impl Fn(Remedy) -> String) -> String {
        if self.remedies.is_empty() {
            return self.cause.clone();
        }
        let clauses: Vec<String> = self.remedies.iter().map(|&remedy| word(remedy)).collect();
        format!("{} {}", self.cause, clauses.join(", or "))
    }
}

impl From<String> for Warning {
    /// Makes a warning that has no remedy.
    fn from(message: String) -> Self {
        Self::new(message, &[])
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.worded(|remedy| remedy.to_string()))
    }
}
