//! Lists of the boxes that reach each tile of the grid. In the adjoint's smearing, a workgroup owns a tile.

use crate::backend::{Batch, BoxLayout, Layout};
use crate::parallel::InParallel;
use std::array::from_fn;
use std::ops::Range;

/// The cells of one invocation and of one workgroup in `shaders/transform/scattered_smearing.wgsl`.
const BLOCK: [usize; 3] = [4, 4, 2];
pub(super) const TILE: [usize; 3] = [16, 16, 8];
/// This many words describe a tile to `shaders/shared/tiles.wgsl`.
pub(super) const TILE_WORDS: usize = 5;
/// Mesa silently ends an invocation's loops after 65,535 iterations. Longer lists are split.
const MAX_ITERATIONS: f64 = 40_000.0;

/// One dispatch, which takes tiles of one slab, none of them twice.
pub(super) struct TileDispatch {
    pub slab: usize,
    pub first_word: usize,
    pub tile_count: usize,
}

/// The work of one workgroup.
struct TileTask {
    slab: usize,
    /// A tile whose list of boxes was split has a task for each part. They count from 0.
    part: usize,
    words: [u32; TILE_WORDS],
}

/// Returns the dispatches for `batch`, and the words that the shader reads: first the lists of boxes,
/// and then the tiles.
pub(super) fn tile_lists(
    layout: &Layout,
    batch: &Batch,
    slabs: &[Range<usize>],
) -> (Vec<TileDispatch>, Vec<u32>) {
    let boxes = &layout.boxes[batch.boxes.clone()];
    let reach = |(n, b): (usize, &BoxLayout)| {
        tiles_of(layout, b, slabs[0].len()).into_iter().map(move |tile| (tile, n)).collect::<Vec<_>>()
    };
    let mut pairs: Vec<([usize; 4], usize)> = boxes.iter().enumerate().in_parallel().map(reach).concat();
    pairs.sort_unstable();
    let costs: Vec<f64> = batch.boxes.clone().map(|n| iterations(layout, n)).collect();

    let mut words: Vec<u32> = pairs.iter().map(|&(_, box_index)| box_index as u32).collect();
    let mut tasks = Vec::new();
    let mut start = 0;
    for list in pairs.chunk_by(|(tile, _), (next_tile, _)| tile == next_tile) {
        let ([slab, z, x, y], _) = list[0];
        let end = start + list.len();
        let mut part = 0;
        while start < end {
            let mut total = 0.0;
            let fitting = pairs[start..end].iter().take_while(|&&(_, box_index)| {
                total += costs[box_index];
                total < MAX_ITERATIONS
            });
            let next = start + fitting.count().max(1);
            let words = [x * TILE[0], y * TILE[1], z * TILE[2], start, next].map(|word| word as u32);
            tasks.push(TileTask { slab, part, words });
            start = next;
            part += 1;
        }
    }
    tasks.sort_by_key(|task| (task.slab, task.part));
    let mut dispatches = Vec::new();
    for group in tasks.chunk_by(|a, b| a.slab == b.slab && a.part == b.part) {
        dispatches.push(TileDispatch {
            slab: group[0].slab,
            first_word: words.len(),
            tile_count: group.len(),
        });
        words.extend(group.iter().flat_map(|task| task.words));
    }
    (dispatches, words)
}

/// Returns the tiles under a box's live points, each as its slab and its indices along z, x and y.
fn tiles_of(layout: &Layout, b: &BoxLayout, slab_planes: usize) -> Vec<[usize; 4]> {
    // The two ends of a run of this many points bound it. That includes hardly any tile needlessly.
    const RUN: usize = 8;
    if b.live_points == 0 {
        return Vec::new();
    }
    let layers = slab_planes.div_ceil(TILE[2]);
    let tile = |c: usize, cell: usize| match c {
        2 => cell / slab_planes * layers + cell % slab_planes / TILE[2],
        _ => cell / TILE[c],
    };
    let low: [usize; 3] = from_fn(|c| tile(c, b.cells[c].start));
    let mut is_reached =
        ndarray::Array3::from_elem(from_fn::<_, 3, _>(|c| tile(c, b.cells[c].end) + 1 - low[c]), false);
    for (n, row) in b.rows.iter().enumerate() {
        for first in (row.start as usize..row.end as usize).step_by(RUN) {
            let last = (first + RUN).min(row.end as usize) - 1;
            let ends = [first, last]
                .map(|j| b.placement.at([n / b.dims[1], n % b.dims[1], j]).map(|p| (p >> 32) as usize));
            let span = |c: usize| {
                let last_cell = ends[0][c].max(ends[1][c]) + layout.grid[c].width - 1;
                tile(c, ends[0][c].min(ends[1][c])) - low[c]..tile(c, last_cell) + 1 - low[c]
            };
            for z in span(2) {
                for x in span(0) {
                    for y in span(1) {
                        is_reached[[x, y, z]] = true;
                    }
                }
            }
        }
    }
    let reached = is_reached.indexed_iter().filter(|(_, reached)| **reached);
    reached
        .map(|((x, y, z), _)| [(z + low[2]) / layers, (z + low[2]) % layers, x + low[0], y + low[1]])
        .collect()
}

/// Returns the rows of the matrix that takes a step in cells to a step in the indices of box `n`.
pub(super) fn cells_to_indices(layout: &Layout, n: usize) -> [[f64; 3]; 3] {
    let b = &layout.tiling.boxes[n];
    let grid = &layout.grid;
    let axes = b.axes();
    from_fn(|a| from_fn(|c| axes[a][c] * b.lattice.periods[a] as f64 / grid[c].len as f64))
}

/// Returns a generous estimate of the loop iterations that box `n` costs one invocation.
fn iterations(layout: &Layout, n: usize) -> f64 {
    // A round takes ROUND iterations besides those for its points, and has RUNS runs of at least two points.
    const ROUND: f64 = 16.0;
    const RUNS: f64 = 64.0;
    // Invocations wait for the busiest of their neighbours.
    const WAITING: f64 = 1.5;
    if layout.is_on_grid() {
        // The 64 invocations of `shaders/transform/pasting.wgsl` share the tile's cells.
        return (2 + TILE.iter().product::<usize>() / 64) as f64;
    }
    let b = &layout.boxes[n];
    let matrix = cells_to_indices(layout, n);
    let around = |sides: [usize; 3]| -> [f64; 3] {
        let reach: [f64; 3] = from_fn(|c| (sides[c] + layout.grid[c].width) as f64);
        from_fn(|a| (crate::tiling::dot(matrix[a].map(f64::abs), reach) + 1.0).min(b.dims[a] as f64))
    };
    let [planes, rows, points] = around(TILE);
    let rounds = (planes * rows * (points / 2.0).ceil() / RUNS).ceil();
    2.0 + ROUND * rounds + WAITING * around(BLOCK).iter().product::<f64>()
}
