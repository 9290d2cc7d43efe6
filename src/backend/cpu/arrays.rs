//! The CPU's arrays, which count against the budget and are used again from round to round.

use super::MappedArray;
use crate::Result;
use crate::parallel::InParallel;
use crate::runtime::lock;
use crate::runtime::meter::{Lease, Meter};
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};

/// The numbers that a thread copies or zeroes at once. They fill one huge page, so no two threads fault the same
/// one in.
const TASK_LEN: usize = 1 << 19;

type FreeList = Arc<Mutex<Vec<(MappedArray, Lease)>>>;

pub(crate) struct HostArray {
    memory: Option<(MappedArray, Lease)>,
    /// The list that gets its memory when it is dropped.
    return_to: FreeList,
}

impl Deref for HostArray {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        self.memory.as_ref().map_or(&[], |(array, _)| array)
    }
}

impl DerefMut for HostArray {
    fn deref_mut(&mut self) -> &mut [f32] {
        self.memory.as_mut().map_or(&mut [], |(array, _)| array)
    }
}

impl Drop for HostArray {
    fn drop(&mut self) {
        lock(&self.return_to).extend(self.memory.take());
    }
}

/// The idle arrays of an engine. Mapping a new grid for each call would cost as much as the global FFT.
pub(super) struct ArrayPool {
    free_list: FreeList,
    meter: Arc<Meter>,
    budget: Option<u64>,
    /// The sizes that every transform needs.
    pub usual_lens: [usize; 3],
}

impl ArrayPool {
    pub fn new(meter: Arc<Meter>, budget: Option<u64>) -> Self {
        Self { free_list: FreeList::default(), meter, budget, usual_lens: [0; 3] }
    }

    pub fn clear(&self) {
        lock(&self.free_list).clear();
    }

    /// Returns an array with any values, or with zeros. It comes back here when it is dropped.
    pub fn array(&self, len: usize, zeroed: bool) -> Result<HostArray> {
        let return_to = self.free_list.clone();
        let idle = {
            let mut free_list = lock(&self.free_list);
            free_list.iter().position(|(array, _)| array.len() == len).map(|at| free_list.swap_remove(at))
        };
        if let Some((mut array, lease)) = idle {
            if zeroed {
                array.chunks_mut(TASK_LEN).in_parallel().for_each(|piece| piece.fill(0.0));
            }
            return Ok(HostArray { memory: Some((array, lease)), return_to });
        }
        // The rounds of a job ask for the same sizes again and again. A new size means that it has moved on.
        lock(&self.free_list).retain(|(array, _)| self.usual_lens.contains(&array.len()));
        // Idle arrays count against the budget, so they are freed if the new one does not fit.
        let lease = self.meter.lease(4 * len as u64, self.budget).or_else(|_| {
            self.clear();
            self.meter.lease(4 * len as u64, self.budget)
        })?;
        Ok(HostArray { memory: Some((MappedArray::zeros(len)?, lease)), return_to })
    }
}

/// Copies on all threads, which also spreads the page faults of a new `target`.
pub(super) fn copy(source: &[f32], target: &mut [f32]) {
    target
        .chunks_mut(TASK_LEN)
        .zip(source.chunks(TASK_LEN))
        .in_parallel()
        .for_each(|(to, from)| to.copy_from_slice(from));
}
