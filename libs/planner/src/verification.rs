//! Having copies read back from their disks before anything rests on them.
//!
//! A report says only what an agent believes. A file may have been deleted or have rotted since it last looked.

use std::time::Duration;

use drover_model::BlockId;
use drover_proto::control::MAX_OPEN_ORDERS;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::Planner;
use crate::blocks::Copy;
use crate::nodes::DeviceIx;
use crate::orders::Job;
use crate::redundancy::BlockState;

/// The window on one node's checks: what drops and pulls leave, less a few for compactions.
const MAX_CHECKS: usize = MAX_OPEN_ORDERS / 8 - 8;
/// Longer than a slow disk takes over a full window, or the first witness would expire while the last is read.
const PROOF_LIFE: Duration = Duration::from_secs(600);

type Witnesses = SmallVec<[DeviceIx; 4]>;

#[derive(Clone, Copy)]
pub enum Proof {
    Asked,
    /// The check was sent when `after` orders had been decided, and ended `at` that time.
    Sound {
        after: u64,
        at: Duration,
    },
}

#[derive(Default)]
pub struct Proofs(pub FxHashMap<(BlockId, DeviceIx), Proof>);

impl Proofs {
    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, proof| !matches!(proof, Proof::Sound { at, .. } if now >= *at + PROOF_LIFE));
    }
}

impl Planner {
    /// Whether the copy was found sound after order number `serial` was decided.
    pub(crate) fn is_sound(&self, block: BlockId, device: DeviceIx, serial: u64) -> bool {
        matches!(self.ledger.proofs.0.get(&(block, device)), Some(Proof::Sound { after, .. }) if *after >= serial)
    }

    /// An older agent cannot.
    pub(crate) fn can_check(&self, device: DeviceIx) -> bool {
        self.fleet.holder(device).revision > 0
    }

    fn checkable<'a>(&'a self, state: BlockState<'a>) -> impl Iterator<Item = &'a Copy> {
        let reports = |copy: &&Copy| self.fleet.holder(copy.device).is_reporting() && self.can_check(copy.device);
        state.block.copies.iter().filter(move |copy| state.is_usable(copy)).filter(reports)
    }

    /// The fewest copies on whose word the one on `device` could go.
    fn witnesses(&self, block: BlockId, device: DeviceIx) -> Option<Witnesses> {
        let state = self.block_state(block)?;
        let (copy, counted) = (state.block.copies.iter().find(|copy| copy.device == device)?, state.counted());
        let mut all: Witnesses = self.checkable(state).map(|other| other.device).collect();
        all.sort_by_key(|other| (self.fleet[*other].node != self.fleet[device].node, !counted.contains(other)));
        let enough = |&count: &usize| state.may_drop_for(copy, 0, |other| all[..count].contains(&other.device));
        let count = (1..=all.len()).find(enough)?;
        Some(all[..count].into())
    }

    fn order_check(&mut self, block: BlockId, device: DeviceIx, serial: u64) {
        if !matches!(self.ledger.proofs.0.get(&(block, device)), Some(Proof::Asked))
            && !self.is_sound(block, device, serial)
            && self.fleet.holder(device).checks < MAX_CHECKS
            && !self.repairs.is_held_back(block, device, self.now)
        {
            self.ledger.proofs.0.insert((block, device), Proof::Asked);
            self.open_order(block, device, Job::Check, None);
        }
    }

    /// Orders the checks that order number `serial`, to drop the copy on `device`, still waits for.
    pub(crate) fn check_witnesses(&mut self, block: BlockId, device: DeviceIx, serial: u64) {
        for witness in self.witnesses(block, device).unwrap_or_default() {
            self.order_check(block, witness, serial);
        }
    }

    /// Whether every copy of `block` on a node that reports has been read back. It orders the checks that are missing,
    /// and a copy that fails one is reported as damaged or gone.
    pub fn is_proven(&mut self, block: BlockId) -> bool {
        let Some(state) = self.block_state(block) else { return false };
        let copies: Witnesses = self.checkable(state).map(|copy| copy.device).collect();
        copies.iter().for_each(|&device| self.order_check(block, device, 0));
        copies.iter().all(|&device| self.is_sound(block, device, 0))
    }
}
