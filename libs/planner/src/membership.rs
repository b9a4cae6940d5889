//! What is remembered across restarts: the members of each pool, and the last pools and policies that volumes use.
//!
//! A member that is down must still count, and so must the size that a pool once had, or `syncReplicas` would fall
//! with it. A pool or policy that is deleted while in use must still say where its data is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::PathBuf;

use drover_model::{NodeId, Policy, Pool, VolumeId};
use drover_proto::control::Machine;
use serde::{Deserialize, Serialize};

use crate::Planner;
use crate::slots::Slot;

const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";

pub type Labels = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Membership {
    /// Nodes whose agent has reported at least once.
    pub members: BTreeMap<NodeId, Member>,
    pub pools: BTreeMap<String, Pool>,
    pub policies: BTreeMap<String, Policy>,
    /// Volumes that have extra copies. Only in these is a surplus found after a restart kept as extra.
    pub boosted: BTreeSet<VolumeId>,
    /// By policy: the most nodes that it has had for its copies. Its `syncReplicas` is lowered no further.
    pub sizes: BTreeMap<String, u8>,
    /// Grows with every change to the rest.
    pub version: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    pub addresses: Vec<SocketAddr>,
    /// As its agent reports them, under open membership.
    pub labels: Labels,
    pub draining: bool,
    pub slots: Vec<Slot>,
    /// The directories that the pools' patterns stand for, as last reported.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub found: Vec<PathBuf>,
    pub machine: Option<Machine>,
    /// The machine that had the name until a short while ago.
    pub predecessor: Option<Machine>,
}

impl Member {
    /// The slots that take counted copies.
    pub(crate) fn open_slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| !self.draining && !slot.removed && !slot.caches)
    }

    /// Whether data may depend on it.
    pub(crate) fn holds_data(&self) -> bool {
        self.slots.iter().any(|slot| !slot.caches)
    }
}

/// What is declared, and of what was remembered whatever is still in use.
fn with_used<T: Clone>(
    declared: &BTreeMap<String, T>,
    remembered: &BTreeMap<String, T>,
    used: &BTreeSet<&str>,
) -> BTreeMap<String, T> {
    let kept = remembered.iter().filter(|(name, _)| used.contains(name.as_str()));
    kept.chain(declared).map(|(name, value)| (name.clone(), value.clone())).collect()
}

impl Planner {
    pub(crate) fn labels(&self, node: &NodeId) -> Option<Labels> {
        if !self.settings.open_membership {
            return self.config.as_ref()?.nodes.get(node).cloned();
        }
        let mut labels = self.membership.members.get(node)?.labels.clone();
        labels.entry(HOSTNAME_LABEL.into()).or_insert_with(|| node.to_string());
        Some(labels)
    }

    /// Works out again all that follows from the configuration, the volumes and the devices.
    pub(crate) fn derive(&mut self) {
        self.update_membership();
        self.follow_membership();
        self.update_rules(|_| true);
    }

    /// The same, when all that has changed is one node's labels and devices.
    pub(crate) fn derive_node(&mut self, node: &NodeId) {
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
            self.repairs.rescan();
        }
        self.find_aliases();
        self.update_reaches();
        self.views.due = true;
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

    /// Says whether the member is new or has changed.
    pub(crate) fn edit_member(&mut self, node: &NodeId, edit: impl FnOnce(&mut Member)) -> bool {
        let before = self.membership.members.get(node);
        let mut member = before.cloned().unwrap_or_default();
        edit(&mut member);
        let changed = before != Some(&member);
        if changed {
            self.membership.members.insert(node.clone(), member);
            self.membership.version += 1;
        }
        changed
    }
}
