//! Which machine is a node, when several report under its name.
//!
//! The one that has the name keeps it while it reports. Another gets it after `node_timeout` of silence, as a
//! replacement or the same machine after a reboot must, and gives it back if the first returns within `repair_grace`.
//! One that has been running beside the first is neither, and waits until the node is lost.

use drover_proto::control::{Heartbeat, Machine};
use drover_proto::rpc::{CallError, ErrorCode};

use super::Cluster;
use super::index::NodeIx;
use super::nodes::{Duplicate, Node};

const MAX_DUPLICATES: usize = 8;

impl Cluster {
    pub fn admit_machine(&mut self, index: NodeIx, beat: &Heartbeat) -> Result<(), CallError> {
        let member = self.membership.members.get(&beat.node);
        let Some(holder) = member.and_then(|member| member.machine).filter(|&holder| Some(holder) != beat.machine)
        else {
            return Ok(());
        };
        let (now, timeout) = (self.now, self.settings.node_timeout);
        // Machines that were made from one image have the same id, and only the boot tells them apart.
        let is_back = |(former, new): (Machine, Machine)| former == new || (former.id == new.id && new.id != holder.id);
        let is_back = member.and_then(|member| member.predecessor).zip(beat.machine).is_some_and(is_back);
        let node = &mut self.fleet[index];
        node.duplicates.retain(|duplicate| now < duplicate.heard + timeout);
        let since = node
            .duplicates
            .extract_if(.., |duplicate| duplicate.machine == beat.machine)
            .next()
            .map_or(now, |it| it.since);
        if !is_back && (now < node.heard + timeout || (node.heard > since && !node.lost)) {
            node.duplicates.truncate(MAX_DUPLICATES - 1);
            node.duplicates.push(Duplicate {
                machine: beat.machine,
                since,
                heard: now,
                address: beat.addresses.first().copied(),
            });
            let message = format!("another machine reports as node {}: this one waits until that has stopped", node.id);
            return Err(CallError::new(ErrorCode::Denied, message));
        }
        let predecessor = Some(holder).filter(|_| !is_back && !node.lost);
        node.succeeded = now;
        self.edit_member(&beat.node, |member| member.predecessor = predecessor);
        Ok(())
    }

    /// Ends the right of a machine to have its name back.
    pub fn forget_predecessor(&mut self, index: NodeIx) {
        let node = &self.fleet[index];
        let has_one = || self.membership.members.get(&node.id).is_some_and(|member| member.predecessor.is_some());
        if self.now >= node.succeeded + self.settings.repair_grace && has_one() {
            self.edit_member(&node.id.clone(), |member| member.predecessor = None);
        }
    }

    /// One that runs beside the node's own machine. After a reboot, that is not heard from again.
    pub fn duplicate_of<'a>(&self, node: &'a Node) -> Option<&'a Duplicate> {
        node.duplicates
            .iter()
            .find(|duplicate| self.now < duplicate.heard + self.settings.node_timeout && node.heard > duplicate.since)
    }
}
