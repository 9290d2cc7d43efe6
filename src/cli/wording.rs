//! The library's remedies in the command line's terms.

use crate::Remedy;

/// Returns `remedy` as a clause that names its flag.
pub fn in_flags(remedy: Remedy) -> String {
    let clause = match remedy {
        Remedy::AllowTruncated => "pass --allow-truncated",
        Remedy::Balance => "pass --balance",
        Remedy::FormatAndByteOrder => "pass --sample-format and --byte-order",
        Remedy::Gathers => "pass --gathers",
        Remedy::LineBytes => "pass --inline-byte and --crossline-byte",
        Remedy::LowerStrength => "lower --strength if it holds signal",
        Remedy::Mask => "pass --mask",
        Remedy::MaxError => "use --max-error",
        Remedy::Memory(bytes) => return format!("pass --memory {}M", bytes.div_ceil(1 << 20)),
        Remedy::NoGathers => "leave --gathers out",
        Remedy::NoNull => "pass --null none",
        Remedy::NullValue => "name their value with --null",
        Remedy::OtherShape => "correct --shape, or leave it out",
        Remedy::OutputIeee => "pass --output-format ieee",
        Remedy::Overwrite => "allow overwriting with --force",
        Remedy::ReadAsIbm => "pass --sample-format ibm",
        Remedy::ReadAsIeee => "pass --sample-format ieee",
        Remedy::SampleFormat => "pass --sample-format",
        Remedy::SampleInterval => "pass --sample-interval",
        Remedy::Shape => "pass --shape",
        Remedy::SkipDamaged => "pass --skip-damaged",
        Remedy::Template => "pass --template",
        Remedy::TraceSpacing => "pass --trace-spacing",
        Remedy::ViewFkSpectrum => "look at plot --show fk",
        Remedy::ViewRemoved => "look at it with --removed",
        Remedy::ZeroNonFinite => "pass --zero-nan",
        Remedy::TrustHeaders => "pass --trust-headers",
    };
    clause.into()
}
