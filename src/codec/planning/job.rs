//! Compression of a volume as a plan, independent segments, and their assembly.

use super::allocation::{allocate, equalise_steps, reallocate};
use super::setup::{OTHER_VOLUME, SegmentSummary, Setup, fingerprint};
use super::split::{Marked, Usage};
use super::trace_classes::TraceClasses;
use super::{off_grid, worker_result};
use crate::array::nulls::{NullSearch, extremes};
use crate::array::{finite_peak, flat, sides};
use crate::backend::AnyEngine;
use crate::codec::bytes::{Reader, Writer};
use crate::codec::format::container::PartWriter;
use crate::codec::format::headers;
use crate::codec::lossy::rate::OperatingPoint;
use crate::codec::quality::Quality;
use crate::codec::target::EncoderSettings;
use crate::codec::{Compressor, Report, Target};
use crate::error::require;
use crate::formats::disk::Disk;
use crate::formats::npy::cube_shape;
use crate::formats::{ShapedCube, Source};
use crate::runtime::Monitor;
use crate::runtime::pipeline;
use crate::{Backend, Error, Result, Runtime};
use ndarray::{Array3, ArrayView3};
use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

/// The whole volume is encoded at most this many times, with revised goals each time.
const MAX_ATTEMPTS: usize = 4;
/// The source's headers are kept for writing if they take no more bytes than this, and are otherwise read again.
const MAX_KEPT_BYTES: usize = 1 << 19;
/// The fraction of the work that the first pass takes.
pub(crate) const FIRST_PASS: f64 = 0.1;

/// A planned compression, whose segments can be encoded anywhere and in any order.
///
/// [`Compressor::plan`] makes one, and so does a [`FirstPass`](crate::FirstPass). It holds each segment's part
/// of the target and a checksum of its samples, and is small enough to send to every worker.
///
/// ```
/// use wavepackets::{CompressionJob, Compressor, Output, Runtime, Target, Volume, ndarray::Array3};
///
/// let volume = Volume::from_array(Array3::from_shape_fn([40, 40, 64], |(x, y, t)| ((x + 2 * y + 5 * t) as f32 / 9.0).sin()))?;
/// let job = Compressor::new(Target::Snr(30.0)).segment([20, 20, 64]).plan(&volume)?;
/// let worker = |plan: &[u8], k: usize| {
///     let job = CompressionJob::from_bytes(plan, &Runtime::new())?;
///     job.encode_segment(k, volume.read_region(job.region(k)?)?.view())
/// };
/// let segments = (0..job.segments()).map(|k| worker(&job.to_bytes(), k));
/// let folder = tempfile::tempdir()?;
/// let report = job.assemble(&volume, segments, &Output::new(folder.path().join("cube.wpk")))?;
/// assert!(report.segments == 4 && report.quality.snr() >= 30.0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct CompressionJob {
    pub(crate) setup: Setup,
    /// For each segment, the goal of each class of its traces.
    goals: Vec<f64>,
    fingerprints: Vec<u32>,
    /// The checksum of the parts that hold the source's headers, and those parts if they are kept.
    source_checksum: u32,
    source_parts: Option<Vec<Vec<u8>>>,
    /// The number of times that the goals have been revised.
    revisions: usize,
    /// The checksum of the job's bytes, which labels its segments.
    id: OnceLock<u32>,
    /// The wave-packet engine that all segments share.
    engine: OnceLock<AnyEngine>,
}

struct EncodedSegment {
    bytes: Vec<u8>,
    /// The error is measured on the seismic traces only.
    quality: Quality,
    /// What each class used of its goal.
    used: Vec<Usage>,
}

/// A file as it was written, and what each class of each segment used.
pub(crate) struct Written {
    pub report: Report,
    used: Vec<Usage>,
}

