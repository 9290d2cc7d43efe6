//! Passes over a volume. Each has one form: items that give small results, and a merge of those.
//!
//! A job is ordinary code that calls [`Runtime::pass`] whenever it reads or writes much. One machine runs the items in
//! a loop. On a [`Cluster`], every worker runs the job's code, but only the items that it is handed, and all get the
//! merged result. So what a job does outside its passes must be cheap and the same on every worker, and a merge must
//! have no effect but its result.

use super::cluster::{Cluster, StoredBytes};
use super::resources::Executor;
use super::stages::{Results, stages};
use super::{Monitor, Runtime};
use crate::Result;
use crate::wire::Wire;
use std::ops::Range;

/// A pass is cut into at least this many items if it can be, so that a few workers get even parts of a small survey.
pub(crate) const MIN_ITEMS: usize = 16;

/// Bytes that an item has made for the output. On a cluster they stay in a file, and only their place is sent on.
#[derive(Clone)]
pub(crate) enum Bulk {
    Held(Vec<u8>),
    Stored(StoredBytes),
}

impl Wire for Bulk {
    fn put(&self, bytes: &mut Vec<u8>) {
        matches!(self, Self::Held(_)).put(bytes);
        match self {
            Self::Held(held) => held.put(bytes),
            Self::Stored(stored) => stored.put(bytes),
        }
    }

    fn take(bytes: &mut &[u8]) -> Result<Self> {
        if bool::take(bytes)? {
            Wire::take(bytes).map(Self::Held)
        } else {
            Wire::take(bytes).map(Self::Stored)
        }
    }
}

impl Runtime {
    /// Runs a pass of `count` items. Each is `read` while the one before is worked on, and `merge` gets their
    /// results in order. It may stop early.
    pub(crate) fn pass<A: Send, R: Wire + Send, M: Wire + Send>(
        &self,
        count: usize,
        monitor: &Monitor,
        read: impl Fn(usize) -> Result<A> + Sync,
        mut work: impl FnMut(usize, A, &Monitor) -> Result<R>,
        merge: impl FnOnce(Results<'_, R>) -> Result<M> + Send,
    ) -> Result<M> {
        let mut merge = Some(merge);
        let mut merged = None;
        let mut run = |items, consume: Consume<'_, R>| stages(items, monitor, &mut &read, &mut work, consume);
        let is_sent = !matches!(self.executor, Executor::Local);
        let sent = self.run_pass(count, monitor, &mut run, &mut |results| {
            let result = merged.insert(merge.take().expect("a pass is merged once")(results)?);
            Ok(if is_sent { result.to_wire() } else { Vec::new() })
        })?;
        merged.map_or_else(|| M::from_wire(&sent), Ok)
    }

    /// Does the work of [`Runtime::pass`]. `merge` returns its result's bytes, if they are needed.
    fn run_pass<R: Wire>(
        &self,
        count: usize,
        monitor: &Monitor,
        run: RunItems<'_, R>,
        merge: &mut (dyn FnMut(Results<'_, R>) -> Result<Vec<u8>> + Send),
    ) -> Result<Vec<u8>> {
        let Executor::Cluster(cluster) = &self.executor else {
            let mut run_here = || {
                let mut merged = Vec::new();
                run(0..count, &mut |results| merge(results).map(|bytes| merged = bytes)).map(|()| merged)
            };
            return if let Executor::Recorded(recording) = &self.executor {
                recording.next(&mut run_here)
            } else {
                run_here()
            };
        };
        let task = &mut |items| {
            let mut sent = Vec::new();
            run(items, &mut |results| {
                sent = results.map(|result| Ok(result?.to_wire())).collect::<Result<_>>()?;
                Ok(())
            })?;
            Ok(sent)
        };
        cluster.pass(count, monitor.range(), task, &mut |sent| {
            merge(&mut sent.map(|bytes| R::from_wire(&bytes?)))
        })
    }

    /// Runs `work` on one worker, and gives all its result.
    pub(crate) fn once<M: Wire + Send>(&self, work: impl FnOnce() -> Result<M> + Send) -> Result<M> {
        self.pass(0, &Monitor::default(), |_| Ok(()), |_, (), _| Ok(()), |_| work())
    }

    pub(crate) fn cluster(&self) -> Option<&Cluster> {
        if let Executor::Cluster(cluster) = &self.executor { Some(cluster) } else { None }
    }

    /// Keeps `bytes`, which an item of a pass has made, until the output is written.
    pub(crate) fn keep(&self, bytes: Vec<u8>) -> Result<Bulk> {
        match self.cluster() {
            Some(cluster) => cluster.store(&bytes).map(Bulk::Stored),
            None => Ok(Bulk::Held(bytes)),
        }
    }
}

type RunItems<'a, R> = &'a mut dyn FnMut(Range<usize>, Consume<'_, R>) -> Result<()>;
type Consume<'a, R> = &'a mut (dyn FnMut(Results<'_, R>) -> Result<()> + Send);
