//! The room that compactions borrow from the devices' reserves.

use std::collections::BTreeMap;
use std::time::Duration;

use drover_model::BlockId;

use super::scope::Scope;
use crate::cluster::{Cluster, Cover, DeviceIx};

/// The room that a compaction has of the devices' reserves, from its order until the blocks that it replaces are gone.
pub struct Loan {
    pub(super) scope: Scope,
    pub(super) len: u64,
    pub(super) sources: Vec<BlockId>,
    /// This many of its copies take the place of others, and so give their room back.
    pub(super) copies: usize,
    pub(super) began: Duration,
    pub(super) ended: bool,
}

#[derive(Default)]
pub struct Loans {
    /// By the block that each compaction makes.
    pub(super) compactions: BTreeMap<BlockId, Loan>,
}

/// The loans of one scope.
#[derive(Default)]
pub(super) struct LoanTotals {
    pub lent_bytes: u64,
    /// Those of them that are not on all their devices yet.
    pub unplaced_bytes: u64,
    /// Of the blocks that running compactions are to free.
    pub replacing_bytes: u64,
}

impl Loans {
    pub fn open(&mut self, into: BlockId, loan: Loan) {
        self.compactions.insert(into, loan);
    }

    pub fn end(&mut self, into: BlockId) {
        self.compactions.entry(into).and_modify(|loan| loan.ended = true);
    }

    /// Whether the next copy of a block that is `placed` so far may lie in the reserve of `device`.
    pub(super) fn may_borrow(&self, cluster: &Cluster, id: BlockId, device: DeviceIx, placed: &Cover) -> bool {
        let loan = self.compactions.get(&id).filter(|loan| !loan.ended && placed.nodes() < loan.copies);
        loan.is_some_and(|loan| can_lend(cluster, loan, device))
    }

    pub(super) fn loan_totals(&self, cluster: &Cluster, scope: &Scope) -> LoanTotals {
        let mut loans = LoanTotals::default();
        for (&id, loan) in self.compactions.iter().filter(|(_, loan)| loan.scope == *scope) {
            loans.lent_bytes += loan.len;
            if !loan.ended {
                let placed =
                    cluster.blocks.map.get(&id).map_or(0, |block| block.copies.len() + block.incoming().count());
                loans.unplaced_bytes += if placed < loan.copies { loan.len } else { 0 };
                let sources =
                    loan.sources.iter().filter_map(|&id| cluster.block_state(id)).filter(|old| old.record.needed);
                loans.replacing_bytes += sources.map(|old| u64::from(old.record.len)).sum::<u64>();
            }
        }
        loans
    }
}

/// Whether `device` will have room for the new block once its copies of the old ones are gone.
pub(super) fn can_lend(cluster: &Cluster, loan: &Loan, device: DeviceIx) -> bool {
    let copies = loan.sources.iter().filter_map(|id| cluster.blocks.map.get(id)).flat_map(|block| &block.copies);
    let freed: u64 = copies.filter(|copy| copy.device == device).map(|copy| u64::from(copy.len)).sum();
    cluster.fleet[device].repair_room_bytes().saturating_add(freed) >= loan.len
}
