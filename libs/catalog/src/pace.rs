//! Decides how long records wait for others to share their commit.
//!
//! Programs that sync in a loop would split into two groups, each of which waits out the other's commit before its
//! own. So a commit waits for those that the last one let go, for as long as that one took. A lone program never waits.

use std::time::{Duration, Instant};

/// The longest that a record waits, and what one waits that nobody needs yet.
const LINGER: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Pace {
    /// How many prepared batches the next commit waits for, and until when.
    expected: Option<(usize, Instant)>,
}

impl Pace {
    /// A commit has ended. `prepared` counts the batches in it, and those that came meanwhile.
    pub fn handle_commit(&mut self, prepared: usize, took: Duration, now: Instant) {
        self.expected = Some((prepared, now + took.min(LINGER)));
    }

    /// When to commit a log with `prepared` batches, in which nothing else is pressing.
    pub fn due(&self, prepared: usize, now: Instant) -> Instant {
        match self.expected {
            _ if prepared == 0 => now + LINGER,
            Some((expected, until)) if prepared < expected => until,
            _ => now,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_waits_for_those_that_the_last_let_go_but_never_for_long() {
        let (mut pace, now, millisecond) = (Pace::default(), Instant::now(), Duration::from_millis(1));
        assert_eq!((pace.due(0, now), pace.due(1, now)), (now + LINGER, now));
        pace.handle_commit(1, 2 * millisecond, now);
        assert_eq!(pace.due(1, now), now);
        pace.handle_commit(6, millisecond, now);
        assert_eq!((pace.due(5, now), pace.due(6, now)), (now + millisecond, now));
        pace.handle_commit(6, 1000 * millisecond, now);
        assert_eq!(pace.due(1, now + millisecond), now + LINGER);
    }
}
