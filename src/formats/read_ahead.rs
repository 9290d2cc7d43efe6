//! Reads from a source whose every request is slow, such as an object store, in few and large requests.

use std::collections::VecDeque;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

/// A read that follows no earlier one fetches at least this many bytes.
const MIN_REQUEST: usize = 1 << 16;
/// Larger requests than this are no quicker on the usual object stores.
const MAX_REQUEST: usize = 8 << 20;
/// A job reads at up to two places at once, and now and then at a third.
const BUFFERS: usize = 3;
/// The buffers together take at most the budget divided by this, unless that is below their smallest size.
const BUDGET_DIVISOR: u64 = 16;

pub(super) trait ReadSeek: Read + Seek + Send {}

impl<T: Read + Seek + Send> ReadSeek for T {}

/// The bytes of one request, and where they start.
struct Buffer {
    start: u64,
    bytes: Vec<u8>,
}

impl Buffer {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

/// A source, and the latest requests to it. A request that continues an earlier one is twice as large as that.
pub(super) struct ReadAhead {
    source: Box<dyn ReadSeek>,
    len: u64,
    /// The most bytes in one request that are not known to be needed.
    pub max_request: usize,
    /// Whether to fetch only what is asked for.
    pub is_exact: bool,
    /// The latest comes last.
    buffers: VecDeque<Buffer>,
}

impl ReadAhead {
    pub fn new(source: Box<dyn ReadSeek>, len: u64, budget: u64) -> Self {
        let max_request =
            (budget / BUDGET_DIVISOR / BUFFERS as u64).clamp(MIN_REQUEST as u64, MAX_REQUEST as u64);
        Self { source, len, max_request: max_request as usize, is_exact: true, buffers: VecDeque::new() }
    }

    pub fn memory_bytes(&self) -> u64 {
        (BUFFERS * self.max_request) as u64
    }

    pub fn read(&mut self, mut at: u64, mut bytes: &mut [u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            if let Some(buffer) =
                self.buffers.iter().rfind(|buffer| (buffer.start..buffer.end()).contains(&at))
            {
                let len = (&buffer.bytes[(at - buffer.start) as usize..]).read(bytes)?;
                at += len as u64;
                bytes = &mut bytes[len..];
                continue;
            }
            let len = self.request_len(at).min(self.len.saturating_sub(at).try_into().unwrap_or(usize::MAX));
            if len <= bytes.len() {
                return self.request(at, bytes);
            }
            self.fetch(at, len)?;
        }
        Ok(())
    }

    /// Returns how much to fetch at `at`, and drops the buffer that this continues.
    fn request_len(&mut self, at: u64) -> usize {
        if self.is_exact {
            return 0;
        }
        // A gap as long as the buffer costs no more than another request would.
        let leads_here =
            |buffer: &Buffer| (buffer.end()..buffer.end() + buffer.bytes.len() as u64).contains(&at);
        let before = self.buffers.iter().position(leads_here).and_then(|place| self.buffers.remove(place));
        before
            .map_or(self.max_request / 8, |buffer| 2 * buffer.bytes.len())
            .clamp(MIN_REQUEST, self.max_request)
    }

    pub fn holds(&self, piece: &Range<u64>) -> bool {
        self.buffers.iter().any(|buffer| buffer.start <= piece.start && piece.end <= buffer.end())
    }

    /// Gets `len` bytes from `at` into a buffer.
    pub fn fetch(&mut self, at: u64, len: usize) -> io::Result<()> {
        if self.buffers.len() == BUFFERS {
            self.buffers.pop_front();
        }
        let mut bytes = vec![0; len];
        self.request(at, &mut bytes)?;
        self.buffers.push_back(Buffer { start: at, bytes });
        Ok(())
    }

    fn request(&mut self, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.source.seek(SeekFrom::Start(at))?;
        self.source.read_exact(bytes)
    }
}
