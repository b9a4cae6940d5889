//! Answers about particular blocks: why their copies are where they are, what is to happen to them, and who is near.

use std::collections::BTreeMap;

use drover_model::{BlockId, NodeId, VolumeId};
use drover_policy::boost::{Affinity, Holder};
use drover_proto::admin::{BlockPlacement, CopyPlacement, Damage, Place, PlanReport, PlanStep};

use crate::blocks::{Copy, Work};
use crate::nodes::DeviceIx;
use crate::optimise::Step;
use crate::orders::Job;
use crate::redundancy::{BlockState, is_void};
use crate::status::count;
use crate::{Plan, Planner};

const MAX_SCORES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeScore {
    pub node: NodeId,
    /// From 1 to 100.
    pub weight: u8,
}

struct Listing<'a> {
    planner: &'a Planner,
    limit: usize,
    report: PlanReport,
}

impl Listing<'_> {
    fn add(&mut self, id: BlockId, from: Option<DeviceIx>, to: Option<DeviceIx>, reason: &str, started: bool) {
        let state = self.planner.block_state(id);
        let stray = || self.planner.blocks.map.get(&id)?.copies.first().map(|copy| copy.len);
        let bytes = state.map(|state| state.record.len).or_else(stray).unwrap_or(0).into();
        self.report.total_steps += 1;
        self.report.copy_bytes += if to.is_some() { bytes } else { 0 };
        if self.report.steps.len() < self.limit {
            let volume = state.and_then(|state| self.planner.volumes.get(&state.rule.volume));
            let volume = volume.map(|volume| volume.name.clone()).unwrap_or_default();
            let [from, to] = [from, to].map(|device| device.map(|device| self.planner.place(device)));
            self.report.steps.push(PlanStep {
                block: id.to_string(),
                volume,
                bytes,
                from,
                to,
                reason: reason.into(),
                started,
            });
        }
    }
}

impl Planner {
    fn place(&self, device: DeviceIx) -> Place {
        let device = &self.fleet[device];
        Place { node: self.fleet[device.node].id.clone(), device: device.report.path.clone(), tier: device.tier() }
    }

    fn reason(&self, state: BlockState, counted: &[DeviceIx], copy: &Copy) -> String {
        let rule = state.rule;
        let mut reason = if copy.damaged {
            "damaged: to be replaced".into()
        } else if !self.fleet[copy.device].works() {
            "on a device that has failed".into()
        } else if copy.len < state.record.len {
            "incomplete: to be replaced".into()
        } else if let Some(at) = counted.iter().position(|&device| device == copy.device) {
            let why = if state.is_placed(copy) { copy.why.describe() } else { "to be moved off this device" };
            format!("copy {} of {} of policy {}: {why}", at + 1, rule.replicas, rule.policy)
        } else if copy.why.is_extra() && !copy.unwanted && state.is_placed(copy) {
            format!("extra, from budget {}: {}", rule.budget.as_deref().unwrap_or_default(), copy.why.describe())
        } else {
            "surplus: to be dropped".into()
        };
        if !state.is_up(copy) {
            reason.push_str(" (the node is down)");
        }
        reason
    }

    /// `bytes` is how much of the file in question lies in the block.
    pub fn placement(&self, id: BlockId, bytes: u64) -> BlockPlacement {
        let block = self.blocks.map.get(&id);
        let sealed = block.and_then(|block| block.record.as_ref()).is_some_and(|record| record.sealed);
        let state = self.block_state(id);
        let counted = state.map(|state| state.counted()).unwrap_or_default();
        let copies = block.iter().flat_map(|block| &block.copies).filter(|copy| !is_void(&self.fleet, copy));
        let unruled = || "kept, as the volume's policy is missing".to_owned();
        let reported =
            copies.map(|copy| (copy.device, state.map_or_else(unruled, |state| self.reason(state, &counted, copy))));
        let written = state.iter().flat_map(|state| state.expected(self.now));
        let copies =
            reported.chain(written.map(|device| (device, "being written".to_owned()))).map(|(device, reason)| {
                let Place { node, device, tier } = self.place(device);
                CopyPlacement { node, device, tier, reason }
            });
        let mut copies: Vec<_> = copies.collect();
        copies.sort_by(|a, b| (&a.node, &a.device).cmp(&(&b.node, &b.device)));
        BlockPlacement { id: id.to_string(), bytes, sealed, copies }
    }

