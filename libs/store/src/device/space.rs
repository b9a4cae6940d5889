//! How much room a device has, and how much of it a block gets.

use std::sync::atomic::{AtomicU64, Ordering};

use drover_model::BlockId;
use drover_model::limits::BLOCK_BYTES;
use drover_policy::space::reserve_bytes;
use parking_lot::Mutex;

use super::{Device, Index};
use crate::error::{Result, StoreError};
use crate::format::footprint;

/// A new block gets at least this much room, or none.
const LEAST_ROOM_BYTES: u64 = 1 << 20;
/// The most of a filesystem that is kept from new blocks, for what was acknowledged already.
const MAX_HEADROOM_BYTES: u64 = 256 << 20;

/// How much room a block asks for.
#[derive(Clone, Copy, Debug)]
pub enum Room {
    /// For a new block: less is granted as the device fills.
    UpTo(u32),
    Exactly(u32),
    /// For a copy that a policy asks for. It may use half of the reserve.
    Needed(u32),
    /// For bytes that a program was told are written, or that are about to free more than they take. They may use the
    /// reserve and the headroom, and pass the capacity.
    Owed(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// What new blocks may still take.
    pub free_bytes: u64,
    /// What compaction and repair may take beyond that.
    pub reserve_bytes: u64,
}

/// What a device has beside its writers' blocks.
#[derive(Default)]
pub(crate) struct Aside {
    /// Of the copies that lie in the reserve.
    lent_bytes: AtomicU64,
    /// Of the filesystem, for others.
    kept_free_bytes: AtomicU64,
    pub backups: Mutex<Vec<String>>,
}

/// What a filesystem of this size keeps from new blocks.
pub(super) fn headroom_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 16).min(MAX_HEADROOM_BYTES)
}

impl Device {
    /// The filesystem's total and available bytes, as they would be with an empty cache.
    pub(super) fn measure_space(&self) -> std::io::Result<(u64, u64)> {
        let cached_bytes = self.cache_footprint();
        self.disk.space().map(|(total, available)| (total, available.saturating_add(cached_bytes).min(total)))
    }

    /// With the size of the whole reserve.
    fn space_of(&self, index: &Index) -> (Space, u64) {
        let ((total, available), used_bytes) = (index.filesystem, index.used_bytes);
        let kept_free = self.aside.kept_free_bytes.load(Ordering::Relaxed);
        let (total, available) = (total.saturating_sub(kept_free), available.saturating_sub(kept_free));
        let capacity_bytes = self.capacity_bytes.load(Ordering::Relaxed).min(total);
        let spare = available.saturating_sub(headroom_bytes(total));
        let room = spare.min(capacity_bytes.saturating_sub(used_bytes));
        let reserve = if self.tier().is_durable() { reserve_bytes(used_bytes + room) } else { 0 };
        let free = room.saturating_sub(reserve.saturating_sub(self.aside.lent_bytes.load(Ordering::Relaxed)));
        let free_bytes = if free < 2 * LEAST_ROOM_BYTES { 0 } else { free };
        (Space { capacity_bytes, used_bytes, free_bytes, reserve_bytes: room - free_bytes }, reserve)
    }

    pub fn space(&self) -> Space {
        self.space_of(&self.index.lock()).0
    }

    /// Takes the filesystem for full when it has this much left.
    pub fn keep_free(&self, bytes: u64) {
        self.aside.kept_free_bytes.store(bytes, Ordering::Relaxed);
    }

    /// Counts the copies of `blocks`, and no others, against the reserve, so that they take nothing from writers.
    pub fn lend_reserve(&self, blocks: &[BlockId]) {
        let lent = blocks.iter().filter_map(|&block| self.held(block)).map(|held| footprint(held.len)).sum();
        self.aside.lent_bytes.store(lent, Ordering::Relaxed);
    }

    /// How many blocks are being written.
    pub fn open_blocks(&self) -> usize {
        self.index.lock().open.len()
    }

    /// Sets room aside, and says how long the block may get. [`Self::release`] undoes it.
    pub(super) fn grant(&self, room: Room) -> Result<u32> {
        let filesystem = self.measure_space()?;
        let mut index = self.index.lock();
        index.filesystem = filesystem;
        let (Space { free_bytes: free, reserve_bytes: left, .. }, reserve) = self.space_of(&index);
        let (limit, fits) = match room {
            Room::UpTo(len) => {
                // Whatever stays alive of it must fit the reserve, to be compacted.
                let most = (free / 8).min(if reserve > 0 { reserve } else { u64::MAX });
                (most.max(LEAST_ROOM_BYTES).min(len.into()) as u32 & !4095, free > 0)
            }
            Room::Exactly(len) => (len, footprint(len) <= free),
            Room::Needed(len) => (len, footprint(len) <= free + left.saturating_sub(reserve / 2)),
            Room::Owed(len) => (len, true),
        };
        if limit == 0 || limit > BLOCK_BYTES {
            return Err(StoreError::Invalid(format!("a block cannot be {limit} bytes long")));
        }
        if !fits {
            return Err(StoreError::Full);
        }
        index.used_bytes += footprint(limit);
        drop(index);
        self.trim_cache(footprint(limit));
        Ok(limit)
    }

    pub(crate) fn release(&self, limit: u32) {
        self.index.lock().used_bytes -= if limit == 0 { 0 } else { footprint(limit) };
    }
}
