//! Sending orders. Each is checked again as it leaves, so no drop gets past the guard.

use drover_model::Tier;
use drover_proto::control::{Action, MAX_OPEN_ORDERS, Order, Pull};

use super::Dispatcher;
use super::view::wire_bytes;
use crate::cluster::{Copy, Job, NodeIx, OpenOrder};
use crate::guard;

enum Release {
    Now(Action),
    Later,
    Never,
}

impl Dispatcher<'_> {
    /// Checks an order again as it is about to leave, for the policy or the copies may have changed.
    fn release(&self, order: &OpenOrder) -> Release {
        let (block, device) = (order.block, self.cluster.fleet[order.device].report.id);
        if !self.cluster.fleet[order.device].works() {
            return Release::Never;
        }
        let sound = |copy: &Copy| self.guard.proofs.is_sound(block, copy.device, order.serial);
        match &order.job {
            Job::Drop if guard::is_droppable(self.cluster, block, order.device, order.decided, sound) => {
                Release::Now(Action::Drop { block, device })
            }
            Job::Drop
                if guard::is_droppable(self.cluster, block, order.device, 0, |copy| {
                    guard::can_check(self.cluster, copy.device)
                }) =>
            {
                Release::Later
            }
            Job::Drop => Release::Never,
            Job::Check => {
                match self.cluster.block_state(block).filter(|_| guard::can_check(self.cluster, order.device)) {
                    Some(state) => Release::Now(Action::Check { block, device, len: state.record.len }),
                    None => Release::Never,
                }
            }
            &Job::Pull { purpose, volume, .. } => {
                let Some(state) = self.cluster.block_state(block) else { return Release::Never };
                let (sources, position) =
                    (self.cluster.sources(block, state), state.cover(|_| true).nodes().min(255) as u8);
                if sources.is_empty() {
                    return Release::Never;
                }
                let soon = self
                    .desired
                    .hints
                    .need(self.cluster, block, false)
                    .is_some_and(|need| need.is_soon() && self.cluster.fleet[order.device].tier() != Tier::Hdd);
                let (len, device) = (state.record.len, Some(device));
                Release::Now(Action::Pull(Pull { block, len, volume, device, sources, purpose, position, soon }))
            }
            Job::Compact { volume, parts } => {
                Release::Now(Action::Compact { into: block, volume: *volume, parts: parts.clone() })
            }
        }
    }

    /// The orders that are due, as far as they fit in `bytes`.
    pub fn release_orders(&mut self, index: NodeIx, mut bytes: usize) -> Vec<Order> {
        let node = &self.cluster.fleet[index];
        if !node.is_reporting() {
            return Vec::new();
        }
        let unsent: Vec<_> = node.orders.iter().filter(|(_, order)| order.sent.is_none()).map(|(&id, _)| id).collect();
        let room = MAX_OPEN_ORDERS.saturating_sub(node.foreign_orders + node.orders.len() - unsent.len());
        let (sequence, mut orders) = (node.sequence, Vec::new());
        for id in unsent.into_iter().take(room) {
            let order = &self.cluster.fleet[index].orders[&id];
            match self.release(order) {
                Release::Now(action) => {
                    let (order, serial) = (Order { id, action }, self.ledger.issued);
                    let Some(left) = bytes.checked_sub(wire_bytes(&order)) else { break };
                    self.cluster.fleet[index]
                        .orders
                        .entry(id)
                        .and_modify(|it| (it.sent, it.serial) = (Some(sequence), serial));
                    orders.push(order);
                    bytes = left;
                }
                Release::Later => self.check_witnesses(order.block, order.device, order.serial),
                Release::Never => self.close_order(index, id, None),
            }
        }
        orders
    }
}
