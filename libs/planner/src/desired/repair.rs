//! Bringing blocks to their policy: what each lacks or has to spare, and where its next copy belongs. Those that must
//! wait are served again in turn, the least protected first.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

use drover_model::{BlockId, Tier};
use drover_policy::aurora::deal::{self, Deals};
use drover_policy::aurora::{Candidate, next_holder};
use drover_proto::control::Purpose;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::hints::Hints;
use super::loans::Loans;
use super::optimise::FULL;
use crate::cluster::{BlockState, Blocks, Changes, Cluster, Copy, Cover, DeviceIx, NodeIx, Why, Work};

/// Blocks reviewed in one go. It bounds how long a heartbeat waits.
pub const BATCH: usize = 8192;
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

impl Mismatch {
    /// Of a block that lacks nothing, and only has copies to lose.
    pub fn surplus(since: Duration) -> Self {
        Self { rank: SURPLUS_RANK, lacking: 0, unplaced: 0, unreadable: false, on_its_way: false, since }
    }
}

#[derive(Clone, Copy)]
struct Backoff {
    device: DeviceIx,
    failures: u32,
    until: Duration,
}

#[derive(Default)]
pub struct RepairQueue {
    scan: Vec<BlockId>,
    mismatches: FxHashMap<BlockId, Mismatch>,
    queue: BTreeSet<(u8, BlockId)>,
    cursor: (u8, BlockId),
    retried: Duration,
    backoffs: FxHashMap<BlockId, Backoff>,
    deals: Deals,
}

/// A copy that should be made.
pub struct NextCopy {
    pub device: DeviceIx,
    pub purpose: Purpose,
    pub why: Why,
}

/// How one block stands beside its policy.
pub struct Assessment {
    /// The devices of the copies that count.
    pub counted: SmallVec<[DeviceIx; 4]>,
    /// Those of the copies that neither count nor are paid for.
    pub surplus: SmallVec<[DeviceIx; 2]>,
    /// The only node that is up and has it.
    pub sole: Option<NodeIx>,
    /// It is new, and now has all its copies.
    pub completed: bool,
    pub next: Option<NextCopy>,
    pub mismatch: Option<Mismatch>,
}

impl RepairQueue {
    pub fn mismatches(&self) -> &FxHashMap<BlockId, Mismatch> {
        &self.mismatches
    }

    /// The blocks that have a mismatch, the least protected first.
    pub fn ranked(&self) -> impl Iterator<Item = BlockId> {
        self.queue.iter().map(|&(_, id)| id)
    }

    /// Starts a pass over all blocks if one is wanted, and none is under way.
    pub fn start_scan(&mut self, changes: &mut Changes, blocks: &Blocks) {
        // A flood of changes is cheaper to take in by one pass over everything.
        if changes.touched.len() > 4 * BATCH {
            (changes.touched, changes.rescan_wanted) = (FxHashSet::default(), true);
        }
        if self.scan.is_empty() && std::mem::take(&mut changes.rescan_wanted) {
            self.scan = blocks.map.keys().copied().collect();
        }
    }

    /// The next batch of that pass.
    pub fn take_scanned(&mut self) -> Vec<BlockId> {
        self.scan.split_off(self.scan.len().saturating_sub(BATCH))
    }

    pub fn failed(&mut self, id: BlockId, device: DeviceIx, now: Duration) {
        let failures = self.backoffs.get(&id).map_or(0, |backoff| backoff.failures.saturating_add(1));
        let until = now + (RETRY_INTERVAL * (1 << failures.min(6))).min(MAX_BACKOFF);
        self.backoffs.insert(id, Backoff { device, failures, until });
    }

    /// Notes that a new block's next copy is to be on `device`. Its first such copy stands for the writer's too.
    pub fn deal(&mut self, cluster: &Cluster, id: BlockId, device: DeviceIx) {
        let (Some(state), Some(file)) = (cluster.block_state(id), cluster.usage.file(id)) else { return };
        let written = state.record.holders.iter().filter_map(|node| cluster.fleet.by_name.get(node).copied());
        let is_first = state.cover(|_| true).nodes() <= state.record.holders.len();
        let nodes = written.filter(|_| is_first).chain([cluster.fleet[device].node]);
        self.deals.note(file, nodes.map(|node| node.0));
    }

    pub fn is_held_back(&self, id: BlockId, device: DeviceIx, now: Duration) -> bool {
        self.backoffs.get(&id).is_some_and(|backoff| backoff.device == device && now < backoff.until)
    }

