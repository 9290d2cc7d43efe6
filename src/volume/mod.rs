//! Volumes of any kind, to read and to write, and what is data in them.
//!
//! [`Content`] alone decides what is data. A job divides it into [`Panel`]s and works on their live samples. The other
//! samples are put back when the job writes.

pub(crate) mod aligned_view;
mod alignment;
mod census;
mod content;
pub(crate) mod data_view;
mod decoded_lines;
mod evidence;
mod finer;
mod info;
mod input;
mod kind;
mod layout;
mod new_traces;
mod options;
mod output;
mod output_layout;
mod panel;
mod positions;
mod samples;
mod sink;
mod spread;
mod staged;
mod store;
mod trace_order;
mod verdict;

pub(crate) use alignment::Alignment;
pub(crate) use census::Census;
pub(crate) use content::Content;
pub(crate) use decoded_lines::BLOCK_LINES;
pub use info::Info;
pub(crate) use input::UsedHeaders;
pub use input::Volume;
pub(crate) use kind::FileKind;
pub(crate) use new_traces::NewTraceHeaders;
pub use options::ReadOptions;
pub use output::Output;
pub(crate) use output_layout::OutputLayout;
#[cfg(feature = "cli")]
pub(crate) use panel::MARGIN;
pub(crate) use panel::{Panel, Panels};
pub(crate) use samples::NOT_FINITE_IN_DEAD_TRACES;
pub(crate) use sink::{NewTrace, PartSizes, Sink, SinkPart, write_sinks};
#[cfg(feature = "cli")]
pub(crate) use spread::Place;
pub(crate) use spread::{offset_agrees, source_and_receiver};
pub(crate) use staged::Staged;
pub(crate) use store::Store;
pub(crate) use trace_order::TraceOrder;
