//! Large arrays of zeros, on huge pages where the system has them.

use crate::{Error, Result};
use memmap2::MmapMut;
use std::ops::{Deref, DerefMut};

/// An array in an anonymous mapping that asks for huge pages. With small pages, faulting a gigabyte in takes longer
/// than transforming it, and smearing misses the TLB on every row.
pub(crate) struct MappedArray {
    map: MmapMut,
    len: usize,
}

/// The size of a transparent huge page on x86-64 and on most ARM systems.
const HUGE_PAGE: usize = 2 << 20;

impl MappedArray {
    pub fn zeros(len: usize) -> Result<Self> {
        let bytes = len.checked_mul(4).ok_or(Error::OutOfMemory)?;
        // Linux aligns a mapping to huge pages when its length is a multiple of them.
        let mapped = if bytes > 4 * HUGE_PAGE { bytes.next_multiple_of(HUGE_PAGE) } else { bytes.max(8) };
        let map = MmapMut::map_anon(mapped).map_err(|_| Error::OutOfMemory)?;
        #[cfg(target_os = "linux")]
        let _only_a_hint = map.advise(memmap2::Advice::HugePage);
        Ok(Self { map, len })
    }
}

impl Deref for MappedArray {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        bytemuck::cast_slice(&self.map[..4 * self.len])
    }
}

impl DerefMut for MappedArray {
    fn deref_mut(&mut self) -> &mut [f32] {
        bytemuck::cast_slice_mut(&mut self.map[..4 * self.len])
    }
}
