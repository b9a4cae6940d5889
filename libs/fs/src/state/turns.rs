//! Lets a node finish a run of write-backs from a mapping before it gives the file up. It does no I/O.
//!
//! A kernel that drops dirty pages writes them back one at a time. Without turns, two nodes that do so would hand the
//! lease over, with a sync, for each page. A read that tells the kernel of a smaller size takes a turn too, since giving
//! the lease up would make the kernel ignore that size.

use std::time::{Duration, Instant};

use drover_model::Ino;
use rustc_hash::FxHashMap;

/// A longer pause between write-backs ends a run.
const GAP: Duration = Duration::from_millis(3);
/// How long a run may go on once another node has asked.
const LONGEST: Duration = Duration::from_millis(100);

struct Turn {
    /// Such reads, and the write-backs that are comparing bytes. They need the extents to stay as they are.
    users: u32,
    last: Instant,
    recalled: Option<Instant>,
}

impl Turn {
    fn is_in_use(&self, now: Instant) -> bool {
        self.users > 0 || now < self.last + GAP
    }

    fn is_over(&self, now: Instant) -> bool {
        self.recalled.is_some_and(|recalled| now >= recalled + LONGEST)
    }
}

#[derive(Default)]
pub struct Turns(FxHashMap<Ino, Turn>);

impl Turns {
    fn touch(&mut self, ino: Ino, now: Instant) -> &mut Turn {
        let turn = self.0.entry(ino).or_insert(Turn { users: 0, last: now, recalled: None });
        turn.last = now;
        turn
    }

    pub fn note_use(&mut self, ino: Ino, now: Instant) {
        self.touch(ino, now);
    }

    /// Returns whether the turn has room for it.
    pub fn begin_merge(&mut self, ino: Ino, now: Instant) -> bool {
        let turn = self.touch(ino, now);
        let has_room = !turn.is_over(now);
        turn.users += u32::from(has_room);
        has_room
    }

    pub fn begin_read(&mut self, ino: Ino, now: Instant) {
        self.touch(ino, now).users += 1;
    }

    pub fn end_use(&mut self, ino: Ino, now: Instant) {
        let turn = self.touch(ino, now);
        turn.users = turn.users.saturating_sub(1);
    }

    /// Whether the lease on `ino` must wait a little longer.
    pub fn holds_back(&mut self, ino: Ino, now: Instant) -> bool {
        let Some(turn) = self.0.get_mut(&ino) else { return false };
        turn.recalled.get_or_insert(now);
        let goes_on = turn.users > 0 || (now < turn.last + GAP && !turn.is_over(now));
        if !goes_on {
            self.0.remove(&ino);
        }
        goes_on
    }

    pub fn is_any_in_use(&self, now: Instant) -> bool {
        self.0.values().any(|turn| turn.is_in_use(now))
    }

    pub fn handle_tick(&mut self, now: Instant) {
        self.0.retain(|_, turn| turn.is_in_use(now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_ends_at_a_pause_or_in_time_and_never_in_a_merge() {
        let (mut turns, file, start) = (Turns::default(), Ino(8), Instant::now());
        turns.note_use(file, start);
        assert!(turns.holds_back(file, start) && !turns.holds_back(file, start + GAP));
        assert!(turns.begin_merge(file, start) && turns.holds_back(file, start));
        let late = start + LONGEST;
        assert!(!turns.begin_merge(file, late) && turns.holds_back(file, late));
        turns.end_use(file, late);
        assert!(!turns.holds_back(file, late));
    }
}
