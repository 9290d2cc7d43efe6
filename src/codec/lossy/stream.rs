//! The blocks that one range coder takes in turn, and their levels.

use super::lapped::Lapped;
use crate::array::{Region, sides, unravel, whole};
use crate::codec::entropy::model::{BlockModel, ModelKind, Unquantised, smooth};
use crate::codec::entropy::quick::QuickModel;
use crate::codec::entropy::range::Coder;
use fearless_simd::{Level, dispatch};
use std::array::from_fn;
use std::ops::Range;

/// The blocks that the running mean of magnitudes remembers.
const MEMORY: usize = 16;

/// How the blocks of a layer are shared among its streams.
#[derive(Clone, Copy)]
pub(crate) enum StreamLayout {
    /// Runs of this many blocks in C order, as in version 1.
    Runs(usize),
    /// Tiles of this many blocks along the first two axes, at all times.
    Tiles([usize; 2]),
}

/// The blocks of one stream: these `numbers`, in C order, of those in `blocks`.
pub(crate) struct StreamBlocks {
    pub blocks: Region,
    numbers: Range<usize>,
}

impl StreamBlocks {
    /// Leaves out the blocks after the first `turns`, and returns whether there are any.
    pub fn cut_to(&mut self, turns: usize) -> bool {
        let is_longer = self.numbers.len() > turns;
        self.numbers.end = self.numbers.start + turns.min(self.numbers.len());
        is_longer
    }
}

impl StreamLayout {
    pub fn streams(self, lapped: &Lapped) -> usize {
        let [nx, ny, nt] = lapped.counts;
        match self {
            Self::Runs(len) => (nx * ny * nt).div_ceil(len),
            Self::Tiles([x, y]) => nx.div_ceil(x) * ny.div_ceil(y),
        }
    }

    pub fn walk(self, lapped: &Lapped, stream: usize) -> StreamBlocks {
        let [nx, ny, nt] = lapped.counts;
        let nth = |n: usize, len: usize, all: usize| n * len..all.min((n + 1) * len);
        match self {
            Self::Runs(len) => {
                StreamBlocks { blocks: whole(lapped.counts), numbers: nth(stream, len, nx * ny * nt) }
            }
            Self::Tiles([x, y]) => {
                let across = ny.div_ceil(y);
                let blocks = [nth(stream / across, x, nx), nth(stream % across, y, ny), 0..nt];
                StreamBlocks { numbers: 0..sides(&blocks).iter().product(), blocks }
            }
        }
    }

