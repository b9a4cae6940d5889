//! How much of each budget the nodes' caches may hold: what its planned copies leave, shared by need.
//!
//! A node is allowed more only once others have let go of it, so the caches and the copies together stay within the
//! budget.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::{Budget, BudgetCapacity};
use drover_policy::cache::Shares;
use drover_proto::cache::Allowance;
use rustc_hash::FxHashMap;

use super::budgets::{self, demand, demands};
use super::schedule::Schedule;
use crate::cluster::{Cluster, NodeIx};

/// A budget that is a share of its pools keeps its size for this long when devices go, as they do while agents restart.
const SHRINK_AFTER: Duration = Duration::from_secs(30);
/// Shares are worked out again after this long for each node that there is.
const REST_PER_NODE: Duration = Duration::from_micros(50);
/// While planned copies have room that caches want, a plan weighs the two this often.
const REPLAN_INTERVAL: Duration = Duration::from_secs(30);

struct Account {
    terms: Budget,
    /// Its whole size, and when it last was that large.
    size: (u64, Duration),
    /// What its planned copies leave.
    capacity_bytes: u64,
    shares: Shares,
    shared: Option<Duration>,
    /// By node: what it may hold, or what it does if that is more.
    committed: FxHashMap<NodeIx, u64>,
    committed_bytes: u64,
}

#[derive(Default)]
pub struct Allowances {
    accounts: BTreeMap<String, Account>,
    replanned: Duration,
}

impl Allowances {
    /// Follows the budgets, and what plans have spent of them or are about to.
    pub fn refresh(&mut self, cluster: &Cluster, schedule: &mut Schedule) {
        let (mut before, now) = (std::mem::take(&mut self.accounts), cluster.now);
        let mut pending = BTreeMap::<&str, u64>::new();
        for step in schedule.steps.iter().filter(|step| step.why.is_extra() && step.from.is_none()) {
            let Some(state) = cluster.block_state(step.block) else { continue };
            *pending.entry(budgets::budget_name(cluster, state.rule)).or_default() += u64::from(state.record.len);
        }
        let mut is_starved = false;
        for name in cluster.membership.policies.values().filter_map(|policy| policy.budget.as_ref()) {
            let Some(terms) = cluster.budget(Some(name)).filter(|_| !self.accounts.contains_key(name)) else {
                continue;
            };
            let (size_bytes, old) = (budgets::capacity_bytes(cluster, name), before.remove(name));
            let lingers = |old: &&Account| {
                let is_share = matches!(terms.capacity, BudgetCapacity::Percent(_));
                is_share && old.terms == *terms && old.size.0 > size_bytes && now < old.size.1 + SHRINK_AFTER
            };
            let size = old.as_ref().filter(lingers).map_or((size_bytes, now), |old| old.size);
            let planned_bytes = budgets::spent_bytes(cluster, name) + pending.get(name.as_str()).unwrap_or(&0);
            let capacity_bytes = if terms.is_empty() { 0 } else { size.0.saturating_sub(planned_bytes) };
            is_starved |= planned_bytes > 0 && budgets::wanted_by_caches(cluster, name) > capacity_bytes;
            let mut committed = old.map(|old| old.committed).unwrap_or_default();
            committed.retain(|&node, _| cluster.fleet[node].up);
            let committed_bytes = committed.values().fold(0, |sum: u64, bytes| sum.saturating_add(*bytes));
            let (terms, shares) = (terms.clone(), Shares::default());
            let account = Account { terms, size, capacity_bytes, shares, shared: None, committed, committed_bytes };
            self.accounts.insert(name.clone(), account);
        }
        if is_starved && now >= self.replanned + REPLAN_INTERVAL {
            self.replanned = now;
            schedule.replan();
        }
    }

    /// What the caches hold of a budget, or may.
    pub fn committed_bytes(&self, budget: &str) -> u64 {
        self.accounts.get(budget).map_or(0, |account| account.committed_bytes)
    }

    pub fn grant(&mut self, cluster: &Cluster, index: NodeIx) -> Vec<Allowance> {
        let rest = REST_PER_NODE * cluster.fleet.nodes.len() as u32;
        let grant = |(name, account): (&String, &mut Account)| {
            if account.shared.is_none_or(|shared| cluster.now >= shared + rest) {
                account.shares = Shares::of(account.capacity_bytes, &demands(cluster, name).collect::<Vec<_>>());
                account.shared = Some(cluster.now);
            }
            let used = cluster.fleet[index].cache.use_of(name);
            let (held, growth) = used.map_or((0, 0), |used| (used.held_bytes, used.growth_bytes));
            let others = account.committed_bytes.saturating_sub(account.committed.remove(&index).unwrap_or(0));
            let target = account.shares.target_bytes(demand(used));
            let bytes = target.min(account.capacity_bytes.saturating_sub(others).max(held));
            account.committed.insert(index, bytes.max(held));
            account.committed_bytes = others.saturating_add(bytes.max(held));
            let is_short = growth > 0 && bytes == target && target < held.saturating_add(growth);
            let is_final = is_short || account.capacity_bytes == 0;
            Allowance { budget: name.clone(), bytes, is_final, window: account.terms.window }
        };
        self.accounts.iter_mut().map(grant).collect()
    }
}
