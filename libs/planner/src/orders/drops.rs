//! Orders to drop a copy, and the checks of the other copies that come first.

use drover_model::BlockId;
use drover_proto::control::MAX_OPEN_ORDERS;

use super::Dispatcher;
use crate::cluster::{DeviceIx, Job, Work};
use crate::guard::{self, Witnesses};

/// The window on one node's checks: what drops and pulls leave, less a few for compactions.
const MAX_CHECKS: usize = MAX_OPEN_ORDERS / 8 - 8;
/// Windows on one node's orders. Each kind leaves room for the more urgent, and one volume's backlog for the others'.
const MAX_DROPS: usize = MAX_OPEN_ORDERS / 4;

impl Dispatcher<'_> {
    fn order_check(&mut self, block: BlockId, device: DeviceIx, serial: u64) {
        if !self.guard.proofs.is_asked(block, device)
            && !self.guard.proofs.is_sound(block, device, serial)
            && self.cluster.fleet.holder(device).checks < MAX_CHECKS
            && !self.desired.repairs.is_held_back(block, device, self.cluster.now)
        {
            self.guard.proofs.note_asked(block, device);
            self.open_order(block, device, Job::Check, None);
        }
    }

    /// Orders the checks that order number `serial`, to drop the copy on `device`, still waits for.
    pub(super) fn check_witnesses(&mut self, block: BlockId, device: DeviceIx, serial: u64) {
        for witness in guard::witnesses(self.cluster, block, device).unwrap_or_default() {
            self.order_check(block, witness, serial);
        }
    }

    pub fn is_proven(&mut self, block: BlockId) -> bool {
        let Some(state) = self.cluster.block_state(block) else { return false };
        let copies: Witnesses = guard::checkable(self.cluster, state).map(|copy| copy.device).collect();
        copies.iter().for_each(|&device| self.order_check(block, device, 0));
        copies.iter().all(|&device| self.guard.proofs.is_sound(block, device, 0))
    }

    /// From now on the copy counts for nothing. The order is sent once the others have been read back.
    pub(super) fn propose_drop(&mut self, id: BlockId, device: DeviceIx) {
        let node = self.cluster.fleet.holder(device);
        let idle = self.cluster.blocks.map.get(&id).is_some_and(|block| block.work_on(device).is_none());
        if idle
            && node.is_reporting()
            && node.drops < MAX_DROPS
            && !self.desired.repairs.is_held_back(id, device, self.cluster.now)
            && guard::is_droppable(self.cluster, id, device, 0, |copy| guard::can_check(self.cluster, copy.device))
        {
            self.open_order(id, device, Job::Drop, Some(Work::Drop));
            self.check_witnesses(id, device, self.ledger.issued);
        }
    }
}
