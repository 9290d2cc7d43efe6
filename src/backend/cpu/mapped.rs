//! Large arrays of zeros, on huge pages where the system has them.

use crate::runtime::platform::{Pages, zeroed_pages};
use crate::{Error, Result};
use std::ops::{Deref, DerefMut};

/// An array in an anonymous mapping that asks for huge pages. With small pages, faulting a gigabyte in takes longer
/// than transforming it, and smearing misses the TLB on every row.
pub(crate) struct MappedArray {
    pages: Pages,
    len: usize,
}

impl MappedArray {
    pub fn zeros(len: usize) -> Result<Self> {
        let pages = len.checked_mul(4).and_then(zeroed_pages).ok_or(Error::OutOfMemory)?;
        Ok(Self { pages, len })
    }
}

impl Deref for MappedArray {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        &bytemuck::cast_slice(&self.pages[..])[..self.len]
    }
}

impl DerefMut for MappedArray {
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut bytemuck::cast_slice_mut(&mut self.pages[..])[..self.len]
    }
}
