//! Where blocks can be read, and which nodes are nearest to them.

use drover_model::{BlockId, NodeId};
use drover_policy::boost::{Affinity, Holder};
use drover_proto::control::Location;

use super::Status;
use crate::cluster::{NodeIx, Report};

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
        let mut location = Location { block: id, len: 0, holders: Vec::new(), settled, wanted: false };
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

    pub fn node_scores(&self, blocks: impl Iterator<Item = (BlockId, u64)>) -> Vec<NodeScore> {
        let mut affinity = Affinity::default();
        for (id, bytes) in blocks {
            let Some(state) = self.cluster.block_state(id) else { continue };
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
            affinity.add(bytes, &holders);
        }
        let scores = self.cluster.fleet.by_name.iter().filter(|(_, node)| self.cluster.fleet[**node].up).filter_map(
            |(id, &node)| {
                let weight = affinity.weight(node.0, self.domain_of(node)?);
                (weight > 0).then(|| NodeScore { node: id.clone(), weight })
            },
        );
        let mut scores: Vec<_> = scores.collect();
        scores.sort_by_key(|score| std::cmp::Reverse(score.weight));
        scores.truncate(MAX_SCORES);
        scores
    }

    /// A node with no devices is in the domain that a pool's key gives it.
    fn domain_of(&self, node: NodeIx) -> Option<u32> {
        let node = &self.cluster.fleet[node];
        node.devices.first().map(|&device| self.cluster.fleet[device].assignment.domain).or_else(|| {
            let labels = self.cluster.labels(&node.id)?;
            self.cluster
                .membership
                .pools
                .values()
                .find_map(|pool| self.cluster.fleet.domains.get(labels.get(&pool.failure_domain_key)?).copied())
        })
    }
}
