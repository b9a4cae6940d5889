//! What agents are told of the cluster.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use drover_model::limits::BLOCK_BYTES;
use drover_model::{NodeId, Outlook, Policy, Tier, VolumeId};
use drover_proto::control::{
    DeviceOrder, MAX_OUTPUTS, Membership as PoolMembership, NodeView, Update, View, VolumeView,
};
use drover_proto::frame;
use serde::Serialize;

use super::versioned::Versioned;
use crate::cluster::{Cluster, Device, Member, Node, NodeIx, Report, Slot, offered};
use crate::desired::{Hints, RepairQueue};

/// How often a view follows the use of space. Anything else shows at once.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const LOAD_STEPS: f64 = 10.0;
/// What a view and orders may take of a frame. The rest is for removals, lag and advice.
const ROOM_BYTES: usize = frame::MAX_BODY_BYTES - (512 << 10);
/// Small enough that other heartbeats hardly wait for one.
const PAGE_BYTES: usize = 1 << 20;
const MAX_LAGGING: usize = 4096;
/// A generation is the run, this bit if more pages follow, and below it the low bits of the version.
const MORE: u64 = 1 << 31;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    Node(NodeId),
    Volume(VolumeId),
}

#[derive(Clone, PartialEq, Serialize)]
enum Item {
    Node(NodeView),
    Volume(Box<VolumeView>),
}

#[derive(Default)]
pub struct Views {
    /// The outputs of some volume have changed.
    stale: bool,
    changed: BTreeSet<VolumeId>,
    lag: Vec<(VolumeId, u64)>,
    lag_due: Duration,
    refreshed: Duration,
    membership_version: u64,
    /// As writers are to follow them.
    policies: BTreeMap<String, Policy>,
    /// By pool: the worst outlook of a node that writers use.
    writable: BTreeMap<String, Outlook>,
    items: Versioned<Key, Item>,
}

pub fn wire_bytes(message: &impl Serialize) -> usize {
    frame::encode(message).map_or(frame::MAX_BODY_BYTES, |frame| frame.len())
}

/// The bytes that orders may take. An agent gets none until it knows the nodes and volumes that they name.
pub fn room_beside(view: Option<&View>) -> usize {
    view.map_or(ROOM_BYTES, |view| if view.more { 0 } else { ROOM_BYTES.saturating_sub(wire_bytes(view)) })
}

fn has_room(device: &Device) -> bool {
    device.works() && device.report.free_bytes > u64::from(BLOCK_BYTES).min(device.size_bytes() / 32)
}

impl Views {
    pub fn note_new_outputs(&mut self) {
        self.stale = true;
    }

    /// By volume: the bytes that writers have left to be copied.
    pub fn lag(&self) -> &[(VolumeId, u64)] {
        &self.lag
    }

    fn volume_view(&self, cluster: &Cluster, hints: &Hints, id: VolumeId) -> Option<VolumeView> {
        let volume = cluster.volumes.get(&id)?;
        let policy = self.policies.get(&volume.policy)?.clone();
        let has_choice = [Tier::Ssd, Tier::Hdd].iter().all(|tier| policy.tiers.contains(tier));
        let outputs =
            hints.outputs(id).filter(|it| has_choice || !it.nodes.is_empty()).take(MAX_OUTPUTS).cloned().collect();
        Some(VolumeView { id, name: volume.name.clone(), claim: volume.claim.clone(), policy, outputs })
    }

    fn takes_writes(&self, node: &Node, pool: &str) -> bool {
        self.writable.get(pool).is_none_or(|&worst| node.lifecycle.outlook <= worst)
    }

    fn refresh_nodes(&mut self, cluster: &Cluster) {
        let any_marked = cluster.fleet.nodes.iter().any(|node| node.lifecycle.outlook != Outlook::Staying);
        let pools = cluster.membership.pools.keys().filter(|_| any_marked);
        self.writable = pools.map(|pool| (pool.clone(), writable_outlook(cluster, pool))).collect();
        let known = self.items.iter().map_while(|(key, _)| if let Key::Node(id) = key { Some(id) } else { None });
        let gone = known.filter(|id| !cluster.membership.members.contains_key(id)).map(|id| (id.clone(), None));
        let nodes = cluster.membership.members.iter().map(|(id, member)| {
            let view = |node| {
                let mut pools = memberships(cluster, node, member);
                pools.retain(|place| self.takes_writes(node, &place.pool));
                Item::Node(NodeView { node: id.clone(), addresses: member.addresses.clone(), alive: node.up, pools })
            };
            (id.clone(), cluster.fleet.named(id).map(view))
        });
        for (id, item) in gone.chain(nodes).collect::<Vec<_>>() {
            self.items.put(Key::Node(id), item, wire_bytes);
        }
    }