    /// Whether `device` has failed to take the block time and again.
    pub fn keeps_failing(&self, id: BlockId, device: DeviceIx) -> bool {
        self.backoffs.get(&id).is_some_and(|backoff| backoff.device == device && backoff.failures >= 2)
    }

    pub fn file(&mut self, id: BlockId, mismatch: Option<Mismatch>) {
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

    /// Whether `mismatches` may be behind what is known.
    pub fn is_scanning(&self, cluster: &Cluster) -> bool {
        cluster.changes.rescan_wanted || !self.scan.is_empty()
    }

    /// The same, or a block has changed since it was reviewed.
    pub fn is_behind(&self, cluster: &Cluster) -> bool {
        self.is_scanning(cluster) || !cluster.changes.touched.is_empty()
    }

    /// If a round of retries is due: the head of the queue, and a stretch of the rest, so that blocks which cannot be
    /// helped starve none.
    pub fn take_retries(&mut self, cluster: &Cluster) -> Vec<(u8, BlockId)> {
        let wait = if self.is_scanning(cluster) { RANKING_WAIT } else { RETRY_INTERVAL };
        if cluster.now < self.retried + wait {
            return Vec::new();
        }
        self.retried = cluster.now;
        let count = (RETRY_EFFORT / cluster.fleet.devices.len().max(1)).clamp(256, BATCH / 4);
        let queue = &self.queue;
        let mut turn: Vec<_> = queue.iter().take(count).copied().collect();
        let from = self.cursor.max(turn.last().copied().unwrap_or_default());
        turn.extend(queue.range((Bound::Excluded(from), Bound::Unbounded)).take(count));
        self.cursor = turn.last().copied().filter(|_| turn.len() == 2 * count).unwrap_or_default();
        turn
    }

    /// What a block lacks, and what it has to spare. Repairs are chosen only `in_turn`, so that they go by rank.
    #[inline]
    pub fn assess(
        &self,
        cluster: &Cluster,
        hints: &Hints,
        loans: &Loans,
        id: BlockId,
        state: BlockState,
        in_turn: bool,
    ) -> Assessment {
        let counted = state.counted();
        let surplus: SmallVec<[_; 2]> = surplus(state, &counted).map(|copy| copy.device).collect();
        let (mut live, mut placed) = (state.cover(|copy| state.is_up(copy)), state.cover(|copy| state.is_placed(copy)));
        let rank = state.cover(|_| true).nodes().min(usize::from(SURPLUS_RANK - 1)) as u8;
        let lacking = if state.record.len == 0 { 0 } else { live.shortfall(state.rule) as u8 };
        let unplaced = if state.record.len == 0 { 0 } else { placed.shortfall(state.rule) as u8 };
        for device in state.expected(cluster.now) {
            live.add(&cluster.fleet, device);
            placed.add(&cluster.fleet, device);
        }
        let readable = |copy: &Copy| state.is_whole(copy) && state.is_up(copy);
        let unreadable = lacking > 0 && live.nodes() == 0 && !state.block.copies.iter().any(readable);
        let on_its_way = state.record.fresh && state.block.copies.iter().all(|copy| state.is_up(copy));
        let wanted = (in_turn || state.record.fresh) && unplaced > 0;
        let next = if wanted { self.next_copy(cluster, hints, loans, id, state, &placed) } else { None };
        let completed = state.record.fresh && state.record.sealed && lacking + unplaced == 0;
        let short = lacking > 0 || unplaced > 0;
        let rank = if short { rank } else { SURPLUS_RANK };
        let mismatch = Mismatch { rank, lacking, unplaced, unreadable, on_its_way, since: cluster.now };
        let mismatch = (short || !surplus.is_empty()).then_some(mismatch);
        Assessment { counted, surplus, sole: live.only(), completed, next, mismatch }
    }

    /// The next copy to make of a block whose copies that can stay are `placed`. One is made at a time, so that each
    /// new copy is a source for the next.
    pub fn next_copy(
        &self,
        cluster: &Cluster,
        hints: &Hints,
        loans: &Loans,
        id: BlockId,
        state: BlockState,
        placed: &Cover,
    ) -> Option<NextCopy> {
        let BlockState { fleet, block, record, rule } = state;
        let backoff = self.backoffs.get(&id);
        let is_repair = |&(device, work): &(DeviceIx, Work)| {
            matches!(work, Work::Pull { why: Why::Policy | Why::Repair | Why::Evacuated, .. })
                && fleet.holder(device).up
        };
        // A writer that has gone quiet for this long may never seal its block.
        let ripe = record.sealed || record.age(cluster.now) >= cluster.settings.repair_grace;
        let informed = record.fresh || (fleet.settled && cluster.now >= fleet.calm_from);
        if !ripe
            || !informed
            || placed.shortfall(rule) == 0
            || block.work.iter().any(is_repair)
            || backoff.is_some_and(|backoff| cluster.now < backoff.until)
            || cluster.sources(id, state).is_empty()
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
        let tier = hints.need(cluster, id, record.fresh).map(|need| need.tier(placed.nodes()));
        let has_room = |index: DeviceIx| match purpose {
            _ if loans.may_borrow(cluster, id, index, placed) => true,
            Purpose::Move => fleet[index].room_bytes() >= record.len.into(),
            _ if block.copies.iter().any(|copy| copy.device == index && copy.damaged) => true,
            _ => fleet[index].repair_room_bytes() >= record.len.into(),
        };
        let mut candidates = Vec::new();
        for &node in fleet.by_name.values().filter(|&&node| fleet[node].is_reporting() && !placed.has(node)) {
            let failed = backoff.map(|backoff| backoff.device);
            let Some(device) = device_for(cluster, state, &fleet[node].devices, has_room, tier, failed) else {
                continue;
            };
            let domain = fleet[device].assignment.domain;
            if only_spread && held.contains(&domain) {
                continue;
            }
            // A node with a bad or misplaced copy replaces its own. One that has just failed comes last.
            let mut load = fleet[device].fill() + fleet[node].orders.len() as f64 / 256.0;
            load -= 8.0 * f64::from(block.copies.iter().any(|copy| fleet[copy.device].node == node));
            load -= f64::from(fleet[device].fill() < FULL && hints.is_wanted_on(cluster, id, record.len, node));
            load += 4.0 * f64::from(!fleet[node].lifecycle.stays());
            load += 2.0 * f64::from(tier.is_some_and(|tier| tier != fleet[device].tier()));
            candidates.push(Candidate { id: device, domain, load });
        }
        if candidates.len() > 1 {
            candidates.retain(|candidate| backoff.is_none_or(|backoff| backoff.device != candidate.id));
        }
        if let (Why::Policy, Some(file), Some(dealt)) = (why, cluster.usage.file(id), record.holders.last()) {
            let node_of = |device: DeviceIx| (fleet[device].node.0, deal::seat(&fleet.holder(device).id));
            self.deals.tilt(file, deal::seat(dealt), &mut candidates, node_of);
        }
        let device = next_holder(&candidates, &held, rule.wanted_spread())?;
        cluster.has_room_for_pull(fleet[device].node, rule.volume, purpose).then_some(NextCopy { device, purpose, why })
    }

    pub fn is_unreadable(&self, block: BlockId) -> bool {
        self.mismatches.get(&block).is_some_and(|mismatch| mismatch.unreadable)
    }

    /// The blocks of which nodes that are up lack a copy.
    pub fn thin_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.mismatches.iter().filter(|(_, mismatch)| mismatch.lacking > 0).map(|(&id, _)| id)
    }
}

