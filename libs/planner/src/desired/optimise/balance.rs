//! Evening things out. Blocks that are read move by load and the others by space, so the two never undo each other.

use drover_model::Tier;
use drover_policy::aurora::{Item, Layout, Site, Transfer};
use rustc_hash::FxHashMap;

use super::draft::{Draft, Shape};
use crate::cluster::Why;

/// A copy stays on a node that makes this much more of its reads than the node it would go to.
const READER_PULL: f32 = 0.1;
/// How many of the emptiest devices a block is offered to.
const MAX_TARGETS: usize = 8;

/// Gives each block in `wanted` its number of nodes, and then searches for a better placement.
pub fn load(draft: &mut Draft, budget: usize, wanted: &[(usize, u16)]) {
    let searching = draft.budgets[budget].due && draft.features.aurora;
    let wanted: FxHashMap<_, _> = wanted.iter().copied().collect();
    for pool in draft.pools() {
        if (searching || !wanted.is_empty())
            && draft.rules.iter().any(|rule| rule.budget == budget && rule.pool == pool)
        {
            let mut nodes = Nodes::new(draft, pool, &wanted);
            nodes.set_counts(draft, &wanted);
            if searching {
                nodes.search(draft, budget);
            }
        }
    }
}

/// A pool as Aurora sees it.
struct Nodes {
    layout: Layout,
    /// By site.
    nodes: Vec<u32>,
    /// By node.
    sites: Vec<Option<u32>>,
    /// By item.
    blocks: Vec<usize>,
}

impl Nodes {
    fn new(draft: &Draft, pool: u32, wanted: &FxHashMap<usize, u16>) -> Self {
        let (mut nodes, mut sites, mut all) = (Vec::new(), vec![None; draft.by_node.len()], Vec::new());
        for (node, weight) in (0..).zip(draft.weights(pool)).filter(|&(_, weight)| weight > 0.0) {
            let devices = draft.by_node[node as usize].iter().copied();
            let devices = devices
                .filter(|&device| draft.device(device).pool == Some(pool) && draft.device(device).tier.is_durable());
            let domain = devices.clone().next().map_or(0, |device| draft.device(device).domain);
            sites[node as usize] = Some(nodes.len() as u32);
            nodes.push(node);
            all.push(Site { domain, weight, room_bytes: devices.map(|device| draft.room(device)).sum() });
        }
        let (mut blocks, mut items) = (Vec::new(), Vec::new());
        for (at, block) in draft.blocks.iter().enumerate() {
            let boosted = || block.copies.iter().any(|copy| copy.why.is_extra()) && wanted.contains_key(&at);
            if draft.rule(at).pool == pool && (block.heat.reads > 0.0 || boosted()) {
                let holders = draft.nodes_of(at);
                let copies = wanted.get(&at).map_or(holders.len().max(1), |&copies| copies.into());
                let holders = holders.iter().filter_map(|&node| sites[node as usize]).collect();
                blocks.push(at);
                items.push(Item {
                    share: block.load() / copies as f64,
                    bytes: draft.len(at),
                    spread: draft.rule(at).spread,
                    holders,
                });
            }
        }
        Self { layout: Layout::new(all, items), nodes, sites, blocks }
    }

    fn set_counts(&mut self, draft: &mut Draft, wanted: &FxHashMap<usize, u16>) {
        let mut growing = Vec::new();
        for (item, &block) in (0..).zip(&self.blocks) {
            let Some(&copies) = wanted.get(&block) else { continue };
            let (has, copies) = (draft.nodes_of(block).len(), usize::from(copies));
            if has < copies {
                growing.push((item, block, copies - has));
            }
            let mut remote_extras = draft.shaped(block, Shape::OtherNode);
            let site = |device: u32| self.sites[draft.device(device).node as usize];
            let share = |device: u32| draft.blocks[block].heat.share_of(draft.device(device).node);
            let load = |device: u32| site(device).map_or(f64::MAX, |site| self.layout.load(site));
            remote_extras.sort_by(|&a, &b| share(a).total_cmp(&share(b)).then(load(b).total_cmp(&load(a))));
            for (nth, device) in remote_extras.into_iter().enumerate() {
                if nth + copies < has {
                    self.sites[draft.device(device).node as usize]
                        .into_iter()
                        .for_each(|site| self.layout.remove(item, site));
                    draft.remove(block, device);
                } else if draft.blocks[block].heat.reads > 0.0
                    && draft.copy_on(block, device).is_some_and(|copy| copy.why != Why::Kept)
                {
                    draft.keep(block, device, Why::Popular);
                }
            }
        }
        growing.sort_by(|a, b| draft.blocks[b.1].heat.reads.total_cmp(&draft.blocks[a.1].heat.reads));
        for (item, block, more) in growing {
            for _ in 0..more {
                if let Some(device) = draft.take_offer(block) {
                    let site = self.sites[draft.device(device).node as usize];
                    site.into_iter().for_each(|site| self.layout.add(item, site));
                    continue;
                }
                // It goes on no faster a tier than the block has earned, unless the node has no other.
                let tier = draft.counted(block).map(|device| draft.device(device).tier).min();
                let device = |site: u32| {
                    let node = self.nodes[site as usize];
                    draft
                        .device_on(block, node, |other| Some(other) == tier)
                        .or_else(|| draft.device_on(block, node, Tier::is_durable))
                };
                // A node that reads it from afar gains the most.
                let mut readers =
                    draft.blocks[block].heat.readers.iter().filter_map(|&(node, _)| *self.sites.get(node as usize)?);
                let site = readers.find(|&site| self.layout.can_take(item, site) && device(site).is_some());
                let site = site.or_else(|| self.layout.least_loaded(item, |site| device(site).is_some()));
                match site.and_then(|site| Some((site, device(site)?))) {
                    Some((site, device)) if draft.add(block, device, Why::Popular) => self.layout.add(item, site),
                    _ => break,
                }
            }
        }
    }

