//! Keeps the windows of boxes on the grid, once an engine has shown that it is used again and again.

use super::crop::WindowTable;
use super::{CpuEngine, Engine};
use crate::parallel::{InParallel, lock};
use crate::runtime::meter::Lease;
use std::sync::Arc;

/// So many transforms compute their windows. Denoising makes no more, and a table would only cost it time.
const UNTABULATED_USES: usize = 4;
/// The tables take 4 bytes a point, and so at most 128 MiB. That is enough for 256³.
const MAX_POINTS: usize = 1 << 25;

#[derive(Default)]
pub(super) struct KeptWindows {
    uses: usize,
    tables: Option<(Arc<[WindowTable]>, Lease)>,
}

impl CpuEngine {
    /// Returns a table for each box, or none. Each transform asks once, in its first batch.
    pub(super) fn window_tables(&self, is_first_batch: bool) -> Option<Arc<[WindowTable]>> {
        let boxes = &self.layout().boxes;
        let is_due = {
            let mut kept = lock(&self.windows);
            kept.uses += usize::from(is_first_batch);
            is_first_batch && kept.uses == UNTABULATED_USES + 1
        };
        let points = || boxes.iter().map(|b| b.live_points).sum::<usize>();
        if is_due && self.layout.is_on_grid() && self.budget.is_none() && points() <= MAX_POINTS {
            let tables = boxes.iter().in_parallel().map(|b| WindowTable::new(self.pitch, b));
            lock(&self.windows).tables =
                Some((tables.into(), self.meter.lease(4 * points() as u64, None).ok()?));
        }
        lock(&self.windows).tables.as_ref().map(|(tables, _)| tables.clone())
    }
}
