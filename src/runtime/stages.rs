//! Reads, works and writes at the same time.

use super::Monitor;
use super::platform::HAS_THREADS;
use crate::parallel::{is_pool_thread, lock};
use crate::{Error, Result};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::mpsc::sync_channel;
use std::thread::Builder;

/// The results of a series of items, in their order. They are made as they are asked for.
pub(crate) type Results<'a, R> = &'a mut dyn Iterator<Item = Result<R>>;

/// Runs `work` on each item while the next is read and the last is written.
pub(crate) fn pipeline<I: Send, A: Send, B: Send>(
    mut items: impl ExactSizeIterator<Item = I> + Send,
    monitor: &Monitor,
    read: impl Fn(&I) -> Result<A> + Send,
    mut work: impl FnMut(&I, A, &Monitor) -> Result<B>,
    mut write: impl FnMut(&I, B) -> Result<()> + Send,
) -> Result<()> {
    let numbers = 0..items.len();
    let read_next = &mut move |_| {
        let item = items.next().expect("as many items as their length says");
        Ok((read(&item)?, item))
    };
    let work_on = &mut |_, (input, item), monitor: &Monitor| Ok((work(&item, input, monitor)?, item));
    stages(numbers, monitor, read_next, work_on, &mut |results| {
        for result in results {
            let (result, item) = result?;
            write(&item, result)?;
        }
        Ok(())
    })
}

/// Reads and works on the items of these `numbers`, and gives `consume` the results. It may stop before the last.
pub(super) fn stages<A: Send, R: Send>(
    numbers: Range<usize>,
    monitor: &Monitor,
    read: &mut (dyn FnMut(usize) -> Result<A> + Send),
    work: &mut dyn FnMut(usize, A, &Monitor) -> Result<R>,
    consume: &mut (dyn FnMut(Results<'_, R>) -> Result<()> + Send),
) -> Result<()> {
    // The values wait in these queues, so that the threads and channels need not be compiled for each of their types.
    let inputs = &Mutex::new(VecDeque::new());
    let results = &Mutex::new(VecDeque::new());
    let read = &mut |number| read(number).map(|input| lock(inputs).push_back(input));
    let work = &mut |number: usize| {
        let monitor = monitor.step(number - numbers.start, numbers.len());
        monitor.report(0.0)?;
        let input = lock(inputs).pop_front().expect("the item has been read");
        work(number, input, &monitor).map(|result| lock(results).push_back(result))
    };
    let next_result = |()| lock(results).pop_front().expect("the item has been worked on");
    let consume = &mut |done: Results<'_, ()>| consume(&mut done.map(|done| done.map(next_result)));
    run_stages(numbers.clone(), read, work, consume)?;
    monitor.report(1.0)
}

type Consumer<'a> = &'a mut (dyn FnMut(Results<'_, ()>) -> Result<()> + Send);

fn run_stages(
    numbers: Range<usize>,
    read: &mut (dyn FnMut(usize) -> Result<()> + Send),
    work: &mut dyn FnMut(usize) -> Result<()>,
    consume: Consumer<'_>,
) -> Result<()> {
    // A thread of rayon's pool must not wait for another thread, which may itself be waiting for the pool.
    if HAS_THREADS
        && numbers.len() > 1
        && !is_pool_thread()
        && let Some(result) = overlapped(numbers.clone(), read, work, consume)
    {
        return result;
    }
    consume(&mut numbers.map(|number| read(number).and_then(|()| work(number))))
}

/// Runs the first and the last stage on threads of their own, each at most one item away from the work. Returns
/// `None`, with nothing done, if the system gives no threads.
fn overlapped(
    numbers: Range<usize>,
    read: &mut (dyn FnMut(usize) -> Result<()> + Send),
    work: &mut dyn FnMut(usize) -> Result<()>,
    consume: Consumer<'_>,
) -> Option<Result<()>> {
    std::thread::scope(|scope| {
        let (start, started) = sync_channel(1);
        let (was_read, to_work) = sync_channel(0);
        let (was_worked_on, to_consume) = sync_channel(0);
        let mut to_read = numbers.clone();
        let reader =
            move || started.recv().is_ok() && to_read.all(|number| was_read.send(read(number)).is_ok());
        Builder::new().spawn_scoped(scope, reader).ok()?;
        // If the work fails, its own error is the one that is returned.
        let mut done = numbers.clone().map(move |_| to_consume.recv().unwrap_or(Err(Error::Cancelled)));
        let consumer = Builder::new().spawn_scoped(scope, move || consume(&mut done)).ok()?;
        _ = start.send(Ok::<(), Error>(()));
        // The channels close when this returns, which ends both threads.
        let work_on_all = move || {
            for (number, reading) in numbers.zip(to_work) {
                reading.and_then(|()| work(number))?;
                if was_worked_on.send(Ok(())).is_err() {
                    break;
                }
            }
            Ok(())
        };
        let worked = work_on_all();
        Some(worked.and(consumer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
    })
}