impl CompressionJob {
    /// Plans the job from the `summaries` of all segments of `source`.
    pub(crate) fn new(
        mut setup: Setup,
        summaries: &[SegmentSummary],
        source: &dyn Source,
        monitor: &Monitor,
    ) -> Result<Self> {
        let peak = summaries.iter().map(|summary| summary.peak).fold(0.0, f32::max);
        setup.allow_for_rounding(peak, summaries.iter().any(|summary| summary.is_rounded), source)?;
        let mut job = Self {
            setup,
            goals: Vec::new(),
            fingerprints: summaries.iter().map(|summary| summary.fingerprint).collect(),
            source_checksum: 0,
            source_parts: None,
            revisions: 0,
            id: OnceLock::new(),
            engine: OnceLock::new(),
        };
        let mut kept = Vec::new();
        let mut count = 0;
        let mut bytes = 0;
        job.source_checksum = job.write_source(source, &mut |part| {
            count += 1;
            bytes += part.len();
            kept.extend((bytes <= MAX_KEPT_BYTES).then(|| part.to_vec()));
            monitor.report(1.0)
        })?;
        job.source_parts = (kept.len() == count).then_some(kept);
        job.setup.header.source_parts = count;
        let min_bytes = job.setup.header.parts_start() as usize
            + bytes
            + summaries.iter().map(|summary| summary.min_bytes).sum::<usize>();
        let classes: Vec<_> = summaries.iter().map(|summary| &summary.classes[..]).collect();
        let settings = EncoderSettings { target: job.setup.target_as_read(), ..job.setup.settings };
        job.goals = allocate(settings, &classes, job.setup.samples as f64, min_bytes as f64)?;
        Ok(job)
    }

