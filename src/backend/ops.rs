//! The arithmetic that jobs ask of an engine, as plain data.

/// A new value of `y` from `x` and `y`, number by number.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Update {
    /// Sets `y` to `a x + b y`.
    Combine(f32, f32),
    /// Sets `y` to `x y`.
    Multiply,
}

/// What becomes of each coefficient, given its box's level, which is a power: a squared magnitude.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Shrink {
    /// Takes one step of a sparse fit. `kept` is the value if its power is above the level, and else zero. The
    /// value becomes `kept + momentum · (kept - other)`, and `other` becomes `kept`.
    Advance { momentum: f32 },
    /// Multiplies the value by `softness · level / (s + softness · level)`, which is the part that a Wiener gain
    /// removes. The signal's power is `s = max(power - floor · level, 0)`, where `power` is the real part of
    /// `other`.
    Gain { floor: f32, softness: f32 },
}

/// The number of bins in each box's histogram of power. There are four an octave, from 2⁻⁴⁸ up.
pub(crate) const BINS: usize = 256;
/// A power's bin is its exponent and two bits of its mantissa (`bits >> 21`), less this.
pub(crate) const FIRST_BIN: u32 = (127 - 48) << 2;
/// The number of coefficients that are sampled from each box when a histogram uses probes.
pub(crate) const PROBES: usize = 8192;
/// Probe n lies at the fractions `n · PROBE_STEPS` (of 2³²) of the cube's sides: a low-discrepancy
/// sequence from the root of x⁴ = x + 1.
pub(crate) const PROBE_STEPS: [u32; 3] = [3_518_319_155, 2_882_110_345, 2_360_945_575];

/// Returns the power at the lower edge of `bin`, which may be fractional.
pub(crate) fn power_at(bin: f64) -> f32 {
    f32::from_bits(((f64::from(FIRST_BIN) + bin) * f64::from(1 << 21)) as u32)
}

/// Returns the position of probe `number`, as fractions of the cube's sides.
pub(crate) fn probe_position(number: u32) -> [f32; 3] {
    PROBE_STEPS.map(|step| (number.wrapping_mul(step) >> 8) as f32 / (1 << 24) as f32)
}
