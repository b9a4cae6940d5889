//! The calls that undo a slip: the trash, deleted volumes, and reading from a snapshot.

use drover_model::{Bytes, ClaimRef, VolumeId};
use serde::{Deserialize, Serialize};

/// Lists what was deleted at or below `path`, the latest first, a page at a time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListTrash {
    pub volume: String,
    pub path: Bytes,
    /// The last page's `next`.
    pub before: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrashPage {
    pub entries: Vec<TrashEntry>,
    pub next: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TrashEntry {
    /// With bytes that are not UTF-8 escaped.
    pub path: String,
    pub directory: bool,
    pub size_bytes: u64,
    pub age_seconds: u64,
}

/// Brings back what was last deleted at or below `path`. A repeated call finds the next older things there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RestoreTrash {
    pub volume: String,
    pub path: Bytes,
    /// Also what was deleted there earlier.
    pub all: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Restored {
    /// The files and directories that came back.
    pub restored: u64,
    pub bytes: u64,
    /// Those that stay in the trash, because another file has their name.
    pub in_the_way: u64,
    /// Those that stay because they were deleted earlier.
    pub older: u64,
}

/// Gives up a volume's deleted files, or else the deleted volumes with that name or id. The reply is their bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EmptyTrash {
    pub volume: String,
}

/// The latest first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListDeletedVolumes;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletedVolume {
    pub name: String,
    pub id: VolumeId,
    pub claim: Option<ClaimRef>,
    pub snapshot: bool,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub policy: String,
    pub age_seconds: u64,
    /// How much longer it is kept, unless its pool runs short.
    pub left_seconds: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UndeleteVolume {
    pub id: VolumeId,
    pub name: String,
}

/// Reads some megabytes of a snapshot's file, from `offset` on. No bytes come back at its end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadSnapshot {
    pub snapshot: VolumeId,
    pub path: Bytes,
    pub offset: u64,
}
