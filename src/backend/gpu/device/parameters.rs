//! A cache of shader parameters on the device. It is keyed by their bytes, so that later rounds of an
//! iteration upload none.

use super::pool::{Buffer, Pool};
use super::staging::Staging;
use crate::Result;
use crate::runtime::Gpu;
use std::collections::{HashMap, VecDeque};
use wgpu::BufferUsages as Usage;

/// No shader has more bytes of parameters than this.
pub(crate) const MAX_BYTES: u64 = 128;
/// Sets of parameters lie this many bytes apart, which is the coarsest alignment that a device may ask for.
const STRIDE: usize = 256;
/// The cache holds this many sets, and starts afresh when it is full.
const CAPACITY: usize = 512;
/// One submission uploads at most this many sets.
const MAX_PENDING: usize = 32;
/// There are more staging buffers than submissions in flight, so that none is waited for.
const RING_LEN: usize = 8;
/// The cache takes this many bytes of device memory.
pub(crate) const MEMORY: usize = STRIDE * (CAPACITY + RING_LEN * MAX_PENDING);

pub(super) struct ParameterCache {
    uniforms: Buffer,
    /// Each set starts at this byte of `uniforms`.
    offsets: HashMap<Vec<u8>, u32>,
    /// These are the newest sets, which have yet to be uploaded.
    pending: Vec<u8>,
    ring: VecDeque<Staging>,
}

impl ParameterCache {
    pub fn new(pool: &Pool) -> Result<Self> {
        let staging =
            |_| Ok(Staging::new(pool.buffer(STRIDE * MAX_PENDING, Usage::MAP_WRITE | Usage::COPY_SRC)?.0));
        Ok(Self {
            uniforms: pool.buffer(STRIDE * CAPACITY, Usage::UNIFORM | Usage::COPY_DST)?.0,
            offsets: HashMap::new(),
            pending: Vec::new(),
            ring: (0..RING_LEN).map(staging).collect::<Result<_>>()?,
        })
    }

    /// Returns the binding of one set, which a dynamic offset selects.
    pub fn binding(&self) -> wgpu::BindingResource<'_> {
        let size = wgpu::BufferSize::new(MAX_BYTES);
        wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer: &self.uniforms.raw, offset: 0, size })
    }

    pub fn find(&self, set: &[u8]) -> Option<u32> {
        self.offsets.get(set).copied()
    }

    /// Returns whether what has been recorded must be submitted before another set is added.
    pub fn is_full(&self) -> bool {
        self.offsets.len() == CAPACITY || self.pending.len() == STRIDE * MAX_PENDING
    }

    /// Adds a set, and returns its offset.
    pub fn add(&mut self, set: &[u8]) -> u32 {
        if self.offsets.len() == CAPACITY {
            self.offsets.clear();
        }
        let offset = (STRIDE * self.offsets.len()) as u32;
        self.offsets.insert(set.to_vec(), offset);
        self.pending.extend(set.iter().chain(&[0; STRIDE]).take(STRIDE));
        offset
    }

    /// Records the upload of the new sets. Returns the buffer that they pass through, if there are any.
    pub fn upload(&mut self, gpu: &Gpu, encoder: &mut wgpu::CommandEncoder) -> Result<Option<&mut Staging>> {
        if self.pending.is_empty() {
            return Ok(None);
        }
        self.ring.rotate_left(1);
        let staging = &mut self.ring[0];
        staging.fill(gpu, &self.pending)?;
        let start = STRIDE * self.offsets.len() - self.pending.len();
        encoder.copy_buffer_to_buffer(
            &staging.buffer.raw,
            0,
            &self.uniforms.raw,
            start as u64,
            self.pending.len() as u64,
        );
        self.pending.clear();
        Ok(Some(staging))
    }
}
