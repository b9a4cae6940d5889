//! Decides which open block of a volume takes a write, and when a block ends. It does no I/O, and is given the time.
//!
//! Small writes share one packed block. A bulky stream has a lane, and so blocks, of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::WriteHint;
use drover_model::{BlockId, Ino, Span};
use drover_policy::bid::Packing;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::block::OpenBlock;

const IDLE: Duration = Duration::from_secs(2);
const MAX_AGE: Duration = Duration::from_secs(30);
/// Further streams share the packed block.
const MAX_LANES: usize = 32;
/// Small writes with more readers than this share one block.
const MAX_PACKED_READERS: u16 = 3;
const MAX_WATCHED_FILES: usize = 1024;

pub struct Current {
    pub block: Arc<OpenBlock>,
    pub opened: Instant,
    pub used: Instant,
}

impl Current {
    /// Whether it must end before a write of `len` bytes. Each further span is a further extent, so a small write is
    /// not split.
    pub fn ends_before(&self, len: usize, packed: bool) -> bool {
        let block = &self.block;
        block.has_failed() || (packed && block.end() > 0 && (block.limit - block.end()) as usize <= len)
    }

    pub fn is_over(&self, now: Instant) -> bool {
        self.block.has_failed() || now - self.used >= IDLE || now - self.opened >= MAX_AGE
    }
}

/// Its lock is held for the whole of an append.
pub type Lane = Arc<Mutex<Option<Current>>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Owner {
    Stream(Ino),
    /// The small writes to files with this many coming readers. Blocks change tiers whole, so they are not mixed.
    Packed(Option<u16>),
}

#[derive(Default)]
struct File {
    packing: Packing,
    /// Where its last write ended, unless a sync has ended there since.
    last: Option<(BlockId, u32)>,
}

#[derive(Default)]
pub struct Lanes {
    lanes: FxHashMap<Owner, Lane>,
    files: FxHashMap<Ino, File>,
}

impl Lanes {
    /// The lane for a write, and whether its blocks are packed.
    pub fn lane_for(&mut self, hint: WriteHint, len: u64) -> (Lane, bool) {
        if self.files.len() >= MAX_WATCHED_FILES && !self.files.contains_key(&hint.ino) {
            self.files.retain(|ino, _| self.lanes.contains_key(&Owner::Stream(*ino)));
        }
        let file = self.files.entry(hint.ino).or_default();
        let bulky = file.packing.write(len, hint.run_bytes > len && file.last.is_some());
        let own = bulky && (self.lanes.len() < MAX_LANES || self.lanes.contains_key(&Owner::Stream(hint.ino)));
        let packed = Owner::Packed(hint.readers.map(|readers| readers.min(MAX_PACKED_READERS)));
        (self.lanes.entry(if own { Owner::Stream(hint.ino) } else { packed }).or_default().clone(), !own)
    }

    pub fn handle_written(&mut self, ino: Ino, spans: &[Span]) {
        if let Some(file) = self.files.get_mut(&ino) {
            file.last = spans.last().map(|span| (span.block, span.end()));
        }
    }

    pub fn handle_sync(&mut self, lengths: &BTreeMap<BlockId, u32>) {
        for file in self.files.values_mut() {
            file.last.take_if(|(block, end)| lengths.get(block) == Some(end));
        }
    }

    /// Says whether the file has a lane of its own to end.
    pub fn handle_closed(&mut self, ino: Ino) -> bool {
        self.files.remove(&ino).is_some() && self.lanes.contains_key(&Owner::Stream(ino))
    }

    /// Takes the blocks that `should_end`, of the lanes in which no append is under way.
    pub fn take_idle(&mut self, should_end: impl Fn(Owner, &Current) -> bool) -> Vec<Current> {
        let mut ending = Vec::new();
        self.lanes.retain(|&owner, lane| {
            let Some(current) = Arc::get_mut(lane).map(Mutex::get_mut) else { return true };
            ending.extend(current.take_if(|current| should_end(owner, current)));
            current.is_some()
        });
        ending
    }

    pub fn all(&self) -> Vec<Lane> {
        self.lanes.values().cloned().collect()
    }
}
