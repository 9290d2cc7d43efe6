//! An open volume of any kind.

use super::FileKind;
use super::store::{OwnedCube, Store};
use crate::array::{Null, Region, cells, sides, whole};
use crate::codec::Archive;
use crate::error::require;
use crate::formats::disk::Disk;
use crate::formats::header_pass::variation_of;
use crate::formats::label::{HeaderVariation, Verdict};
use crate::formats::npy::cube_shape;
use crate::formats::{Headers, Source};
use crate::runtime::lock;
use crate::{Backend, Remedy, Result, Runtime, SampleFormat, Warning};
use ndarray::Array3;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

/// The user's settings for how a volume's samples are interpreted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SampleOptions {
    pub zero_non_finite: bool,
    pub trust_headers: bool,
    pub null: Null,
    pub depth: bool,
    pub gathers: bool,
    /// The sample interval in microseconds, for a volume whose headers give none.
    pub interval: Option<f64>,
    /// The metres between traces along the first two axes.
    pub spacing: Option<[f64; 2]>,
}

/// What the jobs on a volume have taken from its headers, for their summaries.
#[derive(Clone, Copy, Default)]
pub(crate) struct UsedHeaders {
    /// What the traces of a gather have in common.
    pub gather_key: Option<&'static str>,
    /// The metres between traces along each axis.
    pub spacing: [Option<f64>; 2],
    /// The lowest and the highest weight and delay, if they differ and were applied.
    pub weights: Option<[f64; 2]>,
    pub delays: Option<[f64; 2]>,
}

/// A section or a cube in a file of any kind and size, with time as its last axis.
///
/// The first axis is the inline, the shot or the gather, and a section has a first axis of length 1.
/// Absent traces read as zeros. The cubes of a series, in an array of more than three axes, follow
/// each other along the first.
///
/// ```
/// use wavepackets::{Output, Volume, ndarray::{Array3, s}};
///
/// let cube = Array3::from_shape_fn([4, 5, 6], |(x, y, t)| (100 * x + 10 * y + t) as f32);
/// let folder = tempfile::tempdir()?;
/// let path = folder.path().join("cube.sgy");
/// Volume::from_array(cube.clone())?.convert(&Output::new(&path))?;
///
/// let volume = Volume::open(&path)?;
/// assert_eq!(volume.read_region([1..3, 0..5, 2..4])?, cube.slice(s![1..3, .., 2..4]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Volume {
    pub(crate) store: Arc<Store>,
    pub(crate) kind: FileKind,
    pub(crate) dims: Vec<usize>,
    pub(crate) options: SampleOptions,
    /// It is known from the start for SEG-Y and SU, whose headers are all read when they are opened.
    pub(super) variation: Arc<OnceLock<HeaderVariation>>,
    /// Which of their labels are believed, once a job has tested them.
    pub(super) verdict: Arc<OnceLock<Verdict>>,
    pub(super) used_headers: Arc<Mutex<UsedHeaders>>,
    pub(crate) runtime: Runtime,
    pub(super) warnings: Arc<Mutex<Vec<Warning>>>,
}

impl Volume {
    /// Wraps a cube in memory, for the jobs that write files.
    pub fn from_array(cube: Array3<f32>) -> Result<Self> {
        cube_shape(cube.shape())?;
        Ok(Self {
            dims: cube.shape().to_vec(),
            store: Store::Array(OwnedCube(cube)).into(),
            kind: FileKind::Raw,
            options: SampleOptions::default(),
            variation: Arc::default(),
            verdict: Arc::default(),
            used_headers: Arc::default(),
            runtime: Runtime::new(),
            warnings: Arc::default(),
        })
    }

    /// Returns another handle on the same volume, which shares its warnings.
    pub(super) fn handle(&self) -> Self {
        Self {
            store: self.store.clone(),
            dims: self.dims(),
            variation: self.variation.clone(),
            verdict: self.verdict.clone(),
            used_headers: self.used_headers.clone(),
            runtime: self.runtime.clone(),
            warnings: self.warnings.clone(),
            ..*self
        }
    }

    /// Returns what differs among its trace headers. The first call may be a pass.
    pub(crate) fn variation(&self, headers: &Headers, runtime: &Runtime) -> Result<&HeaderVariation> {
        if let Some(known) = self.variation.get() {
            return Ok(known);
        }
        let found = variation_of(self, headers.geometry.cells.traces(), headers.dialect(), runtime)?;
        Ok(self.variation.get_or_init(|| found))
    }

