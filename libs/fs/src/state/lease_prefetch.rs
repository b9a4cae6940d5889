//! Notices a tree being removed or linked, and decides how many leases to take ahead of it.
//!
//! Each lease taken in vain costs a recall from whoever was reading the file, so a large directory gets more only as
//! the earlier ones are used, which they are when it is gone through in the order of its listing.

use std::time::{Duration, Instant};

/// A longer pause between files ends a run.
const GAP: Duration = Duration::from_millis(500);
/// How many files must need a round trip before it counts as one.
const AFTER_MISSES: usize = 4;
const MAX_LEASES: usize = 256;

#[derive(Default)]
pub struct LeasePrefetch {
    last: Option<Instant>,
    misses: usize,
    /// Files that had their lease, since the last that did not.
    hits: usize,
}

impl LeasePrefetch {
    /// Takes note of a file in a directory of `entries`. Returns for how many entries, from this one on, to ask.
    pub fn taking(&mut self, has_lease: bool, entries: u64, now: Instant) -> usize {
        if self.last.replace(now).is_none_or(|last| now.saturating_duration_since(last) > GAP) {
            (self.misses, self.hits) = (0, 0);
        }
        if has_lease {
            self.hits += 1;
            return 0;
        }
        self.misses += 1;
        match std::mem::take(&mut self.hits) {
            _ if self.misses <= AFTER_MISSES => 0,
            _ if entries <= MAX_LEASES as u64 => MAX_LEASES,
            hits => MAX_LEASES.min(2 * (hits + 1)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_directory_is_leased_ahead_only_as_far_as_that_pays() {
        let (mut prefetch, now) = (LeasePrefetch::default(), Instant::now());
        let in_no_order: Vec<usize> = (0..7).map(|_| prefetch.taking(false, 10_000, now)).collect();
        assert_eq!(in_no_order, [0, 0, 0, 0, 2, 2, 2]);

        let (mut leased, mut round_trips) = (0usize, 0);
        for _ in 0..10_000 {
            round_trips += usize::from(leased == 0);
            leased = (leased + prefetch.taking(leased > 0, 10_000, now)).saturating_sub(1);
        }
        assert!(round_trips < 50, "{round_trips}");
    }

    #[test]
    fn a_small_directory_is_leased_whole_until_the_removals_pause() {
        let (mut prefetch, now) = (LeasePrefetch::default(), Instant::now());
        let asked: Vec<usize> = (0..5).map(|_| prefetch.taking(false, 100, now)).collect();
        assert_eq!(asked, [0, 0, 0, 0, MAX_LEASES]);
        assert_eq!(prefetch.taking(false, 100, now + 2 * GAP), 0);
    }
}
