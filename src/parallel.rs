//! Loops over all cores.
//!
//! Rayon compiles its whole splitting machinery anew for every closure that it is given. Here it is given one: each
//! of the pool's threads takes batches of items from an ordinary iterator until none are left.

use rayon::prelude::*;
use std::cell::Cell;
use std::error::Error;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

/// A batch has this fraction of a thread's part of the items that are left. Batches thus shrink towards the
/// end, and the threads finish together.
const BATCHES_PER_THREAD: usize = 4;
/// A batch has at most this many items unless more are asked for, which bounds the memory that it takes.
const MAX_BATCH: usize = 1024;

/// Locks a mutex whose data stays valid even if another thread panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

thread_local!(static IS_ALONE: Cell<bool> = const { Cell::new(false) });

/// Runs `work` with all its loops on this thread, which is quicker when the other threads have work of their own.
pub(crate) fn on_one_thread<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_ALONE.set(self.0);
        }
    }
    let _even_after_a_panic = Restore(IS_ALONE.replace(true));
    work()
}

/// Returns the number of threads that a loop runs on: those of the current rayon pool.
pub(crate) fn thread_count() -> usize {
    // Rayon panics if it has to start its global pool and the system gives no threads. Asked like this, it fails with
    // a cause, and without one if the pool is running already.
    static HAS_GLOBAL_POOL: LazyLock<bool> = LazyLock::new(|| {
        !rayon::ThreadPoolBuilder::new().build_global().is_err_and(|error| error.source().is_some())
    });
    if !IS_ALONE.get() && (is_pool_thread() || *HAS_GLOBAL_POOL) { rayon::current_num_threads() } else { 1 }
}

pub(crate) fn is_pool_thread() -> bool {
    rayon::current_thread_index().is_some()
}

/// Starts a loop over all cores from any iterator of known length.
pub(crate) trait InParallel: ExactSizeIterator<Item: Send> + Send + Sized {
    fn in_parallel(self) -> ParallelLoop<Self> {
        ParallelLoop { items: self, batch: BatchSize { min: 1, max: MAX_BATCH } }
    }
}

impl<I: ExactSizeIterator<Item: Send> + Send> InParallel for I {}

/// The fewest and the most items that a thread takes at once.
#[derive(Clone, Copy)]
struct BatchSize {
    min: usize,
    max: usize,
}

/// Items that are about to be worked on. The iterator itself is advanced under a lock, so it should do no real work.
#[must_use]
pub(crate) struct ParallelLoop<I> {
    items: I,
    batch: BatchSize,
}

impl<T: Send, I: ExactSizeIterator<Item = T> + Send> ParallelLoop<I> {
    /// Hands out at least `count` items at a time, for items that are too light to be worth a thread each.
    pub fn at_least(self, count: usize) -> Self {
        Self { batch: BatchSize { min: count, max: count.max(MAX_BATCH) }, ..self }
    }

    /// Hands out the items singly and in order, for heavy items of uneven cost.
    pub fn one_at_a_time(self) -> Self {
        Self { batch: BatchSize { min: 1, max: 1 }, ..self }
    }

    pub fn for_each(self, work: impl Fn(T) + Sync) {
        self.for_each_init(|| (), |(), item| work(item));
    }

    /// Gives `work` scratch space too, which `init` makes once for each thread that takes part.
    pub fn for_each_init<S>(mut self, init: impl Fn() -> S + Sync, work: impl Fn(&mut S, T) + Sync) {
        let count = self.items.len();
        distribute(count, self.batch, &mut || self.items.next(), &|next| {
            let mut scratch = None;
            while let Some(item) = next() {
                work(scratch.get_or_insert_with(&init), item);
            }
        });
    }

    /// Returns the results in the order of the items, so that sums of them do not depend on the threads.
    pub fn map<R: Send>(self, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        self.map_init(|| (), |(), item| work(item))
    }

