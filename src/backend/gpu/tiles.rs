//! For the adjoint's smearing: which boxes reach each tile of the grid. A workgroup owns a tile.

use crate::backend::{Batch, BoxLayout, Layout};

use rayon::prelude::*;
use std::array::from_fn;
use std::ops::Range;

/// The cells of one invocation and of one workgroup in `shaders/transform/scattered_smearing.wgsl`.
const BLOCK: [usize; 3] = [4, 4, 2];
pub(super) const TILE: [usize; 3] = [16, 16, 8];
/// The words that describe a tile to it.
pub(super) const TILE_WORDS: usize = 5;
/// Mesa silently ends an invocation's loops after 65,535 iterations. Longer lists are split.
const MOST_ITERATIONS: f64 = 40_000.0;

/// One dispatch: tiles of one slab, none twice.
pub(super) struct Round {
    pub slab: usize,
    pub first_word: usize,
    pub tiles: usize,
}

/// The dispatches for `batch`, and the words that the shader reads.
pub(super) fn tile_lists(layout: &Layout, batch: &Batch, slabs: &[Range<usize>]) -> (Vec<Round>, Vec<u32>) {
    let boxes = &layout.boxes[batch.boxes.clone()];
    let reach = |(n, b): (usize, &BoxLayout)| {
        tiles_of(layout, b, slabs[0].len()).into_iter().map(move |tile| (tile, n))
    };
    let mut pairs: Vec<([usize; 4], usize)> = boxes.par_iter().enumerate().flat_map_iter(reach).collect();
    pairs.par_sort_unstable();
    let costs: Vec<f64> = batch.boxes.clone().map(|n| iterations(layout, n)).collect();

    let mut words = pairs.iter().map(|pair| pair.1 as u32).collect::<Vec<_>>();
    let mut entries = Vec::new();
    let mut start = 0;
    for list in pairs.chunk_by(|a, b| a.0 == b.0) {
        let [slab, z, x, y] = list[0].0;
        let end = start + list.len();
        let mut round = 0;
        while start < end {
            let mut spent = 0.0;
            let affordable = pairs[start..end].iter().take_while(|pair| {
                spent += costs[pair.1];
                spent < MOST_ITERATIONS
            });
            let next = start + affordable.count().max(1);
            entries.push((
                (slab, round),
                [x * TILE[0], y * TILE[1], z * TILE[2], start, next].map(|w| w as u32),
            ));
            start = next;
            round += 1;
        }
    }
    entries.sort_by_key(|entry| entry.0);
    let mut rounds = Vec::new();
    for round in entries.chunk_by(|a, b| a.0 == b.0) {
        rounds.push(Round { slab: round[0].0.0, first_word: words.len(), tiles: round.len() });
        words.extend(round.iter().flat_map(|entry| entry.1));
    }
    (rounds, words)
}

/// The tiles under a box's live points, as slab and tile along z, x and y.
fn tiles_of(layout: &Layout, b: &BoxLayout, slab_planes: usize) -> Vec<[usize; 4]> {
    // Points whose two ends stand for them all: few enough to mark hardly any tile needlessly.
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
    let mut marks =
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
                        marks[[x, y, z]] = true;
                    }
                }
            }
        }
    }
    let marked = marks.indexed_iter().filter(|(_, marked)| **marked);
    marked
        .map(|((x, y, z), _)| [(z + low[2]) / layers, (z + low[2]) % layers, x + low[0], y + low[1]])
        .collect()
}

/// Rows of the matrix that takes a step in cells to a step in the indices of box `n`.
pub(super) fn cells_to_indices(layout: &Layout, n: usize) -> [[f64; 3]; 3] {
    let b = &layout.tiling.boxes[n];
    let grid = &layout.grid;
    let axes = b.axes();
    from_fn(|a| from_fn(|c| axes[a][c] * b.lattice.periods[a] as f64 / grid[c].len as f64))
}

/// A generous estimate of the loop iterations that box `n` costs one invocation.
fn iterations(layout: &Layout, n: usize) -> f64 {
    // The iterations of a round besides those for points, and its runs of at least two points.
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
