//! Bringing blocks to their policy: each is reviewed when something about it changes, and those that must wait are
//! served again in turn, the least protected first.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

use drover_model::{BlockId, Tier};
use drover_policy::aurora::{Candidate, next_holder};
use drover_proto::control::Purpose;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::Planner;
use crate::blocks::{Copy, Why, Work};
use crate::nodes::DeviceIx;
use crate::optimise::FULL;
use crate::redundancy::{BlockState, Cover, is_void};

/// Blocks reviewed in one go. It bounds how long a heartbeat waits.
const BATCH: usize = 8192;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Repair waits for a rescan to rank all blocks, but no longer than this.
const RANKING_WAIT: Duration = Duration::from_secs(5);
/// A round of retries looks at about this many devices in all.
const RETRY_EFFORT: usize = 1 << 20;
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// The rank of blocks that lack nothing, and only have a copy to lose.
const SURPLUS_RANK: u8 = u8::MAX;

/// A block that is not as its policy asks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mismatch {
    /// The number of nodes that protect it, so that the least protected sort first.
    pub rank: u8,
    /// Copies that nodes which are up lack.
    pub lacking: u8,
    /// Copies still to be made, counting those that replace one on a device that is leaving.
    pub unplaced: u8,
    pub unreadable: bool,
    /// It is new, and no node that has it is down.
    pub on_its_way: bool,
    pub since: Duration,
}

#[derive(Clone, Copy)]
struct Backoff {
    device: DeviceIx,
    failures: u32,
    until: Duration,
}

#[derive(Default)]
pub struct RepairQueue {
    touched: FxHashSet<BlockId>,
    rescan_wanted: bool,
    scan: Vec<BlockId>,
    pub mismatches: FxHashMap<BlockId, Mismatch>,
    pub queue: BTreeSet<(u8, BlockId)>,
    cursor: (u8, BlockId),
    retried: Duration,
    backoffs: FxHashMap<BlockId, Backoff>,
}

impl RepairQueue {
    pub fn touch(&mut self, id: BlockId) {
        self.touched.insert(id);
    }

    pub fn rescan(&mut self) {
        self.rescan_wanted = true;
    }

    /// Whether `mismatches` may be behind what is known.
    pub fn is_scanning(&self) -> bool {
        self.rescan_wanted || !self.scan.is_empty()
    }

    /// The same, or a block has changed since it was reviewed.
    pub fn is_behind(&self) -> bool {
        self.is_scanning() || !self.touched.is_empty()
    }

    pub fn failed(&mut self, id: BlockId, device: DeviceIx, now: Duration) {
        let failures = self.backoffs.get(&id).map_or(0, |backoff| backoff.failures.saturating_add(1));
        let until = now + (RETRY_INTERVAL * (1 << failures.min(6))).min(MAX_BACKOFF);
        self.backoffs.insert(id, Backoff { device, failures, until });
    }

    pub fn is_held_back(&self, id: BlockId, device: DeviceIx, now: Duration) -> bool {
        self.backoffs.get(&id).is_some_and(|backoff| backoff.device == device && now < backoff.until)
    }

    /// Whether `device` has failed to take the block time and again.
    pub fn keeps_failing(&self, id: BlockId, device: DeviceIx) -> bool {
        self.backoffs.get(&id).is_some_and(|backoff| backoff.device == device && backoff.failures >= 2)
    }

    fn file(&mut self, id: BlockId, mismatch: Option<Mismatch>) {
        let old = self.mismatches.remove(&id);
        if let Some(old) = old {
            self.queue.remove(&(old.rank, id));
        }
        let Some(mut mismatch) = mismatch else {
            self.backoffs.remove(&id);
            return;
        };
        mismatch.since = old.filter(|old| old.lacking > 0).map_or(mismatch.since, |old| old.since);
        self.queue.insert((mismatch.rank, id));
        self.mismatches.insert(id, mismatch);
    }
}

