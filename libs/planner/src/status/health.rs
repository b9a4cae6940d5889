//! The state of pools, nodes, policies and volumes, with a sentence for each thing that is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::time::Duration;

use drover_model::{DeviceSpec, NodeId, Policy, VolumeId, format_bytes};
use drover_policy::space::fitting_bytes;
use drover_proto::admin::{BudgetShare, BudgetStatus, DeviceStatus, Health, NodeStatus, PolicyStatus, PoolStatus};
use drover_proto::control::MAX_DEVICES;

use super::Status;
use super::text::{count, shorten};
use crate::cluster::{Device, KINDS, Report, Slot, offered};
use crate::desired::optimise::Outcome;
use crate::{desired, guard};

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

impl Status<'_> {
    pub fn budget_statuses(&self) -> Vec<BudgetStatus> {
        let status = |(name, outcome): (&String, Outcome)| {
            let (mut spending, mut cached_bytes) = (desired::spending(self.cluster, name), 0);
            for (&volume, &(bytes, blocks)) in &self.cluster.caches.by_volume {
                let policy =
                    self.cluster.volumes.get(&volume).and_then(|it| self.cluster.membership.policies.get(&it.policy));
                if policy.is_some_and(|policy| policy.budget.as_ref() == Some(name)) {
                    let spent = spending.entry(volume).or_default();
                    (*spent, cached_bytes) = ((spent.0 + blocks, spent.1 + bytes), cached_bytes + bytes);
                }
            }
            let shares = spending.iter().filter_map(|(id, &(_, bytes))| {
                let volume = self.cluster.volumes.get(id)?;
                Some(BudgetShare { volume: volume.name.clone(), claim: volume.claim.clone(), bytes })
            });
            BudgetStatus {
                name: name.clone(),
                capacity_bytes: desired::capacity_bytes(self.cluster, name),
                spent_bytes: spending.values().map(|(_, bytes)| bytes).sum(),
                extra_copies: spending.values().map(|(copies, _)| copies).sum(),
                cached_bytes,
                volumes: shares.collect(),
                imbalance_before: outcome.imbalance_before,
                imbalance_after: outcome.imbalance_after,
                moves: outcome.moves,
            }
        };
        self.desired.schedule.outcomes().map(status).collect()
    }

    /// What keeps a policy from being met, each as `field: cause`.
    pub fn policy_problems(&self, name: &str) -> Vec<String> {
        let Some(config) = &self.cluster.config else {
            return vec!["the operator has not read the policies yet".into()];
        };
        let Some(policy) = config.policies.get(name) else {
            return vec![format!("there is no StoragePolicy {name:?}")];
        };
        let (pool, reach) = (&policy.pool, self.cluster.rules.reaches.get(name).copied().unwrap_or_default());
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
        let slots = self
            .cluster
            .membership
            .members
            .iter()
            .flat_map(|(id, member)| member.slots.iter().map(move |slot| (id, slot)));
        slots.filter(move |(_, slot)| slot.pool == pool && !slot.caches)
    }

    /// How much more data the policy can hold, with each copy on another node.
    fn available_bytes(&self, name: &str, policy: &Policy) -> u64 {
        let mut free = BTreeMap::<_, u64>::new();
        for device in self.cluster.open_devices(&policy.pool) {
            if device.tier().is_durable() && policy.tiers.contains(&device.tier()) {
                *free.entry(device.node).or_default() += device.report.free_bytes;
            }
        }
        fitting_bytes(free.into_values(), self.cluster.copies_made(name, policy))
    }

    pub fn policy_statuses(&self) -> Vec<PolicyStatus> {
        let status = |(name, policy): (&String, &Policy)| PolicyStatus {
            name: name.clone(),
            pool: policy.pool.clone(),
            available_bytes: self.available_bytes(name, policy),
            trash_bytes: 0,
            problems: self.policy_problems(name),
        };
        self.cluster.config.iter().flat_map(|config| &config.policies).map(status).collect()
    }

    fn pool_problems(&self, name: &str) -> Vec<String> {
        let mut problems = Vec::new();
        let declared = self.cluster.config.as_ref().and_then(|config| config.pools.get(name));
        if declared.is_none() && self.cluster.config.is_some() {
            problems.push(format!("there is no StoragePool {name:?}, and volumes still use it"));
        }
        for (id, member) in &self.cluster.membership.members {
            let Some(node) = self.cluster.fleet.named(id) else { continue };
            let slots = || member.slots.iter().filter(|slot| slot.pool == name && !slot.caches);
            if !node.up && member.open_slots().any(|slot| slot.pool == name) {
                problems.push(format!("node {id} is down"));
            }
            for (slot, device) in slots().filter_map(|slot| Some((slot, self.cluster.device_in(node, slot)?))) {
                let path = slot.spec.path.display();
                match self.out_of_use(id, device) {
                    // A fault is told of as a hazard.
                    Some(problem) => problems.extend(device.fault().is_none().then_some(problem)),
                    None if slot.removed && device.copies > 0 => {
                        let obstacle =
                            guard::obstacle_to_leaving(self.cluster, id).filter(|_| slots().all(|slot| slot.removed));
                        problems.extend(
                            obstacle.map(|obstacle| format!("device {path} of {id} cannot be emptied: {obstacle}")),
                        );
                    }
                    None => {}
                }
            }
            let Some((pool, labels)) = declared.zip(self.cluster.labels(id)) else { continue };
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
            self.cluster
                .membership
                .pools
                .get(name)
                .zip(self.cluster.labels(id))
                .is_some_and(|(pool, it)| offered(pool, &it).next().is_some())
        };
        let selected: Vec<_> = self.cluster.membership.members.keys().filter(offers).collect();
        if selected.is_empty() {
            "spec.nodeSelector: it selects no node that runs an agent"
        } else if self
            .cluster
            .membership
            .members
            .values()
            .flat_map(|member| &member.slots)
            .any(|slot| slot.pool == name)
        {
            "all of its nodes are short-lived, and only cache: add others, or set spec.trustShortLivedNodes"
        } else if selected.iter().all(|id| self.cluster.standing(id).reserved) {
            "all of its nodes are tainted: add their taints to the chart's nodes.tolerations"
        } else {
            "spec.devices: no node has a disk mounted where its patterns match"
        }
    }

    fn pool_warnings(&self, name: &str) -> Vec<String> {
        let devices = self.cluster.open_devices(name).filter_map(|device| {
            let (path, node) = (device.report.path.display(), &self.cluster.fleet[device.node].id);
            Some(format!("device {path} of {node}: {}", device.report.warning.as_ref()?))
        });
        let pool = self.cluster.membership.pools.get(name);
        let is_idle =
            |spec: &&DeviceSpec| spec.is_pattern() && self.slots_of(name).all(|(_, it)| !spec.covers(&it.spec.path));
        let idle = pool.iter().flat_map(|pool| &pool.devices).filter(is_idle);
        let idle = idle.map(|spec| format!("no node has a disk mounted at {}", spec.path.display()));
        let relied_on =
            |id: &&NodeId| pool.is_some_and(|pool| !pool.trust_short_lived_nodes) && self.cluster.is_short_lived(id);
        let short_lived = self.slots_of(name).filter(|(_, slot)| !slot.removed).map(|(id, _)| id).find(relied_on);
        let short_lived = short_lived.map(|id| {
            format!("copies count on short-lived nodes such as {id}, as writes would stop without them: add others")
        });
        shorten(short_lived.into_iter().chain(idle).chain(devices).collect())
    }

    pub fn pool_statuses(&self) -> Vec<PoolStatus> {
        let status = |name: &String| {
            let open = self.cluster.membership.members.iter().filter_map(|(id, member)| {
                Some((self.cluster.fleet.named(id)?, member.open_slots().find(|slot| slot.pool == *name)?))
            });
            let sum =
                |figure: fn(&Device) -> u64| self.cluster.open_devices(name).map(figure).fold(0, u64::saturating_add);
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
        self.cluster.membership.pools.keys().map(status).collect()
    }

    pub fn node_statuses(&self) -> Vec<NodeStatus> {
        let statuses = self.cluster.membership.members.iter().filter_map(|(id, member)| {
            let node = self.cluster.fleet.named(id)?;
            let devices = member.slots.iter().filter_map(|slot| {
                let device = self.cluster.device_in(node, slot)?;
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

    pub fn volume_health(&self) -> BTreeMap<VolumeId, VolumeHealth> {
        self.health_within(..)
    }

    pub fn health_of(&self, volume: VolumeId) -> VolumeHealth {
        self.health_within(volume..=volume).remove(&volume).unwrap_or_default()
    }

    fn health_within(&self, ids: impl RangeBounds<VolumeId>) -> BTreeMap<VolumeId, VolumeHealth> {
        let volumes = self.cluster.volumes.range(ids);
        let mut all: BTreeMap<_, _> = volumes.clone().map(|(&id, _)| (id, VolumeHealth::default())).collect();
        for (id, mismatch) in self.desired.repairs.mismatches().iter().filter(|(_, mismatch)| mismatch.lacking > 0) {
            let Some(record) = self.cluster.blocks.map.get(id).and_then(|block| block.record.as_ref()) else {
                continue;
            };
            if mismatch.unreadable && !record.needed {
                continue;
            }
            for user in self.cluster.rules.classes.get(&record.class).iter().flat_map(|class| &class.users) {
                let Some(volume) = all.get_mut(user) else { continue };
                volume.lag_bytes += u64::from(record.len) * u64::from(mismatch.lacking);
                volume.lag_seconds = volume.lag_seconds.max(self.cluster.now.saturating_sub(mismatch.since).as_secs());
                let ordinary = mismatch.on_its_way && self.cluster.now < mismatch.since + ORDINARY_LAG;
                volume.unreadable_blocks += u64::from(mismatch.unreadable);
                volume.degraded_blocks += u64::from(!mismatch.unreadable && !ordinary);
            }
        }
        let starting = self
            .cluster
            .fleet
            .by_name
            .values()
            .any(|&node| self.cluster.fleet[node].up && self.cluster.fleet[node].report != Report::Done);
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

    pub fn totals(&self) -> Totals {
        let ended = |kind, ok| {
            let (count, bytes) = self.ledger.ended.get(&(kind, ok)).copied().unwrap_or_default();
            (kind, ok, count, bytes)
        };
        Totals {
            blocks: self.cluster.rules.classes.values().map(|class| class.blocks).sum(),
            unknown_blocks: self.cluster.blocks.strays.len() as u64,
            open_orders: self.cluster.fleet.nodes.iter().map(|node| node.orders.len() as u64).sum(),
            planned_steps: self.desired.schedule.steps.len() as u64,
            damaged_copies: self.cluster.blocks.damaged_copies,
            ended: KINDS.iter().flat_map(|&kind| [true, false].map(|ok| ended(kind, ok))).collect(),
        }
    }
}
