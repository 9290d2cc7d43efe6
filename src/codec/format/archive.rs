//! Reads a .wpk file, touching only the parts that are needed.

use super::container::{HEADER_LEN, Header, Index, traces_in_part};
use super::header_chunks::{ChunkParts, HeaderChunks};
use super::headers::{read_description, read_dims};
use super::segment::{ListedNulls, Segment, SegmentContext, has_cosines, has_packets, read_trend};
use super::segment_cache::SegmentCache;
use crate::array::{Region, cells, common, meet, overlap, part, pieces, relative, sides, whole};
use crate::formats::disk::Disk;
use crate::formats::{Headers, OffGridTraces, Source, TraceHeaders, flatten_chunks};
use crate::runtime::{OVERHEAD, lock};
use crate::streaming::Segments;
use crate::streaming::trend::Trend;
use crate::{Error, Result, Runtime, SampleFormat};
use ndarray::Array3;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

/// Bytes that decoding holds for each sample of a segment: the cube, its coefficients and its bytes.
const DECODING_MEMORY: u64 = 13;
/// The same for a segment of wave packets, with the transform's own memory.
const PACKET_MEMORY: u64 = 70;
const DAMAGED_GRID: &str = "the coarse grid of the .wpk data is damaged; to recover the segments,";
/// The cache takes the budget that decoding leaves, divided by this, up to `MAX_CACHE_BYTES`.
const CACHE_DIVISOR: u64 = 4;
const MAX_CACHE_BYTES: u64 = 512 << 20;

