//! Compression of a volume as a plan, independent segments, and their assembly.

use super::bytes::{Reader, Writer, sound};
use super::container::{HEADER_LEN, Header, PartWriter};
use super::encode::{Encoded, SegmentEncoder};
use super::rate::{Magnitudes, Measure};
use super::segment::{Frame, read_trend, write_trend};
use super::target::EFFORTS;
use super::{Compressor, Effort, Report, Target, headers};
use crate::backend::AnyEngine;
use crate::error::require;
use crate::monitor::Monitor;
use crate::ranges::{cells, sides};
use crate::samples::{Comparison, check_finite, energy, flat, peak};
use crate::segments::{Segments, pipeline};
use crate::sparse::{coarse_engine, fit_memory};
use crate::tiling::Settings;
use crate::trend::{CellSums, Trend};
use crate::volume::Source;
use crate::volume::disk::Disk;
use crate::{Backend, Error, Result, Runtime};
use ndarray::{Array3, ArrayView3};
use std::fmt;
use std::ops::Range;
use std::sync::OnceLock;

/// Bytes that encoding holds for each sample of a segment, the next one's reading included.
const CODEC_MEMORY: u64 = 34;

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
    /// Each segment's bytes, squared error, largest error or coefficients, as the target has it.
    goals: Vec<f64>,
    trend_part: Vec<u8>,
    trend: Option<Trend>,
    runtime: Runtime,
    /// The plan that all segments share.
    engine: OnceLock<AnyEngine>,
}

/// What the first pass over a volume learns.
struct Overview {
    energy: f64,
    peak: f32,
    sums: CellSums,
    magnitudes: Vec<Magnitudes>,
    /// The bytes of each segment with no layers.
    floors: Vec<f64>,
}

impl CompressionJob {
    /// Plans for `source`, which itself takes `held` bytes of the budget.
    pub(crate) fn plan(
        compressor: &Compressor,
        source: &dyn Source,
        held: u64,
        monitor: &Monitor,
    ) -> Result<Self> {
        let Compressor { target, effort, segment, ref runtime } = *compressor;
        target.check()?;
        runtime.check_backend()?;
        let need = |sides| {
            held + if let Target::Keep(share) = target {
                fit_memory(sides, share)
            } else {
                CODEC_MEMORY * cells(sides)
            }
        };
        let segments = Segments::within(source.shape(), 0, segment, runtime.budget(), need)?;
        let (survey, mut source_parts, mut fixed) = (source.survey()?, 0, 0);
        headers::write_parts(source, &mut |part| {
            (source_parts, fixed) = (source_parts + 1, fixed + part.len() as u64);
            monitor.report(0.0)
        })?;
        let integers = survey.map(|survey| survey.records.format).filter(|format| format.range().is_some());
        let header = Header { segments, rank: source.rank(), integers, source_parts };
        let samples = survey.map_or(cells(segments.shape), |survey| {
            survey.geometry.cells.traces() * segments.shape[2] as u64
        });
        let (goals, trend_part, runtime, engine) = (Vec::new(), Vec::new(), runtime.clone(), OnceLock::new());
        let mut job =
            Self { header, target, effort, samples, goals, trend_part, trend: None, runtime, engine };

        let overview = job.look_over(source, monitor)?;
        if segments.len() > 1 {
            let (mean, count) = overview.sums.mean();
            let deviation = (overview.energy / count.max(1.0) - mean * mean).max(0.0).sqrt();
            job.trend_part = write_trend(
                &overview.sums.trend(),
                mean,
                (deviation / 4.0).max(1e-5 * f64::from(overview.peak)),
            );
            job.trend = read_trend(&job.trend_part, &header)?;
        }
        if let Target::MaxError(bound) = target
            && bound < 2e-7 * f64::from(overview.peak)
            && source.is_rounded()?
        {
            return Err(Error::TargetOutOfReach(format!(
                "samples are read as 32-bit floats, which changes these by up to {:.1e}; ask for that error or more",
                2.1e-7 * overview.peak
            )));
        }
        job.goals = job.share_out(&overview, fixed + header.frame_len() + job.trend_part.len() as u64)?;
        Ok(job)
    }

