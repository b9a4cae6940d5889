//! Whether a node may go: every block that it has keeps `syncReplicas` copies on nodes that are up and stay.
//!
//! A cordon alone moves nothing, as it may be for a reboot. It is taken for a departure once it has lasted, or once it
//! is clear that the node could not go unless data moves.

use std::time::Duration;

use drover_model::{BlockId, Outlook};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::cluster::{BlockState, Cluster, Node, NodeIx};
use crate::desired::RepairQueue;

/// A block that has too few copies on nodes that stay.
struct Exposure {
    /// Its holders that may go.
    nodes: SmallVec<[NodeIx; 3]>,
    /// Neither a background copy nor a node's return will end that.
    stranded: bool,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    blocks: u64,
    stranded: u64,
}

#[derive(Default)]
pub struct Exposures {
    blocks: FxHashMap<BlockId, Exposure>,
    nodes: FxHashMap<NodeIx, Tally>,
}

fn exposure(state: BlockState, now: Duration) -> Option<Exposure> {
    let BlockState { fleet, block, record, rule } = state;
    let whole = block.copies.iter().filter(|copy| state.is_whole(copy) && fleet[copy.device].tier().is_durable());
    let holders = whole.map(|copy| copy.device).chain(state.expected(now)).map(|device| fleet[device].node);
    let mut nodes: SmallVec<_> = holders.filter(|&node| !fleet[node].lifecycle.stays()).collect();
    if nodes.is_empty() || record.len == 0 {
        return None;
    }
    nodes.sort_unstable();
    nodes.dedup();
    let mut staying = state.cover(|copy| state.stays(copy) && state.is_up(copy));
    let expected = state.expected(now).filter(|&device| fleet.holder(device).lifecycle.stays());
    expected.for_each(|device| staying.add(fleet, device));
    // With a holder that is down, waiting may be enough. Its return or its repair will tell.
    let is_complete = record.sealed && state.cover(|copy| state.is_placed(copy)).shortfall(rule) == 0;
    let stranded = is_complete && state.cover(|copy| state.stays(copy)).nodes() < rule.sync_replicas;
    (staying.nodes() < rule.sync_replicas).then_some(Exposure { nodes, stranded })
}

impl Exposures {
    fn count(&mut self, exposure: &Exposure, step: i64) {
        for &node in &exposure.nodes {
            let tally = self.nodes.entry(node).or_default();
            tally.blocks = tally.blocks.saturating_add_signed(step);
            tally.stranded = tally.stranded.saturating_add_signed(step * i64::from(exposure.stranded));
        }
    }

    /// How many of the blocks on `node` have too few copies on nodes that stay.
    pub fn blocks_on(&self, node: NodeIx) -> u64 {
        self.of(node).blocks
    }

    fn of(&self, node: NodeIx) -> Tally {
        self.nodes.get(&node).copied().unwrap_or_default()
    }

    pub fn review_exposure(&mut self, cluster: &Cluster, id: BlockId) {
        if let Some(old) = self.blocks.remove(&id) {
            self.count(&old, -1);
        }
        if let Some(new) = cluster.block_state(id).and_then(|state| exposure(state, cluster.now)) {
            self.count(&new, 1);
            self.blocks.insert(id, new);
        }
    }

    /// Whether the node could go only once its data has moved.
    fn is_stranded(&self, cluster: &Cluster, index: NodeIx) -> bool {
        self.of(index).stranded > 0 || holds_last_backup(cluster, &cluster.fleet[index])
    }

    /// Takes cordons for departures where that is due, and says whether it did. The time starts anew when a node goes
    /// down and when it is back, so that a drain, a reboot and an uncordon each have the grace period.
    pub fn watch_cordons(&self, cluster: &mut Cluster, repairs: &RepairQueue) -> bool {
        let (informed, mut changed) = (cluster.fleet.settled && !repairs.is_scanning(cluster), false);
        for index in cluster.fleet.by_name.values().copied().collect::<Vec<_>>() {
            let node = &cluster.fleet[index];
            let lasted = cluster.now.saturating_sub(node.lifecycle.since);
            let is_stuck =
                || informed && node.up && lasted >= Outlook::LEAST_CORDON && self.is_stranded(cluster, index);
            if node.lifecycle.outlook == Outlook::Cordoned && (lasted >= cluster.settings.repair_grace || is_stuck()) {
                (cluster.fleet[index].lifecycle.outlook, changed) = (Outlook::Leaving, true);
            }
        }
        changed
    }
}

pub fn holds_last_backup(cluster: &Cluster, node: &Node) -> bool {
    node.up && node.devices.iter().any(|&device| cluster.has_last_backup(&cluster.fleet[device]))
}
