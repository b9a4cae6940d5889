//! When a device or a node may go: no data needs it, as far as anyone can know.
//!
//! Nothing says what a disk that is away holds. So it is taken to hold every block that no other has.

use std::time::Duration;

use drover_model::{BlockId, NodeId, Policy};

use crate::cluster::{BlockState, Cluster, Node, NodeIx, Slot};
use crate::desired::{Mismatch, RepairQueue};

/// How long a device stays open after it stops taking copies, for writers that have not yet heard.
const LINGER: Duration = Duration::from_secs(15);
/// By then every block that was open when a disk went has been sealed, and its other copies reported.
const SEALING: Duration = Duration::from_secs(45);

/// Whether writers may still be putting data on a node that has stopped taking it.
pub fn lingers(cluster: &Cluster, node: &Node) -> bool {
    cluster.now < node.unassigned + LINGER || cluster.blocks.is_written_to(&node.id)
}

/// Whether a disk that held data is not in use at `slot`.
pub fn is_away(cluster: &Cluster, node: &Node, slot: &Slot) -> bool {
    !slot.departed.is_empty()
        || (slot.has_worked() && cluster.device_in(node, slot).is_none_or(|device| !device.works()))
}

/// Whether a disk that `node` has lost may have the only durable copy of a block, be it one in the trash.
pub fn may_need_disks_of(cluster: &Cluster, repairs: &RepairQueue, node: &Node) -> bool {
    let recent = cluster.now < node.disk_went + SEALING;
    let is_at_stake = |(&id, mismatch): (&BlockId, &Mismatch)| {
        let may_be_there =
            |state: BlockState| !state.record.fresh || (recent && state.record.holders.contains(&node.id));
        mismatch.unreadable
            || (mismatch.rank == 0 && mismatch.lacking > 0 && cluster.block_state(id).is_some_and(may_be_there))
    };
    !cluster.fleet.settled || repairs.is_scanning(cluster) || repairs.mismatches().iter().any(is_at_stake)
}

/// Closes a node's removed devices that no data needs. Says whether it did.
pub fn retire_devices(cluster: &mut Cluster, repairs: &RepairQueue, index: NodeIx) -> bool {
    let node = &cluster.fleet[index];
    let Some(member) = cluster.membership.members.get(&node.id).filter(|_| cluster.config.is_some()) else {
        return false;
    };
    let in_question = || member.slots.iter().filter(|slot| slot.removed || !slot.departed.is_empty());
    if !node.is_reporting() || in_question().next().is_none() {
        return false;
    }
    let needed = in_question().any(|slot| is_away(cluster, node, slot)) && may_need_disks_of(cluster, repairs, node);
    let lingers = lingers(cluster, node);
    let stays = |slot: &&Slot| match cluster.device_in(node, slot) {
        _ if !slot.removed || (needed && is_away(cluster, node, slot)) => true,
        Some(device) if device.works() => {
            lingers || device.copies + device.orders > 0 || cluster.has_last_backup(device)
        }
        Some(_) => false,
        None => lingers,
    };
    // The copies that seem to be left may yet turn out bad, or go too.
    let is_repairing = || repairs.mismatches().values().any(|mismatch| mismatch.lacking > 0 && !mismatch.on_its_way);
    let keep = |slot: &Slot| {
        let departed = slot.departed.iter().copied().filter(|_| needed || is_repairing()).collect();
        Slot { missed: slot.missed && needed, departed, ..slot.clone() }
    };
    let slots = member.slots.iter().filter(stays).map(keep).collect();
    let id = node.id.clone();
    cluster.edit_member(&id, |member| member.slots = slots)
}

/// Why the other nodes could not take over what `node` holds.
pub fn obstacle_to_leaving(cluster: &Cluster, node: &NodeId) -> Option<String> {
    let slots = &cluster.membership.members.get(node)?.slots;
    cluster.rules.used.keys().find_map(|name| {
        let policy =
            cluster.membership.policies.get(name).filter(|policy| slots.iter().any(|slot| slot.serves(policy)))?;
        let without = cluster.reach(policy, Some(node));
        let (replicas, spread) = (usize::from(policy.replicas), usize::from(policy.min_failure_domains));
        if without.nodes < replicas {
            Some(format!(
                "policy {name:?} asks for {replicas} copies, and pool {:?} would have {} nodes for them: add a \
                 node, or lower spec.replicas",
                policy.pool, without.nodes
            ))
        } else {
            (without.domains < spread.min(replicas) && !domain_survives(cluster, node, policy)).then(|| {
                format!(
                    "policy {name:?} asks for {spread} failure domains, and pool {:?} would have {}: add a node \
                     in another, or lower spec.minFailureDomains",
                    policy.pool, without.domains
                )
            })
        }
    })
}

/// Whether another node that takes copies shares the failure domain of `node`.
fn domain_survives(cluster: &Cluster, node: &NodeId, policy: &Policy) -> bool {
    let own =
        cluster.membership.members.get(node).and_then(|member| member.slots.iter().find(|slot| slot.serves(policy)));
    let others =
        cluster.membership.members.iter().filter(|(id, _)| *id != node).flat_map(|(_, member)| member.open_slots());
    own.is_none_or(|own| others.filter(|slot| slot.serves(policy)).any(|slot| slot.domain == own.domain))
}
