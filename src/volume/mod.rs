//! Volumes of any kind, to read and to write, and what is data in them.
//!
//! [`Content`] alone decides what is data. A job divides it into [`Panel`]s and works on their live samples. The other
//! samples are put back when the job writes.

mod census;
mod content;
mod decoded_lines;
mod finer;
mod info;
mod input;
mod kind;
mod new_traces;
mod options;
mod output;
mod output_layout;
mod panel;
mod samples;
mod sink;
mod spacing;
mod staged;
mod store;
mod trace_order;

pub(crate) use census::Census;
pub(crate) use content::Content;
pub(crate) use decoded_lines::BLOCK_LINES;
pub use info::Info;
pub use input::Volume;
pub(crate) use kind::FileKind;
pub(crate) use new_traces::NewTraceHeaders;
pub use options::ReadOptions;
pub use output::Output;
pub(crate) use output_layout::OutputLayout;
#[cfg(feature = "cli")]
pub(crate) use panel::MARGIN;
pub(crate) use panel::{Alignment, Panel, Panels};
pub(crate) use sink::{NewTrace, PartSizes, Sink, SinkPart, write_sinks};
pub(crate) use spacing::{Positions, offset_agrees, source_and_receiver};
pub(crate) use staged::Staged;
pub(crate) use store::Store;
pub(crate) use trace_order::TraceOrder;
