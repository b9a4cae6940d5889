//! Where a compaction's new block is written, and when it may take the place of the old ones.

use std::collections::HashSet;

use drover_model::{BlockId, Span, VolumeId};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Planner;
use crate::judge::Case;
use crate::nodes::{DeviceIx, NodeIx};
use crate::orders::{Compacted, Job};

/// Keeps a directive within one frame.
const MAX_COMPACTIONS: usize = 2;

impl Planner {
    /// Has the node that holds the most of `parts` write them as the block `into`. False if none can now.
    pub fn order_compaction(&mut self, into: BlockId, volume: VolumeId, parts: &[Span]) -> bool {
        let Some(policy) = self.volumes.get(&volume).and_then(|volume| self.roster.policies.get(&volume.policy)) else {
            return false;
        };
        let (pool, len) = (self.roster.pool_index(&policy.pool), parts.iter().map(|part| u64::from(part.len)).sum());
        let sources: FxHashSet<_> =
            parts.iter().filter_map(|part| Some(self.blocks.map.get(&part.block)?.record.as_ref()?.class)).collect();
        if sources.iter().any(|&class| self.rules.rule(class).is_none_or(|rule| rule.frozen)) {
            return false;
        }
        let mut local = FxHashMap::<NodeIx, u64>::default();
        for part in parts {
            for copy in self.blocks.map.get(&part.block).iter().flat_map(|block| &block.copies) {
                *local.entry(self.fleet[copy.device].node).or_default() += u64::from(part.len);
            }
        }
        let able = (0..).map(DeviceIx).zip(&self.fleet.devices).filter(|(_, device)| {
            let node = &self.fleet[device.node];
            let compactions = node.orders.values().filter(|ticket| matches!(ticket.job, Job::Compact { .. }));
            device.works()
                && pool.is_some_and(|pool| device.seat.pool == Some(pool))
                && device.tier().is_durable()
                && policy.tiers.contains(&device.tier())
                && device.room_bytes() >= len
                && node.is_reporting()
                && compactions.count() < MAX_COMPACTIONS
        });
        let Some((device, _)) = able.max_by_key(|(_, device)| (local.get(&device.node), device.room_bytes())) else {
            return false;
        };
        let heirs =
            sources.iter().filter_map(|class| self.rules.classes.get(class)).flat_map(|class| class.users.clone());
        self.blocks.heirs.insert(into, heirs.collect());
        self.open_ticket(into, device, Job::Compact { volume, parts: parts.to_vec() }, None);
        true
    }

    /// The compaction is over, and the next record of `into` names all its users.
    pub fn end_compaction(&mut self, into: BlockId) {
        self.blocks.heirs.remove(&into);
    }

    pub fn take_compacted(&mut self) -> Vec<Compacted> {
        std::mem::take(&mut self.ledger.compacted)
    }

    /// Whether nodes that are up hold all the copies of `block` that its policy asks for, and no fewer than they hold
    /// of any block that it `replaces`.
    pub fn is_protected(&self, block: BlockId, replaces: impl Iterator<Item = BlockId>) -> bool {
        let live = |case: Case| case.cover(|copy| self.fleet.holder(copy.device).is_reporting());
        let Some(case) = self.case(block).filter(|case| case.record.sealed && !case.rule.frozen) else { return false };
        let cover = live(case);
        let as_good = |old: Case| cover.nodes() >= live(old).nodes().min(old.rule.replicas);
        cover.shortfall(case.rule) == 0 && replaces.filter_map(|old| self.case(old)).all(as_good)
    }

    /// Whether no node that is up has a whole copy of `block`, so that it can get no more.
    pub fn is_unreadable(&self, block: BlockId) -> bool {
        self.mending.troubles.get(&block).is_some_and(|trouble| trouble.unreadable)
    }

    /// The blocks that compaction should leave alone, as durability has work to do on them. Absent until that is known.
    pub fn unfit_for_compaction(&self) -> Option<HashSet<BlockId>> {
        let lacking = self.mending.troubles.iter().filter(|(_, trouble)| trouble.lacking > 0);
        (self.fleet.settled && !self.mending.is_scanning()).then(|| lacking.map(|(&id, _)| id).collect())
    }
}
