//! Where a compaction's new block is written, and when it may take the place of the old ones.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::Duration;

use drover_model::{BlockId, Span, VolumeId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Scope;
use crate::Planner;
use crate::blocks::Copy;
use crate::nodes::{Device, DeviceIx, NodeIx};
use crate::orders::{Compacted, Job};
use crate::redundancy::{BlockState, Cover};

/// Keeps a directive within one frame.
const MAX_COMPACTIONS: usize = 2;
/// Of compactions that have ended, and whose old blocks are still there.
const MAX_LOANS: usize = 256;

/// The room that a compaction has of the devices' reserves, from its order until the blocks that it replaces are gone.
pub(super) struct Loan {
    scope: Scope,
    len: u64,
    sources: Vec<BlockId>,
    /// This many of its copies take the place of others, and so give their room back.
    copies: usize,
    began: Duration,
    ended: bool,
}

/// The loans of one scope.
#[derive(Default)]
pub(super) struct Loans {
    pub lent_bytes: u64,
    /// Those of them that are not on all their devices yet.
    pub unplaced_bytes: u64,
    /// Of the blocks that running compactions are to free.
    pub replacing_bytes: u64,
}

/// Whether a compaction's new block may take the place of the old ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    Copying,
    /// It has too few copies, and no node can take another.
    Stuck,
}

impl Planner {
    /// Has the node that holds the most of `parts` write them as the block `into`. False if none can now.
    pub fn order_compaction(&mut self, into: BlockId, volume: VolumeId, parts: &[Span]) -> bool {
        let Some(policy) = self.volumes.get(&volume).and_then(|volume| self.membership.policies.get(&volume.policy))
        else {
            return false;
        };
        let (pool, len) =
            (self.membership.pool_index(&policy.pool), parts.iter().map(|part| u64::from(part.len)).sum());
        let sources: FxHashSet<_> =
            parts.iter().filter_map(|part| Some(self.blocks.map.get(&part.block)?.record.as_ref()?.class)).collect();
        if sources.iter().any(|&class| self.rules.rule(class).is_none_or(|rule| rule.frozen)) {
            return false;
        }
        let mut replaced: Vec<BlockId> = parts.iter().map(|part| part.block).collect();
        replaced.sort_unstable();
        replaced.dedup();
        let states = replaced.iter().filter_map(|&id| self.block_state(id));
        let copies = states.map(|old| self.live(old).nodes().min(old.rule.replicas).max(self.least_copies(old))).max();
        let (scope, copies) = (self.scope_of(policy), copies.unwrap_or(1));
        let loan = Loan { scope, len, sources: replaced, copies, began: self.now, ended: false };
        let mut local = FxHashMap::<NodeIx, u64>::default();
        for part in parts {
            for copy in self.blocks.map.get(&part.block).iter().flat_map(|block| &block.copies) {
                *local.entry(self.fleet[copy.device].node).or_default() += u64::from(part.len);
            }
        }
        let able = (0..).map(DeviceIx).zip(&self.fleet.devices).filter(|&(index, device)| {
            let node = &self.fleet[device.node];
            let compactions = node.orders.values().filter(|order| matches!(order.job, Job::Compact { .. }));
            device.works()
                && pool.is_some_and(|pool| device.assignment.pool == Some(pool))
                && device.protects()
                && policy.tiers.contains(&device.tier())
                && self.can_lend(&loan, index)
                && node.is_reporting()
                && compactions.count() < MAX_COMPACTIONS
        });
        let outlook = |device: &Device| Reverse(self.fleet[device.node].lifecycle.outlook);
        let best = able.max_by_key(|(_, it)| (outlook(it), local.get(&it.node), it.whole_room_bytes()));
        let Some((device, _)) = best else {
            return false;
        };
        let future_users =
            sources.iter().filter_map(|class| self.rules.classes.get(class)).flat_map(|class| class.users.clone());
        self.blocks.future_users.insert(into, future_users.collect());
        self.space.compactions.insert(into, loan);
        self.open_order(into, device, Job::Compact { volume, parts: parts.to_vec() }, None);
        true
    }

