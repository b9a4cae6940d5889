//! Reviewing each block when something about it changes, and ordering the copies and drops that it calls for.

use drover_model::BlockId;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::Dispatcher;
use crate::cluster::{Why, is_void};
use crate::desired::{Assessment, BATCH, Mismatch, NextCopy};

impl Dispatcher<'_> {
    pub fn review_touched(&mut self) {
        let mut ids: Vec<_> = self.cluster.changes.touched.iter().copied().take(BATCH).collect();
        if ids.len() == self.cluster.changes.touched.len() {
            self.cluster.changes.touched = FxHashSet::default();
        }
        ids.sort_unstable();
        for id in ids {
            self.cluster.changes.touched.remove(&id);
            self.review(id, false);
        }
    }

    /// Reviews a batch of the blocks that changes have touched, so that a status which follows one shows it.
    pub fn catch_up(&mut self) {
        self.desired.repairs.start_scan(&mut self.cluster.changes, &self.cluster.blocks);
        self.review_touched();
        for id in self.desired.repairs.take_scanned() {
            self.review(id, false);
        }
    }

    /// Catches up, and serves the blocks whose turn it is. Says whether more are waiting.
    pub fn review_blocks(&mut self) -> bool {
        self.catch_up();
        self.desired.repairs.take_retries(self.cluster).into_iter().for_each(|(_, id)| self.review(id, true));
        self.desired.repairs.is_behind(self.cluster)
    }

    /// Brings what is known of a block up to date, and gives the orders that it calls for.
    pub(super) fn review(&mut self, id: BlockId, in_turn: bool) {
        let Some(block) = self.cluster.blocks.map.get_mut(&id) else { return };
        block.remove_copies(&mut self.cluster.fleet, is_void);
        if let Some(node) = block.sole.take() {
            self.cluster.fleet[node].sole_copies -= 1;
        }
        self.guard.exposures.review_exposure(self.cluster, id);
        let Some(state) = self.cluster.block_state(id) else { return self.review_unruled(id) };
        let Assessment { counted, surplus, sole, completed, next, mismatch } =
            self.desired.repairs.assess(self.cluster, &self.desired.hints, &self.desired.loans, id, state, in_turn);
        if completed && state.rule.superlocal {
            self.desired.schedule.replan();
        }

        let Some(block) = self.cluster.blocks.map.get_mut(&id) else { return };
        for copy in block.copies.iter_mut().filter(|copy| counted.contains(&copy.device)) {
            copy.unwanted = false;
            // Until all reports are in, a later copy may have a better claim to count.
            if copy.why.is_extra() && self.cluster.fleet.settled {
                copy.why = Why::Policy;
            }
        }
        block.record.iter_mut().for_each(|record| record.fresh &= !completed);
        block.sole = sole;
        sole.into_iter().for_each(|node| self.cluster.fleet[node].sole_copies += 1);
        if let Some(NextCopy { device, purpose, why }) = next {
            if why == Why::Policy {
                self.desired.repairs.deal(self.cluster, id, device);
            }
            self.order_pull(id, device, purpose, why, None);
        }
        for &device in &surplus {
            self.propose_drop(id, device);
        }
        if mismatch.is_none() && self.desired.repairs.mismatches().contains_key(&id) && self.desired.hints.is_hinted(id)
        {
            self.desired.schedule.replan();
        }
        self.desired.repairs.file(id, mismatch);
        self.cluster.charge(id);
    }

    /// A block with no rule is left as it is, unless the catalog has called it garbage.
    fn review_unruled(&mut self, id: BlockId) {
        let Some(block) = self.cluster.blocks.map.get(&id) else { return };
        let mut to_drop = SmallVec::<[_; 4]>::new();
        if block.record.is_none() {
            if block.copies.is_empty() && block.work.is_empty() {
                self.cluster.blocks.map.remove(&id);
                self.cluster.blocks.strays.remove(&id);
            } else if block.garbage {
                let devices = block.copies.iter().map(|copy| copy.device);
                to_drop.extend(
                    devices
                        .filter(|&device| self.cluster.fleet[device].works() && self.cluster.fleet.holder(device).up),
                );
            } else if self.cluster.blocks.strays.insert(id) {
                self.cluster.blocks.new_strays.push(id);
            }
        }
        self.desired.repairs.file(id, (!to_drop.is_empty()).then_some(Mismatch::surplus(self.cluster.now)));
        to_drop.into_iter().for_each(|device| self.propose_drop(id, device));
    }
}
