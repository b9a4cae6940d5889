//! Orders, from when they are decided until an agent says that they have ended.

use drover_model::{BlockId, Span, VolumeId};
use drover_proto::control::Purpose;
use rustc_hash::FxHashSet;

use super::Dispatcher;
use super::ledger::Compacted;
use crate::cluster::{DeviceIx, Job, NodeIx, OpenOrder, Why, Work};
use crate::desired::{self, Compaction};

impl Dispatcher<'_> {
    pub fn order_compaction(&mut self, into: BlockId, volume: VolumeId, parts: &[Span]) -> bool {
        let Some(Compaction { device, loan, future_users }) = desired::place_compaction(self.cluster, volume, parts)
        else {
            return false;
        };
        self.cluster.blocks.future_users.insert(into, future_users);
        self.desired.loans.open(into, loan);
        self.open_order(into, device, Job::Compact { volume, parts: parts.to_vec() }, None);
        true
    }

    pub fn end_compaction(&mut self, into: BlockId) {
        self.cluster.blocks.future_users.remove(&into);
        self.cluster.caches.heirs.remove(&into);
        self.desired.loans.end(into);
    }

    pub(super) fn open_order(&mut self, block: BlockId, device: DeviceIx, job: Job, work: Option<Work>) {
        self.ledger.issued += 1;
        let serial = self.ledger.issued;
        let id = u64::from(self.cluster.run) << 32 | u64::from(serial as u32);
        if let Some(work) = work {
            self.cluster.blocks.map.entry(block).or_default().work.push((device, work));
        }
        self.cluster.fleet[device].orders += 1;
        self.cluster.fleet[device].incoming_bytes += job.incoming_bytes();
        let node = self.cluster.fleet[device].node;
        let node = &mut self.cluster.fleet[node];
        match job {
            Job::Pull { volume, .. } => *node.pulls.entry(volume).or_default() += 1,
            Job::Drop => node.drops += 1,
            Job::Check => node.checks += 1,
            Job::Compact { .. } => {}
        }
        node.orders.insert(id, OpenOrder { block, device, job, decided: self.cluster.heartbeats, serial, sent: None });
    }

    /// `outcome` is absent for an order that was withdrawn, or whose end will never be known.
    pub(super) fn close_order(&mut self, index: NodeIx, id: u64, outcome: Option<Result<(), String>>) {
        let node = &mut self.cluster.fleet[index];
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
                    Some(Ok(())) => self.guard.proofs.note_sound(block, device, serial, self.cluster.now),
                    _ => self.guard.proofs.forget(block, device),
                }
            }
            Job::Compact { .. } => {
                let outcome = outcome.clone().unwrap_or_else(|| Err(format!("{} lost the order", node.id)));
                self.ledger.compacted.push(Compacted { into: block, outcome: outcome.map(|()| node.id.clone()) });
            }
        }
        self.cluster.fleet[device].orders -= 1;
        self.cluster.fleet[device].incoming_bytes -= job.incoming_bytes();
        if let Some(entry) =
            self.cluster.blocks.map.get_mut(&block).filter(|_| !matches!(job, Job::Compact { .. } | Job::Check))
        {
            entry.work.retain(|(on, _)| *on != device);
            self.cluster.changes.touch(block);
        }
        let Some(outcome) = outcome else { return };
        let (count, bytes) = self.ledger.ended.entry((job.kind(), outcome.is_ok())).or_default();
        (*count, *bytes) = (*count + 1, *bytes + job.incoming_bytes());
        match outcome {
            Ok(()) if matches!(job, Job::Drop) => self.cluster.remove_copy(block, device),
            Ok(()) => {}
            Err(cause) => {
                let (node, kind) = (&self.cluster.fleet[index].id, job.kind());
                self.ledger.last_failure = Some(format!("{node} could not {kind} block {block}: {cause}"));
                if self.cluster.blocks.map.contains_key(&block) {
                    self.desired.repairs.failed(block, device, self.cluster.now);
                }
            }
        }
    }

    pub(super) fn order_pull(
        &mut self,
        id: BlockId,
        to: DeviceIx,
        purpose: Purpose,
        why: Why,
        replaces: Option<DeviceIx>,
    ) {
        let Some(state) = self.cluster.block_state(id) else { return };
        let job = Job::Pull { purpose, volume: state.rule.volume, len: state.record.len };
        self.open_order(id, to, job, Some(Work::Pull { why, replaces }));
        self.cluster.charge(id);
    }

    pub fn settle_orders(&mut self, index: NodeIx, open: &[u64], finished: Vec<(u64, Option<String>)>) {
        for (id, failure) in finished {
            self.close_order(index, id, Some(failure.map_or(Ok(()), Err)));
        }
        let (node, open) = (&mut self.cluster.fleet[index], open.iter().collect::<FxHashSet<_>>());
        node.foreign_orders = open.iter().filter(|id| !node.orders.contains_key(id)).count();
        // A heartbeat that is sent twice says nothing of what the answer to its twin carried.
        let missed =
            |id: &u64, order: &OpenOrder| order.sent.is_some_and(|sent| sent < node.sequence) && !open.contains(id);
        let missed: Vec<_> = node.orders.iter().filter(|(id, order)| missed(id, order)).map(|(&id, _)| id).collect();
        missed.into_iter().for_each(|id| self.close_order(index, id, None));
    }

    /// Any that the agent still has show up as foreign, and it vouches for nothing until they end.
    pub fn forget_orders(&mut self, index: NodeIx) {
        for id in self.cluster.fleet[index].orders.keys().copied().collect::<Vec<_>>() {
            self.close_order(index, id, None);
        }
    }

    /// The room that they have borrowed is needed for others.
    pub fn withdraw_compactions_if_down(&mut self, index: NodeIx) {
        let node = &self.cluster.fleet[index];
        let orders = node.orders.iter().filter(|(_, order)| !node.up && matches!(order.job, Job::Compact { .. }));
        for id in orders.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close_order(index, id, None);
        }
    }
}
