//! The baseline that spends a budget: extra copies in order of popularity, on random nodes.

use drover_policy::allot::{Count, Limits};
use drover_policy::aurora;
use fastrand::Rng;

use crate::Setup;
use crate::placement::{Block, Placement};

pub struct Scarlett {
    /// The blocks that have extra copies.
    boosted: Vec<Block>,
    rng: Rng,
}

impl Scarlett {
    pub fn new(setup: &Setup) -> Self {
        Self { boosted: Vec::new(), rng: Rng::with_seed(setup.seed) }
    }

    pub fn plan(&mut self, placement: &mut Placement, now: u64) {
        let Setup { nodes, replicas: min, epsilon, max_moves, .. } = *placement.setup;
        let (blocks, reads): (Vec<_>, Vec<_>) = placement.popularity(now, self.boosted.drain(..)).into_iter().unzip();
        let max = nodes.min(u16::MAX.into()) as u16;
        let count = |&block: &Block| Count { bytes: 1, min, max, copies: placement.holders(block).len() as u16 };
        let mut counts: Vec<_> = blocks.iter().map(count).collect();
        let limits = Limits { budget_bytes: placement.budget_blocks, epsilon, new_copies: max_moves };
        aurora::counts(&mut counts, &reads, limits);
        placement.peak_extra_blocks = placement.peak_extra_blocks.max(counts.iter().map(Count::extra_bytes).sum());

        let mut order: Vec<_> = (0..blocks.len()).collect();
        order.sort_by(|&a, &b| reads[b].total_cmp(&reads[a]));
        for at in order {
            let (holders, copies) = (placement.holders(blocks[at]), usize::from(counts[at].copies));
            let made = copies.saturating_sub(holders.len());
            holders.truncate(copies);
            while holders.len() < copies {
                let node = self.rng.u32(..nodes);
                holders.extend((!holders.contains(&node)).then_some(node));
            }
            placement.moved_blocks += made as u64;
            self.boosted.extend((copies > min.into()).then_some(blocks[at]));
        }
    }
}
