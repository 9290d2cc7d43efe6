//! The bytes of one segment, which decode on their own, and the decoding of any window of its samples.

use super::container::Header;
use super::group::Group;
use super::mask::Mask;
use crate::array::{Region, cropped, flat, flat_mut, magnitude, part, sides, to_cube, whole};
use crate::codec::bytes::{Reader, Writer, validate};
use crate::codec::lossless::{self, ExactSamples};
use crate::codec::lossy::gains::Gains;
use crate::codec::lossy::layer::Layer;
use crate::codec::lossy::packets;
use crate::codec::lossy::stream::Levels;
use crate::formats::words_of;
use crate::parallel::InParallel;
use crate::runtime::Monitor;
use crate::streaming::trend::Trend;
use crate::{Error, Result, Runtime, SampleFormat};
use ndarray::{Array3, ArrayView3};
use std::array::from_fn;

/// The flags in a segment's first byte, which say what follows.
const SOME_DEAD: u8 = 1;
const EXACT: u8 = 2;
const PACKETS: u8 = 4;
const COSINES: u8 = 8;
const CORRECTIONS: u8 = 16;
// From version 2.
const MASKED: u8 = 32;
const GROUPS: u8 = 64;
const BALANCED: u8 = 128;
/// This is more than one for each component that SEG-Y has a code for, and one for the non-seismic traces.
const MAX_GROUPS: usize = 32;
/// A parallel task takes this many traces, which pays for handing it to a thread.
const TASK_TRACES: usize = 64;

/// What comes before a segment's layers.
#[derive(Clone, Default)]
pub(crate) struct Preamble {
    /// For each trace, whether it is anything but zeros.
    pub live: Vec<bool>,
    /// The bytes of the mutes and nulls, if there are any.
    pub mask: Vec<u8>,
    /// A constant that the layers are added to.
    pub offset: f32,
    /// The layers' unit, as a power of two.
    pub exponent: i32,
}

/// The coded layers of a segment, which add up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Layers<'a> {
    /// The gains multiply the sum of the other layers.
    pub gains: Option<&'a [u8]>,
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

    /// Starts a segment whose samples are not exact, and which therefore needs its mask.
    fn masked(&self, flags: u8) -> Writer {
        let mut writer = self.start(flags | if self.mask.is_empty() { 0 } else { MASKED });
        writer.raw(&self.mask);
        writer
    }

    /// Returns the bytes of a segment of `groups`, each of which comes with its own bytes.
    pub fn grouped(&self, groups: &[(&Group, Vec<u8>)]) -> Vec<u8> {
        let packets = if groups.iter().any(|(_, bytes)| has_packets(bytes)) { PACKETS } else { 0 };
        let mut writer = self.masked(GROUPS | packets);
        writer.number(groups.len());
        for (group, bytes) in groups {
            writer.raw(&group.write()).blob(bytes);
        }
        writer.finish()
    }

    /// Returns the bytes of the segment with no layers, which holds only its mask and its offset.
    pub fn without_layers(&self) -> Vec<u8> {
        if self.live.contains(&true) { self.lossy(Layers::default()) } else { Vec::new() }
    }

    pub fn lossy(&self, Layers { gains, packets, cosines, corrections }: Layers<'_>) -> Vec<u8> {
        let layers = [(BALANCED, gains), (PACKETS, packets), (COSINES, cosines), (CORRECTIONS, corrections)];
        let mut writer = self.masked(layers.iter().filter_map(|&(flag, bytes)| bytes.and(Some(flag))).sum());
        writer.float(self.offset).signed(self.exponent.into());
        for bytes in layers.into_iter().filter_map(|(_, bytes)| bytes) {
            writer.raw(bytes);
        }
        writer.finish()
    }
}

/// Encodes `cube` as a lossless segment. The function `word` turns each sample into a word of this `format`.
pub(crate) fn exact<T: Sync>(
    cube: ArrayView3<'_, T>,
    format: SampleFormat,
    word: impl Fn(&T) -> u64 + Sync,
    monitor: &Monitor,
) -> Result<Vec<u8>> {
    if cube.iter().all(|sample| word(sample) == 0) {
        return Ok(Vec::new());
    }
    let mut bytes = lossless::encode(cube, format, word, monitor)?;
    bytes.insert(0, EXACT);
    Ok(bytes)
}

/// Encodes `f32` samples as a lossless segment.
pub(crate) fn exact_samples(cube: &Array3<f32>, monitor: &Monitor) -> Result<Vec<u8>> {
    exact(cube.view(), SampleFormat::F32, |sample| sample.to_bits().into(), monitor)
}

