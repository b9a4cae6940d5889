//! The task slots of a simulated cluster. Jobs are served in order. A free slot takes a local task of the job at the
//! head if it has one, and else a remote task: it never waits for a better one.
//!
//! Tasks that are steered choose in turn among the free slots of their holders, by the weights of a pod's affinity.

use std::collections::{BTreeMap, VecDeque};

use drover_policy::aurora::Holders;
use drover_policy::boost::{Backlog, Locality};
use fastrand::Rng;

use crate::Setup;

pub struct Scheduler {
    now: u64,
    task_seconds: u32,
    /// By node.
    free: Vec<u32>,
    all_free: u64,
    /// By the second at which they end: the nodes of running tasks.
    running: BTreeMap<u64, Vec<u32>>,
    /// By node: the tasks of the job at the head whose block it has. Some may have started elsewhere.
    local: Vec<Vec<u32>>,
    /// Where the search for a slot for a remote task goes on, so that they spread evenly.
    cursor: usize,
    rng: Rng,
    pub remote_tasks: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Task {
    pub block: u32,
    pub node: u32,
    pub end: u64,
}

impl Scheduler {
    pub fn new(setup: &Setup) -> Self {
        Self {
            now: 0,
            task_seconds: setup.task_seconds,
            free: vec![setup.slots; setup.nodes as usize],
            all_free: u64::from(setup.slots) * u64::from(setup.nodes),
            running: BTreeMap::new(),
            local: vec![Vec::new(); setup.nodes as usize],
            cursor: 0,
            rng: Rng::with_seed(setup.seed),
            remote_tasks: 0,
        }
    }

    /// Moves on to the first moment from `time` at which a slot is free, and returns it.
    pub fn wait_for_slot(&mut self, time: u64) -> u64 {
        self.now = self.now.max(time);
        while let Some(ending) =
            self.running.first_entry().filter(|first| *first.key() <= self.now || self.all_free == 0)
        {
            self.now = self.now.max(*ending.key());
            for node in ending.remove() {
                self.free[node as usize] += 1;
                self.all_free += 1;
            }
        }
        self.now
    }

    /// Returns when the task ends.
    fn start(&mut self, node: usize, slowdown: u32) -> u64 {
        let half = self.task_seconds / 2;
        let end = self.now + u64::from(slowdown * self.rng.u32(self.task_seconds - half..=self.task_seconds + half));
        self.running.entry(end).or_default().push(node as u32);
        self.free[node] -= 1;
        self.all_free -= 1;
        end
    }

    /// Starts a task wherever there is a free slot, and there must be one.
    fn start_remote(&mut self, block: u32) -> Task {
        self.cursor = (self.cursor + 1) % self.free.len();
        while self.free[self.cursor] == 0 {
            self.cursor = (self.cursor + 1) % self.free.len();
        }
        self.remote_tasks += 1;
        Task { block, node: self.cursor as u32, end: self.start(self.cursor, 2) }
    }

    /// As `run`, for tasks that are pods of one job. Each gets its weights when it is made, before any has started.
    pub fn run_steered(&mut self, blocks: &[Holders]) -> Vec<Task> {
        let (mut backlog, mut weights) = (Backlog::default(), Vec::new());
        blocks.iter().flatten().for_each(|&node| backlog.add(node, 1));
        let admit = |(holders, block): (&Holders, u32)| {
            let first = weights.len();
            holders.iter().for_each(|&node| backlog.take(node, 1));
            weights.extend(holders.iter().map(|&node| (node, Locality::Local.points() as u8)));
            backlog.spare(1, &mut weights[first..]);
            (block, first..weights.len())
        };
        // They come in the order in which `run` takes them.
        let mut waiting: VecDeque<_> = blocks.iter().zip(0..blocks.len() as u32).rev().map(admit).collect();
        let (mut tasks, mut passed) = (Vec::with_capacity(blocks.len()), Vec::new());
        while !waiting.is_empty() {
            self.wait_for_slot(self.now);
            while let Some((block, own)) = waiting.pop_front_if(|_| self.all_free > 0) {
                let free = weights[own.clone()].iter().map(|&(node, weight)| (weight, self.free[node as usize], node));
                match free.filter(|&(_, free, _)| free > 0).max_by_key(|&(weight, free, _)| (weight, free)) {
                    Some((_, _, node)) => tasks.push(Task { block, node, end: self.start(node as usize, 1) }),
                    None => passed.push((block, own)),
                }
            }
            while let Some(task) = passed.pop() {
                if self.all_free > 0 { tasks.push(self.start_remote(task.0)) } else { waiting.push_front(task) }
            }
        }
        tasks
    }

    /// Starts a task for each block, as slots come free.
    pub fn run(&mut self, blocks: &[Holders]) -> Vec<Task> {
        let (mut holders, mut tasks) = (Vec::new(), Vec::with_capacity(blocks.len()));
        for (task, nodes) in (0..).zip(blocks) {
            for node in nodes.iter().map(|&node| node as usize) {
                holders.extend(self.local[node].is_empty().then_some(node));
                self.local[node].push(task);
            }
        }
        self.rng.shuffle(&mut holders);
        let (mut started, mut left, mut first_waiting) = (vec![false; blocks.len()], blocks.len(), 0);
        while left > 0 {
            self.wait_for_slot(self.now);
            // Each round gives every holder one task, the idlest first.
            let mut round: Vec<_> = holders.iter().copied().filter(|&node| self.free[node] > 0).collect();
            round.sort_by_key(|&node| std::cmp::Reverse(self.free[node]));
            while !round.is_empty() {
                round.retain(|&node| {
                    let task = std::iter::from_fn(|| self.local[node].pop()).find(|&task| !started[task as usize]);
                    if let Some(task) = task {
                        (started[task as usize], left) = (true, left - 1);
                        tasks.push(Task { block: task, node: node as u32, end: self.start(node, 1) });
                    }
                    task.is_some() && self.free[node] > 0
                });
            }
            while left > 0 && self.all_free > 0 {
                first_waiting += started[first_waiting..].iter().take_while(|started| **started).count();
                (started[first_waiting], left) = (true, left - 1);
                tasks.push(self.start_remote(first_waiting as u32));
            }
        }
        holders.into_iter().for_each(|node| self.local[node].clear());
        tasks
    }
}
