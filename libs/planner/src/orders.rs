//! Orders, from when they are decided until an agent says that they have ended.

use drover_model::{BlockId, NodeId, Span, Tier, VolumeId};
use drover_proto::control::{Action, MAX_OPEN_ORDERS, Order, Pull, Purpose};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Planner;
use crate::blocks::{Copy, Why, Work};
use crate::nodes::{DeviceIx, NodeIx};
use crate::redundancy::BlockState;
use crate::verification::{Proof, Proofs};
use crate::view::wire_bytes;

/// Windows on one node's orders. Each kind leaves room for the more urgent, and one volume's backlog for the others'.
const MAX_DROPS: usize = MAX_OPEN_ORDERS / 4;
const MAX_PULLS: usize = MAX_OPEN_ORDERS / 2;
const MAX_PULLS_OF_VOLUME: usize = 128;
const MAX_OPTIONAL_PULLS: usize = 32;
const LAST_COPY_RESERVE: usize = 128;
const MAX_SOURCES: usize = 8;

pub const KINDS: [&str; 7] = ["repair", "replicate", "move", "extra", "drop", "compact", "check"];

pub enum Job {
    Pull { purpose: Purpose, volume: VolumeId, len: u32 },
    Drop,
    Check,
    Compact { volume: VolumeId, parts: Vec<Span> },
}

pub struct OpenOrder {
    pub block: BlockId,
    pub device: DeviceIx,
    pub job: Job,
    /// The number of the last heartbeat, of any node, before it was decided.
    decided: u64,
    /// Its number among all orders. Once it is sent, that of the last one by then.
    serial: u64,
    /// The sequence number of the heartbeat whose answer carried it.
    pub sent: Option<u64>,
}

/// How an order to compact ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compacted {
    pub into: BlockId,
    pub outcome: Result<NodeId, String>,
}

#[derive(Default)]
pub struct Ledger {
    /// Counts the heartbeats of all nodes.
    pub beats: u64,
    issued: u64,
    pub proofs: Proofs,
    pub compacted: Vec<Compacted>,
    /// Orders that ended, by kind and success: how many, and their bytes.
    pub ended: FxHashMap<(&'static str, bool), (u64, u64)>,
    pub damaged_copies: u64,
    pub last_failure: Option<String>,
}

enum Release {
    Now(Action),
    Later,
    Never,
}

impl Job {
    fn kind(&self) -> &'static str {
        match self {
            Self::Pull { purpose: Purpose::LastCopy | Purpose::Repair, .. } => "repair",
            Self::Pull { purpose: Purpose::Replicate, .. } => "replicate",
            Self::Pull { purpose: Purpose::Move, .. } => "move",
            Self::Pull { purpose: Purpose::Extra, .. } => "extra",
            Self::Drop => "drop",
            Self::Check => "check",
            Self::Compact { .. } => "compact",
        }
    }

    fn incoming_bytes(&self) -> u64 {
        match self {
            Self::Pull { len, .. } => (*len).into(),
            Self::Drop | Self::Check => 0,
            Self::Compact { parts, .. } => parts.iter().map(|part| u64::from(part.len)).sum(),
        }
    }
}

impl Planner {
    pub(crate) fn has_room_for_pull(&self, node: NodeIx, volume: VolumeId, purpose: Purpose) -> bool {
        let node = &self.fleet[node];
        let (all, of_volume) =
            (node.orders.len() - node.drops - node.checks, node.pulls.get(&volume).copied().unwrap_or(0));
        match purpose {
            Purpose::LastCopy => all < MAX_PULLS + LAST_COPY_RESERVE && of_volume < 2 * MAX_PULLS_OF_VOLUME,
            Purpose::Repair | Purpose::Replicate => all < MAX_PULLS && of_volume < MAX_PULLS_OF_VOLUME,
            Purpose::Move | Purpose::Extra => all < MAX_OPTIONAL_PULLS,
        }
    }

    pub(crate) fn open_order(&mut self, block: BlockId, device: DeviceIx, job: Job, work: Option<Work>) {
        self.ledger.issued += 1;
        let serial = self.ledger.issued;
        let id = u64::from(self.run) << 32 | u64::from(serial as u32);
        if let Some(work) = work {
            self.blocks.map.entry(block).or_default().work.push((device, work));
        }
        self.fleet[device].orders += 1;
        self.fleet[device].incoming_bytes += job.incoming_bytes();
        let node = self.fleet[device].node;
        let node = &mut self.fleet[node];
        match job {
            Job::Pull { volume, .. } => *node.pulls.entry(volume).or_default() += 1,
            Job::Drop => node.drops += 1,
            Job::Check => node.checks += 1,
            Job::Compact { .. } => {}
        }
        node.orders.insert(id, OpenOrder { block, device, job, decided: self.ledger.beats, serial, sent: None });
    }

