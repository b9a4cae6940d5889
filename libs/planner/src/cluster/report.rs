//! Taking in a heartbeat.

use drover_model::{Budget, DeviceId};
use drover_proto::control::{
    BlockUsage, CopyReport, DeviceReport, Heartbeat, Inventory, MAX_ADDRESSES, MAX_DEVICES, MAX_OPEN_ORDERS,
    MAX_PATH_BYTES, MAX_USAGE_PER_REPORT,
};
use drover_proto::rpc::{CallError, ErrorCode};

use super::Cluster;
use super::blocks::{Copy, Why, Work};
use super::index::{DeviceIx, NodeIx};
use super::nodes::Report;

const MAX_NODES: usize = 20_000;
const MAX_NAME_BYTES: usize = 253;
const MAX_LABELS: usize = 256;
const MAX_LABEL_BYTES: usize = 512;

fn check(beat: &Heartbeat) -> Result<(), String> {
    let name = beat.node.as_str();
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        return Err(format!("a node's name has 1 to {MAX_NAME_BYTES} bytes, and no control character"));
    }
    let found = beat.found.as_deref().unwrap_or_default();
    if found.iter().any(|path| path.as_os_str().len() > MAX_PATH_BYTES) {
        return Err(format!("a device's path has at most {MAX_PATH_BYTES} bytes"));
    }
    if beat.devices.len().max(found.len()) > MAX_DEVICES
        || beat.addresses.len() > MAX_ADDRESSES
        || beat.labels.len() > MAX_LABELS
    {
        return Err(format!(
            "a node has at most {MAX_DEVICES} devices, {MAX_ADDRESSES} addresses and {MAX_LABELS} labels"
        ));
    }
    if beat.labels.iter().any(|(key, value)| key.len() + value.len() > MAX_LABEL_BYTES) {
        return Err(format!("a label has at most {MAX_LABEL_BYTES} bytes"));
    }
    // An agent may hold the orders of an earlier run beside ours.
    if beat.open_orders.len() > 4 * MAX_OPEN_ORDERS {
        return Err(format!("a node has at most {MAX_OPEN_ORDERS} orders in hand"));
    }
    Ok(())
}

impl Cluster {
    /// Says whether the agent follows this run, so that what it reports builds on what is known.
    pub fn note_heartbeat(&mut self, index: NodeIx, beat: &Heartbeat, has_our_view: bool) -> bool {
        self.heartbeats += 1;
        let node = &mut self.fleet[index];
        let restarted = node.incarnation != Some(beat.incarnation);
        (node.incarnation, node.sequence, node.heard) = (Some(beat.incarnation), beat.sequence, self.now);
        node.revision = beat.revision;
        // With another run's view, it may have told that run of changes, or taken its orders. And what
        // looks like a new agent may be the last words of an old one.
        let ours = !restarted && has_our_view;
        if !ours {
            node.report = Report::Wanted;
        }
        ours
    }

    /// Takes the node's labels out of `beat` and, if the agent is `ours`, its devices and copies. Says whether every
    /// copy of the node is now known.
    pub fn take_report(&mut self, index: NodeIx, beat: &mut Heartbeat, ours: bool) -> bool {
        let labels = if self.settings.open_membership { std::mem::take(&mut beat.labels) } else { Default::default() };
        let mut changed = self.edit_member(&beat.node, |member| {
            (member.addresses, member.labels, member.machine) = (beat.addresses.clone(), labels, beat.machine);
            beat.found.take().into_iter().for_each(|found| member.found = found);
        });
        if ours {
            changed |= self.update_devices(index, std::mem::take(&mut beat.devices));
            self.take_cache_report(index, std::mem::take(&mut beat.cache));
        }
        if changed {
            self.derive_node(&beat.node);
        }
        ours && self.take_inventory(index, std::mem::take(&mut beat.inventory))
    }

    /// Ends a heartbeat, after which the node's copies are known if it was `complete`.
    pub fn account_for(&mut self, index: NodeIx, complete: bool) {
        let node = &mut self.fleet[index];
        if node.report == Report::Done {
            node.accounted = self.now;
        }
        node.vouched = if complete && node.foreign_orders == 0 { self.heartbeats } else { 0 };
    }

    pub fn admit(&mut self, beat: &Heartbeat) -> Result<NodeIx, CallError> {
        check(beat).map_err(|cause| CallError::new(ErrorCode::Invalid, cause))?;
        if let Some(theirs) = beat.cluster.filter(|&theirs| theirs != self.id) {
            let message = format!(
                "the devices of {} belong to cluster {theirs}, and this catalog is of cluster {}: restore that \
                 cluster's catalog, or empty the devices to give up their data",
                beat.node, self.id
            );
            return Err(CallError::new(ErrorCode::Precondition, message));
        }
        match self.fleet.named(&beat.node) {
            // What it says was said again, with what happened since, by the one that overtook it.
            Some(node) if node.incarnation == Some(beat.incarnation) && beat.sequence < node.sequence => {
                Err(CallError::new(ErrorCode::Unavailable, "a later heartbeat has arrived already"))
            }
            None if self.fleet.by_name.len() >= MAX_NODES => {
                Err(CallError::new(ErrorCode::Unavailable, format!("one operator serves at most {MAX_NODES} nodes")))
            }
            _ => Ok(self.fleet.enrol(&beat.node, self.now)),
        }
    }

