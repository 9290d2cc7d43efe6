//! The parts that come before the segments: the source's headers, and its off-grid traces.

use super::off_grid;
use super::setup::{OTHER_VOLUME, Setup};
use crate::Result;
use crate::codec::format::headers;
use crate::codec::format::part_writer::{Part, PartWriter};
use crate::error::require;
use crate::formats::Source;
use crate::runtime::Monitor;
use crate::wire::wire_struct;

/// The parts are kept for writing if they take no more memory than this, and are otherwise made again.
const MAX_KEPT_BYTES: u64 = 1 << 19;

/// What a job knows of the parts of its source.
#[derive(Default)]
pub(super) struct SourceParts {
    pub count: usize,
    pub bytes: u64,
    pub checksum: u32,
    kept: Option<Vec<Part>>,
}
wire_struct!(SourceParts { count, bytes, checksum, kept });

fn part_count(source: &dyn Source) -> Result<usize> {
    Ok(headers::part_count(source)? + off_grid::part_count(source)?)
}

fn make_part(setup: &Setup, source: &dyn Source, number: usize) -> Result<Part> {
    let Setup { settings, trace_classes, runtime, .. } = setup;
    let bytes = match number.checked_sub(headers::part_count(source)?) {
        None => headers::write_part(source, number)?,
        Some(number) => {
            off_grid::write_part(source, number, setup.context(), &trace_classes.nulls, settings.target)?
        }
    };
    Part::new(bytes, runtime)
}

impl SourceParts {
    /// Returns parts that are known only by their `checksum`.
    pub fn with_checksum(checksum: u32) -> Self {
        Self { checksum, ..Self::default() }
    }

    pub fn of(setup: &Setup, source: &dyn Source, monitor: &Monitor) -> Result<Self> {
        let make = |number, (), _: &Monitor| make_part(setup, source, number);
        setup.runtime.pass(
            part_count(source)?,
            monitor,
            |_| Ok(()),
            make,
            |parts| {
                let mut all = Self::default();
                let mut kept = Vec::new();
                let mut memory = 0;
                for part in parts {
                    let part = part?;
                    all.add(&part);
                    memory += part.memory_bytes();
                    kept.extend((memory <= MAX_KEPT_BYTES).then_some(part));
                }
                Ok(Self { kept: (kept.len() == all.count).then_some(kept), ..all })
            },
        )
    }

    fn add(&mut self, part: &Part) {
        let mut checksum = crc32fast::Hasher::new_with_initial(self.checksum);
        checksum.update(&part.checksum.to_le_bytes());
        self.checksum = checksum.finalize();
        self.count += 1;
        self.bytes += part.len;
    }

    /// Writes the parts of `source`, and fails unless they are those that the job was planned for. Those that have been
    /// kept are used only if it `is_same` source.
    pub fn write(
        &self,
        setup: &Setup,
        source: &dyn Source,
        is_same: bool,
        writer: &mut PartWriter<'_>,
    ) -> Result<()> {
        if let Some(kept) = self.kept.as_ref().filter(|_| is_same) {
            return kept.iter().try_for_each(|part| writer.push(part));
        }
        let mut written = Self::default();
        for number in 0..part_count(source)? {
            let part = make_part(setup, source, number)?;
            written.add(&part);
            writer.push(&part)?;
        }
        require(written.checksum == self.checksum, OTHER_VOLUME)
    }
}