    /// `outcome` is absent for an order that was withdrawn, or whose end will never be known.
    fn close_order(&mut self, index: NodeIx, id: u64, outcome: Option<Result<(), String>>) {
        let node = &mut self.fleet[index];
        let Some(OpenOrder { block, device, job, serial, .. }) = node.orders.remove(&id) else { return };
        match job {
            Job::Pull { volume, .. } => {
                node.pulls.entry(volume).and_modify(|pulls| *pulls -= 1);
                node.pulls.retain(|_, pulls| *pulls > 0);
            }
            Job::Drop => node.drops -= 1,
            Job::Check => {
                node.checks -= 1;
                match outcome {
                    Some(Ok(())) => {
                        self.ledger.proofs.0.insert((block, device), Proof::Sound { after: serial, at: self.now })
                    }
                    _ => self.ledger.proofs.0.remove(&(block, device)),
                };
            }
            Job::Compact { .. } => {
                let outcome = outcome.clone().unwrap_or_else(|| Err(format!("{} lost the order", node.id)));
                self.ledger.compacted.push(Compacted { into: block, outcome: outcome.map(|()| node.id.clone()) });
            }
        }
        self.fleet[device].orders -= 1;
        self.fleet[device].incoming_bytes -= job.incoming_bytes();
        if let Some(entry) =
            self.blocks.map.get_mut(&block).filter(|_| !matches!(job, Job::Compact { .. } | Job::Check))
        {
            entry.work.retain(|(on, _)| *on != device);
            self.repairs.touch(block);
        }
        let Some(outcome) = outcome else { return };
        let (count, bytes) = self.ledger.ended.entry((job.kind(), outcome.is_ok())).or_default();
        (*count, *bytes) = (*count + 1, *bytes + job.incoming_bytes());
        match outcome {
            Ok(()) if matches!(job, Job::Drop) => self.remove_copy(block, device),
            Ok(()) => {}
            Err(cause) => {
                let (node, kind) = (&self.fleet[index].id, job.kind());
                self.ledger.last_failure = Some(format!("{node} could not {kind} block {block}: {cause}"));
                if self.blocks.map.contains_key(&block) {
                    self.repairs.failed(block, device, self.now);
                }
            }
        }
    }

    pub(crate) fn order_pull(
        &mut self,
        id: BlockId,
        to: DeviceIx,
        purpose: Purpose,
        why: Why,
        replaces: Option<DeviceIx>,
    ) {
        let Some(state) = self.block_state(id) else { return };
        let job = Job::Pull { purpose, volume: state.rule.volume, len: state.record.len };
        self.open_order(id, to, job, Some(Work::Pull { why, replaces }));
        self.charge(id);
    }

    /// Whether the copy may go, believing only heartbeats later than number `since`, and only copies that are `sound`.
    fn is_droppable(&self, id: BlockId, device: DeviceIx, since: u64, sound: impl Fn(&Copy) -> bool) -> bool {
        let Some(block) = self.blocks.map.get(&id) else { return false };
        let Some(copy) = block.copies.iter().find(|copy| copy.device == device) else { return false };
        match &block.record {
            None => block.garbage && self.fleet.surveyed,
            Some(_) => self.block_state(id).is_some_and(|state| state.may_drop_for(copy, since, sound)),
        }
    }

    /// From now on the copy counts for nothing. The order is sent once the others have been read back.
    pub(crate) fn propose_drop(&mut self, id: BlockId, device: DeviceIx) {
        let node = self.fleet.holder(device);
        let idle = self.blocks.map.get(&id).is_some_and(|block| block.work_on(device).is_none());
        if idle
            && node.is_reporting()
            && node.drops < MAX_DROPS
            && !self.repairs.is_held_back(id, device, self.now)
            && self.is_droppable(id, device, 0, |copy| self.can_check(copy.device))
        {
            self.open_order(id, device, Job::Drop, Some(Work::Drop));
            self.check_witnesses(id, device, self.ledger.issued);
        }
    }

    /// The nodes to pull a block from: whole copies first, the newest first. Damaged ones may still make a whole.
    pub(crate) fn sources(&self, state: BlockState) -> Vec<NodeId> {
        let readable =
            |copy: &&Copy| state.is_up(copy) && self.fleet[copy.device].works() && copy.len >= state.record.len;
        let mut copies: Vec<_> = state.block.copies.iter().rev().filter(readable).collect();
        copies.sort_by_key(|copy| (copy.damaged, state.block.is_dropping(copy)));
        if let [only] = copies[..]
            && only.damaged
        {
            return Vec::new();
        }
        let mut sources = Vec::new();
        for node in copies.into_iter().map(|copy| &self.fleet.holder(copy.device).id) {
            if sources.len() < MAX_SOURCES && !sources.contains(node) {
                sources.push(node.clone());
            }
        }
        sources
    }

