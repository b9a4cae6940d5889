//! When to plan for speed, the snapshot to plan on, and the steps of the last plan that are still to be taken.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use drover_model::{BlockId, Outlook};
use drover_proto::control::Purpose;
use rustc_hash::FxHashMap;

use super::budgets::{self, NO_BUDGET};
use super::hints::Hints;
use super::optimise::{self, Allowance, Held, Outcome, Plan, Snapshot, Step};
use super::repair::RepairQueue;
use crate::cluster::{BlockState, Cluster, Config, DeviceIx, Job, Node, Why, Work};

const STEP_INTERVAL: Duration = Duration::from_millis(250);
/// How often a shortage of space is planned for again.
const SHORTAGE_INTERVAL: Duration = Duration::from_secs(10);
/// How long after a plan the next may be put off, for extra copies that are under way.
const FILLING_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Period {
    started: Duration,
    moves: u32,
    /// It was edited, or devices were added, so the next plan does not wait for the period to end.
    edited: bool,
    outcome: Option<Outcome>,
}

#[derive(Default)]
pub struct Schedule {
    pub steps: VecDeque<Step>,
    periods: BTreeMap<String, Period>,
    wanted: bool,
    planned: Duration,
    followed: Duration,
}

impl Schedule {
    /// Asks for a plan that follows policy and lineage. Popularity and balance keep to their period.
    pub fn replan(&mut self) {
        self.wanted = true;
    }

    /// Counts an ordered copy against the period of its budget.
    pub fn count_copy(&mut self, budget: &str) {
        if let Some(period) = self.periods.get_mut(budget) {
            period.moves += 1;
        }
    }

    /// For each declared budget: what its last plan came to.
    pub fn outcomes(&self) -> impl Iterator<Item = (&String, Outcome)> {
        let declared = self.periods.iter().filter(|(name, _)| *name != NO_BUDGET);
        declared.map(|(name, period)| (name, period.outcome.unwrap_or_default()))
    }

    pub fn rebalance(&mut self) {
        self.periods.values_mut().for_each(|period| period.edited = true);
    }

    pub fn reconfigure(&mut self, old: Option<&Config>, new: &Config, now: Duration) {
        self.periods.retain(|name, _| name == NO_BUDGET || new.budgets.contains_key(name));
        for name in new.budgets.keys().map(String::as_str).chain([NO_BUDGET]) {
            let period =
                self.periods.entry(name.to_owned()).or_insert_with(|| Period { started: now, ..Period::default() });
            period.edited |= old.is_some_and(|old| old.budgets.get(name) != new.budgets.get(name));
        }
        self.wanted |= old.is_some_and(|old| old.budgets != new.budgets);
    }

    /// The plan that is made from it replaces the steps that are left.
    pub fn snapshot_if_due(&mut self, cluster: &Cluster, hints: &Hints, repairs: &RepairQueue) -> Option<Snapshot> {
        let due: Vec<_> = self
            .periods
            .iter()
            .filter(|(name, period)| is_due(cluster, name, period))
            .map(|(name, _)| name.clone())
            .collect();
        let squeezed = || {
            let overspent = self
                .periods
                .keys()
                .any(|name| budgets::spent_bytes(cluster, name) > budgets::capacity_bytes(cluster, name));
            overspent || cluster.fleet.devices.iter().any(|device| device.works() && device.fill() > optimise::FULL)
        };
        let pressed = cluster.now >= self.planned + SHORTAGE_INTERVAL && squeezed();
        if !cluster.fleet.settled || repairs.is_scanning(cluster) || !(self.wanted || pressed || !due.is_empty()) {
            return None;
        }
        // A plan would pass over a block that is getting its extra copies, and give the budget for the rest to another.
        let filling = || self.steps.iter().any(|step| step.why.is_extra() && is_busy(cluster, step.block));
        if !self.wanted && !pressed && cluster.now < self.planned + FILLING_WAIT && filling() {
            return None;
        }
        // A plan passes over blocks that are on the move, so an edit is planned for again once they have arrived.
        let moving = !due.is_empty() && is_moving(cluster);
        for name in &due {
            let length = budgets::terms(cluster, name).period;
            let Some(period) = self.periods.get_mut(name) else { continue };
            if cluster.now >= period.started + length {
                (period.started, period.moves) = (cluster.now, 0);
            }
            period.edited &= moving;
        }
        // A new plan replaces the steps that are left, so it must think of their kind again.
        let states =
            self.steps.iter().filter(|step| step.why.is_periodic()).filter_map(|step| cluster.block_state(step.block));
        let unfinished: BTreeSet<_> = states.map(|state| budgets::budget_name(cluster, state.rule)).collect();
        let snapshot = self.snapshot(cluster, hints, repairs, |name, period| {
            (
                due.iter().any(|due| due == name) || unfinished.contains(name),
                budgets::terms(cluster, name).max_moves_per_period.saturating_sub(period.moves),
            )
        });
        self.steps.clear();
        // Blocks that were busy are looked at again once they are not.
        self.wanted = snapshot.blocks.iter().any(|it| it.fixed && it.need.is_some() && is_busy(cluster, it.id));
        self.planned = cluster.now;
        Some(snapshot)
    }

    pub fn preview(&self, cluster: &Cluster, hints: &Hints, repairs: &RepairQueue) -> Snapshot {
        self.snapshot(cluster, hints, repairs, |name, _| (true, budgets::terms(cluster, name).max_moves_per_period))
    }