    fn refresh_policies(&mut self, cluster: &Cluster) {
        let policies =
            cluster.membership.policies.iter().map(|(name, policy)| (name.clone(), lowered(cluster, name, policy)));
        let policies = policies.collect::<BTreeMap<_, _>>();
        if policies != self.policies {
            let edited =
                cluster.volumes.iter().filter(|(_, it)| policies.get(&it.policy) != self.policies.get(&it.policy));
            self.changed.extend(edited.map(|(&id, _)| id));
            self.policies = policies;
        }
    }

    pub fn refresh_views(&mut self, cluster: &mut Cluster, hints: &Hints, repairs: &RepairQueue) {
        if cluster.now >= self.lag_due {
            self.lag_due = cluster.now + REFRESH_INTERVAL;
            self.lag = backlogs(cluster, repairs);
        }
        if std::mem::replace(&mut self.membership_version, cluster.membership.version) != cluster.membership.version {
            cluster.changes.resend_devices();
        }
        // A new version has every agent sent its devices again.
        self.items.version += std::mem::take(&mut cluster.changes.device_resends);
        self.changed.append(&mut cluster.changes.volumes);
        if std::mem::take(&mut cluster.changes.nodes_or_policies) || cluster.now >= self.refreshed + REFRESH_INTERVAL {
            self.refreshed = cluster.now;
            self.refresh_nodes(cluster);
            self.refresh_policies(cluster);
        }
        if std::mem::take(&mut self.stale) {
            let hinted = self.items.iter().filter_map(|(_, item)| match item {
                Item::Volume(it) if !it.outputs.is_empty() || hints.outputs(it.id).next().is_some() => Some(it.id),
                _ => None,
            });
            self.changed.extend(hinted);
        }
        for id in std::mem::take(&mut self.changed) {
            let item = self.volume_view(cluster, hints, id).map(|view| Item::Volume(view.into()));
            self.items.put(Key::Volume(id), item, wire_bytes);
        }
    }

    fn generation(&self, cluster: &Cluster, version: u64) -> u64 {
        let more = if version < self.items.version { MORE } else { 0 };
        (u64::from(cluster.run) << 32) | more | (version % MORE)
    }

    /// The version that a node's view has, if we can tell what has changed since.
    fn version_of(&self, cluster: &Cluster, node: &Node, generation: u64) -> Option<u64> {
        let items = &self.items;
        let then = items.version.checked_sub(items.version.wrapping_sub(generation) % MORE)?;
        // What was removed before the first page was in none of them.
        let informed = if generation & MORE == 0 { then } else { then.max(node.paged_from) };
        (is_our_view(cluster, generation) && items.remembers(informed)).then_some(then)
    }

    /// The next page of what a node lacks that `has` the view of this generation.
    pub fn view_for(
        &mut self,
        cluster: &mut Cluster,
        hints: &Hints,
        repairs: &RepairQueue,
        index: NodeIx,
        has: Option<u64>,
    ) -> Option<View> {
        self.refresh_views(cluster, hints, repairs);
        let (node, latest) = (&cluster.fleet[index], self.items.version);
        let member =
            cluster.membership.members.get(&node.id).filter(|_| has != Some(self.generation(cluster, latest)))?;
        let is_closed = |slot: &Slot| {
            slot.removed || member.draining || cluster.device_in(node, slot).is_some_and(|it| it.alias.is_some())
        };
        let order = |slot: &Slot| DeviceOrder {
            pool: slot.pool.clone(),
            spec: slot.spec.clone(),
            draining: is_closed(slot) || slot.caches || !self.takes_writes(node, &slot.pool),
            caches: slot.caches && !is_closed(slot),
            dispatch: cluster.membership.pools.get(&slot.pool).map(|pool| pool.dispatch).unwrap_or_default(),
            added: slot.added,
            awaited: slot.device.is_some() || slot.missed,
            elsewhere: slot.device.is_none().then(|| cluster.usual_site(slot)).flatten(),
        };
        // A node with no devices reads from every pool, so all get every network.
        let mut networks = Vec::new();
        for network in cluster.membership.pools.values().flat_map(|pool| &pool.networks) {
            if !networks.contains(network) {
                networks.push(network.clone());
            }
        }
        let patterns = cluster.patterns(&node.id).into_iter().map(|(_, pattern)| pattern.path.clone()).collect();
        let mut view =
            View { devices: member.slots.iter().map(order).collect(), patterns, networks, ..View::default() };
        let since = has.and_then(|generation| self.version_of(cluster, node, generation));
        // An older agent takes each page for the whole view, so it gets as much at once as it can.
        let room = room_beside(Some(&view)).min(if node.revision == 0 { usize::MAX } else { PAGE_BYTES });
        let (page, mut update) = (self.items.page(since.unwrap_or(0), room), Update::default());
        for item in page.changed {
            match item {
                Item::Node(node) => view.nodes.push(node),
                Item::Volume(volume) => view.volumes.push(*volume),
            }
        }
        for key in page.removed {
            match key {
                Key::Node(id) => update.removed_nodes.push(id),
                Key::Volume(id) => update.removed_volumes.push(id),
            }
        }
        if since.is_none() {
            cluster.fleet[index].paged_from = latest;
        }
        let (generation, more) = (self.generation(cluster, page.version), page.version < latest);
        Some(View { generation, update: since.map(|_| update), more, ..view })
    }
}

