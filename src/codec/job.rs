//! Compression of a volume as a plan, independent segments, and their assembly.

use super::bytes::{Reader, Writer, sound};
use super::container::{HEADER_LEN, Header, PartWriter, VERSION};
use super::encode::Encoded;
use super::group::MOST_GROWTH;
use super::rate::Magnitudes;
use super::segment::Frame;
use super::shares::{Class, share_again, share_out};
use super::sorting::Sorting;
use super::split::{Split, Used};
use super::target::EFFORTS;
use super::{Compressor, Effort, Report, Target, headers, spares};
use crate::array::live::{live_energy, live_peak};
use crate::array::nulls::{NullSearch, extremes};
use crate::array::{Comparison, Region, cells, finite_peak, flat, sides};
use crate::backend::AnyEngine;
use crate::error::require;
use crate::formats::Source;
use crate::formats::disk::Disk;
use crate::runtime::Monitor;
use crate::sparse::fit_memory;
use crate::streaming::{Segments, pipeline};
use crate::{Backend, Error, Result, Runtime};
use ndarray::{Array3, ArrayView3};
use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;

/// Bytes that encoding holds for each sample of a segment, the next one's reading included.
const CODEC_MEMORY: u64 = 34;
/// What a segment holds besides for each sample while one of its groups is encoded.
const GROUPED_MEMORY: u64 = 12;
/// Encodings of the whole volume, in which what some segments leave goes to the others.
const MOST_ATTEMPTS: usize = 4;

/// A planned compression, whose segments can be encoded anywhere and in any order.
///
/// [`Compressor::plan`] makes one. It holds each segment's share of the target and the coarse grid
/// of the lowest frequencies, and is small enough to send to every worker.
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
    header: Header,
    target: Target,
    effort: Effort,
    samples: u64,
    sorting: Sorting,
    /// For each segment, the goal of each class of its traces.
    goals: Vec<f64>,
    runtime: Runtime,
    /// The plan that all segments share.
    engine: OnceLock<AnyEngine>,
}

/// What the first pass over a volume learns.
struct Overview {
    classes: Vec<Class>,
    peak: f32,
    /// The bytes of all segments with no layers.
    floor: usize,
}

impl Compressor {
    /// The segments of a volume of `shape`, which itself takes `held` bytes of the budget.
    pub(crate) fn segments(&self, shape: [usize; 3], sorting: &Sorting, held: u64) -> Result<Segments> {
        self.target.check()?;
        self.runtime.check_backend()?;
        let latest = sorting.tags.iter().flat_map(|(_, tags)| tags).map(|tag| tag.shift as usize).max();
        let need = |sides @ [nx, ny, nt]: [usize; 3]| {
            let aligned = [nx, ny, (nt + latest.unwrap_or(0)).min(MOST_GROWTH * nt)];
            let work = if let Target::Keep(share) = self.target {
                fit_memory(aligned, share)
            } else {
                CODEC_MEMORY * cells(aligned)
            };
            held + sorting.held() + work + latest.map_or(0, |_| GROUPED_MEMORY * cells(sides))
        };
        let uses_engine = matches!(self.target, Target::Keep(_)) && self.segment.is_none();
        let budget = if uses_engine { self.runtime.engine_budget()? } else { self.runtime.budget() };
        Segments::within(shape, 0, self.segment, budget, need)
    }
}

impl CompressionJob {
    /// Plans for `source`, which itself takes `held` bytes of the budget.
    pub(crate) fn plan(
        compressor: &Compressor,
        source: &dyn Source,
        sorting: Sorting,
        held: u64,
        monitor: &Monitor,
    ) -> Result<Self> {
        let Compressor { target, effort, ref runtime, .. } = *compressor;
        let segments = compressor.segments(source.shape(), &sorting, held)?;
        let headers = source.headers()?;
        let rounding = headers.map(|headers| headers.records.format).filter(|format| format.rounds());
        let mut job = Self {
            header: Header {
                version: VERSION,
                segments,
                rank: source.dims().len(),
                rounding,
                source_parts: 0,
            },
            target,
            effort,
            samples: headers.map_or(cells(segments.shape), |headers| {
                headers.geometry.cells.traces() * segments.shape[2] as u64
            }),
            sorting,
            goals: Vec::new(),
            runtime: runtime.clone(),
            engine: OnceLock::new(),
        };
        let mut source_parts = 0;
        let mut least = 0;
        job.write_source(source, &mut |part| {
            source_parts += 1;
            least += part.len();
            monitor.report(0.0)
        })?;
        job.header.source_parts = source_parts;

        let overview = job.look_over(source, monitor)?;
        // Half a unit in the last place of an `f32`, with a margin.
        let rounding = 2e-7 * f64::from(overview.peak);
        if matches!(target, Target::MaxError(bound) if bound < rounding) && source.is_rounded()? {
            return Err(Error::TargetOutOfReach(format!(
                "samples are read as 32-bit floats, which changes these by up to {:.1e}; ask for that error or more",
                1.05 * rounding
            )));
        }
        least += overview.floor;
        job.goals = share_out(
            target,
            &overview.classes,
            job.samples as f64,
            (least as u64 + job.header.frame_len()) as f64,
        )?;
        Ok(job)
    }

