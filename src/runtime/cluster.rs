//! One worker's side of the passes that several machines share through a folder.
//!
//! The job runs on a thread of its own, and stops at each pass until a scheduler says what to do there: run a task, which
//! is some of the pass's items, or merge all tasks' results. Either leaves a file in the folder, and can be done twice.
//! A worker gets past a pass by reading its merged result, so one that joins late soon catches up.

use super::stages::Results;
use crate::error::io_error;
use crate::parallel::lock;
use crate::wire::{Wire, malformed, wire_struct};
use crate::{Error, Result};
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};

/// A pass has at most this many tasks. That keeps a thousand workers busy, and is few for a scheduler.
const MAX_TASKS: usize = 4096;

/// What a scheduler asks of a worker. Passes are numbered from 0.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Request {
    Task {
        pass: usize,
        task: usize,
    },
    /// Goes on to the next pass whose tasks have yet to run. Those of the `finished` one have all run.
    Advance {
        finished: Option<usize>,
    },
}

/// A pass whose tasks have to run.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "no part of the API")]
pub struct SharedPass {
    pub number: usize,
    pub tasks: usize,
    /// The fractions of the job at which it starts and ends.
    pub progress: [f64; 2],
}

/// A worker's answer.
#[derive(Debug)]
pub(crate) enum Reply {
    TaskDone,
    Reached(SharedPass),
    /// The job's code has returned, or will with this error.
    Ended(Result<()>),
}

/// Where some bytes lie in the folder.
#[derive(Clone, Debug)]
pub(crate) struct StoredBytes {
    file: String,
    pub start: u64,
    pub len: u64,
}
wire_struct!(StoredBytes { file, start, len });

#[derive(Debug)]
struct Link {
    requests: Receiver<Request>,
    /// The request that has been received and not yet answered.
    open_request: Option<Request>,
    next_pass: usize,
    has_failed: bool,
}

#[derive(Debug)]
pub(crate) struct Cluster {
    folder: PathBuf,
    /// Each of the job's targets, and the hidden file that is written in its place.
    drafts: Vec<[PathBuf; 2]>,
    link: Mutex<Link>,
    replies: Sender<Reply>,
    /// The file in which the running task stores bytes, and where it ends.
    bulk: Mutex<Option<(File, StoredBytes)>>,
}

