//! Puts the parts of a .wpk file together.

use super::container::Header;
use crate::codec::bytes::Writer;
use crate::error::require;
use crate::formats::disk::Disk;
use crate::formats::output_file::{OutputFile, USUAL_RANGE};
use crate::runtime::Monitor;
use crate::runtime::cluster::StoredBytes;
use crate::runtime::passes::Bulk;
use crate::wire::wire_struct;
use crate::{Result, Runtime};

/// A range of the file that a worker puts together takes at most the budget divided by this.
const RANGE_DIVISOR: u64 = 4;

/// A part that is ready for the file.
#[derive(Clone)]
pub(crate) struct Part {
    pub len: u64,
    pub checksum: u32,
    bytes: Bulk,
}
wire_struct!(Part { len, checksum, bytes });

impl Part {
    pub fn new(bytes: Vec<u8>, runtime: &Runtime) -> Result<Self> {
        Ok(Self { len: bytes.len() as u64, checksum: crc32fast::hash(&bytes), bytes: runtime.keep(bytes)? })
    }

    pub fn empty() -> Self {
        Self { len: 0, checksum: crc32fast::hash(&[]), bytes: Bulk::Held(Vec::new()) }
    }

    pub fn memory_bytes(&self) -> u64 {
        if matches!(self.bytes, Bulk::Held(_)) { self.len } else { 0 }
    }
}

/// A writer that takes the parts in order, and then puts the header and the index before them. On a cluster it only
/// notes where each lies.
pub(crate) struct PartWriter<'a> {
    file: &'a OutputFile,
    header: Header,
    index: Writer,
    assembly: Assembly,
}

/// What a file is made of.
pub(crate) struct Assembly {
    /// The header and the index.
    head: Vec<u8>,
    /// The parts that wait in a cluster's folder, each with its place in the file.
    stored: Vec<(u64, StoredBytes)>,
    pub len: u64,
}
wire_struct!(Assembly { head, stored, len });

impl<'a> PartWriter<'a> {
    pub fn new(file: &'a OutputFile, header: Header) -> Self {
        let assembly = Assembly { head: Vec::new(), stored: Vec::new(), len: header.parts_start() };
        Self { file, header, index: Writer::default(), assembly }
    }

    pub fn push(&mut self, part: &Part) -> Result<()> {
        self.index.raw(&(part.len as u32).to_le_bytes()).raw(&part.checksum.to_le_bytes());
        let at = self.assembly.len;
        self.assembly.len += part.len;
        match &part.bytes {
            Bulk::Held(bytes) => self.file.disk().map_or(Ok(()), |disk| disk.write(at, bytes))?,
            Bulk::Stored(stored) => self.assembly.stored.push((at, stored.clone())),
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Assembly> {
        let head = [self.header.write(), self.index.sealed()].concat();
        require(
            head.len() as u64 == self.header.parts_start(),
            "the parts do not match the job; give every segment once, and the volume that was planned",
        )?;
        Ok(Assembly { head, ..self.assembly })
    }
}

impl Assembly {
    /// Writes what `file` still lacks.
    pub fn complete(&self, file: &OutputFile, runtime: &Runtime) -> Result<()> {
        let count = file.range_count(self.len, USUAL_RANGE.min(runtime.budget() / RANGE_DIVISOR));
        let write = |number, (), _: &Monitor| {
            let range = OutputFile::range(self.len, number, count);
            let workspace = file.workspace(range.clone(), self.len, u64::MAX)?;
            workspace.write_within(&range, 0, &self.head)?;
            for (at, stored) in &self.stored {
                let [start, end] =
                    [range.start, range.end].map(|edge| edge.saturating_sub(*at).min(stored.len));
                if let Some(cluster) = runtime.cluster().filter(|_| start < end) {
                    let disk = Disk::open(&cluster.path_of(stored), false)?;
                    disk.copy_to(stored.start + start..stored.start + end, &workspace, at + start)?;
                }
            }
            file.store(&workspace, range, self.len)
        };
        runtime.pass(
            count,
            &runtime.monitor.part(1.0, 1.0),
            |_| Ok(()),
            write,
            |written| written.collect::<Result<()>>(),
        )
    }
}
