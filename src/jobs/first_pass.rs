//! The first pass of a compression, on this machine or shared among workers.

use crate::array::nulls::NullSearch;
use crate::codec::bytes::{Reader, Writer};
use crate::codec::planning::job::FIRST_PASS;
use crate::codec::planning::setup::{SegmentSummary, Setup};
use crate::codec::planning::split::Marked;
use crate::codec::planning::trace_classes::{TraceClasses, TraceTag};
use crate::codec::planning::worker_result;
use crate::formats::Source;
use crate::formats::label::Role;
use crate::runtime::{Monitor, Results};
use crate::volume::{Census, Content, NOT_FINITE_IN_DEAD_TRACES};
use crate::wire::{malformed, wire_struct};
use crate::{CompressionJob, Compressor, Error, Null, Remedy, Result, Runtime, Target, Volume};
use ndarray::Array2;
use std::fmt;
use std::sync::OnceLock;

/// The pass over a volume that plans its compression, with segments that can be read anywhere and in any order.
///
/// [`Compressor::plan`] makes that pass on one machine. With this, the workers that will encode share it.
///
/// ```
/// use wavepackets::{Compressor, FirstPass, Output, Runtime, Target, Volume, ndarray::Array3};
///
/// let volume = Volume::from_array(Array3::from_shape_fn([40, 40, 64], |(x, y, t)| ((x + 2 * y + 5 * t) as f32 / 9.0).sin()))?;
/// let mut pass = Compressor::new(Target::Snr(30.0)).segment([20, 20, 64]).first_pass(&volume)?;
/// let mut job = loop {
///     let sent = pass.to_bytes();
///     let worker = |k| FirstPass::from_bytes(&sent, &Runtime::new())?.read_segment(k, &volume);
///     if let Some(job) = pass.finish(&volume, (0..pass.segments()).map(worker))? {
///         break job;
///     }
/// };
/// let folder = tempfile::tempdir()?;
/// let report = loop {
///     let segments: Vec<_> = (0..job.segments()).map(|k| job.encode_segment_of(k, &volume)).collect();
///     if let Some(report) = job.finish(&volume, segments, &Output::new(folder.path().join("cube.wpk")))? {
///         break report;
///     }
/// };
/// assert!(report.quality.snr() >= 30.0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct FirstPass {
    setup: Setup,
    null: Null,
    /// The bytes of the budget that are left to reading the volume.
    pub(super) reading_bytes: u64,
    /// Whether the draft has been told the nulls, and which traces hold samples. Until then it assumes that there are none.
    is_informed: bool,
    /// The checksum of all that, which labels the segments.
    id: OnceLock<u32>,
    content: OnceLock<Content>,
}

/// What has been found in some segments.
struct Findings {
    census: Census,
    search: NullSearch,
    summaries: Vec<SegmentSummary>,
}
wire_struct!(Findings { census, search, summaries });

impl Findings {
    /// Joins the findings of all segments of a pass.
    fn merge(pass: &FirstPass, segments: Results<'_, Self>) -> Result<Self> {
        let mut census = Census::empty();
        let mut search = NullSearch::new(pass.null)?;
        let summaries = pass.setup.join(segments.map(|segment| {
            let mut segment = segment?;
            census.merge(segment.census);
            search.merge(&segment.search);
            segment.summaries.pop().ok_or_else(malformed)
        }))?;
        Ok(Self { census, search, summaries })
    }
}

/// Each cell's tag, unless the traces can be coded as they lie.
fn tags(content: &Content, has_non_seismic: bool) -> Option<(u8, Array2<TraceTag>)> {
    let components = content.components.len();
    if !has_non_seismic && components == 1 && content.delay_spread.round() == 0.0 && !content.weights_differ {
        return None;
    }
    let [nx, ny, _] = content.shape();
    let tag = |cell: (usize, usize)| {
        let label = content.label(cell.into());
        match content.components.binary_search(&label.role) {
            Ok(class) => TraceTag {
                class: class as u8,
                exponent: content.gain(label).log2().round() as i8,
                shift: content.shift(label.delay, content.reference.delay).round() as u32,
            },
            Err(_) => TraceTag { class: components as u8, ..TraceTag::default() },
        }
    };
    Some((components as u8, Array2::from_shape_fn([nx, ny], tag)))
}

impl Compressor {
    /// Cuts `volume` into segments, from its headers alone, for workers to read.
    pub fn first_pass(&self, volume: &Volume) -> Result<FirstPass> {
        let content = Content::of(volume, &self.runtime)?;
        let mut compressor = self.clone();
        if volume.options.gathers {
            let [_, ny, nt] = self.segment.unwrap_or(volume.shape());
            compressor.segment = Some([1, ny, nt]);
        }
        let trace_classes = TraceClasses {
            nulls: Vec::new(),
            tags: tags(&content, content.count(Role::is_dead_or_auxiliary) > 0),
        };
        let held = volume.memory_bytes() + content.memory_bytes();
        let set_up = |reading: u64| Setup::new(&compressor, volume, trace_classes.clone(), held + reading);
        let (mut setup, reading_bytes) = volume.plan_beside_reading(&self.runtime, set_up)?;
        // Dead traces are mostly zeros, and need no group then. Auxiliary ones seldom are.
        if content.count(|role| role.is_dead_or_auxiliary() && role != Role::Dead) == 0 {
            setup.trace_classes.tags = tags(&content, false);
        }
        let null = if self.null == Null::Auto { volume.options.null } else { self.null };
        NullSearch::new(null)?;
        Ok(FirstPass {
            setup,
            null,
            reading_bytes,
            is_informed: false,
            id: OnceLock::new(),
            content: content.into(),
        })
    }
}