    /// The compaction is over, and the next record of `into` names all its users.
    pub fn end_compaction(&mut self, into: BlockId) {
        self.blocks.future_users.remove(&into);
        self.space.compactions.entry(into).and_modify(|loan| loan.ended = true);
    }

    /// Whether `device` will have room for the new block once its copies of the old ones are gone.
    fn can_lend(&self, loan: &Loan, device: DeviceIx) -> bool {
        let copies = loan.sources.iter().filter_map(|id| self.blocks.map.get(id)).flat_map(|block| &block.copies);
        let freed: u64 = copies.filter(|copy| copy.device == device).map(|copy| u64::from(copy.len)).sum();
        self.fleet[device].repair_room_bytes().saturating_add(freed) >= loan.len
    }

    /// Whether the next copy of a block that is `placed` so far may lie in the reserve of `device`.
    pub(crate) fn may_borrow(&self, id: BlockId, device: DeviceIx, placed: &Cover) -> bool {
        let loan = self.space.compactions.get(&id).filter(|loan| !loan.ended && placed.nodes() < loan.copies);
        loan.is_some_and(|loan| self.can_lend(loan, device))
    }

    pub(super) fn loans(&self, scope: &Scope) -> Loans {
        let mut loans = Loans::default();
        for (&id, loan) in self.space.compactions.iter().filter(|(_, loan)| loan.scope == *scope) {
            loans.lent_bytes += loan.len;
            if !loan.ended {
                let placed = self.blocks.map.get(&id).map_or(0, |block| block.copies.len() + block.incoming().count());
                loans.unplaced_bytes += if placed < loan.copies { loan.len } else { 0 };
                let sources =
                    loan.sources.iter().filter_map(|&id| self.block_state(id)).filter(|old| old.record.needed);
                loans.replacing_bytes += sources.map(|old| u64::from(old.record.len)).sum::<u64>();
            }
        }
        loans
    }

    /// Forgets the compactions that have freed all that they will.
    pub(super) fn close_loans(&mut self) {
        let (blocks, fleet, space) = (&self.blocks, &self.fleet, &mut self.space);
        let is_going = |id: &BlockId| {
            let block = blocks.map.get(id).filter(|block| block.record.as_ref().is_none_or(|record| !record.needed));
            block.is_some_and(|block| block.copies.iter().any(|copy| fleet.holder(copy.device).up))
        };
        let is_gone = |id: &BlockId| blocks.map.get(id).is_none_or(|block| block.record.is_none());
        let crowded = space.compactions.len() > MAX_LOANS;
        space.compactions.retain(|_, loan| {
            let Some(shortage) = space.shortages.get_mut(&loan.scope).filter(|_| loan.ended && !crowded) else {
                return !loan.ended;
            };
            let is_open = loan.sources.iter().any(is_going);
            if !is_open && loan.sources.iter().any(is_gone) {
                shortage.handle_freed(self.now - loan.began);
            }
            is_open
        });
    }

    fn live(&self, state: BlockState) -> Cover {
        state.cover(|copy| self.fleet.holder(copy.device).is_reporting())
    }

    /// As many as a write needs.
    fn least_copies(&self, state: BlockState) -> usize {
        let synced = self.membership.policies.get(&state.rule.policy).map(|policy| usize::from(policy.sync_replicas));
        synced.unwrap_or(usize::MAX).clamp(1, state.rule.wanted_copies())
    }

    /// Whether a node that is up could take a copy that the block lacks, on a device that `has_room`.
    pub(super) fn has_taker(&self, state: BlockState, has_room: impl Fn(DeviceIx) -> bool) -> bool {
        let cover = state.cover(|copy| state.is_up(copy) && state.is_placed(copy));
        let lacks_nodes = cover.nodes() < state.rule.wanted_copies();
        let mut devices = (0..).map(DeviceIx).zip(&self.fleet.devices);
        cover.shortfall(state.rule) > 0
            && devices.any(|(index, device)| {
                device.works()
                    && device.protects()
                    && state.rule.allows(device)
                    && self.fleet[device.node].up
                    && !cover.has(device.node)
                    && (lacks_nodes || cover.domains().all(|domain| domain != device.assignment.domain))
                    && has_room(index)
            })
    }