    pub(crate) fn settle_orders(&mut self, index: NodeIx, open: &[u64], finished: Vec<(u64, Option<String>)>) {
        for (id, failure) in finished {
            self.close_order(index, id, Some(failure.map_or(Ok(()), Err)));
        }
        let (node, open) = (&mut self.fleet[index], open.iter().collect::<FxHashSet<_>>());
        node.foreign_orders = open.iter().filter(|id| !node.orders.contains_key(id)).count();
        // A heartbeat that is sent twice says nothing of what the answer to its twin carried.
        let missed =
            |id: &u64, order: &OpenOrder| order.sent.is_some_and(|sent| sent < node.sequence) && !open.contains(id);
        let missed: Vec<_> = node.orders.iter().filter(|(id, order)| missed(id, order)).map(|(&id, _)| id).collect();
        missed.into_iter().for_each(|id| self.close_order(index, id, None));
    }

    /// Any that the agent still has show up as foreign, and it vouches for nothing until they end.
    pub(crate) fn forget_orders(&mut self, index: NodeIx) {
        for id in self.fleet[index].orders.keys().copied().collect::<Vec<_>>() {
            self.close_order(index, id, None);
        }
    }

    /// The room that they have borrowed is needed for others.
    pub(crate) fn withdraw_compactions_if_down(&mut self, index: NodeIx) {
        let node = &self.fleet[index];
        let orders = node.orders.iter().filter(|(_, order)| !node.up && matches!(order.job, Job::Compact { .. }));
        for id in orders.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close_order(index, id, None);
        }
    }

    /// Checks an order again as it is about to leave, for the policy or the copies may have changed.
    fn release(&self, order: &OpenOrder) -> Release {
        let (block, device) = (order.block, self.fleet[order.device].report.id);
        if !self.fleet[order.device].works() {
            return Release::Never;
        }
        let sound = |copy: &Copy| self.is_sound(block, copy.device, order.serial);
        match &order.job {
            Job::Drop if self.is_droppable(block, order.device, order.decided, sound) => {
                Release::Now(Action::Drop { block, device })
            }
            Job::Drop if self.is_droppable(block, order.device, 0, |copy| self.can_check(copy.device)) => {
                Release::Later
            }
            Job::Drop => Release::Never,
            Job::Check => match self.block_state(block).filter(|_| self.can_check(order.device)) {
                Some(state) => Release::Now(Action::Check { block, device, len: state.record.len }),
                None => Release::Never,
            },
            &Job::Pull { purpose, volume, .. } => {
                let Some(state) = self.block_state(block) else { return Release::Never };
                let (sources, position) = (self.sources(state), state.cover(|_| true).nodes().min(255) as u8);
                if sources.is_empty() {
                    return Release::Never;
                }
                let soon = self
                    .need(block, false)
                    .is_some_and(|need| need.is_soon() && self.fleet[order.device].tier() != Tier::Hdd);
                let (len, device) = (state.record.len, Some(device));
                Release::Now(Action::Pull(Pull { block, len, volume, device, sources, purpose, position, soon }))
            }
            Job::Compact { volume, parts } => {
                Release::Now(Action::Compact { into: block, volume: *volume, parts: parts.clone() })
            }
        }
    }

    /// The orders that are due, as far as they fit in `bytes`.
    pub(crate) fn release_orders(&mut self, index: NodeIx, mut bytes: usize) -> Vec<Order> {
        let node = &self.fleet[index];
        if !node.is_reporting() {
            return Vec::new();
        }
        let unsent: Vec<_> = node.orders.iter().filter(|(_, order)| order.sent.is_none()).map(|(&id, _)| id).collect();
        let room = MAX_OPEN_ORDERS.saturating_sub(node.foreign_orders + node.orders.len() - unsent.len());
        let (sequence, mut orders) = (node.sequence, Vec::new());
        for id in unsent.into_iter().take(room) {
            let order = &self.fleet[index].orders[&id];
            match self.release(order) {
                Release::Now(action) => {
                    let (order, serial) = (Order { id, action }, self.ledger.issued);
                    let Some(left) = bytes.checked_sub(wire_bytes(&order)) else { break };
                    self.fleet[index].orders.entry(id).and_modify(|it| (it.sent, it.serial) = (Some(sequence), serial));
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
