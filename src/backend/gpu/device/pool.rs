//! Device memory that counts against the budget, and is used again from round to round.

use crate::backend::gpu::Shader;
use crate::runtime::meter::{Lease, Meter};
use crate::runtime::{Gpu, lock};
use crate::{Error, Result};
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// Resources that were dropped and may be handed out again. The queue runs in order, so reuse needs no wait.
type FreeList<T> = Arc<Mutex<Vec<Pooled<T>>>>;

/// A buffer or a texture, which goes back to its pool when it is dropped.
pub(crate) struct Pooled<T: Clone> {
    pub raw: T,
    id: u64,
    lease: Option<Lease>,
    returns_to: Option<FreeList<T>>,
}

pub(crate) type Buffer = Pooled<wgpu::Buffer>;
pub(crate) type Texture = Pooled<wgpu::TextureView>;

impl<T: Clone> Drop for Pooled<T> {
    fn drop(&mut self) {
        if let Some(returns_to) = self.returns_to.take() {
            lock(&returns_to).push(Self {
                raw: self.raw.clone(),
                id: self.id,
                lease: self.lease.take(),
                returns_to: None,
            });
        }
    }
}

/// A resource for a shader, with the number that identifies it in the cache of bind groups.
#[derive(Clone)]
pub(crate) struct Binding<'a> {
    id: u64,
    pub resource: wgpu::BindingResource<'a>,
}

impl Buffer {
    pub fn bind(&self) -> Binding<'_> {
        Binding { id: self.id, resource: self.raw.as_entire_binding() }
    }

    /// Keeps the buffer from returning to the pool, because an app may still hold it when it is dropped.
    pub fn detach_from_pool(&mut self) {
        self.returns_to = None;
    }
}

impl Texture {
    pub fn bind(&self) -> Binding<'_> {
        Binding { id: self.id, resource: wgpu::BindingResource::TextureView(&self.raw) }
    }
}

pub(crate) struct Pool {
    gpu: Arc<Gpu>,
    meter: Arc<Meter>,
    pub budget: Option<u64>,
    next_id: AtomicU64,
    buffers: FreeList<wgpu::Buffer>,
    textures: FreeList<wgpu::TextureView>,
    bind_groups: Mutex<HashMap<(Shader, Vec<u64>), wgpu::BindGroup>>,
}

/// Takes the oldest resource that `fits`, so that each round of a job gets the same ones.
fn take_idle<T: Clone>(free_list: &FreeList<T>, fits: impl Fn(&T) -> bool) -> Option<Pooled<T>> {
    let mut idle = lock(free_list);
    let at = (0..idle.len()).filter(|&n| fits(&idle[n].raw)).min_by_key(|&n| idle[n].id)?;
    let mut found = idle.swap_remove(at);
    found.returns_to = Some(free_list.clone());
    Some(found)
}

impl Pool {
    pub fn new(gpu: Arc<Gpu>, meter: Arc<Meter>) -> Self {
        Self {
            gpu,
            meter,
            budget: None,
            next_id: AtomicU64::new(0),
            buffers: FreeList::default(),
            textures: FreeList::default(),
            bind_groups: Mutex::default(),
        }
    }

    /// Allocates a resource. If memory is short, it frees the idle ones and tries once more.
    fn create<T: Clone>(
        &self,
        free_list: &FreeList<T>,
        bytes: u64,
        make: impl Fn() -> T,
    ) -> Result<Pooled<T>> {
        let attempt = || {
            let lease = self.meter.lease(bytes, self.budget)?;
            #[cfg(test)]
            self.gpu.faults.allocate(self.meter.held.load(Relaxed))?;
            let raw = self.gpu.guarded(|| Ok(make()))?;
            Ok(Pooled {
                raw,
                id: self.next_id.fetch_add(1, Relaxed),
                lease: Some(lease),
                returns_to: Some(free_list.clone()),
            })
        };
        match attempt() {
            Err(Error::OverBudget { .. } | Error::OutOfMemory) => {
                self.free_idle();
                // What was dropped is freed only once the device has finished with it.
                self.gpu.wait(None).and_then(|()| attempt())
            }
            result => result,
        }
    }

    /// Returns a buffer and whether it is new. A new one is all zeros.
    pub fn buffer(&self, bytes: usize, usage: wgpu::BufferUsages) -> Result<(Buffer, bool)> {
        // Shaders may see a buffer as `vec4f`.
        let size = bytes.next_multiple_of(16).max(16) as u64;
        if let Some(idle) = take_idle(&self.buffers, |raw| raw.size() == size && raw.usage() == usage) {
            return Ok((idle, false));
        }
        let descriptor = wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false };
        Ok((self.create(&self.buffers, size, || self.gpu.device.create_buffer(&descriptor))?, true))
    }

    /// Returns a 3D texture of complex numbers, and whether it is new.
    pub fn texture(&self, size: wgpu::Extent3d) -> Result<(Texture, bool)> {
        if let Some(idle) = take_idle(&self.textures, |view| view.texture().size() == size) {
            return Ok((idle, false));
        }
        let mut usage = wgpu::TextureUsages::TEXTURE_BINDING | wgpu::TextureUsages::COPY_DST;
        usage.set(wgpu::TextureUsages::STORAGE_BINDING, self.gpu.can_write_textures());
        let descriptor = wgpu::TextureDescriptor {
            label: Some("grid"),
            size,
            mip_level_count: 1,
            sample_count: 1,
            dimension: wgpu::TextureDimension::D3,
            format: wgpu::TextureFormat::Rg32Float,
            usage,
            view_formats: &[],
            texture_binding_view_dimension: None,
        };
        let cells: u64 =
            [size.width, size.height, size.depth_or_array_layers].map(u64::from).iter().product();
        let make = || self.gpu.device.create_texture(&descriptor).create_view(&Default::default());
        Ok((self.create(&self.textures, 8 * cells, make)?, true))
    }

    /// Returns the bind group of `shader` on these resources. `make` runs only the first time.
    pub fn bind_group(
        &self,
        shader: Shader,
        bindings: &[Binding<'_>],
        make: impl FnOnce() -> wgpu::BindGroup,
    ) -> wgpu::BindGroup {
        let ids = bindings.iter().map(|binding| binding.id).collect();
        let counted_make = || {
            #[cfg(test)]
            self.gpu.faults.allocations.fetch_add(1, Relaxed);
            make()
        };
        lock(&self.bind_groups).entry((shader, ids)).or_insert_with(counted_make).clone()
    }

    /// Frees all that is idle. Bind groups go too, since they keep their resources alive.
    pub fn free_idle(&self) {
        lock(&self.bind_groups).clear();
        lock(&self.buffers).clear();
        lock(&self.textures).clear();
    }
}
