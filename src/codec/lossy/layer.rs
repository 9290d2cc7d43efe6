//! A layer of blocks, of cosine coefficients or of samples: its bytes, and any window of what they stand for.

use super::lapped::{Cosines, Lapped, MAX_BLOCK};
use super::stream::{EntropyModel, Levels, StreamLayout};
use crate::Result;
use crate::array::{Region, cropped, relative, sides};
use crate::codec::bytes::{Reader, Writer, validate};
use crate::codec::entropy::model::ModelKind;
use crate::codec::entropy::range::Decoder;
use ndarray::{Array3, indices};
use rayon::prelude::*;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::OnceLock;

/// The most streams in a layer of version 1, and in a later one.
const MOST_RUNS: usize = 256;
const MAX_TILES: usize = 4096;
/// The flags of a layer.
const QUICK: usize = 1;
const TILED: usize = 2;
/// Layers hold numbers in units near the peak, so no step is larger.
const STEPS: RangeInclusive<f32> = 0.0..=1e12;

/// How a layer is cut and coded.
#[derive(Clone, Copy)]
pub(crate) struct LayerHeader {
    pub lapped: Lapped,
    pub kind: ModelKind,
    pub layout: StreamLayout,
}

impl LayerHeader {
    pub fn streams(&self) -> usize {
        self.layout.streams(&self.lapped)
    }

    /// The bytes of a layer of these `streams`. All the others start with what `seed` has learnt.
    pub fn write<'a>(&self, seed: usize, streams: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.raw(&self.lapped.padded_shape.map(|side| side as u8)).raw(&[self.lapped.flatness]);
        let quick = if self.kind == ModelKind::Quick { QUICK } else { 0 };
        match self.layout {
            StreamLayout::Tiles([x, y]) if self.streams() > 1 => writer.numbers(&[quick | TILED, x, y, seed]),
            _ => writer.number(quick),
        };
        for bytes in streams {
            writer.blob(bytes);
        }
        writer.finish()
    }
}

/// The bytes of a stream that has these `levels` and these `words` of the range coder.
pub(crate) fn stream_bytes(levels: &Levels, words: &[u8]) -> Vec<u8> {
    if levels.is_zero() {
        return Vec::new();
    }
    Writer::default()
        .float(levels.step)
        .raw(&levels.centroids.map(|centroid| centroid as u8))
        .raw(words)
        .finish()
}

struct Stream {
    /// Empty if all its levels are zero.
    bytes: Vec<u8>,
    levels: OnceLock<Levels>,
    /// Those of its first blocks, if the first window needed no more.
    first: OnceLock<Levels>,
}

impl Stream {
    fn known(&self) -> Option<&Levels> {
        self.levels.get().or(self.first.get())
    }

    fn knows(&self, turns: usize) -> bool {
        self.levels.get().is_some() || self.first.get().is_some_and(|first| first.blocks() >= turns)
    }
}

/// A layer as it is read. Each stream is decoded when it is first needed, and its levels are kept.
pub(crate) struct Layer {
    header: LayerHeader,
    is_cosines: bool,
    streams: Vec<Stream>,
    seed: Option<usize>,
    learnt: OnceLock<EntropyModel>,
}

impl Layer {
    /// Reads a layer of a cube of `shape`, as `version` of the format has it.
    pub fn read(reader: &mut Reader<'_>, shape: [usize; 3], is_cosines: bool, version: u16) -> Result<Self> {
        let longest = reader.array::<3>()?.map(usize::from);
        validate(longest.iter().all(|side| (1..=MAX_BLOCK).contains(side)), "a block has no valid size")?;
        let lapped = Lapped::new(shape, longest, reader.byte()?);
        let [nx, ny, nt] = lapped.counts;
        let mut header =
            LayerHeader { lapped, kind: ModelKind::Untrained, layout: StreamLayout::Tiles([nx, ny]) };
        let mut seed = None;
        // Version 1 has one step and one pair of centroids for all its streams.
        let mut shared: &[u8] = &[];
        if version == 1 {
            shared = reader.raw(6)?;
            header.layout =
                StreamLayout::Runs(reader.number((nx * ny * nt).div_ceil(MOST_RUNS)..=nx * ny * nt)?);
        } else {
            let flags = reader.number(0..=QUICK | TILED)?;
            header.kind = if flags & QUICK != 0 { ModelKind::Quick } else { ModelKind::Trained };
            if flags & TILED != 0 {
                header.layout = StreamLayout::Tiles([reader.number(1..=nx)?, reader.number(1..=ny)?]);
                validate(header.streams() <= MAX_TILES, "a layer has too many streams")?;
                seed = Some(reader.number(0..=header.streams() - 1)?);
            }
        }
        let stream = |_| {
            Ok(Stream {
                bytes: [shared, reader.blob()?].concat(),
                levels: OnceLock::new(),
                first: OnceLock::new(),
            })
        };
        let streams = (0..header.streams()).map(stream).collect::<Result<_>>()?;
        Ok(Self { header, is_cosines, streams, seed, learnt: OnceLock::new() })
    }

