//! Permutes the axes of a volume larger than memory, by multi-way merging.
//!
//! A disk moves whole blocks. A block of the input is a short, flat tile of the cube, and a block
//! of the output is a tile that lies another way. Each pass merges as many blocks as memory holds
//! and cuts them again into tiles nearer to the output's (Dunbar), so taking the largest factor
//! each time gives the fewest passes (Levin). Tile sides are powers of two, which makes each
//! pass's reads and writes whole tiles for any dimensions.

use crate::Result;
use crate::array::{Region, blocks, cells, part, relative, sides, whole};
use crate::array::{flat, flat_mut};
use crate::formats::Source;
use crate::formats::disk::{Disk, check_disk_space};
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use ndarray::{Array3, Axis};
use std::array::from_fn;
use std::path::Path;
use std::sync::Arc;

/// The number of samples in a block of the disk, which is one page.
pub(crate) const BLOCK: usize = 1024;

/// One pass over the volume: the sides of what it holds at once, and of the tiles that it writes, in the input's axes.
#[derive(Clone, Copy, Debug)]
struct MergePass {
    held: [usize; 3],
    tile: [usize; 3],
}

/// Plans passes that hold at most `memory` samples, which must be at least four blocks.
fn plan(shape: [usize; 3], axes: [usize; 3], memory: usize, block: usize) -> Vec<MergePass> {
    let size = |tile: [usize; 3]| cells(from_fn(|c| tile[c].min(shape[c]))) as usize;
    let with_side =
        |tile: [usize; 3], c: usize, side: usize| from_fn(|n| if n == c { side } else { tile[n] });
    // Doubles the fastest axis of `order` that is short of `limit`, if the result is within `max_samples`.
    let grow = |tile: [usize; 3], order: [usize; 3], limit: [usize; 3], max_samples: usize| {
        let c = order.into_iter().rev().find(|&c| tile[c] < limit[c])?;
        Some(with_side(tile, c, 2 * tile[c])).filter(|&grown| size(grown) <= max_samples)
    };
    let grown = |tile: [usize; 3], order: [usize; 3], limit: [usize; 3], max_samples: usize| {
        std::iter::successors(Some(tile), |&tile| grow(tile, order, limit, max_samples))
            .last()
            .unwrap_or(tile)
    };
    let mut tile = grown([1; 3], [0, 1, 2], shape, block);
    let target = grown([1; 3], axes, shape, block);
    let mut passes = Vec::new();
    loop {
        let mut held = grown(tile, axes, target, memory);
        let is_last = (0..3).all(|c| held[c] >= target[c]);
        tile = held;
        while let Some(c) = (0..3).find(|&c| tile[c] > target[c] && size(tile) > block) {
            tile[c] /= 2;
        }
        // Memory that is left over lengthens the reads and the writes in turn.
        for order in [[0, 1, 2], axes].into_iter().cycle().take(128) {
            held = grow(held, order, shape, memory).unwrap_or(held);
        }
        passes.push(MergePass { held, tile });
        if is_last {
            return passes;
        }
    }
}

/// A cube in scratch space, tile after tile. Regions must be made of whole tiles.
struct Tiles {
    disk: Arc<Disk>,
    shape: [usize; 3],
    tile: [usize; 3],
}

impl Tiles {
    /// Returns the byte at which a tile starts.
    fn position(&self, [x, y, t]: &Region) -> u64 {
        let [_, ny, nt] = self.shape.map(|len| len as u64);
        4 * (x.start as u64 * ny * nt + x.len() as u64 * (y.start as u64 * nt + (y.len() * t.start) as u64))
    }

    fn write(&self, region: &Region, cube: &Array3<f32>) -> Result<()> {
        blocks(region, self.tile).try_for_each(|tile| {
            let values = part(cube.view(), &relative(&tile, region)).as_standard_layout().into_owned();
            self.disk.write(self.position(&tile), bytemuck::cast_slice(flat(&values)))
        })
    }
}

impl Source for Tiles {
    fn shape(&self) -> [usize; 3] {
        self.shape
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let mut cube = Array3::zeros(sides(region));
        for tile in blocks(region, self.tile) {
            let mut values = Array3::zeros(sides(&tile));
            self.disk.read(self.position(&tile), bytemuck::cast_slice_mut(flat_mut(&mut values)))?;
            part(cube.view_mut(), &relative(&tile, region)).assign(&values);
        }
        Ok(cube)
    }
}

