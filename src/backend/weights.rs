//! The rule by which [`Engine::weighted_residual`](super::Engine::weighed_rest) attenuates erratic noise.
//!
//! The residual is the data less an estimate of its signal. Where a sample, a gate or a whole trace of it is louder
//! than its surroundings, it is divided by the square of that ratio. That weights it by the inverse of its noise. A
//! gate here is a short time window of one trace, as in [`crate::array::power`].

/// A sample this many standard deviations out is a spike. Gaussian noise has one in two million.
pub(crate) const SPIKE: f32 = 5.0;
/// A trace with this many times the usual power for most of its length is bad. No gate raises the
/// ratio of its trace by more than this many times the trace's median.
pub(crate) const BAD_TRACE: f32 = 3.0;
/// A trace loses weight from this many times the usual noise power on.
pub(crate) const NOISY_TRACE: f32 = 1.5;
/// A gate loses weight from this many times the usual noise power on.
pub(crate) const NOISY_GATE: f32 = 4.0;
/// Good traces differ from their neighbours by up to this fraction of the signal's power.
pub(crate) const ROUGHNESS: f32 = 0.03;
/// Power below this fraction of the loudest traces' at the same time is left alone. Modelled data fades that far.
pub(crate) const FAINT: f32 = 1e-4;
