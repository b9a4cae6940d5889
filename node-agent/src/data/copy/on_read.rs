//! Copy-on-read: writes a block that a program reads from another node to a device here, and offers it to the planner.
//! If a budget pays for the copy, the order to pull it needs no transfer.
//!
//! A reader never waits for any of this: a block is given up when the device falls behind.

use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::{BlockId, DeviceId, Span};
use drover_proto::control::MAX_OFFERS;
use drover_store::{Class, OpenCopy, Room, StoreError};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::reassembly::{Reassembly, begins_stream};
use crate::data::cluster::VolumeInfo;
use crate::data::devices::{Devices, Role};
use crate::data::fetch::Locations;
use crate::data::placement::{self, Contents};
use crate::data::runtime::{HeartbeatTrigger, Workers};

/// The memory for bytes that have been read and not yet written, over all blocks.
const MAX_WAITING_BYTES: usize = 24 << 20;
const STALLED_AFTER: Duration = Duration::from_secs(10);
/// Plans for a large cluster are up to this far apart.
const OFFER_LIFE: Duration = Duration::from_secs(60);

struct Block {
    bytes: Reassembly,
    /// Tells this attempt from a later one, and is shared with the worker while there is one.
    attempt: Arc<()>,
    /// A worker has it while it writes.
    copy: Option<OpenCopy>,
    touched: Instant,
}

impl Block {
    fn whole_copy(&self) -> Option<&OpenCopy> {
        self.copy.as_ref().filter(|copy| copy.end() == self.bytes.len)
    }

    fn is_over(&self, now: Instant) -> bool {
        now - self.touched >= if self.whole_copy().is_some() { OFFER_LIFE } else { STALLED_AFTER }
    }
}

pub struct CopyOnRead {
    devices: Arc<Devices>,
    locations: Arc<Locations>,
    heartbeat: HeartbeatTrigger,
    blocks: Mutex<FxHashMap<BlockId, Block>>,
    writers: Workers,
}

impl CopyOnRead {
    pub fn new(devices: &Arc<Devices>, locations: &Arc<Locations>, heartbeat: &HeartbeatTrigger) -> Arc<Self> {
        Arc::new(Self {
            devices: devices.clone(),
            locations: locations.clone(),
            heartbeat: heartbeat.clone(),
            blocks: Mutex::default(),
            writers: Workers::new("copy-on-read", 2),
        })
    }

    /// Takes note of bytes that came from another node and passed their checksums.
    pub fn handle_read(self: &Arc<Self>, volume: &Arc<VolumeInfo>, span: Span, bytes: &[u8]) {
        if begins_stream(span) && self.devices.has_pool(&volume.policy().pool, Role::Cached) {
            self.begin(span.block);
        }
        let mut blocks = self.blocks.lock();
        if blocks.get(&span.block).is_none_or(|block| block.bytes.has_taken(span)) {
            return;
        }
        let waiting: usize = blocks.values().map(|block| block.bytes.waiting_bytes()).sum();
        let Some(block) = blocks.get_mut(&span.block) else { return };
        if waiting + bytes.len() > MAX_WAITING_BYTES || !block.bytes.continues_with(span) {
            return self.discard(blocks.remove(&span.block));
        }
        block.bytes.push(span.offset, bytes);
        block.touched = Instant::now();
        if Arc::strong_count(&block.attempt) == 1 && block.bytes.has_work() {
            let (this, volume, attempt) = (self.clone(), volume.clone(), block.attempt.clone());
            self.writers.submit(move || this.write(&volume, span.block, attempt));
        }
    }

    fn begin(&self, id: BlockId) {
        let Some(location) = self.locations.locate(id, false).ok().filter(|location| location.wanted) else { return };
        let mut blocks = self.blocks.lock();
        if blocks.len() < MAX_OFFERS && self.writers.waiting() < MAX_OFFERS {
            blocks.entry(id).or_insert_with(|| Block {
                bytes: Reassembly::new(location.len),
                attempt: Arc::default(),
                copy: None,
                touched: Instant::now(),
            });
        }
    }

    /// Writes what waits in sequence.
    fn write(&self, volume: &VolumeInfo, id: BlockId, attempt: Arc<()>) {
        let mut held = None;
        loop {
            let mut blocks = self.blocks.lock();
            let Some(block) = blocks.get_mut(&id).filter(|block| Arc::ptr_eq(&block.attempt, &attempt)) else { return };
            let (copy, len) = (held.take().or_else(|| block.copy.take()), block.bytes.len);
            let Some(bytes) = block.bytes.pop() else {
                block.copy = copy;
                block.whole_copy().inspect(|_| self.heartbeat.fire());
                // Under the lock, so that the next read starts a worker.
                return drop(attempt);
            };
            drop(blocks);
            let written = copy
                .map_or_else(|| stage(&self.devices, volume, id, len), Ok)
                .and_then(|copy| append(copy, volume, &bytes));
            match written {
                Ok(copy) => held = Some(copy),
                Err(error) => {
                    tracing::debug!(block = %id, %error, "giving up the copy of a block that was read");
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

    pub(super) fn is_offered(&self, id: BlockId) -> bool {
        self.blocks.lock().get(&id).is_some_and(|block| block.whole_copy().is_some())
    }

    /// The copy that a pull would make, ready to be sealed. Anything less is given up, to be out of the pull's way.
    pub(super) fn take(&self, id: BlockId, len: u32, device: Option<DeviceId>) -> Option<OpenCopy> {
        let block = self.blocks.lock().remove(&id)?;
        block.copy.filter(|copy| copy.end() == len && Some(copy.device().id()) == device)
    }

    pub fn expire(&self) {
        let (mut blocks, now) = (self.blocks.lock(), Instant::now());
        blocks.extract_if(|_, block| block.is_over(now)).for_each(|(_, block)| self.discard(Some(block)));
    }
}

fn stage(devices: &Devices, volume: &VolumeInfo, id: BlockId, len: u32) -> Result<OpenCopy, StoreError> {
    let tiers = placement::tiers(&volume.view, 0, Contents::default());
    let copy = devices.place(id, (&volume.policy().pool, Role::Cached), &tiers, |it| {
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
