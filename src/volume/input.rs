//! An open volume of any kind.

use super::FileKind;
use super::store::{OwnedCube, Store};
use crate::array::{Null, Region, cells, finite_peak, flat_mut, sides, whole};
use crate::error::require;
use crate::formats::disk::Disk;
use crate::formats::geometry::Geometry;
use crate::formats::header::{TEXT_LEN, read_text};
use crate::formats::header_pass::variation_of;
use crate::formats::label::HeaderVariation;
use crate::formats::npy::cube_shape;
use crate::formats::traces::RecordLayout;
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders, segy};
use crate::runtime::lock;
use crate::{Backend, ByteOrder, Error, Remedy, Result, Runtime, SampleFormat, Warning};
use ndarray::Array3;
use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};

/// The user's settings for how a volume's samples are interpreted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SampleOptions {
    pub zero_non_finite: bool,
    pub null: Null,
    pub depth: bool,
    pub gathers: bool,
    /// The sample interval in microseconds, for a volume whose headers give none.
    pub interval: Option<f64>,
    /// The metres between traces along the first two axes.
    pub spacing: Option<[f64; 2]>,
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
    pub(crate) runtime: Runtime,
    pub(super) warnings: Arc<Mutex<Vec<Warning>>>,
}

/// What a volume's headers say.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Info {
    /// The kind of file, with its revision.
    pub kind: String,
    /// The size of the file.
    pub bytes: u64,
    /// The traces that are present.
    pub traces: u64,
    /// How samples are stored; for a .wpk file, how its source stored them.
    pub samples: Option<(SampleFormat, ByteOrder)>,
    /// The sample interval, in microseconds.
    pub interval: Option<f64>,
    /// The time of the first trace's first sample, in milliseconds.
    pub delay: f64,
    /// Whether the last axis is depth. The interval is then in millimetres, and the delay in metres.
    pub depth: bool,
    /// The geometry that was found, in words.
    pub geometry: Option<String>,
    /// The name of the header field along each of the first two axes, and its values.
    pub axes: [Option<(&'static str, Vec<i64>)>; 2],
    /// The lines of the text header, in printable ASCII alone.
    pub text: Vec<String>,
    /// The segments of a .wpk file along each axis.
    pub segments: Option<[usize; 3]>,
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
        let Store::Archive(archive) = &*self.store else { return self.shape().map(|len| vec![0, len]) };
        let segments = archive.segments();
        std::array::from_fn(|c| (0..=segments.counts[c]).map(|n| segments.edge(c, n)).collect())
    }

    /// Reads a block of samples. Of a .wpk file it decodes only what the block needs, and keeps that for the next call.
    pub fn read_region(&self, region: [Range<usize>; 3]) -> Result<Array3<f32>> {
        self.check_region(&region)?;
        self.runtime.check_budget(cells(sides(&region)).saturating_mul(4))?;
        if let Store::Archive(archive) = &*self.store {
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
        if let Store::Archive(archive) = &*self.store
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

    /// Returns what the headers say.
    pub fn info(&self) -> Result<Info> {
        let headers = self.headers()?;
        let [nx, ny, _] = self.shape();
        let mut info = Info {
            bytes: self.disk().map_or(0, |disk| disk.len),
            traces: nx as u64 * ny as u64,
            ..Info::default()
        };
        match &*self.store {
            Store::Traces(traces) => {
                info.samples = Some((traces.file.records.format, traces.file.records.order))
            }
            Store::Archive(archive) => info.segments = Some(archive.segments().counts),
            Store::Array(_) | Store::Derived(..) => {}
        }
        info.kind = match (self.kind, headers) {
            (FileKind::Segy, Some(headers)) => {
                let (major, minor) = segy::revision(&headers.prefix, headers.records.order);
                format!("SEG-Y revision {major}.{minor}")
            }
            (FileKind::Segy | FileKind::Su, _) => "SU".into(),
            (FileKind::Npy, _) => "NumPy array".into(),
            (FileKind::Raw, _) => "raw samples".into(),
            (FileKind::Wpk, _) => "wavepackets".into(),
        };
        info.interval = self.interval()?;
        info.depth = self.is_depth()?;
        if let Some(headers @ Headers { prefix, records, geometry, .. }) = headers {
            info.traces = geometry.cells.traces();
            info.samples = Some((records.format, records.order));
            info.geometry = Some(geometry.to_string());
            info.delay = headers.dialect().delay(&self.first_header()?);
            let axis = |n: usize| geometry.keys.get(n).map(|key| (key.name(), key.values.clone()));
            info.axes = match geometry.keys.len() {
                0 | 2 => [axis(0), axis(1)],
                keys => [None, axis(keys - 1)],
            };
            let text = read_text(prefix.get(..TEXT_LEN).unwrap_or_default());
            info.text =
                crate::array::pieces(text.len(), 80).map(|card| text[card].trim_end().into()).collect();
        }
        Ok(info)
    }

    /// Returns the sample interval in microseconds, if the headers give one.
    pub(crate) fn stated_interval(&self) -> Result<Option<f64>> {
        let Some(headers) = self.headers()? else { return Ok(None) };
        let first = self.first_header()?;
        let su_interval =
            headers.dialect().su_step(&first).map(|(step, unit)| f64::from((1000.0 * step * unit) as f32));
        Ok(segy::interval(&headers.prefix, &first, headers.records.order).or(su_interval))
    }

    /// Returns the sample interval in microseconds, if the headers or the user give one.
    pub(crate) fn interval(&self) -> Result<Option<f64>> {
        Ok(self.stated_interval()?.or(self.options.interval))
    }

    pub(crate) fn is_depth(&self) -> Result<bool> {
        let Some(headers) = self.headers()? else { return Ok(self.options.depth) };
        Ok(self.options.depth || headers.dialect().is_depth(&self.first_header()?))
    }

    /// Returns the sample interval in seconds. Errors name `unit` as the thing that needs it.
    pub(crate) fn seconds(&self, unit: &str) -> Result<f64> {
        require(
            !self.is_depth()?,
            &format!("the samples are in depth, so {unit} has no meaning; give a bare number"),
        )?;
        let message = Remedy::SampleInterval
            .after(&format!("{unit} needs the sample interval, which the input does not state;"));
        self.interval()?.map(|interval| interval / 1e6).ok_or(Error::InvalidArgument(message))
    }

    /// Returns whether each line of the grid is a gather of prestack traces.
    pub(crate) fn is_prestack(&self) -> Result<bool> {
        // Records of one channel each are a section.
        let has_gathers = |geometry: &Geometry| geometry.is_prestack() && geometry.grid()[1] > 1;
        Ok(self.options.gathers || self.headers()?.is_some_and(|headers| has_gathers(&headers.geometry)))
    }

    /// Describes a cell by its header numbers, or else by its indices.
    pub(crate) fn name_of(&self, cell: [usize; 2]) -> Result<String> {
        let Some(headers) = self.headers()? else {
            return Ok(format!("trace {:?}", &cell[self.first_axis()..]));
        };
        Ok(headers.geometry.name_of(cell))
    }

    pub(crate) fn first_header(&self) -> Result<Vec<u8>> {
        if self.headers()?.is_none() {
            return Ok(Vec::new());
        }
        self.trace_headers_of(0..1).next().unwrap_or(Ok(Vec::new()))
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

    /// Reads the header and the samples of trace `number` of a SEG-Y or SU file, counted in file order.
    pub(crate) fn trace(&self, number: u64) -> Result<(Vec<u8>, Vec<f32>)> {
        let file = match &*self.store {
            Store::Traces(traces) if traces.headers.is_some() => &traces.file,
            _ => {
                let message =
                    "this job needs the coordinates in a SEG-Y or SU file; decompress or export to one first";
                return Err(Error::Unsupported(message.into()));
            }
        };
        let header = file.disk.bytes(file.position(number), file.records.header)?;
        Ok((header, self.checked_trace(file.read_trace(number)?, number)?))
    }

    fn checked_trace(&self, mut samples: Vec<f32>, number: u64) -> Result<Vec<f32>> {
        let region = region_of_trace(number, samples.len());
        self.make_finite(&mut samples, &region)?;
        Ok(samples)
    }

    /// Refuses NaN and infinity in `samples`, which are `region`, or zeroes them if the user has asked for that.
    pub(super) fn make_finite(&self, samples: &mut [f32], region: &Region) -> Result<()> {
        match finite_peak(samples, region) {
            Err(_) if self.options.zero_non_finite => {
                for sample in samples.iter_mut().filter(|sample| !sample.is_finite()) {
                    *sample = 0.0;
                }
                Ok(())
            }
            checked => checked.map(drop),
        }
    }

    /// Applies [`Volume::make_finite`] to samples that are given as words.
    fn make_words_finite(&self, words: &mut [u64], region: &Region) -> Result<()> {
        let format = self.word_format();
        if words.iter().all(|&word| format.sample(word).is_finite()) {
            return Ok(());
        }
        self.make_finite(&mut words.iter().map(|&word| format.sample(word)).collect::<Vec<_>>(), region)?;
        words.iter_mut().filter(|word| !format.sample(**word).is_finite()).for_each(|word| *word = 0);
        Ok(())
    }

    /// Returns the indices in the file of the traces that have no cell, from the `first` of them on.
    fn off_grid_indices(&self, first: usize) -> impl Iterator<Item = u64> {
        self.headers()
            .ok()
            .flatten()
            .into_iter()
            .flat_map(|headers| headers.geometry.off_grid_traces())
            .skip(first)
    }
}

/// Returns the region by which errors name the trace of this `number` in file order.
fn region_of_trace(number: u64, samples: usize) -> Region {
    [0..1, number as usize..number as usize + 1, 0..samples]
}

impl Source for Volume {
    fn shape(&self) -> [usize; 3] {
        self.store.source().shape()
    }

    fn dims(&self) -> Vec<usize> {
        self.dims.clone()
    }

    fn word_format(&self) -> SampleFormat {
        self.store.source().word_format()
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        let mut words = self.store.source().read_words(region)?;
        self.make_words_finite(words.as_slice_mut().unwrap_or_default(), region)?;
        Ok(words)
    }

    fn off_grid_words(&self, places: Range<usize>) -> OffGridTraces<'_, u64> {
        let finite = |(words, number): (Result<Vec<u64>>, u64)| {
            let mut words = words?;
            let region = region_of_trace(number, words.len());
            self.make_words_finite(&mut words, &region).map(|()| words)
        };
        Box::new(
            self.store
                .source()
                .off_grid_words(places.clone())
                .zip(self.off_grid_indices(places.start))
                .map(finite),
        )
    }

    fn has_rounded(&self) -> bool {
        self.store.source().has_rounded()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        let mut cube = self.store.source().read(region)?;
        self.make_finite(flat_mut(&mut cube), region)?;
        Ok(cube)
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        self.store.source().headers()
    }

    fn trace_headers_of(&self, traces: Range<u64>) -> TraceHeaders<'_> {
        self.store.source().trace_headers_of(traces)
    }

    fn stored_samples(&self, trace: u64, records: RecordLayout) -> Result<Option<Vec<u8>>> {
        self.store.source().stored_samples(trace, records)
    }

    fn off_grid_traces(&self, places: Range<usize>) -> OffGridTraces<'_> {
        Box::new(
            self.store
                .source()
                .off_grid_traces(places.clone())
                .zip(self.off_grid_indices(places.start))
                .map(|(samples, number)| self.checked_trace(samples?, number)),
        )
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
