//! What the command line and the CSI controller ask of the operator.
//!
//! The replies are also what `-o json` prints, so their field names are a public interface.

use std::path::PathBuf;

use drover_model::{Bytes, ClaimRef, NodeId, Resource, Tier, VolumeId};
use serde::{Deserialize, Serialize};

/// Stores named resources in a local cluster, all or none. On Kubernetes the API server holds them instead.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Apply {
    pub resources: Vec<(String, Resource)>,
    /// Leave a resource that exists as it is.
    pub if_absent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Applied {
    Created,
    Configured,
    Unchanged,
}

/// Returns the volume if it exists with the same size, policy and source, and `AlreadyExists` if it differs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CreateVolume {
    pub name: String,
    pub size_bytes: u64,
    pub policy: String,
    pub claim: Option<ClaimRef>,
    /// The volume or snapshot whose files it starts with.
    pub source: Option<String>,
    /// Makes a snapshot of `source`, which cannot be mounted, only cloned.
    pub snapshot: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct UpdateVolume {
    pub name: String,
    pub size_bytes: Option<u64>,
    pub policy: Option<String>,
    pub claim: Option<ClaimRef>,
}

/// Succeeds for a volume that does not exist.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeleteVolume {
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVolume {
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status;

/// Ordered from the best to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Health {
    #[default]
    Healthy,
    /// All data can be read, but some has, or can get, fewer copies than its policy asks for.
    Degraded,
    /// Some data has no copy on a node that is up.
    Unavailable,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterStatus {
    pub cluster: String,
    pub health: Health,
    /// One sentence for each thing that is wrong.
    pub problems: Vec<String>,
    pub pools: Vec<PoolStatus>,
    pub nodes: Vec<NodeStatus>,
    pub volumes: Vec<VolumeStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PoolStatus {
    pub name: String,
    pub nodes: u32,
    pub nodes_up: u32,
    pub failure_domains: u32,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    pub name: NodeId,
    pub up: bool,
    pub domain: String,
    pub devices: Vec<DeviceStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DeviceStatus {
    pub path: PathBuf,
    pub pool: String,
    pub tier: Tier,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub copies: u64,
    pub draining: bool,
    pub failure: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeStatus {
    pub name: String,
    pub id: VolumeId,
    pub policy: String,
    pub claim: Option<ClaimRef>,
    pub source: Option<String>,
    pub snapshot: bool,
    pub created_unix_seconds: i64,
    pub size_bytes: u64,
    pub used_bytes: u64,
    pub inodes: u64,
    pub health: Health,
    pub problems: Vec<String>,
    /// Bytes still to be copied before every block has its policy's copies.
    pub lag_bytes: u64,
    /// How long the oldest of those blocks has waited.
    pub lag_seconds: u64,
}

/// Lists the blocks of one file, a page at a time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Where {
    pub volume: String,
    pub path: Bytes,
    /// Zero, or the last page's `next`.
    pub from: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FilePlacement {
    pub blocks: Vec<BlockPlacement>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BlockPlacement {
    pub id: String,
    /// How much of the file is in this block.
    pub bytes: u64,
    pub sealed: bool,
    pub copies: Vec<CopyPlacement>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CopyPlacement {
    pub node: NodeId,
    pub device: PathBuf,
    pub tier: Tier,
    pub reason: String,
}
