//! Decides which node and tier to try next for a copy that a writer makes.

use std::hash::BuildHasher;

use drover_fs::WriteHint;
use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, Ino, NodeId, Tier};
use drover_policy::aurora::deal;
use drover_policy::ldm::Need;
use drover_proto::control::{Membership, NodeView, VolumeView};

/// What is known of the bytes that a block takes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contents {
    /// Small writes share it.
    pub packed: bool,
    /// The steps that are yet to read them, if lineage knows.
    pub readers: Option<u16>,
    /// If it is one file's own: that file, and which of its blocks it is.
    pub place: Option<(Ino, u64)>,
}

impl Contents {
    /// Of a block that begins with this write.
    pub fn of(hint: WriteHint, packed: bool) -> Self {
        // The write that opens a block may have begun in the last one.
        let index = hint.offset.saturating_add((BLOCK_BYTES / 2).into()) / u64::from(BLOCK_BYTES);
        Self { packed, readers: hint.readers, place: (!packed).then_some((hint.ino, index)) }
    }
}

/// The durable tiers for a block's `position`th copy, from zero, the best first.
pub fn tiers(volume: &VolumeView, position: usize, Contents { packed, readers, .. }: Contents) -> Vec<Tier> {
    let hinted = readers.map(|readers| Need { readers, distance: 0 }.tier(position));
    let preferred = if packed && volume.policy.transfers.small_writes_to_ssd { Some(Tier::Ssd) } else { hinted };
    let mut tiers: Vec<Tier> = volume.policy.tiers.iter().copied().filter(|tier| tier.is_durable()).collect();
    tiers.sort_by_key(|&tier| Some(tier) != preferred);
    tiers
}

pub struct Search<'a> {
    pub block: BlockId,
    /// As in [`Contents`].
    pub place: Option<(Ino, u64)>,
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
        let mut ring: Vec<_> = members.clone().map(|(node, _)| &node.node).collect();
        ring.sort_by_cached_key(|&node| deal::seat(node));
        let dealt = self.place.and_then(|(file, index)| deal::turn(&ring, file.0, index).copied());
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
                u64::from(member.load) * 8 + if dealt == Some(&node.node) { 0 } else { 1 + draw % 397 },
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
            let search = Search {
                block,
                place: None,
                volume: &volume,
                tiers: &[Tier::Ssd],
                holders: &holders,
                tried: &[],
                preferred: &[],
            };
            search.next(nodes.iter(), |_| false).unwrap().node.to_string()
        };
        let picks: Vec<String> = (0..1000).map(BlockId).map(pick).collect();
        let count = |name| picks.iter().filter(|pick| *pick == name).count();
        assert_eq!(count("b1") + count("c1"), 1000);
        assert!((400..600).contains(&count("b1")), "{}", count("b1"));
    }

    #[test]
    fn a_files_blocks_are_dealt_to_every_node_in_turn_but_never_to_one_that_is_down() {
        let nodes: Vec<_> = (0..20).map(|at| node(&format!("b{at}"), at != 3)).collect();
        let volume = volume(&[Tier::Ssd]);
        let pick = |index: u64| {
            let hint =
                WriteHint { ino: Ino(5), offset: index * u64::from(BLOCK_BYTES) - 9, run_bytes: 0, readers: None };
            let (block, place, tiers) = (BlockId(index), Contents::of(hint, false).place, &[Tier::Ssd]);
            let search = Search { block, place, volume: &volume, tiers, holders: &[], tried: &[], preferred: &[] };
            search.next(nodes.iter(), |_| false).unwrap()
        };
        let picks: Vec<_> = (7..27).map(pick).collect();
        assert!(nodes.iter().all(|node| picks.contains(&node) == node.alive));
    }

    #[test]
    fn small_writes_go_to_an_ssd_only_where_the_policy_allows_one() {
        use Tier::{Hdd, Memory, Ssd};
        let (bulky, packed) = (Contents::default(), Contents { packed: true, ..Contents::default() });
        assert_eq!(tiers(&volume(&[Memory, Hdd, Ssd]), 0, bulky), [Hdd, Ssd]);
        assert_eq!(tiers(&volume(&[Hdd, Ssd]), 0, packed), [Ssd, Hdd]);
        assert_eq!(tiers(&volume(&[Hdd]), 0, packed), [Hdd]);
        assert_eq!(tiers(&volume(&[Ssd, Hdd]), 1, Contents { readers: Some(1), ..bulky }), [Hdd, Ssd]);
    }
}
