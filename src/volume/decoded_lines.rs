//! Keeps decoded lines of a .wpk file, for a job that reads a few at a time.

use crate::Result;
use crate::array::{Region, blocks, cells, common, meet, part, relative, sides};
use crate::codec::Archive;
use crate::runtime::lock;
use ndarray::Array3;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

/// The codec's blocks span up to this many lines, so decoding fewer costs as much.
pub(crate) const BLOCK_LINES: usize = 32;

/// Some lines of one segment, and where they lie in the volume.
type Tile = (Region, Array3<f32>);

pub(super) struct DecodedLines {
    /// The bytes for the tiles. The archive keeps as many again of its own.
    capacity: u64,
    /// The lines in a tile. The tiles of one line of the volume all fit.
    lines: usize,
    /// The latest comes last.
    tiles: Mutex<VecDeque<Arc<Tile>>>,
}

impl DecodedLines {
    pub fn new([_, ny, nt]: [usize; 3], cache_bytes: u64) -> Self {
        let capacity = cache_bytes / 2;
        let lines = (capacity / 4 / cells([1, ny, nt])).min(BLOCK_LINES as u64) as usize;
        Self { capacity, lines, tiles: Mutex::default() }
    }

    pub fn read(&self, archive: &Archive, region: &Region) -> Result<Array3<f32>> {
        if region[0].len() >= self.lines {
            return archive.read_keeping(region, self.capacity);
        }
        let mut cube = Array3::zeros(sides(region));
        for (number, _) in archive.touching(region) {
            let segment = archive.segments().region(number);
            for slab in blocks(&segment, [self.lines, segment[1].len(), segment[2].len()])
                .filter(|slab| meet(slab, region))
            {
                let piece = common(&slab, region);
                let (slab, samples) = &*self.tile(archive, slab)?;
                part(cube.view_mut(), &relative(&piece, region))
                    .assign(&part(samples.view(), &relative(&piece, slab)));
            }
        }
        Ok(cube)
    }

    fn tile(&self, archive: &Archive, region: Region) -> Result<Arc<Tile>> {
        let known = {
            let tiles = &mut *lock(&self.tiles);
            let known = tiles.iter().rfind(|tile| tile.0 == region).cloned();
            let mut samples =
                cells(sides(&region)) + tiles.iter().map(|tile| tile.1.len() as u64).sum::<u64>();
            while known.is_none()
                && 4 * samples > self.capacity
                && let Some(oldest) = tiles.pop_front()
            {
                samples -= oldest.1.len() as u64;
            }
            known
        };
        if let Some(tile) = known {
            return Ok(tile);
        }
        // No lock is held here: while decoding waits for the thread pool, this thread may be given another read.
        let samples = archive.read_keeping(&region, self.capacity)?;
        let tile = Arc::new((region, samples));
        lock(&self.tiles).push_back(tile.clone());
        Ok(tile)
    }
}
