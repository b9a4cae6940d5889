//! The books of this node's cache: which blocks it has, under which budget, and who waits to read them.
//!
//! It does no I/O, and is given the time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use drover_model::{BlockId, VolumeId};
use drover_policy::cache::{Claim, Ledger, PIECE_BYTES, Pieces};
use drover_proto::cache::{Allowance, BudgetUse};
use rustc_hash::{FxHashMap, FxHashSet};

/// A node that is taking data in asks for at least this much beyond what it holds.
const LEAST_GROWTH_BYTES: u64 = 64 << 20;
/// What it was offered is forgotten at this rate.
const HALF_LIFE: Duration = Duration::from_secs(1);
/// Counting what is idle takes a look at every block.
const RECOUNT_AFTER: Duration = Duration::from_secs(5);
/// Until the operator has named one.
const USUAL_WINDOW: Duration = Duration::from_secs(3600);

pub struct Account {
    pub ledger: Ledger<BlockId>,
    pub allowed_bytes: u64,
    /// There is no use in asking for more.
    pub is_final: bool,
    /// What it was offered lately, and when that was counted.
    offered: (f64, Duration),
    /// What it holds and does not use, and when that was counted.
    idle: Option<(u64, Duration)>,
}

impl Account {
    fn offered_bytes(&self, now: Duration) -> f64 {
        self.offered.0 * 0.5f64.powf(now.saturating_sub(self.offered.1).div_duration_f64(HALF_LIFE))
    }

    pub fn note_offer(&mut self, bytes: u64, now: Duration) {
        self.offered = (self.offered_bytes(now) + bytes as f64, now);
    }
}

pub struct Held<D> {
    pub device: D,
    pub volume: VolumeId,
    pub budget: Arc<str>,
}

/// Pieces of a block that an errand has made ready for their reader.
#[derive(Default)]
struct Awaited {
    errand: u64,
    unread: Pieces,
    /// Those of them that had to be moved.
    moved: Pieces,
}

pub struct Accounts<D> {
    pub blocks: FxHashMap<BlockId, Held<D>>,
    budgets: FxHashMap<Arc<str>, Account>,
    awaited: FxHashMap<BlockId, Awaited>,
    /// By errand: how much of what it moved has been read.
    pub read_bytes: FxHashMap<u64, u64>,
    /// The blocks of which the operator has yet to hear.
    pub untold: FxHashSet<BlockId>,
    /// The blocks of which the node has got a copy since.
    pub replaced: FxHashSet<BlockId>,
    /// Absent until the operator has said what is allowed.
    pub keeps_reads: Option<bool>,
    /// How many more allowances may be from before the operator heard of blocks that were found.
    outdated_allowances: u8,
}

impl<D> Default for Accounts<D> {
    fn default() -> Self {
        let (blocks, budgets, awaited, read_bytes, untold, replaced) = Default::default();
        Self { blocks, budgets, awaited, read_bytes, untold, replaced, keeps_reads: None, outdated_allowances: 0 }
    }
}

impl<D> Accounts<D> {
    pub fn account(&mut self, budget: &str) -> &mut Account {
        let name = self.budgets.get_key_value(budget).map_or_else(|| budget.into(), |(name, _)| name.clone());
        // The operator names every budget that there is.
        let is_final = self.keeps_reads.is_some();
        let new = || Account {
            ledger: Ledger::new(USUAL_WINDOW),
            allowed_bytes: 0,
            is_final,
            offered: Default::default(),
            idle: None,
        };
        self.budgets.entry(name).or_insert_with(new)
    }

    pub fn remove(&mut self, block: BlockId) -> Option<Held<D>> {
        let held = self.blocks.remove(&block)?;
        self.account(&held.budget).ledger.set(block, 0, Duration::ZERO);
        self.untold.insert(block);
        Some(held)
    }

