//! Lossless coding: each word is predicted from those around it, and the residual is range-coded.
//!
//! A word is the bits of a sample, in the format that its source stores.

mod numbers;
mod palette;
mod predictor;
mod residual;
mod tile;

use crate::array::{Region, blocks, cells, meet, overlap, part, relative, sides, whole};
use crate::codec::bytes::{Reader, Writer, damaged, validate};
use crate::parallel::{InParallel, thread_count};
use crate::runtime::{Monitor, lock};
use crate::{Error, Result, SampleFormat};
use ndarray::{Array3, ArrayView3};
use std::array::from_fn;
use std::collections::HashSet;
use std::sync::{Mutex, OnceLock};

/// A tile has about this many samples, but sides of at least so many traces. Reading a line decodes only the tiles that
/// it crosses.
const TILE_SAMPLES: usize = 1 << 19;
const MIN_TILE_SIDE: usize = 24;
const MAX_TILES: u64 = 4096;
/// The format of a palette's ranks.
const RANK_FORMAT: SampleFormat = SampleFormat::U32;
/// Each thread codes this many tiles between two reports of progress.
const TILES_PER_REPORT: usize = 4;

fn tiles(shape: [usize; 3], tile_sides: [usize; 2]) -> Vec<Region> {
    blocks(&whole(shape), [tile_sides[0], tile_sides[1], shape[2]]).collect()
}

/// Returns the sides of equal tiles of about [`TILE_SAMPLES`] samples, as square as the cube allows.
fn tile_sides([nx, ny, nt]: [usize; 3]) -> [usize; 2] {
    let traces = TILE_SAMPLES / nt;
    let side = traces.isqrt().max(MIN_TILE_SIDE);
    [(nx, ny), (ny, nx)].map(|(len, other)| len.div_ceil(len.div_ceil(side.max(traces / other))))
}

/// Encodes `cube`. The function `word` turns each sample into a word of this `format`.
pub(super) fn encode<T: Sync>(
    cube: ArrayView3<'_, T>,
    format: SampleFormat,
    word: impl Fn(&T) -> u64 + Sync,
    monitor: &Monitor,
) -> Result<Vec<u8>> {
    let shape: [usize; 3] = cube.dim().into();
    let tiles = tiles(shape, tile_sides(shape));
    let words_of = |tile: &Region| part(cube, tile).iter().map(&word).collect::<Vec<u64>>();
    let palette = palette_for(&tiles, format, &words_of);
    let mut writer = Writer::default();
    writer.numbers(&tile_sides(shape)).number(palette.len());
    if !palette.is_empty() {
        writer.blob(&encode_verified([1, 1, palette.len()], format, palette.clone())?);
    }
    let ranks = palette::ranks(&palette);
    let code = |tile: &Region| {
        let mut words = words_of(tile);
        words.iter_mut().filter(|_| !palette.is_empty()).for_each(|word| *word = ranks[word]);
        encode_verified(sides(tile), if palette.is_empty() { format } else { RANK_FORMAT }, words)
    };
    let batches = tiles.chunks(TILES_PER_REPORT * thread_count());
    for (n, batch) in batches.clone().enumerate() {
        monitor.step(n, batches.len()).report(0.0)?;
        for bytes in batch.iter().in_parallel().one_at_a_time().try_map(code)? {
            writer.blob(&bytes);
        }
    }
    Ok(writer.finish())
}

/// Encodes a tile, and checks that the bytes decode to its `words`.
fn encode_verified(shape: [usize; 3], format: SampleFormat, words: Vec<u64>) -> Result<Vec<u8>> {
    let checksum = |words: &[u64]| crc32fast::hash(bytemuck::cast_slice(words));
    let expected = checksum(&words);
    let bytes = tile::encode(shape, format, words);
    if checksum(&tile::decode(shape, format, &bytes)?) != expected {
        return Err(Error::Damaged(
            "samples did not decode as they were coded; check this machine's memory, and report it".into(),
        ));
    }
    Ok(bytes)
}

