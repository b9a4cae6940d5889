//! Decides which open block of a volume takes a write, and when a block ends. It does no I/O, and is given the time.
//!
//! Small writes share one packed block. A bulky stream has a lane, and so blocks, of its own.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::WriteHint;
use drover_model::{BlockId, Ino, NodeId, Span};
use drover_policy::bid::Packing;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};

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
    /// The small writes to files with this many coming readers, on the nodes that have this hash. Blocks change tiers
    /// and nodes whole, so they are not mixed.
    Packed(Option<u16>, u64),
}

#[derive(Default)]
struct File {
    packing: Packing,
    /// Where its last write ended, unless a sync has ended there since.
    last: Option<(BlockId, u32)>,
    /// Where it will be read.
    bound_for: Arc<[NodeId]>,
}

#[derive(Default)]
pub struct Lanes {
    lanes: FxHashMap<Owner, Lane>,
    files: FxHashMap<Ino, File>,
}

impl Lanes {
    fn file(&mut self, ino: Ino) -> &mut File {
        if self.files.len() >= MAX_WATCHED_FILES && !self.files.contains_key(&ino) {
            self.files.retain(|ino, _| self.lanes.contains_key(&Owner::Stream(*ino)));
        }
        self.files.entry(ino).or_default()
    }

    pub fn bind(&mut self, ino: Ino, nodes: Vec<NodeId>) {
        self.file(ino).bound_for = nodes.into();
    }

    /// The lane for a write, whether its blocks are packed, and the nodes that will read them.
    pub fn lane_for(&mut self, hint: WriteHint, len: u64) -> (Lane, bool, Arc<[NodeId]>) {
        let file = self.file(hint.ino);
        let bound_for = file.bound_for.clone();
        let bulky = file.packing.write(len, hint.run_bytes > len && file.last.is_some());
        let own = bulky && (self.lanes.len() < MAX_LANES || self.lanes.contains_key(&Owner::Stream(hint.ino)));
        let readers = hint.readers.map(|readers| readers.min(MAX_PACKED_READERS));
        let apart = Owner::Packed(readers, if bound_for.is_empty() { 0 } else { FxBuildHasher.hash_one(&bound_for) });
        let has_room = self.lanes.len() < MAX_LANES || self.lanes.contains_key(&apart);
        let packed = if has_room { apart } else { Owner::Packed(readers, 0) };
        (self.lanes.entry(if own { Owner::Stream(hint.ino) } else { packed }).or_default().clone(), !own, bound_for)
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
