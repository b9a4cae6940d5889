//! What the command line and the CSI controller ask of the operator.
//!
//! The replies are also what `-o json` prints, so their field names are a public interface.

use std::path::PathBuf;

use drover_model::{Bytes, ClaimRef, NodeId, Resource, StepState, Tier, VolumeId};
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
    /// Deletes it though programs are using it.
    #[serde(default)]
    pub force: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetVolume {
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FindVolume {
    Named(String),
    WithId(VolumeId),
}

/// Lists volumes, or snapshots, in the order of their ids.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ListVolumes {
    pub from: VolumeId,
    pub limit: u32,
    pub snapshots: bool,
    /// Only those that were made from the volume of this name.
    pub source: Option<String>,
    /// Only those that are not healthy.
    pub unwell: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedVolume {
    pub status: VolumeStatus,
    /// Of the volume that has its source's name now.
    pub source_id: Option<VolumeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListPolicies;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status;

/// Ordered from the best to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Health {
    #[default]
    Healthy,
    /// All data can be read, but some has, or can get, fewer copies than its policy asks for. New data that has
    /// waited less than a minute for its background copies is only lag.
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
    /// Those of the problems that have a kind, for scripts and alerts.
    #[serde(default)]
    pub hazards: Vec<Hazard>,
    pub pools: Vec<PoolStatus>,
    pub nodes: Vec<NodeStatus>,
    pub volumes: Vec<VolumeStatus>,
    pub policies: Vec<PolicyStatus>,
    pub budgets: Vec<BudgetStatus>,
    pub traffic: Vec<Traffic>,
    #[serde(default)]
    pub algorithms: Vec<Algorithm>,
    /// What `drover warm` and the `nodeSelector` of hints have asked for.
    #[serde(default)]
    pub warming: Vec<crate::lineage::Warming>,
}

/// One of the things that Drover does for speed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Algorithm {
    pub name: String,
    /// What it does.
    pub purpose: String,
    pub active: bool,
    /// What would turn it on, if it is not.
    pub needs: Option<String>,
}

/// A state that puts data, or the next write, at risk. A cluster that has one is not healthy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Hazard {
    /// One of [`Self::KINDS`]. It labels the metric `drover_hazards`.
    pub kind: String,
    /// The pool in whose conditions it shows. Absent for one that concerns them all.
    pub pool: Option<String>,
    pub message: String,
}

impl Hazard {
    /// The chart has an alert for each.
    pub const KINDS: &[&str] = &[
        "AgentAway",
        "BackupMissing",
        "DuplicateNode",
        "ForeignDevice",
        "MissingDevice",
        "PoolFull",
        "SharedDevice",
        "SnapshotOverdue",
        "TooFewNodes",
        "TooManyMounts",
        "WritesSetAside",
    ];

