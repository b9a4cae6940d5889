//! What the operator tells agents about the room in their pools.

use std::time::Duration;

use drover_model::{BlockId, Policy, Tier};
use serde::{Deserialize, Serialize};

/// No block has this id. An agent reports usage of it, with no bytes, when a write has found no room.
pub const NO_ROOM: BlockId = BlockId(0);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Advice {
    /// The operator has just started, and cannot say yet whether a full pool will have room again.
    pub unsure: bool,
    pub reclaiming: Vec<Reclaiming>,
    /// The blocks that compactions have made, until those that they replace are gone. They lie in the reserves.
    pub compacted: Vec<BlockId>,
    /// Orders come only in answer to heartbeats, so while writers wait for them, agents are to report this often.
    pub heartbeat: Option<Duration>,
}

/// Space is short for the policies that have this pool and these tiers, and more is being freed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reclaiming {
    pub pool: String,
    pub tiers: Vec<Tier>,
    /// The most that one node's programs are to write.
    pub bytes_per_second: u64,
}

impl Advice {
    pub fn reclaiming_for(&self, policy: &Policy) -> Option<&Reclaiming> {
        self.reclaiming.iter().find(|it| it.pool == policy.pool && it.tiers == policy.tiers)
    }
}