    /// Takes the `levels` that the encoder has just coded, which saves decoding them.
    pub fn set_levels(&mut self, levels: Vec<Levels>) {
        for (stream, levels) in self.streams.iter_mut().zip(levels) {
            stream.levels = levels.into();
        }
    }

    /// The memory that it holds now.
    pub fn held(&self) -> usize {
        self.streams
            .iter()
            .map(|stream| {
                stream.bytes.len()
                    + [&stream.levels, &stream.first]
                        .iter()
                        .flat_map(|levels| levels.get())
                        .map(Levels::bytes)
                        .sum::<usize>()
            })
            .sum()
    }

    /// Decodes at least the first `turns` of a stream that starts with what has been `learnt`, and returns what is learnt by then.
    fn decode(&self, number: usize, turns: usize, mut learnt: EntropyModel) -> Result<EntropyModel> {
        let LayerHeader { lapped, layout, .. } = &self.header;
        let stream = &self.streams[number];
        if stream.bytes.is_empty() {
            stream.levels.get_or_init(Levels::default);
            return Ok(learnt);
        }
        let mut reader = Reader(&stream.bytes);
        let step = reader.float(STEPS)?;
        let centroids = reader.array()?.map(|byte| byte as i8);
        let mut decoder = Decoder::new(reader.0)?;
        let mut walk = layout.walk(lapped, number);
        let is_cut = stream.first.get().is_none() && walk.cut_to(turns);
        let mut levels = learnt.code(&mut decoder, lapped, &walk, None);
        levels.step = step;
        levels.centroids = centroids;
        decoder.check()?;
        if is_cut { &stream.first } else { &stream.levels }.get_or_init(|| levels);
        Ok(learnt)
    }

    /// Decodes what is not yet known of `blocks`.
    fn load(&self, blocks: &Region) -> Result<()> {
        let LayerHeader { lapped, kind, layout } = &self.header;
        // For each stream, the turns up to the last block that is wanted of it.
        let mut wanted = BTreeMap::new();
        for (x, y, t) in indices(sides(blocks)) {
            let (stream, turn) =
                layout.find(lapped, [blocks[0].start + x, blocks[1].start + y, blocks[2].start + t]);
            wanted.insert(stream, turn + 1);
        }
        wanted.retain(|&number, turns| !self.streams[number].knows(*turns));
        if self.learnt.get().is_none() && !wanted.is_empty() {
            let mut learnt = EntropyModel::new(*kind, lapped);
            if let Some(seed) = self.seed {
                learnt = self.decode(seed, usize::MAX, learnt)?;
            }
            self.learnt.get_or_init(|| learnt);
        }
        wanted.into_par_iter().try_for_each(|(number, turns)| {
            // Another thread may have been first with fewer turns.
            while !self.streams[number].knows(turns) {
                self.decode(number, turns, self.learnt.wait().clone())?;
            }
            Ok(())
        })
    }

    /// The samples of `window`. Only the blocks that reach it are decoded.
    pub fn window(&self, window: &Region) -> Result<Array3<f32>> {
        let LayerHeader { lapped, layout, .. } = &self.header;
        let blocks = lapped.covering(window, self.is_cosines);
        self.load(&blocks)?;
        let samples = lapped.samples(&blocks);
        let cosines = self.is_cosines.then(|| Cosines::new(lapped, true));
        let mut cube = Array3::zeros(sides(&samples));
        lapped.edit(&mut cube, &blocks, false, |place, block, scratch| {
            let (stream, turn) = layout.find(lapped, place);
            if self.streams[stream].known().expect("it has been loaded").restore(
                turn,
                lapped.padded_shape[2],
                block,
            ) && let Some(cosines) = &cosines
            {
                cosines.apply(place, block, scratch);
            }
        });
        if self.is_cosines {
            lapped.fold(&mut cube, &blocks, -1.0);
        }
        Ok(cropped(cube, &relative(window, &samples)))
    }
}
