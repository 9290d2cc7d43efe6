//! The bytes of a layer of blocks, which hold cosine coefficients or samples, and the decoding of any window of it.

use super::lapped::{Cosines, Lapped, MAX_BLOCK};
use super::stream::{EntropyModel, Levels, StreamLayout};
use crate::Result;
use crate::array::{Region, cropped, relative, sides};
use crate::codec::bytes::{Reader, Writer, validate};
use crate::codec::entropy::model::ModelKind;
use crate::codec::entropy::range::Decoder;
use crate::parallel::InParallel;
use ndarray::{Array3, indices};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::OnceLock;

/// The limits on the streams of a layer, in version 1 and in later versions.
const MAX_RUNS: usize = 256;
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

    /// Returns the bytes of a layer of these `streams`. All start from the model that stream `seed` ends with.
    pub fn write<'a>(&self, seed: usize, streams: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.raw(&self.lapped.padded_shape.map(|side| side as u8)).raw(&[self.lapped.flatness]);
        let quick = if self.kind == ModelKind::Quick { QUICK } else { 0 };
        match self.layout {
            StreamLayout::Tiles(sides) if self.streams() > 1 => {
                writer.number(quick | TILED).numbers(&sides).number(seed)
            }
            _ => writer.number(quick),
        };
        for bytes in streams {
            writer.blob(bytes);
        }
        writer.finish()
    }
}

/// Returns the bytes of a stream: the step and centroids of `levels`, and then the range coder's `words`.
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
    /// This is empty if all the stream's levels are zero.
    bytes: Vec<u8>,
    levels: OnceLock<Levels>,
    /// The levels of the first blocks, if the first window that was read needed no more.
    prefix: OnceLock<Levels>,
}

impl Stream {
    fn decoded(&self) -> Option<&Levels> {
        self.levels.get().or(self.prefix.get())
    }

    fn has_decoded(&self, block_count: usize) -> bool {
        self.levels.get().is_some()
            || self.prefix.get().is_some_and(|prefix| prefix.block_count() >= block_count)
    }
}

/// A layer as it is read. Each stream is decoded when it is first needed, and its levels are kept.
pub(crate) struct Layer {
    header: LayerHeader,
    is_cosines: bool,
    streams: Vec<Stream>,
    seed: Option<usize>,
    /// The model that the streams start from, once the seed stream has been decoded.
    model: OnceLock<EntropyModel>,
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
        let mut common_bytes: &[u8] = &[];
        if version == 1 {
            common_bytes = reader.raw(6)?;
            header.layout =
                StreamLayout::TraceRuns(reader.number((nx * ny * nt).div_ceil(MAX_RUNS)..=nx * ny * nt)?);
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
                bytes: [common_bytes, reader.blob()?].concat(),
                levels: OnceLock::new(),
                prefix: OnceLock::new(),
            })
        };
        let streams = (0..header.streams()).map(stream).collect::<Result<_>>()?;
        Ok(Self { header, is_cosines, streams, seed, model: OnceLock::new() })
    }

    /// Takes the `levels` that the encoder has just coded, which saves decoding them.
    pub fn set_levels(&mut self, levels: Vec<Levels>) {
        for (stream, levels) in self.streams.iter_mut().zip(levels) {
            stream.levels = levels.into();
        }
    }

    /// Returns the bytes of memory that it holds now.
    pub fn memory_bytes(&self) -> usize {
        let bytes = |levels: &OnceLock<Levels>| levels.get().map_or(0, Levels::memory_bytes);
        let of_stream = |stream: &Stream| stream.bytes.len() + bytes(&stream.levels) + bytes(&stream.prefix);
        self.streams.iter().map(of_stream).sum()
    }

    /// Decodes at least the first `block_count` blocks of a stream, starting from `model`. Returns the adapted model.
    fn decode(&self, number: usize, block_count: usize, mut model: EntropyModel) -> Result<EntropyModel> {
        let LayerHeader { lapped, layout, .. } = &self.header;
        let stream = &self.streams[number];
        if stream.bytes.is_empty() {
            stream.levels.get_or_init(Levels::default);
            return Ok(model);
        }
        let mut reader = Reader(&stream.bytes);
        let step = reader.float(STEPS)?;
        let centroids = reader.array()?.map(|byte| byte as i8);
        let mut decoder = Decoder::new(reader.0)?;
        let mut blocks = layout.blocks_of(lapped, number);
        let is_prefix = stream.prefix.get().is_none() && blocks.truncate(block_count);
        let mut levels = model.code(&mut decoder, lapped, &blocks, None);
        levels.step = step;
        levels.centroids = centroids;
        decoder.check()?;
        if is_prefix { &stream.prefix } else { &stream.levels }.get_or_init(|| levels);
        Ok(model)
    }

    /// Decodes those of `blocks` that have not been decoded yet.
    fn load(&self, blocks: &Region) -> Result<()> {
        let LayerHeader { lapped, kind, layout } = &self.header;
        // For each stream, the number of its blocks up to the last that is wanted.
        let mut wanted = BTreeMap::new();
        for (x, y, t) in indices(sides(blocks)) {
            let (stream, position) =
                layout.find(lapped, [blocks[0].start + x, blocks[1].start + y, blocks[2].start + t]);
            wanted.insert(stream, position + 1);
        }
        wanted.retain(|&number, block_count| !self.streams[number].has_decoded(*block_count));
        if self.model.get().is_none() && !wanted.is_empty() {
            let mut model = EntropyModel::new(*kind, lapped);
            if let Some(seed) = self.seed {
                model = self.decode(seed, usize::MAX, model)?;
            }
            self.model.get_or_init(|| model);
        }
        wanted.into_iter().in_parallel().try_map(|(number, block_count)| {
            // Another thread may have stored a shorter prefix first.
            while !self.streams[number].has_decoded(block_count) {
                self.decode(number, block_count, self.model.wait().clone())?;
            }
            Ok::<_, crate::Error>(())
        })?;
        Ok(())
    }

    /// Returns the samples of `window`. Only the blocks that reach it are decoded.
    pub fn window(&self, window: &Region) -> Result<Array3<f32>> {
        let LayerHeader { lapped, layout, .. } = &self.header;
        let blocks = lapped.covering(window, self.is_cosines);
        self.load(&blocks)?;
        let samples = lapped.samples(&blocks);
        let cosines = self.is_cosines.then(|| Cosines::new(lapped, true));
        let mut cube = Array3::zeros(sides(&samples));
        lapped.edit_blocks(&mut cube, &blocks, false, |index, block, scratch| {
            let (stream, position) = layout.find(lapped, index);
            let levels = self.streams[stream].decoded().expect("it has been loaded");
            if levels.dequantise(position, lapped.padded_shape[2], block)
                && let Some(cosines) = &cosines
            {
                cosines.apply(index, block, scratch);
            }
        });
        if self.is_cosines {
            lapped.fold(&mut cube, &blocks, -1.0);
        }
        Ok(cropped(cube, &relative(window, &samples)))
    }
}
