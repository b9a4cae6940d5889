//! A snapshot being changed into a plan. Every change goes through here, and keeps space and moves accounted for.

use std::collections::BTreeSet;

use drover_model::Tier;
use drover_policy::aurora::spread;
use drover_policy::ldm::{DeviceState, Distance};
use smallvec::SmallVec;

use super::{Allowance, Block, Device, FULL, Features, Held, Rule, Snapshot, Step};
use crate::cluster::Why;

/// What a copy is, by where it stands beside the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Counted,
    Memory,
    /// An extra copy on a node that has a counted one.
    SameNode,
    /// An extra copy on a node that has none.
    OtherNode,
}

pub struct Draft<'a> {
    pub devices: &'a [Device],
    pub rules: &'a [Rule],
    pub budgets: &'a [Allowance],
    pub blocks: &'a mut [Block],
    pub features: Features,
    pub used: Vec<u64>,
    /// By node: the devices that take copies.
    pub by_node: Vec<SmallVec<[u32; 4]>>,
    /// By device: its reads over those of the busiest.
    busy: Vec<f64>,
    pub moves_left: Vec<usize>,
    pub steps: Vec<Step>,
}

impl<'a> Draft<'a> {
    pub fn new(snapshot: &'a mut Snapshot) -> Self {
        let Snapshot { devices, rules, budgets, blocks, features, .. } = snapshot;
        let mut used: Vec<_> = devices.iter().map(|device| device.other_bytes).collect();
        let mut busy = vec![0.0; devices.len()];
        for block in blocks.iter() {
            let share = block.load() / block.copies.len().max(1) as f64;
            for copy in &block.copies {
                used[copy.device as usize] += u64::from(block.len);
                busy[copy.device as usize] += share;
            }
        }
        let busiest = busy.iter().copied().fold(1.0, f64::max);
        busy.iter_mut().for_each(|load| *load /= busiest);
        let mut by_node =
            vec![SmallVec::new(); devices.iter().map(|device| device.node as usize + 1).max().unwrap_or(0)];
        for (index, device) in (0..).zip(devices.iter()).filter(|(_, device)| device.pool.is_some()) {
            by_node[device.node as usize].push(index);
        }
        let moves_left = budgets.iter().map(|budget| budget.moves).collect();
        Self {
            devices,
            rules,
            budgets,
            blocks,
            features: *features,
            used,
            by_node,
            busy,
            moves_left,
            steps: Vec::new(),
        }
    }

