//! Opening a file of any kind.

use super::input::SampleOptions;
use super::store::TraceStore;
use super::{FileKind, Store, Volume};
use crate::codec::Archive;
use crate::error::require;
use crate::formats::disk::Disk;
use crate::formats::geometry::{Geometry, Key};
use crate::formats::label::{Dialect, HeaderVariation};
use crate::formats::npy::{ArrayFile, cube_shape};
use crate::formats::sample::likelier_format;
use crate::formats::search::{self, GeometryHints, SearchResult};
use crate::formats::segy::{self, Framing, Overrides};
use crate::formats::traces::{RecordLayout, TraceFile};
use crate::formats::{Headers, Source, unpack};
use crate::{ByteOrder, Error, Null, Remedy, Result, Runtime, SampleFormat, Warning};
use std::io::{Read, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};

impl Volume {
    /// Opens a file with the default [`ReadOptions`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        ReadOptions::new().open(path)
    }
}

/// How to read a file, where the defaults will not do.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ReadOptions {
    overrides: Overrides,
    shape: Option<Vec<usize>>,
    hints: GeometryHints,
    options: SampleOptions,
    skip_damaged: bool,
    runtime: Runtime,
}

impl ReadOptions {
    /// Returns options with which everything is detected, and anything wrong is an error.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads raw samples of this shape, 2D or 3D, in C order. They are little-endian `f32` by default.
    /// A SEG-Y or SU file of this shape has its traces in C order, whatever their headers say.
    pub fn shape(self, shape: &[usize]) -> Self {
        Self { shape: Some(shape.to_vec()), ..self }
    }

    /// Sets the format of the samples of a SEG-Y, SU or raw file.
    pub fn sample_format(self, format: SampleFormat) -> Self {
        Self { overrides: Overrides { format: Some(format), ..self.overrides }, ..self }
    }

    /// Sets the byte order of a SEG-Y, SU or raw file.
    pub fn byte_order(self, order: ByteOrder) -> Self {
        Self { overrides: Overrides { order: Some(order), ..self.overrides }, ..self }
    }

    /// Sets the bytes of the trace header, from 1, at which the line numbers start.
    pub fn line_bytes(self, inline: usize, crossline: usize) -> Self {
        Self { hints: GeometryHints { bytes: Some([inline, crossline]), ..self.hints }, ..self }
    }

    /// Sets how the numbers at [`ReadOptions::line_bytes`] are stored: as `I32`, `I16`, `U16`, `F32` or `Ibm`. Where it
    /// is not given, each is tried.
    pub fn line_formats(self, inline: Option<SampleFormat>, crossline: Option<SampleFormat>) -> Self {
        Self { hints: GeometryHints { formats: [inline, crossline], ..self.hints }, ..self }
    }

    /// Sets the value that stands for "no data".
    pub fn null(self, null: Null) -> Self {
        Self { options: SampleOptions { null, ..self.options }, ..self }
    }

    /// Takes the last axis for depth, with the headers' interval in millimetres.
    pub fn depth(self, depth: bool) -> Self {
        Self { options: SampleOptions { depth, ..self.options }, ..self }
    }

    /// Has every job take each place along the first axis as a gather, and work on it alone.
    pub fn gathers(self, gathers: bool) -> Self {
        Self { options: SampleOptions { gathers, ..self.options }, ..self }
    }

    /// Sets the sample interval in microseconds, or in millimetres of depth, where the file gives none.
    pub fn sample_interval(self, interval: f64) -> Self {
        Self { options: SampleOptions { interval: Some(interval), ..self.options }, ..self }
    }

    /// Sets the metres between traces along the first two axes, in place of what the coordinates say.
    pub fn trace_spacing(self, spacing: [f64; 2]) -> Self {
        Self { options: SampleOptions { spacing: Some(spacing), ..self.options }, ..self }
    }

    /// Uses the whole traces of a truncated file.
    pub fn allow_truncated(self, allow: bool) -> Self {
        Self { overrides: Overrides { allow_truncated: allow, ..self.overrides }, ..self }
    }

    /// Reads NaN and infinity as zero.
    pub fn zero_non_finite(self, zero: bool) -> Self {
        Self { options: SampleOptions { zero_non_finite: zero, ..self.options }, ..self }
    }

    /// Applies the weights and delays in the trace headers even if the samples speak against them, as they do in reduced time.
    pub fn trust_headers(self, trust: bool) -> Self {
        Self { options: SampleOptions { trust_headers: trust, ..self.options }, ..self }
    }