    /// Gives `push` each part that comes before the coarse grid.
    fn write_source(&self, source: &dyn Source, push: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        headers::write_parts(source, push)?;
        let frame = Frame::new(&self.header, None, &self.runtime);
        spares::write_parts(source, frame, &self.sorting.nulls, self.target, push)
    }

    fn split<'a>(&'a self, region: &'a Region, cube: &'a Array3<f32>) -> Split<'a> {
        let frame = Frame::new(&self.header, None, &self.runtime);
        Split::new(frame, region, cube, &self.sorting, self.target, self.effort)
    }

    fn look_over(&self, source: &dyn Source, monitor: &Monitor) -> Result<Overview> {
        let segments = self.header.segments;
        let class =
            Class { energy: 0.0, samples: 0.0, magnitudes: vec![Magnitudes::default(); segments.len()] };
        let mut all = Overview { classes: vec![class; self.sorting.classes()], peak: 0.0, floor: 0 };
        let look = |&k: &usize, cube: Array3<f32>, monitor: &Monitor| {
            let region = segments.region(k);
            let split = self.split(&region, &cube);
            let bare = split.assemble(monitor, |piece| {
                let class = &mut all.classes[piece.class];
                let encoder = piece.encoder();
                class.energy += live_energy(flat(piece.marked));
                class.samples += flat(piece.marked).iter().filter(|sample| !sample.is_nan()).count() as f64;
                if segments.len() > 1 {
                    class.magnitudes[k] = encoder.magnitudes();
                }
                Ok(encoder.bare())
            })?;
            all.floor += bare.len() + split.slack();
            all.peak = all.peak.max(live_peak(flat(&split.marked)));
            Ok(())
        };
        pipeline(0..segments.len(), monitor, |&k| source.read(&segments.region(k)), look, |_, ()| Ok(()))?;
        Ok(all)
    }

    /// The number of segments.
    pub fn segments(&self) -> usize {
        self.header.segments.len()
    }

    /// The samples of segment `k`.
    pub fn region(&self, k: usize) -> Result<[Range<usize>; 3]> {
        require(k < self.segments(), "there is no such segment; see CompressionJob::segments")?;
        Ok(self.header.segments.region(k))
    }

    fn goals(&self, k: usize) -> &[f64] {
        &self.goals[k * self.sorting.classes()..][..self.sorting.classes()]
    }

    /// The bytes of segment `k` and the quality of its data, and what each of its classes used.
    fn encode(&self, k: usize, cube: &Array3<f32>, monitor: &Monitor) -> Result<(Encoded, Vec<Used>)> {
        let (bytes, used) =
            self.split(&self.region(k)?, cube).encode(self.goals(k), &self.engine, monitor)?;
        let data = used.iter().enumerate().filter(|(class, _)| !self.sorting.is_aside(*class));
        let quality = data.map(|(_, used)| used.quality).fold(Comparison::default(), Comparison::and);
        Ok(((bytes, quality), used))
    }

    /// Encodes segment `k` from the samples of its [`CompressionJob::region`].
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
        let ((bytes, Comparison { energy, error, max_error, .. }), _) =
            self.encode(k, &cube, &self.runtime.monitor)?;
        Ok(Writer(self.label(k)).double(energy).double(error).double(max_error).raw(&bytes).sealed())
    }

    /// What tells one segment of one job from every other.
    fn label(&self, k: usize) -> Vec<u8> {
        Writer(self.header.write()).number(k).double(self.goals(k).iter().sum()).finish()
    }

    pub(crate) fn assemble_on(
        &self,
        source: &dyn Source,
        segments: impl IntoIterator<Item = Result<Vec<u8>>>,
        disk: &Disk,
    ) -> Result<Report> {
        self.write(source, disk, |push| {
            segments.into_iter().enumerate().try_for_each(|(k, bytes)| {
                let bytes = bytes?;
                let mut reader = Reader::sealed(&bytes, "an encoded segment")?;
                let label = (k < self.segments()).then(|| self.label(k));
                let own = label.and_then(|label| reader.0.strip_prefix(&label[..]));
                require(
                    own.is_some(),
                    "a segment is out of order or of another job; give this job's segments from the first on",
                )?;
                reader.0 = own.unwrap_or_default();
                let quality = Comparison {
                    energy: reader.double()?,
                    error: reader.double()?,
                    max_error: reader.double()?,
                    others_changed: false,
                };
                push((reader.0.to_vec(), quality))
            })
        })
    }

    /// Writes the file, with the segments that `produce` gives to its argument.
    fn write(
        &self,
        source: &dyn Source,
        disk: &Disk,
        produce: impl FnOnce(&mut (dyn FnMut(Encoded) -> Result<()> + Send)) -> Result<()>,
    ) -> Result<Report> {
        require(
            source.shape() == self.header.segments.shape,
            "this is not the volume that the job was planned for",
        )?;
        let mut writer = PartWriter::new(disk, self.header);
        let mut quality = Comparison::default();
        self.write_source(source, &mut |part| writer.push(part))?;
        if self.header.trend_part().is_some() {
            writer.push(&[])?;
        }
        produce(&mut |(bytes, own)| {
            quality = quality.and(own);
            writer.push(&bytes)
        })?;
        let backend = if matches!(self.target, Target::Keep(_)) {
            self.runtime.chosen_adapter()?.backend
        } else {
            Backend::Cpu
        };
        Ok(Report {
            bytes: writer.finish()?,
            samples: self.samples,
            quality,
            segments: self.segments(),
            backend,
        })
    }

    /// Plans, encodes and assembles on this machine.
    pub(crate) fn run(
        compressor: &Compressor,
        source: &dyn Source,
        sorting: Sorting,
        held: u64,
        disk: &Disk,
        monitor: &Monitor,
    ) -> Result<Report> {
        let mut job = Self::plan(compressor, source, sorting, held, &monitor.part(0.0, 0.08))?;
        let mut attempts = 0;
        loop {
            let mut used = Vec::new();
            let monitor = monitor.part(if attempts == 0 { 0.08 } else { 1.0 }, 1.0);
            let report = job.write(source, disk, |push| {
                let read = |&k: &usize| source.read(&job.region(k)?);
                let encode = |&k: &usize, cube, monitor: &Monitor| job.encode(k, &cube, monitor);
                pipeline(0..job.segments(), &monitor, read, encode, |_, (encoded, own)| {
                    used.extend(own);
                    push(encoded)
                })
            })?;
            attempts += 1;
            if attempts == MOST_ATTEMPTS
                || !share_again(job.target, &job.sorting, report.bits(), &mut job.goals, &used)
            {
                return Ok(report);
            }
        }
    }

    /// The job as bytes, for workers that run the same release.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (kind, value) = match self.target {
            Target::Bits(value) => (0, value),
            Target::Snr(value) => (1, value),
            Target::MaxError(value) => (2, value),
            Target::Keep(value) => (3, value),
        };
        let mut writer = Writer(self.header.write());
        writer.number(kind).double(value).numbers(&[self.effort as usize, self.samples as usize]);
        self.sorting.write(&mut writer);
        for &goal in &self.goals {
            writer.double(goal);
        }
        writer.sealed()
    }

    /// Reads [`CompressionJob::to_bytes`], to work on `runtime`.
    pub fn from_bytes(bytes: &[u8], runtime: &Runtime) -> Result<Self> {
        let mut reader = Reader::sealed(bytes, "the job")?;
        let header = Header::read(reader.raw(HEADER_LEN)?)?;
        let target = [Target::Bits, Target::Snr, Target::MaxError, Target::Keep][reader.number(0..=3)?](
            reader.double()?,
        );
        let effort = EFFORTS[reader.number(0..=2)?].0;
        let samples = reader.number(1..=usize::MAX)? as u64;
        let sorting = Sorting::read(&mut reader, header.segments.shape)?;
        let goals =
            (0..header.segments.len() * sorting.classes()).map(|_| reader.double()).collect::<Result<_>>()?;
        sound(reader.0.is_empty(), "the job has bytes to spare")?;
        let runtime = runtime.clone();
        Ok(Self { header, target, effort, samples, sorting, goals, runtime, engine: OnceLock::new() })
    }
}

