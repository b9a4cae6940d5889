//! What agents are told of the cluster, and of where blocks are.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, NodeId, Outlook, Policy, Tier, VolumeId};
use drover_proto::control::{
    DeviceOrder, Location, MAX_OUTPUTS, Membership as PoolMembership, NodeView, Update, View, VolumeView,
};
use drover_proto::frame;
use serde::Serialize;

use crate::changes::Versioned;
use crate::nodes::{Device, Node, NodeIx, Report};
use crate::slots::Slot;
use crate::{Member, Planner};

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
    pub stale: bool,
    /// Something about the nodes or the policies has.
    pub due: bool,
    pub changed: BTreeSet<VolumeId>,
    pub lag: Vec<(VolumeId, u64)>,
    lag_due: Duration,
    refreshed: Duration,
    membership_version: u64,
    /// As writers are to follow them.
    policies: BTreeMap<String, Policy>,
    /// By pool: the worst outlook of a node that writers use.
    writable: BTreeMap<String, Outlook>,
    items: Versioned<Key, Item>,
}

impl Views {
    /// Has every agent sent its devices again.
    pub fn renew(&mut self) {
        self.items.version += 1;
        self.due = true;
    }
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

impl Planner {
    pub(crate) fn is_our_view(&self, generation: u64) -> bool {
        generation >> 32 == u64::from(self.run)
    }

    pub(crate) fn device_in(&self, node: &Node, slot: &Slot) -> Option<&Device> {
        node.devices.iter().map(|&device| &self.fleet[device]).find(|device| device.report.path == slot.spec.path)
    }

