//! A compression before its first pass, and what that pass learns of each segment.

use super::allocation::ClassSummary;
use super::split::{Marked, SplitSegment};
use super::trace_classes::TraceClasses;
use crate::array::signal::Moments;
use crate::array::{Region, cells, flat};
use crate::codec::VERSION;
use crate::codec::bytes::{Reader, Writer};
use crate::codec::format::container::{HEADER_LEN, Header};
use crate::codec::format::group::MAX_GROWTH;
use crate::codec::format::segment::SegmentContext;
use crate::codec::target::{EFFORTS, EncoderSettings};
use crate::codec::{Compressor, Target};
use crate::error::require;
use crate::formats::Source;
use crate::runtime::Monitor;
use crate::sparse::fit_memory;
use crate::streaming::Segments;
use crate::wire::wire_struct;
use crate::{Result, Runtime, SampleFormat};
use ndarray::Array3;

/// Bytes that encoding holds for each sample of a segment, the next one's reading included.
const CODEC_MEMORY: u64 = 34;
/// Trials copy a segment, or a part of a large one. They take this many more bytes a sample, for up to `TRIAL_SAMPLES`.
const TRIAL_MEMORY: u64 = 46;
const TRIAL_SAMPLES: u64 = 1 << 21;
/// Bytes that lossless encoding holds for each sample, if its words have eight bytes.
const LOSSLESS_MEMORY: u64 = 60;
/// Further bytes that a segment holds for each sample while one of its groups is encoded.
const GROUPED_MEMORY: u64 = 12;

/// Bytes for each trace of a segment: its moments, twice over where segments cut it.
const TRACE_MEMORY: u64 = 48;

/// The plan of a compression before its samples are read.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(super) header: Header,
    pub settings: EncoderSettings,
    pub(super) samples: u64,
    /// A bound on the change of a sample by reading it as `f32`. It is 0 until the first pass shows a change.
    pub(super) rounding_error: f64,
    pub trace_classes: TraceClasses,
    pub runtime: Runtime,
}

/// What the first pass learns of one segment.
pub(crate) struct SegmentSummary {
    pub(super) classes: Vec<ClassSummary>,
    /// The moments of each trace, if the traces go on in other segments. Their energy is not in `classes` yet.
    cut_traces: Vec<Moments>,
    pub(super) peak: f32,
    /// An upper bound on the segment's bytes if it has no layers.
    pub(super) min_bytes: usize,
    pub(super) fingerprint: u32,
    /// Whether reading as `f32` has changed any sample, of this segment or of one read before it.
    pub(super) is_rounded: bool,
}
wire_struct!(SegmentSummary { classes, cut_traces, peak, min_bytes, fingerprint, is_rounded });

/// Returns the checksum that tells a segment's samples from others.
pub(super) fn fingerprint(cube: &Array3<f32>) -> u32 {
    crc32fast::hash(bytemuck::cast_slice(flat(cube)))
}

impl Compressor {
    /// Cuts a volume of `shape`, which itself takes `held` bytes, into segments that fit the budget.
    fn segments(&self, shape: [usize; 3], trace_classes: &TraceClasses, held: u64) -> Result<Segments> {
        let max_shift =
            trace_classes.tags.iter().flat_map(|(_, tags)| tags).map(|tag| tag.shift as usize).max();
        let need = |sides @ [nx, ny, nt]: [usize; 3]| {
            let aligned = [nx, ny, (nt + max_shift.unwrap_or(0)).min(MAX_GROWTH * nt)];
            let work = if let Target::Keep(fraction) = self.target {
                fit_memory(aligned, fraction)
            } else if self.target.is_lossless() {
                LOSSLESS_MEMORY * cells(sides)
            } else {
                CODEC_MEMORY * cells(aligned) + TRIAL_MEMORY * cells(aligned).min(TRIAL_SAMPLES)
            };
            held + trace_classes.memory_bytes()
                + work
                + TRACE_MEMORY * cells([nx, ny, 1])
                + max_shift.map_or(0, |_| GROUPED_MEMORY * cells(sides))
        };
        let uses_engine = matches!(self.target, Target::Keep(_)) && self.segment.is_none();
        let budget = if uses_engine {
            self.runtime.once(|| self.runtime.engine_budget())?
        } else {
            self.runtime.budget()
        };
        Segments::within(shape, 0, self.segment, 3, budget, need)
    }
}

impl Setup {
    /// Plans for `source`, which itself takes `held` bytes of the budget. The segments allow for aligning
    /// `trace_classes`.
    pub fn new(
        compressor: &Compressor,
        source: &dyn Source,
        trace_classes: TraceClasses,
        held: u64,
    ) -> Result<Self> {
        let Compressor { target, effort, balance, ref runtime, .. } = *compressor;
        target.check()?;
        require(
            !balance || matches!(target, Target::Snr(_) | Target::Bits(_)),
            "balancing goes with a target of an SNR or of a size; choose one of those, or leave it out",
        )?;
        runtime.check_backend()?;
        let segments = compressor.segments(source.shape(), &trace_classes, held)?;
        let headers = source.headers()?;
        let rounding = headers.map(|headers| headers.records.format).filter(|format| format.rounds());
        let traces = headers.map(|headers| headers.geometry.cells.traces());
        Ok(Self {
            header: Header {
                version: VERSION,
                segments,
                rank: source.dims().len(),
                rounding,
                words: SampleFormat::F32,
                source_parts: 0,
            },
            settings: EncoderSettings { target, effort, balance },
            samples: traces.map_or(cells(segments.shape), |traces| traces * segments.shape[2] as u64),
            rounding_error: 0.0,
            trace_classes,
            runtime: runtime.clone(),
        })
    }

