//! What is remembered across restarts: the members of each pool, and the last pools and policies that volumes use.
//!
//! A member that is down must still count, and so must the size that a pool once had, or `syncReplicas` would fall
//! with it. A pool or policy that is deleted while in use must still say where its data is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Not;

use drover_model::{DeviceId, DeviceSpec, NodeId, Policy, Pool, Tier, VolumeId};
use drover_proto::control::{DeviceReport, MAX_DEVICES, Machine};
use serde::{Deserialize, Serialize};

use crate::Planner;

const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";
const MAX_DEPARTED: usize = 8;

pub type Labels = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roster {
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
    pub machine: Option<Machine>,
    /// The machine that had the name until a short while ago.
    pub predecessor: Option<Machine>,
}

/// A directory that a pool has, or had, on a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slot {
    pub pool: String,
    pub domain: String,
    pub spec: DeviceSpec,
    /// As last reported.
    pub tier: Option<Tier>,
    /// No pool names it any more. It stays open until it is empty.
    pub removed: bool,
    /// An edit added it to a pool that had devices on the node, and it has never been open.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub added: bool,
    /// The durable device that is there, as last reported.
    #[serde(default)]
    pub device: Option<DeviceId>,
    /// A device that was there has failed, gone or been replaced, and data may need it.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub missed: bool,
    /// The devices that were there, until they are back or every block has its copies again.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub departed: Vec<DeviceId>,
}

impl Member {
    /// The slots that take new copies.
    pub(crate) fn open_slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| !self.draining && !slot.removed)
    }
}

impl Slot {
    /// Whether it has ever been open as a durable device.
    pub(crate) fn has_worked(&self) -> bool {
        self.tier.is_some_and(Tier::is_durable)
    }

    /// Takes in what is there now, and says whether a device has gone.
    pub(crate) fn note(&mut self, report: &DeviceReport) -> bool {
        let open = report.failure.is_none().then_some(report);
        let before = std::mem::replace(&mut self.device, open.filter(|it| it.tier.is_durable()).map(|it| it.id));
        let gone = before.is_some() && before != open.map(|report| report.id);
        self.tier = open.map(|report| report.tier).or(self.tier);
        self.departed.extend(before.filter(|_| gone && self.departed.len() < MAX_DEPARTED));
        self.departed.retain(|&id| Some(id) != self.device);
        (self.added, self.missed) = (self.added && open.is_none(), (self.missed || gone) && !self.departed.is_empty());
        gone
    }

    /// Whether it can hold counted copies for `policy`. A tier that is not known yet is hoped to.
    pub(crate) fn serves(&self, policy: &Policy) -> bool {
        let suits = |tier: Tier| tier.is_durable() && policy.tiers.contains(&tier);
        self.pool == policy.pool && self.spec.tier.or(self.tier).is_none_or(suits)
    }
}

pub(crate) fn selects(pool: &Pool, labels: &Labels) -> bool {
    pool.node_selector.iter().all(|(key, value)| labels.get(key) == Some(value))
}

/// The slots that `pools` give a node that has `old` ones. `labels` is absent for a node that no longer exists.
fn slots(node: &NodeId, labels: Option<&Labels>, pools: &BTreeMap<String, Pool>, old: &[Slot]) -> Vec<Slot> {
    let mut slots: Vec<_> = old.iter().map(|slot| Slot { removed: true, ..slot.clone() }).collect();
    let Some(labels) = labels else { return slots };
    let wanted = pools.iter().filter(|(_, pool)| selects(pool, labels)).flat_map(|(name, pool)| {
        let domain = labels.get(&pool.failure_domain_key).cloned().unwrap_or_else(|| node.to_string());
        let added = old.iter().any(|had| had.pool == *name && had.tier.is_some());
        let slot = move |spec: &DeviceSpec| Slot {
            pool: name.clone(),
            domain: domain.clone(),
            spec: spec.clone(),
            tier: None,
            removed: false,
            added,
            device: None,
            missed: false,
            departed: Vec::new(),
        };
        pool.devices.iter().map(slot)
    });
    // Where two pools name one directory, the one that has it keeps it.
    let (kept, new): (Vec<_>, Vec<_>) =
        wanted.partition(|slot| old.iter().any(|had| had.pool == slot.pool && had.spec.path == slot.spec.path));
    for slot in kept.into_iter().chain(new) {
        let has_room = slots.len() < MAX_DEVICES;
        match slots.iter_mut().find(|had| had.spec.path == slot.spec.path) {
            Some(had) if had.removed => {
                (had.pool, had.domain, had.spec, had.removed) = (slot.pool, slot.domain, slot.spec, false);
            }
            None if has_room => slots.push(slot),
            _ => {}
        }
    }
    // A device goes on taking copies until one that is to replace it has opened, as that path may be a slip.
    let named = || slots.iter().filter(|slot| !slot.removed);
    let proven: BTreeSet<_> = named().filter(|slot| slot.has_worked()).map(|slot| &slot.pool).collect();
    let unproven: BTreeSet<_> = named().map(|slot| slot.pool.clone()).filter(|pool| !proven.contains(pool)).collect();
    for (slot, had) in slots.iter_mut().zip(old) {
        slot.removed &= had.removed || !had.has_worked() || !unproven.contains(&had.pool);
    }
    slots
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
        let mut labels = self.roster.members.get(node)?.labels.clone();
        labels.entry(HOSTNAME_LABEL.into()).or_insert_with(|| node.to_string());
        Some(labels)
    }

    /// Works out again all that follows from the configuration, the volumes and the devices.
    pub(crate) fn derive(&mut self) {
        self.update_roster();
        self.follow_roster();
        self.update_rules(|_| true);
    }

    /// The same, when all that has changed is one node's labels and devices.
    pub(crate) fn derive_node(&mut self, node: &NodeId) {
        if self.config.is_some() {
            self.update_slots(node);
        }
        self.follow_roster();
    }

    fn follow_roster(&mut self) {
        if self.fleet.seat(&self.roster, self.now) {
            self.mending.rescan();
        }
        self.find_twins();
        self.update_reaches();
        self.views.due = true;
    }

    fn update_roster(&mut self) {
        let Some(config) = &self.config else { return };
        let used = self.rules.used.keys().map(String::as_str).collect();
        let policies = with_used(&config.policies, &self.roster.policies, &used);
        let used = used.iter().filter_map(|name| policies.get(*name)).map(|policy| policy.pool.as_str()).collect();
        let pools = with_used(&config.pools, &self.roster.pools, &used);
        if (&pools, &policies) != (&self.roster.pools, &self.roster.policies) {
            (self.roster.pools, self.roster.policies) = (pools, policies);
            self.roster.version += 1;
        }
        for node in self.roster.members.keys().cloned().collect::<Vec<_>>() {
            self.update_slots(&node);
        }
    }

    fn update_slots(&mut self, node: &NodeId) {
        let Some(member) = self.roster.members.get(node) else { return };
        let slots = slots(node, self.labels(node).as_ref(), &self.roster.pools, &member.slots);
        if slots != member.slots {
            self.edit_member(node, |member| member.slots = slots);
        }
    }

    /// Says whether the member is new or has changed.
    pub(crate) fn edit_member(&mut self, node: &NodeId, edit: impl FnOnce(&mut Member)) -> bool {
        let before = self.roster.members.get(node);
        let mut member = before.cloned().unwrap_or_default();
        edit(&mut member);
        let changed = before != Some(&member);
        if changed {
            self.roster.members.insert(node.clone(), member);
            self.roster.version += 1;
        }
        changed
    }
}