    /// Reads the damaged or lost segments of a .wpk file as zeros. [`Volume::warnings`] names them.
    pub fn skip_damaged(self, skip: bool) -> Self {
        Self { skip_damaged: skip, ..self }
    }

    /// Sets the resources that the volume's own methods use.
    pub fn runtime(self, runtime: Runtime) -> Self {
        Self { runtime, ..self }
    }

    /// Opens a SEG-Y, SU, .npy, raw or .wpk file. It reads the headers, and no samples yet.
    ///
    /// A gzip or .npz file, a pipe, or standard input under the name `-`, is first copied to the
    /// temporary folder.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Volume> {
        self.open_disk(unpack::open(path.as_ref(), &self.runtime.monitor)?)
    }

    /// Opens a file that is in memory. The extension of `name` tells its kind.
    pub fn open_bytes(&self, name: impl AsRef<Path>, bytes: Vec<u8>) -> Result<Volume> {
        self.open_disk(Disk::memory(name.as_ref(), bytes))
    }

    /// Opens anything that has a length and reads at an offset, such as an object in a store. The extension of `name`
    /// tells its kind, or else its contents do.
    ///
    /// Reads are few and large, so `source` needs no buffer. Of a .wpk file, only the segments that are used are read.
    ///
    /// ```
    /// use wavepackets::{Compressor, ReadOptions, Target, ndarray::Array3};
    ///
    /// let cube = Array3::from_shape_fn([8, 8, 32], |(x, y, t)| (x + y + t) as f32);
    /// let (bytes, _) = Compressor::new(Target::MaxError(0.0)).encode(cube.view())?;
    /// let volume = ReadOptions::new().open_source("cube.wpk", std::io::Cursor::new(bytes))?;
    /// assert_eq!(volume.read()?, cube);
    /// # Ok::<(), wavepackets::Error>(())
    /// ```
    pub fn open_source(
        &self,
        name: impl AsRef<Path>,
        source: impl Read + Seek + Send + 'static,
    ) -> Result<Volume> {
        self.open_disk(Disk::source(name.as_ref(), source, self.runtime.budget())?)
    }

    /// Returns the kind of a file by its `name`, or else by its contents.
    fn kind(&self, disk: &Disk, name: &Path) -> Result<FileKind> {
        match FileKind::of(name) {
            Some(FileKind::Raw) | None => {}
            Some(kind) => return Ok(kind),
        }
        // Raw samples of the given shape fill the file exactly, and anything else has headers besides.
        let size = self.overrides.format.unwrap_or(SampleFormat::F32).size() as u64;
        let raw_len = self
            .shape
            .as_ref()
            .map(|dims| dims.iter().fold(size, |len, &side| len.saturating_mul(side as u64)));
        if raw_len.is_some_and(|len| len >= disk.len || FileKind::of(name).is_some()) {
            return Ok(FileKind::Raw);
        }
        let is_su =
            |framing: Framing| Ok(framing.uneven || framing.left_over() == 0 && framing.finds_headers(disk)?);
        // A source that fails must not pass for a file of another kind.
        let holds = |test: Result<bool>| match test {
            Err(error @ Error::Io { .. }) => Err(error),
            other => Ok(other.unwrap_or(false)),
        };
        let magic = disk.bytes(0, disk.len.min(4) as usize)?;
        if magic == b"\x89WPK" {
            return Ok(FileKind::Wpk);
        }
        disk.allow_reading_ahead();
        match &magic[..] {
            b"\x93NUM" => Ok(FileKind::Npy),
            _ if holds(segy::frame_segy(disk, self.overrides, &mut Vec::new()).map(|_| true))? => {
                Ok(FileKind::Segy)
            }
            _ if holds(segy::frame_su(disk, self.overrides).and_then(is_su))? => Ok(FileKind::Su),
            _ if raw_len.is_some() => Ok(FileKind::Raw),
            _ => Err(Error::Unsupported(Remedy::Shape.after(&format!(
                "cannot tell what {} holds; name it .sgy, .su, .npy or .wpk; if it is raw samples,",
                disk.path.display()
            )))),
        }
    }

    fn open_disk(&self, disk: Arc<Disk>) -> Result<Volume> {
        self.runtime.check_backend()?;
        let lengths = self.options.spacing.iter().flatten().chain(&self.options.interval);
        require(
            lengths.into_iter().all(|length| (1e-6..1e12).contains(length)),
            "the sample interval and the trace spacing must be numbers above 0",
        )?;
        let (disk, name) = unpack::unpacked(disk, &self.runtime.monitor)?;
        let kind = self.kind(&disk, &name)?;
        let mut warnings = Vec::new();
        let variation = OnceLock::new();
        if self.runtime.cluster().is_some() {
            disk.make_frugal();
        }
        if kind != FileKind::Wpk {
            disk.allow_reading_ahead();
        }
        let (store, dims) = match kind {
            FileKind::Wpk => {
                let archive = Archive::open(disk, self.skip_damaged, &self.runtime)?;
                let dims = archive.dims();
                (Store::Archive(Box::new(archive)), dims)
            }
            FileKind::Segy | FileKind::Su => {
                let (file, headers, found) = self.open_traces(disk, kind, &mut warnings)?;
                variation.get_or_init(|| found);
                let dims = file.shape()[usize::from(headers.geometry.keys.len() < 2)..].to_vec();
                (Store::Traces(Box::new(TraceStore { file, headers: Some(headers), fortran: false })), dims)
            }
            FileKind::Npy | FileKind::Raw => {
                let mut array = self.array(&disk, kind)?;
                let file = array.traces(disk, self.overrides.allow_truncated)?;
                if file.cells.is_some() {
                    warnings.push(
                        format!("the file is truncated; its {} whole traces are used", file.traces()).into(),
                    );
                }
                (
                    Store::Traces(Box::new(TraceStore { file, headers: None, fortran: array.fortran })),
                    array.dims,
                )
            }
        };
        if let Some(shape) = self.shape.as_ref().filter(|_| kind != FileKind::Raw) {
            let cause = format!("the given shape is {shape:?}, and this file's own is {dims:?};");
            require(cube_shape(shape)? == store.source().shape(), &Remedy::OtherShape.after(&cause))?;
        }
        let volume = Volume {
            store: store.into(),
            kind,
            dims,
            options: self.options,
            variation: variation.into(),
            verdict: Arc::default(),
            used_headers: Arc::default(),
            runtime: self.runtime.without_recording(),
            warnings: Mutex::new(warnings).into(),
        };
        if let Some(given) = self.options.interval
            && let Some(stated) = volume.stated_interval()?.filter(|&stated| stated != given)
        {
            volume.warn(format!(
                "the given sample interval is for a file that states none; this one says {stated}, which is used"
            ));
        }
        Ok(volume)
    }

    fn array(&self, disk: &Disk, kind: FileKind) -> Result<ArrayFile> {
        let Some(dims) = self.shape.clone().filter(|_| kind == FileKind::Raw) else {
            return ArrayFile::npy(disk);
        };
        let format = self.overrides.format.unwrap_or(SampleFormat::F32);
        let order = self.overrides.order.unwrap_or(ByteOrder::Little);
        Ok(ArrayFile { start: 0, dims, format, order, fortran: false })
    }

    /// Returns the traces on their grid, the headers, and what differs among those of the traces.
    fn open_traces(
        &self,
        disk: Arc<Disk>,
        kind: FileKind,
        warnings: &mut Vec<Warning>,
    ) -> Result<(TraceFile, Headers, HeaderVariation)> {
        let framing = match kind {
            FileKind::Su => segy::frame_su(&disk, self.overrides)?,
            _ => segy::frame_segy(&disk, self.overrides, warnings)?,
        };
        let dialect = Dialect { order: framing.records.order, su: kind == FileKind::Su };
        let grid = self.shape.as_deref().map(cube_shape).transpose()?.map(|[nx, ny, _]| [nx, ny]);
        let hints = GeometryHints { grid, ..self.hints };
        let find = |file: &TraceFile| search::find(file, dialect, hints, &self.runtime);
        // Each trace's length gives the place of the next, so one worker has to find them all.
        let uneven_offsets = || self.runtime.once(|| framing.uneven_offsets(&disk));
        let mut file = as_one_line(&disk, &framing, if framing.uneven { uneven_offsets()? } else { None })?;
        let mut found = find(&file);
        // Traces of different lengths may happen to fill the file as equal ones would. Only the search notices that.
        let may_be_uneven = match &found {
            Ok(found) => !found.variation.lengths.is_constant(),
            Err(error) => !matches!(error, Error::Io { .. } | Error::Cancelled),
        };
        if file.offsets.is_none()
            && may_be_uneven
            && let Some(offsets) = uneven_offsets()?
        {
            file = as_one_line(&disk, &framing, Some(offsets))?;
            found = find(&file);
        }
        let SearchResult { geometry, variation, warning } = found?;
        let traces = file.traces();
        let records = file.records;
        let uneven = file.offsets.is_some();
        let mut prefix = disk.bytes_of(0..framing.start)?;
        warnings.extend(framing_warning(&framing, &file).map(Warning::from));
        if self.overrides.allow_truncated && kind == FileKind::Segy {
            segy::restate_count(&mut prefix, records.order, traces);
        }
        if self.overrides.format.is_none() && records.format.size() == 4 {
            warnings.extend(float_format_warning(&file)?);
        }
        warnings.extend(warning);
        warnings.extend(off_grid_warning(&file, &geometry)?.map(Warning::from));
        file.grid = geometry.grid();
        file.cells = Some(geometry.cells.clone());
        cube_shape(&file.shape())?;
        let trailer = disk.bytes_of(framing.end + framing.padding..disk.len)?;
        Ok((file, Headers { prefix, trailer, records, geometry, uneven }, variation))
    }
}

