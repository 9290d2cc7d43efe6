//! Starting an output file of any kind.

use super::output_layout::SampleAxis;
use super::sink::NewTrace;
use super::trace_order::TraceOrder;
use super::{FileKind, OutputLayout, Sink, Volume};
use crate::array::{Region, cells, sides, whole};
use crate::error::require;
use crate::formats::disk::{Disk, folder_of};
use crate::formats::header::*;
use crate::formats::output_file::OutputFile;
use crate::formats::pending::{PendingFile, check_target, rename};
use crate::formats::traces::{RecordLayout, TraceFile};
use crate::formats::{Headers, Source, npy};
use crate::runtime::platform::{HAS_FILES, temp_dir};
use crate::{Error, Remedy, Result, Runtime, SampleFormat};
use ndarray::Array2;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The sample interval of new headers where nobody gives one, in microseconds: the commonest there is.
const DEFAULT_INTERVAL: f64 = 4000.0;

/// Where a job writes. The extension gives the kind: .sgy or .segy, .su, .npy, .raw or .bin, .wpk.
///
/// SEG-Y and SU keep the source's headers and sample format, or get new headers if it has none. The others hold
/// little-endian `f32`, unless that would change an array that was compressed exactly. Scratch files go in the same
/// folder.
#[derive(Clone, Debug)]
#[must_use]
pub struct Output {
    path: PathBuf,
    overwrite: bool,
    interval: Option<u16>,
    format: Option<SampleFormat>,
    /// What holds the bytes, if they go to no file.
    memory: Option<Arc<Disk>>,
}