    /// A new block that is not protected will do if it has every copy that can be made now, and those are as many as
    /// a write needs. Waiting for a node that is down or full would let the others fill up too.
    pub fn readiness(&self, into: BlockId) -> Readiness {
        let loan = self.space.compactions.get(&into);
        let Some((loan, state)) =
            loan.zip(self.block_state(into).filter(|state| state.record.sealed && !state.rule.frozen))
        else {
            return Readiness::Stuck;
        };
        if self.is_protected(into, loan.sources.iter().copied()) {
            return Readiness::Ready;
        }
        let live = self.live(state);
        let has_room = |device: DeviceIx| self.fleet[device].repair_room_bytes() >= loan.len;
        // Its filesystem is full to the last byte, and only dropping the old blocks can change that.
        let is_full = |device| !has_room(device) && self.repairs.keeps_failing(into, device);
        let takes = |device| has_room(device) || (self.may_borrow(into, device, &live) && !is_full(device));
        let is_reporting = |copy: &Copy| !state.is_up(copy) || self.fleet.holder(copy.device).is_reporting();
        if self.has_taker(state, takes)
            || state.block.incoming().any(|(device, _)| self.fleet.holder(device).up && !is_full(device))
            || !state.block.copies.iter().all(is_reporting)
        {
            return Readiness::Copying;
        }
        let held =
            |old: BlockState| old.cover(|it| old.is_up(it) && !is_full(it.device)).nodes().min(old.rule.replicas);
        let needed = loan.sources.iter().filter_map(|&id| self.block_state(id)).map(held).max().unwrap_or(0);
        if live.nodes() >= needed.max(self.least_copies(state)) { Readiness::Ready } else { Readiness::Stuck }
    }

    pub fn take_compacted(&mut self) -> Vec<Compacted> {
        std::mem::take(&mut self.ledger.compacted)
    }

    /// Whether nodes that are up hold all the copies of `block` that its policy asks for, and no fewer than they hold
    /// of any block that it `replaces`.
    pub fn is_protected(&self, block: BlockId, replaces: impl Iterator<Item = BlockId>) -> bool {
        let Some(state) = self.block_state(block).filter(|state| state.record.sealed && !state.rule.frozen) else {
            return false;
        };
        let cover = self.live(state);
        let as_good = |old: BlockState| cover.nodes() >= self.live(old).nodes().min(old.rule.replicas);
        cover.shortfall(state.rule) == 0 && replaces.filter_map(|old| self.block_state(old)).all(as_good)
    }

    /// Whether no node that is up has a whole copy of `block`, so that it can get no more.
    pub fn is_unreadable(&self, block: BlockId) -> bool {
        self.repairs.mismatches.get(&block).is_some_and(|mismatch| mismatch.unreadable)
    }

    /// The blocks that compaction should leave alone, as durability has work to do on them, or too few of their
    /// nodes are up. Absent until that is known.
    pub fn unfit_for_compaction(&self) -> Option<HashSet<BlockId>> {
        let is_unfit = |&id: &BlockId| {
            self.block_state(id).is_none_or(|state| {
                let has_room = |device: DeviceIx| self.fleet[device].repair_room_bytes() >= state.record.len.into();
                let is_repaired = state.cover(|copy| state.is_placed(copy)).shortfall(state.rule) > 0;
                self.live(state).nodes() < self.least_copies(state)
                    || state.block.incoming().any(|(device, _)| self.fleet.holder(device).up)
                    || (is_repaired && self.has_taker(state, has_room))
            })
        };
        (self.fleet.surveyed && !self.repairs.is_scanning()).then(|| self.thin_blocks().filter(is_unfit).collect())
    }

    /// The blocks of which nodes that are up lack a copy.
    pub fn thin_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.repairs.mismatches.iter().filter(|(_, mismatch)| mismatch.lacking > 0).map(|(&id, _)| id)
    }
}