    /// Notes how much of a block is held, and which budget pays for it.
    pub fn set(&mut self, block: BlockId, (device, volume): (D, VolumeId), budget: &str, bytes: u64, now: Duration) {
        if self.blocks.get(&block).is_some_and(|held| *held.budget != *budget) {
            self.remove(block);
        }
        self.account(budget).ledger.set(block, bytes, now);
        let budget = self.budgets.get_key_value(budget).map_or_else(|| budget.into(), |(name, _)| name.clone());
        self.blocks.insert(block, Held { device, volume, budget });
        self.untold.insert(block);
    }

    /// As [`Self::set`], for what a device has. If that is news, nothing is in excess until the operator has weighed it.
    pub fn set_found(&mut self, block: BlockId, place: (D, VolumeId), budget: &str, bytes: u64, now: Duration) {
        if self.blocks.get(&block).is_none_or(|held| *held.budget != *budget) {
            self.outdated_allowances = 2;
        }
        self.set(block, place, budget, bytes, now);
    }

    pub fn has_news(&self) -> bool {
        self.outdated_allowances > 0
    }

    fn ledger_of(&mut self, block: BlockId) -> Option<&mut Ledger<BlockId>> {
        Some(&mut self.budgets.get_mut(&self.blocks.get(&block)?.budget)?.ledger)
    }

    pub fn touch(&mut self, block: BlockId, now: Duration) {
        self.ledger_of(block).into_iter().for_each(|ledger| ledger.touch(block, now));
    }

    pub fn retire(&mut self, block: BlockId) {
        self.ledger_of(block).into_iter().for_each(|ledger| ledger.retire(block));
    }

    /// A program has read these bytes from the cache.
    pub fn note_read(&mut self, block: BlockId, bytes: Range<u32>, now: Duration) {
        self.ledger_of(block).into_iter().for_each(|ledger| ledger.hit(block, bytes.len() as u64, now));
        let Some(awaited) = self.awaited.get_mut(&block) else { return };
        let used = awaited.moved.remove(Pieces::touched_by(bytes.clone()));
        *self.read_bytes.entry(awaited.errand).or_default() += u64::from(used * PIECE_BYTES);
        awaited.unread.remove(Pieces::touched_by(bytes));
        if awaited.unread.count() == 0 {
            self.awaited.remove(&block);
        }
    }

    /// Keeps the block from giving way until these bytes have been read, or the errand has ended.
    pub fn await_reader(&mut self, errand: u64, block: BlockId, bytes: Range<u32>, was_moved: bool) {
        let awaited = self.awaited.entry(block).or_default();
        if was_moved || awaited.moved.count() == 0 {
            awaited.errand = errand;
        }
        awaited.unread.insert(Pieces::touched_by(bytes.clone()));
        was_moved.then(|| awaited.moved.insert(Pieces::touched_by(bytes)));
    }

    pub fn end_errand(&mut self, errand: u64) {
        self.awaited.retain(|_, awaited| awaited.errand != errand);
        self.read_bytes.remove(&errand);
    }

    /// The blocks that must go for `wanted` to fit in `limit_bytes`, or none if they may not.
    pub fn make_room(
        &mut self,
        budget: &str,
        wanted: (BlockId, u64),
        claim: Claim,
        limit_bytes: u64,
        now: Duration,
    ) -> Option<Vec<BlockId>> {
        let is_awaited = |block| self.awaited.contains_key(&block);
        self.budgets.get_mut(budget)?.ledger.make_room(wanted, claim, limit_bytes, is_awaited, now)
    }

    pub fn allow(&mut self, allowances: &[Allowance], keeps_reads: bool) {
        (self.keeps_reads, self.outdated_allowances) = (Some(keeps_reads), self.outdated_allowances.saturating_sub(1));
        self.budgets.values_mut().for_each(|account| (account.allowed_bytes, account.is_final) = (0, true));
        for allowance in allowances {
            let account = self.account(&allowance.budget);
            (account.allowed_bytes, account.is_final) = (allowance.bytes, allowance.is_final);
            account.ledger.window = allowance.window;
        }
        self.budgets.retain(|name, it| it.ledger.held_bytes() > 0 || allowances.iter().any(|it| *it.budget == **name));
    }

