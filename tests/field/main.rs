//! Field data through the command line. Expected headers and samples are read without the library's help.

mod archive;
#[path = "../common/mod.rs"]
mod common;
mod exact;
mod geometry;
mod headers;
mod restoration;
mod samples;
mod traits;
