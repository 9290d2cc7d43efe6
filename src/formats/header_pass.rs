//! Passes over the trace headers of a file.

use super::label::{Dialect, HeaderVariation};
use super::{Source, TraceHeaders};
use crate::runtime::passes::MIN_ITEMS;
use crate::runtime::{Monitor, Results};
use crate::wire::Wire;
use crate::{Result, Runtime};

/// The headers in one item of a pass. The larger number takes about a megabyte.
const ITEM_TRACES: [u64; 2] = [64, 4096];

/// Runs a pass over the first `count` trace headers of `source`. `summarise` gets those of one item, with the index
/// of the first in the file.
pub(crate) fn header_pass<R: Wire + Send, M: Wire + Send>(
    source: &dyn Source,
    count: u64,
    runtime: &Runtime,
    summarise: impl Fn(u64, TraceHeaders<'_>) -> Result<R>,
    merge: impl FnOnce(Results<'_, R>) -> Result<M> + Send,
) -> Result<M> {
    let len = count.div_ceil(MIN_ITEMS as u64).clamp(ITEM_TRACES[0], ITEM_TRACES[1]);
    let work = |item: usize, (), _: &Monitor| {
        let first = item as u64 * len;
        summarise(first, source.trace_headers_of(first..count.min(first + len)))
    };
    runtime.pass(count.div_ceil(len) as usize, &runtime.monitor.part(0.0, 0.0), |_| Ok(()), work, merge)
}

/// Reads what differs among the first `count` headers of `source`.
pub(crate) fn variation_of(
    source: &dyn Source,
    count: u64,
    dialect: Dialect,
    runtime: &Runtime,
) -> Result<HeaderVariation> {
    let summarise = |_, headers: TraceHeaders<'_>| {
        let mut variation = HeaderVariation::default();
        for header in headers {
            variation.add(&header?, dialect);
        }
        Ok(variation)
    };
    header_pass(source, count, runtime, summarise, |parts| {
        let mut all = HeaderVariation::default();
        for part in parts {
            all.append(&part?);
        }
        Ok(all)
    })
}
