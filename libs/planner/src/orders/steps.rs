//! Carrying out the steps of a plan for speed, within each budget.

use std::collections::BTreeMap;

use drover_proto::control::Purpose;
use rustc_hash::FxHashSet;

use super::Dispatcher;
use crate::cluster::DeviceIx;
use crate::desired;
use crate::desired::optimise::{Step, TIGHT};

/// A pass over the steps ends once this many must wait.
const MAX_WAITING: usize = 1 << 16;

enum Progress {
    Done,
    Waiting,
}

impl Dispatcher<'_> {
    pub fn follow_schedule(&mut self) {
        if !self.desired.schedule.begin_pass(self.cluster) {
            return;
        }
        if self.cluster.fleet.settled && !self.desired.repairs.is_scanning(self.cluster) {
            self.cluster.remember_spenders();
        }
        let (mut rooms, mut waiting, mut blocked) = (BTreeMap::new(), Vec::new(), FxHashSet::default());
        for _ in 0..self.desired.schedule.steps.len() {
            let Some(step) = self.desired.schedule.steps.pop_front() else { break };
            // The steps of one block are taken in order.
            if blocked.contains(&step.block) || matches!(self.take_step(step, &mut rooms), Progress::Waiting) {
                blocked.insert(step.block);
                waiting.push(step);
            }
            if waiting.len() >= MAX_WAITING {
                break;
            }
        }
        waiting.into_iter().rev().for_each(|step| self.desired.schedule.steps.push_front(step));
    }

    /// The plan may be stale, so each step is checked against what is known now. One that no longer fits is let go.
    /// `rooms` has what is left of the budgets that were looked at.
    fn take_step(&mut self, step: Step, rooms: &mut BTreeMap<String, u64>) -> Progress {
        let Step { block: id, why, .. } = step;
        let (from, to) = (step.from.map(DeviceIx), step.to.map(DeviceIx));
        let Some(state) = self.cluster.block_state(id).filter(|state| !state.rule.frozen) else {
            return Progress::Done;
        };
        let held = |device| state.block.copies.iter().find(|copy| copy.device == device && state.is_whole(copy));
        let source = from.and_then(held).copied();
        if from.is_some() && source.is_none() {
            return Progress::Done;
        }
        let Some(to) = to.filter(|&to| Some(to) != from) else {
            // Only an extra copy is dropped or renamed by a plan.
            if let Some(copy) = from
                .and_then(|from| self.cluster.blocks.map.get_mut(&id)?.copy_on(from))
                .filter(|copy| copy.why.is_extra())
            {
                (copy.unwanted, copy.why) = (step.to.is_none(), why);
                self.review(id, false);
            }
            return Progress::Done;
        };
        let (device, len) = (&self.cluster.fleet[to], u64::from(state.record.len));
        if !device.works() || !state.rule.allows(device) || !self.cluster.fleet[device.node].is_reporting() {
            return Progress::Done;
        }
        if !state.block.work.is_empty() || self.desired.repairs.mismatches().contains_key(&id) {
            return Progress::Waiting;
        }
        if held(to).is_some() {
            // An extra copy is there already, so the move is free.
            if let (Some(block), Some(from)) = (self.cluster.blocks.map.get_mut(&id), from) {
                block.copy_on(to).into_iter().for_each(|copy| copy.why = why);
                block.copy_on(from).into_iter().for_each(|copy| copy.unwanted = true);
                self.review(id, false);
            }
            return Progress::Done;
        }
        let purpose = if why.is_extra() { Purpose::Extra } else { Purpose::Move };
        let reserve = (device.size_bytes() as f64 * (1.0 - TIGHT)) as u64;
        if device.room_bytes() < len + reserve
            || !self.cluster.has_room_for_pull(device.node, state.rule.volume, purpose)
        {
            return Progress::Waiting;
        }
        let budget = desired::budget_name(self.cluster, state.rule).to_owned();
        if why.is_extra() {
            let cached_bytes = self.desired.allowances.committed_bytes(&budget);
            let left = || desired::room_bytes(self.cluster, &budget).saturating_sub(cached_bytes);
            let room = rooms.entry(budget.clone()).or_insert_with(left);
            let Some(left) = room.checked_sub(len) else { return Progress::Waiting };
            *room = left;
        }
        self.desired.schedule.count_copy(&budget);
        self.order_pull(id, to, purpose, why, from);
        Progress::Done
    }
}
