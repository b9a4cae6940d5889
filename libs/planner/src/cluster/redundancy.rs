//! One block's redundancy: which copies count toward its policy, what it lacks, and where it can be read.

use std::time::Duration;

use drover_model::{BlockId, NodeId};
use drover_policy::aurora::spread;
use smallvec::SmallVec;

use super::Cluster;
use super::blocks::{Block, Copy, Record};
use super::index::{DeviceIx, NodeIx};
use super::nodes::{Fleet, Report};
use super::rules::Rule;

/// How long the nodes that a writer named have to report their copies of a block that was just sealed.
const REPORT_DELAY: Duration = Duration::from_secs(10);
const MAX_SOURCES: usize = 8;

/// Whether the copy's device is gone, or its node has listed all its copies without this one.
pub fn is_void(fleet: &Fleet, copy: &Copy) -> bool {
    let node = fleet.holder(copy.device);
    !fleet[copy.device].present || (node.report == Report::Done && node.epoch != copy.epoch)
}

/// Copies on different nodes, and their failure domains.
#[derive(Default)]
pub struct Cover(SmallVec<[(NodeIx, u32); 4]>);

impl Cover {
    pub fn has(&self, node: NodeIx) -> bool {
        self.0.iter().any(|&(held, _)| held == node)
    }

    pub fn add(&mut self, fleet: &Fleet, device: DeviceIx) {
        let device = &fleet[device];
        if !self.has(device.node) {
            self.0.push((device.node, device.assignment.domain));
        }
    }

    pub fn nodes(&self) -> usize {
        self.0.len()
    }

    pub fn only(&self) -> Option<NodeIx> {
        self.0.first().filter(|_| self.0.len() == 1).map(|&(node, _)| node)
    }

    pub fn domains(&self) -> impl Iterator<Item = u32> + Clone + '_ {
        self.0.iter().map(|&(_, domain)| domain)
    }

    pub fn spread(&self) -> usize {
        spread(self.domains())
    }

    /// How many more copies it would take to meet the rule, as far as the pool can.
    pub fn shortfall(&self, rule: &Rule) -> usize {
        rule.wanted_copies().saturating_sub(self.nodes()).max(rule.wanted_spread().saturating_sub(self.spread()))
    }
}

#[derive(Clone, Copy)]
pub struct BlockState<'a> {
    pub fleet: &'a Fleet,
    pub block: &'a Block,
    pub record: &'a Record,
    pub rule: &'a Rule,
}

impl<'a> BlockState<'a> {
    /// It has every byte, as far as is known.
    pub fn is_whole(&self, copy: &Copy) -> bool {
        !copy.damaged && copy.len >= self.record.len && self.fleet[copy.device].works() && !is_void(self.fleet, copy)
    }

    /// It protects the block, though its node may be down for a while.
    pub fn is_usable(&self, copy: &Copy) -> bool {
        self.is_whole(copy)
            && self.fleet[copy.device].protects()
            && !self.fleet.holder(copy.device).lost
            && !self.block.is_dropping(copy)
    }

    pub fn is_placed(&self, copy: &Copy) -> bool {
        self.rule.allows(&self.fleet[copy.device])
    }

    pub fn is_up(&self, copy: &Copy) -> bool {
        self.fleet.holder(copy.device).up
    }

    /// Whether its node is neither cordoned nor leaving.
    pub fn stays(&self, copy: &Copy) -> bool {
        self.fleet.holder(copy.device).lifecycle.stays()
    }

    /// Of the usable copies that `accept` takes.
    pub fn cover(&self, accept: impl Fn(&Copy) -> bool) -> Cover {
        let mut cover = Cover::default();
        for copy in self.block.copies.iter().filter(|copy| self.is_usable(copy) && accept(copy)) {
            cover.add(self.fleet, copy.device);
        }
        cover
    }

    /// A device of each node that the writer named and that has yet to report a copy. They vouch for nothing.
    pub fn expected(&self, now: Duration) -> impl Iterator<Item = DeviceIx> + use<'a> {
        let Self { fleet, block, record, rule } = *self;
        let awaited = !record.sealed || (record.fresh && record.age(now) < REPORT_DELAY);
        record.holders.iter().filter(move |_| awaited).filter_map(move |id| {
            let index = *fleet.by_name.get(id)?;
            let reported = block.copies.iter().any(|copy| fleet[copy.device].node == index);
            let devices = fleet[index].devices.iter().copied().filter(|&device| fleet[device].works());
            devices.max_by_key(|&device| rule.allows(&fleet[device])).filter(|_| !reported && fleet[index].up)
        })
    }

    /// The devices of the copies that count toward the policy. All other copies are extra, or surplus.
    pub fn counted(&self) -> SmallVec<[DeviceIx; 4]> {
        let mut ranked: SmallVec<[&Copy; 4]> = self.block.copies.iter().filter(|copy| self.is_usable(copy)).collect();
        if ranked.len() > 1 {
            let flaws = |copy: &Copy| {
                let device = &self.fleet[copy.device];
                let fill = (device.fill() * f64::from(u32::MAX)) as u32;
                let node = (!self.stays(copy), !self.is_up(copy));
                (!self.is_placed(copy), copy.unwanted, copy.why.is_extra(), node, device.tier(), fill)
            };
            ranked.sort_by_key(|copy| flaws(copy));
        }
        let (mut counted, mut cover) = (SmallVec::new(), Cover::default());
        for spreading in [true, false] {
            for copy in &ranked {
                let device = &self.fleet[copy.device];
                let wanted = if spreading {
                    cover.nodes() < self.rule.spread && cover.domains().all(|held| held != device.assignment.domain)
                } else {
                    cover.nodes() < self.rule.replicas
                };
                if wanted && !cover.has(device.node) {
                    cover.add(self.fleet, copy.device);
                    counted.push(copy.device);
                }
            }
        }
        counted
    }
}

impl Cluster {
    pub fn block_state(&self, id: BlockId) -> Option<BlockState<'_>> {
        let block = self.blocks.map.get(&id)?;
        let record = block.record.as_ref()?;
        Some(BlockState { fleet: &self.fleet, block, record, rule: self.rules.rule(record.class)? })
    }

    /// The nodes to pull a block from: whole copies first, the newest first. Damaged ones may still make a whole.
    /// Caches come last.
    pub fn sources(&self, id: BlockId, state: BlockState) -> Vec<NodeId> {
        let readable =
            |copy: &&Copy| state.is_up(copy) && self.fleet[copy.device].works() && copy.len >= state.record.len;
        let mut copies: Vec<_> = state.block.copies.iter().rev().filter(readable).collect();
        copies.sort_by_key(|copy| (copy.damaged, state.block.is_dropping(copy)));
        let cachers = self.cachers(id, state.record.len).filter(|_| state.record.sealed);
        if let [only] = copies[..]
            && only.damaged
            && cachers.clone().next().is_none()
        {
            return Vec::new();
        }
        let mut sources = Vec::new();
        let holders = copies.into_iter().map(|copy| self.fleet[copy.device].node);
        for node in holders.chain(cachers).map(|node| &self.fleet[node].id) {
            if sources.len() < MAX_SOURCES && !sources.contains(node) {
                sources.push(node.clone());
            }
        }
        sources
    }
}
