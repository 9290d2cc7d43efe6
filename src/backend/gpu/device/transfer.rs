//! Transfers between the host and the device, through a small ring of staging buffers.

use super::pool::Buffer;
use super::session::Session;
use super::staging::Staging;
use crate::runtime::meter::{Stage, TRANSFER};
use crate::{Error, Result};
use bytemuck::Pod;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use wgpu::BufferUsages as Usage;

/// A ring has this many buffers. The host fills or empties one while the device works on the others.
const RING_LEN: usize = 4;
/// A buffer's size lies in this range. Smaller ones cost more in submissions than they save, and larger
/// ones are no quicker.
const PIECE_BYTES: std::ops::RangeInclusive<usize> = 1 << 14..=1 << 25;
/// A buffer takes at most the budget divided by this.
const BUDGET_DIVISOR: u64 = 64;
/// A download starts with the device's count of submissions, in this many bytes.
const HEADER_BYTES: usize = 16;

/// Returns the most memory that a ring for transfers of `bytes` takes.
pub(crate) fn ring_memory(bytes: usize) -> usize {
    RING_LEN * (piece_bytes(bytes, None) + HEADER_BYTES)
}

fn piece_bytes(bytes: usize, budget: Option<u64>) -> usize {
    let allowed = budget.map_or(usize::MAX, |budget| (budget / BUDGET_DIVISOR) as usize);
    let (min, max) = PIECE_BYTES.into_inner();
    (bytes / RING_LEN).min(allowed).clamp(min, max).next_multiple_of(min)
}

pub(crate) struct Uploads<'a> {
    session: &'a Session,
    piece_bytes: usize,
    ring: VecDeque<Staging>,
}

impl<'a> Uploads<'a> {
    /// Makes a ring for transfers of about `bytes` each.
    pub fn new(session: &'a Session, bytes: usize) -> Self {
        Self { session, piece_bytes: piece_bytes(bytes, session.budget), ring: VecDeque::new() }
    }

    /// Queues a copy of `values` to the start of `buffer`.
    pub fn write<T: Pod>(&mut self, buffer: &Buffer, values: &[T]) -> Result<()> {
        let session = self.session;
        for (n, bytes) in bytemuck::cast_slice::<T, u8>(values).chunks(self.piece_bytes).enumerate() {
            let oldest = if self.ring.len() == RING_LEN { self.ring.pop_front() } else { None };
            let allocate = || session.staging(self.piece_bytes, Usage::MAP_WRITE | Usage::COPY_SRC);
            let mut staging = oldest.map_or_else(allocate, Ok)?;
            session.meter.time(1.0, || Stage::new(TRANSFER, 0, 0), || staging.fill(&session.gpu, bytes))?;
            let submission = session.submit(Stage::new(TRANSFER, bytes.len(), 0), |commands| {
                commands.copy((&staging.buffer.raw, 0), (&buffer.raw, n * self.piece_bytes), bytes.len());
                Ok(())
            })?;
            session.meter.transferred.fetch_add(bytes.len() as u64, Relaxed);
            staging.last_use = submission.index;
            self.ring.push_back(staging);
        }
        Ok(())
    }
}

/// A piece of a download that is on its way.
struct PendingPiece<'a> {
    staging: Staging,
    submission_number: u32,
    destination: &'a mut [u8],
}

pub(crate) struct Downloads<'a> {
    session: &'a Session,
    piece_bytes: usize,
    pending: VecDeque<PendingPiece<'a>>,
}

impl<'a> Downloads<'a> {
    /// Makes a ring for transfers of about `bytes` each.
    pub fn new(session: &'a Session, bytes: usize) -> Self {
        Self { session, piece_bytes: piece_bytes(bytes, session.budget), pending: VecDeque::new() }
    }

    /// Queues a copy of the start of `source`. It is complete after [`Downloads::finish`].
    pub fn read<T: Pod>(&mut self, source: &Buffer, values: &'a mut [T]) -> Result<()> {
        self.session.meter.transferred.fetch_add(size_of_val(values) as u64, Relaxed);
        for (n, bytes) in bytemuck::cast_slice_mut::<T, u8>(values).chunks_mut(self.piece_bytes).enumerate() {
            self.start(Some((source, n * self.piece_bytes)), bytes)?;
        }
        Ok(())
    }

    fn start(&mut self, source: Option<(&Buffer, usize)>, bytes: &'a mut [u8]) -> Result<()> {
        let session = self.session;
        let oldest = if self.pending.len() == RING_LEN { self.finish_oldest()? } else { None };
        let allocate = || session.staging(HEADER_BYTES + self.piece_bytes, Usage::MAP_READ | Usage::COPY_DST);
        let mut staging = oldest.map_or_else(allocate, Ok)?;
        let submission = session.submit(Stage::new(TRANSFER, bytes.len(), 0), |commands| {
            if let Some((source, start)) = source {
                commands.copy((&source.raw, start), (&staging.buffer.raw, HEADER_BYTES), bytes.len());
            }
            commands.report_count(&staging.buffer);
            Ok(())
        })?;
        staging.last_use = submission.index;
        self.pending.push_back(PendingPiece {
            staging,
            submission_number: submission.number,
            destination: bytes,
        });
        Ok(())
    }

    fn finish_oldest(&mut self) -> Result<Option<Staging>> {
        let Some(piece) = self.pending.pop_front() else { return Ok(None) };
        let copy = || piece.staging.read(&self.session.gpu, HEADER_BYTES, piece.destination);
        if self.session.meter.time(1.0, || Stage::new(TRANSFER, 0, 0), copy)? != piece.submission_number {
            return Err(Error::Device("it dropped some of its work, as after a reset by its driver".into()));
        }
        Ok(Some(piece.staging))
    }

    pub fn finish(mut self) -> Result<()> {
        #[cfg(test)]
        self.session.gpu.faults.drains.fetch_add(1, Relaxed);
        while self.finish_oldest()?.is_some() {}
        Ok(())
    }
}

impl Session {
    fn staging(&self, bytes: usize, usage: Usage) -> Result<Staging> {
        Ok(Staging::new(self.pool.buffer(bytes, usage)?.0))
    }

    pub fn buffer_of<T: Pod>(&self, values: &[T]) -> Result<Buffer> {
        let buffer = self.scratch(size_of_val(values))?;
        self.write(&buffer, values).map(|()| buffer)
    }

    /// Queues a copy of `values` to the start of `buffer`.
    pub fn write<T: Pod>(&self, buffer: &Buffer, values: &[T]) -> Result<()> {
        Uploads::new(self, size_of_val(values)).write::<u8>(buffer, bytemuck::cast_slice(values))
    }

    /// Fills `values` from the start of `source`.
    pub fn read<T: Pod>(&self, source: &Buffer, values: &mut [T]) -> Result<()> {
        let mut downloads = Downloads::new(self, size_of_val(values));
        downloads.read::<u8>(source, bytemuck::cast_slice_mut(values)).and_then(|()| downloads.finish())
    }

    /// Waits for the work so far, and fails unless the device did all of it.
    pub fn confirm(&self) -> Result<()> {
        let mut downloads = Downloads::new(self, 0);
        downloads.start(None, &mut []).and_then(|()| downloads.finish())
    }
}
