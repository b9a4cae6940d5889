//! The calls that carry a backup of the catalog to or from an administrator, a page at a time.
//!
//! The caller draws a transfer's id at random, and numbers its pages from zero. The last call may be repeated.

use drover_model::{Bytes, NodeId};
use serde::{Deserialize, Serialize};

pub const MAX_PAGE_BYTES: usize = 1 << 20;

/// Page zero cuts the backup. An empty page ends it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadBackup {
    pub transfer: u64,
    pub page: u64,
}

/// Sends a page of a backup that is to be restored. Nothing changes before [`RestoreCatalog`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteBackup {
    pub transfer: u64,
    pub page: u64,
    pub bytes: Bytes,
}

/// The operator that restores the catalog ends, with `Unavailable` or no answer. Its successor answers the same call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RestoreCatalog {
    pub transfer: u64,
    /// A backup on the nodes, to use in place of pages that were sent.
    pub stored: Option<String>,
    /// Replaces a catalog that has files.
    pub force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListBackups;

/// A scheduled backup, on the devices of nodes that answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredBackup {
    pub name: String,
    pub bytes: u64,
    pub nodes: Vec<NodeId>,
}
