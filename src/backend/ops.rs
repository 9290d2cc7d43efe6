//! The arithmetic that jobs ask of an engine, as plain data.

/// A new value of `y` from `x` and `y`, number by number.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Update {
    /// `a x + b y`.
    Combine(f32, f32),
    /// `x y`.
    Multiply,
}
