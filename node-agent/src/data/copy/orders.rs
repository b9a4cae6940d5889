//! The operator's orders in hand: which runs next on each device, and how each ended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use drover_model::{DeviceId, VolumeId};
use drover_policy::pfimbi::{Announcement, Backlog, Rank};
use drover_proto::control::{Action, MAX_OPEN_ORDERS, Order, Purpose};
use drover_store::StoreError;
use parking_lot::Mutex;

use super::workers::Workers;
use super::{Shared, metrics, pull};

/// With [`pull::CREDIT_BYTES`] these bound what is received and not yet written.
const COPIES_PER_DEVICE: usize = 3;
const COPIES_PER_NODE: usize = 12;
/// Keeps a heartbeat within one frame when every order has failed.
const MAX_CAUSE_CHARS: usize = 400;
const CHECKS_PER_NODE: usize = 4;
/// Space waits for checks, so on a busy device they get the share that repair has.
const CHECK_ONE_IN: u32 = 4;
/// The pipeline position of copies that no policy asks for.
const LAST_POSITION: Rank = Rank::Position(u8::MAX);

#[derive(Default)]
struct Queue {
    backlog: Backlog<Order>,
    waiting: usize,
    running: usize,
}

#[derive(Default)]
struct State {
    /// With its outcome once it has one. It stays until the operator has heard of that.
    in_hand: BTreeMap<u64, Option<Result<(), String>>>,
    queues: BTreeMap<Option<DeviceId>, Queue>,
}

pub struct Orders {
    state: Mutex<State>,
    copiers: Workers,
    droppers: Workers,
    checkers: Workers,
    last_copies: AtomicUsize,
}

impl Default for Orders {
    fn default() -> Self {
        let (copiers, droppers) = (Workers::new("pull", COPIES_PER_NODE), Workers::new("drop", 2));
        let checkers = Workers::new("check", CHECKS_PER_NODE);
        Self { state: Mutex::default(), copiers, droppers, checkers, last_copies: AtomicUsize::new(0) }
    }
}

/// The device, volume, rank and size of an order that makes a copy.
fn demands(action: &Action) -> Option<(Option<DeviceId>, VolumeId, Rank, u32)> {
    match action {
        Action::Pull(pull) => {
            let rank = match pull.purpose {
                Purpose::LastCopy => Rank::LastCopy,
                _ if pull.soon => Rank::Soon,
                Purpose::Repair | Purpose::Replicate => Rank::Position(pull.position),
                Purpose::Move | Purpose::Extra => LAST_POSITION,
            };
            Some((pull.device, pull.volume, rank, pull.len))
        }
        Action::Compact { volume, parts, .. } => {
            Some((None, *volume, LAST_POSITION, parts.iter().fold(0, |sum: u32, part| sum.saturating_add(part.len))))
        }
        Action::Drop { .. } | Action::Check { .. } => None,
    }
}

impl Orders {
    /// Whether a block's last copy waits to be copied. Then no copy ahead of it is held back.
    pub fn is_pressed(&self) -> bool {
        self.last_copies.load(Ordering::Relaxed) > 0
    }

    /// The ids of the open orders, and the orders that have ended.
    pub fn progress(&self) -> (Vec<u64>, Vec<(u64, Option<String>)>) {
        let (mut open, mut finished) = (Vec::new(), Vec::new());
        for (&id, outcome) in &self.state.lock().in_hand {
            match outcome {
                None => open.push(id),
                Some(outcome) => finished.push((id, outcome.clone().err())),
            }
        }
        (open, finished)
    }

    pub fn acknowledge(&self, ended: &[u64]) {
        let mut state = self.state.lock();
        ended.iter().for_each(|id| drop(state.in_hand.remove(id)));
    }

