//! Dealing a file's blocks evenly over the nodes, so that a job which reads any stretch of it finds work on all of them.
//!
//! The nodes sit in a ring. Writers deal each block's second copy round it by the block's place in its file, which
//! takes no word between them. The planner gives each further copy to a node that has been left short.

use std::hash::{BuildHasher, Hash};

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Candidate;

/// The most files whose deal is remembered. The one that has rested longest is forgotten.
const MAX_FILES: usize = 128;
/// A node that has one more of the file's blocks counts as fuller by this share of its space.
const BLOCK_LOAD: f64 = 0.05;
/// So a deal never outweighs more than a device's whole fill.
const MAX_LEAD: u32 = 16;

/// A node's place in the ring.
pub fn seat(node: impl Hash) -> u64 {
    fastrand::Rng::with_seed(FxBuildHasher.hash_one(node)).u64(..)
}

/// Whose turn block number `index` of a file is, among nodes in the order of their [`seat`].
pub fn turn<N>(ring: &[N], file: u64, index: u64) -> Option<&N> {
    let len = ring.len() as u64;
    ring.get(((seat(file).checked_rem(len)? + index % len) % len) as usize)
}

#[derive(Default)]
struct Deal {
    /// By node.
    blocks: Vec<u32>,
    used: u64,
}

/// How many blocks each node has got, of the files that are being written.
#[derive(Default)]
pub struct Deals {
    files: FxHashMap<u64, Deal>,
    clock: u64,
}

impl Deals {
    /// Notes that each of `nodes` has got one more block of `file`.
    pub fn note(&mut self, file: u64, nodes: impl Iterator<Item = u32>) {
        if self.files.len() >= MAX_FILES && !self.files.contains_key(&file) {
            let oldest = self.files.values().map(|deal| deal.used).min();
            self.files.retain(|_, deal| Some(deal.used) != oldest);
        }
        self.clock += 1;
        let deal = self.files.entry(file).or_default();
        deal.used = self.clock;
        for node in nodes.map(|node| node as usize) {
            deal.blocks.resize(deal.blocks.len().max(node + 1), 0);
            deal.blocks[node] = deal.blocks[node].saturating_add(1);
        }
    }

    /// Adds to the loads of the candidates for a block of `file`, so that the node with the fewest of its blocks wins.
    /// Among equals it is the one whose turn is furthest off, as the writers have come to the seat `dealt`.
    ///
    /// `node_of` gives a candidate's node and its seat.
    pub fn tilt<T: Copy>(
        &self,
        file: u64,
        dealt: u64,
        candidates: &mut [Candidate<T>],
        node_of: impl Fn(T) -> (u32, u64),
    ) {
        let Some(deal) = self.files.get(&file) else { return };
        let blocks = |node: u32| deal.blocks.get(node as usize).copied().unwrap_or(0);
        let fewest = candidates.iter().map(|candidate| blocks(node_of(candidate.id).0)).min().unwrap_or(0);
        for candidate in candidates {
            let (node, seat) = node_of(candidate.id);
            let passed = dealt.wrapping_sub(seat) as f64 / u64::MAX as f64;
            candidate.load += BLOCK_LOAD * (f64::from((blocks(node) - fewest).min(MAX_LEAD)) + passed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_stretch_of_a_file_goes_once_round_the_ring_and_files_start_apart() {
        let ring = [0, 1, 2, 3, 4, 5, 6];
        let mut turns: Vec<_> = (u64::MAX - 6..=u64::MAX).filter_map(|index| turn(&ring, 9, index).copied()).collect();
        turns.sort_unstable();
        assert_eq!((turns, turn(&ring[..0], 9, 0)), (ring.to_vec(), None));
        assert!(ring.iter().all(|node| (0..100).any(|file| turn(&ring, file, 0) == Some(node))));
    }

    #[test]
    fn only_the_files_that_were_written_last_are_remembered() {
        let mut deals = Deals::default();
        (1..1000).for_each(|file| [0, file].into_iter().for_each(|file| deals.note(file, [3].into_iter())));
        assert_eq!((deals.files.len(), deals.files[&0].blocks[3]), (MAX_FILES, 999));
    }
}
