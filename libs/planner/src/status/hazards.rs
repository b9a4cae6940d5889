//! States in which a copy would not be one, each with what to do about it.

use drover_model::NodeId;
use drover_proto::admin::Hazard;
use drover_proto::control::Fault;

use super::Status;
use super::text::count;
use crate::cluster::{Device, Slot};

impl Status<'_> {
    /// Why a device is out of use.
    pub(super) fn failure(&self, device: &Device) -> Option<String> {
        device.report.failure.clone().or_else(|| {
            let alias = &self.cluster.fleet[device.alias?];
            let (path, node) = (alias.report.path.display(), &self.cluster.fleet[alias.node].id);
            Some(format!("it may be the same directory as {path} of {node}, so only that one counts"))
        })
    }

    pub(super) fn out_of_use(&self, node: &NodeId, device: &Device) -> Option<String> {
        let failure = self.failure(device)?;
        Some(format!("device {} of {node} is out of use: {failure}", device.report.path.display()))
    }

    /// Whether files use a block that no node which is up has.
    fn has_unreadable_data(&self) -> bool {
        let mut unreadable = self.desired.repairs.mismatches().iter().filter(|(_, mismatch)| mismatch.unreadable);
        unreadable.any(|(&id, _)| self.cluster.block_state(id).is_some_and(|state| state.record.needed))
    }

    fn slot_hazard(&self, id: &NodeId, slot: &Slot, unreadable: bool) -> Option<Hazard> {
        let device = self.cluster.device_in(self.cluster.fleet.named(id)?, slot).filter(|_| !slot.caches)?;
        let (kind, message) = match device.fault() {
            Some(Fault::Shared) => ("SharedDevice", self.out_of_use(id, device)?),
            Some(Fault::Foreign) => ("ForeignDevice", self.out_of_use(id, device)?),
            Some(Fault::Missing) => ("MissingDevice", self.out_of_use(id, device)?),
            None if !slot.departed.is_empty() && unreadable => {
                let path = slot.spec.path.display();
                let advice = "put it back, or delete the files that `drover fsck` names";
                (
                    "MissingDevice",
                    format!("the disk that was at {path} of {id} may have the only copy of data: {advice}"),
                )
            }
            None => return None,
        };
        Some(Hazard::new(kind, Some(&slot.pool), message))
    }

    fn duplicate(&self, id: &NodeId) -> Option<Hazard> {
        let duplicate = self.cluster.duplicate_of(self.cluster.fleet.named(id)?)?;
        let at = duplicate.address.map(|address| format!(", at {address},")).unwrap_or_default();
        let message = format!("a second machine{at} has the name of node {id}, and is refused: stop or rename it");
        Some(Hazard::new("DuplicateNode", None, message))
    }

    fn too_few_nodes(&self, name: &str) -> Option<Hazard> {
        let (policy, size) =
            (self.cluster.membership.policies.get(name)?, usize::from(*self.cluster.membership.sizes.get(name)?));
        let (nodes, need) = (self.cluster.rules.reaches.get(name)?.nodes, size.min(policy.sync_replicas.into()));
        (nodes < need).then(|| {
            let message = format!(
                "writes under policy {name:?} wait and then fail, as spec.syncReplicas needs {} and pool {:?} is down \
                 to {nodes}: bring the others back into the pool, or lower spec.syncReplicas",
                count(need as u64, "node"),
                policy.pool
            );
            Hazard::new("TooFewNodes", Some(&policy.pool), message)
        })
    }

    pub fn hazards(&self) -> Vec<Hazard> {
        let (members, unreadable) =
            (&self.cluster.membership.members, self.cluster.fleet.settled && self.has_unreadable_data());
        let slots = members.iter().flat_map(|(id, member)| member.slots.iter().map(move |slot| (id, slot)));
        (self.cluster.rules.used.keys().filter_map(|name| self.too_few_nodes(name)))
            .chain(members.keys().filter_map(|id| self.duplicate(id)))
            .chain(slots.filter_map(|(id, slot)| self.slot_hazard(id, slot, unreadable)))
            .collect()
    }
}
