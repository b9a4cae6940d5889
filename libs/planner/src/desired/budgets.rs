//! Each budget's terms, and how much of it is spent.

use std::collections::{BTreeMap, BTreeSet};

use drover_model::{Budget, BudgetCapacity, VolumeId};
use drover_policy::cache::Demand;
use drover_proto::cache::BudgetUse;

use crate::cluster::{Cluster, Rule};

/// Stands for the policies that name no budget, or a missing one. They get moves, and no extra copies.
pub(super) const NO_BUDGET: &str = "";

pub fn budget_name<'a>(cluster: &Cluster, rule: &'a Rule) -> &'a str {
    rule.budget.as_deref().filter(|name| cluster.budget(Some(name)).is_some()).unwrap_or(NO_BUDGET)
}

pub(super) fn terms(cluster: &Cluster, name: &str) -> Budget {
    cluster.budget(Some(name)).cloned().unwrap_or(Budget { capacity: BudgetCapacity::Bytes(0), ..Budget::default() })
}

pub fn capacity_bytes(cluster: &Cluster, name: &str) -> u64 {
    match terms(cluster, name).capacity {
        BudgetCapacity::Bytes(bytes) => bytes,
        BudgetCapacity::Percent(percent) => {
            let policies = cluster.membership.policies.values().filter(|policy| policy.budget.as_deref() == Some(name));
            let pools: BTreeSet<_> = policies.map(|policy| &policy.pool).collect();
            let devices = pools.into_iter().flat_map(|pool| cluster.open_devices(pool));
            (devices.map(|device| device.report.capacity_bytes as f64).sum::<f64>() * percent / 100.0) as u64
        }
    }
}

/// By volume: the extra copies that a budget pays for, and their bytes.
pub fn spending(cluster: &Cluster, name: &str) -> BTreeMap<VolumeId, (u64, u64)> {
    let mut spending = BTreeMap::<_, (u64, u64)>::new();
    for class in cluster.rules.classes.values().filter(|class| class.extra_copies > 0) {
        if let Some(rule) = class.rule.as_ref().filter(|rule| budget_name(cluster, rule) == name) {
            let (copies, bytes) = spending.entry(rule.volume).or_default();
            (*copies, *bytes) = (*copies + class.extra_copies, *bytes + class.extra_bytes);
        }
    }
    spending
}

pub(super) fn spent_bytes(cluster: &Cluster, name: &str) -> u64 {
    spending(cluster, name).values().map(|(_, bytes)| bytes).sum()
}

pub fn room_bytes(cluster: &Cluster, name: &str) -> u64 {
    capacity_bytes(cluster, name).saturating_sub(spent_bytes(cluster, name))
}

pub(super) fn demand(used: Option<&BudgetUse>) -> Demand {
    used.map_or_else(Demand::default, |used| Demand {
        idle_bytes: used.held_bytes.saturating_sub(used.active_bytes),
        wanted_bytes: used.active_bytes.min(used.held_bytes).saturating_add(used.growth_bytes),
    })
}

/// Of the caches of the nodes that are up.
pub(super) fn demands<'a>(cluster: &'a Cluster, name: &'a str) -> impl Iterator<Item = Demand> + 'a {
    cluster.fleet.nodes.iter().filter(|node| node.up).map(move |node| demand(node.cache.use_of(name)))
}

/// What the caches use of a budget, and are about to.
pub(super) fn wanted_by_caches(cluster: &Cluster, name: &str) -> u64 {
    demands(cluster, name).fold(0, |sum, demand| sum.saturating_add(demand.wanted_bytes))
}
