//! What one node's cache holds under one budget, and what gives way when it is full.
//!
//! A job that goes round more data than fits would never hit if the oldest block always gave way, as that is the one
//! which is wanted next. So data that comes round again displaces only what has sat out a whole round, and the cache
//! keeps a fixed part of the job's data. Data that is new displaces whatever has fallen idle, and of
//! that first what has been read the least.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::ops::Range;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::pieces::{PIECE_BYTES, Pieces};

/// Misses with no longer a pause than this between them are one pass over some data.
const PAUSE: Duration = Duration::from_secs(3);
/// A block is taken to be in use for this long, or for twice its longest rest so far.
const IN_USE: Duration = Duration::from_secs(600);
/// A block's place in the order of use is no more exact than this.
const GRAIN: Duration = Duration::from_millis(250);
/// How many blocks that cannot give way are passed over in the search for one that can.
const MAX_PASSED_OVER: usize = 64;
const MAX_HISTORIES: usize = 1 << 14;

/// On what grounds bytes ask for room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// They have not been read here before, or they are expected to be.
    New,
    /// They have. Every block that their job still reads has been used since this time.
    Again(Duration),
    /// Someone has asked for them.
    Requested,
}

#[derive(Clone, Copy)]
struct Entry {
    bytes: u64,
    used: Duration,
    longest_rest: Duration,
    /// Read from the cache. That counts for nothing once the block has been idle for a window.
    hit_bytes: u64,
}

/// The misses of one block, whether or not it was kept.
struct History {
    missed: Pieces,
    /// Pieces that were missed again since `round`.
    repeats: u32,
    round: Duration,
    /// When the round before that began.
    horizon: Option<Duration>,
    last: Duration,
}

pub struct Ledger<K> {
    entries: FxHashMap<K, Entry>,
    by_use: BTreeSet<(Duration, K)>,
    histories: FxHashMap<K, History>,
    held_bytes: u64,
    /// When the last misses in a row began and ended.
    pass: Range<Duration>,
    /// When a block was last read whole from the cache.
    reread: Duration,
    /// Nothing is remembered, or spared, for longer than this.
    pub window: Duration,
}

impl<K: Copy + Ord + Hash> Ledger<K> {
    pub fn new(window: Duration) -> Self {
        let (entries, by_use, histories, pass, reread) = Default::default();
        Self { entries, by_use, histories, held_bytes: 0, pass, reread, window }
    }

    pub fn held_bytes(&self) -> u64 {
        self.held_bytes
    }

    /// The part of them that is in use.
    pub fn active_bytes(&self, now: Duration) -> u64 {
        let is_active = |it: &&Entry| now.saturating_sub(it.used) < IN_USE.max(2 * it.longest_rest).min(self.window);
        self.entries.values().filter(is_active).map(|entry| entry.bytes).sum()
    }

    /// Notes how much of a block is held now. One that is new counts as just used.
    pub fn set(&mut self, key: K, bytes: u64, now: Duration) {
        let entry = self.entries.entry(key).or_insert(Entry {
            bytes: 0,
            used: now,
            longest_rest: Duration::ZERO,
            hit_bytes: 0,
        });
        self.held_bytes = self.held_bytes - std::mem::replace(&mut entry.bytes, bytes) + bytes;
        if bytes > 0 {
            self.by_use.insert((entry.used, key));
        } else {
            self.by_use.remove(&(entry.used, key));
            self.entries.remove(&key);
        }
    }

    /// Notes that a block is being used.
    pub fn touch(&mut self, key: K, now: Duration) {
        let Some(entry) = self.entries.get_mut(&key).filter(|entry| now >= entry.used + GRAIN) else { return };
        self.by_use.remove(&(entry.used, key));
        (entry.longest_rest, entry.used) = (entry.longest_rest.max(now - entry.used), now);
        self.by_use.insert((now, key));
    }

