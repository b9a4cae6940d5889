//! What is remembered across restarts: the members of each pool, and the last pools and policies that volumes use.
//!
//! A member that is down must still count, or `syncReplicas` would fall with it. A pool or policy that is deleted
//! while in use must still say where its data is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use drover_model::{DeviceSpec, NodeId, Policy, Pool, Tier, VolumeId};
use drover_proto::rpc::{CallError, ErrorCode};
use serde::{Deserialize, Serialize};

use crate::Planner;
use crate::nodes::NodeIx;

const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";
/// How long a device stays open after it stops taking copies, for writers that have not yet heard.
const LINGER: Duration = Duration::from_secs(15);

pub type Labels = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roster {
    /// Nodes whose agent has reported at least once.
    pub members: BTreeMap<NodeId, Member>,
    pub pools: BTreeMap<String, Pool>,
    pub policies: BTreeMap<String, Policy>,
    /// Volumes that have extra copies. Only in these is a surplus found after a restart kept as extra.
    pub boosted: BTreeSet<VolumeId>,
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
}

impl Member {
    /// The slots that take new copies.
    pub(crate) fn open_slots(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| !self.draining && !slot.removed)
    }
}

impl Slot {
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
        let slot = move |spec: &DeviceSpec| Slot {
            pool: name.clone(),
            domain: domain.clone(),
            spec: spec.clone(),
            tier: None,
            removed: false,
        };
        pool.devices.iter().map(slot)
    });
    // Where two pools name one directory, the one that has it keeps it.
    let (kept, new): (Vec<_>, Vec<_>) =
        wanted.partition(|slot| old.iter().any(|had| had.pool == slot.pool && had.spec.path == slot.spec.path));
    for slot in kept.into_iter().chain(new) {
        match slots.iter_mut().find(|had| had.spec.path == slot.spec.path) {
            Some(had) if had.removed => *had = Slot { tier: had.tier, ..slot },
            Some(_) => {}
            None => slots.push(slot),
        }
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
        self.update_rules();
        self.views.stale = true;
    }

    fn update_roster(&mut self) {
        let Some(config) = &self.config else { return };
        let used = self.volumes.values().map(|volume| volume.policy.as_str()).collect();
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

    /// Whether writers may still be putting data on a node that has stopped taking it.
    pub(crate) fn lingers(&self, node: NodeIx) -> bool {
        let node = &self.fleet[node];
        self.now < node.reseated + LINGER || self.blocks.is_written_to(&node.id)
    }

    /// Closes removed devices that are empty, and forgets nodes that are gone for good. Says whether it did.
    pub(crate) fn retire(&mut self, index: NodeIx) -> bool {
        let node = &self.fleet[index];
        let (id, Some(member), Some(config)) = (node.id.clone(), self.roster.members.get(&node.id), &self.config)
        else {
            return false;
        };
        if node.lost && !self.settings.open_membership && !config.nodes.contains_key(&id) {
            self.forget_orders(index);
            self.fleet.forget(index);
            self.roster.members.remove(&id);
            self.roster.version += 1;
            self.mending.rescan();
            return true;
        }
        if !node.is_reporting() || !member.slots.iter().any(|slot| slot.removed) || self.lingers(index) {
            return false;
        }
        let devices = node.devices.iter().map(|&device| &self.fleet[device]);
        let in_use: Vec<_> = devices
            .filter(|device| device.works() && device.copies + device.orders > 0)
            .map(|device| device.report.path.clone())
            .collect();
        self.edit_member(&id, |member| member.slots.retain(|slot| !slot.removed || in_use.contains(&slot.spec.path)))
    }

    /// Starts or stops emptying a node.
    pub fn set_draining(&mut self, node: &NodeId, draining: bool) -> Result<(), CallError> {
        let Some(member) = self.roster.members.get(node) else {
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
                self.agenda.rebalance();
            }
            self.derive();
        }
        Ok(())
    }

    /// Why the other nodes could not take over what `node` holds.
    pub(crate) fn obstacle_to_leaving(&self, node: &NodeId) -> Option<String> {
        let slots = &self.roster.members.get(node)?.slots;
        let used: BTreeSet<_> = self.volumes.values().map(|volume| &volume.policy).collect();
        used.into_iter().find_map(|name| {
            let policy =
                self.roster.policies.get(name).filter(|policy| slots.iter().any(|slot| slot.serves(policy)))?;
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
        let own = self.roster.members.get(node).and_then(|member| member.slots.iter().find(|slot| slot.serves(policy)));
        let others =
            self.roster.members.iter().filter(|(id, _)| *id != node).flat_map(|(_, member)| member.open_slots());
        own.is_none_or(|own| others.filter(|slot| slot.serves(policy)).any(|slot| slot.domain == own.domain))
    }
}
