//! Where a compaction's new block is written, and when it may take the place of the old ones.

use std::cmp::Reverse;
use std::collections::HashSet;

use drover_model::{BlockId, Span, VolumeId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::loans::{self, Loan, Loans};
use super::repair::RepairQueue;
use super::scope;
use crate::cluster::{BlockState, Cluster, Copy, Cover, Device, DeviceIx, Job, NodeIx, Users};

/// Keeps a directive within one frame.
const MAX_COMPACTIONS: usize = 2;

/// A compaction that can start.
pub struct Compaction {
    /// It writes the new block.
    pub device: DeviceIx,
    pub loan: Loan,
    /// The volumes that use the blocks which it replaces.
    pub future_users: Users,
}

/// Whether a compaction's new block may take the place of the old ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    Copying,
    /// It has too few copies, and no node can take another.
    Stuck,
}

/// Chooses the node that holds the most of `parts`, of those that can write them as a new block now.
pub fn place_compaction(cluster: &Cluster, volume: VolumeId, parts: &[Span]) -> Option<Compaction> {
    let policy = cluster.membership.policies.get(&cluster.volumes.get(&volume)?.policy)?;
    let (pool, len) = (cluster.membership.pool_index(&policy.pool), parts.iter().map(|part| u64::from(part.len)).sum());
    let sources: FxHashSet<_> =
        parts.iter().filter_map(|part| Some(cluster.blocks.map.get(&part.block)?.record.as_ref()?.class)).collect();
    if sources.iter().any(|&class| cluster.rules.rule(class).is_none_or(|rule| rule.frozen)) {
        return None;
    }
    let mut replaced: Vec<BlockId> = parts.iter().map(|part| part.block).collect();
    replaced.sort_unstable();
    replaced.dedup();
    let states = replaced.iter().filter_map(|&id| cluster.block_state(id));
    let copies =
        states.map(|old| live(cluster, old).nodes().min(old.rule.replicas).max(least_copies(cluster, old))).max();
    let (scope, copies) = (scope::scope_of(cluster, policy), copies.unwrap_or(1));
    let loan = Loan { scope, len, sources: replaced, copies, began: cluster.now, ended: false };
    let mut local = FxHashMap::<NodeIx, u64>::default();
    for part in parts {
        for copy in cluster.blocks.map.get(&part.block).iter().flat_map(|block| &block.copies) {
            *local.entry(cluster.fleet[copy.device].node).or_default() += u64::from(part.len);
        }
    }
    let able = (0..).map(DeviceIx).zip(&cluster.fleet.devices).filter(|&(index, device)| {
        let node = &cluster.fleet[device.node];
        let compactions = node.orders.values().filter(|order| matches!(order.job, Job::Compact { .. }));
        device.works()
            && pool.is_some_and(|pool| device.assignment.pool == Some(pool))
            && device.protects()
            && policy.tiers.contains(&device.tier())
            && loans::can_lend(cluster, &loan, index)
            && node.is_reporting()
            && compactions.count() < MAX_COMPACTIONS
    });
    let outlook = |device: &Device| Reverse(cluster.fleet[device.node].lifecycle.outlook);
    let best = able.max_by_key(|(_, it)| (outlook(it), local.get(&it.node), it.whole_room_bytes()));
    let (device, _) = best?;
    let future_users =
        sources.iter().filter_map(|class| cluster.rules.classes.get(class)).flat_map(|class| class.users.clone());
    Some(Compaction { device, loan, future_users: future_users.collect() })
}

fn live(cluster: &Cluster, state: BlockState) -> Cover {
    state.cover(|copy| cluster.fleet.holder(copy.device).is_reporting())
}

/// As many as a write needs.
fn least_copies(cluster: &Cluster, state: BlockState) -> usize {
    let synced = cluster.membership.policies.get(&state.rule.policy).map(|policy| usize::from(policy.sync_replicas));
    synced.unwrap_or(usize::MAX).clamp(1, state.rule.wanted_copies())
}