/// A function that decodes a window of a segment, to samples or to words.
type WindowDecoder<T> = fn(&Segment, &SegmentContext<'_>, &Region) -> Result<Array3<T>>;

/// How segments are decoded, and how many bytes may be kept of those that are decoded in part.
struct Decoding<T> {
    decoder: WindowDecoder<T>,
    cache_bytes: u64,
}

/// An open .wpk file.
pub(crate) struct Archive {
    pub disk: Arc<Disk>,
    header: Header,
    dims: Vec<usize>,
    index: Index,
    trend: Option<Trend>,
    headers: OnceLock<Headers>,
    runtime: Runtime,
    cache: Mutex<SegmentCache>,
    header_chunks: HeaderChunks,
    /// The region that is being read, whose segments a source may fetch together.
    expected: Mutex<Region>,
    has_packets: OnceLock<bool>,
    /// Whether the trend is damaged, and is left out.
    pub lacks_trend: bool,
    /// The damaged segments met so far, if they are to be read as zeros.
    pub skipped: Option<Mutex<BTreeSet<usize>>>,
    /// Whether a segment of wave packets has been decoded.
    pub used_packets: AtomicBool,
    pub listed_nulls: Mutex<ListedNulls>,
}

impl Archive {
    pub fn open(disk: Arc<Disk>, skip_damaged: bool, runtime: &Runtime) -> Result<Self> {
        runtime.check_backend()?;
        let header = Header::read(&disk.bytes(0, disk.len.min(HEADER_LEN as u64) as usize)?)?;
        let index = Index::read(&disk, &header, skip_damaged)?;
        // Allow 512 bytes a segment for the trend. That of the first 1024 is too small to matter.
        runtime.check_budget(512 * (header.segments.len() as u64).saturating_sub(1024))?;
        let trend = header
            .trend_part()
            .map(|number| read_trend(&index.part(&disk, number, "its coarse grid")?, &header));
        let lacks_trend = skip_damaged && matches!(trend, Some(Err(Error::Damaged(_))));
        let trend = match trend.filter(|_| !lacks_trend) {
            Some(Err(Error::Damaged(_))) => {
                return Err(Error::Damaged(crate::Remedy::SkipDamaged.after(DAMAGED_GRID)));
            }
            other => other.transpose()?.flatten(),
        };
        let skipped = skip_damaged.then(Mutex::default);
        let dims = if header.rank > 3 {
            read_dims(&index.part(&disk, 0, "its shape")?, &header)?
        } else {
            header.segments.shape[3 - header.rank..].to_vec()
        };
        Ok(Self {
            disk,
            header,
            dims,
            index,
            trend,
            headers: OnceLock::new(),
            runtime: runtime.without_progress(),
            cache: Mutex::default(),
            header_chunks: HeaderChunks::default(),
            expected: Mutex::default(),
            has_packets: OnceLock::new(),
            lacks_trend,
            skipped,
            used_packets: false.into(),
            listed_nulls: Mutex::default(),
        })
    }

    pub fn segments(&self) -> Segments {
        self.header.segments
    }

    /// Returns the bytes that decoding one segment takes, unless it holds wave packets.
    pub fn working_memory(&self) -> u64 {
        DECODING_MEMORY * cells(self.segments().sides())
    }

    /// Returns the bytes that decoding any part of a segment takes if the file holds wave packets, and otherwise 0.
    /// The largest segment tells which.
    pub fn packet_memory(&self) -> u64 {
        let has_packets = self.has_packets.get_or_init(|| {
            let parts = (0..self.segments().len()).map(|k| self.header.segment_part(k));
            let largest =
                parts.map(|part| self.index.bytes_of(part)).max_by_key(|bytes| bytes.end - bytes.start);
            largest.is_some_and(|bytes| starts_with_packets(&self.disk, bytes))
        });
        if *has_packets { PACKET_MEMORY * cells(self.segments().sides()) } else { 0 }
    }

    /// Says that `region` is about to be read, perhaps in blocks.
    pub fn expect(&self, region: &Region) {
        *lock(&self.expected) = region.clone();
    }

    /// Returns how much a reader that is no job keeps of the segments. It holds as much again as decoding does.
    fn usual_cache_bytes(&self) -> u64 {
        let left = self.runtime.budget().saturating_sub(OVERHEAD + 2 * self.working_memory());
        (left / CACHE_DIVISOR).min(MAX_CACHE_BYTES)
    }

    /// Reads `region`, and keeps at most `cache_bytes` for the next read.
    pub fn read_keeping(&self, region: &Region, cache_bytes: u64) -> Result<Array3<f32>> {
        self.read_as(region, &Decoding { decoder: Segment::window, cache_bytes })
    }

    /// Reads the bytes of a segment. A source also fetches those that follow it, if they are expected.
    fn segment_bytes(&self, number: usize) -> Result<Vec<u8>> {
        let expected = lock(&self.expected).clone();
        let segments = self.segments();
        let following = (number..segments.len()).take_while(|&k| meet(&segments.region(k), &expected));
        self.disk.expect(following.map(|k| self.index.bytes_of(self.header.segment_part(k))))?;
        self.index.part(&self.disk, self.header.segment_part(number), "its only segment")
    }

    /// Fails unless `region` can be decoded while a job holds `held` bytes.
    pub fn check_budget(&self, region: &Region, held: u64, runtime: &Runtime) -> Result<()> {
        runtime
            .check_budget(held + self.working_memory())
            .map_err(|error| self.with_packet_budget(error, region))
    }

    /// If `error` asks for a larger budget, raises that to cover the wave packets of `region` too. Only their own bytes
    /// tell what they need, so those are not read until this error occurs.
    fn with_packet_budget(&self, error: Error, region: &Region) -> Error {
        let Error::OverBudget { mut needed, budget } = error else { return error };
        let no_memory = self.runtime.clone().memory(0);
        let context = SegmentContext::new(&self.header, self.trend.as_ref(), &no_memory);
        for (k, _) in self.touching(region) {
            let Ok(bytes) = self.index.part(&self.disk, self.header.segment_part(k), "a segment") else {
                continue;
            };
            // A file of cosines is not read to its end for nothing.
            if has_cosines(&bytes) {
                break;
            }
            if has_packets(&bytes)
                && let Err(Error::OverBudget { needed: own, .. }) =
                    context.decode(&self.segments().region(k), &bytes)
            {
                needed = needed.max(own);
            }
        }
        Error::OverBudget { needed, budget }
    }

    /// Returns the first part that holds off-grid traces. Those follow the chunks of trace headers.
    fn first_off_grid_part(&self, headers: &Headers) -> usize {
        let parts =
            headers.geometry.off_grid_traces().count().div_ceil(traces_in_part(headers.records.samples));
        self.header.source_parts.saturating_sub(parts)
    }

    /// Decodes `window` of a segment. Unless that is all of it, what has been decoded is kept for the next window.
    fn decode<T>(&self, number: usize, window: &Region, decoding: &Decoding<T>) -> Result<Array3<T>> {
        let region = self.segments().region(number);
        let context = SegmentContext::new(&self.header, self.trend.as_ref(), &self.runtime);
        let cached = lock(&self.cache).find(number);
        let segment = match cached {
            Some(segment) => segment,
            None => {
                let bytes = self.segment_bytes(number)?;
                self.used_packets.fetch_or(has_packets(&bytes), Relaxed);
                let segment = Segment::read(&context, &region, &bytes)?;
                segment.list_nulls(&mut lock(&self.listed_nulls));
                Arc::new(segment)
            }
        };
        let cube = (decoding.decoder)(&segment, &context, window)?;
        if sides(window) != sides(&region) {
            lock(&self.cache).insert(number, segment, decoding.cache_bytes);
        }
        Ok(cube)
    }

    /// Decodes the region `common`, which lies in one segment. A damaged segment is named, or read as zeros.
    fn segment<T: Default>(
        &self,
        segment: usize,
        common: &Region,
        decoding: &Decoding<T>,
    ) -> Result<Array3<T>> {
        let region = self.segments().region(segment);
        let decoded = self.decode(segment, &relative(common, &region), decoding);
        match (decoded, &self.skipped) {
            (Err(Error::Damaged(_)), Some(skipped)) => {
                lock(skipped).insert(segment);
                Ok(Array3::default(sides(common)))
            }
            (Err(Error::Damaged(_)), None) if self.segments().len() > 1 => {
                Err(Error::DamagedSegment { segment, region })
            }
            (decoded, _) => decoded.map_err(|error| self.with_packet_budget(error, &whole(self.shape()))),
        }
    }

    fn read_as<T: Clone + Default>(&self, region: &Region, decoding: &Decoding<T>) -> Result<Array3<T>> {
        self.check_budget(region, 0, &self.runtime)?;
        let touched = self.touching(region);
        if let [(only, _)] = touched[..] {
            return self.segment(only, region, decoding);
        }
        self.expect(region);
        let mut cube = Array3::from_elem(sides(region), T::default());
        for (k, common) in touched {
            part(cube.view_mut(), &relative(&common, region)).assign(&self.segment(k, &common, decoding)?);
        }
        Ok(cube)
    }

    fn off_grid_traces_as<T: Clone + 'static>(
        &self,
        places: Range<usize>,
        decoder: WindowDecoder<T>,
    ) -> OffGridTraces<'_, T> {
        let headers = match self.headers() {
            Ok(Some(headers)) => headers,
            other => return Box::new(other.err().map(Err).into_iter()),
        };
        let nt = headers.records.samples;
        let parts = pieces(headers.geometry.off_grid_traces().count(), traces_in_part(nt))
            .zip(self.first_off_grid_part(headers)..self.header.source_parts);
        let wanted = parts.map(move |(traces, number)| (overlap(&traces, &places), traces, number));
        flatten_chunks(wanted.filter(|(own, ..)| !own.is_empty()).map(move |(own, traces, number)| {
            let shape = [1, traces.len(), nt];
            self.runtime.check_budget(DECODING_MEMORY * cells(shape))?;
            let part = self.index.part(&self.disk, number, "a part of its traces off the grid")?;
            let context = SegmentContext::new(&self.header, None, &self.runtime);
            let cube = decoder(&Segment::read(&context, &whole(shape), &part)?, &context, &whole(shape))?;
            Ok(cube
                .rows()
                .into_iter()
                .skip(own.start - traces.start)
                .take(own.len())
                .map(|trace| trace.to_vec())
                .collect())
        }))
    }

    /// Returns the segments that `region` touches, each with the part of `region` that it holds.
    pub fn touching(&self, region: &Region) -> Vec<(usize, Region)> {
        let segments = self.segments();
        segments.touching(region).map(|k| (k, common(&segments.region(k), region))).collect()
    }
}