    /// Notes that `bytes` of a block were read from the cache.
    pub fn hit(&mut self, key: K, bytes: u64, now: Duration) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        entry.hit_bytes = entry.hit_bytes.saturating_add(bytes);
        if entry.hit_bytes >= entry.bytes {
            self.reread = now;
        }
        self.touch(key, now);
    }

    /// Notes that a block is about to be of no use, so that it is the first to give way.
    pub fn retire(&mut self, key: K) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        self.by_use.remove(&(entry.used, key));
        (entry.longest_rest, entry.used, entry.hit_bytes) = (Duration::ZERO, Duration::ZERO, 0);
        self.by_use.insert((Duration::ZERO, key));
    }

    /// Notes that these bytes of a block had to come from elsewhere, and says what claim they have.
    pub fn miss(&mut self, key: K, bytes: Range<u32>, now: Duration) -> Claim {
        self.pass = if now >= self.pass.end + PAUSE { now } else { self.pass.start }..now;
        self.touch(key, now);
        if self.histories.len() >= MAX_HISTORIES && !self.histories.contains_key(&key) {
            let mut times: Vec<_> = self.histories.values().map(|history| history.last).collect();
            let median = *times.select_nth_unstable(MAX_HISTORIES / 2).1;
            self.histories.retain(|_, history| history.last > median);
        }
        let unknown = || History { missed: Pieces::default(), repeats: 0, round: now, horizon: None, last: now };
        let history = self.histories.entry(key).or_insert_with(unknown);
        if now >= history.last + self.window {
            *history = unknown();
        }
        history.last = now;
        let is_new = !Pieces::touched_by(bytes.clone()).all(|piece| history.missed.contains(piece));
        // A piece counts for the one read that has its first byte, however many small files share it.
        let begun = bytes.start.div_ceil(PIECE_BYTES)..bytes.end.div_ceil(PIECE_BYTES);
        history.repeats += begun.len() as u32 - history.missed.insert(begun);
        // Only a third round proves that all of the second lies behind it.
        if history.repeats > history.missed.count() * if history.horizon.is_some() { 2 } else { 1 } {
            (history.horizon, history.round, history.repeats) = (Some(history.round), now, 0);
        }
        if is_new { Claim::New } else { Claim::Again(history.horizon.unwrap_or_default()) }
    }

    fn gives_way(&self, entry: &Entry, claim: Claim, now: Duration) -> bool {
        let idle = now.saturating_sub(entry.used);
        let is_of_this_pass = entry.used >= self.pass.start && now < self.pass.end + PAUSE && idle < IN_USE;
        // Hits among the misses show that some data is popular, and not that another job has begun.
        let is_popular = entry.hit_bytes >= entry.bytes && self.reread > self.pass.start && idle < IN_USE;
        idle >= self.window
            || match claim {
                Claim::New => idle > (2 * entry.longest_rest).max(GRAIN) && !is_of_this_pass && !is_popular,
                Claim::Again(horizon) => entry.used + GRAIN < horizon,
                Claim::Requested => true,
            }
    }

    /// The blocks that must go for `bytes` more of `key` to fit in `limit_bytes`, or none if they may not. They are
    /// taken out of the ledger. A block that `is_awaited` stays, and counts as used.
    pub fn make_room(
        &mut self,
        (key, bytes): (K, u64),
        claim: Claim,
        limit_bytes: u64,
        is_awaited: impl Fn(K) -> bool,
        now: Duration,
    ) -> Option<Vec<K>> {
        let (mut excess, mut going) = ((self.held_bytes + bytes).saturating_sub(limit_bytes), Vec::new());
        let (mut staying, mut candidates, mut candidate_bytes) = (Vec::new(), Vec::new(), 0);
        for &(_, other) in self.by_use.iter().filter(|(_, other)| *other != key) {
            if excess == 0
                || staying.len() >= MAX_PASSED_OVER
                || (candidate_bytes >= excess && candidates.len() >= MAX_PASSED_OVER)
            {
                break;
            }
            let entry = &self.entries[&other];
            if self.gives_way(entry, claim, now) && !is_awaited(other) {
                let is_recent = now.saturating_sub(entry.used) < self.window;
                candidates.push((if is_recent { entry.hit_bytes / entry.bytes } else { 0 }, other, entry.bytes));
                candidate_bytes += entry.bytes;
            } else {
                staying.push(other);
            }
        }
        candidates.sort_by_key(|&(reads, ..)| reads);
        for (_, other, bytes) in candidates {
            going.extend((excess > 0).then_some(other));
            excess = excess.saturating_sub(bytes);
        }
        staying.into_iter().filter(|&other| is_awaited(other)).for_each(|other| self.touch(other, now));
        let going = Some(going).filter(|_| excess == 0)?;
        for &other in &going {
            // Another job has displaced it, so it is new again when its own job is back.
            if self.entries[&other].used < self.pass.start {
                self.histories.remove(&other);
            }
            self.set(other, 0, now);
        }
        Some(going)
    }

    /// Takes out the blocks that have been idle the longest, until the rest fit in `limit_bytes`.
    pub fn shrink(&mut self, limit_bytes: u64) -> Vec<K> {
        let mut going = Vec::new();
        while let Some(&(used, key)) = self.by_use.first().filter(|_| self.held_bytes > limit_bytes) {
            self.set(key, 0, used);
            going.push(key);
        }
        going
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: u32 = 8 * PIECE_BYTES;

    /// A cache that is read a piece at a time, ten times a second.
    struct Node {
        ledger: Ledger<u32>,
        held: FxHashMap<u32, Pieces>,
        limit_bytes: u64,
        now: Duration,
        rng: fastrand::Rng,
    }

    impl Node {
        fn with_room_for(blocks: u32, seed: u64) -> Self {
            let (ledger, rng) = (Ledger::new(Duration::from_secs(7200)), fastrand::Rng::with_seed(seed));
            Self { ledger, held: FxHashMap::default(), limit_bytes: (blocks * BLOCK).into(), now: PAUSE, rng }
        }

        fn read(&mut self, block: u32, piece: u32) -> bool {
            self.now += Duration::from_millis(100);
            if self.held.get(&block).is_some_and(|held| held.contains(piece)) {
                self.ledger.hit(block, PIECE_BYTES.into(), self.now);
                return true;
            }
            let claim = self.ledger.miss(block, piece * PIECE_BYTES..(piece + 1) * PIECE_BYTES, self.now);
            let room = self.ledger.make_room((block, PIECE_BYTES.into()), claim, self.limit_bytes, |_| false, self.now);
            if let Some(going) = room {
                going.iter().for_each(|block| drop(self.held.remove(block)));
                let held = self.held.entry(block).or_default();
                held.insert(piece..piece + 1);
                self.ledger.set(block, (held.count() * PIECE_BYTES).into(), self.now);
            }
            assert!(self.ledger.held_bytes() <= self.limit_bytes);
            false
        }

        /// The share that hits. Blocks come in a new order, whole or with their pieces `mixed`.
        fn epoch(&mut self, blocks: Range<u32>, mixed: bool, pause_seconds: u64) -> f64 {
            self.now += Duration::from_secs(pause_seconds);
            let mut blocks: Vec<_> = blocks.collect();
            self.rng.shuffle(&mut blocks);
            let mut reads: Vec<_> = blocks.iter().flat_map(|&block| (0..8).map(move |piece| (block, piece))).collect();
            if mixed {
                self.rng.shuffle(&mut reads);
            }
            reads.iter().filter(|&&(block, piece)| self.read(block, piece)).count() as f64 / reads.len() as f64
        }
    }

    #[test]
    fn every_epoch_over_more_than_fits_hits_in_proportion() {
        for (seed, blocks) in (0..).zip([20, 40, 100, 200].repeat(4)) {
            let (mut node, mixed, pause) = (Node::with_room_for(20, seed), seed & 4 == 0, (seed & 8) * 10);
            assert_eq!(node.epoch(0..blocks, mixed, 0), 0.0);
            for epoch in 2..=8 {
                let share = node.epoch(0..blocks, mixed, pause);
                assert!(share >= 0.9 * 20.0 / f64::from(blocks), "seed {seed}, epoch {epoch}: {share}");
            }
        }
    }

    #[test]
    fn the_next_jobs_data_takes_the_place_of_the_last_ones() {
        let mut node = Node::with_room_for(20, 1);
        node.epoch(0..20, false, 0);
        assert_eq!([10, 0].map(|pause| node.epoch(20..40, false, pause)), [0.0, 1.0]);
        assert_eq!([100, 0].map(|pause| node.epoch(0..20, false, pause)), [0.0, 1.0]);
    }

    #[test]
    fn a_job_that_found_no_room_gets_it_once_the_other_has_sat_out_a_round() {
        let mut node = Node::with_room_for(20, 1);
        node.epoch(0..20, false, 0);
        assert_eq!([0; 4].map(|pause| node.epoch(20..40, false, pause)), [0.0, 0.0, 0.0, 1.0]);
    }

    #[test]
    fn a_scan_spares_what_is_read_again_and_again() {
        let mut node = Node::with_room_for(20, 1);
        node.epoch(0..10, false, 0);
        node.epoch(0..10, false, 60);
        node.epoch(100..140, false, 10);
        assert_eq!(node.epoch(0..10, false, 0), 1.0);
    }

    #[test]
    fn a_request_displaces_anything_but_what_is_awaited() {
        let mut ledger = Ledger::new(IN_USE);
        (1..=3).for_each(|key| ledger.set(key, 10, PAUSE));
        let mut ask = |bytes, claim| ledger.make_room((4, bytes), claim, 30, |key| key == 1, PAUSE);
        assert_eq!([ask(5, Claim::New), ask(25, Claim::Requested)], [None, None]);
        assert_eq!(ask(15, Claim::Requested), Some(vec![2, 3]));
        assert_eq!((ledger.shrink(9), ledger.held_bytes()), (vec![1], 0));
    }

    #[test]
    fn a_block_that_was_read_again_outlasts_a_newer_one_that_was_not() {
        let mut node = Node::with_room_for(2, 1);
        for (block, pause_seconds) in [(0, 0), (0, 0), (1, 0), (2, 60)] {
            node.epoch(block..block + 1, false, pause_seconds);
        }
        assert_eq!([0, 1, 2].map(|block| node.held.contains_key(&block)), [true, false, true]);
    }

    #[test]
    fn popular_blocks_stay_while_hits_go_on_and_give_way_to_a_job_that_has_none() {
        for (reads, expected) in [([8, 0, 9], [true, true]), ([7, 8, 9], [false, false])] {
            let mut node = Node::with_room_for(3, 1);
            [0..3, 0..2].into_iter().for_each(|blocks| _ = node.epoch(blocks, false, 0));
            node.now += Duration::from_secs(60);
            reads.into_iter().for_each(|block| _ = node.epoch(block..block + 1, false, 0));
            assert_eq!([0, 1].map(|block| node.held.contains_key(&block)), expected);
        }
    }
}
