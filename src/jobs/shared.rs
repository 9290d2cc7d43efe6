//! Jobs whose segments are shared among machines that see one folder.
//!
//! A job runs in rounds. One machine takes a *step*, which leaves a plan in the folder. Any machines
//! then run the plan's segments, and each leaves its result there. The next step takes those in, and
//! either plans again or writes the output. A step or a segment can be run twice, and so can be retried.
#![allow(missing_docs, reason = "no part of the API")]

use super::crew::{Briefing, Crew, OTHER_VOLUME, Restored};
use super::figures::{self, Figures};
use super::panels::LastEngine;
use crate::array::{Region, flat, sides, whole};
use crate::codec::bytes::{Reader, Writer};
use crate::codec::planning::worker_result;
use crate::error::io_error;
use crate::error::require;
use crate::formats::Source;
use crate::volume::{Panels, Store};
use crate::{
    CompressionJob, Compressor, Denoiser, Denoising, Error, FirstPass, Interpolator, Output, Report, Result,
    SampleFormat, Volume,
};
use ndarray::{Array2, Array3};
use std::io::Write;
use std::path::PathBuf;

/// What a job does.
pub enum Work {
    Compress(Compressor),
    Decompress,
    Denoise(Denoiser),
    /// With the traces that are to be replaced.
    Interpolate(Interpolator, Option<Array2<bool>>),
}

/// What a job reports.
pub enum Outcome {
    Compressed(Report),
    Decompressed,
    Denoised(Denoising),
    /// The traces that were filled.
    Interpolated(u64),
}

impl Outcome {
    pub fn figures(&self) -> Figures {
        match self {
            Self::Compressed(report) => figures::of_compression(report),
            Self::Decompressed => Vec::new(),
            Self::Denoised(report) => figures::of_denoising(report),
            Self::Interpolated(filled) => figures::of_interpolation(*filled),
        }
    }
}

/// What follows a step.
pub enum Step {
    /// This many segments are to be run.
    Segments(usize),
    Done(Outcome),
}

impl Work {
    /// Does all of it on this machine. Only denoising writes what it has `removed`.
    pub fn run(&self, volume: &Volume, output: &Output, removed: Option<&Output>) -> Result<Outcome> {
        match self {
            Self::Compress(job) => job.encode_file(volume, output).map(Outcome::Compressed),
            Self::Decompress => {
                segments_of(volume)?;
                volume.convert(output).map(|()| Outcome::Decompressed)
            }
            Self::Denoise(job) => job.run_file_with_report(volume, output, removed).map(Outcome::Denoised),
            Self::Interpolate(job, missing) => job
                .run_file(volume, missing.as_ref().map(|mask| mask.view()), output)
                .map(Outcome::Interpolated),
        }
    }
}

fn segments_of(volume: &Volume) -> Result<crate::streaming::Segments> {
    match &volume.store {
        Store::Archive(archive) => Ok(archive.segments()),
        _ => Err(Error::Unsupported("the input is not a .wpk file; use convert for other kinds".into())),
    }
}

/// The plan of one round.
enum Round {
    Looking(Box<FirstPass>),
    Encoding(Box<CompressionJob>),
    /// With the number of segments.
    Decoding(usize),
    Restoring(Box<Briefing>),
}

