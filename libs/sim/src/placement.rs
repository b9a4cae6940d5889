//! Where the blocks of a simulated cluster are, and how each period changes that.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};

use drover_policy::allot::{Count, Limits};
use drover_policy::aurora::{self, Candidate, Holders, Item, Layout, Site};
use fastrand::Rng;

use crate::scheduler::Remote;
use crate::trace::Job;
use crate::{Setup, Strategy, Trace};

const SYNC_REPLICAS: usize = 2;

pub struct Placement<'a> {
    setup: &'a Setup,
    strategy: Strategy,
    /// By node: the first copies that Aurora has seen placed there.
    stored: Vec<u32>,
    sizes: &'a [u32],
    /// By file and block. A file gets its first copies when it is first read.
    files: Vec<Vec<Holders>>,
    budget_blocks: u64,
    extra_blocks: u64,
    /// The times and files of the reads in the window.
    reads: VecDeque<(u64, u32)>,
    /// By file: how many blocks each of those reads took.
    lengths: BTreeMap<u32, VecDeque<u32>>,
    /// By the second at which they end: remote tasks, with their files.
    offers: BTreeMap<u64, Vec<(u32, Remote)>>,
    /// Blocks with extra copies, by what the last of those was worth. Such numbers sort as their bits do.
    cheapest: BinaryHeap<Reverse<(u64, u32, u32)>>,
    kept_in_period: usize,
    /// By file: how many of its first blocks may have extra copies.
    boosted: BTreeMap<u32, u32>,
    rng: Rng,
    pub copies_made: u64,
    pub peak_extra_blocks: u64,
}

impl<'a> Placement<'a> {
    pub fn new(trace: &'a Trace, setup: &'a Setup, strategy: Strategy, budget_blocks: u64) -> Self {
        Self {
            setup,
            strategy,
            stored: vec![0; setup.nodes as usize],
            sizes: &trace.files,
            files: vec![Vec::new(); trace.files.len()],
            budget_blocks,
            extra_blocks: 0,
            reads: VecDeque::new(),
            lengths: BTreeMap::new(),
            offers: BTreeMap::new(),
            cheapest: BinaryHeap::new(),
            kept_in_period: 0,
            boosted: BTreeMap::new(),
            rng: Rng::with_seed(setup.seed),
            copies_made: 0,
            peak_extra_blocks: 0,
        }
    }

    fn spread(&self) -> u8 {
        self.setup.racks.min(self.setup.replicas.into()).min(2) as u8
    }

    /// Places a new block. Its writer's node, and the one that the writer draws for `syncReplicas`, are random under
    /// every strategy. Aurora chooses the rest, as the planner does.
    fn first_holders(&mut self, rng: &mut Rng) -> Holders {
        let Setup { nodes, racks, replicas, .. } = *self.setup;
        let mut holders = Holders::new();
        while holders.len() < replicas.into() {
            let node = rng.u32(..nodes);
            let crowds = holders.len() == 1 && racks > 1 && holders[0] % racks == node % racks;
            if !crowds && !holders.contains(&node) {
                holders.push(node);
            }
        }
        if self.strategy == Strategy::Aurora {
            holders.truncate(SYNC_REPLICAS);
            while let Some(node) = (holders.len() < replicas.into()).then(|| self.next_holder(&holders)).flatten() {
                holders.push(node);
            }
            holders.iter().for_each(|&node| self.stored[node as usize] += 1);
        }
        holders
    }

    fn next_holder(&self, holders: &[u32]) -> Option<u32> {
        let Setup { nodes, racks, .. } = *self.setup;
        // The spread is met, so the choice falls on the emptiest node of a rack in use, if there is one.
        let emptiest = |rack: u32| {
            let free = (rack..nodes).step_by(racks as usize).filter(|node| !holders.contains(node));
            let id = free.min_by_key(|&node| self.stored[node as usize])?;
            Some(Candidate { id, domain: rack, load: self.stored[id as usize].into() })
        };
        let held: Holders = holders.iter().map(|node| node % racks).collect();
        let mut candidates: Vec<_> = held.iter().copied().filter_map(emptiest).collect();
        if candidates.is_empty() {
            candidates.extend((0..racks).filter_map(emptiest));
        }
        aurora::next_holder(&candidates, &held, self.spread().into())
    }

