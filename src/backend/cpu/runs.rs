//! The order in which smearing takes the live points of a rotated box.

use crate::array::pieces;
use crate::backend::BoxLayout;
use std::ops::Range;

/// The lanes of the widest vector.
pub(super) const POINTS: usize = 16;
/// The number of a box's planes that are taken together. Their neighbouring runs share most of their cells.
pub(super) const PLANE_GROUP: usize = 4;

/// Up to [`POINTS`] consecutive live points of a row.
#[derive(Clone, Copy)]
pub(super) struct PointRun {
    index: [u32; 3],
    len: u32,
    /// The first point's position on the grid: its first cell, and how far it is past that in units of 2⁻³².
    pub cell: [u32; 3],
    pub fraction: [u32; 3],
}

impl PointRun {
    /// Returns the index of its first point in the box.
    #[inline(always)]
    pub fn index(&self) -> [usize; 3] {
        [self.index[0] as usize, self.index[1] as usize, self.index[2] as usize]
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        (self.len as usize).min(POINTS)
    }

    /// Returns its range among the values of a box.
    #[inline(always)]
    pub fn range(&self, b: &BoxLayout) -> Range<usize> {
        let [radial, dip, azimuth] = self.index();
        let first = (radial * b.dims[1] + dip) * b.dims[2] + azimuth;
        first..first + self.len()
    }
}

/// Lists the runs of a box whose kernels start in the planes `owned`, one group of planes at a time. The cells of
/// whole rows would not stay in the nearest cache, so the first runs of all a group's rows come before the second.
pub(super) fn list_runs(b: &BoxLayout, owned: &Range<usize>, runs: &mut Vec<PointRun>) {
    runs.clear();
    let mut rows = Vec::new();
    let plane = |radial: usize, dip: usize| b.placement.at([radial, dip, 0])[2] >> 32;
    let owned = owned.start as i64..owned.end as i64;
    for group in pieces(b.dims[0], PLANE_GROUP) {
        for dip in 0..b.dims[1] {
            // The time frequency rises from plane to plane of the box.
            if plane(group.start, dip) >= owned.end || plane(group.end - 1, dip) < owned.start {
                continue;
            }
            for radial in group.clone() {
                let row = b.plane(radial)[dip];
                if !row.is_empty() && owned.contains(&plane(radial, dip)) {
                    rows.push(([radial, dip], row));
                }
            }
        }
        while !rows.is_empty() {
            rows.retain_mut(|([radial, dip], row)| {
                let [x, y, z] = b.placement.at([*radial, *dip, row.start as usize]);
                let len = (row.end - row.start).min(POINTS as u32);
                runs.push(PointRun {
                    index: [*radial as u32, *dip as u32, row.start],
                    len,
                    cell: [(x >> 32) as u32, (y >> 32) as u32, (z >> 32) as u32],
                    fraction: [x as u32, y as u32, z as u32],
                });
                row.start += len;
                !row.is_empty()
            });
        }
    }
}