    fn frame(&self) -> Frame<'_> {
        Frame { header: &self.header, trend: self.trend.as_ref(), runtime: &self.runtime }
    }

    fn look_over(&self, source: &dyn Source, monitor: &Monitor) -> Result<Overview> {
        let segments = self.header.segments;
        let mut all = Overview {
            energy: 0.0,
            peak: 0.0,
            sums: CellSums::new(&segments),
            magnitudes: Vec::new(),
            floors: Vec::new(),
        };
        let look = |region: &_, cube: Array3<f32>, monitor: &Monitor| {
            all.energy += energy(flat(&cube));
            all.peak = all.peak.max(peak(flat(&cube)).unwrap_or(0.0));
            let encoder = SegmentEncoder::new(self.frame(), region, &cube, self.effort, monitor);
            all.floors.push(encoder.bare().len() as f64);
            all.magnitudes.push(if segments.len() > 1 {
                encoder.magnitudes()
            } else {
                Magnitudes::default()
            });
            if segments.len() > 1 {
                all.sums.add(region, &cube);
            }
            Ok(())
        };
        pipeline(segments.regions(), monitor, |region| source.read(region), look, |_, ()| Ok(()))?;
        Ok(all)
    }

    /// Divides the target among the segments. `fixed` is the size of all else in the file.
    fn share_out(&self, overview: &Overview, fixed: u64) -> Result<Vec<f64>> {
        let (all, samples) = (&overview.magnitudes, self.samples as f64);
        let shares = |measure: Measure, total: f64| {
            let step = measure.step_for(all, total);
            let weights: Vec<f64> = all.iter().map(|one| measure.of(one, step) + 1e-200).collect();
            let sum: f64 = weights.iter().sum();
            weights.into_iter().map(move |weight| total * (weight / sum))
        };
        Ok(match self.target {
            Target::Bits(bits) => {
                // The coarse grid can lengthen a segment's exponent by a byte.
                let spare = f64::from(u8::from(self.trend.is_some()));
                let least = fixed as f64 + overview.floors.iter().map(|floor| floor + spare).sum::<f64>();
                let room = (bits.min(1e6) * samples / 8.0).floor() - least;
                if room < 0.0 {
                    return Err(Error::TargetOutOfReach(format!(
                        "{bits} bits a sample is {} bytes, but the headers alone take {least}; ask for more than {:.4} bits, or for an SNR",
                        room + least,
                        8.0 * least / samples + 5e-5
                    )));
                }
                shares(Measure::Bytes, room)
                    .zip(&overview.floors)
                    .map(|(share, floor)| share + floor + spare)
                    .collect()
            }
            Target::Snr(snr) => {
                shares(Measure::Error, overview.energy * 10f64.powf(-snr / 10.0) * (1.0 - 1e-5)).collect()
            }
            Target::MaxError(bound) => vec![bound; all.len()],
            // A kept coefficient takes about two bytes.
            Target::Keep(share) => {
                shares(Measure::Bytes, 2.0 * (share * samples).max(1.0)).map(|bytes| bytes / 2.0).collect()
            }
        })
    }

    /// The number of segments.
    pub fn segments(&self) -> usize {
        self.goals.len()
    }

    /// The samples of segment `k`.
    pub fn region(&self, k: usize) -> Result<[Range<usize>; 3]> {
        require(k < self.segments(), "there is no such segment; see CompressionJob::segments")?;
        Ok(self.header.segments.region(k))
    }

    fn encode(&self, k: usize, cube: &Array3<f32>, monitor: &Monitor) -> Result<Encoded> {
        let (region, goal) = (self.region(k)?, self.goals[k]);
        let encoder = SegmentEncoder::new(self.frame(), &region, cube, self.effort, monitor);
        match self.target {
            Target::Bits(_) => encoder.into_size(goal as usize),
            Target::Snr(_) => encoder.into_error(goal),
            Target::MaxError(_) => encoder.into_bound(goal),
            Target::Keep(_) => {
                let engine = match self.engine.get() {
                    Some(engine) => engine,
                    None => {
                        let runtime = self.runtime.for_segments();
                        let engine =
                            coarse_engine(self.header.segments.sides(), &Settings::default(), &runtime)?;
                        self.engine.get_or_init(|| engine)
                    }
                };
                encoder.into_count(goal as usize, engine)
            }
        }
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
        check_finite(&cube, &region)?;
        let (bytes, Comparison { energy, error, max_error }) =
            self.encode(k, &cube, &self.runtime.monitor)?;
        Ok(Writer(self.label(k)).double(energy).double(error).double(max_error).raw(&bytes).sealed())
    }

    /// What tells one segment of one job from every other.
    fn label(&self, k: usize) -> Vec<u8> {
        Writer(self.header.write())
            .number(k)
            .double(self.goals[k])
            .raw(&crc32fast::hash(&self.trend_part).to_le_bytes())
            .finish()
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
        let (mut writer, mut quality) = (PartWriter::new(disk, self.header), Comparison::default());
        headers::write_parts(source, &mut |part| writer.push(part))?;
        if self.header.trend_part().is_some() {
            writer.push(&self.trend_part)?;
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
        held: u64,
        disk: &Disk,
    ) -> Result<Report> {
        let monitor = &compressor.runtime.monitor;
        let (mut job, mut attempts) = (Self::plan(compressor, source, held, &monitor.part(0.0, 0.08))?, 0);
        loop {
            let (mut used, monitor) = (Vec::new(), monitor.part(if attempts == 0 { 0.08 } else { 1.0 }, 1.0));
            let report = job.write(source, disk, |push| {
                let (read, encode) = (
                    |&k: &usize| source.read(&job.region(k)?),
                    |&k: &usize, cube, monitor: &Monitor| job.encode(k, &cube, monitor),
                );
                pipeline(0..job.segments(), &monitor, read, encode, |_, encoded| {
                    used.push((encoded.0.len() as f64, encoded.1.error));
                    push(encoded)
                })
            })?;
            attempts += 1;
            if attempts == 4 || !job.share_again(&report, &used) {
                return Ok(report);
            }
        }
    }

    /// If the file fell short of its target because some segments could not use their shares,
    /// gives what they left to the others, and returns true. `used` has each one's bytes and error.
    fn share_again(&mut self, report: &Report, used: &[(f64, f64)]) -> bool {
        let used: Vec<f64> = match self.target {
            Target::Bits(bits) if report.bits() < 0.97 * bits && report.quality.error > 0.0 => {
                used.iter().map(|own| own.0).collect()
            }
            Target::Snr(snr) if report.quality.snr() > snr + 0.5 => used.iter().map(|own| own.1).collect(),
            _ => return false,
        };
        let filled: Vec<bool> = used.iter().zip(&self.goals).map(|(used, goal)| *used > 0.9 * goal).collect();
        let sum = |values: &[f64], which: bool| {
            values
                .iter()
                .zip(&filled)
                .filter(|(_, filled)| **filled == which)
                .map(|(value, _)| value)
                .sum::<f64>()
        };
        let gain = 1.0 + (sum(&self.goals, false) - sum(&used, false)) / sum(&self.goals, true);
        for ((goal, used), filled) in self.goals.iter_mut().zip(&used).zip(&filled) {
            *goal = if *filled { *goal * gain } else { *used };
        }
        gain.is_finite() && gain > 1.005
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
        writer
            .number(kind)
            .double(value)
            .numbers(&[self.effort as usize, self.samples as usize])
            .blob(&self.trend_part);
        self.goals.iter().fold(&mut writer, |writer, &goal| writer.double(goal)).sealed()
    }

    /// Reads [`CompressionJob::to_bytes`], to work on `runtime`.
    pub fn from_bytes(bytes: &[u8], runtime: &Runtime) -> Result<Self> {
        let mut reader = Reader::sealed(bytes, "the job")?;
        let header = Header::read(reader.raw(HEADER_LEN)?)?;
        let target = [Target::Bits, Target::Snr, Target::MaxError, Target::Keep][reader.number(0..=3)?](
            reader.double()?,
        );
        let (effort, samples) = (EFFORTS[reader.number(0..=2)?].0, reader.number(1..=usize::MAX)? as u64);
        let trend_part = reader.blob()?.to_vec();
        let goals = (0..header.segments.len()).map(|_| reader.double()).collect::<Result<_>>()?;
        sound(reader.0.is_empty(), "the job has bytes to spare")?;
        let (trend, runtime) = (read_trend(&trend_part, &header)?, runtime.clone());
        Ok(Self {
            header,
            target,
            effort,
            samples,
            goals,
            trend_part,
            trend,
            runtime,
            engine: OnceLock::new(),
        })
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