    /// Gives `push` each part that comes before the segments, and returns their checksum.
    fn write_source(&self, source: &dyn Source, push: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<u32> {
        let mut sum = crc32fast::Hasher::new();
        let push = &mut |part: &[u8]| {
            sum.update(part);
            push(part)
        };
        headers::write_parts(source, push)?;
        let Setup { settings, trace_classes, .. } = &self.setup;
        off_grid::write_parts(source, self.setup.context(), &trace_classes.nulls, settings.target, push)?;
        Ok(sum.finalize())
    }

    /// Returns the number of segments.
    pub fn segments(&self) -> usize {
        self.fingerprints.len()
    }

    /// Returns the region of segment `k`.
    pub fn region(&self, k: usize) -> Result<[Range<usize>; 3]> {
        self.setup.region(k)
    }

    fn id(&self) -> u32 {
        *self.id.get_or_init(|| crc32fast::hash(&self.unsealed().0))
    }

    /// Encodes segment `k` to its goals. The `source` is read only for samples that `f32` has rounded.
    fn encode(
        &self,
        k: usize,
        cube: &Marked,
        source: Option<&dyn Source>,
        monitor: &Monitor,
    ) -> Result<EncodedSegment> {
        let setup = &self.setup;
        let region = self.region(k)?;
        let classes = setup.trace_classes.class_count();
        if setup.settings.target.is_lossless() {
            let bytes = setup.exact(&region, cube, source, monitor)?;
            let quality = Quality::of(cube.marked(), &cube.stored, setup.times(&region));
            return Ok(EncodedSegment { bytes, quality, used: vec![Usage::default(); classes] });
        }
        let goals = &self.goals[k * classes..][..classes];
        let (bytes, used) = setup.split(&region, cube).encode(goals, &self.engine, monitor)?;
        let mut quality = Quality::default();
        for (class, used) in used.iter().enumerate() {
            if setup.trace_classes.is_non_seismic(class) {
                quality.all.others_changed |= used.quality.all.max_error > 0.0;
            } else {
                quality = quality.and(used.quality);
            }
        }
        setup.correct_quality(&region, cube, source, &bytes, &mut quality.all)?;
        Ok(EncodedSegment { bytes, quality, used })
    }

    /// Marks the samples of segment `k`, and fails unless they are those that the first pass saw.
    fn mark(&self, k: usize, cube: Array3<f32>) -> Result<Marked> {
        require(fingerprint(&cube) == self.fingerprints[k], OTHER_VOLUME)?;
        Ok(self.setup.mark(cube))
    }

    /// Encodes segment `k` from the samples of its [`CompressionJob::region`]. Any others are refused.
    pub fn encode_segment(&self, k: usize, samples: ArrayView3<'_, f32>) -> Result<Vec<u8>> {
        let region = self.region(k)?;
        if samples.shape() != sides(&region) {
            return Err(Error::WrongShape {
                expected: sides(&region).to_vec(),
                found: samples.shape().to_vec(),
            });
        }
        let cube = samples.as_standard_layout().into_owned();
        finite_peak(flat(&cube), &region)?;
        self.encode_for_assembly(k, cube, None)
    }

    /// Encodes segment `k` from its samples, for [`CompressionJob::assemble_on`].
    pub(crate) fn encode_for_assembly(
        &self,
        k: usize,
        cube: Array3<f32>,
        source: Option<&dyn Source>,
    ) -> Result<Vec<u8>> {
        let EncodedSegment { bytes, quality, used } =
            self.encode(k, &self.mark(k, cube)?, source, &self.setup.runtime.monitor)?;
        let mut writer = worker_result::start(self.id(), k);
        quality.write(&mut writer);
        for Usage { bytes, quality, point } in used {
            quality.write(writer.double(bytes).double(point.log_step).double(point.slope));
        }
        Ok(writer.raw(&bytes).sealed())
    }

    pub(crate) fn assemble_on(
        &self,
        source: &dyn Source,
        segments: impl IntoIterator<Item = Result<Vec<u8>>>,
        disk: &Disk,
    ) -> Result<Written> {
        self.write(source, None, disk, |push| {
            worker_result::open_all(self.id(), self.segments(), segments, |mut reader| {
                let quality = Quality::read(&mut reader)?;
                let mut class = || {
                    let bytes = reader.double()?;
                    let point = OperatingPoint { log_step: reader.double()?, slope: reader.double()? };
                    Ok(Usage { bytes, point, quality: Quality::read(&mut reader)? })
                };
                let used =
                    (0..self.setup.trace_classes.class_count()).map(|_| class()).collect::<Result<_>>()?;
                push(EncodedSegment { bytes: reader.0.to_vec(), quality, used })
            })
        })
    }

    /// Writes the file, with the segments that `produce` gives to its argument. Without `kept_parts`, it reads the
    /// source's again.
    fn write(
        &self,
        source: &dyn Source,
        kept_parts: Option<&[Vec<u8>]>,
        disk: &Disk,
        produce: impl FnOnce(&mut (dyn FnMut(EncodedSegment) -> Result<()> + Send)) -> Result<()>,
    ) -> Result<Written> {
        let Setup { header, settings: EncoderSettings { target, .. }, samples, ref runtime, .. } = self.setup;
        self.setup.check_source(source)?;
        let mut writer = PartWriter::new(disk, header);
        match kept_parts {
            Some(parts) => parts.iter().try_for_each(|part| writer.push(part))?,
            None => require(
                self.write_source(source, &mut |part| writer.push(part))? == self.source_checksum,
                OTHER_VOLUME,
            )?,
        }
        if header.trend_part().is_some() {
            writer.push(&[])?;
        }
        let mut quality = Quality::default();
        let mut used = Vec::new();
        produce(&mut |segment| {
            quality = quality.and(segment.quality);
            used.extend(segment.used);
            writer.push(&segment.bytes)
        })?;
        self.setup.check_quality(&quality.all)?;
        let has_off_grid_traces =
            source.headers()?.is_some_and(|headers| headers.geometry.off_grid_traces().next().is_some());
        quality.all.others_changed |= has_off_grid_traces && !target.is_lossless();
        let backend =
            if matches!(target, Target::Keep(_)) { runtime.chosen_adapter()?.backend } else { Backend::Cpu };
        let report = Report {
            bytes: writer.finish()?,
            samples,
            quality: quality.all,
            segments: self.segments(),
            backend,
            worst_window: quality.worst_window(header.segments.shape[2]),
        };
        Ok(Written { report, used })
    }

    /// Revises the goals if the `written` file shows that they were off. Returns whether to encode again.
    pub(crate) fn revise(&mut self, written: &Written) -> bool {
        let Setup { settings, ref trace_classes, .. } = self.setup;
        let Written { report, used } = written;
        let is_revised = self.revisions == 0
            && equalise_steps(settings, trace_classes, &mut self.goals, used)
            || self.revisions + 1 < MAX_ATTEMPTS
                && reallocate(settings, trace_classes, report.bits(), &mut self.goals, used);
        if is_revised {
            self.revisions += 1;
            self.id = OnceLock::new();
        }
        is_revised
    }

    /// Encodes and assembles on this machine. A lone segment need not be read again if it was `kept`.
    pub(crate) fn run(mut self, source: &dyn Source, kept: Option<Marked>, disk: &Disk) -> Result<Report> {
        loop {
            let monitor =
                self.setup.runtime.monitor.part(if self.revisions == 0 { FIRST_PASS } else { 1.0 }, 1.0);
            let written = self.write(source, self.source_parts.as_deref(), disk, |push| {
                if let Some(cube) = &kept {
                    return push(self.encode(0, cube, Some(source), &monitor)?)
                        .and_then(|()| monitor.report(1.0));
                }
                let read = |&k: &usize| source.read(&self.region(k)?);
                let encode = |&k: &usize, cube, monitor: &Monitor| {
                    self.encode(k, &self.mark(k, cube)?, Some(source), monitor)
                };
                pipeline(0..self.segments(), &monitor, read, encode, |_, segment| push(segment))
            })?;
            if !self.revise(&written) {
                return Ok(written.report);
            }
        }
    }

    fn unsealed(&self) -> Writer {
        let mut writer = self.setup.write();
        writer.numbers(&[self.source_checksum as usize, self.revisions]);
        for fingerprint in &self.fingerprints {
            writer.raw(&fingerprint.to_le_bytes());
        }
        for &goal in &self.goals {
            writer.double(goal);
        }
        writer
    }

    /// Returns the job as bytes, for workers that run the same release.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.unsealed().sealed()
    }