    pub fn device(&self, index: u32) -> &'a Device {
        &self.devices[index as usize]
    }

    pub fn rule(&self, block: usize) -> &'a Rule {
        &self.rules[self.blocks[block].rule as usize]
    }

    pub fn len(&self, block: usize) -> u64 {
        self.blocks[block].len.into()
    }

    pub fn pools(&self) -> BTreeSet<u32> {
        self.devices.iter().filter_map(|device| device.pool).collect()
    }

    pub fn devices_in(&self, pool: u32, tier: Tier) -> Vec<u32> {
        (0..)
            .zip(self.devices)
            .filter(|(_, device)| device.pool == Some(pool) && device.tier == tier)
            .filter(|(_, device)| !device.caches || tier == Tier::Memory)
            .map(|(at, _)| at)
            .collect()
    }

    pub fn fill(&self, device: u32) -> f64 {
        self.used[device as usize] as f64 / self.device(device).size_bytes.max(1) as f64
    }

    pub fn room(&self, device: u32) -> u64 {
        ((self.device(device).size_bytes as f64 * FULL) as u64).saturating_sub(self.used[device as usize])
    }

    pub fn may_copy(&self, block: usize) -> bool {
        !self.blocks[block].fixed && self.moves_left[self.rule(block).budget] > 0
    }

    pub fn counted(&self, block: usize) -> impl Iterator<Item = u32> + Clone + '_ {
        self.blocks[block].copies.iter().filter(|copy| !copy.why.is_extra()).map(|copy| copy.device)
    }

    pub fn shape(&self, block: usize, copy: Held) -> Shape {
        let device = self.device(copy.device);
        if !copy.why.is_extra() {
            Shape::Counted
        } else if device.tier == Tier::Memory {
            Shape::Memory
        } else if self.counted(block).any(|counted| self.device(counted).node == device.node) {
            Shape::SameNode
        } else {
            Shape::OtherNode
        }
    }

    pub fn shaped(&self, block: usize, shape: Shape) -> SmallVec<[u32; 4]> {
        self.blocks[block]
            .copies
            .iter()
            .filter(|&&copy| self.shape(block, copy) == shape)
            .map(|copy| copy.device)
            .collect()
    }

    pub fn copy_on(&self, block: usize, device: u32) -> Option<Held> {
        self.blocks[block].copies.iter().copied().find(|copy| copy.device == device)
    }

    pub fn allows(&self, block: usize, device: u32) -> bool {
        let (rule, device) = (self.rule(block), self.device(device));
        device.pool == Some(rule.pool) && rule.tiers.contains(&device.tier)
    }

    pub fn can_add(&self, block: usize, device: u32) -> bool {
        self.allows(block, device) && self.room(device) >= self.len(block) && self.copy_on(block, device).is_none()
    }

    /// Its reads on nodes that have neither a counted copy nor a cache of it. Only the greatest readers are known by
    /// name, and the others are taken to be like them.
    pub fn far_reads(&self, block: usize) -> f64 {
        let heat = &self.blocks[block].heat;
        let named: f32 = heat.readers.iter().map(|reader| reader.1).sum();
        let far: f32 = heat.readers.iter().filter(|reader| self.is_far(block, reader.0)).map(|reader| reader.1).sum();
        f64::from(heat.reads * if named > 0.0 { far / named } else { 1.0 })
    }

    pub fn is_far(&self, block: usize, node: u32) -> bool {
        !self.blocks[block].cached.contains(&node) && self.counted(block).all(|at| self.device(at).node != node)
    }

    /// The emptiest device of a node that can take the block, among the tiers that `accept` takes.
    pub fn device_on(&self, block: usize, node: u32, accept: impl Fn(Tier) -> bool) -> Option<u32> {
        let devices = self.by_node.get(node as usize)?.iter().copied();
        let able = devices.filter(|&device| accept(self.device(device).tier) && self.can_add(block, device));
        able.min_by(|&a, &b| self.fill(a).total_cmp(&self.fill(b)))
    }

    /// Whether the counted copy on `from` could be on `to` instead, were there room.
    pub fn can_shift(&self, block: usize, from: u32, to: u32) -> bool {
        let others = self.counted(block).filter(|&device| device != from).map(|device| self.device(device));
        let (source, target) = (self.device(from), self.device(to));
        let domains = |last: &Device| spread(others.clone().map(|device| device.domain).chain([last.domain]));
        from != to
            && target.tier.is_durable()
            && !target.caches
            && self.allows(block, to)
            && others.clone().all(|other| other.node != target.node)
            && (source.domain == target.domain
                || domains(target) >= domains(source).min(self.rule(block).spread.into()))
    }

    /// As seen from the node of the device `from`.
    pub fn rating(&self, device: u32, from: &Device, quotient: f64) -> f64 {
        let target = self.device(device);
        let distance = if target.node == from.node {
            Distance::Local
        } else if target.domain == from.domain {
            Distance::SameDomain
        } else {
            Distance::Remote
        };
        let (free, busy) = ((1.0 - self.fill(device)).max(0.0), self.busy[device as usize]);
        DeviceState { tier: target.tier, free, busy, distance }.rating(quotient)
    }

    /// A device of the node that reads the block the most.
    pub fn main_reader(&self, block: usize) -> Option<&'a Device> {
        let &(node, _) = self.blocks[block].heat.readers.first()?;
        Some(self.device(*self.by_node.get(node as usize)?.first()?))
    }

    fn place(&mut self, block: usize, from: Option<u32>, to: Option<u32>, why: Why) {
        let (len, budget) = (self.len(block), self.rule(block).budget);
        let present = to.is_some_and(|to| self.copy_on(block, to).is_some());
        self.blocks[block].copies.retain(|copy| ![from, to].contains(&Some(copy.device)));
        if let Some(from) = from.filter(|&from| Some(from) != to) {
            self.used[from as usize] -= len;
        }
        if let Some(device) = to {
            self.blocks[block].copies.push(Held { device, why });
            if !present {
                self.used[device as usize] += len;
                self.moves_left[budget] -= 1;
            }
        }
        self.steps.push(Step { block: self.blocks[block].id, from, to, why });
    }

    /// Makes an extra copy, if the budget has a move left.
    pub fn add(&mut self, block: usize, device: u32, why: Why) -> bool {
        let possible = self.may_copy(block) && self.can_add(block, device);
        if possible {
            self.place(block, None, Some(device), why);
        }
        possible
    }

    /// Drops an extra copy.
    pub fn remove(&mut self, block: usize, device: u32) {
        if let Some(copy) = self.copy_on(block, device).filter(|copy| copy.why.is_extra() && !self.blocks[block].fixed)
        {
            self.place(block, Some(device), None, copy.why);
        }
    }

    /// Gives an extra copy another reason.
    pub fn keep(&mut self, block: usize, device: u32, why: Why) {
        if self.copy_on(block, device).is_some_and(|copy| copy.why.is_extra() && copy.why != why) {
            self.place(block, Some(device), Some(device), why);
        }
    }

    pub fn fits(&self, block: usize, device: u32) -> bool {
        self.room(device) >= self.len(block) || self.copy_on(block, device).is_some()
    }

    /// Moves a counted copy, if every constraint holds.
    pub fn shift(&mut self, block: usize, from: u32, to: u32, why: Why) -> bool {
        let counted = self.copy_on(block, from).is_some_and(|copy| !copy.why.is_extra());
        let possible = counted && self.may_copy(block) && self.can_shift(block, from, to) && self.fits(block, to);
        if possible {
            self.place(block, Some(from), Some(to), why);
        }
        possible
    }

    /// The nodes that have a durable copy, each once.
    pub fn nodes_of(&self, block: usize) -> SmallVec<[u32; 4]> {
        let devices = self.blocks[block].copies.iter().map(|copy| self.device(copy.device));
        let mut nodes: SmallVec<_> =
            devices.filter(|device| device.tier.is_durable()).map(|device| device.node).collect();
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }

    /// By node: the size of its durable devices in a pool.
    pub fn weights(&self, pool: u32) -> Vec<f64> {
        let mut weights = vec![0.0; self.by_node.len()];
        for device in self.devices.iter().filter(|device| device.pool == Some(pool) && device.tier.is_durable()) {
            weights[device.node as usize] += device.size_bytes as f64;
        }
        weights
    }

    /// By budget: the greatest load of a node over the mean, in the worst of its pools.
    pub fn imbalances(&self) -> Vec<f64> {
        let mut worst = vec![1.0; self.budgets.len()];
        for pool in self.pools() {
            let (weights, mut loads) = (self.weights(pool), vec![0.0; self.by_node.len()]);
            for block in
                (0..self.blocks.len()).filter(|&at| self.blocks[at].heat.reads > 0.0 && self.rule(at).pool == pool)
            {
                let nodes = self.nodes_of(block);
                nodes.iter().for_each(|&node| loads[node as usize] += self.blocks[block].load() / nodes.len() as f64);
            }
            let mean = loads.iter().sum::<f64>() / weights.iter().sum::<f64>();
            let nodes = loads.iter().zip(&weights).filter(|(_, weight)| **weight > 0.0 && mean > 0.0);
            let imbalance = nodes.map(|(load, weight)| load / weight / mean).fold(1.0, f64::max);
            for rule in self.rules.iter().filter(|rule| rule.pool == pool) {
                worst[rule.budget] = imbalance.max(worst[rule.budget]);
            }
        }
        worst
    }
}

impl Block {
    /// A step is yet to read it, and its pods are steered to where it is.
    pub(super) fn is_awaited(&self) -> bool {
        self.need.is_some_and(|need| need.readers > 0)
    }

    /// The bytes read from it.
    pub(super) fn load(&self) -> f64 {
        f64::from(self.heat.reads) * f64::from(self.len)
    }
}
