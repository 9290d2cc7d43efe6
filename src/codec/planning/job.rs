//! Compression of a volume as a plan, independent segments, and their assembly.

use super::allocation::{allocate, class_energy, equalise_steps, reallocate};
use super::setup::{OTHER_VOLUME, SegmentSummary, Setup, fingerprint};
use super::source_parts::SourceParts;
use super::split::{Marked, Usage};
use super::trace_classes::TraceClasses;
use super::worker_result;
use crate::array::extremes;
use crate::array::nulls::NullSearch;
use crate::array::signal::SignalEnergy;
use crate::array::{finite_peak, flat, sides};
use crate::backend::AnyEngine;
use crate::codec::bytes::{Reader, Writer};
use crate::codec::format::part_writer::{Assembly, Part, PartWriter};
use crate::codec::quality::Quality;
use crate::codec::target::EncoderSettings;
use crate::codec::{Compressor, Report, Target};
use crate::error::require;
use crate::formats::disk::Disk;
use crate::formats::npy::cube_shape;
use crate::formats::output_file::OutputFile;
use crate::formats::{ShapedCube, Source};
use crate::runtime::{Monitor, Results};
use crate::wire::{Wire, wire_struct};
use crate::{Backend, Error, Result, Runtime};
use ndarray::{Array3, ArrayView3};
use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

/// The whole volume is encoded at most this many times, with revised goals each time.
const MAX_ATTEMPTS: usize = 4;
/// Samples this many dB below the whole have less than a fifth of its amplitude, as few of a stack with a gain have.
const FAR_BELOW: f64 = 15.0;
/// Unless the target is an SNR, samples that have this many dB are not worth a warning, however much the rest have.
const AMPLE_SNR: f64 = 20.0;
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
    /// Likewise the energy of its signal.
    energies: Vec<f64>,
    fingerprints: Vec<u32>,
    source_parts: SourceParts,
    /// The number of times that the goals have been revised.
    revisions: usize,
    /// The checksum of the job's bytes, which labels its segments.
    id: OnceLock<u32>,
    /// The wave-packet engine that all segments share.
    engine: OnceLock<AnyEngine>,
}

struct EncodedSegment {
    part: Part,
    /// The error is measured on the seismic traces only.
    quality: Quality,
    /// What each class used of its goal.
    used: Vec<Usage>,
}

wire_struct!(EncodedSegment { part, quality, used });

/// One encoding of the whole volume, and what each class of each segment used.
pub(crate) struct Written {
    assembly: Assembly,
    quality: Quality,
    used: Vec<Usage>,
}
wire_struct!(Written { assembly, quality, used });

impl CompressionJob {
    /// Plans the job from the `summaries` of all segments of `source`.
    pub(crate) fn new(
        mut setup: Setup,
        summaries: &[SegmentSummary],
        source: &dyn Source,
        monitor: &Monitor,
    ) -> Result<Self> {
        let peak = summaries.iter().map(|summary| summary.peak).fold(0.0, f32::max);
        let classes: Vec<_> = summaries.iter().map(|summary| &summary.classes[..]).collect();
        let totals: Vec<_> = (0..classes[0].len()).map(|class| class_energy(&classes, class)).collect();
        let bias_ratio = |total: &SignalEnergy| total.about_zero / total.value();
        let bias_ratio = totals.iter().map(bias_ratio).fold(1.0, f64::max);
        let energies = classes
            .iter()
            .flat_map(|own| own.iter().zip(&totals).map(|(part, &total)| part.energy.within(total)));
        setup.allow_for_rounding(
            peak,
            bias_ratio,
            summaries.iter().any(|summary| summary.is_rounded),
            source,
        )?;
        let source_parts = SourceParts::of(&setup, source, &monitor.part(1.0, 1.0))?;
        setup.header.source_parts = source_parts.count;
        let min_bytes = setup.header.parts_start()
            + source_parts.bytes
            + summaries.iter().map(|summary| summary.min_bytes as u64).sum::<u64>();
        let settings = EncoderSettings { target: setup.target_as_read(bias_ratio), ..setup.settings };
        Ok(Self {
            goals: allocate(settings, &classes, setup.samples as f64, min_bytes as f64)?,
            energies: energies.collect(),
            setup,
            fingerprints: summaries.iter().map(|summary| summary.fingerprint).collect(),
            source_parts,
            revisions: 0,
            id: OnceLock::new(),
            engine: OnceLock::new(),
        })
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
        let own = k * classes..(k + 1) * classes;
        let mut quality = Quality::default();
        let mut used = vec![Usage::default(); classes];
        let bytes;
        if setup.settings.target.is_lossless() {
            bytes = setup.exact(&region, cube, source, monitor)?;
        } else {
            (bytes, used, quality.tiles) =
                setup.split(&region, cube).encode(&self.goals[own.clone()], &self.engine, monitor)?;
            for (class, used) in used.iter().enumerate() {
                if setup.trace_classes.is_non_seismic(class) {
                    quality.all.others_changed |= used.quality.max_error > 0.0;
                } else {
                    quality.all = quality.all.and(used.quality);
                }
            }
            setup.correct_quality(&region, cube, source, &bytes, &mut quality.all)?;
        }
        // Only the first pass has seen whole traces, and so knows what of their energy is signal.
        quality.all.energy = 0.0;
        for (class, (used, &energy)) in used.iter_mut().zip(&self.energies[own]).enumerate() {
            used.quality.energy = energy;
            quality.all.energy += if setup.trace_classes.is_non_seismic(class) { 0.0 } else { energy };
        }
        Ok(EncodedSegment { part: Part::new(bytes, &setup.runtime)?, quality, used })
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
        let segment = self.encode(k, &self.mark(k, cube)?, source, &self.setup.runtime.monitor)?;
        Ok(worker_result::seal(self.id(), k, &segment))
    }

