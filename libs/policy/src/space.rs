//! Room in a pool: what is kept aside, when it is short, and how writers are held back meanwhile.

use std::time::{Duration, Instant};

const MAX_RESERVE_BYTES: u64 = 1 << 30;
/// A smaller device has no room to spare.
const LEAST_RESERVING_BYTES: u64 = 16 << 20;
/// A pool with less than this free is short, whatever its size.
const LEAST_FREE_BYTES: u64 = 4 << 20;
const SLOWEST_BYTES_PER_SECOND: u64 = 256 << 10;
/// What a writer that has rested may take at once.
const BURST: Duration = Duration::from_millis(100);
/// Refusals that are further apart than this have nothing to do with each other.
const REFUSAL_MEMORY: Duration = Duration::from_secs(2);

/// What writers must leave of a device. Repair may take half of it, and compaction all.
pub fn reserve_bytes(size_bytes: u64) -> u64 {
    if size_bytes < LEAST_RESERVING_BYTES { 0 } else { (size_bytes / 16).min(MAX_RESERVE_BYTES) }
}

/// How much data fits into the `rooms` of some nodes, with each of its copies on another node.
pub fn fitting_bytes(rooms: impl Iterator<Item = u64>, copies: usize) -> u64 {
    let mut rooms: Vec<u64> = rooms.collect();
    rooms.sort_unstable_by(|a, b| b.cmp(a));
    let beyond = |large: usize| rooms.iter().skip(large).fold(0, |sum: u64, &room| sum.saturating_add(room));
    // The largest nodes can hold one copy each, and no more.
    (0..copies).map(|large| beyond(large) / (copies - large) as u64).min().unwrap_or(0)
}

/// A pool's room, in bytes of data: each stands for all its copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Level {
    pub size_bytes: u64,
    /// For data with all its copies.
    pub free_bytes: u64,
    /// For writers, who need only some of the copies. It is more where one node is fuller than the others.
    pub writable_bytes: u64,
}

impl Level {
    fn share(&self, one_in: u64) -> u64 {
        (self.size_bytes / one_in).max(LEAST_FREE_BYTES)
    }

    /// A shortage ends later than it begins, so that it does not come and go with each block.
    pub fn is_short(&self, was_short: bool) -> bool {
        self.free_bytes < self.share(if was_short { 6 } else { 8 })
    }

    /// What is lacking for the pool not to be nearly full, once `coming_bytes` are free too.
    pub fn lacking_bytes(&self, coming_bytes: u64) -> u64 {
        self.share(10).saturating_sub(self.free_bytes.saturating_add(coming_bytes))
    }

    /// How much should be free. The more dead bytes are left to gather, the less is copied to free each.
    pub fn goal_bytes(&self, dead_bytes: u64) -> u64 {
        self.share(8).min((self.free_bytes.saturating_add(dead_bytes) / 3).max(LEAST_FREE_BYTES))
    }

    /// The share of a block that must be dead for a rewrite to pay.
    pub fn least_dead_share(&self) -> f64 {
        (self.writable_bytes as f64 / self.size_bytes.max(1) as f64).clamp(0.02, 0.1)
    }
}

/// The rate at which `writable_bytes` last for half of a compaction, of which several are under way. It falls as they
/// do, so it settles by itself at the rate at which space is freed.
pub fn pace(writable_bytes: u64, cycle: Duration) -> u64 {
    ((writable_bytes as f64 / (cycle.as_secs_f64() / 2.0).clamp(0.5, 30.0)) as u64).max(SLOWEST_BYTES_PER_SECOND)
}

/// Keeps writes to a rate that may change at any time.
pub struct Pacer {
    ahead_bytes: f64,
    updated: Instant,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self { ahead_bytes: 0.0, updated: now }
    }

    pub fn handle_write(&mut self, bytes: usize) {
        self.ahead_bytes += bytes as f64;
    }

    /// How long the next write is to wait.
    pub fn delay(&mut self, bytes_per_second: u64, now: Instant) -> Duration {
        let rate = bytes_per_second.max(1) as f64;
        self.ahead_bytes -= rate * now.saturating_duration_since(self.updated).as_secs_f64();
        (self.ahead_bytes, self.updated) = (self.ahead_bytes.max(-rate * BURST.as_secs_f64()), now);
        Duration::from_secs_f64(self.ahead_bytes.max(0.0) / rate)
    }
}

/// A run of writes that found no room, with no word that any is coming.
#[derive(Default)]
pub struct Refused(Option<(Instant, Instant)>);

impl Refused {
    /// Notes one more, and says for how long they have gone on.
    pub fn again(&mut self, now: Instant) -> Duration {
        let run = self.0.filter(|&(_, last)| now.saturating_duration_since(last) < REFUSAL_MEMORY);
        let first = run.map_or(now, |(first, _)| first);
        self.0 = Some((first, now));
        now.saturating_duration_since(first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn copies_need_different_nodes() {
        let fitting = |copies| fitting_bytes([100, 10, 40].into_iter(), copies);
        assert_eq!([1, 2, 3, 4].map(fitting), [150, 50, 10, 0]);
    }

    #[test]
    fn a_paced_writer_settles_at_the_rate_at_which_space_is_freed() {
        let (start, step, freed_per_step) = (Instant::now(), Duration::from_millis(10), 3 * MIB / 100);
        let (mut pacer, mut free, mut late_bytes) = (Pacer::new(start), 24 * MIB, 0u64);
        for tick in 0..2000 {
            free += freed_per_step;
            while pacer.delay(pace(free, Duration::from_secs(4)), start + step * tick).is_zero() {
                pacer.handle_write(8192);
                free = free.checked_sub(8192).expect("the writer ran out of room");
                late_bytes += if tick >= 1900 { 8192 } else { 0 };
            }
        }
        assert!(late_bytes.abs_diff(3 * MIB) < MIB / 16 && free > 5 * MIB, "{late_bytes} with {free} free");
    }

    #[test]
    fn a_run_of_refusals_ends_with_a_gap() {
        let (start, mut refused) = (Instant::now(), Refused::default());
        let runs = [0, 1, 2, 3, 9, 10].map(|second| refused.again(start + Duration::from_secs(second)).as_secs());
        assert_eq!(runs, [0, 1, 2, 3, 0, 1]);
    }
}
