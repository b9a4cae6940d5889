//! The state of pools, nodes, policies and volumes, with a sentence for each thing that is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::time::Duration;

use drover_model::{DeviceSpec, NodeId, Policy, VolumeId, format_bytes};
use drover_policy::space::fitting_bytes;
use drover_proto::admin::{DeviceStatus, Health, NodeStatus, PolicyStatus, PoolStatus};
use drover_proto::control::MAX_DEVICES;

use crate::Planner;
use crate::nodes::{Device, Report};
use crate::orders::KINDS;
use crate::slots::{Slot, offered};

/// A list of problems names this many, and counts the rest.
const MAX_PROBLEMS: usize = 10;
/// A new block may wait this long for its background copies before its volume is degraded.
const ORDINARY_LAG: Duration = Duration::from_secs(60);
const BUDGET_FIELD: &str = "spec.budget";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct VolumeHealth {
    pub health: Health,
    pub problems: Vec<String>,
    pub lag_bytes: u64,
    pub lag_seconds: u64,
    pub degraded_blocks: u64,
    pub unreadable_blocks: u64,
}

/// Figures for metrics. The counts of what has happened start from zero in each run.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    pub blocks: u64,
    pub unknown_blocks: u64,
    pub open_orders: u64,
    pub planned_steps: u64,
    pub damaged_copies: u64,
    /// By kind and success: how many orders ended, and their bytes.
    pub ended: Vec<(&'static str, bool, u64, u64)>,
}