impl Round {
    fn segments(&self) -> usize {
        match self {
            Self::Looking(pass) => pass.segments(),
            Self::Encoding(job) => job.segments(),
            Self::Decoding(count) => *count,
            Self::Restoring(briefing) => briefing.segments(),
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        match self {
            Self::Looking(pass) => _ = writer.number(0).blob(&pass.to_bytes()),
            Self::Encoding(job) => _ = writer.number(1).blob(&job.to_bytes()),
            Self::Decoding(count) => _ = writer.number(2).number(*count),
            Self::Restoring(briefing) => briefing.write(writer.number(3)),
        }
        writer.sealed()
    }

    fn from_bytes(bytes: &[u8], volume: &Volume) -> Result<Self> {
        let mut reader = Reader::sealed(bytes, "a job's plan")?;
        Ok(match reader.number(0..=3)? {
            0 => Self::Looking(FirstPass::from_bytes(reader.blob()?, &volume.runtime)?.into()),
            1 => Self::Encoding(CompressionJob::from_bytes(reader.blob()?, &volume.runtime)?.into()),
            2 => Self::Decoding(reader.number(0..=usize::MAX)?),
            _ => Self::Restoring(Briefing::read(&mut reader)?.into()),
        })
    }
}

/// One machine's part in a job. It keeps the round's plan, and its engine, from one segment to the next.
pub struct SharedJob {
    work: Work,
    volume: Volume,
    folder: Folder,
    kept: Option<(usize, Round)>,
    engines: LastEngine,
}

impl SharedJob {
    /// Every machine gives the same `work`, `volume` and `folder`, which no other job uses.
    pub fn new(work: Work, volume: Volume, folder: PathBuf) -> Self {
        Self { work, volume, folder: Folder(folder), kept: None, engines: LastEngine::default() }
    }

    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Takes the step that comes before the segments of `round`. That of round 0 only checks the outputs.
    pub fn step(&mut self, round: usize, output: &Output, removed: Option<&Output>) -> Result<Step> {
        // A step has the whole budget, and may change the plan that it reads.
        self.kept = None;
        self.engines = LastEngine::default();
        let Some(last) = round.checked_sub(1) else {
            return self.announce(round, &self.first_round(output, removed)?);
        };
        let volume = &self.volume;
        let plan = self.plan(last)?;
        let results = (0..plan.segments()).map(|k| self.folder.result(last, k));
        match (plan, &self.work) {
            (Round::Looking(mut pass), _) => match pass.finish(volume, results)? {
                Some(job) => self.announce(round, &Round::Encoding(job.into())),
                None => self.announce(round, &Round::Looking(pass)),
            },
            (Round::Encoding(mut job), _) => match job.finish(volume, results, output)? {
                Some(report) => Ok(Step::Done(Outcome::Compressed(report))),
                None => self.announce(round, &Round::Encoding(job)),
            },
            (Round::Decoding(_), _) => {
                let decoded = Decoded { volume, folder: &self.folder };
                volume.extract_from(&decoded, whole(volume.shape()), output)?;
                Ok(Step::Done(Outcome::Decompressed))
            }
            (Round::Restoring(briefing), work) => {
                let restored = |k| self.folder.open(last, k, |mut reader| Restored::read(&mut reader));
                let segments = &mut (0..briefing.segments()).map(restored);
                let crew = &mut Crew::Workers { briefing: &briefing, segments };
                Ok(Step::Done(match work {
                    Work::Denoise(job) => Outcome::Denoised(job.write_file(volume, output, removed, crew)?),
                    Work::Interpolate(job, missing) => {
                        let missing = missing.as_ref().map(|mask| mask.view());
                        Outcome::Interpolated(job.write_file(volume, missing, output, crew)?)
                    }
                    _ => return Err(other_job()),
                }))
            }
        }
    }

    fn first_round(&self, output: &Output, removed: Option<&Output>) -> Result<Round> {
        let volume = &self.volume;
        output.kind(&[volume], matches!(self.work, Work::Compress(_)))?;
        Ok(match &self.work {
            Work::Compress(job) => Round::Looking(job.first_pass(volume)?.into()),
            Work::Decompress => Round::Decoding(segments_of(volume)?.len()),
            Work::Denoise(job) => Round::Restoring(job.briefing(volume, output, removed)?.into()),
            Work::Interpolate(job, missing) => Round::Restoring(
                job.briefing(volume, missing.as_ref().map(|mask| mask.view()), output)?.into(),
            ),
        })
    }

    fn announce(&self, round: usize, plan: &Round) -> Result<Step> {
        self.folder.write(&format!("plan-{round}"), &plan.to_bytes())?;
        Ok(Step::Segments(plan.segments()))
    }

    fn plan(&self, round: usize) -> Result<Round> {
        Round::from_bytes(&self.folder.read(&format!("plan-{round}"))?, &self.volume)
    }

