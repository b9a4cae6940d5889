//! The stored state of the catalog. It changes only through [`Record`]s, so that replaying the log rebuilds it.
//!
//! These types are stored by position. A change to one needs a new `store::FORMAT`.

mod apply;
mod blocks;
mod check;
mod files;
pub mod image;
#[cfg(test)]
mod tests;
mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

use drover_model::{
    BlockId, Bytes, ClaimRef, ClientId, ClusterId, Extent, Ino, LockTable, Mutation, NameSeed, NodeId, Timestamp,
    VolumeId,
};
use drover_proto::session::BlockCommit;
use serde::{Deserialize, Serialize};

pub use self::blocks::{Block, Holders, first_id_at};
pub use self::check::check_mutation;
pub use self::files::Files;
use crate::paged::PagedMap;

/// Holds the ids of the blocks that compaction is writing. No session has this id.
pub const COMPACTOR: ClientId = ClientId(0);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeSpec {
    pub name: String,
    pub size_bytes: u64,
    pub policy: String,
    pub claim: Option<ClaimRef>,
    pub source: Option<String>,
    pub snapshot: bool,
    pub created: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Volume {
    pub spec: VolumeSpec,
    pub files: Files,
    pub next_serial: u64,
    #[serde(skip)]
    pub locks: BTreeMap<Ino, LockTable>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub volume: VolumeId,
    pub node: NodeId,
    /// The sequence number of its last mutation.
    pub applied: u64,
    /// The inode serials that it was given.
    pub serials: Vec<Range<u64>>,
    /// How many block ids it holds.
    pub blocks: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Db {
    pub cluster: ClusterId,
    /// The block ids that were given out, in order.
    pub issued: Vec<Range<u64>>,
    /// Ids that were still being written when the backup that this state came from was made.
    pub unknown: BTreeSet<BlockId>,
    /// When the last backup that reached the devices was made.
    pub backed_up: Option<Timestamp>,
    #[serde(skip)]
    pub settings: BTreeMap<String, Arc<[u8]>>,
    #[serde(skip)]
    pub volumes: BTreeMap<VolumeId, Volume>,
    #[serde(skip)]
    pub names: BTreeMap<String, VolumeId>,
    #[serde(skip)]
    pub sessions: BTreeMap<ClientId, Session>,
    #[serde(skip)]
    pub blocks: PagedMap<BlockId, Block>,
    /// Ids whose holder may still commit them.
    #[serde(skip)]
    pub leased: PagedMap<BlockId, ClientId>,
    #[serde(skip)]
    holders: Holders,
}

/// One step of the log. Add variants at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    /// A clone keeps its source's seed.
    CreateVolume {
        volume: VolumeId,
        spec: VolumeSpec,
        source: Option<VolumeId>,
        seed: NameSeed,
    },
    UpdateVolume {
        volume: VolumeId,
        spec: VolumeSpec,
    },
    /// Its sessions have ended.
    DeleteVolume {
        volume: VolumeId,
    },
    Settings(Vec<(String, Option<Bytes>)>),
    Begin {
        client: ClientId,
        volume: VolumeId,
        node: NodeId,
    },
    /// Also removes the session's locks, and seals its blocks.
    End {
        client: ClientId,
    },
    LeaseInodes {
        client: ClientId,
        serials: Range<u64>,
    },
    LeaseBlocks {
        client: ClientId,
        ids: Range<u64>,
    },
    Commit {
        volume: VolumeId,
        commit: BlockCommit,
    },
    Mutate {
        client: ClientId,
        mutation: Mutation,
    },
    /// Seals all blocks of a session, or of the compactor.
    Abandon {
        client: ClientId,
    },
    /// Frees inodes that have no name.
    Free {
        volume: VolumeId,
        inos: Vec<Ino>,
    },
    /// Drops the records of blocks that have no live bytes.
    Forget {
        blocks: Vec<BlockId>,
    },
    /// A compaction's block is whole. The compactor keeps the id until `CompactionEnded`.
    CompactionWritten {
        volume: VolumeId,
        commit: BlockCommit,
    },
    /// Maps the same bytes, in a compaction's block.
    Repoint {
        volume: VolumeId,
        ino: Ino,
        extents: Vec<Extent>,
    },
    CompactionEnded {
        block: BlockId,
    },
    BackedUp {
        made: Timestamp,
    },
    DisownUnknown,
}

impl Db {
    pub fn new(cluster: ClusterId) -> Self {
        Self { cluster, ..Self::default() }
    }

    /// A volume or snapshot that users can see.
    pub fn named_volume(&self, id: VolumeId) -> Option<&Volume> {
        self.volumes.get(&id).filter(|volume| self.volume_named(&volume.spec.name) == Some(id))
    }

    pub fn volume_named(&self, name: &str) -> Option<VolumeId> {
        self.names.get(name).copied()
    }
}

impl Volume {
    /// The files on which `client` has locks.
    pub fn locked_by(&self, client: ClientId) -> impl Iterator<Item = Ino> + '_ {
        let locked = self.locks.iter().filter(move |(_, table)| table.0.iter().any(|lock| lock.owner.client == client));
        locked.map(|(&ino, _)| ino)
    }
}

/// A number that cannot be foreseen: the standard library keys its hasher from the operating system.
pub fn secret() -> u64 {
    RandomState::new().hash_one(0u8)
}
