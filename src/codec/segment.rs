//! The bytes of one segment, which decode on their own, and of the coarse grid beneath them.

use super::bytes::{Reader, Writer, sound};
use super::container::Header;
use super::{layer, packets};
use crate::ranges::{Region, part, sides, whole};
use crate::samples::{flat, flat_mut, to_cube};
use crate::trend::Trend;
use crate::{Result, Runtime};
use ndarray::Array3;
use rayon::prelude::*;

const SOME_DEAD: u8 = 1;
const EXACT: u8 = 2;
const PACKETS: u8 = 4;
const COSINES: u8 = 8;
const CORRECTIONS: u8 = 16;

/// What comes before a segment's layers.
pub(super) struct Preamble {
    /// For each trace, whether it is anything but zeros.
    pub live: Vec<bool>,
    /// A constant that the layers are added to.
    pub offset: f32,
    /// The layers' unit, as a power of two.
    pub exponent: i32,
}

/// The coded layers of a segment, which add up.
#[derive(Clone, Copy, Default)]
pub(super) struct Layers<'a> {
    pub packets: Option<&'a [u8]>,
    pub cosines: Option<&'a [u8]>,
    pub corrections: Option<&'a [u8]>,
}

impl Preamble {
    fn start(&self, flags: u8) -> Writer {
        if !self.live.contains(&false) {
            return Writer(vec![flags]);
        }
        let bitmap: Vec<u8> = self
            .live
            .chunks(8)
            .map(|bits| bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit)))
            .collect();
        let mut writer = Writer(vec![flags | SOME_DEAD]);
        writer.deflated(&bitmap);
        writer
    }

    pub fn lossy(&self, Layers { packets, cosines, corrections }: Layers<'_>) -> Vec<u8> {
        let layers = [(PACKETS, packets), (COSINES, cosines), (CORRECTIONS, corrections)];
        let mut writer =
            self.start(layers.iter().filter(|layer| layer.1.is_some()).map(|layer| layer.0).sum());
        writer.float(self.offset).signed(self.exponent.into());
        layers.into_iter().filter_map(|layer| layer.1).fold(&mut writer, Writer::raw).finish()
    }

    /// The live traces' own bits, deflated by byte planes.
    pub fn exact(&self, cube: &Array3<f32>) -> Vec<u8> {
        let plane = |byte: usize| {
            let traces = flat(cube).chunks(cube.dim().2).zip(&self.live).filter(|(_, live)| **live);
            let plane: Vec<u8> =
                traces.flat_map(|(trace, _)| trace).map(|sample| sample.to_le_bytes()[byte]).collect();
            Writer::default().deflated(&plane).finish()
        };
        let planes: Vec<Vec<u8>> = (0..4).into_par_iter().map(plane).collect();
        planes.iter().fold(&mut self.start(EXACT), |writer, plane| writer.raw(plane)).finish()
    }
}

/// Whether decoding these bytes takes the wave-packet transform.
pub(super) fn has_packets(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|flags| flags & PACKETS != 0)
}

/// What all segments of a file share.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub header: &'a Header,
    pub trend: Option<&'a Trend>,
    pub runtime: &'a Runtime,
}

impl Frame<'_> {
    /// The samples of the segment at `region`.
    pub fn decode(&self, region: &Region, bytes: &[u8]) -> Result<Array3<f32>> {
        let (shape @ [nx, ny, nt], mut reader) = (sides(region), Reader(bytes));
        let mut cube = Array3::<f32>::zeros(shape);
        let Ok(flags) = reader.byte() else { return Ok(cube) };
        sound(
            flags < 2 * CORRECTIONS && (flags & EXACT == 0 || flags < PACKETS),
            "a segment has unknown layers",
        )?;
        let mut live = vec![true; nx * ny];
        if flags & SOME_DEAD != 0 {
            let bitmap = reader.deflated(live.len().div_ceil(8))?;
            live.iter_mut().enumerate().for_each(|(n, live)| *live = bitmap[n / 8] >> (n % 8) & 1 == 1);
        }
        if flags & EXACT != 0 {
            for byte in 0..4 {
                let plane = reader.deflated(nt * live.iter().filter(|&&live| live).count())?;
                let traces = flat_mut(&mut cube).chunks_mut(nt).zip(&live).filter(|(_, live)| **live);
                for (sample, bits) in traces.flat_map(|(trace, _)| trace).zip(plane) {
                    *sample = f32::from_bits(sample.to_bits() | u32::from(bits) << (8 * byte));
                }
            }
        } else {
            self.add_layers(&mut reader, flags, region, &live, &mut cube)?;
        }
        reader.finish()?;
        sound(crate::samples::peak(flat(&cube)).is_ok(), "a segment decodes to samples that are not finite")
            .map(|()| cube)
    }

    fn add_layers(
        &self,
        reader: &mut Reader<'_>,
        flags: u8,
        region: &Region,
        live: &[bool],
        cube: &mut Array3<f32>,
    ) -> Result<()> {
        let (offset, unit) =
            (f64::from(reader.float(f32::MIN..=f32::MAX)?), (reader.signed(160)? as f64).exp2());
        let shape = sides(region);
        if flags & PACKETS != 0 {
            let room = self.header.segments.sides();
            cube.assign(&part(
                to_cube(room, packets::decode(reader, room, self.runtime)?, 1.0),
                &whole(shape),
            ));
        }
        for flag in [COSINES, CORRECTIONS].into_iter().filter(|flag| flags & flag != 0) {
            layer::add(reader, shape, flag == COSINES, flat_mut(cube))?;
        }
        flat_mut(cube).par_chunks_mut(shape[2]).zip(live).with_min_len(64).for_each(|(trace, &live)| {
            match live {
                true => trace
                    .iter_mut()
                    .for_each(|x| *x = ((f64::from(*x) * unit + offset) as f32).clamp(f32::MIN, f32::MAX)),
                false => trace.fill(0.0),
            }
        });
        if let Some(trend) = self.trend {
            trend.add_to(region, cube, 1.0, live);
        }
        if let Some((low, high)) = self.header.integers.and_then(|format| format.range()) {
            flat_mut(cube).par_iter_mut().with_min_len(1 << 16).for_each(|x| *x = x.round().clamp(low, high));
        }
        Ok(())
    }
}

/// The coarse grid about its `mean`, in steps of `step`; nothing if that leaves only zeros.
pub(super) fn write_trend(trend: &Trend, mean: f64, step: f64) -> Vec<u8> {
    let step = step as f32;
    let levels: Vec<f32> =
        trend.values.iter().map(|&value| ((f64::from(value) - mean) / f64::from(step)) as f32).collect();
    if !step.is_normal() || levels.iter().all(|level| level.abs() < 0.5) {
        return Vec::new();
    }
    Writer::default()
        .numbers(&trend.spacing)
        .float(step)
        .raw(&layer::encode_samples(trend.values.dim().into(), &levels, 1.0))
        .finish()
}

pub(super) fn read_trend(bytes: &[u8], header: &Header) -> Result<Option<Trend>> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let (mut reader, sides) = (Reader(bytes), header.segments.sides());
    let (spacing, step) = (reader.numbers(1..=1 << 20)?, reader.float(0.0..=f32::MAX)?);
    sound((0..3).all(|c| 8 * spacing[c] >= sides[c]), "its coarse grid is too fine")?;
    let dims = Trend::dims(header.segments.shape, spacing);
    let mut values = vec![0.0; dims.iter().product()];
    layer::add(&mut reader, dims, false, &mut values)?;
    reader.finish().map(|()| Some(Trend { spacing, values: to_cube(dims, values, step.into()) }))
}