fn shorten(mut problems: Vec<String>) -> Vec<String> {
    let more = problems.len().saturating_sub(MAX_PROBLEMS);
    if more > 0 {
        problems.truncate(MAX_PROBLEMS);
        problems.push(format!("and {more} more"));
    }
    problems
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

impl Planner {
    /// What keeps a policy from being met, each as `field: cause`.
    pub fn policy_problems(&self, name: &str) -> Vec<String> {
        let Some(config) = &self.config else { return vec!["the operator has not read the policies yet".into()] };
        let Some(policy) = config.policies.get(name) else {
            return vec![format!("there is no StoragePolicy {name:?}")];
        };
        let (pool, reach) = (&policy.pool, self.rules.reaches.get(name).copied().unwrap_or_default());
        let mut problems = Vec::new();
        if !config.pools.contains_key(pool) {
            problems.push(format!("spec.pool: there is no StoragePool {pool:?}"));
        } else if reach.nodes == 0 && self.slots_of(pool).next().is_some() {
            problems.push(format!("spec.tiers: pool {pool:?} has no durable device of these tiers that takes copies"));
        } else if reach.nodes < policy.replicas.into() {
            let nodes = count(reach.nodes as u64, "node");
            problems.push(format!("spec.replicas: asks for {}, and pool {pool:?} has {nodes}", policy.replicas));
        } else if reach.domains < policy.min_failure_domains.min(policy.replicas).into() {
            let (wanted, domains) = (policy.min_failure_domains, count(reach.domains as u64, "failure domain"));
            problems.push(format!("spec.minFailureDomains: asks for {wanted}, and pool {pool:?} has {domains}"));
        }
        if let Some(budget) = policy.budget.as_ref().filter(|budget| !config.budgets.contains_key(*budget)) {
            problems
                .push(format!("{BUDGET_FIELD}: there is no ReplicationBudget {budget:?}, so no extra copies are made"));
        }
        problems
    }

    fn slots_of<'a>(&'a self, pool: &'a str) -> impl Iterator<Item = (&'a NodeId, &'a Slot)> {
        let slots =
            self.membership.members.iter().flat_map(|(id, member)| member.slots.iter().map(move |slot| (id, slot)));
        slots.filter(move |(_, slot)| slot.pool == pool && !slot.caches)
    }

    /// The devices of a pool that take counted copies.
    pub(crate) fn open_devices(&self, pool: &str) -> impl Iterator<Item = &Device> {
        let pool = self.membership.pool_index(pool);
        let assigned = self.fleet.devices.iter().filter(move |device| pool.is_some() && device.assignment.pool == pool);
        assigned.filter(|device| device.works() && !device.assignment.caches)
    }

    /// How much more data the policy can hold, with each copy on another node.
    fn available_bytes(&self, name: &str, policy: &Policy) -> u64 {
        let mut free = BTreeMap::<_, u64>::new();
        for device in self.open_devices(&policy.pool) {
            if device.tier().is_durable() && policy.tiers.contains(&device.tier()) {
                *free.entry(device.node).or_default() += device.report.free_bytes;
            }
        }
        fitting_bytes(free.into_values(), self.copies_made(name, policy))
    }

    pub(crate) fn copies_made(&self, name: &str, policy: &Policy) -> usize {
        usize::from(policy.replicas).min(self.rules.reaches.get(name).map_or(0, |reach| reach.nodes)).max(1)
    }

    /// Their `trash_bytes` are left for [`Self::trash_room`] to give.
    pub fn policy_statuses(&self) -> Vec<PolicyStatus> {
        let status = |(name, policy): (&String, &Policy)| PolicyStatus {
            name: name.clone(),
            pool: policy.pool.clone(),
            available_bytes: self.available_bytes(name, policy),
            trash_bytes: 0,
            problems: self.policy_problems(name),
        };
        self.config.iter().flat_map(|config| &config.policies).map(status).collect()
    }

    fn pool_problems(&self, name: &str) -> Vec<String> {
        let mut problems = Vec::new();
        let declared = self.config.as_ref().and_then(|config| config.pools.get(name));
        if declared.is_none() && self.config.is_some() {
            problems.push(format!("there is no StoragePool {name:?}, and volumes still use it"));
        }
        for (id, member) in &self.membership.members {
            let Some(node) = self.fleet.named(id) else { continue };
            let slots = || member.slots.iter().filter(|slot| slot.pool == name && !slot.caches);
            if !node.up && member.open_slots().any(|slot| slot.pool == name) {
                problems.push(format!("node {id} is down"));
            }
            for (slot, device) in slots().filter_map(|slot| Some((slot, self.device_in(node, slot)?))) {
                let path = slot.spec.path.display();
                match self.out_of_use(id, device) {
                    // A fault is told of as a hazard.
                    Some(problem) => problems.extend(device.fault().is_none().then_some(problem)),
                    None if slot.removed && device.copies > 0 => {
                        let obstacle = self.obstacle_to_leaving(id).filter(|_| slots().all(|slot| slot.removed));
                        problems.extend(
                            obstacle.map(|obstacle| format!("device {path} of {id} cannot be emptied: {obstacle}")),
                        );
                    }
                    None => {}
                }
            }
            let Some((pool, labels)) = declared.zip(self.labels(id)) else { continue };
            let lacks = |spec: &DeviceSpec| member.slots.iter().all(|slot| !spec.covers(&slot.spec.path));
            if member.slots.len() == MAX_DEVICES && offered(pool, &labels).any(lacks) {
                problems.push(format!("spec.devices: {id} has {MAX_DEVICES} devices, and takes no more"));
            }
            let taken = |slot: &&Slot| slot.pool != name && offered(pool, &labels).any(|it| it.path == slot.spec.path);
            if let Some(slot) = member.slots.iter().find(taken) {
                let path = slot.spec.path.display();
                problems.push(format!("spec.devices: {path} of {id} belongs to pool {:?}", slot.pool));
            }
        }
        if problems.is_empty() && self.slots_of(name).next().is_none() {
            problems.push(self.why_empty(name).into());
        }
        shorten(problems)
    }

    fn why_empty(&self, name: &str) -> &'static str {
        let offers = |id: &&NodeId| {
            self.membership
                .pools
                .get(name)
                .zip(self.labels(id))
                .is_some_and(|(pool, it)| offered(pool, &it).next().is_some())
        };
        let selected: Vec<_> = self.membership.members.keys().filter(offers).collect();
        if selected.is_empty() {
            "spec.nodeSelector: it selects no node that runs an agent"
        } else if self.membership.members.values().flat_map(|member| &member.slots).any(|slot| slot.pool == name) {
            "all of its nodes are short-lived, and only cache: add others, or set spec.trustShortLivedNodes"
        } else if selected.iter().all(|id| self.standing(id).reserved) {
            "all of its nodes are tainted: add their taints to the chart's nodes.tolerations"
        } else {
            "spec.devices: no node has a disk mounted where its patterns match"
        }
    }

    fn pool_warnings(&self, name: &str) -> Vec<String> {
        let devices = self.open_devices(name).filter_map(|device| {
            let (path, node) = (device.report.path.display(), &self.fleet[device.node].id);
            Some(format!("device {path} of {node}: {}", device.report.warning.as_ref()?))
        });
        let pool = self.membership.pools.get(name);
        let is_idle =
            |spec: &&DeviceSpec| spec.is_pattern() && self.slots_of(name).all(|(_, it)| !spec.covers(&it.spec.path));
        let idle = pool.iter().flat_map(|pool| &pool.devices).filter(is_idle);
        let idle = idle.map(|spec| format!("no node has a disk mounted at {}", spec.path.display()));
        let relied_on =
            |id: &&NodeId| pool.is_some_and(|pool| !pool.trust_short_lived_nodes) && self.is_short_lived(id);
        let short_lived = self.slots_of(name).filter(|(_, slot)| !slot.removed).map(|(id, _)| id).find(relied_on);
        let short_lived = short_lived.map(|id| {
            format!("copies count on short-lived nodes such as {id}, as writes would stop without them: add others")
        });
        shorten(short_lived.into_iter().chain(idle).chain(devices).collect())
    }

    pub fn pool_statuses(&self) -> Vec<PoolStatus> {
        let status = |name: &String| {
            let open = self.membership.members.iter().filter_map(|(id, member)| {
                Some((self.fleet.named(id)?, member.open_slots().find(|slot| slot.pool == *name)?))
            });
            let sum = |figure: fn(&Device) -> u64| self.open_devices(name).map(figure).fold(0, u64::saturating_add);
            PoolStatus {
                name: name.clone(),
                nodes: open.clone().count() as u32,
                nodes_up: open.clone().filter(|(node, _)| node.is_reporting()).count() as u32,
                failure_domains: open.map(|(_, slot)| &slot.domain).collect::<BTreeSet<_>>().len() as u32,
                capacity_bytes: sum(|device| device.report.capacity_bytes),
                used_bytes: sum(|device| device.report.used_bytes),
                free_bytes: sum(|device| device.report.free_bytes),
                problems: self.pool_problems(name),
                warnings: self.pool_warnings(name),
            }
        };
        self.membership.pools.keys().map(status).collect()
    }

    pub fn node_statuses(&self) -> Vec<NodeStatus> {
        let statuses = self.membership.members.iter().filter_map(|(id, member)| {
            let node = self.fleet.named(id)?;
            let devices = member.slots.iter().filter_map(|slot| {
                let device = self.device_in(node, slot)?;
                Some(DeviceStatus {
                    path: slot.spec.path.clone(),
                    pool: slot.pool.clone(),
                    tier: device.tier(),
                    capacity_bytes: device.report.capacity_bytes,
                    used_bytes: device.report.used_bytes,
                    free_bytes: device.report.free_bytes,
                    copies: device.copies,
                    draining: slot.removed || member.draining,
                    cache_only: slot.caches,
                    failure: self.failure(device),
                })
            });
            Some(NodeStatus {
                name: id.clone(),
                up: node.is_reporting(),
                domain: member.slots.first().map(|slot| slot.domain.clone()).unwrap_or_default(),
                draining: member.draining,
                sole_copies: node.sole_copies,
                departure: self.departure(node, member),
                devices: devices.collect(),
            })
        });
        statuses.collect()
    }

    /// Nodes with devices whose copies are not known, or cannot be read.
    pub fn silent_nodes(&self) -> Vec<NodeId> {
        let silent = |id: &NodeId| self.fleet.named(id).is_some_and(|node| !node.is_reporting());
        let holders = self.membership.members.iter().filter(|(_, member)| member.holds_data());
        holders.map(|(id, _)| id).filter(|id| silent(id)).cloned().collect()
    }

    /// What keeps repair and deletion from starting.
    pub fn awaited(&self) -> Option<String> {
        if self.fleet.settled {
            return None;
        }
        let unreported = |id: &NodeId| self.fleet.named(id).is_some_and(|node| node.report != Report::Done);
        let names = shorten(self.silent_nodes().into_iter().filter(unreported).map(|id| id.to_string()).collect());
        let what =
            if names.is_empty() { "its configuration".into() } else { format!("reports from {}", names.join(", ")) };
        Some(format!("the operator has just started, and repairs and deletes nothing until it has {what}"))
    }

    pub fn volume_health(&self) -> BTreeMap<VolumeId, VolumeHealth> {
        self.health_within(..)
    }

    pub fn health_of(&self, volume: VolumeId) -> VolumeHealth {
        self.health_within(volume..=volume).remove(&volume).unwrap_or_default()
    }

    fn health_within(&self, ids: impl RangeBounds<VolumeId>) -> BTreeMap<VolumeId, VolumeHealth> {
        let volumes = self.volumes.range(ids);
        let mut all: BTreeMap<_, _> = volumes.clone().map(|(&id, _)| (id, VolumeHealth::default())).collect();
        for (id, mismatch) in self.repairs.mismatches.iter().filter(|(_, mismatch)| mismatch.lacking > 0) {
            let Some(record) = self.blocks.map.get(id).and_then(|block| block.record.as_ref()) else { continue };
            if mismatch.unreadable && !record.needed {
                continue;
            }
            for user in self.rules.classes.get(&record.class).iter().flat_map(|class| &class.users) {
                let Some(volume) = all.get_mut(user) else { continue };
                volume.lag_bytes += u64::from(record.len) * u64::from(mismatch.lacking);
                volume.lag_seconds = volume.lag_seconds.max(self.now.saturating_sub(mismatch.since).as_secs());
                let ordinary = mismatch.on_its_way && self.now < mismatch.since + ORDINARY_LAG;
                volume.unreadable_blocks += u64::from(mismatch.unreadable);
                volume.degraded_blocks += u64::from(!mismatch.unreadable && !ordinary);
            }
        }
        let starting =
            self.fleet.by_name.values().any(|&node| self.fleet[node].up && self.fleet[node].report != Report::Done);
        let mut policies = BTreeMap::new();
        for ((_, volume), status) in volumes.zip(all.values_mut()) {
            let problems = policies.entry(&volume.policy).or_insert_with(|| self.policy_problems(&volume.policy));
            // Without its budget a volume is slower, and no less safe.
            let unmet = problems.iter().filter(|problem| !problem.starts_with(BUDGET_FIELD));
            status.problems.extend(unmet.map(|problem| format!("policy {:?}: {problem}", volume.policy)));
            if status.degraded_blocks > 0 {
                let (blocks, lag) = (count(status.degraded_blocks, "block"), format_bytes(status.lag_bytes));
                status.problems.push(format!("copies of {blocks} are missing, with {lag}B to copy in all"));
            }
            if status.unreadable_blocks > 0 {
                let blocks = count(status.unreadable_blocks, "block");
                status.problems.push(if starting {
                    format!("no copy of {blocks} has been reported yet")
                } else {
                    format!("no node that is up has a whole copy of {blocks}: `drover fsck` names the files")
                });
            }
            status.health = match status.problems.is_empty() {
                true => Health::Healthy,
                false if status.unreadable_blocks > 0 && !starting => Health::Unavailable,
                false => Health::Degraded,
            };
        }
        all
    }

    /// Why the last order that failed did so, once.
    pub fn take_failure(&mut self) -> Option<String> {
        self.ledger.last_failure.take()
    }

    pub fn totals(&self) -> Totals {
        let ended = |kind, ok| {
            let (count, bytes) = self.ledger.ended.get(&(kind, ok)).copied().unwrap_or_default();
            (kind, ok, count, bytes)
        };
        Totals {
            blocks: self.rules.classes.values().map(|class| class.blocks).sum(),
            unknown_blocks: self.blocks.strays.len() as u64,
            open_orders: self.fleet.nodes.iter().map(|node| node.orders.len() as u64).sum(),
            planned_steps: self.schedule.steps.len() as u64,
            damaged_copies: self.ledger.damaged_copies,
            ended: KINDS.iter().flat_map(|&kind| [true, false].map(|ok| ended(kind, ok))).collect(),
        }
    }
}