/// Returns the distinct words of all `tiles` if coding their ranks saves bytes on the middle tile, and else none.
fn palette_for(
    tiles: &[Region],
    format: SampleFormat,
    words_of: &(impl Fn(&Region) -> Vec<u64> + Sync),
) -> Vec<u64> {
    let trial = &tiles[tiles.len() / 2];
    let words = words_of(trial);
    if !palette::is_promising(format, &words) {
        return Vec::new();
    }
    let all = Mutex::new(HashSet::new());
    let add = |tile| {
        let own = palette::distinct(words_of(tile)).ok_or(())?;
        let mut all = lock(&all);
        all.extend(own);
        if all.len() <= palette::MAX_VALUES { Ok(()) } else { Err(()) }
    };
    if tiles.iter().in_parallel().try_map(add).is_err() {
        return Vec::new();
    }
    let values = std::mem::take(&mut *lock(&all));
    let values = palette::in_order(format, values);
    let ranks = palette::ranks(&values);
    let ranks_len =
        tile::encode(sides(trial), RANK_FORMAT, words.iter().map(|word| ranks[word]).collect()).len();
    let palette_len = tile::encode([1, 1, values.len()], format, values.clone()).len();
    if ranks_len + palette_len / tiles.len() < tile::encode(sides(trial), format, words).len() {
        values
    } else {
        Vec::new()
    }
}

struct Tile {
    region: Region,
    bytes: Vec<u8>,
    words: OnceLock<Array3<u64>>,
}

/// The reader of a lossless segment. A tile is decoded when it is first needed.
pub(super) struct ExactSamples {
    shape: [usize; 3],
    pub format: SampleFormat,
    palette: Vec<u64>,
    tiles: Vec<Tile>,
}

impl ExactSamples {
    pub fn read(reader: &mut Reader<'_>, shape: [usize; 3], format: SampleFormat) -> Result<Self> {
        let tile_sides = [reader.number(1..=shape[0])?, reader.number(1..=shape[1])?];
        validate(
            cells([shape[0].div_ceil(tile_sides[0]), shape[1].div_ceil(tile_sides[1]), 1]) <= MAX_TILES,
            "a segment has too many tiles",
        )?;
        let palette = match reader.number(0..=palette::MAX_VALUES)? {
            0 => Vec::new(),
            len => tile::decode([1, 1, len], format, reader.blob()?)?,
        };
        let tile = |region| Ok(Tile { region, bytes: reader.blob()?.to_vec(), words: OnceLock::new() });
        let tiles = tiles(shape, tile_sides).into_iter().map(tile).collect::<Result<_>>()?;
        Ok(Self { shape, format, palette, tiles })
    }

    /// Returns the bytes of memory that it holds now.
    pub fn memory_bytes(&self) -> usize {
        let of_tile = |tile: &Tile| tile.bytes.len() + tile.words.get().map_or(0, |words| 8 * words.len());
        8 * self.palette.len() + self.tiles.iter().map(of_tile).sum::<usize>()
    }

    fn decode(&self, tile: &Tile) -> Result<Array3<u64>> {
        let shape = sides(&tile.region);
        let mut words = tile::decode(
            shape,
            if self.palette.is_empty() { self.format } else { RANK_FORMAT },
            &tile.bytes,
        )?;
        for word in words.iter_mut().filter(|_| !self.palette.is_empty()) {
            *word =
                *self.palette.get(*word as usize).ok_or_else(|| damaged("a sample is not in its palette"))?;
        }
        Ok(Array3::from_shape_vec(shape, words).expect("a word for each sample"))
    }

    /// Decodes `window`, and applies `convert` to each word. Decoded tiles are cached, unless the window is the whole.
    pub fn window<T: Clone + Default + Send>(
        &self,
        window: &Region,
        convert: impl Fn(u64) -> T + Sync,
    ) -> Result<Array3<T>> {
        let cube = Mutex::new(Array3::from_elem(sides(window), T::default()));
        let wanted: Vec<_> = self.tiles.iter().filter(|tile| meet(&tile.region, window)).collect();
        wanted.into_iter().in_parallel().one_at_a_time().try_map(|tile| {
            let temporary = OnceLock::new();
            let cache = if sides(window) == self.shape { &temporary } else { &tile.words };
            if cache.get().is_none() {
                let words = self.decode(tile)?;
                cache.get_or_init(|| words);
            }
            let common: Region = from_fn(|c| overlap(&tile.region[c], &window[c]));
            let words = part(cache.wait().view(), &relative(&common, &tile.region));
            part(lock(&cube).view_mut(), &relative(&common, window))
                .zip_mut_with(&words, |to, &word| *to = convert(word));
            Ok::<_, crate::Error>(())
        })?;
        Ok(cube.into_inner().unwrap_or_else(|poisoned| poisoned.into_inner()))
    }
}
