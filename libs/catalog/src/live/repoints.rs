//! Spares the clients whose files compaction changes. It remembers which parts changed last, so that a client can keep
//! the rest of its cached extents, and spaces out the changes that take a lease away.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use drover_model::Ino;
use drover_proto::session::MAX_REPOINTED;
use rustc_hash::FxHashMap;

/// Of one volume. A file that is forgotten only has its extents fetched again.
const MAX_FILES: usize = 256;
/// A client waits while extents of its file are repointed, and then fetches them again. This is some ten times that.
const PAUSE_PER_EXTENT: Duration = Duration::from_micros(100);

#[derive(Default)]
pub struct Repoints {
    trails: FxHashMap<Ino, Trail>,
    /// By the catalog's clock, when the next change may take a lease away.
    next_turn: Duration,
}

#[derive(Default)]
struct Trail {
    version: u64,
    /// One for each of the versions up to that.
    ranges: VecDeque<Range<u64>>,
}

impl Repoints {
    /// Books a turn for changing `extents` under a client, and says how long it is until then.
    pub fn book(&mut self, extents: u32, now: Duration) -> Duration {
        let start = self.next_turn.max(now);
        self.next_turn = start + PAUSE_PER_EXTENT * extents;
        start - now
    }

    /// Notes that `version` differs from the one before it only in where the bytes of `range` lie.
    pub fn note(&mut self, ino: Ino, version: u64, range: Range<u64>) {
        if self.trails.len() >= MAX_FILES && !self.trails.contains_key(&ino) {
            self.trails.clear();
        }
        let trail = self.trails.entry(ino).or_default();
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
        let trail = self.trails.get(&ino).filter(|trail| trail.version == version);
        trail.map_or_else(Vec::new, |trail| trail.ranges.iter().cloned().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_are_spaced_by_their_size_and_idle_time_is_not_saved_up() {
        let mut repoints = Repoints::default();
        let mut wait = |extents, now| repoints.book(extents, Duration::from_millis(now)).as_millis();
        assert_eq!([wait(4000, 0), wait(100, 0), wait(4000, 10)], [0, 400, 400]);
        assert_eq!([wait(1000, 9000), wait(1, 9000)], [0, 100]);
    }

    #[test]
    fn a_trail_ends_at_any_other_change() {
        let (mut repoints, ino) = (Repoints::default(), Ino(8));
        [3, 5, 6].into_iter().for_each(|version| repoints.note(ino, version, version..10));
        assert_eq!(repoints.up_to(ino, 6), [5..10, 6..10]);
        assert_eq!(repoints.up_to(ino, 7), []);
    }
}
