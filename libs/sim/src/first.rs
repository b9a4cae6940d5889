//! Where the counted copies of a new file go.

use drover_policy::aurora::deal::{self, Deals};
use drover_policy::aurora::{self, Candidate, Holders};
use fastrand::Rng;

use crate::{Setup, Strategy};

const SYNC_REPLICAS: usize = 2;

pub struct FirstCopies<'a> {
    setup: &'a Setup,
    strategy: Strategy,
    /// By node.
    seats: Vec<u64>,
    ring: Vec<u32>,
    deals: Deals,
    candidates: Vec<Candidate<u32>>,
}

impl<'a> FirstCopies<'a> {
    pub fn new(setup: &'a Setup, strategy: Strategy) -> Self {
        let seats: Vec<_> = (0..setup.nodes).map(|node| deal::seat((setup.seed, node))).collect();
        let mut ring: Vec<_> = (0..setup.nodes).collect();
        ring.sort_by_key(|&node| seats[node as usize]);
        Self { setup, strategy, seats, ring, deals: Deals::default(), candidates: Vec::new() }
    }

    /// Each block is written on a random node, the same under every strategy.
    pub fn place(&mut self, file: u32, blocks: u32) -> Vec<Holders> {
        let mut rng = Rng::with_seed(Rng::with_seed(self.setup.seed).u64(..) ^ u64::from(file) << 32);
        let place = |index: u32| match (self.random(&mut rng), self.strategy) {
            (holders, Strategy::Aurora) => self.deal(holders, file.into(), index.into()),
            (holders, _) => holders,
        };
        (0..blocks).map(place).collect()
    }

    fn is_crowded(&self, first: u32, second: u32) -> bool {
        first == second || (self.setup.racks > 1 && first % self.setup.racks == second % self.setup.racks)
    }

    fn random(&self, rng: &mut Rng) -> Holders {
        let mut holders = Holders::new();
        while holders.len() < self.setup.replicas.into() {
            let node = rng.u32(..self.setup.nodes);
            if !holders.contains(&node) && !matches!(holders[..], [first] if self.is_crowded(first, node)) {
                holders.push(node);
            }
        }
        holders
    }

    /// The writer sends the block to the node whose turn it is, or to a random one if that is in its own rack. The
    /// planner chooses the rest.
    fn deal(&mut self, mut holders: Holders, file: u64, index: u64) -> Holders {
        holders.truncate(SYNC_REPLICAS);
        if let ([first, second], Some(&node)) = (&mut holders[..], deal::turn(&self.ring, file, index))
            && !self.is_crowded(*first, node)
        {
            *second = node;
        }
        while holders.len() < self.setup.replicas.into()
            && let Some(node) = self.next_holder(file, &holders)
        {
            holders.push(node);
        }
        self.deals.note(file, holders.iter().copied());
        holders
    }

    fn next_holder(&mut self, file: u64, holders: &[u32]) -> Option<u32> {
        let Setup { nodes, racks, .. } = *self.setup;
        let held: Holders = holders.iter().map(|node| node % racks).collect();
        let free = |domain: u32| {
            let free = (domain..nodes).step_by(racks as usize).filter(|node| !holders.contains(node));
            free.map(move |id| Candidate { id, domain, load: 0.0 })
        };
        // The spread is met, so the choice falls in a rack that is in use, if one has a node left.
        self.candidates.clear();
        held.iter().for_each(|&rack| self.candidates.extend(free(rack)));
        if self.candidates.is_empty() {
            self.candidates.extend((0..racks).flat_map(free));
        }
        // Nodes are about as full as one another, so with no deal to go by the emptiest is any one of them.
        let any = deal::seat((file, holders)) % self.candidates.len().max(1) as u64;
        self.candidates.rotate_left(any as usize);
        let dealt = self.seats[holders[SYNC_REPLICAS - 1] as usize];
        self.deals.tilt(file, dealt, &mut self.candidates, |node| (node, self.seats[node as usize]));
        aurora::next_holder(&self.candidates, &held, self.setup.spread().into())
    }
}
