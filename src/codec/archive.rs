//! Reads a .wpk file, touching only the parts that are needed.

use super::bytes::sound;
use super::container::{HEADER_LEN, Header, Index};
use super::headers::{read_chunk, read_survey};
use super::segment::{Frame, has_packets, read_trend};
use crate::backend::meter::lock;
use crate::ranges::{Region, cells, meet, overlap, part, relative, sides, whole};
use crate::segments::Segments;
use crate::trend::Trend;
use crate::volume::disk::Disk;
use crate::volume::{Source, Survey, Visit};
use crate::{Error, Result, Runtime};
use ndarray::Array3;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

/// Bytes that decoding holds for each sample of a segment: the cube, its coefficients and its bytes.
const DECODING_MEMORY: u64 = 13;

pub(crate) struct Archive {
    pub disk: Arc<Disk>,
    header: Header,
    index: Index,
    trend: Option<Trend>,
    survey: OnceLock<Survey>,
    runtime: Runtime,
    /// The damaged segments met so far, if they are to be read as zeros.
    pub skipped: Option<Mutex<BTreeSet<usize>>>,
    /// Whether a segment of wave packets has been decoded.
    pub used_packets: AtomicBool,
}

impl Archive {
    pub fn open(disk: Arc<Disk>, skip_damaged: bool, runtime: &Runtime) -> Result<Self> {
        runtime.check_backend()?;
        let header = Header::read(&disk.bytes(0, disk.len.min(HEADER_LEN as u64) as usize)?)?;
        let index = Index::read(&disk, &header, skip_damaged)?;
        // The coarse grid of a few segments is too small to matter.
        runtime.check_budget(512 * (header.segments.len() as u64).saturating_sub(1024))?;
        let trend = header
            .trend_part()
            .map(|number| read_trend(&index.part(&disk, number, "its coarse grid")?, &header));
        let (trend, skipped) = (trend.transpose()?.flatten(), skip_damaged.then(Mutex::default));
        Ok(Self {
            disk,
            header,
            index,
            trend,
            survey: OnceLock::new(),
            runtime: runtime.for_segments(),
            skipped,
            used_packets: false.into(),
        })
    }

    pub fn segments(&self) -> Segments {
        self.header.segments
    }

    /// The memory that decoding one segment takes.
    pub fn working_memory(&self) -> u64 {
        DECODING_MEMORY * cells(self.segments().sides())
    }

    fn segment(&self, segment: usize) -> Result<Array3<f32>> {
        let region = self.segments().region(segment);
        let frame = Frame { header: &self.header, trend: self.trend.as_ref(), runtime: &self.runtime };
        let decoded = self
            .index
            .part(&self.disk, self.header.segment_part(segment), "its only segment")
            .and_then(|bytes| {
                self.used_packets.fetch_or(has_packets(&bytes), Relaxed);
                frame.decode(&region, &bytes)
            });
        match (decoded, &self.skipped) {
            (Err(Error::Damaged(_)), Some(skipped)) => {
                lock(skipped).insert(segment);
                Ok(Array3::zeros(sides(&region)))
            }
            (Err(Error::Damaged(_)), None) if self.segments().len() > 1 => {
                Err(Error::DamagedSegment { segment, region })
            }
            (decoded, _) => decoded,
        }
    }

    /// The segments that `region` touches, each with the part of `region` that it holds.
    pub fn touching(&self, region: &Region) -> Vec<(usize, Region)> {
        let shared = |own: Region| std::array::from_fn(|c| overlap(&own[c], &region[c]));
        self.segments()
            .regions()
            .enumerate()
            .filter(|(_, own)| meet(own, region))
            .map(|(k, own)| (k, shared(own)))
            .collect()
    }
}

impl Source for Archive {
    fn shape(&self) -> [usize; 3] {
        self.segments().shape
    }

    fn rank(&self) -> usize {
        self.header.rank
    }

    fn read(&self, region: &Region) -> Result<Array3<f32>> {
        self.runtime.check_budget(self.working_memory())?;
        let touched = self.touching(region);
        if let [(only, _)] = touched[..]
            && self.segments().region(only) == *region
        {
            return self.segment(only);
        }
        let mut cube = Array3::zeros(sides(region));
        for (k, shared) in touched {
            let piece = part(self.segment(k)?, &relative(&shared, &self.segments().region(k)));
            part(cube.view_mut(), &relative(&shared, region)).assign(&piece);
        }
        Ok(cube)
    }

    fn survey(&self) -> Result<Option<&Survey>> {
        if self.header.source_parts == 0 || self.survey.get().is_some() {
            return Ok(self.survey.get());
        }
        let survey = read_survey(
            &self.index.part(&self.disk, 0, "its source's description")?,
            self.shape(),
            self.runtime.budget(),
        )?;
        Ok(Some(self.survey.get_or_init(|| survey)))
    }

    fn each_header(&self, visit: Visit<'_>) -> Result<()> {
        let Some(survey) = self.survey()? else { return Ok(()) };
        let mut left = survey.geometry.cells.traces();
        for number in 1..self.header.source_parts {
            read_chunk(
                &self.index.part(&self.disk, number, "a chunk of its trace headers")?,
                survey.records,
                &mut |header| {
                    sound(left > 0, "it has more trace headers than traces")?;
                    left -= 1;
                    visit(header)
                },
            )?;
        }
        sound(left == 0, "it has fewer trace headers than traces")
    }
}

/// The cube in the bytes of a .wpk file. See [`Compressor`](crate::Compressor) for an example, and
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
