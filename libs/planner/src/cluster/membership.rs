//! What is remembered across restarts: the members of each pool, and the last pools and policies that volumes use.
//!
//! A member that is down must still count, and so must the size that a pool once had, or `syncReplicas` would fall
//! with it. A pool or policy that is deleted while in use must still say where its data is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Not;
use std::path::PathBuf;

use drover_model::{DeviceId, DeviceSpec, NodeId, Policy, Pool, Tier, VolumeId};
use drover_proto::control::{DeviceReport, Machine, Site};
use serde::{Deserialize, Serialize};

use super::Cluster;
use super::config::Labels;

const HOSTNAME_LABEL: &str = "kubernetes.io/hostname";
const MAX_DEPARTED: usize = 8;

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

impl Membership {
    pub(crate) fn pool_index(&self, name: &str) -> Option<u32> {
        self.pools.keys().position(|pool| pool == name).map(|at| at as u32)
    }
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

/// A directory that a pool has, or had, on a node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// Its node is short-lived, so it holds only copies that do not count.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub caches: bool,
    /// As last reported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<Site>,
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
        self.site = open.and_then(|report| report.site).or(self.site);
        self.departed.extend(before.filter(|_| gone && self.departed.len() < MAX_DEPARTED));
        self.departed.retain(|&id| Some(id) != self.device);
        (self.added, self.missed) = (self.added && open.is_none(), (self.missed || gone) && !self.departed.is_empty());
        gone
    }

    /// Whether it can hold counted copies for `policy`. A tier that is not known yet is hoped to.
    pub(crate) fn serves(&self, policy: &Policy) -> bool {
        let suits = |tier: Tier| tier.is_durable() && policy.tiers.contains(&tier);
        self.pool == policy.pool && !self.caches && self.spec.tier.or(self.tier).is_none_or(suits)
    }
}

impl Cluster {
    pub fn labels(&self, node: &NodeId) -> Option<Labels> {
        if !self.settings.open_membership {
            return self.config.as_ref()?.nodes.get(node).cloned();
        }
        let mut labels = self.membership.members.get(node)?.labels.clone();
        labels.entry(HOSTNAME_LABEL.into()).or_insert_with(|| node.to_string());
        Some(labels)
    }

    /// One of [`Self::labels`].
    pub fn label<'a>(&'a self, node: &'a NodeId, key: &str) -> Option<&'a str> {
        if !self.settings.open_membership {
            return self.config.as_ref()?.nodes.get(node)?.get(key).map(String::as_str);
        }
        let declared = self.membership.members.get(node)?.labels.get(key).map(String::as_str);
        declared.or((key == HOSTNAME_LABEL).then_some(node.as_str()))
    }

    /// Says whether the member is new or has changed.
    pub fn edit_member(&mut self, node: &NodeId, edit: impl FnOnce(&mut Member)) -> bool {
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
