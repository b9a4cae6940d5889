//! Remembers which parts of a file compaction changed last, so that a client can keep the rest of its cached extents.

use std::collections::VecDeque;
use std::ops::Range;

use drover_model::Ino;
use drover_proto::session::MAX_REPOINTED;
use rustc_hash::FxHashMap;

/// Of one volume. A file that is forgotten only has its extents fetched again.
const MAX_FILES: usize = 256;

#[derive(Default)]
pub struct Repoints(FxHashMap<Ino, Trail>);

#[derive(Default)]
struct Trail {
    version: u64,
    /// One for each of the versions up to that.
    ranges: VecDeque<Range<u64>>,
}

impl Repoints {
    /// Notes that `version` differs from the one before it only in where the bytes of `range` lie.
    pub fn note(&mut self, ino: Ino, version: u64, range: Range<u64>) {
        if self.0.len() >= MAX_FILES && !self.0.contains_key(&ino) {
            self.0.clear();
        }
        let trail = self.0.entry(ino).or_default();
        if trail.version.checked_add(1) != Some(version) {
            trail.ranges.clear();
        } else if trail.ranges.len() == MAX_REPOINTED {
            trail.ranges.pop_front();
        }
        trail.version = version;
        trail.ranges.push_back(range);
    }

    /// For [`drover_proto::session::InodeGrant::repointed`].
    pub fn up_to(&self, ino: Ino, version: u64) -> Vec<Range<u64>> {
        let trail = self.0.get(&ino).filter(|trail| trail.version == version);
        trail.map_or_else(Vec::new, |trail| trail.ranges.iter().cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trail_ends_at_any_other_change() {
        let (mut repoints, ino) = (Repoints::default(), Ino(8));
        [3, 5, 6].into_iter().for_each(|version| repoints.note(ino, version, version..10));
        assert_eq!(repoints.up_to(ino, 6), [5..10, 6..10]);
        assert_eq!(repoints.up_to(ino, 7), []);
    }
}