    /// Reads [`CompressionJob::to_bytes`], to work on `runtime`.
    pub fn from_bytes(bytes: &[u8], runtime: &Runtime) -> Result<Self> {
        let mut reader = Reader::sealed(bytes, "the job")?;
        let setup = Setup::read(&mut reader, runtime)?;
        let segments = setup.segments().len();
        let job = Self {
            source_checksum: reader.number(0..=u32::MAX as usize)? as u32,
            revisions: reader.number(0..=MAX_ATTEMPTS)?,
            fingerprints: (0..segments)
                .map(|_| reader.array().map(u32::from_le_bytes))
                .collect::<Result<_>>()?,
            goals: (0..segments * setup.trace_classes.class_count())
                .map(|_| reader.double())
                .collect::<Result<_>>()?,
            setup,
            source_parts: None,
            id: OnceLock::new(),
            engine: OnceLock::new(),
        };
        reader.finish().map(|()| job)
    }
}

impl fmt::Debug for CompressionJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CompressionJob")
            .field("target", &self.setup.settings.target)
            .field("segments", &self.setup.segments())
            .finish()
    }
}

impl Setup {
    /// Shows `summarise` each segment of `source` in turn. A lone one is returned, so that it is read only once.
    pub(crate) fn each_segment(
        &self,
        source: &dyn Source,
        monitor: &Monitor,
        mut summarise: impl FnMut(usize, &Marked, &Monitor) -> Result<()>,
    ) -> Result<Option<Marked>> {
        let mut kept = None;
        let count = self.segments().len();
        let work = |&k: &usize, cube, monitor: &Monitor| {
            let cube = self.mark(cube);
            summarise(k, &cube, monitor)?;
            kept = (count == 1).then_some(cube);
            Ok(())
        };
        pipeline(0..count, monitor, |&k| source.read(&self.region(k)?), work, |_, ()| Ok(()))?;
        Ok(kept)
    }
}

impl Compressor {
    /// Returns the bytes of a .wpk file of `cube`, and a report on them. Mutes and nulls come back exactly.
    pub fn encode(&self, cube: ArrayView3<'_, f32>) -> Result<(Vec<u8>, Report)> {
        self.encode_as(cube, cube.shape())
    }

    /// Encodes `cube` as an array whose own shape is `dims`.
    pub(crate) fn encode_as(&self, cube: ArrayView3<'_, f32>, dims: &[usize]) -> Result<(Vec<u8>, Report)> {
        require(cube_shape(dims)? == cube.shape(), "the dimensions must be those of the cube")?;
        let mut search = NullSearch::new(self.null)?;
        for trace in cube.rows() {
            let trace = trace.as_standard_layout();
            let samples = trace.as_slice().unwrap_or_default();
            search.add(samples, extremes(samples));
        }
        let cube = ShapedCube { cube, dims };
        let setup = Setup::new(self, &cube, TraceClasses { nulls: search.found(), tags: None }, 0)?;
        let monitor = self.runtime.monitor.part(0.0, FIRST_PASS);
        let mut summaries = Vec::new();
        let kept = setup.each_segment(&cube, &monitor, |k, marked, monitor| {
            summaries.push(setup.summarise(&cube, &setup.region(k)?, marked, monitor)?);
            Ok(())
        })?;
        let disk = Disk::memory(Path::new("the encoded bytes"), Vec::new());
        let report = CompressionJob::new(setup, &summaries, &cube, &monitor)?.run(&cube, kept, &disk)?;
        Ok((disk.take(), report))
    }

    /// Encodes a section of `[traces, samples]`, as [`Compressor::encode`] does. It decodes as a cube with a first axis
    /// of 1.
    pub fn encode_section(&self, section: ndarray::ArrayView2<'_, f32>) -> Result<(Vec<u8>, Report)> {
        self.encode(crate::array::as_cube(section))
    }
}
