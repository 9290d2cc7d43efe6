//! The ways in which real GPUs fail, for tests to bring about, and counts of what a job asked of its device.

use crate::{Error, Result};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Fault {
    #[default]
    None,
    /// The dispatches of the submission of this number, from 0, do nothing, and no error says so.
    Dropped(u64),
    /// No work is done but the counting of submissions, so that a large job can be counted quickly.
    Idle,
    /// The device is lost just before the submission, or during the poll, of this number.
    LostInSubmit(u64),
    LostInPoll(u64),
    /// The device has no more bytes than this.
    Memory(u64),
}

#[derive(Debug, Default)]
pub(crate) struct Faults {
    pub fault: Fault,
    submissions: AtomicU64,
    polls: AtomicU64,
    /// The number of waits for the whole queue.
    pub drains: AtomicU64,
    /// The number of buffers, textures and bind groups that were created.
    pub allocations: AtomicU64,
}

impl Faults {
    pub fn allocate(&self, held: u64) -> Result<()> {
        self.allocations.fetch_add(1, Relaxed);
        if matches!(self.fault, Fault::Memory(limit) if held > limit) {
            Err(Error::OutOfMemory)
        } else {
            Ok(())
        }
    }

    /// Returns the workgroups that are really dispatched in place of `groups`.
    pub fn dispatch(&self, groups: [usize; 3]) -> [usize; 3] {
        match self.fault {
            Fault::Dropped(n) if n == self.submissions.load(Relaxed) => [0; 3],
            Fault::Idle if groups != [1; 3] => [0; 3],
            _ => groups,
        }
    }

    pub fn submit(&self, device: &wgpu::Device) {
        let number = self.submissions.fetch_add(1, Relaxed);
        if matches!(self.fault, Fault::LostInSubmit(n) if n == number) {
            device.destroy();
        }
    }

    /// Panics, as wgpu does, if the device is lost by this poll.
    pub fn poll(&self) {
        let number = self.polls.fetch_add(1, Relaxed);
        assert!(!matches!(self.fault, Fault::LostInPoll(n) if n <= number), "Error in Device::poll");
    }
}
