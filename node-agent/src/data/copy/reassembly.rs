//! Puts the reads of one block in sequence for a device, and decides whether they are a stream at all.

use std::collections::BTreeMap;

use drover_model::Span;

/// A shorter read at the start of a block is taken for one of a small file, whose neighbours may never be read.
const LEAST_FIRST_READ_BYTES: u32 = 16 << 10;
const LEAST_READ_AHEAD_BYTES: u32 = 64 << 10;
/// The kernel's read-ahead arrives out of order by less than this. A read that is further ahead is no stream.
const MAX_GAP_BYTES: u32 = 8 << 20;
/// The device is left alone until this much has been read in sequence, so that a look at a file's head costs nothing.
const STAGE_AFTER_BYTES: u32 = 1 << 20;

/// Whether a read may be the first of a stream through its block.
pub fn begins_stream(span: Span) -> bool {
    match span.offset {
        0 => span.len >= LEAST_FIRST_READ_BYTES,
        // Read-ahead may overtake the read that set it off.
        offset => offset < MAX_GAP_BYTES && span.len >= LEAST_READ_AHEAD_BYTES,
    }
}

pub struct Reassembly {
    pub len: u32,
    /// How many bytes have left `waiting` for the device.
    taken: u32,
    waiting: BTreeMap<u32, Vec<u8>>,
}

impl Reassembly {
    pub fn new(len: u32) -> Self {
        Self { len, taken: 0, waiting: BTreeMap::new() }
    }

    pub fn has_taken(&self, span: Span) -> bool {
        span.end() <= self.taken
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting.values().map(Vec::len).sum()
    }

    /// Whether a read is within the block, and near enough to those before it.
    pub fn continues_with(&self, span: Span) -> bool {
        let reached = self.waiting.last_key_value().map_or(self.taken, |(&start, _)| start);
        span.offset <= reached + MAX_GAP_BYTES && span.end() <= self.len
    }

    pub fn push(&mut self, offset: u32, bytes: &[u8]) {
        let known = self.waiting.entry(offset).or_default();
        if known.len() < bytes.len() {
            *known = bytes.to_vec();
        }
    }

    pub fn has_work(&self) -> bool {
        let follow = |end: u32, (&start, bytes): (&u32, &Vec<u8>)| match start <= end {
            true => end.max(start + bytes.len() as u32),
            false => end,
        };
        let end = self.waiting.iter().fold(self.taken, follow);
        end > self.taken && end >= self.len.min(STAGE_AFTER_BYTES)
    }

    /// The next bytes for the device.
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        let (start, mut bytes) = self.waiting.first_entry().filter(|first| *first.key() <= self.taken)?.remove_entry();
        bytes.drain(..bytes.len().min((self.taken - start) as usize));
        self.taken += bytes.len() as u32;
        Some(bytes)
    }
}
