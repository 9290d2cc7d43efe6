//! A buffer that the host can map, and copies to and from it on all threads.

use super::pool::Buffer;
use crate::Result;
use crate::parallel::InParallel;
use crate::runtime::{Gpu, device_error};
use std::sync::mpsc::{self, TryRecvError};
use wgpu::{MapMode, WriteOnly};

/// One thread copies this many bytes at a time. Fresh pages are slow to fill, so threads share the work.
const TASK_BYTES: usize = 1 << 19;

pub(super) struct Staging {
    pub buffer: Buffer,
    /// This submission was the last to use the buffer, if that is known.
    pub last_use: Option<wgpu::SubmissionIndex>,
}

impl Staging {
    pub fn new(buffer: Buffer) -> Self {
        Self { buffer, last_use: None }
    }

    /// Maps the buffer, and waits for no more of the queue than it must.
    fn map(&self, gpu: &Gpu, mode: MapMode) -> Result<()> {
        let (sender, mapped) = mpsc::channel();
        self.buffer.raw.map_async(mode, .., move |result| drop(sender.send(result)));
        match &self.last_use {
            Some(submission) => gpu.wait(Some(submission.clone()))?,
            None => gpu.poll(wgpu::PollType::Poll)?,
        }
        // Another thread's poll may be the one that runs the callback, and a browser runs it only during a wait.
        loop {
            match mapped.try_recv() {
                Err(TryRecvError::Empty) => gpu.wait(None)?,
                result => return result.map_err(device_error)?.map_err(device_error),
            }
        }
    }

    /// Copies `bytes` to the start of the buffer.
    pub fn fill(&self, gpu: &Gpu, bytes: &[u8]) -> Result<()> {
        gpu.guarded(|| {
            self.map(gpu, MapMode::Write)?;
            let mut view = self.buffer.raw.get_mapped_range_mut(..).map_err(device_error)?;
            write(view.slice(..bytes.len()), bytes);
            drop(view);
            self.buffer.raw.unmap();
            Ok(())
        })
    }

    /// Fills `bytes` from byte `start` on, and returns the buffer's first word.
    pub fn read(&self, gpu: &Gpu, start: usize, bytes: &mut [u8]) -> Result<u32> {
        gpu.guarded(|| {
            self.map(gpu, MapMode::Read)?;
            let view = self.buffer.raw.get_mapped_range(..).map_err(device_error)?;
            let word = bytemuck::pod_read_unaligned(&view[..4]);
            let source = &view[start..][..bytes.len()];
            bytes
                .chunks_mut(TASK_BYTES)
                .zip(source.chunks(TASK_BYTES))
                .in_parallel()
                .for_each(|(to, from)| to.copy_from_slice(from));
            drop(view);
            self.buffer.raw.unmap();
            Ok(word)
        })
    }
}

/// Copies `bytes` on all threads.
fn write(mut target: WriteOnly<'_, [u8]>, bytes: &[u8]) {
    if bytes.len() <= TASK_BYTES {
        return target.copy_from_slice(bytes);
    }
    let (first, second) = target.split_at(bytes.len() / 2);
    let halves = bytes.split_at(bytes.len() / 2);
    [(first, halves.0), (second, halves.1)]
        .into_iter()
        .in_parallel()
        .for_each(|(target, bytes)| write(target, bytes));
}