/// Whether a node that is up could take a copy that the block lacks, on a device that `has_room`.
pub(super) fn has_taker(cluster: &Cluster, state: BlockState, has_room: impl Fn(DeviceIx) -> bool) -> bool {
    let cover = state.cover(|copy| state.is_up(copy) && state.is_placed(copy));
    let lacks_nodes = cover.nodes() < state.rule.wanted_copies();
    let mut devices = (0..).map(DeviceIx).zip(&cluster.fleet.devices);
    cover.shortfall(state.rule) > 0
        && devices.any(|(index, device)| {
            device.works()
                && device.protects()
                && state.rule.allows(device)
                && cluster.fleet[device.node].up
                && !cover.has(device.node)
                && (lacks_nodes || cover.domains().all(|domain| domain != device.assignment.domain))
                && has_room(index)
        })
}

pub fn readiness(cluster: &Cluster, loans: &Loans, repairs: &RepairQueue, into: BlockId) -> Readiness {
    let loan = loans.compactions.get(&into);
    let Some((loan, state)) =
        loan.zip(cluster.block_state(into).filter(|state| state.record.sealed && !state.rule.frozen))
    else {
        return Readiness::Stuck;
    };
    if is_protected(cluster, into, loan.sources.iter().copied()) {
        return Readiness::Ready;
    }
    let live = live(cluster, state);
    let has_room = |device: DeviceIx| cluster.fleet[device].repair_room_bytes() >= loan.len;
    // Its filesystem is full to the last byte, and only dropping the old blocks can change that.
    let is_full = |device| !has_room(device) && repairs.keeps_failing(into, device);
    let takes = |device| has_room(device) || (loans.may_borrow(cluster, into, device, &live) && !is_full(device));
    let is_reporting = |copy: &Copy| !state.is_up(copy) || cluster.fleet.holder(copy.device).is_reporting();
    if has_taker(cluster, state, takes)
        || state.block.incoming().any(|(device, _)| cluster.fleet.holder(device).up && !is_full(device))
        || !state.block.copies.iter().all(is_reporting)
    {
        return Readiness::Copying;
    }
    let held = |old: BlockState| old.cover(|it| old.is_up(it) && !is_full(it.device)).nodes().min(old.rule.replicas);
    let needed = loan.sources.iter().filter_map(|&id| cluster.block_state(id)).map(held).max().unwrap_or(0);
    if live.nodes() >= needed.max(least_copies(cluster, state)) { Readiness::Ready } else { Readiness::Stuck }
}

/// Whether nodes that are up hold all the copies of `block` that its policy asks for, and no fewer than they hold
/// of any block that it `replaces`.
pub fn is_protected(cluster: &Cluster, block: BlockId, replaces: impl Iterator<Item = BlockId>) -> bool {
    let Some(state) = cluster.block_state(block).filter(|state| state.record.sealed && !state.rule.frozen) else {
        return false;
    };
    let cover = live(cluster, state);
    let as_good = |old: BlockState| cover.nodes() >= live(cluster, old).nodes().min(old.rule.replicas);
    cover.shortfall(state.rule) == 0 && replaces.filter_map(|old| cluster.block_state(old)).all(as_good)
}

pub fn unfit_for_compaction(cluster: &Cluster, repairs: &RepairQueue) -> Option<HashSet<BlockId>> {
    let is_unfit = |&id: &BlockId| {
        cluster.block_state(id).is_none_or(|state| {
            let has_room = |device: DeviceIx| cluster.fleet[device].repair_room_bytes() >= state.record.len.into();
            let is_repaired = state.cover(|copy| state.is_placed(copy)).shortfall(state.rule) > 0;
            live(cluster, state).nodes() < least_copies(cluster, state)
                || state.block.incoming().any(|(device, _)| cluster.fleet.holder(device).up)
                || (is_repaired && has_taker(cluster, state, has_room))
        })
    };
    (cluster.fleet.surveyed && !repairs.is_scanning(cluster)).then(|| repairs.thin_blocks().filter(is_unfit).collect())
}
