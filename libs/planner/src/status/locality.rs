//! Where blocks can be read, and which nodes are nearest to them.

use drover_model::{BlockId, NodeId, Pool};
use drover_policy::boost::{Affinity, Holder};
use drover_proto::control::Location;

use super::Status;
use crate::cluster::{NodeIx, Report};

/// Heartbeats wait while a pod is scored.
const MAX_SCORED_HOLDERS: usize = 1 << 16;
const MAX_SCORES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeScore {
    pub node: NodeId,
    /// From 1 to 100.
    pub weight: u8,
}

impl Status<'_> {
    pub fn locate(&self, id: BlockId) -> Location {
        let settled = self.cluster.fleet.settled;
        let (len, holders, wanted, caches, source) = Default::default();
        let mut location = Location { block: id, len, holders, settled, wanted, caches, source };
        let Some(block) = self.cluster.blocks.map.get(&id) else { return location };
        location.len = block.record.as_ref().map_or(0, |record| record.len);
        let mut copies: Vec<_> = block.copies.iter().filter(|copy| self.cluster.fleet[copy.device].works()).collect();
        copies.sort_by_key(|copy| {
            (copy.damaged || copy.len < location.len, block.is_dropping(copy), self.cluster.fleet[copy.device].tier())
        });
        let unreported =
            |node: &&NodeId| self.cluster.fleet.named(node).is_some_and(|node| node.report != Report::Done);
        let hinted = block
            .record
            .iter()
            .flat_map(|record| record.holders.iter().filter(|node| record.fresh || unreported(node)));
        for node in copies.into_iter().map(|copy| &self.cluster.fleet.holder(copy.device).id).chain(hinted) {
            if !location.holders.contains(node) {
                location.holders.push(node.clone());
            }
        }
        location
    }

    /// The nodes on which a pod would read `bytes` of the block locally.
    pub fn holders(&self, id: BlockId, bytes: u64) -> Vec<Holder> {
        let Some(state) = self.cluster.block_state(id) else { return Vec::new() };
        let copies =
            state.block.copies.iter().filter(|copy| state.is_whole(copy) && state.is_up(copy) && !copy.unwanted);
        let devices: Vec<_> = copies
            .map(|copy| copy.device)
            .chain(state.expected(self.cluster.now))
            .map(|at| &self.cluster.fleet[at])
            .collect();
        let slowest = devices.iter().map(|device| device.tier()).max();
        let mut holders: Vec<Holder> = Vec::new();
        for device in devices {
            match holders.iter_mut().find(|holder| holder.node == device.node.0) {
                Some(holder) => holder.superlocal = true,
                None => holders.push(Holder {
                    node: device.node.0,
                    domain: device.assignment.domain,
                    superlocal: Some(device.tier()) != slowest,
                }),
            }
        }
        let counted = holders.len();
        for node in self.cluster.cachers(id, bytes.min(state.record.len.into()) as u32) {
            if holders[..counted].iter().all(|holder| holder.node != node.0) {
                holders.push(Holder { node: node.0, domain: self.domain_of(node), superlocal: false });
            }
        }
        holders
    }

    /// Of the nodes that are up, and near any of these bytes of these blocks.
    pub fn node_weights(&self, blocks: impl Iterator<Item = (BlockId, u64)>) -> Vec<(u32, u8)> {
        let mut affinity = Affinity::default();
        let mut effort = MAX_SCORED_HOLDERS;
        // The blocks come in no order, so the first of them are a fair sample.
        for (id, bytes) in blocks.filter(|&(id, _)| self.cluster.block_state(id).is_some()) {
            let holders = self.holders(id, bytes);
            affinity.add(bytes, &holders);
            let Some(left) = effort.checked_sub(holders.len()) else { break };
            effort = left;
        }
        let up = self.cluster.fleet.by_name.values().filter(|&&node| self.cluster.fleet[node].up);
        let weights = up.map(|&node| (node.0, affinity.weight(node.0, self.domain_of(node))));
        weights.filter(|&(_, weight)| weight > 0).collect()
    }

    pub fn best_of(&self, mut weights: Vec<(u32, u8)>) -> Vec<NodeScore> {
        weights.sort_by_key(|&(_, weight)| std::cmp::Reverse(weight));
        let score = |(node, weight)| NodeScore { node: self.cluster.fleet[NodeIx(node)].id.clone(), weight };
        weights.into_iter().take(MAX_SCORES).map(score).collect()
    }

    pub fn node_scores(&self, blocks: impl Iterator<Item = (BlockId, u64)>) -> Vec<NodeScore> {
        self.best_of(self.node_weights(blocks))
    }

    /// A node with no devices is in the domain that a pool's key gives it, or else in one of its own.
    fn domain_of(&self, index: NodeIx) -> u32 {
        let (fleet, node) = (&self.cluster.fleet, &self.cluster.fleet[index]);
        let by_key = |pool: &Pool| fleet.domains.get(self.cluster.label(&node.id, &pool.failure_domain_key)?).copied();
        let domain = node.devices.first().map(|&device| fleet[device].assignment.domain);
        domain.or_else(|| self.cluster.membership.pools.values().find_map(by_key)).unwrap_or(u32::MAX - index.0)
    }
}