/// Returns `cube` with its axes in the order `axes`, laid out in C order.
pub(crate) fn permute(cube: Array3<f32>, axes: [usize; 3]) -> Array3<f32> {
    // Sixteen samples are a cache line.
    const SIDE: usize = 16;
    let source = cube.permuted_axes(axes);
    if source.is_standard_layout() {
        return source;
    }
    let mut result = Array3::zeros(source.dim());
    let step = [SIDE, SIDE, if axes[2] == 2 { source.dim().2 } else { 4 * SIDE }];
    let axis = Axis(usize::from(source.dim().0 < source.dim().1.min(4 * SIDE)));
    let slabs: Vec<_> =
        result.axis_chunks_iter_mut(axis, SIDE).zip(source.axis_chunks_iter(axis, SIDE)).collect();
    slabs.into_iter().in_parallel().for_each(|(mut to, from)| {
        for tile in blocks(&whole(from.dim().into()), step) {
            part(to.view_mut(), &tile).assign(&part(from, &tile));
        }
    });
    result
}

/// The settings of a reordering.
pub(crate) struct Reorder<'a> {
    /// Axis `n` of the output is axis `axes[n]` of the input.
    pub axes: [usize; 3],
    /// The number of samples that a pass may hold. Four such arrays are in flight.
    pub memory: usize,
    /// The number of samples in a block of the disk.
    pub block: usize,
    pub scratch: &'a Path,
}

impl Reorder<'_> {
    /// Gives `write` the regions of the reordered volume, and returns the number of passes.
    pub fn run(
        &self,
        source: &dyn Source,
        write: &(dyn Fn(&Region, &Array3<f32>) -> Result<()> + Sync),
        monitor: &Monitor,
    ) -> Result<usize> {
        let shape = source.shape();
        let axes = self.axes;
        let passes = plan(shape, axes, self.memory, self.block);
        let mut previous = None::<Tiles>;
        check_disk_space(self.scratch, 4 * cells(shape) * (passes.len() as u64 - 1).min(2))?;
        for (number, &MergePass { held, tile }) in passes.iter().enumerate() {
            let scratch = (number + 1 < passes.len())
                .then(|| Disk::scratch(self.scratch, 4 * cells(shape)))
                .transpose()?;
            let next = scratch.map(|disk| Tiles { disk, shape, tile });
            let from = previous.as_ref().map_or(source, |tiles| tiles);
            pipeline(
                blocks(&whole(shape), held),
                &monitor.step(number, passes.len()),
                |region| from.read(region),
                |_, cube, _| Ok(if next.is_some() { cube } else { permute(cube, axes) }),
                |region, cube| match &next {
                    Some(tiles) => tiles.write(region, &cube),
                    None => write(&axes.map(|c| region[c].clone()), &cube),
                },
            )?;
            previous = next;
        }
        Ok(passes.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::traces::TraceFile;

    /// Reorders a counting cube between files, checks it, and returns the passes.
    fn passes(shape: [usize; 3], axes: [usize; 3], memory: usize, block: usize) -> usize {
        let cube = Array3::from_shape_vec(shape, (0..cells(shape)).map(|n| n as f32).collect()).unwrap();
        let folder = std::env::temp_dir();
        let turned = axes.map(|c| shape[c]);
        let [input, output] = [shape, turned].map(|shape| TraceFile::scratch(&folder, shape).unwrap());
        input.write(&whole(shape), &cube).unwrap();
        let write = |region: &Region, cube: &Array3<f32>| {
            assert!(cube.len() <= memory);
            output.write(region, cube)
        };
        let passes = Reorder { axes, memory, block, scratch: &folder }
            .run(&input, &write, &Monitor::default())
            .unwrap();
        assert!(output.read(&whole(turned)).unwrap() == cube.permuted_axes(axes), "{shape:?} {axes:?}");
        passes
    }

    #[test]
    fn passes_are_levins_number_of_factors() {
        for (rows, columns) in [(64, 512), (512, 16), (37, 301), (250, 250), (3, 1000)] {
            for ways in [4, 8, 16, 64] {
                let factors =
                    (1..).find(|&n| usize::pow(ways, n) >= usize::min(rows, columns)).unwrap() as usize;
                let found = passes([1, rows, columns], [0, 2, 1], 256 * ways, 256);
                assert!(found <= factors, "{rows}x{columns}, {ways} ways: {found} passes");
                assert!(found == factors || !rows.is_power_of_two());
            }
        }
    }

    #[test]
    fn every_order_of_every_shape_equals_the_result_in_memory() {
        for shape in [[13, 29, 47], [1, 1, 1], [2, 300, 3], [101, 1, 67], [32, 32, 32]] {
            for axes in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
                assert!(passes(shape, axes, 256, 64) <= 4);
                assert_eq!(passes(shape, axes, 1 << 13, 64), 1);
            }
        }
    }
}