    pub(crate) fn used_headers(&self) -> MutexGuard<'_, UsedHeaders> {
        lock(&self.used_headers)
    }

    /// Returns the shape as that of a cube.
    pub fn shape(&self) -> [usize; 3] {
        self.store.source().shape()
    }

    /// Returns the shape without a section's first axis, or with the axes that count a series of cubes.
    pub fn dims(&self) -> Vec<usize> {
        self.dims.clone()
    }

    /// Returns the first axis that the user sees: 1 for a section, and otherwise 0.
    pub(crate) fn first_axis(&self) -> usize {
        usize::from(self.dims.len() == 2)
    }

    /// Reads all the samples, if they fit in the memory budget.
    pub fn read(&self) -> Result<Array3<f32>> {
        self.read_region(whole(self.shape()))
    }

    /// Returns where the chunks of a .wpk file start along each axis, and then where the last ends. Chunks decode on
    /// their own, so parallel readers do best with these. Any other volume is one chunk.
    pub fn chunk_edges(&self) -> [Vec<usize>; 3] {
        let Some(archive) = self.archive() else { return self.shape().map(|len| vec![0, len]) };
        let segments = archive.segments();
        std::array::from_fn(|c| (0..=segments.counts[c]).map(|n| segments.edge(c, n)).collect())
    }

    /// Reads a block of samples. Of a .wpk file it decodes only what the block needs, and keeps that for the next call.
    pub fn read_region(&self, region: [Range<usize>; 3]) -> Result<Array3<f32>> {
        self.check_region(&region)?;
        self.runtime.check_budget(cells(sides(&region)).saturating_mul(4))?;
        if let Some(archive) = self.archive() {
            archive.expect(&region);
        }
        Source::read(self, &region)
    }

    pub(crate) fn check_region(&self, region: &Region) -> Result<()> {
        let shape = self.shape();
        let dims = &shape[self.first_axis()..];
        let message = format!(
            "region {:?} is empty or outside shape {dims:?}; count from 0, and leave the end out",
            &region[self.first_axis()..]
        );
        require((0..3).all(|c| !region[c].is_empty() && region[c].end <= shape[c]), &message)
    }

    /// Records a warning that has no remedy.
    pub(crate) fn warn(&self, message: String) {
        self.add_warning(message.into());
    }

    /// Records a warning whose `cause` leads up to its `remedies`.
    pub(crate) fn warn_with_remedies(&self, cause: impl Into<String>, remedies: &'static [Remedy]) {
        self.add_warning(Warning::new(cause, remedies));
    }

    pub(crate) fn add_warning(&self, warning: Warning) {
        let mut warnings = lock(&self.warnings);
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    pub(crate) fn warn_of(&self, warning: Option<Warning>) {
        warning.into_iter().for_each(|warning| self.add_warning(warning));
    }

    /// Returns [`Volume::typed_warnings`] as text.
    pub fn warnings(&self) -> Vec<String> {
        self.typed_warnings().iter().map(Warning::to_string).collect()
    }

    /// Returns what was odd about the file, and what the jobs on it have had to guess or leave out so far.
    pub fn typed_warnings(&self) -> Vec<Warning> {
        let mut warnings = lock(&self.warnings).clone();
        if let Some(archive) = self.archive()
            && let Some(skipped) = &archive.skipped
        {
            let warning = |&k: &usize| {
                format!(
                    "segment {k}, samples {:?}, is damaged and was read as zeros",
                    archive.segments().region(k)
                )
            };
            warnings.extend(lock(skipped).iter().map(warning).map(Warning::from));
            warnings.extend(archive.lacks_trend.then(|| {
                Warning::new("the coarse grid is damaged, so the segments are read without it; they lack the wavelengths that are longer than half a segment", &[])
            }));
        }
        warnings
    }

    /// Returns whether it is a .wpk file.
    pub fn is_compressed(&self) -> bool {
        self.kind == FileKind::Wpk
    }

    /// Returns the format of an array that was compressed exactly, if `f32` would change it.
    pub(crate) fn exact_format(&self) -> Result<Option<SampleFormat>> {
        let own = self.word_format();
        Ok((self.is_compressed() && own.is_wide() && self.headers()?.is_none()).then_some(own))
    }

    /// Returns the number of bytes read from the file so far.
    pub fn bytes_read(&self) -> u64 {
        self.disk().map_or(0, Disk::bytes_read)
    }

    /// Returns the back end that has decoded the samples read so far. Only wave packets use a GPU.
    pub fn backend(&self) -> Result<Backend> {
        match &*self.store {
            Store::Archive(archive) if archive.used_packets.load(Relaxed) => {
                Ok(self.runtime.chosen_adapter()?.backend)
            }
            _ => Ok(Backend::Cpu),
        }
    }

    pub(super) fn archive(&self) -> Option<&Archive> {
        if let Store::Archive(archive) = &*self.store { Some(archive) } else { None }
    }

    pub(crate) fn disk(&self) -> Option<&Disk> {
        match &*self.store {
            Store::Traces(traces) => Some(&traces.file.disk),
            Store::Archive(archive) => Some(&archive.disk),
            Store::Array(_) | Store::Derived(..) => None,
        }
    }

    /// Returns the bytes of memory that the open volume takes.
    pub(crate) fn memory_bytes(&self) -> u64 {
        let own = match &*self.store {
            Store::Traces(traces) => {
                let offsets = traces.file.offsets.as_ref().map_or(0, |offsets| 8 * offsets.len() as u64);
                // Vectors may have grown to twice their length.
                2 * (offsets + traces.headers.as_ref().map_or(0, Headers::memory_bytes))
            }
            Store::Derived(_, bytes) => *bytes,
            Store::Archive(_) | Store::Array(_) => 0,
        };
        own + self.variation.get().map_or(0, HeaderVariation::memory_bytes)
            + self.disk().map_or(0, Disk::memory_bytes)
    }
}

impl fmt::Debug for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volume")
            .field("path", &self.disk().map(|disk| &disk.path))
            .field("shape", &self.dims())
            .finish()
    }
}
