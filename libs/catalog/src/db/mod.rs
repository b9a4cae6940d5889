//! The stored state of the catalog. It changes only through [`Record`]s, so that replaying the log rebuilds it.
//!
//! These types are stored by position. A change to one needs a new `format::FORMAT`.

mod apply;
mod blocks;
mod check;
mod files;
mod format1;
mod ids;
pub mod image;
mod kept;
mod merge;
#[cfg(test)]
mod tests;
pub mod trash;
mod tree;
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

pub use self::blocks::{Block, Holders, Uses};
pub use self::check::check_mutation;
pub use self::files::{Family, Files, group_bits};
pub use self::ids::IdSet;
pub use self::kept::{KEPT, Kept};
pub use self::merge::resolve_merges;
use self::trash::{Trash, Undo};
pub use self::tree::{Tree, TreeFile};
use crate::Error;
use crate::paged::PagedMap;

/// Holds the ids of the blocks that compaction is writing. No session has this id.
pub const COMPACTOR: ClientId = ClientId(0);
/// The setting behind `Catalog::superseded`.
pub const SUPERSEDED: &str = "superseded";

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
    #[serde(skip)]
    pub standing: Standing,
    #[serde(skip)]
    pub uses: Uses,
    #[serde(skip)]
    pub trash: Trash,
}

/// A volume's place among the others.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Standing {
    /// How many volumes were made before it.
    pub order: u64,
    /// By the catalog's clock.
    pub made: u64,
    pub status: Status,
    /// The volume whose schedule made this snapshot.
    pub scheduled_from: Option<VolumeId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Status {
    #[default]
    Named,
    /// It is in the trash, since this time by the catalog's clock.
    Deleted(u64),
    /// It holds another volume's deleted files.
    Bin,
}

/// What the catalog as a whole keeps count of.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    /// The seconds for which the catalog has served. Unlike the time of day, it never steps.
    pub clock: u64,
    pub volumes_made: u64,
    pub removals: u64,
    /// The block ids that were given out by the catalogs which restores have replaced.
    pub replaced_ids: IdSet,
    /// By policy, for how many seconds the trash keeps things.
    pub retention: BTreeMap<String, u64>,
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
    /// The block ids that were given out.
    pub issued: IdSet,
    /// Ids that were still being written when the backup that this state came from was made.
    pub unknown: BTreeSet<BlockId>,
    /// When the last backup that reached the devices was made.
    pub backed_up: Option<Timestamp>,
    /// Unknown blocks have been given up in this run, so those that come to light later in it go too.
    #[serde(skip)]
    pub disowns_all: bool,
    #[serde(skip)]
    pub counters: Counters,
    #[serde(skip)]
    pub settings: BTreeMap<String, Arc<[u8]>>,
    #[serde(skip)]
    pub volumes: BTreeMap<VolumeId, Volume>,
    #[serde(skip)]
    pub names: BTreeMap<String, VolumeId>,
    /// Each volume under its family and its place in the order.
    #[serde(skip)]
    families: BTreeSet<(Family, u64, VolumeId)>,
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
    /// For good, with its bin. Its sessions have ended.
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
    /// Frees inodes that have no name, or moves them to the bin.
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
    /// Only in format 1.
    DisownUnknown,
    /// Gives up the blocks of other histories: these, and those that are known of.
    Disown {
        ids: IdSet,
    },
    Clock {
        seconds: u64,
    },
    Retention {
        policy: String,
        seconds: u64,
    },
    /// Its sessions have ended.
    TrashVolume {
        volume: VolumeId,
    },
    Undelete {
        volume: VolumeId,
        name: String,
    },
    Scheduled {
        snapshot: VolumeId,
        source: VolumeId,
    },
    /// Gives up a volume's removals with numbers below `end`.
    Purge {
        volume: VolumeId,
        end: u64,
    },
    /// Sets inode serials aside for the copies that `Undo` makes.
    ReserveSerials {
        volume: VolumeId,
        end: u64,
    },
    /// Passes over those that no longer fit the volume.
    Undo {
        volume: VolumeId,
        undos: Vec<Undo>,
        now: Timestamp,
    },
    /// Applies a pod's `fsGroup` to those of the inodes that still exist.
    GiveToGroup {
        volume: VolumeId,
        group: u32,
        inos: Vec<Ino>,
        now: Timestamp,
    },
}

impl Db {
    pub fn new(cluster: ClusterId) -> Self {
        Self { cluster, ..Self::default() }
    }

    /// A volume or snapshot that users can see.
    pub fn named_volume(&self, id: VolumeId) -> Option<&Volume> {
        self.volumes.get(&id).filter(|volume| volume.standing.status == Status::Named)
    }

    pub fn volume_named(&self, name: &str) -> Option<VolumeId> {
        self.names.get(name).copied()
    }

    fn add_volume(&mut self, id: VolumeId, volume: Volume) {
        if volume.standing.status == Status::Named {
            self.names.insert(volume.spec.name.clone(), id);
        }
        self.families.insert((volume.files.family(), volume.standing.order, id));
        self.volumes.insert(id, volume);
    }

    fn take_volume(&mut self, id: VolumeId) -> Option<Volume> {
        let volume = self.volumes.remove(&id)?;
        if volume.standing.status == Status::Named {
            self.names.remove(&volume.spec.name);
        }
        self.families.remove(&(volume.files.family(), volume.standing.order, id));
        Some(volume)
    }
}

impl Volume {
    fn new(spec: VolumeSpec, files: Files, next_serial: u64) -> Self {
        let (locks, standing, uses, trash) = Default::default();
        Self { spec, files, next_serial, locks, standing, uses, trash }
    }

    /// The files on which `client` has locks.
    pub fn locked_by(&self, client: ClientId) -> impl Iterator<Item = Ino> + '_ {
        let locked = self.locks.iter().filter(move |(_, table)| table.0.iter().any(|lock| lock.owner.client == client));
        locked.map(|(&ino, _)| ino)
    }
}

fn missing(what: impl std::fmt::Debug) -> Error {
    Error::Damaged(format!("a record names {what:?}, which does not exist"))
}

/// A number that cannot be foreseen: the standard library keys its hasher from the operating system.
pub fn secret() -> u64 {
    RandomState::new().hash_one(0u8)
}
