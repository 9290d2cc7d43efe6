//! Reads, works and writes at the same time.

use crate::Result;
use crate::parallel::lock;
use crate::runtime::Monitor;
use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::mpsc::sync_channel;

/// Runs `work` on each item while the next is read and the last is written.
pub(crate) fn pipeline<I: Send, A: Send, B: Send>(
    mut items: impl ExactSizeIterator<Item = I> + Send,
    monitor: &Monitor,
    read: impl Fn(&I) -> Result<A> + Send,
    mut work: impl FnMut(&I, A, &Monitor) -> Result<B>,
    mut write: impl FnMut(&I, B) -> Result<()> + Send,
) -> Result<()> {
    // The values wait in these queues, so that the threads and channels need not be compiled for each of their types.
    let inputs = &Mutex::new(VecDeque::new());
    let results = &Mutex::new(VecDeque::new());
    let count = items.len();
    let read_next = &mut move || {
        let item = items.next().expect("as many items as their length says");
        let input = read(&item)?;
        lock(inputs).push_back((item, input));
        Ok(())
    };
    let work_on_next = &mut |monitor: &Monitor| {
        let (item, input) = lock(inputs).pop_front().expect("an item has been read");
        let result = work(&item, input, monitor)?;
        lock(results).push_back((item, result));
        Ok(())
    };
    let write_next = &mut move || {
        let (item, result) = lock(results).pop_front().expect("an item has been worked on");
        write(&item, result)
    };
    run_stages(count, monitor, read_next, work_on_next, write_next)
}

/// Calls each stage `count` times, the first and the last on threads of their own. A stage runs at most one
/// call ahead of the next.
fn run_stages(
    count: usize,
    monitor: &Monitor,
    read: &mut (dyn FnMut() -> Result<()> + Send),
    work: &mut dyn FnMut(&Monitor) -> Result<()>,
    write: &mut (dyn FnMut() -> Result<()> + Send),
) -> Result<()> {
    std::thread::scope(|scope| {
        let (was_read, to_work) = sync_channel(0);
        let (was_worked_on, to_write) = sync_channel(0);
        scope.spawn(move || (0..count).all(|_| was_read.send(read()).is_ok()));
        let writer = scope.spawn(move || to_write.iter().try_for_each(|()| write()));
        // The channels close when this returns, which ends both threads.
        let work_on_all = move || {
            for (number, reading) in to_work.into_iter().enumerate() {
                let monitor = monitor.step(number, count);
                monitor.report(0.0)?;
                reading?;
                work(&monitor)?;
                if was_worked_on.send(()).is_err() {
                    // The writer has failed, and has the error.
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
