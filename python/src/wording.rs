//! The library's remedies in Python's terms.

use wavepackets::Remedy;

/// Returns `remedy` as a clause that names its keyword argument.
pub fn in_keywords(remedy: Remedy) -> String {
    let clause = match remedy {
        Remedy::AllowTruncated => "pass allow_truncated=True",
        Remedy::Balance => "pass balance=True",
        Remedy::FormatAndByteOrder => "pass sample_format= and byte_order=",
        Remedy::Gathers => "pass gathers=True",
        Remedy::LineBytes => "pass inline_byte= and crossline_byte=",
        Remedy::LowerStrength => "lower strength= if it holds signal",
        Remedy::Mask => "pass missing=",
        Remedy::MaxError => "use max_error=",
        Remedy::Memory(bytes) => return format!("pass memory={bytes}"),
        Remedy::NoGathers => "leave gathers=True out",
        Remedy::NoNull => "pass null=None",
        Remedy::NullValue => "name their value with null=",
        Remedy::OtherShape => "correct shape=, or leave it out",
        Remedy::OutputIeee => "pass output_format=\"ieee\"",
        Remedy::Overwrite => "allow overwriting (overwrite=True)",
        Remedy::ReadAsIbm => "pass sample_format=\"ibm\"",
        Remedy::ReadAsIeee => "pass sample_format=\"ieee\"",
        Remedy::SampleFormat => "pass sample_format=",
        Remedy::SampleInterval => "pass sample_interval=",
        Remedy::Shape => "pass shape=",
        Remedy::SkipDamaged => "pass skip_damaged=True",
        Remedy::Template => "pass template=",
        Remedy::TraceSpacing => "pass trace_spacing=",
        Remedy::ViewRemoved => "look at it with removed=",
        Remedy::ZeroNonFinite => "pass zero_nan=True",
        Remedy::TrustHeaders => "pass trust_headers=True",
        // It has no argument of its own, so the library's words serve.
        _ => return remedy.to_string(),
    };
    clause.into()
}
