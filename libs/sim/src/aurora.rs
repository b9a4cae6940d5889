//! Spending a budget as a live cluster does: on the nodes' caches, and on copies that save more than they cost.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use drover_policy::allot::{self, Limits};
use drover_policy::aurora::{self, Claim, Demand, Holders, Transfer};

use crate::Setup;
use crate::caches::Caches;
use crate::placement::{Block, Placement};
use crate::scheduler::Task;

/// A node's read of a block.
type Read = (Block, u32);

pub struct Aurora {
    caches: Caches,
    /// The extra copies that plans have made. Any other holder beyond the counted ones is a cache.
    planned: BTreeSet<Read>,
    /// By the second at which they end: the reads on nodes that have no counted copy.
    running: BTreeMap<u64, Vec<Read>>,
    /// The reads in the window, by the second at which their job began.
    reads: VecDeque<(u64, Read)>,
}

/// One block's reads in the window.
#[derive(Default)]
struct Use {
    /// By node.
    reads: BTreeMap<u32, f64>,
    /// Those on nodes with neither a counted copy nor a cache.
    far: Vec<(u32, f64)>,
}

impl Aurora {
    pub fn new(setup: &Setup) -> Self {
        Self { caches: Caches::new(setup), planned: BTreeSet::new(), running: BTreeMap::new(), reads: VecDeque::new() }
    }

    pub fn handle_tasks(&mut self, placement: &mut Placement, file: u32, tasks: &[Task], now: u64) {
        let Setup { replicas, keep, window_seconds, .. } = *placement.setup;
        while self.reads.pop_front_if(|(time, _)| *time + window_seconds < now).is_some() {}
        for &Task { block, node, end } in tasks {
            self.reads.push_back((now, ((file, block), node)));
            if keep && !placement.holders((file, block))[..replicas.into()].contains(&node) {
                self.running.entry(end).or_default().push(((file, block), node));
            }
        }
    }

    /// A node has a block in its cache once the task that read it has ended.
    pub fn advance(&mut self, placement: &mut Placement, now: u64) {
        let (room, mut gone) = (placement.budget_blocks - self.planned.len() as u64, Vec::new());
        while let Some(ended) = self.running.first_entry().filter(|first| *first.key() <= now) {
            let now = Duration::from_secs(*ended.key());
            for (block, node) in ended.remove() {
                if placement.holders(block).contains(&node) {
                    self.caches.hit(node, block, now);
                } else if room > 0 && self.caches.miss(node, block, room, now, &mut gone) {
                    placement.holders(block).push(node);
                    placement.cached_blocks += 1;
                }
                forget(placement, &mut gone);
            }
        }
        placement.peak_extra_blocks = placement.peak_extra_blocks.max(self.caches.blocks + self.planned.len() as u64);
    }

    /// Of the blocks that have been read from afar, or have extra copies.
    fn uses(&self, placement: &mut Placement, now: u64) -> BTreeMap<Block, Use> {
        let window = placement.setup.window_seconds;
        let reads = self.reads.iter().filter(|(time, _)| time + window >= now).map(|&(_, read)| read);
        let mut is_far = |read: &Read| !placement.holders(read.0).contains(&read.1) || self.planned.contains(read);
        let far = reads.clone().filter(&mut is_far).chain(self.planned.iter().copied());
        let mut uses: BTreeMap<_, _> = far.map(|(block, _)| (block, Use::default())).collect();
        for (block, node) in reads {
            uses.entry(block).and_modify(|used| *used.reads.entry(node).or_default() += 1.0);
        }
        for (&block, used) in &mut uses {
            used.far =
                used.reads.iter().map(|(&node, &reads)| (node, reads)).filter(|it| is_far(&(block, it.0))).collect();
        }
        uses
    }

    fn planned_on(&self, block: Block) -> impl Iterator<Item = u32> {
        self.planned.range((block, 0)..=(block, u32::MAX)).map(|&(_, node)| node)
    }

