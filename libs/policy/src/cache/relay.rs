//! Who serves whom while many nodes read one block at once.
//!
//! Each source serves one reader, and each reader the next, so every link carries the block once in each direction
//! however many nodes there are. A reader only ever follows one that came before it.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use drover_model::BlockId;
use rustc_hash::{FxBuildHasher, FxHashMap};

/// A reader that has not asked again by then is done.
const READING_FOR: Duration = Duration::from_secs(6);
const MAX_BLOCKS: usize = 1 << 16;
/// Further readers of a block still follow one of these, and are followed by none.
const MAX_READERS: usize = 1024;

struct Reader<N> {
    node: N,
    source: N,
    asked: Duration,
}

pub struct Relays<N>(FxHashMap<BlockId, Vec<Reader<N>>>);

impl<N> Default for Relays<N> {
    fn default() -> Self {
        Self(FxHashMap::default())
    }
}

impl<N: Copy + Eq + Hash> Relays<N> {
    /// The node from which `node` should read a block that `sources` have whole: one of those, or an earlier reader.
    pub fn join(
        &mut self,
        block: BlockId,
        node: N,
        sources: &[N],
        is_near: impl Fn(N) -> bool,
        now: Duration,
    ) -> Option<N> {
        if sources.is_empty() || sources.contains(&node) || (self.0.len() >= MAX_BLOCKS && !self.0.contains_key(&block))
        {
            return None;
        }
        let readers = self.0.entry(block).or_default();
        readers.retain(|reader| now < reader.asked + READING_FOR && !sources.contains(&reader.node));
        let place = readers.iter().position(|reader| reader.node == node).unwrap_or(readers.len());
        let mut served = FxHashMap::<N, u32>::default();
        readers.iter().filter(|it| it.node != node).for_each(|it| *served.entry(it.source).or_default() += 1);
        let current = readers.get(place).map(|reader| reader.source);
        // Of the readers, the earliest has the fewest before it.
        let earlier = readers[..place].iter().zip(1..).map(|(reader, turn)| (reader.node, turn));
        let (source, _) = sources.iter().map(|&source| (source, 0)).chain(earlier).min_by_key(|&(other, turn)| {
            let draw = FxBuildHasher.hash_one((block, node, other, block)) % 997;
            (Some(other) != current, served.get(&other).copied().unwrap_or(0), !is_near(other), turn, draw)
        })?;
        match readers.get_mut(place) {
            Some(reader) => (reader.source, reader.asked) = (source, now),
            None => readers.extend((place < MAX_READERS).then_some(Reader { node, source, asked: now })),
        }
        Some(source)
    }

    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, readers| readers.iter().any(|reader| now < reader.asked + READING_FOR));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: BlockId = BlockId(7);

    #[test]
    fn each_of_a_hundred_readers_has_a_source_to_itself() {
        let mut relays = Relays::default();
        let mut join = |node| relays.join(BLOCK, node, &[0, 1, 2], |_| false, Duration::ZERO).unwrap();
        let sources: Vec<u32> = (3..103).map(&mut join).collect();
        assert_eq!((sources[..3].iter().sum::<u32>(), &sources[3..]), (3, &(3..100).collect::<Vec<_>>()[..]));
        assert_eq!((3..103).map(join).collect::<Vec<_>>(), sources, "asking again changes nothing");
    }

    #[test]
    fn a_block_crosses_into_a_zone_once_and_a_reader_that_has_gone_is_passed_over() {
        let mut relays = Relays::default();
        let mut join = |node, seconds| relays.join(BLOCK, node, &[0, 1], |it| it >= 10, Duration::from_secs(seconds));
        assert_eq!([join(10, 0).map(|it| it < 2), join(0, 0).map(|_| true)], [Some(true), None]);
        assert_eq!([join(11, 0), join(12, 0), join(10, 5).map(|it| it / 2)], [Some(10), Some(11), Some(0)]);
        assert_eq!([join(12, 5), join(12, 10)], [Some(11), Some(10)]);
    }
}
