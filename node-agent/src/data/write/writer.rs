//! Decides which open block of a volume takes a write, and when a block ends.
//!
//! Small writes share one packed block. A bulky stream has a lane, and so blocks, of its own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_fs::{DataError, WriteHint};
use drover_model::{BlockId, Ino, Span, VolumeId};
use drover_policy::bid::Packing;
use drover_proto::session::BlockCommit;
use drover_store::StoreError;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use super::Shared;
use super::outgoing::{Outgoing, Syncing};
use super::placement::Contents;
use super::view::VolumeInfo;

const IDLE: Duration = Duration::from_secs(2);
const MAX_AGE: Duration = Duration::from_secs(30);
/// Further streams share the packed block.
const MAX_LANES: usize = 32;
/// Small writes with more readers than this share one block.
const MAX_PACKED_READERS: u16 = 3;
/// With this many blocks ended and not yet durable, writers wait.
const MAX_FINISHING: usize = 8;
const MAX_WATCHED_FILES: usize = 1024;
/// How many blocks one append may see fail under it.
const ATTEMPTS: u32 = 3;

struct Current {
    block: Arc<Outgoing>,
    opened: Instant,
    used: Instant,
}

/// Its lock is held for the whole of an append.
type Lane = Arc<Mutex<Option<Current>>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Owner {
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
struct State {
    lanes: FxHashMap<Owner, Lane>,
    files: FxHashMap<Ino, File>,
    /// Those that the catalog does not have as sealed.
    blocks: FxHashMap<BlockId, Arc<Outgoing>>,
    ended: Vec<BlockId>,
    /// From a block that could not be opened, so that retries use up no ids.
    spare_id: Option<BlockId>,
}

pub struct Writer {
    shared: Arc<Shared>,
    volume: VolumeId,
    state: Mutex<State>,
    finishing: Arc<(Mutex<usize>, Condvar)>,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, volume: VolumeId) -> Self {
        Self { shared, volume, state: Mutex::default(), finishing: Arc::default() }
    }

    fn lane_for(&self, hint: WriteHint, len: u64) -> (Lane, bool) {
        let state = &mut *self.state.lock();
        if state.files.len() >= MAX_WATCHED_FILES && !state.files.contains_key(&hint.ino) {
            state.files.retain(|ino, _| state.lanes.contains_key(&Owner::Stream(*ino)));
        }
        let file = state.files.entry(hint.ino).or_default();
        let bulky = file.packing.write(len, hint.run_bytes > len && file.last.is_some());
        let own = bulky && (state.lanes.len() < MAX_LANES || state.lanes.contains_key(&Owner::Stream(hint.ino)));
        let packed = Owner::Packed(hint.readers.map(|readers| readers.min(MAX_PACKED_READERS)));
        (state.lanes.entry(if own { Owner::Stream(hint.ino) } else { packed }).or_default().clone(), !own)
    }

    fn open(
        &self,
        volume: &VolumeInfo,
        contents: Contents,
        new_id: &dyn Fn() -> Result<BlockId, DataError>,
    ) -> Result<Current, DataError> {
        self.finishing.1.wait_while(&mut self.finishing.0.lock(), |count| *count >= MAX_FINISHING);
        let spare = self.state.lock().spare_id.take();
        let id = spare.map_or_else(new_id, Ok)?;
        let opened = Outgoing::open(&self.shared, volume, id, contents);
        let mut state = self.state.lock();
        let block = Arc::new(opened.inspect_err(|_| state.spare_id = Some(id))?);
        state.blocks.insert(id, block.clone());
        Ok(Current { block, opened: Instant::now(), used: Instant::now() })
    }

    pub fn append(
        &self,
        volume: &VolumeInfo,
        hint: WriteHint,
        mut data: &[u8],
        new_id: &dyn Fn() -> Result<BlockId, DataError>,
    ) -> Result<Vec<Span>, DataError> {
        let (lane, packed) = self.lane_for(hint, data.len() as u64);
        let (mut lane, mut spans, mut failures) = (lane.lock(), Vec::with_capacity(1), 0);
        while !data.is_empty() {
            // Each further span is a further extent, so a small write is not split.
            let is_spent = |Current { block, .. }: &mut Current| {
                block.has_failed() || (packed && block.end() > 0 && (block.limit - block.end()) as usize <= data.len())
            };
            self.end(lane.take_if(is_spent));
            let current = match &mut *lane {
                Some(current) => current,
                None => lane.insert(self.open(volume, Contents { packed, readers: hint.readers }, new_id)?),
            };
            let block = &current.block;
            let (part, rest) = data.split_at(data.len().min((block.limit - block.end()) as usize));
            match block.append(&self.shared, part) {
                Ok(offset) => {
                    spans.push(Span { block: block.block, offset, len: part.len() as u32 });
                    data = rest;
                }
                Err(_) if failures + 1 < ATTEMPTS => failures += 1,
                Err(StoreError::Full) => return Err(DataError::Full("the node's disks are full".into())),
                Err(error) => return Err(DataError::Unavailable(format!("cannot write a block: {error}"))),
            }
            current.used = Instant::now();
            self.end(lane.take_if(|current| current.block.end() == current.block.limit));
        }
        if let Some(file) = self.state.lock().files.get_mut(&hint.ino) {
            file.last = spans.last().map(|span| (span.block, span.end()));
        }
        Ok(spans)
    }

    /// Has a block made durable and sealed in the background, so that its holders and its room are soon free.
    fn end(&self, current: Option<Current>) {
        let Some(Current { block, .. }) = current else { return };
        self.state.lock().ended.push(block.block);
        *self.finishing.0.lock() += 1;
        let (shared, id, finishing) = (self.shared.clone(), self.volume, self.finishing.clone());
        self.shared.finishers.submit(move || {
            let volume = shared.cluster().volume(id).cloned().filter(|_| !shared.is_stopped());
            // A sync of the block tries again, and tells its caller.
            if let Some(Err(error)) = volume.map(|v| block.begin_sync(&shared, &v, block.end(), true).finish()) {
                tracing::debug!(block = %block.block, %error, "cannot finish a block yet");
            }
            *finishing.0.lock() -= 1;
            finishing.1.notify_all();
        });
    }

    /// Ends the blocks that `should_end`, of the lanes in which no append is under way.
    fn end_resting(&self, should_end: impl Fn(Owner, &Current) -> bool) {
        let mut ending = Vec::new();
        self.state.lock().lanes.retain(|&owner, lane| {
            let Some(current) = Arc::get_mut(lane).map(Mutex::get_mut) else { return true };
            ending.extend(current.take_if(|current| should_end(owner, current)));
            current.is_some()
        });
        ending.into_iter().for_each(|current| self.end(Some(current)));
    }

    pub fn poll_ended(&self) -> Vec<BlockId> {
        self.end_resting(|_, Current { block, opened, used }| {
            block.has_failed() || used.elapsed() >= IDLE || opened.elapsed() >= MAX_AGE
        });
        std::mem::take(&mut self.state.lock().ended)
    }

    pub fn closed(&self, ino: Ino) {
        let mut state = self.state.lock();
        if state.files.remove(&ino).is_some() && state.lanes.contains_key(&Owner::Stream(ino)) {
            drop(state);
            self.end_resting(|owner, _| owner == Owner::Stream(ino));
        }
    }

    pub fn is_writing(&self, block: BlockId) -> bool {
        self.state.lock().blocks.contains_key(&block)
    }

    fn find(&self, volume: &VolumeInfo, id: BlockId, len: u32) -> Result<Arc<Outgoing>, DataError> {
        let known = self.state.lock().blocks.get(&id).cloned();
        match known {
            Some(block) if block.end() >= len => Ok(block),
            Some(block) if !block.is_resumed() => Err(DataError::Lost(format!("block {id} never had {len} bytes"))),
            _ => {
                let block = Arc::new(Outgoing::resume(&self.shared, volume, id, len)?);
                self.state.lock().blocks.insert(id, block.clone());
                Ok(block)
            }
        }
    }

    pub fn sync(&self, volume: &VolumeInfo, lengths: &[(BlockId, u32)]) -> Result<Vec<BlockCommit>, DataError> {
        // In the order of ids, so that two syncs take their locks in the same order.
        let mut longest = BTreeMap::new();
        for &(id, len) in lengths.iter().filter(|(_, len)| *len > 0) {
            longest.entry(id).and_modify(|known: &mut u32| *known = len.max(*known)).or_insert(len);
        }
        for file in self.state.lock().files.values_mut() {
            file.last.take_if(|(block, end)| longest.get(block) == Some(end));
        }
        let found = longest.iter().map(|(&id, &len)| Ok((self.find(volume, id, len)?, len)));
        let blocks = found.collect::<Result<Vec<_>, DataError>>()?;
        let mut syncs: Vec<_> = blocks.iter().map(|(b, len)| b.begin_sync(&self.shared, volume, *len, false)).collect();
        syncs.iter_mut().for_each(Syncing::sync_local);
        // Every one is finished before an error counts, or its holders' answers would be left unread.
        let outcomes: Vec<_> = syncs.into_iter().map(Syncing::finish).collect();
        let commits = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
        let holders = |block| commits.iter().find(|commit| commit.block == block).map(|commit| commit.holders.clone());
        let commit = |&(block, len)| BlockCommit { block, len, holders: holders(block).unwrap_or_default() };
        Ok(lengths.iter().map(commit).collect())
    }

    pub fn sealed(&self, blocks: &[BlockId]) {
        let forgotten: Vec<_> = blocks.iter().filter_map(|block| self.state.lock().blocks.remove(block)).collect();
        self.end_resting(|_, current| blocks.contains(&current.block.block));
        self.unspool(blocks.to_vec(), forgotten);
    }

    /// Removes `blocks` from the spool, and lets go of `forgotten`. Both may wait for a disk.
    fn unspool(&self, mut blocks: Vec<BlockId>, forgotten: Vec<Arc<Outgoing>>) {
        let spool = self.shared.devices.spool();
        blocks.retain(|&block| spool.as_ref().is_some_and(|spool| spool.has(block)));
        if !(blocks.is_empty() && forgotten.is_empty()) {
            self.shared.finishers.submit(move || {
                // A spool that fails this is out of use, and says so.
                spool.inspect(|spool| blocks.iter().for_each(|&block| drop(spool.discard(block))));
                drop(forgotten);
            });
        }
    }

    pub fn abandon(&self) {
        let lanes: Vec<Lane> = self.state.lock().lanes.values().cloned().collect();
        lanes.iter().for_each(|lane| self.end(lane.lock().take()));
        let mut state = self.state.lock();
        (state.ended, state.spare_id) = (Vec::new(), None);
        let forgotten = state.blocks.drain().map(|(_, block)| block).collect();
        drop(state);
        // What an earlier run spooled is known only once the spool is open.
        self.shared.devices.wait_started(super::START_WAIT);
        let mut spooled = self.shared.devices.spool().map(|spool| spool.blocks_of(self.volume)).unwrap_or_default();
        spooled.retain(|&block| !self.shared.unsent.contains(block));
        self.unspool(spooled, forgotten);
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.end_resting(|_, _| true);
    }
}