    /// The devices between which a transfer would be made, if it may be.
    fn route(&self, draft: &Draft, transfer: Transfer) -> Option<(u32, u32)> {
        let at = self.blocks[transfer.item as usize];
        let (block, from, to) =
            (&draft.blocks[at], self.nodes[transfer.from as usize], self.nodes[transfer.to as usize]);
        let mut copies = block.copies.iter().filter(|copy| draft.device(copy.device).node == from);
        // A node that has it twice was chosen for it.
        let copy = copies.next().filter(|_| copies.next().is_none() && !block.fixed)?;
        if block.heat.share_of(from) > block.heat.share_of(to) + READER_PULL {
            return None;
        }
        let target = draft.device_on(at, to, |tier| tier == draft.device(copy.device).tier)?;
        (copy.why.is_extra() || draft.can_shift(at, copy.device, target)).then_some((copy.device, target))
    }

    fn search(mut self, draft: &mut Draft, budget: usize) {
        let mut layout = std::mem::replace(&mut self.layout, Layout::new(Vec::new(), Vec::new()));
        let permit = |transfer: Transfer| {
            draft.rule(self.blocks[transfer.item as usize]).budget == budget && self.route(draft, transfer).is_some()
        };
        for transfer in layout.search(draft.budgets[budget].epsilon, draft.moves_left[budget], permit) {
            let block = self.blocks[transfer.item as usize];
            let Some((from, to)) = self.route(draft, transfer) else { continue };
            if !draft.shift(block, from, to, Why::Load)
                && draft.copy_on(block, from).is_some_and(|copy| copy.why.is_extra())
            {
                // The budget may have no room for both, and an extra copy protects nothing.
                draft.remove(block, from);
                draft.add(block, to, Why::Popular);
            }
        }
    }
}

/// Moves counted copies from the fuller devices of a tier to the emptier, as after a node or device is added.
pub fn space(draft: &mut Draft) {
    for pool in draft.pools() {
        for tier in [Tier::Ssd, Tier::Hdd] {
            level(draft, pool, tier);
        }
    }
}

fn level(draft: &mut Draft, pool: u32, tier: Tier) {
    let mut targets = draft.devices_in(pool, tier);
    let used: u64 = targets.iter().map(|&device| draft.used[device as usize]).sum();
    let mean = used as f64 / targets.iter().map(|&device| draft.device(device).size_bytes as f64).sum::<f64>();
    let by_fill =
        |draft: &Draft, targets: &mut Vec<u32>| targets.sort_by(|&a, &b| draft.fill(a).total_cmp(&draft.fill(b)));
    by_fill(draft, &mut targets);
    if targets.len() < 2 {
        return;
    }
    for block in 0..draft.blocks.len() {
        if !draft.budgets[draft.rule(block).budget].due || draft.rule(block).pool != pool {
            continue;
        }
        for _ in 0..draft.blocks[block].copies.len() {
            match relief(draft, block, &targets, mean) {
                Some((from, to)) if draft.shift(block, from, to, Why::Space) => by_fill(draft, &mut targets),
                _ => break,
            }
        }
    }
}

/// The move of one of a block's copies that best evens out `targets`, the devices of a tier from the emptiest.
fn relief(draft: &Draft, block: usize, targets: &[u32], mean: f64) -> Option<(u32, u32)> {
    let emptiest = *targets.first().filter(|_| draft.may_copy(block))?;
    let (tier, epsilon) = (draft.device(emptiest).tier, draft.budgets[draft.rule(block).budget].epsilon);
    let part = |device: u32| draft.len(block) as f64 / draft.device(device).size_bytes.max(1) as f64;
    let gains = |from: u32, to: u32| {
        let (high, low) = (draft.fill(from), draft.fill(to));
        high >= mean && high - low > 2.0 * epsilon * mean && high - part(from) >= low + part(to)
    };
    let sources = draft.counted(block).filter(|&from| draft.device(from).tier == tier && gains(from, emptiest));
    let options = sources.filter_map(|from| {
        let entry = &draft.blocks[block];
        let stays_on_its_nodes = entry.heat.reads > 0.0 || entry.copies.iter().any(|copy| copy.why.is_extra());
        let near = draft.device_on(block, draft.device(from).node, |other| other == tier);
        let far = targets.iter().copied().take(if stays_on_its_nodes { 0 } else { MAX_TARGETS });
        let able = |&to: &u32| gains(from, to) && draft.can_add(block, to) && draft.can_shift(block, from, to);
        Some((from, near.into_iter().chain(far).find(able)?))
    });
    options.max_by(|a, b| draft.fill(a.0).total_cmp(&draft.fill(b.0)))
}