    /// The blocks that the allowances no longer cover.
    pub fn take_excess(&mut self) -> Vec<BlockId> {
        let accounts = self.budgets.values_mut().filter(|_| self.outdated_allowances == 0);
        accounts.flat_map(|account| account.ledger.shrink(account.allowed_bytes)).collect()
    }

    /// `room_bytes` is what the disks could still take.
    pub fn uses(&mut self, room_bytes: u64, now: Duration) -> Vec<BudgetUse> {
        let describe = |(budget, account): (&Arc<str>, &mut Account)| {
            let held_bytes = account.ledger.held_bytes();
            account.idle.take_if(|(_, counted)| now >= *counted + RECOUNT_AFTER);
            let (idle_bytes, _) =
                *account.idle.get_or_insert_with(|| (held_bytes - account.ledger.active_bytes(now), now));
            let offered = account.offered_bytes(now) as u64;
            let growth_bytes = if offered < PIECE_BYTES.into() { 0 } else { LEAST_GROWTH_BYTES.max(2 * offered) };
            BudgetUse {
                budget: budget.to_string(),
                held_bytes,
                active_bytes: held_bytes.saturating_sub(idle_bytes),
                growth_bytes: growth_bytes.min(room_bytes),
            }
        };
        self.budgets.iter_mut().map(describe).filter(|used| used.held_bytes + used.growth_bytes > 0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn holding(blocks: Range<u64>) -> Accounts<()> {
        let mut accounts = Accounts::default();
        blocks.for_each(|id| accounts.set_found(BlockId(id), ((), VolumeId(1)), "b", MIB, Duration::from_secs(id)));
        accounts
    }

    #[test]
    fn nothing_goes_before_the_operator_has_heard_of_it_and_then_the_oldest_does() {
        let mut accounts = holding(0..3);
        accounts.allow(&[], true);
        assert_eq!(accounts.take_excess(), [], "that may answer a report from before they were found");
        accounts.allow(&[Allowance { budget: "b".into(), bytes: 2 * MIB, is_final: true, window: USUAL_WINDOW }], true);
        assert_eq!(accounts.take_excess(), [BlockId(0)]);
        accounts.allow(&[], true);
        assert_eq!(accounts.take_excess(), [BlockId(1), BlockId(2)]);
    }

    #[test]
    fn nobody_waits_for_a_budget_that_the_operator_does_not_know() {
        let mut accounts = holding(0..0);
        assert!(!accounts.account("b").is_final);
        accounts.allow(&[], true);
        assert!(accounts.account("b").is_final);
    }

    #[test]
    fn what_an_errand_brought_stays_until_it_is_read_and_counts_once() {
        let (mut accounts, now) = (holding(0..1), Duration::from_secs(9));
        let room = |accounts: &mut Accounts<()>| accounts.make_room("b", (BlockId(7), MIB), Claim::Requested, MIB, now);
        accounts.await_reader(5, BlockId(0), 0..PIECE_BYTES, false);
        accounts.await_reader(5, BlockId(0), PIECE_BYTES..3 * PIECE_BYTES, true);
        [0..2 * PIECE_BYTES, 0..PIECE_BYTES + 1].into_iter().for_each(|it| accounts.note_read(BlockId(0), it, now));
        assert_eq!((accounts.read_bytes[&5], room(&mut accounts)), (PIECE_BYTES.into(), None));
        accounts.note_read(BlockId(0), 2 * PIECE_BYTES..2 * PIECE_BYTES + 1, now);
        assert_eq!(room(&mut accounts), Some(vec![BlockId(0)]));
    }
}
