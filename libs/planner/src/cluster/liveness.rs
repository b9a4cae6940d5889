//! Which nodes are up, lost or leaving, and whether enough of them have reported for this run to act.

use std::time::Duration;

use drover_model::Outlook;
use rustc_hash::FxHashMap;

use super::Cluster;
use super::index::{DeviceIx, NodeIx};
use super::membership::Member;
use super::nodes::{Device, Lifecycle, Report};

/// After a node returns, repair holds still for this long: if the fault was ours, the others are about to as well.
const RETURN_CALM: Duration = Duration::from_secs(3);
/// In a new cluster, nodes that a pool selects count as members for this long before their agents first report.
const BOOTSTRAP: Duration = Duration::from_secs(30);

/// Whether members that hold data have yet to report to this run.
#[derive(Clone, Copy, Default)]
pub struct Awaited {
    any: bool,
    /// One of them is up.
    up: bool,
}

impl Cluster {
    /// Finds the devices that may be another's directory. Agents settle that among themselves, but for an older one,
    /// which claims nothing, and one that has been down since its directory was taken over.
    pub(super) fn find_aliases(&mut self) {
        let fleet = &self.fleet;
        let open = (0..).map(DeviceIx).zip(&fleet.devices).filter(|(_, it)| it.present && it.report.failure.is_none());
        let rank = |device: &Device| (!device.report.claimed, &fleet[device.node].id);
        let (mut first, mut successors) = (FxHashMap::default(), FxHashMap::default());
        for (index, device) in open.clone() {
            let best = first.entry(device.report.id).or_insert(index);
            *best = std::cmp::min_by_key(*best, index, |&index| rank(&fleet[index]));
            successors.extend(device.report.former.map(|former| (former, index)));
        }
        let mut aliases = vec![None; fleet.devices.len()];
        for (index, device) in open {
            let (id, node) = (&device.report.id, &fleet[device.node]);
            let successor =
                successors.get(id).filter(|&&successor| !node.up && node.heard <= fleet[successor].attached);
            aliases[index.0 as usize] =
                successor.or(first.get(id).filter(|&&it| it != index && !device.report.claimed)).copied();
        }
        for (device, alias) in self.fleet.devices.iter_mut().zip(aliases) {
            if std::mem::replace(&mut device.alias, alias) != alias {
                self.changes.rescan();
                self.changes.resend_devices();
            }
        }
    }

    /// Finds which nodes are up and which are lost, and returns those that have changed.
    pub fn update_liveness(&mut self) -> (Vec<NodeIx>, Awaited) {
        let (now, timeout) = (self.now, self.settings.node_timeout);
        let grace = self.settings.repair_grace.max(timeout);
        let (mut awaited, mut changed) = (Awaited::default(), Vec::new());
        for &index in self.fleet.by_name.values() {
            let node = &mut self.fleet.nodes[index.0 as usize];
            let up = now < node.heard + timeout;
            // One that was deleted is not waited for.
            let lost = now >= node.accounted + grace || (!up && node.lifecycle.deleted);
            if (up, lost) != (node.up, node.lost) {
                if node.lost && up && !node.up {
                    self.fleet.calm_from = now + RETURN_CALM;
                }
                if up != node.up {
                    node.lifecycle.since = now;
                }
                (node.up, node.lost) = (up, lost);
                self.changes.rescan();
                self.changes.nodes_or_policies = true;
                changed.push(index);
            }
            let holds = || self.membership.members.get(&node.id).is_some_and(Member::holds_data);
            let is_awaited = !self.fleet.settled && !lost && node.report != Report::Done && holds();
            awaited.any |= is_awaited;
            awaited.up |= is_awaited && up;
        }
        if !changed.is_empty() {
            self.find_aliases();
        }
        (changed, awaited)
    }

    /// Ends the wait at the start of a run, once no report is `awaited`.
    pub fn settle(&mut self, awaited: Awaited, space_is_short: bool) {
        let holds_up_freeing = if space_is_short { awaited.up } else { awaited.any };
        if !self.fleet.surveyed && !holds_up_freeing && self.config.is_some() {
            self.fleet.surveyed = true;
            self.changes.rescan();
        }
        if !self.fleet.settled && !awaited.any && self.config.is_some() {
            self.fleet.settled = true;
            self.changes.rescan();
            self.changes.replan();
        }
    }

    /// Ends the first moments of a new cluster when that is due, and says whether it did.
    pub fn end_bootstrap(&mut self) -> bool {
        let ended = self.fleet.bootstrapping && self.now >= BOOTSTRAP;
        self.fleet.bootstrapping &= !ended;
        ended
    }

    /// Whether a member is lost, and its Node no longer exists.
    pub fn is_gone(&self, index: NodeIx) -> bool {
        let node = &self.fleet[index];
        node.lost
            && !self.settings.open_membership
            && self.membership.members.contains_key(&node.id)
            && self.config.as_ref().is_some_and(|config| !config.nodes.contains_key(&node.id))
    }

    pub fn forget_node(&mut self, index: NodeIx) {
        self.forget_cache(index);
        self.fleet.forget(index);
        self.membership.members.remove(&self.fleet[index].id);
        self.membership.version += 1;
        self.changes.rescan();
    }

    /// Brings each node's lifecycle in line with the configuration.
    pub(super) fn follow_outlooks(&mut self) {
        let mut moving = Vec::new();
        for (id, &index) in &self.fleet.by_name {
            let before = self.fleet[index].lifecycle;
            let outlook = match self.standing(id).outlook {
                Outlook::Cordoned if before.outlook == Outlook::Leaving => Outlook::Leaving,
                outlook => outlook,
            };
            let exists = self.settings.open_membership || self.config.iter().all(|it| it.nodes.contains_key(id));
            let lifecycle = Lifecycle {
                outlook,
                since: if outlook.may_go() == before.outlook.may_go() { before.since } else { self.now },
                turn: 0,
                deleted: !exists,
                draining: self.membership.members.get(id).is_some_and(|member| member.draining),
            };
            if lifecycle.stays() != before.stays() {
                self.changes.rescan();
            }
            self.fleet.nodes[index.0 as usize].lifecycle = lifecycle;
            moving.extend(outlook.moves_data().then_some((outlook, index)));
        }
        moving.sort_by_key(|&(outlook, _)| outlook);
        (1..).zip(moving).for_each(|(turn, (_, index))| self.fleet[index].lifecycle.turn = turn);
    }
}
