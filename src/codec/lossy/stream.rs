//! A stream: the blocks that one range coder takes in turn, and their levels.

use super::lapped::Lapped;
use crate::array::{Region, sides, unravel, whole};
use crate::codec::entropy::model::{BlockModel, ModelKind, Unquantised, running_mean, smooth};
use crate::codec::entropy::quick::QuickModel;
use crate::codec::entropy::range::Coder;
use fearless_simd::{Level, dispatch};
use std::array::from_fn;
use std::ops::Range;

/// The running mean of the magnitudes remembers about this many blocks.
const MEMORY: usize = 16;

/// How the blocks of a layer are shared among its streams.
#[derive(Clone, Copy)]
pub(crate) enum StreamLayout {
    /// Runs of this many blocks in C order, as in version 1.
    TraceRuns(usize),
    /// Tiles of this many blocks along the first two axes, at all times.
    Tiles([usize; 2]),
}

/// The blocks of one stream: these `numbers`, in C order, of those in `blocks`.
pub(crate) struct StreamBlocks {
    pub blocks: Region,
    numbers: Range<usize>,
}

impl StreamBlocks {
    /// Keeps only the first `count` blocks, and returns whether there were more.
    pub fn truncate(&mut self, count: usize) -> bool {
        let is_longer = self.numbers.len() > count;
        self.numbers.end = self.numbers.start + count.min(self.numbers.len());
        is_longer
    }
}

impl StreamLayout {
    pub fn streams(self, lapped: &Lapped) -> usize {
        let [nx, ny, nt] = lapped.counts;
        match self {
            Self::TraceRuns(len) => (nx * ny * nt).div_ceil(len),
            Self::Tiles([rows, columns]) => nx.div_ceil(rows) * ny.div_ceil(columns),
        }
    }

    pub fn blocks_of(self, lapped: &Lapped, stream: usize) -> StreamBlocks {
        let [nx, ny, nt] = lapped.counts;
        let nth = |n: usize, len: usize, total: usize| n * len..total.min((n + 1) * len);
        match self {
            Self::TraceRuns(len) => {
                StreamBlocks { blocks: whole(lapped.counts), numbers: nth(stream, len, nx * ny * nt) }
            }
            Self::Tiles([rows, columns]) => {
                let across = ny.div_ceil(columns);
                let blocks = [nth(stream / across, rows, nx), nth(stream % across, columns, ny), 0..nt];
                StreamBlocks { numbers: 0..sides(&blocks).iter().product(), blocks }
            }
        }
    }

    /// Returns the stream of the block at `[x, y, t]`, and the block's position in that stream.
    pub fn find(self, lapped: &Lapped, [x, y, t]: [usize; 3]) -> (usize, usize) {
        let [_, ny, nt] = lapped.counts;
        match self {
            Self::TraceRuns(len) => {
                let number = (x * ny + y) * nt + t;
                (number / len, number % len)
            }
            Self::Tiles([rows, columns]) => {
                let width = columns.min(ny - y / columns * columns);
                (x / rows * ny.div_ceil(columns) + y / columns, (x % rows * width + y % columns) * nt + t)
            }
        }
    }
}

/// The levels of a stream's blocks, without their rows of zeros. Level `q` stands for `(q + sign(q)·centroid)·step`.
#[derive(Default)]
pub(crate) struct Levels {
    pub step: f32,
    /// The centroids of magnitude 1 and of the larger magnitudes, in 128ths of a step.
    pub centroids: [i8; 2],
    /// For each block, the index in `rows` after its last row.
    ends: Vec<u32>,
    /// Where each row starts in its block.
    rows: Vec<u32>,
    values: Vec<i32>,
}

impl Levels {
    pub fn is_zero(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn block_count(&self) -> usize {
        self.ends.len()
    }

    pub fn memory_bytes(&self) -> usize {
        4 * (self.ends.len() + self.rows.len() + self.values.len())
    }

    /// Fills `block`, whose rows have `len` numbers, from the block at `position`. Returns whether that has any levels.
    pub fn dequantise(&self, position: usize, len: usize, block: &mut [f32]) -> bool {
        block.fill(0.0);
        let Some(&end) = self.ends.get(position) else { return false };
        let start = position.checked_sub(1).map_or(0, |last| self.ends[last]) as usize;
        let [of_one, of_more] = self.centroids.map(|centroid| f32::from(centroid) / 128.0);
        let rows = &self.rows[start..end as usize];
        for (&row, levels) in rows.iter().zip(self.values[start * len..].chunks_exact(len)) {
            for (value, &level) in block[row as usize..][..len].iter_mut().zip(levels) {
                let shift = if level.abs() == 1 { of_one } else { of_more };
                *value = (level as f32 + shift * level.signum() as f32) * self.step;
            }
        }
        !rows.is_empty()
    }
}

/// The full model, with the hints that it takes from earlier blocks.
#[derive(Clone)]
pub(crate) struct FullModel {
    model: BlockModel,
    /// The smoothed mean magnitudes of a block's neighbours, and their running mean.
    neighbour_mean: Vec<f32>,
    history: Vec<f32>,
    scratch: Vec<f32>,
    blocks_seen: usize,
}

/// The adaptive state of a stream. It starts fresh, or as a copy of the state that its layer's seed stream ends with.
#[derive(Clone)]
pub(crate) enum EntropyModel {
    Full(Box<FullModel>),
    Quick(Box<QuickModel>),
}

/// A function that is given each coded block's dimensions, its numbers and its levels.
type BlockCallback<'a> = dyn FnMut([usize; 3], &[f32], &[i32]) + 'a;

/// What an encoder gives a stream.
pub(crate) struct EncoderInput<'a> {
    /// The numbers of the whole layer, as a cube.
    pub source: Unquantised<'a>,
    pub on_block: &'a mut BlockCallback<'a>,
}

