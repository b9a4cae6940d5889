//! Carries out the operator's orders, each kind on threads of its own.

use std::sync::Arc;
use std::time::Instant;

use drover_fs::UnsentBlocks;
use drover_model::BlockId;
use drover_policy::pfimbi::{Announcement, Rank};
use drover_proto::control::{Action, Order};
use drover_store::StoreError;
use parking_lot::Mutex;

use super::compact::compact;
use super::pull::pull;
use super::queue::{COPIES_PER_NODE, OrderQueue, demands};
use super::transfer::Copier;
use crate::data::cache::DiskCache;
use crate::data::cluster::ClusterState;
use crate::data::metrics;
use crate::data::runtime::{HeartbeatTrigger, Lifecycle, Workers};

/// Keeps a heartbeat within one frame when every order has failed.
const MAX_CAUSE_CHARS: usize = 400;
const CHECKS_PER_NODE: usize = 4;
/// Space waits for checks, so on a busy device they get the share that repair has.
const CHECK_ONE_IN: u32 = 4;

pub struct Orders {
    copier: Copier,
    cache: Arc<DiskCache>,
    cluster: Arc<ClusterState>,
    lifecycle: Arc<Lifecycle>,
    heartbeat: HeartbeatTrigger,
    unsent: UnsentBlocks,
    queue: Mutex<OrderQueue>,
    pulling: Mutex<Vec<BlockId>>,
    copy_workers: Workers,
    drop_workers: Workers,
    check_workers: Workers,
}

impl Orders {
    pub fn new(
        copier: Copier,
        cache: &Arc<DiskCache>,
        cluster: &Arc<ClusterState>,
        lifecycle: &Arc<Lifecycle>,
        heartbeat: &HeartbeatTrigger,
        unsent: &UnsentBlocks,
    ) -> Arc<Self> {
        Arc::new(Self {
            copier,
            cache: cache.clone(),
            cluster: cluster.clone(),
            lifecycle: lifecycle.clone(),
            heartbeat: heartbeat.clone(),
            unsent: unsent.clone(),
            queue: Mutex::default(),
            pulling: Mutex::default(),
            copy_workers: Workers::new("pull", COPIES_PER_NODE),
            drop_workers: Workers::new("drop", 2),
            check_workers: Workers::new("check", CHECKS_PER_NODE),
        })
    }

    /// The ids of the open orders, and the orders that have ended.
    pub fn progress(&self) -> (Vec<u64>, Vec<(u64, Option<String>)>) {
        self.queue.lock().progress()
    }

    pub fn acknowledge(&self, ended: &[u64]) {
        self.queue.lock().acknowledge(ended);
    }

    /// Whether a copy of `block` is being made here right now.
    pub(super) fn is_pulling(&self, block: BlockId) -> bool {
        self.pulling.lock().contains(&block)
    }

    pub fn accept(self: &Arc<Self>, orders: Vec<Order>) {
        let (cluster, mut queue) = (self.cluster.view(), self.queue.lock());
        for order in orders {
            if !queue.admit(order.id) {
                continue;
            }
            let Some((device, flow, mut rank, bytes)) = demands(&order.action) else {
                let this = self.clone();
                let workers =
                    if matches!(order.action, Action::Check { .. }) { &self.check_workers } else { &self.drop_workers };
                workers.submit(move || this.carry_out(&order));
                continue;
            };
            let policy = cluster.volume(flow).map(|volume| volume.policy());
            if rank == Rank::LastCopy {
                self.copier.begin_last_copy();
            } else if policy.is_some_and(|policy| !policy.transfers.flow_control)
                || matches!(&order.action, Action::Pull(pull) if self.cache.has(pull.block, 0..pull.len))
            {
                rank = Rank::Soon;
            }
            metrics::BACKLOG_BYTES.with_label_values(metrics::NO_LABELS).add(bytes.into());
            let weight = policy.map_or(1, |policy| policy.flow_weight);
            queue.push_copy(device, Announcement { flow, weight, rank, bytes, at: Instant::now(), item: order });
        }
        self.start_copies(&mut queue);
    }

    fn start_copies(self: &Arc<Self>, queue: &mut OrderQueue) {
        while let Some((device, next)) = queue.start_copy(Instant::now()) {
            let this = self.clone();
            self.copy_workers.submit(move || {
                this.carry_out(&next.item);
                metrics::BACKLOG_BYTES.with_label_values(metrics::NO_LABELS).sub(next.bytes.into());
                if next.rank == Rank::LastCopy {
                    this.copier.end_last_copy();
                }
                let mut queue = this.queue.lock();
                queue.end_copy(device);
                if !this.lifecycle.is_stopped() {
                    this.start_copies(&mut queue);
                }
            });
        }
    }

    fn carry_out(&self, order: &Order) {
        let (kind, outcome) = match &order.action {
            Action::Pull(order) => {
                self.pulling.lock().push(order.block);
                let outcome = pull(&self.copier, order).map(|()| self.cache.note_copy(order.block));
                self.pulling.lock().retain(|&block| block != order.block);
                ("pull", outcome)
            }
            Action::Compact { into, volume, parts } => ("compact", compact(&self.copier, *into, *volume, parts)),
            &Action::Check { block, device, len } => {
                ("check", self.copier.device(device).and_then(|device| Ok(device.verify(block, len, CHECK_ONE_IN)?)))
            }
            // The catalog has given the block up, and this node has yet to make its changes anew from it.
            Action::Drop { block, .. } if self.unsent.contains(*block) => {
                ("drop", Err(StoreError::Invalid("unsent changes on this node point into the block".into()).into()))
            }
            Action::Drop { block, device } => {
                ("drop", self.copier.device(*device).and_then(|device| Ok(device.remove(*block)?)))
            }
        };
        metrics::ORDERS.with_label_values(&[kind, if outcome.is_ok() { "done" } else { "failed" }]).inc();
        let outcome = outcome.map_err(|error| error.to_string().chars().take(MAX_CAUSE_CHARS).collect::<String>());
        if let Err(error) = &outcome {
            tracing::info!(order = order.id, kind, error, "an order failed");
        }
        self.queue.lock().handle_outcome(order.id, outcome);
        self.heartbeat.fire();
    }
}
