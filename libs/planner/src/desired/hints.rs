//! What lineage says of blocks, and of what is about to be written.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use drover_model::{BlockId, NodeId, VolumeId};
use drover_policy::ldm::Need;
use drover_proto::control::Output;
use rustc_hash::FxHashMap;

use crate::cluster::{BlockState, Cluster, NodeIx};

const SEEN_WITHIN: Duration = Duration::from_secs(10);

/// What a step that has not finished writes to a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingOutput {
    pub output: Output,
    /// The step runs, or waits for no other.
    pub imminent: bool,
}

/// Where some blocks will be read, and why that is thought.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Destination {
    /// In order.
    pub nodes: Vec<NodeId>,
    pub reason: Arc<str>,
}

pub type Destinations = FxHashMap<BlockId, Vec<Arc<Destination>>>;

#[derive(Default)]
pub struct Hints {
    pub destinations: Destinations,
    pub(super) needs: FxHashMap<BlockId, Need>,
    pub(super) outputs: BTreeMap<VolumeId, Vec<PendingOutput>>,
}

impl Hints {
    /// Says whether they have changed.
    pub fn set_needs(&mut self, needs: FxHashMap<BlockId, Need>) -> bool {
        std::mem::replace(&mut self.needs, needs) != self.needs
    }

    /// Says whether they have changed.
    pub fn set_outputs(&mut self, outputs: BTreeMap<VolumeId, Vec<PendingOutput>>) -> bool {
        std::mem::replace(&mut self.outputs, outputs) != self.outputs
    }

    pub fn is_hinted(&self, block: BlockId) -> bool {
        self.needs.contains_key(&block)
    }

    /// Whether the block may be a step's output that lineage has yet to find. A plan would scatter it.
    pub(super) fn may_be_unseen(&self, block: BlockId, state: BlockState, now: Duration) -> bool {
        let is_new = state.record.changed.is_some_and(|at| now < Duration::from_secs(at.into()) + SEEN_WITHIN);
        is_new && self.outputs.contains_key(&state.rule.volume) && !self.is_hinted(block)
    }

    /// Why `node` is expected to read the block, if it is.
    pub fn reason_on(&self, block: BlockId, node: &NodeId) -> Option<&str> {
        Some(&self.destinations.get(&block)?.iter().find(|it| it.nodes.binary_search(node).is_ok())?.reason)
    }

    /// Whether a counted copy on the node would save a transfer.
    pub(super) fn is_wanted_on(&self, cluster: &Cluster, block: BlockId, len: u32, node: NodeIx) -> bool {
        self.reason_on(block, &cluster.fleet[node].id).is_some()
            || cluster.caches.heirs.get(&block).is_some_and(|heirs| heirs.contains(&node))
            || (cluster.fleet[node].cache.blocks.contains(&block) && cluster.cachers(block, len).any(|it| it == node))
    }

    /// Those that are imminent come first.
    pub fn outputs(&self, volume: VolumeId) -> impl Iterator<Item = &Output> {
        let all = self.outputs.get(&volume).into_iter().flatten();
        all.clone().filter(|it| it.imminent).chain(all.filter(|it| !it.imminent)).map(|it| &it.output)
    }

    /// For a `fresh` block that lineage has not seen yet, it goes by what the writer said.
    pub fn need(&self, cluster: &Cluster, block: BlockId, fresh: bool) -> Option<Need> {
        let written =
            || cluster.usage.written_for(block).filter(|_| fresh).map(|readers| Need { readers, distance: 1 });
        self.needs.get(&block).copied().or_else(written)
    }
}
