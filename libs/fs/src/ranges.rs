//! A set of numbers, kept as ranges. It says which part of a directory or an extent map is cached.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Debug, Default)]
pub struct RangeSet {
    /// Everything from here up is in the set. Most sets are only this, and so allocate nothing.
    tail: Option<u64>,
    /// Start to end. No two touch each other or the tail.
    below: BTreeMap<u64, u64>,
}

impl RangeSet {
    pub fn len(&self) -> usize {
        self.below.len()
    }

    /// An end of `u64::MAX` stands for no end.
    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        if let Some(tail) = self.tail.filter(|&tail| end >= tail) {
            (start, end) = (start.min(tail), u64::MAX);
        }
        while let Some((&from, &to)) = self.below.range(..=end).next_back().filter(|&(_, &to)| to >= start) {
            self.below.remove(&from);
            (start, end) = (start.min(from), end.max(to));
        }
        if end == u64::MAX {
            self.tail = Some(start);
        } else {
            self.below.insert(start, end);
        }
    }

    pub fn remove(&mut self, Range { start, end }: Range<u64>) {
        if start >= end {
            return;
        }
        let mut cut: Vec<_> = self.tail.take_if(|tail| *tail < end).map(|tail| (tail, u64::MAX)).into_iter().collect();
        while let Some((&from, &to)) = self.below.range(..end).next_back().filter(|&(_, &to)| to > start) {
            self.below.remove(&from);
            cut.push((from, to));
        }
        for (from, to) in cut {
            self.insert(from..start);
            self.insert(end..to);
        }
    }

    /// The first number from `at` up that is not in the set, or `u64::MAX`.
    pub fn reach(&self, at: u64) -> u64 {
        if self.tail.is_some_and(|tail| at >= tail) {
            return u64::MAX;
        }
        self.below.range(..=at).next_back().map_or(at, |(_, &end)| end.max(at))
    }

    /// The parts of `range` that are in the set.
    pub fn within(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let first = self.below.range(..=range.start).next_back().map_or(range.start, |(&from, _)| from);
        let all = self
            .below
            .range(first..range.end.max(first))
            .map(|(&from, &to)| from..to)
            .chain(self.tail.map(|tail| tail..u64::MAX));
        all.map(|part| part.start.max(range.start)..part.end.min(range.end)).filter(|part| !part.is_empty()).collect()
    }

    /// Where its last range ends.
    pub fn end(&self) -> u64 {
        if self.tail.is_some() { u64::MAX } else { self.below.last_key_value().map_or(0, |(_, &end)| end) }
    }

    pub fn contains(&self, at: u64) -> bool {
        self.reach(at) > at
    }

    /// Where the first range begins that does so after `at`, or `u64::MAX`.
    pub fn next_from(&self, at: u64) -> u64 {
        let below = self.below.range(at.saturating_add(1)..).next().map(|(&from, _)| from);
        below.or(self.tail.filter(|&tail| tail > at)).unwrap_or(u64::MAX)
    }

    /// The parts of `range` that are not in the set.
    pub fn gaps(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut gaps = Vec::new();
        let mut start = self.reach(range.start);
        while start < range.end {
            let next = self.next_from(start);
            gaps.push(start..next.min(range.end));
            start = self.reach(next);
        }
        gaps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_set_agrees_with_an_array() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut set, mut bits) = (RangeSet::default(), [false; 64]);
            for _ in 0..12 {
                let start = rng.u64(..56);
                let end = if rng.u8(..10) == 0 { u64::MAX } else { start + rng.u64(..8) };
                let member = rng.u8(..3) > 0;
                if member {
                    set.insert(start..end)
                } else {
                    set.remove(start..end)
                }
                bits[start as usize..end.min(64) as usize].fill(member);

                let missing: Vec<u64> = (5..60).filter(|&at| !bits[at as usize]).collect();
                assert_eq!(set.gaps(5..60).into_iter().flatten().collect::<Vec<_>>(), missing, "seed {seed}");
                let present: Vec<u64> = (5..60).filter(|&at| bits[at as usize]).collect();
                assert_eq!(set.within(5..60).into_iter().flatten().collect::<Vec<_>>(), present, "seed {seed}");
                for at in 0..64 {
                    let reach = (at..64).find(|&at| !bits[at as usize]).unwrap_or(u64::MAX);
                    assert_eq!(set.reach(at), reach, "seed {seed}");
                }
            }
        }
    }
}
