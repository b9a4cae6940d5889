//! When to plan for speed, the snapshot to plan on, and carrying out the steps within each budget.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use drover_model::{BlockId, Budget, BudgetCapacity, Outlook, VolumeId};
use drover_policy::aurora;
use drover_policy::ldm::Need;
use drover_proto::admin::{BudgetShare, BudgetStatus};
use drover_proto::control::{Output, Purpose};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::blocks::{Why, Work};
use crate::nodes::{DeviceIx, Node};
use crate::optimise::{self, Allowance, Held, Outcome, Step, TIGHT};
use crate::orders::Job;
use crate::redundancy::BlockState;
use crate::rules::Rule;
use crate::{Config, Plan, Planner, Snapshot};

/// A pass over the steps ends once this many must wait.
const MAX_WAITING: usize = 1 << 16;
const STEP_INTERVAL: Duration = Duration::from_millis(250);
/// How often a shortage of space is planned for again.
const SHORTAGE_INTERVAL: Duration = Duration::from_secs(10);
/// How long after a plan the next may be put off, for extra copies that are under way.
const FILLING_WAIT: Duration = Duration::from_secs(30);
/// Stands for the policies that name no budget, or a missing one. They get moves, and no extra copies.
const NO_BUDGET: &str = "";

#[derive(Default)]
struct Period {
    started: Duration,
    moves: u32,
    /// Copies that needed no transfer. They are no moves, and have a bound of the same size.
    kept: u32,
    /// It was edited, or devices were added, so the next plan does not wait for the period to end.
    edited: bool,
    outcome: Option<Outcome>,
    /// What was unspent a moment ago.
    room_bytes: u64,
    /// The least that an extra copy on another node was worth after the last plan.
    cheapest: Option<f64>,
}

/// What a step that has not finished writes to a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingOutput {
    pub output: Output,
    /// The step runs, or waits for no other.
    pub imminent: bool,
}

#[derive(Default)]
pub struct Schedule {
    pub steps: VecDeque<Step>,
    periods: BTreeMap<String, Period>,
    wanted: bool,
    planned: Duration,
    followed: Duration,
    needs: FxHashMap<BlockId, Need>,
    outputs: BTreeMap<VolumeId, Vec<PendingOutput>>,
}

impl Schedule {
    /// Asks for a plan that follows policy and lineage. Popularity and balance keep to their period.
    pub fn replan(&mut self) {
        self.wanted = true;
    }

    pub fn rebalance(&mut self) {
        self.periods.values_mut().for_each(|period| period.edited = true);
    }

    pub fn is_hinted(&self, block: BlockId) -> bool {
        self.needs.contains_key(&block)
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

    /// Those that are imminent come first.
    pub fn outputs(&self, volume: VolumeId) -> impl Iterator<Item = &Output> {
        let all = self.outputs.get(&volume).into_iter().flatten();
        all.clone().filter(|it| it.imminent).chain(all.filter(|it| !it.imminent)).map(|it| &it.output)
    }
}

enum Progress {
    Done,
    Waiting,
}

impl Planner {
    /// What lineage says of the blocks under its paths, and of what is about to be written to each volume.
    pub fn set_lineage(&mut self, needs: FxHashMap<BlockId, Need>, outputs: BTreeMap<VolumeId, Vec<PendingOutput>>) {
        if self.settings.features.lineage && (&needs, &outputs) != (&self.schedule.needs, &self.schedule.outputs) {
            self.views.stale |= outputs != self.schedule.outputs;
            (self.schedule.needs, self.schedule.outputs) = (needs, outputs);
            self.schedule.replan();
        }
    }

    /// For a `fresh` block that lineage has not seen yet, it goes by what the writer said.
    pub(crate) fn need(&self, block: BlockId, fresh: bool) -> Option<Need> {
        let written = || self.usage.written_for(block).filter(|_| fresh).map(|readers| Need { readers, distance: 1 });
        self.schedule.needs.get(&block).copied().or_else(written)
    }

    fn keeps_left(&self, name: &str, period: &Period) -> usize {
        self.terms(name).max_moves_per_period.saturating_sub(period.kept) as usize
    }