    /// Writes the results of [`CompressionJob::encode_for_assembly`] to `file`.
    pub(crate) fn assemble_on(
        &self,
        source: &dyn Source,
        segments: impl IntoIterator<Item = Result<Vec<u8>>>,
        file: &OutputFile,
    ) -> Result<Written> {
        self.setup.check_source(source)?;
        self.write(source, false, file, &mut worker_result::open_all(self.id(), self.segments(), segments))
    }

    /// Writes the parts of `file`. The source's own are made again, unless it `is_same` that the job was made from.
    fn write(
        &self,
        source: &dyn Source,
        is_same: bool,
        file: &OutputFile,
        segments: Results<'_, EncodedSegment>,
    ) -> Result<Written> {
        let mut writer = PartWriter::new(file, self.setup.header);
        self.source_parts.write(&self.setup, source, is_same, &mut writer)?;
        if self.setup.header.trend_part().is_some() {
            writer.push(&Part::empty())?;
        }
        let mut quality = Quality::default();
        let mut used = Vec::new();
        for segment in segments {
            let segment = segment?;
            quality.add(&segment.quality);
            used.extend(segment.used);
            writer.push(&segment.part)?;
        }
        self.setup.check_quality(&quality.all)?;
        Ok(Written { assembly: writer.finish()?, quality, used })
    }

    /// Completes `file` as it was last `written`, and reports on it.
    pub(crate) fn complete(
        &self,
        source: &dyn Source,
        written: &Written,
        file: &OutputFile,
    ) -> Result<Report> {
        let Setup { header, settings: EncoderSettings { target, .. }, samples, ref runtime, .. } = self.setup;
        written.assembly.complete(file, runtime)?;
        let has_off_grid_traces =
            source.headers()?.is_some_and(|headers| headers.geometry.off_grid_traces().next().is_some());
        let mut quality = written.quality.all;
        quality.others_changed |= has_off_grid_traces && !target.is_lossless();
        let backend =
            if matches!(target, Target::Keep(_)) { runtime.chosen_adapter()?.backend } else { Backend::Cpu };
        let tiles = &written.quality.tiles;
        let shape = header.segments.shape;
        let far_below = quality.snr() - FAR_BELOW;
        Ok(Report {
            bytes: written.assembly.len,
            samples,
            quality,
            segments: self.segments(),
            backend,
            worst_window: tiles.worst_window(shape),
            worst_tile: tiles.worst_tile(shape),
            far_below: tiles.weakness(shape, far_below).fraction,
            weakness: tiles.weakness(
                shape,
                if matches!(target, Target::Snr(_)) { far_below } else { far_below.min(AMPLE_SNR) },
            ),
        })
    }

