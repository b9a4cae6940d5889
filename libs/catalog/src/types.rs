//! The values that the catalog takes from its host, and gives to it.

use std::sync::Arc;
use std::time::Duration;

use drover_model::{BlockId, ClaimRef, ClientId, NodeId, VolumeId};
use drover_proto::session::BlockCommit;

#[derive(Clone, Debug)]
pub struct Config {
    /// The silence after which a client loses its shared leases.
    pub lapse: Duration,
    /// The silence after which a session ends, if another needs what it holds. It must be above `lapse`.
    pub patience: Duration,
    /// The silence after which a session ends, though nobody needs it to.
    pub expiry: Duration,
    /// How long an inode with no name and no holder stays.
    pub inode_grace: Duration,
    /// How long a sealed block with no live bytes keeps its record, for readers that are on their way to it.
    pub block_grace: Duration,
    /// How long a block must have been left alone before compaction takes it.
    pub compaction_quiet: Duration,
    /// An image replaces the log once the log is longer than both this and the last image.
    pub min_log_bytes: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            lapse: Duration::from_secs(8),
            patience: Duration::from_secs(20),
            expiry: Duration::from_secs(600),
            inode_grace: Duration::from_secs(2),
            block_grace: Duration::from_secs(5),
            compaction_quiet: Duration::from_secs(10),
            min_log_bytes: 8 << 20,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VolumeInfo {
    pub id: VolumeId,
    pub name: String,
    pub policy: String,
    pub claim: Option<ClaimRef>,
    pub source: Option<String>,
    pub snapshot: bool,
    pub created_unix_seconds: i64,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub inodes: u64,
    /// The nodes that have a session with it.
    pub nodes: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockInfo {
    pub id: BlockId,
    /// The volume that wrote it, or, once that has no more use for it, a clone that has. It names a deleted volume
    /// only while `live_bytes` is zero.
    pub volume: VolumeId,
    /// The other volumes and snapshots with extents in it.
    pub shared_with: Vec<VolumeId>,
    /// The committed length.
    pub len: u32,
    pub sealed: bool,
    /// The bytes that extents point at, with shared ones counted for each, up to `len`. The trash's are left out.
    pub live_bytes: u32,
    /// Where its writer last said that it is. Only a hint: agents' reports are the truth.
    pub holders: Arc<[NodeId]>,
}

/// Changes whose writer fell silent while their bytes were being synced.
#[derive(Clone, Debug)]
pub struct Doubt {
    pub(crate) client: ClientId,
    pub(crate) heard: Duration,
    /// How long each block must be, and the nodes that were to have it.
    pub blocks: Vec<BlockCommit>,
}

/// What the holders that could be asked have of the bytes in a [`Doubt`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Finding {
    Nowhere,
    /// Each has lost its copy for good, so none can say what it had.
    Lost,
    /// One has them, and another does not.
    Somewhere,
    Everywhere,
}

/// A place in the feed of changes to the block table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockCursor(pub(crate) u64);

#[derive(Clone, Debug)]
pub struct BlockChanges {
    pub changed: Vec<BlockInfo>,
    /// Ids that have no record now. Ask [`Catalog::is_garbage`](crate::Catalog::is_garbage) before deleting a copy.
    pub removed: Vec<BlockId>,
    pub next: BlockCursor,
}
