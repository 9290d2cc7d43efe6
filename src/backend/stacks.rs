//! Many cubes of one shape: on the CPU one for each thread, and on a GPU stacked into one.

use super::{AnyEngine, BackendEngine, Engine, gpu::GpuEngine};
use crate::Result;
use crate::array::pieces;
use crate::parallel::{InParallel, lock, on_one_thread, thread_count};
use crate::runtime::Monitor;
use std::ops::Range;
use std::sync::Arc;

/// Between two reports of progress, a thread takes cubes of about this many coefficients in all.
const COEFFICIENTS_PER_REPORT: usize = 1 << 23;

/// Transforms the cubes of a range, into their part of the output. The engine takes exactly so many.
type Work<'a, T> = &'a (dyn Fn(&BackendEngine, Range<usize>, &mut [T], &Monitor) -> Result<()> + Sync);

impl AnyEngine {
    /// Runs `work` on all of `count` cubes, which have equal parts of `output`.
    pub fn on_each_cube<T: Send>(
        &self,
        count: usize,
        output: &mut [T],
        monitor: &Monitor,
        work: Work<'_, T>,
    ) -> Result<()> {
        let len = output.len() / count.max(1);
        let step = |cubes: &Range<usize>| {
            monitor.part(cubes.start as f64 / count as f64, cubes.end as f64 / count as f64)
        };
        self.run(|current| {
            let mut done = 0;
            match current {
                BackendEngine::Cpu(engine) if engine.fits_on_each_thread() => {
                    let threads = thread_count();
                    let group_len = threads * COEFFICIENTS_PER_REPORT.div_ceil(engine.layout().len());
                    // The cubes that are left over get all threads in turn.
                    done = count - count % threads;
                    for cubes in pieces(done, group_len) {
                        step(&cubes).report(0.0)?;
                        let parts = cubes.clone().zip(output[cubes.start * len..].chunks_mut(len));
                        let alone =
                            |(n, part)| on_one_thread(|| work(current, n..n + 1, part, &Monitor::default()));
                        parts.in_parallel().one_at_a_time().try_map(alone)?;
                    }
                }
                BackendEngine::Gpu(engine) if engine.max_copies().min(count) > 1 => {
                    let copies = count.div_ceil(count.div_ceil(engine.max_copies()));
                    let stacked = self.stacked(engine, copies)?;
                    for end in pieces(count, copies).map(|cubes| cubes.end) {
                        // The last stack repeats some cubes of the one before, so that one engine serves.
                        let part = &mut output[(end - copies) * len..end * len];
                        work(&stacked, end - copies..end, part, &step(&(done..end)))?;
                        done = end;
                    }
                }
                _ => {}
            }
            (done..count)
                .try_for_each(|n| work(current, n..n + 1, &mut output[n * len..][..len], &step(&(n..n + 1))))
        })
    }

    fn stacked(&self, engine: &GpuEngine, copies: usize) -> Result<Arc<BackendEngine>> {
        let serves = |known: &Arc<BackendEngine>| matches!(&**known, BackendEngine::Gpu(known) if known.layout().copies == copies);
        let known = lock(&self.stacked).take().filter(serves);
        let make =
            || engine.with_layout(engine.layout().stacked(copies)).map(BackendEngine::Gpu).map(Arc::new);
        let stacked = known.map_or_else(make, Ok)?;
        Ok(lock(&self.stacked).insert(stacked).clone())
    }
}
