//! One volume's blocks that this node writes, from their first append until the catalog has them as sealed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use drover_fs::{DataError, WriteHint};
use drover_model::{BlockId, Ino, NodeId, Span, VolumeId};
use drover_proto::session::BlockCommit;
use drover_store::StoreError;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use super::block::OpenBlock;
use super::finisher::Finisher;
use super::lanes::{Current, Lanes, Owner};
use super::open::{open_block, resume_block};
use super::replicator::Replicator;
use super::sync::Syncing;
use crate::data::cluster::VolumeInfo;
use crate::data::placement::Contents;

/// With this many blocks ended and not yet durable, writers wait.
const MAX_FINISHING: usize = 8;
/// How many blocks one append may see fail under it.
const ATTEMPTS: u32 = 3;

#[derive(Default)]
struct State {
    lanes: Lanes,
    /// Those that the catalog does not have as sealed.
    blocks: FxHashMap<BlockId, Arc<OpenBlock>>,
    ended: Vec<BlockId>,
    /// From a block that could not be opened, so that retries use up no ids.
    spare_id: Option<BlockId>,
}

pub struct Writer {
    replicator: Arc<Replicator>,
    finisher: Arc<Finisher>,
    volume: VolumeId,
    state: Mutex<State>,
    finishing: Arc<(Mutex<usize>, Condvar)>,
}

impl Writer {
    pub fn new(volume: VolumeId, replicator: &Arc<Replicator>, finisher: &Arc<Finisher>) -> Self {
        Self {
            replicator: replicator.clone(),
            finisher: finisher.clone(),
            volume,
            state: Mutex::default(),
            finishing: Arc::default(),
        }
    }

    fn open(
        &self,
        volume: &VolumeInfo,
        (contents, bound_for): (Contents, &[NodeId]),
        new_id: &dyn Fn() -> Result<BlockId, DataError>,
    ) -> Result<Current, DataError> {
        self.finishing.1.wait_while(&mut self.finishing.0.lock(), |count| *count >= MAX_FINISHING);
        let spare = self.state.lock().spare_id.take();
        let id = spare.map_or_else(new_id, Ok)?;
        let opened = open_block(&self.replicator, volume, id, contents, bound_for);
        let mut state = self.state.lock();
        let block = Arc::new(opened.inspect_err(|_| state.spare_id = Some(id))?);
        state.blocks.insert(id, block.clone());
        Ok(Current { block, opened: Instant::now(), used: Instant::now() })
    }

    pub fn will_be_read_on(&self, ino: Ino, nodes: Vec<NodeId>) {
        self.state.lock().lanes.bind(ino, nodes);
    }

    pub fn append(
        &self,
        volume: &VolumeInfo,
        hint: WriteHint,
        mut data: &[u8],
        new_id: &dyn Fn() -> Result<BlockId, DataError>,
    ) -> Result<Vec<Span>, DataError> {
        let (lane, packed, bound_for) = self.state.lock().lanes.lane_for(hint, data.len() as u64);
        let (mut lane, mut spans, mut failures) = (lane.lock(), Vec::with_capacity(1), 0);
        while !data.is_empty() {
            self.end(lane.take_if(|current| current.ends_before(data.len(), packed)));
            let current = match &mut *lane {
                Some(current) => current,
                None => lane.insert(self.open(volume, (Contents::of(hint, packed), &bound_for), new_id)?),
            };
            let block = &current.block;
            let (part, rest) = data.split_at(data.len().min((block.limit - block.end()) as usize));
            match block.append(part) {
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
        self.state.lock().lanes.handle_written(hint.ino, &spans);
        Ok(spans)
    }

    /// Has a block made durable and sealed in the background, so that its holders and its room are soon free.
    fn end(&self, current: Option<Current>) {
        let Some(Current { block, .. }) = current else { return };
        self.state.lock().ended.push(block.block);
        *self.finishing.0.lock() += 1;
        let finishing = self.finishing.clone();
        self.finisher.seal(self.volume, block, move || {
            *finishing.0.lock() -= 1;
            finishing.1.notify_all();
        });
    }

    /// Ends the blocks that `should_end`, of the lanes in which no append is under way.
    fn end_idle(&self, should_end: impl Fn(Owner, &Current) -> bool) {
        let ending = self.state.lock().lanes.take_idle(should_end);
        ending.into_iter().for_each(|current| self.end(Some(current)));
    }

    pub fn poll_ended(&self) -> Vec<BlockId> {
        let now = Instant::now();
        self.end_idle(|_, current| current.is_over(now));
        std::mem::take(&mut self.state.lock().ended)
    }

    pub fn closed(&self, ino: Ino) {
        let has_lane = self.state.lock().lanes.handle_closed(ino);
        if has_lane {
            self.end_idle(|owner, _| owner == Owner::Stream(ino));
        }
    }

    pub fn is_writing(&self, block: BlockId) -> bool {
        self.state.lock().blocks.contains_key(&block)
    }

    fn find(&self, volume: &VolumeInfo, id: BlockId, len: u32) -> Result<Arc<OpenBlock>, DataError> {
        let known = self.state.lock().blocks.get(&id).cloned();
        match known {
            Some(block) if block.end() >= len => Ok(block),
            Some(block) if !block.is_resumed() => Err(DataError::Lost(format!("block {id} never had {len} bytes"))),
            _ => {
                let block = Arc::new(resume_block(&self.replicator, volume, id, len)?);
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
        self.state.lock().lanes.handle_sync(&longest);
        let found = longest.iter().map(|(&id, &len)| Ok((self.find(volume, id, len)?, len)));
        let blocks = found.collect::<Result<Vec<_>, DataError>>()?;
        let mut syncs: Vec<_> = blocks.iter().map(|(b, len)| Syncing::begin(b, volume, *len, false)).collect();
        syncs.iter_mut().for_each(Syncing::sync_local);
        // Every one is finished before an error counts, or its holders' answers would be left unread.
        let outcomes: Vec<_> = syncs.into_iter().map(Syncing::finish).collect();
        let commits = outcomes.into_iter().collect::<Result<Vec<_>, _>>()?;
        let holders = |block| commits.iter().find(|commit| commit.block == block).map(|commit| commit.holders.clone());
        let commit = |&(block, len)| BlockCommit { block, len, holders: holders(block).unwrap_or_default() };
        Ok(lengths.iter().map(commit).collect())
    }

    pub fn foresee_sync(&self, volume: &VolumeInfo, lengths: &[(BlockId, u32)]) -> Option<Vec<BlockCommit>> {
        let foresee = |&(block, len): &(BlockId, u32)| {
            let open = self.state.lock().blocks.get(&block).cloned()?;
            Some(BlockCommit { block, len, holders: open.settled_holders(volume)? })
        };
        lengths.iter().map(foresee).collect()
    }

    pub fn sealed(&self, blocks: &[BlockId]) {
        let forgotten: Vec<_> = blocks.iter().filter_map(|block| self.state.lock().blocks.remove(block)).collect();
        self.end_idle(|_, current| blocks.contains(&current.block.block));
        self.finisher.unspool(blocks.to_vec(), forgotten);
    }

    pub fn abandon(&self) {
        let lanes = self.state.lock().lanes.all();
        lanes.iter().for_each(|lane| self.end(lane.lock().take()));
        let mut state = self.state.lock();
        (state.ended, state.spare_id) = (Vec::new(), None);
        let forgotten = state.blocks.drain().map(|(_, block)| block).collect();
        drop(state);
        self.finisher.unspool_volume(self.volume, forgotten);
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.end_idle(|_, _| true);
    }
}
