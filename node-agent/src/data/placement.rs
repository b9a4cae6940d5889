//! Decides which node and tier to try next for a copy that a writer makes.

use std::hash::BuildHasher;

use drover_model::{BlockId, NodeId, Tier};
use drover_policy::ldm::Need;
use drover_proto::control::{Membership, NodeView, VolumeView};

/// What is known of the bytes that a block takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    /// Small writes share it.
    pub packed: bool,
    /// The steps that are yet to read them, if lineage knows.
    pub readers: Option<u16>,
}

/// The durable tiers for a block's `position`th copy, from zero, the best first.
pub fn tiers(volume: &VolumeView, position: usize, Contents { packed, readers }: Contents) -> Vec<Tier> {
    let hinted = readers.map(|readers| Need { readers, distance: 0 }.tier(position));
    let preferred = if packed && volume.policy.transfers.small_writes_to_ssd { Some(Tier::Ssd) } else { hinted };
    let mut tiers: Vec<Tier> = volume.policy.tiers.iter().copied().filter(|tier| tier.is_durable()).collect();
    tiers.sort_by_key(|&tier| Some(tier) != preferred);
    tiers
}

pub struct Search<'a> {
    pub block: BlockId,
    pub volume: &'a VolumeView,
    pub tiers: &'a [Tier],
    pub holders: &'a [NodeId],
    pub tried: &'a [NodeId],
    /// Nodes that are known to have some of the block.
    pub preferred: &'a [NodeId],
}

impl Search<'_> {
    pub fn membership<'n>(&self, node: &'n NodeView) -> Option<&'n Membership> {
        node.pools.iter().find(|member| member.pool == self.volume.policy.pool)
    }

    /// Goes to a new failure domain until the policy's spread is met, and then stays within those domains. The view
    /// may be stale, so nodes that it calls down or full come last rather than never.
    pub fn next<'n>(
        &self,
        nodes: impl Iterator<Item = &'n NodeView> + Clone,
        is_suspect: impl Fn(&NodeId) -> bool,
    ) -> Option<&'n NodeView> {
        let members = nodes.filter_map(|node| Some((node, self.membership(node)?)));
        let holding = members.clone().filter(|(node, _)| self.holders.contains(&node.node));
        let mut domains: Vec<&str> = holding.map(|(_, member)| member.domain.as_str()).collect();
        domains.sort_unstable();
        domains.dedup();
        let spreading = domains.len() < self.volume.policy.min_failure_domains.into();
        let rank = |(node, member): &(&NodeView, &Membership)| {
            let tier = self.tiers.iter().position(|tier| member.tiers.contains(tier));
            // Load comes in coarse steps and late, so it tilts a draw: the least loaded node is not sent everything.
            let draw = rustc_hash::FxBuildHasher.hash_one((self.block, &node.node, self.block));
            (
                !node.alive,
                is_suspect(&node.node),
                !self.preferred.contains(&node.node),
                tier.is_none(),
                domains.contains(&member.domain.as_str()) == spreading,
                tier,
                u64::from(member.load) * 8 + draw % 397,
            )
        };
        let untried =
            members.filter(|(node, _)| !self.holders.contains(&node.node) && !self.tried.contains(&node.node));
        untried.min_by_key(rank).map(|(node, _)| node)
    }
}

#[cfg(test)]
mod tests {
    use drover_model::{Policy, VolumeId};

    use super::*;

    fn volume(tiers: &[Tier]) -> VolumeView {
        let policy = Policy { tiers: tiers.into(), ..Policy::default() };
        VolumeView { id: VolumeId(1), name: "v".into(), claim: None, policy, outputs: Vec::new() }
    }

    fn node(name: &str, alive: bool) -> NodeView {
        let member = Membership { pool: "default".into(), domain: name[..1].into(), tiers: vec![Tier::Ssd], load: 0 };
        NodeView { node: name.into(), addresses: Vec::new(), alive, pools: vec![member] }
    }

    #[test]
    fn the_second_copy_goes_to_a_live_node_of_another_domain_and_such_nodes_share_evenly() {
        let nodes = [node("a1", true), node("a2", true), node("b1", true), node("b2", false), node("c1", true)];
        let (volume, holders) = (volume(&[Tier::Ssd]), ["a1".into()]);
        let pick = |block| {
            let search =
                Search { block, volume: &volume, tiers: &[Tier::Ssd], holders: &holders, tried: &[], preferred: &[] };
            search.next(nodes.iter(), |_| false).unwrap().node.to_string()
        };
        let picks: Vec<String> = (0..1000).map(BlockId).map(pick).collect();
        let count = |name| picks.iter().filter(|pick| *pick == name).count();
        assert_eq!(count("b1") + count("c1"), 1000);
        assert!((400..600).contains(&count("b1")), "{}", count("b1"));
    }

    #[test]
    fn small_writes_go_to_an_ssd_only_where_the_policy_allows_one() {
        use Tier::{Hdd, Memory, Ssd};
        let (bulky, packed) = (Contents::default(), Contents { packed: true, readers: None });
        assert_eq!(tiers(&volume(&[Memory, Hdd, Ssd]), 0, bulky), [Hdd, Ssd]);
        assert_eq!(tiers(&volume(&[Hdd, Ssd]), 0, packed), [Ssd, Hdd]);
        assert_eq!(tiers(&volume(&[Hdd]), 0, packed), [Hdd]);
        assert_eq!(tiers(&volume(&[Ssd, Hdd]), 1, Contents { readers: Some(1), ..bulky }), [Hdd, Ssd]);
    }
}