impl FirstPass {
    /// The number of segments.
    pub fn segments(&self) -> usize {
        self.setup.segments().len()
    }

    fn content(&self, volume: &Volume) -> Result<&Content> {
        self.setup.check_source(volume)?;
        if self.content.get().is_none() {
            let content = Content::of(volume, &self.setup.runtime)?;
            self.content.get_or_init(|| content);
        }
        Ok(self.content.wait())
    }

    fn id(&self) -> u32 {
        *self.id.get_or_init(|| crc32fast::hash(&self.unsealed().0))
    }

    fn summarise(&self, k: usize, volume: &Volume, cube: &Marked, monitor: &Monitor) -> Result<Findings> {
        let region = self.setup.region(k)?;
        let wanted = if self.is_informed { Null::None } else { self.null };
        if self.setup.settings.target == Target::MaxError(0.0)
            && volume.warnings().contains(&NOT_FINITE_IN_DEAD_TRACES.into())
        {
            let cause = "dead or auxiliary traces hold NaN or infinity, which a .wpk file cannot keep;";
            return Err(Error::Unsupported(Remedy::ZeroNonFinite.after(cause)));
        }
        let (census, search) = self.content(volume)?.census_of_block(
            &region,
            &cube.stored,
            &self.setup.trace_classes.nulls,
            wanted,
        )?;
        Ok(Findings {
            census,
            search,
            summaries: vec![self.setup.summarise(volume, &region, cube, monitor)?],
        })
    }

    /// Reads segment `k` of `volume`, and returns a few kilobytes about it.
    pub fn read_segment(&self, k: usize, volume: &Volume) -> Result<Vec<u8>> {
        self.setup.check_source(volume)?;
        let cube = self.setup.mark(Source::read(volume, &self.setup.region(k)?)?);
        let findings = self.summarise(k, volume, &cube, &self.setup.runtime.monitor)?;
        Ok(worker_result::seal(self.id(), k, &findings))
    }

    /// Plans the job from the results of [`FirstPass::read_segment`], in order.
    ///
    /// It gives `None`, once at most, if they show nulls or dead traces that hold samples. The pass has
    /// then changed: send it to the workers again.
    pub fn finish(
        &mut self,
        volume: &Volume,
        segments: impl IntoIterator<Item = Result<Vec<u8>>>,
    ) -> Result<Option<CompressionJob>> {
        let all = Findings::merge(self, &mut worker_result::open_all(self.id(), self.segments(), segments))?;
        self.conclude(volume, volume, all, &self.setup.runtime.monitor.clone())
    }

    /// The job for `source`, which is `volume` or a copy of it, unless the draft has assumed too much.
    fn conclude(
        &mut self,
        volume: &Volume,
        source: &dyn Source,
        all: Findings,
        monitor: &Monitor,
    ) -> Result<Option<CompressionJob>> {
        let Findings { census, search, summaries } = all;
        let content = self.content(volume)?;
        if !self.is_informed {
            let lacks_tags = census.non_seismic_has_samples && self.setup.trace_classes.tags.is_none();
            let nulls = search.found();
            if lacks_tags || !nulls.is_empty() {
                let tags = tags(content, census.non_seismic_has_samples);
                self.setup.trace_classes = TraceClasses { nulls, tags };
                self.is_informed = true;
                self.id = OnceLock::new();
                return Ok(None);
            }
        }
        content.warn_of_census(volume, &census, &self.setup.trace_classes.nulls, self.null);
        if census.live_samples == 0 {
            volume.warn(super::filters::NO_DATA.into());
        }
        CompressionJob::new(self.setup.clone(), &summaries, source, monitor).map(Some)
    }

    /// Makes the pass. A lone segment is returned, so that it is read only once.
    pub(super) fn run(
        mut self,
        volume: &Volume,
        source: &dyn Source,
    ) -> Result<(CompressionJob, Option<Marked>)> {
        loop {
            let monitor =
                self.setup.runtime.monitor.part(if self.is_informed { FIRST_PASS } else { 0.0 }, FIRST_PASS);
            let summarise = |k, cube: &Marked, monitor: &Monitor| self.summarise(k, volume, cube, monitor);
            let merge = |segments: Results<'_, _>| Findings::merge(&self, segments);
            let (all, kept) = self.setup.each_segment(source, &monitor, summarise, merge)?;
            if let Some(job) = self.conclude(volume, source, all, &monitor)? {
                return Ok((job, kept));
            }
        }
    }

    fn unsealed(&self) -> Writer {
        let mut writer = self.setup.write();
        writer.number(self.is_informed.into());
        match self.null {
            Null::Auto => writer.number(0),
            Null::None => writer.number(1),
            Null::Value(value) => writer.number(2).float(value),
        };
        writer
    }

    /// The pass as bytes, for workers that run the same release.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.unsealed().sealed()
    }

    /// Reads [`FirstPass::to_bytes`], to work on `runtime`.
    pub fn from_bytes(bytes: &[u8], runtime: &Runtime) -> Result<Self> {
        let mut reader = Reader::sealed(bytes, "the first pass")?;
        let setup = Setup::read(&mut reader, runtime)?;
        let is_informed = reader.number(0..=1)? == 1;
        let null = match reader.number(0..=2)? {
            0 => Null::Auto,
            1 => Null::None,
            _ => Null::Value(reader.float(f32::MIN..=f32::MAX)?),
        };
        reader.finish().map(|()| Self {
            setup,
            null,
            reading_bytes: 0,
            is_informed,
            id: OnceLock::new(),
            content: OnceLock::new(),
        })
    }
}

impl fmt::Debug for FirstPass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FirstPass")
            .field("target", &self.setup.settings.target)
            .field("segments", &self.setup.segments())
            .finish()
    }
}