/// Nodes of a new cluster whose agents are still starting. The first to report must not write alone.
fn expected_members(cluster: &Cluster, policy: &Policy) -> usize {
    let Some(config) = cluster.config.as_ref().filter(|_| cluster.fleet.bootstrapping) else { return 0 };
    let Some(pool) = config.pools.get(&policy.pool) else { return 0 };
    let counts = |id| !cluster.standing(id).reserved && (pool.trust_short_lived_nodes || !cluster.is_short_lived(id));
    let absent = config.nodes.iter().filter(|(id, _)| !cluster.membership.members.contains_key(id) && counts(id));
    absent.filter(|(_, labels)| offered(pool, labels).next().is_some()).count()
}

pub fn is_our_view(cluster: &Cluster, generation: u64) -> bool {
    generation >> 32 == u64::from(cluster.run)
}

fn memberships(cluster: &Cluster, node: &Node, member: &Member) -> Vec<PoolMembership> {
    let mut pools: Vec<PoolMembership> = Vec::new();
    for slot in member.open_slots() {
        let at = pools.iter().position(|known| known.pool == slot.pool).unwrap_or_else(|| {
            pools.push(PoolMembership {
                pool: slot.pool.clone(),
                domain: slot.domain.clone(),
                tiers: Vec::new(),
                load: 100,
            });
            pools.len() - 1
        });
        // Until a node reports to this run, writers go by what the last one knew.
        let (tier, fill) = match cluster.device_in(node, slot) {
            Some(device) => (
                Some(device.tier()).filter(|_| has_room(device)),
                1.0 - device.report.free_bytes as f64 / device.size_bytes().max(1) as f64,
            ),
            None => (slot.tier.filter(|_| node.report != Report::Done), 0.0),
        };
        if let Some(tier) = tier {
            let pool = &mut pools[at];
            pool.load = pool.load.min(((fill * LOAD_STEPS).floor() * 100.0 / LOAD_STEPS) as u8);
            pool.tiers.push(tier);
            pool.tiers.sort_unstable();
            pool.tiers.dedup();
        }
    }
    pools
}

/// A pool that has always been small makes the copies that it can. One that has shrunk promises what it did.
fn lowered(cluster: &Cluster, name: &str, policy: &Policy) -> Policy {
    let members = cluster.rules.reaches.get(name).map_or(0, |reach| reach.nodes) + expected_members(cluster, policy);
    // With no member at all a write must fail, not pass with a single copy when the first one appears.
    let most = if members == 0 { u8::MAX } else { members.min(255) as u8 };
    let sync_replicas = policy.sync_replicas.min(most.max(cluster.membership.sizes.get(name).copied().unwrap_or(0)));
    Policy { replicas: policy.replicas.min(most.max(sync_replicas)), sync_replicas, ..policy.clone() }
}

/// What writers have left to be copied. Repair is no reason to slow them.
fn backlogs(cluster: &Cluster, repairs: &RepairQueue) -> Vec<(VolumeId, u64)> {
    let mut backlogs = BTreeMap::<_, u64>::new();
    for (&id, mismatch) in repairs.mismatches().iter().filter(|(_, mismatch)| mismatch.lacking > 0) {
        if let Some(state) = cluster.block_state(id).filter(|state| state.record.fresh && state.record.sealed) {
            *backlogs.entry(state.rule.volume).or_default() +=
                u64::from(state.record.len) * u64::from(mismatch.lacking);
        }
    }
    let mut backlogs: Vec<_> = backlogs.into_iter().collect();
    backlogs.sort_by_key(|&(_, bytes)| Reverse(bytes));
    backlogs.truncate(MAX_LAGGING);
    backlogs
}

/// Writers pass over nodes that may go for as long as the others can take every policy's `syncReplicas`.
fn writable_outlook(cluster: &Cluster, pool: &str) -> Outlook {
    let members = cluster.membership.members.iter().filter_map(|(id, it)| Some((cluster.fleet.named(id)?, it)));
    let places = members.filter(|(node, _)| node.up).flat_map(|(node, member)| {
        let places = memberships(cluster, node, member).into_iter().filter(|place| place.pool == pool);
        places.map(|place| (node.lifecycle.outlook, place.tiers))
    });
    let mut places: Vec<_> = places.collect();
    places.sort_unstable();
    let used = cluster.rules.used.keys().filter_map(|name| cluster.membership.policies.get(name));
    let needed = used.filter(|policy| policy.pool == pool).map(|policy| {
        let suits = |tier: &Tier| tier.is_durable() && policy.tiers.contains(tier);
        let mut able = places.iter().filter(|(_, tiers)| tiers.iter().any(suits));
        able.nth(usize::from(policy.sync_replicas).saturating_sub(1)).map_or(Outlook::Leaving, |place| place.0)
    });
    needed.max().unwrap_or_default()
}