    /// Says whether anything but their use of space changed.
    fn update_devices(&mut self, index: NodeIx, reports: Vec<DeviceReport>) -> bool {
        let before = std::mem::take(&mut self.fleet[index].devices);
        let (mut after, mut changed) = (Vec::new(), false);
        for (at, mut report) in reports.iter().cloned().enumerate() {
            // Devices that could not be opened have no id to tell them apart by.
            if reports[..at].iter().any(|earlier| earlier.id == report.id) {
                report.id = DeviceId(at as u64 + 1);
                report.failure.get_or_insert_with(|| "another directory of this node is the same device".into());
            }
            let known = before.iter().copied().find(|&device| self.fleet[device].report.id == report.id);
            let old = known.map(|device| &self.fleet[device].report);
            let shape =
                |report: &DeviceReport| (report.path.clone(), report.tier, report.failure.is_some(), report.claimed);
            changed |= old.map(shape) != Some(shape(&report));
            if report.failure.is_none() && old.is_none_or(|old| old.failure.is_some()) {
                self.fleet[index].report = Report::Wanted;
            }
            after.push(match known {
                Some(device) => {
                    self.fleet[device].report = report;
                    device
                }
                None => self.fleet.attach(index, report, self.now),
            });
        }
        for &device in before.iter().filter(|device| !after.contains(device)) {
            self.fleet[device].present = false;
            changed = true;
        }
        self.fleet[index].devices = after;
        if changed {
            self.changes.rescan();
            let (mut new, mut gone) = (false, false);
            self.edit_member(&self.fleet[index].id.clone(), |member| {
                for slot in &mut member.slots {
                    let tier = slot.tier;
                    gone |= reports.iter().find(|it| it.path == slot.spec.path).is_some_and(|it| slot.note(it));
                    new |= slot.tier != tier;
                }
            });
            let node = &mut self.fleet[index];
            node.has_new_device |= new;
            node.disk_went = if gone { self.now } else { node.disk_went };
        }
        changed
    }

    fn device_with(&self, node: NodeIx, id: DeviceId) -> Option<DeviceIx> {
        self.fleet[node].devices.iter().copied().find(|&device| self.fleet[device].report.id == id)
    }

    /// Says whether every copy of the node is now known.
    ///
    /// A full report does not start by forgetting. Old copies stand until it ends, so that a restart sets off no repair.
    fn take_inventory(&mut self, index: NodeIx, inventory: Inventory) -> bool {
        let node = &mut self.fleet[index];
        if inventory.reset {
            (node.report, node.epoch) = (Report::Running, node.epoch + 1);
        }
        for (block, device) in inventory.removed {
            if let Some(device) = self.device_with(index, device) {
                self.remove_copy(block, device);
            }
        }
        for copy in inventory.added {
            self.add_copy(index, copy);
        }
        for (id, device) in inventory.damaged {
            let device = self.device_with(index, device);
            if let Some(copy) = device.and_then(|device| self.blocks.map.get_mut(&id)?.copy_on(device)) {
                self.blocks.damaged_copies += u64::from(!copy.damaged);
                copy.damaged = true;
                self.changes.touch(id);
            }
        }
        let node = &mut self.fleet[index];
        if inventory.complete && node.report == Report::Running {
            node.report = Report::Done;
            self.changes.rescan();
            self.changes.new_device |= std::mem::take(&mut node.has_new_device);
            self.changes.nodes_or_policies = true;
        }
        inventory.complete && node.report == Report::Done
    }

    fn add_copy(&mut self, index: NodeIx, report: CopyReport) {
        let Some(device) = self.device_with(index, report.device) else { return };
        let block = self.blocks.map.entry(report.block).or_default();
        let old = block.copies.iter().find(|copy| copy.device == device).copied();
        let rule = block.record.as_ref().and_then(|record| self.rules.rule(record.class));
        let boosted = rule.is_some_and(|rule| !self.fleet.settled && self.membership.boosted.contains(&rule.volume));
        let (mut why, mut unwanted) = (if boosted { Why::Found } else { Why::Policy }, false);
        if let Some(Work::Pull { why: ordered, replaces }) = block.work_on(device) {
            why = ordered;
            if let Some(replaced) = replaces.and_then(|replaced| block.copy_on(replaced)) {
                replaced.unwanted = true;
            }
        } else if let Some(old) = old {
            (why, unwanted) = (old.why, old.unwanted);
        }
        block.remove_copies(&mut self.fleet, |_, copy| copy.device == device);
        block.copies.push(Copy {
            device,
            len: report.len,
            epoch: self.fleet[index].epoch,
            why,
            damaged: false,
            unwanted,
        });
        self.fleet[device].copies += 1;
        self.fleet[device].copy_bytes += u64::from(report.len);
        self.changes.touch(report.block);
    }

    pub fn take_usage(&mut self, index: NodeIx, usage: &[BlockUsage]) {
        for used in usage.iter().take(MAX_USAGE_PER_REPORT) {
            let Some(volume) = self.volumes.get(&used.volume) else { continue };
            // A block that is still being written may have no record yet.
            let record = self.blocks.map.get(&used.block).and_then(|block| block.record.as_ref());
            let window = record.and_then(|record| self.rules.rule(record.class)).map(|rule| rule.window);
            let window = window.unwrap_or_else(|| {
                let budget = self.membership.policies.get(&volume.policy).and_then(|policy| policy.budget.as_deref());
                self.budget(budget).map_or(Budget::default().window, |budget| budget.window)
            });
            self.usage.record(index, used, self.now, window);
        }
    }
}