    pub fn new(kind: &'static str, pool: Option<&str>, message: String) -> Self {
        debug_assert!(Self::KINDS.contains(&kind));
        Self { kind: kind.into(), pool: pool.map(Into::into), message }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PolicyStatus {
    pub name: String,
    pub pool: String,
    /// How much more data the pool can hold with this policy's copies.
    pub available_bytes: u64,
    /// How much more again it could hold without its trash, which yields to writers. Shared bytes count for each user.
    #[serde(default)]
    pub trash_bytes: u64,
    /// What keeps it from being met, each as `field: cause`.
    pub problems: Vec<String>,
}

/// What one node has done with one volume since the operator started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Traffic {
    pub node: NodeId,
    pub volume: String,
    pub read_bytes: u64,
    /// The part of `read_bytes` that came from other nodes.
    pub remote_bytes: u64,
    pub written_bytes: u64,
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
    /// What puts no data at risk, and may yet not be what was meant.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeStatus {
    pub name: NodeId,
    pub up: bool,
    pub domain: String,
    /// An administrator asked that it be emptied.
    pub draining: bool,
    /// Blocks that no other node which is up holds.
    pub sole_copies: u64,
    /// Present if it is cordoned, or marked as leaving.
    #[serde(default)]
    pub departure: Option<Departure>,
    pub devices: Vec<DeviceStatus>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Departure {
    /// It is taken to go for good, so its data moves to other nodes.
    pub moving: bool,
    /// Why it must not go yet.
    pub held: Option<String>,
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
    /// Its node is short-lived, so no copy on it counts.
    #[serde(default)]
    pub cache_only: bool,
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
    /// What its deleted files take in the trash. They are no part of `used_bytes`.
    #[serde(default)]
    pub trash_bytes: u64,
    pub health: Health,
    pub problems: Vec<String>,
    /// Bytes still to be copied before every block has its policy's copies.
    pub lag_bytes: u64,
    /// How long the oldest of those blocks has waited.
    pub lag_seconds: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BudgetStatus {
    pub name: String,
    pub capacity_bytes: u64,
    pub spent_bytes: u64,
    pub extra_copies: u64,
    /// The part of `spent_bytes` that is in the nodes' caches.
    #[serde(default)]
    pub cached_bytes: u64,
    pub volumes: Vec<BudgetShare>,
    /// The greatest load of a node over the mean, as the last plan found it. 1 is even.
    pub imbalance_before: f64,
    /// The same, once that plan is carried out.
    pub imbalance_after: f64,
    /// Copies that the last plan makes.
    pub moves: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BudgetShare {
    pub volume: String,
    pub claim: Option<ClaimRef>,
    pub bytes: u64,
}

/// Asks which nodes a pod would prefer if it read this file or tree, the best first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PodWeights(pub drover_model::DataPath);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeWeight {
    pub node: NodeId,
    /// From 1 to 100.
    pub weight: u8,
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
    /// With those that a node's cache has whole.
    pub copies: Vec<CopyPlacement>,
    /// The caches that have only some of its pieces.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<CopyPlacement>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CopyPlacement {
    pub node: NodeId,
    pub device: PathBuf,
    pub tier: Tier,
    pub reason: String,
}

/// Starts to empty a node, or with `undo` lets it take copies again. Refused if the other nodes cannot meet a policy.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Drain {
    pub node: NodeId,
    pub undo: bool,
    /// Only asks how far it is. Refused if the drain was called off.
    pub watch: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DrainProgress {
    pub copies_left: u64,
    pub bytes_left: u64,
    /// No block needs this node any more.
    pub done: bool,
    /// What holds the drain up, if anything does.
    pub waiting_for: Option<String>,
}

/// Names the files that have data which cannot be read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fsck {
    /// Every volume when absent.
    pub volume: Option<String>,
    /// Gives up, for good, the blocks that were written after the backup which the catalog was restored from.
    pub delete_unknown: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FsckReport {
    pub blocks: u64,
    /// Blocks that can be read, with fewer copies than their policy asks for.
    pub degraded_blocks: u64,
    pub unreadable_blocks: u64,
    pub files: Vec<FileDamage>,
    /// There are more files than those listed.
    pub truncated: bool,
    /// Members whose copies are not known or cannot be read now. They may hold what seems lost.
    pub silent_nodes: Vec<NodeId>,
    /// Copies of blocks that the catalog does not know, as after a restore. They are kept.
    pub unknown_copies: u64,
    pub unknown_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FileDamage {
    pub volume: String,
    /// With bytes that are not UTF-8 escaped.
    pub path: String,
    pub damage: Damage,
}

/// Ordered from the mildest to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Damage {
    /// Its copies are, or may be, on nodes that are down.
    Offline,
    /// Every copy has a piece that fails its checksum.
    Corrupt,
    /// No device has a copy.
    Lost,
}

/// Shows what the planner is doing and would do next. It changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    /// The most steps to list.
    pub limit: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PlanReport {
    pub steps: Vec<PlanStep>,
    /// Listed or not.
    pub total_steps: u64,
    pub copy_bytes: u64,
    /// One sentence for each thing that the planner waits for.
    pub waiting_for: Vec<String>,
}

/// A copy has only `to`, a drop only `from`, and a move both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PlanStep {
    pub block: String,
    pub volume: String,
    pub bytes: u64,
    pub from: Option<Place>,
    pub to: Option<Place>,
    pub reason: String,
    /// An agent has the order.
    pub started: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Place {
    pub node: NodeId,
    pub device: PathBuf,
    pub tier: Tier,
}

/// Stands in for a step's pods in a local cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetStep {
    pub hint: String,
    pub step: String,
    pub state: StepState,
}
