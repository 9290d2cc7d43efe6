//! Volumes of any kind, to read and to write, and what is data in them.
//!
//! [`Content`] is the one owner of that question. A job asks it for [`Panel`]s, works on their live
//! samples, and has the rest put back when it writes.

mod census;
mod content;
mod finer;
mod input;
mod kind;
mod new_traces;
mod options;
mod output;
mod panel;
mod sink;
mod spacing;
mod staged;
mod store;
mod style;

pub(crate) use census::Census;
pub(crate) use content::Content;
pub use input::{Info, Volume};
pub(crate) use kind::FileKind;
pub(crate) use new_traces::Completion;
pub use options::ReadOptions;
pub use output::Output;
#[cfg(feature = "cli")]
pub(crate) use panel::MARGIN;
pub(crate) use panel::{Alignment, Panel, Panels};
pub(crate) use sink::Sink;
pub(crate) use spacing::{Positions, ends_of};
pub(crate) use staged::Staged;
pub(crate) use store::Store;
pub(crate) use style::Style;
