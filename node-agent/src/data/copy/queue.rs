//! The orders in hand: which copy starts next on each device, and how each order ended. It is given the time.

use std::collections::BTreeMap;
use std::time::Instant;

use drover_model::{DeviceId, VolumeId};
use drover_policy::pfimbi::{Announcement, Backlog, Rank};
use drover_proto::control::{Action, MAX_OPEN_ORDERS, Order, Purpose};

/// With a transfer's `CREDIT_BYTES` these bound what is received and not yet written.
const COPIES_PER_DEVICE: usize = 3;
pub const COPIES_PER_NODE: usize = 12;
/// The pipeline position of copies that no policy asks for.
const LAST_POSITION: Rank = Rank::Position(u8::MAX);

#[derive(Default)]
struct DeviceQueue {
    backlog: Backlog<Order>,
    waiting: usize,
    running: usize,
}

#[derive(Default)]
pub struct OrderQueue {
    /// With its outcome once it has one. It stays until the operator has heard of that.
    in_hand: BTreeMap<u64, Option<Result<(), String>>>,
    queues: BTreeMap<Option<DeviceId>, DeviceQueue>,
}

/// The device, volume, rank and size of an order that makes a copy.
pub fn demands(action: &Action) -> Option<(Option<DeviceId>, VolumeId, Rank, u32)> {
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

impl OrderQueue {
    /// Takes an order in hand, unless it is there already or there are too many. The operator takes an order that we
    /// leave out as one that never arrived.
    pub fn admit(&mut self, id: u64) -> bool {
        if self.in_hand.contains_key(&id) || self.in_hand.len() >= 2 * MAX_OPEN_ORDERS {
            return false;
        }
        self.in_hand.insert(id, None);
        true
    }

    pub fn push_copy(&mut self, device: Option<DeviceId>, copy: Announcement<Order>) {
        let queue = self.queues.entry(device).or_default();
        queue.backlog.push(copy);
        queue.waiting += 1;
    }

    /// The next copy that may start, which counts as running until `end_copy`.
    pub fn start_copy(&mut self, now: Instant) -> Option<(Option<DeviceId>, Announcement<Order>)> {
        if self.queues.values().map(|queue| queue.running).sum::<usize>() >= COPIES_PER_NODE {
            return None;
        }
        let ready = self.queues.iter_mut().filter(|(_, q)| q.waiting > 0 && q.running < COPIES_PER_DEVICE);
        let (&device, queue) = ready.min_by_key(|(_, queue)| (queue.running, fastrand::u32(..)))?;
        let next = queue.backlog.pop(now)?;
        (queue.waiting, queue.running) = (queue.waiting - 1, queue.running + 1);
        Some((device, next))
    }

    pub fn end_copy(&mut self, device: Option<DeviceId>) {
        self.queues.entry(device).or_default().running -= 1;
        self.queues.retain(|_, queue| queue.waiting + queue.running > 0);
    }

    pub fn handle_outcome(&mut self, id: u64, outcome: Result<(), String>) {
        self.in_hand.insert(id, Some(outcome));
    }

    pub fn progress(&self) -> (Vec<u64>, Vec<(u64, Option<String>)>) {
        let (mut open, mut finished) = (Vec::new(), Vec::new());
        for (&id, outcome) in &self.in_hand {
            match outcome {
                None => open.push(id),
                Some(outcome) => finished.push((id, outcome.clone().err())),
            }
        }
        (open, finished)
    }

    pub fn acknowledge(&mut self, ended: &[u64]) {
        ended.iter().for_each(|id| drop(self.in_hand.remove(id)));
    }
}