/// A copy that should be made.
pub struct NextCopy {
    pub device: DeviceIx,
    pub purpose: Purpose,
    pub why: Why,
}

impl Planner {
    pub(crate) fn block_state(&self, id: BlockId) -> Option<BlockState<'_>> {
        let block = self.blocks.map.get(&id)?;
        let record = block.record.as_ref()?;
        Some(BlockState { fleet: &self.fleet, block, record, rule: self.rules.rule(record.class)? })
    }

    pub(crate) fn review_touched(&mut self) {
        let mut ids: Vec<_> = self.repairs.touched.iter().copied().take(BATCH).collect();
        if ids.len() == self.repairs.touched.len() {
            self.repairs.touched = FxHashSet::default();
        }
        ids.sort_unstable();
        for id in ids {
            self.repairs.touched.remove(&id);
            self.review(id, false);
        }
    }

    /// Reviews a batch of the blocks that changes have touched, so that a status which follows one shows it.
    pub fn catch_up(&mut self) {
        let repairs = &mut self.repairs;
        // A flood of changes is cheaper to take in by one pass over everything.
        if repairs.touched.len() > 4 * BATCH {
            (repairs.touched, repairs.rescan_wanted) = (FxHashSet::default(), true);
        }
        if repairs.scan.is_empty() && std::mem::take(&mut repairs.rescan_wanted) {
            repairs.scan = self.blocks.map.keys().copied().collect();
        }
        self.review_touched();
        for id in self.repairs.scan.split_off(self.repairs.scan.len().saturating_sub(BATCH)) {
            self.review(id, false);
        }
    }

    pub(crate) fn repair(&mut self) -> bool {
        self.catch_up();
        let wait = if self.repairs.is_scanning() { RANKING_WAIT } else { RETRY_INTERVAL };
        if self.now >= self.repairs.retried + wait {
            self.repairs.retried = self.now;
            self.retry();
        }
        self.repairs.is_behind()
    }

    /// Serves the head of the queue, and a stretch of the rest, so that blocks which cannot be helped starve none.
    fn retry(&mut self) {
        let count = (RETRY_EFFORT / self.fleet.devices.len().max(1)).clamp(256, BATCH / 4);
        let queue = &self.repairs.queue;
        let mut turn: Vec<_> = queue.iter().take(count).copied().collect();
        let from = self.repairs.cursor.max(turn.last().copied().unwrap_or_default());
        turn.extend(queue.range((Bound::Excluded(from), Bound::Unbounded)).take(count));
        self.repairs.cursor = turn.last().copied().filter(|_| turn.len() == 2 * count).unwrap_or_default();
        turn.into_iter().for_each(|(_, id)| self.review(id, true));
    }

    /// Brings what is known of a block up to date, and gives the orders that it calls for. Repairs are ordered only
    /// `in_turn`, so that they go by rank.
    pub(crate) fn review(&mut self, id: BlockId, in_turn: bool) {
        let Some(block) = self.blocks.map.get_mut(&id) else { return };
        block.remove_copies(&mut self.fleet, is_void);
        if let Some(node) = block.sole.take() {
            self.fleet[node].sole_copies -= 1;
        }
        self.review_exposure(id);
        let Some(state) = self.block_state(id) else { return self.review_unruled(id) };
        let counted = state.counted();
        let surplus: SmallVec<[_; 2]> = self.surplus(state, &counted).map(|copy| copy.device).collect();
        let (mut live, mut placed) = (state.cover(|copy| state.is_up(copy)), state.cover(|copy| state.is_placed(copy)));
        let rank = state.cover(|_| true).nodes().min(usize::from(SURPLUS_RANK - 1)) as u8;
        let lacking = if state.record.len == 0 { 0 } else { live.shortfall(state.rule) as u8 };
        let unplaced = if state.record.len == 0 { 0 } else { placed.shortfall(state.rule) as u8 };
        for device in state.expected(self.now) {
            live.add(&self.fleet, device);
            placed.add(&self.fleet, device);
        }
        let readable = |copy: &Copy| state.is_whole(copy) && state.is_up(copy);
        let unreadable = lacking > 0 && live.nodes() == 0 && !state.block.copies.iter().any(readable);
        let sole = live.only();
        let on_its_way = state.record.fresh && state.block.copies.iter().all(|copy| state.is_up(copy));
        let wanted = (in_turn || state.record.fresh) && unplaced > 0;
        let next = if wanted { self.next_copy(id, state, &placed) } else { None };
        let completed = state.record.fresh && state.record.sealed && lacking + unplaced == 0;
        if completed && state.rule.superlocal {
            self.schedule.replan();
        }

        let Some(block) = self.blocks.map.get_mut(&id) else { return };
        for copy in block.copies.iter_mut().filter(|copy| counted.contains(&copy.device)) {
            copy.unwanted = false;
            // Until all reports are in, a later copy may have a better claim to count.
            if copy.why.is_extra() && self.fleet.settled {
                copy.why = Why::Policy;
            }
        }
        block.record.iter_mut().for_each(|record| record.fresh &= !completed);
        block.sole = sole;
        sole.into_iter().for_each(|node| self.fleet[node].sole_copies += 1);
        if let Some(NextCopy { device, purpose, why }) = next {
            self.order_pull(id, device, purpose, why, None);
        }
        for &device in &surplus {
            self.propose_drop(id, device);
        }
        let short = lacking > 0 || unplaced > 0;
        let rank = if short { rank } else { SURPLUS_RANK };
        let mismatch = Mismatch { rank, lacking, unplaced, unreadable, on_its_way, since: self.now };
        let mismatched = short || !surplus.is_empty();
        if !mismatched && self.repairs.mismatches.contains_key(&id) && self.schedule.is_hinted(id) {
            self.schedule.replan();
        }
        self.repairs.file(id, mismatched.then_some(mismatch));
        self.charge(id);
    }

    /// Copies that neither count nor are paid for.
    pub(crate) fn surplus<'a>(
        &self,
        state: BlockState<'a>,
        counted: &'a [DeviceIx],
    ) -> impl Iterator<Item = &'a Copy> + use<'a> {
        state.block.copies.iter().filter(move |copy| {
            let paid = copy.why.is_extra() && !copy.unwanted && state.is_whole(copy) && state.is_placed(copy);
            let reachable = state.fleet[copy.device].works() && !state.fleet.holder(copy.device).lost;
            !paid && reachable && !counted.contains(&copy.device)
        })
    }

    /// A block with no rule is left as it is, unless the catalog has called it garbage.
    fn review_unruled(&mut self, id: BlockId) {
        let Some(block) = self.blocks.map.get(&id) else { return };
        let mut to_drop = SmallVec::<[_; 4]>::new();
        if block.record.is_none() {
            if block.copies.is_empty() && block.work.is_empty() {
                self.blocks.map.remove(&id);
                self.blocks.strays.remove(&id);
            } else if block.garbage {
                let devices = block.copies.iter().map(|copy| copy.device);
                to_drop.extend(devices.filter(|&device| self.fleet[device].works() && self.fleet.holder(device).up));
            } else if self.blocks.strays.insert(id) {
                self.blocks.new_strays.push(id);
            }
        }
        let mismatch = Mismatch {
            rank: SURPLUS_RANK,
            lacking: 0,
            unplaced: 0,
            unreadable: false,
            on_its_way: false,
            since: self.now,
        };
        self.repairs.file(id, (!to_drop.is_empty()).then_some(mismatch));
        to_drop.into_iter().for_each(|device| self.propose_drop(id, device));
    }

    /// The next copy to make of a block whose copies that can stay are `placed`. One is made at a time, so that each
    /// new copy is a source for the next.
    pub(crate) fn next_copy(&self, id: BlockId, state: BlockState, placed: &Cover) -> Option<NextCopy> {
        let BlockState { fleet, block, record, rule } = state;
        let backoff = self.repairs.backoffs.get(&id);
        let is_repair = |&(device, work): &(DeviceIx, Work)| {
            matches!(work, Work::Pull { why: Why::Policy | Why::Repair | Why::Evacuated, .. })
                && fleet.holder(device).up
        };
        // A writer that has gone quiet for this long may never seal its block.
        let ripe = record.sealed || record.age(self.now) >= self.settings.repair_grace;
        let informed = record.fresh || (fleet.settled && self.now >= fleet.calm_from);
        if !ripe
            || !informed
            || placed.shortfall(rule) == 0
            || block.work.iter().any(is_repair)
            || backoff.is_some_and(|backoff| self.now < backoff.until)
            || self.sources(state).is_empty()
        {
            return None;
        }
        let usable = state.cover(|_| true);
        let (purpose, why) = match usable.nodes() {
            _ if usable.shortfall(rule) == 0 => (Purpose::Move, Why::Evacuated),
            _ if record.fresh => (Purpose::Replicate, Why::Policy),
            0 | 1 => (Purpose::LastCopy, Why::Repair),
            _ => (Purpose::Repair, Why::Repair),
        };
        let held: SmallVec<[u32; 4]> = placed.domains().collect();
        let only_spread = placed.nodes() >= rule.wanted_copies();
        let tier = self.need(id, record.fresh).map(|need| need.tier(placed.nodes()));
        let has_room = |index: DeviceIx| match purpose {
            _ if self.may_borrow(id, index, placed) => true,
            Purpose::Move => fleet[index].room_bytes() >= record.len.into(),
            _ if block.copies.iter().any(|copy| copy.device == index && copy.damaged) => true,
            _ => fleet[index].repair_room_bytes() >= record.len.into(),
        };
        let mut candidates = Vec::new();
        for &node in fleet.by_name.values().filter(|&&node| fleet[node].is_reporting() && !placed.has(node)) {
            let failed = backoff.map(|backoff| backoff.device);
            let Some(device) = self.device_for(state, &fleet[node].devices, has_room, tier, failed) else { continue };
            let domain = fleet[device].assignment.domain;
            if only_spread && held.contains(&domain) {
                continue;
            }
            // A node with a bad or misplaced copy replaces its own. One that has just failed comes last.
            let mut load = fleet[device].fill() + fleet[node].orders.len() as f64 / 256.0;
            load -= 8.0 * f64::from(block.copies.iter().any(|copy| fleet[copy.device].node == node));
            load += 4.0 * f64::from(!fleet[node].lifecycle.stays());
            load += 2.0 * f64::from(tier.is_some_and(|tier| tier != fleet[device].tier()));
            candidates.push(Candidate { id: device, domain, load });
        }
        if candidates.len() > 1 {
            candidates.retain(|candidate| backoff.is_none_or(|backoff| backoff.device != candidate.id));
        }
        let device = next_holder(&candidates, &held, rule.wanted_spread())?;
        self.has_room_for_pull(fleet[device].node, rule.volume, purpose).then_some(NextCopy { device, purpose, why })
    }

    /// The best of one node's devices for a counted copy.
    fn device_for(
        &self,
        state: BlockState,
        devices: &[DeviceIx],
        has_room: impl Fn(DeviceIx) -> bool,
        tier: Option<Tier>,
        failed: Option<DeviceIx>,
    ) -> Option<DeviceIx> {
        let fits = |index: &DeviceIx| {
            let device = &self.fleet[*index];
            device.works()
                && device.protects()
                && state.rule.allows(device)
                && has_room(*index)
                && state.block.work_on(*index).is_none()
        };
        devices.iter().copied().filter(fits).min_by_key(|&index| {
            let device = &self.fleet[index];
            let replaces = state.block.copies.iter().any(|copy| copy.device == index);
            let order = state.rule.tiers.iter().position(|&tier| tier == device.tier());
            let fill = (device.fill() * f64::from(u32::MAX)) as u32;
            (Some(index) == failed, !replaces, device.fill() > FULL, tier != Some(device.tier()), order, fill)
        })
    }
}