/// Copies that neither count nor are paid for.
pub fn surplus<'a>(state: BlockState<'a>, counted: &'a [DeviceIx]) -> impl Iterator<Item = &'a Copy> + use<'a> {
    state.block.copies.iter().filter(move |copy| {
        let paid = copy.why.is_extra() && !copy.unwanted && state.is_whole(copy) && state.is_placed(copy);
        let reachable = state.fleet[copy.device].works() && !state.fleet.holder(copy.device).lost;
        !paid && reachable && !counted.contains(&copy.device)
    })
}

/// The best of one node's devices for a counted copy.
fn device_for(
    cluster: &Cluster,
    state: BlockState,
    devices: &[DeviceIx],
    has_room: impl Fn(DeviceIx) -> bool,
    tier: Option<Tier>,
    failed: Option<DeviceIx>,
) -> Option<DeviceIx> {
    let fits = |index: &DeviceIx| {
        let device = &cluster.fleet[*index];
        device.works()
            && device.protects()
            && state.rule.allows(device)
            && has_room(*index)
            && state.block.work_on(*index).is_none()
    };
    devices.iter().copied().filter(fits).min_by_key(|&index| {
        let device = &cluster.fleet[index];
        let replaces = state.block.copies.iter().any(|copy| copy.device == index);
        let order = state.rule.tiers.iter().position(|&tier| tier == device.tier());
        let fill = (device.fill() * f64::from(u32::MAX)) as u32;
        (Some(index) == failed, !replaces, device.fill() > FULL, tier != Some(device.tier()), order, fill)
    })
}