impl EntropyModel {
    pub fn new(kind: ModelKind, lapped: &Lapped) -> Self {
        if kind == ModelKind::Quick {
            return Self::Quick(Box::new(QuickModel::new(lapped.padded_shape)));
        }
        let zeros = vec![0.0; lapped.block_len()];
        let model = BlockModel::new(kind == ModelKind::Trained);
        Self::Full(Box::new(FullModel {
            model,
            neighbour_mean: zeros.clone(),
            history: zeros,
            scratch: Vec::new(),
            blocks_seen: 0,
        }))
    }

    /// Codes the blocks of `stream`. A decoder has no `input`.
    pub fn code(
        &mut self,
        coder: &mut impl Coder,
        lapped: &Lapped,
        stream: &StreamBlocks,
        mut input: Option<EncoderInput<'_>>,
    ) -> Levels {
        let len = lapped.block_len();
        let counts = sides(&stream.blocks);
        let strides = [counts[1] * counts[2], counts[2], 1];
        let outer_axis = if matches!(self, Self::Quick(_)) { None } else { (0..3).find(|&c| counts[c] > 1) };
        let slots = outer_axis.map_or(1, |c| strides[c]).min(stream.numbers.len());
        // A ring buffer of the latest blocks' levels, which reaches back to a block's furthest neighbour.
        let mut recent = vec![0i32; slots * len];
        let mut numbers = vec![0.0; if input.is_some() { len } else { 0 }];
        let mut coded = Levels::default();
        for (position, number) in stream.numbers.clone().enumerate() {
            let within = unravel(number, counts);
            let index = from_fn(|c| stream.blocks[c].start + within[c]);
            if let Self::Full(full) = self {
                let neighbours: Vec<&[i32]> = (0..3)
                    .filter(|&c| within[c] > 0 && strides[c] <= position)
                    .map(|c| &recent[(position - strides[c]) % slots * len..][..len])
                    .collect();
                dispatch!(Level::new(), _simd => full.update_hints(&neighbours, lapped.padded_shape));
            }
            if let Some(input) = &input {
                lapped.copy_block(input.source.values, index, &mut numbers);
            }
            let source = input.as_ref().map(|input| Unquantised { values: &numbers, ..input.source });
            let levels = &mut recent[position % slots * len..][..len];
            let dims = lapped.dims(index);
            let shapes = [dims, lapped.padded_shape];
            let rows = match self {
                Self::Quick(model) => {
                    dispatch!(Level::new(), simd => model.code(simd, coder, shapes, source, levels))
                }
                Self::Full(full) => {
                    let FullModel { model, neighbour_mean, history, .. } = &mut **full;
                    dispatch!(Level::new(), simd => model.code(simd, coder, shapes, [neighbour_mean, history], source, levels))
                }
            };
            for &row in rows {
                coded.rows.push(row);
                coded.values.extend_from_slice(&levels[row as usize..][..lapped.padded_shape[2]]);
            }
            coded.ends.push(coded.rows.len() as u32);
            if let Some(input) = &mut input {
                (input.on_block)(dims, &numbers, levels);
            }
            if coder.has_failed() {
                break;
            }
        }
        coded
    }
}

impl FullModel {
    /// Computes the hints for a block that has these `neighbours`.
    #[inline(always)]
    fn update_hints(&mut self, neighbours: &[&[i32]], padded_shape: [usize; 3]) {
        let Self { neighbour_mean, scratch, .. } = self;
        neighbour_mean.fill(0.0);
        let weight = 1.0 / neighbours.len() as f32;
        for levels in neighbours {
            for (sum, level) in neighbour_mean.iter_mut().zip(*levels) {
                *sum += weight * level.abs() as f32;
            }
        }
        smooth(neighbour_mean, padded_shape, scratch);
        let rate = 1.0 / self.blocks_seen.clamp(1, MEMORY) as f32;
        for (history, neighbour_mean) in self.history.iter_mut().zip(neighbour_mean.iter()) {
            *history = running_mean(*history, *neighbour_mean, rate);
        }
        self.blocks_seen += 1;
    }
}
