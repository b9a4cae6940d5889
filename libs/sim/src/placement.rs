//! Where the blocks of a simulated cluster are, and how often they have been read.

use std::collections::{BTreeMap, VecDeque};

use drover_policy::aurora::{Holders, Item, Layout, Site};

use crate::first::FirstCopies;
use crate::trace::Job;
use crate::{Setup, Strategy, Trace};

/// A file, and a block's number in it.
pub type Block = (u32, u32);

pub struct Placement<'a> {
    pub setup: &'a Setup,
    first: FirstCopies<'a>,
    sizes: &'a [u32],
    /// By file and block, the counted copies first. A file gets those when it is first read.
    files: Vec<Vec<Holders>>,
    /// The times and files of the reads in the window, and how many blocks each took.
    reads: VecDeque<(u64, u32, u32)>,
    pub budget_blocks: u64,
    /// Copies that crossed the network to be made.
    pub moved_blocks: u64,
    pub cached_blocks: u64,
    pub peak_extra_blocks: u64,
}

impl<'a> Placement<'a> {
    pub fn new(trace: &'a Trace, setup: &'a Setup, strategy: Strategy, budget_blocks: u64) -> Self {
        Self {
            setup,
            first: FirstCopies::new(setup, strategy),
            sizes: &trace.files,
            files: vec![Vec::new(); trace.files.len()],
            reads: VecDeque::new(),
            budget_blocks,
            moved_blocks: 0,
            cached_blocks: 0,
            peak_extra_blocks: 0,
        }
    }

    /// The holders of the blocks that `job` reads.
    pub fn read(&mut self, job: &Job, now: u64) -> &[Holders] {
        let file = job.file as usize;
        if self.files[file].is_empty() {
            self.files[file] = self.first.place(job.file, self.sizes[file]);
        }
        self.reads.push_back((now, job.file, job.blocks));
        &self.files[file][..job.blocks as usize]
    }

    pub fn holders(&mut self, (file, block): Block) -> &mut Holders {
        &mut self.files[file as usize][block as usize]
    }

    /// In order, with its reads: each block that was read in the window, or is no further into its file than one of `also`.
    pub fn popularity(&mut self, now: u64, also: impl Iterator<Item = Block>) -> Vec<(Block, f64)> {
        self.reads.retain(|(time, ..)| time + self.setup.window_seconds >= now);
        let mut files = BTreeMap::<u32, (u32, Vec<u32>)>::new();
        for (file, block) in also {
            let reach = &mut files.entry(file).or_default().0;
            *reach = (block + 1).max(*reach);
        }
        self.reads.iter().for_each(|&(_, file, length)| files.entry(file).or_default().1.push(length));
        let mut blocks = Vec::new();
        for (file, (reach, mut lengths)) in files {
            lengths.sort_unstable();
            let reach = lengths.last().map_or(reach, |&longest| longest.max(reach));
            let reads = |block: u32| (lengths.len() - lengths.partition_point(|&length| length <= block)) as f64;
            blocks.extend((0..reach).map(|block| ((file, block), reads(block))));
        }
        blocks
    }

    /// For blocks, each with its holders and the load on each of them.
    pub fn layout(setup: &Setup, blocks: impl Iterator<Item = (Holders, f64)>) -> Layout {
        let site = |node| Site { domain: node % setup.racks, weight: 1.0, room_bytes: u64::MAX };
        let item = |(holders, share)| Item { share, bytes: 1, spread: setup.spread(), holders };
        Layout::new((0..setup.nodes).map(site).collect(), blocks.map(item).collect())
    }
}