    pub fn segments(&self) -> Segments {
        self.header.segments
    }

    pub fn region(&self, k: usize) -> Result<Region> {
        require(
            k < self.segments().len(),
            "there is no such segment; count them from 0 to one less than their number",
        )?;
        Ok(self.segments().region(k))
    }

    pub fn check_source(&self, source: &dyn Source) -> Result<()> {
        require(source.shape() == self.segments().shape, OTHER_VOLUME)
    }

    pub fn mark(&self, cube: Array3<f32>) -> Marked {
        Marked::new(cube, &self.trace_classes, self.settings.target)
    }

    pub(super) fn context(&self) -> SegmentContext<'_> {
        SegmentContext::new(&self.header, None, &self.runtime)
    }

    pub(super) fn split<'a>(&'a self, region: &'a Region, cube: &'a Marked) -> SplitSegment<'a> {
        SplitSegment::new(
            self.context(),
            region,
            cube,
            &self.trace_classes,
            self.settings,
            self.segments().shape,
        )
    }

    /// Summarises the segment at `region`. A lone segment gets the whole target, and so needs no model of its rate.
    pub fn summarise(
        &self,
        source: &dyn Source,
        region: &Region,
        cube: &Marked,
        monitor: &Monitor,
    ) -> Result<SegmentSummary> {
        let needs_model = self.segments().len() > 1 && !matches!(self.settings.target, Target::MaxError(_));
        let split = self.split(region, cube);
        let mut classes = vec![ClassSummary::default(); self.trace_classes.class_count()];
        let without_layers = split.assemble(monitor, |input| {
            if needs_model {
                classes[input.class].magnitudes = input.encoder().magnitudes();
            }
            Ok(input.max_without_layers())
        })?;
        let mut cut_traces = Moments::of_each(flat(cube.marked()), region[2].len());
        if self.segments().counts[2] == 1 {
            self.add_energy(region, &mut [], std::mem::take(&mut cut_traces), &mut classes);
        }
        Ok(SegmentSummary {
            classes,
            cut_traces,
            peak: cube.sums.peak,
            min_bytes: without_layers.len() + split.length_allowance(),
            fingerprint: fingerprint(&cube.stored),
            is_rounded: source.has_rounded(),
        })
    }

    /// Adds to `classes` the `pieces` of the traces in `region`. They continue the `earlier` ones, if there are any.
    fn add_energy(
        &self,
        [xs, ys, _]: &Region,
        earlier: &mut [Moments],
        pieces: Vec<Moments>,
        classes: &mut [ClassSummary],
    ) {
        for (n, piece) in pieces.into_iter().enumerate() {
            let cell = [xs.start + n / ys.len(), ys.start + n % ys.len()];
            let gain = self.trace_classes.gain(cell, self.settings.target).unwrap_or(1.0);
            let class = &mut classes[self.trace_classes.class_of(cell)];
            let added = earlier.get_mut(n).unwrap_or(&mut Moments::default()).extend(piece.scaled(gain));
            class.energy = class.energy.and(added);
            class.own_energy = class.own_energy.and(Moments::default().extend(piece.scaled(gain)));
            class.samples += piece.count;
        }
    }

    /// Collects the summaries of all segments in order, and joins the traces that they cut.
    pub fn join(
        &self,
        summaries: impl Iterator<Item = Result<SegmentSummary>>,
    ) -> Result<Vec<SegmentSummary>> {
        let mut earlier = Vec::new();
        let join = |(k, summary): (usize, Result<SegmentSummary>)| {
            let mut summary = summary?;
            let region = self.region(k)?;
            let pieces = std::mem::take(&mut summary.cut_traces);
            if region[2].start == 0 {
                earlier = vec![Moments::default(); pieces.len()];
            }
            self.add_energy(&region, &mut earlier, pieces, &mut summary.classes);
            Ok(summary)
        };
        summaries.enumerate().map(join).collect()
    }

    pub fn write(&self) -> Writer {
        let (kind, value) = match self.settings.target {
            Target::Bits(value) => (0, value),
            Target::Snr(value) => (1, value),
            Target::MaxError(value) => (2, value),
            Target::Keep(value) => (3, value),
        };
        let mut writer = Writer(self.header.write());
        writer
            .number(kind)
            .double(value)
            .numbers(&[self.settings.effort as usize, self.settings.balance.into()])
            .signed(self.samples as i64)
            .double(self.rounding_error);
        self.trace_classes.write(&mut writer);
        writer
    }

    pub fn read(reader: &mut Reader<'_>, runtime: &Runtime) -> Result<Self> {
        let header = Header::read(reader.raw(HEADER_LEN)?)?;
        let kind = [Target::Bits, Target::Snr, Target::MaxError, Target::Keep][reader.number(0..=3)?];
        Ok(Self {
            header,
            settings: EncoderSettings {
                target: kind(reader.double()?),
                effort: EFFORTS[reader.number(0..=2)?].0,
                balance: reader.number(0..=1)? == 1,
            },
            samples: reader.signed(i64::MAX)?.max(1) as u64,
            rounding_error: reader.double()?,
            trace_classes: TraceClasses::read(reader, header.segments.shape)?,
            runtime: runtime.clone(),
        })
    }
}

pub(super) const OTHER_VOLUME: &str =
    "this is not the data that the job was planned for; give that, or plan again";