type Task<'a> = &'a mut dyn FnMut(Range<usize>) -> Result<Vec<Vec<u8>>>;
type Merge<'a> = &'a mut dyn FnMut(Results<'_, Vec<u8>>) -> Result<Vec<u8>>;

impl Cluster {
    /// Returns a worker's side of a job, and the ends by which its scheduler talks to it.
    pub fn new(folder: PathBuf, drafts: Vec<[PathBuf; 2]>) -> (Self, Sender<Request>, Receiver<Reply>) {
        let (ask, requests) = channel();
        let (replies, answers) = channel();
        let link = Link { requests, open_request: None, next_pass: 0, has_failed: false };
        (Self { folder, drafts, link: link.into(), replies, bulk: Mutex::default() }, ask, answers)
    }

    pub fn draft_of(&self, target: &Path) -> Result<&Path> {
        let found = self.drafts.iter().find(|[own, _]| own == target).map(|[_, draft]| draft.as_path());
        found.ok_or_else(|| {
            Error::InvalidArgument(format!("{} is not a target of this job", target.display()))
        })
    }

    /// Answers the scheduler. If that has gone, the next wait for a request ends the job.
    pub fn reply(&self, reply: Reply) {
        _ = self.replies.send(reply);
    }

    /// Serves requests until the next pass has been merged, and returns its result.
    pub(super) fn pass(
        &self,
        count: usize,
        progress: [f64; 2],
        task: Task<'_>,
        merge: Merge<'_>,
    ) -> Result<Vec<u8>> {
        let link = &mut *self.link.try_lock().expect("passes are not nested");
        if link.has_failed {
            return Err(Error::Cancelled);
        }
        // The error goes straight to the scheduler. If the job's code handled it, this worker would part from the rest.
        self.serve(link, count, progress, task, merge).map_err(|error| {
            link.has_failed = true;
            self.reply(Reply::Ended(Err(error)));
            Error::Cancelled
        })
    }

    fn serve(
        &self,
        link: &mut Link,
        count: usize,
        progress: [f64; 2],
        task: Task<'_>,
        merge: Merge<'_>,
    ) -> Result<Vec<u8>> {
        let pass = link.next_pass;
        link.next_pass += 1;
        let tasks = count.min(MAX_TASKS);
        let first_item = |task: usize| (task as u64 * count as u64 / tasks as u64) as usize;
        let merged_name = format!("{pass}-merged");
        loop {
            let request = match link.open_request {
                Some(request) => request,
                None => *link.open_request.insert(link.requests.recv().map_err(|_| Error::Cancelled)?),
            };
            let reply = match request {
                Request::Task { pass: wanted, task: number } if wanted == pass && number < tasks => {
                    let results = task(first_item(number)..first_item(number + 1))?;
                    // On a network's file system, other machines see the bytes only after this, and so do errors.
                    if let Some((file, _)) = lock(&self.bulk).take() {
                        file.sync_data().map_err(io_error(&self.folder))?;
                    }
                    self.write(&format!("{pass}-{number}"), count, &results.to_wire())?;
                    Reply::TaskDone
                }
                Request::Task { pass: wanted, .. } if wanted < pass => Reply::TaskDone,
                Request::Task { .. } => return self.read(&merged_name, count),
                Request::Advance { finished } if finished > Some(pass) => {
                    return self.read(&merged_name, count);
                }
                Request::Advance { finished } if finished == Some(pass) || tasks == 0 => {
                    if self.folder.join(&merged_name).exists() {
                        return self.read(&merged_name, count);
                    }
                    let merged = merge(&mut (0..tasks).flat_map(|task| self.results(pass, task, count)))?;
                    return self.write(&merged_name, count, &merged).map(|()| merged);
                }
                Request::Advance { .. } => Reply::Reached(SharedPass { number: pass, tasks, progress }),
            };
            link.open_request = None;
            self.reply(reply);
        }
    }

    /// Returns the results of a task's items.
    fn results(&self, pass: usize, task: usize, count: usize) -> Vec<Result<Vec<u8>>> {
        match self.read(&format!("{pass}-{task}"), count).and_then(|bytes| Vec::from_wire(&bytes)) {
            Ok(results) => results.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        }
    }

    /// Returns what seals `bytes` as a file of a pass of `count` items, by this release.
    fn seal(bytes: &[u8], count: usize) -> [u8; 4] {
        let mut checksum = crc32fast::Hasher::new_with_initial(count as u32);
        checksum.update(env!("CARGO_PKG_VERSION").as_bytes());
        checksum.update(bytes);
        checksum.finalize().to_le_bytes()
    }

    /// Writes a file that appears whole or not at all.
    fn write(&self, name: &str, count: usize, bytes: &[u8]) -> Result<()> {
        let path = self.folder.join(name);
        let failed = io_error(&path);
        let mut file = tempfile::NamedTempFile::new_in(&self.folder).map_err(&failed)?;
        file.write_all(bytes).and_then(|()| file.write_all(&Self::seal(bytes, count))).map_err(&failed)?;
        file.into_temp_path().persist(&path).map_err(|failure| failed(failure.error))
    }

    fn read(&self, name: &str, count: usize) -> Result<Vec<u8>> {
        let path = self.folder.join(name);
        let mut bytes = std::fs::read(&path).map_err(io_error(&path))?;
        let seal = bytes.split_off(bytes.len().saturating_sub(4));
        if seal == Self::seal(&bytes, count) { Ok(bytes) } else { Err(malformed()) }
    }

    /// Appends `bytes` to the running task's file. Each attempt at a task has a file of its own.
    pub fn store(&self, bytes: &[u8]) -> Result<StoredBytes> {
        let failed = io_error(&self.folder);
        let mut bulk = lock(&self.bulk);
        let (file, last) = match &mut *bulk {
            Some(bulk) => bulk,
            None => {
                let temporary = tempfile::NamedTempFile::new_in(&self.folder).map_err(&failed)?;
                let (file, path) = temporary.keep().map_err(|failure| failed(failure.error))?;
                let name = path.file_name().unwrap_or_default().to_string_lossy().into();
                bulk.insert((file, StoredBytes { file: name, start: 0, len: 0 }))
            }
        };
        file.write_all(bytes).map_err(&failed)?;
        last.start += last.len;
        last.len = bytes.len() as u64;
        Ok(last.clone())
    }

    pub fn path_of(&self, stored: &StoredBytes) -> PathBuf {
        self.folder.join(&stored.file)
    }
}