    /// Runs segment `k` of `round`.
    pub fn run_segment(&mut self, round: usize, k: usize) -> Result<()> {
        let plan = match self.kept.take().filter(|(kept, _)| *kept == round) {
            Some((_, plan)) => plan,
            None => self.plan(round)?,
        };
        let plan = &self.kept.insert((round, plan)).1;
        require(k < plan.segments(), OTHER_VOLUME)?;
        let volume = &self.volume;
        let mut writer = worker_result::start(round as u32, k);
        let result = match plan {
            Round::Looking(pass) => pass.read_segment(k, volume)?,
            Round::Encoding(job) => job.encode_segment_of(k, volume)?,
            Round::Decoding(_) => {
                let region = segments_of(volume)?.region(k);
                if volume.word_format().is_wide() {
                    let words = volume.read_words(&region)?;
                    writer.raw(bytemuck::cast_slice(words.as_slice().unwrap_or_default())).sealed()
                } else {
                    writer.raw(bytemuck::cast_slice(flat(&Source::read(volume, &region)?))).sealed()
                }
            }
            Round::Restoring(briefing) => {
                restore(&self.work, volume, briefing, k, &mut self.engines)?.write(&mut writer);
                writer.sealed()
            }
        };
        self.folder.write(&format!("{round}-{k}"), &result)
    }
}

fn restore(
    work: &Work,
    volume: &Volume,
    briefing: &Briefing,
    k: usize,
    engines: &mut LastEngine,
) -> Result<Restored> {
    let (brief, number) = briefing.find(k)?;
    let region = brief.segments.region(number);
    let (line, role) = brief.panel;
    let panels = Panels::new(&briefing.content, &briefing.dims, volume.options.gathers);
    let panel = panels.holding(line, role).ok_or_else(other_job)?;
    match work {
        Work::Denoise(job) => {
            require(volume.shape() == briefing.content.shape(), OTHER_VOLUME)?;
            let input = panel.read(volume, &brief.segments.window(&region))?;
            job.restore(brief, &region, &input, engines, &job.runtime.monitor)
        }
        Work::Interpolate(job, _) => {
            let source = volume.finer_samples(job.finer)?;
            require(source.shape() == briefing.content.shape(), OTHER_VOLUME)?;
            let known = super::interpolate::known(&panel, brief, &source, &brief.segments.window(&region))?;
            job.restore(brief, &region, known, engines, &job.runtime.monitor)
        }
        _ => Err(other_job()),
    }
}

fn other_job() -> Error {
    Error::InvalidArgument(
        "the folder holds the plan of another job; give each job a folder of its own".into(),
    )
}

/// Where the machines leave plans and results. Each file appears whole or not at all.
struct Folder(PathBuf);

impl Folder {
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.0.join(name);
        let failed = io_error(&path);
        let mut file = tempfile::NamedTempFile::new_in(&self.0).map_err(&failed)?;
        file.write_all(bytes).map_err(&failed)?;
        // On a network's file system, closing is what shows the bytes to other machines.
        file.into_temp_path().persist(&path).map_err(|failure| failed(failure.error))
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let path = self.0.join(name);
        std::fs::read(&path).map_err(io_error(&path))
    }

    fn result(&self, round: usize, k: usize) -> Result<Vec<u8>> {
        self.read(&format!("{round}-{k}"))
    }

    /// Has `read` take in a letter that [`SharedJob::run_segment`] has labelled itself.
    fn open<T>(&self, round: usize, k: usize, read: impl FnOnce(Reader<'_>) -> Result<T>) -> Result<T> {
        read(worker_result::open(round as u32, k, &self.result(round, k)?)?)
    }
}

/// The segments of a .wpk file, as workers have decoded them.
struct Decoded<'a> {
    volume: &'a Volume,
    folder: &'a Folder,
}

impl Decoded<'_> {
    /// The values of the segment that is `region`.
    fn segment<T: bytemuck::Pod>(&self, region: &Region) -> Result<Array3<T>> {
        let k = segments_of(self.volume)?.touching(region).next().ok_or_else(other_job)?;
        let values = self.folder.open(0, k, |reader| Ok(bytemuck::pod_collect_to_vec(reader.0)))?;
        Array3::from_shape_vec(sides(region), values).map_err(|_| other_job())
    }
}

impl Source for Decoded<'_> {
    fn shape(&self) -> [usize; 3] {
        self.volume.shape()
    }

    fn word_format(&self) -> SampleFormat {
        self.volume.word_format()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let format = self.word_format();
        if format.is_wide() {
            Ok(self.segment(region)?.mapv(|word| format.sample(word)))
        } else {
            self.segment(region)
        }
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        self.segment(region)
    }
}
