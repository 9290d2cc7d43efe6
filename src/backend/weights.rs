//! The rule by which [`Engine::weighed_rest`](super::Engine::weighed_rest) turns erratic noise down.
//!
//! The rest is the data less an estimate of its signal. A sample, a cell or a trace of it that is louder
//! than its surroundings is turned down by the square of how much. That weighs it by the inverse of its noise.

/// A sample this many standard deviations out is a spike. Gaussian noise has one in two million.
pub(crate) const SPIKE: f32 = 5.0;
/// A trace with this many times the usual power for most of its length is bad. No cell raises the
/// ratio of its trace by more than this many times the trace's median.
pub(crate) const BAD_TRACE: f32 = 3.0;
/// A trace or a cell loses weight from this many times the usual noise on.
pub(crate) const NOISY_TRACE: f32 = 1.5;
pub(crate) const NOISY_CELL: f32 = 4.0;
/// Good traces differ from their neighbours by up to this share of the signal's power.
pub(crate) const ROUGHNESS: f32 = 0.03;
/// What is this much weaker than the loudest traces at its time is left alone. Modelled data fades so.
pub(crate) const FAINT: f32 = 1e-4;