    /// The open orders, then what durability calls for, then the steps of `plan`.
    pub fn report_plan(&self, plan: &Plan, limit: usize) -> PlanReport {
        let mut listing = Listing { planner: self, limit, report: PlanReport::default() };
        for order in self.fleet.nodes.iter().flat_map(|node| node.orders.values()) {
            let (id, device, started) = (order.block, Some(order.device), order.sent.is_some());
            match (&order.job, self.blocks.map.get(&id).and_then(|block| block.work_on(order.device))) {
                (Job::Check, _) => {}
                (Job::Compact { .. }, _) => listing.add(id, None, device, "compaction", started),
                (_, Some(Work::Pull { why, replaces })) => listing.add(id, replaces, device, why.describe(), started),
                _ if self.block_state(id).is_some() => {
                    listing.add(id, device, None, "the block has enough without it", started)
                }
                _ => listing.add(id, device, None, "no file uses the block", started),
            }
        }
        let mut stuck = 0;
        for &(_, id) in &self.repairs.queue {
            let Some(state) = self.block_state(id).filter(|state| state.block.work.is_empty() && state.record.sealed)
            else {
                continue;
            };
            let placed = state.cover(|copy| state.is_placed(copy));
            if placed.shortfall(state.rule) == 0 {
                for copy in self.surplus(state, &state.counted()).filter(|copy| state.may_drop(copy, 0)) {
                    listing.add(id, Some(copy.device), None, "the block has enough without it", false);
                }
                stuck += u64::from(self.repairs.mismatches.get(&id).is_some_and(|mismatch| mismatch.lacking > 0));
            } else if let Some(next) =
                (listing.report.steps.len() < limit).then(|| self.next_copy(id, state, &placed)).flatten()
            {
                listing.add(id, None, Some(next.device), next.why.describe(), false);
            } else {
                stuck += 1;
            }
        }
        for &Step { block, from, to, why } in plan.steps.iter().filter(|step| step.from != step.to) {
            let reason = if to.is_some() { why.describe() } else { "its space is better spent elsewhere" };
            listing.add(block, from.map(DeviceIx), to.map(DeviceIx), reason, false);
        }

        let mut report = listing.report;
        report.waiting_for.extend(self.awaited());
        for node in self.fleet.by_name.values().map(|&node| &self.fleet[node]) {
            if node.is_reporting() && node.revision == 0 && !node.devices.is_empty() {
                report.waiting_for.push(format!("node {} has an older agent, so no drop rests on its copies", node.id));
            }
            if !node.up && !node.lost && !node.devices.is_empty() {
                let left = (node.accounted + self.settings.repair_grace).saturating_sub(self.now).as_secs();
                report.waiting_for.push(format!("node {} is down: its copies are made again in {left} s", node.id));
            }
        }
        if stuck > 0 {
            report
                .waiting_for
                .push(format!("a node, room or a turn is lacking for the copies of {}", count(stuck, "block")));
        }
        report
    }

    /// How many blocks a volume has, or all have, and how many of them lack copies and can be read.
    pub fn census(&self, volume: Option<VolumeId>) -> (u64, u64) {
        let uses = |class: &crate::rules::Class| volume.is_none_or(|volume| class.users.contains(&volume));
        let lacking =
            self.repairs.mismatches.iter().filter(|(_, mismatch)| mismatch.lacking > 0 && !mismatch.unreadable);
        let classes =
            lacking.filter_map(|(id, _)| self.rules.classes.get(&self.blocks.map.get(id)?.record.as_ref()?.class));
        let all = self.rules.classes.values().filter(|class| uses(class)).map(|class| class.blocks).sum();
        (all, classes.filter(|class| uses(class)).count() as u64)
    }

