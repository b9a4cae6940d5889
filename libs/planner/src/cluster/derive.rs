//! Working out again what follows from the configuration, the volumes and the devices, when one of them changes.

use std::collections::{BTreeMap, BTreeSet};

use drover_model::{NodeId, VolumeId};

use super::Cluster;
use super::config::{Config, Volume};

/// What is declared, and of what was remembered whatever is still in use.
fn with_used<T: Clone>(
    declared: &BTreeMap<String, T>,
    remembered: &BTreeMap<String, T>,
    used: &BTreeSet<&str>,
) -> BTreeMap<String, T> {
    let kept = remembered.iter().filter(|(name, _)| used.contains(name.as_str()));
    kept.chain(declared).map(|(name, value)| (name.clone(), value.clone())).collect()
}

impl Cluster {
    pub fn set_config(&mut self, config: Config) {
        // A node's labels say which patterns it has.
        if self.config.as_ref().is_some_and(|old| (&old.nodes, &old.standings) != (&config.nodes, &config.standings)) {
            self.changes.resend_devices();
        }
        self.config = Some(config);
        self.derive();
    }

    pub fn set_volumes(&mut self, volumes: BTreeMap<VolumeId, Volume>) {
        if self.volumes != volumes {
            let gone: Vec<_> =
                self.volumes.keys().filter(|id| !volumes.contains_key(id)).map(|&id| (id, None)).collect();
            self.change_volumes(volumes.into_iter().map(|(id, volume)| (id, Some(volume))).chain(gone));
        }
    }

    pub fn put_volume(&mut self, id: VolumeId, volume: Option<Volume>) {
        self.change_volumes([(id, volume)].into_iter());
    }

    fn change_volumes(&mut self, changes: impl Iterator<Item = (VolumeId, Option<Volume>)>) {
        let (mut changed, mut other_policies) = (BTreeSet::new(), false);
        for (id, volume) in changes {
            let (old, new) = (self.volumes.get(&id), volume.as_ref());
            if old != new {
                other_policies |= self.rules.count_user(old.map(|old| &old.policy), new.map(|new| &new.policy));
                self.volumes.remove(&id);
                self.volumes.extend(volume.map(|volume| (id, volume)));
                changed.insert(id);
            }
        }
        if other_policies {
            self.derive();
        } else if !changed.is_empty() {
            self.update_rules(|id| changed.contains(id));
        }
        self.changes.volumes.extend(changed);
    }

    /// Works out again all that follows from the configuration, the volumes and the devices.
    pub fn derive(&mut self) {
        self.update_membership();
        self.follow_membership();
        self.update_rules(|_| true);
    }

    /// The same, when all that has changed is one node's labels and devices.
    pub(super) fn derive_node(&mut self, node: &NodeId) {
        if self.config.is_some() {
            self.update_slots(node);
            // With it, a pool may no longer rely on these.
            let counted =
                self.membership.members.iter().filter(|(id, member)| member.holds_data() && self.is_short_lived(id));
            counted.map(|(id, _)| id.clone()).collect::<Vec<_>>().iter().for_each(|id| self.update_slots(id));
        }
        self.follow_membership();
    }

    fn follow_membership(&mut self) {
        self.follow_outlooks();
        if self.fleet.assign(&self.membership, self.now) {
            self.changes.rescan();
        }
        self.find_aliases();
        self.update_reaches();
        self.changes.nodes_or_policies = true;
    }

    fn update_membership(&mut self) {
        let Some(config) = &self.config else { return };
        let used = self.rules.used.keys().map(String::as_str).collect();
        let policies = with_used(&config.policies, &self.membership.policies, &used);
        let used = used.iter().filter_map(|name| policies.get(*name)).map(|policy| policy.pool.as_str()).collect();
        let pools = with_used(&config.pools, &self.membership.pools, &used);
        if (&pools, &policies) != (&self.membership.pools, &self.membership.policies) {
            (self.membership.pools, self.membership.policies) = (pools, policies);
            self.membership.version += 1;
        }
        for node in self.membership.members.keys().cloned().collect::<Vec<_>>() {
            self.update_slots(&node);
        }
    }
}
