//! The CPU's arrays, which count against the budget and are used again from round to round.

use super::Block;
use crate::Result;
use crate::runtime::lock;
use crate::runtime::meter::{Lease, Meter};
use rayon::prelude::*;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

/// Numbers that a thread copies or zeroes at once: one huge page, so that no two threads fault the same one in.
const PIECE: usize = 1 << 19;

type Shelf = Arc<Mutex<Vec<(Block, Lease)>>>;

pub(crate) struct HostArray {
    memory: Option<(Block, Lease)>,
    /// Where its memory goes when it is dropped, if that is kept.
    home: Option<Shelf>,
}

impl Deref for HostArray {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        self.memory.as_ref().map_or(&[], |(block, _)| block)
    }
}

impl DerefMut for HostArray {
    fn deref_mut(&mut self) -> &mut [f32] {
        self.memory.as_mut().map_or(&mut [], |(block, _)| block)
    }
}

impl Drop for HostArray {
    fn drop(&mut self) {
        if let Some(home) = &self.home {
            lock(home).extend(self.memory.take());
        }
    }
}

/// The idle arrays of an engine. Mapping a new grid for each call would cost as much as the global FFT.
pub(super) struct ArrayPool {
    shelf: Shelf,
    meter: Arc<Meter>,
    budget: Option<u64>,
}

impl ArrayPool {
    pub fn new(meter: Arc<Meter>, budget: Option<u64>) -> Self {
        Self { shelf: Shelf::default(), meter, budget }
    }

    pub fn clear(&self) {
        lock(&self.shelf).clear();
    }

    /// An array with any values, or with zeros. If it `is_kept`, it comes back here when it is dropped.
    pub fn array(&self, len: usize, zeroed: bool, is_kept: bool) -> Result<HostArray> {
        let home = is_kept.then(|| self.shelf.clone());
        let idle = {
            let mut shelf = lock(&self.shelf);
            shelf.iter().position(|(block, _)| block.len() == len).map(|at| shelf.swap_remove(at))
        };
        if let Some((mut block, lease)) = idle {
            if zeroed {
                block.par_chunks_mut(PIECE).for_each(|piece| piece.fill(0.0));
            }
            return Ok(HostArray { memory: Some((block, lease)), home });
        }
        let lease = self.meter.lease(4 * len as u64, self.budget).or_else(|_| {
            self.clear();
            self.meter.lease(4 * len as u64, self.budget)
        })?;
        Ok(HostArray { memory: Some((Block::zeros(len)?, lease)), home })
    }
}

/// Copies on all threads, which also spreads the page faults of a new `target`.
pub(super) fn copy(source: &[f32], target: &mut [f32]) {
    target
        .par_chunks_mut(PIECE)
        .zip(source.par_chunks(PIECE))
        .for_each(|(to, from)| to.copy_from_slice(from));
}