    /// The holders of the blocks that `job` reads.
    pub fn read(&mut self, job: &Job, now: u64) -> &[Holders] {
        let file = job.file as usize;
        if self.files[file].is_empty() {
            let mut rng = Rng::with_seed(Rng::with_seed(self.setup.seed).u64(..) ^ u64::from(job.file) << 32);
            self.files[file] = (0..self.sizes[file]).map(|_| self.first_holders(&mut rng)).collect();
        }
        self.reads.push_back((now, job.file));
        self.lengths.entry(job.file).or_default().push_back(job.blocks);
        &self.files[file][..job.blocks as usize]
    }

    fn slide_window(&mut self, now: u64) {
        while let Some((_, file)) = self.reads.pop_front_if(|(time, _)| *time + self.setup.window_seconds < now) {
            if self.lengths.get_mut(&file).is_some_and(|lengths| lengths.pop_front().is_none() || lengths.is_empty()) {
                self.lengths.remove(&file);
            }
        }
    }

    fn reads_of(&self, file: u32, block: u32) -> f64 {
        self.lengths.get(&file).into_iter().flatten().filter(|&&length| length > block).count() as f64
    }

    /// What the last extra copy of a block is worth, if it has one.
    fn worth(&self, file: u32, block: u32) -> Option<f64> {
        let copies = self.files[file as usize][block as usize].len();
        (copies > self.setup.replicas.into()).then(|| self.reads_of(file, block) / (copies - 1) as f64)
    }

    fn rank(&mut self, file: u32, block: u32) {
        self.cheapest.extend(self.worth(file, block).map(|worth| Reverse((worth.to_bits(), file, block))));
    }

    /// The nodes of remote tasks will have their blocks once the tasks end.
    pub fn offer(&mut self, file: u32, tasks: Vec<Remote>) {
        if self.strategy == Strategy::Aurora && self.setup.keep && self.budget_blocks > 0 {
            tasks.into_iter().for_each(|task| self.offers.entry(task.end).or_default().push((file, task)));
        }
    }

    /// Keeps the blocks of the tasks that have ended, as far as the budget has room or copies that are worth less.
    pub fn take_offers(&mut self, now: u64) {
        self.slide_window(now);
        while let Some(ended) = self.offers.first_entry().filter(|first| *first.key() <= now) {
            for (file, Remote { block, node, .. }) in ended.remove() {
                if self.kept_in_period < self.setup.max_moves
                    && !self.files[file as usize][block as usize].contains(&node)
                    && (self.extra_blocks < self.budget_blocks || self.make_room_for(file, block))
                {
                    self.files[file as usize][block as usize].push(node);
                    self.boosted.entry(file).and_modify(|reach| *reach = (block + 1).max(*reach)).or_insert(block + 1);
                    (self.extra_blocks, self.kept_in_period) = (self.extra_blocks + 1, self.kept_in_period + 1);
                    self.copies_made += 1;
                    self.peak_extra_blocks = self.peak_extra_blocks.max(self.extra_blocks);
                    self.rank(file, block);
                }
            }
        }
    }

    /// Drops the extra copy that is worth the least, if one more of this block displaces it.
    fn make_room_for(&mut self, file: u32, block: u32) -> bool {
        let (reads, copies) = (self.reads_of(file, block), self.files[file as usize][block as usize].len());
        while let Some(&Reverse((noted, file, block))) = self.cheapest.peek() {
            let worth = self.worth(file, block).filter(|worth| worth.to_bits() <= noted);
            if worth.is_some_and(|worth| !aurora::displaces(reads, copies, worth, self.setup.epsilon)) {
                break;
            }
            self.cheapest.pop();
            if worth.is_some() {
                self.files[file as usize][block as usize].pop();
                self.extra_blocks -= 1;
            }
            self.rank(file, block);
            if worth.is_some() {
                return true;
            }
        }
        false
    }