/// Returns whether decoding a segment's `bytes` takes the wave-packet transform.
pub(crate) fn has_packets(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|flags| flags & PACKETS != 0)
}

pub(crate) fn has_cosines(bytes: &[u8]) -> bool {
    bytes.first().is_some_and(|flags| flags & COSINES != 0)
}

/// What is needed to decode a segment, or a group within one, besides its bytes.
#[derive(Clone, Copy)]
pub(crate) struct SegmentContext<'a> {
    version: u16,
    allowed_flags: u8,
    /// The shape that wave packets span.
    pub packet_shape: [usize; 3],
    /// The format that samples are rounded to.
    pub rounding: Option<SampleFormat>,
    pub words: SampleFormat,
    /// In a group, the factor that each trace has been multiplied by. It is empty otherwise.
    gains: &'a [f32],
    trend: Option<&'a Trend>,
    pub runtime: &'a Runtime,
}

impl<'a> SegmentContext<'a> {
    pub fn new(header: &Header, trend: Option<&'a Trend>, runtime: &'a Runtime) -> Self {
        let Header { version, segments, rounding, words, .. } = *header;
        let allowed_flags = if version == 1 { MASKED - 1 } else { u8::MAX };
        let packet_shape = segments.sides();
        Self { version, allowed_flags, packet_shape, rounding, words, gains: &[], trend, runtime }
    }

    /// Returns the context of one of a segment's groups, whose traces have these `gains`.
    pub fn of_group<'b>(self, group: &Group, gains: &'b [f32]) -> SegmentContext<'b>
    where
        'a: 'b,
    {
        let allowed_flags = self.allowed_flags & !(MASKED | GROUPS);
        SegmentContext { allowed_flags, packet_shape: group.shape, gains, trend: None, ..self }
    }

    /// Decodes the whole segment at `region`.
    pub fn decode(&self, region: &Region, bytes: &[u8]) -> Result<Array3<f32>> {
        Segment::read(self, region, bytes)?.window(self, &whole(sides(region)))
    }
}

/// The layers of a segment, and what their sum is multiplied by and added to.
struct LayerSum {
    offset: f64,
    unit: f64,
    gains: Option<Gains>,
    packets: Option<Array3<f32>>,
    /// The cosines and the corrections.
    layers: Vec<Layer>,
}

enum Body {
    Zeros,
    /// The exact samples of version 1.
    Samples(Array3<f32>),
    Exact(ExactSamples),
    Sum(Box<LayerSum>),
    /// Each group comes with its traces' gains and its own segment.
    Groups(Vec<(Group, Vec<f32>, Segment)>),
}

/// A segment as it is read. Its layers are decoded as far as its windows need, and keep what they have decoded.
pub(crate) struct Segment {
    region: Region,
    /// For each trace, whether it is anything but zeros. It is empty if all traces are live.
    live: Vec<bool>,
    mask: Option<Mask>,
    body: Body,
}

/// The nulls in the masks of the segments that have been read. An exact segment has no mask, and may hold others.
#[derive(Default)]
pub(crate) struct ListedNulls {
    pub values: Vec<f32>,
    pub has_exact_segments: bool,
}

impl Segment {
    pub fn list_nulls(&self, listed: &mut ListedNulls) {
        // A search finds fewer than this, so only a forged file has more.
        const MAX_NULLS: usize = 16;
        listed.has_exact_segments |= matches!(self.body, Body::Samples(_) | Body::Exact(_));
        for null in self.mask.iter().flat_map(Mask::nulls) {
            if !listed.values.contains(&null) && listed.values.len() < MAX_NULLS {
                listed.values.push(null);
            }
        }
    }

    /// Reads the segment at `region`.
    pub fn read(context: &SegmentContext<'_>, region: &Region, bytes: &[u8]) -> Result<Self> {
        let shape = sides(region);
        let mut segment = Self { region: region.clone(), live: Vec::new(), mask: None, body: Body::Zeros };
        let mut reader = Reader(bytes);
        let Ok(flags) = reader.byte() else { return Ok(segment) };
        let exact_is_alone =
            flags & EXACT == 0 || flags == EXACT || flags == EXACT | SOME_DEAD && context.version == 1;
        let suits_words = flags == EXACT || !context.words.is_wide();
        let groups_are_alone = flags & GROUPS == 0 || flags & (COSINES | CORRECTIONS | BALANCED) == 0;
        let is_valid =
            flags & !context.allowed_flags == 0 && exact_is_alone && suits_words && groups_are_alone;
        validate(is_valid, "a segment has unknown layers")?;
        if flags & SOME_DEAD != 0 {
            let traces = shape[0] * shape[1];
            let bitmap = reader.deflated(traces.div_ceil(8))?;
            segment.live = (0..traces).map(|n| bitmap[n / 8] >> (n % 8) & 1 == 1).collect();
        }
        if flags & MASKED != 0 {
            segment.mask = Some(Mask::read(&mut reader, shape)?);
        }
        segment.body = if flags & EXACT != 0 && context.version == 1 {
            Body::Samples(segment.read_planes(&mut reader)?)
        } else if flags & EXACT != 0 {
            Body::Exact(ExactSamples::read(&mut reader, shape, context.words)?)
        } else if flags & GROUPS != 0 {
            read_groups(context, &mut reader, shape)?
        } else {
            Body::Sum(Box::new(LayerSum::read(context, &mut reader, flags, shape)?))
        };
        reader.finish().map(|()| segment)
    }

