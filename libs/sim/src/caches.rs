//! The nodes' caches of what they read from one another, in whole blocks.

use std::time::Duration;

use drover_model::limits::BLOCK_BYTES;
use drover_policy::cache::{Demand, Ledger, PIECE_BYTES, Shares};

use crate::Setup;
use crate::placement::Block;

const BLOCK: u64 = BLOCK_BYTES as u64;
/// How often the shares are worked out while the budget is spent.
const SHARE_INTERVAL: Duration = Duration::from_secs(10);

pub struct Caches {
    /// By node.
    ledgers: Vec<Ledger<Block>>,
    /// By node: its share of the budget.
    targets: Vec<u64>,
    shared: Option<Duration>,
    pub blocks: u64,
}

impl Caches {
    pub fn new(setup: &Setup) -> Self {
        let ledgers = (0..setup.nodes).map(|_| Ledger::new(Duration::from_secs(setup.window_seconds))).collect();
        Self { ledgers, targets: Vec::new(), shared: None, blocks: 0 }
    }

    pub fn hit(&mut self, node: u32, block: Block, now: Duration) {
        self.ledgers[node as usize].hit(block, BLOCK, now);
    }

    /// Keeps a block that a node has read from another, if the caches have `room` for it or something gives way. Adds
    /// what gave way to `gone`.
    pub fn miss(&mut self, node: u32, block: Block, room: u64, now: Duration, gone: &mut Vec<(u32, Block)>) -> bool {
        let at = node as usize;
        // Blocks are read whole, so one piece stands for all.
        let claim = self.ledgers[at].miss(block, 0..PIECE_BYTES, now);
        if self.blocks >= room {
            self.share(room, now);
            if self.ledgers[at].held_bytes() + BLOCK <= self.targets[at] {
                self.shrink(room.saturating_sub(1), now, gone);
            }
        }
        let ledger = &mut self.ledgers[at];
        let limit_bytes = ledger.held_bytes() + if self.blocks < room { BLOCK } else { 0 };
        let Some(going) = ledger.make_room((block, BLOCK), claim, limit_bytes, |_| false, now) else { return false };
        ledger.set(block, BLOCK, now);
        self.blocks = self.blocks + 1 - going.len() as u64;
        gone.extend(going.into_iter().map(|block| (node, block)));
        true
    }

    /// Takes blocks from the nodes that are furthest over their shares, until the caches fit in `room`.
    pub fn shrink(&mut self, room: u64, now: Duration, gone: &mut Vec<(u32, Block)>) {
        while self.blocks > room {
            self.share(room, now);
            let holding = (0..).zip(&mut self.ledgers).zip(&self.targets).filter(|((_, it), _)| it.held_bytes() > 0);
            let over = holding.max_by_key(|((_, it), target)| i128::from(it.held_bytes()) - i128::from(**target));
            let Some(((node, ledger), _)) = over else { break };
            gone.extend(ledger.shrink(ledger.held_bytes() - BLOCK).into_iter().map(|block| (node, block)));
            self.blocks -= 1;
        }
    }

    fn share(&mut self, room: u64, now: Duration) {
        if self.shared.is_some_and(|shared| now < shared + SHARE_INTERVAL) {
            return;
        }
        // Any node may be the next to miss.
        let demand = |ledger: &Ledger<Block>| {
            let active_bytes = ledger.active_bytes(now);
            Demand { idle_bytes: ledger.held_bytes() - active_bytes, wanted_bytes: active_bytes + BLOCK }
        };
        let demands: Vec<_> = self.ledgers.iter().map(demand).collect();
        let shares = Shares::of(room * BLOCK, &demands);
        self.targets = demands.into_iter().map(|demand| shares.target_bytes(demand)).collect();
        self.shared = Some(now);
    }
}