    /// `allow` says of each budget whether its period's work is due, and how many copies it may make.
    #[expect(deprecated, reason = "the fields must be given")]
    fn snapshot(
        &self,
        cluster: &Cluster,
        hints: &Hints,
        repairs: &RepairQueue,
        allow: impl Fn(&str, &Period) -> (bool, u32),
    ) -> Snapshot {
        let budgets = self.periods.iter().map(|(name, period)| {
            let ((due, moves), capacity_bytes) = (allow(name, period), budgets::capacity_bytes(cluster, name));
            Allowance {
                name: name.clone(),
                capacity_bytes,
                epsilon: budgets::terms(cluster, name).epsilon,
                moves: moves as usize,
                keeps: 0,
                cached_bytes: budgets::wanted_by_caches(cluster, name),
                due,
            }
        });
        let budgets: Vec<_> = budgets.collect();
        let takes_copies = |node: &Node| node.is_reporting() && node.lifecycle.outlook == Outlook::Staying;
        let devices = cluster.fleet.devices.iter().map(|device| optimise::Device {
            node: device.node.0,
            domain: device.assignment.domain,
            pool: device.assignment.pool.filter(|_| device.works() && takes_copies(&cluster.fleet[device.node])),
            caches: device.assignment.caches,
            tier: device.tier(),
            size_bytes: device.size_bytes(),
            other_bytes: device.report.used_bytes.saturating_sub(device.copy_bytes),
        });
        let (mut rules, mut indexes) = (Vec::new(), FxHashMap::default());
        for (&id, rule) in cluster.rules.classes.iter().filter_map(|(id, class)| Some((id, class.rule.as_ref()?))) {
            let budget = budgets.iter().position(|budget| budget.name == budgets::budget_name(cluster, rule));
            let (Some(pool), Some(budget)) = (rule.pool, budget) else { continue };
            indexes.insert(id, rules.len() as u32);
            let (spread, tiers, superlocal) = (rule.spread as u8, rule.tiers.clone(), rule.superlocal);
            rules.push(optimise::Rule { pool, budget, spread, tiers, superlocal });
        }
        let blocks = cluster.blocks.map.iter().filter_map(|(&id, block)| {
            let record = block.record.as_ref().filter(|record| record.len > 0)?;
            let state = BlockState { fleet: &cluster.fleet, block, record, rule: cluster.rules.rule(record.class)? };
            Some(snapshot_block(cluster, hints, repairs, id, state, *indexes.get(&record.class)?))
        });
        let mut blocks: Vec<_> = blocks.collect();
        blocks.sort_unstable_by_key(|block| block.id);
        let reused = hints.outputs.iter().filter(|(_, all)| all.iter().any(|it| it.imminent && it.output.readers > 0));
        let policies =
            reused.filter_map(|(volume, _)| cluster.membership.policies.get(&cluster.volumes.get(volume)?.policy));
        let awaiting_output = policies.filter_map(|policy| cluster.membership.pool_index(&policy.pool)).collect();
        Snapshot {
            devices: devices.collect(),
            offers: Default::default(),
            rules,
            budgets,
            blocks,
            awaiting_output,
            features: cluster.settings.features,
        }
    }

    pub fn adopt(&mut self, plan: Plan) {
        for (name, outcome) in plan.outcomes {
            self.periods.entry(name).and_modify(|period| period.outcome = Some(outcome));
        }
        self.steps = plan.steps.into();
    }

    /// Says whether a pass over the steps is due.
    pub fn begin_pass(&mut self, cluster: &Cluster) -> bool {
        if cluster.now < self.followed + STEP_INTERVAL {
            return false;
        }
        self.followed = cluster.now;
        true
    }
}

fn is_due(cluster: &Cluster, name: &str, period: &Period) -> bool {
    period.edited || cluster.now >= period.started + budgets::terms(cluster, name).period
}

fn is_moving(cluster: &Cluster) -> bool {
    let mut orders = cluster.fleet.nodes.iter().filter(|node| node.up).flat_map(|node| node.orders.values());
    orders.any(|order| match order.job {
        Job::Pull { purpose, .. } => purpose >= Purpose::Move,
        Job::Drop => cluster.block_state(order.block).is_some(),
        Job::Compact { .. } | Job::Check => false,
    })
}

fn is_busy(cluster: &Cluster, id: BlockId) -> bool {
    cluster.block_state(id).is_some_and(|state| !state.block.work.is_empty() || !state.record.sealed)
}

/// A block as it will be once its orders are carried out.
fn snapshot_block(
    cluster: &Cluster,
    hints: &Hints,
    repairs: &RepairQueue,
    id: BlockId,
    state: BlockState,
    rule: u32,
) -> optimise::Block {
    let block = state.block;
    let replaced = |device| {
        block.work.iter().any(|(_, work)| matches!(work, Work::Pull { replaces, .. } if *replaces == Some(device)))
    };
    let staying =
        block.copies.iter().filter(|copy| !copy.unwanted && !block.is_dropping(copy) && !replaced(copy.device));
    let copies = staying.map(|copy| (copy.device, copy.why)).chain(block.incoming());
    let sound = || block.copies.iter().all(|copy| state.is_up(copy) || cluster.fleet.holder(copy.device).lost);
    let idle = block.work.is_empty() && !repairs.mismatches().contains_key(&id);
    let present = |(device, _): &(DeviceIx, Why)| cluster.fleet[*device].works() && !cluster.fleet.holder(*device).lost;
    optimise::Block {
        id,
        len: state.record.len,
        rule,
        heat: cluster.usage.heat(id, state.record.len, cluster.now),
        need: hints.needs.get(&id).copied(),
        copies: copies.filter(present).map(|(device, why)| Held { device: device.0, why }).collect(),
        cached: cluster.cachers(id, state.record.len / 2 + 1).map(|node| node.0).collect(),
        fixed: !(state.record.sealed && !state.rule.frozen && idle && sound())
            || hints.may_be_unseen(id, state, cluster.now),
        remembers: cluster.now < state.rule.window,
    }
}
