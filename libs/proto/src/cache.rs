//! What agents and the operator tell each other about the nodes' caches. It travels with the heartbeats.
//!
//! None of it bears on durability: a cache can be dropped at any time.

use std::sync::Arc;
use std::time::Duration;

use drover_model::{BlockId, DeviceId, Span, VolumeId};
use serde::{Deserialize, Serialize};

/// The most blocks that one heartbeat tells of.
pub const MAX_CHANGES_PER_REPORT: usize = 8192;
/// The most errands of one node.
pub const MAX_ERRANDS: usize = 256;
/// The most spans of one errand that an agent has in hand.
pub const MAX_ERRAND_SPANS: usize = 2048;
pub const MAX_REASON_BYTES: usize = 255;

/// What a node's cache has of one block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cached {
    pub block: BlockId,
    /// Absent for the agent's state directory.
    pub device: Option<DeviceId>,
    /// Zero once it has gone.
    pub bytes: u32,
    /// Absent if a program on the node read it.
    pub reason: Option<Arc<str>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BudgetUse {
    pub budget: String,
    pub held_bytes: u64,
    /// The part of those that is in use.
    pub active_bytes: u64,
    /// What it expects to take in soon.
    pub growth_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CacheReport {
    /// Starts a full report: forget what this node caches first.
    pub reset: bool,
    pub changes: Vec<Cached>,
    pub budgets: Vec<BudgetUse>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allowance {
    pub budget: String,
    /// The most that the node may hold.
    pub bytes: u64,
    /// The budget has no more for it, so new data must displace old.
    pub is_final: bool,
    pub window: Duration,
}

/// A compaction has written `parts`, end to end, as the block `into`. What the node has of them is to go on in that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Carry {
    pub into: BlockId,
    pub volume: VolumeId,
    pub parts: Arc<[Span]>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CacheOrders {
    /// A budget that is left out allows nothing.
    pub allowances: Vec<Allowance>,
    /// What programs read from other nodes is kept. Errands go on either way.
    pub keeps_reads: bool,
    /// No file uses these any more.
    pub forget: Vec<BlockId>,
    pub carries: Vec<Carry>,
}

/// Bytes to bring into a node's cache ahead of their reader, in order. Each directive lists all that are open.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Errand {
    pub id: u64,
    /// As `drover where` gives it.
    pub reason: Arc<str>,
    /// Someone asked for it, so it may displace what is in use.
    pub requested: bool,
    /// Its reader is on the node already, or someone waits for it.
    pub urgent: bool,
    /// How many of its spans come before these.
    pub from: u64,
    pub spans: Vec<(VolumeId, Span)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrandProgress {
    pub id: u64,
    pub received_spans: u64,
    pub waiting_spans: u64,
    /// Of the spans that are on the node, whether or not they had to be moved, or were given up.
    pub done_bytes: u64,
    /// What came from other nodes.
    pub moved_bytes: u64,
    /// The part of that which programs have read since.
    pub read_bytes: u64,
    pub obstacle: Option<Obstacle>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    Budget,
    Disk,
    /// It goes on once a holder answers.
    Unavailable(String),
    /// Some of it was given up.
    Lost(String),
}