    fn is_live(&self, trace: usize) -> bool {
        self.live.get(trace) != Some(&false)
    }

    /// Reads the exact samples of version 1: the bits of the live traces, deflated by byte planes.
    fn read_planes(&self, reader: &mut Reader<'_>) -> Result<Array3<f32>> {
        let shape @ [nx, ny, nt] = sides(&self.region);
        let mut cube = Array3::<f32>::zeros(shape);
        for byte in 0..4 {
            let plane = reader.deflated(nt * (0..nx * ny).filter(|&n| self.is_live(n)).count())?;
            let traces = flat_mut(&mut cube).chunks_mut(nt).enumerate().filter(|(n, _)| self.is_live(*n));
            for (sample, bits) in traces.flat_map(|(_, trace)| trace).zip(plane) {
                *sample = f32::from_bits(sample.to_bits() | u32::from(bits) << (8 * byte));
            }
        }
        Ok(cube)
    }

    /// Takes the levels that the encoder has just coded for each layer, which saves decoding them.
    pub fn set_levels(&mut self, levels: Vec<Vec<Levels>>) {
        if let Body::Sum(sum) = &mut self.body {
            sum.layers.iter_mut().zip(levels).for_each(|(layer, levels)| layer.set_levels(levels));
        }
    }

    /// Returns the bytes of memory that it holds now.
    pub fn memory_bytes(&self) -> usize {
        let body = match &self.body {
            Body::Zeros => 0,
            Body::Samples(cube) => 4 * cube.len(),
            Body::Exact(exact) => exact.memory_bytes(),
            Body::Sum(sum) => {
                sum.gains.as_ref().map_or(0, Gains::memory_bytes)
                    + sum.packets.as_ref().map_or(0, |cube| 4 * cube.len())
                    + sum.layers.iter().map(Layer::memory_bytes).sum::<usize>()
            }
            Body::Groups(groups) => {
                groups.iter().map(|(group, _, segment)| group.memory_bytes() + segment.memory_bytes()).sum()
            }
        };
        size_of::<Self>() + self.live.len() + self.mask.as_ref().map_or(0, Mask::memory_bytes) + body
    }

    /// Returns the samples of `window`, which is counted from the segment's corner.
    pub fn window(&self, context: &SegmentContext<'_>, window: &Region) -> Result<Array3<f32>> {
        let mut cube = match &self.body {
            Body::Zeros => Array3::zeros(sides(window)),
            Body::Samples(cube) => part(cube.view(), window).as_standard_layout().into_owned(),
            Body::Exact(exact) => exact.window(window, |word| exact.format.sample(word))?,
            Body::Sum(sum) => self.sum_layers(context, sum, window)?,
            Body::Groups(groups) => {
                let mut cube = Array3::zeros(sides(window));
                for (group, gains, segment) in groups {
                    let Some(needed) = group.window(window) else { continue };
                    let samples = segment.window(&context.of_group(group, gains), &needed)?;
                    group.scatter(&samples, &needed, window, &mut cube);
                }
                cube
            }
        };
        self.each_trace(&mut cube, window, |number, trace| {
            if !self.is_live(number) {
                trace.fill(0.0);
            }
            if let Some(mask) = &self.mask {
                mask.apply(number, &window[2], trace);
            }
        });
        validate(magnitude(flat(&cube)).is_finite(), "a segment decodes to samples that are not finite")
            .map(|()| cube)
    }

    /// Returns the samples of `window` as words of the file's format.
    pub fn words(&self, context: &SegmentContext<'_>, window: &Region) -> Result<Array3<u64>> {
        match &self.body {
            Body::Exact(exact) => exact.window(window, |word| word),
            _ => Ok(words_of(&self.window(context, window)?)),
        }
    }

