//! When a device or a node may go: no data needs it, as far as anyone can know.
//!
//! Nothing says what a disk that is away holds. So it is taken to hold every block that no other has.

use std::time::Duration;

use drover_model::{BlockId, NodeId, Policy};
use drover_proto::admin::DrainProgress;
use drover_proto::rpc::{CallError, ErrorCode};

use crate::Planner;
use crate::nodes::{Node, NodeIx};
use crate::redundancy::BlockState;
use crate::repair::Mismatch;
use crate::slots::Slot;

/// How long a device stays open after it stops taking copies, for writers that have not yet heard.
const LINGER: Duration = Duration::from_secs(15);
/// By then every block that was open when a disk went has been sealed, and its other copies reported.
const SEALING: Duration = Duration::from_secs(45);

impl Planner {
    /// Whether writers may still be putting data on a node that has stopped taking it.
    fn lingers(&self, node: &Node) -> bool {
        self.now < node.unassigned + LINGER || self.blocks.is_written_to(&node.id)
    }

    /// Whether a disk that held data is not in use at `slot`.
    pub(crate) fn is_away(&self, node: &Node, slot: &Slot) -> bool {
        !slot.departed.is_empty()
            || (slot.has_worked() && self.device_in(node, slot).is_none_or(|device| !device.works()))
    }

    /// Whether a disk that `node` has lost may have the only durable copy of a block, be it one in the trash.
    pub(crate) fn may_need_disks_of(&self, node: &Node) -> bool {
        let recent = self.now < node.disk_went + SEALING;
        let is_at_stake = |(&id, mismatch): (&BlockId, &Mismatch)| {
            let may_be_there =
                |state: BlockState| !state.record.fresh || (recent && state.record.holders.contains(&node.id));
            mismatch.unreadable
                || (mismatch.rank == 0 && mismatch.lacking > 0 && self.block_state(id).is_some_and(may_be_there))
        };
        !self.fleet.settled || self.repairs.is_scanning() || self.repairs.mismatches.iter().any(is_at_stake)
    }

    /// Closes removed devices that no data needs, and forgets nodes that are gone for good. Says whether it did.
    pub(crate) fn retire(&mut self, index: NodeIx) -> bool {
        let node = &self.fleet[index];
        let (id, Some(member), Some(config)) = (node.id.clone(), self.membership.members.get(&node.id), &self.config)
        else {
            return false;
        };
        if node.lost && !self.settings.open_membership && !config.nodes.contains_key(&id) {
            self.forget_orders(index);
            self.fleet.forget(index);
            self.membership.members.remove(&id);
            self.membership.version += 1;
            self.repairs.rescan();
            return true;
        }
        let in_question = || member.slots.iter().filter(|slot| slot.removed || !slot.departed.is_empty());
        if !node.is_reporting() || in_question().next().is_none() {
            return false;
        }
        let needed = in_question().any(|slot| self.is_away(node, slot)) && self.may_need_disks_of(node);
        let lingers = self.lingers(node);
        let stays = |slot: &&Slot| match self.device_in(node, slot) {
            _ if !slot.removed || (needed && self.is_away(node, slot)) => true,
            Some(device) if device.works() => {
                lingers || device.copies + device.orders > 0 || self.has_last_backup(device)
            }
            Some(_) => false,
            None => lingers,
        };
        // The copies that seem to be left may yet turn out bad, or go too.
        let is_repairing =
            || self.repairs.mismatches.values().any(|mismatch| mismatch.lacking > 0 && !mismatch.on_its_way);
        let keep = |slot: &Slot| {
            let departed = slot.departed.iter().copied().filter(|_| needed || is_repairing()).collect();
            Slot { missed: slot.missed && needed, departed, ..slot.clone() }
        };
        let slots = member.slots.iter().filter(stays).map(keep).collect();
        self.edit_member(&id, |member| member.slots = slots)
    }

    /// Starts or stops emptying a node.
    pub fn set_draining(&mut self, node: &NodeId, draining: bool) -> Result<(), CallError> {
        let Some(member) = self.membership.members.get(node) else {
            return Err(CallError::new(ErrorCode::NotFound, format!("there is no node {:?}", node.as_str())));
        };
        if draining
            && !member.draining
            && let Some(obstacle) = self.obstacle_to_leaving(node)
        {
            return Err(CallError::new(ErrorCode::Precondition, format!("cannot drain {node}: {obstacle}")));
        }
        if self.edit_member(node, |member| member.draining = draining) {
            if !draining {
                self.schedule.rebalance();
            }
            self.derive();
        }
        Ok(())
    }