/// Returns whether the segment at these `bytes` holds wave packets. Its first byte says so.
fn starts_with_packets(disk: &Disk, bytes: Range<u64>) -> bool {
    !bytes.is_empty() && disk.bytes(bytes.start, 1).is_ok_and(|first| has_packets(&first))
}

impl Source for Archive {
    fn shape(&self) -> [usize; 3] {
        self.segments().shape
    }

    fn dims(&self) -> Vec<usize> {
        self.dims.clone()
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        self.read_keeping(region, self.usual_cache_bytes())
    }

    fn word_format(&self) -> SampleFormat {
        self.header.words
    }

    fn read_words(&self, region: &Region) -> Result<Array3<u64>> {
        self.read_as(region, &Decoding { decoder: Segment::words, cache_bytes: self.usual_cache_bytes() })
    }

    fn has_rounded(&self) -> bool {
        self.header.words.is_wide()
    }

    fn headers(&self) -> Result<Option<&Headers>> {
        if self.header.source_parts == 0 || self.header.rank > 3 || self.headers.get().is_some() {
            return Ok(self.headers.get());
        }
        let headers = read_description(
            &self.index.part(&self.disk, 0, "its source's description")?,
            &self.header,
            self.runtime.budget(),
        )?;
        Ok(Some(self.headers.get_or_init(|| headers)))
    }

    fn off_grid_traces(&self, places: Range<usize>) -> OffGridTraces<'_> {
        self.off_grid_traces_as(places, Segment::window)
    }

    fn off_grid_words(&self, places: Range<usize>) -> OffGridTraces<'_, u64> {
        self.off_grid_traces_as(places, Segment::words)
    }

    fn trace_headers_of(&self, traces: Range<u64>) -> TraceHeaders<'_> {
        match self.headers() {
            Ok(Some(headers)) => {
                let parts = 1..self.first_off_grid_part(headers);
                self.header_chunks
                    .read(ChunkParts { disk: &self.disk, index: &self.index, parts, headers }, traces)
            }
            other => Box::new(other.err().map(Err).into_iter()),
        }
    }
}

/// Decodes the bytes of a .wpk file. See [`Compressor`](crate::Compressor) for an example, and
/// [`Volume`](crate::Volume) for files and regions.
///
/// A cube that would not fit in the budget of `runtime` is refused before anything is allocated.
pub fn decode(bytes: &[u8], runtime: &Runtime) -> Result<Array3<f32>> {
    let archive = Archive::open(Disk::memory("the encoded bytes".as_ref(), bytes.to_vec()), false, runtime)?;
    runtime.check_budget(cells(archive.shape()).saturating_mul(4))?;
    runtime.monitor.report(0.0)?;
    let cube = archive.read(&whole(archive.shape()))?;
    runtime.monitor.report(1.0).map(|()| cube)
}
