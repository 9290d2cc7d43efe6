//! Shader parameters on the device, by content. A later round of an iteration finds its own already there.

use super::pool::{Buffer, Pool};
use super::staging::Staging;
use crate::Result;
use crate::runtime::Gpu;
use std::collections::{HashMap, VecDeque};
use wgpu::BufferUsages as Usage;

/// No shader has more bytes of parameters than this.
pub(crate) const MAX_BYTES: u64 = 128;
/// The bytes from one set to the next, which is the coarsest alignment that a device may ask for.
const STRIDE: usize = 256;
/// The sets that are kept, and the most that go up with one submission.
const KEPT: usize = 512;
const AT_ONCE: usize = 32;
/// More staging buffers than submissions in flight, so that none is waited for.
const RING: usize = 8;
/// All the device memory that this takes.
pub(crate) const MEMORY: usize = STRIDE * (KEPT + RING * AT_ONCE);

pub(super) struct Parameters {
    page: Buffer,
    /// Where each set starts in the page.
    places: HashMap<Vec<u8>, u32>,
    /// The last sets, which have yet to go up.
    fresh: Vec<u8>,
    ring: VecDeque<Staging>,
}

impl Parameters {
    pub fn new(pool: &Pool) -> Result<Self> {
        let staging =
            |_| Ok(Staging::new(pool.buffer(STRIDE * AT_ONCE, Usage::MAP_WRITE | Usage::COPY_SRC)?.0));
        Ok(Self {
            page: pool.buffer(STRIDE * KEPT, Usage::UNIFORM | Usage::COPY_DST)?.0,
            places: HashMap::new(),
            fresh: Vec::new(),
            ring: (0..RING).map(staging).collect::<Result<_>>()?,
        })
    }

    /// The page, for a binding with a dynamic offset.
    pub fn binding(&self) -> wgpu::BindingResource<'_> {
        let size = wgpu::BufferSize::new(MAX_BYTES);
        wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer: &self.page.raw, offset: 0, size })
    }

    pub fn find(&self, set: &[u8]) -> Option<u32> {
        self.places.get(set).copied()
    }

    /// Whether what has been recorded must be submitted before another set is added.
    pub fn is_full(&self) -> bool {
        self.places.len() == KEPT || self.fresh.len() == STRIDE * AT_ONCE
    }

    pub fn add(&mut self, set: &[u8]) -> u32 {
        if self.places.len() == KEPT {
            self.places.clear();
        }
        let place = (STRIDE * self.places.len()) as u32;
        self.places.insert(set.to_vec(), place);
        self.fresh.extend(set.iter().chain(&[0; STRIDE]).take(STRIDE));
        place
    }

    /// Records the upload of the new sets. Returns the buffer that they pass through, if there are any.
    pub fn send(&mut self, gpu: &Gpu, encoder: &mut wgpu::CommandEncoder) -> Result<Option<&mut Staging>> {
        if self.fresh.is_empty() {
            return Ok(None);
        }
        self.ring.rotate_left(1);
        let staging = &mut self.ring[0];
        staging.fill(gpu, &self.fresh)?;
        let start = STRIDE * self.places.len() - self.fresh.len();
        encoder.copy_buffer_to_buffer(
            &staging.buffer.raw,
            0,
            &self.page.raw,
            start as u64,
            self.fresh.len() as u64,
        );
        self.fresh.clear();
        Ok(Some(staging))
    }
}