    /// Whether a plan is likely to take up an offer to keep a block, once it has been read one more time.
    pub(crate) fn would_keep(&self, id: BlockId) -> bool {
        let Some(state) = self.block_state(id).filter(|state| state.record.sealed && !state.rule.frozen) else {
            return false;
        };
        let name = self.budget_name(state.rule);
        let Some(period) = self.schedule.periods.get(name).filter(|_| self.settings.features.keeps()) else {
            return false;
        };
        let displaces = |cheapest| {
            let reads = f64::from(self.usage.heat(id, state.record.len, self.now).reads) + 1.0;
            aurora::displaces(reads, state.cover(|_| true).nodes(), cheapest, self.terms(name).epsilon)
        };
        self.keeps_left(name, period) > 0
            && (period.room_bytes >= state.record.len.into() || period.cheapest.is_some_and(displaces))
    }

    fn budget_name<'a>(&self, rule: &'a Rule) -> &'a str {
        rule.budget.as_deref().filter(|name| self.budget(Some(name)).is_some()).unwrap_or(NO_BUDGET)
    }

    fn terms(&self, name: &str) -> Budget {
        self.budget(Some(name)).cloned().unwrap_or(Budget { capacity: BudgetCapacity::Bytes(0), ..Budget::default() })
    }

    fn capacity_bytes(&self, name: &str) -> u64 {
        match self.terms(name).capacity {
            BudgetCapacity::Bytes(bytes) => bytes,
            BudgetCapacity::Percent(percent) => {
                let policies =
                    self.membership.policies.values().filter(|policy| policy.budget.as_deref() == Some(name));
                let pools: BTreeSet<_> = policies.map(|policy| &policy.pool).collect();
                let devices = pools.into_iter().flat_map(|pool| self.open_devices(pool));
                (devices.map(|device| device.report.capacity_bytes as f64).sum::<f64>() * percent / 100.0) as u64
            }
        }
    }

    /// By volume: the extra copies that a budget pays for, and their bytes.
    fn spending(&self, name: &str) -> BTreeMap<VolumeId, (u64, u64)> {
        let mut spending = BTreeMap::<_, (u64, u64)>::new();
        for class in self.rules.classes.values().filter(|class| class.extra_copies > 0) {
            if let Some(rule) = class.rule.as_ref().filter(|rule| self.budget_name(rule) == name) {
                let (copies, bytes) = spending.entry(rule.volume).or_default();
                (*copies, *bytes) = (*copies + class.extra_copies, *bytes + class.extra_bytes);
            }
        }
        spending
    }

    fn spent_bytes(&self, name: &str) -> u64 {
        self.spending(name).values().map(|(_, bytes)| bytes).sum()
    }

    fn room_bytes(&self, name: &str) -> u64 {
        self.capacity_bytes(name).saturating_sub(self.spent_bytes(name))
    }

    pub fn budget_statuses(&self) -> Vec<BudgetStatus> {
        let status = |(name, period): (&String, &Period)| {
            let (spending, outcome) = (self.spending(name), period.outcome.unwrap_or_default());
            let shares = spending.iter().filter_map(|(id, &(_, bytes))| {
                let volume = self.volumes.get(id)?;
                Some(BudgetShare { volume: volume.name.clone(), claim: volume.claim.clone(), bytes })
            });
            BudgetStatus {
                name: name.clone(),
                capacity_bytes: self.capacity_bytes(name),
                spent_bytes: spending.values().map(|(_, bytes)| bytes).sum(),
                extra_copies: spending.values().map(|(copies, _)| copies).sum(),
                volumes: shares.collect(),
                imbalance_before: outcome.imbalance_before,
                imbalance_after: outcome.imbalance_after,
                moves: outcome.moves,
            }
        };
        self.schedule.periods.iter().filter(|(name, _)| *name != NO_BUDGET).map(status).collect()
    }

    fn is_due(&self, name: &str, period: &Period) -> bool {
        period.edited || self.now >= period.started + self.terms(name).period
    }

    /// A snapshot to plan on, if it is time for a plan. That plan is to be given to [`Self::adopt`].
    pub fn begin_plan(&mut self) -> Option<Snapshot> {
        let due: Vec<_> = self
            .schedule
            .periods
            .iter()
            .filter(|(name, period)| self.is_due(name, period))
            .map(|(name, _)| name.clone())
            .collect();
        let squeezed = || {
            let overspent = self.schedule.periods.keys().any(|name| self.spent_bytes(name) > self.capacity_bytes(name));
            overspent || self.fleet.devices.iter().any(|device| device.works() && device.fill() > optimise::FULL)
        };
        let pressed = self.now >= self.schedule.planned + SHORTAGE_INTERVAL && squeezed();
        if !self.fleet.settled || self.repairs.is_scanning() || !(self.schedule.wanted || pressed || !due.is_empty()) {
            return None;
        }
        // A plan would pass over a block that is getting its extra copies, and give the budget for the rest to another.
        let filling = || self.schedule.steps.iter().any(|step| step.why.is_extra() && self.is_busy(step.block));
        if !self.schedule.wanted && !pressed && self.now < self.schedule.planned + FILLING_WAIT && filling() {
            return None;
        }
        // A plan passes over blocks that are on the move, so an edit is planned for again once they have arrived.
        let moving = !due.is_empty() && self.is_moving();
        for name in &due {
            let length = self.terms(name).period;
            let Some(period) = self.schedule.periods.get_mut(name) else { continue };
            if self.now >= period.started + length {
                (period.started, period.moves, period.kept) = (self.now, 0, 0);
            }
            period.edited &= moving;
        }
        // A new plan replaces the steps that are left, so it must think of their kind again.
        let states = self
            .schedule
            .steps
            .iter()
            .filter(|step| step.why.is_periodic())
            .filter_map(|step| self.block_state(step.block));
        let unfinished: BTreeSet<_> = states.map(|state| self.budget_name(state.rule)).collect();
        let snapshot = self.snapshot(|name, period| {
            (
                due.iter().any(|due| due == name) || unfinished.contains(name),
                self.terms(name).max_moves_per_period.saturating_sub(period.moves),
            )
        });
        self.schedule.steps.clear();
        // Blocks that were busy are looked at again once they are not.
        let is_awaited = |block: &optimise::Block| block.need.is_some() || snapshot.offers.contains_key(&block.id);
        self.schedule.wanted = snapshot.blocks.iter().any(|it| it.fixed && is_awaited(it) && self.is_busy(it.id));
        self.schedule.planned = self.now;
        Some(snapshot)
    }

    fn is_moving(&self) -> bool {
        let mut orders = self.fleet.nodes.iter().filter(|node| node.up).flat_map(|node| node.orders.values());
        orders.any(|order| match order.job {
            Job::Pull { purpose, .. } => purpose >= Purpose::Move,
            Job::Drop => self.block_state(order.block).is_some(),
            Job::Compact { .. } | Job::Check => false,
        })
    }

    fn is_busy(&self, id: BlockId) -> bool {
        self.block_state(id).is_some_and(|state| !state.block.work.is_empty() || !state.record.sealed)
    }

    /// What the next period would start from. It changes nothing.
    pub fn preview(&self) -> Snapshot {
        self.snapshot(|name, _| (true, self.terms(name).max_moves_per_period))
    }

    /// `allow` says of each budget whether its period's work is due, and how many copies it may make.
    fn snapshot(&self, allow: impl Fn(&str, &Period) -> (bool, u32)) -> Snapshot {
        let budgets = self.schedule.periods.iter().map(|(name, period)| {
            let ((due, moves), capacity_bytes) = (allow(name, period), self.capacity_bytes(name));
            Allowance {
                name: name.clone(),
                capacity_bytes,
                epsilon: self.terms(name).epsilon,
                moves: moves as usize,
                keeps: self.keeps_left(name, period),
                due,
            }
        });
        let budgets: Vec<_> = budgets.collect();
        let takes_copies = |node: &Node| node.is_reporting() && node.lifecycle.outlook == Outlook::Staying;
        let devices = self.fleet.devices.iter().map(|device| optimise::Device {
            node: device.node.0,
            domain: device.assignment.domain,
            pool: device.assignment.pool.filter(|_| device.works() && takes_copies(&self.fleet[device.node])),
            caches: device.assignment.caches,
            tier: device.tier(),
            size_bytes: device.size_bytes(),
            other_bytes: device.report.used_bytes.saturating_sub(device.copy_bytes),
        });
        let (mut rules, mut indexes) = (Vec::new(), FxHashMap::default());
        for (&id, rule) in self.rules.classes.iter().filter_map(|(id, class)| Some((id, class.rule.as_ref()?))) {
            let budget = budgets.iter().position(|budget| budget.name == self.budget_name(rule));
            let (Some(pool), Some(budget)) = (rule.pool, budget) else { continue };
            indexes.insert(id, rules.len() as u32);
            let (spread, tiers, superlocal) = (rule.spread as u8, rule.tiers.clone(), rule.superlocal);
            rules.push(optimise::Rule { pool, budget, spread, tiers, superlocal });
        }
        let blocks = self.blocks.map.iter().filter_map(|(&id, block)| {
            let record = block.record.as_ref().filter(|record| record.len > 0)?;
            let state = BlockState { fleet: &self.fleet, block, record, rule: self.rules.rule(record.class)? };
            Some(self.snapshot_block(id, state, *indexes.get(&record.class)?))
        });
        let mut blocks: Vec<_> = blocks.collect();
        blocks.sort_unstable_by_key(|block| block.id);
        let reused =
            self.schedule.outputs.iter().filter(|(_, all)| all.iter().any(|it| it.imminent && it.output.readers > 0));
        let policies = reused.filter_map(|(volume, _)| self.membership.policies.get(&self.volumes.get(volume)?.policy));
        let awaiting_output = policies.filter_map(|policy| self.membership.pool_index(&policy.pool)).collect();
        let mut offers = optimise::Offers::default();
        for &(block, device) in self.fleet.nodes.iter().filter(|node| node.up).flat_map(|node| &node.offers) {
            offers.entry(block).or_default().push(device.0);
        }
        Snapshot {
            devices: devices.collect(),
            offers,
            rules,
            budgets,
            blocks,
            awaiting_output,
            features: self.settings.features,
        }
    }

    /// A block as it will be once its orders are carried out.
    fn snapshot_block(&self, id: BlockId, state: BlockState, rule: u32) -> optimise::Block {
        let block = state.block;
        let replaced = |device| {
            block.work.iter().any(|(_, work)| matches!(work, Work::Pull { replaces, .. } if *replaces == Some(device)))
        };
        let staying =
            block.copies.iter().filter(|copy| !copy.unwanted && !block.is_dropping(copy) && !replaced(copy.device));
        let copies = staying.map(|copy| (copy.device, copy.why)).chain(block.incoming());
        let sound = || block.copies.iter().all(|copy| state.is_up(copy) || self.fleet.holder(copy.device).lost);
        let idle = block.work.is_empty() && !self.repairs.mismatches.contains_key(&id);
        let present = |(device, _): &(DeviceIx, Why)| self.fleet[*device].works() && !self.fleet.holder(*device).lost;
        optimise::Block {
            id,
            len: state.record.len,
            rule,
            heat: self.usage.heat(id, state.record.len, self.now),
            need: self.schedule.needs.get(&id).copied(),
            copies: copies.filter(present).map(|(device, why)| Held { device: device.0, why }).collect(),
            fixed: !(state.record.sealed && !state.rule.frozen && idle && sound()),
            remembers: self.now < state.rule.window,
        }
    }

    pub fn adopt(&mut self, plan: Plan) {
        for (name, outcome) in plan.outcomes {
            self.schedule.periods.entry(name).and_modify(|period| period.outcome = Some(outcome));
        }
        for (name, cheapest) in plan.cheapest {
            self.schedule.periods.entry(name).and_modify(|period| period.cheapest = cheapest);
        }
        self.schedule.steps = plan.steps.into();
    }

    pub(crate) fn follow_schedule(&mut self) {
        if self.now < self.schedule.followed + STEP_INTERVAL {
            return;
        }
        self.schedule.followed = self.now;
        self.remember_spenders();
        for name in self.schedule.periods.keys().cloned().collect::<Vec<_>>() {
            let room_bytes = self.room_bytes(&name);
            self.schedule.periods.entry(name).and_modify(|period| period.room_bytes = room_bytes);
        }
        let (mut rooms, mut waiting, mut blocked) = (BTreeMap::new(), Vec::new(), FxHashSet::default());
        for _ in 0..self.schedule.steps.len() {
            let Some(step) = self.schedule.steps.pop_front() else { break };
            // The steps of one block are taken in order.
            if blocked.contains(&step.block) || matches!(self.take_step(step, &mut rooms), Progress::Waiting) {
                blocked.insert(step.block);
                waiting.push(step);
            }
            if waiting.len() >= MAX_WAITING {
                break;
            }
        }
        waiting.into_iter().rev().for_each(|step| self.schedule.steps.push_front(step));
    }

    fn remember_spenders(&mut self) {
        let spenders = self.rules.classes.values().filter(|class| class.extra_copies > 0);
        let boosted = spenders.filter_map(|class| Some(class.rule.as_ref()?.volume)).collect();
        if self.fleet.settled && !self.repairs.is_scanning() && boosted != self.membership.boosted {
            self.membership.boosted = boosted;
            self.membership.version += 1;
        }
    }

    /// The plan may be stale, so each step is checked against what is known now. One that no longer fits is let go.
    /// `rooms` has what is left of the budgets that were looked at.
    fn take_step(&mut self, step: Step, rooms: &mut BTreeMap<String, u64>) -> Progress {
        let Step { block: id, why, .. } = step;
        let (from, to) = (step.from.map(DeviceIx), step.to.map(DeviceIx));
        let Some(state) = self.block_state(id).filter(|state| !state.rule.frozen) else { return Progress::Done };
        let held = |device| state.block.copies.iter().find(|copy| copy.device == device && state.is_whole(copy));
        let source = from.and_then(held).copied();
        if from.is_some() && source.is_none() {
            return Progress::Done;
        }
        let Some(to) = to.filter(|&to| Some(to) != from) else {
            // Only an extra copy is dropped or renamed by a plan.
            if let Some(copy) =
                from.and_then(|from| self.blocks.map.get_mut(&id)?.copy_on(from)).filter(|copy| copy.why.is_extra())
            {
                (copy.unwanted, copy.why) = (step.to.is_none(), why);
                self.review(id, false);
            }
            return Progress::Done;
        };
        let (device, len) = (&self.fleet[to], u64::from(state.record.len));
        if !device.works() || !state.rule.allows(device) || !self.fleet[device.node].is_reporting() {
            return Progress::Done;
        }
        if !state.block.work.is_empty() || self.repairs.mismatches.contains_key(&id) {
            return Progress::Waiting;
        }
        if held(to).is_some() {
            // An extra copy is there already, so the move is free.
            if let (Some(block), Some(from)) = (self.blocks.map.get_mut(&id), from) {
                block.copy_on(to).into_iter().for_each(|copy| copy.why = why);
                block.copy_on(from).into_iter().for_each(|copy| copy.unwanted = true);
                self.review(id, false);
            }
            return Progress::Done;
        }
        let purpose = if why.is_extra() { Purpose::Extra } else { Purpose::Move };
        let reserve = (device.size_bytes() as f64 * (1.0 - TIGHT)) as u64;
        if device.room_bytes() < len + reserve || !self.has_room_for_pull(device.node, state.rule.volume, purpose) {
            return Progress::Waiting;
        }
        let budget = self.budget_name(state.rule).to_owned();
        if why.is_extra() {
            let room = rooms.entry(budget.clone()).or_insert_with(|| self.room_bytes(&budget));
            let Some(left) = room.checked_sub(len) else { return Progress::Waiting };
            *room = left;
        }
        self.schedule
            .periods
            .entry(budget)
            .and_modify(|period| *(if why == Why::Kept { &mut period.kept } else { &mut period.moves }) += 1);
        self.order_pull(id, to, purpose, why, from);
        Progress::Done
    }
}
