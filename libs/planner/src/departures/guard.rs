//! Whether a node may go: every block that it has keeps `syncReplicas` copies on nodes that are up and stay.

use std::time::Duration;

use drover_model::{BlockId, Outlook};
use drover_proto::admin::Departure;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::nodes::{Node, NodeIx};
use crate::redundancy::BlockState;
use crate::status::count;
use crate::{Member, Planner};

/// By then writers have heard of a cordon, and committed what they had begun on the node.
const NOTICE: Duration = Duration::from_secs(4);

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

impl Exposures {
    fn count(&mut self, exposure: &Exposure, step: i64) {
        for &node in &exposure.nodes {
            let tally = self.nodes.entry(node).or_default();
            tally.blocks = tally.blocks.saturating_add_signed(step);
            tally.stranded = tally.stranded.saturating_add_signed(step * i64::from(exposure.stranded));
        }
    }

    fn of(&self, node: NodeIx) -> Tally {
        self.nodes.get(&node).copied().unwrap_or_default()
    }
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

impl Planner {
    pub(crate) fn review_exposure(&mut self, id: BlockId) {
        if let Some(old) = self.exposures.blocks.remove(&id) {
            self.exposures.count(&old, -1);
        }
        if let Some(new) = self.block_state(id).and_then(|state| exposure(state, self.now)) {
            self.exposures.count(&new, 1);
            self.exposures.blocks.insert(id, new);
        }
    }

    fn holds_last_backup(&self, node: &Node) -> bool {
        node.up && node.devices.iter().any(|&device| self.has_last_backup(&self.fleet[device]))
    }

    /// Whether the node could go only once its data has moved.
    pub(super) fn is_stranded(&self, index: NodeIx) -> bool {
        self.exposures.of(index).stranded > 0 || self.holds_last_backup(&self.fleet[index])
    }

    /// What a person can do for a node that data depends on.
    fn way_out(&self, member: &Member) -> String {
        let used = self.rules.used.keys().filter_map(|name| self.membership.policies.get_key_value(name));
        for (name, policy) in used.filter(|(_, policy)| member.slots.iter().any(|slot| slot.serves(policy))) {
            let able = self.membership.members.iter().filter(|(_, it)| it.open_slots().any(|slot| slot.serves(policy)));
            let staying =
                able.filter(|(id, _)| self.fleet.named(id).is_some_and(|node| node.lifecycle.stays())).count();
            if staying < policy.sync_replicas.into() {
                let (sync, left) = (policy.sync_replicas, count(staying as u64, "node"));
                return format!(
                    "Policy {name:?} has syncReplicas {sync}, and {left} would be left: add or uncordon a node, or \
                     lower that"
                );
            }
        }
        let down =
            self.silent_nodes().into_iter().find(|id| self.fleet.named(id).is_some_and(|it| it.lifecycle.stays()));
        let obstacle = down.map(|id| format!("node {id} is down")).or_else(|| self.shortage());
        format!("Drover is copying them{}", obstacle.map(|obstacle| format!(", but {obstacle}")).unwrap_or_default())
    }

    fn hold(&self, node: &Node, member: &Member) -> Option<String> {
        let (id, blocks) = (&node.id, self.exposures.of(*self.fleet.by_name.get(&node.id)?).blocks);
        let is_unknown = || !node.is_reporting() || member.slots.iter().any(|slot| self.is_away(node, slot));
        if !member.holds_data() {
            None
        } else if let Some(awaited) = self.awaited() {
            Some(awaited)
        } else if blocks > 0 {
            let what = match node.sole_copies {
                0 => format!("{} with too few copies on the nodes that stay", count(blocks, "block")),
                sole => format!("the only copy of {}", count(sole, "block")),
            };
            Some(format!("{id} holds {what}. {}", self.way_out(member)))
        } else if self.repairs.is_behind() || self.now < node.lifecycle.since + NOTICE {
            Some(format!("Drover is checking that other nodes hold all the data of {id}"))
        } else if is_unknown() && self.may_need_disks_of(node) {
            Some(format!(
                "a disk of {id} that cannot be read may have the only copy of the files that `drover fsck` names"
            ))
        } else {
            self.holds_last_backup(node)
                .then(|| format!("{id} has the last backup of the catalog, until another takes it"))
        }
    }

    pub(crate) fn departure(&self, node: &Node, member: &Member) -> Option<Departure> {
        let outlook = Some(node.lifecycle.outlook).filter(|outlook| outlook.may_go())?;
        Some(Departure { moving: outlook == Outlook::Leaving, held: self.hold(node, member) })
    }
}