/// Returns a warning if the traces of `file` differ in length, or do not reach its end.
fn framing_warning(framing: &Framing, file: &TraceFile) -> Option<String> {
    let traces = file.traces();
    let samples = file.records.samples;
    if file.offsets.is_some() {
        Some(format!(
            "the traces differ in length, and are read with zeros up to the longest's {samples} samples"
        ))
    } else if framing.left_over() > 0 {
        Some(format!("the file is truncated; its {traces} whole traces are used"))
    } else if framing.padding > 0 {
        Some(format!("the {} zero bytes after the last of the {traces} traces are left out", framing.padding))
    } else {
        None
    }
}

/// Returns a warning that names the first off-grid trace, if there is one.
fn off_grid_warning(file: &TraceFile, geometry: &Geometry) -> Result<Option<String>> {
    let Some(first) = geometry.off_grid_traces().next() else { return Ok(None) };
    let header = file.disk.bytes(file.position(first), file.records.header)?;
    let number =
        |key: &Key| Some(format!("{} {}", key.name(), key.number?.get(&header, file.records.order)?));
    Ok(Some(format!(
        "{} of the traces repeat another's numbers or have none, first trace {} ({}); they stay off the grid, pass unchanged into SEG-Y and SU, and are left out of arrays and regions",
        geometry.off_grid_traces().count(),
        first + 1,
        geometry.keys.iter().filter_map(number).collect::<Vec<_>>().join(", ")
    )))
}