impl Output {
    /// Names a file that must not exist yet.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().into(), overwrite: false, interval: None, format: None, memory: None }
    }

    /// Runs a `job` on an output in memory, whose `name` gives its kind. Returns the job's result and the output's bytes.
    pub(crate) fn in_memory<T>(name: &str, job: impl FnOnce(&Self) -> Result<T>) -> Result<(T, Vec<u8>)> {
        let disk = Disk::memory(name.as_ref(), Vec::new());
        let result = job(&Self { memory: Some(disk.clone()), ..Self::new(temp_dir().join(name)) })?;
        Ok((result, disk.take()))
    }

    /// Allows replacing an existing file. The job's input is never replaced.
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Sets the sample interval in microseconds, where the source has none. New headers get 4000 by default.
    pub fn sample_interval(self, interval: u16) -> Self {
        Self { interval: Some(interval), ..self }
    }

    /// Sets the format of the samples, in place of the source's or `f32`.
    pub fn sample_format(self, format: SampleFormat) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Writes `bytes` as the file, whatever its extension.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let pending = PendingFile::new(&self.path, self.overwrite, bytes.len() as u64)?;
        pending.disk.write(0, bytes).and_then(|()| pending.commit())
    }

    /// Fails now if writing would: the folder is missing, or the file exists or is one of `inputs`.
    pub fn check(&self, inputs: &[&Volume]) -> Result<()> {
        if self.memory.is_some() {
            return Ok(());
        }
        for disk in inputs.iter().filter_map(|volume| volume.disk()) {
            require(
                !same_file(&disk.path, &self.path),
                &format!(
                    "{} is an input, which is never overwritten; choose another name",
                    self.path.display()
                ),
            )?;
        }
        check_target(&self.path, self.overwrite)
    }

    /// Returns whether both outputs name one file, which need not exist yet.
    pub(crate) fn is_same_file(&self, other: &Self) -> bool {
        same_file(&self.path, &other.path)
            || self.path.file_name() == other.path.file_name() && same_file(self.folder(), other.folder())
    }

    /// Checks the output of a job on `inputs`, and returns its kind.
    pub(crate) fn kind(&self, inputs: &[&Volume], compressed: bool) -> Result<FileKind> {
        self.check(inputs)?;
        require(
            !compressed || self.format.is_none(),
            "a .wpk file keeps its source's sample format; choose another when you decompress",
        )?;
        FileKind::of(&self.path).filter(|kind| (*kind == FileKind::Wpk) == compressed).ok_or_else(|| {
            let choices = if compressed { ".wpk" } else { ".sgy, .segy, .su, .npy, .raw or .bin" };
            Error::Unsupported(format!(
                "this job cannot write {}; give it the extension {choices}",
                self.path.display()
            ))
        })
    }

    /// Returns the output for a copy of `volume`. An array that was compressed exactly, and that `f32` would change,
    /// comes back in its own format.
    pub(crate) fn for_copy_of(&self, volume: &Volume) -> Result<Self> {
        let kind = FileKind::of(&self.path);
        let fits = |&own: &SampleFormat| {
            kind == Some(FileKind::Raw) || kind == Some(FileKind::Npy) && own != SampleFormat::Ibm
        };
        Ok(Self { format: self.format.or(volume.exact_format()?.filter(fits)), ..self.clone() })
    }

    /// Makes the finished file `from`, on the same file system, this output.
    pub(crate) fn take(&self, from: &Path) -> Result<()> {
        rename(from, &self.path, self.overwrite)
    }

    pub(crate) fn folder(&self) -> &Path {
        folder_of(&self.path)
    }

    /// Starts the file, which will take about `disk_space` bytes.
    pub(crate) fn start(&self, disk_space: u64, runtime: &Runtime) -> Result<OutputFile> {
        let Some(disk) = &self.memory else {
            return OutputFile::new(&self.path, self.overwrite, disk_space, runtime);
        };
        // Bytes that go to the caller are no part of a job's budget. A browser has no other limit on them.
        if !HAS_FILES {
            runtime.check_budget(disk_space)?;
        }
        Ok(OutputFile::Memory(disk.clone()))
    }

    /// Returns the last axis of a file made from `volume`, whose headers are `kept` or made anew.
    pub(crate) fn sample_axis(&self, volume: &Volume, kept: bool) -> Result<SampleAxis> {
        let stated = volume.stated_interval()?;
        let given = volume.options.interval.or(self.interval.map(f64::from));
        let interval = stated.or(given).unwrap_or(if kept { 0.0 } else { DEFAULT_INTERVAL });
        Ok(SampleAxis { interval, depth: volume.is_depth()?, is_new: stated.is_none() && given.is_some() })
    }

    /// Returns the headers of `volume`, if this output can hold them.
    pub(crate) fn headers_of<'a>(&self, volume: &'a Volume) -> Result<Option<&'a Headers>> {
        if self.kind(&[volume], false)?.has_headers() { volume.headers() } else { Ok(None) }
    }

    /// Returns the layout of a file that has `count` traces of `region` of `volume`, with its `headers`.
    pub(super) fn layout(
        &self,
        volume: &Volume,
        headers: &Headers,
        region: &Region,
        count: u64,
    ) -> Result<OutputLayout> {
        if region[2].start > 0 && volume.interval()?.is_none() && self.interval.is_none() {
            volume.warn_with_remedies(
                "the input has no sample interval, so the region keeps its old start time;",
                &[Remedy::SampleInterval],
            );
        }
        let kind = self.kind(&[volume], false)?;
        self.with_format(OutputLayout::keeping(
            headers,
            kind,
            self.sample_axis(volume, true)?,
            region,
            count,
        )?)
    }

    /// Returns `layout` with the sample format that was asked for.
    pub(crate) fn with_format(&self, mut layout: OutputLayout) -> Result<OutputLayout> {
        if let Some(format) = self.format {
            layout.set_format(format)?;
        }
        Ok(layout)
    }

    /// Starts a file for `region` of `volume`, with its headers. With `signed`, it can hold negative samples.
    pub(crate) fn start_like<'a>(
        &self,
        volume: &'a Volume,
        region: &Region,
        signed: bool,
        runtime: &Runtime,
    ) -> Result<Sink<'a>> {
        let shape = sides(region);
        let is_whole = *region == whole(volume.shape());
        let Some(headers) = self.headers_of(volume)? else {
            let dims = if is_whole { &volume.dims } else { &shape[volume.first_axis()..] };
            return self.with_new_headers(volume, dims, runtime);
        };
        let order = if is_whole {
            TraceOrder::same(volume, &headers.geometry)
        } else {
            TraceOrder::within(volume, &headers.geometry, region)
        };
        let count = order.cells.traces();
        require(count > 0, "the region holds no traces; choose another, or write a .npy file")?;
        let mut layout = self.layout(volume, headers, region, count)?;
        if signed && layout.records.format.range().is_some_and(|(low, _)| low == 0.0) {
            layout.set_format(SampleFormat::F32)?;
        }
        self.traces(layout, order, runtime, adapted)
    }

    /// Starts a file for `volume` with its first two axes exchanged. Each trace keeps its header.
    pub(crate) fn transposed<'a>(&self, volume: &'a Volume, headers: &Headers) -> Result<Sink<'a>> {
        let shape @ [nx, ny, _] = volume.shape();
        // Each cell takes a flag and a 4-byte index.
        volume.runtime.check_budget(cells([nx, ny, 5]))?;
        let mut present = Array2::default([nx, ny]);
        for cell in headers.geometry.trace_cells().flatten() {
            present[cell] = true;
        }
        let layout = self
            .layout(volume, headers, &whole(shape), headers.geometry.cells.traces())?
            .with_equal_lengths();
        let sorted = (0..ny).flat_map(|y| (0..nx).map(move |x| [x, y])).filter(|&cell| present[cell]);
        let order = TraceOrder::sorted(volume, &headers.geometry, sorted, |[x, y]| [y, x]);
        self.traces(layout, order, &volume.runtime, adapted)
    }

    /// Starts a file of shape `dims` that takes nothing from `volume` but its sample interval.
    pub(crate) fn with_new_headers(
        &self,
        volume: &Volume,
        dims: &[usize],
        runtime: &Runtime,
    ) -> Result<Sink<'static>> {
        let kind = self.kind(&[volume], false)?;
        let [nx, ny, nt] = npy::cube_shape(dims)?;
        if !kind.has_headers() {
            let records =
                RecordLayout { format: self.format.unwrap_or(SampleFormat::F32), ..RecordLayout::plain(nt) };
            let header = if kind == FileKind::Npy { npy::header(dims, records.format)? } else { Vec::new() };
            return self.sink(header, records, [nx, ny], cells([nx, ny, 1]), runtime);
        }
        let contents = "INLINE AT BYTE 189, CROSSLINE AT BYTE 193; NO COORDINATES";
        let layout =
            self.with_format(OutputLayout::new(kind, nt, self.sample_axis(volume, false)?, contents)?)?;
        self.traces(layout, TraceOrder::new([nx, ny]), runtime, move |layout, NewTrace { index, .. }| {
            let n = index as usize;
            let mut header = layout.blank(n);
            for (field, index) in [(LINES[0], n / ny), (LINES[1], n % ny), (CDP, n)] {
                field.set(&mut header, layout.records.order, index as i64 + 1);
            }
            Ok(layout.adapt(&header)?.into_owned())
        })
    }

    /// Starts a SEG-Y or SU file whose traces lie in this `order`, and get their headers from `make_header`.
    pub(crate) fn traces<'a>(
        &self,
        layout: OutputLayout,
        order: TraceOrder<'a>,
        runtime: &Runtime,
        make_header: impl Fn(&OutputLayout, NewTrace<'_>) -> Result<Vec<u8>> + Send + Sync + 'a,
    ) -> Result<Sink<'a>> {
        let mut sink =
            self.sink(layout.prefix.clone(), layout.records, order.grid, order.cells.traces(), runtime)?;
        if layout.uneven {
            sink.file.offsets = order.uneven_offsets(sink.file.start, layout.records, runtime)?.map(Arc::new);
        }
        sink.file.cells = Some(order.cells);
        sink.origin = order.origin;
        sink.trailer = layout.trailer.clone();
        sink.make_header = Some(Box::new(move |trace| make_header(&layout, trace)));
        Ok(sink)
    }

    /// Starts a file of `count` traces after a `prefix`. They fill the `grid` in order, and have no headers yet.
    fn sink<'a>(
        &self,
        prefix: Vec<u8>,
        records: RecordLayout,
        [nx, ny]: [usize; 2],
        count: u64,
        runtime: &Runtime,
    ) -> Result<Sink<'a>> {
        let start = prefix.len() as u64;
        let output = self.start(count.saturating_mul(records.len() as u64).saturating_add(start), runtime)?;
        let disk = output.disk().cloned().unwrap_or_else(|| Disk::memory(&self.path, Vec::new()));
        let file = TraceFile::dense(disk, start, records, [nx, ny, records.samples]);
        Ok(Sink { file, output, prefix, trailer: Vec::new(), origin: None, make_header: None })
    }
}

/// Returns the header that a trace had, as the file stores it.
fn adapted(layout: &OutputLayout, trace: NewTrace<'_>) -> Result<Vec<u8>> {
    Ok(layout.adapt(trace.header.expect("every trace comes from the origin"))?.into_owned())
}

fn same_file(a: &Path, b: &Path) -> bool {
    #[cfg(unix)]
    let identity = |path: &Path| {
        path.metadata().map(|file| {
            (std::os::unix::fs::MetadataExt::dev(&file), std::os::unix::fs::MetadataExt::ino(&file))
        })
    };
    #[cfg(windows)]
    let identity = |path: &Path| same_file::Handle::from_path(path);
    #[cfg(not(any(unix, windows)))]
    let identity = Path::canonicalize;
    matches!((identity(a), identity(b)), (Ok(a), Ok(b)) if a == b)
}
