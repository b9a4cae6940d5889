//! What a drain, or a node that is to go, still waits for.

use std::time::Duration;

use drover_model::{NodeId, Outlook};
use drover_proto::admin::{Departure, DrainProgress};

use super::Status;
use super::text::{count, shorten};
use crate::cluster::{BlockState, Device, Member, Node, Report};
use crate::desired::optimise::TIGHT;
use crate::guard;

/// By then writers have heard of a cordon, and committed what they had begun on the node.
const NOTICE: Duration = Duration::from_secs(4);

impl Status<'_> {
    /// Names a device that is nearly full, if one is.
    pub fn shortage(&self) -> Option<String> {
        let tight = |device: &&Device| device.works() && device.protects() && device.fill() > TIGHT;
        let device = self.cluster.fleet.devices.iter().find(tight)?;
        Some(format!(
            "device {} of {} is nearly full",
            device.report.path.display(),
            self.cluster.fleet[device.node].id
        ))
    }

    /// What a person can do for a node that data depends on.
    fn way_out(&self, member: &Member) -> String {
        let used =
            self.cluster.rules.used.keys().filter_map(|name| self.cluster.membership.policies.get_key_value(name));
        for (name, policy) in used.filter(|(_, policy)| member.slots.iter().any(|slot| slot.serves(policy))) {
            let able = self
                .cluster
                .membership
                .members
                .iter()
                .filter(|(_, it)| it.open_slots().any(|slot| slot.serves(policy)));
            let staying =
                able.filter(|(id, _)| self.cluster.fleet.named(id).is_some_and(|node| node.lifecycle.stays())).count();
            if staying < policy.sync_replicas.into() {
                let (sync, left) = (policy.sync_replicas, count(staying as u64, "node"));
                return format!(
                    "Policy {name:?} has syncReplicas {sync}, and {left} would be left: add or uncordon a node, or \
                     lower that"
                );
            }
        }
        let down = self
            .cluster
            .silent_nodes()
            .into_iter()
            .find(|id| self.cluster.fleet.named(id).is_some_and(|it| it.lifecycle.stays()));
        let obstacle = down.map(|id| format!("node {id} is down")).or_else(|| self.shortage());
        format!("Drover is copying them{}", obstacle.map(|obstacle| format!(", but {obstacle}")).unwrap_or_default())
    }

    fn hold(&self, node: &Node, member: &Member) -> Option<String> {
        let (id, blocks) = (&node.id, self.guard.exposures.blocks_on(*self.cluster.fleet.by_name.get(&node.id)?));
        let is_unknown =
            || !node.is_reporting() || member.slots.iter().any(|slot| guard::is_away(self.cluster, node, slot));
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
        } else if self.desired.repairs.is_behind(self.cluster) || self.cluster.now < node.lifecycle.since + NOTICE {
            Some(format!("Drover is checking that other nodes hold all the data of {id}"))
        } else if is_unknown() && guard::may_need_disks_of(self.cluster, &self.desired.repairs, node) {
            Some(format!(
                "a disk of {id} that cannot be read may have the only copy of the files that `drover fsck` names"
            ))
        } else {
            guard::holds_last_backup(self.cluster, node)
                .then(|| format!("{id} has the last backup of the catalog, until another takes it"))
        }
    }

    pub(super) fn departure(&self, node: &Node, member: &Member) -> Option<Departure> {
        let outlook = Some(node.lifecycle.outlook).filter(|outlook| outlook.may_go())?;
        Some(Departure { moving: outlook == Outlook::Leaving, held: self.hold(node, member) })
    }

    pub fn drain_progress(&self, id: &NodeId) -> Option<DrainProgress> {
        let node = self.cluster.fleet.named(id)?;
        let devices = || node.devices.iter().map(|&device| &self.cluster.fleet[device]).filter(|device| device.works());
        let away =
            self.cluster.membership.members.get(id)?.slots.iter().find(|slot| guard::is_away(self.cluster, node, slot));
        let (mut held, mut wanting, mut sourceless) = ((0, 0), (0, 0), false);
        if node.is_reporting() {
            held = (devices().map(|d| d.copies).sum(), devices().map(|d| d.copy_bytes).sum());
            // Nothing of the catalog's needs these, and they are never moved.
            for block in self.cluster.blocks.strays.iter().filter_map(|id| self.cluster.blocks.map.get(id)) {
                for copy in block.copies.iter().filter(|copy| node.devices.contains(&copy.device)) {
                    held = (u64::saturating_sub(held.0, 1), u64::saturating_sub(held.1, copy.len.into()));
                }
            }
        }
        if !node.is_reporting() || away.is_some() {
            // It cannot be emptied, and may hold what it has not reported. So all blocks must be whole without it.
            for (&id, mismatch) in
                self.desired.repairs.mismatches().iter().filter(|(_, mismatch)| mismatch.unplaced > 0)
            {
                let Some(BlockState { record, .. }) = self.cluster.block_state(id) else { continue };
                if !record.fresh || mismatch.unreadable || record.holders.contains(&node.id) {
                    wanting = (wanting.0 + 1, wanting.1 + u64::from(record.len));
                    sourceless |= mismatch.unreadable;
                }
            }
        }
        let (copies_left, bytes_left) = held.max(wanting);
        let pending = self.desired.repairs.is_scanning(self.cluster)
            || !self.cluster.fleet.settled
            || (node.up && guard::lingers(self.cluster, node));
        let backup = node.is_reporting() && devices().any(|device| self.cluster.has_last_backup(device));
        let disk = || {
            let path = away.filter(|_| sourceless && node.is_reporting())?.spec.path.display();
            Some(format!(
                "the disk that was at {path} is away, and may have the only copy: put it back, or delete the files \
                 that `drover fsck` names and empty the trash"
            ))
        };
        let others = || {
            self.cluster
                .silent_nodes()
                .into_iter()
                .find(|other| other != id)
                .map(|other| format!("node {other} is down"))
        };
        let waiting_for = self.awaited().or_else(|| match copies_left {
            0 if backup => Some("the catalog's backup is being copied to another node".into()),
            0 => pending.then(|| "writers are finishing their open blocks".into()),
            _ => guard::obstacle_to_leaving(self.cluster, id).or_else(others).or_else(disk).or_else(|| self.shortage()),
        });
        Some(DrainProgress { copies_left, bytes_left, done: copies_left == 0 && !pending && !backup, waiting_for })
    }

    /// What keeps repair and deletion from starting.
    pub fn awaited(&self) -> Option<String> {
        if self.cluster.fleet.settled {
            return None;
        }
        let unreported = |id: &NodeId| self.cluster.fleet.named(id).is_some_and(|node| node.report != Report::Done);
        let names =
            shorten(self.cluster.silent_nodes().into_iter().filter(unreported).map(|id| id.to_string()).collect());
        let what =
            if names.is_empty() { "its configuration".into() } else { format!("reports from {}", names.join(", ")) };
        Some(format!("the operator has just started, and repairs and deletes nothing until it has {what}"))
    }
}