    /// Revises the goals if the `written` file shows that they were off. Returns whether to encode again.
    pub(crate) fn revise(&mut self, written: &Written) -> bool {
        let Setup { settings, ref trace_classes, samples, .. } = self.setup;
        let Written { assembly, used, .. } = written;
        let bits = 8.0 * assembly.len as f64 / samples as f64;
        let is_revised = self.revisions == 0
            && equalise_steps(settings, trace_classes, &mut self.goals, used)
            || self.revisions + 1 < MAX_ATTEMPTS
                && reallocate(settings, trace_classes, bits, &mut self.goals, used);
        if is_revised {
            self.revisions += 1;
            self.id = OnceLock::new();
        }
        is_revised
    }

    /// Encodes all segments into `file`. A lone segment need not be read again if it was `kept`.
    pub(crate) fn run(
        mut self,
        source: &dyn Source,
        kept: Option<Marked>,
        file: &OutputFile,
    ) -> Result<Report> {
        loop {
            let runtime = &self.setup.runtime;
            let monitor = runtime.monitor.part(if self.revisions == 0 { FIRST_PASS } else { 1.0 }, 1.0);
            let read =
                |k| if kept.is_some() { Ok(Array3::default([0; 3])) } else { source.read(&self.region(k)?) };
            let encode = |k, cube, monitor: &Monitor| match &kept {
                Some(cube) => self.encode(k, cube, Some(source), monitor),
                None => self.encode(k, &self.mark(k, cube)?, Some(source), monitor),
            };
            let write = |segments: Results<'_, _>| self.write(source, true, file, segments);
            let written = runtime.pass(self.segments(), &monitor, read, encode, write)?;
            if !self.revise(&written) {
                return self.complete(source, &written, file);
            }
        }
    }

    fn unsealed(&self) -> Writer {
        let mut writer = self.setup.write();
        writer.numbers(&[self.source_parts.checksum as usize, self.revisions]);
        for fingerprint in &self.fingerprints {
            writer.raw(&fingerprint.to_le_bytes());
        }
        for &value in self.goals.iter().chain(&self.energies) {
            writer.double(value);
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
        let parts = segments * setup.trace_classes.class_count();
        let job = Self {
            source_parts: SourceParts::with_checksum(reader.number(0..=u32::MAX as usize)? as u32),
            revisions: reader.number(0..=MAX_ATTEMPTS)?,
            fingerprints: (0..segments)
                .map(|_| reader.array().map(u32::from_le_bytes))
                .collect::<Result<_>>()?,
            goals: (0..parts).map(|_| reader.double()).collect::<Result<_>>()?,
            energies: (0..parts).map(|_| reader.double()).collect::<Result<_>>()?,
            setup,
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
    /// Runs a pass that summarises each segment of `source`. A lone one is returned, so that it is read only once.
    pub(crate) fn each_segment<R: Wire + Send, M: Wire + Send>(
        &self,
        source: &dyn Source,
        monitor: &Monitor,
        summarise: impl Fn(usize, &Marked, &Monitor) -> Result<R>,
        merge: impl FnOnce(Results<'_, R>) -> Result<M> + Send,
    ) -> Result<(M, Option<Marked>)> {
        let mut kept = None;
        let count = self.segments().len();
        let work = |k, cube, monitor: &Monitor| {
            let cube = self.mark(cube);
            let summary = summarise(k, &cube, monitor)?;
            kept = (count == 1).then_some(cube);
            Ok(summary)
        };
        let merged = self.runtime.pass(count, monitor, |k| source.read(&self.region(k)?), work, merge)?;
        Ok((merged, kept))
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
        let summarise = |k, marked: &Marked, monitor: &Monitor| {
            setup.summarise(&cube, &setup.region(k)?, marked, monitor)
        };
        let (summaries, kept): (Vec<_>, _) =
            setup.each_segment(&cube, &monitor, summarise, |all| setup.join(all))?;
        let disk = Disk::memory(Path::new("the encoded bytes"), Vec::new());
        let job = CompressionJob::new(setup, &summaries, &cube, &monitor)?;
        let report = job.run(&cube, kept, &OutputFile::Memory(disk.clone()))?;
        Ok((disk.take(), report))
    }

    /// Encodes a section of `[traces, samples]`, as [`Compressor::encode`] does. It decodes as a cube with a first axis
    /// of 1.
    pub fn encode_section(&self, section: ndarray::ArrayView2<'_, f32>) -> Result<(Vec<u8>, Report)> {
        self.encode(crate::array::as_cube(section))
    }
}