    /// Gives `edit` each trace of `cube`, which holds a window of the segment, with the trace's number in the segment.
    fn each_trace(
        &self,
        cube: &mut Array3<f32>,
        [xs, ys, times]: &Region,
        edit: impl Fn(usize, &mut [f32]) + Sync,
    ) {
        flat_mut(cube).chunks_mut(times.len()).enumerate().in_parallel().at_least(TASK_TRACES).for_each(
            |(n, trace)| {
                edit((xs.start + n / ys.len()) * self.region[1].len() + ys.start + n % ys.len(), trace);
            },
        );
    }

    /// Returns `(packets + layers)·gain·unit + offset + trend` in `window`, rounded to the source's format.
    fn sum_layers(
        &self,
        context: &SegmentContext<'_>,
        sum: &LayerSum,
        window: &Region,
    ) -> Result<Array3<f32>> {
        let mut total =
            sum.packets.as_ref().map(|cube| part(cube.view(), window).as_standard_layout().into_owned());
        for layer in &sum.layers {
            let samples = layer.window(window)?;
            total = Some(match total {
                Some(total) => total + samples,
                None => samples,
            });
        }
        let mut cube = total.unwrap_or_else(|| Array3::zeros(sides(window)));
        self.each_trace(&mut cube, window, |number, trace| {
            if let Some(gains) = &sum.gains {
                let ny = self.region[1].len();
                gains.apply([number / ny, number % ny], &window[2], 1.0, trace);
            }
            for sample in trace {
                *sample = ((f64::from(*sample) * sum.unit + sum.offset) as f32).clamp(f32::MIN, f32::MAX);
            }
        });
        if let Some(trend) = context.trend {
            let start = |c: usize| self.region[c].start;
            trend.add_to(&from_fn(|c| start(c) + window[c].start..start(c) + window[c].end), &mut cube, 1.0);
        }
        if let Some(format) = context.rounding {
            self.each_trace(&mut cube, window, |number, trace| {
                format.round(trace, context.gains.get(number).copied().unwrap_or(1.0));
            });
        }
        Ok(cube)
    }
}

impl LayerSum {
    fn read(
        context: &SegmentContext<'_>,
        reader: &mut Reader<'_>,
        flags: u8,
        shape: [usize; 3],
    ) -> Result<Self> {
        let offset = f64::from(reader.float(f32::MIN..=f32::MAX)?);
        let unit = (reader.signed(160)? as f64).exp2();
        let gains = (flags & BALANCED != 0).then(|| Gains::read(reader, shape)).transpose()?;
        let mut sum = Self { offset, unit, gains, packets: None, layers: Vec::new() };
        if flags & PACKETS != 0 {
            let values = packets::decode(reader, context.packet_shape, context.runtime)?;
            sum.packets = Some(cropped(to_cube(context.packet_shape, values, 1.0), &whole(shape)));
        }
        for flag in [COSINES, CORRECTIONS].into_iter().filter(|flag| flags & flag != 0) {
            sum.layers.push(Layer::read(reader, shape, flag == COSINES, context.version)?);
        }
        Ok(sum)
    }
}

fn read_groups(context: &SegmentContext<'_>, reader: &mut Reader<'_>, shape: [usize; 3]) -> Result<Body> {
    let mut groups = Vec::new();
    let mut needed = 0;
    let mut traces = 0;
    for _ in 0..reader.number(0..=MAX_GROUPS)? {
        let group = Group::read(reader, shape)?;
        traces += group.len();
        validate(traces <= shape[0] * shape[1], "its groups have too many traces")?;
        let gains = group.gains();
        match Segment::read(&context.of_group(&group, &gains), &whole(group.shape), reader.blob()?) {
            // Another group may need more still.
            Err(Error::OverBudget { needed: group_needs, .. }) => needed = needed.max(group_needs),
            segment => groups.push((group, gains, segment?)),
        }
    }
    context.runtime.check_budget(needed).map(|()| Body::Groups(groups))
}

/// Reads the trend beneath the segments. Version 1 wrote one, and later versions leave its part empty.
pub(crate) fn read_trend(bytes: &[u8], header: &Header) -> Result<Option<Trend>> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let mut reader = Reader(bytes);
    let sides = header.segments.sides();
    let spacing = reader.numbers(1..=1 << 20)?;
    let step = reader.float(0.0..=f32::MAX)?;
    validate(
        header.version == 1 && (0..3).all(|c| 8 * spacing[c] >= sides[c]),
        "its coarse grid is invalid",
    )?;
    let dims = Trend::dims(header.segments.shape, spacing);
    let values = Layer::read(&mut reader, dims, false, header.version)?.window(&whole(dims))?;
    reader
        .finish()
        .map(|()| Some(Trend { spacing, values: to_cube(dims, flat(&values).to_vec(), step.into()) }))
}