    /// Drops the copies that the budget no longer pays for, and returns the new ones that it does.
    fn spend(&mut self, placement: &mut Placement, uses: &BTreeMap<Block, Use>) -> Vec<(Block, Claim)> {
        let Setup { nodes, replicas, epsilon, max_moves, .. } = *placement.setup;
        let mut claims = Vec::new();
        for (&block, used) in uses {
            let held = self.planned_on(block).map(|node| (node, used.reads.get(&node).copied().unwrap_or(0.0)));
            let readers = used.far.iter().copied().filter(|&(node, _)| !self.planned.contains(&(block, node)));
            let demand = Demand { held: held.collect(), readers: readers.collect(), scattered: 0.0 };
            claims.extend(demand.claims(replicas.into(), nodes as usize).map(|claim| (block, claim)));
        }
        let wanted = claims.iter().filter(|(_, claim)| claim.worth > 0.0).count() as u64;
        let budget_bytes = allot::beside_caches(placement.budget_blocks, wanted, self.caches.blocks);
        let limits = Limits { budget_bytes, epsilon, new_copies: max_moves };
        let granted = aurora::grant(claims.iter().map(|&(_, claim)| (claim, 1)), limits);
        let mut new = Vec::new();
        for ((block, claim), granted) in claims.into_iter().zip(granted) {
            match claim.node {
                Some(node) if claim.held && !granted => {
                    self.planned.remove(&(block, node));
                    placement.holders(block).retain(|holder| *holder != node);
                }
                _ => new.extend((granted && !claim.held).then_some((block, claim))),
            }
        }
        new.sort_by(|a, b| a.1.order(&b.1));
        new
    }

    pub fn plan(&mut self, placement: &mut Placement, now: u64) {
        let (setup, uses) = (placement.setup, self.uses(placement, now));
        let new = self.spend(placement, &uses);
        let blocks = placement.popularity(now, std::iter::empty());
        let item = |&(block, reads): &(Block, f64)| {
            let counted = placement.holders(block)[..setup.replicas.into()].iter().copied();
            let holders: Holders = counted.chain(self.planned_on(block)).collect();
            let share = reads / holders.len() as f64;
            (holders, share)
        };
        let (mut layout, mut made) = (Placement::layout(setup, blocks.iter().map(item)), 0);
        for (block, claim) in new {
            let Ok(item) = blocks.binary_search_by_key(&block, |it| it.0).map(|item| item as u32) else { continue };
            let holders = placement.holders(block);
            let node = claim.node.or_else(|| layout.least_loaded(item, |node| !holders.contains(&node)));
            if let Some(node) = node.filter(|node| !holders.contains(node)) {
                layout.add(item, node);
                holders.push(node);
                self.planned.insert((block, node));
                made += 1;
            }
        }
        let taken: BTreeSet<_> =
            uses.keys().flat_map(|&it| placement.holders(it).clone().into_iter().map(move |node| (it, node))).collect();
        let permit = |Transfer { item, from, to }| {
            let (block, reads) = blocks[item as usize];
            uses.get(&block).filter(|_| !taken.contains(&(block, to))).is_some_and(|used| {
                let share = |node| used.reads.get(&node).map_or(0.0, |own| own / reads);
                aurora::may_move(used.far.iter().map(|reader| reader.1).sum(), share(from), share(to))
            })
        };
        for Transfer { item, from, to } in layout.search(setup.epsilon, setup.max_moves.saturating_sub(made), permit) {
            let block = blocks[item as usize].0;
            placement.holders(block).iter_mut().filter(|node| **node == from).for_each(|node| *node = to);
            if self.planned.remove(&(block, from)) {
                self.planned.insert((block, to));
            }
            made += 1;
        }
        placement.moved_blocks += made as u64;
        let (room, mut gone) = (placement.budget_blocks - self.planned.len() as u64, Vec::new());
        self.caches.shrink(room, Duration::from_secs(now), &mut gone);
        forget(placement, &mut gone);
    }
}

fn forget(placement: &mut Placement, gone: &mut Vec<(u32, Block)>) {
    gone.drain(..).for_each(|(node, block)| placement.holders(block).retain(|holder| *holder != node));
}
