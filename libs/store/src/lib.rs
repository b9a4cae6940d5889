//! Blocks on a node's devices: their files, checksums, space, health, and the order in which a device serves them.

mod activity;
mod backup;
mod block_file;
mod cache_file;
mod claim;
mod device;
pub mod disk;
mod dispatch;
mod error;
mod format;
mod marker;
mod metrics;
pub mod piece;

pub use activity::{Activity, Class};
pub use backup::{BackupReader, BackupWriter};
pub use claim::{Claim, Contest, Standing};
pub use device::{BlockCopy, CacheLimit, CachedBlock, Device, Held, OpenCopy, Room, Settings, Space};
pub use error::StoreError;

/// A number that no other process draws. It is seeded by the system: agents that start together may read one clock.
pub fn unique_number() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()).max(1)
}
