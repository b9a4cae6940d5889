//! How much room a device has, and how much of it a block gets.

use std::sync::atomic::Ordering;

use drover_model::limits::BLOCK_BYTES;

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
    /// For bytes that a program was told are written. They may use the headroom, and pass the capacity.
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

impl Device {
    fn space_of(&self, index: &Index) -> Space {
        let (total, available) = index.filesystem;
        let capacity_bytes = self.capacity_bytes.load(Ordering::Relaxed).min(total);
        let spare = available.saturating_sub((total / 16).min(MAX_HEADROOM_BYTES));
        let free = spare.min(capacity_bytes.saturating_sub(index.used_bytes));
        let free_bytes = if free < 2 * LEAST_ROOM_BYTES { 0 } else { free };
        Space { capacity_bytes, used_bytes: index.used_bytes, free_bytes, reserve_bytes: 0 }
    }

    pub fn space(&self) -> Space {
        self.space_of(&self.index.lock())
    }

    /// How many blocks are being written.
    pub fn open_blocks(&self) -> usize {
        self.index.lock().open.len()
    }

    /// Sets room aside, and says how long the block may get. [`Self::release`] undoes it.
    pub(super) fn grant(&self, room: Room) -> Result<u32> {
        let filesystem = self.disk.space()?;
        let mut index = self.index.lock();
        index.filesystem = filesystem;
        let free = self.space_of(&index).free_bytes;
        let (limit, fits) = match room {
            Room::UpTo(len) => ((free / 8).max(LEAST_ROOM_BYTES).min(len.into()) as u32 & !4095, free > 0),
            Room::Exactly(len) => (len, footprint(len) <= free),
            Room::Owed(len) => (len, true),
        };
        if limit == 0 || limit > BLOCK_BYTES {
            return Err(StoreError::Invalid(format!("a block cannot be {limit} bytes long")));
        }
        if !fits {
            return Err(StoreError::Full);
        }
        index.used_bytes += footprint(limit);
        Ok(limit)
    }

    pub(crate) fn release(&self, limit: u32) {
        self.index.lock().used_bytes -= if limit == 0 { 0 } else { footprint(limit) };
    }
}
