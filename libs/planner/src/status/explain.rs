//! Answers about particular blocks: why their copies are where they are, and what is to happen to them.

use std::collections::BTreeMap;

use drover_model::{BlockId, Tier, VolumeId, format_bytes};
use drover_proto::admin::{BlockPlacement, CopyPlacement, Damage, Place, PlanReport, PlanStep};

use super::Status;
use super::text::count;
use crate::cluster::{BlockState, CacheEntry, Class, Copy, DeviceIx, Job, Why, Work, is_void};
use crate::desired::optimise::{Plan, Step};
use crate::{desired, guard};

struct Listing<'a> {
    status: &'a Status<'a>,
    limit: usize,
    report: PlanReport,
}

impl Listing<'_> {
    fn add(&mut self, id: BlockId, from: Option<DeviceIx>, to: Option<DeviceIx>, reason: &str, started: bool) {
        let state = self.status.cluster.block_state(id);
        let stray = || self.status.cluster.blocks.map.get(&id)?.copies.first().map(|copy| copy.len);
        let bytes = state.map(|state| state.record.len).or_else(stray).unwrap_or(0).into();
        self.report.total_steps += 1;
        self.report.copy_bytes += if to.is_some() { bytes } else { 0 };
        if self.report.steps.len() < self.limit {
            let volume = state.and_then(|state| self.status.cluster.volumes.get(&state.rule.volume));
            let volume = volume.map(|volume| volume.name.clone()).unwrap_or_default();
            let [from, to] = [from, to].map(|device| device.map(|device| self.status.place(device)));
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

impl Status<'_> {
    fn place(&self, device: DeviceIx) -> Place {
        let device = &self.cluster.fleet[device];
        Place {
            node: self.cluster.fleet[device.node].id.clone(),
            device: device.report.path.clone(),
            tier: device.tier(),
        }
    }

    fn reason(&self, state: BlockState, counted: &[DeviceIx], copy: &Copy) -> String {
        let rule = state.rule;
        let mut reason = if copy.damaged {
            "damaged: to be replaced".into()
        } else if !self.cluster.fleet[copy.device].works() {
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

    pub fn placement(&self, id: BlockId, bytes: u64) -> BlockPlacement {
        let block = self.cluster.blocks.map.get(&id);
        let sealed = block.and_then(|block| block.record.as_ref()).is_some_and(|record| record.sealed);
        let state = self.cluster.block_state(id);
        let counted = state.map(|state| state.counted()).unwrap_or_default();
        let copies = block.iter().flat_map(|block| &block.copies).filter(|copy| !is_void(&self.cluster.fleet, copy));
        let unruled = || "kept, as the volume's policy is missing".to_owned();
        let reported =
            copies.map(|copy| (copy.device, state.map_or_else(unruled, |state| self.reason(state, &counted, copy))));
        let written = state.iter().flat_map(|state| state.expected(self.cluster.now));
        let copies =
            reported.chain(written.map(|device| (device, "being written".to_owned()))).map(|(device, reason)| {
                let Place { node, device, tier } = self.place(device);
                let ahead = self.desired.hints.reason_on(id, &node).map(|ahead| format!("; {ahead}"));
                CopyPlacement { node, device, tier, reason: reason + &ahead.unwrap_or_default() }
            });
        let (mut copies, mut parts): (Vec<_>, Vec<_>) = (copies.collect(), Vec::new());
        for (state, entry) in
            state.iter().flat_map(|&state| self.cluster.caches.of(id).iter().map(move |it| (state, it)))
        {
            let list = if entry.bytes >= state.record.len { &mut copies } else { &mut parts };
            list.extend((!self.cluster.fleet[entry.node].lost).then(|| self.cache_placement(state, entry)));
        }
        for list in [&mut copies, &mut parts] {
            list.sort_by(|a, b| (&a.node, &a.device).cmp(&(&b.node, &b.device)));
        }
        BlockPlacement { id: id.to_string(), bytes, sealed, copies, parts }
    }

    fn cache_placement(&self, state: BlockState, entry: &CacheEntry) -> CopyPlacement {
        let node = &self.cluster.fleet[entry.node];
        let device =
            node.devices.iter().map(|&it| &self.cluster.fleet[it]).find(|it| Some(it.report.id) == entry.device);
        let (budget, why) = (state.rule.budget.as_deref().unwrap_or_default(), entry.reason.as_deref());
        let mut reason = format!("extra, from budget {budget}: {}", why.unwrap_or(Why::Kept.describe()));
        if entry.bytes < state.record.len {
            reason.push_str(&format!(" ({} of it)", format_bytes(entry.bytes.into())));
        }
        if !node.up {
            reason.push_str(" (the node is down)");
        }
        let (device, tier) =
            device.map_or(("(state directory)".into(), Tier::Ssd), |it| (it.report.path.clone(), it.tier()));
        CopyPlacement { node: node.id.clone(), device, tier, reason }
    }

    pub fn report_plan(&self, plan: &Plan, limit: usize) -> PlanReport {
        let mut listing = Listing { status: self, limit, report: PlanReport::default() };
        for order in self.cluster.fleet.nodes.iter().flat_map(|node| node.orders.values()) {
            let (id, device, started) = (order.block, Some(order.device), order.sent.is_some());
            match (&order.job, self.cluster.blocks.map.get(&id).and_then(|block| block.work_on(order.device))) {
                (Job::Check, _) => {}
                (Job::Compact { .. }, _) => listing.add(id, None, device, "compaction", started),
                (_, Some(Work::Pull { why, replaces })) => listing.add(id, replaces, device, why.describe(), started),
                _ if self.cluster.block_state(id).is_some() => {
                    listing.add(id, device, None, "the block has enough without it", started)
                }
                _ => listing.add(id, device, None, "no file uses the block", started),
            }
        }
        let mut stuck = 0;
        for id in self.desired.repairs.ranked() {
            let Some(state) =
                self.cluster.block_state(id).filter(|state| state.block.work.is_empty() && state.record.sealed)
            else {
                continue;
            };
            let placed = state.cover(|copy| state.is_placed(copy));
            if placed.shortfall(state.rule) == 0 {
                for copy in desired::surplus(state, &state.counted()).filter(|copy| guard::may_drop(state, copy, 0)) {
                    listing.add(id, Some(copy.device), None, "the block has enough without it", false);
                }
                stuck +=
                    u64::from(self.desired.repairs.mismatches().get(&id).is_some_and(|mismatch| mismatch.lacking > 0));
            } else if let Some(next) = (listing.report.steps.len() < limit)
                .then(|| {
                    self.desired.repairs.next_copy(
                        self.cluster,
                        &self.desired.hints,
                        &self.desired.loans,
                        id,
                        state,
                        &placed,
                    )
                })
                .flatten()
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
        for node in self.cluster.fleet.by_name.values().map(|&node| &self.cluster.fleet[node]) {
            if node.is_reporting() && node.revision == 0 && !node.devices.is_empty() {
                report.waiting_for.push(format!("node {} has an older agent, so no drop rests on its copies", node.id));
            }
            if !node.up && !node.lost && !node.devices.is_empty() {
                let left =
                    (node.accounted + self.cluster.settings.repair_grace).saturating_sub(self.cluster.now).as_secs();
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

    pub fn census(&self, volume: Option<VolumeId>) -> (u64, u64) {
        let uses = |class: &Class| volume.is_none_or(|volume| class.users.contains(&volume));
        let lacking = self
            .desired
            .repairs
            .mismatches()
            .iter()
            .filter(|(_, mismatch)| mismatch.lacking > 0 && !mismatch.unreadable);
        let classes = lacking.filter_map(|(id, _)| {
            self.cluster.rules.classes.get(&self.cluster.blocks.map.get(id)?.record.as_ref()?.class)
        });
        let all = self.cluster.rules.classes.values().filter(|class| uses(class)).map(|class| class.blocks).sum();
        (all, classes.filter(|class| uses(class)).count() as u64)
    }

    pub fn damage(&self) -> BTreeMap<VolumeId, BTreeMap<BlockId, Damage>> {
        let unreported = self
            .cluster
            .silent_nodes()
            .iter()
            .any(|id| self.cluster.fleet.named(id).is_some_and(|node| node.epoch == 0));
        let mut found = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (&id, block) in &self.cluster.blocks.map {
            let Some(record) = block.record.as_ref().filter(|record| record.len > 0) else { continue };
            let copies = || {
                block
                    .copies
                    .iter()
                    .filter(|copy| self.cluster.fleet[copy.device].works() && !is_void(&self.cluster.fleet, copy))
            };
            let whole = || copies().filter(|copy| !copy.damaged && copy.len >= record.len);
            let written =
                self.cluster.block_state(id).is_some_and(|state| state.expected(self.cluster.now).next().is_some());
            if written || whole().any(|copy| self.cluster.fleet.holder(copy.device).up) {
                continue;
            }
            let damage = match (whole().next(), copies().next()) {
                (Some(_), _) => Damage::Offline,
                _ if unreported || !record.sealed => Damage::Offline,
                (None, Some(_)) => Damage::Corrupt,
                (None, None) => Damage::Lost,
            };
            for &user in self.cluster.rules.classes.get(&record.class).iter().flat_map(|class| &class.users) {
                found.entry(user).or_default().insert(id, damage);
            }
        }
        found
    }
}