impl fmt::Debug for CompressionJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CompressionJob")
            .field("target", &self.target)
            .field("segments", &self.header.segments)
            .finish()
    }
}

impl Compressor {
    /// The bytes of a .wpk file of `cube`, and what they reach. Its mutes and nulls come back exactly.
    pub fn encode(&self, cube: ArrayView3<'_, f32>) -> Result<(Vec<u8>, Report)> {
        crate::formats::npy::cube_shape(cube.shape())?;
        let disk = Disk::memory(Path::new("the encoded bytes"), Vec::new());
        let mut search = NullSearch::new(self.null)?;
        for trace in cube.rows() {
            let trace = trace.as_standard_layout();
            let samples = trace.as_slice().unwrap_or_default();
            search.add(samples, extremes(samples));
        }
        let sorting = Sorting { nulls: search.found(), tags: None };
        let report = CompressionJob::run(self, &cube, sorting, 0, &disk, &self.runtime.monitor)?;
        Ok((disk.take(), report))
    }

    /// [`Compressor::encode`] of a section of `[traces, samples]`. It decodes as a cube with a first axis of 1.
    pub fn encode_section(&self, section: ndarray::ArrayView2<'_, f32>) -> Result<(Vec<u8>, Report)> {
        self.encode(crate::array::as_cube(section))
    }
}
