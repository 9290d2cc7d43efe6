//! Field data through the command line. Expected headers and samples are read without the library's help.

mod archive;
#[path = "../common/mod.rs"]
mod common;
mod evidence;
mod exact;
mod figures;
mod geometry;
mod headers;
mod invariance;
mod real_noise;
mod restoration;
mod samples;
mod spreads;
mod traits;
