//! Evening things out. Blocks that are read move by load and the others by space, so the two never undo each other.

use drover_model::Tier;
use drover_policy::aurora::{Item, Layout, Site, Transfer, may_move};
use rustc_hash::FxHashMap;

use super::draft::Draft;
use crate::cluster::Why;

/// How many of the emptiest devices a block is offered to.
const MAX_TARGETS: usize = 8;

/// Makes the `new` copies of blocks, each on its node or else the least loaded, and then searches for a better placement.
pub fn load(draft: &mut Draft, budget: usize, new: &[(usize, Option<u32>)]) {
    if !(draft.budgets[budget].due && draft.features.aurora) {
        return;
    }
    for pool in draft.pools() {
        if draft.rules.iter().any(|rule| rule.budget == budget && rule.pool == pool) {
            let mut nodes = Nodes::new(draft, pool, new);
            new.iter().for_each(|&(block, node)| _ = nodes.add(draft, block, node));
            nodes.search(draft, budget);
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
    /// By item, ascending.
    blocks: Vec<usize>,
}

impl Nodes {
    fn new(draft: &Draft, pool: u32, new: &[(usize, Option<u32>)]) -> Self {
        let mut more = FxHashMap::<usize, usize>::default();
        new.iter().for_each(|&(block, _)| *more.entry(block).or_default() += 1);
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
            if draft.rule(at).pool == pool && block.heat.reads > 0.0 {
                let holders = draft.nodes_of(at);
                let copies = holders.len().max(1) + more.get(&at).unwrap_or(&0);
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

    fn add(&mut self, draft: &mut Draft, block: usize, node: Option<u32>) -> Option<()> {
        let item = self.blocks.binary_search(&block).ok()? as u32;
        // It goes on no faster a tier than the block has earned, unless the node has no other.
        let tier = draft.counted(block).map(|device| draft.device(device).tier).min();
        let device = |site: u32| {
            let node = self.nodes[site as usize];
            draft
                .device_on(block, node, |other| Some(other) == tier)
                .or_else(|| draft.device_on(block, node, Tier::is_durable))
        };
        let useful = |site: u32| draft.is_far(block, self.nodes[site as usize]) && device(site).is_some();
        let site = match node {
            Some(node) => self.sites.get(node as usize)?.filter(|&site| self.layout.can_take(item, site))?,
            None => self.layout.least_loaded(item, useful)?,
        };
        let device = device(site)?;
        draft.add(block, device, Why::Popular).then(|| self.layout.add(item, site))
    }

    /// The devices between which a transfer would be made, if it may be.
    fn route(&self, draft: &Draft, transfer: Transfer) -> Option<(u32, u32)> {
        let at = self.blocks[transfer.item as usize];
        let (block, from, to) =
            (&draft.blocks[at], self.nodes[transfer.from as usize], self.nodes[transfer.to as usize]);
        let mut copies = block.copies.iter().filter(|copy| draft.device(copy.device).node == from);
        // A node that has it twice was chosen for it.
        let copy = copies.next().filter(|_| copies.next().is_none() && !block.fixed)?;
        let share = |node: u32| f64::from(block.heat.share_of(node));
        if block.is_awaited() || !may_move(draft.far_reads(at), share(from), share(to)) {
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
        let stays_on_its_nodes =
            entry.heat.reads > 0.0 || entry.is_awaited() || entry.copies.iter().any(|copy| copy.why.is_extra());
        let near = draft.device_on(block, draft.device(from).node, |other| other == tier);
        let far = targets.iter().copied().take(if stays_on_its_nodes { 0 } else { MAX_TARGETS });
        let able = |&to: &u32| gains(from, to) && draft.can_add(block, to) && draft.can_shift(block, from, to);
        Some((from, near.into_iter().chain(far).find(able)?))
    });
    options.max_by(|a, b| draft.fill(a.0).total_cmp(&draft.fill(b.0)))
}