    /// Why the other nodes could not take over what `node` holds.
    pub(crate) fn obstacle_to_leaving(&self, node: &NodeId) -> Option<String> {
        let slots = &self.membership.members.get(node)?.slots;
        self.rules.used.keys().find_map(|name| {
            let policy =
                self.membership.policies.get(name).filter(|policy| slots.iter().any(|slot| slot.serves(policy)))?;
            let without = self.reach(policy, Some(node));
            let (replicas, spread) = (usize::from(policy.replicas), usize::from(policy.min_failure_domains));
            if without.nodes < replicas {
                Some(format!(
                    "policy {name:?} asks for {replicas} copies, and pool {:?} would have {} nodes for them: add a \
                     node, or lower spec.replicas",
                    policy.pool, without.nodes
                ))
            } else {
                (without.domains < spread.min(replicas) && !self.domain_survives(node, policy)).then(|| {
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
    fn domain_survives(&self, node: &NodeId, policy: &Policy) -> bool {
        let own =
            self.membership.members.get(node).and_then(|member| member.slots.iter().find(|slot| slot.serves(policy)));
        let others =
            self.membership.members.iter().filter(|(id, _)| *id != node).flat_map(|(_, member)| member.open_slots());
        own.is_none_or(|own| others.filter(|slot| slot.serves(policy)).any(|slot| slot.domain == own.domain))
    }

    pub fn drain_progress(&self, id: &NodeId) -> Option<DrainProgress> {
        let node = self.fleet.named(id)?;
        let devices = || node.devices.iter().map(|&device| &self.fleet[device]).filter(|device| device.works());
        let away = self.membership.members.get(id)?.slots.iter().find(|slot| self.is_away(node, slot));
        let (mut held, mut wanting, mut sourceless) = ((0, 0), (0, 0), false);
        if node.is_reporting() {
            held = (devices().map(|d| d.copies).sum(), devices().map(|d| d.copy_bytes).sum());
            // Nothing of the catalog's needs these, and they are never moved.
            for block in self.blocks.strays.iter().filter_map(|id| self.blocks.map.get(id)) {
                for copy in block.copies.iter().filter(|copy| node.devices.contains(&copy.device)) {
                    held = (u64::saturating_sub(held.0, 1), u64::saturating_sub(held.1, copy.len.into()));
                }
            }
        }
        if !node.is_reporting() || away.is_some() {
            // It cannot be emptied, and may hold what it has not reported. So all blocks must be whole without it.
            for (&id, mismatch) in self.repairs.mismatches.iter().filter(|(_, mismatch)| mismatch.unplaced > 0) {
                let Some(BlockState { record, .. }) = self.block_state(id) else { continue };
                if !record.fresh || mismatch.unreadable || record.holders.contains(&node.id) {
                    wanting = (wanting.0 + 1, wanting.1 + u64::from(record.len));
                    sourceless |= mismatch.unreadable;
                }
            }
        }
        let (copies_left, bytes_left) = held.max(wanting);
        let pending = self.repairs.is_scanning() || !self.fleet.settled || (node.up && self.lingers(node));
        let backup = node.is_reporting() && devices().any(|device| self.has_last_backup(device));
        let disk = || {
            let path = away.filter(|_| sourceless && node.is_reporting())?.spec.path.display();
            Some(format!(
                "the disk that was at {path} is away, and may have the only copy: put it back, or delete the files that \
                 `drover fsck` names and empty the trash"
            ))
        };
        let others =
            || self.silent_nodes().into_iter().find(|other| other != id).map(|other| format!("node {other} is down"));
        let waiting_for = self.awaited().or_else(|| match copies_left {
            0 if backup => Some("the catalog's backup is being copied to another node".into()),
            0 => pending.then(|| "writers are finishing their open blocks".into()),
            _ => self.obstacle_to_leaving(id).or_else(others).or_else(disk).or_else(|| self.shortage()),
        });
        Some(DrainProgress { copies_left, bytes_left, done: copies_left == 0 && !pending && !backup, waiting_for })
    }
}