    /// The stream of the block at `place`, and the block's turn in it.
    pub fn find(self, lapped: &Lapped, [x, y, t]: [usize; 3]) -> (usize, usize) {
        let [_, ny, nt] = lapped.counts;
        match self {
            Self::Runs(len) => {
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

/// The levels of a stream's blocks, without their rows of zeros, and what they stand for.
#[derive(Default)]
pub(crate) struct Levels {
    pub step: f32,
    /// What is added to a magnitude of 1, and to a larger one, in 128ths.
    pub centroids: [i8; 2],
    /// For each block, where its rows end among those of all.
    ends: Vec<u32>,
    /// Where each row starts in its block.
    rows: Vec<u32>,
    values: Vec<i32>,
}

impl Levels {
    pub fn is_zero(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn blocks(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes(&self) -> usize {
        4 * (self.ends.len() + self.rows.len() + self.values.len())
    }

    /// Fills `block`, which has rows of `len`, with the numbers of the one whose `turn` this is. Returns
    /// whether any is not zero.
    pub fn restore(&self, turn: usize, len: usize, block: &mut [f32]) -> bool {
        block.fill(0.0);
        let Some(&end) = self.ends.get(turn) else { return false };
        let start = turn.checked_sub(1).map_or(0, |last| self.ends[last]) as usize;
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

/// The full model, and what it knows of the blocks before the one at work.
#[derive(Clone)]
pub(crate) struct Mixed {
    model: BlockModel,
    /// The smoothed mean magnitudes of a block's neighbours, and their running mean.
    around: Vec<f32>,
    usual: Vec<f32>,
    scratch: Vec<f32>,
    blocks: usize,
}

/// What the blocks so far have taught. A stream starts with nothing, or with that of its layer's first.
#[derive(Clone)]
pub(crate) enum EntropyModel {
    Mixed(Box<Mixed>),
    Quick(Box<QuickModel>),
}

/// Is shown each block's dimensions, its numbers and its levels.
type BlockCallback<'a> = dyn FnMut([usize; 3], &[f32], &[i32]) + 'a;

/// What an encoder gives a stream.
pub(crate) struct EncoderInput<'a> {
    /// The numbers of the whole layer, as a cube.
    pub source: Unquantised<'a>,
    pub coded: &'a mut BlockCallback<'a>,
}

impl EntropyModel {
    pub fn new(kind: ModelKind, lapped: &Lapped) -> Self {
        if kind == ModelKind::Quick {
            return Self::Quick(Box::new(QuickModel::new(lapped.padded_shape)));
        }
        let zeros = vec![0.0; lapped.block_len()];
        let model = BlockModel::new(kind == ModelKind::Trained);
        Self::Mixed(Box::new(Mixed {
            model,
            around: zeros.clone(),
            usual: zeros,
            scratch: Vec::new(),
            blocks: 0,
        }))
    }

    /// Codes the blocks of `walk`. A decoder has no `feed`.
    pub fn code(
        &mut self,
        coder: &mut impl Coder,
        lapped: &Lapped,
        walk: &StreamBlocks,
        mut feed: Option<EncoderInput<'_>>,
    ) -> Levels {
        let len = lapped.block_len();
        let counts = sides(&walk.blocks);
        let strides = [counts[1] * counts[2], counts[2], 1];
        let reach = if matches!(self, Self::Quick(_)) { None } else { (0..3).find(|&c| counts[c] > 1) };
        let slots = reach.map_or(1, |c| strides[c]).min(walk.numbers.len());
        let mut earlier = vec![0i32; slots * len];
        let mut numbers = vec![0.0; if feed.is_some() { len } else { 0 }];
        let mut all = Levels::default();
        for (turn, number) in walk.numbers.clone().enumerate() {
            let within = unravel(number, counts);
            let place = from_fn(|c| walk.blocks[c].start + within[c]);
            if let Self::Mixed(mixed) = self {
                let neighbours: Vec<&[i32]> = (0..3)
                    .filter(|&c| within[c] > 0 && strides[c] <= turn)
                    .map(|c| &earlier[(turn - strides[c]) % slots * len..][..len])
                    .collect();
                dispatch!(Level::new(), _simd => mixed.look_around(&neighbours, lapped.padded_shape));
            }
            if let Some(feed) = &feed {
                lapped.take(feed.source.values, place, &mut numbers);
            }
            let source = feed.as_ref().map(|feed| Unquantised { values: &numbers, ..feed.source });
            let levels = &mut earlier[turn % slots * len..][..len];
            let dims = lapped.dims(place);
            let shapes = [dims, lapped.padded_shape];
            let rows = match self {
                Self::Quick(model) => {
                    dispatch!(Level::new(), simd => model.code(simd, coder, shapes, source, levels))
                }
                Self::Mixed(mixed) => {
                    let Mixed { model, around, usual, .. } = &mut **mixed;
                    dispatch!(Level::new(), simd => model.code(simd, coder, shapes, [around, usual], source, levels))
                }
            };
            for &row in rows {
                all.rows.push(row);
                all.values.extend_from_slice(&levels[row as usize..][..lapped.padded_shape[2]]);
            }
            all.ends.push(all.rows.len() as u32);
            if let Some(feed) = &mut feed {
                (feed.coded)(dims, &numbers, levels);
            }
            if coder.has_failed() {
                break;
            }
        }
        all
    }
}

impl Mixed {
    /// Gets ready for a block that has these `neighbours`.
    #[inline(always)]
    fn look_around(&mut self, neighbours: &[&[i32]], padded_shape: [usize; 3]) {
        let Self { around, scratch, .. } = self;
        around.fill(0.0);
        let weight = 1.0 / neighbours.len() as f32;
        for levels in neighbours {
            for (sum, level) in around.iter_mut().zip(*levels) {
                *sum += weight * level.abs() as f32;
            }
        }
        smooth(around, padded_shape, scratch);
        let rate = 1.0 / self.blocks.clamp(1, MEMORY) as f32;
        for (usual, around) in self.usual.iter_mut().zip(around.iter()) {
            let mean = *usual + rate * (around - *usual);
            // Subnormal numbers are slow, and some machines flush them.
            *usual = if mean < 1e-6 { 0.0 } else { mean };
        }
        self.blocks += 1;
    }
}
