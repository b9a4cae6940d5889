//! Writes a block that a program reads from another node to a device here, and offers it to the planner. If a budget
//! pays for the copy, the order to pull it needs no transfer.
//!
//! A reader never waits for any of this: a block is given up when the device falls behind.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{BlockId, DeviceId, Span};
use drover_proto::control::MAX_OFFERS;
use drover_store::{Class, OpenCopy, Room, StoreError};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Shared;
use super::devices::Role;
use super::placement::{self, Contents};
use super::view::VolumeInfo;
use super::workers::Workers;

/// A shorter read at the start of a block is taken for one of a small file, whose neighbours may never be read.
const LEAST_FIRST_READ_BYTES: u32 = 16 << 10;
const LEAST_READ_AHEAD_BYTES: u32 = 64 << 10;
/// The memory for bytes that have been read and not yet written, over all blocks.
const MAX_WAITING_BYTES: usize = 24 << 20;
/// The kernel's read-ahead arrives out of order by less than this. A read that is further ahead is no stream.
const MAX_GAP_BYTES: u32 = 8 << 20;
/// The device is left alone until this much has been read in sequence, so that a look at a file's head costs nothing.
const STAGE_AFTER_BYTES: u32 = 1 << 20;
const STALLED_AFTER: Duration = Duration::from_secs(10);
/// Plans for a large cluster are up to this far apart.
const OFFER_LIFE: Duration = Duration::from_secs(60);

struct Block {
    len: u32,
    /// How many bytes have left `waiting` for the device.
    taken: u32,
    waiting: BTreeMap<u32, Vec<u8>>,
    /// Tells this attempt from a later one, and is shared with the worker while there is one.
    attempt: Arc<()>,
    /// A worker has it while it writes.
    copy: Option<OpenCopy>,
    touched: Instant,
}

impl Block {
    fn whole_copy(&self) -> Option<&OpenCopy> {
        self.copy.as_ref().filter(|copy| copy.end() == self.len)
    }

    fn has_work(&self) -> bool {
        let follow = |end: u32, (&start, bytes): (&u32, &Vec<u8>)| match start <= end {
            true => end.max(start + bytes.len() as u32),
            false => end,
        };
        let end = self.waiting.iter().fold(self.taken, follow);
        end > self.taken && end >= self.len.min(STAGE_AFTER_BYTES)
    }

    /// The next bytes for the device.
    fn pop(&mut self) -> Option<Vec<u8>> {
        let (start, mut bytes) = self.waiting.first_entry().filter(|first| *first.key() <= self.taken)?.remove_entry();
        bytes.drain(..bytes.len().min((self.taken - start) as usize));
        self.taken += bytes.len() as u32;
        Some(bytes)
    }
}

pub struct Keeping {
    blocks: Mutex<FxHashMap<BlockId, Block>>,
    writers: Workers,
}

impl Default for Keeping {
    fn default() -> Self {
        Self { blocks: Mutex::default(), writers: Workers::new("keep", 2) }
    }
}

impl Keeping {
    /// Takes note of bytes that came from another node and passed their checksums.
    pub fn handle_read(&self, shared: &Arc<Shared>, volume: &Arc<VolumeInfo>, span: Span, bytes: &[u8]) {
        let is_head = match span.offset {
            0 => span.len >= LEAST_FIRST_READ_BYTES,
            // Read-ahead may overtake the read that set it off.
            offset => offset < MAX_GAP_BYTES && span.len >= LEAST_READ_AHEAD_BYTES,
        };
        if is_head && shared.devices.has_pool(&volume.policy().pool, Role::Cached) {
            self.begin(shared, span.block);
        }
        let mut blocks = self.blocks.lock();
        if blocks.get(&span.block).is_none_or(|block| span.end() <= block.taken) {
            return;
        }
        let waiting: usize = blocks.values().flat_map(|block| block.waiting.values()).map(Vec::len).sum();
        let Some(block) = blocks.get_mut(&span.block) else { return };
        let reached = block.waiting.last_key_value().map_or(block.taken, |(&start, _)| start);
        if waiting + bytes.len() > MAX_WAITING_BYTES || span.offset > reached + MAX_GAP_BYTES || span.end() > block.len
        {
            return self.discard(blocks.remove(&span.block));
        }
        let known = block.waiting.entry(span.offset).or_default();
        if known.len() < bytes.len() {
            *known = bytes.to_vec();
        }
        block.touched = Instant::now();
        if Arc::strong_count(&block.attempt) == 1 && block.has_work() {
            let (shared, volume, attempt) = (shared.clone(), volume.clone(), block.attempt.clone());
            self.writers.submit(move || shared.keeping.write(&shared, &volume, span.block, attempt));
        }
    }