    /// The blocks that cannot be read, by the volumes that use them. It looks at every block, and trusts no summary.
    pub fn damage(&self) -> BTreeMap<VolumeId, BTreeMap<BlockId, Damage>> {
        let unreported = self.silent_nodes().iter().any(|id| self.fleet.named(id).is_some_and(|node| node.epoch == 0));
        let mut found = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (&id, block) in &self.blocks.map {
            let Some(record) = block.record.as_ref().filter(|record| record.len > 0) else { continue };
            let copies =
                || block.copies.iter().filter(|copy| self.fleet[copy.device].works() && !is_void(&self.fleet, copy));
            let whole = || copies().filter(|copy| !copy.damaged && copy.len >= record.len);
            let written = self.block_state(id).is_some_and(|state| state.expected(self.now).next().is_some());
            if written || whole().any(|copy| self.fleet.holder(copy.device).up) {
                continue;
            }
            let damage = match (whole().next(), copies().next()) {
                (Some(_), _) => Damage::Offline,
                _ if unreported || !record.sealed => Damage::Offline,
                (None, Some(_)) => Damage::Corrupt,
                (None, None) => Damage::Lost,
            };
            for &user in self.rules.classes.get(&record.class).iter().flat_map(|class| &class.users) {
                found.entry(user).or_default().insert(id, damage);
            }
        }
        found
    }

    /// The number and bytes of copies whose block the catalog neither has nor has given up.
    pub fn unknown_copies(&self) -> (u64, u64) {
        let copies = self.blocks.strays.iter().filter_map(|id| self.blocks.map.get(id)).flat_map(|block| &block.copies);
        copies.fold((0, 0), |(count, bytes), copy| (count + 1, bytes + u64::from(copy.len)))
    }

    /// In order.
    pub fn unknown_blocks(&self) -> Vec<BlockId> {
        self.blocks.strays.iter().copied().collect()
    }

    /// The nodes that are nearest to these bytes of these blocks, the best first.
    pub fn node_scores(&self, blocks: impl Iterator<Item = (BlockId, u64)>) -> Vec<NodeScore> {
        let mut affinity = Affinity::default();
        for (id, bytes) in blocks {
            let Some(state) = self.block_state(id) else { continue };
            let copies =
                state.block.copies.iter().filter(|copy| state.is_whole(copy) && state.is_up(copy) && !copy.unwanted);
            let devices: Vec<_> =
                copies.map(|copy| copy.device).chain(state.expected(self.now)).map(|at| &self.fleet[at]).collect();
            let slowest = devices.iter().map(|device| device.tier()).max();
            let mut holders: Vec<Holder> = Vec::new();
            for device in devices {
                match holders.iter_mut().find(|holder| holder.node == device.node.0) {
                    Some(holder) => holder.superlocal = true,
                    None => holders.push(Holder {
                        node: device.node.0,
                        domain: device.assignment.domain,
                        superlocal: Some(device.tier()) != slowest,
                    }),
                }
            }
            affinity.add(bytes, &holders);
        }
        let scores = self.fleet.by_name.iter().filter(|(_, node)| self.fleet[**node].up).filter_map(|(id, &node)| {
            let weight = affinity.weight(node.0, self.domain_of(node)?);
            (weight > 0).then(|| NodeScore { node: id.clone(), weight })
        });
        let mut scores: Vec<_> = scores.collect();
        scores.sort_by_key(|score| std::cmp::Reverse(score.weight));
        scores.truncate(MAX_SCORES);
        scores
    }

    /// A node with no devices is in the domain that a pool's key gives it.
    pub(crate) fn domain_of(&self, node: crate::nodes::NodeIx) -> Option<u32> {
        let node = &self.fleet[node];
        node.devices.first().map(|&device| self.fleet[device].assignment.domain).or_else(|| {
            let labels = self.labels(&node.id)?;
            self.membership
                .pools
                .values()
                .find_map(|pool| self.fleet.domains.get(labels.get(&pool.failure_domain_key)?).copied())
        })
    }
}
