//! What this node has of other nodes' blocks: in memory for a moment, and on its disks for as long as a budget pays.

mod accounts;
mod chunks;
mod disk;
mod intake;

pub use self::chunks::{CHUNK_BYTES, Chunks, Key, Lookup};
pub use self::disk::{DiskCache, Piecework};
pub use self::intake::Intake;