    fn memberships(&self, node: &Node, member: &Member) -> Vec<PoolMembership> {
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
            let (tier, fill) = match self.device_in(node, slot) {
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
    fn lowered(&self, name: &str, policy: &Policy) -> Policy {
        let members = self.rules.reaches.get(name).map_or(0, |reach| reach.nodes) + self.expected_members(policy);
        // With no member at all a write must fail, not pass with a single copy when the first one appears.
        let most = if members == 0 { u8::MAX } else { members.min(255) as u8 };
        let sync_replicas = policy.sync_replicas.min(most.max(self.membership.sizes.get(name).copied().unwrap_or(0)));
        Policy { replicas: policy.replicas.min(most.max(sync_replicas)), sync_replicas, ..policy.clone() }
    }

    fn volume_view(&self, id: VolumeId) -> Option<VolumeView> {
        let volume = self.volumes.get(&id)?;
        let policy = self.views.policies.get(&volume.policy)?.clone();
        let has_choice = [Tier::Ssd, Tier::Hdd].iter().all(|tier| policy.tiers.contains(tier));
        let outputs = self.schedule.outputs(id).take(if has_choice { MAX_OUTPUTS } else { 0 }).cloned().collect();
        Some(VolumeView { id, name: volume.name.clone(), claim: volume.claim.clone(), policy, outputs })
    }

    /// What writers have left to be copied. Repair is no reason to slow them.
    fn backlogs(&self) -> Vec<(VolumeId, u64)> {
        let mut backlogs = BTreeMap::<_, u64>::new();
        for (&id, mismatch) in self.repairs.mismatches.iter().filter(|(_, mismatch)| mismatch.lacking > 0) {
            if let Some(state) = self.block_state(id).filter(|state| state.record.fresh && state.record.sealed) {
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
    fn writable_outlook(&self, pool: &str) -> Outlook {
        let members = self.membership.members.iter().filter_map(|(id, it)| Some((self.fleet.named(id)?, it)));
        let places = members.filter(|(node, _)| node.up).flat_map(|(node, member)| {
            let places = self.memberships(node, member).into_iter().filter(|place| place.pool == pool);
            places.map(|place| (node.lifecycle.outlook, place.tiers))
        });
        let mut places: Vec<_> = places.collect();
        places.sort_unstable();
        let used = self.rules.used.keys().filter_map(|name| self.membership.policies.get(name));
        let needed = used.filter(|policy| policy.pool == pool).map(|policy| {
            let suits = |tier: &Tier| tier.is_durable() && policy.tiers.contains(tier);
            let mut able = places.iter().filter(|(_, tiers)| tiers.iter().any(suits));
            able.nth(usize::from(policy.sync_replicas).saturating_sub(1)).map_or(Outlook::Leaving, |place| place.0)
        });
        needed.max().unwrap_or_default()
    }

    fn takes_writes(&self, node: &Node, pool: &str) -> bool {
        self.views.writable.get(pool).is_none_or(|&worst| node.lifecycle.outlook <= worst)
    }

    fn refresh_nodes(&mut self) {
        let any_marked = self.fleet.nodes.iter().any(|node| node.lifecycle.outlook != Outlook::Staying);
        let pools = self.membership.pools.keys().filter(|_| any_marked);
        self.views.writable = pools.map(|pool| (pool.clone(), self.writable_outlook(pool))).collect();
        let known = self.views.items.iter().map_while(|(key, _)| if let Key::Node(id) = key { Some(id) } else { None });
        let gone = known.filter(|id| !self.membership.members.contains_key(id)).map(|id| (id.clone(), None));
        let nodes = self.membership.members.iter().map(|(id, member)| {
            let view = |node| {
                let mut pools = self.memberships(node, member);
                pools.retain(|place| self.takes_writes(node, &place.pool));
                Item::Node(NodeView { node: id.clone(), addresses: member.addresses.clone(), alive: node.up, pools })
            };
            (id.clone(), self.fleet.named(id).map(view))
        });
        for (id, item) in gone.chain(nodes).collect::<Vec<_>>() {
            self.views.items.put(Key::Node(id), item, wire_bytes);
        }
    }

    fn refresh_policies(&mut self) {
        let policies = self.membership.policies.iter().map(|(name, policy)| (name.clone(), self.lowered(name, policy)));
        let (policies, views) = (policies.collect::<BTreeMap<_, _>>(), &mut self.views);
        if policies != views.policies {
            let edited =
                self.volumes.iter().filter(|(_, it)| policies.get(&it.policy) != views.policies.get(&it.policy));
            views.changed.extend(edited.map(|(&id, _)| id));
            views.policies = policies;
        }
    }

    pub(crate) fn refresh_views(&mut self) {
        if self.now >= self.views.lag_due {
            self.views.lag_due = self.now + REFRESH_INTERVAL;
            self.views.lag = self.backlogs();
        }
        if std::mem::replace(&mut self.views.membership_version, self.membership.version) != self.membership.version {
            self.views.renew();
        }
        if std::mem::take(&mut self.views.due) || self.now >= self.views.refreshed + REFRESH_INTERVAL {
            self.views.refreshed = self.now;
            self.refresh_nodes();
            self.refresh_policies();
        }
        if std::mem::take(&mut self.views.stale) {
            let hinted = self.views.items.iter().filter_map(|(_, item)| match item {
                Item::Volume(it) if !it.outputs.is_empty() || self.schedule.outputs(it.id).next().is_some() => {
                    Some(it.id)
                }
                _ => None,
            });
            self.views.changed.extend(hinted);
        }
        for id in std::mem::take(&mut self.views.changed) {
            let item = self.volume_view(id).map(|view| Item::Volume(view.into()));
            self.views.items.put(Key::Volume(id), item, wire_bytes);
        }
    }

    fn generation(&self, version: u64) -> u64 {
        let more = if version < self.views.items.version { MORE } else { 0 };
        (u64::from(self.run) << 32) | more | (version % MORE)
    }

    /// The version that a node's view has, if we can tell what has changed since.
    fn version_of(&self, node: &Node, generation: u64) -> Option<u64> {
        let items = &self.views.items;
        let then = items.version.checked_sub(items.version.wrapping_sub(generation) % MORE)?;
        // What was removed before the first page was in none of them.
        let informed = if generation & MORE == 0 { then } else { then.max(node.paged_from) };
        (self.is_our_view(generation) && items.remembers(informed)).then_some(then)
    }

    /// The next page of what a node lacks that `has` the view of this generation.
    pub(crate) fn view_for(&mut self, index: NodeIx, has: Option<u64>) -> Option<View> {
        self.refresh_views();
        let (node, latest) = (&self.fleet[index], self.views.items.version);
        let member = self.membership.members.get(&node.id).filter(|_| has != Some(self.generation(latest)))?;
        let is_closed = |slot: &Slot| {
            slot.removed || member.draining || self.device_in(node, slot).is_some_and(|it| it.alias.is_some())
        };
        let order = |slot: &Slot| DeviceOrder {
            pool: slot.pool.clone(),
            spec: slot.spec.clone(),
            draining: is_closed(slot) || slot.caches || !self.takes_writes(node, &slot.pool),
            caches: slot.caches && !is_closed(slot),
            dispatch: self.membership.pools.get(&slot.pool).map(|pool| pool.dispatch).unwrap_or_default(),
            added: slot.added,
            awaited: slot.device.is_some() || slot.missed,
            elsewhere: slot.device.is_none().then(|| self.usual_site(slot)).flatten(),
        };
        // A node with no devices reads from every pool, so all get every network.
        let mut networks = Vec::new();
        for network in self.membership.pools.values().flat_map(|pool| &pool.networks) {
            if !networks.contains(network) {
                networks.push(network.clone());
            }
        }
        let patterns = self.patterns(&node.id).into_iter().map(|(_, pattern)| pattern.path.clone()).collect();
        let mut view =
            View { devices: member.slots.iter().map(order).collect(), patterns, networks, ..View::default() };
        let since = has.and_then(|generation| self.version_of(node, generation));
        // An older agent takes each page for the whole view, so it gets as much at once as it can.
        let room = room_beside(Some(&view)).min(if node.revision == 0 { usize::MAX } else { PAGE_BYTES });
        let (page, mut update) = (self.views.items.page(since.unwrap_or(0), room), Update::default());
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
            self.fleet[index].paged_from = latest;
        }
        let (generation, more) = (self.generation(page.version), page.version < latest);
        Some(View { generation, update: since.map(|_| update), more, ..view })
    }

    /// Holders come best first: whole copies on faster tiers, then those that may be partial or about to go.
    pub fn locate(&self, id: BlockId) -> Location {
        let (settled, wanted) = (self.fleet.settled, self.would_keep(id));
        let mut location = Location { block: id, len: 0, holders: Vec::new(), settled, wanted };
        let Some(block) = self.blocks.map.get(&id) else { return location };
        location.len = block.record.as_ref().map_or(0, |record| record.len);
        let mut copies: Vec<_> = block.copies.iter().filter(|copy| self.fleet[copy.device].works()).collect();
        copies.sort_by_key(|copy| {
            (copy.damaged || copy.len < location.len, block.is_dropping(copy), self.fleet[copy.device].tier())
        });
        let unreported = |node: &&NodeId| self.fleet.named(node).is_some_and(|node| node.report != Report::Done);
        let hinted = block
            .record
            .iter()
            .flat_map(|record| record.holders.iter().filter(|node| record.fresh || unreported(node)));
        for node in copies.into_iter().map(|copy| &self.fleet.holder(copy.device).id).chain(hinted) {
            if !location.holders.contains(node) {
                location.holders.push(node.clone());
            }
        }
        location
    }
}