/// Opens the traces of a file as one line. With `offsets` they differ in length.
fn as_one_line(disk: &Arc<Disk>, framing: &Framing, offsets: Option<Vec<u64>>) -> Result<TraceFile> {
    let mut records = framing.records;
    let mut traces = crate::array::narrow(framing.traces());
    if let Some(offsets) = &offsets {
        let longest =
            offsets.windows(2).map(|pair| (pair[1] - pair[0]) as usize).max().unwrap_or(records.header);
        records = RecordLayout { samples: (longest - records.header) / records.format.size(), ..records };
        traces = offsets.len() - 1;
    }
    let mut file =
        TraceFile::dense(disk.clone(), framing.start, records, cube_shape(&[traces, records.samples])?);
    file.offsets = offsets.map(Arc::new);
    Ok(file)
}

/// Returns a warning if the floats of a file seem to be of the other kind than its header says.
fn float_format_warning(file: &TraceFile) -> Result<Option<Warning>> {
    // This gives enough samples to tell, from all over the file, in a few reads.
    const TRACES: u64 = 32;
    const SAMPLES: usize = 4096;
    let count = file.traces().min(TRACES);
    let mut bytes = Vec::new();
    for n in 0..count {
        let (start, samples) = file.samples_of(n * file.traces() / count);
        bytes.extend(file.disk.bytes(start, 4 * samples.min(SAMPLES))?);
    }
    Ok(likelier_format(file.records.format, file.records.order, &bytes).map(|likely| {
        if likely == SampleFormat::Ibm {
            Warning::new(
                "the header says IEEE but the samples look like IBM floats; if they are,",
                &[Remedy::ReadAsIbm],
            )
        } else {
            Warning::new(
                "the header says IBM but the samples look like IEEE floats; if they are,",
                &[Remedy::ReadAsIeee],
            )
        }
    }))
}
