//! What agents are told of the cluster, and of where blocks are.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, NodeId, Policy, Tier, VolumeId};
use drover_proto::control::{DeviceOrder, Location, MAX_OUTPUTS, Membership, NodeView, Update, View, VolumeView};

use crate::changes::Versioned;
use crate::nodes::{Device, Node, NodeIx, Report};
use crate::roster::Slot;
use crate::{Member, Planner};

/// How often a view follows the use of space. Anything else shows at once.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const LOAD_STEPS: f64 = 10.0;

#[derive(Default)]
pub struct Views {
    pub stale: bool,
    pub lag: Vec<(VolumeId, u64)>,
    lag_due: Duration,
    refreshed: Duration,
    /// Its low half is that of the generation.
    version: u64,
    roster_version: u64,
    nodes: Versioned<NodeId, NodeView>,
    volumes: Versioned<VolumeId, VolumeView>,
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

    fn memberships(&self, node: &Node, member: &Member) -> Vec<Membership> {
        let mut pools: Vec<Membership> = Vec::new();
        for slot in member.open_slots() {
            let at = pools.iter().position(|known| known.pool == slot.pool).unwrap_or_else(|| {
                pools.push(Membership {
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

    fn volume_views(&self) -> Vec<VolumeView> {
        let lower = |(name, policy): (&String, &Policy)| {
            let members = self.rules.reaches.get(name).map_or(0, |reach| reach.nodes) + self.founders(policy);
            // With no member at all a write must fail, not pass with a single copy when the first one appears.
            let most = if members == 0 { u8::MAX } else { members.min(255) as u8 };
            let (replicas, sync_replicas) = (policy.replicas.min(most), policy.sync_replicas.min(most));
            (name.clone(), Policy { replicas, sync_replicas, ..policy.clone() })
        };
        let policies: BTreeMap<_, _> = self.roster.policies.iter().map(lower).collect();
        let views = self.volumes.iter().filter_map(|(&id, volume)| {
            let policy = policies.get(&volume.policy)?.clone();
            let has_choice = [Tier::Ssd, Tier::Hdd].iter().all(|tier| policy.tiers.contains(tier));
            let outputs = self.agenda.outputs(id).take(if has_choice { MAX_OUTPUTS } else { 0 }).cloned().collect();
            Some(VolumeView { id, name: volume.name.clone(), claim: volume.claim.clone(), policy, outputs })
        });
        views.collect()
    }

    /// What writers have left to be copied. Repair is no reason to slow them.
    fn backlogs(&self) -> Vec<(VolumeId, u64)> {
        let mut backlogs = BTreeMap::<_, u64>::new();
        for (&id, trouble) in self.mending.troubles.iter().filter(|(_, trouble)| trouble.lacking > 0) {
            if let Some(case) = self.case(id).filter(|case| case.record.fresh && case.record.sealed) {
                *backlogs.entry(case.rule.volume).or_default() +=
                    u64::from(case.record.len) * u64::from(trouble.lacking);
            }
        }
        backlogs.into_iter().collect()
    }

    pub(crate) fn refresh_views(&mut self) {
        if !self.views.stale && self.now < self.views.refreshed + REFRESH_INTERVAL {
            return;
        }
        if self.now >= self.views.lag_due {
            self.views.lag_due = self.now + REFRESH_INTERVAL;
            self.views.lag = self.backlogs();
        }
        let nodes = self.roster.members.iter().filter_map(|(id, member)| {
            let node = self.fleet.named(id)?;
            let pools = self.memberships(node, member);
            Some(NodeView { node: id.clone(), addresses: member.addresses.clone(), alive: node.up, pools })
        });
        let (nodes, volumes): (Vec<_>, _) = (nodes.collect(), self.views.stale.then(|| self.volume_views()));
        let (next, views) = (self.views.version + 1, &mut self.views);
        let mut changed = views.nodes.set(next, nodes.into_iter().map(|node| (node.node.clone(), node)));
        if let Some(volumes) = volumes {
            changed |= views.volumes.set(next, volumes.into_iter().map(|volume| (volume.id, volume)));
        }
        if changed || views.roster_version != self.roster.version {
            views.version = next;
        }
        (views.roster_version, views.stale, views.refreshed) = (self.roster.version, false, self.now);
    }

    /// The version that a view had, if we can tell what has changed since.
    fn version_of(&self, generation: u64) -> Option<u64> {
        let Views { version, nodes, volumes, .. } = &self.views;
        let then = version.checked_sub((*version as u32).wrapping_sub(generation as u32).into())?;
        (self.is_our_view(generation) && nodes.remembers(then) && volumes.remembers(then)).then_some(then)
    }

    /// What a node lacks that `has` the view of this generation.
    pub(crate) fn view_for(&mut self, node: NodeIx, has: Option<u64>) -> Option<View> {
        self.refresh_views();
        let generation = u64::from(self.run) << 32 | u64::from(self.views.version as u32);
        let member = self.roster.members.get(&self.fleet[node].id).filter(|_| has != Some(generation))?;
        let order = |slot: &Slot| DeviceOrder {
            pool: slot.pool.clone(),
            spec: slot.spec.clone(),
            draining: slot.removed || member.draining,
            dispatch: self.roster.pools.get(&slot.pool).map(|pool| pool.dispatch).unwrap_or_default(),
        };
        // A node with no devices reads from every pool, so all get every network.
        let mut networks = Vec::new();
        for network in self.roster.pools.values().flat_map(|pool| &pool.networks) {
            if !networks.contains(network) {
                networks.push(network.clone());
            }
        }
        let since = has.and_then(|generation| self.version_of(generation));
        let (nodes, removed_nodes) = self.views.nodes.changes(since);
        let (volumes, removed_volumes) = self.views.volumes.changes(since);
        let update = since.map(|_| Update { removed_nodes, removed_volumes });
        Some(View { generation, devices: member.slots.iter().map(order).collect(), networks, nodes, volumes, update })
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
