//! What agents are told: orders for what is wanted, as far as the guard allows, and their view of the cluster.

mod caches;
mod dispatch;
mod drops;
mod ledger;
mod release;
mod review;
mod steps;
mod versioned;
mod view;

use drover_policy::cache::Relays;

pub use self::caches::direct;
pub use self::ledger::{Compacted, Ledger};
use self::view::Views;
pub use self::view::{is_our_view, room_beside};
use crate::cluster::{Cluster, NodeIx};
use crate::desired::Desired;
use crate::guard::Guard;

#[derive(Default)]
pub struct Orders {
    pub ledger: Ledger,
    pub relays: Relays<NodeIx>,
    pub views: Views,
}

/// Gives and ends orders. It borrows the earlier layers for one call, as an order leaves its mark on each.
pub struct Dispatcher<'a> {
    cluster: &'a mut Cluster,
    desired: &'a mut Desired,
    guard: &'a mut Guard,
    ledger: &'a mut Ledger,
}

impl Orders {
    pub fn dispatcher<'a>(
        &'a mut self,
        cluster: &'a mut Cluster,
        desired: &'a mut Desired,
        guard: &'a mut Guard,
    ) -> Dispatcher<'a> {
        Dispatcher { cluster, desired, guard, ledger: &mut self.ledger }
    }
}