    /// Each block that was read in the window or has extra copies: its file, its number and its reads.
    fn popularity(&mut self, now: u64) -> Vec<(u32, u32, f64)> {
        self.slide_window(now);
        let mut lengths: BTreeMap<u32, Vec<u32>> = self.boosted.keys().map(|&file| (file, Vec::new())).collect();
        lengths.extend(self.lengths.iter().map(|(&file, lengths)| (file, lengths.iter().copied().collect())));
        let mut blocks = Vec::new();
        for (file, mut lengths) in lengths {
            lengths.sort_unstable();
            let reach = lengths.last().max(self.boosted.get(&file)).copied().unwrap_or(0);
            let reads = |block: u32| (lengths.len() - lengths.partition_point(|&length| length <= block)) as f64;
            blocks.extend((0..reach).map(|block| (file, block, reads(block))));
        }
        blocks
    }

    pub fn plan(&mut self, now: u64) {
        let Setup { nodes, racks, replicas: min, epsilon, max_moves, .. } = *self.setup;
        let blocks = self.popularity(now);
        let holders = |&(file, block, _): &(u32, u32, f64)| &self.files[file as usize][block as usize];
        let max = nodes.min(u16::MAX.into()) as u16;
        let mut counts: Vec<_> =
            blocks.iter().map(|block| Count { bytes: 1, min, max, copies: holders(block).len() as u16 }).collect();
        let reads: Vec<_> = blocks.iter().map(|block| block.2).collect();
        aurora::counts(
            &mut counts,
            &reads,
            Limits { budget_bytes: self.budget_blocks, epsilon, new_copies: max_moves },
        );
        self.extra_blocks = counts.iter().map(Count::extra_bytes).sum();
        self.peak_extra_blocks = self.peak_extra_blocks.max(self.extra_blocks);

        let item = |(block, count): (&(u32, u32, f64), &Count)| Item {
            share: block.2 / f64::from(count.copies),
            bytes: 1,
            spread: self.spread(),
            holders: holders(block).clone(),
        };
        let sites = (0..nodes).map(|node| Site { domain: node % racks, weight: 1.0, room_bytes: u64::MAX });
        let mut layout = Layout::new(sites.collect(), blocks.iter().zip(&counts).map(item).collect());
        let mut made = self.set_counts(&mut layout, &counts, &reads);
        if self.strategy == Strategy::Aurora {
            made += layout.search(epsilon, max_moves.saturating_sub(made), |_| true).len();
        }
        (self.copies_made, self.kept_in_period) = (self.copies_made + made as u64, 0);

        self.boosted.clear();
        self.cheapest.clear();
        for (item, &(file, block, _)) in (0..).zip(&blocks) {
            self.files[file as usize][block as usize] = layout.holders(item).into();
            if layout.holders(item).len() > min.into() {
                self.boosted.insert(file, block + 1);
                self.rank(file, block);
            }
        }
    }

    /// Drops and adds copies until each block has its count, and returns how many it added.
    fn set_counts(&mut self, layout: &mut Layout, counts: &[Count], reads: &[f64]) -> usize {
        let mut growing = Vec::new();
        for (item, count) in (0..).zip(counts) {
            while layout.holders(item).len() > count.copies.into() {
                let newest = layout.holders(item).last().copied();
                let Some(site) = (if self.strategy == Strategy::Aurora { layout.most_loaded(item) } else { newest })
                else {
                    break;
                };
                layout.remove(item, site);
            }
            growing.extend((layout.holders(item).len()..count.copies.into()).map(|_| item));
        }
        growing.sort_by(|&a, &b| reads[b as usize].total_cmp(&reads[a as usize]));
        for &item in &growing {
            let site = match self.strategy {
                Strategy::Aurora => layout.least_loaded(item, |_| true),
                _ => std::iter::repeat_with(|| self.rng.u32(..self.setup.nodes))
                    .find(|&node| layout.can_take(item, node)),
            };
            site.into_iter().for_each(|site| layout.add(item, site));
        }
        growing.len()
    }
}
