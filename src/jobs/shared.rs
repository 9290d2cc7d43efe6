//! Jobs that several machines share through a folder which all of them see.
//!
//! Every worker makes a [`SharedJob`], which runs the job's ordinary code on a thread. A scheduler has one worker
//! [advance](SharedJob::advance) to the next pass, hands that pass's tasks to any workers, and repeats until the job is
//! done. It then gives the drafts their names. Every call can be made twice, so a lost worker costs only its task.
#![allow(missing_docs, reason = "no part of the API")]

use super::figures::{self, Figures};
use crate::error::io_error;
use crate::runtime::Executor;
use crate::runtime::cluster::{Cluster, Reply, Request, SharedPass};
use crate::{
    Compressor, Denoiser, DipFilter, Error, Interpolator, Output, ReadOptions, Result, Runtime, Volume,
    Warning,
};
use ndarray::Array2;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, OnceLock};

/// What a job does.
pub enum Work {
    Compress(Compressor),
    Decompress,
    Denoise(Denoiser),
    /// The array says which traces are to be replaced.
    Interpolate(Interpolator, Option<Array2<bool>>),
    FilterDips(DipFilter),
}

impl Work {
    /// Does the job. Only denoising writes what it has `removed`.
    pub fn run(&self, volume: &Volume, output: &Output, removed: Option<&Output>) -> Result<Figures> {
        let figures = match self {
            Self::Compress(job) => figures::of_compression(&job.encode_file(volume, output)?),
            Self::Decompress if volume.is_compressed() => return volume.convert(output).map(|()| Vec::new()),
            Self::Decompress => {
                return Err(Error::Unsupported(
                    "the input is not a .wpk file; use convert for other kinds".into(),
                ));
            }
            Self::Denoise(job) => figures::of_denoising(&job.run_file_with_report(volume, output, removed)?),
            Self::Interpolate(job, missing) => figures::of_interpolation(&job.run_file_with_report(
                volume,
                missing.as_ref().map(|mask| mask.view()),
                output,
            )?),
            Self::FilterDips(job) => figures::of_filtering(&job.run_file(volume, output)?),
        };
        Ok([figures, figures::of_headers(volume)].concat())
    }
}

/// Where a job stands.
pub enum Step {
    Pass(SharedPass),
    Done(Figures),
}

/// What the job's thread leaves for its owner.
#[derive(Default)]
struct Outcome {
    volume: OnceLock<Volume>,
    figures: OnceLock<Figures>,
}

/// One worker's part in a job. Dropping it ends the job's thread.
pub struct SharedJob {
    runtime: Runtime,
    requests: Sender<Request>,
    replies: Receiver<Reply>,
    outcome: Arc<Outcome>,
    /// The message of the error that has ended the job on this worker.
    failure: Option<String>,
}

impl SharedJob {
    /// Every worker gives the same `folder`, which no other job uses, and the same draft for each target.
    pub fn new(runtime: Runtime, folder: PathBuf, targets_and_drafts: Vec<[PathBuf; 2]>) -> Self {
        let (cluster, requests, replies) = Cluster::new(folder, targets_and_drafts);
        let mut runtime = runtime;
        runtime.executor = Executor::Cluster(Arc::new(cluster));
        Self { runtime, requests, replies, outcome: Arc::default(), failure: None }
    }

    /// Returns the runtime that the work and the options of [`SharedJob::start`] must have.
    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// Starts the job on a pool of its own. The first of the `outputs` is the result.
    pub fn start(
        &self,
        work: Work,
        options: ReadOptions,
        source: PathBuf,
        outputs: Vec<Output>,
        threads: usize,
    ) -> Result<()> {
        let runtime = self.runtime.clone();
        let outcome = self.outcome.clone();
        let failed = io_error("the worker's threads".as_ref());
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        let pool = pool.map_err(|error| failed(std::io::Error::other(error)))?;
        let run = move || {
            let opened = options.open(source)?;
            let figures = work.run(outcome.volume.get_or_init(|| opened), &outputs[0], outputs.get(1))?;
            outcome.figures.get_or_init(|| figures);
            Ok(())
        };
        let run_and_reply = move || {
            // The scheduler would wait for ever on a thread that had died.
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| pool.install(run)));
            let result = result.unwrap_or_else(|_| Err(stopped("it panicked")));
            runtime.cluster().inspect(|cluster| cluster.reply(Reply::Ended(result)));
        };
        std::thread::Builder::new().spawn(run_and_reply).map(drop).map_err(failed)
    }

    /// Merges the `finished` pass, whose tasks have all run, and goes on to the next that has any.
    pub fn advance(&mut self, finished: Option<usize>) -> Result<Step> {
        match self.ask(Request::Advance { finished })? {
            Reply::Reached(pass) => Ok(Step::Pass(pass)),
            _ => {
                self.outcome.figures.get().cloned().map(Step::Done).ok_or_else(|| stopped("it has no result"))
            }
        }
    }

    pub fn run_task(&mut self, pass: usize, task: usize) -> Result<()> {
        self.ask(Request::Task { pass, task }).map(drop)
    }

    /// Returns the warnings of this worker so far.
    pub fn warnings(&self) -> Vec<Warning> {
        let of_volume = self.outcome.volume.get().map(Volume::typed_warnings).unwrap_or_default();
        of_volume.into_iter().chain(self.runtime.warnings().into_iter().map(Warning::from)).collect()
    }

    fn ask(&mut self, request: Request) -> Result<Reply> {
        if let Some(failure) = &self.failure {
            return Err(stopped(failure));
        }
        if self.outcome.figures.get().is_some() {
            return Ok(Reply::Ended(Ok(())));
        }
        _ = self.requests.send(request);
        match self.replies.recv().map_err(|_| stopped("its thread has ended"))? {
            Reply::Ended(Err(error)) => {
                self.failure = Some(error.to_string());
                Err(error)
            }
            reply => Ok(reply),
        }
    }
}

fn stopped(cause: &str) -> Error {
    Error::InvalidArgument(format!("the job has stopped on this worker: {cause}"))
}