    /// Combines [`ParallelLoop::map`] with the scratch space of [`ParallelLoop::for_each_init`].
    pub fn map_init<S, R: Send>(
        self,
        init: impl Fn() -> S + Sync,
        work: impl Fn(&mut S, T) -> R + Sync,
    ) -> Vec<R> {
        let mut results = vacant(self.items.len());
        let pairs = ParallelLoop { items: self.items.zip(&mut results), batch: self.batch };
        pairs.for_each_init(init, |scratch, (item, result)| *result = Some(work(scratch, item)));
        filled(results)
    }

    /// Works as [`ParallelLoop::map`] does, but starts no more items after one has failed.
    pub fn try_map<R: Send, E: Send>(self, work: impl Fn(T) -> Result<R, E> + Sync) -> Result<Vec<R>, E> {
        let failure = Mutex::new(None);
        let results = self.map(|item| {
            if lock(&failure).is_some() {
                return None;
            }
            work(item).map_err(|error| _ = lock(&failure).get_or_insert(error)).ok()
        });
        let failure = lock(&failure).take();
        failure.map_or_else(|| Ok(filled(results)), Err)
    }
}

fn vacant<R>(count: usize) -> Vec<Option<R>> {
    std::iter::repeat_with(|| None).take(count).collect()
}

fn filled<R>(results: Vec<Option<R>>) -> Vec<R> {
    results.into_iter().map(|result| result.expect("every item has been worked on")).collect()
}

/// A function that works on the items that its argument gives, until there are no more.
type Worker<'a, T> = &'a (dyn Fn(&mut dyn FnMut() -> Option<T>) + Sync);

/// Shares the `count` items that `next` gives among threads that each run `worker`.
fn distribute<T>(
    count: usize,
    size: BatchSize,
    next: &mut (dyn FnMut() -> Option<T> + Send),
    worker: Worker<'_, T>,
) {
    let threads = thread_count().min(count / size.min);
    if threads < 2 {
        return worker(next);
    }
    let queue = Mutex::new((count, next));
    on_threads(threads, &|| {
        // The batch is reversed, so that popping gives its items in order.
        let mut batch = Vec::new();
        worker(&mut || {
            if batch.is_empty() {
                let (left, next) = &mut *lock(&queue);
                let len = (*left / (BATCHES_PER_THREAD * threads)).clamp(size.min, size.max);
                *left = left.saturating_sub(len);
                while batch.len() < len
                    && let Some(item) = next()
                {
                    batch.push(item);
                }
                batch.reverse();
            }
            batch.pop()
        });
    });
}

#[inline(never)]
fn on_threads(count: usize, work: &(dyn Fn() + Sync)) {
    (0..count).into_par_iter().with_max_len(1).for_each(|_| work());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_item_is_worked_on_once_and_results_keep_their_order() {
        for threads in [1, 2, 7] {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            for (count, min) in [(0, 1), (1, 1), (2, 1), (9, 4), (1000, 3), (50_000, 1), (50_000, 2000)] {
                let mut visits = vec![0; count];
                let visit = |(n, visits): (usize, &mut usize)| {
                    *visits += 1;
                    (0..n % 5).in_parallel().one_at_a_time().map(|k| k).len()
                };
                let results =
                    pool.install(|| visits.iter_mut().enumerate().in_parallel().at_least(min).map(visit));
                assert!(visits.iter().all(|&visits| visits == 1));
                assert!(results.into_iter().eq((0..count).map(|n| n % 5)));
            }
        }
    }

    #[test]
    fn a_failure_is_returned_and_ends_the_loop() {
        let started = Mutex::new(0);
        let fail = |_| {
            *lock(&started) += 1;
            Err::<(), _>("no")
        };
        assert_eq!((0..100_000).in_parallel().try_map(fail), Err("no"));
        assert!(*lock(&started) <= thread_count());
        assert_eq!((0..3).in_parallel().try_map(Ok::<_, ()>), Ok(vec![0, 1, 2]));
    }
}
