//! Reading, working and writing at the same time.

use crate::Result;
use crate::runtime::Monitor;
use std::sync::mpsc::sync_channel;

/// Runs `work` on each item while one thread reads the next item and another writes the previous result.
pub(crate) fn pipeline<I: Send, A: Send, B: Send>(
    items: impl ExactSizeIterator<Item = I> + Send,
    monitor: &Monitor,
    read: impl Fn(&I) -> Result<A> + Send,
    mut work: impl FnMut(&I, A, &Monitor) -> Result<B>,
    mut write: impl FnMut(&I, B) -> Result<()> + Send,
) -> Result<()> {
    let count = items.len();
    std::thread::scope(|scope| {
        let (loaded, to_work) = sync_channel(0);
        let (done, to_write) = sync_channel::<(I, B)>(0);
        scope.spawn(move || {
            for item in items {
                if loaded.send((read(&item), item)).is_err() {
                    break;
                }
            }
        });
        let writer = scope.spawn(move || to_write.iter().try_for_each(|(item, result)| write(&item, result)));
        // The channels close when this returns, which ends both threads.
        let work_on_all = move || {
            for (number, (input, item)) in to_work.into_iter().enumerate() {
                let monitor = monitor.step(number, count);
                monitor.report(0.0)?;
                let result = work(&item, input?, &monitor)?;
                if done.send((item, result)).is_err() {
                    // The writer has failed. Its error is returned when it is joined.
                    break;
                }
            }
            Ok(())
        };
        let worked = work_on_all();
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(worked)
    })?;
    monitor.report(1.0)
}