    pub fn accept(&self, shared: &Arc<Shared>, orders: Vec<Order>) {
        let (cluster, mut state) = (shared.cluster(), self.state.lock());
        for order in orders {
            // The operator takes an order that we leave out as one that never arrived.
            if state.in_hand.contains_key(&order.id) || state.in_hand.len() >= 2 * MAX_OPEN_ORDERS {
                continue;
            }
            state.in_hand.insert(order.id, None);
            let Some((device, flow, mut rank, bytes)) = demands(&order.action) else {
                let shared = shared.clone();
                let workers =
                    if matches!(order.action, Action::Check { .. }) { &self.checkers } else { &self.droppers };
                workers.submit(move || shared.orders.carry_out(&shared, &order));
                continue;
            };
            let policy = cluster.volume(flow).map(|volume| volume.policy());
            if rank == Rank::LastCopy {
                self.last_copies.fetch_add(1, Ordering::Relaxed);
            } else if policy.is_some_and(|policy| !policy.transfers.flow_control)
                || matches!(&order.action, Action::Pull(pull) if shared.keeping.is_offered(pull.block))
            {
                rank = Rank::Soon;
            }
            metrics::BACKLOG_BYTES.with_label_values(metrics::NO_LABELS).add(bytes.into());
            let (queue, weight) = (state.queues.entry(device).or_default(), policy.map_or(1, |p| p.flow_weight));
            queue.backlog.push(Announcement { flow, weight, rank, bytes, at: Instant::now(), item: order });
            queue.waiting += 1;
        }
        self.start_copies(shared, &mut state);
    }

    fn start_copies(&self, shared: &Arc<Shared>, state: &mut State) {
        while state.queues.values().map(|queue| queue.running).sum::<usize>() < COPIES_PER_NODE {
            let ready = state.queues.iter_mut().filter(|(_, q)| q.waiting > 0 && q.running < COPIES_PER_DEVICE);
            let Some((&device, queue)) = ready.min_by_key(|(_, queue)| (queue.running, fastrand::u32(..))) else {
                return;
            };
            let Some(next) = queue.backlog.pop(Instant::now()) else { return };
            (queue.waiting, queue.running) = (queue.waiting - 1, queue.running + 1);
            let shared = shared.clone();
            self.copiers.submit(move || {
                let this = &shared.orders;
                this.carry_out(&shared, &next.item);
                metrics::BACKLOG_BYTES.with_label_values(metrics::NO_LABELS).sub(next.bytes.into());
                this.last_copies.fetch_sub((next.rank == Rank::LastCopy).into(), Ordering::Relaxed);
                let mut state = this.state.lock();
                state.queues.entry(device).or_default().running -= 1;
                state.queues.retain(|_, queue| queue.waiting + queue.running > 0);
                if !shared.is_stopped() {
                    this.start_copies(&shared, &mut state);
                }
            });
        }
    }

    fn carry_out(&self, shared: &Shared, order: &Order) {
        let (kind, outcome) = match &order.action {
            Action::Pull(order) => ("pull", pull::pull(shared, order)),
            Action::Compact { into, volume, parts } => ("compact", pull::compact(shared, *into, *volume, parts)),
            &Action::Check { block, device, len } => {
                ("check", pull::device(shared, device).and_then(|device| Ok(device.verify(block, len, CHECK_ONE_IN)?)))
            }
            // The catalog has given the block up, and this node has yet to make its changes anew from it.
            Action::Drop { block, .. } if shared.unsent.contains(*block) => {
                ("drop", Err(StoreError::Invalid("unsent changes on this node point into the block".into()).into()))
            }
            Action::Drop { block, device } => {
                ("drop", pull::device(shared, *device).and_then(|device| Ok(device.remove(*block)?)))
            }
        };
        metrics::ORDERS.with_label_values(&[kind, if outcome.is_ok() { "done" } else { "failed" }]).inc();
        let outcome = outcome.map_err(|error| error.to_string().chars().take(MAX_CAUSE_CHARS).collect::<String>());
        if let Err(error) = &outcome {
            tracing::info!(order = order.id, kind, error, "an order failed");
        }
        self.state.lock().in_hand.insert(order.id, Some(outcome));
        shared.news.notify_one();
    }
}