    fn begin(&self, shared: &Shared, id: BlockId) {
        let Some(location) = shared.locate(id, false).ok().filter(|location| location.wanted) else { return };
        let mut blocks = self.blocks.lock();
        if blocks.len() < MAX_OFFERS && self.writers.waiting() < MAX_OFFERS {
            blocks.entry(id).or_insert_with(|| Block {
                len: location.len,
                taken: 0,
                waiting: BTreeMap::new(),
                attempt: Arc::default(),
                copy: None,
                touched: Instant::now(),
            });
        }
    }

    /// Writes what waits in sequence.
    fn write(&self, shared: &Shared, volume: &VolumeInfo, id: BlockId, attempt: Arc<()>) {
        let mut held = None;
        loop {
            let mut blocks = self.blocks.lock();
            let Some(block) = blocks.get_mut(&id).filter(|block| Arc::ptr_eq(&block.attempt, &attempt)) else { return };
            let (copy, len) = (held.take().or_else(|| block.copy.take()), block.len);
            let Some(bytes) = block.pop() else {
                block.copy = copy;
                block.whole_copy().inspect(|_| shared.news.notify_one());
                // Under the lock, so that the next read starts a worker.
                return drop(attempt);
            };
            drop(blocks);
            let written =
                copy.map_or_else(|| stage(shared, volume, id, len), Ok).and_then(|copy| append(copy, volume, &bytes));
            match written {
                Ok(copy) => held = Some(copy),
                Err(error) => {
                    tracing::debug!(block = %id, %error, "not keeping a block that was read");
                    return self.discard(self.blocks.lock().remove(&id));
                }
            }
        }
    }

    /// Removing its file may wait for the disk.
    fn discard(&self, block: Option<Block>) {
        if let Some(copy) = block.and_then(|block| block.copy) {
            self.writers.submit(move || drop(copy));
        }
    }

    pub fn offers(&self) -> Vec<(BlockId, DeviceId)> {
        self.blocks.lock().iter().filter_map(|(&id, block)| Some((id, block.whole_copy()?.device().id()))).collect()
    }

    pub fn is_offered(&self, id: BlockId) -> bool {
        self.blocks.lock().get(&id).is_some_and(|block| block.whole_copy().is_some())
    }

    /// The copy that a pull would make, ready to be sealed. Anything less is given up, to be out of the pull's way.
    pub fn take(&self, id: BlockId, len: u32, device: Option<DeviceId>) -> Option<OpenCopy> {
        let block = self.blocks.lock().remove(&id)?;
        block.copy.filter(|copy| copy.end() == len && Some(copy.device().id()) == device)
    }

    pub fn tidy(&self) {
        let is_over = |_: &BlockId, block: &mut Block| {
            block.touched.elapsed() >= if block.whole_copy().is_some() { OFFER_LIFE } else { STALLED_AFTER }
        };
        self.blocks.lock().extract_if(is_over).for_each(|(_, block)| self.discard(Some(block)));
    }
}

fn stage(shared: &Shared, volume: &VolumeInfo, id: BlockId, len: u32) -> Result<OpenCopy, StoreError> {
    let tiers = placement::tiers(&volume.view, 0, Contents::default());
    let copy = shared.devices.place(id, (&volume.policy().pool, Role::Cached), &tiers, |it| {
        it.stage(id, volume.view.id, Room::Exactly(len))
    })?;
    Ok(copy.in_class(Class::Background))
}

fn append(copy: OpenCopy, volume: &VolumeInfo, mut bytes: &[u8]) -> Result<OpenCopy, StoreError> {
    let one_in = volume.policy().transfers.background_one_in;
    while !bytes.is_empty() {
        bytes =
            copy.device().activity.write_unit(bytes, one_in, |unit| copy.append(copy.end(), unit, None).map(drop))?;
    }
    Ok(copy)
}
